// A multinomial draw over each cell's links. Every lane of the warp must call this together.
#pragma once
#include "binomial.cuh"
#include "path.cuh"

// Along four equal links, two random bits send each mover on its way. `arrive` takes a cell and a count.
template <class Arrive> DEVICE void spread_four_ways(int movers, const int* targets, word bits, Arrive arrive) {
    int firsts = 0, seconds = 0, both = 0;
#pragma unroll 1
    for (int left = movers; left > 0; left -= 64) {
        const word other = mix(bits), first = first_bits(bits, left), second = first_bits(other, left);
        firsts += __popcll(first), seconds += __popcll(second), both += __popcll(first & second);
        bits = mix(other);
    }
    arrive(targets[0], real(movers - firsts - seconds + both));
    arrive(targets[1], real(firsts - both));
    arrive(targets[2], real(seconds - both));
    arrive(targets[3], real(both));
}

#if !IN_REGISTERS
// Shares the rows from `movers` on among the links, and adds them to the rows from `into` on.
DEVICE void spread(Path& path, int movers, int into, int mobility, word salt) {
    const Batch& batch = path.batch;
    const int *starts = batch.link_starts + mobility * batch.cells, *four_ways = batch.four_ways + mobility * batch.cells;
    const auto arrive = [&](int cell, real count) { path.real_at(into + cell) += count; };
    bool left_over = false;
#pragma unroll 1
    for (int cell = 0; cell < batch.cells; ++cell) {
        const int link = starts[cell];
        real count = path.real_at(movers + cell);
        if (count > 0 && count <= real(QUARTERS_UP_TO) && four_ways[cell]) {
            spread_four_ways(int(count), batch.link_targets + link, mix(path.counter(salt, cell)), arrive);
            count = 0;
        }
        if (link < starts[cell + 1]) path.real_at(batch.links_row + link) = count;
        left_over |= count > 0;
        __syncwarp(WHOLE_WARP);
    }
    if (!__any_sync(WHOLE_WARP, left_over)) return;

    // The others go through a tree of binomial splits, with a slot for each link.
#pragma unroll 1
    for (int split = batch.split_starts[mobility]; split < batch.split_starts[mobility + 1]; ++split) {
        real& source = path.real_at(batch.links_row + batch.split_from[split]);
        const word counter = path.counter(salt, batch.cells + split);
        path.real_at(batch.links_row + batch.split_to[split]) = draw(counter, source, batch.split_exposures[split]);
    }
#pragma unroll 1
    for (int link = starts[0]; link < starts[batch.cells]; ++link)
        path.real_at(into + batch.link_targets[link]) += path.real_at(batch.links_row + link);
}
#endif
