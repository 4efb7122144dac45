"""Quantities that are followed along a path: peaks, integrals and first times."""

from collections.abc import Sequence

from ..._errors import ModelError
from ..._expressions import ONE, TRACKERS, ZERO, Node, Op, algebra, contains, fold, node, walk, where
from ..._files import digest
from ..._model.scope import Quantity
from ..._model.sweep import STATE
from ..code import NOW, Row, Statement
from ..hooks import Pairs
from ..lowering import Lowering
from .incidence import Incidences
from .switch_times import NEVER, SwitchTimes

_TIED_WITHIN = 1e-6  # of a peak: about the error of an ODE's solution


def stored_name(tracker: Node) -> str:
    """Stored states use it, so the same expression must keep its name in every version."""

    def plain(value: object) -> object:
        if isinstance(value, tuple):
            return [plain(item) for item in value]
        return value.value if isinstance(value, Op) else value

    return f"{tracker.op.value}.{fold(tracker, lambda part, args: digest(part.op.value, plain(part.value), args))[:10]}"


class Trackers:
    def __init__(
        self, lowering: Lowering, switch_times: SwitchTimes, incidences: Incidences, roots: Sequence[Node]
    ) -> None:
        self.lowering = lowering
        self.switch_times = switch_times
        self.update: list[Statement] = []
        start = lowering.sweep.start
        for part in [*walk(*roots), *lowering.kept_firings]:
            if part.op == Op.FIRINGS:
                name = f"{STATE}firings.{part.value}"
                if start is None or not start.has_a_past or name in start.values:  # else they are not of the whole path
                    lowering.carried[name] = Quantity(part, lowering.network.axes.names)
            elif part.op in (Op.INCIDENCE, Op.WINDOWED):
                switch_times.stand_ins[part] = incidences.counting(part)
            elif part.op in TRACKERS:
                switch_times.stand_ins[part] = self._follow(part)

    def _row(self, tracker: Node, name: str, by_cell: bool, first: Node) -> Row:
        if tracker.value == Op.SINCE_START:
            return self.lowering.kept_row(by_cell, first)
        return self.lowering.carried_row(name, by_cell, first)

    def _follow(self, tracker: Node) -> Node:
        """Return what stands for it."""
        lowering = self.lowering
        name = stored_name(tracker)
        if tracker.op == Op.INTEGRAL and contains(tracker, Op.INCIDENCE):
            raise ModelError("The integral of an incidence would depend on the output times. Use firings(...).")
        if tracker.op == Op.INTEGRAL and lowering.request.is_ode:
            return self._integrated(tracker, name)
        root = self.switch_times.jumping(tracker.args[0], f"The argument of {tracker.op.value}")
        if tracker.op == Op.FIRST_TIME:
            row, pairs = self._first_time(tracker, name, root)
        elif tracker.op == Op.INTEGRAL:
            row, pairs = self._integral(tracker, name, root)
        else:
            row, pairs = self._peak(tracker, name, root)
        if (started := self.switch_times.started()) is not None:
            pairs = [(target, where(lowering.condition(started), new, target.value)) for target, new in pairs]
        self.update += lowering.compute(*pairs)
        lowering.followed[tracker] = row
        if lowering.request.is_ode and tracker.op == Op.PEAK:  # it goes on rising between two checks
            return where(root > row.value, root, row.value)
        return row.value

    def _first_time(self, tracker: Node, name: str, root: Node) -> tuple[Row, Pairs]:
        """Return its row, and what brings that up to date. `root` is its argument, expanded."""
        now = NOW.value
        row = self._row(tracker, name, self.lowering.by_cell(root), NEVER)
        earliest = where(self.lowering.condition(root), node(Op.MIN, row.value, now), row.value)
        self.switch_times.locate(tracker.args[0], armed=row.value > now)
        return row, [(row, earliest)]

    def _integral(self, tracker: Node, name: str, root: Node) -> tuple[Row, Pairs]:
        """Likewise. An exact path stands still between its jumps, and steps take the trapezoidal rule."""
        lowering = self.lowering
        now = NOW.value
        by_cell = lowering.by_cell(root)
        value = lowering.lower(root, wide=True)
        row = self._row(tracker, name, by_cell, ZERO)
        before = lowering.kept_row(by_cell)
        since = lowering.kept_row(by_cell, lowering.start_time)
        height = before.value if lowering.request.exact else (before.value + value) * 0.5
        return row, [(row, row.value + height * (now - since.value)), (before, value), (since, now)]

    def _peak(self, tracker: Node, name: str, root: Node) -> tuple[Row, Pairs]:
        """Likewise, for a peak or its time."""
        lowering = self.lowering
        by_cell = lowering.by_cell(root)
        value = lowering.lower(root, wide=True)
        best = self._row(tracker, name, by_cell, -NEVER)
        higher = (value > best.value) | node(Op.NE, value, value)  # NaN must show in the result
        pairs = [(best, where(higher, value, best.value))]
        if lowering.request.is_ode:
            self.switch_times.peaks.append(root)
            self.switch_times.locate(tracker.args[0], armed=ONE)
        if tracker.op == Op.PEAK:
            return best, pairs

        when = self._row(tracker, f"{name}.time", by_cell, ZERO)
        earlier = when.value
        if lowering.request.is_ode:
            higher = self._clearly_higher(value, best.value, higher, when, pairs)
        if lowering.request.for_estimate:
            earlier = self._vertex(value, best.value, higher, when, pairs)
        now_unless_undefined = NOW.value + (value - value)  # which is NaN if the value is
        return when, [*pairs, (when, where(higher, now_unless_undefined, earlier))]

    def _integrated(self, tracker: Node, name: str) -> Node:
        """It is one more unknown of the ODE."""
        lowering = self.lowering
        slope = lowering.rate(algebra.substitute(tracker.args[0], self.switch_times.stand_ins))
        row = self._row(tracker, name, lowering.by_cell(slope), ZERO)
        lowering.integrands[row] = slope
        lowering.followed[tracker] = row
        return row.value

    def _clearly_higher(self, value: Node, best: Node, higher: Node, when: Row, pairs: Pairs) -> Node:
        """Of two peaks that differ only by a solver's error the first counts, unless the one runs into the other."""
        last_time = self.lowering.kept_row(when.by_cell, self.lowering.start_time)
        pairs.append((last_time, NOW.value))
        is_a_tie = value - best < node(Op.ABS, value) * _TIED_WITHIN
        return higher & (~is_a_tie | node(Op.EQ, when.value, last_time.value))

    def _vertex(self, value: Node, best: Node, higher: Node, when: Row, pairs: Pairs) -> Node:
        """One step after a peak, move its time to the top of the parabola through it and its two neighbours."""
        now = NOW.value
        last_value, rise, since = (self.lowering.kept_row(when.by_cell) for _ in range(3))
        last_time = self.lowering.kept_row(when.by_cell, self.lowering.start_time)  # so the first look has no slope
        slope = (value - last_value.value) / (now - last_time.value)
        moved = now > last_time.value
        pairs += [(last_value, value), (last_time, now)]
        pairs += [(rise, where(higher, where(moved, slope, 0), where(moved, 0, rise.value)))]
        pairs += [(since, where(higher, last_time.value, since.value))]
        top = (since.value + when.value) * 0.5 + rise.value / (rise.value - slope) * (now - since.value) * 0.5
        return where(moved & (rise.value > 0) & node(Op.EQ, last_value.value, best), top, when.value)
