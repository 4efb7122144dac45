"""Numbers that a run can set or sweep, though they are no parameters: "beta.2", "I.initial".

The first is a schedule's value at the third of its times, and the second an initial count. No name of a user's has a
full stop. A swept schedule becomes the rest of it, plus each swept value times a schedule that is 1 at its own time.
"""

import dataclasses
from collections.abc import Iterable

import numpy as np

from .._expressions import Node, Op, combine, parameter
from .value import Schedule, Value

INITIAL = "initial"


def schedule_place(parameters: dict[str, Value], name: object) -> tuple[str, int] | None:
    """The schedule that a name is a value of, and which."""
    whole, _, index = str(name).partition(".")
    content = parameters[whole].content if whole in parameters else None
    if isinstance(content, Schedule) and index.isdecimal() and str(int(index)) == index:
        return (whole, int(index)) if int(index) < len(content.times) else None
    return None


def schedule_of(value: Value) -> Schedule:
    assert isinstance(value.content, Schedule)
    return value.content


def with_value_at(whole: Value, index: int | slice, new: np.ndarray | float) -> Value:
    values = schedule_of(whole).values.copy()
    values[index] = new
    return Value(whole.axes, dataclasses.replace(schedule_of(whole), values=values))


def spelled_out(parameters: dict[str, Value], swept: Iterable[str]) -> tuple[dict[str, Value], dict[Node, Node]]:
    """Return the hidden parameters that swept schedules need, and the expression that stands for each schedule."""
    hidden, terms = dict[str, Value](), dict[str, list[Node]]()
    for name in swept:
        if place := schedule_place(parameters, name):
            whole, index = place
            schedule, rest, weight = schedule_of(parameters[whole]), f"{whole}.rest", f"{name}.weight"
            is_own = 1.0 * (np.arange(len(schedule.times)) == index)
            hidden[rest] = with_value_at(hidden.get(rest, parameters[whole]), index, 0)
            hidden[weight] = Value((), dataclasses.replace(schedule, values=is_own))
            terms.setdefault(whole, [parameter(rest)]).append(parameter(name) * parameter(weight))
    return hidden, {parameter(whole): combine(Op.ADD, own) for whole, own in terms.items()}
