"""Switches: the parts of an expression that jump as time passes, such as `t >= due` or the floor inside `t % 7`.

Where a switch compares or rounds a straight line in t, the moment of its next jump has a formula. Its value is then
written in terms of that same formula, so that a path which wakes at the moment always finds that it has jumped.
"""

import math
from typing import NamedTuple

from ..._expressions import ONE, TIME, ZERO, Node, Op, combine, contains, fold, node, number, where
from ..._model.inputs.dates import TIME_ROUNDING
from ..code import NOW

COMPARISONS = (Op.LT, Op.LE, Op.EQ, Op.NE)
ROUNDINGS = (Op.FLOOR, Op.CEIL)


class Line(NamedTuple):
    """slope × t + offset."""

    slope: Node
    offset: Node


class Switch(NamedTuple):
    value: Node  # at the path's present time; it holds no t
    moment: Node  # when it jumps next, or else some time that is not in the future
    instant: Node | None  # whether the value right now may differ from the value just after; None if it never does


def is_switch(part: Node) -> bool:
    """The switches inside `part` must have been replaced already."""
    return part.op in (*COMPARISONS, *ROUNDINGS) and contains(part, Op.TIME)


def _simplified(op: Op, *args: Node) -> Node:
    """Work out plain numbers at once, so that the sign of most slopes is known before the run."""
    if not all(arg.op == Op.NUMBER for arg in args):
        return node(op, *args)
    values = [arg.value for arg in args]
    if op == Op.ADD:
        return number(sum(values))
    if op == Op.NEG:
        return number(-values[0])
    if op == Op.MUL:
        return number(values[0] * values[1])
    return number(values[0] / values[1]) if values[1] else node(op, *args)


def _line_of(part: Node, lines: list[Line | None]) -> Line | None:
    known = [line for line in lines if line is not None]
    if len(known) < len(lines):
        return None
    slopes = [line.slope for line in known if line.slope is not ZERO]
    if not slopes:
        return Line(ZERO, part)
    if part.op == Op.ADD:
        slope = slopes[0] if len(slopes) == 1 else _simplified(Op.ADD, *slopes)
        return Line(slope, combine(Op.ADD, [line.offset for line in known if line.offset is not ZERO]))
    if part.op == Op.NEG:
        return Line(_simplified(Op.NEG, known[0].slope), _simplified(Op.NEG, known[0].offset))
    if part.op == Op.MUL and len(slopes) == 1:
        rising, factor = known if known[1].slope is ZERO else known[::-1]
        return Line(_simplified(Op.MUL, rising.slope, factor.offset), _simplified(Op.MUL, rising.offset, factor.offset))
    if part.op in (Op.DIV, Op.RATIO) and known[1].slope is ZERO:
        top, bottom = known[0], known[1].offset
        return Line(_simplified(Op.DIV, top.slope, bottom), _simplified(Op.DIV, top.offset, bottom))
    return None


def as_line(root: Node) -> Line | None:
    return fold(root, _line_of, dict[Node, Line | None]({TIME: Line(ONE, ZERO)}))


def _at_a_stop(moment: Node) -> Node:
    """A moment that differs from a stop only by rounding is that stop.

    It belongs to the segment that begins there, as schedules and timed events do, so that all are seen together.
    """
    tolerance = node(Op.ABS, moment) * TIME_ROUNDING

    def is_at(stop: Node) -> Node:
        return (node(Op.ABS, moment - stop) < tolerance) | node(Op.EQ, moment, stop)

    begin = node(Op.BEGIN)
    return where(is_at(begin), begin, where(is_at(node(Op.END)), math.inf, moment))


def _comparison(part: Node, past: Node) -> Switch | None:
    left, right = part.args
    line = as_line(right - left)
    if line is None:
        return None
    now, exact = NOW.value, -line.offset / line.slope
    moment = _at_a_stop(exact)
    if line.slope.op == Op.NUMBER and line.slope.value:
        rising = line.slope.value > 0
        if (part.op, rising) == (Op.LE, True):
            return Switch(moment <= now, exact, None)
        if (part.op, rising) == (Op.LT, False):
            return Switch(now < moment, exact, None)
    instant = node(Op.EQ, now, moment)
    gap = where(instant, where(past, line.slope, 0), (now - moment) * line.slope)
    gap = where(node(Op.EQ, line.slope, 0), line.offset, gap)
    return Switch(node(part.op, 0, gap), exact, instant)


def _rounding(part: Node, past: Node) -> Switch | None:
    # A divisor stays apart, so that floor(t / 7) jumps at exactly 7 k and not at k / (1 / 7).
    top, divisor = part.args[0], ONE
    if top.op in (Op.DIV, Op.RATIO) and not contains(top.args[1], Op.TIME):
        top, divisor = top.args
    line = as_line(top)
    if line is None:
        return None
    # Count the whole numbers that the line has reached, in the direction in which it moves.
    now, direction = NOW.value, where(line.slope * divisor < 0, -1, 1)

    def reaches(whole: Node) -> Node:
        return _at_a_stop((whole * direction * divisor - line.offset) / line.slope)

    guess = node(Op.FLOOR, direction * (line.slope * now + line.offset) / divisor)
    reached = guess + where(reaches(guess + 1) <= now, 1, 0) - where(reaches(guess) > now, 1, 0)
    instant = node(Op.EQ, reaches(reached), now)
    beyond = where(instant & ~past, reached, reached + 1)
    lags = direction > 0 if part.op == Op.FLOOR else direction < 0
    value = where(
        node(Op.EQ, line.slope, 0), node(part.op, line.offset / divisor), where(lags, reached, beyond) * direction
    )
    always_lags = part.op == Op.FLOOR and all(x.op == Op.NUMBER and x.value > 0 for x in (line.slope, divisor))
    return Switch(reached, reaches(reached + 1), None) if always_lags else Switch(value, reaches(reached + 1), instant)


def solve(part: Node, past: Node) -> Switch | None:
    """Return None unless `part` follows a straight line. `past` says whether the present instant has gone by."""
    return _comparison(part, past) if part.op in COMPARISONS else _rounding(part, past)
