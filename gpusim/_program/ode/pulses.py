"""Limits a solver's step wherever a rate can change quickly with time, so that it cannot step over a pulse.

An adaptive solver sees only the times that it tries. Interval arithmetic sees all: an interval of time is cut until
each function of t can move over no more than half of its range there. The intervals that were cut last are where it
moves fastest, and their pieces are the longest steps that are safe.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._expressions import Node, Op, contains
from ..lowering import Lowering
from ..time.forcing import Curve, spans_cells
from .equations import StepLimits

_PIECES = 4  # of an interval that is cut
_MOST_CUTS = 64  # enough to come down from an infinite time's horizon
_NARROWEST = 1e-13  # of an interval's time, which is near its rounding
_MOST_INTERVALS = 2**20  # at once. With more, pulses are everywhere, and some of the cases tell how narrow they are.
_STEPS_PER_RESTART = 64  # of a solver. Two regions that lie closer are cheaper to cross than to tell apart.
_CANNOT_PULSE = (Op.TIME, Op.ADD, Op.NEG, Op.WHERE)  # unless an argument does


class _Region(NamedTuple):
    start: float
    end: float
    step: float


def _cut(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    edges = starts[:, None] + (ends - starts)[:, None] * np.linspace(0, 1, _PIECES + 1)
    edges[:, -1] = ends
    return edges[:, :-1].ravel(), edges[:, 1:].ravel()


def _merged(starts: np.ndarray, ends: np.ndarray) -> Iterator[_Region]:
    """Join neighbouring intervals of about one size."""
    order = np.argsort(starts)
    starts = starts[order]
    ends = ends[order]
    steps = 2.0 ** np.floor(np.log2((ends - starts) / _PIECES))
    for step in np.unique(steps[steps > 0]):
        own_starts = starts[steps == step]
        reached = np.maximum.accumulate(ends[steps == step])
        is_apart = own_starts[1:] - reached[:-1] > _STEPS_PER_RESTART * step
        for start, end in zip(own_starts[np.append(True, is_apart)], reached[np.append(is_apart, True)], strict=True):
            yield _Region(start, end, step)


def _regions(curve: Curve, stops: np.ndarray) -> Iterator[_Region]:
    """`stops` run from the start to the horizon. The function may jump at each."""
    count = curve.cases.shape[1]
    lowest = np.full(count, np.inf)
    highest = np.full(count, -np.inf)
    starts = np.tile(stops[:-1], count)
    ends = np.tile(stops[1:], count)
    cases = np.arange(count).repeat(len(stops) - 1)
    first_time = min(stops[-1] - stops[0], 1.0)  # so that a pole at t = 0 is not followed for ever
    for _ in range(_MOST_CUTS):
        piece_starts, piece_ends = _cut(starts, ends)
        piece_cases = cases.repeat(_PIECES)
        for times in (piece_starts, np.nextafter(piece_ends, -np.inf)):
            values = curve.bounds(times, times, piece_cases, stops)[0]
            values = np.where(np.isfinite(values), values, np.nan)
            np.fmin.at(lowest, piece_cases, values)
            np.fmax.at(highest, piece_cases, values)
        low, high = curve.bounds(piece_starts, piece_ends, piece_cases, stops)
        is_blurred = high - low > (highest - lowest)[piece_cases] / 2
        is_blurred &= piece_ends - piece_starts > _NARROWEST * np.maximum(np.abs(piece_ends), first_time)
        is_last = ~is_blurred.reshape(-1, _PIECES).any(axis=1)
        yield from _merged(starts[is_last], ends[is_last])
        starts = piece_starts[is_blurred]
        ends = piece_ends[is_blurred]
        cases = piece_cases[is_blurred]
        while len(cases) > _MOST_INTERVALS // _PIECES and len(left := np.unique(cases)) > 1:
            is_kept = np.isin(cases, left[::2])
            starts, ends, cases = starts[is_kept], ends[is_kept], cases[is_kept]
        if not len(cases) or len(cases) > _MOST_INTERVALS:
            break
    moves = (highest > lowest)[cases]  # else only the bounds are loose, as those of t − t are
    yield from _merged(starts[moves], ends[moves])


def _can_pulse(part: Node) -> bool:
    timed = [contains(arg, Op.TIME) for arg in part.args]
    is_a_multiple = (part.op == Op.MUL and not all(timed)) or (part.op in (Op.DIV, Op.RATIO) and not timed[1])
    return any(timed) and part.op not in _CANNOT_PULSE and not is_a_multiple and not spans_cells(part)


def find_step_limits(lowering: Lowering, rates: Sequence[Node]) -> StepLimits:
    regions: list[_Region] = []
    if lowering.request.horizon > lowering.sweep.begin:
        for part in filter(_can_pulse, lowering.of_time_alone(rates)):
            with np.errstate(all="ignore"):
                regions += _regions(Curve(part, lowering.values), lowering.stops_within(part))
    times = np.unique([-np.inf, *(time for region in regions for time in region[:2])])
    longest = np.full(len(times), np.inf)
    for start, end, step in regions:
        inside = slice(*np.searchsorted(times, [start, end]))
        longest[inside] = np.minimum(longest[inside], step)
    is_new = np.append(True, longest[1:] != longest[:-1])
    return StepLimits(times[is_new], longest[is_new])
