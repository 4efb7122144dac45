"""One worker's run of filters, and what the host makes of it. `gpusim/_filtering.py` has the filter itself.

The product of a filter's mean weights is an unbiased estimate of the likelihood.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._backend import Backend
from .._ensemble.job import Job
from .._ensemble.results.clocks import Clocks
from .._errors import SimulationError
from .._filtering import Filters, Weighed
from .._program.program import Fault, Program
from .._program.variants import with_reports
from .._state import Batch, Cancel
from .blocks import Blocks
from .columns import STATISTICS, Columns, read_records

_KEPT_BYTES = 2**26  # of the outputs that wait for the host, where it needs every particle at every report


@dataclass(frozen=True)
class Wanted:
    """Beside the likelihood."""

    statistics: bool = False
    levels: tuple[float, ...] = ()
    final: int = 0  # particles after the last resampling, from the first on
    history: bool = False  # of one particle that is drawn from those


class Filtered(NamedTuple):
    """The first axis of each is the filter."""

    shares: np.ndarray  # (report, block), of the log-likelihood
    ess: np.ndarray  # likewise
    statistics: np.ndarray  # (report, statistic, column of `Columns.shown`)
    final: np.ndarray  # (column, particle)
    history: np.ndarray  # (report, column)
    clocks: Clocks  # of the final particles
    faults: dict[int, Fault]  # by filter


def _resampled(columns: Columns, weighed: Weighed, slot: int, time: float, particles: int) -> np.ndarray:
    """The first particles after a report, as (column, filter, particle)."""
    assert weighed.outputs is not None and weighed.ancestors is not None
    return columns.picked(weighed.outputs[slot], weighed.ancestors[slot][:, :, :particles], time)


@dataclass(frozen=True, eq=False)
class FilterRun:
    """A `Task`. Its filters are those of some points, each with the same paths from `start` on, `n` to a filter."""

    reports: np.ndarray
    blocks: Blocks
    n: int
    seed: int
    start: int
    varied: np.ndarray  # (row, point, filter, particle), with 1 for the last if a filter's particles are alike
    wanted: Wanted
    threads: int = 1
    progress: list[Filters] = field(default_factory=list)  # which a caller in this process can watch

    @property
    def filters(self) -> int:
        return int(self.varied.shape[1] * self.varied.shape[2])

    def __call__(self, backend: Backend, job: Job, worker: int, cancel: Cancel) -> Filtered | None:
        """Return None if it was cancelled."""
        rows, points, count = self.varied.shape[:3]
        varied = np.ascontiguousarray(np.broadcast_to(self.varied, (rows, points, count, self.n)))
        batch = Batch(self.seed, self.start, count * self.n, varied.reshape(rows, points, count * self.n), None, cancel)
        try:
            with np.errstate(all="ignore"):
                return job.with_enough_room(backend, lambda program: self._run(backend, job, program, batch, worker))
        except MemoryError:
            raise SimulationError(f"{batch.lanes:,} particles do not fit in memory. Ask for fewer.") from None
        finally:
            self.progress.clear()

    def _run(self, backend: Backend, job: Job, program: Program, batch: Batch, worker: int) -> Filtered | None:
        columns = Columns(job, program, self.blocks)
        wanted = self.wanted
        times = job.times
        needs_particles = wanted.statistics and bool(wanted.levels or columns.spanning)
        slots = len(times) if wanted.history else 1
        at_once = len(times)
        if needs_particles:
            slots = at_once = int(np.clip(_KEPT_BYTES // (8 * program.width * batch.lanes), 1, len(times)))
        # A history's particle is the one final particle too, so that a state goes with its past.
        traced = self._drawn_particles() if wanted.history else np.empty(0, int)
        kept = traced[:, None] if wanted.history else np.tile(np.arange(wanted.final), (self.filters, 1))
        resampling = columns.resampling(self.n, slots, traced, with_statistics=wanted.statistics)

        parts = []
        program = with_reports(program, self.reports)
        with backend.filters(program, batch, resampling, at_once, worker, self.threads) as filters:
            self.progress[:] = [filters]
            for first in range(0, len(times), at_once):
                reports = range(first, min(first + at_once, len(times)))
                weighed = filters.run(reports, with_particles=needs_particles or wanted.final > 0)
                if batch.cancel.is_set():
                    return None
                shares, ess, statistics = read_records(weighed.records, resampling)
                if needs_particles:
                    statistics = self._from_particles(columns, weighed, times[reports], statistics)
                parts.append((shares, ess, statistics))
            clocks: Clocks = {key: filters.clocks(key, kept) for key in program.clocks if kept.size}
        shares, ess, statistics = (np.concatenate(arrays).swapaxes(0, 1) for arrays in zip(*parts, strict=True))

        history = np.empty((self.filters, 0, 0))
        final = np.empty((self.filters, program.width, 0))
        if wanted.history:
            for values, time in zip(weighed.histories, times, strict=True):
                columns.with_spanning(values, time)
            history = weighed.histories.transpose(2, 0, 1)
            final = history[:, -1, :, None]
        elif wanted.final:
            final = _resampled(columns, weighed, (len(times) - 1) % slots, times[-1], wanted.final).swapaxes(0, 1)
        return Filtered(shares, ess, statistics, final, history, clocks, weighed.faults)

    def _drawn_particles(self) -> np.ndarray:
        """One of each filter, by the filter's number. All points have the same."""
        points, count = self.varied.shape[1:3]
        drawn = np.random.default_rng(self.seed).integers(self.n, size=self.start // self.n + count)
        return np.tile(drawn[-count:], points)

    def _from_particles(self, columns: Columns, weighed: Weighed, times: np.ndarray, found: np.ndarray) -> np.ndarray:
        """Add the quantiles, and the statistics of what spans blocks."""
        spanning = np.isin(columns.shown, [column for name in columns.spanning for column in columns.of(name)])
        ranks = [round(level * (self.n - 1)) for level in self.wanted.levels]
        found = np.pad(found, [(0, 0), (0, 0), (0, len(ranks)), (0, 0)])
        for slot, time in enumerate(times):
            values = _resampled(columns, weighed, slot, time, self.n)[columns.shown].swapaxes(0, 1)
            own = values[:, spanning]
            found[slot][:, : len(STATISTICS), spanning] = np.stack([own.mean(2), own.std(2), own.min(2), own.max(2)], 1)
            if ranks:
                found[slot, :, len(STATISTICS) :] = np.sort(values, axis=2)[:, :, ranks].swapaxes(1, 2)
        return found

    def part(self, points: range, filters: range, threads: int) -> "FilterRun":
        varied = self.varied[:, points.start : points.stop, filters.start : filters.stop]
        return dataclasses.replace(
            self, start=self.start + filters.start * self.n, varied=varied, threads=threads, progress=[]
        )
