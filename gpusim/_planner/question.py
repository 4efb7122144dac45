"""What is to be estimated, and to what error."""

import statistics
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._ensemble.job import Job
from .._ensemble.results.labels import along_the_sweep
from .._errors import ModelError, brief, check_choice, check_number
from .._expressions import BOOLEAN, COUNTED, HISTORY, TIME, TRACKERS, Node, Op, algebra, contains, walk
from .._expressions.averages import read_formula
from .._model.checks import check_flag, number_array
from .._program.instruments import audit
from .._program.methods import METHODS

ANY_ERROR = 1e100  # a target that every sample meets
Errors = ArrayLike | Mapping[str, float]  # one number, or one for each observable


def in_order(what: str, errors: Errors | None, names: Collection[str]) -> ArrayLike | None:
    """Errors by name, as a list."""
    if not isinstance(errors, Mapping):
        return errors
    for name in errors:
        check_choice(f"observable in {what}", name, names)
    if missing := [name for name in names if name not in errors]:
        raise ModelError(f"{what} has no value for {brief(missing[0])}. Give one for each observable, or one number.")
    return [errors[name] for name in names]


@dataclass(frozen=True, eq=False)
class Target:
    """What an estimate is to reach, and any limits on how."""

    error: Errors | None = None
    relative_error: Errors | None = None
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
class Asked:
    """Observables and their targets. An entry is one observable at one point of the sweep."""

    job: Job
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
        _ = self.tolerances
        for name, (_, axes) in self.job.placed.items():
            if axes:
                first = self.job.network.axes[axes[0]]
                raise ModelError(
                    f"{brief(name.partition(':')[2])} has a value in each {first.noun}. Reduce it, as in sum(I), or "
                    f"name a {first.noun}: I[{first.labels[0]!r}]."
                )

    @cached_property
    def tolerances(self) -> np.ndarray:
        """For each entry: the absolute errors, and then the relative ones. The larger of the two is the target."""
        given = self.error if self.relative_error is None else self.relative_error
        what = "`error`" if self.relative_error is None else "`relative_error`"
        values = np.atleast_1d(number_array(what, 1e-300 if given is None else given))
        if values.shape not in ((1,), (len(self.observables),)) or (values <= 0).any():
            raise ModelError(f"{what} must be above 0: one number, or one for each observable. Found {brief(given)}.")
        by_entry = np.repeat(np.broadcast_to(values, len(self.observables)), self.job.sweep.points)
        return np.outer([self.relative_error is None, self.relative_error is not None], by_entry)

    @property
    def has_a_target(self) -> bool:
        """If not, `max_time` decides."""
        return self.error is not None or self.relative_error is not None

    @property
    def is_wanted(self) -> np.ndarray:
        """Whether an entry's error matters. In a stage of a formula, some are only looked at."""
        return np.asarray(self.tolerances[0] < ANY_ERROR**0.5)

    @property
    def is_relative(self) -> np.ndarray:
        """Whether the target is relative alone, so that the mean has to be told from 0."""
        return np.asarray(self.tolerances[0] == 0)

    @property
    def z(self) -> float:
        return 1.0 if self.confidence is None else statistics.NormalDist().inv_cdf((1 + self.confidence) / 2)

    def target(self, value: np.ndarray) -> np.ndarray:
        return np.asarray(np.fmax(self.tolerances[0], self.tolerances[1] * np.minimum(np.abs(value), ANY_ERROR)))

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

    def shaped(self, values: np.ndarray) -> Any:
        """Lay entries out as the user asked for them: a number, or an array with labels."""
        return along_the_sweep(self.job, values[self.shown_entries], None if self.single else list(self.observables))

    def listed(self, values: np.ndarray) -> Any:
        """Like `shaped`, in plain lists."""
        by_observable = values[self.shown_entries].reshape(-1, *self.job.sweep.shown.grid.values()).tolist()
        return by_observable[0] if self.single else by_observable

    def to_spec(self) -> dict[str, Any]:
        errors = {name: np.asarray(getattr(self, name)).tolist() for name in ("error", "relative_error", "confidence")}
        return {"observables": self.observables, "single": self.single, **errors}


@dataclass(frozen=True, eq=False)
class Question(Asked):
    """Each observable is the mean of one of the job's quantities, or its variance."""

    by_entry: ArrayLike | None = None  # `tolerances`, where the planner sets them itself, on its way to a formula
    survival: str | None = None  # in the long run, the condition that all quantities are multiplied by

    @cached_property
    def tolerances(self) -> np.ndarray:
        return super().tolerances if self.by_entry is None else np.array(self.by_entry, float)

    def to_spec(self) -> dict[str, Any]:
        own = {} if self.by_entry is None else {"by_entry": self.tolerances.tolist(), "survival": self.survival}
        return super().to_spec() | own

    @cached_property
    def of_variance(self) -> np.ndarray:
        return np.repeat(
            [read_formula(x).terms[0].kind == "var" for x in self.observables.values()], self.job.sweep.points
        )

    @cached_property
    def is_continuous(self) -> np.ndarray:
        """Whether an entry is the mean of something that moves with the counts, and does not jump like a condition."""
        roots = self.job.roots
        jumps = [
            any(
                part.op in (*BOOLEAN, Op.FLOOR, Op.CEIL) and contains(part, *COUNTED, *TRACKERS)
                for part in algebra.outside_trackers(root)
            )
            for root in roots
        ]
        return ~np.repeat(jumps, self.job.sweep.points) & ~self.of_variance

    @cached_property
    def margin_is_peak(self) -> np.ndarray:
        return np.array([gap.op == Op.PEAK for gap in audit.find_margins(self.job.network, self.job.roots)], bool)

    @cached_property
    def rough(self) -> bool:
        return self.job.is_rough

    @cached_property
    def is_certain(self) -> np.ndarray:
        """Whether chance provably has no part in an entry: no time passes, or nothing that can happen changes it."""
        network = self.job.network

        def is_fixed(root: Node) -> bool:
            if network.draws or contains(root, Op.DRAW):
                return False
            if not self.job.duration or not (
                (network.channels or network.waits) and contains(root, Op.PARAMETER, *COUNTED)
            ):
                return True
            moved_about = network.mobility and contains(root, Op.SPECIES) and not _is_total(root)
            if network.events or moved_about or contains(root, *HISTORY):
                return False
            changes = [*(reaction.change for reaction in network.firing), *({x.species: 1} for x in network.bursts)]
            return all(algebra.unchanged_by(root, change) for change in changes)

        # In the long run, an integral only stands for the average of what is in it.
        roots = [root.args[0] if self.job.is_steady and root.op == Op.INTEGRAL else root for root in self.job.roots]
        return np.repeat([is_fixed(root) for root in roots], self.job.sweep.points)

    def columns(self, job: Job, *, corrected: bool) -> slice:
        """Those whose means are the answer, in the results of one of this question's jobs."""
        count = len(self.observables)
        if job.controls and job.sweep.paired and not corrected:
            return slice(-2 * count, -count)
        return slice(-count, None) if job.sweep.paired or (job.controls and corrected) else slice(count)


def _is_total(root: Node) -> bool:
    """Whether counts enter only as plain sums over all patches, which mobility leaves unchanged."""
    totals = [part for part in walk(root) if part.op == Op.SUM_OVER]
    plain = [total for total in totals if all(part.op in (Op.ADD, Op.SPECIES) for part in walk(total.args[0]))]
    return not contains(algebra.substitute(root, dict.fromkeys(plain, TIME)), Op.SPECIES)
