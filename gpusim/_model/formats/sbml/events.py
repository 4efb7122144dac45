"""SBML's events and constraints, as our events.

Ours have priorities, snapshots and persistence too, but no delay. So a delayed event becomes a short queue, which
parameters hold. Its trigger notes the time at which it is due, and any values from the trigger's time, in a slot. The
slots are kept in order of time, and the event proper acts when the time in the first has come. Every method lands on
such a time exactly. The events that keep the queue act before all others, so they see the state at the trigger.
"""

import re
from collections.abc import Mapping
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

from ...._errors import ModelError
from ...._expressions.parser import NAME
from .formulas import Formula, refuse
from .symbols import Symbols

if TYPE_CHECKING:
    import libsbml

Event = dict[str, object]

_TIME = "time()"
_LAST = "-1e300"  # the priority of a constraint, which is about the state that the events of a moment leave


class _Ranked(NamedTuple):
    event: Event
    priority: str | None


class Queue:
    """The firings of one delayed event that have yet to act."""

    def __init__(self, symbols: Symbols, name: str, slots: int) -> None:
        self.symbols = symbols
        self.name = name
        self.slots = slots
        self.length = self.parameter("pending")
        self.has_acted = self.parameter("acted")
        self._columns: list[tuple[list[str], str]] = []  # the parameters of each, and a newcomer's value

    def parameter(self, purpose: str) -> str:
        name = self.symbols.fresh(f"_{self.name}_{purpose}")
        self.symbols.parameters[name] = 0.0
        return name

    def keep(self, purpose: str, value: str) -> str:
        """Have each firing note a value, and return what the first in the queue has noted. The time comes first."""
        column = [self.parameter(f"{purpose}{slot + 1}") for slot in range(self.slots)]
        self._columns.append((column, value))
        return column[0]

    def joining(self) -> dict[str, str]:
        """Those that are due no later keep their slots, the newcomer takes the next, and the others move back."""
        times, due = self._columns[0]
        stays = [f"{self.length} > {slot} and {time} <= {due}" for slot, time in enumerate(times)]
        settings = {self.length: f"{self.length} + 1"}
        for column, value in self._columns:
            for slot, name in enumerate(column):
                arriving = f"if({stays[slot - 1]}, {value}, {column[slot - 1]})" if slot else value
                settings[name] = f"if({stays[slot]}, {name}, {arriving})"
        return settings

    def leaving(self) -> dict[str, str]:
        settings = {self.length: f"{self.length} - 1", self.has_acted: "0"}
        for column, _ in self._columns:
            settings |= dict(zip(column, column[1:], strict=False))
        return settings


def _comparisons_of_time(formula: Formula) -> set[str]:
    if formula.op in ("<", "<=", ">", ">=", "==") and _TIME in formula.text:
        return {formula.op}
    return set[str]().union(*map(_comparisons_of_time, formula.args))


class Events:
    def __init__(self, sbml: ModuleType, symbols: Symbols, max_pending: int) -> None:
        self.sbml = sbml
        self.symbols = symbols
        self.max_pending = max_pending
        self._bookkeeping: list[Event] = []
        self._acting: list[_Ranked] = []
        self._constraints: list[Event] = []

    def _text(self, formula: "libsbml.ASTNode") -> str:
        return self.symbols.running.formula(formula, {}).text

    def _can_be_changed(self, formula: Formula) -> bool:
        """By anything but time."""
        symbols = self.symbols
        changing = {symbols.name(symbol) for symbol in (*symbols.set_by_events, *symbols.rules)}
        return formula.moves or not changing.isdisjoint(re.findall(NAME, formula.text))

    def _holds_only_once(self, condition: Formula) -> bool:
        """Whether it says only that the time lies in a fixed interval."""
        if condition.op == "and":
            return all(map(self._holds_only_once, condition.args))
        sides = [side.text for side in condition.args if _TIME in side.text]
        is_a_bound = condition.op in ("<", "<=", ">", ">=", "==") and sides in ([], [_TIME])
        return is_a_bound and not self._can_be_changed(condition)

    def _settings(self, values: Mapping[str, str]) -> dict[str, str]:
        """From the values that the file assigns, by its own names."""
        symbols = self.symbols
        settings: dict[str, str] = {}
        for symbol, value in values.items():
            if symbol in symbols.stand_ins:
                was_set, set_to = symbols.stand_ins[symbol]
                settings |= {was_set: "1", set_to: value}
            elif symbol in symbols.species:
                settings[symbols.name(symbol)] = symbols.reading.whole(
                    symbols.as_amount(symbol, value, symbols.running)
                )
            else:
                settings[symbols.name(symbol)] = value
        return settings

    def _values(self, event: "libsbml.Event", name: str) -> dict[str, str]:
        symbols = self.symbols
        values = {
            item.getVariable(): symbols.assigned_value(item.getVariable(), item.getMath(), symbols.running)
            for item in event.getListOfEventAssignments()
        }
        for symbol in values.keys() & symbols.species.keys():
            if symbols.species[symbol].getCompartment() in values:
                raise refuse(f"an event ({name}) that sets both a compartment and a species in it", "Split it in two.")
        return values

    def add(self, event: "libsbml.Event") -> None:
        name = event.getId() or "without a name"
        trigger = event.getTrigger()
        if trigger is None or not trigger.isSetMath():
            raise ModelError(f"The event {name} has no trigger. Give it one.")
        condition = self.symbols.running.formula(trigger.getMath(), {})
        values = self._values(event, name)
        if not values:
            return
        at_start = trigger.isSetInitialValue() and not trigger.getInitialValue()
        is_persistent = trigger.getPersistent() or not trigger.isSetPersistent()
        snapshot = bool(event.getUseValuesFromTriggerTime())
        has_priority = event.isSetPriority() and event.getPriority().isSetMath()
        priority = self._text(event.getPriority().getMath()) if has_priority else None

        delay = event.getDelay().getMath() if event.isSetDelay() else None
        spec: Event
        if delay is None or (delay.isNumber() and delay.getValue() == 0):
            spec = {"when": condition.text, "set": self._settings(values), "at_start": at_start, "snapshot": snapshot}
            can_be_undone = self.symbols.model.getNumEvents() > 1 and self._can_be_changed(condition)
        else:
            has_one_at_most = not is_persistent or self._holds_only_once(condition)
            queue = Queue(self.symbols, event.getId() or "event", 1 if has_one_at_most else self.max_pending)
            spec = self._when_due(queue, condition, self._text(delay), values, snapshot=snapshot)
            self._keep(queue, condition, self._text(delay), at_start=at_start, is_persistent=is_persistent)
            can_be_undone = True
        if can_be_undone and not is_persistent:
            spec["persistent"] = False
        self._acting.append(_Ranked(spec, priority))

    def _when_due(
        self, queue: Queue, condition: Formula, delay: str, values: Mapping[str, str], *, snapshot: bool
    ) -> Event:
        due = queue.keep("due", f"{_TIME} + {delay}")
        if snapshot:  # a plain number needs no slots
            values = {x: queue.keep(x, text) if _reads_a_name(text) else text for x, text in values.items()}
        # `time > 1` turns true just after 1, so with a delay of 1 the event belongs with those of `time > 2`.
        comparisons = _comparisons_of_time(condition)
        has_come = f"{_TIME} {'>' if comparisons and comparisons <= {'<', '>'} else '>='} {due}"
        # `has_acted` makes the condition false for a moment, so that two firings of one time both act.
        return {
            "when": f"{queue.length} > 0 and {queue.has_acted} == 0 and {has_come}",
            "set": self._settings(values) | {queue.has_acted: "1"},
        }

    def _keep(self, queue: Queue, condition: Formula, delay: str, *, at_start: bool, is_persistent: bool) -> None:
        """Add the events that fill and empty a queue."""
        latest_delay = queue.parameter("delay")
        self._bookkeeping += [
            {"when": f"{latest_delay} < 0", "error": f"The delay of the event {queue.name!r} is negative. Check it."},
            {"when": f"{queue.has_acted} > 0", "set": queue.leaving()},
            {"when": condition.text, "set": queue.joining() | {latest_delay: delay}, "at_start": at_start},
        ]
        if is_persistent:
            message = (
                f"Over {queue.slots} firings of the event {queue.name!r} wait for their delays. "
                "Load the file with a larger `max_pending` (--max-pending)."
            )
            self._bookkeeping.append({"when": f"{queue.length} > {queue.slots}", "error": message})
        else:
            self._bookkeeping.append({"when": f"not {condition.text}", "set": {queue.length: "0"}})

    def add_constraint(self, constraint: "libsbml.Constraint") -> None:
        if not constraint.isSetMath():
            return
        message = (
            f"The file's constraint {self.sbml.formulaToL3String(constraint.getMath())} fails there, and SBML calls "
            "what follows invalid. To go on all the same, load it with ignore_constraints=True (--ignore-constraints)."
        )
        self._constraints.append(
            {"when": f"not {self._text(constraint.getMath())}", "persistent": False, "error": message}
        )

    def in_order(self) -> list[Event]:
        """Where the priorities settle the order once and for all, the list has it, and like events can share code."""
        given = [priority for _, priority in self._acting if priority is not None]
        if len(self._acting) == 1:
            return [*self._bookkeeping, self._acting[0].event, *self._constraints]
        if not any(map(_reads_a_name, given)) and len(set(map(self.symbols.value, given))) == len(given):
            ranked = sorted(self._acting, key=lambda one: -self.symbols.value(one.priority or "0"))
            return [*self._bookkeeping, *(event for event, _ in ranked), *self._constraints]
        acting = [event | {"priority": priority or "0"} for event, priority in self._acting]
        return [*self._bookkeeping, *acting, *(event | {"priority": _LAST} for event in self._constraints)]


def _reads_a_name(text: str) -> bool:
    """Or calls a function. The e of 1e-05 is neither."""
    return bool(re.search(r"(?<![0-9.])[^\W\d]", text))
