"""Waits under binomial steps: a calendar of counts, by the step in which they are due.

Its cost does not grow with the population. A step's entrants are taken to arrive evenly over it. They are shared among
the slots by a chain of binomial draws, with the chances that `booking.py` works out, which keep the mean of any wait.
Those of a slot leave in its step: at the end in a first-order method, and half at each end in a second-order one.

Whoever is counted in a species and is in no slot has just entered. Other exits and mobility draw on each slot in turn.
"""

import functools
from collections.abc import Callable

from ..._errors import ModelError, brief
from ..._expressions import ONE, ZERO, Node, Op, combine, node, number, truth, where
from ..._expressions.distributions import with_means
from ..._expressions.survival import WaitLaw
from ..._model.waits import Wait
from ..code import NOW, Branch, Row, Statement, Store, assign, element, setting
from ..hooks import Tallied, Tally
from ..program import Stored
from ..rates import Rates
from ..time.restaging import Exchange
from ..time.timeline import END_OF_TIME
from .booking import Booking, Entry, Ledger, Sampler, exposure_of
from .clocks import MAX_ROUNDS, Clocks
from .landings import find_mesh

# The slots of a real count do not add up exactly.
_LIMIT_ROUNDING = 1e-9  # of a count in the planner's limit, or of one individual
_REAL_ROUNDING = 1e-12  # in the deterministic method: of the count's largest value since it was last added up
_RECOUNT_BELOW = 1 / 16  # of that value. The count then keeps all but five of its digits, however small it gets.


def law_of(wait: Wait) -> WaitLaw:
    if wait.law is None:
        raise ModelError(
            f"Binomial steps cannot follow the wait of {brief(wait.text)}. They take a fixed part, plus a multiple of "
            "one law, plus a Table; and no BetaBinomial or DiscreteNormal. Write it so, or use method='gillespie'."
        )
    return wait.law


class Calendar(Clocks):
    def __init__(self, rates: Rates) -> None:
        super().__init__(rates)
        lowering, waits = self.lowering, self.network.waits
        self.mesh = find_mesh(rates, {wait.key: law_of(wait) for wait in waits})
        self.slot = lowering.kept_row()  # the one whose step comes next, or is under way
        reach = {name: lowering.kept_row(self.by_cell) for name in self.network.waiting}
        self.ledgers = {
            wait.key: Ledger(lowering.allocate_array(), lowering.kept_row(self.by_cell), reach[wait.source])
            for wait in waits
        }
        self.stored = {key: Stored(ledger.array, self.slot, ledger.reach) for key, ledger in self.ledgers.items()}
        self.row = functools.partial(lowering.allocate, "real", self.by_cell)
        self.largest: dict[str, Row] = {}  # of each count since it was last added up, in the deterministic method
        if lowering.request.is_deterministic:
            self.largest = {name: lowering.kept_row(self.by_cell) for name in self.network.waiting}
        self._empty_the_slots()
        for wait in waits:
            self._load(wait)

    def _empty_the_slots(self) -> None:
        lowering, index = self.lowering, self.lowering.allocate("wide")
        body = [Store(ledger.array, index.value, ZERO, self.by_cell) for ledger in self.ledgers.values()]
        loop = Branch(index.value < setting("room"), (*body, assign((index, index.value + 1))), repeat=True)
        lowering.start += [assign((index, ZERO)), loop]

    def _booking(self, waits: list[Wait], laws: list[WaitLaw], sampler: Sampler) -> Booking:
        return Booking(self.lowering, self.slot, [self.ledgers[wait.key] for wait in waits], laws, sampler)

    def _load(self, wait: Wait) -> None:
        """An entry is booked as so many entrants over its interval, with a wait of 0."""
        entries, lowering = self.given_entries(wait), self.lowering
        if not entries:
            return
        entry = lowering.allocate("wide")
        due, span, count = self.given(wait, entry.value)
        booking = self._booking([wait], [WaitLaw(ZERO, None, None)], Sampler(lowering, f"the clocks of {wait.key}"))
        body = booking.statements(count, Entry(due - span, due, number(-END_OF_TIME)), keeps_chances=False)
        loop = Branch(entry.value < entries, (*body, assign((entry, entry.value + 1))), repeat=True)
        lowering.start += [assign((entry, ZERO)), loop]

    def _unbooked(self, name: str) -> Node:
        """The count, less those who are in a slot."""
        count = self.count(name).value
        gap = count - combine(Op.ADD, [self.ledgers[wait.key].held.value for wait in self.network.waiting[name]])
        if name in self.largest:
            return where(node(Op.ABS, gap) < self.largest[name].value * _REAL_ROUNDING, 0, gap)
        is_rounding = truth(setting("limit")) & (node(Op.ABS, gap) < (node(Op.ABS, count) + 1) * _LIMIT_ROUNDING)
        return where(is_rounding, 0, gap)

    def _entrants(self, name: str) -> Node:
        return self.once_started(node(Op.MAX, self._unbooked(name), 0))

    def _end_waits(self, wait: Wait, ending: Row, sampler: Sampler, time: Node) -> list[Statement]:
        """Each arm in turn takes its share of those who are left. This overwrites `ending`."""
        statements, by_arm, rest = list[Statement](), [], ONE
        for arm in wait.arms[:-1]:
            chance, taken = self.now_of(arm.rate, time), self.row()
            statements += sampler.take(ending, exposure_of(node(Op.RATIO, chance, rest)), taken)
            by_arm.append(taken.value)
            rest = rest - chance
        return [*statements, self.fire(wait, [*by_arm, ending.value]), *self.bursts(wait)]

    def _book(self, name: str, entry: Entry, sampler: Sampler, *, keeps_chances: bool) -> list[Statement]:
        waits, middle = self.network.waiting[name], (entry.begin + entry.end) * 0.5
        laws = [law_of(wait).changed(lambda root: self.now_of(root, middle)) for wait in waits]
        booking, entrants = self._booking(waits, laws, sampler), self._entrants(name)
        checks = [
            self.negative_wait(wait, entrants > 0, self.lowering.widened(law.least))
            for wait, law in zip(waits, laws, strict=True)
        ]
        for wait, law in zip(waits, laws, strict=True):
            checks += booking.checks(law, f"the wait of {brief(wait.text)}", entrants > 0)
        statements = self.lowering.compute(checks=checks, by_cell=self.by_cell)
        if self.lowering.request.is_deterministic or self.lowering.request.for_estimate:
            statements += self._tally_exposure(name, entry)
        statements += booking.statements(entrants, entry, keeps_chances=keeps_chances)
        if name in self.largest:
            largest = self.largest[name]
            statements += self.lowering.assigning((largest, node(Op.MAX, largest.value, self.count(name).value)))
        for wait, at_once in zip(waits, booking.at_once, strict=True):
            statements += self._end_waits(wait, at_once, sampler, entry.now)
        return statements

    def _tally_exposure(self, name: str, entry: Entry) -> list[Statement]:
        """A wait may be far shorter than a step, unless it is in a race or closes a circle.

        One slot cannot tell who wins a race, and a step goes round a circle only once. Steps that are too long for
        that agree with each other, as saturated draws do.
        """
        waits = self.network.waiting[name]
        order = self._in_order()
        booked_before = set(order[: order.index(name) + 1])
        closes_a_circle = any(booked_before.intersection(arm.made) for wait in waits for arm in wait.arms)
        if entry.begin is entry.end or not (len(waits) > 1 or closes_a_circle):
            return []
        means = [self.now_of(with_means(wait.duration), entry.end) for wait in waits]
        exposures = [where((self.count(name).value > 0) & (x > 0), (entry.end - entry.begin) / x, 0) for x in means]
        return self.lowering.assigning(*self.lowering.observe(Tallied(Tally.EXPOSURE, exposures)))

    def _recount(self, name: str) -> list[Statement]:
        """Add up the slots afresh where a count has fallen far, since it still has the rounding of its larger self."""
        lowering = self.lowering
        count = self.count(name)
        largest = self.largest[name]
        is_due = lowering.allocate("wide")
        has_fallen = where(count.value < largest.value * _RECOUNT_BELOW, 1, 0)
        body, total = self.for_each_slot(name, lambda _: [])
        body += lowering.assigning((count, total), (largest, total))
        return [
            *lowering.assigning((is_due, lowering.over_cells(Op.MAX, has_fallen))),
            Branch(truth(is_due.value), tuple(body)),
        ]

    def _in_order(self) -> list[str]:
        """Species come before those that their waits fill, unless they form a circle."""
        feeds = {
            name: {x for wait in waits for arm in wait.arms for x in arm.made}
            for name, waits in self.network.waiting.items()
        }
        order: list[str] = []
        while left := [name for name in feeds if name not in order]:
            unfed = [name for name in left if not any(name in feeds[other] for other in left if other != name)]
            order.append((unfed or left)[0])
        return order

    def _reach_everywhere(self, name: str) -> tuple[list[Statement], Row]:
        """Individuals are about to pass between cells, so each gets the longest reach of all."""
        lowering, longest = self.lowering, self.lowering.allocate("wide")
        reach = self.ledgers[self.network.waiting[name][0].key].reach
        statements = lowering.assigning((longest, lowering.over_cells(Op.MAX, reach.value)))
        return statements + lowering.assigning((reach, longest.value)), longest

    def take_at_random(self, name: str, before: Node, total: Node) -> list[Statement]:
        """Take those `before`, in the slots and any entrants, to `total`. Who leaves one cell may come to another."""
        lowering, waits = self.lowering, self.network.waiting[name]
        exchange, turn = Exchange(lowering, name, lowering.numbered("clocks")), lowering.allocate("wide")
        is_due = lowering.allocate("wide")
        body, reach = self._reach_everywhere(name)
        body += exchange.begin(before, total, truth(is_due.value))
        for index, wait in enumerate(waits):
            array, held, _ = self.ledgers[wait.key]
            place, own = self.slot.value + turn.value, lowering.allocate("wide", self.by_cell)
            sharing, new = exchange.share(own.value, turn.value * len(waits) + index)
            one = [*lowering.assigning((own, element(array, place))), *sharing]
            one += [Store(array, place, lowering.widened(new), self.by_cell)]
            one += lowering.assigning((held, held.value + (new - own.value)), (turn, turn.value + 1))
            is_left = truth(is_due.value) & (turn.value < reach.value)
            body += [assign((turn, ZERO)), Branch(is_left, tuple(one), repeat=True)]
        has_leavers = lowering.over_cells(Op.MAX, where(total < before, 1, 0))
        return [*lowering.assigning((is_due, has_leavers)), Branch(truth(is_due.value), tuple(body))]

    def _can_be_set(self, name: str) -> bool:
        return any(leaf.value == name for event in self.network.events for leaf in event.assignments)

    def settle(self) -> list[Statement]:
        """Those who have entered since the step ended have done so at this instant."""
        lowering, statements = self.lowering, list[Statement]()
        for name in filter(self._can_be_set, self.network.waiting):
            count = self.count(name).value
            statements += self.take_at_random(name, count - self._unbooked(name), count)
        rounds, again = lowering.allocate("wide"), lowering.allocate("wide")
        body, now = list[Statement](), NOW.value
        for name in self._in_order():
            sampler = Sampler(lowering, f"the waits of {name}")
            body += self._book(name, Entry(now, now, now), sampler, keeps_chances=False)
        look = lowering.assigning((again, lowering.over_cells(Op.MAX, *map(self._entrants, self.network.waiting))))
        body += [*look, assign((rounds, rounds.value + 1))]
        repeated = Branch((again.value > 0) & (rounds.value < MAX_ROUNDS), tuple(body), repeat=True)
        ended = assign(checks=(self.endless(rounds, again.value > 0),))
        return [*statements, *look, assign((rounds, ZERO)), repeated, ended]

    def _release(self, share: Node, time: Node) -> list[Statement]:
        """That share of the present slot leaves."""
        lowering, statements, sampler = self.lowering, list[Statement](), Sampler(self.lowering)
        for wait in self.network.waits:
            (array, held, _), staying, ending = self.ledgers[wait.key], self.row(), self.row()
            statements += lowering.assigning((staying, element(array, self.slot.value)))
            statements += sampler.take(staying, exposure_of(share), ending)
            statements.append(Store(array, self.slot.value, staying.value, self.by_cell))
            statements += lowering.assigning((held, held.value - ending.value))
            statements += self._end_waits(wait, ending, sampler, time)
        return statements

    def around(self, step: list[Statement], until: Node, order: int, *, is_whole: bool) -> list[Statement]:
        """`step` goes from now `until` then. Unless it `is_whole`, that is a piece of the slot's step, or nothing."""
        lowering, now, after = self.lowering, NOW.value, node(Op.AFTER)
        share = ONE if is_whole else node(Op.RATIO, until - now, after - now)
        early = share * 0.5 if order > 1 else ZERO
        opening = self._release(early, now) if order > 1 else []
        closing = self._release((share - early) / (1 - early), until)
        passed = ONE if is_whole else where((until >= after) & (now < after), 1, 0)
        reaches = dict.fromkeys(ledger.reach for ledger in self.ledgers.values())
        turned = [(reach, node(Op.MAX, reach.value - passed, 0)) for reach in reaches]
        closing += lowering.assigning((self.slot, self.slot.value + passed), *turned)
        for name in self._in_order():
            closing += self._book(name, Entry(now, until, until), Sampler(lowering), keeps_chances=is_whole)
        for name in self.largest:
            closing += self._recount(name)
        return [*opening, *step, *closing]

    def for_each_slot(self, name: str, act: Callable[[Row], list[Statement]]) -> tuple[list[Statement], Node]:
        """Have `act` work on the counts of each slot in turn, and on the entrants. Also return the new total.

        Meanwhile the entrants lie in the slot before the present one, which is empty.
        """
        lowering, waits = self.lowering, self.network.waiting[name]
        work, turn = self.row(), lowering.allocate("wide")
        entrants = lowering.allocate("wide", self.by_cell)
        spare, place = self.slot.value - 1, self.slot.value + turn.value
        first = self.ledgers[waits[0].key].array
        statements, reach = self._reach_everywhere(name)
        statements.append(Store(first, spare, lowering.widened(self._unbooked(name)), self.by_cell))
        for wait in waits:
            array, held, _ = self.ledgers[wait.key]
            body = [*lowering.assigning((work, element(array, place))), *act(work)]
            body.append(Store(array, place, work.value, self.by_cell))
            body += lowering.assigning(
                (held, held.value + where(turn.value >= 0, work.value, 0)), (turn, turn.value + 1)
            )
            statements += lowering.assigning((held, ZERO), (turn, -ONE if array == first else ZERO))
            statements.append(Branch(turn.value < reach.value, tuple(body), repeat=True))
        statements += [*lowering.assigning((entrants, element(first, spare))), Store(first, spare, ZERO, self.by_cell)]
        return statements, combine(Op.ADD, [entrants.value, *(self.ledgers[wait.key].held.value for wait in waits)])
