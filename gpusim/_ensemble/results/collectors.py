"""What becomes of the pieces of an ensemble: paths are kept, or they are reduced to statistics."""

import math
from typing import Any

import numpy as np

from ..._errors import SimulationError
from ..._model.sweep import DRAWS, STATE
from ..._moments import HIGHEST, LOWEST, MEAN, SUM2, Moments, aligned_ranges
from ..._program.program import Program
from ..._resources import free_memory
from ..engine import MOMENTS, PATHS, QUANTILES, Piece
from ..job import Job
from . import quantiles
from .checkpoint import Saved
from .clocks import KeptClocks
from .labels import Results, Variable, draw_coordinates, quantile_label, split_columns


def check_memory(size: float, what: str, remedy: str) -> None:
    if size < 2**27:
        return
    room = free_memory()
    if size > 0.9 * room:
        raise SimulationError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, and {room / 1e9:,.1f} GB is free. {remedy}"
        )


class PathCollector:
    mode = PATHS

    def __init__(self, job: Job, program: Program, n: int) -> None:
        self.job, self.program, self.n, self.done = job, program, n, 0
        self.axis = len(job.sweep.grid)
        self._species = set(job.network.written.species)
        self._counts_in_state = {STATE + name for name in job.network.species}
        empty = np.empty((len(job.times), program.width, job.sweep.points, 0))
        self.layout = {
            name: (dimensions, (*values.shape[: self.axis], n, *values.shape[self.axis + 1 :]), self._dtype(name))
            for name, (dimensions, values) in split_columns(job, program, empty, DRAWS).items()
        }
        self.size = 8.0 * sum(math.prod(shape) for _, shape, _ in self.layout.values())
        self.arrays: dict[str, Any] = {}
        self.clocks = KeptClocks(job, program)
        self._tallies, self._tallied = np.zeros((program.width, job.sweep.points)), 0

    @property
    def last_means(self) -> np.ndarray:
        """As (column, point), at the last output. Only the instruments' are filled in."""
        return self._tallies / max(self._tallied, 1)

    def _dtype(self, name: str) -> type:
        is_species = name in self._species and self.job.quantities[name] == name
        return np.int64 if (is_species or name in self._counts_in_state) and not self.job.is_limit else np.float64

    def rows(self, start: int, stop: int) -> tuple[slice, ...]:
        return *[slice(None)] * self.axis, slice(start, stop)

    def begin(self, state: Saved, results: Results) -> None:
        remedy = (
            "Use summarize, whose memory does not grow with n; stream to disk with out='paths.zarr'; "
            "or keep less with only_observed=True."
        )
        check_memory(self.size, f"{self.n:,} paths", remedy)
        self.arrays = {name: np.empty(shape, dtype) for name, (_, shape, dtype) in self.layout.items()}
        self.done = int(state.get("done", 0))
        for index, array in enumerate(self.arrays.values() if self.done else ()):
            array[self.rows(0, self.done)] = state[f"paths{index}"]
        self.clocks.begin(state)

    def take(self, piece: Piece) -> None:
        self.clocks.add(piece.clocks)
        self._put(piece)

    def _put(self, piece: Piece) -> None:
        for columns in self.program.measured.values():
            self._tallies[columns] += piece.values[-1, columns].sum(axis=-1)
        self._tallied += piece.paths
        for name, (_, values) in split_columns(self.job, self.program, piece.values, DRAWS).items():
            self.arrays[name][self.rows(self.done, self.done + piece.paths)] = values.astype(
                self._dtype(name), copy=False
            )
        self.done += piece.paths

    def state(self) -> Saved:
        paths = {f"paths{index}": array[self.rows(0, self.done)] for index, array in enumerate(self.arrays.values())}
        return {"done": np.array(self.done), **paths, **self.clocks.state()}

    def finish(self, results: Results) -> Results:
        """The state that the quantities do not show goes among the coordinates, so that it follows any selection."""
        variables: dict[str, Variable] = {}
        coordinates = results.coordinates | draw_coordinates(self.job, self.done) | self.clocks.coordinates()
        for name, array in self.arrays.items():
            kind = coordinates if name.startswith(STATE) else variables
            kind[name] = self.layout[name][0], array[self.rows(0, self.done)]
        return Results(variables, coordinates, results.attributes)


class StatisticsCollector:
    def __init__(self, job: Job, program: Program, levels: np.ndarray | None = None) -> None:
        self.job, self.program = job, program
        self.levels = np.empty(0) if levels is None else levels
        self.mode = QUANTILES if self.levels.size else MOMENTS
        self.moments = Moments()
        self.distributions = quantiles.Distributions()
        self.events = self.seconds = self.wall = 0.0
        columns = program.values_a_path * job.sweep.points
        self.size = 8.0 * columns * (5 + self.levels.size)
        working = 8.0 * columns * (200 + 9 * quantiles.BINS * bool(self.levels.size))
        check_memory(
            working,
            f"Statistics of {columns:,} values",
            "Ask for fewer times or sweep points, for no quantiles, or for only_observed=True.",
        )

    @property
    def done(self) -> int:
        return self.moments.count

    @property
    def last_means(self) -> np.ndarray:
        """As (column, point), at the last output."""
        return self.moments.total()[MEAN, -1]

    def begin(self, state: Saved, results: Results | None = None) -> None:
        if "moments" in state:
            self.moments = Moments(
                [
                    (size, part)
                    for (_, size), part in zip(aligned_ranges(0, int(state["done"])), state["moments"], strict=True)
                ]
            )
        if "bins" in state:
            bins = np.split(state["bins"], np.cumsum(state["bin_counts"])[:-1], axis=1)
            self.distributions.histograms = list(map(quantiles.Histogram, state["dropped_bits"].tolist(), bins))

    def take(self, piece: Piece) -> None:
        self.moments.add(piece.paths, piece.values)
        self.events, self.seconds = self.events + piece.events, self.seconds + piece.seconds
        self.wall += piece.wall - piece.queued_seconds
        if piece.distributions:
            self.distributions.add(piece.distributions)

    def state(self) -> Saved:
        state = {"done": np.array(self.done), "moments": np.array([part for _, part in self.moments.parts])}
        if histograms := self.distributions.binned():
            dropped, bins = zip(*histograms, strict=True)
            state |= {"dropped_bits": np.array(dropped), "bins": np.concatenate(bins, axis=1)}
            state["bin_counts"] = np.array([part.shape[1] for part in bins])
        return state

    def finish(self, results: Results) -> Results:
        total, n = self.moments.total(), self.done
        sd = np.sqrt(total[SUM2] / (n - 1)) if n > 1 else np.full_like(total[MEAN], np.nan)
        with np.errstate(invalid="ignore"):
            mean = np.where(
                np.isinf(total[HIGHEST]) | np.isinf(total[LOWEST]), total[HIGHEST] + total[LOWEST], total[MEAN]
            )
        table = {"mean": mean, "sd": sd, "sem": sd / np.sqrt(n), "min": total[LOWEST], "max": total[HIGHEST]}
        found = self.distributions.quantiles(self.levels)
        table |= {quantile_label(level): found[:, index].reshape(sd.shape) for index, level in enumerate(self.levels)}
        variables = split_columns(self.job, self.program, np.stack(list(table.values()), axis=-1), "statistic")
        names = {"statistic": (("statistic",), np.array(list(table), object))}
        return Results(variables, results.coordinates | names, results.attributes)


class RoundsCollector(StatisticsCollector):
    """For a sweep whose points drop out one after another. Its moments are those of the points that still run."""

    def __init__(self, job: Job, program: Program) -> None:
        super().__init__(job, program)
        self.closed_paths = np.zeros(job.sweep.points, np.int64)  # 0 at a point that still runs
        self.closed_moments = np.empty(0)

    @property
    def is_open(self) -> np.ndarray:
        return self.closed_paths == 0

    @property
    def open_job(self) -> Job:
        return self.job if self.is_open.all() else self.job.but(only=tuple(np.flatnonzero(self.is_open).tolist()))

    @property
    def paths(self) -> np.ndarray:
        return np.where(self.is_open, self.done, self.closed_paths)

    def totals(self) -> np.ndarray:
        if self.is_open.all():
            return self.moments.total()
        totals = self.closed_moments.copy()
        totals[..., self.is_open] = self.moments.total()
        return totals

    def close(self, points: np.ndarray) -> None:
        stays = ~points[self.is_open]
        self.closed_moments = self.totals()
        self.closed_paths = np.where(points, self.done, self.closed_paths)
        self.moments = Moments([(size, part[..., stays]) for size, part in self.moments.parts])

    def begin(self, state: Saved, results: Results | None = None) -> None:
        super().begin(state)
        if "closed_paths" in state:
            self.closed_paths, self.closed_moments = state["closed_paths"], state["closed_moments"]

    def state(self) -> Saved:
        return super().state() | {"closed_paths": self.closed_paths, "closed_moments": self.closed_moments}
