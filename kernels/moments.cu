// Some levels of the fixed binary tree of moments. gpusim/_moments.py does the same arithmetic in the same order, so a
// statistic does not depend, to the last bit, on where it was reduced. A node is kept in the place of its first path.
#include "common.cuh"

struct Levels {
    const double* values;  // [row][lane], with `first` as the first path
    const int* sources;    // for each row of the result: one of `values`, one to subtract or -1, and 1 for twins
    const word* status;    // of the paths' kernel, to go to the host with the result
    double* nodes;         // [moment][row][place]
    word* result;          // the status, and then [node][moment][row]
    word first;
    word start;  // the paths to reduce
    word end;
    word low;  // the paths in the first level's nodes
    word high;  // and in a thread's share; 0 for all, and then it writes the result
    long long rows;
    long long lanes;
    long long places;
    long long shares;  // of a row
};

struct Moments {
    double mean, sum2, sum3, sum4, lowest, highest;
};

constexpr int STATUS_WORDS = 4;

DEVICE double difference(const Levels& levels, const int* source, word path) {
    const double* values = levels.values + (path - levels.first);
    const double own = values[source[0] * levels.lanes];
    return source[1] < 0 ? own : own - values[source[1] * levels.lanes];
}

DEVICE double* node_at(const Levels& levels, long long row, word path) {
    return levels.nodes + row * levels.places + (path / 2 - levels.start / 2);
}

DEVICE Moments moments_of(const Levels& levels, long long row, word path, word paths) {
    if (paths == 1) {
        const int* source = levels.sources + 3 * row;
        double value = difference(levels, source, path);
        if (source[2]) value = (value - difference(levels, source, path ^ 1)) / 1.4142135623730951;
        return {value, 0, 0, 0, value, value};
    }
    const double* at = node_at(levels, row, path);
    const long long apart = levels.rows * levels.places;
    return {at[0], at[apart], at[2 * apart], at[3 * apart], at[4 * apart], at[5 * apart]};
}

DEVICE void store(double* to, long long apart, const Moments& moments) {
    to[0] = moments.mean, to[apart] = moments.sum2, to[2 * apart] = moments.sum3;
    to[3 * apart] = moments.sum4, to[4 * apart] = moments.lowest, to[5 * apart] = moments.highest;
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

extern "C" __global__ void moments(const __grid_constant__ Levels levels) {
    const long long thread = (long long)blockIdx.x * blockDim.x + threadIdx.x, row = thread / levels.shares;
    if (row >= levels.rows) return;
    const word own = levels.high ? (levels.start / levels.high + thread % levels.shares) * levels.high : levels.start;
    const word start = larger(own, levels.start), end = levels.high ? smaller(own + levels.high, levels.end) : levels.end;
    for (word half = levels.low; 2 * half <= end - start; half *= 2)
        for (word path = (start + 2 * half - 1) & ~(2 * half - 1); path + 2 * half <= end; path += 2 * half) {
            const Moments pair = merged(moments_of(levels, row, path, half), moments_of(levels, row, path + half, half), 2 * half);
            store(node_at(levels, row, path), levels.rows * levels.places, pair);
        }
    if (levels.high) return;

    if (row == 0)
        for (int index = 0; index < STATUS_WORDS; ++index) levels.result[index] = levels.status[index];
    double* result = (double*)(levels.result + STATUS_WORDS) + row;
    for (word path = start, paths = 1; path < end; path += paths, result += 6 * levels.rows) {
        for (paths = 1; !(path & paths) && path + 2 * paths <= end;) paths *= 2;
        store(result, levels.rows, moments_of(levels, row, path, paths));
    }
}
