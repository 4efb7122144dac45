// Particle filters, as gpusim/_cpu/filtering.py has them. The kernel has defined `run`, which advances one lane.
//
// A small filter belongs to one block of threads, which takes it through its reports in one launch. A large one takes
// four launches a report: its paths advance, and then a block for each tile weighs, gathers and settles. These do nothing
// unless every path has arrived. So the host can queue them for many reports, and need not wait in between.
#pragma once

enum Phase { WHOLE_FILTERS, ADVANCE, WEIGH, GATHER, SETTLE, TRACE };
constexpr int BLOCK_RECORD = 3, COLUMN_RECORD = 5;
constexpr int WARPS = BLOCK / WARP;
constexpr int WEIGHING_BUDGET = 8;  // to weigh and resample a particle takes about as many instructions as so many steps

// Each lane gets the result. The order is fixed, so no sum depends on the launch.
template <class Join> DEVICE double across_warp(double value) {
    for (int distance = WARP / 2; distance > 0; distance /= 2)
        value = Join::of(__shfl_sync(WHOLE_WARP, value, threadIdx.x % WARP ^ distance), value);
    return value;
}

// The sum of `total` and the values up to this lane's. `total` then includes them all.
DEVICE double running_sum(double value, double& total) {
    for (int distance = 1; distance < WARP; distance *= 2) {
        const double earlier = __shfl_up_sync(WHOLE_WARP, value, distance);
        if (threadIdx.x % WARP >= distance) value += earlier;
    }
    value += total;
    total = __shfl_sync(WHOLE_WARP, value, WARP - 1);
    return value;
}

__shared__ double tiles_before[MOST_TILES + 1];  // the weight of the earlier tiles

// One block's share of a filter at one report.
struct Tile {
    const Batch& batch;
    const int filter, number, report;

    DEVICE int first() const { return number * batch.tile; }
    DEVICE int end() const { return smaller(first() + batch.tile, batch.particles); }
    DEVICE long long lane(int particle) const { return (long long)filter * batch.particles + particle; }
    DEVICE long long at(int row, int particle) const { return (long long)row * batch.lanes + lane(particle); }
    DEVICE double output(int column, int particle) const {
        return batch.results[at(report % batch.kept_slots * batch.columns + column, particle)];
    }
    DEVICE double* record(int tile) const {
        const long long place = ((long long)(report - batch.first_report) * (batch.lanes / batch.particles) + filter) * batch.tiles + tile;
        return batch.records + place * (BLOCK_RECORD * batch.blocks + COLUMN_RECORD * batch.shown_count);
    }

    // Where a row of a particle's state lies.
    DEVICE long long place(int row, int rows, int particle) const {
        const long long seat = (long long)filter * batch.seats + particle;
        return TEAM ? seat * rows + row : (long long)row * batch.stride + seat;
    }

    // Each maximum and each sum is one warp's, whose lanes read neighbouring particles.
    DEVICE void weigh() const {
        const int size = end() - first();
        for (int task = threadIdx.x; task < batch.blocks * size; task += BLOCK) {
            const int block = task / size, particle = first() + task % size;
            double total = 0;
            for (int entry = batch.weighed_starts[block]; entry < batch.weighed_starts[block + 1]; ++entry)
                total += output(batch.weighed[entry], particle);
            batch.running[at(block, particle)] = total;
        }
        __syncthreads();
        for (int block = threadIdx.x / WARP; block < batch.blocks; block += WARPS) find_top(block);
        __syncthreads();
        for (int task = threadIdx.x; task < batch.blocks * size; task += BLOCK) {
            const int block = task / size, particle = first() + task % size;
            const double top = record(number)[BLOCK_RECORD * block];
            batch.relative[at(block, particle)] = fabs(top) < infinity() ? exp(batch.running[at(block, particle)] - top) : 1;
        }
        __syncthreads();
        for (int task = threadIdx.x / WARP; task < batch.blocks + batch.shown_count; task += WARPS)
            task < batch.blocks ? add_up(task) : summarise(task - batch.blocks);
    }

    DEVICE void find_top(int block) const {
        const int rank = threadIdx.x % WARP;
        double top = -infinity();
        for (int particle = first() + rank; particle < end(); particle += WARP)
            top = Most::of(batch.running[at(block, particle)], top);
        top = across_warp<Most>(top);
        if (rank == 0) record(number)[BLOCK_RECORD * block] = top;
    }

    DEVICE void add_up(int block) const {
        const int rank = threadIdx.x % WARP;
        double total = 0, squares = 0;
        for (int base = first(); base < end(); base += WARP) {
            const int particle = base + rank;
            const double weight = particle < end() ? batch.relative[at(block, particle)] : 0;
            const double running = running_sum(weight, total);
            if (particle < end()) batch.running[at(block, particle)] = running;
            squares += weight * weight;
        }
        squares = across_warp<Sum>(squares);
        if (rank > 0) return;
        double* own = record(number) + BLOCK_RECORD * block;
        own[1] = total;
        own[2] = squares;
    }

    DEVICE void summarise(int index) const {
        const int rank = threadIdx.x % WARP;
        const int column = batch.shown[index], block = batch.shown_blocks[index];
        const double origin = output(column, first());
        double sum = 0, squares = 0, lowest = origin, highest = origin;
        for (int particle = first() + rank; particle < end(); particle += WARP) {
            const double value = output(column, particle);
            const double weighted = batch.relative[at(block, particle)] * (value - origin);
            sum += weighted;
            squares += weighted * (value - origin);
            lowest = smaller(value, lowest);
            highest = larger(value, highest);
        }
        sum = across_warp<Sum>(sum);
        squares = across_warp<Sum>(squares);
        lowest = across_warp<Least>(lowest);
        highest = across_warp<Most>(highest);
        if (rank > 0) return;
        double* own = record(number) + BLOCK_RECORD * batch.blocks + COLUMN_RECORD * index;
        own[0] = origin;
        own[1] = sum;
        own[2] = squares;
        own[3] = lowest;
        own[4] = highest;
    }

    // By the first warp.
    DEVICE void add_up_tiles(int block) const {
        double top = -infinity();
        for (int tile = threadIdx.x; tile < batch.tiles; tile += WARP) top = Most::of(record(tile)[BLOCK_RECORD * block], top);
        top = across_warp<Most>(top);
        if (threadIdx.x == 0) tiles_before[0] = 0;
        double total = 0;
        for (int base = 0; base < batch.tiles; base += WARP) {
            const int tile = base + threadIdx.x;
            double weight = 0;
            if (tile < batch.tiles) {
                const double* own = record(tile) + BLOCK_RECORD * block;
                weight = own[1] * (fabs(top) < infinity() ? exp(own[0] - top) : 1);
            }
            const double running = running_sum(weight, total);
            if (tile < batch.tiles) tiles_before[tile + 1] = running;
        }
    }

    // The particle in whose weight that share of the total lies.
    DEVICE int ancestor_at(int block, double share) const {
        const double target = share * tiles_before[batch.tiles];
        int tile = 0;
        for (int options = batch.tiles; options > 1; options -= options / 2)
            if (target >= tiles_before[tile + options / 2]) tile += options / 2;
        const double within = (target - tiles_before[tile]) / (tiles_before[tile + 1] - tiles_before[tile]);
        const double left = within * record(tile)[BLOCK_RECORD * block + 1];
        int particle = tile * batch.tile;
        for (int options = smaller(batch.tile, batch.particles - particle); options > 1; options -= options / 2)
            if (left >= batch.running[at(block, particle + options / 2 - 1)]) particle += options / 2;
        return particle;
    }

    DEVICE void gather() const {
        const word key = mix(mix(~batch.seed) + (batch.start + lane(0) % batch.count) * GOLDEN_GAMMA);
        for (int block = 0; block < batch.blocks; ++block) {
            __syncthreads();
            if (threadIdx.x < WARP) add_up_tiles(block);
            __syncthreads();
            const double offset = wide_uniform(mix(key + word(report * batch.blocks + block) * GOLDEN_GAMMA));
            for (int particle = first() + threadIdx.x; particle < end(); particle += BLOCK) {
                const int ancestor = ancestor_at(block, (particle + offset) / batch.particles);
                batch.ancestors[at(report % batch.kept_slots * batch.blocks + block, particle)] = ancestor;
                for (int entry = batch.moved_starts[block]; entry < batch.moved_starts[block + 1]; ++entry) {
                    const int row = batch.moved[entry];
                    batch.spare[at(entry, particle)] = row < 0 ? batch.reals[place(~row, batch.real_rows, ancestor)]
                                                               : batch.wides[place(row, batch.wide_rows, ancestor)];
                }
            }
        }
    }

    DEVICE void settle() const {
        for (int particle = first() + threadIdx.x; particle < end(); particle += BLOCK)
            for (int entry = 0; entry < batch.moved_starts[batch.blocks]; ++entry) {
                const int row = batch.moved[entry];
                if (row < 0)
                    batch.reals[place(~row, batch.real_rows, particle)] = real(batch.spare[at(entry, particle)]);
                else
                    batch.wides[place(row, batch.wide_rows, particle)] = batch.spare[at(entry, particle)];
            }
    }
};

// A thread's budget is for all its paths and reports together.
DEVICE void run_whole_filter(const Batch& batch, int filter) {
    int budget = batch.budget;
    for (int report = batch.cursors[filter]; report < batch.end_report; ++report) {
        bool is_behind = false;
        for (int seat = threadIdx.x; seat < batch.seats; seat += BLOCK) is_behind |= !run(batch, filter * batch.seats + seat, budget);
        if (__syncthreads_or(is_behind)) return;
        const Tile tile{batch, filter, 0, report};
        tile.weigh();
        tile.gather();
        __syncthreads();
        tile.settle();
        if (threadIdx.x == 0) batch.cursors[filter] = report + 1;
        __syncthreads();
        budget -= WEIGHING_BUDGET * ((batch.seats + BLOCK - 1) / BLOCK);
    }
}

// A thread follows one column of one filter's history, from the last report back.
DEVICE void trace(const Batch& batch) {
    const int filters = batch.lanes / batch.particles;
    const long long thread = (long long)blockIdx.x * BLOCK + threadIdx.x;
    if (thread >= (long long)batch.columns * filters) return;
    const int column = thread / filters, filter = thread % filters;
    int particle = batch.traced[filter];
    for (int report = batch.kept_slots - 1; report >= 0; --report) {
        const Tile tile{batch, filter, 0, report};
        particle = batch.ancestors[tile.at(report * batch.blocks + batch.column_blocks[column], particle)];
        batch.histories[(long long)report * batch.columns * filters + thread] = tile.output(column, particle);
    }
}

DEVICE void run_kernel(const Batch& batch) {
    if (batch.phase == TRACE) return trace(batch);
    if (batch.phase == ADVANCE) return run_all_lanes(batch);
    if (!TEAM && batch.phase == WHOLE_FILTERS) return run_whole_filter(batch, blockIdx.x);
    if (batch.status[UNFINISHED] == word(batch.launch)) return;
    const int filter = blockIdx.x / batch.tiles, number = blockIdx.x % batch.tiles;
    if (batch.phase == SETTLE) {  // to do this again after the last report changes nothing, so it needs no cursor
        Tile{batch, filter, number, 0}.settle();
        if (number == 0 && threadIdx.x == 0 && batch.cursors[filter] < batch.end_report) ++batch.cursors[filter];
        return;
    }
    const Tile tile{batch, filter, number, batch.cursors[filter]};
    if (tile.report < batch.end_report) batch.phase == WEIGH ? tile.weigh() : tile.gather();
}
