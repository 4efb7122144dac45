"""Runs the pilot's ensembles, and keeps their cost."""

import dataclasses
import math

import numpy as np

from .._ensemble.collectors import StatisticsCollector
from .._ensemble.dispatch import Control, run_paths
from .._ensemble.engine import Engine
from .._ensemble.job import Job
from .._errors import ModelError, brief
from .._files import digest
from .calibration import shape_key, time_method
from .optimum import CostCurve
from .question import Question, Sample
from .timings import Timings

_LONG_ENOUGH = 0.002  # seconds inside an engine that make a usable timing
TIMED_TOGETHER = 128  # paths; fewer leave the samplers' vectors partly empty, and so seem slower
_ZERO_SEARCH = 10.0  # seconds of one worker to spend on telling a mean from 0


class Trial:
    """An ensemble of the pilot, which can be extended."""

    def __init__(self, bench: "Bench", job: Job) -> None:
        self.bench, self.job = bench, job
        self.collector = StatisticsCollector(job, bench.engine.program(job))
        self.sample: Sample

    def run(self, n: int) -> "Trial":
        engine, control, collector = self.bench.engine, self.bench.control, self.collector
        if run_paths(engine, self.job, collector.done, n, collector.mode, collector.take, control, "pilot") < n:
            raise control.exit()
        return self

    def extend(self, n: int) -> "Trial":
        self.sample = self.bench.question.sample(self.run(n).collector.moments)
        return self

    def _time_a_path(self) -> float:
        trial, done, seconds = self, self.collector.done, self.collector.seconds
        if seconds < _LONG_ENOUGH:
            blocks = math.ceil(2 * _LONG_ENOUGH / max(seconds, 1e-9) * done / TIMED_TOGETHER)
            trial = Trial(self.bench, self.job).run(min(blocks * TIMED_TOGETHER, max(8 * done, 512)))
        return trial.collector.seconds / max(trial.collector.done, self.bench.unit(self.job))

    @property
    def a_path(self) -> float:
        """Seconds for each path, when all workers are busy."""
        key = digest(self.job.method, self.job.dt, self.job.times.tolist(), self.job.quantities)
        return float(self.bench.timings.first(key, self._time_a_path)) / self.bench.engine.workers

    def tell_from_zero(self) -> None:
        """For a relative error, add paths until each mean is known to a quarter of itself."""
        question = self.bench.question
        while question.relative_error is not None:
            vague = (self.sample.noise(1) * 4 > np.abs(self.sample.value)) | (self.sample.value == 0)
            if not vague.any():
                return
            if self.sample.n * self.a_path * self.bench.engine.workers > _ZERO_SEARCH / 4 and self.sample.n >= 256:
                entry = int(np.argmax(vague))
                raise ModelError(
                    f"The mean of {brief(question.name_of(entry))} is too near 0 for a relative error: "
                    f"{self.sample.value[entry]:.2g} ± {self.sample.noise(1)[entry]:.2g} "
                    f"after {self.sample.n:,} paths. Give an absolute `error` instead."
                )
            self.extend(4 * self.sample.n)


class Bench:
    def __init__(self, question: Question, engine: Engine, control: Control) -> None:
        self.question, self.engine = question, engine
        self.control = dataclasses.replace(control, deadline=np.inf)  # the pilot watches the budget between its runs
        self._timings: Timings | None = None

    @property
    def timings(self) -> Timings:
        self._timings = self._timings or Timings(self.engine, self.question.job)
        return self._timings

    def trial(self, method: str, dt: float | None = None, **changes: object) -> Trial:
        """Each method and step has a seed of its own, so that the pilot and the final run are independent."""
        job = self.question.job
        return Trial(self, job.but(method=method, dt=dt, seed=int(digest(job.seed, method, dt)[:16], 16), **changes))

    def unit(self, job: Job) -> float:
        """The paths that fill one worker."""
        return max(1, self.engine.lane_ranges(job)[0][0] / job.sweep.points)

    def curve(self, job: Job, a_path: float, a_step: float = 0) -> CostCurve:
        """Bend the curve where a calibration found the hardware full, or else where its lanes run out."""
        key = shape_key(self.engine, job.method)
        if self.engine.remote:  # a cluster's lanes say little: its scheduler and network count too
            self.timings.first(
                key, lambda: [time_method(self.engine, job, 0.2)[part] for part in ("saturation", "sharpness")]
            )
        return CostCurve(a_path, a_step, *self.timings.entries.get(key, [self.unit(job) * self.engine.workers]))
