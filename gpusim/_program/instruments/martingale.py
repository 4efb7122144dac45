"""Martingale control variates: each path sums its own noise, weighted by how much that moves the answer.

Over a window of time, a channel's firings less those that were expected of it (its compensator) have a mean of exactly
0, whatever the method. So has any sum of them with weights that are known when the window begins. Call one window's sum
dM, and the running total M. With the adjoint of the deterministic limit as the weights, M follows the observable
closely, and M dM and M² dM follow its curvature. `control_weights.py` has the weights. Compare Backenköhler, Bortolussi
and Wolf, "Control variates for stochastic simulation of chemical reaction networks" (2019).
"""

from ..._expressions import ZERO, Node, Op, combine, node, number, where
from ..._model.sweep import POINT
from ..code import NOW, Branch, Reduce, Routine, Row, Statement, assign
from ..hooks import CountSet, Expected, Instrument, NewPropensity, Observation, Pairs, Waited
from ..rates import Rates
from .control_weights import BIN, BINS, END, POWERS, Slots


class Martingale(Instrument):
    def __init__(self, rates: Rates, quantities: list[Node]) -> None:
        self.rates, self.lowering = rates, rates.lowering
        lowering, network, observables = self.lowering, rates.network, len(quantities)
        # The counts as the window began, and each channel's expected firings from then until `_since`.
        self._counts = {row: lowering.kept_row(lowering.has_axes, row.value) for row in lowering.counts}
        self._expected = [lowering.kept_row(lowering.has_axes) for _ in range(network.channels)]
        self._since = lowering.kept_row(start=number(lowering.sweep.begin))
        self.slots = Slots(observables, len(lowering.counts), len(network.hops))
        size = self.slots.size * network.cells
        self._stride = lowering.table(size * lowering.sweep.points, wide=True)
        point = lowering.varied[POINT].value if POINT in lowering.varied else ZERO
        self._place = lowering.kept_row(start=point * lowering.table(size, wide=True))
        self._end = lowering.kept_row(start=self._lookup(END))
        self._totals = [lowering.kept_row() for _ in range(observables)]
        self._corrections = [lowering.kept_row() for _ in range(observables)]
        self._sums = [[lowering.kept_row() for _ in range(POWERS * BINS)] for _ in range(observables)]
        # Each observable's sums, by power and bin, for a fit; and then each observable less its fitted noise.
        corrected = [root - row.value for root, row in zip(quantities, self._corrections, strict=True)]
        self.columns = [*(row.value for sums in self._sums for row in sums), *corrected]

    def _lookup(self, slot: int, by_cell: bool = False) -> Node:
        return node(Op.LOOKUP, self._place.value, value=(slot, by_cell))

    def observe(self, seen: Observation) -> Pairs:
        elapsed = NOW.value - self._since.value
        match seen:
            case Expected(channel, firings):
                return [(self._expected[channel], self._expected[channel].value + firings)]
            case Waited(propensities, thinned):
                channels = zip(self._expected, propensities, thinned, strict=False)  # a model with none has a stand-in
                pairs = [(row, row.value + (rate * elapsed - lost)) for row, rate, lost in channels]
                return [*pairs, (self._since, NOW.value)]
            case NewPropensity(channel, old, new) if self._expected:
                # The window's end counts the propensity of that time as if it had held throughout. This corrects that.
                return self.observe(Expected(channel, (old - new) * elapsed))
            case CountSet(count, change) if count in self._counts:  # that is no noise
                return [(self._counts[count], self._counts[count].value + change)]
        return []

    def _increment(self, observable: int, expected: list[Node]) -> Node:
        """dM, in one cell."""
        lowering, network = self.lowering, self.rates.network
        changes = {row: [node(Op.WIDEN, row.value), -before.value] for row, before in self._counts.items()}
        for reaction, firings in zip(network.reactions, expected, strict=False):
            for row, amount in self.rates.changes(reaction).items():
                changes[row].append(firings * -amount)
        weighed = [combine(Op.ADD, terms) for terms in changes.values()]
        weighed += [-hops for hops in expected[len(network.reactions) :]]
        first = self.slots.weights(observable)
        return combine(Op.ADD, [self._lookup(first + k, lowering.has_axes) * term for k, term in enumerate(weighed)])

    def after_advance(self, now: Node, propensities: Row | None) -> Routine:
        """Close the window if its time has come. That is the same for all paths."""
        lowering = self.lowering
        expected = [row.value for row in self._expected]
        if propensities is not None:
            elapsed = NOW.value - self._since.value
            expected = [firings + propensities.shifted(k).value * elapsed for k, firings in enumerate(expected)]
        body: list[Statement] = []
        latest = lowering.allocate("wide")
        for index, (total, correction) in enumerate(zip(self._totals, self._corrections, strict=True)):
            increment = self._increment(index, expected)
            body.append(Reduce(latest, Op.ADD, increment) if lowering.has_axes else assign((latest, increment)))
            terms = [latest.value, total.value * latest.value, total.value * total.value * latest.value]
            fitted = [self._lookup(self.slots.coefficients(index) + power) * term for power, term in enumerate(terms)]
            pairs = [(total, total.value + latest.value), (correction, combine(Op.ADD, [correction.value, *fitted]))]
            for place, row in enumerate(self._sums[index]):
                power, bin_ = divmod(place, BINS)
                pairs.append((row, row.value + where(node(Op.EQ, self._lookup(BIN), bin_), terms[power], 0)))
            body.append(assign(*pairs))
        counts = [(before, row.value) for row, before in self._counts.items()]
        body.append(assign(*counts, *((row, ZERO) for row in self._expected)))
        body.append(assign((self._place, self._place.value + self._stride), (self._since, now)))
        body.append(assign((self._end, self._lookup(END))))
        return (Branch(now >= self._end.value, tuple(body)),)
