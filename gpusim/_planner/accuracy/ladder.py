"""What ensembles at halving steps show of a binomial method's bias and cost.

A level is named by its refinement, as in `limit.py`. It stays on the ladder only while its paths' audit shows that the
step was sound, since levels that are saturated, or all on one side of a threshold, can agree and still be wrong.
"""

import math

import numpy as np

from ..._moments import HIGHEST, MEAN, SUM2
from ..._program.hooks import Tally
from ..._program.sampling import SATURATED_ABOVE
from ..pilot.trials import Trial
from ..question import Question
from .bias import BiasFit, Ladder, best_fit
from .limit import MOST_CLIPPED, BiasEnvelope, Limit
from .sample import Sample, Tails

_LEVELS_FOR_THE_ORDER = 2  # more than the first ones, before a lower order than the method's own is believed
_TALLIES = len(Tally)


def is_saturated(audit: np.ndarray, slack: float = 1) -> bool:
    """`audit` is (moment, audit column, point). Paths scatter about the limit, so they get some room."""
    exposure, allowed = audit[:, Tally.EXPOSURE], slack * SATURATED_ABOVE
    clipped, firings = audit[MEAN, Tally.CLIPPED], audit[MEAN, Tally.FIRINGS]
    too_long = (exposure[MEAN] > 1.25 * allowed) | (exposure[HIGHEST] > 2 * allowed)
    return bool((too_long | (clipped > slack * (MOST_CLIPPED * firings + 0.01))).any())


class Levels:
    def __init__(self, question: Question, limit: Limit, settles_at: int) -> None:
        self.question, self.limit, self.rough = question, limit, question.rough
        self.settles_at = self.first = settles_at  # the coarsest level that is sound for the limit, and for the paths
        self.needed = 5 if self.rough else 4  # for a fit with one degree of freedom to spare
        self.trials: dict[int, Trial] = {}  # from the coarsest
        self.tails = Tails.none(question.entries)
        self.fit: BiasFit | None = None
        self.envelope: BiasEnvelope | None = None
        self.follows = np.zeros(question.entries, bool)  # whether the limit speaks for an entry's bias

    @property
    def finest(self) -> int:
        return max(self.trials)

    @property
    def pace(self) -> float:
        """The scale on which the bias curves."""
        return self.limit.order * self.first / self.limit.base_dt

    def step(self, refinement: float) -> float:
        return self.limit.base_dt / refinement

    def sample(self, refinement: int) -> Sample:
        return self.trials[refinement].sample(self.tails)

    def drop_through(self, refinement: int) -> None:
        self.trials = {kept: trial for kept, trial in self.trials.items() if kept > refinement}
        self.first, self.fit = max(self.first, 2 * refinement), None

    def _hides_a_threshold(self, refinement: int) -> bool:
        """A finer step would move each margin by `shift`. If that takes paths over it, this level hides how many."""
        trial, limit = self.trials[refinement], self.limit
        margins = trial.audit[:, _TALLIES:]
        if not margins.size or not limit.settled:
            return False
        with np.errstate(invalid="ignore"):
            shift = (limit.finest.values - limit.level(refinement).values)[limit.observables + _TALLIES :]
            mean, sigma = margins[MEAN], np.sqrt(margins[SUM2] / trial.n)
            hidden = (shift * mean < 0) & (np.abs(shift) > sigma) & (np.abs(mean) - np.abs(shift) < 4 * sigma)
        # What a path does after it has crossed a threshold says nothing of how nearly it did not.
        crossed = self.question.margin_is_peak[:, None] & (mean > 0)
        return bool((hidden & ~crossed).any())

    def refit(self, tails: Tails, rarity: float) -> None:
        """Drop the levels that are unsound, and fit the rest.

        A step errs in the logarithm of a small chance, so its bias curves on a scale `rarity` times shorter. Longer
        steps all but lose the outcome, and then agree.
        """
        self.tails, self.fit, limit = tails, None, self.limit
        limit.deepen(4 * max(self.trials, default=1) if limit.settled else 1)
        for refinement, trial in reversed(self.trials.items()):
            loses_the_tail = (refinement / self.settles_at) ** limit.order < rarity
            if loses_the_tail or is_saturated(trial.audit) or self._hides_a_threshold(refinement):
                self.drop_through(refinement)
                break
        if self.trials and limit.settled:
            self._consult_limit()
        if len(self.trials) >= self.needed:
            any_order = len(self.trials) >= self.needed + _LEVELS_FOR_THE_ORDER
            self.fit = best_fit(self.ladder, limit.order, self.rough, self.pace, any_order=any_order)

    def _consult_limit(self) -> None:
        """The limit speaks for the bias of an entry if the paths' mean is near it, and it moves smoothly with them."""
        question, limit, sample = self.question, self.limit, self.sample(self.finest)
        solution = limit.level(self.finest).values[: limit.observables].ravel()
        self.envelope = limit.bias_bound(min(self.trials), self.rough, question.contrast)
        own = limit.bias_bound(min(self.trials), self.rough) if question.job.sweep.paired else self.envelope
        room = sample.spread * (1 + 3 / np.sqrt(sample.n)) + 0.01 * np.abs(solution) + own.at(self.finest)
        self.follows = ~question.either(~(np.abs(sample.mean - solution) <= room)) & question.is_continuous

    def limit_bias(self, refinement: float) -> np.ndarray:
        return self.envelope.at(refinement) * self.follows if self.envelope else np.zeros(len(self.follows))

    @property
    def counts_are_large(self) -> bool:
        """Whether the paths keep so near the limit that it can vouch for the step."""
        if not (self.limit.settled and self.trials):
            return False
        trial, question = self.trials[self.finest], self.question
        firings = trial.audit[:, Tally.FIRINGS]
        in_the_limit = self.limit.level(self.finest).values[self.limit.observables + Tally.FIRINGS]
        scatter = np.hypot(firings[MEAN] - in_the_limit, np.sqrt(firings[SUM2] / trial.n))
        alike = question.job.sweep.draws or (scatter <= 0.4 * in_the_limit).all()
        return bool(alike and (self.follows | ~question.is_continuous).all())

    @property
    def events(self) -> float:
        """Of one exact path at every point together, as the finest level counted them, or else the limit."""
        if not self.trials:
            return self.limit.finest.events
        return float(self.trials[self.finest].audit[MEAN, [Tally.FIRINGS, Tally.HOPS]].sum())

    @property
    def ladder(self) -> Ladder:
        """Where an answer hangs on a moment between steps, the bias is a sawtooth. To a fit, that is noise."""
        rows = []
        for refinement in reversed(self.trials):
            sample, sawtooth = self.sample(refinement), self.limit_bias(refinement) / 3 if self.rough else 0
            rows.append((self.step(refinement), sample.value, np.hypot(sample.noise(1), sawtooth)))
        return Ladder(*map(np.array, zip(*rows, strict=True)))

    @property
    def is_coarse(self) -> bool:
        """Whether even the two finest levels differ plainly, so that a finer one would still show the bias."""
        if len(self.trials) < 2:
            return True
        _, values, errors = self.ladder
        return bool((np.abs(values[1] - values[0]) > 5 * np.hypot(errors[1], errors[0])).any())

    def agrees_with(self, exact: Sample) -> bool:
        """Whether exact paths bear out the extrapolated answer. Chance fails this about once in 2,000."""
        assert self.fit is not None
        extrapolated, uncertainty = self.fit.coefficients[:, 0], np.sqrt(np.abs(self.fit.covariance[:, 0, 0]))
        own = self.sample(self.finest)
        noise = np.maximum(exact.noise(1), own.noise(1, int(exact.n.max())))
        allowed = (3.5 + math.sqrt(math.log(len(noise)))) * np.hypot(noise, uncertainty) + 1e-9 * np.abs(extrapolated)
        return bool((np.abs(exact.value - extrapolated) <= allowed).all())

    def rough_bias(self, refinement: int) -> np.ndarray:
        """For when the time ran out before there was a fit. It is infinite where nothing bounds it."""
        between_levels = np.full(len(self.follows), np.inf)
        if len(self.trials) > 1:
            _, values, errors = self.ladder
            between_levels = np.abs(values[1] - values[0]) + np.hypot(errors[1], errors[0])
        return 2 * np.where(self.follows, self.limit_bias(refinement), between_levels)
