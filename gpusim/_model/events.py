"""Events as they are written: when they fire, and what they set."""

import json
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._errors import ModelError, brief, check_choice
from .._expressions import HISTORY, TIME, Node, Op, combine, contains, fold, node, number, truth, walk, where
from .._expressions.distributions import labelled
from .._expressions.parser import parse_expression
from .._files import digest
from .cells.coupling import Positions
from .checks import Spec, as_list, as_mapping, as_text, check_flag, check_keys, is_list
from .inputs.dates import Calendar, read_interval, same_time
from .scope import Scope, at_positions, in_order

_MOST_TIMES = 10**6
_KEYS = ("time", "every", "until", "when", "let", "set", "error", "at_start", "snapshot", "persistent", "priority")


class Timing(NamedTuple):
    """An event fires at each of `times`, and with `every` again and again after its one time."""

    times: tuple[Node, ...]
    every: Node | None
    until: Node | None

    @property
    def roots(self) -> list[Node]:
        return [root for root in (*self.times, self.every, self.until) if root is not None]

    def come_by_now(self) -> Node:
        """How many of its times have come by t."""
        if self.every is None:
            return combine(Op.ADD, [where(time <= TIME, 1, 0) for time in self.times])
        rounds = node(Op.FLOOR, (TIME - self.times[0]) / self.every) + 1
        if self.until is not None:  # the allowance keeps rounding from losing a last time that falls on `until`
            rounds = node(Op.MIN, rounds, node(Op.FLOOR, (self.until - self.times[0]) / self.every + 1e-9) + 1)
        return node(Op.MAX, rounds, 0)


@dataclass(frozen=True)
class Event:
    """It fires whenever its level rises: as its condition turns true, or as another of its times comes."""

    text: str
    key: str  # names it in a stored state, whatever other events the model has
    condition: Node | None
    timing: Timing | None
    settings: dict[Node, Node]  # the new value of each species or parameter that it sets
    assignments: dict[Node, Node]  # the same on average, with a species' stages in its place
    at_start: bool  # whether it fires if it is due at t = 0
    snapshot: bool  # whether values are taken before any event of the same moment acts
    persistent: bool  # whether it stays due when its condition turns false before its turn
    priority: Node | None  # None if it acts before all that have one
    error: str | None  # the message with which it ends the run
    ambiguity: str | None  # see `Network.check_can_run`

    @property
    def level(self) -> Node:
        if self.timing is not None:
            return self.timing.come_by_now()
        assert self.condition is not None
        return where(self.condition, 1, 0)

    @property
    def roots(self) -> list[Node]:
        return [self.level, *self.assignments.values(), *filter(None, [self.priority])]


def plain_event(spec: object, calendar: Calendar) -> dict[str, object]:
    """Check an event's form, and write its numbers and dates as text."""
    if not isinstance(spec, Mapping) or ("time" in spec) == ("when" in spec):
        raise ModelError(f"An event needs `set`, and either `time` or `when`; found {brief(spec)}.")
    check_keys("an event", spec, _KEYS, () if "error" in spec else ("set",))
    settings = spec.get("set", {})
    if not isinstance(settings, Mapping):
        raise ModelError(f"`set` must map names to values, as in {{'X': 1}}; found {brief(settings)}.")
    if "persistent" in spec and "when" not in spec:
        raise ModelError(f"`persistent` is about a condition, so it needs `when`; found {brief(spec)}.")
    if ("every" in spec and ("when" in spec or is_list(spec["time"]))) or ("until" in spec and "every" not in spec):
        raise ModelError(f"An event repeats from one `time`, with `every` and perhaps `until`; found {brief(spec)}.")

    def as_time(value: object) -> str:
        return as_text(calendar.time(value, "An event's time"), "an event's time")

    plain = dict(spec)
    plain["set"] = {name: as_text(value, f"the value of {brief(name)}") for name, value in settings.items()}
    if "let" in spec:
        plain["let"] = {name: as_text(value, brief(name)) for name, value in as_mapping("let", spec["let"]).items()}
    for key in ("time", "until"):
        if key in spec:
            many = key == "time" and is_list(spec[key])
            plain[key] = (
                [as_time(time) for time in as_list("time", spec[key], _MOST_TIMES)] if many else as_time(spec[key])
            )
    for key in ("every", "priority", "error"):
        if key in spec:
            plain[key] = as_text(spec[key], f"an event's `{key}`")
    return plain


def event_key(spec: Spec) -> str:
    """An event stays the same one when its priority changes, as it does when it moves in the list."""
    return digest(json.dumps({key: spec[key] for key in spec if key != "priority"}, sort_keys=True))[:10]


def mentioned_in(spec: Spec) -> list[Node]:
    """The parsed expressions that may name a species."""
    assignments = spec["set"]
    assert isinstance(assignments, Mapping)
    texts = [spec.get("when", "0"), *assignments, *assignments.values(), *as_mapping("let", spec.get("let")).values()]
    texts.append(spec.get("priority", "0"))
    return [parse_expression(text, "an event") for text in texts]


def _target(text: str, scope: Scope, settable: Collection[str], what: str) -> tuple[Node, Positions]:
    written = parse_expression(text, what)
    name = written.args[0] if written.op == Op.INDEX else written
    check_choice(f"species or parameter, set by {what},", name.value if name.op == Op.NAME else text, settable)
    return scope.bind(name, what), scope.positions(written.value, what) if written.op == Op.INDEX else ()


def _local_names(spec: Spec, scope: Scope, what: str, position: int) -> dict[str, Node]:
    """Those of `let`. A draw in one is made once, however many values read it."""
    written = {name: parse_expression(text, what) for name, text in as_mapping("let", spec.get("let")).items()}
    needs = {
        name: [part.value for part in walk(root) if part.op == Op.NAME and part.value in written]
        for name, root in written.items()
    }
    for name in filter(scope.has, written):
        raise ModelError(f"In {what}, `let` has the name {name!r}, which the model uses already. Choose another.")
    local: dict[str, Node] = {}
    for name in in_order(needs, "names of `let`"):
        local[name] = scope.bind_random(labelled(written[name], f"event {position} let {name}"), what, local)
    return local


def _signed_draws(value: Node) -> set[tuple[Node, bool]]:
    """Each draw, without the label that tells it from its like, and whether the value subtracts it."""

    def unlabelled(part: Node, args: list[Node]) -> Node:
        return node(Op.DRAW, *args, value=part.value.law) if part.op == Op.DRAW else part.with_args(args)

    def signed(part: Node, args: list[set[tuple[Node, bool]]]) -> set[tuple[Node, bool]]:
        inner = set[tuple[Node, bool]]().union(*args)
        if part.op == Op.NEG:
            return {(draw, not is_subtracted) for draw, is_subtracted in inner}
        return inner | {(part, False)} if part.op == Op.DRAW else inner

    return fold(fold(value, unlabelled), signed)


def _unshared_draws(values: Collection[Node], what: str) -> str | None:
    """`S - Binomial(S, p)` beside `V + Binomial(S, p)` looks like a transfer, and is two independent draws."""
    earlier: set[tuple[Node, bool]] = set()
    for draws in (_signed_draws(value) for value in values if contains(value, Op.DRAW)):
        for draw, is_subtracted in draws:
            if (draw, not is_subtracted) in earlier:
                return (
                    f"In {what}, {draw.value}(...) is drawn once to take and once more to give, so the two would "
                    f'differ. To move one amount, name it: let = {{moved = "{draw.value}(...)"}}, and use `moved` in '
                    "both values. For two draws, give each a name of its own under `let`."
                )
        earlier |= draws
    return None


def _priority(spec: Spec, scope: Scope, what: str) -> Node | None:
    if "priority" not in spec:
        return None
    if scope.axes:
        raise ModelError(
            f"With patches or strata, {what} cannot have a `priority`. Put the events in the order in which they act."
        )
    return scope.expression(spec["priority"], f"the priority of {what}")


def _timing(spec: Spec, times: list[str], scope: Scope, what: str) -> Timing:
    first, until = tuple(scope.expression(time, what) for time in times), None
    if "until" in spec:
        until = scope.expression(spec["until"], what)
    interval = read_interval(str(spec.get("every")), scope.calendar, what)
    if interval is None:
        return Timing(first, scope.expression(spec["every"], what) if "every" in spec else None, until)
    if not interval.months:
        return Timing(first, number(interval.days), until)
    try:
        since, last = float(times[0]), float(str(spec.get("until", math.inf)))
    except ValueError:
        raise ModelError(f"Months differ in length, so {what} needs dates as its `time` and `until`.") from None
    return Timing(tuple(map(number, scope.calendar.every_few_months(since, interval.months, last))), None, None)


def bind_event(spec: Spec, scope: Scope, settable: Collection[str], position: int) -> Event:
    written = spec.get("time")
    times = [str(time) for time in (written if isinstance(written, list) else [written])]
    listed = ", ".join(times[:3]) + (", ..." if times[3:] else "")
    what = f"the event at {listed}" if "time" in spec else f"the event when {spec['when']}"
    condition = timing = None
    if "time" in spec:
        timing = _timing(spec, times, scope, what)
        if (timing.every or len(times) > 1) and any(
            contains(root, Op.TIME, Op.SPECIES, *HISTORY) for root in timing.roots
        ):
            raise ModelError(f"The times of {what} can use parameters, but not counts or t. Use `when` for that.")
    else:
        condition = truth(scope.expression(spec["when"], what))
    assignments: dict[Node, Node] = {}
    assert isinstance(spec["set"], Mapping)
    local, values = _local_names(spec, scope, what, position), [parse_expression(x, what) for x in spec["set"].values()]
    targets = [(*_target(text, scope, settable, what), value) for text, value in zip(spec["set"], values, strict=True)]
    for leaf, positions, value in sorted(targets, key=lambda target: len(target[1])):  # the narrower one wins
        value = scope.bind_random(labelled(value, f"event {position} sets {leaf.value} {positions}", leaf), what, local)
        assignments[leaf] = where(at_positions(positions), value, assignments.get(leaf, leaf)) if positions else value
    event = Event(
        text=what,
        key=event_key(spec),
        condition=condition,
        timing=timing,
        settings=assignments,
        assignments=assignments,
        at_start=check_flag("at_start", spec.get("at_start", True)),
        snapshot=check_flag("snapshot", spec.get("snapshot", False)),
        persistent=check_flag("persistent", spec.get("persistent", True)),
        priority=_priority(spec, scope, what),
        error=str(spec["error"]) if "error" in spec else None,
        ambiguity=_unshared_draws(values, what),
    )
    if any(contains(root, Op.INCIDENCE) for root in event.roots):
        raise ModelError(f"In {what}, incidence(...) would depend on the output times. Use firings(...).")
    return event


def fixed_times(first: np.ndarray, every: float | None, until: float, what: str) -> np.ndarray:
    """The times of an event whose timing is the same for all paths and cells, up to `until`."""
    if every is None:
        times = np.unique(first)
        return np.asarray(times[~same_time(times, np.append(-np.inf, times[:-1]))])
    rounds = np.floor((until - first[0]) / every + 1e-9) + 1
    if rounds > 10 * _MOST_TIMES:
        raise ModelError(f"There are {rounds:.3g} times of {what}, over the limit of 10,000,000. Raise its `every`.")
    return np.asarray(first[0] + every * np.arange(max(rounds, 0)))
