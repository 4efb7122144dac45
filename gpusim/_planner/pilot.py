"""The pilot: finds out what each method would cost, at a fraction of that cost, and picks the fastest."""

import math
import time

import numpy as np

from .._ensemble.job import MAX_PATHS
from .._errors import ModelError, SimulationError
from .._program.timeline import MAX_STEPS
from .bench import Bench
from .mean_field import Outlook, look_ahead
from .optimum import FEWEST_PATHS, Choice
from .options import Exact, Stepped
from .question import Sample

JUST_RUN = 0.5  # seconds of one worker; finding λ would take about as long
_LOSERS_SHARE = 0.2  # of the best cost so far, that a method may spend on showing that it is better
_STEP_COST_RANGE = 10  # a long step, whose draws need rejection, can cost several times as much as a short one

Option = Exact | Stepped


class Pilot:
    def __init__(self, bench: Bench, method: str | None, deadline: float) -> None:
        self.bench, self.question, self.method, self.deadline = bench, bench.question, method, deadline
        self.options: list[Option] = []
        self.notes: dict[str, str] = {}  # why a method was set aside
        self.relaxed = 1.0  # the target is this many times the one asked for, to fit the budget

    @property
    def sample(self) -> Sample | None:
        """The best idea so far of the means and of σ."""
        return next((option.sample for option in self.options if option.sample), None)

    @property
    def target(self) -> np.ndarray:
        sample, question = self.sample, self.question
        assert sample is not None
        if question.error is None and question.relative_error is None:
            return np.asarray((sample.sigma + sample.unseen + 1e-100) * 1e-8 * self.relaxed)
        return question.target((np.abs(sample.value) - sample.noise(1)).clip(np.abs(sample.value) / 2)) * self.relaxed

    def choices(self) -> dict[Option, Choice]:
        if self.sample is None:
            return {}
        found = {option: option.choose(self.sample, self.target) for option in self.options}
        return {option: choice for option, choice in found.items() if choice}

    def best(self) -> tuple[Option, Choice] | None:
        """With a budget, first move the target to the smallest error that the time left allows."""
        for _ in range(40):
            best = min(self.choices().items(), key=lambda item: item[1].seconds, default=None)
            if best is None or self.deadline == math.inf:
                break
            excess = best[1].seconds / max(0.9 * (self.deadline - time.perf_counter()), 1e-3)
            if 0.9 < excess <= 1 or (excess <= 1 and self.relaxed == 1) or self.relaxed > 1e20:
                break
            if excess > 1 and best[1].n <= FEWEST_PATHS and np.max(best[1].bias / self.target) < 0.1:
                break  # nothing cheaper is on offer
            self.relaxed = max(1, self.relaxed * (excess / 0.95) ** 0.4)
        return best

    def decide(self) -> tuple[Option, Choice]:
        self._explore()
        while (best := self.best()) is None or (isinstance(best[0], Exact) and best[0].trial is None):
            # Gillespie is ahead, or alone, on a prediction. Now it is worth a real look.
            exact = next(option for option in self.options if isinstance(option, Exact))
            exact.measure()
        option, choice = best
        if choice.n > MAX_PATHS or choice.steps > MAX_STEPS:
            raise ModelError(
                f"That error would take {float(choice.n):.2g} paths and about {choice.seconds / 3.15e7:.2g} years. "
                "Ask for a larger error, or give max_time."
            )
        return option, choice

    def _explore(self) -> None:
        question, engine = self.question, self.bench.engine
        stepped = [name for name in ("binomial2", "binomial") if self.method in (None, name)]
        program = engine.program(question.job.but(method=stepped[-1] if stepped else "gillespie"))
        question.check_columns(program.columns)
        unbiased = program.exact_steps or question.horizon == 0
        exact = Exact(self.bench, stepped[-1] if stepped and unbiased else "gillespie")
        if unbiased or not stepped:
            self.options.append(exact)
            return
        if self.method is None:
            self.options.append(exact)
            exact.measure(if_quick=True)
            if (best := self.best()) and best[1].seconds * engine.workers < JUST_RUN and self.relaxed == 1:
                self.notes = dict.fromkeys(stepped, "not tried: the exact run is quicker than finding the bias")
                return
        outlook = look_ahead(question.job)
        if self.method is None and exact.trial is None:
            if outlook.events[-1] < question.job.max_events / 2:
                exact.predict(outlook)
            else:
                self.notes["gillespie"] = (
                    f"not tried: about {outlook.events[-1]:.1g} events a path, near or over max_events"
                )
        for name in stepped:
            self._study(name, outlook)

    def _study(self, method: str, outlook: Outlook) -> None:
        option = Stepped(self.bench, method, outlook)
        rival = self.best()
        self.options.append(option)
        try:
            if not self._climb(option, outlook, rival[1].seconds if rival else math.inf):
                self.notes[method] = "set aside: its pilot alone would cost too much"
        except SimulationError as error:
            if self.method is not None:
                raise
            self.options.remove(option)
            self.notes[method] = f"set aside: {error}"

    def _rival_seconds(self, option: Option) -> float:
        self.best()
        return min(
            (choice.seconds for other, choice in self.choices().items() if other is not option), default=math.inf
        )

    def _climb(self, option: Stepped, outlook: Outlook, rival: float) -> bool:
        """Build the ladder, and refine it while that pays. Return False if it was never worth finishing."""
        exact = self.options[0]
        if isinstance(exact, Exact) and exact.cost and option.next_steps > max(outlook.events[-1], 1000):
            return False  # a stiff model: a step costs more than an event, and there would be more of them
        timed = [other.cost.a_step for other in self.options if isinstance(other, Stepped) and other.trials]
        if timed and FEWEST_PATHS * 15 * option.next_steps * timed[0] / 4 > _LOSERS_SHARE * rival:
            return False
        while option.fit is None or self._refine(option):
            if option.fit is not None:
                continue
            if option.exhausted:
                raise SimulationError(
                    f"The bias of {option.method} follows no power of the step. Use method='gillespie'."
                )
            # No finer level can outvote one that is off by chance. More paths dilute it.
            unlucky = option.resamplings < min(3, len(option.trials) - option.first_levels) and not option.is_coarse
            if option.trials:
                more = 3 * option.spent if unlucky else option.cost.seconds(FEWEST_PATHS, option.next_steps)
                if option.spent + more > _LOSERS_SHARE * self._rival_seconds(option):
                    return False
            if unlucky:
                option.resample()
                continue
            option.add_level(max([FEWEST_PATHS, *(trial.sample.n // 2 for trial in list(option.trials.values())[-1:])]))
            if len(option.trials) == option.first_levels - 1:
                option.trials[max(option.trials)].tell_from_zero()
        return True

    def _refine(self, option: Stepped) -> bool:
        rival, sample = self._rival_seconds(option), self.sample
        assert sample is not None
        choice = option.choose(sample, self.target)
        assert choice is not None
        if option.is_coarse and option.cost.seconds(FEWEST_PATHS, option.next_steps) < min(choice.seconds, rival) / 50:
            option.add_level(FEWEST_PATHS)
            return True
        contends, for_timing = (
            choice.seconds < _STEP_COST_RANGE * rival < math.inf,
            min(choice.seconds / 32, rival / 10),
        )
        if choice.seconds > rival:
            if contends and option.time_near(choice.steps, for_timing):
                return True
            if (option.choose(sample, self.target, budget=_LOSERS_SHARE * rival) or choice).seconds > 2 * rival:
                return False
        allowance = (
            min(choice.seconds / 2, _LOSERS_SHARE * rival if choice.seconds > rival else math.inf) - option.spent
        )
        allowance = min(allowance, (self.deadline - time.perf_counter()) / 4)
        if choice.seconds * self.bench.engine.workers > JUST_RUN / 10 and option.refine(choice, self.target, allowance):
            return True
        if contends:
            option.time_near(choice.steps, for_timing)
        return False
