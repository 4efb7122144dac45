"""The posterior by adaptive importance sampling, with a filter's estimate in place of each likelihood.

That estimate is unbiased, so the weighted draws have the exact posterior and evidence with any number of particles
(Tran, Scharth, Pitt and Kohn 2013), and a history from each draw's own filter has the smoothed law. The proposal moves
from the prior to the posterior as the likelihood's power rises to 1. Each round fits it to the last rounds' draws,
weighed against the mixture of their proposals (Cornuet and others 2012). The answer weighs a draw against its own
proposal alone, which was fixed before it was drawn.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..._ensemble.dispatch import Bar
from ..._ensemble.host import OutOfTimeError
from ..._ensemble.results.checkpoint import Saved
from ..._errors import SimulationError
from ..._resampling import systematic
from .likelihoods import GRACE, Likelihoods, Setting, as_log_likelihoods
from .mixture import Mixture, fit_mixture, log_sum
from .priors import Priors
from .tuning import Tuner

CHAINS = 4  # the answer has so many times `ess` draws, so that making their weights equal adds little noise
_RECENT = 6  # rounds that a proposal is fitted to
_POWERS = 0.8 ** np.arange(160)
_CHECKED_FROM = 0.05  # a lower power of the likelihood is too flat for a step's bias to mislead
_FITTED_POINTS = 1500  # at most; more would take longer than their filters
_FAR, _FURTHEST = 5.5, 37.0  # prior deviations. Beyond the first lies 4·10⁻⁸ of it, and beyond the second no double.
_EMPTY_ROUNDS, _MOST_ROUNDS = 6, 150
_LEAST_EFFICIENCY = 0.002  # effective draws a filter


@dataclass(eq=False)
class Round:
    proposal: Mixture
    normals: np.ndarray  # (draw, unknown), which the priors map to values
    log_likelihoods: np.ndarray
    setting: Setting
    ran: np.ndarray  # the draws that have a row in `result`
    result: Saved

    @property
    def log_prior_ratios(self) -> np.ndarray:
        """The weights, but for the likelihood."""
        return np.asarray(_log_prior(self.normals) - self.proposal.log_density(self.normals))

    @property
    def log_weights(self) -> np.ndarray:
        return np.asarray(_log_prior(self.normals) + self.log_likelihoods - self.proposal.log_density(self.normals))


def _log_prior(normals: np.ndarray) -> np.ndarray:
    return np.asarray(-(normals**2 + math.log(math.tau)).sum(axis=1) / 2)


def effective(log_weights: np.ndarray) -> np.ndarray:
    """Kish's sample size, over the first axis."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.exp(2 * log_sum(log_weights) - log_sum(2 * log_weights)))


def equally_weighted(log_weights: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    return systematic(np.exp(log_weights - log_weights.max())[None], random.random(), count)


class Sampler:
    def __init__(self, likelihoods: Likelihoods, priors: Priors, tuner: Tuner, ess: int) -> None:
        self.likelihoods, self.priors, self.tuner, self.ess = likelihoods, priors, tuner, ess
        dimensions, self.random = len(priors.unknowns), np.random.default_rng(likelihoods.seed)
        self._needed = max(80, 15 * dimensions, dimensions**2 // 2)  # effective draws, to fit a proposal to
        self._proposal, self._reach = Mixture.standard(dimensions), np.full(dimensions, _FAR)
        self._covariance, self.power = np.eye(dimensions), 0.0
        self.rounds: list[Round] = []
        self._misled = 0  # the first rounds, whose step was far too long
        self.pool: list[Round] = []  # the rounds that the answer comes from
        self.achieved, self.chosen, self.is_complete = 0.0, np.zeros(0, int), False

    @property
    def normals(self) -> np.ndarray:
        """Of the answer's draws."""
        return np.asarray(np.concatenate([one.normals for one in self.pool])[self.chosen])

    @property
    def values(self) -> np.ndarray:
        return self.priors.values(self.normals)

    @property
    def has_an_unchecked_step(self) -> bool:
        """Whether the draws come from a step that was only meant to find the way, and whose bias is unknown."""
        setting = self.pool[-1].setting
        return setting.dt is not None and not (self.tuner.is_settled and setting.law == self.tuner.setting.law)

    def _run_a_round(self, size: int) -> None:
        normals = self._proposal.draw(size, self.random)
        # Far out in a proposal's tails a rate can be vast, and one exact path would take longer than all the others.
        ran, log_likelihoods = np.flatnonzero((np.abs(normals) < self._reach).all(axis=1)), np.full(size, -np.inf)
        result = self.likelihoods.run(self.priors.values(normals[ran]), self.tuner.setting, "histories")
        log_likelihoods[ran] = as_log_likelihoods(result)
        self.rounds.append(Round(self._proposal, normals, log_likelihoods, self.tuner.setting, ran, result))

    def _update_the_pool(self) -> None:
        """Earlier rounds stay in it as long as they add to its effective size."""
        latest = self.rounds[-1]
        rounds = [one for one in self.pool if one.setting.law == latest.setting.law] + [latest]
        weights = [one.log_weights for one in rounds]
        first = int(np.argmax([effective(np.concatenate(weights[k:])) for k in range(len(rounds))]))
        if not np.isfinite(log_weights := np.concatenate(weights[first:])).any():
            return
        for one in set(self.pool) - set(rounds[first:]):
            self.likelihoods.forget(one.result)
        self.pool = rounds[first:]
        self.chosen = equally_weighted(log_weights, CHAINS * self.ess, self.random)
        self.achieved = len(self.chosen) ** 2 / float((np.bincount(self.chosen) ** 2).sum())

    def _adapt(self) -> np.ndarray | None:
        """Return a fair sample of the values under the new power, or None if nothing has explained the reports."""
        recent = self.rounds[self._misled :][-_RECENT:]
        normals, log_likelihoods = (
            np.concatenate([getattr(x, name) for x in recent]) for name in ("normals", "log_likelihoods")
        )
        if not np.isfinite(log_likelihoods).any():
            return None
        proposed = log_sum(np.array([x.proposal.log_density(normals) + math.log(len(x.normals)) for x in recent]))
        by_power = (_log_prior(normals) - proposed)[:, None] + log_likelihoods[:, None] * _POWERS
        sizes = effective(by_power)
        best = int(np.argmax(np.minimum(sizes, self._needed)))
        self.power, log_weights, size = float(_POWERS[best]), by_power[:, best], float(sizes[best])
        kept, counts = np.unique(equally_weighted(log_weights, _FITTED_POINTS, self.random), return_counts=True)
        points, weights = normals[kept], counts * counts.sum() / (counts**2).sum()
        # With too few points, the last shape stands in for those that are missing.
        floor = self._covariance * (max(0, 1 - 2 * size / self._needed) ** 2 / 2 + 1e-6)
        self._proposal = fit_mixture(points, weights, floor, self.random)
        mean = weights @ points / weights.sum()
        self._covariance = ((points - mean).T * weights) @ (points - mean) / weights.sum() + floor
        self._reach = np.clip(np.abs(mean) + 6 * np.sqrt(np.diag(self._covariance)), _FAR, _FURTHEST)
        sample = equally_weighted(log_weights, max(128, self.ess // 2), self.random)
        return self.priors.values(normals[self.random.permutation(sample)])

    def _next_size(self) -> int:
        """What the pool still lacks, but no more than doubles it, since the proposal still improves."""
        usual, drawn = 3 * self._needed, sum(len(one.normals) for one in self.pool)
        if self.power < 1 or self.pool[-1].setting.law != self.tuner.setting.law:
            return usual
        return int(np.clip(1.1 * drawn * (self.ess / self.achieved - 1), usual // 2, max(usual, drawn)))

    def _sample(self, bar: Bar) -> None:
        supervisor, tuner, size = self.likelihoods.problem.supervisor, self.tuner, 3 * self._needed
        tuner.find_a_sound_step(self.priors.values(self._proposal.draw(size, self.random)))
        while len(self.rounds) < _MOST_ROUNDS and self.likelihoods.filters * _LEAST_EFFICIENCY < max(self.ess, 100):
            was_settled = tuner.is_settled and self.power == 1
            self._run_a_round(size)
            self._update_the_pool()
            bar.show(int(min(self.achieved, self.ess)) * was_settled)
            if was_settled and self.achieved >= self.ess and self.pool[-1].setting.law == tuner.setting.law:
                self.is_complete = True
                return
            points = self._adapt()
            if self.pool:
                supervisor.reserve = 0
            if supervisor.time_left < 0:
                raise OutOfTimeError
            if points is None:
                if len(self.rounds) - self._misled >= _EMPTY_ROUNDS:
                    return
                tuner.more_particles(2)
                continue
            if self.power > _CHECKED_FROM and tuner.shorten_a_misleading_step(points, self.power):
                self._misled = len(self.rounds)
            elif self.power == 1 and not tuner.is_settled:
                while not tuner.find_particles(points):
                    pass
                tuner.settle(points)
            else:
                tuner.find_a_sound_step(points)
                tuner.find_particles(points, min(1, 1.5 * self.power))
            size = self._next_size()

    def run(self, deadline: float) -> bool:
        """Return whether the time ran out."""
        supervisor = self.likelihoods.problem.supervisor
        supervisor.deadline = max(deadline, supervisor.clock())
        supervisor.reserve = -GRACE  # until one round has explained the reports, since an answer needs that
        bar = Bar(supervisor.progress, self.ess, "posterior", " effective draws")
        try:
            self._sample(bar)
        except OutOfTimeError:
            if not self.pool:
                raise SimulationError(
                    "The time ran out before any round of draws from the priors had explained the reports, so there "
                    "is no answer. Raise max_time. If some values make a population vast, narrow the priors, lower "
                    "max_events, or drop method='gillespie'."
                ) from None
            return True
        finally:
            supervisor.reserve = 0
            bar.close()
        if not self.pool:
            raise SimulationError(nothing_explains(self.likelihoods, "from the priors", "Widen the priors"))
        return False


def nothing_explains(likelihoods: Likelihoods, where: str, remedy: str) -> str:
    cause = f" The model failed at {likelihoods.failures:,} of them. {likelihoods.first_failure}"
    return (
        f"None of {likelihoods.filters:,} filters at values {where} could explain the reports."
        f"{cause if likelihoods.failures else ''} {remedy}, or give the observations a `floor`. `gpusim.likelihood` "
        "names the first report that is out of reach."
    )
