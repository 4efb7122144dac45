"""The pilot: finds out what each method would cost, at a fraction of that cost, and picks the fastest."""

import contextlib
import math

import numpy as np

from .._ensemble.job import MAX_PATHS
from .._errors import ModelError, SimulationError
from .._program.build import EventLimitError
from .._program.mass_action import suits_tables
from .._program.methods import GILLESPIE, METHODS
from .._program.timeline import MAX_STEPS
from .bench import Bench, Trial
from .exact import Exact
from .limit import OutOfTimeError
from .optimum import Choice
from .question import FEWEST_PATHS, Sample
from .reduction import Reduction
from .scouts import send_scouts
from .stepped import Stepped
from .weighing import FURTHEST_LEAP, Verdict, refit_steps, weigh_exact, weigh_steps

JUST_RUN = 0.5  # seconds of one worker; finding λ would take about as long
_FOR_THE_RUN = 0.45  # of `max_time`, that exploring must leave
_LOSERS_SHARE = 0.2  # of the best cost so far, that a method may spend on showing that it is better
_STEP_COST_RANGE = 10  # a long step, whose draws need rejection, can cost several times as much as a short one
_MOST_STEPS_TO_TRY = 2**22  # where a rival may well need fewer events
_MOST_REACTIONS_TO_SCOUT = 200  # for an exact run; steps for more would take longer to compile than most such runs
_MOST_REACTIONS_AS_CODE = 200  # for a method that the user did not ask for; more would compile for minutes
_EVENTS_A_REACTION = 0.1  # what a reaction of a large network costs in each step
_MOST_WORK_TO_TRY = 2**26  # its steps × reactions
_FEWEST_WITNESSES = 16  # exact paths
_WITNESS_SHARE, _WITNESS_SECONDS = 0.15, 1.0  # of the run, or else of one worker, for exact paths to check it

Option = Exact | Stepped


class Pilot:
    def __init__(self, bench: Bench, method: str | None, variance_reduction: bool) -> None:
        self.reduction = Reduction(bench, variance_reduction)
        self.verdicts: dict[str, Verdict | None] = {}  # on controls, for each method that they were considered for
        self.bench, self.question, self.control, self.method = bench, bench.question, bench.control, method
        self.exact = Exact(bench, GILLESPIE.name)
        self.options: list[Option] = []
        self.notes: dict[str, str] = {}  # why a method was set aside
        self.relaxed = 1.0  # the target is this many times the one asked for, to fit the budget

    @property
    def sample(self) -> Sample | None:
        """The best idea so far of the means and the plain σ. Methods share it, or one would win by what it missed."""
        samples = [sample for option in self.options if (sample := option.sample)]
        return max(samples, key=lambda sample: sample.n, default=None)

    def sample_for(self, option: Option) -> Sample:
        """Controls leave each method a σ of its own, but not fewer unseen outcomes."""
        sample = self.sample
        assert sample is not None
        if option.controls is None:
            return sample
        return option.controls.sample._replace(unseen=np.maximum(option.controls.sample.unseen, sample.unseen))

    @property
    def target(self) -> np.ndarray:
        sample, question = self.sample, self.question
        assert sample is not None
        if question.error is None and question.relative_error is None:
            return np.asarray((sample.sigma + sample.unseen + 1e-100) * 1e-8 * self.relaxed)
        size, noise = np.abs(sample.value), sample.noise(1)
        size = np.maximum(size - noise, np.maximum(size, noise) / 2)
        return np.maximum(question.target(size), self.bench.evidence.floors).clip(1e-300) * self.relaxed

    @property
    def seconds_left(self) -> float:
        return self.control.time_left + self.control.reserve

    def choices(self) -> dict[Option, Choice]:
        if self.sample is None:
            return {}
        target = self.target
        found = {option: option.choose(self.sample_for(option), target) for option in self.options}
        return {option: choice for option, choice in found.items() if choice}

    def best(self) -> tuple[Option, Choice] | None:
        """With a budget, first move the target to the smallest error that the time left allows."""
        for _ in range(40):
            best = min(self.choices().items(), key=lambda item: item[1].seconds, default=None)
            if best is None or self.bench.max_time is None:
                break
            excess = best[1].seconds / max(0.9 * self.seconds_left, 1e-3)
            if 0.9 < excess <= 1 or (excess <= 1 and self.relaxed == 1) or self.relaxed > 1e20:
                break
            if excess > 1 and best[1].n <= self.sample_for(best[0]).fewest and np.max(best[1].bias / self.target) < 0.1:
                break  # nothing cheaper is on offer
            self.relaxed = max(1, self.relaxed * (excess / 0.95) ** 0.4)
        return best

    def decide(self) -> tuple[Option, Choice]:
        self.control.reserve = _FOR_THE_RUN * (self.bench.max_time or 0)
        with contextlib.suppress(OutOfTimeError):
            self._explore()
        self.control.reserve = 0
        while True:
            best = self.best()
            if best and (isinstance(best[0], Stepped) or self._is_measured()):
                break
            if unchecked := self._unchecked(best):
                return unchecked
            try:  # Gillespie is ahead, or alone, on a prediction. Now it is worth a real look.
                self.exact.measure()
            except OutOfTimeError:
                return self.exact, Choice(0, FEWEST_PATHS, 0.0, np.zeros(self.question.entries), math.nan, 0.0)
        option, choice = best
        steps = choice.steps * option.limit.base_steps if isinstance(option, Stepped) else 0
        if self.bench.max_time is None and (choice.n > MAX_PATHS or steps > MAX_STEPS):
            raise ModelError(
                f"That error would take {float(choice.n):.2g} paths and about {choice.seconds / 3.15e7:.2g} years. "
                "Ask for a larger error, or give max_time."
            )
        return option, choice._replace(n=min(choice.n, MAX_PATHS))

    def _is_measured(self) -> bool:
        """A probe will do, unless a relative error needs a longer search for the mean."""
        exact = self.exact
        return (
            exact.cost is not None
            and exact.sample is not None
            and (exact.has_begun or self.question.relative_error is None)
        )

    def _unchecked(self, best: tuple[Option, Choice] | None) -> tuple[Option, Choice] | None:
        """Where the time allows neither a whole ladder nor some exact paths, steps on what evidence there is."""
        ladders = [option for option in self.options if isinstance(option, Stepped)]
        if self.bench.max_time is None or not ladders:
            return None
        option, cost = max(ladders, key=lambda option: len(option.trials)), self.exact.cost
        too_slow = cost.seconds(_FEWEST_WITNESSES) > self.seconds_left if cost else bool(option.trials)
        if self.exact in self.options and not too_slow:
            return None
        choice = self.choices().get(option)
        return option, choice or option.unchecked(self.seconds_left)

    def _explore(self) -> None:
        question, bench = self.question, self.bench
        by_order = sorted((name for name in METHODS if METHODS[name].order), key=lambda name: -METHODS[name].order)
        stepped = [name for name in by_order if self.method in (None, name)]
        if self.method is None and len(question.job.network.reactions) > _MOST_REACTIONS_AS_CODE:
            stepped = [name for name in stepped if METHODS[name].reads_tables] or stepped
        simplest = (stepped or by_order)[-1]
        with self.control.compiling():
            program = bench.engine.program(question.job.but(method=simplest if stepped else self.exact.method))
        if stepped and (program.exact_steps or question.job.duration == 0):
            self.exact, stepped = Exact(bench, simplest), []
        if self.method is None or not stepped:
            self.options.append(self.exact)
        else:
            self.options.append(Stepped(bench, simplest))
        if question.job.duration > 0 and (
            self.method in stepped or len(question.job.network.reactions) <= _MOST_REACTIONS_TO_SCOUT
        ):
            bench.evidence = send_scouts(question, bench.limit(simplest))
        if not stepped:
            self._weigh_exact()
            return
        if self.method is None and self._exact_is_quick():
            self.notes = dict.fromkeys(stepped, "not tried: the exact run is quicker than finding the bias")
            return
        for name in stepped:
            self._study(name)
            self._weigh_exact()

    def _weigh_exact(self) -> None:
        exact = self.exact
        if (
            exact not in self.options
            or exact.method in self.verdicts
            or self.reduction.why_not
            or not self.question.job.duration
        ):
            return
        if len(self.options) == 1 and not self._is_measured():
            exact.measure()
        self.best()
        if (plain := self.choices().get(exact)) and (sample := self.sample):
            verdict = weigh_exact(self.reduction, exact, plain, sample, self.target, self._rival_seconds(exact))
            self.verdicts[exact.method] = verdict

    def _exact_is_quick(self) -> bool:
        def quick() -> bool:
            best = self.best()
            return best is not None and best[1].seconds * self.bench.engine.workers < JUST_RUN and self.relaxed == 1

        self.exact.probe()
        if self.exact.trial and self.question.relative_error is not None:
            self.exact.measure()
        # An outcome that the probe missed may be long as well as rare, so look further before trusting its time.
        while quick() and self.exact.trial and self.exact.trial.sample.unseen.any() and not self.exact.has_begun:
            wanted = self.choices()[self.exact].n // 16
            if wanted <= self.exact.trial.n:
                break
            self.exact.probe(min(wanted, 8 * self.exact.trial.n))
        return quick()

    def _study(self, method: str) -> None:
        if self.method is None:
            self.options.append(Stepped(self.bench, method))
        option = self.options[-1]
        assert isinstance(option, Stepped)
        self.notes[method] = "set aside: the time ran out"
        try:
            note = self._climb(option)
        except SimulationError as error:
            if self.method is not None:
                raise
            self.options.remove(option)
            note = f"set aside: {error}"
        finally:
            if option.fit is not None:
                del self.notes[method]
        if note:
            self.notes[method] = note

    def _rival_seconds(self, option: Option) -> float:
        self.best()
        return min(
            (choice.seconds for other, choice in self.choices().items() if other is not option), default=math.inf
        )

    def _predict_exact(self, option: Stepped) -> None:
        if self.exact.trial is not None:
            return
        events = option.events or float(option.limit.finest.events[-1])
        a_path = events / self.question.job.sweep.points
        if a_path < self.question.job.max_events / 2:
            self.exact.predict(option.limit, events)
        elif self.method is None:
            self.notes[self.exact.method] = f"not tried: about {a_path:.1g} events a path, near or over max_events"

    def _climb(self, option: Stepped) -> str | None:
        """Build the ladder, refine it while that pays, and check it. Return why, if it was not worth finishing."""
        most_steps = math.inf
        if self.method is None:  # in a stiff model a step costs more than an event, and there would be more of them
            events = self.exact.events
            most_steps = _MOST_STEPS_TO_TRY if events is None else max(events / self.question.job.sweep.points, 1000)
            if suits_tables(network := self.question.job.network):
                most_steps = min(most_steps / _EVENTS_A_REACTION, _MOST_WORK_TO_TRY) / len(network.reactions)
        if not option.start(most_steps):
            return "set aside: the model is stiff, and needs too many steps"
        if self.method is None:
            self._predict_exact(option)
        too_dear = "set aside: its pilot alone would cost too much"
        for other in self.options:
            if isinstance(other, Stepped) and other.cost and other is not option:
                guess = other.seconds(FEWEST_PATHS, 15 * option.first) / (1 if other.controls else 4)
                if guess > min(_LOSERS_SHARE * self._rival_seconds(option), self.control.time_left):
                    return too_dear
        while option.fit is None or self._refine(option) or not self._check(option):
            if option.fit is None and not self._add_evidence(option):
                return too_dear
        return None

    def _add_evidence(self, option: Stepped) -> bool:
        """Work towards a first fit. Return False if that would cost too much."""
        if option.exhausted:
            raise SimulationError(f"The bias of {option.method} follows no power of the step. Use method='gillespie'.")
        # No finer level can outvote one that is off by chance. More paths dilute it.
        unlucky = option.resamplings < min(3, len(option.trials) - option.first_levels) and not option.is_coarse
        more = 3 * option.spent if unlucky else option.seconds(FEWEST_PATHS, option.next_level)
        if option.spent + more > _LOSERS_SHARE * self._rival_seconds(option) or more > self.control.time_left:
            return False
        if unlucky:
            option.resample()
            return True
        option.add_level(max(FEWEST_PATHS, option.trials[max(option.trials)].n // 2 if option.trials else 0))
        if len(option.trials) == option.first_levels - 1:
            option.trials[max(option.trials)].tell_from_zero()
        if self.method is None and option.trials:
            self._predict_exact(option)
        if len(option.trials) >= 2 and option.method not in self.verdicts and (sample := self.sample):
            rival = self._rival_seconds(option)
            self.verdicts[option.method] = weigh_steps(self.reduction, option, sample, self.target, rival)
        return True

    def _refine(self, option: Stepped) -> bool:
        rival, sample = self._rival_seconds(option), self.sample_for(option)
        choice = option.choose(sample, self.target)
        assert choice is not None
        # A bias of √Δt is pinned down only by levels near the step, and a loose bound on it asks for absurd steps.
        is_far = option.rough and not option.exhausted and choice.steps > FURTHEST_LEAP * max(option.trials)
        if (option.is_coarse or is_far) and option.seconds(FEWEST_PATHS, option.next_level) < min(
            choice.seconds, rival
        ) / 50:
            option.add_level(FEWEST_PATHS)
            return True
        if option.controls and refit_steps(self.reduction, option, choice):
            return True
        contends = choice.seconds < _STEP_COST_RANGE * rival < math.inf
        for_timing = min(choice.seconds / 32, rival / 10)
        if choice.seconds > rival:
            if contends and option.time_near(choice.steps, for_timing):
                return True
            if (option.choose(sample, self.target, budget=_LOSERS_SHARE * rival) or choice).seconds > 2 * rival:
                return False
        elif option.deepen_limit(choice):
            return True
        allowance = (
            min(choice.seconds / 2, _LOSERS_SHARE * rival if choice.seconds > rival else math.inf) - option.spent
        )
        allowance = min(allowance, self.control.time_left / 2)
        if choice.seconds * self.bench.engine.workers > JUST_RUN / 10 and option.refine(choice, self.target, allowance):
            return True
        if contends:
            option.time_near(choice.steps, for_timing)
        return False

    def _check(self, option: Stepped) -> bool:
        """Set the extrapolated answer against independent ones. If they differ, the ladder moves down."""
        option.witnesses = ["the deterministic limit"] if option.counts_are_large else []
        choice = self.choices()[option]
        if choice.seconds > self._rival_seconds(option):
            return True
        if self.exact.trial is None and not option.witnesses:
            self._call_witnesses(option, choice)
        witness = self.exact.trial
        if witness is None or witness.n < _FEWEST_WITNESSES:
            return True
        if option.agrees_with(witness.sample):
            option.witnesses.append(f"{witness.n:,} exact paths")
            return True
        with contextlib.suppress(EventLimitError):
            witness.extend(2 * witness.n)  # in case it is the witness that is off, by chance
        option.drop_through(list(option.trials)[-3])
        return False

    def _call_witnesses(self, option: Stepped, choice: Choice) -> None:
        self._predict_exact(option)
        if self.exact.cost is None:
            return
        allowed = max(_WITNESS_SHARE * choice.seconds, _WITNESS_SECONDS / self.bench.engine.workers)
        allowed, n = min(allowed, self.control.time_left / 2), _FEWEST_WITNESSES
        if self.exact.cost.seconds(n) > allowed:
            return
        while n < choice.n and self.exact.cost.seconds(2 * n) < allowed / 4:
            n *= 2
        trial: Trial = self.bench.trial(self.exact.job)
        with contextlib.suppress(EventLimitError):
            self.exact.trial = trial.extend(n)
            self.bench.remember(trial)
