// One level of the fixed binary tree of moments. gpusim/_moments.py does the same arithmetic in the same order, so a
// statistic does not depend, to the last bit, on where it was reduced.
#include "common.cuh"

struct Level {
    const double* source;  // [moment][row][row_length]; on the first level, just the values
    double* merged;        // [moment][row][pairs]
    long long rows;
    long long row_length;
    long long skip;  // entries before the first pair in each row
    long long pairs;
    double count;  // paths in a merged pair; 1 stands for a lone path
};

struct Moments {
    double mean, sum2, sum3, sum4, lowest, highest;
};

DEVICE Moments moments_at(const Level& level, long long index) {
    const double* at = level.source + index;
    const long long row = level.rows * level.row_length;
    if (level.count <= 2) return {at[0], 0, 0, 0, at[0], at[0]};
    return {at[0], at[row], at[2 * row], at[3 * row], at[4 * row], at[5 * row]};
}

extern "C" __global__ void moments(const __grid_constant__ Level level) {
    const long long pair = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    const long long size = level.rows * level.pairs;
    if (pair >= size) return;
    const long long first = pair / level.pairs * level.row_length + level.skip + pair % level.pairs * 2;
    const Moments left = moments_at(level, first), right = moments_at(level, first + (level.count > 1));
    const double delta = level.count > 1 ? right.mean - left.mean : 0, square = delta * delta, weight = square * (level.count * 0.25);
    double* out = level.merged + pair;
    out[0] = left.mean + delta * 0.5;
    out[size] = left.sum2 + right.sum2 + weight;
    out[2 * size] = left.sum3 + right.sum3 + delta * (3 * (0.5 * right.sum2 - 0.5 * left.sum2));
    out[3 * size] = left.sum4 + right.sum4 + square * (weight * 0.25 + 6 * (0.25 * right.sum2 + 0.25 * left.sum2)) +
                           4 * delta * (0.5 * right.sum3 - 0.5 * left.sum3);
    out[4 * size] = left.lowest != left.lowest ? left.lowest : smaller(left.lowest, right.lowest);  // NaN stays
    out[5 * size] = left.highest != left.highest ? left.highest : larger(left.highest, right.highest);
}
