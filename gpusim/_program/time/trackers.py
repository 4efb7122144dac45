"""Quantities that are followed along a path: peaks, integrals, first times, and the firings since the last output."""

from collections.abc import Sequence

import numpy as np

from ..._errors import ModelError
from ..._expressions import TRACKERS, ZERO, Node, Op, contains, fold, node, walk, where
from ..._files import digest
from ..._model.scope import Quantity
from ..._model.sweep import STATE
from ..code import NOW, Row, Statement, assign
from ..hooks import Pairs
from ..lowering import Lowering
from .switch_times import NEVER, SwitchTimes


def stored_name(tracker: Node) -> str:
    """Stored states use it, so the same expression must keep its name in every version."""

    def plain(value: object) -> object:
        if isinstance(value, tuple):
            return [plain(item) for item in value]
        return value.value if isinstance(value, Op) else value

    return f"{tracker.op.value}.{fold(tracker, lambda part, args: digest(part.op.value, plain(part.value), args))[:10]}"


class Trackers:
    def __init__(self, lowering: Lowering, switch_times: SwitchTimes, roots: Sequence[Node]) -> None:
        self.lowering, self.switch_times = lowering, switch_times
        self.update: list[Statement] = []
        self.after_output: list[Statement] = []
        for part in [*walk(*roots), *lowering.kept_firings]:
            if part.op == Op.FIRINGS:
                lowering.carried[f"{STATE}firings.{part.value}"] = Quantity(part, lowering.network.axes.names)
            elif part.op == Op.INCIDENCE:
                switch_times.stand_ins[part] = self._incidence(node(Op.FIRINGS, value=part.value))
            elif part.op in TRACKERS:
                switch_times.stand_ins[part] = self._follow(part)

    def _incidence(self, firings: Node) -> Node:
        so_far = self.lowering.state[firings]
        reported = self.lowering.kept_row(so_far.by_cell, so_far.value)
        request, value = self.lowering.request, so_far.value
        if request.last_report is not None:
            value = where(
                NOW.value <= self.lowering.table(np.array(request.last_report), wide=True), value, reported.value
            )
        if not request.for_estimate:  # an estimate has one output, and the limit's others are only probes
            self.after_output.append(assign((reported, value)))
        return firings - reported.value

    def _follow(self, tracker: Node) -> Node:
        lowering, now, name = self.lowering, NOW.value, stored_name(tracker)
        root = self.switch_times.jumping(tracker.args[0], f"The argument of {tracker.op.value}")
        by_cell = lowering.by_cell(root)
        if tracker.op == Op.FIRST_TIME:
            row = lowering.carried_row(name, by_cell, NEVER)
            pairs = [(row, where(lowering.condition(root), node(Op.MIN, row.value, now), row.value))]
            self.switch_times.locate(tracker.args[0], armed=row.value > now)
        elif tracker.op == Op.INTEGRAL:
            if contains(tracker, Op.INCIDENCE):
                raise ModelError("The integral of an incidence would depend on the output times. Use firings(...).")
            value, row = lowering.lower(root, wide=True), lowering.carried_row(name, by_cell, ZERO)
            before, since = lowering.kept_row(by_cell), lowering.kept_row(by_cell, lowering.start_time)
            height = before.value if lowering.request.exact else (before.value + value) * 0.5
            pairs = [(row, row.value + height * (now - since.value)), (before, value), (since, now)]
        else:
            value, row = lowering.lower(root, wide=True), lowering.carried_row(name, by_cell, -NEVER)
            higher = (value > row.value) | node(Op.NE, value, value)  # NaN must show in the result
            pairs = [(row, where(higher, value, row.value))]
            if tracker.op == Op.TIME_OF_PEAK:
                best, row = row, lowering.carried_row(f"{name}.time", by_cell, ZERO)
                earlier = (
                    self._vertex(value, best.value, higher, row, pairs) if lowering.request.for_estimate else row.value
                )
                pairs.append((row, where(higher, now + (value - value), earlier)))
        if (started := self.switch_times.started()) is not None:
            pairs = [(target, where(lowering.condition(started), new, target.value)) for target, new in pairs]
        self.update += lowering.compute(*pairs)
        lowering.followed[tracker] = row
        return row.value

    def _vertex(self, value: Node, best: Node, higher: Node, when: Row, pairs: Pairs) -> Node:
        """One step after a peak, move its time to the top of the parabola through it and its two neighbours."""
        now = NOW.value
        last_value, last_time, rise, since = (self.lowering.kept_row(when.by_cell) for _ in range(4))
        slope = (value - last_value.value) / (now - last_time.value)
        moved = now > last_time.value
        pairs += [(last_value, value), (last_time, now)]
        pairs += [(rise, where(higher, where(moved, slope, 0), where(moved, 0, rise.value)))]
        pairs += [(since, where(higher, last_time.value, since.value))]
        top = (since.value + when.value) * 0.5 + rise.value / (rise.value - slope) * (now - since.value) * 0.5
        return where(moved & (rise.value > 0) & node(Op.EQ, last_value.value, best), top, when.value)
