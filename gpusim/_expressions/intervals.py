"""Interval arithmetic: bounds on a rate while t crosses a segment and the counts stand still."""

import math

from .graph import TIME, ZERO, Node, combine, fold, node, number, where
from .operations import REDUCTIONS, Op

Interval = tuple[Node, Node]

_INFINITY = number(math.inf)
_RISING = {
    Op.ADD,
    Op.MIN,
    Op.MAX,
    Op.AND,
    Op.OR,
    Op.COUPLE,
    Op.FLOOR,
    Op.CEIL,
    Op.EXP,
    Op.EXPM1,
    Op.ATAN,
    Op.SINH,
    Op.TANH,
    *REDUCTIONS,
}
_FALLING = {Op.NEG, Op.NOT, Op.ACOS, Op.ERFC}
_LGAMMA_LOWEST_AT = 1.4616321449683623
# A loose interval may stray outside a function's domain where the true value does not.
_DOMAINS = {
    **dict.fromkeys([Op.SQRT, Op.LOG, Op.LOG2, Op.LOG10], (0.0, math.inf)),
    **dict.fromkeys([Op.ASIN, Op.ACOS], (-1.0, 1.0)),
    Op.LOG1P: (-1.0, math.inf),
}


def _hull(values: list[Node]) -> Interval:
    values = list(dict.fromkeys(values))
    return combine(Op.MIN, values), combine(Op.MAX, values)


def _clip(value: Node, low: Node | float, high: Node | float) -> Node:
    return node(Op.MIN, node(Op.MAX, value, low), high)


def _passes(span: Interval, phase: float, period: float) -> Node:
    return node(Op.CEIL, (span[0] - phase) / period) <= (span[1] - phase) / period


def _unless(unbounded: Node, span: Interval) -> Interval:
    return where(unbounded, -_INFINITY, span[0]), where(unbounded, _INFINITY, span[1])


def _visit(part: Node, spans: list[Interval]) -> Interval:
    if all(low is high for low, high in spans):
        return part, part
    op = part.op
    if op in _DOMAINS:
        spans = [(_clip(spans[0][0], *_DOMAINS[op]), _clip(spans[0][1], *_DOMAINS[op]))]
    lows, highs = zip(*spans, strict=True)
    if op in _FALLING:
        return part.with_args(highs), part.with_args(lows)
    if op in _RISING or op in _DOMAINS:
        return part.with_args(lows), part.with_args(highs)
    if op in (Op.LT, Op.LE):
        return node(op, highs[0], lows[1]), node(op, lows[0], highs[1])
    if op in (Op.EQ, Op.NE):
        may, must = (lows[0] <= highs[1]) & (lows[1] <= highs[0]), (highs[0] <= lows[1]) & (highs[1] <= lows[0])
        return (must, may) if op == Op.EQ else (~may, ~must)
    if op == Op.WHERE:
        low, high = (
            where(lows[0], ends[1], where(highs[0], node(either, *ends[1:]), ends[2]))
            for either, ends in ((Op.MIN, lows), (Op.MAX, highs))
        )
        return low, high
    if op in (Op.ABS, Op.COSH):
        return node(op, _clip(ZERO, *spans[0])), node(Op.MAX, node(op, lows[0]), node(op, highs[0]))
    if op == Op.LGAMMA:
        highest = node(Op.MAX, node(op, lows[0]), node(op, highs[0]))
        return _unless(lows[0] <= 0, (node(op, _clip(number(_LGAMMA_LOWEST_AT), *spans[0])), highest))
    if op in (Op.SIN, Op.COS):
        crest = math.pi / 2 if op == Op.SIN else 0.0
        low, high = _hull([node(op, end) for end in spans[0]])
        trough, peak = (_passes(spans[0], phase, math.tau) for phase in (crest + math.pi, crest))
        return where(trough, -1, low), where(peak, 1, high)
    if op == Op.TAN:
        return _unless(_passes(spans[0], math.pi / 2, math.pi), (node(op, lows[0]), node(op, highs[0])))
    # A product, a quotient and a power are monotonic in each argument, on either side of 0.
    firsts = [*spans[0], _clip(ZERO, *spans[0])] if op == Op.POW and lows[0] is not highs[0] else spans[0]
    corners = _hull([node(op, first, second) for first in firsts for second in spans[1]])
    if op in (Op.DIV, Op.RATIO) and lows[1] is not highs[1]:
        return _unless((lows[1] <= 0) & (highs[1] >= 0) & (node(Op.NE, lows[0], 0) | node(Op.NE, highs[0], 0)), corners)
    return corners


def bounds_within(root: Node, spans: dict[Node, Interval]) -> Interval:
    """The least and the most that `root` can be while its parts keep within `spans`, to which this adds."""
    return fold(root, _visit, spans)


def bounds(root: Node, start: Node, end: Node) -> Interval:
    """The least and the most that `root` can be while t goes from `start` to `end`."""
    return bounds_within(root, {TIME: (start, end)})


def upper_bound(root: Node) -> Node:
    return bounds(root, node(Op.BEGIN), node(Op.END))[1]
