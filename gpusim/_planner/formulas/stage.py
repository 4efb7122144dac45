"""One stage of a formula: the means that it asks the planner for, and what their estimates say of the formula.

A function f of the means μ is split about a guess, as f(μ) = g·μ + r(μ), where g is its gradient at the guess. The
linear part is the mean of one quantity, the delta method's influence function. So the planner bounds its noise, its
tails and its bias as for any other, with all correlations in it. The remainder r is flat near the guess, and rough
estimates of the means bound it. The error is the sum of the two, and holds however poor the guess was.

With a baseline the planner gives only differences. So one arm's own mean is that of a quantity which is 0 in the other.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._ensemble.job import Job
from ..._expressions import Node
from ..._expressions.averages import Term
from ..._model.sweep import CONSTANT
from ..accuracy.sample import Sample
from ..question import ANY_ERROR, Question
from . import brackets
from .brackets import Bracket
from .formulas import Formulas, Moment, Values, as_moments, leaf, variables_in

ARRAYS = "offsets", "slopes", "grids", "allowed"  # of a stage
_CAP = 1024  # with an infinite time, so that a path need not be followed to the end of a heavy tail


def finite_part(quantile: Term, job: Job) -> Term:
    """Its mean and variance say where the first thresholds should lie."""
    x = quantile.quantity
    text = f"max(min({x}, {_CAP}), -{_CAP})" if job.is_open_ended else f"if(abs({x}) < 1e100, {x}, 0)"
    return Term("var", text, quantile.condition, 0)


class Reading(NamedTuple):
    """What a stage found."""

    values: Values
    errors: Values
    brackets: dict[Term, Bracket]
    parts: dict[str, np.ndarray]  # by entry of the formulas: value, statistical_error, bias and start_error


@dataclass(frozen=True, eq=False)
class Stage:
    """Arrays have the points last. The first stage has no guess, and so no slopes and no thresholds."""

    formulas: Formulas
    offsets: np.ndarray  # (moment, point)
    slopes: np.ndarray  # (observable, moment, point)
    grids: np.ndarray  # (quantile, 2, point)
    allowed: np.ndarray  # (quantile, point): the error of the chances at its thresholds
    number: int = 0
    is_last: bool = False  # whether it should meet the target
    stalls: int = 0  # the stages in a row before it that came no nearer to the target

    @classmethod
    def first(cls, formulas: Formulas) -> "Stage":
        stage = cls(formulas, np.empty(0), np.empty(0), np.empty(0), np.empty(0))
        return dataclasses.replace(stage, offsets=np.zeros((len(stage.moments), formulas.job.points)))

    @cached_property
    def quantiles(self) -> list[Term]:
        return [term for term in self.formulas.terms if term.kind == "quantile"]

    @cached_property
    def moments(self) -> list[Moment]:
        """Those for a quantile's first thresholds come last, and later stages drop them."""
        outlines = [as_moments(finite_part(term, self.formulas.job)) for term in self.quantiles if not self.number]
        found = variables_in(*self.formulas.roots, *outlines)
        return [variable for variable in found if isinstance(variable, Moment)]

    @property
    def arms(self) -> int:
        return 1 + self.formulas.job.sweep.paired

    def question(self, tolerances: np.ndarray | None = None) -> Question:
        """Its observables are the linear parts, and for each arm the moments and each quantile's thresholds.

        `tolerances` is (absolute or relative, those but for the arms, point).
        """
        formulas, job, points = self.formulas, self.formulas.job, self.formulas.job.points
        in_arm = np.kron([[1, 0], [0, -1]], np.ones(points // 2)) if self.arms == 2 else np.empty((0, points))
        constants = [*in_arm, *self.offsets, *self.grids.reshape(-1, points), *self.slopes.reshape(-1, points)]
        own = [moment.text(len(in_arm) + index) for index, moment in enumerate(self.moments)]
        first_grid, linear = len(in_arm) + len(own), []
        for index, root in enumerate(formulas.roots if self.number else ()):
            first = first_grid + 2 * len(self.quantiles) + index * len(own)
            used = [k for k, moment in enumerate(self.moments) if moment in variables_in(root)]
            linear.append(" + ".join(f"{CONSTANT}{first + k} * ({own[k]})" for k in used) or "0")
        names = [*list(formulas.observables)[: len(linear)], *self._names() * self.arms]
        for index, quantile in enumerate(self.quantiles if self.number else ()):
            own += brackets.texts(quantile, first_grid + 2 * index)
        texts = linear + ([f"{CONSTANT}{arm} * ({x})" for arm in range(2) for x in own] if self.arms == 2 else own)
        by_entry = np.outer([ANY_ERROR, 0], np.ones(len(texts) * points))
        if tolerances is not None:
            by_arm = tolerances[:, len(linear) :].reshape(2, len(own), self.arms, -1).swapaxes(1, 2)
            by_arm = np.tile(by_arm.reshape(2, self.arms * len(own), -1), self.arms)
            by_entry = np.concatenate([tolerances[:, : len(linear)], by_arm], axis=1).reshape(2, -1)
        # A message shows a name, and the spaces keep equal ones apart.
        observables = {
            name + " " * names[:k].count(name): text for k, (name, text) in enumerate(zip(names, texts, strict=True))
        }
        quantities = {f"z{index}:{name}": text for index, (name, text) in enumerate(observables.items())}
        job = job.with_constants(np.array(constants)).but(quantities=quantities)
        return Question(job, observables, False, ANY_ERROR, None, formulas.confidence, by_entry, formulas.survival)

    def _names(self) -> list[str]:
        names = [
            x.quantity if x.power == 1 else f"({x.quantity})^2" if x.power else str(x.condition) for x in self.moments
        ]
        for quantile in self.quantiles if self.number else ():
            names += [f"{quantile.quantity} <= threshold {k}" for k in range(brackets.CELLS + 1)]
        return names

    def _by_point(self, by_entry: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the question's entries to the linear parts, and to the others with each arm at its own points."""
        points, count = self.formulas.job.points, len(self.slopes)
        rows = by_entry.reshape(-1, points)
        own = rows[count:, : points // self.arms].reshape(self.arms, -1, points // self.arms)
        linear = rows[:count] if count else np.zeros((len(self.formulas.roots), points))
        return linear, own.swapaxes(0, 1).reshape(-1, points)

    def remainder(self, index: int, values: Values) -> np.ndarray:
        formulas = self.formulas
        slopes = zip(self.slopes[index], self.moments, strict=True) if self.number else ()
        linear = sum(slope * values[leaf(moment)] for slope, moment in slopes)
        return np.asarray(formulas.evaluate(formulas.roots[index], values) - linear)

    def _remainder_error(self, index: int, values: Values, errors: Values) -> np.ndarray:
        """Of both arms together."""
        around = self.formulas.around(self.formulas.roots[index], values, errors)
        moves = np.abs(self.remainder(index, around) - self.remainder(index, values))
        by_arm = np.nan_to_num(moves, nan=np.inf, posinf=np.inf).max(axis=0).reshape(self.arms, -1)
        return np.tile(by_arm.sum(axis=0), self.arms)

    @np.errstate(all="ignore")
    def read(self, sample: Sample, bias: np.ndarray, start_error: np.ndarray) -> Reading:
        formulas, z, count = self.formulas, self.formulas.z, len(self.moments)
        found = sample.value, sample.noise(z), sample.noise(max(z, brackets.SURE)), bias, start_error
        linear, own = zip(*map(self._by_point, found), strict=True)
        leaves: list[Node] = list(map(leaf, self.moments))
        values, noises, sures, biases, starts = (dict(zip(leaves, rows[:count], strict=True)) for rows in own)
        values |= {moment.offset: row for moment, row in zip(self.moments, self.offsets, strict=True)}
        bracketed, nothing = {}, np.zeros(formulas.job.points)
        for index, term in enumerate(self.quantiles):
            part, rows = (
                leaf(term),
                slice(count + index * (brackets.CELLS + 1), count + (index + 1) * (brackets.CELLS + 1)),
            )
            values[part], noises[part], biases[part], starts[part] = (
                nothing + np.nan,
                nothing + np.inf,
                nothing,
                nothing,
            )
            if self.number:
                whole = brackets.is_whole(formulas.job.network.quantity(term.quantity, "a quantile").root)
                excess, noise, sure, own_bias, start = (x[rows] for x in own)
                bracketed[term] = brackets.bracket(self.grids[index], excess, noise, sure, own_bias, whole)
                values[part], noises[part], biases[part] = bracketed[term][:3]
                if start.any():  # it is to the noise as the chance's is to its own
                    starts[part] = noises[part] * start.max(axis=0) / noise.max(axis=0)
            sures[part] = noises[part] * max(brackets.SURE / z, 1)

        errors = {part: noises[part] + biases[part] for part in noises}
        parts = []
        for index, root in enumerate(formulas.roots):
            by_arm = self.remainder(index, values).reshape(self.arms, -1)
            value = linear[0][index] + np.tile(by_arm[0] - by_arm[1:].sum(axis=0), self.arms)
            is_bounded = formulas.is_bounded(root, values, {part: sures[part] + biases[part] for part in sures})
            is_bounded = np.tile(is_bounded.reshape(self.arms, -1).all(axis=0), self.arms)
            error = np.where(is_bounded, self._remainder_error(index, values, errors), np.inf)
            of_bias = self._remainder_error(index, values, biases) if bias.any() else nothing
            noise = np.where(
                np.isinf(of_bias), self._remainder_error(index, values, noises), error - of_bias.clip(max=1e300)
            )
            of_start = self._remainder_error(index, values, starts) if start_error.any() else nothing
            parts.append([value, linear[1][index] + noise, linear[3][index] + of_bias, linear[4][index] + of_start])
        names = "value", "statistical_error", "bias", "start_error"
        return Reading(
            values, errors, bracketed, dict(zip(names, np.swapaxes(parts, 0, 1).reshape(4, -1), strict=True))
        )

    def to_spec(self) -> dict[str, object]:
        arrays = {name: getattr(self, name).tolist() for name in ARRAYS}
        facts = {name: getattr(self, name) for name in ("number", "is_last", "stalls")}
        return {"formulas": self.formulas.to_spec(), "quantities": self.formulas.job.quantities, **arrays, **facts}
