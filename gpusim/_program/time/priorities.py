"""Chooses among due events that have a priority, as SBML Level 3 prescribes.

Priorities are worked out afresh before each turn. The highest acts, and of several that share it each is as likely as
the others. The lot is drawn in the deterministic limit too, as ODE solvers do, since two orders have no mean.
"""

import itertools
from collections.abc import Sequence

from ..._expressions import Node, Op, combine, node, where
from ..code import Branch, Row, Statement
from ..drawing import OwnDraws
from ..lowering import Lowering
from .switch_times import NEVER


class Lottery:
    def __init__(self, lowering: Lowering) -> None:
        self.lowering = lowering
        self._draws = OwnDraws(lowering, "the order of events")

    def choose(self, chosen: Row, events: Sequence[tuple[Node, Node]]) -> Statement:
        """Fill `chosen`, unless it has an event already. Each event is (its number if due, or NEVER; its priority)."""
        lowering = self.lowering
        numbers = [number for number, _ in events]
        is_open = ~(chosen.value < NEVER) & (combine(Op.MIN, numbers) < NEVER)
        priorities = [where(number < NEVER, lowering.widened(priority), -NEVER) for number, priority in events]
        highest = combine(Op.MAX, priorities)
        tickets = [
            where((number < NEVER) & node(Op.EQ, priority, highest), 1, 0)
            for number, priority in zip(numbers, priorities, strict=True)
        ]
        tickets_so_far = list(itertools.accumulate(tickets))
        lot = self._draws.uniform() * tickets_so_far[-1]
        winner = combine(
            Op.MIN,
            [
                where((ticket > 0) & (lot <= so_far), number, NEVER)
                for number, ticket, so_far in zip(numbers, tickets, tickets_so_far, strict=True)
            ],
        )
        is_undefined = combine(Op.OR, [node(Op.NE, priority, priority) for priority in priorities])
        message = "The priority of an event is not a number <place>. Check its expression."
        check = lowering.check(is_open & is_undefined, highest, message)
        return Branch(is_open, tuple(lowering.compute((chosen, where(is_open, winner, chosen.value)), checks=[check])))

    def after(self, has_acted: Node) -> list[Statement]:
        """The next turn gets a new lot."""
        return self._draws.after(has_acted)
