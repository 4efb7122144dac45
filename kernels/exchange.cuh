// What the threads of a split path do together. They lie in many blocks, and the one barrier that CUDA gives those
// for certain is the end of a launch. So a routine writes, pauses, and reads in the next launch. Boards take turns
// by the launch's number, so that nobody writes on one that others are reading.
#pragma once
#include "mobility.cuh"

constexpr int DEEPEST_SPLITS = 32;  // each halves a cell's links

// The path's part of a board: for this launch to write on, or as the last one left it.
template <class T> DEVICE T* board(const Path& path, int row, bool writing) {
    const int turn = (path.batch.launch + writing) % 2;
    return (T*)(path.batch.boards + path.place(turn * EXCHANGED_ROWS + row) + path.own_lane() * path.batch.pitch);
}

template <class T> DEVICE void show(const Path& path, int row, T value) {
    if (!path.is_spare()) board<T>(path, row, true)[path.own_cell()] = value;
}

// Joins the lanes' values in their order.
template <class Join, class T> DEVICE T join_lanes(T value) {
    T total = T(Join::neutral());
#pragma unroll 4
    for (int source = 0; source < WARP; ++source) total = Join::of(__shfl_sync(WHOLE_WARP, value, source), total);
    return total;
}

// A reduction, in the order of GROUP in gpusim/_program/code.py: a warp has a group, and then a lane has a bin.
template <class Join, class T> DEVICE void show_group(const Path& path, T value) {
    const T total = join_lanes<Join>(path.is_spare() ? T(Join::neutral()) : value);
    if (path.lane % WARP == 0) board<T>(path, 0, true)[path.own_cell() / WARP] = total;
}

template <class Join, class T> DEVICE T join_groups(const Path& path) {
    const T* groups = board<T>(path, 0, false);
    T bin = T(Join::neutral());
    for (int group = path.lane % WARP; group < path.batch.pitch / WARP; group += WARP) bin = Join::of(groups[group], bin);
    return join_lanes<Join>(bin);
}

DEVICE real* arrivals(const Path& path, bool writing) {
    return path.batch.arrivals + path.place((path.batch.launch + writing) % 2) + path.own_lane() * path.batch.pitch;
}

// Sends a cell's movers along its links, following only the splits that someone reaches. Whole numbers add up
// exactly, so the order in which they arrive does not matter.
DEVICE void send(const Path& path, real movers, int mobility, word salt) {
    const Batch& batch = path.batch;
    const int cell = path.own_cell(), origin = mobility * batch.cells + cell;
    const auto arrive = [&](int target, real count) {
        if (count > 0) atomicAdd(arrivals(path, true) + target, count);
    };
    if (path.is_spare() || !(movers > 0)) return;
    if (movers <= real(QUARTERS_UP_TO) && batch.four_ways[origin])
        return spread_four_ways(int(movers), batch.link_targets + batch.link_starts[origin], mix(path.counter(salt, cell)), arrive);

    int splits[DEEPEST_SPLITS], waiting = 0;
    real counts[DEEPEST_SPLITS];
    const auto pass_on = [&](int next, real count) {
        if (next < 0)
            arrive(~next, count);
        else if (count > 0)
            splits[waiting] = next, counts[waiting++] = count;
    };
    pass_on(batch.split_roots[origin], movers);
#pragma unroll 1
    while (waiting > 0) {
        const int split = splits[--waiting];
        const real count = counts[waiting], exposure = batch.split_exposures[split];
        const real moved = exposure != 0 ? binomial(count, exposure, mix(path.counter(salt, batch.cells + split))) : real(0);
        pass_on(batch.split_stays[split], count - moved);
        pass_on(batch.split_moves[split], moved);
    }
}

DEVICE real receive(const Path& path) {
    if (path.is_spare()) return 0;
    real& waiting = arrivals(path, false)[path.own_cell()];
    const real count = waiting;
    waiting = 0;
    return count;
}
