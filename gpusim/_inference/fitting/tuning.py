"""Chooses a fit's particles, method and step, by counted work and never by the clock.

A filter is worth most for its cost where the variance of its log-likelihood is about 1 (Tran and others 2013). The step
is at first just short enough to make sense. Its bias is then measured where it is large enough to see, between that
step and half of it, and the step is cut until the method's order leaves a bias within the tolerance.

The deterministic method has no noise, so with waits it takes the ladder of `deterministic.py`, and its checks.
"""

import math

import numpy as np

from ..._ensemble.deterministic import Ladder, longest_step
from ..._ensemble.job import LOG_WEIGHT
from ..._ensemble.long_steps import step_excess
from ..._errors import ModelError
from ..._model.sweep import DETERMINISTIC
from ..._program.hooks import Tally
from ..._program.methods import GILLESPIE, METHODS
from ..._program.methods.binomial2 import BINOMIAL2
from ..._program.variants import with_reports
from .likelihoods import Likelihoods, Setting

TOLERANCE = 0.05  # of the log evidence, and of each mean in posterior deviations
BEST_VARIANCE = 0.7  # the worth of a filter falls slowly below 1, and its weights have lighter tails
MOST_PARTICLES = 2**15
_LADDER_POINTS = 8  # one vector
_VECTOR = 16  # particles come in multiples of this
_PROBES = 24  # points on which a choice is made
_FAR = 5.0  # a gap between log-likelihoods counts as no more, so that a filter that lost all its particles can count
_FEWEST_STEPS, _MOST_HALVINGS = 8, 24
_ASYMPTOTIC = 1.5  # the largest bias from which the order is trusted to lead down
# In exact events of a well-mixed model, as timed on SEIR: a channel's step by the method's order, and an event.
_WORK_A_CHANNEL, _AN_EVENT_AMONG_CELLS = {1: 0.8, 2: 1.6}, 4.0


def _gaps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.asarray(np.clip(first - second, -_FAR, _FAR))


class Tuner:
    def __init__(self, likelihoods: Likelihoods, method: str | None, dt: float | None, particles: int | None) -> None:
        self.likelihoods, job, self._fixed_particles = likelihoods, likelihoods.plain, particles
        self.is_limit, self._may_be_exact = method == DETERMINISTIC, method is None and dt is None
        self._stepped = method or BINOMIAL2.name
        self._unit = math.lcm(likelihoods.sweeps.draws, 1 if self.is_limit else _VECTOR)
        longest_gap = float(np.diff(job.times, prepend=job.sweep.begin).max())
        self._longest = min(longest_gap, job.duration / _FEWEST_STEPS) or 1.0
        self._has_a_ladder = self.is_limit and bool(job.network.waits)
        if self._has_a_ladder:  # a user's dt is then only the longest step
            self._longest = min(self._longest, dt or math.inf)
        self._step, self._events = float(self._longest), 0.0
        is_exact = method == GILLESPIE.name or (self.is_limit and not job.network.waits)  # or all but
        self.is_settled = is_exact or (dt is not None and not self._has_a_ladder)
        self.setting = Setting(self._stepped, dt if self.is_settled else self._step, 1, particles or self._unit)
        self.bias, self._needs = (0.0 if is_exact else math.nan), list[float]()

    @property
    def _audited(self) -> str:
        return BINOMIAL2.name if self.is_limit else self._stepped

    def _exact_is_cheaper(self, dt: float) -> bool:
        job, network = self.likelihoods.plain, self.likelihoods.plain.network
        channels = (network.channels + 4 * len(network.waits)) * network.cells
        work = max(job.duration / dt, len(job.times)) * channels * _WORK_A_CHANNEL[METHODS[self._audited].order]
        an_event = _AN_EVENT_AMONG_CELLS if network.axes or network.waits else 1
        return self._may_be_exact and self._events * an_event <= work

    def _choose(self, refinement: int) -> None:
        """The step will end up at most half as long, so that is what exact paths have to beat."""
        if self._exact_is_cheaper(self._step / max(refinement, 2)):
            self.setting = Setting(GILLESPIE.name, None, 1, self.setting.particles)
        else:
            self.setting = Setting(self._stepped, self._step / refinement, refinement, self.setting.particles)

    def find_a_sound_step(self, points: np.ndarray) -> None:
        """One that is not plainly too long at most of these points."""
        has_no_paths = self.is_limit or self.likelihoods.plain.network.written.why_no_paths
        method = self._stepped if has_no_paths else self._audited
        if self._has_a_ladder and not self.is_settled and len(valid := self._valid(points)):
            job = self.likelihoods.job(valid, self.setting)
            self._longest = min(self._longest, longest_step(job, self.likelihoods.problem.supervisor))
            self._step = min(self._step, self._longest)
        for _ in range(0 if self.is_settled else _MOST_HALVINGS):
            probe = Setting(method, self._step, 1, self._unit)
            try:
                found = self.likelihoods.run(points[:_PROBES], probe, "tallies")
            except ModelError:
                if not self._may_be_exact:
                    raise
                self.setting, self.is_settled, self.bias = Setting(GILLESPIE.name, None, 1, probe.particles), True, 0
                return
            if not (ran := ~np.isnan(found["totals"])).any():
                return
            tallies = found["tallies"][ran].T
            self._events = float(np.mean(tallies[Tally.FIRINGS] + tallies[Tally.HOPS]))
            excess = float(np.quantile(step_excess(self._audited, tallies), 0.75))
            if excess <= 1 or self._exact_is_cheaper(self._step / 2):
                self._step = min(self._step * (2 if excess < 0.4 else 1), self._longest)
                break
            self._step /= 2
        if not self.is_settled:
            self._choose(1)

    def more_particles(self, factor: float, most: int = MOST_PARTICLES) -> None:
        if self._chooses_particles:
            wanted = min(self.setting.particles * factor, most)
            self.setting = self.setting._replace(particles=self._unit * max(1, round(wanted / self._unit)))

    @property
    def _chooses_particles(self) -> bool:
        return self._fixed_particles is None and not self.is_limit

    def find_particles(self, points: np.ndarray, power: float = 1) -> bool:
        """For the likelihood to this power, at these points. Return whether there were about enough already."""
        if not self._chooses_particles:
            return True
        return self.fit_particles(self.likelihoods.log_likelihoods(points[:_PROBES], self.setting, 2), power)

    def fit_particles(self, replicates: np.ndarray, power: float = 1, most: int = MOST_PARTICLES) -> bool:
        """Likewise, from log-likelihoods by the present setting, as (point, replicate)."""
        gaps = np.nan_to_num(_gaps(power * replicates[:, 1:], power * replicates[:, :-1]), nan=_FAR)
        variance, before = np.mean(gaps**2) / 2, self.setting.particles
        # The variance falls as the particles grow. So few pairs give it only roughly, so the last few times count.
        self._needs = [*self._needs[-4:] * (power == 1), before * variance / BEST_VARIANCE]
        factor = float(np.median(self._needs)) / before
        self.more_particles(np.clip(factor, 0.5, 4), most)
        return factor <= 2 or self.setting.particles <= before

    @property
    def _order(self) -> int:
        return 1 if self.likelihoods.plain.is_rough else METHODS[self._audited].order

    def _bias_at_the_step(self, points: np.ndarray, power: float = 1) -> tuple[float, float]:
        """At least, and at most."""
        coarse, fine = (
            self.likelihoods.log_likelihoods(points, Setting(self._stepped, self._step / k, k, self.setting.particles))
            for k in (1, 2)
        )
        gaps = np.nan_to_num(_gaps(power * fine, power * coarse)[:, 0])
        # To weigh draws by exp(gap) moves the log evidence by the gaps' mean, and a mean by its covariance with them.
        spreads = points.std(axis=0)
        standard = (points - points.mean(axis=0)) / np.where(np.ptp(points, axis=0) > 0, spreads, np.inf)
        terms = np.column_stack([gaps, standard * (gaps - gaps.mean())[:, None]])
        shifts, errors = np.abs(terms.mean(axis=0)), 2 * terms.std(axis=0) / math.sqrt(len(points))
        scale = 1 / (1 - 2.0**-self._order)
        return float((shifts - errors).max() * scale), float((shifts + errors).max() * scale)

    def _halve_for_good(self) -> None:
        self._step = self._longest = self._step / 2
        self._needs = []
        self._choose(1)

    def shorten_a_misleading_step(self, points: np.ndarray, power: float) -> bool:
        """Return whether it was so long that these points are not the ones that matter."""
        if self.is_settled or self.setting.dt is None:
            return False
        if is_misleading := self._bias_at_the_step(points[:_PROBES], power)[0] > _ASYMPTOTIC:
            self._halve_for_good()
        return is_misleading

    def _valid(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(points[self.likelihoods.sweeps.are_valid(points)])

    def _settle_by_the_ladder(self, points: np.ndarray) -> None:
        """The step never grows again, so it serves all the points that it has been settled for."""
        likelihoods = self.likelihoods
        points = np.unique(self._valid(points)[:_LADDER_POINTS], axis=0)
        # Each report's term has an equal share of the tolerance, and their errors seldom all point one way.
        share = TOLERANCE / math.sqrt(max(np.isfinite(likelihoods.table).sum(), 1))
        ladder = Ladder(
            likelihoods.job(points, Setting(DETERMINISTIC, self._longest, 1, self._unit)),
            likelihoods.problem.supervisor,
            prepare=lambda program: with_reports(program, likelihoods.table),
            judged=[LOG_WEIGHT],
            allowance=lambda values: np.full(values.shape, share),
        )
        job = ladder.fine_job()
        assert job.dt is not None and self.setting.dt is not None
        if not self.is_settled or job.dt < self.setting.dt:
            self.setting = Setting(DETERMINISTIC, job.dt, job.refinement, self.setting.particles)
        self.is_settled = True
        self.bias = TOLERANCE / (2**self._order - 1)  # what is left after the last halving

    def settle(self, points: np.ndarray) -> None:
        """Fix the method and the step for good, by a fair sample of the points that matter."""
        if self._has_a_ladder:
            self._settle_by_the_ladder(points)
        self.find_a_sound_step(points)
        if self.is_settled:
            return
        bias = 0.0
        for _ in range(_MOST_HALVINGS):
            if self._exact_is_cheaper(self._step / 2) or (bias := self._bias_at_the_step(points)[1]) <= _ASYMPTOTIC:
                break
            self._step /= 2
        refinement = max(2, math.ceil((bias / TOLERANCE) ** (1 / self._order)))
        self._choose(refinement)
        self.is_settled, self.bias = True, 0 if self.setting.dt is None else bias / refinement**self._order
