"""The routines that every algorithm shares: those of a stop, and `watch`."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..._expressions import ONE, Node, Op, contains, node, walk
from ..._model.scope import Quantity
from ..code import NEXT_SWITCH, NOW, Routine, assign
from ..drawing import Occasion, lower_random, repeated_occasion
from ..imported import Shortages
from ..lowering import Lowering
from ..rates import Rates
from ..settling import Settling
from ..sums import find_sums, list_sums
from .incidence import Incidences
from .switch_times import SwitchTimes
from .trackers import Trackers
from .triggers import fire_events, is_scheduled


class Watcher:
    """`watch` ends waits, follows the path quantities and fires events. To run it twice does no more."""

    def __init__(self, rates: Rates, quantities: Mapping[str, Quantity], outputs: np.ndarray) -> None:
        lowering = rates.lowering
        self.switch_times = switch_times = SwitchTimes(lowering)
        of_events = [root for event in lowering.network.events for root in event.roots]
        roots = [quantity.root for quantity in quantities.values()]
        incidences = Incidences(lowering, outputs)
        trackers = Trackers(lowering, switch_times, incidences, [*roots, *of_events])
        self.settling = settling = Settling(rates)
        track = [*settling.statements, *trackers.update]
        look = (*track, *fire_events(lowering, switch_times, track))
        next_switch = switch_times.set_next(
            [row.value for row in settling.queues.earliest.values()] if settling.queues else []
        )
        self.has_switch_times = bool(next_switch)
        scheduled = all(is_scheduled(lowering, event) for event in lowering.network.events)
        shortages = Shortages(lowering)
        is_checked = settling.checking or shortages.after_events
        self.acts_between_stops = bool(trackers.update or next_switch or is_checked) or not scheduled
        self.watch: Routine = (
            *shortages.before_events,
            *switch_times.twice_at_an_instant(look),
            *next_switch,
            *shortages.after_events,
        )
        self.arrive: Routine = (assign((NOW, node(Op.BEGIN))), *self.watch, *incidences.at_a_stop)
        self.depart: Routine = (assign((switch_times.passed, NOW.value)), *self.watch) if switch_times.passed else ()

        if lowering.request.weighed and lowering.has_axes and next_switch:
            # A particle may be made of several others' blocks, so it has to look again before it goes on.
            self.depart += (assign((NEXT_SWITCH, NOW.value)),)

        occasion = Occasion("an observation")
        if any(contains(root, Op.DRAW) for root in roots):
            occasion = repeated_occasion(lowering, occasion.what, "outputs", ONE)
        next_report = _read_reports(lowering, switch_times, roots)
        reports = {part.value[0]: entry for part, entry in switch_times.stand_ins.items() if part.op == Op.REPORT}
        new_periods = incidences.after_output(reports)
        self.shown = {**quantities, **(lowering.carried if lowering.request.keeps_state else {})}
        self.rows = {name: lowering.allocate("out", bool(quantity.axes)) for name, quantity in self.shown.items()}
        sums = find_sums(lowering, self.shown) if lowering.request.tabled else {}
        output = [*occasion.begin, *list_sums(lowering, {self.rows[name]: found for name, found in sums.items()})]
        for by_cell in (False, True):
            rows = {name: row for name, row in self.rows.items() if row.by_cell == by_cell and name not in sums}
            values, checking = lower_random(
                lowering, [switch_times.expand(self.shown[name].root) for name in rows], occasion
            )
            output += checking + lowering.compute(*zip(rows.values(), values, strict=True)) if rows else []
        self.output: Routine = (*output, *new_periods, *next_report)


def _read_reports(lowering: Lowering, switch_times: SwitchTimes, roots: Sequence[Node]) -> Routine:
    """Have reports stand for entries of the table that `with_reports` fills, and return what moves on to the next."""
    weights = [root for root in roots if contains(root, Op.REPORT)]
    if not weights:
        return ()
    names, place = list(lowering.network.written.observations), lowering.kept_row()
    for report in (part for part in walk(*weights) if part.op == Op.REPORT):
        name, axes = report.value
        switch_times.stand_ins[report] = node(Op.LOOKUP, place.value, value=(names.index(name), bool(axes)))
    return (assign((place, place.value + lowering.table(len(names) * lowering.network.cells, wide=True))),)
