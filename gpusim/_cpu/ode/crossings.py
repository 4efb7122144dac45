"""Finds the moments within a solver's step at which a solution must be checked: crossings of thresholds, and peaks."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._program.ode.equations import Gauge

Gauges = Callable[[float], np.ndarray]  # at a time within the step, as (lane, gauge)
Span = tuple[float, float]

_INSET = 1e-5  # of a step: the time over which a gauge's slope is taken
_ROUNDING = 1e-13  # of a gauge. A smaller rise may be none.
_STEPS_AHEAD = 4  # a gauge that its slope would not take to 0 within so many cannot get there within one
_LARGEST = 1e300


class CheckTime(NamedTuple):
    time: float
    have_crossed: np.ndarray | None = None  # as (lane, gauge), if any has


def finite(gauges: np.ndarray) -> np.ndarray:
    """An infinite gauge has a sign, and an undefined one has none."""
    return gauges if np.isfinite(gauges).all() else np.nan_to_num(gauges, posinf=_LARGEST, neginf=-_LARGEST)


def _root(function: Callable[[float], float], start: float, end: float, within: float) -> float:
    from scipy.optimize import brentq

    return float(brentq(function, start, end, xtol=max(within, 5e-324), maxiter=200, disp=False))


def _first_turn(gauges: Gauges, kinds: np.ndarray, start: float, end: float) -> float:
    """Of a peak, or of a gauge that may have crossed 0 and come back. It is `end` if there is none."""
    inset = (end - start) * _INSET
    first = gauges(start)
    rise = gauges(start + inset) - first
    is_near = np.abs(first) < _STEPS_AHEAD * np.abs(rise) / _INSET
    could_cross = (kinds == Gauge.THRESHOLD) & is_near & (np.sign(rise) != np.sign(first))
    matters = np.where(kinds == Gauge.PEAK, rise > 0, could_cross) & (np.abs(rise) > _ROUNDING * np.abs(first))
    if not matters.any():
        return end
    turns = matters & (np.sign(gauges(end) - gauges(end - inset)) == -np.sign(rise))
    if not turns.any():
        return end

    def least_rise(time: float) -> float:
        later = end if time == end - inset else time + inset
        return float(((gauges(later) - gauges(time))[turns] / rise[turns]).min())

    return _root(least_rise, start, end - inset, inset / 8) + inset / 2


def _bracket(gauges: Gauges, seen: np.ndarray, last: np.ndarray, span: Span, origin: float) -> Span:
    """Two close times, before the first of these gauges has changed its sign and after it has."""
    start, end = span
    sides = np.sign(seen)

    def nearest(time: float) -> float:
        return float(((seen if time == start else gauges(time)) * sides).min())

    def is_past(time: float) -> bool:
        """Conditions must see it too, so merely to reach 0 is not enough, unless it stays there."""
        found = np.sign(gauges(time))
        return time > start and bool(((found != sides) & ((found != 0) | (last == 0))).any())

    before = after = _root(nearest, start, end, (end - start) * _ROUNDING)
    nudge = max(np.spacing(abs(origin) + after), (end - start) * _ROUNDING)
    while after < end and not is_past(after):
        after = min(after + nudge, end)
        nudge *= 2
    while before > start and nearest(before) <= 0:
        before = max(before - nudge, start)
        nudge *= 2
    return before, after


def _first_crossing(gauges: Gauges, chosen: np.ndarray, seen: np.ndarray, span: Span, origin: float) -> Span | None:
    last = gauges(span[1])
    have_crossed = chosen & (np.sign(last) != np.sign(seen))
    if not have_crossed.any():
        return None
    return _bracket(lambda time: gauges(time)[have_crossed], seen[have_crossed], last[have_crossed], span, origin)


def first_check_time(plain: Gauges, kinds: np.ndarray, plain_seen: np.ndarray, span: Span, origin: float) -> CheckTime:
    """After the start of `span`, where the gauges were seen, and by its end. Times count from `origin`."""
    start, end = span
    is_phase = kinds == Gauge.PHASE
    whole = np.floor(plain_seen)

    def within_its_unit(values: np.ndarray) -> np.ndarray:
        """Make a phase positive between the two whole numbers around it, and negative beyond."""
        return np.where(is_phase, np.minimum(values - whole, whole + 1 - values), values)

    gauges = functools.cache((lambda time: within_its_unit(plain(time))) if is_phase.any() else plain)
    seen = within_its_unit(plain_seen)

    # The other gauges are smooth only until a phase passes a whole number.
    smooth_until = end
    if crossing := _first_crossing(gauges, is_phase, seen, span, origin):
        smooth_until, end = crossing
    if smooth_until > start:
        turn = _first_turn(gauges, kinds, start, smooth_until)
        if turn < smooth_until:
            smooth_until = end = turn
        if crossing := _first_crossing(gauges, kinds == Gauge.THRESHOLD, seen, (start, smooth_until), origin):
            end = crossing[1]
    have_crossed = (kinds != Gauge.PEAK) & (np.sign(gauges(end)) != np.sign(seen))
    return CheckTime(end, have_crossed if have_crossed.any() else None)
