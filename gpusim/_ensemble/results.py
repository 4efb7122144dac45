"""Labelled results, before they become an xarray Dataset, which is slow to import."""

import json
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._model.sweep import DRAWS
from .._program.code import Program
from .._version import __version__
from .job import Job

if TYPE_CHECKING:
    import xarray

FORMAT = 1
Variable = tuple[tuple[str, ...], np.ndarray]


@dataclass
class Results:
    variables: dict[str, Variable]
    coordinates: dict[str, Variable]
    attributes: dict[str, Any]

    def to_xarray(self) -> "xarray.Dataset":
        import xarray

        return xarray.Dataset(self.variables, self.coordinates, self.attributes)


def sweep_coordinates(job: Job) -> dict[str, Variable]:
    along = job.sweep.dimension
    return {name: ((along[name],), values) for name, values in job.sweep.values.items() if along[name] != DRAWS}


def labels(job: Job, backend: str, done: int, n: int) -> Results:
    """The coordinates and attributes of a run, with no variables yet."""
    coordinates = sweep_coordinates(job) | {"time": (("time",), job.times)}
    if patches := job.model.patches:
        coordinates["patch"] = ("patch",), np.array(patches, object if isinstance(patches[0], str) else np.int64)
    attributes = {
        **{"format_version": FORMAT, "gpusim_version": __version__, "model": json.dumps(job.model._spec())},
        **{"observables": json.dumps(job.quantities), "method": job.method, "dt": job.dt or 0.0, "seed": job.seed},
        **{"backend": backend, "precision": job.precision, "n": done, "complete": int(done == n)},
    }
    return Results({}, coordinates, attributes)


def split_columns(job: Job, program: Program, values: np.ndarray, along: str) -> dict[str, Variable]:
    """Turn (time, column, point, `along`) into a view for each quantity: (*sweep, `along`, time[, patch])."""
    grid, ordered = job.sweep.grid, values.transpose(2, 3, 0, 1)
    ordered = ordered.reshape(*grid.values(), *ordered.shape[1:])
    return {
        name: ((*grid, along, "time", *["patch"] * isinstance(column, slice)), ordered[..., column])
        for name, column in program.columns.items()
    }
