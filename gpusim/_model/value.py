"""The value of a parameter or an initial count: a number, over any of the axes, and perhaps changing in time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._errors import ModelError, check_choice
from .cells.axes import Axes, Names
from .inputs.dates import Calendar
from .inputs.table_reader import PATCH


@dataclass(frozen=True, eq=False)
class Context:
    """What a value is read against."""

    axes: Axes
    calendar: Calendar
    folder: Path


@dataclass(frozen=True, eq=False)
class Schedule:
    """A value that holds from each time on, or runs straight between them. Time is the first axis of `values`."""

    times: np.ndarray
    values: np.ndarray
    linear: bool

    def at(self, times: np.ndarray) -> np.ndarray:
        before = (np.searchsorted(self.times, times, side="right") - 1).clip(0)
        if not self.linear:
            return self.values[before]
        after = (before + 1).clip(max=len(self.times) - 1)
        share = (times - self.times[before]) / np.where(after > before, self.times[after] - self.times[before], np.inf)
        share = np.reshape(share, (*np.shape(share), *[1] * (self.values.ndim - 1)))
        return self.values[before] + share * (self.values[after] - self.values[before])


@dataclass(frozen=True, eq=False)
class Value:
    axes: Names
    content: np.ndarray | Schedule  # whose last axes are `axes`

    def in_cells(self, axes: Axes) -> np.ndarray | Schedule:
        """With the cells on the last axis, unless it is the same in all of them."""
        if not self.axes:
            return self.content
        if isinstance(self.content, Schedule):
            return Schedule(self.content.times, axes.to_cells(self.content.values, self.axes), self.content.linear)
        return axes.to_cells(self.content, self.axes)

    def to_spec(self, axes: Axes) -> object:
        """In plain lists. Axes are named, unless patches are all that the model has."""
        named = {"axes": list(self.axes)} if self.axes and axes.names != (PATCH,) else {}
        if isinstance(self.content, Schedule):
            kind = "linear" if self.content.linear else "step"
            times, values = self.content.times.tolist(), self.content.values.tolist()
            return {**named, "times": times, "values": values, "interpolation": kind}
        return {**named, "values": self.content.tolist()} if named else self.content.tolist()


def make_schedule(
    what: str, times: np.ndarray, values: np.ndarray, interpolation: object, calendar: Calendar
) -> Schedule:
    if times.ndim != 1 or times.shape != values.shape[:1] or not times.size:
        raise ModelError(f"{what} needs one value for each time of its schedule, and at least one.")
    if (np.diff(times) <= 0).any():
        raise ModelError(f"{what} has a schedule whose times must rise, with none repeated.")
    if times[0] > 0:
        raise ModelError(
            f"{what} has a schedule that starts at {calendar.describe(times[0])}. "
            f"Add its value at {calendar.describe(0)}."
        )
    return Schedule(times, values, check_choice("interpolation", interpolation, ("step", "linear")) == "linear")
