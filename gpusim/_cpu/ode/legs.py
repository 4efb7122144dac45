"""A leg is a stretch of time over which the drift is smooth, and which one solver takes from its first step on.

Each count is followed to a share of its own size, however small: an epidemic can come back from 10⁻²⁰ of a person.
That asks too much of a count that starts at 0, whose first steps are wrong by a share of it at any length. So such
counts get a short starter leg, in which their errors are set against what they will be at its end.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..._program.ode.equations import NEGLIGIBLE
from .stack import Stack

TOLERANCE = 1e-8  # of a step, relative to each unknown. The whole solution is then good to about 10⁻⁶.
_LONGEST_STARTER = 1 / 16  # of the time to go
_MOST_CHANGE = 0.5  # of any count in a starter leg, so that one step of Euler's method tells its size
_MOST_SHORTENINGS = 40
_MOST_SHORTENING = 1e6  # at once, since a time that was far too long gives a wild guess
_SHORTEST_HOP = 1e-12  # of the count that changes fastest
_LONGEST_HOP = 1e-7  # likewise. A hop across a jump is wrong by so much.
_MOST_ORDERS = 64  # with more, the leading term of a count is negligible
_OF_A_RAMP = 1e-6  # the absolute tolerance of a count that can be used up, beside the level at which it is 0


class Leg(NamedTuple):
    values: np.ndarray  # at its start
    length: float
    end: float  # its time
    is_starter: bool
    atol: np.ndarray  # the absolute tolerances
    first_step: float
    longest_step: float


def _pace(stack: Stack, values: np.ndarray, slopes: np.ndarray) -> float:
    """The fastest relative change of a count that is not 0."""
    sizes = np.maximum(values, stack.empty_below)
    return float((np.abs(slopes) / sizes).max(initial=0, where=stack.is_count & (sizes >= NEGLIGIBLE)))


def _leading_terms(stack: Stack, values: np.ndarray, slopes: np.ndarray, span: float) -> tuple[np.ndarray, float]:
    """Return the values after a short time, and how many times too long that was for them to be right.

    An unknown that starts at 0 grows as some power k of the time, and gets that first term of its series. Its slope
    is then k / span times its value. If it is twice that, the term is no longer all of it.
    """
    later = values + span * slopes
    orders = np.ones(len(values))
    for order in itertools.count(2):
        slopes = stack.drift(span, later)
        gains = span / order * slopes
        is_new = (np.abs(later) < NEGLIGIBLE) & (np.abs(gains) >= NEGLIGIBLE)
        if not is_new.any() or order > _MOST_ORDERS:
            break
        later = np.where(is_new, gains, later)
        orders[is_new] = order
    return later, span * _pace(stack, later, slopes / (2 * orders))


def _short_time(stack: Stack, values: np.ndarray, longest: float) -> tuple[float, np.ndarray]:
    """Return one that is within the fastest time scale, and about what the values are after it."""
    slopes = stack.drift(0, values).copy()
    pace = _pace(stack, values, slopes)
    span = min(longest, _MOST_CHANGE / pace) if pace else longest
    for _ in range(_MOST_SHORTENINGS):
        later, excess = _leading_terms(stack, values, slopes, span)
        if excess <= 1:
            break
        span /= min(2 * excess, _MOST_SHORTENING)
    stack.saw_invalid_slope = False  # those were no points of the solution
    return span, later


def hop(stack: Stack, end: float, last_stop: int) -> None:
    """Take one tiny step of Euler's method, toward the time `end`.

    A solver stalls at a jump in the drift, if its tolerance asks for steps that are too short to change any count.
    """
    values = stack.begin_leg(last_stop)
    slopes = stack.drift(0, values).copy()
    pace = _pace(stack, values, slopes)
    span = _SHORTEST_HOP * abs(stack.time)
    if pace:
        moves = stack.is_count & (slopes != 0)
        past_all_rounding = 4 * (np.spacing(values[moves]) / np.abs(slopes[moves])).max()
        span = np.clip(past_all_rounding, _SHORTEST_HOP / pace, _LONGEST_HOP / pace)
    moment = min(end, stack.time + span)
    stack.watch(moment, values + (moment - stack.time) * slopes)


def next_leg(stack: Stack, end: float, last_stop: int, *, may_be_starter: bool) -> Leg:
    """From where the stack is, toward the time `end`."""
    values = stack.begin_leg(last_stop)
    length = end - stack.time
    longest_step = min(stack.program.settings["longest_step"], stack.equations.step_limits.between(stack.time, end))
    span, later = _short_time(stack, values, min(length * _LONGEST_STARTER, longest_step))

    leaves_zero = (np.abs(values) < NEGLIGIBLE) & (np.abs(later) >= NEGLIGIBLE)
    is_starter = may_be_starter and bool((leaves_zero & stack.is_count).any())
    # Firings and integrals only add up, so what is negligible beside their first size stays so.
    has_a_size = leaves_zero if is_starter else leaves_zero & ~stack.is_count
    atol = TOLERANCE * np.where(has_a_size, np.abs(later), NEGLIGIBLE)
    atol = np.maximum(atol, _OF_A_RAMP * stack.empty_below)
    if is_starter:
        length = span
        end = stack.time + span
    first_step = span * np.sqrt(TOLERANCE)  # which is right for the first order, at which a solver starts
    return Leg(values, length, end, is_starter, atol, first_step, longest_step)
