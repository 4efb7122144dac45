"""What both kinds of clock share: the end of a wait, and the clocks that a run's start brings along."""

from abc import ABC, abstractmethod

from ..._errors import brief
from ..._expressions import ONE, TIME, Node, Op, algebra, combine, node, species, where
from ..._model.stored_clocks import PARTS
from ..._model.sweep import STATE
from ..._model.waits import Wait
from ..bursts import make_burst
from ..code import NOW, Check, Row, Statement, assign
from ..hooks import CountSet, Tallied, Tally
from ..program import Stored
from ..rates import Rates

MAX_ROUNDS = 10_000  # of waits that end at once, and so start others. A geometric number of them is never so large.


class Clocks(ABC):
    """`settle` brings the clocks in line with the counts, and ends the waits that are due. It runs before each look."""

    def __init__(self, rates: Rates) -> None:
        self.rates, self.lowering, self.network = rates, rates.lowering, rates.network
        self.by_cell = self.lowering.has_axes
        self.stored: dict[str, Stored] = {}  # by the wait's key

    @abstractmethod
    def settle(self) -> list[Statement]: ...

    def count(self, name: str) -> Row:
        return self.lowering.state[species(name)]

    def now_of(self, root: Node, time: Node = NOW.value) -> Node:
        """A part of the model, as it is at that time."""
        return algebra.substitute(self.lowering.expand(root), {TIME: time})

    def once_started(self, amount: Node) -> Node:
        lowering = self.lowering
        return amount if lowering.has_started is None else where(lowering.start_time <= NOW.value, amount, 0)

    def negative_wait(self, wait: Wait, is_drawn: Node, duration: Node) -> Check:
        message = f"The wait of {brief(wait.text)} came out as <value> <place>. It must be 0 or more: use max(0, ...)."
        lowering = self.lowering
        return lowering.check(lowering.condition(is_drawn & ~(duration >= 0)), duration, message)

    def endless(self, rounds: Row, is_due: Node) -> Check:
        message = "Waits of no length set each other off <value> times <place>, which is the limit. Give one a length."
        return self.lowering.check(
            self.lowering.condition(is_due & (rounds.value >= MAX_ROUNDS)), rounds.value, message
        )

    def fire(self, wait: Wait, by_arm: list[Node]) -> Statement:
        """So many take each arm. It is no noise that control variates could foresee."""
        terms: dict[Row, list[Node]] = {}
        for arm, fired in zip(wait.arms, by_arm, strict=True):
            for row, amount in self.rates.changes(arm).items():
                terms.setdefault(row, []).append(fired if amount == 1 else fired * amount)
        changes = {row: combine(Op.ADD, parts) for row, parts in terms.items()}
        new = {row: row.value + change for row, change in changes.items()}
        measured = self.lowering.observe(*map(CountSet, changes, changes.values()), Tallied(Tally.FIRINGS, by_arm))
        checks = self.rates.overflow_checks(
            new, self.lowering.request.max_events if self.lowering.request.exact else 1e300
        )
        return assign(*new.items(), *measured, checks=tuple(checks), by_cell=self.by_cell)

    def bursts(self, wait: Wait) -> list[Statement]:
        return [statement for arm in wait.arms for burst in arm.bursts for statement in make_burst(self.rates, burst)]

    def given_entries(self, wait: Wait) -> int:
        found = self.lowering.sweep.rows.get(STATE + wait.key)
        return found.depth // len(PARTS) if found else 0

    def given(self, wait: Wait, entry: Node) -> list[Node]:
        """The `PARTS` of one of the start's entries."""
        last, row = ONE * (self.given_entries(wait) - 1), self.lowering.varied[STATE + wait.key]
        first = node(Op.MIN, entry, last) * len(PARTS)
        return [node(Op.ELEMENT, first + part, value=row) for part in range(len(PARTS))]
