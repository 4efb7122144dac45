"""The option of the long run: averages along exact paths, with two biases to bound.

What is left of the start falls exponentially with the burn-in. Given survival, the other bias falls as 1 / particles,
and two runs with different numbers measure it.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..._ensemble.populations.long_run import LongRun
from ..accuracy import tails
from ..accuracy.mixing import Mixing, study_mixing
from ..accuracy.sample import FEWEST_PATHS, Sample, Tails
from ..cost import work
from ..cost.optimum import Choice
from ..question import ANY_ERROR
from .choosing import Measurement
from .exact import Exact
from .option import Goal
from .trials import Trial

_SLOWER = 2  # times the measured relaxation time, which is rough, is what the burn-in's bias is taken to fall by
_LEFT_WHEN_SETTLED = 0.25  # of a quantity's standard deviation: what the test for drift could have missed
_OF_THE_TARGET = 0.15  # for each bias; a longer burn-in is cheap, and the measured bound on the other is mostly noise
_WINDOW = 3  # times the burn-in, which then takes a quarter of the work
_READINGS_A_RELAXATION = 1.5  # denser ones would lower the variance by under 4 %
_MOST_READINGS, _MOST_PARTICLES = 512, 2**14


class Steady(Exact):
    def __post_init__(self) -> None:
        super().__post_init__()
        self.transient = self.crowding = np.zeros(self.question.entries)  # the biases, at no burn-in and one particle
        self._single_readings = Tails.none(self.question.entries)

    @property
    def mixing(self) -> Mixing:
        findings = self.runner.findings
        if findings.mixing is None:
            findings.mixing = study_mixing(self.question.job, self.runner.host, self.question.survival)
        return findings.mixing

    @property
    def scheme(self) -> LongRun:
        assert isinstance(self.job.scheme, LongRun)
        return self.job.scheme

    def _try(self, further_burn_in: float, particles: int, window: float = math.inf) -> Sample:
        """Run the first replicates of a scheme, which becomes this option's only once they are done.

        The gap grows where the burn-in is long beside the relaxation, unless the dead have to be replaced.
        """
        mixing, sweep = self.mixing, self.job.sweep
        burn_in, gap = mixing.settles_by + further_burn_in, mixing.relaxation / _READINGS_A_RELAXATION
        gap = gap / 2 if particles > 1 else max(gap, _WINDOW * burn_in / _MOST_READINGS)
        first, begin = math.ceil(burn_in / gap), sweep.start.latest if sweep.start else 0.0
        readings = math.ceil(min(_WINDOW * first, window / gap))
        job = self.job.but(scheme=LongRun(particles, gap, first, readings, begin, self.question.survival))
        self.head, self.job = Trial(self.runner, job).extend(FEWEST_PATHS), job
        self._price(self.head, self.head.events)
        return self.head.sample(Tails.none(self.question.entries))

    @property
    def _stretches(self) -> float:
        """The independent values that one replicate is worth."""
        return max(self.scheme.particles * self.scheme.readings * self.scheme.gap / (2 * self.mixing.relaxation), 1)

    def measurements(self, goal: Goal | None, offer: Choice | None, best_seconds: float) -> Iterator[Measurement]:
        if self.cost is None:
            yield Measurement(0, 0, self.probe)

    def probe(self) -> None:
        mixing, entries = self.mixing, self.question.entries
        further = 4 * _SLOWER * mixing.relaxation
        self.crowding = np.full(entries, np.inf if mixing.particles > 1 else 0)  # in case the time runs out
        few = self._try(further, mixing.particles)
        spread = self.question.either(few.spread) * math.sqrt(self._stretches)  # of a single reading
        self.transient = _LEFT_WHEN_SETTLED * spread * (1 + self.job.sweep.paired)
        if mixing.particles > 1:
            many = self._try(further, 4 * mixing.particles)
            gap = np.abs(few.value - many.value) + 2 * np.hypot(few.sigma, many.sigma) / math.sqrt(FEWEST_PATHS)
            self.crowding = gap / (1 / mixing.particles - 1 / self.scheme.particles)
        if self.question.is_wanted.any():
            self._search()

    def _search(self) -> None:
        """A replicate meets a rare stretch so many times more often than a single reading, and shows so much less."""
        job = self.question.job.but(times=np.array([self.scheme.begin + self.mixing.settles_by]), is_steady=False)
        path_work = self._path_work / (self.scheme.particles * (1 + _WINDOW))
        particles = tails.particles_for(job, self.runner.host.program(job), 4 * path_work)
        found = tails.Searched(Tails.none(self.question.entries))
        tails.search(self.question, job, self.runner.host, particles, found, job.duration)
        self._single_readings = found.tails
        self.searched.particles, self.searched.work = found.particles, work.LEAST_WORK
        self._scale_the_tails()

    def _scale_the_tails(self) -> None:
        found, stretches = self._single_readings, self._stretches
        bands = found.deviations.shape[-1]
        deviations = found.deviations[..., np.minimum(np.arange(bands) + int(math.log2(stretches)), bands - 1)]
        self.searched.tails = Tails(deviations / stretches, found.unseen / stretches, deviations / stretches)

    def _start_bias(self) -> np.ndarray:
        scheme, slow = self.scheme, _SLOWER * self.mixing.relaxation
        left = math.exp(-(scheme.first * scheme.gap - self.mixing.settles_by) / slow)
        return self.transient * left * min((slow + scheme.gap) / (scheme.readings * scheme.gap), 1)

    @property
    def bias(self) -> np.ndarray:
        return self._start_bias() + self.crowding / self.scheme.particles

    def offer(self, goal: Goal) -> Choice | None:
        """Until `confirm` has made the biases small, they count as if it had."""
        if self.head is None:
            return None
        if self.mixing.strays:  # no number of paths would help
            goal = goal._replace(target=np.full(self.question.entries, ANY_ERROR))
        offer = super().offer(goal._replace(target=goal.target - np.minimum(self.bias, goal.target / 2)))
        return offer and offer._replace(bias=self.bias + (np.inf if self.mixing.strays else 0))

    def confirm(self, goal: Goal, offer: Choice) -> bool:
        allowed, scheme = _OF_THE_TARGET * goal.target, self.scheme
        excess, wanted = float((self._start_bias() / allowed).max()), float((self.crowding / allowed).max())
        needs_particles = scheme.particles < min(wanted / 1.5, _MOST_PARTICLES)
        if self.mixing.strays or not (excess > 2 or needs_particles):
            assert self.head is not None and self.cost is not None
            self.head.extend(self.runner.fewest_paths(self.cost.a_path, self.head.n))
            return True
        further = scheme.first * scheme.gap - self.mixing.settles_by
        further += _SLOWER * self.mixing.relaxation * math.log(max(excess, 1))
        particles = min(math.ceil(wanted), _MOST_PARTICLES) if needs_particles else scheme.particles
        # With many particles, the fewest replicates may need less than the usual window.
        excess_noise = (self.sample_for(goal).noise(self.question.z, FEWEST_PATHS) / goal.target).max()
        window = 2 * excess_noise**2 * scheme.readings * scheme.gap * scheme.particles / particles
        self._try(further, particles, max(window, 8 * self.mixing.relaxation))
        self._scale_the_tails()
        return False

    @property
    def doubts(self) -> list[str]:
        if not (self.head and self.mixing.strays):
            return []
        return [
            f"The model seems to have a second basin: paths that were pushed to {self.mixing.strays} did not come "
            "back. The value is that of the basin that the paths began in, and the true long run may be far off. If "
            "that is extinction, ask given survival, as in expected(I | I > 0). If they come back slowly, raise "
            "max_events. Else give a finite time."
        ]
