"""Binomial draws of a large mean, by Hörmann's transformed rejection (BTRS)."""

from typing import Any

from ..simd.elementary import absolute, floor, fma, horner, log, log1p, sqrt
from ..simd.flow import local, traced, when
from ..simd.lanes import DOUBLE, FLOAT, Value
from ..simd.vectors import any_lane, minimum, where
from .generator import mix, uniform


def _propose(f: Any, trials: Any, p: Any, word: Any) -> Any:
    """The proposal is an offset from the mode, to stay exact in a float."""
    mean = trials * p
    spread = sqrt(mean * (1 - p))
    b = fma(spread, 2.53, 1.15)
    a = fma(b, 0.0248, fma(p, 0.01, -0.0873))
    mode = floor(mean + p)
    u, v = uniform(f, word) - 0.5, uniform(f, mix(word))
    edge = 0.5 - absolute(u)
    steepness = a / edge
    offset = floor(fma(fma(steepness, 2, b), u, (mean - mode) + 0.5))
    squeezed = (edge >= 0.07) & (v * b <= fma(b, 0.92, -4.2))
    height = v * fma(b, 2.83, 5.1) * spread * edge / (b * fma(b, edge, steepness))
    return mode, offset, squeezed, height


@traced
def quick_trial(f: Any, trials: Any, p: Any, word: Any) -> Any:
    mode, offset, squeezed, _ = _propose(f, trials, p, word)
    return mode + offset, squeezed


def _stirling_error(reciprocal: Any) -> Any:
    """log k! less Stirling's formula, from 1/(k + 1). Where the series is poor, k has a chance below 1e-8."""
    return reciprocal * horner(reciprocal * reciprocal, [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188])


def _log_margin(tilt: Value, mode: Value, rest: Value, offset: Value, height: Value) -> Value:
    """log(mass at mode + offset / mass at the mode / height), in terms that are no larger than the offset.

    `rest` is the failures at the mode, and 1 + `tilt` is p (rest + 1) / ((1 − p) (mode + 1)).
    """
    successes, failures = mode + offset, rest - offset
    over_mode, over_rest = 1 / (mode + 1), 1 / (rest + 1)
    both = 1 / ((successes + 1) * (failures + 1))
    margin: Value = (
        offset * log1p(tilt)
        - (successes + 0.5) * log1p(offset * over_mode)
        - (failures + 0.5) * log1p(-offset * over_rest)
        + (_stirling_error(over_mode) - _stirling_error(both * (failures + 1)))
        + (_stirling_error(over_rest) - _stirling_error(both * (successes + 1)))
        - log(height)
    )
    return margin


@traced
def full_trial(f: Any, trials: Any, p: Any, word: Any) -> Any:
    """The comparison is made in single precision, and again in double where rounding could have decided it."""
    mode, offset, squeezed, height = _propose(f, trials, p, word)
    rest = trials - mode
    is_open = ~squeezed & (mode + offset >= 0) & (offset <= rest)
    excess, below = p * (trials + 2) - (mode + 1), (mode + 1) * (1 - p)
    # A Poisson draw's trials would overflow a float, and so many make no difference.
    floats = (value.to(FLOAT) for value in (mode, minimum(rest, 1e18), offset, height))
    margin = local(f.builder, FLOAT, trials.width)
    margin[0] = _log_margin(excess.to(FLOAT) / below.to(FLOAT), *floats)
    if trials.element == DOUBLE:
        # The three large terms each err by a few units of 6e-8 × offset.
        doubtful = is_open & ~(absolute(margin[0]) > fma(absolute(offset).to(FLOAT), 4e-6, 4e-5))
        with when(any_lane(doubtful), likely=False):
            is_under = _log_margin(excess / below, mode, rest, offset, height) >= 0
            margin[0] = where(doubtful, where(is_under, 1, -1).to(FLOAT), margin[0])
    return mode + offset, squeezed | (is_open & (margin[0] >= 0))
