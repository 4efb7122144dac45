"""An option is one way to answer a question: a method, with control variates or without. The pilot knows only this."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..._ensemble.job import Job
from ..._program.instruments.control_weights import Controls
from ..accuracy import tails
from ..accuracy.sample import Sample, Tails
from ..accuracy.tails import Searched
from ..control_variates.making import FittedControls
from ..cost import work
from ..cost.costs import Costs
from ..cost.optimum import Choice, CostCurve
from .choosing import Measurement
from .trials import Runner, Trial

# Seconds for a method's first program and its limit, with a warm cache. Compiling comes only once, and does not count.
OPENING = 0.04
_A_GLANCE = 8  # times less than the least work, for the first stage of a formula, which only guides the next
DECIDING = 0.005  # seconds of arithmetic after each measurement


class Goal(NamedTuple):
    """The best idea so far of what a run must do. Plain options share a sample, or one would win by what it missed."""

    sample: Sample
    target: np.ndarray
    controlled_paths: float | None  # the fewest that a run with control variates could need, if they may be tried
    exact_work: float  # of an exact path at every point, or 0 if that is not known


@dataclass(eq=False)
class Option(ABC):
    runner: Runner
    costs: Costs
    method: str
    searched: Searched
    controls: FittedControls | None = None

    def __post_init__(self) -> None:
        self.question = self.runner.question
        self.cost: CostCurve | None = None
        self.head: Trial | None = None  # the first paths of the run itself, so that none is wasted
        self.spent = 0.0  # seconds, as its measurements were priced

    @property
    def trials(self) -> list[Trial]:
        return [self.head] if self.head else []

    @property
    def name(self) -> str:
        return self.method

    @property
    def doubts(self) -> list[str]:
        """Reasons why its error bar may not hold."""
        return []

    @property
    def shortfalls(self) -> list[str]:
        """Reasons why no number of paths would meet the target, though the error bar holds."""
        return []

    @abstractmethod
    def job_for(self, steps: int) -> Job: ...

    @abstractmethod
    def path_work(self, steps: int) -> float: ...

    @abstractmethod
    def offer(self, goal: Goal) -> Choice | None:
        """Its quickest run, or None if it has not measured enough to say."""

    @abstractmethod
    def measurements(self, goal: Goal | None, offer: Choice | None, best_seconds: float) -> Iterator[Measurement]:
        """What might lead to an offer, or to a better one."""

    @abstractmethod
    def confirm(self, goal: Goal, offer: Choice) -> bool:
        """Whether the offer can stand as the plan. If not, it has now measured what was missing."""

    def likely_steps(self, goal: Goal) -> int:
        """Of its run, before it has an offer."""
        return 0

    def controlled_job(self, controls: Controls, steps: int) -> Job:
        return self.job_for(steps).but(controls=controls)

    def with_controls(self, controls: FittedControls) -> Self:
        """The same method with control variates, as an option of its own. What they leave needs its own search."""
        return dataclasses.replace(self, searched=Searched(Tails.none(self.question.entries)), controls=controls)

    def sample_for(self, goal: Goal) -> Sample:
        return self.controls.sample.with_tails(self.searched.tails) if self.controls else goal.sample

    def with_least_work(self, choice: Choice, sample: Sample) -> Choice:
        assert self.cost is not None
        least = work.least_paths(self.path_work(choice.steps)) // (1 if self.question.is_wanted.any() else _A_GLANCE)
        paths = sample.whole(np.maximum(choice.paths, least))
        return choice._replace(paths=paths, seconds=self.cost.seconds(paths.mean(), choice.steps))

    def search(self, job: Job, path_work: float, paths: float = 0) -> bool:
        """Search in proportion to a run of so many paths, unless an earlier search did a quarter as much."""
        particles = tails.particles_for(job, self.runner.host.program(job), path_work, paths)
        if particles * path_work < 4 * self.searched.work or not self.question.is_wanted.any():
            return False
        tails.search(self.question, job, self.runner.host, particles, self.searched, self.runner.span_of(job))
        self.searched.work = particles * path_work
        return True
