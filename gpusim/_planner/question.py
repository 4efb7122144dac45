"""What is to be estimated, to what error, and how a sample's error is reckoned."""

import re
import statistics
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._ensemble.job import Job
from .._ensemble.results import sweep_coordinates
from .._errors import ModelError, SimulationError, brief, check_choice, check_number
from .._model import algebra
from .._model.checks import check_flag, number_array
from .._model.distributions import with_means
from .._model.expression import TIME, Node, contains, species, walk
from .._model.operations import BOOLEAN, COUNTED, HISTORY, TRACKERS, Op
from .._model.parser import parse_expression
from .._moments import HIGHEST, LOWEST, MEAN, SUM2, SUM4, Moments
from .._program import audit
from .._program.methods import METHODS

FEWEST_PATHS = 64  # fewer cannot vouch for σ
FEWEST_CONTROLLED = 256  # what controls leave of the noise has longer tails
_CONTRADICTION = 6  # standard errors between the means with and without controls


class Sample(NamedTuple):
    """Each array has an entry for each observable at each point of the sweep."""

    n: int
    value: np.ndarray
    sigma: np.ndarray  # √n × the standard error
    kurtosis: np.ndarray
    unseen: np.ndarray  # how far off an outcome might be that these paths have not shown
    # Of the observable itself, also where `value` is its variance, a difference, or corrected by controls.
    mean: np.ndarray = np.empty(0)
    spread: np.ndarray = np.empty(0)
    furthest: np.ndarray = np.empty(0)  # of any path from the mean
    fewest: int = FEWEST_PATHS  # that a run may have

    def _terms(self, z: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """z σ; the doubt in σ itself, which is large when a few paths carry the variance; and what is unseen."""
        return z * self.sigma, z * z * self.sigma * np.sqrt(self.kurtosis - 1) / 2, unseen_factor(z) * self.unseen

    def noise(self, z: float) -> np.ndarray:
        plain, doubt, unseen = self._terms(z)
        return np.asarray(np.hypot(plain / np.sqrt(self.n) + doubt / self.n, unseen / self.n))

    def paths_for(self, allowed: np.ndarray, z: float) -> float:
        """The paths after which `noise` should be within `allowed`."""
        if allowed.min() < 0:
            return np.inf
        plain, doubt, unseen = (np.minimum(term / np.maximum(allowed, 1e-70), 1e50) for term in self._terms(z))
        root = (plain + np.sqrt(plain**2 + 4 * doubt)) / 2  # √n
        if unseen.any():  # each term alone gives a √n that is too small, by a factor √2 at most
            root = np.maximum(np.maximum(root, np.sqrt(unseen)), 1)
            for _ in range(8):
                root = root * np.hypot(plain / root + doubt / root**2, unseen / root**2) ** 0.6
        return float(root.max()) ** 2


class Evidence(NamedTuple):
    """What the pilot found out about each entry, beyond what one sample shows."""

    unseen: np.ndarray  # the size of an outcome that small counts allow
    far: np.ndarray  # the same for one beyond a threshold that the paths do not come near
    seen: np.ndarray  # the furthest that a path of the pilot lay from its ensemble's mean
    limit: np.ndarray  # the value in the deterministic limit
    limit_doubt: np.ndarray
    floors: np.ndarray  # absolute errors that stand in for the relative one, where a mean cannot be told from 0
    rare_variance: np.ndarray  # what outcomes add that a small sample would miss
    faint_size: np.ndarray  # of an outcome that is too unlikely to matter to the target
    faint_shift: np.ndarray  # the most that it moves the mean

    @classmethod
    def none(cls, entries: int) -> "Evidence":
        zeros = np.zeros(entries)
        return cls(zeros, zeros, zeros, np.full(entries, np.nan), np.full(entries, np.inf), zeros, zeros, zeros, zeros)


def unseen_factor(z: float) -> float:
    """Something that n paths never showed has a chance below this over n: the rule of three, at z = 1."""
    return 1 + z + z * z


def _unless_contradicted(corrected: np.ndarray, plain: np.ndarray, n: int) -> np.ndarray:
    """Both are moments of the same paths. Controls have a mean of 0, so a gap beyond chance shows them at fault."""
    gap = np.abs(corrected[MEAN] - plain[MEAN])
    # The sum of the two standard errors bounds that of the gap, however the means are correlated.
    standard_error = (np.sqrt(corrected[SUM2]) + np.sqrt(plain[SUM2])) / n
    return np.where(gap > _CONTRADICTION * standard_error, plain, corrected)


def split_variance(text: str) -> tuple[str, bool]:
    """Return the expression inside var(...), if that is what `text` is."""
    if parse_expression(text, "the observable").op != Op.VAR:
        return text, False
    return re.sub(r"\bvar\b", "", text, count=1), True


@dataclass(frozen=True, eq=False)
class Target:
    """What an estimate is to reach, and any limits on how."""

    error: ArrayLike | None = None
    relative_error: ArrayLike | None = None
    confidence: float | None = None
    max_time: float | None = None
    method: str | None = None
    variance_reduction: bool = True

    def __post_init__(self) -> None:
        if self.error is None and self.relative_error is None and self.max_time is None:
            raise ModelError("Give a target: `error`, `relative_error` or `max_time`.")
        check_flag("variance_reduction", self.variance_reduction)
        if self.method is not None:
            check_choice("method", self.method, METHODS)
        if self.max_time is not None:
            check_number("`max_time`", self.max_time, positive=True)


@dataclass(frozen=True, eq=False)
class Question:
    job: Job  # its quantities are the observables, without var()
    observables: dict[str, str]
    single: bool  # whether the user gave one bare observable, and so wants plain numbers
    error: ArrayLike | None
    relative_error: ArrayLike | None
    confidence: float | None

    def __post_init__(self) -> None:
        if not self.observables:
            raise ModelError("Give at least one observable, such as 'I / N'.")
        if self.error is not None and self.relative_error is not None:
            raise ModelError("Give `error` or `relative_error`, not both.")
        if self.confidence is not None and not 0.5 <= check_number("`confidence`", self.confidence) <= 0.999999:
            raise ModelError(f"`confidence` must lie between 0.5 and 0.999999, as in 0.95; found {self.confidence}.")
        _ = self._tolerances
        if self.job.sweep.paired and self.of_variance.any():
            raise ModelError("A variance cannot be taken against a `baseline`. Sweep both scenarios in `parameters`.")
        for name, (_, axes) in zip(self.observables, self.job.placed.values(), strict=True):
            if axes:
                first = self.job.network.axes[axes[0]]
                raise ModelError(
                    f"{brief(name)} has a value in each {first.noun}. Reduce it, as in sum(I), or name a {first.noun}: "
                    f"I[{first.labels[0]!r}]."
                )

    @cached_property
    def _tolerances(self) -> np.ndarray:
        given = self.error if self.relative_error is None else self.relative_error
        what = "`error`" if self.relative_error is None else "`relative_error`"
        values = np.atleast_1d(number_array(what, 1e-300 if given is None else given))
        if values.shape not in ((1,), (len(self.observables),)) or (values <= 0).any():
            raise ModelError(f"{what} must be above 0: one number, or one for each observable. Found {brief(given)}.")
        return np.repeat(np.broadcast_to(values, len(self.observables)), self.job.sweep.points)

    @property
    def horizon(self) -> float:
        return float(self.job.times[-1])

    @property
    def z(self) -> float:
        return 1.0 if self.confidence is None else statistics.NormalDist().inv_cdf((1 + self.confidence) / 2)

    def target(self, value: np.ndarray) -> np.ndarray:
        return self._tolerances if self.relative_error is None else self._tolerances * np.abs(value)

    @property
    def entries(self) -> int:
        return len(self.observables) * self.job.sweep.points

    @property
    def shown_entries(self) -> np.ndarray:
        """With a baseline, the second half of the grid repeats the first."""
        return np.arange(self.entries).reshape(len(self.observables), -1)[:, : self.job.sweep.shown.points].ravel()

    def _over_both(self, join: np.ufunc, values: np.ndarray) -> np.ndarray:
        if not self.job.sweep.paired:
            return values
        arms = values.reshape(*values.shape[:-1], len(self.observables), 2, -1)
        return np.repeat(join(arms[..., :1, :], arms[..., 1:, :]), 2, axis=-2).reshape(values.shape)

    def contrast(self, values: np.ndarray) -> np.ndarray:
        """From a value for each entry's own paths to the value that is asked for: less any baseline's."""
        return self._over_both(np.subtract, values)

    def either(self, values: np.ndarray) -> np.ndarray:
        """The larger of a scenario's and any baseline's."""
        return self._over_both(np.maximum, values)

    def name_of(self, entry: int) -> str:
        return list(self.observables)[entry // self.job.sweep.points]

    def label_of(self, entry: int) -> str:
        """The observable, and its point of the sweep."""
        sweep = self.job.sweep.shown
        at = sweep.describe(entry % sweep.points)
        name = f"the change in {self.name_of(entry)}" if self.job.sweep.paired else self.name_of(entry)
        return f"{name} at {at}" if at else name

    @cached_property
    def of_variance(self) -> np.ndarray:
        return np.repeat([split_variance(text)[1] for text in self.observables.values()], self.job.sweep.points)

    @cached_property
    def is_continuous(self) -> np.ndarray:
        """Whether an entry is the mean of something that moves with the counts, and does not jump like a condition."""
        roots = self.job.roots
        jumps = [
            any(
                part.op in (*BOOLEAN, Op.FLOOR, Op.CEIL) and contains(part, *COUNTED, *TRACKERS)
                for part in audit.outside_trackers(root)
            )
            for root in roots
        ]
        return ~np.repeat(jumps, self.job.sweep.points) & ~self.of_variance

    @cached_property
    def has_peaks(self) -> bool:
        return any(contains(root, Op.PEAK, Op.TIME_OF_PEAK) for root in self.job.roots)

    @cached_property
    def margin_is_peak(self) -> np.ndarray:
        return np.array([gap.op == Op.PEAK for gap in audit.find_margins(self.job.network, self.job.roots)], bool)

    @cached_property
    def rough(self) -> bool:
        """Whether an answer hangs on a moment between two steps, as a peak or a threshold does. Its bias may be √Δt."""
        network = self.job.network
        conditions = [event.level for event in network.events]
        for reaction in network.reactions:
            conditions += [part for part in walk(reaction.rate) if part.op in BOOLEAN]
        on_counts = any(contains(condition, *COUNTED, *TRACKERS) for condition in conditions)
        return on_counts or any(contains(root, *set(TRACKERS) - {Op.INTEGRAL}) for root in self.job.roots)

    @cached_property
    def _jumps(self) -> np.ndarray:
        return np.repeat([self._jump(root) for root in self.job.roots], self.job.sweep.points)

    def _jump(self, root: Node) -> float:
        """Guess how far an observable could move: with a condition flipped, or a count up by the whole population."""
        network, sweep = self.job.network, self.job.sweep
        if root.op in BOOLEAN:
            return 1.0
        if network.events or contains(root, *HISTORY):
            return max(1.0, self.horizon)
        moved_about = network.mobility and contains(root, Op.SPECIES) and not _is_total(root)
        is_random = sweep.draws or network.draws or contains(root, Op.DRAW)
        if not (is_random or moved_about) and all(algebra.unchanged_by(root, r.change) for r in network.reactions):
            return 0.0
        root = with_means(root)
        known: dict[Node, np.ndarray | float] = {**sweep.known(root, *network.initial.values()), TIME: self.horizon}
        for name, count in network.initial.items():
            first = sweep.largest(sweep.start.values[name]) if sweep.start else network.evaluate(count, known)
            known[species(name)] = first
        people = max(1.0, sum(float(np.max(known[species(name)])) for name in network.species))
        trials: list[dict[Node, np.ndarray | float]] = [
            {part: side} for part in walk(root) if part.op in BOOLEAN for side in (0.0, 1.0)
        ]
        trials += [{leaf: known[leaf] + people} for leaf in walk(root) if leaf.op == Op.SPECIES]
        base = network.evaluate(root, known)
        with np.errstate(invalid="ignore"):
            moves = [np.max(np.abs(network.evaluate(root, known | trial) - base)) for trial in trials[:100]]
        return max([float(move) for move in moves if 0 < move < np.inf], default=1.0)

    def reports(self, moments: Moments) -> np.ndarray:
        """What audited paths met, as (moment, column, point)."""
        first = len(self.observables)
        return moments.total()[:, 0, first : first + len(audit.TALLIES) + len(self.margin_is_peak)]

    def columns(self, job: Job, *, corrected: bool) -> slice:
        """Those whose means are the answer, in the results of one of this question's jobs."""
        count = len(self.observables)
        if job.controls and job.sweep.paired and not corrected:
            return slice(-2 * count, -count)
        return slice(-count, None) if job.sweep.paired or (job.controls and corrected) else slice(count)

    def sample(self, job: Job, moments: Moments, evidence: Evidence, *, corrected: bool = True) -> Sample:
        """Unless `corrected`, it is what the same paths would have given without their controls."""
        n, every, controlled = moments.count, moments.total()[:, 0], corrected and job.controls is not None
        raw, total = (
            every[:, : len(self.observables)].reshape(6, -1),
            every[:, self.columns(job, corrected=corrected)].reshape(6, -1),
        )
        for entry in np.flatnonzero(~np.isfinite(total).all(axis=0)).tolist():
            raise SimulationError(
                f"The observable {brief(self.name_of(entry))} is infinite, undefined or too large in some paths, "
                "so it has no mean. Guard a division, as in I / max(N, 1), and cap a time that may never come: "
                "min(first_time(...), t)."
            )
        if controlled:
            plain = every[:, self.columns(job, corrected=False)].reshape(6, -1)
            total = _unless_contradicted(total, plain, n)
        agreeing = raw if controlled else total
        constant = agreeing[LOWEST] == agreeing[HIGHEST]
        variance = total[SUM2] / max(n - 1, 1)
        with np.errstate(all="ignore"):
            kurtosis = np.nan_to_num(n * total[SUM4] / total[SUM2] ** 2, nan=1, posinf=n).clip(1, n)
        of_variance = variance * np.sqrt(np.maximum(kurtosis - (n - 3) / max(n - 1, 1), 0))
        wanted, mean, spread = self.of_variance, raw[MEAN], np.sqrt(raw[SUM2] / max(n - 1, 1))
        furthest = np.maximum(raw[HIGHEST] - mean, mean - raw[LOWEST])
        # Paths that keep clear of their own limit have missed whatever takes it there.
        with np.errstate(invalid="ignore"):
            apart = np.abs(evidence.limit - mean)
            apart = np.where(np.isfinite(apart) & (apart > 3 * (spread + evidence.limit_doubt)), apart, 0)
        unseen = np.max([evidence.unseen, apart, np.where(evidence.seen > 3 * furthest, evidence.seen, 0)], axis=0)
        # Controls can take the error far below the target, to where a faint outcome shows.
        shows = evidence.faint_shift > np.sqrt(variance / n) / 10
        faint = np.minimum(evidence.faint_size, evidence.faint_shift * n / unseen_factor(self.z))
        unseen = np.maximum(unseen, faint * shows)
        if constant.any():
            guess = np.where(self._jumps > 0, np.max([unseen, evidence.far, self._jumps], axis=0), 0)
            unseen = np.where(constant, guess, unseen)
        unseen = self.either(unseen)
        return Sample(
            n,
            np.where(wanted, variance, total[MEAN]),
            np.where(wanted, of_variance, np.sqrt(variance)),
            np.where(wanted, np.minimum(5 * kurtosis, n), kurtosis),  # exact for a normal sample, whose squares have 15
            np.where(wanted, unseen**2, unseen),
            mean,
            spread,
            furthest,
            FEWEST_CONTROLLED if controlled else FEWEST_PATHS,
        )

    def shaped(self, values: np.ndarray) -> Any:
        """Lay entries out as the user asked for them: a number, or an array with labels."""
        grid, values = self.job.sweep.shown.grid, values[self.shown_entries]
        if self.single and not grid:
            return float(values[0])
        import xarray

        labels = {
            name: (along, values) for name, (along, values) in sweep_coordinates(self.job).items() if len(along) == 1
        }
        labels["observable"] = ("observable",), np.array(list(self.observables))
        array = xarray.DataArray(np.reshape(values, (-1, *grid.values())), labels, ("observable", *grid))
        return array.isel(observable=0, drop=True) if self.single else array

    def listed(self, values: np.ndarray) -> Any:
        """Like `shaped`, in plain lists."""
        return np.reshape(
            values[self.shown_entries], (*[-1] * (not self.single), *self.job.sweep.shown.grid.values())
        ).tolist()

    def to_spec(self) -> dict[str, Any]:
        errors = {name: np.asarray(getattr(self, name)).tolist() for name in ("error", "relative_error", "confidence")}
        return {"observables": self.observables, "single": self.single, **errors}


def _is_total(root: Node) -> bool:
    """Whether counts enter only as plain sums over all patches, which mobility leaves unchanged."""
    totals = [part for part in walk(root) if part.op == Op.SUM_OVER]
    plain = [total for total in totals if all(part.op in (Op.ADD, Op.SPECIES) for part in walk(total.args[0]))]
    return not contains(algebra.substitute(root, dict.fromkeys(plain, TIME)), Op.SPECIES)
