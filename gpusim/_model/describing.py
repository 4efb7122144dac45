"""A model in words: what it is made of, and how its file was read."""

import re

import numpy as np

from .._display import Block, Grid, first_few
from .checks import as_list
from .value import Schedule, Value
from .written import Written

_MOST_LINES, _MOST_IN_A_LINE, _LONGEST = 20, 8, 160


def _cut(text: str) -> str:
    return text if len(text) <= _LONGEST else text[: _LONGEST - 1] + "…"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _value(value: Value | str) -> str:
    if isinstance(value, str):
        return value
    is_scheduled = isinstance(value.content, Schedule)
    numbers = value.content.values if isinstance(value.content, Schedule) else value.content
    low, high = (
        f"{end:.0f}" if end % 1 == 0 and abs(end) < 1e15 else f"{end:.6g}" for end in (np.min(numbers), np.max(numbers))
    )
    along = " and ".join([*["time"] * is_scheduled, *value.axes])
    return (low if low == high else f"{low} to {high}") + (f" by {along}" if along else "")


def _law(spec: str | dict[str, object]) -> str:
    return spec if isinstance(spec, str) else ", ".join(f"{key} {value}" for key, value in spec.items())


def _time(written: Written, text: object) -> str:
    """An event's dates were turned into days when it was read."""
    is_number = re.fullmatch(r"[0-9]{1,6}(\.[0-9]*)?", str(text))
    return written.context.calendar.describe(float(str(text))) if is_number else str(text)


def _events(written: Written) -> list[str]:
    lines = []
    for spec in written.event_specs:
        times = spec["time"] if isinstance(spec.get("time"), list) else [spec.get("time")]
        when = f"at {', '.join(first_few([_time(written, x) for x in as_list('time', times)], 3))}"
        when = f"when {spec['when']}" if "when" in spec else when
        when += f", every {spec['every']}" if "every" in spec else ""
        when += f", until {_time(written, spec['until'])}" if "until" in spec else ""
        parts = [part for key in ("let", "set") if isinstance(part := spec.get(key), dict)]
        when += f", with priority {spec['priority']}" if "priority" in spec else ""
        actions = [f"{name} = {value}" for part in parts for name, value in part.items()]
        if "error" in spec:
            actions.append("stop with an error")
        lines.append(f"{when}: {', '.join(actions)}")
    return lines


def _in_lines(items: list[str]) -> list[str]:
    """Short items share a line."""
    lines: list[str] = []
    for item in first_few(items, _MOST_LINES):
        if lines and len(lines[-1]) + len(item) < 90:
            lines[-1] += f", {item}"
        else:
            lines.append(item)
    return lines


def describe(written: Written, units: str) -> list[Block]:
    sizes = " × ".join(f"{len(axis):,} {axis.plural}" for axis in written.axes)
    title = f"{len(written.species):,} species, {_count(len(written.reactions), 'reaction')}"
    start_date = written.context.calendar.to_spec()
    sections = {
        "reactions": [reaction.text for reaction in written.reactions],
        **{axis.name: [", ".join(first_few(list(map(str, axis.labels)), _MOST_IN_A_LINE))] for axis in written.axes},
        "initial": _in_lines([f"{name} = {_value(value)}" for name, value in written.initial.items()]),
        "parameters": _in_lines([f"{name} = {_value(value)}" for name, value in written.parameters.items()]),
        "tables": _in_lines([f"{name}, from 0 to {len(table) - 1}" for name, table in written.scope.tables.items()]),
        "derived": [f"{name} = {text}" for name, text in written.derived.items()],
        "stages": _in_lines([f"{count} for {name}" for name, count in written.stages.counts.items()]),
        "matrices": _in_lines([f"{name} over {axis.name}" for name, (axis, _) in written.matrices.items()]),
        "mobility": [f"{', '.join(flows.rates)} along {flows.axis.name}" for flows in written.mobility],
        "events": _events(written),
        "observations": [f"{name}: {_law(spec)}" for name, spec in written.observation_specs.items()],
        "priors": [f"{name}: {law}" for name, law in written.priors.items()],
        "time": [f"in days from {start_date}"] if start_date else [],
        "units": [units],
    }
    rows = [
        ["" if index else name, line if name == "units" else _cut(line)]
        for name, lines in sections.items()
        for index, line in enumerate(first_few(lines, _MOST_LINES))
    ]
    return [f"gpusim.Model: {title}" + (f" in {sizes}" if sizes else ""), Grid(rows)]
