// A path's arrays, which hold the clocks of those who wait. gpusim/_cpu/jit/arrays.py does the same.
#pragma once
#include "path.cuh"

// One array, counted from its `first` place.
struct Ring {
    Path& path;
    int row, first;

    DEVICE double& operator[](int place) const { return path.wide_at(row + ((first + place) & (path.batch.room - 1))); }

    // From a hole at `size`, moves later times back until `time` fits: in a sorted list, or else in a binary heap.
    template <bool SORTED> DEVICE void push(int size, double time) const {
        int hole = size;
#pragma unroll 1
        while (hole > 0) {
            const int above = SORTED ? hole - 1 : (hole - 1) / 2;
            const double other = (*this)[above];
            if (!(other > time)) break;
            (*this)[hole] = other;
            hole = above;
        }
        (*this)[hole] = time;
    }

    // The hole sinks to a leaf, and the last time rises from there.
    DEVICE void remove(int size, double position) const {
        const int last = size - 1;
        const double time = (*this)[last];
        int hole = int(position);
#pragma unroll 1
        while (2 * hole + 1 < last) {
            const int child = 2 * hole + 1;
            const double left = (*this)[child], right = (*this)[child + 1];
            (*this)[hole] = right < left ? right : left;
            hole = child + (right < left);
        }
        push<false>(hole, time);
    }
};

// The sum over n of the products of (a + b i) / (c + i) for i < n.
DEVICE double series(double a, double b, double c) {
    double term = 1, total = 1;
#pragma unroll 1
    for (int index = 0; index < MOST_TERMS; ++index) {
        term *= (a + b * index) / (c + index);
        if (!(term > total * 1e-17)) break;
        total += term;
    }
    return total;
}
