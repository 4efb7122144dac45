"""The values of parameters and initial counts: a number, one a patch, or a schedule in time."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import ModelError, brief, check_choice, check_number
from .patches import Patches, check_keys, name_column
from .tables import FILE_KEYS, TIME_COLUMNS, Table


@dataclass(frozen=True, eq=False)
class Schedule:
    """A parameter that holds each value from its time on, or runs straight between them."""

    times: np.ndarray
    values: np.ndarray
    linear: bool

    def at(self, times: Any) -> Any:
        if self.linear:
            return np.interp(times, self.times, self.values)
        return self.values[np.searchsorted(self.times, times, side="right") - 1]


Value = float | np.ndarray | Schedule


def number_array(what: str, values: Any) -> np.ndarray:
    try:
        array = np.asarray(values)
    except (ValueError, OverflowError):
        array = np.array(None)
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise ModelError(f"{what} must hold finite numbers, in rows of equal length; found {brief(values)}.")
    return array.astype(float)


def _schedule(what: str, times: Any, values: Any, spec: Mapping[str, Any]) -> Schedule:
    times, values = number_array(f"The times of {what}", times), number_array(f"The values of {what}", values)
    if times.ndim != 1 or times.shape != values.shape or not times.size:
        raise ModelError(f"The schedule of {what} needs one value for each time, and at least one.")
    if (np.diff(times) <= 0).any():
        raise ModelError(f"The times of {what} must rise, with none repeated.")
    if times[0] > 0:
        raise ModelError(f"The schedule of {what} starts at t = {times[0]:g}. Add its value at t = 0.")
    kind = check_choice("interpolation", spec.get("interpolation", "step"), ("step", "linear"))
    return Schedule(times, values, kind == "linear")


def _from_table(name: str, what: str, spec: Mapping[str, Any], patches: Patches | None, folder: Path) -> Value:
    check_keys(what, spec, (*FILE_KEYS, "column", "patch", "time", "interpolation"))
    table = Table(spec, folder)
    timed = patches is None or "time" in spec or "interpolation" in spec or table.find(TIME_COLUMNS) is not None
    if timed and "patch" not in spec:
        key = table.column(spec.get("time"), TIME_COLUMNS, "time")
    else:
        key = name_column(table, spec.get("patch"), "patch", patches)
    column = table.column(spec.get("column"), (name, "value"), "column", [key])
    values = np.array(table.numbers([(line, column) for line in table.lines]))
    if timed and "patch" not in spec:
        times = np.array(table.numbers([(line, key) for line in table.lines]))
        order = np.argsort(times, kind="stable")
        for repeat in order[1:][np.diff(times[order]) == 0]:
            raise table.fail(table.lines[repeat], f"the time {times[repeat]:g} is repeated. Keep one row for it.")
        return _schedule(f"{what} in {table.path}", times[order], values[order], spec)
    if patches is None:
        raise ModelError(f"{what} is given by patch, but the model has no `patches`.")
    labels = [(line.cells[key], f"{table.path}, line {line.number}") for line in table.lines]
    return values[np.argsort(patches.permutation(labels, str(table.path)))]


def read_value(name: str, what: str, spec: Any, patches: Patches | None, folder: Path, default: float | None) -> Value:
    """Read one parameter or initial count. `default` fills the patches that a mapping leaves out."""
    if hasattr(spec, "to_series") and spec.ndim == 1:  # xarray
        spec = spec.to_series() if spec.dims[0] in spec.coords else spec.values
    if isinstance(spec, Mapping) and "file" in spec:
        return _from_table(name, what, spec, patches, folder)
    if isinstance(spec, Mapping) and "times" in spec:
        check_keys(what, spec, ("times", "values", "interpolation"), ("values",))
        return _schedule(what, spec["times"], spec["values"], spec)
    if isinstance(spec, str) or not np.iterable(spec):
        return check_number(what, spec[()] if isinstance(spec, np.ndarray) else spec)
    if patches is None:
        raise ModelError(
            f"{what} has several values, but the model has no `patches`. For a change in time write "
            "{times = [...], values = [...]}; for a sweep, pass the values to the run as `parameters`."
        )
    if hasattr(spec, "items"):
        entries = [(key, value) for key, value in spec.items() if key != "default"]
        if "default" in (given := dict(spec.items())):
            default = check_number(f"The default of {what}", given["default"])
        if default is not None:
            named = {patches.index(key, what) for key, _ in entries}
            entries += [(key, default) for index, key in enumerate(patches.names) if index not in named]
        order = np.argsort(patches.permutation([(key, what) for key, _ in entries], what))
        return np.array([check_number(f"{what} in patch {key}", value) for key, value in entries])[order]
    values = number_array(what, spec)
    patches.check_positional(what)
    if values.shape not in ((len(patches),), patches.shape):
        raise ModelError(f"{what} has shape {values.shape}, but there are {len(patches)} patches. Give one value each.")
    return values.ravel()


def value_spec(value: Value) -> Any:
    """The inverse of `read_value`, in plain lists."""
    if isinstance(value, Schedule):
        kind = "linear" if value.linear else "step"
        return {"times": value.times.tolist(), "values": value.values.tolist(), "interpolation": kind}
    return value.tolist() if isinstance(value, np.ndarray) else value
