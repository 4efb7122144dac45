"""The rejection SSA for large networks, on a tree in which reactions share their factors.

The total rate is a polynomial in the counts. Written in Horner's way, with the factors that most reactions share on the
outside, it is a tree: a branch's weight is one factor times the sum of the branches under it. So a hub species stands
in one branch, and not in thousands of rates.

The weights use a ceiling for each count, a little above it. A proposal goes down the tree by the weights, and is then
kept with the chance count / ceiling for each factor that it passed. That is thinning, so it is exact for any ceilings.
A ceiling is raised when its count passes it. It is lowered only when it has cost about as much in lost proposals as
lowering it will. Compare the rejection method of Thanh, Priami and Zunino (2014), and the partial propensities of
Ramaswamy and others (2009).

A node is `RADIX` branches side by side. The root is the first node.
"""

import collections
import dataclasses
import functools
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._expressions import ZERO
from ..._model.network import Network
from ..code import TARGET, Each, Routine, Row, assign
from ..machinery import Machinery
from ..mass_action import Factor, Table, TabledReaction
from ..program import Data, tables_of
from .algorithm import ExactAlgorithm, JumpProcess
from .channels import change_tables, channel_of

RADIX = 16
HEADROOM = 1 / 16  # of a ceiling above its count
PATIENCE = 4  # branches that can be brought up to date in the time of one lost proposal


class Branch(NamedTuple):
    factor: Factor
    children: list["Branch"]
    reactions: list[TabledReaction]  # if it has no children: those whose factors are just the ones above it


def _packed(branches: list[Branch], room: int, one: Factor) -> list[Branch]:
    while len(branches) > room:
        branches = [Branch(one, branches[first : first + RADIX], []) for first in range(0, len(branches), RADIX)]
    return branches


def _grow(terms: dict[tuple[Factor, ...], list[TabledReaction]], one: Factor) -> list[Branch]:
    """One node's branches, for terms whose factors are sorted with the most shared first."""
    by_first: dict[Factor, dict[tuple[Factor, ...], list[TabledReaction]]] = {}
    for factors, reactions in terms.items():
        by_first.setdefault(factors[0] if factors else one, {})[factors[1:]] = reactions
    leaves = [Branch(factor, [], rest[()]) for factor, rest in by_first.items() if rest.keys() == {()}]
    hubs = [Branch(factor, _grow(rest, one), []) for factor, rest in by_first.items() if rest.keys() != {()}]
    hubs = _packed(hubs, RADIX - min(len(leaves), RADIX // 4), one)  # they change most, so they stay near the top
    return hubs + _packed(leaves, RADIX - len(hubs), one)


def _terms(reactions: list[TabledReaction]) -> dict[tuple[Factor, ...], list[TabledReaction]]:
    alike: dict[tuple[Factor, ...], list[TabledReaction]] = {}
    for reaction in reactions:
        if reaction.number > 0:
            alike.setdefault(tuple(sorted(reaction.factors)), []).append(reaction)
    shared = collections.Counter(factor for factors in alike for factor in factors)
    return {tuple(sorted(factors, key=lambda factor: -shared[factor])): found for factors, found in alike.items()}


class FactorTree:
    def __init__(self, table: Table) -> None:
        self.table = table
        self.channels = tuple(channel_of(table.rates, law.rate, law.what, {}) for law in table.laws.values())
        one = Factor(table.one)
        self.branches: list[Branch] = []
        self.parents: list[int] = []  # of each node: the branch that it hangs from
        self.first_child: dict[int, int] = {}
        waiting = collections.deque([(-1, _grow(_terms(table.reactions), one))])
        while waiting:
            parent, node = waiting.popleft()
            self.first_child[parent] = len(self.branches)
            self.parents.append(parent)
            waiting += [(len(self.branches) + k, branch.children) for k, branch in enumerate(node) if branch.children]
            self.branches += node + [Branch(one, [], [])] * (RADIX - len(node))

    def _above(self, index: int) -> list[int]:
        """A branch, and those that it hangs from."""
        found = []
        while index >= 0:
            found.append(index)
            index = self.parents[index // RADIX]
        return found

    @functools.cached_property
    def _factors(self) -> list[list[int]]:
        """For each leaf, the branches down to it that have a factor. A spare one after the last fills the lists up."""
        paths = [self._above(index) if branch.reactions else [] for index, branch in enumerate(self.branches)]
        own = [[index for index in path if self.branches[index].factor.row != self.table.one] for path in paths]
        width = max(map(len, own))
        return [found + [len(self.branches)] * (width - len(found)) for found in own]

    def cases(self) -> dict[str, tuple[Routine, ...]]:
        """`refresh` sets a law's row, and its last case checks the counts. `actual` puts a true rate in TARGET."""
        lowering, rates = self.table.lowering, self.table.rates
        refresh: list[Routine] = []
        actual: list[Routine] = []
        for law, channel in zip(self.table.laws.values(), self.channels, strict=True):
            refresh.append((assign((law.row, channel.bound), checks=tuple(channel.checks)),))
            actual.append((assign((TARGET, channel.actual or law.row.value), checks=tuple(channel.actual_checks)),))
        count = lowering.listing.rows(lowering.counts)
        checks = rates.overflow_checks({count: count.value}, lowering.request.max_events, grown_only=False)
        refresh.append(
            (Each(len(lowering.counts), assign(checks=tuple(checks))) if checks else assign((TARGET, ZERO)),)
        )
        thinned = any(channel.actual is not None for channel in self.channels)
        return {"refresh": tuple(refresh), "actual": tuple(actual) if thinned else ()}

    def _updates(self) -> tuple[list[int], list[int]]:
        """For each row, the branches that its ceiling changes, from the leaves up. The row of 1 lists them all."""
        changed: dict[int, set[int]] = collections.defaultdict(set)
        for index, branch in enumerate(self.branches):
            found = changed[branch.factor.row.position]
            while index >= 0 and index not in found:
                found.add(index)
                index = self.parents[index // RADIX]
        changed[self.table.one.position] = set(range(len(self.branches)))
        lists = [sorted(changed[row], reverse=True) for row in range(self.table.one.position + len(self.table.laws))]
        return [0, *itertools.accumulate(map(len, lists))], [index for found in lists for index in found]

    def data(self) -> Data:
        """`kernels/tabled.cu` describes it. Reactions are numbered leaf by leaf, each leaf's likeliest first."""
        ordered: list[TabledReaction] = []
        children, weights, shares = list[int](), list[float](), list[float]()
        for index, branch in enumerate(self.branches):
            children.append(self.first_child.get(index, ~len(ordered)))
            own = sorted(branch.reactions, key=lambda reaction: -reaction.number)
            through = list(itertools.accumulate(reaction.number for reaction in own))
            weights.append(through[-1] if own else 0)
            shares += [*through[:-1], math.inf] if own else []
            ordered += own
        changes = [self.table.rates.changes(reaction.reaction) for reaction in ordered]
        readers: dict[Row, list[int]] = self.table.readers()
        needs = [
            sorted({law for row in change for law in readers.get(row, ())}) if readers else [] for change in changes
        ]
        update_starts, update_branches = self._updates()
        factors = [branch.factor for branch in self.branches] + [Factor(self.table.one)]
        whole = {
            "branch_rows": [factor.row.position for factor in factors],
            "branch_children": children,
            "branch_factors": [index for found in self._factors for index in found],
            "update_starts": update_starts,
            "update_branches": update_branches,
            "needs_starts": [0, *itertools.accumulate(map(len, needs))],
            "needs_stages": [law for found in needs for law in found],
        }
        wide: dict[str, ArrayLike] = {
            "branch_offsets": [factor.offset for factor in factors],
            "branch_above": [factor.above for factor in factors],
            "branch_weights": weights,
            "reaction_shares": shares,
        }
        sizes = {"branches": len(self.branches), "leaf_factors": len(self._factors[0])}
        sizes |= {"rates_row": self.table.one.position, "stages": len(self.table.laws)}
        return (
            tables_of(np.int32, whole)
            | tables_of(np.float64, wide)
            | change_tables(self.table.lowering, changes)
            | sizes
        )


@dataclass(frozen=True)
class RejectionTree(ExactAlgorithm):
    name = "tabled"

    def can_run(self, process: JumpProcess) -> bool:
        return process.lowering.request.tabled

    def cost_of_an_event(self, network: Network) -> float:
        return 100

    def lower(self, process: JumpProcess) -> Machinery:
        tree = FactorTree(Table(process.rates))
        return dataclasses.replace(process.machinery(self, tree.channels, {}, tree.data), cases=tree.cases())
