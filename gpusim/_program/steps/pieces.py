"""Cuts a binomial step into pieces, each path for itself, where something happens between the steps' ends.

A piece ends at the path's next switch time: one that a rate or a condition names, and that an event or a sweep moves.
Paths in step make as many pieces as the one that needs most. The others' have no length, and so draw nothing.
"""

import math

from ..._expressions import ZERO, Node, Op, combine, node, number, where
from ..code import NEXT_SWITCH, NOW, Branch, Routine, Statement, assign, setting
from ..limits import LimitMessage
from ..lowering import Lowering
from ..time.watching import Watcher

MAX_PIECES = 10**6  # of one step
_SHORTEST = 2.0**-12  # of a step; a switch time that the counts move could otherwise be approached for ever
_NEAR_A_THRESHOLD = 1 / 16  # of a step: the shortest piece on the way to a threshold, and so the most that it is late
_CAUTION = 0.8  # of the predicted time to a threshold; a curved path would pass it in the whole of that time


class Pieces:
    """`span`, `middle` and `until` are those of the present piece."""

    def __init__(self, lowering: Lowering, watcher: Watcher) -> None:
        self.lowering, self.watcher = lowering, watcher
        self._span = lowering.allocate("real")
        self._until, self._count = lowering.allocate("wide"), lowering.allocate("wide")
        self.span, self.middle = self._span.value, (NOW.value + self._until.value) * 0.5
        self.until = self._until.value
        self._longest: list[Node] = []
        self._before: list[Statement] = []
        self._after: list[Statement] = []
        self._end = node(Op.AFTER)
        if watcher.has_switch_times:
            self._heed_switch_times()
        for gap, armed in watcher.switch_times.approaches:
            self._approach(gap, armed)

    def _heed_switch_times(self) -> None:
        """The stretch between two switch times gets as many pieces as a short segment gets steps."""
        lowering, now = self.lowering, NOW.value
        goal, since = lowering.kept_row(start=number(-math.inf)), lowering.kept_row()
        new_goal = node(Op.MIN, NEXT_SWITCH.value, node(Op.END))
        moved = node(Op.NE, new_goal, goal.value) & (now < node(Op.AFTER))
        self._before.append(assign((goal, where(moved, new_goal, goal.value)), (since, where(moved, now, since.value))))
        self._end = node(Op.MIN, NEXT_SWITCH.value, self._end)
        self._longest.append(node(Op.MAX, (goal.value - since.value) / setting("refinement"), node(Op.DT) * _SHORTEST))

    def _approach(self, gap: Node, armed: Node) -> None:
        """Shorten the pieces as a gap closes. They depend on the past alone, so this adds no bias of its own."""
        lowering, never = self.lowering, number(math.inf)
        by_cell = lowering.by_cell(gap)
        # `earlier` starts at 0, for which the first prediction is negative and so ignored.
        earlier, wait = lowering.kept_row(by_cell), lowering.kept_row(start=never)
        time_left = gap / (earlier.value - gap) * self.span
        time_left = where(armed & (time_left >= 0), time_left, never)
        soonest = lowering.over_cells(Op.MIN, time_left)
        moved = self.span > 0
        self._after += lowering.compute((wait, lowering.lower(where(moved, soonest, wait.value), wide=True)))
        self._after += lowering.compute((earlier, lowering.lower(where(moved, gap, earlier.value), wide=True)))
        self._longest.append(wait.value * _CAUTION + node(Op.DT) * _NEAR_A_THRESHOLD)

    def around(self, step: list[Statement]) -> Routine:
        now, count = NOW.value, self._count
        left, longest = self._end - now, combine(Op.MIN, self._longest)
        parts = node(Op.CEIL, left / longest - 1e-3)  # the allowance keeps rounding from making a sliver
        endless = count.value >= MAX_PIECES
        until = where(endless, node(Op.AFTER), where(parts > 1, now + left / parts, self._end))
        message = "The times that an event sets cut one step into <value> pieces <place>. Space them further apart."
        cut = assign(
            (self._until, until),
            (self._span, until - now),
            (count, count.value + 1),
            checks=(self.lowering.check(endless & (left > 0), count.value, LimitMessage(message)),),
        )
        piece = (*self._before, cut, *step, assign((NOW, self._until.value)), *self.watcher.watch, *self._after)
        return assign((count, ZERO)), Branch(now < node(Op.AFTER), piece, repeat=True)
