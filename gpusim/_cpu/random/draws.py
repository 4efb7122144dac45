"""The samplers behind a model's own draws, as `kernels/draws.cuh` has them. Each is a pure function of its arguments.

They must end whatever the arguments are, since a lane whose event does not fire runs them too.
"""

import math

from ..._program.code import POISSON_TRIALS
from ..._program.sampling import FLIP_ABOVE, GOLDEN_GAMMA, INVERSION_BELOW, LARGEST_SHAPE
from ..jit.frame import Frame
from ..simd.elementary import absolute, expm1_over_x, floor, horner, log, log1p, sqrt
from ..simd.flow import local, repeat_while, when
from ..simd.lanes import DOUBLE, INT, Value, unify
from ..simd.vectors import any_lane, maximum, minimum, where
from .generator import mix, wide_uniform
from .inversion import careful_search
from .rejection import full_trial
from .samplers import survivors_exposure

_SINE = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]  # sin(π x) / x, in x²


def uniform(seed: Value, number: Value) -> Value:
    """Adding 2^52 leaves a whole number in the low bits."""
    return wide_uniform(mix(seed.view(INT) + (number.to(DOUBLE) + 2.0**52).view(INT) * GOLDEN_GAMMA))


def _uniform_at(counter: Value, step: int) -> Value:
    """SplitMix64's. Its words do not wait for each other, as those of a chain would."""
    return wide_uniform(mix(counter + step * GOLDEN_GAMMA))


def _normal(counter: Value) -> Value:
    """Box and Muller's. Half a turn of the sine has the law of a whole one."""
    angle = _uniform_at(counter, 1) - 0.5
    return sqrt(log(_uniform_at(counter, 0)) * -2) * (angle * horner(angle * angle, _SINE))


def normal(seed: Value) -> Value:
    return _normal(seed.view(INT))


def log_gamma(_: Frame, shape: Value, seed: Value) -> Value:
    """Marsaglia and Tsang's. A shape below 1 is drawn as that shape + 1, times a power of a uniform.

    The logarithm of that uniform is what the acceptance test has to spare, since an exponential has no memory.
    """
    shape = minimum(maximum(shape.to(DOUBLE), 0), LARGEST_SHAPE)
    d = where(shape < 1, shape + 1, shape) - 1 / 3
    c, power = 1 / sqrt(d * 9), where(shape < 1, 1 / absolute(shape), 0)
    result, counter = local(seed.builder, DOUBLE, seed.width), local(seed.builder, INT, seed.width)
    result[0], counter[0] = math.inf, seed.view(INT)
    with repeat_while(seed.builder, lambda: any_lane(result[0] == math.inf)):
        x = _normal(counter[0])
        y = maximum(c * x, -1 + 2.0**-53)
        log_cube = log1p(y) * 3
        spare = x * x * 0.5 + d * (log_cube - y * (y * (y + 3) + 3)) - log(_uniform_at(counter[0], 2))
        result[0] = where((c * x > -1) & (spare > 0) & (result[0] == math.inf), log_cube - spare * power, result[0])
        counter[0] = counter[0] + 3 * GOLDEN_GAMMA
    return result[0] + log(d)


def binomial(f: Frame, trials: Value, exposure: Value, seed: Value) -> Value:
    trials, exposure, seed = unify(trials.to(DOUBLE), exposure.to(DOUBLE), seed)
    drawing = (trials >= 1) & (trials <= POISSON_TRIALS[f.kind.precision]) & (exposure > 0)
    trials, exposure = (where(drawing, value, 0).to(f.real_element) for value in (floor(trials), exposure))
    flipped = exposure > FLIP_ABOVE
    exposure = where(flipped, survivors_exposure(exposure), exposure)
    large = drawing & (trials * exposure >= INVERSION_BELOW)
    small = drawing & ~large & (exposure > 0)
    result, words = local(f.builder, f.real_element, seed.width), local(f.builder, INT, seed.width)
    result[0], words[0] = 0, mix(seed.view(INT))
    with when(any_lane(small)):
        result[0] = careful_search(f, where(small, trials, 0), where(small, exposure, 0), words[0], small)
    result[0] = where(large, -1, result[0])
    with repeat_while(f.builder, lambda: any_lane(result[0] < 0)):
        n, chance = where(large, trials, 1000), where(large, exposure * expm1_over_x(-exposure), 0.5)
        successes, done = full_trial(f, n, chance, words[0])
        result[0] = where(done & (result[0] < 0), successes, result[0])
        words[0] = mix(mix(words[0]))
    return where(flipped, trials - result[0], result[0]).to(DOUBLE)
