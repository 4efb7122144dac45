"""A bound on the bias of a law given survival, from runs with ever more particles.

In the end that bias falls as 1 / particles, if the states are finite (Villemonais, 2014). But where survival hangs on
the furthest particle, as in a queue, it falls only as a power of log(particles) (Brunet and Derrida, 1997). So the
order is measured, from the changes between three runs. Until it has been, it is taken to be as slow as that.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

GROWTH = 4  # of the particles, from one level to the next
_FASTEST = 1 / GROWTH  # what a level leaves of the bias before it
_SLOWEST = 0.8  # likewise. The queue of docs/questions.md has 0.76.
_SLOWING = (
    2.0  # on a geometric series of the later changes; under a power of a logarithm they add up to 1.5 to 1.8 of it
)


class Level(NamedTuple):
    """By entry."""

    value: np.ndarray
    error: np.ndarray  # as many standard errors as the question's confidence asks for


def _change(first: Level, second: Level) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that it can be."""
    size = np.abs(second.value - first.value)
    noise = np.hypot(first.error, second.error)
    return (size - noise).clip(0), size + noise


def _rest_of_the_series(change: np.ndarray, ratio: np.ndarray | float) -> np.ndarray:
    return np.where(change > 0, np.where(ratio < 1, change * ratio / np.maximum(1 - ratio, 1e-9), np.inf), 0)


def bounds_by_level(levels: Sequence[Level]) -> np.ndarray:
    """On the last level's bias, as (earlier level, entry), by the change since that level."""
    ratio = np.full(len(levels[-1].value), _SLOWEST)
    by_its_order = np.inf
    if len(levels) > 2:
        least_before, most_before = _change(levels[-3], levels[-2])
        least, most = _change(levels[-2], levels[-1])
        with np.errstate(all="ignore"):
            highest = np.fmax(most / least_before, _FASTEST)
            ratio = np.where(least > _SLOWEST * most_before, highest, _SLOWEST)
        by_its_order = _SLOWING * _rest_of_the_series(most, highest)
    distances = range(len(levels) - 1, 0, -1)
    bounds = [_rest_of_the_series(_change(x, levels[-1])[1], ratio**k) for x, k in zip(levels, distances, strict=False)]
    bounds[-1] = np.minimum(bounds[-1], by_its_order)
    return np.array(bounds)
