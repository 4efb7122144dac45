"""Runs a plan's paths in rounds. A point of a sweep drops out once the error that its paths show meets the target."""

import math
from dataclasses import dataclass

import numpy as np

from .._ensemble.api import collect
from .._ensemble.engine import Engine
from .._ensemble.job import MAX_PATHS
from .._ensemble.results.checkpoint import Checkpoint
from .._ensemble.results.collectors import RoundsCollector
from .._ensemble.supervisor import Supervisor
from .._errors import SimulationError
from .accuracy.sample import Sample, Tails, final_sample
from .question import Question

_FEWEST_AT_DEADLINE = 16  # paths: one vector, which takes no longer than one path
_GRACE = 0.5  # seconds past `max_time`, for those paths: too short to be felt
_ROUNDS_A_DOUBLING = 4  # points that need about as many paths share a round, at a cost of 9 % more paths on average


def in_rounds(paths: np.ndarray, sample: Sample) -> np.ndarray:
    """Round the paths of each point up, so that a sweep has few different numbers. The largest stays."""
    rounded = 2 ** (np.ceil(_ROUNDS_A_DOUBLING * np.log2(paths)) / _ROUNDS_A_DOUBLING)
    return sample.whole(np.minimum(rounded, paths.max())).clip(max=MAX_PATHS).astype(np.int64)


@dataclass
class Rounds:
    question: Question
    bias: np.ndarray
    tails: Tails
    floors: np.ndarray
    engine: Engine
    supervisor: Supervisor
    saved: Checkpoint

    def _more_paths(self, sample: Sample, due: np.ndarray) -> np.ndarray:
        """By point: the paths to run in all, or 0 where the target is met. Only the points that are `due` matter."""
        question, points = self.question, len(due)
        target = np.maximum(question.target(sample.value), self.floors)
        # A quantile's threshold has both kinds of error. If it lies nearer than the step was planned for, it only
        # widens the bracket.
        has_both = (question.tolerances > 0).all(axis=0)
        target = np.where(has_both, np.maximum(target, self.bias + question.tolerances[0] / 4), target)
        is_short = (~(sample.noise(question.z) + self.bias <= target)).reshape(-1, points) & due
        # A mean that is still uncertain may yet turn out large enough.
        at_best = np.maximum(question.target(np.abs(sample.value) + sample.noise(2)), target)
        if (is_short.ravel() & (at_best <= self.bias) & (self.bias > 0)).any() and self.supervisor.deadline == math.inf:
            raise SimulationError(
                "The mean is far smaller than the pilot found, so the plan's bias is too large for the relative error. "
                "Give an absolute `error`" + (", or use method='gillespie'." if question.job.dt else ".")
            )
        # One far path can make σ seem huge, so a round at most quadruples the paths.
        n = sample.n[:points]
        return np.clip(1.02 * sample.paths_for(target - self.bias, question.z), 1.02 * n, 4 * n) * is_short.any(axis=0)

    def _collect(self, collector: RoundsCollector, n: int) -> None:
        collect(self.engine, collector.open_job, collector, n, self.supervisor, self.saved)

    def run(self, collector: RoundsCollector, goals: np.ndarray, *, may_add: bool) -> Sample | None:
        """`goals` are the paths at each point after which to look at the error. Return None if there is no answer."""
        if self.supervisor.deadline < math.inf:  # however late it is, an answer needs some paths
            self.supervisor.reserve = -_GRACE
            self._collect(collector, min(_FEWEST_AT_DEADLINE, int(goals.min())))
            self.supervisor.reserve = 0
        # A resumed run takes up the same round, so that it looks at σ where an unbroken one would.
        goals = np.broadcast_to(self.saved.header.get("round", goals), goals.shape).copy()
        while True:
            self.saved.header["round"] = goals.tolist()
            self._collect(collector, int(goals[collector.is_open].min()))
            if collector.done < 2:
                return None
            sample = final_sample(self.question, collector.job, collector.totals(), collector.paths, self.tails)
            if self.supervisor.stopped:
                return sample
            finished = collector.is_open & (goals <= collector.done)
            if may_add and (wanted := self._more_paths(sample, finished)).any():
                goals[wanted > 0] = in_rounds(wanted[wanted > 0], sample)
                finished &= wanted == 0
            if (finished == collector.is_open).all():
                return sample
            collector.close(finished)
