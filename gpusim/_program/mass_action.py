"""A large network's reactions as rows of a table: each rate is a number times a few factors.

A factor is a count, perhaps less a whole number, or else a law: a row that code computes. A rate constant that is
swept, scheduled or set by an event is a law that many reactions share. Any other kind of rate is a law of its own.
"""

import collections
import math
from typing import NamedTuple

from .._errors import brief
from .._expressions import ONE, Node, Op, algebra, contains
from .._expressions.reactions import Reaction
from .._model.network import Network
from .code import Row
from .rates import Rates

TABLES_ABOVE = 64  # reactions; past this, code for each is slow to compile and no quicker to run
MOST_CODED = 20_000  # reactions, where they cannot be tabled
_MOST_COUNTS = 4  # in one rate; every row of a stepped table is as wide as the widest


def suits_tables(network: Network, *, exact: bool, is_ode: bool = False) -> bool:
    """A tabled step knows no calendar and no burst. An ODE takes less time to solve than its outputs to compile."""
    if is_ode:
        return not network.axes
    is_plain = exact or not (network.waits or network.bursts)
    return is_plain and not network.axes and len(network.reactions) > TABLES_ABOVE


class Factor(NamedTuple):
    """A row's value less `offset` where that value is over `above`, and otherwise 0."""

    row: Row
    offset: int = 0
    above: int = 0


class Law(NamedTuple):
    rate: Node
    what: str  # the first reaction that has it, for messages
    row: Row


class TabledReaction(NamedTuple):
    reaction: Reaction
    number: float
    factors: tuple[Factor, ...]


def _as_counts(part: Node) -> list[tuple[str, int]]:
    """X, X − 1 and X^2 as (species, offset) for each time that they multiply; nothing for any other factor."""
    if part.op == Op.SPECIES:
        return [(part.value, 0)]
    if len(part.args) != 2 or part.args[0].op != Op.SPECIES:
        return []
    name, other = part.args[0].value, part.args[1]
    if part.op == Op.POW and other.op == Op.NUMBER and other.value in range(1, _MOST_COUNTS + 1):
        return [(name, 0)] * int(other.value)
    if part.op == Op.ADD and other.op == Op.NEG and other.args[0].op == Op.NUMBER:
        return [(name, int(other.args[0].value))] if other.args[0].value in range(1, _MOST_COUNTS) else []
    return []


def _is_mass_action(counts: list[tuple[str, int]], reactants: dict[str, int]) -> bool:
    """Whether every reactant is a factor, and no factor can make the rate negative, as a lone X − 5 would."""
    falls_to_zero = all(offset == 0 or (name, offset - 1) in counts for name, offset in counts)
    return len(counts) <= _MOST_COUNTS and falls_to_zero and all((name, 0) in counts for name in reactants)


class Table:
    def __init__(self, rates: Rates) -> None:
        self.rates, self.lowering = rates, rates.lowering
        self.laws: dict[Node, Law] = {}
        self._constants: dict[tuple[tuple[Node, ...], tuple[Node, ...]], tuple[float, Node | None] | None] = {}
        self.one = self._law(ONE, "").row  # the laws' rows follow it
        self.reactions = list(map(self._tabulate, rates.network.reactions, self.lowering.rates))

    def _law(self, rate: Node, text: str) -> Law:
        if rate not in self.laws:
            self.laws[rate] = Law(rate, brief(text), self.lowering.allocate("real"))
        return self.laws[rate]

    def _constant(self, above: tuple[Node, ...], below: tuple[Node, ...]) -> tuple[float, Node | None] | None:
        """What multiplies the counts, as a number and any law. None if it reads counts itself, or is invalid."""
        if (above, below) not in self._constants:
            is_constant, whole = self.lowering.is_constant, algebra.product(list(above), list(below))
            fixed, moving = (
                [[x for x in side if is_constant(x) == kind] for side in (above, below)] for kind in (True, False)
            )
            number = float(self.rates.network.evaluate(algebra.product(*fixed)))
            valid = 0 <= number < math.inf and not contains(whole, Op.SPECIES)
            law = algebra.zero_safe(algebra.product(*moving)) if any(moving) else None
            self._constants[above, below] = (number, law) if valid else None
        return self._constants[above, below]

    def _tabulate(self, reaction: Reaction, rate: Node) -> TabledReaction:
        above, below = algebra.factors(rate)
        counts: list[tuple[str, int]] = []
        others = []
        for part in above:
            found = _as_counts(part)
            counts += found
            if not found:
                others.append(part)
        constant = self._constant(tuple(others), tuple(below)) if _is_mass_action(counts, reaction.reactants) else None
        if constant is None:
            return TabledReaction(reaction, 1, (Factor(self._law(self.rates.propensity(reaction), reaction.text).row),))
        number, law = constant
        factors = [
            Factor(self.rates.count_rows[name], offset, max(offset, reaction.reactants.get(name, 1) - 1))
            for name, offset in counts
        ]
        if law is not None:
            factors.append(Factor(self._law(law, reaction.text).row))
        return TabledReaction(reaction, number, tuple(factors))

    def readers(self) -> dict[Row, list[int]]:
        """The numbers of the laws that read each count."""
        found = collections.defaultdict(list)
        for index, law in enumerate(self.laws.values()):
            for name in sorted(algebra.species_in(law.rate)):
                found[self.rates.count_rows[name]].append(index)
        return dict(found)
