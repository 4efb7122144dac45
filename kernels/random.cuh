// Each path has its own stream: xoshiro256, or xoshiro128 for binomial steps in single precision.
// gpusim/_cpu/generator.py is the same generator.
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

template <class T> DEVICE T rotate(T bits, int by) { return (bits << by) | (bits >> (8 * sizeof(T) - by)); }

// The midpoint of one of 2^52 equal cells of (0, 1).
DEVICE double wide_uniform(word bits) {
    return __longlong_as_double((long long)((bits >> 12) | 0x3ff0000000000000ULL)) - (1 - 0x1p-53);
}

// A float keeps its full resolution near 0, where rare outcomes lie, and may round up to 1.
DEVICE real uniform(word bits) {
    return SINGLE ? real(fmaf(float((long long)(bits >> 1)), 0x1p-63f, 0x1p-64f)) : real(wide_uniform(bits));
}

constexpr bool NARROW = SINGLE && !EXACT;
template <bool> struct Bits { typedef word type; };
template <> struct Bits<true> { typedef unsigned type; };

struct Stream {
    typedef Bits<NARROW>::type part;
    part a, b, c, d;

    DEVICE void seed(word seed, word path) {
        const word first = mix(mix(seed) + path * GOLDEN_GAMMA), second = mix(first ^ seed), third = mix(second ^ seed);
        a = part(first);
        b = part(NARROW ? first >> 32 : second);
        c = part(NARROW ? second : third);
        d = part(NARROW ? second >> 32 : mix(third ^ seed));
    }

    DEVICE part next_part() {
        const part result = rotate(a + d, NARROW ? 7 : 23) + a, shifted = b << (NARROW ? 9 : 17);
        c ^= a;
        d ^= b;
        b ^= c;
        a ^= d;
        c ^= shifted;
        d = rotate(d, NARROW ? 11 : 45);
        return result;
    }

    // Unless it is to be `whole`, a narrow stream leaves the low half 0 where the uniform is fine enough without it.
    DEVICE word next(bool whole = true) {
        const word high = next_part();
        if (!NARROW) return high;
        return high << 32 | (whole || float(unsigned(high)) * 0x1p-32f < float(REFINE_BELOW) ? next_part() : 0);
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
