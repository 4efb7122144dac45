"""Reads reports against a model: which column is which observation, in which cell, at which time."""

import re
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._errors import ModelError, brief, check_choice, suggestion
from .._model.axes import PATCH, Names
from .._model.checks import as_mapping, check_flag
from .._model.dates import looks_like_date, read_date
from .._model.expression import contains
from .._model.network import Network
from .._model.observations import Observation
from .._model.operations import Op
from .._model.tables import DATE_COLUMNS, NAME_COLUMNS, TIME_COLUMNS, heading
from .sheets import Sheet, is_gap, open_sheet

_UNEVEN = 1.5  # times the usual interval; months differ by less


class Reports(NamedTuple):
    times: np.ndarray
    series: dict[str, np.ndarray]  # of each observation, as (time, *its axes), with NaN in the gaps
    axes: dict[str, Names]

    def table(self, network: Network) -> np.ndarray:
        """As `with_reports` takes it."""
        return np.stack([network.axes.to_cells(self.series[name], axes) for name, axes in self.axes.items()], axis=1)


class _Target(NamedTuple):
    """What a column holds. A wide table's heading also gives a position on one axis."""

    observation: str
    position: dict[str, int]


class _Reader:
    def __init__(self, source: object, network: Network) -> None:
        self.network, self.observations = network, network.written.observations
        self.axes = {name: found.axes(network.placing) for name, found in self.observations.items()}
        self.sheet: Sheet = open_sheet(source, (*TIME_COLUMNS, *DATE_COLUMNS), self.observations)
        self.options = source if isinstance(source, Mapping) and "file" in source else {}

    def _find(self, *names: str) -> int | None:
        headings = list(map(heading, self.sheet.headings))
        for name in map(heading, names):
            if headings.count(name) > 1:
                raise ModelError(f"{self.sheet.place()}: the column {name!r} appears twice. Remove one.")
            if name in headings:
                return headings.index(name)
        return None

    def times(self) -> np.ndarray:
        """Of each row. Where a table has both, dates count if the model has a calendar."""
        sheet, calendar = self.sheet, self.network.calendar
        column = self._find(*((*DATE_COLUMNS, *TIME_COLUMNS) if calendar.start else (*TIME_COLUMNS, *DATE_COLUMNS)))
        if column is None:
            raise ModelError(f"{sheet.place()}: no column says when. Head one 'time' or 'date', or name the index so.")
        cells = sheet.cells(column)
        for row in (row for row, cell in enumerate(cells) if is_gap(cell)):
            raise ModelError(f"{sheet.place(row)}: the row has no time. Add it, or remove the row.")
        is_dated = column == self._find(*DATE_COLUMNS) or any(map(looks_like_date, cells))
        if not is_dated and not all(map(calendar.is_date, cells)):
            return sheet.numbers([column])[0]
        if all(isinstance(cell, str) for cell in cells):
            day_first = check_flag("day_first", self.options["day_first"]) if "day_first" in self.options else None
            return calendar.column([(str(cell), sheet.place(row)) for row, cell in enumerate(cells)], day_first)
        places = map(sheet.place, range(len(cells)))
        return np.array([calendar.day(read_date(x, place), place) for x, place in zip(cells, places, strict=True)])

    def axis_columns(self) -> dict[str, int]:
        found = {name: self._find(name) for name in self.network.axes.names}
        if PATCH in found and found[PATCH] is None:
            taken = set(map(heading, (*found, *self.observations)))
            found[PATCH] = self._find(*(name for name in NAME_COLUMNS if name not in taken))
        return {name: column for name, column in found.items() if column is not None}

    def _target(self, text: str, long_axes: Mapping[str, int]) -> _Target | None:
        alike = [name for name in self.observations if heading(name) == heading(text)]
        if text in alike or len(alike) == 1:
            return _Target(text if text in alike else alike[0], {})
        fits = []
        for name, axes in self.axes.items():
            wide = [self.network.axes[axis] for axis in axes if axis not in long_axes]
            prefixed = re.fullmatch(rf"{name}[\s_.:\[(]+(.+?)[\])]?", text, re.IGNORECASE)
            if len(wide) == 1 and (index := wide[0].find(prefixed[1] if prefixed else text)) is not None:
                fits.append(_Target(name, {wide[0].name: index}))
        if len(fits) > 1:
            raise ModelError(
                f"{self.sheet.place()}: the column {brief(text)} could hold {fits[0].observation} or "
                f"{fits[1].observation}. Head it as in {brief(f'{fits[0].observation}[{text}]')}."
            )
        return fits[0] if fits else None

    def targets(self, long_axes: Mapping[str, int]) -> dict[int, _Target]:
        """By column. With `columns`, the others are left out."""
        sheet = self.sheet
        if "columns" in self.options:
            chosen = {}
            for name, text in as_mapping("columns", self.options["columns"]).items():
                check_choice("observation, in `columns`,", name, self.observations)
                if (column := self._find(str(text))) is None:
                    hint = suggestion(text, filter(None, sheet.headings))
                    raise ModelError(f"{sheet.place()}: there is no column {brief(text)}.{hint}")
                chosen[column] = _Target(name, {})
            return chosen
        keys = {*long_axes.values(), *map(self._find, (*TIME_COLUMNS, *DATE_COLUMNS))}
        targets = {}
        for column, text in enumerate(sheet.headings):
            if text and column not in keys:
                if (target := self._target(text, long_axes)) is None:
                    raise ModelError(
                        f"{sheet.place()}: the column {brief(text)} matches no observation."
                        f"{suggestion(text, self.observations)} Rename it or remove it; in a file, `columns` "
                        "(--column) can say which to read."
                    )
                targets[column] = target
        return targets

    def _positions(self, axis: str, column: int, rows: np.ndarray) -> list[int]:
        cells = self.sheet.cells(column)
        return [self.network.axes[axis].index(cells[row], self.sheet.place(row)) for row in rows.tolist()]

    def _check_values(self, observation: Observation, values: np.ndarray) -> None:
        law = observation.distribution
        if law is None:
            return
        bad = ((values < 0) & (not law.may_be_negative)) | ((values % 1 > 0) & law.is_whole)
        for row in np.flatnonzero(bad).tolist():
            kind = "a whole number, and not negative" if law.is_whole else "not negative"
            raise ModelError(
                f"{self.sheet.place(row)}: the report of {observation.name!r} is {values[row]:g}, and by its law it is "
                f"{kind}. Correct it, or leave the cell empty."
            )

    def read(self) -> Reports:
        sheet, long_axes = self.sheet, self.axis_columns()
        times, at_time = np.unique(self.times(), return_inverse=True)
        targets, shape_of = self.targets(long_axes), self.network.axes.shape_of
        if not targets:
            raise ModelError(f"{sheet.place()}: no column holds reports. Head one {next(iter(self.observations))!r}.")
        series = {name: np.full((len(times), *shape_of(axes)), np.nan) for name, axes in self.axes.items()}
        for (name, position), values in zip(targets.values(), sheet.numbers(list(targets)), strict=True):
            self._check_values(self.observations[name], values)
            rows = np.flatnonzero(~np.isnan(values))
            indices = [at_time[rows].tolist()]
            for axis in self.axes[name]:
                if axis not in position and axis not in long_axes:
                    raise ModelError(
                        f"{sheet.place()}: {name!r} has a report for each {self.network.axes[axis].noun}. Add a column "
                        f"{axis!r}, or let its law read a total, as in Poisson(sum(I))."
                    )
                is_wide = axis in position
                indices.append(
                    [position[axis]] * len(rows) if is_wide else self._positions(axis, long_axes[axis], rows)
                )
            # A total may stand beside each of the rows that it sums.
            may_repeat = bool(long_axes.keys() - set(self.axes[name]))
            for row, index in zip(rows.tolist(), zip(*indices, strict=True), strict=True):
                earlier = series[name][index]
                if not np.isnan(earlier) and not (may_repeat and earlier == values[row]):
                    when = self.network.calendar.describe(times[index[0]])
                    raise ModelError(f"{sheet.place(row)}: {name!r} has a second report at {when}. Keep one.")
                series[name][index] = values[row]
        return Reports(times, series, self.axes)


def _warn_of_uneven_intervals(reports: Reports, network: Network, begin: float) -> None:
    """Incidence counts from one row to the next, which is wrong if a report covers another span than that."""
    lengths = np.diff(reports.times, prepend=begin)
    for name, observation in network.written.observations.items():
        filled = np.flatnonzero(~np.isnan(reports.series[name].reshape(len(lengths), -1)).all(axis=1))
        if not contains(observation.log_density, Op.INCIDENCE) or len(filled) < 3:
            continue
        usual = np.median(lengths[1:])
        for row in filled[lengths[filled] > _UNEVEN * usual][:1]:
            warnings.warn(
                f"The report of {name!r} at {network.calendar.describe(reports.times[row])} is taken for all incidence "
                f"in the {lengths[row]:g} before it, and most cover {usual:g}. If it covers less, add a row with an "
                "empty cell at the time from which it counts.",
                stacklevel=5,
            )
        if np.diff(filled).min() > 1:
            warnings.warn(
                f"{name!r} is reported less often than the table has rows, and its incidence counts only from the row "
                "before. If a report covers all the time since the last one, see 'Series at different intervals' in "
                "docs/fitting.md.",
                stacklevel=5,
            )


def read_reports(source: object, network: Network, begin: float) -> Reports:
    if not network.written.observations:
        raise ModelError(
            "The model has no `observations`. Give each series its law, as in "
            "observations={'cases': 'Poisson(0.3 * incidence(onset))'}."
        )
    reports, calendar = _Reader(source, network).read(), network.calendar
    if reports.times[0] < begin:
        raise ModelError(
            f"The first report is at {calendar.describe(reports.times[0])}, and the run starts at "
            f"{calendar.describe(begin)}. Drop the earlier reports, or start sooner."
        )
    if all(np.isnan(series).all() for series in reports.series.values()):
        warnings.warn("Every report is a gap, so the log-likelihood is 0. Check the table's columns.", stacklevel=4)
    _warn_of_uneven_intervals(reports, network, begin)
    return reports
