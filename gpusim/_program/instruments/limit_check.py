"""What the deterministic method's steps record, to tell whether they can be trusted.

The columns are one for each `Tally`, and then the most individuals that have waited at once.
"""

from ..._expressions import Node, Op, combine, node, species
from ..code import Routine, Row
from ..hooks import Tally
from ..rates import Rates
from .audit import StepCheck


class LimitCheck(StepCheck):
    def __init__(self, rates: Rates, quantities: list[Node]) -> None:
        super().__init__(rates, quantities)
        self.lowering = rates.lowering
        self.most_waiting = self.lowering.kept_row(self.lowering.has_axes)
        self.columns = [*self.columns, self.lowering.over_cells(Op.ADD, self.most_waiting.value)]

    def wanted(self, rates: Rates) -> list[Tally]:
        return [Tally.EXPOSURE, Tally.CLIPPED, Tally.FIRINGS]

    def after_advance(self, now: Node, propensities: Row | None) -> Routine:
        waiting = combine(Op.ADD, map(species, self.lowering.network.waiting))
        return tuple(self.lowering.assigning((self.most_waiting, node(Op.MAX, self.most_waiting.value, waiting))))
