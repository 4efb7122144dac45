"""Where an expression of the counts can turn quickly, though they themselves change slowly.

A solver takes long steps wherever its unknowns are smooth. It could step over a whole pulse in a rate, or over several
periods of a condition. But such shapes are made of a few functions, whose arguments are smooth: a bell or a tent
stands where a difference is 0, and a wave or a saw turns where its phase is a whole number. So those are gauges too.
`pulses.py` does better for functions of time alone, which are known in advance.
"""

import math
from collections.abc import Sequence

from ..._expressions import Node, Op, algebra, contains, parameter, walk
from ..lowering import Lowering
from ..time.switches import COMPARISONS, ROUNDINGS
from .equations import Gauge
from .rates import size_of_terms

_SHAPING = (Op.EXP, Op.EXPM1, Op.TANH, Op.ATAN, Op.ERFC, Op.COSH, Op.ABS, Op.MIN, Op.MAX)
_WAVES = (Op.SIN, Op.COS, Op.TAN)
_OFF_ZERO = 4e-8  # of a difference's terms, and above the solver's error. So one that stays at 0 crosses nothing.


def _has_counts(root: Node) -> bool:
    return contains(root, Op.SPECIES, Op.FIRINGS)


def _is_a_difference(part: Node) -> bool:
    return part.op == Op.ADD and any(arg.op == Op.NEG for arg in part.args)


def _moving_parts(lowering: Lowering, roots: Sequence[Node]) -> list[Node]:
    """Those whose course is not known in advance, each before its arguments."""
    set_by_events = set(map(parameter, lowering.network.set_by_events))
    known = {part for part in lowering.of_time_alone(roots) if set_by_events.isdisjoint(walk(part))}
    known |= set(lowering.schedule_values)
    moving = [part for part in walk(*roots) if contains(part, Op.SPECIES, Op.FIRINGS, Op.TIME) and part not in known]
    return moving[::-1]


def landmarks(lowering: Lowering, roots: Sequence[Node]) -> dict[Node, Gauge]:
    """Of expanded expressions."""
    roots = [root for root in roots if contains(root, *_SHAPING, *_WAVES, *ROUNDINGS, Op.DIV, Op.RATIO)]
    found = {}
    shaped: set[Node] = set()  # what a function that can make a pulse reads
    for part in _moving_parts(lowering, roots):
        if part.op in ROUNDINGS:
            found[part.args[0]] = Gauge.PHASE
        elif part.op in _WAVES:
            found[part.args[0] * (2 / math.pi)] = Gauge.PHASE
        if part in shaped and _is_a_difference(part):
            found[part - size_of_terms(part) * _OFF_ZERO if _has_counts(part) else part] = Gauge.THRESHOLD
        elif part in shaped and part.op == Op.LOG:
            found[part - _OFF_ZERO] = Gauge.THRESHOLD
        if part in shaped or part.op in _SHAPING:
            shaped.update(part.args)
        elif part.op in (Op.DIV, Op.RATIO):
            shaped.add(part.args[1])
    return {algebra.zero_safe(root): kind for root, kind in found.items()}


def thresholds(conditions: Sequence[Node]) -> dict[Node, Gauge]:
    """Of the comparisons in expanded conditions, but for those that time alone decides."""
    compared = [part for part in walk(*conditions) if part.op in COMPARISONS]
    gaps = [part.args[1] - part.args[0] for part in compared if _has_counts(part) or contains(part, Op.ROW)]
    return dict.fromkeys(map(algebra.zero_safe, gaps), Gauge.THRESHOLD)
