"""The numbers that are fitted. A name stands for every value that it has, and "beta[London]" for some of them."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import ModelError, brief, check_choice
from ..._model.network import Network
from ..._model.parts import INITIAL
from ..._model.sweep import Varied
from ..._model.value import Schedule, Value
from ..._model.written import Written

MOST_UNKNOWNS = 200  # a proposal's covariance has the square of this
_NAMED = re.compile(r"\s*(?P<name>[^\[\]]*?)\s*(?:\[(?P<labels>.+)\])?\s*")


class Unknown(NamedTuple):
    whole: str  # the parameter or the species
    name: str  # as `parameters` takes it: see `_model/parts.py`
    position: tuple[int, ...]  # along the value's axes
    label: str

    @property
    def is_count(self) -> bool:
        return self.name.endswith(f".{INITIAL}")


def _value(written: Written, name: str) -> Value:
    value = written.value_of(name)
    assert value is not None
    return value


def _parts(written: Written, whole: str) -> dict[str, float | None]:
    """Each with its time, if it is a schedule's."""
    if whole in written.species:
        return {f"{whole}.{INITIAL}": None}
    content = written.parameters[whole].content
    if isinstance(content, Schedule):
        return {f"{whole}.{index}": time for index, time in enumerate(content.times.tolist())}
    return {whole: None}


def _as_time(written: Written, label: str, where: str) -> float | None:
    if written.context.calendar.is_date(label):
        return float(written.context.calendar.times(label, where))
    try:
        return float(label)
    except ValueError:
        return None


def _matching(written: Written, whole: str, labels: list[str], where: str) -> Iterator[Unknown]:
    parts, axes, calendar = _parts(written, whole), written.axes, written.context.calendar
    names, chosen = _value(written, next(iter(parts))).axes, dict[str, int]()
    for label in labels:
        is_a_label = any(axes[name].find(label) is not None for name in names if name not in chosen)
        if not is_a_label and None not in parts.values() and (time := _as_time(written, label, where)) is not None:
            if time not in parts.values():
                times = ", ".join(calendar.describe(own or 0) for own in list(parts.values())[:4])
                raise ModelError(f"{where}: the schedule has no value at that time. Its first are at {times}.")
            parts = {name: own for name, own in parts.items() if own == time}
        elif left := tuple(name for name in names if name not in chosen):
            axis = axes.holding([label], where, left)
            chosen[axis.name] = axis.index(label, where)
        else:
            raise ModelError(f"{where}: {whole!r} has no value by {brief(label)}. In the model, give it one by cell.")
    for name, time in parts.items():
        when = [] if time is None else [str(calendar.dates(np.array(time)))[:10] if calendar.start else f"{time:g}"]
        for position in np.ndindex(axes.shape_of(names)):
            if all(chosen.get(axis, index) == index for axis, index in zip(names, position, strict=True)):
                own = when + [str(axes[axis].labels[index]) for axis, index in zip(names, position, strict=True)]
                yield Unknown(whole, name, position, f"{whole}[{', '.join(own)}]" if own else whole)


def read_unknowns(written: Written, given: object, what: str) -> dict[Unknown, object]:
    """What is said of some values of a name overrules what is said of all of them."""
    if not isinstance(given, Mapping) or not given:
        raise ModelError(f"`{what}` must map at least one name to its {what.removesuffix('s')}; found {brief(given)}.")
    found: dict[Unknown, object] = {}
    for key in sorted(given, key=lambda key: str(key).count(",") + str(key).count("[")):
        named = _NAMED.fullmatch(str(key))
        whole = named["name"] if named else str(key)
        if whole in written.scope.tables:
            raise ModelError(f"The table {whole!r} cannot be fitted. Write Table(a, b, ...), and fit those.")
        check_choice(f"name in `{what}`", whole, [*written.parameters, *written.species])
        labels = [label.strip(" '\"") for label in named["labels"].split(",")] if named and named["labels"] else []
        for unknown in _matching(written, whole, labels, f"{brief(key)} in `{what}`"):
            found[unknown] = given[key]
            if len(found) > MOST_UNKNOWNS:
                raise ModelError(f"`{what}` covers over {MOST_UNKNOWNS} numbers, which is the limit. Fit fewer.")
    return found


def varied(written: Written, unknowns: Sequence[Unknown], values: np.ndarray, along: str) -> dict[str, Varied]:
    """`values` is (point, unknown). A count is rounded."""
    found: dict[str, Varied] = {}
    for unknown, column in zip(unknowns, values.T, strict=True):
        if unknown.name not in found:
            usual = _value(written, unknown.name)
            found[unknown.name] = Varied((along,), usual.axes, np.repeat([np.asarray(usual.content)], len(values), 0))
        np.moveaxis(found[unknown.name].array, 0, -1)[unknown.position] = column.round() if unknown.is_count else column
    return found


def usual_values(network: Network, unknowns: Sequence[Unknown]) -> np.ndarray:
    """The model's own, which are valid. A count that is drawn has its mean."""
    written, axes = network.written, network.axes

    def usual(unknown: Unknown) -> np.ndarray:
        if unknown.is_count and isinstance(written.initial[unknown.whole], str):
            count = network.evaluate(network.initial[written.stages.of(unknown.whole)[0]])
            return np.broadcast_to(count, network.cells).reshape(axes.shape)
        return np.asarray(_value(written, unknown.name).content)

    return np.array([usual(unknown)[unknown.position] for unknown in unknowns], float)


def as_parameters(written: Written, unknowns: Sequence[Unknown], values: np.ndarray) -> dict[str, object]:
    """One point, as `parameters` takes it."""
    parts = varied(written, unknowns, values[None], "point")
    specs = {name: Value(part.axes, part.array[0]).to_spec(written.axes) for name, part in parts.items()}
    changed = written.with_parameters(specs).parameter_specs
    return {
        one.name if one.is_count else one.whole: specs[one.name] if one.is_count else changed[one.whole]
        for one in unknowns
    }


def is_whole(written: Written, unknowns: Sequence[Unknown], whole: str) -> bool:
    """Whether every value of a name is fitted."""
    return set(_matching(written, whole, [], whole)) <= set(unknowns)
