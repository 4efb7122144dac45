"""Labelled results, before they become an xarray Dataset, which is slow to import."""

import json
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..._model.cells.axes import Axis, Names
from ..._model.start import GIVEN, GIVEN_VALUES, PAST, SWEPT, given_values
from ..._model.sweep import DRAWS
from ..._model.windows import OPENINGS, WINDOWS, stored_openings
from ..._program.program import Program
from ..._version import __version__
from ..job import Job

if TYPE_CHECKING:
    import xarray

FORMAT = 4
Variable = tuple[Names, np.ndarray]


@dataclass
class Results:
    variables: dict[str, Variable]
    coordinates: dict[str, Variable]
    attributes: dict[str, str | float]

    def to_xarray(self) -> "xarray.Dataset":
        """With its indexes ready made, a Dataset takes half as long to build, which small calls notice."""
        import pandas
        import xarray
        from xarray.indexes import PandasIndex

        coordinates: dict[Hashable, object] = {}
        indexes: dict[Hashable, xarray.Index] = {}
        for name, (dimensions, values) in self.coordinates.items():
            if dimensions == (name,):
                index = indexes[name] = PandasIndex(pandas.Index(values, values.dtype, name=name), name, fastpath=True)
                coordinates |= index.create_variables()
            else:
                coordinates[name] = dimensions, values
        return xarray.Dataset(self.variables, xarray.Coordinates(coordinates, indexes), self.attributes)


def quantile_label(level: float) -> str:
    return f"{100 * level:.10g}%"


def sweep_coordinates(job: Job) -> dict[str, Variable]:
    on_grid = {name: varied for name, varied in job.sweep.shown.parameters.items() if DRAWS not in varied.along}
    return {name: ((*varied.along, *varied.axes), varied.array) for name, varied in on_grid.items()}


def draw_coordinates(job: Job, count: int) -> dict[str, Variable]:
    """The paths go round the draws as often as it takes."""
    drawn = {name: varied for name, varied in job.sweep.parameters.items() if DRAWS in varied.along}
    return {name: ((DRAWS, *axes), array[np.arange(count) % len(array)]) for name, (_, axes, array) in drawn.items()}


def given_coordinate(job: Job) -> dict[str, Variable]:
    return {GIVEN_VALUES: ((), np.array(given_values(job.network.written), object))}


def _axis_coordinate(axis: Axis) -> Variable:
    return (axis.name,), np.array(axis.labels, object if isinstance(axis.labels[0], str) else np.int64)


def labels(job: Job, backend: str, done: int, n: int) -> Results:
    """The coordinates and attributes of a run, with no variables yet."""
    network = job.network
    coordinates = sweep_coordinates(job) | {"time": (("time",), job.times)}
    coordinates |= {axis.name: _axis_coordinate(axis) for axis in network.axes}
    if network.calendar.start:
        coordinates["date"] = ("time",), network.calendar.dates(job.times)
    attributes: dict[str, str | float] = {
        "format_version": FORMAT,
        "gpusim_version": __version__,
        "model": network.written.spec_as_json,
        "observables": json.dumps(job.quantities),
        "method": job.shown_method,
        "dt": job.dt or 0.0,
        "seed": job.seed,
        "backend": backend,
        "precision": job.precision,
        "n": done,
        "complete": int(done == n and not job.sweep.has_an_incomplete_start),
        GIVEN: json.dumps(network.written.overridden),
    }
    if swept := list(job.sweep.shown.parameters):
        attributes[SWEPT] = json.dumps(swept)
    if job.keeps_state and not job.weighed:  # of a filter's results, only the paths can be a start
        coordinates |= given_coordinate(job)
    declared = {name: one.window for name, one in network.written.observations.items() if one.window is not None}
    if windows := declared | dict(job.implied_windows):
        attributes[WINDOWS] = json.dumps(windows)
    if job.keeps_state and (openings := job.openings(*job.roots)):
        attributes[OPENINGS] = stored_openings(openings)
    if job.sweep.start:
        attributes |= {"start_time": job.sweep.begin, "start": job.sweep.start.key}
        attributes[PAST] = int(job.sweep.start.has_a_past)
    return Results({}, coordinates, attributes)


def split_columns(job: Job, program: Program, values: np.ndarray, along: str) -> dict[str, Variable]:
    """Turn (time, column, point, `along`) into a view for each quantity: (*sweep, `along`, time, *axes)."""
    axes, grid, ordered = job.network.axes, job.sweep.grid, values.transpose(2, 3, 0, 1)
    ordered = ordered.reshape(*grid.values(), *ordered.shape[1:])
    variables = {}
    for name, (column, names) in program.columns.items():
        own = axes.from_cells(ordered[..., column : column + axes.cells], names) if names else ordered[..., column]
        variables[name] = (*grid, along, "time", *names), own
    return variables


def along_the_sweep(job: Job, values: np.ndarray, observables: list[str] | None = None) -> "float | xarray.DataArray":
    """From a value for each of any `observables` at each point, to an array with labels, or else one number."""
    grid = job.sweep.shown.grid
    if not (grid or observables):
        return float(values[0])
    import xarray

    labels = {name: found for name, found in sweep_coordinates(job).items() if len(found[0]) == 1}
    if observables:
        grid, labels["observable"] = {"observable": len(observables), **grid}, (("observable",), np.array(observables))
    return xarray.DataArray(values.reshape(*grid.values()), labels, tuple(grid))
