// The one argument of a simulation kernel is its `Batch`. Each kernel declares that itself, from one of the structs
// below and any fields of its own. The host reads these declarations, and checks every field against them. Each struct
// begins with an 8-byte field, so that every compiler lays it out as if it were flat.
#pragma once
#include "common.cuh"
#include "model_sizes.cuh"
#include "filter_fields.cuh"

struct CommonFields : FilterFields {
    // The timeline. Segment s runs from stop s to stop s + 1.
    const double* times;      // of each stop
    const int* slots;         // the output that each stop fills, or -1
    const double* scheduled;  // [stop][column]: the parameters that follow a schedule; the single ones first

    // Parameters and whatever is made of them alone: the single values, then those by cell.
    const double* constants;
    const real* real_constants;

    const double* lookups;  // the weights of control variates, or a filter's reports
    const double* mesh;     // the slots of a calendar
    const int* entries;     // the columns that a loop over a table reads: of rows, and of numbers
    const double* listed;

    // What cells read from each other, as `Entries` in gpusim/_model/cells/coupling.py. The first three are [coupling][cell].
    const int* weight_firsts;
    const int* weight_lasts;
    const int* weight_bases;
    const int* weight_columns;  // times the stride of the axis
    const double* weights;
    const real* real_weights;

    // Mobility.
    const int* link_starts;  // [mobility][cell]
    const int* link_targets;
    const double* link_shares;  // running share of the cell's rate

    // The paths: what varies between them, their state between launches, and their results.
    const double* varied;  // [parameter][lane]
    real* reals;
    double* wides;
    word* streams;
    int* positions;   // [Position][lane]
    double* results;  // [output][column][lane]
    double* faults;   // [lane][code, cell, value, time]
    word* status;     // see Status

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
    int since;   // the stop at which the paths last rested, or 0
    int until;   // the stop at which they are to rest
    int real_rows;
    int wide_rows;
    int columns;
    int cells;
    int stops;
    int schedules;
    int counts_row;
    int counts;
    int room;       // of each array, a power of two
    int last_edge;  // of the mesh
    int limit;  // 1 for the deterministic limit, which only the CPU runs
    int tilt;   // with tilt_from: which draw is far from its mean; see gpusim/_program/drawing.py
};

struct StepFields : CommonFields {
    const int* steps;         // in each segment
    const int* steps_before;  // in the earlier segments

    // A split moves a binomial share of a cell's movers from one link's slot to another's.
    const int* four_ways;     // 1 where a cell has four equal links
    const int* split_starts;  // by mobility
    const int* split_from;
    const int* split_to;
    const real* split_exposures;

    int links_row;   // where the slots lie among the real rows
    int refinement;  // the fewest steps between two stops or switch times
};

struct ExactFields : CommonFields {
    const double* steady_until;  // for each segment, the next time at which a rate may switch
    double max_events;
    double explosion_size;
    double slack;  // of a ceiling above its propensity
    int channels;  // in a cell. A channel is a reaction, or the hop of a species.
    int thinned;   // whether a propensity stands at its bound over the segment
    int watched;   // whether `watch` does anything
};

// For a kernel in which a team of lanes shares each path.
struct TeamFields : ExactFields {
    const int* change_starts;  // by channel: what it adds to which rows
    const int* change_rows;
    const real* change_amounts;
    const int* needs_starts;  // by channel: the cases of `refresh` that it outdates
    const int* needs_stages;
    int rates_row;
    int tree_row;  // where the kernel's own wide rows begin
    int stages;    // the cases of `refresh`
};

enum Position { SEGMENT, STEP, STAGE, RESUME };

// All start at 0. UNFINISHED has the number of the last launch that left work to do, and UNFINISHED_THREADS counts the
// threads that did so, in all launches. The lowest lane with a fault, or at a limit, is kept as its complement.
enum Status { UNFINISHED, FIRST_FAULT, FIRST_LIMIT, EVENTS_MADE, UNFINISHED_THREADS };
