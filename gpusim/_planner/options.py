"""The methods on offer. Each finds out about itself, and says what it would cost for a given target."""

import math

import numpy as np

from .. import rule
from .._errors import SimulationError
from .._program.build import EventLimitError, stops_of
from .._program.timeline import count_steps
from .bench import TIMED_TOGETHER, Bench, Trial
from .bias import BiasFit, Ladder, best_fit, fit_bias
from .mean_field import Outlook
from .optimum import FEWEST_PATHS, Choice, CostCurve, with_bias, without_bias
from .question import Sample

_PROBE_EVENTS = 2**16  # a path; an exact run that needs more is not run just to see
_MOST_LEVELS = 14


class Exact:
    """Gillespie's method, or a binomial method for a model on which its step is exact."""

    def __init__(self, bench: Bench, method: str) -> None:
        self.bench, self.method = bench, method
        self.dt = None if method == "gillespie" else bench.question.horizon or 1.0
        self.trial: Trial | None = None
        self.cost: CostCurve | None = None

    def measure(self, *, if_quick: bool = False) -> None:
        limit = self.bench.question.job.max_events
        try:
            trial = self.bench.trial(self.method, self.dt, max_events=min(limit, _PROBE_EVENTS) if if_quick else limit)
            trial.extend(FEWEST_PATHS)
        except EventLimitError:
            if if_quick:
                return
            raise
        trial.job = trial.job.but(max_events=limit)
        trial.tell_from_zero()
        self.trial, self.cost = trial, self.bench.curve(trial.job, trial.a_path)

    def predict(self, outlook: Outlook) -> None:
        """Note 2: the mean field counts the events, and the start of a run times one."""
        job = self.bench.question.job
        channels = (len(job.model._reactions) + len(job.model._mobility)) * job.model._size
        short = max(float(np.interp(max(5000, 10 * channels), outlook.events, outlook.times)), 1e-9 * job.times[-1])
        trial = self.bench.trial("gillespie", times=np.array([short]), max_events=job.max_events)

        def time_an_event() -> float:
            collector = trial.run(math.ceil(self.bench.unit(trial.job))).collector
            return collector.seconds / max(collector.events, 1)

        an_event = self.bench.timings.first("an event", time_an_event) * job.sweep.points / self.bench.engine.workers
        self.cost = self.bench.curve(
            trial.job, rule.exact_cost(outlook.events[-1], an_event, job.times[-1]) * job.times[-1]
        )

    @property
    def sample(self) -> Sample | None:
        return self.trial.sample if self.trial else None

    def choose(self, sample: Sample, target: np.ndarray) -> Choice | None:
        return self.cost and without_bias(self.sample or sample, target, self.bench.question.z, self.cost)

    def step_for(self, choice: Choice) -> float | None:
        return self.dt


class Stepped:
    """A binomial method, with a ladder of pilot runs whose steps halve."""

    def __init__(self, bench: Bench, method: str, outlook: Outlook) -> None:
        self.bench, self.method, self.order = bench, method, 1 + (method == "binomial2")
        question = bench.question
        self.horizon = question.horizon
        self.stops = stops_of(bench.engine.program(question.job.but(method=method)))
        # The second-order step moves individuals exactly, and stays stable further.
        self.pace = outlook.pace + outlook.hop_rate * (self.order == 1)
        # Far above 1 / pace a step saturates or oscillates, and several wrong answers can agree. And a step cannot
        # show the bias of segments that are shorter than itself.
        lengths = np.sort(np.diff(self.stops))
        longest = min(2 * self.order / self.pace, lengths[np.searchsorted(np.cumsum(lengths), 0.05 * self.horizon)])
        self.next_steps = math.ceil(self.horizon / longest * (1 - 1e-9))
        self.first_levels = 5 if question.rough else 4
        self.trials: dict[int, Trial] = {}  # by the number of steps, from the coarsest
        self.timed: dict[int, float] = {}  # seconds a path, likewise
        self.fit: BiasFit | None = None
        self.spent, self.resamplings = 0.0, 0
        self.cost: CostCurve
        self._choices: dict[tuple[bytes, tuple[float, float]], Choice] = {}

    def effective(self, steps: float) -> float:
        """The mean step over time, once each segment has its whole number of them."""
        if len(self.stops) == 2 or steps > 2**30:
            return self.horizon / steps
        whole = math.floor(steps)
        return float(
            (np.diff(self.stops) ** 2 / count_steps(self.stops, self.horizon / whole)).sum()
            / self.horizon
            * whole
            / steps
        )

    def add_level(self, n: int) -> None:
        """A coarse step may overshoot into states where a rate is not defined. Then finer ones are tried."""
        for attempts_left in reversed(range(6)):
            steps, self.next_steps = self.next_steps, 2 * self.next_steps
            try:
                trial = self.bench.trial(self.method, self.horizon / steps).extend(n)
                break
            except SimulationError:
                if not attempts_left:
                    raise
                self.trials.clear()
        self.trials[steps] = trial
        self._note_time(steps, trial)
        self.spent += self.cost.seconds(n, steps)
        self.refit()

    def extend(self, steps: int, n: int) -> None:
        self.spent += self.cost.seconds(n - self.trials[steps].sample.n, steps)
        self.trials[steps].extend(n)
        self.refit()

    def resample(self) -> None:
        self.resamplings += 1
        for steps, trial in self.trials.items():
            self.extend(steps, 4 * trial.sample.n)

    def time_near(self, steps: int, allowance: float) -> bool:
        """A draw's cost depends on its mean, and so on the step (Note 4). Return whether a new step was timed."""
        near = 2 ** round(math.log2(min(steps, 2**20)))
        if near <= 2 * max(self.timed):
            return False
        n = math.ceil(self.bench.unit(self.trials[max(self.trials)].job))
        if self.cost.seconds(n, steps) > allowance:
            return False
        if self.cost.seconds(TIMED_TOGETHER, near) < allowance / 3:
            n = max(n, TIMED_TOGETHER)
        self._note_time(near, self.bench.trial(self.method, self.horizon / near).run(n))
        return True

    @property
    def ladder(self) -> Ladder:
        levels = list(self.trials.items())[::-1]
        rows = [(self.effective(steps), trial.sample.value, trial.sample.noise(1)) for steps, trial in levels]
        return Ladder(*map(np.array, zip(*rows, strict=True)))

    def refit(self) -> None:
        self._choices.clear()
        enough = len(self.trials) >= self.first_levels
        self.fit = best_fit(self.ladder, self.order, self.bench.question.rough, self.pace) if enough else None

    def _note_time(self, count: int, trial: Trial) -> None:
        """Fit seconds = fixed + steps × each, on the finest levels that were timed."""
        self.timed[count] = trial.a_path
        self._choices.clear()
        steps, seconds = np.array(sorted(self.timed.items())[-3:]).T
        each = np.clip(
            (seconds[-1] - seconds[0]) / max(steps[-1] - steps[0], 1), *np.array([0.3, 1]) * seconds[-1] / steps[-1]
        )
        self.cost = self.bench.curve(trial.job, max(seconds[-1] - each * steps[-1], 0), each)

    @property
    def sample(self) -> Sample | None:
        """The finest level that is large enough to tell σ."""
        samples = [trial.sample for trial in self.trials.values()][::-1]
        return max(samples[:2], key=lambda sample: min(sample.n, 256), default=None)

    def choose(self, sample: Sample, target: np.ndarray, budget: float | None = None) -> Choice | None:
        """With a `budget` for the whole pilot, in seconds, return the best that spending it could hope to show."""
        fit, z = self.fit, self.bench.question.z
        if fit is None:
            return None
        # Doubt falls as the root of the time spent, and perhaps to half of that where the time is well placed.
        margin = (max(z, 1), 0.0) if budget is None else (-1, math.sqrt(min(self.spent / budget, 1)) / 2)
        fewest = list(self.trials)[-fit.levels]
        fewest = max(fewest, math.ceil(self.horizon * self.pace / self.order * (1 - 1e-9)))
        if (key := (target.tobytes(), margin)) not in self._choices:
            self._choices[key] = with_bias(
                self.sample or sample,
                target,
                z,
                self.cost,
                lambda steps: fit.bound(self.effective(steps), *margin),
                fewest,
            )
        return self._choices[key]

    def step_for(self, choice: Choice) -> float | None:
        return self.horizon / choice.steps

    def refine(self, choice: Choice, target: np.ndarray, allowance: float) -> bool:
        """Make the run that saves the most for its cost, if any saves more than it costs and fits the allowance."""
        assert self.fit is not None
        fit, ladder, cost, z = self.fit, self.ladder.finest(self.fit.levels), self.cost, max(self.bench.question.z, 1)
        dt, levels = self.effective(choice.steps), list(self.trials)[::-1][: fit.levels]

        def saving(other: Ladder) -> float:
            """The fit's coefficients would stay, and its doubt would shrink."""
            covariance = fit_bias(other, fit.powers, self.pace)
            rescale = (fit.unit / covariance.unit) ** np.array([0, *fit.powers])
            better = fit._replace(covariance=covariance.covariance * np.outer(rescale, rescale)).bound(dt, z)
            ratio = np.max(better / target) / max(np.max(choice.bias / target), 1e-300)
            share = np.max(choice.bias / target)
            return float(choice.seconds * (1 - min(ratio, 1) ** min(1 / choice.phi, 2 * share / max(1 - share, 1e-3))))

        moves = []
        for index, steps in enumerate(levels):
            n = self.trials[steps].sample.n
            for factor in (2, 8):
                errors = ladder.errors.copy()
                errors[index] /= math.sqrt(factor)
                moves.append(
                    (saving(ladder._replace(errors=errors)), cost.seconds(n * (factor - 1), steps), steps, n * factor)
                )
        if len(self.trials) < _MOST_LEVELS:
            finer, finest = self.effective(self.next_steps), self.trials[levels[0]].sample.n
            expected = fit.coefficients[:, 0] + fit.coefficients[:, 1:] @ fit.terms(finer)
            for n in {max(finest // 2, FEWEST_PATHS), 4 * finest}:
                longer = zip((finer, expected, ladder.errors[0] * math.sqrt(finest / n)), ladder, strict=True)
                moves.append(
                    (
                        saving(Ladder(*(np.insert(old, 0, new, 0) for new, old in longer))),
                        cost.seconds(n, self.next_steps),
                        0,
                        n,
                    )
                )
        # Deciding takes time too, so a few larger moves beat many small ones.
        overhead = 0.01 * choice.seconds
        gain, seconds, steps, n = max(moves, key=lambda move: move[0] / (move[1] + overhead) * (move[1] <= allowance))
        if seconds > allowance or gain <= seconds + overhead:
            return False
        self.extend(steps, n) if steps else self.add_level(n)
        return True

    @property
    def is_coarse(self) -> bool:
        """Whether even the two finest levels differ plainly, so that a finer one would still show the bias."""
        _, values, errors = self.ladder
        return not self.exhausted and bool((np.abs(values[1] - values[0]) > 5 * np.hypot(errors[1], errors[0])).any())

    @property
    def exhausted(self) -> bool:
        return len(self.trials) >= _MOST_LEVELS
