"""The option of a binomial method: a ladder of pilot runs whose steps halve, and what it shows of the bias.

A level is named by its refinement, as in `limit.py`. It stays on the ladder only while its paths report that the step
was sound, since levels that are saturated, or all on one side of a threshold, can agree and still be wrong.
"""

import math

import numpy as np

from .._ensemble.job import Job
from .._errors import SimulationError
from .._moments import HIGHEST, LOWEST, MEAN, SUM2
from .._program import audit
from .bench import TIMED_TOGETHER, Bench, Trial
from .bias import BiasFit, Ladder, best_fit, fit_bias
from .limit import MOST_CLIPPED, BiasEnvelope
from .optimum import Choice, CostCurve, with_bias
from .question import FEWEST_PATHS, Sample
from .reduction import Fit

_MOST_LEVELS = 16  # tried, whether they were kept or not
_MOST_FAILURES = 6
_LEVELS_FOR_THE_ORDER = 2  # more than the first ones, before a lower order than the method's own is believed


def is_saturated(reports: np.ndarray, slack: float = 1) -> bool:
    """`reports` is (moment, audit column, point). Paths scatter about the limit, so they get some room."""
    strain, allowed = reports[:, audit.STRAIN], slack * audit.SATURATED_ABOVE
    clipped, firings = reports[MEAN, audit.CLIPPED], reports[MEAN, audit.FIRINGS]
    too_long = (strain[MEAN] > 1.25 * allowed) | (strain[HIGHEST] > 2 * allowed)
    return bool((too_long | (clipped > slack * (MOST_CLIPPED * firings + 0.01))).any())


class Stepped:
    def __init__(self, bench: Bench, method: str) -> None:
        self.bench, self.method, self.limit = bench, method, bench.limit(method)
        self.order, self.rough = self.limit.order, bench.question.rough
        self.first = self.next_level = 1
        self.settles_at = 1  # the coarsest level that is sound for the limit
        self.first_levels = 5 if self.rough else 4
        self.trials: dict[int, Trial] = {}  # from the coarsest
        self.timed: dict[int, float] = {}  # seconds a path
        self.fit: BiasFit | None = None
        self.envelope: BiasEnvelope | None = None
        self.witnesses: list[str] = []  # what the extrapolated answer was checked against
        self.spent, self.resamplings, self.tried = 0.0, 0, 0
        self.cost: CostCurve | None = None
        self.follows = np.zeros(bench.question.entries, bool)
        self.controls: Fit | None = None  # if the ladder and the run use them
        self.controls_at = 0  # the refinement that they were fitted at
        self._choices: dict[tuple[bytes, int, tuple[float, float]], Choice] = {}

    def start(self, most_steps: float) -> bool:
        """Ask the limit where the ladder may begin. Return False if that takes more steps than `most_steps`."""
        first = self.limit.settle(most_steps)
        self.first = self.next_level = self.settles_at = first or 1
        return first is not None

    @property
    def pace(self) -> float:
        """The scale on which the bias curves."""
        return self.order * self.first / self.limit.base_dt

    def step(self, refinement: float) -> float:
        return self.limit.base_dt / refinement

    def job_at(self, refinement: int) -> Job:
        job, controls = self.bench.question.job, self.controls and self.controls.controls
        return job.but(
            method=self.method, dt=self.step(refinement), refinement=refinement, audited=True, controls=controls
        )

    def job_for(self, choice: Choice) -> Job:
        return self.job_at(choice.steps)

    def seconds(self, n: float, refinement: float) -> float:
        return self.cost.seconds(n, refinement) if self.cost else 0.0

    def likely_refinement(self, target: np.ndarray) -> int:
        """Before there is a fit, by the limit's bias."""
        refinement = 2 * max(self.trials)
        while (self.limit_bias(refinement) > target / 3).any() and refinement < 2**24:
            refinement *= 2
        return refinement

    def use_controls(self, controls: Fit, refinement: int, finest: Trial | None = None) -> None:
        """Levels with other coefficients stay, since their means are the same. Those with none are run again.

        `finest` is the finest level with the controls, if the ladder has had none.
        """
        self.controls, self.controls_at = controls, refinement
        self._choices.clear()
        if finest is None:
            return
        self.timed = {}
        for level in list(self.trials):
            trial = finest if level == max(self.trials) else self.bench.trial(self.job_at(level)).extend(FEWEST_PATHS)
            self.trials[level] = trial
            self._note_time(level, trial)
        self.refit()

    def add_level(self, n: int) -> None:
        """A coarse step may overshoot into states where a rate is not defined. Then finer ones are tried."""
        for attempts_left in reversed(range(_MOST_FAILURES)):
            refinement, self.next_level, self.tried = self.next_level, 2 * self.next_level, self.tried + 1
            try:
                trial = self.bench.trial(self.job_at(refinement)).extend(n)
                break
            except SimulationError:
                if not attempts_left:
                    raise
                self.drop_through(refinement)
        self.trials[refinement] = trial
        self._note_time(refinement, trial)
        self.spent += self.seconds(n, refinement)
        self.refit()

    def extend(self, refinement: int, n: int) -> None:
        self.spent += self.seconds(n - self.trials[refinement].n, refinement)
        self.trials[refinement].extend(n)

    def resample(self) -> None:
        self.resamplings += 1
        for refinement, trial in self.trials.items():
            self.extend(refinement, 4 * trial.n)
        self.refit()

    def drop_through(self, refinement: int) -> None:
        self.trials = {kept: trial for kept, trial in self.trials.items() if kept > refinement}
        self.first, self.fit = max(self.first, 2 * refinement), None

    def reports(self, trial: Trial) -> np.ndarray:
        return self.bench.question.reports(trial.collector.moments)

    def _hides_a_rare_outcome(self, refinement: int) -> bool:
        """A step errs in the logarithm of a small chance, so its bias curves on a scale |log chance| times shorter.

        Longer steps all but lose the outcome, and then agree. Its chance is about 1 / kurtosis.
        """
        kurtosis = max(trial.plain_sample.kurtosis.max() for trial in self.trials.values())
        rarity = math.log(kurtosis / 3)  # 0 for a normal sample
        fall_in_bias = (refinement / self.settles_at) ** self.order
        return bool(fall_in_bias < rarity)

    def _is_sound(self, refinement: int, trial: Trial) -> bool:
        reports, tallies = self.reports(trial), len(audit.TALLIES)
        if is_saturated(reports) or self._hides_a_rare_outcome(refinement):
            return False
        if reports.shape[1] == tallies or not self.limit.settled:
            return True
        # A finer step would move each margin by `shift`. If that takes paths over it, this level hides how many.
        with np.errstate(invalid="ignore"):
            shift = (self.limit.finest.values - self.limit.level(refinement).values)[self.limit.observables + tallies :]
            mean, sigma = reports[MEAN, tallies:], np.sqrt(reports[SUM2, tallies:] / trial.n)
            hidden = (shift * mean < 0) & (np.abs(shift) > sigma) & (np.abs(mean) - np.abs(shift) < 4 * sigma)
        # What a path does after it has crossed a threshold says nothing of how nearly it did not.
        crossed = self.bench.question.margin_is_peak[:, None] & (mean > 0)
        return not (hidden & ~crossed).any()

    def refit(self) -> None:
        self._choices.clear()
        self.limit.deepen(4 * max(self.trials, default=1) if self.limit.settled else 1)
        for refinement, trial in list(self.trials.items())[::-1]:
            if not self._is_sound(refinement, trial):
                self.drop_through(refinement)
                break
            self.bench.remember(trial)
        self.fit = None
        if self.trials and self.limit.settled:
            self._consult_limit()
        if len(self.trials) >= self.first_levels:
            any_order = len(self.trials) >= self.first_levels + _LEVELS_FOR_THE_ORDER
            order, by_noise = 1 if self.rough else self.order, self.rough and not self._crosses_by_drift
            self.fit = best_fit(self.ladder, order, by_noise, self.pace, any_order=any_order)

    @property
    def _crosses_by_drift(self) -> bool:
        """Whether the drift carries the paths over every threshold. A bias of √Δt comes only where noise does."""
        is_peak = self.bench.question.margin_is_peak
        if self.bench.question.has_peaks or not is_peak.any() or not self.counts_are_large:
            return False
        margins = self.reports(self.trials[max(self.trials)])[LOWEST, len(audit.TALLIES) :]
        in_the_limit = self.limit.finest.values[self.limit.observables + len(audit.TALLIES) :]
        return bool((np.minimum(margins, in_the_limit)[is_peak] >= 0).all())

    def _consult_limit(self) -> None:
        """The limit speaks for the bias of an entry if the paths' mean is near it, and it moves smoothly with them."""
        question, refinement = self.bench.question, max(self.trials)
        sample = self.trials[refinement].sample
        course = self.limit.level(refinement).values[: self.limit.observables].ravel()
        self.envelope = self.limit.bias_bound(min(self.trials), self.rough, question.contrast)
        own = self.limit.bias_bound(min(self.trials), self.rough) if question.job.sweep.paired else self.envelope
        room = sample.spread * (1 + 3 / math.sqrt(sample.n)) + 0.01 * np.abs(course) + own.at(refinement)
        self.follows = ~question.either(~(np.abs(sample.mean - course) <= room)) & question.is_continuous

    def limit_bias(self, refinement: float) -> np.ndarray:
        return self.envelope.at(refinement) * self.follows if self.envelope else np.zeros(len(self.follows))

    @property
    def counts_are_large(self) -> bool:
        """Whether the paths keep so near the limit that it can vouch for the step."""
        if not (self.limit.settled and self.trials):
            return False
        refinement = max(self.trials)
        trial, question = self.trials[refinement], self.bench.question
        reports = self.reports(trial)[:, audit.FIRINGS]
        firings = self.limit.level(refinement).values[self.limit.observables + audit.FIRINGS]
        scatter = np.hypot(reports[MEAN] - firings, np.sqrt(reports[SUM2] / trial.n))
        alike = question.job.sweep.draws or (scatter <= 0.4 * firings).all()
        return bool(alike and (self.follows | ~question.is_continuous).all())

    @property
    def events(self) -> float | None:
        """Of one exact path at every point together, as the finest level counted them."""
        if not self.trials:
            return None
        return float(self.reports(self.trials[max(self.trials)])[MEAN, [audit.FIRINGS, audit.HOPS]].sum())

    def agrees_with(self, exact: Sample) -> bool:
        assert self.fit is not None and self.sample is not None
        extrapolated, doubt = self.fit.coefficients[:, 0], np.sqrt(np.abs(self.fit.covariance[:, 0, 0]))
        noise = np.maximum(exact.noise(1), self.sample._replace(n=exact.n).noise(1))
        allowed = (3.5 + math.sqrt(math.log(len(noise)))) * np.hypot(noise, doubt) + 1e-9 * np.abs(extrapolated)
        return bool((np.abs(exact.value - extrapolated) <= allowed).all())

    def time_near(self, refinement: int, allowance: float) -> bool:
        """A draw's cost depends on its mean, and so on the step (Note 4). Return whether a new step was timed."""
        near = 2 ** round(math.log2(min(refinement, max(2**20 // self.limit.base_steps, 1))))
        if near <= 2 * max(self.timed):
            return False
        n = math.ceil(self.bench.unit(self.job_at(near)))
        if self.seconds(n, refinement) > allowance:
            return False
        if self.seconds(TIMED_TOGETHER, near) < allowance / 3:
            n = max(n, TIMED_TOGETHER)
        self._note_time(near, self.bench.trial(self.job_at(near)).extend(n))
        return True

    @property
    def ladder(self) -> Ladder:
        rows = []
        for refinement, trial in list(self.trials.items())[::-1]:
            # To a fit, a sawtooth is noise.
            sawtooth = self.limit_bias(refinement) / 3 if self.rough else 0
            rows.append((self.step(refinement), trial.sample.value, np.hypot(trial.sample.noise(1), sawtooth)))
        return Ladder(*map(np.array, zip(*rows, strict=True)))

    def _note_time(self, refinement: int, trial: Trial) -> None:
        """Fit seconds = fixed + refinement × each, on the finest levels that were timed."""
        self.timed[refinement] = trial.a_path
        self._choices.clear()
        levels, seconds = np.array(sorted(self.timed.items())[-3:]).T
        most = seconds[-1] / levels[-1]
        each = (
            np.clip((seconds[-1] - seconds[0]) / (levels[-1] - levels[0]), 0.3 * most, most)
            if len(levels) > 1
            else most
        )
        self.cost = self.bench.curve(trial.job, max(seconds[-1] - each * levels[-1], 0), each)

    @property
    def sample(self) -> Sample | None:
        """Without controls: the finest level that is large enough to tell σ, unless another is far larger."""
        trials = list(self.trials.values())[::-1]
        if not trials:
            return None
        fine, largest = max(trials[:2], key=lambda trial: min(trial.n, 256)), max(trials, key=lambda trial: trial.n)
        return (largest if fine.sample.unseen.any() and largest.n > 4 * fine.n else fine).plain_sample

    def choose(self, sample: Sample, target: np.ndarray, budget: float | None = None) -> Choice | None:
        """With a `budget` for the whole pilot, in seconds, return the best that spending it could hope to show."""
        fit, z = self.fit, self.bench.question.z
        if fit is None or self.cost is None:
            return None
        # Doubt falls as the root of the time spent, and perhaps to half of that where the time is well placed.
        margin = (max(z, 1), 0.0) if budget is None else (-1, math.sqrt(min(self.spent / budget, 1)) / 2)

        def bias(refinement: float) -> np.ndarray:
            return np.maximum(fit.bound(self.step(refinement), *margin), self.limit_bias(refinement))

        key = target.tobytes() + sample.sigma.tobytes(), sample.n, margin
        if key not in self._choices:
            self._choices[key] = with_bias(sample, target, z, self.cost, bias, list(self.trials)[-fit.levels])
        return self._choices[key]

    def unchecked(self, seconds: float) -> Choice:
        """For when the time ran out before the ladder had a fit. The bias is infinite where nothing bounds it."""
        refinement = max(self.trials, default=self.first)
        while self.cost and self.seconds(FEWEST_PATHS, 2 * refinement) < seconds / 2:
            refinement *= 2
        bias = np.where(self.follows, 2 * self.limit_bias(refinement), np.inf)
        if len(self.trials) > 1:
            _, values, errors = self.ladder
            between_levels = 2 * (np.abs(values[1] - values[0]) + np.hypot(errors[1], errors[0]))
            bias = np.where(self.follows, bias, between_levels)
        return Choice(refinement, FEWEST_PATHS, self.seconds(FEWEST_PATHS, refinement), bias, self.order, 0.0)

    def deepen_limit(self, choice: Choice) -> bool:
        """Follow the limit as far as the step to be used, if that is cheap beside the run. Return whether it was."""
        wanted = 4 * choice.steps
        if not self.follows.any() or max(self.limit.levels) >= wanted:
            return False
        finer = 2 * max(self.limit.levels)
        if not self.limit.is_cheap(finer) and 30 * finer > choice.n * choice.steps:
            return False
        self.limit.deepen(finer)
        self.refit()
        return True

    def refine(self, choice: Choice, target: np.ndarray, allowance: float) -> bool:
        """Make the run that saves the most for its cost, if any saves more than it costs and fits the allowance."""
        assert self.fit is not None
        fit, ladder, z = self.fit, self.ladder.finest(self.fit.levels), max(self.bench.question.z, 1)
        dt, levels = self.step(choice.steps), list(self.trials)[::-1][: fit.levels]
        # The limit's bias is a floor, but the fit must be sharp enough to show a bias above it.
        floor, share = 0.7 * self.limit_bias(choice.steps), max(np.max(choice.bias / target), 1e-300)

        def saving(other: Ladder) -> float:
            """The fit's coefficients would stay, and its doubt would shrink."""
            refitted = fit_bias(other, fit.powers, self.pace)
            rescale = (fit.unit / refitted.unit) ** np.array([0, *fit.powers])
            better = fit._replace(covariance=refitted.covariance * np.outer(rescale, rescale)).bound(dt, z)
            ratio = min(np.max(np.maximum(better, floor) / target) / share, 1)
            return float(choice.seconds * (1 - ratio ** min(1 / choice.phi, 2 * share / max(1 - share, 1e-3))))

        moves = []  # (saving, cost, refinement or 0 for a new level, paths)
        for index, refinement in enumerate(levels):
            trial = self.trials[refinement]
            for factor in (2, 8):
                errors, more = ladder.errors.copy(), trial.sample._replace(n=factor * trial.n)
                errors[index] = np.sqrt((errors[index] ** 2 - trial.sample.noise(1) ** 2).clip(0) + more.noise(1) ** 2)
                cost = self.seconds(more.n - trial.n, refinement)
                moves.append((saving(ladder._replace(errors=errors)), cost, refinement, more.n))
        if not self.exhausted:
            finer, finest = self.step(self.next_level), self.trials[levels[0]]
            expected = fit.coefficients[:, 0] + fit.coefficients[:, 1:] @ fit.terms(finer)
            sawtooth = self.limit_bias(self.next_level) / 3 if self.rough else 0
            for n in {max(finest.n // 2, FEWEST_PATHS), 4 * finest.n}:
                row = finer, expected, np.hypot(finest.sample._replace(n=n).noise(1), sawtooth)
                longer = Ladder(*(np.insert(old, 0, new, 0) for new, old in zip(row, ladder, strict=True)))
                moves.append((saving(longer), self.seconds(n, self.next_level), 0, n))
        # Deciding takes time too, so a few larger moves beat many small ones.
        overhead = 0.01 * choice.seconds
        gain, seconds, refinement, n = max(
            moves, key=lambda move: move[0] / (move[1] + overhead) * (move[1] <= allowance)
        )
        if seconds > allowance or gain <= seconds + overhead:
            return False
        if refinement:
            self.extend(refinement, n)
            self.refit()
        else:
            self.add_level(n)
        return True

    @property
    def is_coarse(self) -> bool:
        """Whether even the two finest levels differ plainly, so that a finer one would still show the bias."""
        if len(self.trials) < 2:
            return True
        _, values, errors = self.ladder
        return not self.exhausted and bool((np.abs(values[1] - values[0]) > 5 * np.hypot(errors[1], errors[0])).any())

    @property
    def exhausted(self) -> bool:
        return self.tried >= _MOST_LEVELS
