"""Binomial draws of a large mean, by Hörmann's transformed rejection (BTRS)."""

from typing import Any

from .bridge import traced
from .elementary import absolute, floor, fma, horner, log, log1p, sqrt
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


@traced
def full_trial(f: Any, trials: Any, p: Any, word: Any) -> Any:
    """Compare with log(mass at k / mass at the mode), in terms that are no larger than the offset."""
    mode, offset, squeezed, height = _propose(f, trials, p, word)
    successes = mode + offset
    failures = (trials - mode) - offset
    over_mode, over_rest = 1 / (mode + 1), 1 / (trials - mode + 1)
    both = 1 / ((successes + 1) * (failures + 1))
    ratio = (
        offset * log(p * (trials - mode + 1) * over_mode / (1 - p))
        - (successes + 0.5) * log1p(offset * over_mode)
        - (failures + 0.5) * log1p(-offset * over_rest)
        + (_stirling_error(over_mode) - _stirling_error(both * (failures + 1)))
        + (_stirling_error(over_rest) - _stirling_error(both * (successes + 1)))
    )
    return successes, squeezed | ((successes >= 0) & (failures >= 0) & (log(height) <= ratio))
