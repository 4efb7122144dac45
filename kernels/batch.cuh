// The one argument of the simulation kernels. The host reads this declaration, and checks every field against it.
#pragma once
#include "common.cuh"
#include "model_sizes.cuh"

struct Batch {
    // The timeline. Segment s runs from stop s to stop s + 1.
    const double* times;      // of each stop
    const double* steady_until;  // for each segment, the next time at which a rate may switch
    const int* steps;         // binomial steps in each segment
    const int* steps_before;  // in the earlier segments
    const int* slots;         // the output that each stop fills, or -1
    const double* scheduled;  // [stop][column]: the parameters that follow a schedule; the single ones first

    // Parameters and whatever is made of them alone: the single values, then those by cell.
    const double* constants;
    const real* real_constants;

    const double* controls;  // [window][point][slot][cell]: see gpusim/_program/instruments/control_weights.py. Or a filter's reports.

    // What cells read from each other, as `Entries` in gpusim/_model/cells/coupling.py. The first three are [coupling][cell].
    const int* weight_firsts;
    const int* weight_lasts;
    const int* weight_bases;
    const int* weight_columns;  // times the stride of the axis
    const double* weights;
    const real* real_weights;

    // Mobility. A split moves a binomial share of the movers from one link's slot to another's.
    const int* link_starts;     // [mobility][cell]
    const int* channel_links;   // by channel: where its mobility's link_starts begin
    const int* link_targets;
    const double* link_shares;  // running share of the cell's rate
    const int* four_ways;       // 1 where a cell has four equal links
    const int* split_starts;    // by mobility
    const int* split_from;
    const int* split_to;
    const int* split_levels;
    const real* split_exposures;
    const int* split_roots;  // [mobility][cell]: the first split, or else ~ the cell at the end of the only link
    const int* split_stays;  // by split: the same for those whom it leaves, and for those whom it moves
    const int* split_moves;

    // The dependency graph. A channel is a reaction, or the hop of a species. A stage computes a field or a rate.
    const int* change_starts;
    const int* change_rows;
    const real* change_amounts;
    const int* needs_starts;   // by channel: the stages that it outdates
    const int* needs_local;    // where those start that are rates of its own cell
    const int* needs_stages;
    const int* needs_reaches;  // LOCAL, EVERYWHERE, or an offset into reach_starts
    const int* reach_starts;
    const int* reach_cells;
    const int* stage_reaches;  // LOCAL for a reduction, which is one value; else EVERYWHERE
    const int* tree_levels;    // the depth, then where each level of the sum tree starts

    // A large network. A model's loops read columns of the first two; gpusim/_program/exact/factor_tree.py has the rest.
    const int* entries;
    const double* listed;
    const int* branch_rows;         // each branch's factor is this row ...
    const double* branch_offsets;   // ... less this,
    const double* branch_above;     // ... where the row is over this
    const int* branch_children;     // where the node under it starts, or else ~ its first reaction
    const int* branch_factors;      // [leaf][leaf_factors]: the branches down to it that have a factor
    const double* branch_weights;   // the sum of its reactions' numbers
    const double* reaction_shares;  // their running sum, and infinity for a branch's last
    const int* update_starts;       // by row: the branches that its ceiling changes, from the leaves up
    const int* update_branches;

    // The paths: what varies between them, their state between launches, and their results.
    const double* varied;  // [parameter][lane]
    real* reals;
    double* wides;
    word* streams;
    int* positions;   // [Position][lane]
    double* boards;   // where the threads of a split path show each other values: see crew.cuh
    real* arrivals;
    double* results;  // [output][column][lane]
    double* faults;   // [lane][code, cell, value, time]
    word* status;     // see Status

    double max_events;
    double explosion_size;
    double slack;
    double tilt_from;
    word seed;
    word start;  // the number of the first path
    int count;   // paths at each grid point
    int lanes;   // paths in all
    int live;    // only the lanes below this still matter
    int stride;  // lanes, rounded up to whole warps; or, for split paths, lanes × pitch
    int pitch;   // the threads of a split path: its cells, rounded up to whole warps
    int launch;  // counts from 1
    int budget;  // the steps or events that a path may make in this launch
    int until;   // the stop at which paths rest: the last, or a filter's next report
    int real_rows;
    int wide_rows;
    int columns;
    int cells;
    int stops;
    int outputs;
    int schedules;
    int links;
    int counts_row;
    int counts;
    int links_row;
    int rates_row;
    int tree_row;
    int fields;
    int stages;
    int reactions;
    int channels;
    int branches;
    int leaf_factors;
    int thinned;
    int watched;
    int refinement;  // the fewest steps between two stops or alarms
    int limit;       // 1 for the deterministic limit, which only the CPU runs
    int tilt;        // with tilt_from: which draw is far from its mean; see gpusim/_program/drawing.py
};

enum Position { SEGMENT, STEP, STAGE, RESUME };

// UNFINISHED has the number of the last launch that left work to do.
enum Status { UNFINISHED, FIRST_FAULT, FIRST_LIMIT, EVENTS_MADE };
