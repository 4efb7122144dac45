"""The routines that every engine shares: those of a stop, and `watch`."""

from collections.abc import Mapping, Sequence

from .._model.expression import ONE, Node, contains, node, walk
from .._model.operations import Op
from .._model.scope import Quantity
from .alarms import Alarms
from .code import NOW, Routine, assign
from .drawing import Occasion, lower_random, repeated_occasion
from .lowering import Lowering
from .sums import find_sums, list_sums
from .trackers import Trackers
from .triggers import fire_events, is_scheduled


class Watcher:
    """`watch` follows the path quantities and fires events. It may run twice at one time with no further effect."""

    def __init__(self, lowering: Lowering, quantities: Mapping[str, Quantity]) -> None:
        self.alarms = alarms = Alarms(lowering)
        of_events = [root for event in lowering.network.events for root in event.roots]
        trackers = Trackers(lowering, alarms, [*(quantity.root for quantity in quantities.values()), *of_events])
        self.tracked = trackers.rows
        look = (*trackers.update, *fire_events(lowering, alarms, trackers.update))
        next_alarm = alarms.set_next()
        self.alarmed = bool(next_alarm)
        scheduled = all(is_scheduled(lowering, event) for event in lowering.network.events)
        self.acts_between_stops = bool(trackers.update or next_alarm) or not scheduled
        self.watch: Routine = (*alarms.twice_at_an_instant(look), *next_alarm)
        self.arrive: Routine = (assign((NOW, node(Op.BEGIN))), *self.watch)
        self.depart: Routine = (assign((alarms.passed, NOW.value)), *self.watch) if alarms.passed else ()

        roots, occasion = [quantity.root for quantity in quantities.values()], Occasion("an observation")
        if any(contains(root, Op.DRAW) for root in roots):
            occasion = repeated_occasion(lowering, occasion.what, "outputs", ONE)
        next_report = _read_reports(lowering, alarms, roots)
        self.shown = {**quantities, **(lowering.carried if lowering.request.keeps_state else {})}
        self.rows = {name: lowering.allocate("out", bool(quantity.axes)) for name, quantity in self.shown.items()}
        sums = find_sums(lowering, self.shown) if lowering.request.tabled else {}
        output = [*occasion.begin, *list_sums(lowering, {self.rows[name]: found for name, found in sums.items()})]
        for by_cell in (False, True):
            rows = {name: row for name, row in self.rows.items() if row.by_cell == by_cell and name not in sums}
            values, checking = lower_random(lowering, [alarms.expand(self.shown[name].root) for name in rows], occasion)
            output += checking + lowering.compute(*zip(rows.values(), values, strict=True)) if rows else []
        self.output: Routine = (*output, *trackers.after_output, *next_report)


def _read_reports(lowering: Lowering, alarms: Alarms, roots: Sequence[Node]) -> Routine:
    """Have reports stand for entries of the table that `with_reports` fills, and return what moves on to the next."""
    weights = [root for root in roots if contains(root, Op.REPORT)]
    if not weights:
        return ()
    names, place = list(lowering.network.written.observations), lowering.kept_row()
    for report in (part for part in walk(*weights) if part.op == Op.REPORT):
        name, axes = report.value
        alarms.stand_ins[report] = node(Op.LOOKUP, place.value, value=(names.index(name), bool(axes)))
    return (assign((place, place.value + lowering.table(len(names) * lowering.network.cells, wide=True))),)
