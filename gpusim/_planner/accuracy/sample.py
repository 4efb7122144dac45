"""From the moments of some paths to an estimate and its statistical error.

The error is z standard errors, with two additions. The standard error is itself uncertain where a few paths carry the
variance, and the kurtosis says by how much. And the paths say nothing of outcomes beyond their own range: `tails.py`
measures those. Such outcomes can be counted in the variance, or as a bias of their chance times their size. Clipping
the quantity at any level splits them between the two, so each split gives a bound, and the least is taken.
"""

from typing import NamedTuple

import numpy as np

from ..._ensemble.job import Job
from ..._errors import SimulationError, brief
from ..._moments import HIGHEST, LOWEST, MEAN, SUM2, SUM4
from ..question import Question

FEWEST_PATHS = 64  # the standard deviation of so many normal values is good to 9 %
FEWEST_CONTROLLED = 256  # what controls leave is about a square of normal noise, whose deviation is then good to 12 %
FEWEST_REPLICATES = 32  # of splitting or the long run, which are dear; their standard deviation is good to 13 %
BAND_EDGES = 2.0 ** -np.arange(2, 31)  # chances that cut each tail into bands; the search goes no deeper
_RULE_OF_THREE = 4.0  # n paths miss an outcome of chance 4 / n in 2 % of runs, so a missed one is no commoner
_SEARCH_MARGIN = 4.0  # on the search's chances, which are noisy: two bands. docs/planning.md's coverage is with it.
_CONTRADICTION = 3  # times the two 95 % bars of the means with and without controls; chance gives that once in 10⁸


class Tails(NamedTuple):
    """What the search found of the quantity that is averaged, for each entry."""

    deviations: np.ndarray  # (entry, side, band): the mean distance from the centre, below it and above it
    unseen: np.ndarray  # where every path gave one value: how far off another might be
    plain_deviations: np.ndarray  # the same paths' deviations without their controls

    @classmethod
    def none(cls, entries: int) -> "Tails":
        deviations = np.zeros((entries, 2, len(BAND_EDGES) - 1))
        return cls(deviations, np.zeros(entries), deviations)


def _unseen_chance(z: float) -> float:
    """Times 1 / n: the chance of something that n paths never showed. It is the rule of three at z = 1."""
    return 1 + z + z * z


class Sample(NamedTuple):
    """Each array has an entry for each observable at each point of the sweep."""

    n: np.ndarray
    value: np.ndarray
    sigma: np.ndarray  # √n × the standard error; within the rows, if they are sampled in strata
    kurtosis: np.ndarray
    unseen: np.ndarray  # as in `Tails`
    # By (entry, level of clipping): what outcomes beyond the paths' range add to the variance, and to the bias.
    tail_variance: np.ndarray = np.zeros((1, 1))
    tail_shift: np.ndarray = np.zeros((1, 1))
    reach: np.ndarray = np.zeros((1, 2))  # of the paths from their mean, below it and above it
    is_variance: np.ndarray = np.zeros(1, bool)
    # Of the observable itself, also where `value` is its variance, a difference, or corrected by controls.
    mean: np.ndarray = np.zeros(1)
    spread: np.ndarray = np.zeros(1)
    between_rows: np.ndarray = np.zeros(1)  # the variance of the rows' own means
    rows: int = 0  # of a table that is sampled in strata
    points: int = 1
    fewest: int = FEWEST_PATHS  # that a run may have

    def with_tails(self, tails: Tails) -> "Sample":
        """Add what lies beyond the range of these paths. A variance is the mean of squared deviations."""
        power, likeliest = 1 + self.is_variance[:, None, None], _RULE_OF_THREE / self.n[:, None]
        seen = self.reach[:, :, None] ** power
        beyond = np.maximum(np.minimum(tails.deviations, 1e70) ** power, seen)
        chances = -np.diff(np.minimum(BAND_EDGES, likeliest))
        cautious_chances = -np.diff(np.minimum(_SEARCH_MARGIN * BAND_EDGES, likeliest))
        variances = chances * (beyond**2 - seen**2).sum(axis=1)
        shifts = cautious_chances * (beyond - seen).sum(axis=1)
        nothing = np.zeros((len(variances), 1))
        is_sized = tails.deviations.any(axis=(1, 2)) | (tails.unseen > 0)
        # The search can be far too hopeful of a state that is left at once. So where no real path has varied, the
        # rule of three still holds for what it has found.
        found = np.minimum(self.unseen, tails.deviations.max(axis=(1, 2)) ** power[:, 0, 0])
        return self._replace(
            tail_variance=np.hstack([nothing, variances.cumsum(axis=1)]),
            tail_shift=np.hstack([shifts[:, ::-1].cumsum(axis=1)[:, ::-1], nothing]) + self.tail_shift[:, -1:],
            unseen=np.where(is_sized, np.maximum(tails.unseen ** power[:, 0, 0], found), self.unseen),
        )

    def _error_of_sigma(self, z: float) -> np.ndarray:
        """Times 1 / n: z standard errors of the standard error, times z."""
        return z * z * self.sigma * np.sqrt(self.kurtosis - 1) / 2

    def _rows_variance(self, n: np.ndarray) -> np.ndarray | float:
        """Times 1 / n: what a last, unfinished pass through a shuffled table adds. Each row has two paths in a pass."""
        if not self.rows:
            return 0.0
        extra_rows = n // 2 % self.rows
        return self.between_rows * 4 * extra_rows * (1 - extra_rows / self.rows) / n

    def noise(self, z: float, paths: int | None = None) -> np.ndarray:
        """The statistical error of these paths, or the one to expect of so many."""
        n = self.n if paths is None else np.full(len(self.value), paths)
        variance = (self.sigma**2 + self._rows_variance(n))[:, None] + self.tail_variance
        by_level = z * np.sqrt(variance / n[:, None]) + self.tail_shift
        return np.hypot(by_level.min(axis=1) + self._error_of_sigma(z) / n, _unseen_chance(z) * self.unseen / n)

    def paths_for(self, allowed: np.ndarray, z: float) -> np.ndarray:
        """By point: the paths after which `noise` should be within `allowed`. They pass through a table whole."""
        left = allowed[:, None] - self.tail_shift
        room = np.maximum(left, 1e-70)
        plain = np.minimum(z * np.sqrt(self.sigma[:, None] ** 2 + self.tail_variance) / room, 1e15)
        uncertainty = np.minimum(self._error_of_sigma(z)[:, None] / room, 1e30)
        root_n = (plain + np.sqrt(plain**2 + 4 * uncertainty)) / 2  # solves plain / √n + uncertainty / n = 1
        needed = np.where(left >= 0, root_n**2, np.inf).min(axis=1)
        needed = np.maximum(needed, _unseen_chance(z) * self.unseen / np.maximum(allowed, 1e-70))
        return self.whole(needed.reshape(-1, self.points).max(axis=0).clip(self.fewest, 1e30))

    def whole(self, paths: np.ndarray) -> np.ndarray:
        a_pass = 2 * self.rows or 1
        return np.ceil(paths / a_pass) * a_pass

    def tail_kurtosis(self, negligible: np.ndarray) -> float:
        """About 1 / the chance of an unseen outcome that carries the variance, if it moves the mean noticeably."""
        beyond = self.tail_variance[:, -1:] - self.tail_variance
        shares = beyond / (self.sigma[:, None] ** 2 + self.tail_variance[:, -1:] + 1e-300)
        return float(np.max(shares**2 / BAND_EDGES * (self.tail_shift > negligible[:, None])))


def _check_finite(question: Question, moments: np.ndarray) -> None:
    for entry in np.flatnonzero(~np.isfinite(moments).all(axis=(0, 1))).tolist():
        raise SimulationError(
            f"The observable {brief(question.name_of(entry))} is infinite, undefined or too large in some paths, "
            "so it has no mean. Guard a division, as in I / max(N, 1), and cap a time that may never come: "
            "min(first_time(...), t)."
        )


def sample_of(
    question: Question, job: Job, totals: np.ndarray, paths: np.ndarray | int, *, plain: bool = False
) -> Sample:
    """`totals` is (moment, time, column, point), of so many paths at each point.

    A stratified job has a second time, with the differences within its rows. If `plain`, the result is what the
    same paths would have given without their controls.
    """
    count, is_variance = len(question.observables), question.of_variance
    n = np.tile(np.broadcast_to(paths, job.sweep.points), count).astype(float)

    def moments_of(columns: slice) -> np.ndarray:
        return totals[:, :, columns].reshape(6, totals.shape[1], -1)

    raw = moments_of(slice(count))[:, 0]
    uncorrected = moments_of(question.columns(job, corrected=False))
    averaged = moments_of(question.columns(job, corrected=not plain))
    _check_finite(question, averaged)
    overall = averaged[:, 0]
    noisy = np.where(is_variance, overall, averaged[:, -1])  # the moments that the error comes from

    freedom = np.maximum(n - 1, 1)
    variance, overall_variance = noisy[SUM2] / freedom, overall[SUM2] / freedom
    with np.errstate(all="ignore"):
        kurtosis = np.nan_to_num(n * noisy[SUM4] / noisy[SUM2] ** 2, nan=1, posinf=np.inf).clip(1, n)
    of_variance = variance * np.sqrt(np.maximum(kurtosis - (n - 3) / freedom, 0))
    spread = np.sqrt(raw[SUM2] / freedom)
    is_random = ~question.is_certain
    all_agree = uncorrected[LOWEST, -1] == uncorrected[HIGHEST, -1]
    return Sample(
        n=n,
        value=np.where(is_variance, variance, overall[MEAN]),
        sigma=np.where(is_variance, of_variance, np.sqrt(variance)),
        # The factor is exact for a normal sample, whose squares have a kurtosis of 15.
        kurtosis=np.where(is_variance, np.minimum(5 * kurtosis, n), kurtosis),
        unseen=1.0 * (all_agree & is_random),  # right for a condition; the search sizes the others
        # Controls can cancel all the noise that is in sight. What is beyond the search's depth remains.
        tail_shift=(BAND_EDGES[-1] * spread * is_random)[:, None],
        reach=np.column_stack([noisy[MEAN] - noisy[LOWEST], noisy[HIGHEST] - noisy[MEAN]]),
        is_variance=is_variance,
        mean=raw[MEAN],
        spread=spread,
        between_rows=np.where(is_variance, of_variance**2, np.maximum(overall_variance - variance, 0)),
        rows=job.sweep.draws if job.stratified else 0,
        points=job.sweep.points,
        fewest=FEWEST_CONTROLLED if job.controls else FEWEST_REPLICATES if job.scheme else FEWEST_PATHS,
    )


def final_sample(question: Question, job: Job, totals: np.ndarray, paths: np.ndarray, tails: Tails) -> Sample:
    """Controls have a mean of 0. Where they move the mean beyond chance they are at fault, and the plain one stands."""
    sample = sample_of(question, job, totals, paths).with_tails(tails)
    if job.controls is None:
        return sample
    plain = sample_of(question, job, totals, paths, plain=True)
    plain = plain.with_tails(tails._replace(deviations=tails.plain_deviations))
    # The sum of two errors bounds that of the gap, however the means are correlated.
    at_fault = np.abs(sample.value - plain.value) > _CONTRADICTION * (sample.noise(2) + plain.noise(2))
    for own, other in zip(sample, plain, strict=True):
        if isinstance(own, np.ndarray) and isinstance(other, np.ndarray):
            own[at_fault] = other[at_fault]
    return sample
