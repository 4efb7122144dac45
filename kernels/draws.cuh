// The samplers behind a model's own draws, as gpusim/_cpu/random/draws.py has them. Each is a pure function of its arguments,
// and must end whatever they are.
#pragma once
#include "binomial.cuh"

DEVICE word bits_in(double value) { return word(__double_as_longlong(value)); }

// Adding 2^52 leaves a whole number in the low bits.
DEVICE double drawn_uniform(double seed, double number) {
    return wide_uniform(mix(bits_in(seed) + bits_in(number + 0x1p52) * GOLDEN_GAMMA));
}

DEVICE double uniform_at(word counter, int step) { return wide_uniform(mix(counter + step * GOLDEN_GAMMA)); }

// Box and Muller's. Half a turn of the sine has the law of a whole one, and needs no reduction of its argument.
SHARED_CODE double normal_at(word counter) {
    const double angle = (uniform_at(counter, 1) - 0.5) * 3.141592653589793;
    double sine = 1;
#pragma unroll
    for (int k = 10; k > 0; --k) sine = fma(sine * angle, angle * (-1.0 / (2 * k * (2 * k + 1))), 1.0);
    return sqrt(-2 * log(uniform_at(counter, 0))) * (angle * sine);
}

DEVICE double drawn_normal(double seed) { return normal_at(bits_in(seed)); }

// Marsaglia and Tsang's. A shape below 1 is drawn as that shape + 1, times a power of a uniform. The logarithm of that
// uniform is what the acceptance test has to spare.
SHARED_CODE double drawn_log_gamma(double shape, double seed) {
    shape = smaller(larger(shape, 0.0), LARGEST_SHAPE);
    const double d = (shape < 1 ? shape + 1 : shape) - 1.0 / 3, c = 1 / sqrt(9 * d);
#pragma unroll 1
    for (word counter = bits_in(seed);; counter += 3 * GOLDEN_GAMMA) {
        const double x = normal_at(counter), y = c * x, log_cube = 3 * log1p(y);
        const double spare = x * x * 0.5 + d * (log_cube - y * (y * (y + 3) + 3)) - log(uniform_at(counter, 2));
        if (y > -1 && spare > 0) return log_cube - (shape < 1 ? spare / fabs(shape) : 0) + log(d);
    }
}

DEVICE double drawn_binomial(double trials, double exposure, double seed) {
    if (!(trials >= 1 && trials <= POISSON_TRIALS && exposure > 0)) return 0;
    return binomial(real(floor(trials)), real(exposure), mix(bits_in(seed)));
}
