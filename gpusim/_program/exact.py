"""Gillespie's method: the routines of the direct engine, and the stages and dependency graph of the graph engine.

A rate that uses t stands in the sum as its upper bound over the segment. A proposal is then kept if it falls under the
true rate at its own time (thinning), so no rate is ever frozen.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from .._errors import brief
from .._model.expression import ZERO, Node, contains, node, walk, where
from .._model.matrices import Matrix
from . import intervals
from .code import MOVER, NOW, TARGET, TOTAL, Check, Reduce, Routine, Row, assign
from .lowering import Lowering, species

LOCAL, EVERYWHERE = -1, -2  # reaches: the patch of the event alone, or all patches; others index `reach_starts`


class Channel(NamedTuple):
    """One way for a path to jump: a reaction, or a hop of one species."""

    bound: Node
    checks: list[Check]
    actual: Node | None  # where the rate uses t
    actual_checks: list[Check]
    changes: dict[Row, int]


def _channel(lowering: Lowering, rate: Node, what: str, changes: dict[Row, int], weight: Node | None = None) -> Channel:
    value, checks = lowering.checked_rate(rate, what, NOW.value)
    value = value if weight is None else value * weight
    if not contains(rate, "time"):
        return Channel(value, checks, None, [], changes)
    bound = lowering.lower(intervals.upper_bound(rate), wide=True)
    finite = bound <= (1e300 if lowering.precision == "double" else 1e36)
    message = (
        f"The rate of {what} has no finite bound (<value>) <place>, and an exact run needs one. "
        "Keep its denominators away from 0, or cap it with min(rate, limit)."
    )
    margin = 1 + 2.0**-20  # covers the rounding of the bound, in either precision
    kept = where(finite, node("max", bound, 0) * margin, 0)
    return Channel(
        kept if weight is None else kept * weight, [lowering.check(~finite, bound, message)], value, checks, changes
    )


def find_channels(lowering: Lowering, hop_rates: np.ndarray) -> list[Channel]:
    model = lowering.model
    channels = [
        _channel(lowering, lowering.propensity(r), brief(r.text), lowering.changes(r)) for r in model._reactions
    ]
    rate_out = lowering.table(hop_rates if np.ptp(hop_rates) else hop_rates[0]) if model._mobility else ZERO
    for name, scale in lowering.hop_scales.items():
        row = lowering.state[species(name)]
        weight = rate_out * row.value
        channels.append(_channel(lowering, scale, f"mobility of {name!r}", {row: -1}, weight))
    return channels


def acts_locally(lowering: Lowering, channels: list[Channel], max_events: float) -> bool:
    """Whether each patch's rates depend on that patch alone, and no arrival can overflow a count."""
    row = lowering.counts[0]
    return not lowering.fields_for(channel.bound for channel in channels) and not lowering.overflow_checks(
        {row: row.value}, max_events
    )


def arrival_checks(lowering: Lowering, channels: list[Channel]) -> Routine:
    """Check the rates that use t at each stop as well, since a negative one would never be proposed."""
    checks = [check for channel in channels for check in channel.actual_checks]
    return tuple(lowering.compute(checks=checks, by_patch=lowering.patched)) if checks else ()


def running_sums(rates: list[Row]) -> list[Node]:
    """They are wide, so that a rare reaction beside a fast one keeps its share in single precision."""
    terms = [row.value if index else node("widen", row.value) for index, row in enumerate(rates)]
    return list(itertools.accumulate(terms))


def direct_routines(lowering: Lowering, channels: list[Channel], max_events: float) -> dict[str, Routine]:
    """`rates` sets TOTAL. `fire` applies the channel in whose share TARGET lies; an infinite TARGET applies none.

    A hop only leaves its patch, and sets MOVER to 1 + the number of its species, for the engine to finish.
    """
    first = lowering.allocate("real", lowering.patched, len(channels))
    rows = [first.shifted(index) for index in range(len(channels))]
    bounds = assign(
        *zip(rows, (c.bound for c in channels), strict=True), checks=tuple(k for c in channels for k in c.checks)
    )
    new: dict[Row, Node] = {}
    below, passed = ZERO, None
    mover = ZERO
    for index, (through, channel) in enumerate(zip(running_sums(rows), channels, strict=True)):
        hit = TARGET.value < (through if channel.actual is None else node("min", below + channel.actual, through))
        hit = hit if passed is None else hit & ~passed
        for count, amount in channel.changes.items():
            before = new.get(count, count.value)
            new[count] = where(hit, before + amount, before)
            if index >= len(lowering.model._reactions):
                mover = where(hit, 1 + count.position, mover)
        below, passed = through, TARGET.value < through
    grown = {row: value for row, value in new.items() if any(c.changes.get(row, 0) > 0 for c in channels)}
    checks = [*(check for c in channels for check in c.actual_checks), *lowering.overflow_checks(grown, max_events)]
    fire = assign(*new.items(), *[(MOVER, mover)] * lowering.patched, checks=tuple(checks))
    return {"rates": (bounds, assign((TOTAL, below), by_patch=lowering.patched)), "fire": (fire,)}


def tree_levels(leaves: int, radix: int) -> list[int]:
    """The depth of a sum tree, then where each level starts, from the leaves up to the total."""
    starts = [0]
    while len(starts) == 1 or leaves > 1:
        leaves = -(-leaves // radix)
        starts.append(starts[-1] + leaves * radix)
    return [len(starts) - 1, *starts]


class Graph:
    """Stages compute one field or one channel's rate in one patch. Each channel lists the stages that it outdates."""

    def __init__(self, lowering: Lowering, channels: list[Channel], max_events: float) -> None:
        self.lowering, self.channels = lowering, channels
        self.rates = lowering.allocate("real", lowering.patched, len(channels))
        self.fields = lowering.fields_for(channel.bound for channel in channels)
        self.stages: list[Any] = [lowering.fields[row] for row in self.fields]
        self.stages += [
            assign((self.rates.shifted(k), c.bound), checks=tuple(c.checks)) for k, c in enumerate(channels)
        ]
        self.reads = [lowering.field_value(row) for row in self.fields] + [channel.bound for channel in channels]
        growing = [
            row for row in lowering.counts if lowering.patched or any(c.changes.get(row, 0) > 0 for c in channels)
        ]
        self.guards = {}
        for row in growing:
            if checks := lowering.overflow_checks({row: row.value}, max_events, grown_only=False):
                self.guards[row] = assign(checks=tuple(checks), by_patch=lowering.patched)
        self.stages += self.guards.values()
        self.reads += [row.value for row in self.guards]

    def cases(self) -> dict[str, tuple[Routine, ...]]:
        """`actual` leaves a channel's true rate in TARGET."""
        actual = [
            tuple(self.lowering.compute((TARGET, c.actual), checks=c.actual_checks, by_patch=self.lowering.patched))
            if c.actual is not None
            else (assign((TARGET, self.rates.shifted(k).value), by_patch=self.lowering.patched),)
            for k, c in enumerate(self.channels)
        ]
        return {"refresh": tuple((stage,) for stage in self.stages), "actual": tuple(actual) * self.thinned}

    @property
    def thinned(self) -> bool:
        return any(channel.actual is not None for channel in self.channels)

    def _routes(self) -> dict[Row, dict[int, frozenset[tuple[int, ...]]]]:
        """For each count, the stages that read it, and through which chains of matrices (EVERYWHERE: a reduction)."""
        routes: dict[Row, dict[int, frozenset[tuple[int, ...]]]] = {row: {} for row in self.lowering.counts}
        behind: dict[Row, dict[Row, set[tuple[int, ...]]]] = {row: {row: {()}} for row in self.lowering.counts}
        for stage, root in enumerate(self.reads):
            found: dict[Row, set[tuple[int, ...]]] = {}
            for part in walk(root):
                if part.op not in ("couple", "row"):
                    continue
                row = part.args[0].value if part.op == "couple" else part.value
                reduced = isinstance(self.lowering.fields.get(row), Reduce)
                hop = (part.value,) if part.op == "couple" else (EVERYWHERE,) * reduced
                for count, chains in behind.get(row, {}).items():
                    found.setdefault(count, set()).update(chain + hop for chain in chains)
            if stage < len(self.fields):
                behind[self.fields[stage]] = found
            for count, chains in found.items():
                routes[count][stage] = frozenset({()} if isinstance(self.stages[stage], Reduce) else chains)
        return routes

    def _reach(self, chains: frozenset[tuple[int, ...]], matrices: list[Matrix]) -> Any:
        """The patches that a change in each patch reaches, or None if that is most of them."""
        import scipy.sparse

        size = self.lowering.model._size
        total = scipy.sparse.csr_array((size, size))
        for chain in chains:
            reach = scipy.sparse.eye_array(size, format="csr")
            for index in chain:
                if index == EVERYWHERE:
                    return None
                matrix = matrices[index]
                reach = reach @ scipy.sparse.csr_array(
                    (np.ones(len(matrix.rows)), (matrix.columns, matrix.rows)), (size, size)
                )
                if reach.nnz > size * size / 2:
                    return None
            total = total + reach
        total.sort_indices()
        return total

    def tables(self, offset: Any, matrices: list[Matrix]) -> dict[str, Any]:
        routes = self._routes()
        reaches: dict[frozenset[tuple[int, ...]], int] = {frozenset({()}): LOCAL}
        names = (
            "needs_local",
            "needs_stages",
            "needs_reaches",
            "reach_starts",
            "reach_patches",
            "change_rows",
            "change_amounts",
        )
        tables: dict[str, list[Any]] = {"needs_starts": [0], "change_starts": [0], **{name: [] for name in names}}
        for channel in self.channels:
            outdated: dict[int, frozenset[tuple[int, ...]]] = {}
            for row, amount in channel.changes.items():
                tables["change_rows"].append(offset(row))
                tables["change_amounts"].append(amount)
                for stage, chains in routes[row].items():
                    outdated[stage] = outdated.get(stage, frozenset()) | chains
            for chains in outdated.values():
                if chains not in reaches:
                    reach = self._reach(chains, matrices)
                    reaches[chains] = EVERYWHERE if reach is None else len(tables["reach_starts"])
                    if reach is not None:
                        tables["reach_starts"] += (reach.indptr + len(tables["reach_patches"])).tolist()
                        tables["reach_patches"] += reach.indices.tolist()
            # Local rates come last: nothing reads them, so a team can share them out.
            needs = sorted((s >= len(self.fields) and reaches[c] == LOCAL, s, reaches[c]) for s, c in outdated.items())
            tables["needs_local"].append(len(tables["needs_stages"]) + sum(not local for local, _, _ in needs))
            tables["needs_stages"] += [stage for _, stage, _ in needs]
            tables["needs_reaches"] += [reach for _, _, reach in needs]
            tables["needs_starts"].append(len(tables["needs_stages"]))
            tables["change_starts"].append(len(tables["change_rows"]))
        tables["stage_reaches"] = [LOCAL if isinstance(stage, Reduce) else EVERYWHERE for stage in self.stages]
        return tables
