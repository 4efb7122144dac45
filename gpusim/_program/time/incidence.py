"""Firings since some earlier time: the last output, a series' last report, the start, or the opening of a window.

`gpusim/_model/windows.py` explains openings and their slots.
"""

import numpy as np

from ..._expressions import ONE, ZERO, Node, Op, combine, node, where
from ..._model.inputs.dates import TIME_ROUNDING
from ..._model.scope import Quantity
from ..._model.value import Schedule
from ..._model.windows import MOST_CARRIED, PREVIOUS, SINCE_START, Window, carried_openings, find_openings, slot_name
from ..code import NOW, Row, Statement, assign
from ..lowering import Lowering


class _Mark:
    """Counts firings since a moment, which can be moved up to the present.

    A path notes its firings at that moment. The limit counts them anew: a difference would lose a late trickle.
    """

    def __init__(self, lowering: Lowering, firings: Node, carried: str | None) -> None:
        """If the moment is past, the start has the firings since then under the name `carried`."""
        so_far = lowering.state[firings]
        earlier = lowering.first_value(carried, so_far.by_cell, ZERO) if carried else ZERO
        if lowering.request.is_deterministic:
            self.row = lowering.kept_row(so_far.by_cell, earlier)
            lowering.recounts[self.row] = so_far
            self.since = self.row.value
            self._renewed = ZERO
        else:
            self.row = lowering.kept_row(so_far.by_cell, so_far.value if earlier is ZERO else so_far.value - earlier)
            self.since = firings - self.row.value
            self._renewed = so_far.value

    def moved_up(self, when: list[Node]) -> tuple[Row, Node]:
        """What to assign, so that it counts from now on if all these conditions hold."""
        return self.row, where(combine(Op.AND, when), self._renewed, self.row.value) if when else self._renewed


class Incidences:
    def __init__(self, lowering: Lowering, outputs: np.ndarray) -> None:
        self.lowering = lowering
        self.outputs = outputs
        self.at_a_stop: list[Statement] = []  # after its events, and before its output
        self._periods: list[tuple[str, _Mark, str | None]] = []  # each with its counter and its series

    def counting(self, part: Node) -> Node:
        """What stands for an `INCIDENCE` or a `WINDOWED`."""
        if part.op == Op.INCIDENCE:
            return self._since_the_last_report(node(Op.FIRINGS, value=part.value), None)
        (firings,) = part.args
        window, series = part.value
        if window == PREVIOUS:
            return self._since_the_last_report(firings, series)
        if window == SINCE_START:
            return _Mark(self.lowering, firings, None).since
        return self._in_a_window(firings, window)

    def _carry(self, name: str, value: Node) -> None:
        self.lowering.carried[name] = Quantity(value, self.lowering.network.axes.names)

    def _since_the_last_report(self, firings: Node, series: str | None) -> Node:
        carried = None if series is None else slot_name(firings.value, PREVIOUS, series)
        mark = _Mark(self.lowering, firings, carried)
        self._periods.append((firings.value, mark, series))
        return mark.since

    def after_output(self, reports: dict[str, Node]) -> list[Statement]:
        """Begin new periods. `reports` has the present report of each series, if the paths are a filter's particles."""
        lowering = self.lowering
        request = lowering.request
        if request.for_estimate:  # it has one output, and the limit's others are only probes
            return []
        statements: list[Statement] = []
        for counter, mark, series in self._periods:
            when = []
            if request.last_report is not None:
                when.append(NOW.value <= lowering.table(np.array(request.last_report), wide=True))
            if series in reports:
                is_reported = node(Op.EQ, reports[series], reports[series])  # a gap is NaN
                when.append(is_reported)
                self._carry(slot_name(counter, PREVIOUS, series), where(is_reported, 0, mark.since))
            statements.append(assign(mark.moved_up(when)))
        return statements

    def _by_stop(self, times: np.ndarray, values: np.ndarray) -> Node:
        """Paths stop at each of the times, and read its value from there on."""
        return self.lowering.scheduled(Schedule(times, values.astype(float), linear=False))

    def _in_a_window(self, firings: Node, window: Window) -> Node:
        lowering = self.lowering
        sweep = lowering.sweep
        counter = firings.value
        openings = find_openings(counter, window, self.outputs, sweep, lowering.network.calendar)
        slots = np.arange(len(openings.times)) % openings.slots

        # A start may have the firings since the openings before it. Otherwise none were made.
        carried = carried_openings(sweep.start, counter, window)
        is_past = openings.times < sweep.begin
        first = {slot: carried.get(time) for slot, time in zip(slots[is_past], openings.times[is_past], strict=True)}
        marks = [_Mark(lowering, firings, first.get(slot)) for slot in range(openings.slots)]

        times = np.append(-np.inf, openings.times[~is_past])
        opening_slot = self._by_stop(times, np.append(-1, slots[~is_past]))
        is_opening = NOW.value <= self._by_stop(times, times + 2 * TIME_ROUNDING * np.abs(np.nan_to_num(times)))
        moves = [mark.moved_up([is_opening, node(Op.EQ, opening_slot, slot)]) for slot, mark in enumerate(marks)]
        self.at_a_stop.append(assign(*moves))
        if openings.slots <= MOST_CARRIED:
            for slot, mark in enumerate(marks):
                self._carry(slot_name(counter, window, slot), mark.since)

        closing_slot = self._by_stop(self.outputs, slots[openings.of_output])
        counted = marks[0].since
        for slot, mark in enumerate(marks[1:], 1):
            counted = where(node(Op.EQ, closing_slot, ONE * slot), mark.since, counted)
        return counted
