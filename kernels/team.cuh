// A team: TEAM neighbouring lanes of a warp that work on one path.
#pragma once
#include "path.cuh"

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
