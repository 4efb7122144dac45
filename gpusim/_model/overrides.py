"""Parameters as a run overrides them: new values, a grid of values, or one draw a path."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, cast

import numpy as np

from .._errors import ModelError, brief, check_choice
from .cells.axes import DIMENSIONS
from .checks import as_list, is_list, number_array
from .inputs.date_texts import looks_like_date
from .sweep import DRAWS, Varied
from .value import Value
from .values import align, is_labelled, read_value
from .written import Written

if TYPE_CHECKING:
    import pandas
    import xarray

MAX_POINTS = 10**7


def _from_list(name: str, along: str, spec: Mapping[str, object], written: Written) -> Varied:
    what, context = f"The sweep of {name!r}", written.context
    values = spec.get("values")
    if "axes" in spec:
        axes, array = tuple(map(str, as_list("axes", spec["axes"]))), number_array(what, values)
        if context.axes.ordered(axes) != axes or array.shape[1:] != context.axes.shape_of(axes):
            raise ModelError(f"{what} has shape {array.shape}, which does not fit the axes {list(axes)}.")
        return Varied((along,), axes, array)
    if (
        isinstance(values, list | tuple | np.ndarray)
        and len(values)
        and context.axes
        and np.iterable(values[0])
        and not isinstance(values[0], str)
    ):
        parts = [read_value(name, what, value, context) for value in values]
        axes = context.axes.ordered(axis for part in parts for axis in part.axes)
        arrays = [context.axes.widened(number_array(what, part.content), part.axes, axes) for part in parts]
        return Varied((along,), axes, np.stack(arrays))
    dated = is_list(values) and looks_like_date(next(iter(cast("list[object]", values)), None))
    array = context.calendar.times(values, what) if dated else number_array(what, values)
    if array.ndim != 1 or not array.size:
        raise ModelError(f"{what} must be a flat list of values. Several lists make a grid.")
    return Varied((along,), (), array)


def _swept(name: str, value: object, usual: Value, written: Written) -> Varied | None:
    """Return None if an override holds for every path."""
    if isinstance(value, Mapping):
        return _from_list(name, str(value["along"]), value, written) if "along" in value else None
    if is_labelled(value):
        others, axes, array = align(f"The sweep of {name!r}", cast("xarray.DataArray", value), written.context)
        if not others or others in (("time",), ("date",)):
            return None
        if len(others) > 1:
            raise ModelError(
                f"The sweep of {name!r} has the dimensions {others} beside the model's axes. Stack them into one."
            )
        if not axes:
            return _from_list(name, others[0], {"values": array}, written)
        return Varied(others, axes, number_array(f"The sweep of {name!r}", array))
    if usual.axes or not is_list(value) or getattr(getattr(value, "index", None), "name", None) == "date":
        return None
    return _from_list(name, name, {"values": value}, written)


def read_overrides(written: Written, overrides: object) -> tuple[dict[str, object], dict[str, Varied]]:
    """Return the values that hold for every path, as they were given, and those that vary."""
    if hasattr(overrides, "columns"):  # a DataFrame of posterior draws
        frame = cast("pandas.DataFrame", overrides)
        overrides = {name: {"along": DRAWS, "values": frame[name]} for name in frame.columns}
    if overrides is not None and not isinstance(overrides, Mapping):
        raise ModelError(f"`parameters` must map names to values, not {brief(overrides)}.")
    fixed, swept, lengths = {}, {}, dict[str, int]()
    taken = {*DIMENSIONS, *written.axes.names, *written.species, *written.derived} - {DRAWS}
    for name, value in (overrides or {}).items():
        if name in written.species:
            raise ModelError(f"{name!r} is a species. To vary its start, name '{name}.initial'.")
        usual = written.value_of(name) or written.parameters[check_choice("parameter", name, written.parameters)]
        varied = _swept(name, value, usual, written)
        if varied is None:
            fixed[name] = value
            continue
        (along,) = varied.along
        if lengths.setdefault(along, len(varied.array)) != len(varied.array):
            raise ModelError(f"The parameters along {along!r} differ in length. Give each {lengths[along]} values.")
        if {name, along} & taken:
            raise ModelError(f"Cannot sweep {name!r} along {along!r}: the results use that name. Rename it.")
        swept[name] = varied
    return fixed, swept
