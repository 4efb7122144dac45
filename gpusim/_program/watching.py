"""The routines that every engine shares: the start, path quantities, events, and outputs."""

import math
from collections.abc import Mapping

import numpy as np

from .._errors import ModelError, brief
from .._model.expression import ONE, TIME, TRACKERS, ZERO, Node, combine, contains, node, number, truth, walk, where
from .._model.model import Event
from . import algebra
from .code import ALARM, CHANGED, MAX_COUNT, NOW, Branch, Reduce, Routine, Row, Statement, assign
from .lowering import Lowering

MAX_CASCADE = 100
_NEVER = number(math.inf)


class Watcher:
    """Builds `start`, `watch` and `output`. `watch` may run twice at one time with no further effect."""

    def __init__(self, lowering: Lowering, quantities: Mapping[str, Node], *, exact: bool) -> None:
        self.lowering, self.exact = lowering, exact
        self.start: list[Statement] = []
        self._alarms: list[Node] = []
        self._track: list[Statement] = []
        self._begin()
        events = lowering.model._events
        used = [
            *quantities.values(),
            *(root for event in events for root in (event.trigger, *event.assignments.values())),
        ]
        self._trackers: dict[Node, Node] = {}
        for part in walk(*used):
            if part.op in TRACKERS:
                self._trackers[part] = self._add_tracker(part)
        self.watch: Routine = (*self._track, *self._events(events), *self._alarm())
        self.rows = {name: lowering.allocate("out", lowering.by_patch(root)) for name, root in quantities.items()}
        values = [(self.rows[name], self._value(root)) for name, root in quantities.items()]
        groups = [[pair for pair in values if pair[0].by_patch == by_patch] for by_patch in (False, True)]
        self.output: Routine = tuple(statement for group in groups if group for statement in lowering.compute(*group))

    def _begin(self) -> None:
        lowering, model = self.lowering, self.lowering.model
        varied = list(lowering.sweep.values)
        for name, row in lowering.parameter_rows.items():
            value = model._parameters[name]
            given = (
                Row("varied", varied.index(name)).value if name in varied else lowering.table(np.asarray(value), True)
            )
            self.start.append(assign((row, given)))
        starts = {
            leaf: model._initial[leaf.value] if leaf.op == "species" else ZERO
            for leaf in lowering.state
            if leaf.op != "parameter"
        }
        self.start += lowering.compute(
            *((lowering.state[leaf], lowering.lower(lowering.expand(root), wide=True)) for leaf, root in starts.items())
        )

    def _row(self, by_patch: bool, start: Node = ZERO) -> Row:
        row = self.lowering.allocate("wide", by_patch)
        self.start.append(assign((row, start)))
        return row

    def _value(self, root: Node) -> Node:
        return self.lowering.lower(self.lowering.expand(algebra.substitute(root, self._trackers)), wide=True)

    def _jumping(self, root: Node, what: str) -> Node:
        """Expand a quantity that may change only at events and alarms, which is when `watch` looks at it."""
        drifting = contains(root, "integral")
        root = self.lowering.expand(algebra.substitute(root, self._trackers))
        flips = {}
        for part in walk(root):
            if found := algebra.threshold(part):
                self._alarms.append(found[0])
                flips[part] = found[0] <= TIME if found[1] else found[0] > TIME
        if drifting or contains(algebra.substitute(root, dict.fromkeys(flips, ZERO)), "time"):
            raise ModelError(
                f"{what} drifts between events (it uses t, an integral or a linear schedule), so it cannot be followed "
                "exactly. Compare t with a time, as in 't >= 5'. For the mean of an integral, add '-> Total; <rate>'."
            )
        return algebra.substitute(root, flips)

    def _add_tracker(self, tracker: Node) -> Node:
        lowering, now = self.lowering, NOW.value
        root = self._jumping(tracker.args[0], f"The argument of {tracker.op}")
        by_patch = lowering.by_patch(root)
        if tracker.op == "first_time":
            row = self._row(by_patch, _NEVER)
            pairs = [(row, where(lowering.condition(root), node("min", row.value, now), row.value))]
        elif tracker.op == "integral":
            value = lowering.lower(root, wide=True)
            row, before, since = (self._row(by_patch) for _ in range(3))
            height = before.value if self.exact else (before.value + value) * 0.5
            pairs = [(row, row.value + height * (now - since.value)), (before, value), (since, now)]
        else:
            value, row = lowering.lower(root, wide=True), self._row(by_patch, -_NEVER)
            higher = (value > row.value) | node("ne", value, value)  # NaN must show in the result
            pairs = [(row, where(higher, value, row.value))]
            if tracker.op == "time_of_peak":
                row = self._row(by_patch)
                pairs.append((row, where(higher, now + (value - value), row.value)))
        self._track += lowering.compute(*pairs)
        return row.value

    def _events(self, events: list[Event]) -> list[Statement]:
        if not events:
            return []
        lowering = self.lowering
        look: list[Statement] = []
        act: list[Statement] = []
        flags = []
        for event in events:
            trigger = algebra.zero_safe(self._jumping(event.trigger, f"The condition of {brief(event.text)}"))
            by_patch, holds = lowering.by_patch(trigger), lowering.condition(trigger)
            held, fires = self._row(by_patch, ZERO if event.at_start else ONE), self._row(by_patch)
            look += lowering.compute((held, where(holds, 1, 0)), (fires, where(holds, ONE - held.value, 0)))
            flags.append(self._row(False) if by_patch else fires)
            look += [Reduce(flags[-1], "max", fires.value)] * by_patch
            settings = []
            for name, root in event.assignments.items():
                leaf = node("species" if name in lowering.model.species else "parameter", value=name)
                held_value = self._row(lowering.state[leaf].by_patch)
                (look if event.snapshot else act).extend(lowering.compute((held_value, self._value(root))))
                settings.append(self._setting(event, leaf, held_value.value, truth(fires.value)))
            act += settings
        rounds = self._row(False)
        any_fires = truth(combine("max", [flag.value for flag in flags]))
        circle = lowering.check(
            any_fires & (rounds.value >= MAX_CASCADE),
            rounds.value,
            "Events set each other off <value> times <place>, which is the limit. Break the circle of conditions.",
        )
        count = assign((rounds, rounds.value + 1), (CHANGED, ONE))
        again = Branch(any_fires & (rounds.value < MAX_CASCADE), (*act, *self._track, *look, count), repeat=True)
        return [*look, Branch(any_fires, (again, assign((rounds, ZERO), checks=(circle,))))]

    def _setting(self, event: Event, leaf: Node, value: Node, fires: Node) -> Statement:
        row = self.lowering.state[leaf]
        if leaf.op == "species":
            limit = MAX_COUNT[self.lowering.precision]
            valid = (value >= 0) & (value <= limit) & node("eq", node("floor", value), value)
            remedy = f"A count is a whole number from 0 to 2^{math.log2(limit):.0f}: use round(...) and max(0, ...)."
        else:
            valid, remedy = node("abs", value) < _NEVER, "A parameter must stay finite."
        message = f"{leaf.value!r} was set to <value> by {brief(event.text)} <place>. {remedy}"
        return assign(
            (row, where(fires & valid, value, row.value)), checks=(self.lowering.check(fires & ~valid, value, message),)
        )

    def _alarm(self) -> list[Statement]:
        """Set the next time at which a condition flips, where that is not a stop of the timeline already."""
        moving = [root for root in dict.fromkeys(self._alarms) if not self.lowering.is_constant(root)]
        if not (moving and self.exact):
            return []
        ahead = [where(root > TIME, root, _NEVER) for root in moving]
        soonest = combine("min", [node("min_over", root) if self.lowering.by_patch(root) else root for root in ahead])
        return self.lowering.compute((ALARM, self.lowering.lower(soonest, wide=True)))
