"""A quantile, from the chances of lying at or below each of a row of thresholds.

The mean of (x ≤ threshold) − level rises through 0 at the quantile, with or without a condition. Each threshold at
which it is surely below 0, or surely not, bounds the quantile. That needs no density, so it holds for counts too, and
it turns a bound on a chance's bias into one on the quantile's.
"""

from typing import NamedTuple

import numpy as np

from ..._expressions import BOOLEAN, COUNTED, Node, Op, walk
from ..._expressions.averages import Term

CELLS = 48  # between the thresholds. The next stage's error, a third of the last, then spans two of them.
SURE = 3.0  # standard errors. At a jump, a quantile that is off by one of them is off by the whole jump.
_WHOLE = {*COUNTED, *BOOLEAN, Op.ADD, Op.NEG, Op.MUL, Op.MIN, Op.MAX, Op.ABS, Op.PEAK, Op.WHERE, Op.MASK}
_WHOLE |= {Op.SUM_OVER, Op.MIN_OVER, Op.MAX_OVER}


def is_whole(root: Node) -> bool:
    parts = walk(root)
    return root.op in (Op.FLOOR, Op.CEIL) or all(
        x.op in _WHOLE or (x.op == Op.NUMBER and x.value % 1 == 0) for x in parts
    )


def texts(term: Term, lowest: str, spacing: str) -> list[str]:
    below = [f"(({term.quantity}) <= {lowest} + {k} * {spacing})" for k in range(CELLS + 1)]
    excesses = [f"{text} - {term.level!r}" for text in below]
    return excesses if term.condition is None else [f"if({term.condition}, {text}, 0)" for text in excesses]


class Bracket(NamedTuple):
    """By point."""

    value: np.ndarray
    noise: np.ndarray
    bias: np.ndarray
    low: np.ndarray  # and `high`: where the next thresholds should lie
    high: np.ndarray
    chance_error: np.ndarray  # of the threshold at the quantile
    is_sharp: np.ndarray  # whether the thresholds' spacing limits it, and not the paths


def bracket(
    grid: np.ndarray, excess: np.ndarray, noise: np.ndarray, sure: np.ndarray, bias: np.ndarray, whole: bool
) -> Bracket:
    """`grid` has the lowest threshold and the spacing. The others are (threshold, point); `sure` is `SURE` errors."""
    first, spacing = grid
    places = np.arange(CELLS + 1)[:, None]

    def ends(margin: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """The quantile lies above the first, and at or below the second."""
        low = np.where(excess + margin < 0, places, -np.inf).max(axis=0)
        high = np.where(excess - margin >= 0, places, np.inf).min(axis=0)
        return first + spacing * np.minimum(low, high), first + spacing * np.maximum(low, high)

    low, high = ends(0)
    value = (low.clip(first) + high.clip(max=first + CELLS * spacing)) / 2
    if whole:  # the nearest whole number in the cell, if there is one
        nearest = np.round(value).clip(np.floor(low) + 1, np.floor(high))
        value = np.where(np.floor(low) < np.floor(high), nearest, value)

    def reach(margin: np.ndarray | float) -> np.ndarray:
        low, high = ends(margin)
        return np.asarray(np.maximum(value - low, high - value))

    crossing = (np.abs(excess) - sure - bias).argmin(axis=0)[None]
    own_noise, own_sure, own_bias = (np.take_along_axis(x, crossing, axis=0)[0] for x in (noise, sure, bias))
    with np.errstate(invalid="ignore"):
        error = np.fmax(reach(noise + bias), reach(sure + bias) * own_noise / own_sure)
        of_bias = np.nan_to_num(reach(bias) - reach(0), nan=0, posinf=np.inf)
        of_noise = np.nan_to_num(error - of_bias, nan=np.inf, posinf=np.inf)
    low, high = ends(sure + bias)
    is_sharp = (high - low < 2.5 * spacing) | np.isinf(error)
    # If it may lie beyond the thresholds, the next ones reach eight times as far.
    low, high = low.clip(first - 8 * CELLS * spacing), high.clip(max=first + 9 * CELLS * spacing)
    value = np.where(np.isinf(ends(0)).any(axis=0), np.sum(ends(0), axis=0), value)  # beyond all thresholds
    return Bracket(value, of_noise, of_bias, low, high, own_noise + own_bias, is_sharp)


def grid_over(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """With an eighth to spare at each end."""
    width = np.maximum(high - low, 1e-12 * np.abs(high) + 1e-100)
    return np.array([low - width / 8, 1.25 * width / CELLS])
