"""The routines that every engine shares: the start, path quantities, events, and outputs."""

import math
from collections.abc import Mapping

import numpy as np

from .._errors import ModelError, brief
from .._model.expression import ONE, TRACKERS, ZERO, Node, combine, contains, fold, node, number, truth, walk, where
from .._model.model import Event
from . import algebra, audit, switches
from .code import ALARM, CHANGED, MAX_COUNT, NOW, Branch, Reduce, Routine, Row, Statement, assign, setting
from .lowering import Lowering

MAX_CASCADE = 100
MAX_APPROACHES = 16  # thresholds whose crossing a step locates; each adds to the cost of every step
_NEVER = number(math.inf)


class Watcher:
    """Builds the routines of a stop, and `watch`, which may run twice at one time with no further effect.

    A strict condition such as `t > 5` is not yet true at t = 5. So at such an instant a path looks twice: first at the
    instant itself, where an output is taken, and then just after it.
    """

    def __init__(self, lowering: Lowering, quantities: Mapping[str, Node]) -> None:
        self.lowering, self.exact = lowering, lowering.request.exact
        self.stops: list[np.ndarray] = []  # the times that conditions name, where all paths share them
        self.approaches: list[tuple[Node, Node]] = []  # the gap to each threshold, and whether it matters at present
        self._moments: list[Node] = []
        self._instants: list[Node] = []
        self._passed: Row | None = None  # the last instant that has gone by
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
        look = (*self._track, *self._events(events))
        alarm = self._alarm()
        self.alarmed = bool(alarm)
        self.watch: Routine = (*self._twice_at_an_instant(look), *alarm)
        self.arrive: Routine = (assign((NOW, node("begin"))), *self.watch)
        self.depart: Routine = (
            (assign((self._passed, NOW.value)), *self.watch) if self._instants and self._passed else ()
        )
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
            lowering.start.append(assign((row, given)))
        starts = {
            leaf: model._initial[leaf.value] if leaf.op == "species" else ZERO
            for leaf in lowering.state
            if leaf.op != "parameter"
        }
        lowering.start += lowering.compute(
            *((lowering.state[leaf], lowering.lower(lowering.expand(root), wide=True)) for leaf, root in starts.items())
        )

    def _value(self, root: Node) -> Node:
        return self.lowering.lower(self.lowering.expand(algebra.substitute(root, self._trackers)), wide=True)

    def _jumping(self, root: Node, what: str) -> Node:
        """Expand a quantity that may change only at events and alarms, which is when `watch` looks at it."""
        drifting = contains(root, "integral")
        root = fold(self.lowering.expand(algebra.substitute(root, self._trackers)), self._solve_switch)
        if drifting or contains(root, "time"):
            raise ModelError(
                f"{what} drifts between events (it uses t, an integral or a linear schedule), so it cannot be followed "
                "exactly. Compare t with a time, as in 't >= 5'. For the mean of an integral, add '-> Total; <rate>'."
            )
        return root

    def _solve_switch(self, part: Node, args: list[Node]) -> Node:
        part = part.with_args(args)
        solved = switches.solve(part, past=truth(ONE)) if switches.is_switch(part) else None
        if solved is None:
            return part
        if solved.instant is not None:
            self._instants.append(solved.instant)
            self._passed = self._passed or self.lowering.kept_row(start=-ONE)
            solved = switches.solve(part, past=self._passed.value >= NOW.value) or solved
        if self.lowering.is_constant(solved.moment):
            self.stops.append(self.lowering.values([solved.moment])[0])
        else:
            self._moments.append(solved.moment)
        return solved.value

    def _twice_at_an_instant(self, look: Routine) -> Routine:
        """An instant at a stop is left to `depart`, which comes after the output."""
        if self._passed is None:
            return look
        lowering, now, passed = self.lowering, NOW.value, self._passed
        instant = truth(self._over_patches("max", [where(instant, 1, 0) for instant in dict.fromkeys(self._instants)]))
        due = lowering.condition(instant & (passed.value < now) & (node("begin") < now) & (now < node("end")))
        again = lowering.allocate("wide")
        let_pass = lowering.compute((again, where(due, 1, 0)), (passed, where(due, now, passed.value)))
        return assign((again, ONE)), Branch(truth(again.value), (*look, *let_pass), repeat=True)

    def _over_patches(self, op: str, values: list[Node]) -> Node:
        return combine(op, [node(f"{op}_over", value) if self.lowering.by_patch(value) else value for value in values])

    def _locate(self, condition: Node, armed: Node) -> None:
        """Have an estimate's steps slow down as the counts near a threshold."""
        if self.lowering.request.audited:
            gaps = audit.crossings(condition)[: MAX_APPROACHES - len(self.approaches)]
            self.approaches += [(algebra.zero_safe(self.lowering.expand(gap)), armed) for gap in gaps]

    def _add_tracker(self, tracker: Node) -> Node:
        lowering, now = self.lowering, NOW.value
        root = self._jumping(tracker.args[0], f"The argument of {tracker.op}")
        by_patch = lowering.by_patch(root)
        if tracker.op == "first_time":
            row = lowering.kept_row(by_patch, _NEVER)
            pairs = [(row, where(lowering.condition(root), node("min", row.value, now), row.value))]
            self._locate(tracker.args[0], armed=row.value > now)
        elif tracker.op == "integral":
            value = lowering.lower(root, wide=True)
            row, before, since = (lowering.kept_row(by_patch) for _ in range(3))
            height = before.value if self.exact else (before.value + value) * 0.5
            pairs = [(row, row.value + height * (now - since.value)), (before, value), (since, now)]
        else:
            value, row = lowering.lower(root, wide=True), lowering.kept_row(by_patch, -_NEVER)
            higher = (value > row.value) | node("ne", value, value)  # NaN must show in the result
            pairs = [(row, where(higher, value, row.value))]
            if tracker.op == "time_of_peak":
                best, row = row, lowering.kept_row(by_patch)
                earlier = row.value
                if lowering.request.audited:
                    earlier = self._vertex(value, best.value, higher, row, pairs)
                pairs.append((row, where(higher, now + (value - value), earlier)))
        self._track += lowering.compute(*pairs)
        return row.value

    def _vertex(self, value: Node, best: Node, higher: Node, when: Row, pairs: list[tuple[Row, Node]]) -> Node:
        """One step after a peak, move its time to the top of the parabola through it and its two neighbours."""
        now = NOW.value
        last_value, last_time, rise, since = (self.lowering.kept_row(when.by_patch) for _ in range(4))
        slope = (value - last_value.value) / (now - last_time.value)
        moved = now > last_time.value
        pairs += [(last_value, value), (last_time, now)]
        pairs += [(rise, where(higher, where(moved, slope, 0), where(moved, 0, rise.value)))]
        pairs += [(since, where(higher, last_time.value, since.value))]
        top = (since.value + when.value) * 0.5 + rise.value / (rise.value - slope) * (now - since.value) * 0.5
        return where(moved & (rise.value > 0) & node("eq", last_value.value, best), top, when.value)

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
            held, fires = lowering.kept_row(by_patch, ZERO if event.at_start else ONE), lowering.kept_row(by_patch)
            look += lowering.compute((held, where(holds, 1, 0)), (fires, where(holds, ONE - held.value, 0)))
            self._locate(event.trigger, armed=~truth(held.value))
            flags.append(lowering.kept_row(False) if by_patch else fires)
            look += [Reduce(flags[-1], "max", fires.value)] * by_patch
            settings = []
            for name, root in event.assignments.items():
                leaf = node("species" if name in lowering.model.species else "parameter", value=name)
                held_value = lowering.kept_row(lowering.state[leaf].by_patch)
                (look if event.snapshot else act).extend(lowering.compute((held_value, self._value(root))))
                settings.append(self._setting(event, leaf, held_value.value, truth(fires.value)))
            act += settings
        rounds = lowering.kept_row(False)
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
            if self.lowering.request.audited:
                value = where(truth(setting("limit")), node("max", value, 0), value)
            valid = (value >= 0) & (value <= limit) & node("eq", self.lowering.whole(value), value)
            remedy = f"A count is a whole number from 0 to 2^{math.log2(limit):.0f}: use round(...) and max(0, ...)."
        else:
            valid, remedy = node("abs", value) < _NEVER, "A parameter must stay finite."
        message = f"{leaf.value!r} was set to <value> by {brief(event.text)} <place>. {remedy}"
        return assign(
            (row, where(fires & valid, value, row.value)), checks=(self.lowering.check(fires & ~valid, value, message),)
        )

    def _alarm(self) -> list[Statement]:
        """Bring the rates' switches up to date, and set the next time at which any switch jumps."""
        lowering, statements = self.lowering, list[Statement]()
        for switch, row in lowering.held.items():
            statements += lowering.compute((row, lowering.lower(switch.value, wide=True)))
        moments = dict.fromkeys([*self._moments, *(switch.moment for switch in lowering.held)])
        if not moments:
            return []
        soonest = self._over_patches("min", [where(moment > NOW.value, moment, _NEVER) for moment in moments])
        return statements + lowering.compute((ALARM, lowering.lower(soonest, wide=True)))
