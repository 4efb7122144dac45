"""A bound on the bias of a law given survival, from runs with ever more particles.

In the end that bias falls as 1 / particles, if the states are finite (Villemonais, 2014). But where survival hangs on
the furthest particle, as in a queue, it falls only as a power of log(particles) (Brunet and Derrida, 1997). So the
order is measured, from the changes between three runs. Until it has been, it is taken to be as slow as that.

If each run leaves a share r of the bias of the one before, the later changes form a geometric series, and

    bias ≤ change · r / (1 − r),

where the change is that between the last two runs. Noise blurs each change, so each has a lower and an upper bound. The
ratio r is one change over the one before it, so its largest value needs the lower bound of the earlier. The lower bound
of the later shows when r is surely above the slowest that is assumed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# Of the particles, from one level to the next.
GROWTH = 4
# The share r of the bias that a level leaves, at best and at worst. The queue of docs/questions.md has 0.76.
_FASTEST = 1 / GROWTH
_SLOWEST = 0.8
# A factor on the geometric series. Under a power of a logarithm, the later changes add up to 1.5 to 1.8 of it.
_SLOWING = 2.0


class ParticleLevel(NamedTuple):
    """By entry."""

    value: np.ndarray
    error: np.ndarray  # as many standard errors as the question's confidence asks for


def _change(first: ParticleLevel, second: ParticleLevel) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that it can be."""
    size = np.abs(second.value - first.value)
    noise = np.hypot(first.error, second.error)
    return (size - noise).clip(0), size + noise


def _rest_of_the_series(change: np.ndarray, ratio: np.ndarray | float) -> np.ndarray:
    return np.where(change > 0, np.where(ratio < 1, change * ratio / np.maximum(1 - ratio, 1e-9), np.inf), 0)


def bounds_by_level(levels: Sequence[ParticleLevel]) -> np.ndarray:
    """On the last level's bias, as (earlier level, entry), by the change since that level."""
    ratio = np.full(len(levels[-1].value), _SLOWEST)
    by_its_order = np.inf
    if len(levels) > 2:
        least_before, most_before = _change(levels[-3], levels[-2])
        least, most = _change(levels[-2], levels[-1])
        with np.errstate(all="ignore"):
            largest_ratio = np.fmax(most / least_before, _FASTEST)
            ratio = np.where(least > _SLOWEST * most_before, largest_ratio, _SLOWEST)
        by_its_order = _SLOWING * _rest_of_the_series(most, largest_ratio)
    distances = range(len(levels) - 1, 0, -1)
    bounds = [_rest_of_the_series(_change(x, levels[-1])[1], ratio**k) for x, k in zip(levels, distances, strict=False)]
    bounds[-1] = np.minimum(bounds[-1], by_its_order)
    return np.array(bounds)
