// One level of the fixed binary tree of moments. gpusim/_moments.py does the same arithmetic in the same order, so a
// statistic does not depend, to the last bit, on where it was reduced.
#include "common.cuh"

struct Level {
    const double* source;  // [moment][2 * pairs]; on the first level, just the values
    double* merged;        // [moment][pairs]
    long long pairs;
    double count;  // paths in a merged pair
};

struct Moments {
    double mean, sum2, sum3, sum4, lowest, highest;
};

DEVICE Moments moments_at(const Level& level, long long index) {
    const double* at = level.source + index;
    const long long row = 2 * level.pairs;
    if (level.count == 2) return {at[0], 0, 0, 0, at[0], at[0]};
    return {at[0], at[row], at[2 * row], at[3 * row], at[4 * row], at[5 * row]};
}

extern "C" __global__ void moments(const __grid_constant__ Level level) {
    const long long pair = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (pair >= level.pairs) return;
    const Moments left = moments_at(level, 2 * pair), right = moments_at(level, 2 * pair + 1);
    const double delta = right.mean - left.mean, square = delta * delta, weight = square * (level.count * 0.25);
    double* out = level.merged + pair;
    out[0] = left.mean + delta * 0.5;
    out[level.pairs] = left.sum2 + right.sum2 + weight;
    out[2 * level.pairs] = left.sum3 + right.sum3 + delta * (3 * (0.5 * right.sum2 - 0.5 * left.sum2));
    out[3 * level.pairs] = left.sum4 + right.sum4 + square * (weight * 0.25 + 6 * (0.25 * right.sum2 + 0.25 * left.sum2)) +
                           4 * delta * (0.5 * right.sum3 - 0.5 * left.sum3);
    out[4 * level.pairs] = left.lowest != left.lowest ? left.lowest : smaller(left.lowest, right.lowest);  // NaN stays
    out[5 * level.pairs] = left.highest != left.highest ? left.highest : larger(left.highest, right.highest);
}
