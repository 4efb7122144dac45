"""The bootstrap filter of Gordon, Salmond and Smith (1993), with systematic resampling.

Run the particles to the next report, weigh each by that report's probability, and resample. The product of the mean
weights is an unbiased estimate of the likelihood. The arrays are NumPy's or CuPy's, and stay where the particles are.
Each point of a sweep is a row of them, and no row's numbers depend on which others it is filtered with.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import NamedTuple

import numpy as np

from .._backend import Backend
from .._ensemble.job import LOG_WEIGHT, Job
from .._ensemble.results.clocks import Clocks
from .._errors import SimulationError
from .._files import digest
from .._program.program import Program
from .._program.variants import with_reports
from .._resampling import systematic
from .._state import Batch, Cancel, State

STATISTICS = ("mean", "sd", "min", "max")


class Filtered(NamedTuple):
    """The last axis of each is the point of the sweep."""

    shares: np.ndarray  # of the log-likelihood, by report
    ess: np.ndarray
    statistics: np.ndarray  # (report, statistic, column of `shown_columns`)
    final: np.ndarray  # (column, particle), after the last resampling
    clocks: Clocks  # then, as a run keeps them


def shown_columns(job: Job, program: Program) -> list[int]:
    places = [program.columns[name] for name in job.quantities]
    return [column + cell for column, axes in places for cell in range(job.network.cells if axes else 1)]


def _statistics(
    arrays: ModuleType, values: np.ndarray, weights: np.ndarray, ancestors: np.ndarray, levels: Sequence[float]
) -> list[np.ndarray]:
    """`values` is (column, point, particle), and the weights of a point add up to 1."""
    mean = (values * weights).sum(axis=2)
    squares = values - mean[:, :, None]
    squares *= squares
    squares *= weights
    found = [mean, squares.sum(axis=2) ** 0.5, values.min(axis=2), values.max(axis=2)]
    if levels:
        resampled = values.reshape(values.shape[0], -1).take(ancestors, axis=1).reshape(values.shape)
        ordered = arrays.sort(resampled, axis=2)
        found += [ordered[:, :, round(level * (values.shape[2] - 1))] for level in levels]
    return found


@dataclass(frozen=True, eq=False)
class FilterRun:
    """A `Task`: one replicate, at some neighbouring points of the sweep."""

    reports: np.ndarray
    n: int
    replicate: int
    points: range
    levels: tuple[float, ...]
    threads: int
    progress: list[int] = field(default_factory=lambda: [0])  # reports done, which a caller in this process can watch

    def __call__(self, backend: Backend, job: Job, worker: int, cancel: Cancel) -> Filtered | None:
        """Return None if it was cancelled."""
        # Not the run's own seed: synthetic reports may have come from that, and one particle would know their path.
        seed = int(digest(job.stream_seed, "filter", self.replicate)[:16], 16)
        varied = job.sweep.table(0, self.n, self.points)
        batch = Batch(seed, 0, self.n, varied, False, cancel)

        def run(program: Program) -> Filtered | None:
            with backend.state(with_reports(program, self.reports), batch, worker, self.threads) as particles:
                return self._filter(job, particles)

        try:
            with np.errstate(all="ignore"):
                return job.with_enough_room(backend, run)
        except MemoryError:
            raise SimulationError(f"{batch.lanes:,} particles do not fit in memory. Ask for fewer.") from None

    def _filter(self, job: Job, particles: State) -> Filtered | None:
        arrays, to_host, shape = particles.arrays, particles.to_host, (len(self.points), self.n)
        program, batch, values = particles.program, particles.batch, particles.outputs[0]
        stops = program.output_stops.tolist()
        offsets = (np.random.default_rng(batch.seed).integers(2**24, size=len(stops)) + 0.5) / 2**24
        columns = arrays.asarray(np.array(shown_columns(job, program)))
        log_weights = values[program.columns[LOG_WEIGHT].column].reshape(shape)
        sums = np.empty((3, len(stops), shape[0]))
        statistics = np.empty((len(stops), len(STATISTICS) + len(self.levels), columns.size, shape[0]))
        for report, stop in enumerate(stops):
            fault = particles.advance(stop)
            if batch.cancel.is_set():
                return None
            if fault:
                raise job.error(program, fault._replace(lane=fault.lane + self.points.start * self.n), 0, self.n)
            top = log_weights.max(axis=1, keepdims=True)
            # Where no particle can explain a report, all go on.
            weights = arrays.exp(arrays.where(top > -np.inf, log_weights - top, 0))
            total = weights.sum(axis=1, keepdims=True)
            weights = weights / total
            sums[:, report] = to_host(arrays.stack([top[:, 0], total[:, 0], (weights * weights).sum(axis=1)]))
            if not (sums[0, report] < np.inf).all():
                raise _undefined_weight(job, report)
            ancestors = systematic(arrays, weights, float(offsets[report]))
            shown = values.take(columns, axis=0).reshape(-1, *shape)
            statistics[report] = to_host(arrays.stack(_statistics(arrays, shown, weights, ancestors, self.levels)))
            particles.reorder(ancestors)
            self.progress[0] = report + 1
        tops, totals, squares = sums
        final = to_host(values.take(ancestors, axis=1)).reshape(-1, *shape).transpose(0, 2, 1)
        clocks = {key: (found := particles.clocks(key)).reshape(*shape, *found.shape[1:]) for key in program.clocks}
        ess = np.where(tops > -np.inf, 1 / squares, 0)
        return Filtered(tops + np.log(totals / self.n), ess, statistics, final, clocks)


def _undefined_weight(job: Job, report: int) -> SimulationError:
    return SimulationError(
        f"The density of the reports at {job.network.calendar.describe(job.times[report])} is infinite or undefined "
        "for some particle. A continuous law needs a spread above 0, as in Normal(m, 0.5 + sqrt(m)), and a "
        "log-density must be a number or -infinity. For counts there is DiscreteNormal."
    )
