"""Reads reports against a model: which column is which observation, in which cell, at which time."""

import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from .._errors import ModelError, brief, check_choice, suggestion, warn
from .._files import note_source_of
from .._model.cells.axes import Names
from .._model.checks import Spec, as_mapping, check_keys, refuse_keys
from .._model.inputs.table_reader import FILE_KEYS, TableReader, ignores_unknown, listed
from .._model.inputs.table_times import TIME_KEYS, TableTimes
from .._model.inputs.tables import DATE_COLUMNS, TIME_COLUMNS, WEEK_COLUMNS, heading, is_gap
from .._model.network import Network
from .._model.observations import Observation
from .._model.sweep import Sweep
from .._model.windows import Window
from .absent_rows import GAP, all_times, lacks_rows_of_zeros, read_defaults, refuse_a_slower_series
from .report_series import ReportColumn, Series
from .report_windows import implied_windows

if TYPE_CHECKING:
    import pandas
    import xarray


class Reports(NamedTuple):
    times: np.ndarray
    series: dict[str, np.ndarray]  # of each observation, as (time, *its axes), with NaN in the gaps
    axes: dict[str, Names]
    windows: Mapping[str, Window] = {}  # that the rows imply, for the series that have none of their own

    def table(self, network: Network) -> np.ndarray:
        """As `with_reports` takes it."""
        return np.stack([network.axes.to_cells(self.series[name], axes) for name, axes in self.axes.items()], axis=1)


class _Target(NamedTuple):
    """What a column holds. A wide table's heading also gives a position on one axis."""

    observation: str
    position: dict[str, int]


def _from_dataset(dataset: "xarray.Dataset", observations: Collection[str]) -> "pandas.DataFrame":
    """One path of `simulate` serves as it is, with its species left out."""
    if dataset.sizes.get("trajectory", 1) > 1:
        raise ModelError("The reports have several paths. Choose one, as in paths.isel(trajectory=0).")
    if "gpusim_version" in dataset.attrs and (names := [name for name in dataset.data_vars if name in observations]):
        dataset = dataset[names]
    dataset = dataset.isel(trajectory=0) if "trajectory" in dataset.dims else dataset
    return dataset.reset_coords(drop=True).to_dataframe()


def _as_spec(source: object, observations: Collection[str]) -> Spec:
    """Reports in any form, as a table's keys."""
    if isinstance(source, str | os.PathLike):
        return {"file": Path(source)}
    if isinstance(source, Mapping) and "file" in source:
        return source
    import pandas
    import xarray

    if isinstance(source, xarray.DataArray):
        source = source.to_dataset(name=source.name or next(iter(observations)))
    if isinstance(source, xarray.Dataset):
        source = _from_dataset(source, observations)
    if isinstance(source, pandas.Series):
        source = source.to_frame(source.name or next(iter(observations)))
    if isinstance(source, Mapping):
        try:
            source = pandas.DataFrame(cast("dict[str, object]", source))
        except (ValueError, TypeError) as error:
            raise ModelError(f"The reports are no table: {error}. Give each column one value for each time.") from None
    if not isinstance(source, pandas.DataFrame):
        raise ModelError(f"`reports` must be a DataFrame, or the path of a table; found {brief(source)}.")
    if source.empty:
        raise ModelError("The reports are empty. Give a row for each time.")
    return {"file": source}


class _Reader:
    def __init__(self, source: object, network: Network, begin: float = 0.0) -> None:
        self.network, self.observations = network, network.written.observations
        self.begin = begin
        self.axes = {name: found.axes(network.placing) for name, found in self.observations.items()}
        spec = _as_spec(source, self.observations)
        if columns := as_mapping("columns", spec.get("columns")):  # it may also name those of time and of the axes
            keys = {name: columns.pop(name) for name in ("time", *network.axes.names) if name in columns}
            spec = (
                {key: x for key, x in spec.items() if key != "columns"}
                | keys
                | ({"columns": columns} if columns else {})
            )
        self.spec = spec
        own_keys = ("columns", "gaps", "default", "every")
        check_keys("the reports", spec, (*FILE_KEYS, *TIME_KEYS, *own_keys, *network.axes.names))
        usual = [*TIME_COLUMNS, *DATE_COLUMNS, *WEEK_COLUMNS, *self.observations]
        self._headings = [str(spec["time"])] if "time" in spec else usual
        self.reader = TableReader(spec, Path(), self._headings, "The table of reports")
        self.reader.check_header()
        self.table = table = self.reader.table
        table.mark_gaps(listed(spec, "gaps"))
        self.when = TableTimes(self.reader, network.calendar, "last", {*self.observations, *network.axes.names})
        if table.is_spaced and len(table.columns) > 2:
            for row in np.flatnonzero(~table.columns[-1].is_filled)[:1].tolist():
                raise table.fail(row, "a cell is missing, and spaces cannot show which. Write NA for a gap.")

    def _named_targets(self) -> dict[int, _Target]:
        """By column: those that the user named, or else those that are headed by an observation."""
        reader, chosen = self.reader, as_mapping("columns", self.spec.get("columns"))
        if "column" in self.spec:
            if chosen or len(self.observations) > 1:
                raise ModelError("`column` suits one observation. For several, give columns = {cases = 'London'}.")
            chosen = {next(iter(self.observations)): self.spec["column"]}
        targets = {}
        for name, text in chosen.items():
            check_choice("observation, in `columns`,", name, self.observations)
            if (column := reader.find([text])) is None:
                hint = suggestion(text, filter(None, self.table.headings))
                raise self.table.fail(None, f"there is no column {brief(text)}.{hint}")
            targets[reader.claim(column)] = _Target(name, {})
        for column in () if chosen else reader.unread:
            text = self.table.headings[column]
            alike = [name for name in self.observations if heading(name) == heading(text)]
            if text in alike or len(alike) == 1:
                targets[reader.claim(column)] = _Target(text if text in alike else alike[0], {})
        return targets

    def _wide_target(self, column: int, long_axes: Collection[str], amounts: Collection[int]) -> _Target | None:
        """Return None for remarks, and for a place that the user has said to leave out."""
        text = self.table.headings[column]
        fits, is_left_out = [], False
        for name, axes in self.axes.items():
            wide = [self.network.axes[axis] for axis in axes if axis not in long_axes]
            prefixed = re.fullmatch(rf"{name}[\s_.:\[(]+(.+?)[\]).]?", text, re.IGNORECASE)
            label = prefixed[1] if prefixed else text
            if len(wide) == 1 and (index := wide[0].find(label)) is not None:
                fits.append(_Target(name, {wide[0].name: index}))
            is_left_out |= len(wide) == 1 and self.reader.is_left_out(label, wide[0])
        if len(fits) > 1:
            raise self.table.fail(
                None,
                f"the column {brief(text)} could hold {fits[0].observation} or {fits[1].observation}. "
                f"Head it as in {brief(f'{fits[0].observation}[{text}]')}.",
            )
        if fits or is_left_out or ignores_unknown(self.spec) or column not in amounts:
            return fits[0] if fits else None
        keys = [
            f"column = {text!r}" if len(self.observations) == 1 else f"columns = {{{next(iter(self.axes))} = {text!r}}}"
        ]
        keys += [f"{axis} = {text!r}" for axis in self.network.axes.names if axis not in long_axes]
        raise self.table.fail(
            None,
            f"the column {brief(text)} matches no observation.{suggestion(text, self.observations)} Say what it holds, "
            f"with {' or '.join(keys)} (--column), or leave it out, with ignore = [{text!r}] (--ignore).",
        )

    def _check_values(self, observation: Observation, values: np.ndarray) -> None:
        law = observation.distribution
        if law is None:
            return
        bad = ((values < 0) & (not law.may_be_negative)) | ((values % 1 > 0) & law.is_whole)
        for row in np.flatnonzero(bad).tolist():
            kind = "a whole number, and not negative" if law.is_whole else "not negative"
            raise self.table.fail(
                row,
                f"the report of {observation.name!r} is {values[row]:g}, and by its law it is {kind}. "
                "Correct it, or leave the cell empty.",
            )

    def _places(self, target: _Target, long_axes: Mapping[str, int], filled: np.ndarray) -> list[np.ndarray]:
        """Of each row, along each axis of the observation."""
        places = []
        for axis in (self.network.axes[name] for name in self.axes[target.observation]):
            if axis.name in target.position:
                places.append(np.full(len(filled), target.position[axis.name]))
            elif axis.name in long_axes:
                places.append(self.reader.positions(long_axes[axis.name], axis, filled))
            else:
                raise self.table.fail(
                    None,
                    f"{target.observation!r} has a report for each {axis.noun}. Add a column {axis.name!r}, name one "
                    f"with the key `{axis.name}`, or let its law read a total, as in Poisson(sum(I)).",
                )
        return places

    def _targets(self) -> tuple[dict[int, _Target], dict[str, int]]:
        """By column, and the columns of the axes."""
        reader = self.reader
        self.when.claim()
        targets = self._named_targets()
        long_axes = reader.axis_columns(list(self.network.axes), needs_one=False)
        amounts = reader.unread_amounts
        for column in () if self.spec.keys() & {"column", "columns"} else reader.unread:
            if target := self._wide_target(column, long_axes, amounts):
                targets[reader.claim(column)] = target
        if not targets:
            raise self.table.fail(None, f"no column holds reports. Head one {next(iter(self.observations))!r}.")
        return targets, long_axes

    def _times_of_the_whole_table(self) -> np.ndarray:
        """Also of the rows that `rows` or `unknown` leave out."""
        spec = {key: value for key, value in self.spec.items() if key != "rows"}
        reader = TableReader(spec, Path(), self._headings, "The table of reports")
        when = TableTimes(reader, self.network.calendar, "last", {*self.observations, *self.network.axes.names})
        reader.table.keep(~reader.table.columns[when.columns[0]].by_row(is_gap))  # such as a row of totals
        return np.unique(when.read())

    def _times(self, row_times: np.ndarray, defaults: Mapping[str, float]) -> np.ndarray:
        if np.isnan(list(defaults.values())).all():
            refuse_keys(self.table.source, self.spec, ["every"], "no `default` fills the absent times")
            return np.unique(row_times)
        times = np.unique(row_times)
        if len(row_times) == len(self.reader.all_rows[0].codes):
            return all_times(times, times, self.when, self.begin)
        whole = self._times_of_the_whole_table()
        refuse_a_slower_series(times, whole, self.when, [one.window for one in self.observations.values()])
        return all_times(times, whole, self.when, self.begin)

    def _column(
        self, target: _Target, values: np.ndarray, at_time: np.ndarray, long_axes: Mapping[str, int]
    ) -> ReportColumn:
        self._check_values(self.observations[target.observation], values)
        indices = np.array([at_time, *self._places(target, long_axes, ~np.isnan(values))])
        return ReportColumn(target.position, indices, values)

    def _refuse_absent_zeros(self, series: Series, columns: Collection[int]) -> None:
        absent = series.describe_an_absent_row()
        if absent and lacks_rows_of_zeros(self.reader, [self.table.headings[column] for column in columns]):
            raise ModelError(
                f"{self.table.source} has no row for {absent}, and no row of zeros, so it may leave those out. If it "
                f'does, give the table default = 0 (--default 0); if absent rows are gaps, default = "{GAP}".'
            )

    def read(self) -> Reports:
        reader = self.reader
        self.when.check_has_columns()
        targets, long_axes = self._targets()
        reader.leave_out_unknown((column, self.network.axes[name]) for name, column in long_axes.items())
        defaults = read_defaults(self.spec.get("default", GAP), self.observations)
        row_times = self.when.read()
        times = self._times(row_times, defaults)
        at_time = np.searchsorted(times, row_times)

        laws = [self.observations[target.observation].distribution for target in targets.values()]
        numbers = reader.amounts(list(targets), gaps=True, counts=all(law and law.is_whole for law in laws))
        labels = [self.table.columns[column].codes for column in long_axes.values()]
        reader.check_sums(np.column_stack([at_time, *labels]), list(numbers))
        columns: dict[str, list[ReportColumn]] = {}
        for target, values in zip(targets.values(), numbers, strict=True):
            columns.setdefault(target.observation, []).append(self._column(target, values, at_time, long_axes))

        found = {
            name: np.full((len(times), *self.network.axes.shape_of(own)), np.nan) for name, own in self.axes.items()
        }
        for name, own in columns.items():
            axes = [self.network.axes[axis] for axis in self.axes[name]]
            series = Series(self.observations[name], own, times, axes, long_axes, self.when)
            reported = series.values[~np.isnan(series.values)]
            are_counts = len(reported) > 0 and (reported >= 0).all() and (reported % 1 == 0).all()
            if "default" in self.spec:
                series.fill_absent_rows(defaults[name])
            elif are_counts:
                self._refuse_absent_zeros(series, targets)
            found[name] = series.values
        return Reports(times, found, self.axes)


def read_reports(source: object, network: Network, sweep: Sweep, *, is_resumed: bool = False) -> Reports:
    """A fit that `is_resumed` from a checkpoint reads its reports as it did when it began."""
    if not network.written.observations:
        raise ModelError(
            "The model has no `observations`. Give each series its law, as in "
            "observations={'cases': 'Poisson(0.3 * incidence(onset))'}."
        )
    begin = sweep.latest_start
    calendar = network.calendar
    note_source_of(source)
    reports = _Reader(source, network, begin).read()
    if reports.times[0] < begin:
        raise ModelError(
            f"The first report is at {calendar.describe(reports.times[0])}, and the run starts at "
            f"{calendar.describe(begin)}. Drop the earlier reports with `since` (--since), or start sooner."
        )
    if all(np.isnan(series).all() for series in reports.series.values()):
        warn("Every report is a gap, so the log-likelihood is 0. Check the table's columns.")
    is_synthetic = "gpusim_version" in getattr(source, "attrs", {})
    try:
        windows = implied_windows(reports.times, reports.series, network, sweep, is_synthetic=is_synthetic)
    except ModelError:
        if not is_resumed:
            raise
        windows = {}  # up to 0.4.0 each report counted from the row before, however the rows were spaced
    return reports._replace(windows=windows)
