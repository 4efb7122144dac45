"""The option of a run with no bias: Gillespie's method, or binomial steps on a model for which they are exact."""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from ..._ensemble.job import Job
from ..._program.instruments.control_weights import Controls
from ..._program.methods import METHODS
from ..._program.program import EventLimitError
from ..accuracy.sample import FEWEST_PATHS
from ..accuracy.settling import time_to_settle
from ..control_variates.making import FittedControls
from ..cost import work
from ..cost.costs import cost_curve
from ..cost.optimum import Choice, without_bias
from .choosing import Measurement
from .option import DECIDING, Goal, Option
from .trials import Trial

_FIRST_CAP = 2**16  # events of a path; the first paths are run only if they take a few milliseconds
_WORTH_A_FORECAST = 1 / 8  # of the time left. Paths that have outrun so much are unlikely to be in a brief first rush.
_PACE_MAY_FALL = 100  # times, for the rest of such a path; only one that would still not finish is given up
_EVENTS_A_WINDOW = 100  # a stop at the end of a window costs as much as some tens of events
_TIMED_EVENTS = 5000  # so many hide the cost of starting a batch
_SEARCHED_STEPS = 64  # the search pauses between steps, so it cannot do with the one that a run takes


class Exact(Option):
    def __post_init__(self) -> None:
        super().__post_init__()
        dt = None if METHODS[self.method].is_exact else self.question.job.duration or 1.0
        self.job = self.question.job.but(method=self.method, dt=dt, controls=self.controls and self.controls.controls)
        self.cap = float(_FIRST_CAP)
        self.events = 0.0  # of one path at every point together
        self._path_work = 0.0
        self.least_seconds = 0.0  # that its first paths can be expected to take, going by some that were cut off

    @property
    def may_be_long(self) -> bool:
        """Whether some path has outrun the first cap, or steps have counted its events, and yet none has been run."""
        return self.head is None and (self.cap > _FIRST_CAP or self.cost is not None)

    def job_for(self, steps: int) -> Job:
        return self.job

    def path_work(self, steps: int) -> float:
        return self._path_work

    def _price(self, timed: Trial, events: float) -> None:
        self.events, self._path_work = events, work.path_work(self.job, timed.collector.program, events)
        self.cost = cost_curve(self.costs, timed, self.costs.pace(timed) * self._path_work)

    def search(self, job: Job, path_work: float, paths: float = 0) -> bool:
        if job.dt is not None:
            job, path_work = job.but(dt=job.dt / _SEARCHED_STEPS), path_work * _SEARCHED_STEPS
        return super().search(job, path_work, paths)

    def probe(self) -> None:
        """Run the first paths and the search, unless a path needs more events than the cap. Then raise the cap."""
        if self.job.is_open_ended:
            self.runner.findings.settles_within = time_to_settle(self.question, self.job, self.runner.host)
        is_capped = not self.job.is_open_ended and self.job.dt is None and self.cap < self.job.max_events
        job = self.job.but(max_events=self.cap) if is_capped else self.job
        try:
            head = Trial(self.runner, job).extend(FEWEST_PATHS)
            # If only rare paths were too long for the last cap, the search will be full of them.
            longest = work.path_work(job, head.collector.program, self.cap / 8 * (self.cap > _FIRST_CAP))
            if not self.controls:
                self.search(job, max(head.path_work, longest))
        except EventLimitError:
            if not is_capped:
                raise
            self.cap *= 8
            if self._probe_seconds > _WORTH_A_FORECAST * self.runner.supervisor.time_left:
                self.least_seconds = self._seconds_at_their_pace(self.cap / 8) / _PACE_MAY_FALL
            return
        head.job = self.job
        self._price(head, max(head.events, self.searched.events))
        self.head = head

    @property
    def _probe_seconds(self) -> float:
        return DECIDING + FEWEST_PATHS * self.cap * work.SECONDS_A_UNIT

    def _seconds_at_their_pace(self, events: float) -> float:
        """Of a whole path, from the time that one reaches with so many events."""
        job = self.job.but(max_events=events)
        program = self.runner.host.program(job)
        last_stop = len(program.stops) - 1
        fault = self.runner.host.with_paths(program, job.sweep.table(0, 1), job.seed, lambda x: x.advance(last_stop))
        if fault is None or fault.time <= job.sweep.begin:
            return 0.0
        return events * job.duration / (fault.time - job.sweep.begin) * work.SECONDS_A_UNIT

    def predict(self, events: float) -> None:
        """Note 2: steps count the events, and the start of a run times one."""
        job = self.job
        enough = max(_TIMED_EVENTS, 10 * job.network.channels * job.network.cells) * job.points
        span = job.duration * min(enough / max(events, 1) / 8, 1)
        while True:  # the events may come late
            trial = self.runner.trial(job.but(times=np.array([job.sweep.begin + span])))
            trial.extend(math.ceil(self.runner.unit(trial.job)))
            if trial.events > enough / 10 or span >= job.duration:
                break
            span = min(2 * span, job.duration)
        self._price(trial, events)
        self.cap = max(self.cap, 8 * events)

    def offer(self, goal: Goal) -> Choice | None:
        if self.cost is None:
            return None
        sample = self.sample_for(goal)
        return self.with_least_work(without_bias(sample, goal.target, self.question.z, self.cost), sample)

    def measurements(self, goal: Goal | None, offer: Choice | None, best_seconds: float) -> Iterator[Measurement]:
        if self.cost is None:
            yield Measurement(max(self._probe_seconds, self.least_seconds), 0, self.probe)

    def confirm(self, goal: Goal, offer: Choice) -> bool:
        if self.head is None:
            self.probe()
            return False
        assert self.cost is not None
        if self.head.n < (fewest := self.runner.fewest_paths(self.cost.a_path)):
            self._price(self.head.extend(fewest), max(self.head.events, self.events))
            return False
        return not self.search(self.job, self._path_work, offer.paths.mean())

    def controlled_job(self, controls: Controls, steps: int) -> Job:
        windows = int(np.clip(self.events / self.job.points / _EVENTS_A_WINDOW, 8, 128))
        return self.job.but(controls=controls.with_fewer_windows(windows) if self.job.dt is None else controls)

    def with_controls(self, controls: FittedControls) -> Self:
        option = super().with_controls(controls)
        option.cap = math.inf
        option.probe()
        return option
