"""Exact waits: a queue of completion times beside the direct method (Cai 2007; Anderson 2007).

The earliest completion is one more switch time, at which any exact algorithm halts. No algorithm knows more than that.
After each event the queues are compared with the counts. A species that has grown has newcomers, who draw their waits.
One that has shrunk has lost individuals at random, and where it has grown in another cell, they have gone there.

Each wait has a queue in each cell. An individual with several waits draws all, and joins the queue of the earliest.
"""

import functools

import numpy as np

from ..._errors import brief
from ..._expressions import ONE, ZERO, Node, Op, combine, contains, node, truth, where
from ..._model.inputs.dates import TIME_ROUNDING
from ..._model.waits import Wait
from ..code import (
    CHANGED,
    EVENTS,
    NO_ROOM,
    NOW,
    Branch,
    Check,
    Push,
    Queue,
    Remove,
    Row,
    Statement,
    assign,
    element,
    setting,
)
from ..drawing import OwnDraws
from ..program import Stored
from ..rates import Rates
from ..time.switch_times import NEVER
from .clocks import MAX_ROUNDS, Clocks


class Queues(Clocks):
    def __init__(self, rates: Rates) -> None:
        super().__init__(rates)
        lowering = self.lowering
        self.row = functools.partial(lowering.allocate, "wide")
        self.queues: dict[str, Queue] = {}
        self.earliest: dict[str, Row] = {}
        for wait in self.network.waits:
            # Those with one fixed delay leave in the order in which they came, unless something takes them before.
            is_sorted = not (contains(wait.duration, Op.DRAW, Op.SPECIES) or self.network.can_take(wait.source))
            first, size = lowering.kept_row(self.by_cell), lowering.kept_row(self.by_cell)
            self.queues[wait.key] = queue = Queue(lowering.allocate_array(), first, size, is_sorted)
            self.earliest[wait.key] = lowering.kept_row(self.by_cell, NEVER)
            self.stored[wait.key] = Stored(queue.array, first, size)
            self._load(wait)

    def _size(self, name: str) -> Node:
        return combine(Op.ADD, [self.queues[wait.key].size.value for wait in self.network.waiting[name]])

    def _each(self, condition: Node, body: list[Statement], *, repeat: bool = True) -> Branch:
        return Branch(self.lowering.condition(condition), tuple(body), repeat, self.by_cell)

    def _push(self, wait: Wait, due: Node, when: Node) -> list[Statement]:
        queue, earliest, lowering = self.queues[wait.key], self.earliest[wait.key], self.lowering
        is_full = lowering.condition(when & (queue.size.value >= setting("room")))
        sooner = where(when, node(Op.MIN, earliest.value, due), earliest.value)
        pairs = [(queue.size, queue.size.value + where(when, 1, 0)), (earliest, sooner)]
        # The whole size is the value, so that room is made for a cohort at once.
        no_room = Check(is_full, NO_ROOM, self.count(wait.source).value)
        return [Push(queue, due, lowering.condition(when)), *lowering.assigning(*pairs, checks=[no_room])]

    def _remove(self, wait: Wait, position: Node, when: Node) -> list[Statement]:
        queue, lowering, gone = self.queues[wait.key], self.lowering, where(when, 1, 0)
        if queue.is_sorted:
            removing = lowering.assigning((queue.first, queue.first.value + gone))
        else:
            removing = [Remove(queue, position, lowering.condition(when))]
        left = queue.size.value - gone
        earliest = where(left > 0, element(queue.array, queue.first.value), NEVER)
        return removing + lowering.assigning((queue.size, left), (self.earliest[wait.key], earliest))

    def _load(self, wait: Wait) -> None:
        """Those of an entry get rising times, as the order statistics of uniform ones."""
        entries, lowering = self.given_entries(wait), self.lowering
        if not entries:
            return
        entry, left, due = (self.row(self.by_cell) for _ in range(3))
        end, span, count = self.given(wait, entry.value)
        draws, is_left = OwnDraws(lowering, f"the clocks of {wait.key}"), left.value > 0
        share = -node(Op.EXPM1, node(Op.LOG, draws.uniform()) / left.value)
        one = lowering.assigning((due, where(is_left, due.value + (end - due.value) * share, due.value)))
        one += [*self._push(wait, due.value, is_left), *draws.after(is_left)]
        one += lowering.assigning((left, node(Op.MAX, left.value - 1, 0)))
        is_open = entry.value < entries
        body = lowering.assigning((left, where(is_open, count, 0)), (due, end - span))
        body += [self._each(is_left & self._has_room(wait), one), *lowering.assigning((entry, entry.value + 1))]
        lowering.start += [*lowering.assigning((entry, ZERO)), self._each(is_open, body)]

    def _has_room(self, wait: Wait) -> Node:
        """One too many is a fault. Then the loops end."""
        return self.queues[wait.key].size.value <= setting("room")

    def _take_one(self, name: str, when: Node, draws: OwnDraws, due: Row, which: Row) -> list[Statement]:
        """Take one individual at random, and note when it was due, and in which queue."""
        lowering, position = self.lowering, self.row(self.by_cell)
        statements = lowering.assigning((position, node(Op.FLOOR, draws.uniform() * self._size(name))))
        for number, wait in enumerate(self.network.waiting[name]):
            queue, size = self.queues[wait.key], self.row(self.by_cell)
            is_here = when & (position.value >= 0) & (position.value < size.value)
            statements += lowering.assigning((size, queue.size.value))
            noted = where(is_here, element(queue.array, position.value), due.value), where(is_here, number, which.value)
            statements.append(
                assign(*zip((due, which), map(lowering.widened, noted), strict=True), by_cell=self.by_cell)
            )
            statements += self._remove(wait, position.value, is_here)
            statements += lowering.assigning((position, position.value - size.value))
        return statements

    def _leavers(self, name: str) -> list[Statement]:
        lowering, draws = self.lowering, OwnDraws(self.lowering, f"those who leave {name}")
        surplus, due, which = self._size(name) - self.count(name).value, self.row(False), self.row(False)
        if not self.by_cell:
            is_taken = self.row(False)
            body = lowering.assigning((is_taken, where(surplus > 0, 1, 0)))
            body += [
                *self._take_one(name, truth(is_taken.value), draws, due, which),
                *draws.after(truth(is_taken.value)),
            ]
            return [self._each(surplus > 0, body)]

        # One at a time. Those who leave share the places in other cells at random, as far as either go.
        cell = lowering.table(np.arange(self.network.cells), wide=True)
        leavers, origin, target, destination = (self.row(False) for _ in range(4))
        places, counting = node(Op.MAX, -surplus, 0), node(Op.SUM_OVER, node(Op.MAX, surplus, 0))
        share = draws.uniform() * node(Op.MAX, leavers.value, node(Op.SUM_OVER, places))
        body = lowering.assigning(
            (origin, node(Op.MIN_OVER, where(surplus > 0, cell, NEVER))), (target, share), (destination, NEVER)
        )
        is_reached = (target.value >= 0) & (target.value < places)
        scan = [(target, target.value - places), (destination, where(is_reached, cell, destination.value))]
        body.append(assign(*((row, lowering.widened(value)) for row, value in scan), by_cell=True))
        is_origin, is_destination = node(Op.EQ, cell, origin.value), node(Op.EQ, cell, destination.value)
        body.append(self._each(is_origin, self._take_one(name, is_origin, draws, due, which), repeat=False))
        for number, wait in enumerate(self.network.waiting[name]):
            is_moved = is_destination & node(Op.EQ, which.value, number)
            body.append(self._each(is_moved, self._push(wait, due.value, is_moved), repeat=False))
        body += [*draws.after(truth(ONE)), *lowering.assigning((leavers, counting))]
        return [*lowering.assigning((leavers, counting)), Branch(leavers.value > 0, tuple(body), repeat=True)]

    def _has_newcomers(self, name: str) -> Node:
        fits = [self._has_room(wait) for wait in self.network.waiting[name]]
        return combine(Op.AND, [self.once_started(self.count(name).value) > self._size(name), *fits])

    def _newcomers(self, name: str) -> list[Statement]:
        lowering, waits, is_new = self.lowering, self.network.waiting[name], self.row(self.by_cell)
        draws = OwnDraws(lowering, f"the wait of {brief(waits[0].text if len(waits) == 1 else name)}")
        durations, when = [self.row(self.by_cell) for _ in waits], truth(is_new.value)
        body = lowering.assigning((is_new, where(self._has_newcomers(name), 1, 0)))
        # Of equal waits one wins at random: the one with the lowest lot.
        lots = [draws.uniform() for _ in waits]
        pairs = [(row, lowering.expand(wait.duration)) for row, wait in zip(durations, waits, strict=True)]
        fields, drawing = draws.assign(pairs, when)
        body += drawing
        for wait, own, lot in zip(waits, durations, lots, strict=True):
            others = [(row.value, other) for row, other in zip(durations, lots, strict=True) if row != own]
            beats = [(own.value < other) | (node(Op.EQ, own.value, other) & (lot < its)) for other, its in others]
            check = self.negative_wait(wait, when, own.value)
            body.append(assign(checks=(check,), by_cell=self.by_cell))
            # A fault must not leave the newcomer without a clock, or this would never end.
            is_invalid = combine(Op.OR, [~(row.value >= 0) for row in durations])
            wins = where(is_invalid, wait is waits[0], where(combine(Op.AND, beats, truth(ONE)), 1, 0))
            due = lowering.widened(where(is_invalid, NEVER, NOW.value + own.value))
            body += self._push(wait, due, when & truth(wins) if beats else when)
        return [*fields, self._each(self._has_newcomers(name), body)]

    def _is_due(self, wait: Wait) -> Node:
        return self.earliest[wait.key].value <= NOW.value + node(Op.ABS, NOW.value) * TIME_ROUNDING

    def _completions(self, wait: Wait) -> list[Statement]:
        lowering, ends = self.lowering, self.row(self.by_cell)
        body = lowering.assigning((ends, where(self._is_due(wait), 1, 0)))
        body += self._remove(wait, ZERO, truth(ends.value))
        by_arm, fields = [ends.value], list[Statement]()
        if len(wait.arms) > 1:
            draws, below = OwnDraws(lowering, f"the arm of {wait.key}"), ZERO
            share, rows = draws.uniform(), [self.row(self.by_cell) for _ in wait.arms]
            pairs = []
            for arm, row in zip(wait.arms, rows, strict=True):
                through = NEVER if row is rows[-1] else below + self.now_of(arm.rate)
                pairs.append((row, where((share >= below) & (share < through), ends.value, 0)))
                below = through
            *fields, choosing = lowering.assigning(*pairs)
            body += [choosing, *draws.after(truth(ends.value))]
            by_arm = [row.value for row in rows]
        body += [self.fire(wait, by_arm), assign((EVENTS, EVENTS.value + ends.value), (CHANGED, ONE))]
        return [*fields, self._each(self._is_due(wait), body), *self.bursts(wait)]

    def settle(self) -> list[Statement]:
        lowering, waits = self.lowering, self.network.waits
        leaving = [x for name in self.network.waiting if self.network.can_take(name) for x in self._leavers(name)]
        rounds, again = self.row(False), self.row(False)
        body = [statement for wait in waits for statement in self._completions(wait)]
        body += [statement for name in self.network.waiting for statement in self._newcomers(name)]
        any_due = lowering.over_cells(Op.MAX, *(where(self._is_due(wait), 1, 0) for wait in waits))
        body += lowering.assigning((again, any_due), (rounds, rounds.value + 1))
        repeated = Branch(
            lowering.condition(truth(again.value) & (rounds.value < MAX_ROUNDS)), tuple(body), repeat=True
        )
        ended = assign(checks=(self.endless(rounds, truth(again.value)),))
        return [*leaving, assign((rounds, ZERO), (again, ONE)), repeated, ended]
