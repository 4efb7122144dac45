"""Firings since some earlier time: the last output, a series' last report, the start, or the opening of a window.

`gpusim/_model/windows.py` explains openings and their slots.
"""

import numpy as np

from ..._expressions import ONE, ZERO, Node, Op, node, where
from ..._model.inputs.dates import TIME_ROUNDING
from ..._model.scope import Quantity
from ..._model.value import Schedule
from ..._model.windows import MOST_CARRIED, PREVIOUS, SINCE_START, Window, carried_openings, find_openings, slot_name
from ..code import NOW, Row, Statement, assign
from ..lowering import Lowering


class Incidences:
    def __init__(self, lowering: Lowering, outputs: np.ndarray) -> None:
        self.lowering = lowering
        self.outputs = outputs
        self.at_a_stop: list[Statement] = []  # after its events, and before its output
        self._periods: list[tuple[Node, Row, str | None]] = []  # firings, their value when it began, and its series

    def counting(self, part: Node) -> Node:
        """What stands for an `INCIDENCE` or a `WINDOWED`."""
        if part.op == Op.INCIDENCE:
            return self._since_the_last_report(node(Op.FIRINGS, value=part.value), None)
        (firings,) = part.args
        window, series = part.value
        if window == PREVIOUS:
            return self._since_the_last_report(firings, series)
        if window == SINCE_START:
            return firings - self._noting(firings, None).value
        return self._in_a_window(firings, window)

    def _noting(self, firings: Node, carried: str | None) -> Row:
        """A row for the firings at some moment. If that is past, the start has those since then under `carried`."""
        so_far = self.lowering.state[firings]
        since = self.lowering.first_value(carried, so_far.by_cell, ZERO) if carried else ZERO
        return self.lowering.kept_row(so_far.by_cell, so_far.value if since is ZERO else so_far.value - since)

    def _carry(self, name: str, value: Node) -> None:
        self.lowering.carried[name] = Quantity(value, self.lowering.network.axes.names)

    def _since_the_last_report(self, firings: Node, series: str | None) -> Node:
        noted = self._noting(firings, series and slot_name(firings.value, PREVIOUS, series))
        self._periods.append((firings, noted, series))
        return firings - noted.value

    def after_output(self, reports: dict[str, Node]) -> list[Statement]:
        """Begin new periods. `reports` has the present report of each series, if the paths are a filter's particles."""
        lowering = self.lowering
        request = lowering.request
        if request.for_estimate:  # it has one output, and the limit's others are only probes
            return []
        statements: list[Statement] = []
        for firings, noted, series in self._periods:
            new = lowering.state[firings].value
            if request.last_report is not None:
                new = where(NOW.value <= lowering.table(np.array(request.last_report), wide=True), new, noted.value)
            if series in reports:
                is_reported = node(Op.EQ, reports[series], reports[series])  # a gap is NaN
                new = where(is_reported, new, noted.value)
                self._carry(slot_name(firings.value, PREVIOUS, series), where(is_reported, 0, firings - noted.value))
            statements.append(assign((noted, new)))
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
        rows = [self._noting(firings, first.get(slot)) for slot in range(openings.slots)]

        times = np.append(-np.inf, openings.times[~is_past])
        opening_slot = self._by_stop(times, np.append(-1, slots[~is_past]))
        is_opening = NOW.value <= self._by_stop(times, times + 2 * TIME_ROUNDING * np.abs(np.nan_to_num(times)))
        so_far = lowering.state[firings].value
        notes = [
            (row, where(is_opening & node(Op.EQ, opening_slot, slot), so_far, row.value))
            for slot, row in enumerate(rows)
        ]
        self.at_a_stop.append(assign(*notes))
        if openings.slots <= MOST_CARRIED:
            for slot, row in enumerate(rows):
                self._carry(slot_name(counter, window, slot), firings - row.value)

        closing_slot = self._by_stop(self.outputs, slots[openings.of_output])
        at_opening = rows[0].value
        for slot, row in enumerate(rows[1:], 1):
            at_opening = where(node(Op.EQ, closing_slot, ONE * slot), row.value, at_opening)
        return firings - at_opening
