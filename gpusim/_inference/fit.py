"""What a filter found. Replicates are pooled by their likelihoods, which keeps the pooled likelihood unbiased."""

import functools
from typing import TYPE_CHECKING

import numpy as np

from .._display import Block, Grid, Shown
from .._ensemble.job import Job
from .._ensemble.results.clocks import Clocks, clock_coordinates
from .._ensemble.results.labels import (
    Results,
    Variable,
    along_the_sweep,
    given_coordinate,
    labels,
    quantile_label,
    split_columns,
    sweep_coordinates,
)
from .._model.start import IS_COMPLETE
from .._model.sweep import DRAWS, EFFECTIVE, STATE
from .._program.program import Program
from .blocks import GROUPS, Blocks
from .bootstrap import Filtered
from .columns import STATISTICS, Columns
from .diagnostics import FilterDiagnostic
from .reports import Reports

if TYPE_CHECKING:
    import xarray

_MOST_ROWS = 20


def _log_mean_exp(values: np.ndarray) -> np.ndarray:
    """Over the first axis."""
    return np.logaddexp.reduce(values, axis=0) - np.log(len(values))


def as_paths(job: Job, program: Program, values: np.ndarray, backend: str) -> Results:
    """From (report, column, point, path)."""
    results, variables = (
        labels(job, backend, values.shape[3], values.shape[3]),
        split_columns(job, program, values, DRAWS),
    )
    for name in job.quantities:
        dimensions, array = variables[name]
        if name in job.sweep.parameters and DRAWS in job.sweep.parameters[name].along:
            place = dimensions.index("time")
            results.coordinates[name] = dimensions[:place] + dimensions[place + 1 :], array.take(0, place)
        else:
            results.variables[name] = (
                dimensions,
                array.astype(np.int64) if name in job.network.written.species and not job.is_limit else array,
            )
    results.coordinates |= {name: found for name, found in variables.items() if name.startswith(STATE)}
    results.coordinates |= given_coordinate(job)
    if job.keeps_clocks:
        results.coordinates |= clock_coordinates(job, program, {})
    return results


def as_state(job: Job, program: Program, values: np.ndarray, clocks: Clocks, backend: str, effective: float) -> Results:
    """From (column, point, path), at the last report."""
    results = as_paths(job, program, values[None], backend)
    results.attributes[EFFECTIVE] = effective
    for name in results.coordinates.keys() & {"time", "date"}:
        results.coordinates[name] = ("time",), results.coordinates[name][1][-1:]
    results.variables = {name: results.variables[name] for name in job.network.written.species}
    if job.keeps_clocks:
        results.coordinates |= clock_coordinates(job, program, clocks)
    return results


def as_reports(reports: Reports, known: Results) -> "xarray.Dataset":
    variables = {name: (("time", *reports.axes[name]), values) for name, values in reports.series.items()}
    names = {"time", "date", *(axis for axes in reports.axes.values() for axis in axes)}
    coordinates = {name: found for name, found in known.coordinates.items() if name in names}
    return Results(variables, coordinates, {}).to_xarray()


class Fit(Shown):
    """The result of `gpusim.likelihood`. In a sweep, each number is a DataArray along the sweep's dimensions.

    Attributes:
        log_likelihood: The logarithm of an unbiased estimate of the reports' probability.
        standard_error: Of `log_likelihood`, by the jackknife over the replicates; NaN if there is only one.
            It is infinite where the particles did not explain a report.
        complete: False if too few particles explained some report, too few histories differ, or `start` was
            not complete.
        shares: The part of `log_likelihood` that each time adds.
        ess: The effective sample size at each time, out of `n`; the lowest of any block's.
        filtered: Statistics of each quantity at each time, given the reports until then. An observation stands for
            its expected report.
        by_cell: The part of `log_likelihood` that each block of cells adds.
        is_approximate: Whether `blocks` has parted cells that are coupled.
        paths: Whole histories given all reports, if they were asked for.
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
        self,
        job: Job,
        program: Program,
        reports: Reports,
        blocks: Blocks,
        found: Filtered,
        levels: np.ndarray,
        backend: str,
        histories: np.ndarray | None,
        doubts: list[FilterDiagnostic],
    ) -> None:
        self._doubts = doubts
        self.complete = not doubts
        self._job, self._program, self._reports, self._found, self._levels = job, program, reports, found, levels
        self._cell_blocks, self._histories = blocks, histories
        self.n, self.replicates = found.final.shape[2], len(found.shares) // job.sweep.points
        self.method, self.dt, self.seed, self.backend = job.shown_method, job.dt, job.seed, backend
        self.is_approximate = not blocks.is_exact
        self._so_far = self._by_replicate(found.shares).cumsum(axis=1)  # (replicate, report, point, block)
        self._parts = _log_mean_exp(self._so_far[:, -1])
        self._totals = self._parts.sum(axis=1)

    def _by_replicate(self, values: np.ndarray) -> np.ndarray:
        """From (filter, report, ...) to (replicate, report, point, ...)."""
        return np.moveaxis(values.reshape(-1, self.replicates, *values.shape[1:]), 0, 2)

    @functools.cached_property
    def _columns(self) -> Columns:
        return Columns(self._job, self._program, self._cell_blocks)

    def _shaped(self, values: np.ndarray, name: str) -> "float | xarray.DataArray":
        found = along_the_sweep(self._job, values)
        return found if isinstance(found, float) else found.rename(name)

    @property
    def log_likelihood(self) -> "float | xarray.DataArray":
        return self._shaped(self._totals, "log_likelihood")

    @functools.cached_property
    def _errors(self) -> np.ndarray:
        errors = self._jackknife()
        for doubt in self._doubts:
            errors[doubt.points] = np.inf
        return errors

    def _jackknife(self) -> np.ndarray:
        totals, count = self._so_far[:, -1], self.replicates
        if count < 2:
            return np.full(totals.shape[1], np.nan)
        nothing = np.full_like(totals[:1], -np.inf)
        before, after = (np.logaddexp.accumulate(np.concatenate([nothing, x[:-1]])) for x in (totals, totals[::-1]))
        left_out = np.logaddexp(before, after[::-1])
        with np.errstate(invalid="ignore"):
            variances = np.where(np.isfinite(left_out).all(axis=0), left_out.var(axis=0) * (count - 1), np.inf)
        return np.sqrt(variances.sum(axis=1))

    @property
    def standard_error(self) -> "float | xarray.DataArray":
        return self._shaped(self._errors, "standard_error")

    @functools.cached_property
    def _weights(self) -> np.ndarray:
        """Of each replicate, by (report, point, block). Where all have failed, they count alike."""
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
            return np.logaddexp.reduce(np.log(before) + self._by_replicate(self._found.shares), axis=0).sum(axis=2)

    @functools.cached_property
    def _ess(self) -> np.ndarray:
        return self._by_replicate(self._found.ess).mean(axis=0).min(axis=2)

    def _labels(self) -> Results:
        return self._marked(labels(self._job, self.backend, self.n, self.n))

    def _marked(self, results: Results) -> Results:
        results.attributes["complete"] = int(self.complete)
        return results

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

    @property
    def by_cell(self) -> "xarray.DataArray":
        grid, labels = self._job.sweep.grid, self._cell_blocks.labels or {GROUPS: ("all",)}
        values = self._parts.reshape(*grid.values(), *map(len, labels.values()))
        known = self._labels().coordinates
        own = {name: known.get(name, ((name,), np.array(names, object))) for name, names in labels.items()}
        found = Results({"log_likelihood": ((*grid, *labels), values)}, sweep_coordinates(self._job) | own, {})
        return found.to_xarray()["log_likelihood"]

    @functools.cached_property
    def paths(self) -> "xarray.Dataset | None":
        return (
            None
            if self._histories is None
            else self._marked(as_paths(self._job, self._program, self._histories, self.backend)).to_xarray()
        )

    def _filtered(self) -> Results:
        job, program, found = self._job, self._program, self._by_replicate(self._found.statistics)
        shown, found = self._columns.shown, found.swapaxes(2, 3)  # (replicate, report, statistic, point, column)
        weights = self._weights[..., self._columns.block[shown]]
        if self._columns.spanning:
            spanning = np.isin(shown, np.concatenate([self._columns.of(name) for name in self._columns.spanning]))
            weights[..., spanning] = 1 / self.replicates
        with np.errstate(invalid="ignore"):
            pooled = (found * weights[:, :, None]).sum(axis=0)
            pooled[:, 1] = np.sqrt(((found[:, :, 1] ** 2 + (found[:, :, 0] - pooled[:, 0]) ** 2) * weights).sum(axis=0))
        pooled[:, 2], pooled[:, 3] = found[:, :, 2].min(axis=0), found[:, :, 3].max(axis=0)
        values = np.zeros((len(pooled), program.width, job.sweep.points, pooled.shape[1]))
        values[:, shown] = pooled.transpose(0, 3, 2, 1)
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
        """In each block, particle i comes from the replicate under (i + ½) / n of the weights."""
        job, found = self._job, self._found
        ends = self._weights[:, -1].cumsum(axis=0)
        chosen = (ends[:-1, ..., None] < (np.arange(self.n) + 0.5) / self.n).sum(axis=0)  # (point, block, particle)
        filters = chosen + self.replicates * np.arange(job.sweep.points)[:, None, None]
        # Each replicate's particles lie in the order of their ancestors, so a run of them would be no fair sample.
        order = np.random.default_rng(job.seed).permutation(self.n)
        values = found.final[filters[:, self._columns.block], np.arange(self._program.width)[:, None], order]
        by_cell, cells = filters[:, self._cell_blocks.of_cell].swapaxes(1, 2), np.arange(job.network.cells)
        clocks = {key: kept[by_cell, order[:, None], cells] for key, kept in found.clocks.items()}
        # The worst report leaves the fewest ancestors. Later noise makes up for some of that, so this is cautious.
        effective = 0.0 if job.is_limit and self.n == 1 else min(self.n, self.replicates * float(self._ess.min()))
        state = self._marked(as_state(job, self._program, values.swapaxes(0, 1), clocks, self.backend, effective))
        grid = job.sweep.grid
        if grid and self._doubts:  # the best point of a sweep may be sound, though far ones collapsed
            is_doubted = np.any([doubt.points for doubt in self._doubts], axis=0)
            state.coordinates[IS_COMPLETE] = tuple(grid), ~is_doubted.reshape(*grid.values())
        return state

    @functools.cached_property
    def state(self) -> "xarray.Dataset":
        return self._state().to_xarray().isel(time=0)

    @functools.cached_property
    def reports(self) -> "xarray.Dataset":
        return as_reports(self._reports, self._labels())

    def _stored(self) -> Results:
        if self._histories is None:
            results = self._filtered()
        else:
            results = self._marked(as_paths(self._job, self._program, self._histories, self.backend))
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
            "by_cell": self._parts.reshape(*shape, -1).tolist(),
            "complete": self.complete,
            "is_approximate": self.is_approximate,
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
        if (count := self._cell_blocks.number) > 1:
            verdict = "are coupled, so this is an approximation" if self.is_approximate else "are independent"
            notes.append(f"{count:,} blocks of cells were resampled, each on its own. They {verdict}.")
        if self.replicates == 1 and not job.is_limit:
            notes.append("For a standard error, ask for several replicates.")
        notes += [f"Not complete. {doubt.message}" for doubt in self._doubts]
        header, skipped = ["", "log-likelihood", "lowest effective sample size"], 0 if job.sweep.grid else 1
        return [Grid([row[skipped:] for row in rows], header[skipped:]), *notes]
