"""The direct method with a dependency graph and a sum tree, after Gibson and Bruck (2000).

An event outdates only some propensities. The graph lists those for each channel, with the cells that they lie in, and
a tree of sums picks the next channel in logarithmic time. It can run any model whose reactions are code.
"""

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..._expressions import Op, node, walk
from ..._model.network import Network
from ..code import TARGET, Assign, Reduce, Routine, Row, assign
from ..hooks import Expected, NewPropensity
from ..machinery import Machinery
from ..program import Data, tables_of
from ..rates import Rates
from .algorithm import ExactAlgorithm, JumpProcess
from .channels import Channels, change_tables, thinned_share

if TYPE_CHECKING:
    import scipy.sparse

_WIDEST_REACH = 2**24  # entries of a table of the cells that each reaches
LOCAL, EVERYWHERE = -1, -2  # reaches: the cell of the event alone, or all cells; others index `reach_starts`


class Graph:
    """Stages compute one field or one channel's rate in one cell. Each channel lists the stages that it outdates."""

    def __init__(self, rates: Rates, channels: Channels) -> None:
        lowering, max_events = rates.lowering, rates.lowering.request.max_events
        self.lowering, self.channels = lowering, channels
        self.rates = lowering.allocate("real", lowering.has_axes, len(channels))
        self.fields = lowering.fields_for(channel.bound for channel in channels)
        self.stages: list[Assign | Reduce] = [lowering.fields[row] for row in self.fields]
        for index, channel in enumerate(channels):
            rate = self.rates.shifted(index)
            measured = lowering.observe(NewPropensity(index, node(Op.WIDEN, rate.value), channel.bound))
            self.stages.append(assign((rate, channel.bound), *measured, checks=tuple(channel.checks)))
        self.reads = [lowering.field_value(row) for row in self.fields] + [channel.bound for channel in channels]
        growing = [
            row for row in lowering.counts if lowering.has_axes or any(c.changes.get(row, 0) > 0 for c in channels)
        ]
        self.overflows = {}
        for row in growing:
            if checks := rates.overflow_checks({row: row.value}, max_events, grown_only=False):
                self.overflows[row] = assign(checks=tuple(checks), by_cell=lowering.has_axes)
        self.stages += self.overflows.values()
        self.reads += [row.value for row in self.overflows]

    def cases(self) -> dict[str, tuple[Routine, ...]]:
        """`actual` leaves a channel's true rate in TARGET."""
        lowering, actual = self.lowering, []
        for index, channel in enumerate(self.channels):
            bound = self.rates.shifted(index)
            pairs = [(TARGET, bound.value if channel.actual is None else channel.actual)]
            if channel.actual is not None:
                pairs += lowering.observe(Expected(index, -thinned_share(channel.actual, bound)))
            actual.append(tuple(lowering.compute(*pairs, checks=channel.actual_checks, by_cell=lowering.has_axes)))
        thinned = any(channel.actual is not None for channel in self.channels)
        return {"refresh": tuple((stage,) for stage in self.stages), "actual": tuple(actual) if thinned else ()}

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

    def _reach(self, chains: frozenset[tuple[int, ...]]) -> "scipy.sparse.csr_array | None":
        """The cells that a change in each cell reaches, or None if that is most of them."""
        import scipy.sparse

        size = self.lowering.network.cells
        total = scipy.sparse.csr_array((size, size))
        for chain in chains:
            reach = scipy.sparse.eye_array(size, format="csr")
            for index in chain:
                if index == EVERYWHERE:
                    return None
                readers, sources = self.lowering.coupled_entries[index].pairs()
                reach = reach @ scipy.sparse.csr_array((np.ones(len(readers)), (sources, readers)), (size, size))
                if reach.nnz > min(size * size / 2, _WIDEST_REACH):
                    return None
            total = total + reach
        total.sort_indices()
        return total

    def data(self) -> Data:
        """`kernels/graph.cu` says what each table means."""
        lowering, routes = self.lowering, self._routes()
        reaches: dict[frozenset[tuple[int, ...]], int] = {frozenset({()}): LOCAL}
        names = ("needs_local", "needs_stages", "needs_reaches", "reach_starts", "reach_cells")
        tables: dict[str, list[int]] = {"needs_starts": [0], **{name: [] for name in names}}
        for channel in self.channels:
            outdated: dict[int, frozenset[tuple[int, ...]]] = {}
            for row in channel.changes:
                for stage, chains in routes[row].items():
                    outdated[stage] = outdated.get(stage, frozenset()) | chains
            for chains in outdated.values():
                if chains not in reaches:
                    reach = self._reach(chains)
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
        tables["stage_reaches"] = [LOCAL if isinstance(stage, Reduce) else EVERYWHERE for stage in self.stages]
        tables["channel_links"] = [channel.mobility * lowering.network.cells for channel in self.channels]
        sizes = {"fields": len(self.fields), "stages": len(self.stages), "reactions": len(lowering.network.reactions)}
        changes = change_tables(lowering, [channel.changes for channel in self.channels])
        return tables_of(np.int32, tables) | changes | sizes | {"rates_row": lowering.offset(self.rates)}


@dataclass(frozen=True)
class DependencyGraph(ExactAlgorithm):
    name = "graph"

    def can_run(self, process: JumpProcess) -> bool:
        return not process.lowering.request.tabled

    def cost_of_an_event(self, network: Network) -> float:
        return 80

    def lower(self, process: JumpProcess) -> Machinery:
        graph = Graph(process.rates, process.channels)
        machinery = process.machinery(self, process.channels, {}, graph.data)
        return dataclasses.replace(machinery, cases=graph.cases(), first_rate=graph.rates)
