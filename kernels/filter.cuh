// Particle filters, as gpusim/_cpu/filtering.py has them. The kernel has defined `run`, which advances one lane.
//
// A small filter belongs to one block of threads, which takes it through its reports in one launch. A large one takes
// four launches a report: its paths advance, and then a block for each tile weighs, gathers and settles. These do nothing
// unless every path has arrived. So the host can queue them for many reports, and need not wait in between.
#pragma once

enum Phase { WHOLE_FILTERS, ADVANCE, WEIGH, GATHER, SETTLE };
constexpr int BLOCK_RECORD = 3, COLUMN_RECORD = 5;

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

    // Every sum is one thread's, in the order of the particles, so none depends on the launch.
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
        for (int block = threadIdx.x; block < batch.blocks; block += BLOCK) {
            double top = -infinity();
            for (int particle = first(); particle < end(); ++particle) top = Most::of(batch.running[at(block, particle)], top);
            record(number)[BLOCK_RECORD * block] = top;
        }
        __syncthreads();
        for (int task = threadIdx.x; task < batch.blocks * size; task += BLOCK) {
            const int block = task / size, particle = first() + task % size;
            const double top = record(number)[BLOCK_RECORD * block];
            batch.relative[at(block, particle)] = fabs(top) < infinity() ? exp(batch.running[at(block, particle)] - top) : 1;
        }
        __syncthreads();
        for (int task = threadIdx.x; task < batch.blocks + batch.shown_count; task += BLOCK)
            task < batch.blocks ? add_up(task) : summarise(task - batch.blocks);
    }

    DEVICE void add_up(int block) const {
        double total = 0, squares = 0;
        for (int particle = first(); particle < end(); ++particle) {
            const double weight = batch.relative[at(block, particle)];
            batch.running[at(block, particle)] = total += weight;
            squares += weight * weight;
        }
        double* own = record(number) + BLOCK_RECORD * block;
        own[1] = total, own[2] = squares;
    }

    DEVICE void summarise(int index) const {
        const int column = batch.shown[index], block = batch.shown_blocks[index];
        const double origin = output(column, first());
        double sum = 0, squares = 0, lowest = origin, highest = origin;
        for (int particle = first(); particle < end(); ++particle) {
            const double value = output(column, particle), weighted = batch.relative[at(block, particle)] * (value - origin);
            sum += weighted, squares += weighted * (value - origin);
            lowest = smaller(value, lowest), highest = larger(value, highest);
        }
        double* own = record(number) + BLOCK_RECORD * batch.blocks + COLUMN_RECORD * index;
        own[0] = origin, own[1] = sum, own[2] = squares, own[3] = lowest, own[4] = highest;
    }

    DEVICE void add_up_tiles(int block) const {
        double top = -infinity();
        for (int tile = 0; tile < batch.tiles; ++tile) top = Most::of(record(tile)[BLOCK_RECORD * block], top);
        tiles_before[0] = 0;
        for (int tile = 0; tile < batch.tiles; ++tile) {
            const double* own = record(tile) + BLOCK_RECORD * block;
            tiles_before[tile + 1] = tiles_before[tile] + own[1] * (fabs(top) < infinity() ? exp(own[0] - top) : 1);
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
            if (threadIdx.x == 0) add_up_tiles(block);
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
    }
}

DEVICE void run_kernel(const Batch& batch) {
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
