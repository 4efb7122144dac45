"""Runs the pilot's ensembles, and keeps what they showed and what they cost."""

import math

import numpy as np

from .._ensemble.collectors import StatisticsCollector
from .._ensemble.control import Control
from .._ensemble.dispatch import run_paths
from .._ensemble.engine import Engine
from .._ensemble.job import Job
from .._errors import ModelError, brief
from .._files import digest
from .calibration import shape_key, time_method
from .limit import Limit, OutOfTimeError
from .optimum import CostCurve
from .question import FEWEST_PATHS, Evidence, Question, Sample
from .timings import Timings

_LONG_ENOUGH = 0.002  # seconds inside an engine that make a usable timing
_TELLING = 0.005  # seconds inside an engine that can show a stored timing to be out of date
TIMED_TOGETHER = 128  # paths; fewer leave the samplers' vectors partly empty, and so seem slower
EVENTS_OF_A_START = 20  # setting up an exact path and reading it out cost about as much
_ZERO_SEARCH = 8.0  # seconds of one worker to spend on telling a mean from 0, unless `max_time` says


class Trial:
    """An ensemble of the pilot, which can be extended."""

    def __init__(self, bench: "Bench", job: Job) -> None:
        self.bench, self.job = bench, job
        with bench.control.compiling():
            self.collector = StatisticsCollector(job, bench.engine.program(job))
        self._sampled: dict[bool, tuple[Sample, Evidence]] = {}

    @property
    def n(self) -> int:
        return self.collector.done

    def extend(self, n: int) -> "Trial":
        """The paths that were finished are kept, also if the time runs out."""
        engine, control, collector = self.bench.engine, self.bench.control, self.collector
        if run_paths(engine, self.job, self.n, n, collector.mode, collector.take, control, "pilot") < n:
            raise control.exit() if control.signals else OutOfTimeError()
        return self

    def _sample(self, corrected: bool) -> Sample:
        evidence, known = self.bench.evidence, self._sampled.get(corrected)
        if known is None or known[0].n != self.n or known[1] is not evidence:
            sample = self.bench.question.sample(self.job, self.collector.moments, evidence, corrected=corrected)
            known = self._sampled[corrected] = sample, evidence
        return known[0]

    @property
    def sample(self) -> Sample:
        return self._sample(True)

    @property
    def plain_sample(self) -> Sample:
        """As it would be without controls."""
        return self._sample(self.job.controls is None)

    @property
    def _work(self) -> float:
        """Exact paths differ in length, so their time is kept for an event, and serves any seed."""
        return self.n + (self.collector.events / EVENTS_OF_A_START if self.job.dt is None else 0)

    @property
    def _seconds_for_work(self) -> float:
        lanes_filled = min(self.n / self.bench.unit(self.job, self.n), 1)
        return max(self.collector.seconds * lanes_filled / self._work, 1e-12)

    def _time_afresh(self) -> float:
        trial = self
        while trial.collector.seconds < _LONG_ENOUGH and trial.n < 2**20:
            # A coarse clock may have read 0, so grow by no more than a factor at a time.
            factor = min(2 * _LONG_ENOUGH / max(trial.collector.seconds, 1e-9), 8)
            trial = Trial(self.bench, self.job).extend(TIMED_TOGETHER * math.ceil(factor * trial.n / TIMED_TOGETHER))
        return trial._seconds_for_work

    @property
    def a_path(self) -> float:
        """Seconds for each path, when all workers are busy."""
        job, timings = self.job, self.bench.timings
        key = digest(
            job.method,
            job.dt,
            job.audited,
            job.times.tolist(),
            job.quantities,
            job.controls and len(job.controls.edges),
        )
        if self.collector.seconds > _TELLING:
            timings.compare(key, self._seconds_for_work)
        return timings.first(key, self._time_afresh) * self._work / self.n / self.bench.engine.workers

    def tell_from_zero(self) -> None:
        """For a relative error, add paths until each mean is known to a quarter of itself, as far as time allows."""
        bench, question = self.bench, self.bench.question
        while question.relative_error is not None:
            sample = self.sample
            enough = np.maximum(
                np.abs(sample.value) / 4, np.minimum(question.target(sample.value), np.abs(sample.value) / 2)
            )
            vague = ((sample.noise(1) > enough) | (sample.value == 0)) & (bench.evidence.floors == 0)
            if not vague.any():
                return
            if bench.max_time is None:
                allowed = _ZERO_SEARCH / bench.engine.workers
            else:
                allowed = bench.max_time * (0.5 if vague.all() else 0.15)
            # Where the limit is exactly 0 as well, nothing can happen but by a threshold.
            if (
                not question.rough
                and (question.is_continuous & (bench.evidence.limit == 0) & (sample.sigma == 0))[vague].all()
            ):
                allowed /= 100
            hopeless = (sample.noise(1)[vague] == 0).all()
            more = self.n * (4 if self.n * self.a_path < 0.1 else 2)
            if hopeless or (more * self.a_path > allowed and self.n >= 256):
                bench.give_up_on(vague, sample)
                return
            self.extend(more)


class Bench:
    def __init__(self, question: Question, engine: Engine, control: Control, max_time: float | None) -> None:
        self.question, self.engine, self.control, self.max_time = question, engine, control, max_time
        self.evidence = Evidence.none(question.entries)
        self._timings: Timings | None = None
        self._limits: dict[str, Limit] = {}

    @property
    def timings(self) -> Timings:
        self._timings = self._timings or Timings(self.engine, self.question.job)
        return self._timings

    def limit(self, method: str) -> Limit:
        if method not in self._limits:
            self._limits[method] = Limit(self.question.job, method, self.control)
        return self._limits[method]

    def trial(self, job: Job) -> Trial:
        """Each method and step has a seed of its own, so that the pilot and the final run are independent."""
        return Trial(self, job.but(seed=int(digest(job.seed, job.method, job.dt)[:16], 16)))

    def remember(self, trial: Trial) -> None:
        """An outcome that one sound ensemble has met still counts in those that miss it."""
        if trial.n > 1 and (trial.sample.furthest > self.evidence.seen).any():
            self.evidence = self.evidence._replace(seen=np.maximum(self.evidence.seen, trial.sample.furthest))

    def give_up_on(self, vague: np.ndarray, sample: Sample) -> None:
        """Hold means that cannot be told from 0 to the error of the largest other point, so that those are answered."""
        question = self.question
        if vague.all() and self.max_time is None:
            raise ModelError(
                f"The mean of {brief(question.name_of(0))} is too near 0 for a relative error: "
                f"{sample.value[0]:.2g} ± {sample.noise(1)[0]:.2g} after {sample.n:,} paths. "
                "Give an absolute `error` instead, or a `max_time` for a longer search."
            )
        if not vague.all():
            targets = np.where(vague, 0, question.target(sample.value)).reshape(len(question.observables), -1)
            others = np.repeat(targets.max(axis=1), targets.shape[1])
            floors = np.maximum(others, 2 * sample.noise(question.z)).clip(1e-300)
            self.evidence = self.evidence._replace(floors=np.where(vague, floors, self.evidence.floors))

    def unit(self, job: Job, paths: int = FEWEST_PATHS) -> float:
        """The paths that fill one worker, in the layout of a run of so many. Split over their cells, few do."""
        with self.control.compiling():
            return max(1, self.engine.lane_ranges(job.but(paths=paths))[0][0] / job.sweep.points)

    def curve(self, job: Job, a_path: float, a_step: float = 0) -> CostCurve:
        """Bend the curve where a calibration found the hardware full, or else where its lanes run out."""
        key = shape_key(self.engine, job.method)
        # A cluster's lanes say little: its scheduler and network count too. Timing that cannot be cut short.
        if self.engine.remote and key not in self.timings.shapes and self.max_time is None:
            found = time_method(self.engine, job, 0.2)
            self.timings.shapes[key] = found["saturation"], found["sharpness"]
            self.timings.write()
        return CostCurve(a_path, a_step, *self.timings.shapes.get(key, [self.unit(job) * self.engine.workers]))
