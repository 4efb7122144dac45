"""What is known of a rate's course in time before any path runs: where it jumps, and how fast it can move.

Both come from interval arithmetic, which cannot step over a narrow pulse as a grid of samples can.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..._expressions import REDUCTIONS, Node, Op, contains, evaluate, fold, intervals, node, walk

Values = Callable[[Sequence[Node]], np.ndarray]  # of timeless expressions: a row each, a column a sweep point and cell

_CLOCK = (Op.TIME, Op.BEGIN, Op.END)
_FROM, _TO = node(Op.FROM), node(Op.TO)
_CUTS = np.linspace(0, 1, 17)
_MOST_WINDOWS = 2**22  # past this an expression jumps too often to land on, and counts as fast forcing
_FIRST_WINDOWS = 256
_MOST_CASES = 64


def _no_leaf(part: Node, _: list[np.ndarray]) -> np.ndarray:
    raise AssertionError(f"{part.op} has no value")


class Curve:
    """An expression of time alone, in each of its cases: the distinct values of its other parts."""

    def __init__(self, root: Node, values: Values) -> None:
        timed: dict[Node, bool] = {}
        fold(root, lambda part, args: part.op in _CLOCK or any(args), timed)
        self.parts = list(dict.fromkeys(arg for part in timed if timed[part] for arg in part.args if not timed[arg]))
        self.cases = np.unique(values(self.parts), axis=1) if self.parts else np.empty((0, 1))
        self.low, self.high = intervals.bounds(root, _FROM, _TO)

    def bounds(
        self, starts: np.ndarray, ends: np.ndarray, cases: np.ndarray, stops: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each window lies within one segment between `stops`."""
        segment = np.searchsorted(stops, starts, side="right").clip(1, len(stops) - 1)
        known = {_FROM: starts, _TO: ends, node(Op.BEGIN): stops[segment - 1], node(Op.END): stops[segment]}
        known |= dict(zip(self.parts, self.cases[:, cases], strict=True))
        low, high = (np.broadcast_to(evaluate(root, _no_leaf, known), starts.shape) for root in (self.low, self.high))
        return low, high


def _windows(edges: np.ndarray, cases: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return np.tile(edges[:-1], len(cases)), np.tile(edges[1:], len(cases)), np.repeat(cases, len(edges) - 1)


def _split(starts: np.ndarray, ends: np.ndarray, cases: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    edges = starts[:, None] + (ends - starts)[:, None] * _CUTS
    edges[:, -1] = ends
    return edges[:, :-1].ravel(), edges[:, 1:].ravel(), np.repeat(cases, len(_CUTS) - 1)


def spans_cells(root: Node) -> bool:
    return any(part.op in (Op.COUPLE, *REDUCTIONS) and contains(part, *_CLOCK) for part in walk(root))


def find_jumps(switch: Node, values: Values, stops: np.ndarray) -> np.ndarray | None:
    """Return the times at which `switch` jumps, or None if they are too many.

    `stops` run from the start to the horizon, and hold the jumps of the switches inside this one.
    """
    curve = Curve(switch, values)
    if len(stops) * curve.cases.shape[1] > _MOST_WINDOWS:
        return None
    starts, ends, cases = _windows(stops, np.arange(curve.cases.shape[1]))
    found = []
    while starts.size:
        low, high = curve.bounds(starts, ends, cases, stops)
        jumps = low < high
        located = ends - starts <= 1e-15 * stops[-1]
        found.append(ends[jumps & located])
        open_ = jumps & ~located
        if open_.sum() * len(_CUTS) > _MOST_WINDOWS:
            return None
        starts, ends, cases = _split(starts[open_], ends[open_], cases[open_])
    # The last digits are the search's and not the model's: day 100 is not 100.00000000000003.
    return np.unique(np.round(np.concatenate([[], *found]), 13 - int(np.log10(stops[-1] or 1))))


def pace_of(root: Node, values: Values, stops: np.ndarray) -> float:
    """The largest rate of change of an expression of time, over half its range: ω for cos(ω t)."""
    curve = Curve(root, values)
    count = curve.cases.shape[1]
    chosen = np.unique(np.linspace(0, count - 1, min(count, _MOST_CASES)).astype(int))
    starts, ends, cases = _windows(np.union1d(stops, np.linspace(stops[0], stops[-1], _FIRST_WINDOWS + 1)), chosen)
    lowest, highest, fastest = np.full(count, np.inf), np.full(count, -np.inf), 0.0
    for _ in range(6):
        low, high = curve.bounds(starts, ends, cases, stops)
        finite = np.isfinite(low) & np.isfinite(high)
        starts, ends, cases, low, high = (array[finite] for array in (starts, ends, cases, low, high))
        np.minimum.at(lowest, cases, low)
        np.maximum.at(highest, cases, high)
        share = (high - low) / np.maximum(highest - lowest, 1e-300)[cases]
        fastest = max(fastest, np.max(2 * share / (ends - starts), initial=0))
        # A window that spans most of the range may hide any number of swings, so look closer.
        blurred = share > 0.6
        if not blurred.any() or blurred.sum() * len(_CUTS) > _MOST_WINDOWS:
            break
        starts, ends, cases = _split(starts[blurred], ends[blurred], cases[blurred])
    return float(fastest)
