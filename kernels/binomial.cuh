// Exact binomial draws, as a pure function of the trials, the exposure and one random word.
// gpusim/_program/sampling.py gives the reason for each cut-off.
#pragma once
#include "random.cuh"

// One copy serves all of a model's draws, which keeps a large model quick to compile and a small one in few registers.
#define SHARED_CODE __device__ __noinline__

// 1 / x for a normal x above 0. A division would bring its slow path for the other cases, and that path's registers.
DEVICE float reciprocal(float x) { return 1 / x; }
DEVICE double reciprocal(double x) {
    double guess = __longlong_as_double(0x7fde623822fc16e6LL - __double_as_longlong(x));  // within 6 %
#pragma unroll
    for (int round = 0; round < 4; ++round) guess = fma(guess, fma(-x, guess, 1.0), guess);
    return guess;
}

// Keeps `count` bits of a word, from 1 to 64.
DEVICE word first_bits(word bits, int count) { return bits >> (64 - smaller(count, 64)); }

SHARED_CODE real count_heads(int flips, word bits) {
    int heads = __popcll(first_bits(bits, flips));
#pragma unroll 1
    while ((flips -= 64) > 0) heads += __popcll(first_bits(bits = mix(bits), flips));
    return real(heads);
}

// The lanes of a warp reach each term together, so a term costs one broadcast from constant memory.
__constant__ real RECIPROCALS[INVERSION_TERMS + 1] = {0, RECIPROCALS_FROM_1};

// Inversion from the upper tail, where a tiny chance of any success keeps its relative accuracy.
SHARED_CODE real by_inversion(real trials, real exposure, word bits) {
    const real mean = trials * exposure;
    if (uniform(bits) >= mean) return 0;  // the chance of any success is below the mean
    const real odds = expm1(exposure), rise = (trials + 1) * odds;
    // The chances of no success and of some. The smaller is computed, and the other loses nothing as 1 less that.
    real none, some;
    if (mean > real(FLIP_ABOVE))
        none = exp(-mean), some = 1 - none;
    else
        some = -expm1(-mean), none = 1 - some;
    for (;; bits = mix(bits)) {  // a search that rounding takes out of range starts again
        real mass = none, gap = some - uniform(bits);
        int successes = 0;
#pragma unroll 1
        while (gap > 0 && successes < INVERSION_TERMS) {
            ++successes;
            mass *= fma(rise, RECIPROCALS[successes], -odds);
            gap -= mass;
        }
        if (gap <= 0 && real(successes) <= trials) return real(successes);
    }
}

// log k! less Stirling's formula. Where the series is poor, k has a chance below 1e-8.
DEVICE real stirling_error(real k) {
    const real inverse = reciprocal(k + 1), square = inverse * inverse;
    real sum = fma(real(1.0 / 1188), square, real(-1.0 / 1680));
    sum = fma(sum, square, real(1.0 / 1260));
    sum = fma(sum, square, real(-1.0 / 360));
    return inverse * fma(sum, square, real(1.0 / 12));
}

// Compares `height` with mass(mode + offset) / mass(mode), by logarithms no larger than the offset, which a float
// can hold. The two halves are the successes and the failures. As a loop they need fewer registers.
DEVICE bool is_under_mass(real height, real trials, real p, real mode, real offset) {
    real sum = -log(height);
    sum += offset * log(p * (trials - mode + 1) * reciprocal((mode + 1) * (1 - p)));
#pragma unroll 1
    for (int half = 0; half < 2; ++half, mode = trials - mode, offset = -offset) {
        sum -= (mode + offset + real(0.5)) * log1p(offset * reciprocal(mode + 1));
        sum += stirling_error(mode) - stirling_error(mode + offset);
    }
    return sum >= 0;
}

// One trial of Hörmann's transformed rejection (BTRS), for a mean of 10 or more and p up to 1/2. It returns -1 to
// reject. Inlined in its loop, its set-up would be hoisted into registers that cost a third of the occupancy.
SHARED_CODE real rejection_trial(real trials, real exposure, word bits) {
    const real p = -expm1(-exposure);
    const real mean = trials * p, spread = sqrt(mean * (1 - p)), mode = floor(mean + p);
    const real b = fma(spread, real(2.53), real(1.15));
    const real a = fma(b, real(0.0248), fma(p, real(0.01), real(-0.0873)));
    const real u = uniform(bits) - real(0.5), v = uniform(mix(bits));
    const real edge = real(0.5) - fabs(u), steepness = a * reciprocal(edge);
    const real offset = floor(fma(fma(steepness, real(2), b), u, (mean - mode) + real(0.5)));
    if (edge >= real(0.07) && v * b <= fma(b, real(0.92), real(-4.2))) return mode + offset;
    if (!(mode + offset >= 0 && offset <= trials - mode)) return -1;
    const real height = v * fma(b, real(2.83), real(5.1)) * spread * edge * reciprocal(b * fma(b, edge, steepness));
    return is_under_mass(height, trials, p, mode, offset) ? mode + offset : -1;
}

DEVICE real by_rejection(real trials, real exposure, word bits) {
#pragma unroll 1
    for (;; bits = mix(mix(bits))) {
        const real successes = rejection_trial(trials, exposure, bits);
        if (successes >= 0) return successes;
    }
}

SHARED_CODE real survivors_exposure(real exposure) { return -log1p(-exp(-exposure)); }

// Binomial(trials, 1 - exp(-exposure)). A negative exposure stands for a probability of exactly 1/2.
DEVICE real binomial(real trials, real exposure, word bits) {
    const bool flipped = exposure > real(FLIP_ABOVE);
    if (flipped) exposure = survivors_exposure(exposure);
    if (exposure < 0) {
        if (trials <= real(FAIR_UP_TO)) return count_heads(int(trials), bits);
        exposure = real(0.6931471805599453);
    }
    const real successes = trials * exposure < real(INVERSION_BELOW) ? by_inversion(trials, exposure, bits)
                                                                     : by_rejection(trials, exposure, bits);
    return flipped ? trials - successes : successes;
}

// Takes the successes out of `trials`, and returns them. Every lane of the warp must call this together.
DEVICE real draw(word counter, real& trials, real exposure) {
    const real successes = trials > 0 && exposure != 0 ? binomial(trials, exposure, mix(counter)) : real(0);
    trials -= successes;
    __syncwarp(WHOLE_WARP);  // otherwise the lanes that left the sampler first would run on alone
    return successes;
}
