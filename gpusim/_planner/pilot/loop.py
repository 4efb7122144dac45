"""The pilot: finds out what each option would cost, at a fraction of that cost, and picks the quickest.

It goes round one loop. Each option offers a run and bids for more measurements, and `choosing.py` picks one. When none
is worth its time, the leading offer is checked. If that changes anything, the loop goes on.
"""

import contextlib
import functools
import math
from collections.abc import Iterator

import numpy as np

from ..._ensemble.host import OutOfTimeError
from ..._ensemble.job import MAX_PATHS
from ..._errors import ModelError, SimulationError, brief
from ..._program.methods import GILLESPIE, METHODS
from ..._program.program import LimitError
from ..._program.time.timeline import MAX_STEPS
from ..accuracy.sample import FEWEST_CONTROLLED, FEWEST_PATHS, Sample, Tails
from ..accuracy.tails import Searched
from ..control_variates.making import ControlMaker, fit_coefficients
from ..cost import work
from ..cost.costs import Costs
from ..cost.optimum import Choice
from ..question import Target
from .choosing import Bid, Measurement, next_measurement, relaxation
from .exact import Exact
from .option import Goal, Option
from .rare import Rare, looks_rare
from .steady import Steady
from .stepped import Stepped
from .trials import Runner, Trial

_FOR_THE_RUN = 0.45  # of `max_time`, that the pilot must leave; half the time costs only a third more error
_MOST_REACTIONS_AS_CODE = 200  # for a method that the user did not ask for; more would compile for minutes
_FEWEST_EXACT = 16  # exact paths; fewer could not tell their own σ to a factor of 2
_CHECK_SHARE, _CHECK_SECONDS = 0.15, 1.0  # of the run, or else of one worker: what a user would hardly notice
_ZERO_SEARCH = 8.0  # seconds of one worker to tell a mean from 0; a user who would wait longer gives `max_time`
_SPLITTING_SEARCH = 600.0  # seconds likewise, for an outcome that is plainly rare, where nothing else would answer
_FITTING_SHARE, _FITTING_SECONDS = 0.003, 0.03  # of the plain run, or else of one worker: controls gain up to 300-fold
_MAKING_CONTROLS = 0.15  # seconds that the adjoint and a fit take for SIS and SIR


class Pilot:
    def __init__(self, runner: Runner, costs: Costs, asked: Target) -> None:
        self.runner, self.costs, self.asked = runner, costs, asked
        self.question, self.supervisor = runner.question, runner.supervisor
        self.control_maker = ControlMaker(runner, asked.variance_reduction)
        self.searched = Searched(Tails.none(self.question.entries))  # of the plain quantity
        self.exact = Exact(runner, costs, GILLESPIE.name, self.searched)  # an option, or only a check on the steps
        self.rare = Rare(runner, costs, GILLESPIE.name, Searched(Tails.none(self.question.entries)))
        self.options = self._first_options()
        if asked.method in (None, GILLESPIE.name) and not self.question.job.is_steady:
            self.options.append(self.rare)
        self.controlled: dict[Option, Option | None] = {}  # each plain option that has tried controls, and the outcome
        self.notes: dict[str, str] = {}  # why a method was set aside
        self.checked_against: list[str] = []  # what the leading ladder was checked against
        self.floors = np.zeros(self.question.entries)  # absolute errors, for means that cannot be told from 0
        self.relaxed = 1.0  # the target is this many times the one asked for, to fit the budget
        self._means_are_known = not self.question.is_relative.any()

    def _first_options(self) -> list[Option]:
        job, forced = self.question.job, self.asked.method
        if job.is_steady:
            self.exact = Steady(self.runner, self.costs, GILLESPIE.name, self.searched)
        if job.is_steady or job.is_open_ended:
            return [self.exact]
        by_order = sorted((name for name in METHODS if METHODS[name].order), key=lambda name: -METHODS[name].order)
        stepped = [name for name in by_order if forced in (None, name)]
        if forced is None and not all(wait.law for wait in job.network.waits):
            stepped = []
        if forced is None and len(job.network.reactions) > _MOST_REACTIONS_AS_CODE:
            stepped = [name for name in stepped if METHODS[name].reads_tables] or stepped
        if stepped and (job.duration == 0 or self.runner.host.program(job.but(method=stepped[-1])).exact_steps):
            self.exact = Exact(self.runner, self.costs, stepped[-1], self.searched)
            self.rare.exact_steps = stepped[-1]
            return [self.exact]
        options: list[Option] = [Stepped(self.runner, self.costs, name, self.searched) for name in stepped]
        return options if forced in stepped else [self.exact, *options]

    @property
    def _plain_options(self) -> list[Option]:
        return [option for option in self.options if not option.controls and option is not self.rare]

    @property
    def _largest_trial(self) -> Trial | None:
        trials = [trial for option in self.options for trial in option.trials]
        return max(trials, key=lambda trial: (trial.n, -(trial.job.dt or 0)), default=None)

    def goal(self, relaxed: float | None = None) -> Goal | None:
        trial, question = self._largest_trial, self.question
        if trial is None:
            return None
        sample = trial.sample(self.searched.tails, plain=True)
        noise = sample.noise(1)
        if not question.has_a_target:
            target = (noise * np.sqrt(sample.n) + 1e-100) * 1e-8  # out of reach, so that the budget decides
        else:
            best = self.rare.head.sample(self.rare.searched.tails) if self.rare.head else sample
            size, noise = np.abs(best.value), best.noise(1)
            size = np.maximum(size - noise, np.maximum(size, noise) / 2)  # a relative error goes by the mean's low end
            target = np.maximum(question.target(size), self.floors).clip(1e-300)
        target = target * (relaxed or self.relaxed)
        controlled_paths = self.control_maker.hoped_paths(sample, target) if self._means_are_known else None
        return Goal(sample, target, controlled_paths, self.exact.path_work(0) if self._means_are_known else 0)

    def offers(self, relaxed: float | None = None) -> dict[Option, Choice]:
        """From the quickest to the slowest."""
        goal = self.goal(relaxed)
        found = [(option, offer) for option in self.options if goal and (offer := option.offer(goal))]
        return dict(sorted(found, key=lambda pair: pair[1].seconds))

    def _best(self) -> tuple[Option, Choice] | None:
        if self.asked.max_time is not None:
            seconds = self.supervisor.time_left + self.supervisor.reserve
            self.relaxed = relaxation(
                lambda factor: next(iter(self.offers(factor).values()), None), seconds, self.relaxed
            )
        return next(iter(self.offers().items()), None)

    def decide(self) -> tuple[Option, Choice]:
        self.supervisor.reserve = _FOR_THE_RUN * (self.asked.max_time or 0)
        try:
            while self._measure_something():
                pass
        except OutOfTimeError:
            if self.supervisor.signals:
                raise self.supervisor.exit() from None
        self.supervisor.reserve = 0
        option, choice = self._best_in_the_time_left()
        steps = choice.steps * option.runner.limit(option.method).base_steps if choice.steps else 0
        if self.asked.max_time is None and (choice.n > MAX_PATHS or steps > MAX_STEPS):
            raise ModelError(
                f"That error would take {float(choice.n):.2g} paths and about {choice.seconds / 3.15e7:.2g} years. "
                "Ask for a larger error, or give max_time."
            )
        return option, choice._replace(paths=np.minimum(choice.paths, MAX_PATHS))

    def _best_in_the_time_left(self) -> tuple[Option, Choice]:
        """Where the time allows neither a whole ladder nor some exact paths, steps on what evidence there is.

        Exact paths come last, unless they are known to finish: paths that the deadline cuts off say nothing.
        """
        best, left = self._best(), self.supervisor.time_left
        if best and (best[0].trials or best[0].head or (best[0].cost and best[0].cost.seconds(_FEWEST_EXACT) < left)):
            return best
        ladders = [option for option in self.options if isinstance(option, Stepped)]
        may_finish = self.exact in self.options and not self.exact.may_be_long
        begun = [option for option in ladders if option.trials or not may_finish]
        if begun:
            option = max(begun, key=lambda option: bool(option.trials))
            return option, self.offers().get(option) or option.unchecked(left)
        if self.exact.least_seconds > left:  # no path would finish, so the call ends now
            self.supervisor.deadline = self.supervisor.clock()
        paths = np.full(self.question.job.points, FEWEST_PATHS)
        bias = np.full(self.question.entries, np.inf if self.question.job.is_steady else 0)  # no burn-in is known
        return best or (self.exact, Choice(0, paths, 0.0, bias, math.nan, 0.0))

    def _measure_something(self) -> bool:
        """Return False when the leading offer can stand, or nothing more fits in the time."""
        self._share_findings()
        best, goal, offers = self._best(), self.goal(), self.offers()
        best_seconds, bids = best[1].seconds if best else math.inf, list[tuple[Option, Bid]]()
        for option in self.options:
            leads = best is not None and best[0] is option
            bids.append((option, Bid(option.measurements(goal, offers.get(option), best_seconds), option.spent, leads)))
            bids.append((option, Bid(self._trying_controls(option, goal), option.spent, leads=False)))
        chosen = next_measurement(bids, best_seconds, self.supervisor.time_left)
        if chosen is not None:
            option, measurement = chosen
            option.spent += measurement.seconds
            with self._setting_aside(option):
                measurement.make()
            return True
        if best is None or goal is None:
            return False
        with self._setting_aside(best[0]):
            return not (best[0].confirm(goal, best[1]) and self._is_borne_out(*best))
        return True

    @contextlib.contextmanager
    def _setting_aside(self, option: Option) -> Iterator[None]:
        """An option fails alone if the fault may be its own: a step that overshoots, or a method's limit."""
        try:
            yield
        except SimulationError as error:
            is_the_models = isinstance(option, Exact) and not isinstance(error, LimitError)
            if not option.controls and (is_the_models or len(self._plain_options) == 1):
                raise
            self.options.remove(option)
            if not option.controls:
                self.notes[option.method] = f"set aside: {error}"

    def _share_findings(self) -> None:
        """What one option has measured tells the others the cost of exact paths, and what the tails hold."""
        ladders = [option for option in self.options if isinstance(option, Stepped) and option.levels]
        for option in ladders:
            if not (self.searched.work or option.controls) and len(option.ladder.trials) >= option.ladder.needed - 1:
                option.search(option.job_for(option.ladder.finest), option.path_work(option.ladder.finest))
            if self.exact in self.options and self.exact.cost is None and option.trials:
                self._predict_exact(option)
        if self.searched.work and not self._means_are_known and (trial := self._largest_trial):
            self._tell_from_zero(trial)
        if goal := self.goal():
            for option in ladders:
                option.heed(goal)

    def _predict_exact(self, option: Stepped) -> None:
        a_path = option.ladder.events / self.question.job.points
        note = f"not tried: about {a_path:.1g} events a path, near or over max_events"
        if a_path < self.question.job.max_events / 2:
            try:
                return self.exact.predict(option.ladder.events)
            except LimitError as error:
                note = f"set aside: {error}"
        if self.exact in self.options:
            self.options = [other for other in self.options if other not in (self.exact, self.rare)]
            self.notes[self.exact.method] = note

    def _tell_from_zero(self, trial: Trial) -> None:
        """For a relative error, add paths until each mean is known to a quarter of itself, as far as time allows."""
        question, max_time, workers = self.question, self.asked.max_time, self.runner.engine.workers
        while True:
            sample = trial.sample(self.searched.tails)
            size = np.abs(sample.value)
            vague = (sample.noise(1) > np.clip(question.target(size), size / 4, size / 2)) | (size == 0)
            vague &= question.is_relative
            if not vague.any():
                break
            allowed = _ZERO_SEARCH / workers if max_time is None else max_time * (0.5 if vague.all() else 0.15)
            seconds = trial.n * trial.path_work * self.costs.pace(trial) / workers
            is_spent = trial.n * trial.path_work >= work.LEAST_WORK
            nothing_moves = not (self.searched.tails.deviations[vague].any() or sample.sigma[vague].any())
            if is_spent and looks_rare(sample)[vague].all() and self._splitting_tells():
                break
            if is_spent and (nothing_moves or 2 * seconds > allowed):
                self._give_up_on(vague, sample)
                break
            trial.extend(trial.n * (2 if is_spent else 4))
        self._means_are_known = True

    def _splitting_tells(self) -> bool:
        """A mean that plain paths cannot tell from 0 has no plain plan to set splitting against."""
        if self.rare in self.options and self.rare.can_serve and self.exact.cost:
            seconds = self.rare.pilot_seconds(self.exact.path_work(0))
            if seconds < min(_SPLITTING_SEARCH, 2 * self.supervisor.time_left):  # it can do with fewer replicates
                self.rare.probe(_SPLITTING_SEARCH)
        return self.rare.head is not None

    def _give_up_on(self, vague: np.ndarray, sample: Sample) -> None:
        """Hold means that cannot be told from 0 to the error of the largest other point, so that those are answered."""
        question = self.question
        if vague.all() and self.asked.max_time is None:
            is_stepped = self.asked.method not in (None, GILLESPIE.name)
            raise ModelError(
                f"The mean of {brief(question.name_of(0))} is too near 0 for a relative error: "
                f"{sample.value[0]:.2g} ± {sample.noise(1)[0]:.2g} after {sample.n[0]:,.0f} paths. "
                + (f"Splitting was set aside: {self.rare.note}. " if self.rare.note else "")
                + ("Splitting needs exact paths, so drop `method`. " if is_stepped else "")
                + "Give an absolute `error` instead, or a `max_time` for a longer search."
            )
        if not vague.all():
            targets = np.where(vague, 0, question.target(sample.value)).reshape(len(question.observables), -1)
            others = np.repeat(targets.max(axis=1), targets.shape[1])
            self.floors = np.where(vague, np.maximum(others, 2 * sample.noise(question.z)).clip(1e-300), 0)

    def _trying_controls(self, option: Option, goal: Goal | None) -> Iterator[Measurement]:
        if (
            goal
            and goal.controlled_paths
            and option.cost
            and option in self._plain_options
            and option not in self.controlled
            and not any(isinstance(other, Stepped) and other.has_a_slow_limit for other in self.options)
        ):
            # Coefficients from a coarse step make up for its bias, and so fit a fine one less well.
            steps = option.likely_steps(goal)
            seconds = _MAKING_CONTROLS + option.cost.seconds(FEWEST_CONTROLLED + 2 * FEWEST_PATHS, steps)
            hoped = option.cost.seconds(goal.controlled_paths, steps)
            yield Measurement(seconds, hoped, functools.partial(self._try_controls, option, goal, steps))

    def _try_controls(self, option: Option, goal: Goal, steps: int) -> None:
        assert option.cost is not None
        self.controlled[option], workers = None, self.runner.engine.workers
        paths = goal.sample.paths_for(goal.target, self.question.z).mean()
        plain_seconds = min(option.cost.seconds(paths, steps), self.supervisor.time_left)
        if controls := self.control_maker.controls(plain_seconds * workers):
            seconds = max(_FITTING_SHARE * plain_seconds, _FITTING_SECONDS / workers)
            affordable = seconds / option.cost.seconds(FEWEST_CONTROLLED, steps) * FEWEST_CONTROLLED
            job = option.controlled_job(controls, steps)
            self.control_maker.latest = fit_coefficients(self.runner, job, affordable)
            self.controlled[option] = controlled = option.with_controls(self.control_maker.latest)
            controlled.spent = option.spent
            self.options.append(controlled)

    def _is_borne_out(self, option: Option, offer: Choice) -> bool:
        """Set a ladder's extrapolated answer against independent ones. If they differ, the ladder moves down."""
        if not isinstance(option, Stepped):
            return True
        self.checked_against = ["the deterministic limit"] if option.ladder.counts_are_large else []
        if self.exact.head is None and not self.checked_against:
            self._run_exact_paths(option, offer)
        reference = self.exact.head
        if reference is None:
            return True
        if option.ladder.agrees_with(reference.sample(self.searched.tails)):
            self.checked_against.append(f"{reference.n:,} exact paths")
            return True
        with contextlib.suppress(LimitError):
            reference.extend(2 * reference.n)  # in case it is they that are off, by chance
        option.ladder.drop_through(list(option.ladder.trials)[-3])
        return False

    def _run_exact_paths(self, option: Stepped, offer: Choice) -> None:
        if self.exact.cost is None:
            self._predict_exact(option)
        allowed = max(_CHECK_SHARE * offer.seconds, _CHECK_SECONDS / self.runner.engine.workers)
        allowed, cost, n = min(allowed, self.supervisor.time_left / 2), self.exact.cost, _FEWEST_EXACT
        if cost is None or cost.seconds(n) > allowed:
            return
        while n < offer.n and cost.seconds(2 * n) < allowed / 4:
            n *= 2
        with contextlib.suppress(LimitError):
            self.exact.head = Trial(self.runner, self.exact.job).extend(n)
