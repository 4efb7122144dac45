"""The routines that every engine shares: those of a stop, and `watch`."""

from collections.abc import Mapping

from .._model.expression import node
from .._model.operations import Op
from .._model.scope import Quantity
from .alarms import Alarms
from .code import NOW, Routine, assign
from .lowering import Lowering
from .sums import find_sums, list_sums
from .trackers import Trackers
from .triggers import fire_events


class Watcher:
    """`watch` follows the path quantities and fires events. It may run twice at one time with no further effect."""

    def __init__(self, lowering: Lowering, quantities: Mapping[str, Quantity]) -> None:
        self.alarms = alarms = Alarms(lowering)
        of_events = [root for event in lowering.network.events for root in event.roots]
        trackers = Trackers(lowering, alarms, [*(quantity.root for quantity in quantities.values()), *of_events])
        look = (*trackers.update, *fire_events(lowering, alarms, trackers.update))
        next_alarm = alarms.set_next()
        self.alarmed = bool(next_alarm)
        self.watch: Routine = (*alarms.twice_at_an_instant(look), *next_alarm)
        self.arrive: Routine = (assign((NOW, node(Op.BEGIN))), *self.watch)
        self.depart: Routine = (assign((alarms.passed, NOW.value)), *self.watch) if alarms.passed else ()

        self.shown = {**quantities, **(lowering.carried if lowering.request.keeps_state else {})}
        self.rows = {name: lowering.allocate("out", bool(quantity.axes)) for name, quantity in self.shown.items()}
        sums = find_sums(lowering, self.shown) if lowering.request.tabled else {}
        output = list_sums(lowering, {self.rows[name]: found for name, found in sums.items()})
        for by_cell in (False, True):
            rows = {name: row for name, row in self.rows.items() if row.by_cell == by_cell and name not in sums}
            values = [lowering.lower(alarms.expand(self.shown[name].root), wide=True) for name in rows]
            output += lowering.compute(*zip(rows.values(), values, strict=True)) if rows else []
        self.output: Routine = (*output, *trackers.after_output)
