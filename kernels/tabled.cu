// The rejection SSA for large networks, which gpusim/_program/exact/factor_tree.py describes. Half a warp takes a path, with a
// lane for each branch of a node. Every lane follows the path's random stream; lane 0 alone changes its rows.
#include "batch.cuh"

struct Batch : TeamFields {
    const int* branch_rows;         // each branch's factor is this row ...
    const double* branch_offsets;   // ... less this,
    const double* branch_above;     // ... where the row is over this
    const int* branch_children;     // where the node under it starts, or else ~ its first reaction
    const int* branch_factors;      // [leaf][leaf_factors]: the branches down to it that have a factor
    const double* branch_weights;   // the sum of its reactions' numbers
    const double* reaction_shares;  // their running sum, and infinity for a branch's last
    const int* update_starts;       // by row: the branches that its ceiling changes, from the leaves up
    const int* update_branches;
    int branches;
    int leaf_factors;
};

#include "exact.cuh"
#include "team.cuh"
#include "model.cuh"

struct Worker {
    const Batch& batch;
    const Team& team;
    Path& path;
    double* const weights;  // by branch: its factor's ceiling × its sum
    double* const sums;     // by branch: of the weights under it
    double* const ceilings;  // by row
    double* const misses;    // by row: what its ceiling has cost in lost proposals

    DEVICE Worker(const Team& team, Path& path)
        : batch(path.batch), team(team), path(path), weights(&path.wide_at(batch.tree_row)), sums(weights + batch.branches),
          ceilings(sums + batch.branches), misses(ceilings + batch.real_rows) {}

    static DEVICE int shared_reals(const Batch& batch) { return batch.real_rows; }

    DEVICE double sum_of(int node) const { return team.from(TEAM - 1, team.scan(weights[node + team.rank])); }

    DEVICE double factor(int branch, double value) const {
        return value > batch.branch_above[branch] ? value - batch.branch_offsets[branch] : 0;
    }

    // Only rounding can lead into a branch whose factor is 0. Its target must still be a number.
    DEVICE double inverse(int branch) const { return 1 / larger(factor(branch, ceilings[batch.branch_rows[branch]]), 1e-100); }

    // A count's is whole, so a small one has no headroom. It stays below where counts stop being exact.
    DEVICE double ceiling_for(int row) const {
        const double value = path.real_at(row);
        if (row >= batch.rates_row) return value * (1 + HEADROOM * (row > batch.rates_row));
        return larger(smaller(floor(value * (1 + HEADROOM)), MAX_COUNT - 1), value);
    }

    DEVICE void update(int row) const {
        team.alone(path, [&] { ceilings[row] = ceiling_for(row), misses[row] = 0; });
        for (int index = batch.update_starts[row]; index < batch.update_starts[row + 1]; ++index) {
            const int branch = batch.update_branches[index], children = batch.branch_children[branch];
            const double sum = children >= 0 ? sum_of(children) : batch.branch_weights[branch];
            if (team.rank == 0) sums[branch] = sum, weights[branch] = factor(branch, ceilings[batch.branch_rows[branch]]) * sum;
            team.sync();
        }
    }

    // The lanes look at a row each, and then the team updates those that have passed their ceilings.
    template <class RowOf> DEVICE void raise_ceilings(int first, int last, RowOf row_of) const {
        for (int base = first; base < last; base += TEAM) {
            const int row = base + team.rank < last ? row_of(base + team.rank) : -1;
            bool passed = row >= 0 && path.real_at(row) > ceilings[row];
            for (int source; (source = team.first(passed)) >= 0;) {
                const int raised = team.from(source, row);
                update(raised);
                if (path.real_at(raised) >= MAX_COUNT) team.alone(path, [&] { refresh(path, batch.stages, 0); });
                passed = passed && team.rank != source;
            }
        }
    }

    // After a stop or a model's event, any row may have changed.
    DEVICE void look_again(bool is_first) const {
        team.sync();
        for (int law = team.rank; law <= batch.stages; law += TEAM) refresh(path, law, 0);
        team.sync();
        team.share_fault(path);
        const int last = batch.rates_row + batch.stages;
        if (!is_first) return raise_ceilings(batch.counts_row, last, [](int row) { return row; });
        for (int row = batch.counts_row + team.rank; row < last; row += TEAM) ceilings[row] = ceiling_for(row), misses[row] = 0;
        update(batch.rates_row);
    }

    // Returns the reaction under `target`, or -1 if the proposal is lost.
    DEVICE int propose(double target) const {
        int leaf = 0;
        for (int node = 0; node >= 0; node = batch.branch_children[leaf]) {
            const double before = team.before(team.scan(weights[node + team.rank]));
            const int chosen = team.count(before <= target) - 1;
            leaf = node + chosen;
            target = (target - team.from(chosen, before)) * inverse(leaf);
        }
        double kept = 1;
        int row = batch.rates_row;
        for (int index = 0; index < batch.leaf_factors; ++index) {
            const int branch = batch.branch_factors[leaf * batch.leaf_factors + index];
            row = batch.branch_rows[branch];
            double value = path.real_at(row);
            if (batch.thinned && row > batch.rates_row) {
                team.alone(path, [&] { actual(path, row - batch.rates_row, 0); });
                value = path.wide_at(TARGET);
            }
            kept *= factor(branch, value) * inverse(branch);
            if (!(target < kept * sums[leaf])) break;
        }
        if (!(target < kept * sums[leaf])) return note_loss(row), -1;
        int reaction = ~batch.branch_children[leaf];
        while (target >= kept * batch.reaction_shares[reaction]) ++reaction;
        return reaction;
    }

    DEVICE void note_loss(int row) const {
        const bool is_loose = ceilings[row] > ceiling_for(row) * (1 + HEADROOM);
        team.alone(path, [&] { misses[row] += PATIENCE * is_loose, path.wide_at(EVENTS) += batch.thinned; });
        if (is_loose && misses[row] > batch.update_starts[row + 1] - batch.update_starts[row]) update(row);
    }

    DEVICE void fire(int reaction) const {
        const int first = batch.change_starts[reaction], last = batch.change_starts[reaction + 1];
        team.sync();
        for (int change = first + team.rank; change < last; change += TEAM)
            path.real_at(batch.change_rows[change]) += batch.change_amounts[change];
        team.alone(path, [&] { path.wide_at(EVENTS) += 1; });
        raise_ceilings(first, last, [&](int change) { return batch.change_rows[change]; });

        const int first_need = batch.needs_starts[reaction], last_need = batch.needs_starts[reaction + 1];
        if (first_need == last_need) return;
        for (int need = first_need + team.rank; need < last_need; need += TEAM) refresh(path, batch.needs_stages[need], 0);
        team.sync();
        team.share_fault(path);
        raise_ceilings(first_need, last_need, [&](int need) { return batch.rates_row + batch.needs_stages[need]; });
    }

    // Makes one proposal, or else waits until the next switch time or stop.
    DEVICE void advance() const {
        const double total = sum_of(0), now = path.wide_at(NOW), end = batch.times[path.segment + 1];
        const double stop = smaller(path.wide_at(NEXT_SWITCH), end), exposure = total * (stop - now);
        double clock = path.wide_at(CLOCK);
        const bool fires = clock < exposure;
        if (!fires || ++path.step == LIMITS_EVERY) path.step = 0, check_limits(path, total);
        if (path.fault) return;

        const double then = fires ? now + waiting_time(clock, total) : stop;
        const double choice = fires ? path.stream.next_jump(clock) : 0;
        if (!fires) clock = larger(clock - exposure, SHORTEST_CLOCK);
        team.alone(path, [&] { path.wide_at(NOW) = then, path.wide_at(CLOCK) = clock; });
        if (fires) {
            const int reaction = propose(choice * total);
            if (reaction < 0) return;
            fire(reaction);
        }
        if (batch.watched) {
            team.alone(path, [&] { watch(path); });
            if (path.wide_at(CHANGED) != 0) {
                team.alone(path, [&] { path.wide_at(CHANGED) = 0; });
                look_again(false);
            }
        }
        if (!fires && stop == end) ++path.segment, path.step = AT_STOP;
    }

    // The CPU keeps no ceilings for a resting path, so they start afresh here too.
    DEVICE void resume() const { look_again(path.segment == batch.since); }
};

#include "team_kernel.cuh"

extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS) tabled(const __grid_constant__ Batch batch) { run_kernel(batch); }
