"""What follows at once from a change in the counts, before any condition or path quantity looks at them."""

from .._errors import brief
from .bursts import make_burst
from .code import Statement
from .rates import Rates
from .waits.calendar import Calendar
from .waits.queues import Queues


class Settling:
    def __init__(self, rates: Rates) -> None:
        network, lowering = rates.network, rates.lowering
        self.queues = Queues(rates) if network.waits and lowering.request.exact else None
        self.calendar = Calendar(rates) if network.waits and not lowering.request.exact else None
        self.clocks = self.queues or self.calendar
        self.checking: list[Statement] = []  # of the chances that can change along a path
        for chances in network.chances:
            if not network.is_settled_at_the_start(chances.total):
                failed, total = (lowering.expand(root) for root in (~chances.are_valid, chances.total))
                message = f"The chances in {brief(chances.text)} add up to <value> <place>. {chances.remedy}"
                check = lowering.check(lowering.condition(failed), lowering.widened(total), message)
                self.checking += lowering.compute(checks=[check], by_cell=lowering.has_axes)
        self.statements = list(self.checking)
        if lowering.request.exact:  # a step makes its own bursts
            bursts = dict.fromkeys(burst for reaction in network.reactions for burst in reaction.bursts)
            self.statements += [statement for burst in bursts for statement in make_burst(rates, burst)]
        if self.clocks:
            self.statements += self.clocks.settle()
