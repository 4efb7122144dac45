"""The option of binomial steps: it builds a ladder of levels, and offers the step that the bias on it allows."""

import functools
import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from ..._ensemble.job import Job
from ..._errors import SimulationError
from ..._program.instruments import AUDIT
from ..accuracy.ladder import Levels
from ..accuracy.sample import FEWEST_PATHS
from ..control_variates.making import FittedControls
from ..cost import work
from ..cost.costs import cost_curve
from ..cost.optimum import Choice, with_bias
from .choosing import ODDS_AGAINST, Measurement
from .option import DECIDING, OPENING, Goal, Option
from .trials import Trial

_MOST_LEVELS = 16  # tried, whether they were kept or not; the last has 30,000 times the steps of the first
_MOST_FAILURES = 6  # in a row, of steps that overshoot into states where a rate is not defined
_FIRST_CAP = 2**10  # steps of the limit; so many take it a millisecond for a small model
_LIMIT_IN_PATHS = 32  # a run of the limit fills no vector, and so takes as long as so many paths
_LIMIT_LOOKS_FINER = 8  # times than the level that it judges
_A_SLOT_OF_THE_LIMIT = 2.5e-6  # seconds, as measured for a gamma wait: one path pays alone for each slot's chance
_LONGEST_LIMIT = 10.0  # seconds for one search of the limit, once some level of it is unsaturated
_STEP_COST_RANGE = 10  # a long step, whose draws need rejection, can cost so many times a short one (Note 4)
_FURTHEST_LEAP = 64  # times finer than the ladder; a step beyond that rests on a loose bound, which will tighten
_PRUDENCE = 1 / 50  # of a run: what a measurement is worth that makes a plan surer, and not quicker


class Stepped(Option):
    def __post_init__(self) -> None:
        super().__post_init__()
        self.levels: Levels | None = None  # once the limit has said where they may begin
        self.cap = 0.0  # the most steps that the limit has been searched with
        self.next_level, self.tried, self.resamplings = 1, 0, 0
        self.rarity = 0.0  # minus the logarithm of the chance of the outcomes that carry the variance
        self._timed: dict[int, float] = {}  # seconds of one worker for a path, by refinement
        self._offers: dict[tuple[bytes, tuple[float, float]], Choice] = {}

    @property
    def ladder(self) -> Levels:
        assert self.levels is not None
        return self.levels

    @property
    def trials(self) -> list[Trial]:
        return [*(self.levels.trials.values() if self.levels else ()), *super().trials]

    def job_for(self, steps: int) -> Job:
        job = self.question.job.but(method=self.method, controls=self.controls and self.controls.controls)
        return job.but(dt=self.runner.limit(self.method).base_dt / steps, refinement=steps, instruments=(AUDIT,))

    def path_work(self, steps: int) -> float:
        return self._stepping_work(self.ladder.limit.base_steps * steps)

    def _stepping_work(self, steps: float) -> float:
        job = self.question.job.but(method=self.method, instruments=(AUDIT,))
        return work.stepping_work(job, self.runner.host.program(job) if job.network.waits else None, steps)

    def seconds(self, n: float, refinement: int) -> float:
        if self.cost is None:
            return n * self.path_work(refinement) * work.SECONDS_A_UNIT / self.runner.engine.workers
        return self.cost.seconds(n, refinement)

    def _calendar_seconds(self, cap: float) -> float:
        """What random waits add to a search of the limit. It goes as the square of the steps."""
        job = self.question.job.but(method=self.method, instruments=(AUDIT,))
        if not job.network.waits:
            return 0.0
        steps = _LIMIT_LOOKS_FINER * cap
        slots = steps * work.slots_a_step(job, self.runner.host.program(job), steps)
        return slots * job.network.cells * _A_SLOT_OF_THE_LIMIT

    @property
    def has_a_slow_limit(self) -> bool:
        """Whether a deeper search of it would take too long. The weights of control variates would need one."""
        return self._calendar_seconds(2 * self.cap) > _LONGEST_LIMIT if self.cap else False

    def _limit_seconds(self, cap: float) -> float:
        """Of a search up to so many steps. All coarser levels together cost as much as the finest."""
        finest = self._stepping_work(_LIMIT_LOOKS_FINER * cap) * work.SECONDS_A_UNIT
        return 2 * _LIMIT_IN_PATHS * finest + self._calendar_seconds(cap)

    @property
    def _next_cap(self) -> float:
        """Each search costs a few times the one before, so that the pilot can weigh it first."""
        if self.cap:
            return self.cap * (2 if self._calendar_seconds(self.cap) else 8)
        cap = float(_FIRST_CAP)
        while cap > 1 and self._calendar_seconds(cap) > OPENING:
            cap /= 2
        return cap

    def _settle(self) -> None:
        """Ask the limit where the ladder may begin, within the next cap on its steps."""
        limit = self.runner.limit(self.method)
        self.cap = self._next_cap
        first = limit.settle(self.cap)
        if first is None and self.has_a_slow_limit:
            # A limit may never converge, as where each fraction of an individual fires an event. Paths still can.
            first = min((refinement for refinement, level in limit.levels.items() if level.sound), default=None)
        if first:
            self.levels = Levels(self.question, limit, first)
            self.next_level = first

    def heed(self, goal: Goal) -> None:
        """Take in what has been found of the tails. Their chance is about 1 / kurtosis, which is 3 for a normal law."""
        beside_plain_noise = self.sample_for(goal)._replace(sigma=goal.sample.sigma)
        kurtosis = max(goal.sample.kurtosis.max(), beside_plain_noise.tail_kurtosis(goal.target / 4))
        rarity = math.log(kurtosis / 3)
        if self.ladder.tails is not self.searched.tails or rarity > self.rarity:
            self.rarity = max(rarity, self.rarity)
            self.refit()

    def refit(self) -> None:
        self._offers.clear()
        limit = self.ladder.limit
        finest_steps = limit.base_steps * max(self.ladder.trials, default=1)
        if self._calendar_seconds(finest_steps) > _LONGEST_LIMIT:
            limit.settled = False  # it cannot keep ahead of the ladder any more, and so is no check on it
        self.ladder.refit(self.searched.tails, self.rarity)

    def _add_level(self, n: int) -> None:
        for attempts_left in reversed(range(_MOST_FAILURES)):
            refinement, self.next_level, self.tried = self.next_level, 2 * self.next_level, self.tried + 1
            try:
                trial = self.runner.trial(self.job_for(refinement)).extend(n)
                break
            except SimulationError:
                if not attempts_left:
                    raise
                self.ladder.drop_through(refinement)
        self.ladder.trials[refinement] = trial
        self._price(refinement, trial)
        self.refit()

    def _resample(self) -> None:
        self.resamplings += 1
        for trial in self.ladder.trials.values():
            trial.extend(4 * trial.n)
        self.refit()

    def _price(self, refinement: int, trial: Trial) -> None:
        """Fit seconds = fixed + refinement × each, on the finest levels that were timed."""
        self._timed[refinement] = self.costs.pace(trial) * trial.path_work
        self._offers.clear()
        levels, seconds = np.array(sorted(self._timed.items())[-3:]).T
        # With a calendar the work goes as r + growth × r², for a refinement r.
        once, twice = self.path_work(1), self.path_work(2)
        growth = (twice - 2 * once) / (4 * once - twice)
        levels = levels * (1 + growth * levels)
        each = most = seconds[-1] / levels[-1]
        if len(levels) > 1:  # noise in the timings must not make further steps seem free
            each = np.clip((seconds[-1] - seconds[0]) / (levels[-1] - levels[0]), 0.3 * most, most)
        self.cost = cost_curve(self.costs, trial, max(seconds[-1] - each * levels[-1], 0), each)._replace(growth=growth)

    def _time_at(self, refinement: int) -> None:
        self._price(refinement, self.runner.trial(self.job_for(refinement)).extend(FEWEST_PATHS))

    def offer(self, goal: Goal, margin: tuple[float, float] | None = None) -> Choice | None:
        """`margin` stands in for the usual one of `BiasFit.bound`, to foresee what a sharper fit would offer."""
        levels, z = self.levels, self.question.z
        if levels is None or levels.fit is None or self.cost is None:
            return None
        fit, sample, margin = levels.fit, self.sample_for(goal), margin or (max(z, 1), 0)

        def bias(refinement: float) -> np.ndarray:
            return np.maximum(fit.bound(levels.step(refinement), *margin), levels.limit_bias(refinement))

        key = goal.target.tobytes() + sample.noise(1).tobytes(), margin
        if key not in self._offers:
            choice = with_bias(sample, goal.target, z, self.cost, bias, list(levels.trials)[-fit.levels])
            self._offers[key] = self.with_least_work(choice, sample)
        return self._offers[key]

    def measurements(self, goal: Goal | None, offer: Choice | None, best_seconds: float) -> Iterator[Measurement]:
        if self.levels is None:
            seconds = self._limit_seconds(self._next_cap) if self.cap else OPENING
            hoped = FEWEST_PATHS * self._stepping_work(self.cap) * work.SECONDS_A_UNIT
            yield Measurement(seconds, hoped, self._settle)
        elif goal is None or offer is None:
            yield self._toward_a_fit(goal)
        else:
            hoped = offer.seconds
            if offer.seconds > best_seconds:
                # The fit's errors fall as the root of the time spent. With luck they all lie on the good side.
                shrinking = math.sqrt(min(self.spent * ODDS_AGAINST / best_seconds, 1))
                hoped = (self.offer(goal, (-1, round(shrinking / 2, 2))) or offer).seconds
                near = min(2 ** round(math.log2(offer.steps)), _FURTHEST_LEAP * self.ladder.finest)
                if near > 2 * max(self._timed) and hoped < _STEP_COST_RANGE * best_seconds:
                    timing = functools.partial(self._time_at, near)
                    yield Measurement(DECIDING + self.seconds(FEWEST_PATHS, near), hoped / _STEP_COST_RANGE, timing)
                if hoped >= best_seconds:
                    return
            for measurement in self._improvements(goal, offer):
                if measurement.hoped + measurement.seconds < offer.seconds:
                    yield measurement._replace(hoped=min(measurement.hoped, hoped))

    def _finer_level(self, hoped: float) -> Measurement:
        levels, a_path = self.ladder, self.seconds(FEWEST_PATHS, self.next_level) / FEWEST_PATHS
        n = max(self.runner.fewest_paths(a_path), levels.trials[levels.finest].n // 2 if levels.trials else 0)
        return Measurement(DECIDING + self.seconds(n, self.next_level), hoped, functools.partial(self._add_level, n))

    def _more_paths(self, hoped: float) -> Measurement:
        seconds = sum(self.seconds(3 * trial.n, refinement) for refinement, trial in self.ladder.trials.items())
        return Measurement(DECIDING + seconds, hoped, self._resample)

    def _toward_a_fit(self, goal: Goal | None) -> Measurement:
        levels, hoped = self.ladder, 0.0
        if self.tried >= _MOST_LEVELS:
            return Measurement(0, 0, self._give_up)
        if goal is not None:
            paths = self.sample_for(goal).paths_for(goal.target, self.question.z).mean()
            if not levels.trials and not self.controls:  # its first level opens the way to controls
                paths = min(paths, goal.controlled_paths or paths)
            hoped = self.seconds(paths, self.likely_steps(goal)) / _STEP_COST_RANGE  # it was timed only at long steps
        # No finer level can outvote one that is off by chance. More paths dilute it.
        if self.resamplings < min(3, len(levels.trials) - levels.needed) and not levels.is_coarse:
            return self._more_paths(hoped)
        return self._finer_level(hoped)

    def _improvements(self, goal: Goal, offer: Choice) -> Iterator[Measurement]:
        """A finer level, or four times the paths on each, about halves the standard errors of the fit."""
        levels = self.ladder
        sharper = (self.offer(goal, (max(self.question.z, 1) / 2, 0)) or offer).seconds
        # A bias of √Δt is pinned down only by levels near the step.
        if self.tried < _MOST_LEVELS and (levels.is_coarse or (levels.rough and offer.steps > levels.finest)):
            yield self._finer_level(min(sharper, (1 - _PRUDENCE) * offer.seconds))
        yield self._more_paths(sharper)

    def _give_up(self) -> None:
        raise SimulationError(f"The bias of {self.method} follows no power of the step. Use method='gillespie'.")

    def likely_steps(self, goal: Goal) -> int:
        """By the limit's bias alone."""
        refinement = self.ladder.first
        while (self.ladder.limit_bias(refinement) > goal.target / 2).any() and refinement < 2**24:
            refinement *= 2
        return refinement

    def confirm(self, goal: Goal, offer: Choice) -> bool:
        """Follow the limit as far as the step to be used, if that is cheap beside the run. Then search at that step."""
        limit = self.ladder.limit
        finer = 2 * max(limit.levels)
        is_cheap = limit.is_cheap(finer) or _LIMIT_IN_PATHS * finer < offer.n * offer.steps
        if self.ladder.follows.any() and finer <= 4 * offer.steps and is_cheap:
            limit.deepen(finer)
        elif not self.search(self.job_for(offer.steps), self.path_work(offer.steps), offer.paths.mean()):
            return True
        self.refit()
        return False

    def unchecked(self, seconds: float) -> Choice:
        """For when the time ran out before the ladder had a fit, and so many `seconds` are left for the run."""
        paths = np.full(self.question.job.points, FEWEST_PATHS)
        if self.levels is None or not self.levels.trials:
            refinement = self._finest_that_finishes(seconds)
            return Choice(refinement, paths, 0.0, np.full(self.question.entries, np.inf), math.nan, 0.0)
        refinement = self.levels.finest
        bias = self.levels.rough_bias(refinement)
        return Choice(refinement, paths, self.seconds(FEWEST_PATHS, refinement), bias, self.levels.limit.order, 0.0)

    def _finest_that_finishes(self, seconds: float) -> int:
        """Of the refinements that the limit has been run at. A step can cost many times its counted work."""
        limit = self.runner.limit(self.method)
        refinement = self.next_level if self.levels else max(limit.levels, default=1)
        while refinement > 1:
            counted = FEWEST_PATHS * self._stepping_work(limit.base_steps * refinement) * work.SECONDS_A_UNIT
            if _STEP_COST_RANGE * counted < seconds:
                break
            refinement //= 2
        return refinement

    def with_controls(self, controls: FittedControls) -> Self:
        option = super().with_controls(controls)
        option.levels = Levels(self.question, self.ladder.limit, self.ladder.settles_at)
        option.levels.first = option.next_level = self.ladder.first
        option.cost, option.rarity = self.cost, self.rarity
        return option
