"""Makes one observation's series of the cells that hold it, which may repeat each other or leave some of it out."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._errors import ModelError
from .._model.cells.axes import Axis
from .._model.inputs.table_reader import adds_up_repeats
from .._model.inputs.table_times import TableTimes
from .._model.inputs.tables import NAME_COLUMNS, heading
from .._model.observations import Observation
from .absent_rows import GAP, first_absent_time


class ReportColumn(NamedTuple):
    position: Mapping[str, int]  # on the one axis that a wide table's heading names
    indices: np.ndarray  # of each row in the series, as (time or axis, row). An unknown label has −1.
    values: np.ndarray  # with NaN in the gaps


class Series:
    """`axes` are the observation's own, and `long_axes` names those of the model that have a column in the table."""

    def __init__(
        self,
        observation: Observation,
        columns: Sequence[ReportColumn],
        times: np.ndarray,
        axes: Sequence[Axis],
        long_axes: Collection[str],
        when: TableTimes,
    ) -> None:
        self._observation = observation
        self._times = times
        self._axes = axes
        self._long_axes = long_axes
        self._when = when
        self._table = when.table
        shape = (len(times), *map(len, axes))

        # A row with a gap and an unknown label is about another series, such as a total.
        indices = np.concatenate([column.indices for column in columns], axis=1)
        is_placed = (indices >= 0).all(axis=0)
        self._rows = np.tile(np.arange(len(self._table)), len(columns))[is_placed]
        self._places = np.ravel_multi_index(tuple(indices[:, is_placed]), shape)
        self._cells = np.concatenate([column.values for column in columns])[is_placed]

        self.values = np.full(math.prod(shape), np.nan)
        if adds_up_repeats(when.spec):
            self._add_up()
        else:
            self._take_single_values()
        self.values = self.values.reshape(shape)

        self._is_absent = np.zeros(shape, bool)  # a place that a wide table has no column for is not reported at all
        for column in columns:
            self._is_absent[(slice(None), *(column.position.get(axis.name, slice(None)) for axis in axes))] = True
        self._is_absent.flat[self._places] = False

    def _add_up(self) -> None:
        """A sum that has a gap among its parts is not known, and is a gap itself."""
        self.values[self._places] = 0
        np.add.at(self.values, self._places, self._cells)
        is_gap = np.isnan(self._cells)
        if np.isnan(self.values).all() and not is_gap.all():
            raise self._table.fail(
                int(self._rows[is_gap][0]),
                f"every sum of {self._observation.name!r} has a gap among its parts, as here, so none is known. Write "
                "0 where that is meant, or choose the rows to add with `rows` (--rows).",
            )

    def _take_single_values(self) -> None:
        is_filled = ~np.isnan(self._cells)
        places = self._places[is_filled]
        cells = self._cells[is_filled]
        distinct, firsts = np.unique(places, return_index=True)
        self.values[distinct] = cells[firsts]
        is_second = np.ones(len(cells), bool)
        is_second[firsts] = False
        if set(self._long_axes) - {axis.name for axis in self._axes}:
            is_second &= cells != self.values[places]  # a total may stand beside each of the rows that it sums
        if is_second.any():
            cell = is_second.argmax()
            time = self._times[places[cell] // math.prod(map(len, self._axes))]
            raise self._table.fail(
                int(self._rows[is_filled][cell]),
                f"{self._observation.name!r} has a second report at {self._when.calendar.describe(time)}. Keep one, "
                'choose some with `rows` (--rows), or add them up with repeats = "sum".',
            )

    def _is_reported_less_often(self) -> bool:
        """Whether no two neighbouring rows both have values, as with weekly deaths beside daily cases."""
        by_time = (len(self._times), -1)
        has_rows = np.bincount(self._places // self.values[0].size, minlength=len(self._times)) > 0
        has_values = ~np.isnan(self.values.reshape(by_time)).all(axis=1)[has_rows]
        return bool(has_values.any() and not has_values.all() and not (has_values[1:] & has_values[:-1]).any())

    def fill_absent_rows(self, default: float) -> None:
        name = self._observation.name
        law = self._observation.distribution
        if law and ((default < 0 and not law.may_be_negative) or (default % 1 > 0 and law.is_whole)):
            raise ModelError(f"The `default` of {name!r} is {default:g}, which its law cannot give. Correct it.")
        if math.isnan(default) or not self._is_absent.any():
            return
        if self._is_reported_less_often() and not isinstance(self._when.spec["default"], Mapping):
            raise ModelError(
                f"{name!r} is reported less often than {self._table.source} has rows, so an absent row may be a gap "
                f"in it. Give a `default` for each series by its name, as in {{{name} = {GAP!r}, ...}}."
            )
        self.values[self._is_absent] = default

    def _is_one_place_of_a_long_table(self) -> bool:
        spec = self._when.spec
        names_places = self._long_axes or any(heading(text) in NAME_COLUMNS for text in self._table.headings)
        has_one_row_a_time = self.values[0].size == 1 and len(self._table) == len(self._times)
        if adds_up_repeats(spec):
            return not self._axes
        return has_one_row_a_time and bool(spec.get("rows") or names_places)

    def describe_an_absent_row(self) -> str | None:
        """Of a long table. A plain series may skip a time, and so may a table that has all its places at the others."""
        calendar = self._when.calendar
        long = [axis for axis in self._axes if axis.name in self._long_axes]
        if self._is_absent.any():
            time, *positions = np.argwhere(self._is_absent)[0].tolist()
            labels = [
                f"the {axis.noun} {axis.labels[position]!r}"
                for axis, position in zip(self._axes, positions, strict=True)
                if axis in long
            ]
            return f"{' and '.join(labels)} at {calendar.describe(self._times[time])}"
        if self._is_one_place_of_a_long_table():
            absent_time = first_absent_time(self._times, self._when)
            return None if absent_time is None else calendar.describe(absent_time)
        return None
