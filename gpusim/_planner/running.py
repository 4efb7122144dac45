"""Runs a plan's paths in rounds. A point of a sweep drops out once the error that its paths show meets the target."""

from typing import NamedTuple

import numpy as np

from .._ensemble.api import collect
from .._ensemble.engine import Engine
from .._ensemble.job import MAX_PATHS, Job
from .._ensemble.results.checkpoint import Checkpoint, Saved
from .._ensemble.results.collectors import StatisticsCollector
from .._ensemble.results.labels import Results
from .._ensemble.supervisor import Supervisor
from .._errors import SimulationError
from .._moments import Moments
from .._program.program import Program
from .accuracy.sample import Sample, Tails, final_sample
from .question import Question

_ROUNDS_A_DOUBLING = 4  # points that need about as many paths share a round, at a cost of 9 % more paths on average


class RoundsCollector(StatisticsCollector):
    """Its moments are those of the points that still run."""

    def __init__(self, job: Job, program: Program) -> None:
        super().__init__(job, program)
        self.closed_paths = np.zeros(job.sweep.points, np.int64)  # 0 at a point that still runs
        self.closed_moments = np.empty(0)

    @property
    def is_open(self) -> np.ndarray:
        return np.asarray(self.closed_paths == 0)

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


def in_rounds(paths: np.ndarray, sample: Sample) -> np.ndarray:
    """Round the paths of each point up, so that a sweep has few different numbers. The largest stays."""
    rounded = 2 ** (np.ceil(_ROUNDS_A_DOUBLING * np.log2(paths)) / _ROUNDS_A_DOUBLING)
    return np.asarray(sample.whole(np.minimum(rounded, paths.max())).clip(max=MAX_PATHS).astype(np.int64))


class Terms(NamedTuple):
    """What a run is held to."""

    question: Question
    bias: np.ndarray
    tails: Tails
    floors: np.ndarray
    is_final: bool  # whether it must end at its first goals
    has_budget: bool

    def more_paths(self, sample: Sample, due: np.ndarray) -> np.ndarray:
        """By point: the paths to run in all, or 0 where the target is met. Only the points that are `due` matter."""
        question, points = self.question, len(due)
        target = np.maximum(question.target(sample.value), self.floors)
        is_short = (~(sample.noise(question.z) + self.bias <= target)).reshape(-1, points) & due
        if self.is_final or np.isinf(self.bias).all() or not is_short.any():
            return np.zeros(points)
        # A mean that is still in doubt may yet turn out large enough.
        at_best = np.maximum(question.target(np.abs(sample.value) + sample.noise(2)), target)
        if (is_short.ravel() & (at_best <= self.bias) & (self.bias > 0)).any() and not self.has_budget:
            raise SimulationError(
                "The mean is far smaller than the pilot found, so the planned step cannot meet the relative error. "
                "Give an absolute `error`, or use method='gillespie'."
            )
        # One far path can make σ seem huge, so a round at most quadruples the paths.
        n = sample.n[:points]
        return np.clip(1.02 * sample.paths_for(target - self.bias, question.z), 1.02 * n, 4 * n) * is_short.any(axis=0)


def run_rounds(
    terms: Terms,
    goals: np.ndarray,
    collector: RoundsCollector,
    engine: Engine,
    supervisor: Supervisor,
    saved: Checkpoint,
) -> Sample | None:
    """`goals` are the paths at each point after which to look at the error. Return None if there is no answer."""
    # A resumed run takes up the same round, so that it looks at σ where an unbroken one would.
    goals = np.broadcast_to(saved.header.get("round", goals), goals.shape).copy()
    while True:
        saved.header["round"] = goals.tolist()
        collect(engine, collector.open_job, collector, int(goals[collector.is_open].min()), supervisor, saved)
        if collector.done < 2:
            return None
        sample = final_sample(terms.question, collector.job, collector.totals(), collector.paths, terms.tails)
        if supervisor.stopped:
            return sample
        due = collector.is_open & (goals <= collector.done)
        wanted = terms.more_paths(sample, due)
        if wanted.any():
            goals[wanted > 0] = in_rounds(wanted[wanted > 0], sample)
        finished = due & (wanted == 0)
        if (finished == collector.is_open).all():
            return sample
        collector.close(finished)
