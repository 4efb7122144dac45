"""The option of an exact run: it finds out about itself, and says what it would cost for a given target."""

import math

import numpy as np

from .._ensemble.job import Job
from .._program.build import EventLimitError
from .._program.controls import Controls
from .._program.methods import METHODS
from .bench import EVENTS_OF_A_START, Bench, Trial
from .limit import Limit
from .optimum import Choice, CostCurve, without_bias
from .question import FEWEST_PATHS, Sample
from .reduction import Fit

_PROBE_EVENTS = 2**16  # a path; an exact run that needs more is not run just to see
_EVENTS_A_WINDOW = 100


class Exact:
    """Gillespie's method, or a binomial method for a model on which its step is exact."""

    def __init__(self, bench: Bench, method: str) -> None:
        self.bench, self.method = bench, method
        self.job = bench.question.job.but(
            method=method, dt=None if METHODS[method].is_exact else bench.question.job.duration or 1.0
        )
        self.trial: Trial | None = None
        self.predicted_events = 0.0
        self.cost: CostCurve | None = None
        self.controls: Fit | None = None

    def with_controls(self, controls: Controls, events: float) -> Job:
        """A stop at the end of a window costs as much as some tens of events, so a short path gets few windows."""
        windows = int(np.clip(events / self.job.sweep.points / _EVENTS_A_WINDOW, 8, 128))
        return self.job.but(controls=controls.with_fewer_windows(windows) if self.job.dt is None else controls)

    def use_controls(self, controls: Fit, timed: Trial) -> None:
        self.controls, self.job = controls, self.job.but(controls=controls.controls)
        self._adopt(timed)

    def probe(self, n: int = FEWEST_PATHS) -> None:
        """Run paths if they are short. One that is not has shown that the others were no fair sample."""
        short = self.job.but(max_events=min(self.job.max_events, _PROBE_EVENTS))
        trial = self.trial or self.bench.trial(short)
        try:
            self._adopt(trial.extend(n))
        except EventLimitError:
            self.bench.remember(trial)
            self.trial = self.cost = None

    def measure(self) -> None:
        """Make the first paths of the run itself, so that none is wasted if they are dear or many."""
        if not self.has_begun:
            self.trial = Trial(self.bench, self.job)
        assert self.trial is not None
        self._adopt(self.trial.extend(FEWEST_PATHS))
        self.trial.tell_from_zero()
        self._adopt(self.trial)

    @property
    def has_begun(self) -> bool:
        return self.trial is not None and self.trial.job is self.job

    def _adopt(self, trial: Trial) -> None:
        self.trial = trial
        self.bench.remember(trial)
        self.cost = self.bench.curve(trial.job, trial.a_path)

    @property
    def events(self) -> float | None:
        """Of one path at every point together, if any has run."""
        return self.trial.collector.events / self.trial.n if self.trial and self.trial.n else None

    def predict(self, limit: Limit, events: float) -> None:
        """Note 2: steps count the events, and the start of a run times one."""
        job, self.predicted_events = self.job, events
        channels = job.network.channels * job.network.cells
        enough = max(5000, 10 * channels) * job.sweep.points
        short = max(float(np.interp(enough, limit.finest.events, limit.probes)), job.sweep.begin + 1e-9 * job.duration)

        def time_an_event() -> float:
            trial = self.bench.trial(job.but(times=np.array([short])))
            collector = trial.extend(math.ceil(self.bench.unit(trial.job))).collector
            # Events may come only in rare paths, and a coarse clock may not have ticked.
            while (collector.events < 5000 or not collector.seconds) and trial.n < 2**15:
                trial.extend(4 * trial.n)
            return max(collector.seconds / (collector.events + EVENTS_OF_A_START * trial.n), 1e-10)

        an_event = self.bench.timings.first("an event", time_an_event)
        self.cost = self.bench.curve(job, (events + EVENTS_OF_A_START) * an_event / self.bench.engine.workers)

    @property
    def sample(self) -> Sample | None:
        return self.trial.plain_sample if self.trial and self.trial.n > 1 else None

    def choose(self, sample: Sample, target: np.ndarray) -> Choice | None:
        return self.cost and without_bias(sample, target, self.bench.question.z, self.cost)

    def job_for(self, choice: Choice) -> Job:
        return self.job
