"""Makes paths look at their conditions whenever time alone could change one.

A strict condition such as `t > 5` is not yet true at t = 5. So at such an instant a path looks twice: first at the
instant itself, where an output is taken, and then just after it.
"""

import math

import numpy as np

from ..._errors import ModelError
from ..._expressions import ONE, Node, Op, algebra, contains, fold, node, number, truth, where
from ..code import NEXT_SWITCH, NOW, Branch, Routine, Row, Statement, assign
from ..lowering import Lowering
from . import switches

MAX_APPROACHES = 16  # thresholds whose crossing a step locates; each adds to the cost of every step
NEVER = number(math.inf)
_EQUAL_WITHIN = 1e-9  # of two real counts. A solver finds their crossing far more closely.


def _equal_in_passing(part: Node, args: list[Node]) -> Node:
    """A real count that goes from 40 to 60 is 50 on its way, as a whole one is."""
    if part.op not in (Op.EQ, Op.NE) or not contains(part, Op.SPECIES, Op.FIRINGS):
        return part.with_args(args)
    left, right = args
    is_equal = node(Op.EQ, left, right) | (node(Op.ABS, left - right) < node(Op.ABS, right) * _EQUAL_WITHIN)
    return is_equal if part.op == Op.EQ else ~is_equal


class SwitchTimes:
    def __init__(self, lowering: Lowering) -> None:
        self.lowering = lowering
        self.stops: list[np.ndarray] = []  # the times that conditions name, where all paths share them
        self.approaches: list[tuple[Node, Node]] = []  # the gap to each threshold, and whether it matters at present
        self.conditions: list[Node] = []  # for an ODE's solver: what it is to find the changes of, expanded
        self.peaks: list[Node] = []  # likewise: what it is to find the maxima of
        self.passed: Row | None = None  # the last instant that has gone by
        self.stand_ins: dict[Node, Node] = {}  # for the quantities that are followed along the path
        self._moments: list[Node] = []
        self._instants: list[Node] = []

    def expand(self, root: Node) -> Node:
        return self.lowering.expand(algebra.substitute(root, self.stand_ins))

    def jumping(self, root: Node, what: str) -> Node:
        """Expand a quantity that may change only at events and switch times, when `watch` looks at it."""
        drifting = contains(root, Op.INTEGRAL)
        root = fold(self.expand(root), self._solve_switch)
        if self.lowering.request.is_ode:
            root = fold(root, _equal_in_passing)
        if drifting or contains(root, Op.TIME):
            raise ModelError(
                f"{what} drifts between events (it uses t, an integral or a linear schedule), so it cannot be followed "
                "exactly. Compare t with a time, as in 't >= 5'. For the mean of an integral, add '-> Total; <rate>'."
            )
        return root

    def started(self) -> Node | None:
        """Whether a path has reached its own start. At a stop that is once it has the new segment's schedules."""
        lowering = self.lowering
        if lowering.has_started is None:
            return None
        in_segment = (lowering.start_time < node(Op.END)) | (lowering.start_time <= node(Op.BEGIN))
        return self.jumping(lowering.has_started, "The start") & in_segment

    def _solve_switch(self, part: Node, args: list[Node]) -> Node:
        part = part.with_args(args)
        solved = switches.solve(part, past=truth(ONE)) if switches.is_switch(part) else None
        if solved is None:
            return part
        if solved.instant is not None:
            self._instants.append(solved.instant)
            self.passed = self.passed or self.lowering.kept_row(start=-NEVER)
            solved = switches.solve(part, past=self.passed.value >= NOW.value) or solved
        if self.lowering.is_constant(solved.moment):
            self.stops.append(self.lowering.values([solved.moment])[0])
        else:
            self._moments.append(solved.moment)
        return solved.value

    def twice_at_an_instant(self, look: Routine) -> Routine:
        """An instant at a stop is left to `depart`, which comes after the output."""
        if self.passed is None:
            return look
        lowering, now, passed = self.lowering, NOW.value, self.passed
        instant = truth(
            lowering.over_cells(Op.MAX, *(where(instant, 1, 0) for instant in dict.fromkeys(self._instants)))
        )
        due = lowering.condition(instant & (passed.value < now) & (node(Op.BEGIN) < now) & (now < node(Op.END)))
        again = lowering.allocate("wide")
        let_pass = lowering.compute((again, where(due, 1, 0)), (passed, where(due, now, passed.value)))
        return assign((again, ONE)), Branch(truth(again.value), (*look, *let_pass), repeat=True)

    def locate(self, condition: Node, armed: Node) -> None:
        """Have an estimate's steps slow down as the counts near a threshold, and an ODE's solver find the crossing."""
        if self.lowering.request.is_ode:
            self.conditions.append(self.expand(condition))
        if self.lowering.request.for_estimate:
            gaps = algebra.crossings(condition)[: MAX_APPROACHES - len(self.approaches)]
            self.approaches += [(algebra.zero_safe(self.expand(gap)), armed) for gap in gaps]

    def set_next(self, completions: list[Node]) -> list[Statement]:
        """Bring the rates' switches up to date, and set the next time at which one jumps or a wait ends."""
        lowering, statements = self.lowering, list[Statement]()
        for switch, row in lowering.held.items():
            statements += lowering.compute((row, lowering.lower(switch.value, wide=True)))
        moments = dict.fromkeys([*self._moments, *completions, *(switch.moment for switch in lowering.held)])
        if not moments:
            return []
        soonest = lowering.over_cells(Op.MIN, *(where(moment > NOW.value, moment, NEVER) for moment in moments))
        return statements + lowering.compute((NEXT_SWITCH, lowering.lower(soonest, wide=True)))
