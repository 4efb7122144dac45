"""Control variates: each path sums its own noise, weighted by how much that moves the answer.

Over a window of time, a channel's firings less those that were expected of it have a mean of exactly 0, whatever the
method. So has any sum of them with weights that are known when the window begins. Call one window's sum dM, and the
running total M. With the adjoint of the deterministic limit as the weights, M follows the observable closely, and
M dM and M² dM follow its curvature. `controls.py` has the weights. Compare Backenköhler, Bortolussi and Wolf, "Control
variates for stochastic simulation of chemical reaction networks" (2019).
"""

from collections.abc import Mapping

from ..._expressions.graph import ZERO, Node, combine, node, where
from ..._expressions.operations import Op
from ..._model.scope import Quantity
from ..._model.sweep import POINT
from ..code import NOW, Branch, Reduce, Row, Statement, assign
from ..rates import Rates
from .control_weights import BIN, BINS, END, POWERS, Slots


class Surprises:
    def __init__(self, rates: Rates, observables: int) -> None:
        self.rates, self.lowering = rates, rates.lowering
        lowering, network = self.lowering, rates.network
        self.slots = Slots(observables, len(lowering.counts), len(network.hops))
        size = self.slots.size * network.cells
        self._stride = lowering.table(size * lowering.sweep.points, wide=True)
        point = lowering.varied[POINT].value if POINT in lowering.varied else ZERO
        self._place = lowering.kept_row(start=point * lowering.table(size, wide=True))
        self._end = lowering.kept_row(start=self._lookup(END))
        self._totals = [lowering.kept_row() for _ in range(observables)]
        self._corrections = [lowering.kept_row() for _ in range(observables)]
        self._sums = [[lowering.kept_row() for _ in range(POWERS * BINS)] for _ in range(observables)]

    def _lookup(self, slot: int, by_cell: bool = False) -> Node:
        return node(Op.LOOKUP, self._place.value, value=(slot, by_cell))

    def columns(self, quantities: Mapping[str, Quantity]) -> dict[str, Quantity]:
        """Each observable's sums, by power and bin, for a fit; and then each observable less its fitted noise."""
        roots = [row.value for sums in self._sums for row in sums]
        roots += [
            quantity.root - row.value for quantity, row in zip(quantities.values(), self._corrections, strict=True)
        ]
        return {f"control {index}": Quantity(root, ()) for index, root in enumerate(roots)}

    def _surprise(self, observable: int, expected: list[Node]) -> Node:
        """dM, in one cell."""
        lowering, network = self.lowering, self.rates.network
        changes = {row: [node(Op.WIDEN, row.value), -before.value] for row, before in lowering.window_counts.items()}
        for reaction, firings in zip(network.reactions, expected, strict=False):
            for row, amount in self.rates.changes(reaction).items():
                changes[row].append(firings * -amount)
        weighed = [combine(Op.ADD, terms) for terms in changes.values()]
        weighed += [-hops for hops in expected[len(network.reactions) :]]
        first = self.slots.weights(observable)
        return combine(Op.ADD, [self._lookup(first + k, lowering.has_axes) * term for k, term in enumerate(weighed)])

    def close_window(self, now: Node, graph_rates: Row | None) -> Statement:
        """All paths end their windows at the same times. The graph engine's present rates have yet to be counted."""
        lowering = self.lowering
        expected = [row.value for row in lowering.expected]
        if graph_rates is not None:
            elapsed = NOW.value - lowering.expected_since.value
            expected = [firings + graph_rates.shifted(k).value * elapsed for k, firings in enumerate(expected)]
        body: list[Statement] = []
        latest = lowering.allocate("wide")
        for index, (total, correction) in enumerate(zip(self._totals, self._corrections, strict=True)):
            surprise = self._surprise(index, expected)
            body.append(Reduce(latest, Op.ADD, surprise) if lowering.has_axes else assign((latest, surprise)))
            terms = [latest.value, total.value * latest.value, total.value * total.value * latest.value]
            fitted = [self._lookup(self.slots.coefficients(index) + power) * term for power, term in enumerate(terms)]
            pairs = [(total, total.value + latest.value), (correction, combine(Op.ADD, [correction.value, *fitted]))]
            for number, row in enumerate(self._sums[index]):
                power, bin_ = divmod(number, BINS)
                pairs.append((row, row.value + where(node(Op.EQ, self._lookup(BIN), bin_), terms[power], 0)))
            body.append(assign(*pairs))
        counts = [(before, row.value) for row, before in lowering.window_counts.items()]
        body.append(assign(*counts, *((row, ZERO) for row in lowering.expected)))
        body.append(assign((self._place, self._place.value + self._stride), (lowering.expected_since, now)))
        body.append(assign((self._end, self._lookup(END))))
        return Branch(now >= self._end.value, tuple(body))
