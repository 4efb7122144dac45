"""What a filter found. Replicates are pooled by their likelihoods, which keeps the pooled likelihood unbiased."""

import functools
from typing import TYPE_CHECKING

import numpy as np

from .._display import Block, Grid, Shown
from .._ensemble.job import Job
from .._ensemble.results.clocks import clock_coordinates
from .._ensemble.results.labels import (
    Results,
    Variable,
    along_the_sweep,
    labels,
    quantile_label,
    split_columns,
    sweep_coordinates,
)
from .._model.sweep import DRAWS, STATE
from .._program.program import Program
from .bootstrap import STATISTICS, Filtered, shown_columns
from .reports import Reports

if TYPE_CHECKING:
    import xarray

_MOST_ROWS = 20


def _log_mean_exp(values: np.ndarray) -> np.ndarray:
    """Over the first axis."""
    return np.logaddexp.reduce(values, axis=0) - np.log(len(values))


class Fit(Shown):
    """The result of `gpusim.likelihood`. In a sweep, each number is a DataArray along the sweep's dimensions.

    Attributes:
        log_likelihood: The logarithm of an unbiased estimate of the reports' probability.
        standard_error: Of `log_likelihood`, by the jackknife over the replicates; NaN if there is only one.
        shares: The part of `log_likelihood` that each time adds.
        ess: The effective sample size at each time, out of `n`.
        filtered: Statistics of each quantity at each time, given the reports until then. An observation stands for
            its expected report.
        state: The particles after the last report, for ``simulate(start=...)``.
        reports: The reports as they were read, with NaN in the gaps.
        n, replicates, method, dt, seed, backend: How it was run.

    Example:
        >>> model = gpusim.Model(["X -> ; X"], {"X": 20}, observations={"seen": "Binomial(X, 0.5)"})
        >>> fit = gpusim.likelihood(model, {"time": [1, 2], "seen": [4, 1]}, seed=1)
        >>> fit.filtered["X"].dims
        ('statistic', 'time')
    """

    def __init__(
        self, job: Job, program: Program, reports: Reports, found: Filtered, levels: np.ndarray, backend: str
    ) -> None:
        self._job, self._program, self._reports, self._found, self._levels = job, program, reports, found, levels
        self.n, self.replicates = found.final.shape[2], len(found.shares)
        self.method, self.dt, self.seed, self.backend = job.method, job.dt, job.seed, backend
        self._so_far = found.shares.cumsum(axis=1)  # (replicate, report, point)
        self._totals = _log_mean_exp(self._so_far[:, -1])

    def _shaped(self, values: np.ndarray, name: str) -> "float | xarray.DataArray":
        found = along_the_sweep(self._job, values)
        return found if isinstance(found, float) else found.rename(name)

    @property
    def log_likelihood(self) -> "float | xarray.DataArray":
        return self._shaped(self._totals, "log_likelihood")

    @functools.cached_property
    def _errors(self) -> np.ndarray:
        totals, count = self._so_far[:, -1], self.replicates
        if count < 2:
            return np.full(totals.shape[1], np.nan)
        left_out = np.array([_log_mean_exp(np.delete(totals, index, axis=0)) for index in range(count)])
        with np.errstate(invalid="ignore"):
            return np.where(np.isfinite(left_out).all(axis=0), left_out.std(axis=0) * np.sqrt(count - 1), np.inf)

    @property
    def standard_error(self) -> "float | xarray.DataArray":
        return self._shaped(self._errors, "standard_error")

    @functools.cached_property
    def _weights(self) -> np.ndarray:
        """Of each replicate, by (report, point). Where all have failed, they count alike."""
        top = self._so_far.max(axis=0)
        with np.errstate(invalid="ignore"):
            weights = np.exp(np.where(top > -np.inf, self._so_far - top, 0))
        return weights / weights.sum(axis=0)

    @functools.cached_property
    def _shares(self) -> np.ndarray:
        before = np.concatenate(
            [np.full_like(self._weights[:, :1], 1 / self.replicates), self._weights[:, :-1]], axis=1
        )
        with np.errstate(divide="ignore"):
            return np.logaddexp.reduce(np.log(before) + self._found.shares, axis=0)

    @functools.cached_property
    def _ess(self) -> np.ndarray:
        return self._found.ess.mean(axis=0)

    def _labels(self) -> Results:
        return labels(self._job, self.backend, self.n, self.n)

    def _by_time(self, values: np.ndarray) -> Variable:
        grid = self._job.sweep.grid
        return (*grid, "time"), values.T.reshape(*grid.values(), -1)

    def _series(self, name: str, values: np.ndarray) -> "xarray.DataArray":
        return Results({name: self._by_time(values)}, self._labels().coordinates, {}).to_xarray()[name]

    @property
    def shares(self) -> "xarray.DataArray":
        return self._series("share", self._shares)

    @property
    def ess(self) -> "xarray.DataArray":
        return self._series("ess", self._ess)

    def _filtered(self) -> Results:
        job, program, found = self._job, self._program, self._found.statistics
        with np.errstate(invalid="ignore"):
            weights = self._weights[:, :, None, None]
            pooled = (found * weights).sum(axis=0)
            pooled[:, 1] = np.sqrt(
                ((found[:, :, 1] ** 2 + (found[:, :, 0] - pooled[:, 0]) ** 2) * weights[:, :, 0]).sum(0)
            )
        pooled[:, 2], pooled[:, 3] = found[:, :, 2].min(axis=0), found[:, :, 3].max(axis=0)
        values = np.zeros((len(pooled), program.width, job.sweep.points, pooled.shape[1]))
        values[:, shown_columns(job, program)] = pooled.transpose(0, 2, 3, 1)
        variables, results = split_columns(job, program, values, "statistic"), self._labels()
        results.coordinates["statistic"] = (
            ("statistic",),
            np.array([*STATISTICS, *map(quantile_label, self._levels)], object),
        )
        return Results({name: variables[name] for name in job.quantities}, results.coordinates, results.attributes)

    @functools.cached_property
    def filtered(self) -> "xarray.Dataset":
        return self._filtered().to_xarray()

    def _state(self) -> Results:
        """Particle i comes from the replicate under (i + ½) / n of the weights."""
        job, finals = self._job, self._found.final
        ends = self._weights[:, -1].cumsum(axis=0)
        chosen = (ends[:-1, None] < ((np.arange(self.n) + 0.5) / self.n)[:, None]).sum(axis=0)
        # Each replicate's particles lie in the order of their ancestors, so a run of them would be no fair sample.
        order = np.random.default_rng(job.seed).permutation(self.n)
        mixed = finals[:, :, order]
        values = np.take_along_axis(mixed, chosen[None, None], axis=0).transpose(0, 1, 3, 2)
        results = self._labels()
        for name in results.coordinates.keys() & {"time", "date"}:
            results.coordinates[name] = ("time",), results.coordinates[name][1][-1:]
        for name, (dimensions, array) in split_columns(job, self._program, values, DRAWS).items():
            if name in job.sweep.parameters and DRAWS in job.sweep.parameters[name].along:
                place = dimensions.index("time")
                results.coordinates[name] = dimensions[:place] + dimensions[place + 1 :], array.squeeze(place)
            elif name.startswith(STATE):
                results.coordinates[name] = dimensions, array
            elif name in job.network.written.species:
                results.variables[name] = dimensions, array.astype(np.int64)
        if job.keeps_clocks:
            filters = chosen.T * job.sweep.points + np.arange(job.sweep.points)[:, None]
            clocks = {key: values[filters, order] for key, values in self._found.clocks.items()}
            results.coordinates |= clock_coordinates(job, self._program, clocks)
        return results

    @functools.cached_property
    def state(self) -> "xarray.Dataset":
        return self._state().to_xarray().isel(time=0)

    @functools.cached_property
    def reports(self) -> "xarray.Dataset":
        variables = {name: (("time", *self._reports.axes[name]), x) for name, x in self._reports.series.items()}
        names = {"time", "date", *(axis for axes in self._reports.axes.values() for axis in axes)}
        coordinates = {name: found for name, found in self._labels().coordinates.items() if name in names}
        return Results(variables, coordinates, {}).to_xarray()

    def _stored(self) -> Results:
        results = self._filtered()
        results.variables |= {"filter.share": self._by_time(self._shares), "filter.ess": self._by_time(self._ess)}
        return results

    def _summary(self) -> dict[str, object]:
        job = self._job
        shape = list(job.sweep.grid.values())
        by_point = {"log_likelihood": self._totals, "standard_error": self._errors}
        by_time = {"shares": self._shares, "ess": self._ess}
        return {
            **{name: values.reshape(shape).tolist() for name, values in by_point.items()},
            **{name: self._by_time(values)[1].tolist() for name, values in by_time.items()},
            "times": job.times.tolist(),
            "sweep": {name: values.tolist() for name, (_, values) in sweep_coordinates(job).items()},
            **{name: getattr(self, name) for name in ("n", "replicates", "method", "dt", "seed", "backend")},
        }

    def _blocks(self) -> list[Block]:
        job, rows = self._job, []
        for point in range(min(job.sweep.points, _MOST_ROWS)):
            worst, error = int(self._ess[:, point].argmin()), self._errors[point]
            value = f"{self._totals[point]:.2f}" + ("" if np.isnan(error) else f" ± {error:.2g}")
            lowest = f"{self._ess[worst, point]:,.1f} at {job.network.calendar.describe(job.times[worst])}"
            rows.append([job.sweep.describe(point), value, lowest])
        steps = "" if self.dt is None else f" with Δt = {self.dt:g}"
        notes = [
            f"{len(job.times):,} times, {self.replicates} × {self.n:,} particles, {self.method}{steps}, "
            f"on {self.backend}, seed {self.seed}."
        ]
        if job.sweep.points > _MOST_ROWS:
            best = int(self._totals.argmax())
            notes.append(
                f"Of all {job.sweep.points:,} points, the best is {job.sweep.describe(best)}: {self._totals[best]:.2f}."
            )
        if self.replicates == 1:
            notes.append("For a standard error, ask for several replicates.")
        header, skipped = ["", "log-likelihood", "lowest effective sample size"], 0 if job.sweep.grid else 1
        return [Grid([row[skipped:] for row in rows], header[skipped:]), *notes]
