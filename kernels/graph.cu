// Gillespie's method with a team of lanes a path, up to a whole warp. The lanes share the rates, select by a shuffle
// scan and a ballot, and refresh only what an event has changed. Every lane follows the path's random stream, so all
// take the same branches. Lane 0 alone changes counts and runs the routines that span cells.
#include "batch.cuh"

// A stage computes a field or a propensity.
struct Batch : TeamFields {
    const int* needs_local;    // by channel: where those of its needs start that are propensities of its own cell
    const int* needs_reaches;  // LOCAL, EVERYWHERE, or an offset into reach_starts
    const int* reach_starts;
    const int* reach_cells;
    const int* stage_reaches;  // LOCAL for a reduction, which is one value; else EVERYWHERE
    const int* channel_links;  // by channel: where its mobility's link_starts begin
    const int* tree_levels;    // the depth, then where each level of the sum tree starts
    int fields;
    int reactions;
};

#include "exact.cuh"
#include "tree.cuh"
#include "model.cuh"

struct Worker {
    const Batch& batch;
    const Team& team;
    const Tree tree;
    Path& path;

    DEVICE Worker(const Team& team, Path& path) : batch(path.batch), team(team), tree(team, path), path(path) {}

    static DEVICE int shared_reals(const Batch& batch) { return batch.rates_row; }

    // Each lane with `busy` set computes one stage in one cell. With `rebuilding`, the tree is summed later.
    DEVICE void compute(bool busy, int stage, int cell, bool rebuilding) const {
        int changed = -1;
        if (busy) refresh(path, stage, cell);
        if (busy && stage >= batch.fields && stage < batch.fields + batch.channels) {
            const int leaf = (stage - batch.fields) * batch.cells + cell;
            const double rate = path.rate_at(batch.rates_row + leaf), ceiling = tree.nodes[leaf];
            if (rebuilding || rate > ceiling || rate < ceiling * (1 - 2 * batch.slack)) {
                tree.nodes[leaf] = rate * (1 + batch.slack);
                changed = leaf;
            }
        }
        team.sync();
        team.share_fault(path);
        if (!rebuilding) tree.resum_above(changed);
    }

    // Computes one stage in all the cells that it reaches from `cell`.
    DEVICE void compute_around(int stage, int reach, int cell, bool rebuilding) const {
        const int low = reach == LOCAL ? cell : reach == EVERYWHERE ? 0 : batch.reach_starts[reach + cell];
        const int high = reach == LOCAL ? cell + 1 : reach == EVERYWHERE ? batch.cells : batch.reach_starts[reach + cell + 1];
        for (int base = low; base < high; base += TEAM) {
            const int index = base + team.rank;
            compute(index < high, stage, reach >= 0 && index < high ? batch.reach_cells[index] : index, rebuilding);
        }
    }

    DEVICE void refresh_after(int channel, int cell) const {
        const int local = batch.needs_local[channel], last = batch.needs_starts[channel + 1];
        for (int need = batch.needs_starts[channel]; need < local; ++need)
            compute_around(batch.needs_stages[need], batch.needs_reaches[need], cell, false);
        for (int base = local; base < last; base += TEAM)
            compute(base + team.rank < last, batch.needs_stages[smaller(base + team.rank, last - 1)], cell, false);
    }

    DEVICE void refresh_all() const {
        for (int stage = 0; stage < batch.fields; ++stage) compute_around(stage, batch.stage_reaches[stage], 0, true);
        const int tasks = batch.stages * batch.cells;
        for (int base = batch.fields * batch.cells; base < tasks; base += TEAM) {
            const int task = base + team.rank;
            compute(task < tasks, task / batch.cells, task % batch.cells, true);
        }
        tree.resum_all();
    }

    // `target` is what the selection left over, and lies below `rate`.
    DEVICE int hop_destination(int channel, int cell, double target, double rate) const {
        const int* starts = batch.link_starts + batch.channel_links[channel];
        int link = starts[cell];
        for (int options = starts[cell + 1] - link; options > 1; options -= options / 2)
            if (target >= batch.link_shares[link + options / 2 - 1] * rate) link += options / 2;
        return batch.link_targets[link];
    }

    // Makes one event, or else waits until the next switch time or stop.
    DEVICE void advance() const {
        const double total = tree.total(), now = path.wide_at(NOW), end = batch.times[path.segment + 1];
        const double stop = smaller(path.wide_at(NEXT_SWITCH), end), exposure = total * (stop - now);
        double clock = path.wide_at(CLOCK);
        const bool fires = clock < exposure;
        if (!fires || ++path.step == LIMITS_EVERY) path.step = 0, check_limits(path, total);
        if (path.fault) return;

        const double then = fires ? now + waiting_time(clock, total) : stop;
        double target = fires ? path.stream.next_jump(clock) * total : 0;
        if (!fires) clock = larger(clock - exposure, SHORTEST_CLOCK);
        const int leaf = fires ? tree.select(target) : -1, channel = leaf / batch.cells, cell = leaf % batch.cells;
        double rate = leaf >= 0 ? path.rate_at(batch.rates_row + leaf) : 0;
        team.alone(path, [&] {
            path.wide_at(NOW) = then, path.wide_at(CLOCK) = clock, path.wide_at(EVENTS) += fires;
            if (batch.thinned && target < rate) actual(path, channel, cell);
        });
        if (batch.thinned && target < rate) rate = path.wide_at(TARGET);
        if (fires && !(target < rate)) return;  // thinned away

        const int destination = fires && channel >= batch.reactions ? hop_destination(channel, cell, target, rate) : -1;
        team.alone(path, [&] {
            if (fires) {
                const int first = batch.change_starts[channel];
                for (int change = first; change < batch.change_starts[channel + 1]; ++change)
                    path.real_at(batch.change_rows[change] + cell) += batch.change_amounts[change];
                if (destination >= 0) path.real_at(batch.change_rows[first] + destination) += 1;
            }
            watch(path);
        });
        const bool upset = batch.watched && path.wide_at(CHANGED) != 0;  // an event of the model has set something
        if (upset) team.alone(path, [&] { path.wide_at(CHANGED) = 0; });
        if (!fires && stop == end)
            ++path.segment, path.step = AT_STOP;
        else if (upset)
            refresh_all();
        else
            for (int site = 0; site < fires + (destination >= 0); ++site) refresh_after(channel, site ? destination : cell);
    }

    DEVICE void resume() const { refresh_all(); }
};

#include "team_kernel.cuh"

extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS) graph(const __grid_constant__ Batch batch) { run_kernel(batch); }
