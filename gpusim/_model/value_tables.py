"""Values from tables. A long table has a column for each axis; a wide one has a column for each stratum of one."""

import numpy as np

from .._errors import ModelError, brief, check_number
from .axes import PATCH, Axis, name_column
from .checks import Spec, check_flag, check_keys
from .dates import looks_like_date
from .tables import DATE_COLUMNS, FILE_KEYS, NAME_COLUMNS, TIME_COLUMNS, Table, is_number
from .value import Context, Value, make_schedule

_TIME = "time"
_TIME_KEYS = (_TIME, "interpolation", "day_first", "time_origin", "time_unit")


def _is_unique(table: Table, columns: list[int]) -> bool:
    return len({tuple(line.cells[column] for column in columns) for line in table.lines}) == len(table.lines)


def _wide_axis(table: Table, axes: list[Axis], taken: list[int]) -> Axis | None:
    """The axis whose labels head the columns. One that heads only most of them has lost a column, and must be told."""
    headings = [cell for index, cell in enumerate(table.header.cells if table.header else []) if index not in taken]
    hits = {axis: len({axis.find(cell) for cell in headings if cell} - {None}) for axis in axes}
    return next((axis for axis in sorted(axes, key=lambda axis: -hits[axis]) if 2 * hits[axis] > len(axis)), None)


def _holds_labels(table: Table, axis: Axis, taken: list[int]) -> int | None:
    """A column of words that are mostly this axis's labels, whatever its heading."""
    for column in range(len(table.lines[0].cells)):
        cells = [line.cells[column] for line in table.lines]
        mostly = 2 * sum(axis.find(cell) is not None for cell in cells) > len(cells)
        if column not in taken and mostly and not all(map(is_number, cells)):
            return column
    return None


def _axis_columns(table: Table, spec: Spec, context: Context, taken: list[int], required: bool) -> dict[str, int]:
    found: dict[str, int] = {}
    for axis in context.axes:
        if axis.name in spec or (axis.name != PATCH and table.find([axis.name]) is not None):
            found[axis.name] = table.column(spec.get(axis.name), [axis.name], axis.name)
    for axis in reversed(list(context.axes)):  # patches last, since their column has so many possible headings
        used = [*taken, *found.values()]
        if axis.name in found:
            continue
        if (column := _holds_labels(table, axis, used)) is not None and axis.name != PATCH:
            found[axis.name] = column
        elif axis.name == PATCH:
            headed = any(table.find([name]) not in (None, *used) for name in NAME_COLUMNS)
            if column is not None or headed or (required and not found):
                found[PATCH] = name_column(table, None, PATCH, used, axis)
    return found


def _key_columns(table: Table, spec: Spec, context: Context) -> dict[str, int]:
    """The columns that say where and when each row belongs. One that tells no rows apart is only a note."""
    needs_time = not context.axes or _TIME in spec or "interpolation" in spec
    time = table.find((*TIME_COLUMNS, *DATE_COLUMNS))
    if needs_time:
        time = table.column(spec.get(_TIME), (*TIME_COLUMNS, *DATE_COLUMNS), _TIME)
    named = any(name in spec for name in context.axes.names)
    if time is not None and not named and _is_unique(table, [time]):
        only_a_date = not needs_time and table.find(TIME_COLUMNS) is None
        if (
            not only_a_date
            or context.calendar.start is not None
            or not _axis_columns(table, spec, context, [time], False)
        ):
            return {_TIME: time}
    keys = _axis_columns(table, spec, context, [] if time is None else [time], required=time is None)
    if time is not None and not (keys and _is_unique(table, list(keys.values())) and _TIME not in spec):
        return {_TIME: time, **keys}
    return keys


def _times(table: Table, column: int, spec: Spec, context: Context) -> np.ndarray:
    cells = [line.cells[column] for line in table.lines]
    dated = table.find(DATE_COLUMNS) == column or any(map(looks_like_date, cells))
    if not dated and not all(map(context.calendar.is_date, cells)):
        origin = check_number("`time_origin`", spec.get("time_origin", 0))
        unit = check_number("`time_unit`", spec.get("time_unit", 1), positive=True)
        return (np.array(table.numbers([(line, column) for line in table.lines])) - origin) * unit
    if spec.keys() & {"time_origin", "time_unit"}:
        raise ModelError(f"{table.path} has dates, which `start_date` places. Drop `time_origin` and `time_unit`.")
    day_first = check_flag("day_first", spec["day_first"]) if "day_first" in spec else None
    return context.calendar.column([(line.cells[column], table.place(line)) for line in table.lines], day_first)


def _wide_columns(table: Table, axis: Axis, taken: list[int]) -> list[int]:
    assert table.header is not None
    table.check_widths()
    columns = [index for index, name in enumerate(table.header.cells) if name and index not in taken]
    # Beside the strata there may be other columns, such as a total. If a stratum is missing, one is its misspelling.
    known = [index for index in columns if axis.find(table.header.cells[index]) is not None]
    numeric = [index for index in columns if index in known or is_number(table.lines[0].cells[index])]
    columns = known if len(known) >= len(axis) else numeric
    place = table.place(table.header)
    order = axis.permutation([(table.header.cells[index], place) for index in columns], place)
    return [columns[index] for index in np.argsort(order)]


def from_table(name: str, what: str, spec: Spec, context: Context) -> Value:
    axes = context.axes
    check_keys(what, spec, (*FILE_KEYS, "column", PATCH, *axes.names, *_TIME_KEYS))
    if PATCH in spec and PATCH not in axes.names:
        raise ModelError(
            f"{what} is given by patch, but the model has no `patches`. Add them, or drop the key `patch`."
        )
    table = Table(spec, context.folder)
    is_one_row = "rows" in spec and len(table.lines) == 1 and not spec.keys() & {*_TIME_KEYS, *axes.names}
    if is_one_row and ("column" in spec or table.find([name, "value"]) is not None or not axes):
        column = table.column(spec.get("column"), (name, "value"), "column")
        return Value((), np.array(table.numbers([(table.lines[0], column)])[0]))
    keys = _key_columns(table, spec, context)
    taken, wide = list(keys.values()), None
    if "column" not in spec and table.find([name, "value"]) is None:
        wide = _wide_axis(table, [axes[other] for other in axes.without(keys)], taken)
    if not keys and not (wide and len(table.lines) == 1):
        wanted = " or ".join(map(repr, axes.names))
        raise table.fail(table.header or table.lines[0], f"no column says where each row belongs. Head one {wanted}.")
    columns = (
        _wide_columns(table, wide, taken)
        if wide
        else [table.column(spec.get("column"), (name, "value"), "column", taken)]
    )
    numbers = np.reshape(
        table.numbers([(line, column) for line in table.lines for column in columns]), (-1, len(columns))
    )

    # Each row has a position along each key. Together they must fill the grid once.
    times, positions, labels = np.empty(0), {}, {}
    for key, column in keys.items():
        if key == _TIME:
            times, positions[key] = np.unique(_times(table, column, spec, context), return_inverse=True)
            labels[key] = [f"the time {context.calendar.describe(time).removeprefix('t = ')}" for time in times]
        else:
            positions[key] = np.array([axes[key].index(line.cells[column], table.place(line)) for line in table.lines])
            labels[key] = [f"the {axes[key].noun} {brief(label)}" for label in axes[key].labels]
    grid = _fill(table, positions, labels, numbers)
    found = [*keys, wide.name] if wide else list(keys)
    names = axes.ordered(found)
    grid = (grid if wide else grid[..., 0]).transpose([found.index(key) for key in (_TIME, *names) if key in found])
    if _TIME not in keys:
        return Value(names, grid)
    interpolation = spec.get("interpolation", "step")
    return Value(names, make_schedule(f"{what} in {table.path}", times, grid, interpolation, context.calendar))


def _fill(
    table: Table, positions: dict[str, np.ndarray], labels: dict[str, list[str]], numbers: np.ndarray
) -> np.ndarray:
    shape = [len(names) for names in labels.values()]

    def describe(flat: int) -> str:
        indices = np.unravel_index(flat, shape)
        return " and ".join(names[index] for names, index in zip(labels.values(), indices, strict=True))

    flats = np.ravel_multi_index(tuple(positions.values()), shape) if shape else np.zeros(1, int)
    order = np.argsort(flats, kind="stable")
    for row in order[1:][np.diff(flats[order]) == 0]:
        raise table.fail(table.lines[row], f"{describe(flats[row])} is repeated. Keep one row for it.")
    if len(flats) < np.prod(shape, dtype=float):
        missing = int(np.argmax(np.append(flats[order], -1) != np.arange(len(flats) + 1)))
        if len(shape) == 1:
            raise ModelError(
                f"{table.path} has no entry for {describe(missing)}. Add one after line {table.lines[-1].number}."
            )
        neighbour = table.lines[order[max(missing - 1, 0)]]
        raise table.fail(
            neighbour, f"there is no row beside this one for {describe(missing)}. Add one, with 0 if need be."
        )
    return numbers[order].reshape(*shape, -1)
