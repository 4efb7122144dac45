// A team: TEAM neighbouring lanes of a warp that work on one path, and the sum tree that they share.
#pragma once
#include "path.cuh"

constexpr int RADIX = 32;             // children of a node
constexpr int SHARE = RADIX / TEAM;  // those that one lane looks after

struct Team {
    const int rank, first_lane;
    const unsigned mask;

    DEVICE Team()
        : rank(threadIdx.x % TEAM), first_lane(threadIdx.x % WARP - rank), mask(WHOLE_WARP >> (WARP - TEAM) << first_lane) {}

    // Makes each lane's writes visible to the others.
    DEVICE void sync() const { __syncwarp(mask); }

    // The rank of the first lane for which `holds` is true, or -1.
    DEVICE int first(bool holds) const { return __ffs((__ballot_sync(mask, holds) & mask) >> first_lane) - 1; }

    DEVICE int count(bool holds) const { return __popcll(__ballot_sync(mask, holds) & mask); }

    template <class T> DEVICE T from(int source, T value) const { return __shfl_sync(mask, value, source, TEAM); }

    // The sum over this lane and those before it.
    DEVICE double scan(double value) const {
#pragma unroll
        for (int distance = 1; distance < TEAM; distance *= 2) {
            const double earlier = __shfl_up_sync(mask, value, distance, TEAM);
            if (rank >= distance) value += earlier;
        }
        return value;
    }

    // The previous lane's value, and 0 in the first.
    DEVICE double before(double value) const {
        const double previous = __shfl_up_sync(mask, value, 1, TEAM);
        return rank ? previous : 0;
    }

    // Gives every lane the fault of the first lane that has one.
    DEVICE void share_fault(Path& path) const {
        const int source = first(path.fault);
        if (source < 0) return;
        path.fault = from(source, path.fault);
        path.fault_cell = from(source, path.fault_cell);
        path.fault_value = from(source, path.fault_value);
    }

    // Lane 0 acts, when the others have finished reading and before they read again.
    template <class Action> DEVICE void alone(Path& path, Action action) const {
        sync();
        if (rank == 0) action();
        sync();
        share_fault(path);
    }
};

// The leaves are the channels' ceilings. A node is always summed afresh from its children, so totals cannot drift.
struct Tree {
    const Team& team;
    double* const nodes;
    const int* const starts;
    const int depth;

    DEVICE Tree(const Team& team, Path& path)
        : team(team), nodes(&path.wide_at(path.batch.tree_row)), starts(path.batch.tree_levels + 1), depth(starts[-1]) {}

    DEVICE double total() const { return nodes[starts[depth]]; }

    DEVICE const double* my_children(int level, int parent) const {
        return nodes + starts[level] + parent * RADIX + team.rank * SHARE;
    }

    DEVICE double running_sum(const double* children) const {
        double sum = 0;
#pragma unroll
        for (int child = 0; child < SHARE; ++child) sum += children[child];
        return team.scan(sum);
    }

    DEVICE void resum(int level, int parent) const {
        const double sum = running_sum(my_children(level, parent));
        if (team.rank == TEAM - 1) nodes[starts[level + 1] + parent] = sum;
        team.sync();
    }

    DEVICE void resum_all() const {
        for (int level = 0; level < depth; ++level)
            for (int parent = 0; parent < (starts[level + 1] - starts[level]) / RADIX; ++parent) resum(level, parent);
    }

    // Each lane names a leaf that it changed, or -1.
    DEVICE void resum_above(int leaf) const {
        for (int source; (source = team.first(leaf >= 0)) >= 0;) {
            int parent = team.from(source, leaf) / RADIX;
            if (leaf / RADIX == parent) leaf = -1;
            for (int level = 0; level < depth; ++level, parent /= RADIX) resum(level, parent);
        }
    }

    // Returns the leaf under `target`, and leaves the remainder there. Returns -1 if rounding takes it past the end.
    DEVICE int select(double& target) const {
        int node = 0;
        for (int level = depth - 1; level >= 0 && node >= 0; --level) {
            const double* children = my_children(level, node);
            const double through = running_sum(children), before = team.before(through);
            const int owner = team.first(target < through);
            if (owner < 0) return -1;
            target -= before;
            int child = 0;
            while (child < SHARE - 1 && target >= children[child]) target -= children[child++];
            node = team.from(owner, children[child] > 0 ? node * RADIX + team.rank * SHARE + child : -1);
            target = team.from(owner, target);
        }
        return node;
    }
};
