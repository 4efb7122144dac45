"""Gillespie's method: the routines of the direct engine, and the stages and dependency graph of the graph engine.

A rate that uses t stands in the sum as its upper bound over the segment. A proposal is then kept if it falls under the
true rate at its own time (thinning), so no rate is ever frozen.
"""

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._errors import brief
from ..._expressions import intervals
from ..._expressions.graph import ONE, ZERO, Node, contains, node, species, walk, where
from ..._expressions.operations import Op
from ..._model.cells.coupling import Entries
from ..code import MOVER, NOW, TARGET, TOTAL, Assign, Check, Reduce, Routine, Row, assign
from ..lowering import Lowering
from ..rates import Rates

if TYPE_CHECKING:
    import scipy.sparse

_WIDEST_REACH = 2**24  # entries of a table of the cells that each reaches
LOCAL, EVERYWHERE = -1, -2  # reaches: the cell of the event alone, or all cells; others index `reach_starts`


class Channel(NamedTuple):
    """One way for a path to jump: a reaction, or a hop of one species."""

    bound: Node
    checks: list[Check]
    actual: Node | None  # where the rate uses t
    actual_checks: list[Check]
    changes: dict[Row, int]
    mobility: int = 0  # whose links a hop takes


Channels = tuple[Channel, ...]


def channel_of(rates: Rates, rate: Node, what: str, changes: dict[Row, int], weight: Node | None = None) -> Channel:
    lowering = rates.lowering
    value, checks = rates.checked_rate(rate, what, NOW.value)
    value = value if weight is None else value * weight
    if not contains(rate, Op.TIME):
        return Channel(value, checks, None, [], changes)
    bound = lowering.lower(intervals.upper_bound(rate), wide=True)
    finite = bound <= (1e300 if lowering.precision == "double" else 1e36)
    message = (
        f"The rate of {what} has no finite bound (<value>) <place>, and an exact run needs one. "
        "Keep its denominators away from 0, or cap it with min(rate, limit)."
    )
    margin = 1 + 2.0**-20  # covers the rounding of the bound, in either precision
    kept = where(finite, node(Op.MAX, bound, 0) * margin, 0)
    return Channel(
        kept if weight is None else kept * weight, [lowering.check(~finite, bound, message)], value, checks, changes
    )


def find_channels(rates: Rates) -> tuple[Channel, ...]:
    lowering, network = rates.lowering, rates.network
    channels = [channel_of(rates, rates.propensity(r), brief(r.text), rates.changes(r)) for r in network.reactions]
    for which, mobility in enumerate(network.mobility):
        hop_rates = mobility.links.row_sums()
        rate_out = lowering.table(hop_rates if np.ptp(hop_rates) else hop_rates[0])
        for name, scale in lowering.hop_scales[which].items():
            row = lowering.state[species(name)]
            hop = channel_of(rates, scale, f"mobility of {name!r}", {row: -1}, rate_out * row.value)
            channels.append(hop._replace(mobility=which))
    return tuple(channels) or (Channel(ZERO, [], None, [], {}),)  # the engines need one, even if only events act


def acts_locally(rates: Rates, channels: Channels) -> bool:
    """Whether a cell's record is all that its rates need, its hops are of one kind, and none can overflow a count."""
    lowering, count = rates.lowering, rates.lowering.counts[0]
    roots = [root for channel in channels for root in (channel.bound, channel.actual) if root is not None]
    rows = [part.value for part in walk(*roots) if part.op == Op.ROW]
    if lowering.expected or lowering.fields_for(roots) or any(row.space == "wide" and row.by_cell for row in rows):
        return False
    return len(lowering.hop_scales) < 2 and not rates.overflow_checks({count: count.value}, lowering.request.max_events)


def arrival_checks(lowering: Lowering, channels: Channels) -> Routine:
    """Check the rates that use t at each stop as well, since a negative one would never be proposed."""
    checks = [check for channel in channels for check in channel.actual_checks]
    return tuple(lowering.compute(checks=checks, by_cell=lowering.has_axes)) if checks else ()


def running_sums(rates: list[Row]) -> list[Node]:
    """They are wide, so that a rare reaction beside a fast one keeps its share in single precision."""
    terms = [row.value if index else node(Op.WIDEN, row.value) for index, row in enumerate(rates)]
    return list(itertools.accumulate(terms))


def _thinned_share(actual: Node, bound: Row) -> Node:
    """Proposals are expected at the bound's rate. This is the chance that one of them does not fire."""
    return ONE - node(Op.MIN, node(Op.RATIO, actual, bound.value), 1)


def direct_routines(rates: Rates, channels: Channels) -> dict[str, Routine]:
    """`rates` sets TOTAL. `fire` applies the channel in whose share TARGET lies; an infinite TARGET applies none.

    A hop only leaves its cell, and sets MOVER to 1 + the number of its species, for the engine to finish.
    """
    lowering, max_events = rates.lowering, rates.lowering.request.max_events
    first = lowering.allocate("real", lowering.has_axes, len(channels))
    rows = [first.shifted(index) for index in range(len(channels))]
    bounds = assign(
        *zip(rows, (c.bound for c in channels), strict=True), checks=tuple(k for c in channels for k in c.checks)
    )
    new: dict[Row, Node] = {}
    below, passed = ZERO, None
    mover = ZERO
    expected = [(lowering.expected_since, NOW.value)] if lowering.expected else []
    for index, (through, channel) in enumerate(zip(running_sums(rows), channels, strict=True)):
        hit = TARGET.value < (through if channel.actual is None else node(Op.MIN, below + channel.actual, through))
        hit = hit if passed is None else hit & ~passed
        for count, amount in channel.changes.items():
            before = new.get(count, count.value)
            new[count] = where(hit, before + amount, before)
            if index >= len(rates.network.reactions):
                mover = where(hit, 1 + count.position, mover)
        if lowering.expected:
            proposed = (TARGET.value < through) if passed is None else (TARGET.value < through) & ~passed
            firings = rows[index].value * (NOW.value - lowering.expected_since.value)
            if channel.actual is not None:
                firings = firings - where(proposed, _thinned_share(channel.actual, rows[index]), 0)
            expected += lowering.expect(index, firings)
        below, passed = through, TARGET.value < through
    grown = {row: value for row, value in new.items() if any(c.changes.get(row, 0) > 0 for c in channels)}
    checks = [*(check for c in channels for check in c.actual_checks), *rates.overflow_checks(grown, max_events)]
    if lowering.has_axes:
        new[MOVER] = mover
    fire = assign(*new.items(), *expected, checks=tuple(checks))
    return {"rates": (bounds, assign((TOTAL, below), by_cell=lowering.has_axes)), "fire": (fire,)}


def tree_levels(leaves: int, radix: int) -> list[int]:
    """The depth of a sum tree, then where each level starts, from the leaves up to the total."""
    starts = [0]
    while len(starts) == 1 or leaves > 1:
        leaves = -(-leaves // radix)
        starts.append(starts[-1] + leaves * radix)
    return [len(starts) - 1, *starts]


class Graph:
    """Stages compute one field or one channel's rate in one cell. Each channel lists the stages that it outdates."""

    def __init__(self, rates: Rates, channels: Channels) -> None:
        lowering, max_events = rates.lowering, rates.lowering.request.max_events
        self.lowering, self.channels = lowering, channels
        self.rates = lowering.allocate("real", lowering.has_axes, len(channels))
        self.fields = lowering.fields_for(channel.bound for channel in channels)
        self.stages: list[Assign | Reduce] = [lowering.fields[row] for row in self.fields]
        for index, channel in enumerate(channels):
            # Firings are expected as if the present rate had held all through the window, plus what this corrects.
            rate, elapsed = self.rates.shifted(index), NOW.value - lowering.expected_since.value
            correction = lowering.expect(index, (node(Op.WIDEN, rate.value) - channel.bound) * elapsed)
            self.stages.append(assign((rate, channel.bound), *correction, checks=tuple(channel.checks)))
        self.reads = [lowering.field_value(row) for row in self.fields] + [channel.bound for channel in channels]
        growing = [
            row for row in lowering.counts if lowering.has_axes or any(c.changes.get(row, 0) > 0 for c in channels)
        ]
        self.guards = {}
        for row in growing:
            if checks := rates.overflow_checks({row: row.value}, max_events, grown_only=False):
                self.guards[row] = assign(checks=tuple(checks), by_cell=lowering.has_axes)
        self.stages += self.guards.values()
        self.reads += [row.value for row in self.guards]

    def cases(self) -> dict[str, tuple[Routine, ...]]:
        """`actual` leaves a channel's true rate in TARGET."""
        actual = []
        for index, channel in enumerate(self.channels):
            bound = self.rates.shifted(index)
            pairs = [(TARGET, bound.value if channel.actual is None else channel.actual)]
            if channel.actual is not None:
                pairs += self.lowering.expect(index, -_thinned_share(channel.actual, bound))
            actual.append(
                tuple(self.lowering.compute(*pairs, checks=channel.actual_checks, by_cell=self.lowering.has_axes))
            )
        return {"refresh": tuple((stage,) for stage in self.stages), "actual": tuple(actual) if self.thinned else ()}

    @property
    def thinned(self) -> bool:
        return any(channel.actual is not None for channel in self.channels)

    def _routes(self) -> dict[Row, dict[int, frozenset[tuple[int, ...]]]]:
        """For each count, the stages that read it, and through which chains of couplings (EVERYWHERE: a reduction)."""
        routes: dict[Row, dict[int, frozenset[tuple[int, ...]]]] = {row: {} for row in self.lowering.counts}
        behind: dict[Row, dict[Row, set[tuple[int, ...]]]] = {row: {row: {()}} for row in self.lowering.counts}
        for stage, root in enumerate(self.reads):
            found: dict[Row, set[tuple[int, ...]]] = {}
            for part in walk(root):
                if part.op not in (Op.COUPLE, Op.ROW):
                    continue
                row = part.args[0].value if part.op == Op.COUPLE else part.value
                reduced = isinstance(self.lowering.fields.get(row), Reduce)
                hop = (part.value[0],) if part.op == Op.COUPLE else (EVERYWHERE,) * reduced
                for count, chains in behind.get(row, {}).items():
                    found.setdefault(count, set()).update(chain + hop for chain in chains)
            if stage < len(self.fields):
                behind[self.fields[stage]] = found
            for count, chains in found.items():
                routes[count][stage] = frozenset({()} if isinstance(self.stages[stage], Reduce) else chains)
        return routes

    def _reach(self, chains: frozenset[tuple[int, ...]], couplings: list[Entries]) -> "scipy.sparse.csr_array | None":
        """The cells that a change in each cell reaches, or None if that is most of them."""
        import scipy.sparse

        size = self.lowering.network.cells
        total = scipy.sparse.csr_array((size, size))
        for chain in chains:
            reach = scipy.sparse.eye_array(size, format="csr")
            for index in chain:
                if index == EVERYWHERE:
                    return None
                readers, sources = couplings[index].pairs()
                reach = reach @ scipy.sparse.csr_array((np.ones(len(readers)), (sources, readers)), (size, size))
                if reach.nnz > min(size * size / 2, _WIDEST_REACH):
                    return None
            total = total + reach
        total.sort_indices()
        return total

    def tables(self, offset: Callable[[Row], int], couplings: list[Entries]) -> dict[str, list[int]]:
        routes = self._routes()
        reaches: dict[frozenset[tuple[int, ...]], int] = {frozenset({()}): LOCAL}
        names = (
            "needs_local",
            "needs_stages",
            "needs_reaches",
            "reach_starts",
            "reach_cells",
            "change_rows",
            "change_amounts",
        )
        tables: dict[str, list[int]] = {"needs_starts": [0], "change_starts": [0], **{name: [] for name in names}}
        for channel in self.channels:
            outdated: dict[int, frozenset[tuple[int, ...]]] = {}
            for row, amount in channel.changes.items():
                tables["change_rows"].append(offset(row))
                tables["change_amounts"].append(amount)
                for stage, chains in routes[row].items():
                    outdated[stage] = outdated.get(stage, frozenset()) | chains
            for chains in outdated.values():
                if chains not in reaches:
                    reach = self._reach(chains, couplings)
                    reaches[chains] = EVERYWHERE if reach is None else len(tables["reach_starts"])
                    if reach is not None:
                        tables["reach_starts"] += (reach.indptr + len(tables["reach_cells"])).tolist()
                        tables["reach_cells"] += reach.indices.tolist()
            # Local rates come last: nothing reads them, so a team can share them out.
            needs = sorted((s >= len(self.fields) and reaches[c] == LOCAL, s, reaches[c]) for s, c in outdated.items())
            tables["needs_local"].append(len(tables["needs_stages"]) + sum(not local for local, _, _ in needs))
            tables["needs_stages"] += [stage for _, stage, _ in needs]
            tables["needs_reaches"] += [reach for _, _, reach in needs]
            tables["needs_starts"].append(len(tables["needs_stages"]))
            tables["change_starts"].append(len(tables["change_rows"]))
        tables["stage_reaches"] = [LOCAL if isinstance(stage, Reduce) else EVERYWHERE for stage in self.stages]
        tables["channel_links"] = [channel.mobility * self.lowering.network.cells for channel in self.channels]
        return tables
