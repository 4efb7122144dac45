"""Finds the moments within a solver's step at which a solution must be checked: crossings of thresholds, and peaks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._program.ode.equations import Gauge

Gauges = Callable[[float], np.ndarray]  # at a time within the step, as (lane, gauge)

_INSET = 1e-5  # of a step: the time over which a gauge's slope is taken
_ROUNDING = 1e-13  # of a gauge. A smaller rise may be none.
_STEPS_AHEAD = 4  # a gauge that its slope would not take to 0 within so many cannot get there within one
_LARGEST = 1e300


class CheckTime(NamedTuple):
    time: float
    is_a_switch: bool  # whether the drift jumps there


def finite(gauges: np.ndarray) -> np.ndarray:
    """An infinite gauge has a sign, and an undefined one has none."""
    return gauges if np.isfinite(gauges).all() else np.nan_to_num(gauges, posinf=_LARGEST, neginf=-_LARGEST)


def _root(function: Callable[[float], float], start: float, end: float, within: float) -> float:
    from scipy.optimize import brentq

    return float(brentq(function, start, end, xtol=max(within, 5e-324), maxiter=200, disp=False))


def _first_turn(gauges: Gauges, kinds: np.ndarray, start: float, end: float, last: np.ndarray) -> float:
    """Of a peak, or of a gauge that may have crossed 0 and come back. It is `end` if there is none."""
    inset = (end - start) * _INSET
    first = gauges(start)
    rise = gauges(start + inset) - first
    is_near = np.abs(first) < _STEPS_AHEAD * np.abs(rise) / _INSET
    could_cross = is_near & (np.sign(rise) != np.sign(first))
    matters = np.where(kinds == Gauge.PEAK, rise > 0, could_cross) & (np.abs(rise) > _ROUNDING * np.abs(first))
    if not matters.any():
        return end
    turns = matters & (np.sign(last - gauges(end - inset)) == -np.sign(rise))
    if not turns.any():
        return end

    def least_rise(time: float) -> float:
        later = end if time == end - inset else time + inset
        return float(((gauges(later) - gauges(time))[turns] / rise[turns]).min())

    return _root(least_rise, start, end - inset, inset / 8) + inset / 2


def first_check_time(
    gauges: Gauges, kinds: np.ndarray, seen: np.ndarray, start: float, end: float, origin: float
) -> CheckTime:
    """After `start`, where the gauges were `seen`, and at the latest at `end`. Times count from `origin`."""
    last = gauges(end)
    turn = _first_turn(gauges, kinds, start, end, last)
    if turn < end:
        end = turn
        last = gauges(end)
    sides = np.sign(seen)
    have_crossed = (np.sign(last) != sides) & (kinds != Gauge.PEAK)
    if not have_crossed.any():
        return CheckTime(end, is_a_switch=False)

    def nearest(time: float) -> float:
        return float(((seen if time == start else gauges(time)) * sides)[have_crossed].min())

    # The conditions must see the crossing too, so go on to where it is past, and not merely reached.
    time = _root(nearest, start, end, (end - start) * _ROUNDING)
    nudge = max(np.spacing(abs(origin) + time), (end - start) * _ROUNDING)
    while time < end:
        found = np.sign(gauges(time))
        is_past = have_crossed & (found != sides) & ((found != 0) | (last == 0))
        if time > start and is_past.any():
            have_crossed = is_past
            break
        time = min(time + nudge, end)
        nudge *= 2
    return CheckTime(time, bool((have_crossed & (kinds == Gauge.SWITCH)).any()))
