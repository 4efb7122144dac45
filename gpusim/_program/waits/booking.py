"""Shares those who enter a species over an interval among the slots of its calendar.

One who enters at a uniform time between a and b, and waits W, is still there at t with the chance
[H(t − b) − H(t − a)] / (b − a), where H(x) = E max(W − x, 0). For a fixed delay that shares the entrants linearly
between two slots. Slot by slot, a binomial draw takes those who are due in it from those who are left.

The chances stay the same from step to step while the steps and the wait's arguments do, so they are kept.
"""

import functools
from typing import NamedTuple

from ..._expressions import ONE, ZERO, Node, Op, combine, node, number, truth, where
from ..._expressions.survival import WaitLaw
from ..._model.inputs.dates import TIME_ROUNDING
from ..code import CERTAIN, NO_ROOM, Branch, Check, Draw, Row, Statement, Store, element, setting
from ..drawing import OwnDraws, invalid_arguments
from ..lowering import Lowering

NEGLIGIBLE = 1e-10  # a chance. The difference of two H is good to about 10⁻¹¹.
SHORTER_TAILS = 100  # times as much is dropped, to show whether a deterministic solution hangs on it
_NARROW = 1e-5  # of the time until t. Over so short an interval that difference would cancel, and its middle serves.


class Ledger(NamedTuple):
    """The calendar of one wait."""

    array: int
    held: Row  # in all its slots
    reach: Row  # how many slots, from the present one on, may hold anybody


class Entry(NamedTuple):
    begin: Node
    end: Node
    now: Node  # who is due by then leaves at once


def exposure_of(chance: Node) -> Node:
    return where(chance < 1, -node(Op.LOG1P, -node(Op.MAX, chance, 0)), CERTAIN)


class Sampler:
    """Binomial draws. Outside a step there is no `Draw`, so one that has a `label` makes draws of the path's own."""

    def __init__(self, lowering: Lowering, label: str | None = None) -> None:
        self.lowering, self.draws = lowering, label and OwnDraws(lowering, label, by_cell=True)
        self.exposure = lowering.allocate("real", lowering.has_axes)

    def take(self, trials: Row, exposure: Node, result: Row) -> list[Statement]:
        """As `Draw` does."""
        lowering, statements = self.lowering, self.lowering.assigning((self.exposure, exposure))
        if not self.draws:
            return [*statements, Draw(trials, self.exposure, result)]
        drawn = node(Op.BINOMIAL, trials.value, self.exposure.value, self.draws.uniform())
        taken = where(truth(setting("limit")), trials.value * -node(Op.EXPM1, -self.exposure.value), drawn)
        counting = self.draws.after(trials.value > 0)
        leaving = lowering.assigning((trials, trials.value - result.value))
        return [*statements, *lowering.assigning((result, taken)), *counting, *leaving]


def _mesh(slot: Node, column: int) -> Node:
    return node(Op.MESH, node(Op.MIN, node(Op.MAX, slot, 0), setting("last_edge")) * 2 + column)


def _still_waiting(law: WaitLaw, entry: Entry, time: Node, negligible: Node) -> Node:
    span, allowance = entry.end - entry.begin, node(Op.ABS, time) * TIME_ROUNDING
    chance = law.above(time - (entry.begin + entry.end) * 0.5 + allowance)[0]
    if entry.begin is not entry.end:
        (most, later), (least, earlier) = law.above(time - entry.end), law.above(time - entry.begin)
        spread = node(Op.MIN, node(Op.MAX, (later - earlier) / span, least), most)  # which holds however H rounds
        chance = where(span > node(Op.ABS, time - entry.begin) * _NARROW, spread, chance)
    return where(chance > negligible, where(chance < 1 - NEGLIGIBLE, chance, 1), 0)


class Booking:
    """For the waits of one species, which race. Turn 0 takes those who are due at once, and turn k the k-th slot's."""

    def __init__(
        self, lowering: Lowering, slot: Row, ledgers: list[Ledger], laws: list[WaitLaw], sampler: Sampler
    ) -> None:
        self.lowering, self.slot, self.ledgers, self.sampler = lowering, slot.value, ledgers, sampler
        self.by_cell = lowering.has_axes
        self.negligible = number(NEGLIGIBLE)
        if lowering.request.is_deterministic:
            self.negligible = where(truth(setting("shorter_tails")), NEGLIGIBLE * SHORTER_TAILS, NEGLIGIBLE)
        self.wide, self.real = (functools.partial(lowering.allocate, x, self.by_cell) for x in ("wide", "real"))
        self.arguments: dict[Node, Row] = {}  # the parts of the laws that can change, as they are for these entrants
        self.laws = [law.changed(self._noted) for law in _without_beaten_delays(laws)]
        self.at_once = [self.real() for _ in ledgers]
        self.first, self.turn, self.left = lowering.kept_row(self.by_cell), self.wide(), self.real()

    def _noted(self, root: Node) -> Node:
        if self.lowering.is_constant(root):
            return root
        return (self.arguments.get(root) or self.arguments.setdefault(root, self.lowering.kept_row(self.by_cell))).value

    def checks(self, law: WaitLaw, what: str, is_needed: Node) -> list[Check]:
        lowering, checks = self.lowering, []
        for scale, name, arguments in law.terms:
            checks.append(invalid_arguments(lowering, name, arguments, what, is_needed, lowering.widened))
            message = f"{name}(...) in {what} has a factor of <value> <place>. Binomial steps need one of 0 or more."
            checks.append(
                lowering.check(lowering.condition(is_needed & ~(scale >= 0)), lowering.widened(scale), message)
            )
        return checks

    def _edge(self, turn: Node, entry: Entry) -> Node:
        return where(turn > 0, _mesh(self.slot + turn, 0), entry.now)

    def _each(self, condition: Node, body: list[Statement], *, repeat: bool) -> Branch:
        return Branch(self.lowering.condition(condition), tuple(body), repeat, self.by_cell)

    def _find_first_turn(self, entry: Entry) -> list[Statement]:
        """Nobody is due before the shortest wait. That turn seldom moves from one step to the next."""
        first, has_any = self.first.value, self.left.value > 0
        soonest = entry.begin + combine(Op.MIN, [law.least for law in self.laws])
        soonest -= node(Op.ABS, soonest) * (4 * TIME_ROUNDING)
        is_early = has_any & (self._edge(first, entry) < soonest) & (self.slot + first < setting("last_edge"))
        is_late = has_any & (first > 0) & (self._edge(first - 1, entry) >= soonest)
        return [
            self._each(moves, self.lowering.assigning((self.first, first + where(moves, by, 0))), repeat=True)
            for moves, by in ((is_early, 1), (is_late, -1))
        ]

    def _kept_exposures(self, entry: Entry, changed: Row, rows: list[Row]) -> tuple[list[Statement], list[Statement]]:
        """What goes before the turns, and what fills `rows` in each."""
        lowering, turn, first = self.lowering, self.turn.value, self.first.value
        known, known_from = lowering.kept_row(self.by_cell), lowering.kept_row(self.by_cell)
        is_stale = truth(changed.value) | node(Op.NE, known_from.value, first)
        still_known = where(is_stale, 0, node(Op.MIN, known.value, _mesh(self.slot - 1, 1)))
        opening = lowering.assigning((known, still_known), (known_from, first))
        is_missing, filling, reading = (self.left.value > 0) & (turn >= known.value), list[Statement](), []
        for row, law in zip(rows, self.laws, strict=True):
            chances, exposures = lowering.allocate_array(), lowering.allocate_array()
            chance = _still_waiting(law, entry, self._edge(turn, entry), self.negligible)
            exposure = _exposure(where(turn > first, element(chances, turn - 1), 1), element(chances, turn))
            for array, value in ((chances, chance), (exposures, exposure)):
                kept = where(is_missing, value, element(array, turn))
                filling.append(Store(array, turn, lowering.widened(kept), self.by_cell))
            reading.append((row, element(exposures, turn)))
        filling += lowering.assigning((known, where(is_missing, turn + 1, known.value)))
        return opening, [self._each(is_missing, filling, repeat=False), *lowering.assigning(*reading)]

    def _fresh_exposures(self, entry: Entry, rows: list[Row]) -> tuple[list[Statement], list[Statement]]:
        """Likewise."""
        before, pairs = [self.wide() for _ in rows], []
        for row, earlier, law in zip(rows, before, self.laws, strict=True):
            chance = _still_waiting(law, entry, self._edge(self.turn.value, entry), self.negligible)
            pairs += [(row, _exposure(earlier.value, chance)), (earlier, chance)]
        return self.lowering.assigning(*((row, ONE) for row in before)), self.lowering.assigning(*pairs)

    def _take_those_due(self, exposures: list[Node], due: list[Row]) -> list[Statement]:
        """Where several waits would end in one slot, each is as likely as another to be first."""
        statements = self.sampler.take(self.left, combine(Op.ADD, exposures), due[-1])
        ending = [-node(Op.EXPM1, -exposure) for exposure in exposures]
        unbeaten = [1 - chance * 0.5 for chance in ending]
        shares = [chance * combine(Op.MUL, unbeaten[:k] + unbeaten[k + 1 :], ONE) for k, chance in enumerate(ending)]
        for k, row in enumerate(due[:-1]):
            share = node(Op.RATIO, shares[k], combine(Op.ADD, shares[k:]))
            statements += self.sampler.take(due[-1], exposure_of(share), row)
        return statements

    def statements(self, entrants: Node, entry: Entry, *, keeps_chances: bool) -> list[Statement]:
        lowering, turn, left = self.lowering, self.turn.value, self.left.value
        changed, furthest, busy = self.wide(), self.wide(), lowering.allocate("wide")
        exposures, due = [self.wide() for _ in self.laws], [self.real() for _ in self.laws]
        differences = [node(Op.NE, root, row.value) for root, row in self.arguments.items()]
        statements = lowering.assigning(
            (self.left, entrants),
            (changed, where(combine(Op.OR, differences), 1, 0) if differences else ZERO),
            *((row, root) for root, row in self.arguments.items()),
            *((row, ZERO) for row in (furthest, *self.at_once)),
        )
        statements += [*self._find_first_turn(entry), *lowering.assigning((self.turn, self.first.value))]
        if keeps_chances and any(law.terms for law in self.laws):
            opening, body = self._kept_exposures(entry, changed, exposures)
        else:
            opening, body = self._fresh_exposures(entry, exposures)

        # One slot of the ring stays empty, for `Calendar.for_each_slot`.
        is_beyond = (left > 0) & (turn >= setting("room"))
        pairs = [
            (self.left, where(is_beyond, 0, left)),
            (furthest, where((left > 0) & ~is_beyond, turn, furthest.value)),
        ]
        body += lowering.assigning(*pairs, checks=[Check(lowering.condition(is_beyond), NO_ROOM, turn)])
        body += self._take_those_due([row.value for row in exposures], due)
        # Paths that have none left go through the turns too, so that a vector's lanes keep to the same slot.
        place, pairs = self.slot + turn - 1, [(self.turn, turn + 1)]
        for (array, held, _), taken, at_once in zip(self.ledgers, due, self.at_once, strict=True):
            booked = where(turn > 0, taken.value, 0)
            body.append(Store(array, place, element(array, place) + booked, self.by_cell))
            pairs += [(held, held.value + booked), (at_once, at_once.value + (taken.value - booked))]
        look, reach = lowering.assigning((busy, lowering.over_cells(Op.MAX, left))), self.ledgers[0].reach
        body += [*lowering.assigning(*pairs), *look]
        statements += [*opening, *look, Branch(busy.value > 0, tuple(body), repeat=True)]
        return statements + lowering.assigning((reach, node(Op.MAX, reach.value, furthest.value)))


def _exposure(before: Node, after: Node) -> Node:
    """From the chances of still waiting at a slot's two ends."""
    return where(after > 0, node(Op.MAX, node(Op.LOG, before / after), 0), CERTAIN)


def _without_beaten_delays(laws: list[WaitLaw]) -> list[WaitLaw]:
    """Of two fixed delays the longer never wins, however close they are. A calendar alone could not tell that."""
    fixed = [law.shift for law in laws if not law.terms]
    if len(fixed) < 2:
        return laws
    shortest = combine(Op.MIN, fixed)
    return [law if law.terms else law._replace(shift=where(law.shift > shortest, 1e200, law.shift)) for law in laws]
