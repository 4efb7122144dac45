"""Reads a value in any form: a number, lists, a mapping from labels, a schedule, a table, or a labelled array."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from .._errors import ModelError, check_number
from .cells.axes import Axis, Names
from .checks import Spec, as_list, check_keys, is_list, number_array
from .inputs.date_texts import looks_like_date, looks_packed, read_date
from .inputs.value_tables import from_table
from .value import Context, Schedule, Value, make_schedule

if TYPE_CHECKING:
    import pandas
    import xarray

_MOST_TIMES = 10**7


def is_labelled(spec: object) -> bool:
    """Whether it is a DataArray. Asking xarray would take half a second, to import it."""
    return hasattr(spec, "dims") and hasattr(spec, "coords")


def align(what: str, array: "xarray.DataArray", context: Context) -> tuple[Names, Names, np.ndarray]:
    """Return an array's other dimensions, its axes, and its values in that order, sorted as the model's labels are."""
    dimensions = [str(name) for name in array.dims]
    names = context.axes.ordered(dimensions)
    others = tuple(name for name in dimensions if name not in names)
    values = np.asarray(array.transpose(*others, *names).values)
    for position, name in enumerate(names, len(others)):
        axis = context.axes[name]
        if name in array.coords:
            order = axis.permutation([(label, what) for label in array.coords[name].values.tolist()], what)
            values = values.take(np.argsort(order), position)
        elif values.shape[position] != len(axis):
            raise ModelError(
                f"{what} has {values.shape[position]} values along {name!r}, for {len(axis)} {axis.plural}. "
                "Give one value each."
            )
        else:
            axis.check_positional(what)
    return others, names, values


class _Reader:
    """Counts have a `default`, for labels that a mapping leaves out. `free` holds the axes left for a part."""

    def __init__(self, name: str, context: Context, default: float | None) -> None:
        self.name, self.context, self.axes, self.default = name, context, context.axes, default

    def read(self, what: str, spec: object, free: Names) -> Value:
        if is_labelled(spec):
            return self._labelled(what, cast("xarray.DataArray", spec), free)
        if hasattr(spec, "to_xarray"):
            return self._pandas(what, cast("pandas.Series | pandas.DataFrame", spec), free)
        if isinstance(spec, Mapping) and "file" in spec:
            return from_table(self.name, what, spec, self.context, counts=self.default is not None)
        if isinstance(spec, Mapping) and ("times" in spec or spec.keys() == {"axes", "values"}):
            return self._explicit(what, spec, free)
        if not np.iterable(spec) or isinstance(spec, str):
            number = spec[()] if isinstance(spec, np.ndarray) else spec
            if looks_like_date(number):
                number = self.context.calendar.time(number, what)
            return Value((), np.array(check_number(what, number)))
        if not free:
            cause = "no axis is left for them" if self.axes else "the model has no `patches`"
            raise ModelError(
                f"{what} has several values, but {cause}. For a change in time write "
                "{times = [...], values = [...]}; for a sweep, pass the values to the run as `parameters`."
            )
        return self._mapping(what, spec, free) if isinstance(spec, Mapping) else self._positional(what, spec, free)

    def _positional(self, what: str, spec: object, free: Names) -> Value:
        values = number_array(what, spec)
        fits: list[Names] = [
            (name,) for name in free if values.shape in ((len(self.axes[name]),), self.axes[name].lattice)
        ]
        fits += [free] if len(free) > 1 and values.shape == self.axes.shape_of(free) else []
        sizes = " and ".join(f"{len(self.axes[name])} {self.axes[name].plural}" for name in free)
        if not fits:
            raise ModelError(f"{what} has shape {values.shape}, but there are {sizes}. Give one value each.")
        if len(fits) > 1:
            raise ModelError(
                f"{what} could lie along more than one axis, since there are {sizes}. "
                f"Name the axis, as in {{{fits[-1][-1]} = [...]}}."
            )
        for name in fits[0]:
            self.axes[name].check_positional(what)
        return Value(fits[0], values.reshape(self.axes.shape_of(fits[0])))

    def _mapping(self, what: str, spec: Mapping[object, object], free: Names) -> Value:
        keys = [key for key in spec if key != "default"]
        if len(spec) == 1 and keys and keys[0] in free and all(self.axes[name].find(keys[0]) is None for name in free):
            axis, inner = self.axes[str(keys[0])], spec[keys[0]]  # as in {age = [1, 2, 3]}
            if not isinstance(inner, Mapping):
                return self.read(what, inner, (axis.name,))
            return self._along(what, axis, inner, free)
        return self._along(what, self.axes.holding(keys, what, free) if keys else self.axes[free[0]], spec, free)

    def _along(self, what: str, axis: Axis, spec: Mapping[object, object], free: Names) -> Value:
        rest = tuple(name for name in free if name != axis.name)
        entries = [
            (key, self.read(f"{what} in {axis.name} {key}", x, rest)) for key, x in spec.items() if key != "default"
        ]
        default = spec.get("default", self.default)
        if default is not None:
            filler = self.read(f"{what}, by default,", default, rest)
            named = {axis.index(key, what) for key, _ in entries}
            entries += [(key, filler) for index, key in enumerate(axis.labels) if index not in named]
        order = np.argsort(axis.permutation([(key, what) for key, _ in entries], what))
        return self._stacked(what, axis.name, [entries[index][1] for index in order])

    def _stacked(self, what: str, along: str, parts: Sequence[Value]) -> Value:
        """Join values along an axis. Schedules with different times get all of them."""
        distinct = list(dict.fromkeys(parts))
        inner = self.axes.ordered(name for part in distinct for name in part.axes)
        names = self.axes.ordered([along, *inner])
        schedules = [part.content for part in distinct if isinstance(part.content, Schedule)]
        if len({schedule.linear for schedule in schedules}) > 1:
            raise ModelError(f"{what} mixes two kinds of `interpolation`. Give all its schedules the same.")
        times = functools.reduce(np.union1d, [schedule.times for schedule in schedules], np.zeros(1))
        arrays = {}
        for part in distinct:
            content = part.content
            timed = (
                content.at(times)
                if isinstance(content, Schedule)
                else np.broadcast_to(content, (len(times), *content.shape))
            )
            arrays[part] = self.axes.widened(timed, part.axes, inner)
        values = np.stack([arrays[part] for part in parts], axis=1 + names.index(along))
        return Value(names, Schedule(times, values, schedules[0].linear) if schedules else values[0])

    def _explicit(self, what: str, spec: Spec, free: Names) -> Value:
        check_keys(what, spec, ("axes", "times", "values", "interpolation"), ("values",))
        if "axes" in spec:
            given = [self.axes.named(name, what).name for name in as_list("axes", spec["axes"])]
            names, values = self.axes.ordered(given), number_array(what, spec["values"])
            leading = int("times" in spec)
            if values.shape[leading:] != self.axes.shape_of(tuple(given)) or len(names) < len(given):
                raise ModelError(f"{what} has shape {values.shape}, which does not fit the axes {given}.")
            values = values.transpose([*range(leading), *(leading + given.index(name) for name in names)])
        elif is_list(spec["values"]) and any(np.iterable(x) for x in as_list("values", spec["values"], _MOST_TIMES)):
            parts = [self.read(what, x, free) for x in as_list("values", spec["values"], _MOST_TIMES)]
            names = self.axes.ordered(name for part in parts for name in part.axes)
            values = np.stack([self.axes.widened(number_array(what, part.content), part.axes, names) for part in parts])
        else:
            names, values = (), number_array(what, spec["values"])
        if "times" not in spec:
            return Value(names, values)
        times = self.context.calendar.times(spec["times"], f"{what}, in its times,")
        return Value(
            names, make_schedule(what, times, values, spec.get("interpolation", "step"), self.context.calendar)
        )

    def _labelled(self, what: str, array: "xarray.DataArray", free: Names) -> Value:
        others, names, values = align(what, array, self.context)
        if not others:
            return Value(names, number_array(what, values))
        if others in (("time",), ("date",)) and others[0] in array.coords:
            times = self.context.calendar.times(array.coords[others[0]].values, f"{what}, in its times,")
            return Value(names, make_schedule(what, times, number_array(what, values), "step", self.context.calendar))
        if array.ndim == 1:  # its labels or its length may still tell the axis
            return self.read(what, dict(array.to_series().items()) if others[0] in array.coords else values, free)
        known = ", ".join(self.axes.names) or "none"
        raise ModelError(
            f"{what} has the dimension {others[0]!r}, which is not time or an axis of the model ({known}). "
            "Rename it, or select one of its values."
        )

    def _pandas(self, what: str, table: "pandas.Series | pandas.DataFrame", free: Names) -> Value:
        keys = [name for name in getattr(table, "columns", ()) if name in ("time", "date", *self.axes.names)]
        table = table.set_index(keys) if keys else table
        if table.ndim == 2 and table.shape[1] == 1:
            table = table.iloc[:, 0]
        if table.index.has_duplicates:
            raise ModelError(
                f"{what}: {table.index[table.index.duplicated()][0]!r} is repeated. Keep one entry for it."
            )
        if table.index.nlevels > 1 and table.ndim == 1:
            return self._labelled(what, table.to_xarray(), free)
        rows = dict(table.items()) if table.ndim == 1 else {key: dict(row.items()) for key, row in table.iterrows()}
        if table.index.name in ("time", "date") or table.index.dtype.kind == "M":
            return self._explicit(what, {"times": sorted(rows), "values": [rows[key] for key in sorted(rows)]}, free)
        return self.read(what, {table.index.name: rows} if table.index.name in free else rows, free)


def read_value(name: str, what: str, spec: object, context: Context, default: float | None = None) -> Value:
    return _Reader(name, context, default).read(what, spec, context.axes.names)


def _refuse_packed_date(what: str, text: str) -> None:
    """Digits in quotation marks are a number. But whoever quotes "20200301" may well mean the date."""
    try:
        date = read_date(text, what)
    except ModelError:
        return
    raise ModelError(
        f'{what} is {text!r}, a date or a number. Write "{date:%Y-%m-%d}", or {text} with no quotation marks.'
    )


def read_parameter(name: str, spec: object, context: Context) -> Value:
    what = f"The parameter {name!r}"
    if isinstance(text := spec, str) and not looks_like_date(text):
        if context.calendar.start is not None and looks_packed(text):
            _refuse_packed_date(what, text)
        try:
            spec = float(text)
        except ValueError:
            raise ModelError(f"{what} is {text[:80]!r}. Put an expression under `derived`.") from None
    return read_value(name, what, spec, context)
