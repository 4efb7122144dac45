"""Runs the pilot's ensembles. It neither prices them (`costs.py`) nor decides anything (`choosing.py`)."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._ensemble.dispatch import run_paths
from ..._ensemble.engine import Engine
from ..._ensemble.host import Host, OutOfTimeError
from ..._ensemble.job import Job
from ..._ensemble.results.collectors import StatisticsCollector
from ..._ensemble.supervisor import Supervisor
from ..._files import digest
from ..._program.instruments import AUDIT
from ..._resources import usable_cores
from ..accuracy.limit import Limit
from ..accuracy.sample import FEWEST_PATHS, Sample, Tails, sample_of
from ..cost import work
from ..long_run.memory import Mixing
from ..question import Question

_LONGER = 2  # where times fall off exponentially, that squares the chance of being still unsettled


class Trial:
    """An ensemble of the pilot, which can be extended."""

    def __init__(self, runner: "Runner", job: Job) -> None:
        self.runner, self.job = runner, job
        with runner.supervisor.compiling():
            self.collector = StatisticsCollector(job, runner.engine.program(job))
        self._samples: dict[bool, tuple[int, Tails, Sample]] = {}

    @property
    def n(self) -> int:
        return self.collector.done

    def extend(self, n: int) -> "Trial":
        """The paths that were finished are kept, also if the time runs out."""
        engine, supervisor, collector = self.runner.engine, self.runner.supervisor, self.collector
        self.runner.expect(self.job, n - self.n)
        if run_paths(engine, self.job, self.n, n, collector.mode, collector.take, supervisor, "pilot") < n:
            raise OutOfTimeError
        return self

    def sample(self, tails: Tails, *, plain: bool = False) -> Sample:
        """If `plain`, as it would be without controls."""
        known = self._samples.get(plain)
        if known is None or known[0] != self.n or known[1] is not tails:
            sample = sample_of(self.runner.question, self.job, self.collector.moments.total(), self.n, plain=plain)
            known = self._samples[plain] = self.n, tails, sample.with_tails(tails)
        return known[2]

    @property
    def audit(self) -> np.ndarray:
        """As (moment, column, point)."""
        return self.collector.moments.total()[:, 0, self.collector.program.measured[AUDIT]]

    @property
    def events(self) -> float:
        """Of one path at every point together."""
        return self.collector.events / max(self.n, 1)

    @property
    def path_work(self) -> float:
        return work.path_work(self.job, self.collector.program, self.events)


@dataclass
class Findings:
    """What a pilot has found of the model's own times. The later stages of a formula take over its `mixing`."""

    settles_within: float = 0  # with an infinite time: how long it took until all of some paths were settled
    mixing: Mixing | None = None


class Runner:
    """`expect` is told of each job, and of its number of paths, before they run."""

    def __init__(
        self,
        question: Question,
        engine: Engine,
        supervisor: Supervisor,
        findings: Findings,
        expect: Callable[[Job, int], None] = lambda job, paths: None,
    ) -> None:
        self.expect = expect
        self.question, self.engine, self.supervisor, self.findings = question, engine, supervisor, findings
        self.host = Host(supervisor, min(engine.workers, usable_cores()))
        self.limit = functools.cache(functools.partial(Limit, question.job, self.host))  # of each method

    def span_of(self, job: Job) -> float:
        """The time within which its paths do what matters. A rare path may take longer than those seen."""
        return min(_LONGER * self.findings.settles_within, job.duration / 2) if job.is_open_ended else job.duration

    def trial(self, job: Job) -> Trial:
        """Each method and step has a seed of its own, so that its bias is measured apart from the final run."""
        return Trial(self, job.but(seed=int(digest(job.seed, job.method, job.dt)[:16], 16)))

    def fewest_paths(self, seconds_a_path: float, fewest: int = FEWEST_PATHS) -> int:
        """Of an ensemble that is to speak for the whole: it reads every row of a table, unless `max_time` forbids."""
        job = self.question.job
        a_pass = 2 * job.sweep.draws if job.stratified else 0
        affordable = self.supervisor.time_left / 32 / seconds_a_path  # a ladder's later levels take 30 times its first
        return max(fewest, int(min(a_pass, affordable)))

    def unit(self, job: Job, paths: int = FEWEST_PATHS) -> float:
        """The paths that fill one worker, in the layout of a run of so many. Split over their cells, few do."""
        with self.supervisor.compiling():
            return max(1, self.engine.lane_ranges(job.but(paths=paths))[0][0] / job.points)
