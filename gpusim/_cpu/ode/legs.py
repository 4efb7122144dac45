"""A leg is a stretch of time over which the drift is smooth, and which one solver takes from its first step on.

Each count is followed to a share of its own size, however small: an epidemic can come back from 10⁻²⁰ of a person.
That asks too much of a count that starts at 0, whose first steps are wrong by a share of it at any length. So such
counts get a short leg first, in which their errors are set against what they will be at its end.
"""

import itertools
from typing import NamedTuple

import numpy as np

from .stack import Stack

TOLERANCE = 1e-8  # of a step. The whole solution is then good to about 10⁻⁶.
_NO_FLOOR = 1e-200  # for the absolute tolerance. It leaves room to multiply by a rate, and to square the quotient.
_AS_GOOD_AS_ZERO = _NO_FLOOR / TOLERANCE
_OPENING = 1 / 16  # of the leg, at most
_MOST_SHORTENINGS = 40
_MOST_ORDERS = 64  # with more, the leading term of a count is below the floor in all but the shortest opening


class Leg(NamedTuple):
    values: np.ndarray  # at its start
    length: float
    end: float | None  # its time, if that is one to be met exactly
    floors: np.ndarray  # the absolute tolerances
    first_step: float
    longest_step: float


def _leading_terms(stack: Stack, values: np.ndarray, slopes: np.ndarray, span: float) -> tuple[np.ndarray, float]:
    """Return the values after a short time, and how many times too long that was for them to be right.

    An unknown that starts at 0 grows as a power of the time, and gets the first term of that series.
    """
    later = values + span * slopes
    orders = np.ones(len(values))
    for order in itertools.count(2):
        slopes = stack.drift(span, later)
        gains = span / order * slopes
        is_new = (np.abs(later) < _AS_GOOD_AS_ZERO) & (np.abs(gains) >= _AS_GOOD_AS_ZERO)
        if not is_new.any() or order > _MOST_ORDERS:
            break
        later = np.where(is_new, gains, later)
        orders[is_new] = order
    return later, span * _pace(stack, later, np.where(is_new, 0, slopes) / (2 * orders))


def _pace(stack: Stack, values: np.ndarray, slopes: np.ndarray) -> float:
    """The fastest relative change of a count that is not 0."""
    sizes = np.maximum(values, stack.empty_below)
    return float((np.abs(slopes) / sizes).max(initial=0, where=stack.is_count & (sizes >= _AS_GOOD_AS_ZERO)))


def next_leg(stack: Stack, end: float, last_stop: int, *, may_open: bool) -> Leg:
    """From where the stack is, toward the time `end`."""
    values = stack.begin_leg(last_stop)
    length = end - stack.time
    longest_step = min(stack.program.settings["longest_step"], stack.equations.step_limits.between(stack.time, end))
    slopes = stack.drift(0, values).copy()
    span = min(length * _OPENING, longest_step, 0.5 / (_pace(stack, values, slopes) or 1e-300))
    for _ in range(_MOST_SHORTENINGS):
        later, excess = _leading_terms(stack, values, slopes, span)
        if excess <= 1:
            break
        span /= min(2 * excess, 1e6)
    stack.was_in_doubt = False

    starts_at_zero = np.abs(values) < _AS_GOOD_AS_ZERO
    floors = TOLERANCE * np.maximum(np.where(starts_at_zero, np.abs(later), 0), _AS_GOOD_AS_ZERO)
    is_rising = stack.is_count & (floors > 2 * _NO_FLOOR)
    first_step = span * np.sqrt(TOLERANCE)  # which is right for the first order, at which a solver starts
    opens = may_open and is_rising.any()
    if not opens:
        floors[is_rising] = _NO_FLOOR
    floors = np.maximum(floors, 100 * TOLERANCE * stack.empty_below)
    return Leg(values, span if opens else length, None if opens else end, floors, first_step, longest_step)
