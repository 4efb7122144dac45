// The sum tree that a team shares.
#pragma once
#include "team.cuh"

constexpr int RADIX = 32;             // children of a node
constexpr int SHARE = RADIX / TEAM;  // those that one lane looks after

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
