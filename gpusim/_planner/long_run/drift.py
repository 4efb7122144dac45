"""The drift of every count in every cell, and its Jacobian, from the model's own rates.

A sample cannot show a mode that has not moved yet, but the rates can: the Jacobian of the drift, averaged along paths,
has an eigenvalue for each mode. The derivatives ∂rate/∂count are differences between whole counts, so that a rate such
as `k * (X > 0)`, or one that stops for want of a reactant, has them too. A channel is one reaction in one cell, or a
hop along one link. Counts are numbered by (species, cell).
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._ensemble.populations.outlook import Known
from ..._expressions import (
    COUNTED,
    ONE,
    REDUCTIONS,
    ZERO,
    Node,
    Op,
    algebra,
    combine,
    contains,
    fold,
    intervals,
    node,
    parameter,
    species,
    walk,
    where,
)
from ..._expressions.distributions import with_means
from ..._expressions.reactions import Reaction
from ..._model.network import Network
from .sojourns import Sojourn

if TYPE_CHECKING:
    import scipy.sparse

_NOT_LINEAR = 2
_FAR = 2.0**53  # stands for no bound: the largest count. Infinity would turn a product with 0 into NaN.


def _degree(part: Node, degrees: list[int]) -> int:
    if not contains(part, *COUNTED):
        return 0
    if part.op == Op.SPECIES:
        return 1
    if part.op == Op.MUL:
        return sum(degrees)
    is_a_sum = part.op in (Op.ADD, Op.NEG, Op.SUM_OVER) or (part.op == Op.COUPLE and part.value.join == Op.ADD)
    is_scaled = part.op in (Op.DIV, Op.RATIO) and not degrees[1]
    is_chosen = part.op == Op.WHERE and not degrees[0]
    return max(degrees) if is_a_sum or is_scaled or is_chosen else _NOT_LINEAR


def is_linear(root: Node) -> bool:
    """Whether it is a constant plus multiples of counts."""
    return fold(root, _degree) <= 1


class _Kind(NamedTuple):
    """The channels that share an expression for their rates."""

    rate: Node
    cells: np.ndarray  # in which each channel's rate is worked out
    factors: np.ndarray  # on that
    changes: list[tuple[str, np.ndarray, int]]  # a species, its cell for each channel, and by how much
    is_an_event: bool = True  # or else the burst of another, with its mean size in its rate


class Jacobians(NamedTuple):
    """Sparse matrices with one pattern, one for each group of paths. Entries at the same place add up."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray  # (group, entry)

    def dense(self, chosen: np.ndarray, size: int) -> np.ndarray:
        """Among the `chosen` of so many counts."""
        places = np.full(size, -1)
        places[chosen] = np.arange(len(chosen))
        rows = places[self.rows]
        columns = places[self.columns]
        kept = (rows >= 0) & (columns >= 0)
        matrices = np.zeros((len(self.values), len(chosen), len(chosen)))
        np.add.at(matrices.reshape(len(matrices), -1).T, rows[kept] * len(chosen) + columns[kept], self.values.T[kept])
        return matrices


class RateDerivatives(NamedTuple):
    """The entries of ∂rate/∂count that are not 0."""

    channels: np.ndarray
    counts: np.ndarray
    values: np.ndarray  # (group, entry)


def group_means(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """From (lane, ...) to (group, ...)."""
    sums = np.zeros((groups.max() + 1, *values.shape[1:]))
    np.add.at(sums, groups, values)
    return np.asarray((sums.T / np.bincount(groups)).T)


class Drift:
    """Events are left out. A wait counts as the exponential one with the same flow."""

    def __init__(self, network: Network, shortest_wait: float) -> None:
        self.network = network
        self.size = len(network.species) * network.cells
        self._shortest_wait = shortest_wait
        self._cells = np.arange(network.cells)
        self._first = {name: index * network.cells for index, name in enumerate(network.species)}
        self._kinds = [kind for reaction in network.reactions for kind in self._firings(reaction, reaction.rate)]
        for wait in network.waits:
            flow = self._per_capita_rate(wait.key) * species(wait.source)
            self._kinds += [kind for arm in wait.arms for kind in self._firings(arm, flow * arm.rate)]
        for (which, name), rate in zip(network.hops, network.channel_rates[len(network.reactions) :], strict=True):
            link = network.mobility[which].links
            self._kinds.append(_Kind(rate, link.rows, link.values, [(name, link.rows, -1), (name, link.columns, 1)]))
        self._first_channels = np.cumsum([0, *(len(kind.cells) for kind in self._kinds)])
        self.changes = self._stoichiometry()

    @staticmethod
    def _per_capita_rate(key: str) -> Node:
        return node(Op.NAME, value=("per-capita rate", key))

    def _firings(self, reaction: Reaction, rate: Node) -> list[_Kind]:
        rate = _if_it_can_fire(reaction, rate)
        ones = np.ones(self.network.cells)
        changes = [(name, self._cells, amount) for name, amount in reaction.change.items()]
        kinds = [_Kind(rate, self._cells, ones, changes)]
        for burst in reaction.bursts:
            made = [(burst.species, self._cells, 1)]
            kinds.append(_Kind(rate * with_means(burst.size), self._cells, ones, made, is_an_event=False))
        return kinds

    def _stoichiometry(self) -> "scipy.sparse.csc_array":
        """As (count, channel)."""
        import scipy.sparse

        entries = [np.empty((3, 0), int)]
        for kind, first in zip(self._kinds, self._first_channels, strict=False):
            channels = first + np.arange(len(kind.cells))
            for name, cells, amount in kind.changes:
                entries.append(np.array([self._first[name] + cells, channels, np.full(len(cells), amount)]))
        counts, channels, amounts = np.hstack(entries)
        return scipy.sparse.csc_array((amounts * 1.0, (counts, channels)), (self.size, self._first_channels[-1]))

    @property
    def are_events(self) -> np.ndarray:
        """By channel."""
        return np.repeat(np.array([kind.is_an_event for kind in self._kinds], bool), np.diff(self._first_channels))

    @property
    def is_linear(self) -> bool:
        """Whether individuals act independently. The means then follow the drift exactly, and there is one basin."""
        if self.network.events or any(contains(wait.duration, *COUNTED) for wait in self.network.waits):
            return False
        rates = [kind.rate for kind in self._kinds]
        # A rate such as A - B is valid only at some counts, and in it one individual holds back another.
        subtracts_a_count = any(part.op == Op.NEG and contains(part, *COUNTED) for part in walk(*rates))
        return all(map(is_linear, rates)) and not subtracts_a_count

    def name_of(self, count: int) -> str:
        index, cell = divmod(count, self.network.cells)
        name = self.network.species[index]
        return f"{name} in {self.network.axes.describe(cell)}" if self.network.axes else name

    def places_of(self, name: str) -> np.ndarray:
        return self._first[name] + self._cells

    def counts(self, known: Known) -> np.ndarray:
        """As (lane, count)."""
        return np.hstack([known[species(name)] for name in self.network.species]).astype(float)

    def sojourns(self, known: Known) -> dict[str, Sojourn]:
        """By the species that waits."""
        found = {}
        for name, waits in self.network.waiting.items():
            present = np.maximum(known[species(name)], 1)
            exits = [
                _if_it_can_fire(x, x.rate) * x.consumed[name] for x in self.network.reactions if name in x.consumed
            ]
            flow = self.network.evaluate(combine(Op.ADD, exits), known | {species(name): present})
            hazard = _finite_or_zero(flow) / present if exits else np.zeros((1, 1))
            found[name] = Sojourn.of(self.network, waits, hazard, known)
        return found

    def with_waits(self, known: Known, sojourns: dict[str, Sojourn]) -> Known:
        """What `rates` and `derivatives` need to know."""
        known = dict(known)
        for name, waits in self.network.waiting.items():
            for wait, rate in zip(waits, sojourns[name].rates(self._shortest_wait), strict=True):
                known[self._per_capita_rate(wait.key)] = rate
        return known

    def _by_cell(self, kinds: list[_Kind], known: Known, lanes: int) -> list[np.ndarray]:
        values = self.network.evaluate_all([kind.rate for kind in kinds], known)
        return [np.broadcast_to(_finite_or_zero(value), (lanes, self.network.cells)) for value in values]

    def rates(self, known: Known, lanes: int) -> np.ndarray:
        """As (lane, channel)."""
        return self._by_channel(self._kinds, known, lanes)

    def _by_channel(self, kinds: list[_Kind], known: Known, lanes: int) -> np.ndarray:
        by_cell = self._by_cell(kinds, known, lanes)
        by_kind = [rate[:, kind.cells] * kind.factors for kind, rate in zip(kinds, by_cell, strict=True)]
        return np.hstack([np.empty((lanes, 0)), *by_kind])

    def _most_of(self, name: str, counts: np.ndarray) -> np.ndarray | float:
        """As (lane, 1): a bound on the species, from a weighted total that no channel raises, such as a population."""
        import scipy.optimize

        if any(leaf.op == Op.SPECIES for event in self.network.events for leaf in event.assignments):
            return _FAR
        weights = np.tile([0, np.inf], (self.size, 1))  # the least and the most for each count
        weights[self.places_of(name), 0] = 1
        no_gain = np.zeros(self.changes.shape[1])
        least = scipy.optimize.linprog(counts.mean(axis=0), A_ub=self.changes.T, b_ub=no_gain, bounds=weights)
        return np.round(counts @ least.x)[:, None] if least.success else _FAR

    def can_fire(self, known: Known, can_change: np.ndarray) -> np.ndarray:
        """As (lane, channel): false if it never can. `can_change` is (lane, count)."""
        counts = self.counts(known)
        ends: dict[Node, tuple[np.ndarray, np.ndarray]] = {}
        for name in algebra.species_in(*(kind.rate for kind in self._kinds)):
            now = counts[:, self.places_of(name)]
            is_free = can_change[:, self.places_of(name)]
            ends[species(name)] = np.where(is_free, 0, now), np.where(is_free, self._most_of(name, counts), now)
        for name in self.network.set_by_events:
            ends[parameter(name)] = np.array(-_FAR), np.array(_FAR)
        known = dict(known)
        spans = {}
        for leaf, values in ends.items():
            spans[leaf] = node(Op.NAME, value=("low", leaf)), node(Op.NAME, value=("high", leaf))
            known.update(zip(spans[leaf], values, strict=True))
        # A factor of 0, such as a rate constant, rules a channel out even where another factor has no bound.
        conditions = []
        for kind in self._kinds:
            factors = [intervals.bounds_within(factor, spans) for factor in _factors_of(kind.rate)]
            is_zero = combine(Op.OR, [(low >= 0) & (high <= 0) for low, high in factors])
            conditions.append(kind._replace(rate=where(is_zero, 0, 1)))
        return self._by_channel(conditions, known, len(counts)) > 0

    def _differences(self, kinds: list[_Kind], known: Known, name: str, moved: np.ndarray) -> list[np.ndarray]:
        """As (lane, cell) for each kind: its derivative as this species moves in the `moved` cells, but not below 0."""
        counts = known[species(name)].astype(float)
        above = counts + moved
        below = (counts - moved).clip(0)
        distance = above - below if moved.all() else (above - below).sum(axis=1, keepdims=True)
        high = self._by_cell(kinds, known | {species(name): above}, len(counts))
        low = self._by_cell(kinds, known | {species(name): below}, len(counts))
        return [(upper - lower) / distance for upper, lower in zip(high, low, strict=True)]

    def _derivatives(self, known: Known, groups: np.ndarray) -> Iterator[RateDerivatives]:
        readers: dict[tuple[str, bool], list[int]] = {}
        for index, kind in enumerate(self._kinds):
            for name in sorted(algebra.species_in(kind.rate)):
                readers.setdefault((name, contains(kind.rate, Op.COUPLE, *REDUCTIONS)), []).append(index)
        for (name, is_coupled), indices in readers.items():
            kinds = [self._kinds[index] for index in indices]
            # Where each rate reads only its own cell, all cells can move at once.
            for cell in self._cells.tolist() if is_coupled else [None]:
                moved = np.ones(len(self._cells)) if cell is None else 1.0 * (self._cells == cell)
                for index, kind, derivative in zip(
                    indices, kinds, self._differences(kinds, known, name, moved), strict=True
                ):
                    own = np.flatnonzero(derivative[:, kind.cells].any(axis=0))
                    cells = kind.cells[own] if cell is None else np.full(len(own), cell)
                    values = group_means(derivative[:, kind.cells[own]] * kind.factors[own], groups)
                    yield RateDerivatives(self._first_channels[index] + own, self._first[name] + cells, values)

    def derivatives(self, known: Known, groups: np.ndarray) -> RateDerivatives:
        """Averaged over the lanes of each group."""
        nothing = RateDerivatives(np.empty(0, int), np.empty(0, int), np.empty((groups.max() + 1, 0)))
        return RateDerivatives(*map(np.hstack, zip(nothing, *self._derivatives(known, groups), strict=True)))

    def jacobians(self, derivatives: RateDerivatives, can_change: np.ndarray) -> Jacobians:
        """`can_change` is (group, count). A count that cannot, as of a species that has died out, has no mode."""
        changes = self.changes[:, derivatives.channels].tocoo()
        values = derivatives.values[:, changes.col] * changes.data * can_change[:, changes.row]
        return Jacobians(changes.row, derivatives.counts[changes.col], values)


def _if_it_can_fire(reaction: Reaction, rate: Node) -> Node:
    """A rate that has a reactant as a factor is 0 without it anyway."""
    factors = algebra.factors(rate)[0]
    needs = [species(name) >= n for name, n in reaction.reactants.items() if n > 1 or species(name) not in factors]
    rate = algebra.zero_safe(rate)
    return where(combine(Op.AND, needs, ONE), rate, 0) if needs else rate


def _factors_of(rate: Node) -> list[Node]:
    """It is 0 if any of these is. The condition of `_if_it_can_fire` is one."""
    found = []
    for factor in algebra.factors(rate)[0]:
        if factor.op == Op.WHERE and factor.args[2] is ZERO:
            found += [factor.args[0], *_factors_of(factor.args[1])]
        else:
            found.append(factor)
    return found


def _finite_or_zero(rates: np.ndarray) -> np.ndarray:
    """One step off the paths' own counts, a rate need not be defined."""
    return np.where((rates > 0) & (rates < np.inf), rates, 0.0)
