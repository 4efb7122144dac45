"""What stepped paths record beside their observables, to tell whether their step was sound.

The columns are one for each `Tally`, over the whole path, and then the margins. A margin is the distance to a threshold
that the answer hangs on. Where every path of a coarse run falls on one side of it, the observable shows no bias, and
the margin still does.
"""

from collections.abc import Iterable

from ..._expressions import ZERO, Node, Op, algebra, combine, node, walk
from ..._model.network import Network
from ..hooks import Instrument, Observation, Pairs, Tallied, Tally
from ..rates import Rates
from ..steps.groups import find_groups, is_exact

_MOST_MARGINS = 16  # each is one more peak to follow at every step


def find_margins(network: Network, quantities: Iterable[Node]) -> list[Node]:
    conditions = [event.level for event in network.events]
    margins = []
    for root in quantities:
        conditions += [part.args[0] for part in walk(root) if part.op == Op.FIRST_TIME]
        for part in algebra.outside_trackers(root):
            if part.op in (Op.LT, Op.LE, Op.MIN, Op.MAX):
                margins.append(part.args[1] - part.args[0])
    margins += [node(Op.PEAK, gap) for condition in conditions for gap in algebra.crossings(condition)]
    return list(dict.fromkeys(margins))[:_MOST_MARGINS]


def _join_of(tally: Tally) -> Op:
    return Op.MAX if tally == Tally.EXPOSURE else Op.ADD


class StepCheck(Instrument):
    """For an ordinary run. It keeps only what could show the step to be too long, since each tally slows every step."""

    def __init__(self, rates: Rates, quantities: list[Node]) -> None:
        lowering = rates.lowering
        self.rows = {tally: lowering.kept_row(lowering.has_axes) for tally in self.wanted(rates)}
        if self.rows:
            self.columns = [
                lowering.over_cells(_join_of(tally), self.rows[tally].value) if tally in self.rows else ZERO
                for tally in Tally
            ]

    def wanted(self, rates: Rates) -> list[Tally]:
        is_tabled = rates.lowering.request.tabled
        groups = [] if is_tabled else find_groups(rates)
        if not (is_tabled or rates.lowering.hop_scales) and is_exact(groups):
            return []
        if is_tabled or any(group.can_be_clipped for group in groups):
            return [Tally.EXPOSURE, Tally.CLIPPED, Tally.FIRINGS]
        return [Tally.EXPOSURE]

    def observe(self, seen: Observation) -> Pairs:
        if not (isinstance(seen, Tallied) and seen.terms and seen.tally in self.rows):
            return []
        row, join = self.rows[seen.tally], _join_of(seen.tally)
        return [(row, node(join, combine(join, seen.terms), row.value))]


class Audit(StepCheck):
    """For an estimate, which needs every tally, and the margins."""

    def __init__(self, rates: Rates, quantities: list[Node]) -> None:
        super().__init__(rates, quantities)
        margins = [rates.lowering.over_cells(Op.MAX, gap) for gap in find_margins(rates.network, quantities)]
        self.columns = [*self.columns, *margins]

    def wanted(self, rates: Rates) -> list[Tally]:
        return list(Tally)
