"""The pilot's decisions. Measurements come in and a choice goes out: nothing here runs a path or reads a clock.

One rule says whether to measure more: a measurement must repay its cost out of what it may save on the best plan so
far. For the option that leads, the saving is all but certain. For any other it is a hope that comes true perhaps one
time in four, so it must repay four times all that the option has cost. Of the measurements that pass, the one that
promises the earliest finish comes first. So an option that loses has cost at most a quarter of the plan that beat it.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from ..cost.optimum import Choice

ODDS_AGAINST = 4  # so up to four losers together cost no more than the winner, and a choice at most doubles the time
Key = TypeVar("Key")


class Measurement(NamedTuple):
    """A step that the pilot could take next."""

    seconds: float
    hoped: float  # the seconds of the run that it could lead to, at best
    make: Callable[[], object]


class Bid(NamedTuple):
    """What one option would like to measure, with the most useful first."""

    measurements: Iterable[Measurement]
    spent: float  # seconds, on this option so far
    leads: bool


def is_worthwhile(measurement: Measurement, bid: Bid, best_seconds: float) -> bool:
    stake = measurement.seconds if bid.leads else ODDS_AGAINST * (bid.spent + measurement.seconds)
    return stake < best_seconds - measurement.hoped


def next_measurement(
    bids: Iterable[tuple[Key, Bid]], best_seconds: float, time_left: float
) -> tuple[Key, Measurement] | None:
    chosen, earliest = None, math.inf
    for key, bid in bids:
        for measurement in bid.measurements:
            if measurement.seconds < time_left and is_worthwhile(measurement, bid, best_seconds):
                finish = bid.spent + measurement.seconds + measurement.hoped
                if finish < earliest:
                    chosen, earliest = (key, measurement), finish
                break
    return chosen


def relaxation(cheapest: Callable[[float], Choice | None], seconds: float, guess: float) -> float:
    """With a budget: how many times the target must grow for the cheapest plan to take nine tenths of it.

    `cheapest` takes that factor. The time goes as its inverse square or cube, so the power of 0.4 homes in on it.
    """
    factor, before = guess, None
    for _ in range(40):
        choice = cheapest(factor)
        if choice is None:
            break
        excess = choice.seconds / max(0.9 * seconds, 1e-3)
        is_stuck = excess > 1 and before is not None and choice.seconds == before and np.isfinite(choice.bias).all()
        if 0.9 < excess <= 1 or (excess <= 1 and factor == 1) or (is_stuck and choice.n < 1e30):
            break
        factor, before = max(1, factor * (excess / 0.95) ** 0.4), choice.seconds
    return factor
