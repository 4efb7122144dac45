// Seven levels of the fixed binary tree of moments. gpusim/_moments.py does the same arithmetic in the same order, so a
// statistic does not depend, to the last bit, on where it was reduced.
//
// A warp merges 128 neighbouring nodes: four in each thread, which are one sector of memory, and then across its lanes.
// A node whose parent reaches beyond the paths goes into the result. The others are left for the next launch.
#include "common.cuh"

struct Levels {
    const double* values;  // [row][lane], with `first` as the first path
    const int* sources;    // for each row of the result: one of `values`, one to subtract or -1, and 1 for twins
    const word* status;    // of the paths' kernel, to go to the host with the result
    const double* nodes;   // [moment][row][place]: what the launch before has merged
    double* merged;        // likewise, of this launch
    word* result;          // the status, and then [node][moment][row]
    word first;
    word start;  // the paths to reduce
    word end;
    word size;  // the paths in each of `nodes`; with 1, the nodes are the values themselves
    long long rows;
    long long lanes;
    long long parents;  // the places in a row of `merged`
};

struct Moments {
    double mean, sum2, sum3, sum4, lowest, highest;
};

constexpr int STATUS_WORDS = 5;
constexpr int NODES_A_THREAD = 4;

DEVICE void store(double* to, long long apart, const Moments& moments) {
    to[0] = moments.mean;
    to[apart] = moments.sum2;
    to[2 * apart] = moments.sum3;
    to[3 * apart] = moments.sum4;
    to[4 * apart] = moments.lowest;
    to[5 * apart] = moments.highest;
}

DEVICE Moments from_lane(const Moments& own, int lane) {
    return {
        __shfl_sync(WHOLE_WARP, own.mean, lane),   __shfl_sync(WHOLE_WARP, own.sum2, lane),
        __shfl_sync(WHOLE_WARP, own.sum3, lane),   __shfl_sync(WHOLE_WARP, own.sum4, lane),
        __shfl_sync(WHOLE_WARP, own.lowest, lane), __shfl_sync(WHOLE_WARP, own.highest, lane),
    };
}

DEVICE Moments merged(const Moments& left, const Moments& right, double count) {
    const double delta = right.mean - left.mean, square = delta * delta, weight = square * (count * 0.25);
    return {
        left.mean + delta * 0.5,
        left.sum2 + right.sum2 + weight,
        left.sum3 + right.sum3 + delta * (3 * (0.5 * right.sum2 - 0.5 * left.sum2)),
        left.sum4 + right.sum4 + square * (weight * 0.25 + 6 * (0.25 * right.sum2 + 0.25 * left.sum2)) +
            4 * delta * (0.5 * right.sum3 - 0.5 * left.sum3),
        left.lowest != left.lowest ? left.lowest : smaller(left.lowest, right.lowest),  // NaN stays
        left.highest != left.highest ? left.highest : larger(left.highest, right.highest),
    };
}

// The tree over one row of the result. A node is named by its first path and its size.
struct Tree {
    const Levels& levels;
    const long long row;
    const int own_row, subtracted_row;
    const bool has_twins;
    const word first_place;  // of a row of `nodes`, among all nodes of that size
    const long long places;

    DEVICE Tree(const Levels& levels, long long row)
        : levels(levels), row(row), own_row(levels.sources[3 * row]), subtracted_row(levels.sources[3 * row + 1]),
          has_twins(levels.sources[3 * row + 2]), first_place(levels.start / levels.size),
          places((levels.end - 1) / levels.size - first_place + 1) {}

    DEVICE bool has(word path, word size) const { return path >= levels.start && path + size <= levels.end; }

    DEVICE double difference(word path) const {
        const double* values = levels.values + (path - levels.first);
        const double own = values[own_row * levels.lanes];
        return subtracted_row < 0 ? own : own - values[subtracted_row * levels.lanes];
    }

    DEVICE Moments read(word place) const {
        if (!has(place * levels.size, levels.size)) return {};
        if (levels.size == 1) {
            double value = difference(place);
            if (has_twins) value = (value - difference(place ^ 1)) / 1.4142135623730951;
            return {value, 0, 0, 0, value, value};
        }
        const double* at = levels.nodes + row * places + (place - first_place);
        const long long apart = levels.rows * places;
        return {at[0], at[apart], at[2 * apart], at[3 * apart], at[4 * apart], at[5 * apart]};
    }

    // The result's nodes are those of `aligned_ranges`, in order.
    DEVICE void put_in_result(word path, const Moments& moments) const {
        int earlier = 0;
        for (word from = levels.start; from < path; ++earlier) {
            word size = 1;
            while (!(from & size) && has(from, 2 * size)) size *= 2;
            from += size;
        }
        store((double*)(levels.result + STATUS_WORDS) + 6 * levels.rows * earlier + row, levels.rows, moments);
    }

    // Two siblings make their parent. If the paths do not fill that, it means nothing, and at most one of them is whole.
    DEVICE Moments parent_of(word path, word size, const Moments& left, const Moments& right) const {
        if (has(path, 2 * size)) return merged(left, right, 2 * size);
        const bool has_left = has(path, size);
        if (has_left || has(path + size, size)) put_in_result(has_left ? path : path + size, has_left ? left : right);
        return {};
    }

    DEVICE Moments pair_at(word place) const { return parent_of(place * levels.size, levels.size, read(place), read(place + 1)); }
};

extern "C" __global__ void moments(const __grid_constant__ Levels levels) {
    const long long thread = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (thread < STATUS_WORDS) levels.result[thread] = levels.status[thread];
    const long long warp = thread / WARP;
    const int lane = threadIdx.x % WARP;
    if (warp >= levels.rows * levels.parents) return;

    const Tree tree(levels, warp / levels.parents);
    const word parent = tree.first_place / (WARP * NODES_A_THREAD) + warp % levels.parents;
    const word place = (parent * WARP + lane) * NODES_A_THREAD;
    const word path = place * levels.size;
    Moments own = tree.parent_of(path, 2 * levels.size, tree.pair_at(place), tree.pair_at(place + 2));
    word size = NODES_A_THREAD * levels.size;
    for (int distance = 1; distance < WARP; distance *= 2, size *= 2) {
        if (size > levels.end - levels.start) return;  // no node is so large, in any lane
        const Moments right = from_lane(own, lane + distance);
        if (lane % (2 * distance) == 0) own = tree.parent_of(path, size, own, right);
    }
    if (lane == 0 && tree.has(path, size)) store(levels.merged + warp, levels.rows * levels.parents, own);
}
