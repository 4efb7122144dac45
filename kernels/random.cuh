// An exact path has its own stream of xoshiro256. A stepped path's draws each take SplitMix64's word at a counter.
// gpusim/_cpu/random/generator.py is the same generator.
#pragma once
#include "common.cuh"
#include "model_sizes.cuh"

// SplitMix64: a fresh word from a used one.
DEVICE word mix(word bits) {
    bits += GOLDEN_GAMMA;
    bits = (bits ^ (bits >> 30)) * MIX_1;
    bits = (bits ^ (bits >> 27)) * MIX_2;
    return bits ^ (bits >> 31);
}

DEVICE word rotate(word bits, int by) { return (bits << by) | (bits >> (64 - by)); }

// The midpoint of one of 2^52 equal cells of (0, 1).
DEVICE double wide_uniform(word bits) {
    return __longlong_as_double((long long)((bits >> 12) | 0x3ff0000000000000ULL)) - (1 - 0x1p-53);
}

// A float keeps its full resolution near 0, where rare outcomes lie, and may round up to 1.
DEVICE real uniform(word bits) {
    return SINGLE ? real(fmaf(float((long long)(bits >> 1)), 0x1p-63f, 0x1p-64f)) : real(wide_uniform(bits));
}

DEVICE word path_key(word seed, word path) { return mix(mix(seed) + path * GOLDEN_GAMMA); }

struct Stream {
    word a, b, c, d;

    DEVICE void seed(word seed, word key) { a = key, b = mix(a ^ seed), c = mix(b ^ seed), d = mix(c ^ seed); }

    // xoshiro256++.
    DEVICE word next() {
        const word result = rotate(a + d, 23) + a, shifted = b << 17;
        c ^= a;
        d ^= b;
        b ^= c;
        a ^= d;
        c ^= shifted;
        d = rotate(d, 45);
        return result;
    }

    // The cheaper xoshiro256+ is weak only in its lowest bits, which this drops.
    DEVICE double next_uniform() {
        const word sum = a + d;
        next();
        return wide_uniform(sum);
    }

    // Returns a uniform that selects a channel, and sets the next unit exponential.
    DEVICE double next_jump(double& clock) {
        if (SINGLE) {  // one word serves both: its top bits select, its low 23 wait, and the next 9 refine a short wait
            const word bits = next();
            clock = fmaf(float(int(bits)), 0x1p-55f, -logf((float(int(bits & 0x7fffff)) + 0.5f) * 0x1p-23f));
            return wide_uniform(bits);
        }
        const double choice = next_uniform();
        clock = -log(next_uniform());
        return choice;
    }
};
