"""Reads reports against a model: which column is which observation, in which cell, at which time."""

import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from .._errors import ModelError, brief, check_choice, suggestion, warn
from .._model.cells.axes import Names
from .._model.checks import Spec, as_mapping, check_keys
from .._model.inputs.table_reader import FILE_KEYS, TIME_KEYS, TableReader, adds_up_repeats, ignores_unknown
from .._model.inputs.tables import DATE_COLUMNS, TIME_COLUMNS, heading
from .._model.network import Network
from .._model.observations import Observation
from .._model.sweep import Sweep
from .._model.windows import Window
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
    def __init__(self, source: object, network: Network) -> None:
        self.network, self.observations = network, network.written.observations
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
        check_keys("the reports", spec, (*FILE_KEYS, *TIME_KEYS, "columns", *network.axes.names))
        headings = [str(spec["time"])] if "time" in spec else [*TIME_COLUMNS, *DATE_COLUMNS, *self.observations]
        self.reader = TableReader(spec, Path(), headings, "The reports")
        self.reader.check_header()
        self.table = table = self.reader.table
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

    def _wide_target(self, text: str, long_axes: Collection[str]) -> _Target | None:
        """Return None for a place that the user has said to leave out."""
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
        if fits or is_left_out or ignores_unknown(self.spec):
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

    def read(self) -> Reports:
        reader, table, axes, calendar = self.reader, self.table, self.network.axes, self.network.calendar
        reader.read.update(reader.time_columns())
        targets = self._named_targets()
        long_axes = reader.axis_columns(list(axes), needs_one=False)
        reader.leave_out_unknown((column, axes[name]) for name, column in long_axes.items())
        times, at_time = np.unique(reader.times(calendar, "last"), return_inverse=True)
        for column in () if self.spec.keys() & {"column", "columns"} else reader.unread:
            if target := self._wide_target(table.headings[column], long_axes):
                targets[column] = target
        if not targets:
            raise table.fail(None, f"no column holds reports. Head one {next(iter(self.observations))!r}.")
        laws = [self.observations[target.observation].distribution for target in targets.values()]
        numbers = table.numbers(list(targets), gaps=True, counts=all(law and law.is_whole for law in laws))
        series = {name: np.full((len(times), *axes.shape_of(own)), np.nan) for name, own in self.axes.items()}
        adds_up = adds_up_repeats(self.spec)
        for target, values in zip(targets.values(), numbers, strict=True):
            name, filled = target.observation, ~np.isnan(values)
            self._check_values(self.observations[name], values)
            indices = [index[filled].tolist() for index in (at_time, *self._places(target, long_axes, filled))]
            # A total may stand beside each of the rows that it sums.
            may_repeat = bool(long_axes.keys() - set(self.axes[name]))
            for row, index in zip(np.flatnonzero(filled).tolist(), zip(*indices, strict=True), strict=True):
                earlier = series[name][index]
                if not (np.isnan(earlier) or adds_up or (may_repeat and earlier == values[row])):
                    raise table.fail(
                        row,
                        f"{name!r} has a second report at {calendar.describe(times[index[0]])}. Keep one, choose some "
                        'with `rows` (--rows), or add them up with repeats = "sum".',
                    )
                series[name][index] = values[row] + (earlier if adds_up and not np.isnan(earlier) else 0)
        return Reports(times, series, self.axes)


def read_reports(source: object, network: Network, sweep: Sweep) -> Reports:
    if not network.written.observations:
        raise ModelError(
            "The model has no `observations`. Give each series its law, as in "
            "observations={'cases': 'Poisson(0.3 * incidence(onset))'}."
        )
    reports, calendar = _Reader(source, network).read(), network.calendar
    begin = sweep.start.latest if sweep.start else 0
    if reports.times[0] < begin:
        raise ModelError(
            f"The first report is at {calendar.describe(reports.times[0])}, and the run starts at "
            f"{calendar.describe(begin)}. Drop the earlier reports with `since` (--since), or start sooner."
        )
    if all(np.isnan(series).all() for series in reports.series.values()):
        warn("Every report is a gap, so the log-likelihood is 0. Check the table's columns.")
    is_synthetic = "gpusim_version" in getattr(source, "attrs", {})
    windows = implied_windows(reports.times, reports.series, network, sweep, is_synthetic=is_synthetic)
    return reports._replace(windows=windows)
