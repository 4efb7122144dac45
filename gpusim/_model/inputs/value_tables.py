"""Values from tables. A long table has a column for each axis; a wide one has a column for each stratum of one."""

import math

import numpy as np

from ..._errors import ModelError, brief, check_number
from ..cells.axes import Axis
from ..checks import Spec, check_keys, refuse_keys
from ..value import Context, Value, make_schedule
from .table_reader import FILE_KEYS, PATCH, TableReader, adds_up_repeats
from .table_times import TIME_KEYS, TableTimes
from .tables import is_number

_TIME = "time"
_FILL = "or give the table a `default` for what it lacks"


def _wide_axis(reader: TableReader, axes: list[Axis]) -> Axis | None:
    """The axis whose labels head some of the columns."""
    headings = [reader.table.headings[index] for index in reader.unread]
    hits = {axis: len({axis.find(text) for text in headings if text} - {None}) for axis in axes}
    return max((axis for axis in axes if hits[axis]), key=lambda axis: hits[axis], default=None)


def _wide_columns(reader: TableReader, axis: Axis) -> dict[int, int]:
    """By position along the axis. Where a stratum is missing, a column of numbers may be its misspelling."""
    table, found = reader.table, dict[int, int]()
    reader.check_header()
    is_whole = len({axis.find(table.headings[index]) for index in reader.unread} - {None}) == len(axis)
    for index in reader.unread:
        text = table.headings[index]
        if reader.is_left_out(text, axis):
            reader.claim(index)
        elif axis.find(text) is not None or not (is_whole or not is_number(table.columns[index].cell(0))):
            position = axis.index(text, table.place(), f" To leave the column out, add ignore = [{text!r}].")
            if position in found:
                raise table.fail(None, f"the {axis.noun} {brief(text)} is repeated. Keep one entry for it.")
            found[position] = reader.claim(index)
    return found


def _is_timed(when: TableTimes, context: Context) -> bool:
    """Without a calendar, dates beside values by place cannot be times, and only say when those were taken."""
    if not context.axes or when.spec.keys() & {*TIME_KEYS, "interpolation"} - set(context.axes.names):
        return True
    return bool(when.columns) and (context.calendar.start is not None or not when.needs_a_calendar)


def _fill(
    reader: TableReader, positions: dict[str, np.ndarray], labels: dict[str, list[str]], numbers: np.ndarray
) -> np.ndarray:
    """Each row has a position along each key. Together they must fill the grid once. `numbers` is (row, column)."""
    table, shape = reader.table, [len(names) for names in labels.values()]

    def describe(flat: int) -> str:
        indices = np.unravel_index(flat, shape)
        return " and ".join(names[index] for names, index in zip(labels.values(), indices, strict=True))

    flats = np.ravel_multi_index(tuple(positions.values()), shape) if shape else np.zeros(1, int)
    reader.check_sums(flats, list(numbers.T))
    order = np.argsort(flats, kind="stable")
    for row in [] if adds_up_repeats(reader.spec) else order[1:][np.diff(flats[order]) == 0]:
        raise table.fail(row, f'{describe(flats[row])} is repeated. Keep one row for it, or add repeats = "sum".')
    present = np.unique(flats)
    if len(present) < np.prod(shape, dtype=float) and "default" not in reader.spec:
        for key, names in labels.items():
            _refuse_missing(reader, [names[k] for k in np.setdiff1d(np.arange(len(names)), positions[key])[:6]])
        missing = int(np.argmax(np.append(present, -1) != np.arange(len(present) + 1)))
        neighbour = int(np.argmax(flats == present[max(missing - 1, 0)]))
        raise table.fail(neighbour, f"there is no row beside this one for {describe(missing)}. Add one, {_FILL}.")
    grid = np.full((int(np.prod(shape)), numbers.shape[1]), _default(reader.spec))
    grid[present] = 0
    np.add.at(grid, flats, numbers)
    return grid.reshape(*shape, -1)


def _default(spec: Spec) -> float:
    return check_number("A table's `default`", spec.get("default", 0))


def _refuse_missing(reader: TableReader, missing: list[str]) -> None:
    if missing:
        table, shown = reader.table, ", nor for ".join(missing[:5]) + ", nor for some more" * bool(missing[5:])
        raise ModelError(f"{table.source} has no entry for {shown}. Add one after line {table.line(-1)}, {_FILL}.")


def _labels_of(axis: Axis) -> list[str]:
    return [f"the {axis.noun} {brief(label)}" for label in axis.labels]


def _read_wide(reader: TableReader, axis: Axis, counts: bool) -> np.ndarray:
    columns = _wide_columns(reader, axis)
    if "default" not in reader.spec:
        _refuse_missing(reader, [label for k, label in enumerate(_labels_of(axis)) if k not in columns])
    found = reader.amounts(list(columns.values()), counts=counts)
    for index in reader.unread_amounts:
        if reader.table.columns[index].by_row(str).tolist() == [f"{total:.15g}" for total in found.sum(axis=0)]:
            reader.claim(index)  # their total, of which nothing is lost
    numbers = np.full((len(reader.table), len(axis)), _default(reader.spec))
    numbers[:, list(columns)] = found.T
    return numbers


def _read_numbers(reader: TableReader, name: str, free: list[Axis], counts: bool) -> tuple[np.ndarray, Axis | None]:
    """As (row, column), with the axis that the columns lie along. A column that has the value's name is its own."""
    table = reader.table
    is_named = "column" in reader.spec or reader.find([name]) in reader.unread
    wide = _wide_axis(reader, free)
    if wide is not None and not is_named and reader.find(["value"]) is None:
        numbers = _read_wide(reader, wide, counts)
    else:
        column = reader.column("column", (name, "value"), numeric=True)
        if wide is not None and "column" not in reader.spec:
            text = table.headings[column]
            raise table.fail(
                None,
                f"there is a column {brief(text)} beside those for the {wide.plural}, and either may hold the values. "
                f"Give ignore = [{text!r}] to read theirs, or column = {text!r} for the same value in each.",
            )
        numbers = reader.amounts([column], counts=counts).T
        wide = None
    reader.refuse_unread_axes(axis for axis in free if axis is not wide)
    if not is_named:
        reader.warn_of_unread_amounts()
    return numbers, wide


def from_table(name: str, what: str, spec: Spec, context: Context, *, counts: bool) -> Value:
    axes, calendar = context.axes, context.calendar
    check_keys(what, spec, (*FILE_KEYS, *TIME_KEYS, "interpolation", "default", PATCH, *axes.names))
    if PATCH in spec and PATCH not in axes.names:
        raise ModelError(
            f"{what} is given by patch, but the model has no `patches`. Add them, or drop the key `patch`."
        )
    reader = TableReader(spec, context.folder, [str(spec[_TIME])] if _TIME in spec else [], what, axes)
    table = reader.table
    is_one_row = "rows" in spec and len(table) == 1 and not spec.keys() & {*TIME_KEYS, "interpolation", *axes.names}
    if is_one_row and ("column" in spec or reader.find([name, "value"]) is not None or not axes):
        refuse_keys(table.source, spec, ("default", "unknown", "keep"), "its one row gives a plain number")
        return Value((), reader.amounts([reader.column("column", (name, "value"))], counts=counts)[0, 0, ...])

    when = TableTimes(reader, calendar, "first", {str(spec.get("column", name)), *axes.names})
    is_timed = _is_timed(when, context)
    time_columns = when.columns
    when.claim()
    if spec.get("column") is not None and (own := reader.find([spec["column"]])) is not None:
        reader.claim(own)  # so that no axis takes it
    repeats_times = bool(time_columns) and len(table.columns[time_columns[0]].texts) < len(table)
    needs_one = (repeats_times or not time_columns) and (len(table) > 1 or _wide_axis(reader, list(axes)) is None)
    has_spare_column = "column" in spec or len(reader.unread) > 1 or not time_columns
    keys = reader.axis_columns(list(axes), needs_one=needs_one and has_spare_column)
    if time_columns and not is_timed:
        is_timed = not keys or len(table) > math.prod(axes.shape_of(tuple(keys)))
        reader.read.difference_update(time_columns)
    reader.leave_out_unknown((column, axes[key]) for key, column in keys.items())
    times = when.read() if is_timed else None
    positions = {key: reader.positions(column, axes[key]) for key, column in keys.items()}
    labels = {key: _labels_of(axes[key]) for key in keys}
    numbers, wide = _read_numbers(reader, name, [axes[other] for other in axes.without(keys)], counts)
    if not keys and wide is None:
        refuse_keys(table.source, spec, ("default", "unknown"), "the table names no patch or stratum")
    # One row for each cell, all from before the start, gives values that never change.
    is_once = len(set(zip(*positions.values(), strict=True))) == len(table) or (wide and len(table) == 1)
    if times is not None and is_once and (times <= 0).all() and _TIME not in spec:
        times = None
    if times is None and not keys and len(table) > 1:
        wanted = " or ".join(map(repr, axes.names))
        raise table.fail(None, f"no column says where each row belongs. Head one {wanted}.")
    if times is not None:
        times, at_time = np.unique(times, return_inverse=True)
        positions = {_TIME: at_time, **positions}
        labels = {_TIME: [f"the time {calendar.describe(time).removeprefix('t = ')}" for time in times], **labels}
    grid = _fill(reader, positions, labels, numbers)
    found = [*positions, wide.name] if wide else list(positions)
    names = axes.ordered(found)
    grid = (grid if wide else grid[..., 0]).transpose([found.index(key) for key in (_TIME, *names) if key in found])
    if times is None:
        return Value(names, grid)
    place = f"{table.place(int(at_time.argmin()))}: {what[0].lower()}{what[1:]}"
    return Value(names, make_schedule(place, times, grid, spec.get("interpolation", "step"), calendar))
