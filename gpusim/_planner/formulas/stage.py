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
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..._ensemble.job import Job
from ..._expressions.averages import Term
from ..._model.sweep import CONSTANT
from ..accuracy.sample import Sample
from ..question import ANY_ERROR, Question
from . import brackets
from .brackets import Bracket
from .formulas import Formulas, Moment, Values, as_moments, leaf, variables_in

Part = TypeVar("Part")
ARRAYS = "offsets", "slopes", "grids", "allowed"  # of a stage
_CAP = 1024  # with an infinite time, so that a path need not be followed to the end of a heavy tail


def finite_part(quantile: Term, job: Job) -> Term:
    """Its mean and variance say where the first thresholds should lie."""
    x = quantile.quantity
    text = f"max(min({x}, {_CAP}), -{_CAP})" if job.is_open_ended else f"if(abs({x}) < 1e100, {x}, 0)"
    return Term("var", text, quantile.condition, 0)


class _Found(NamedTuple, Generic[Part]):
    value: Part
    noise: Part
    sure: Part  # the noise at `brackets.SURE` standard errors
    bias: Part
    start: Part  # the error that comes of having only so many draws


def _added(errors: Values, others: Values) -> Values:
    return {part: errors[part] + others[part] for part in errors}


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

    def _quantities(self) -> tuple[list[tuple[str, str]], list[np.ndarray]]:
        """Return the name and the text of each mean, and the constants that the texts read, by their numbers."""
        constants, points = list[np.ndarray](), self.formulas.job.points

        def constant(values: np.ndarray) -> str:
            constants.append(values)
            return f"{CONSTANT}{len(constants) - 1}"

        texts = {x: x.text(constant(offset)) for x, offset in zip(self.moments, self.offsets, strict=True)}
        own, linear = [(moment.name, text) for moment, text in texts.items()], []
        for quantile, grid in zip(self.quantiles, self.grids, strict=False):
            thresholds = brackets.texts(quantile, *map(constant, grid))
            own += [(f"{quantile.quantity} <= threshold {k}", text) for k, text in enumerate(thresholds)]
        for name, root, slopes in zip(self.formulas.observables, self.formulas.roots, self.slopes, strict=False):
            used = [pair for pair in zip(self.moments, slopes, strict=True) if pair[0] in variables_in(root)]
            linear.append((name, " + ".join(f"{constant(slope)} * ({texts[x]})" for x, slope in used) or "0"))
        if self.arms == 2:
            signs = [constant(np.repeat(by_arm, points // 2)) for by_arm in ([1.0, 0], [0, -1.0])]
            own = [(name, f"{sign} * ({text})") for sign in signs for name, text in own]
        return linear + own, constants

    def question(self, tolerances: np.ndarray | None = None) -> Question:
        """Its observables are the linear parts, and then for each arm the moments and each quantile's thresholds.

        `tolerances` is (absolute or relative, mean, point), where the arms of a mean are its points.
        """
        formulas, (means, constants), count = self.formulas, self._quantities(), len(self.slopes)
        by_entry = np.outer([ANY_ERROR, 0], np.ones(len(means) * formulas.job.points))
        if tolerances is not None:
            by_arm = np.concatenate(np.split(tolerances[:, count:], self.arms, axis=2), axis=1)
            by_entry = np.concatenate([tolerances[:, :count], np.tile(by_arm, self.arms)], axis=1).reshape(2, -1)
        observables: dict[str, str] = {}
        for name, text in means:
            while name in observables:  # a message shows the name, so only a space tells it from another
                name += " "
            observables[name] = text
        quantities = {f"z{index}:{name}": text for index, (name, text) in enumerate(observables.items())}
        job = formulas.job.with_constants(np.array(constants)).but(quantities=quantities)
        return Question(job, observables, False, ANY_ERROR, None, formulas.confidence, by_entry, formulas.survival)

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

    def _variables(self, own: _Found[np.ndarray]) -> tuple[_Found[Values], dict[Term, Bracket]]:
        """From the rows of the means to each moment and each quantile."""
        count, job, bracketed = len(self.moments), self.formulas.job, {}
        found = _Found(*(dict(zip(map(leaf, self.moments), rows[:count], strict=True)) for rows in own))
        found.value.update({moment.offset: row for moment, row in zip(self.moments, self.offsets, strict=True)})
        for index, term in enumerate(self.quantiles):
            value, noise, bias, start = np.full((job.points, 4), [np.nan, np.inf, 0, 0]).T
            if self.number:
                rows = _Found(*(np.split(x[count:], len(self.quantiles))[index] for x in own))
                is_whole = brackets.is_whole(job.network.quantity(term.quantity, "a quantile").root)
                bracketed[term] = brackets.bracket(
                    self.grids[index], rows.value, rows.noise, rows.sure, rows.bias, is_whole
                )
                value, noise, bias = bracketed[term][:3]
                if rows.start.any():  # it is to the noise as the chances' is to theirs
                    start = noise * rows.start.max(axis=0) / rows.noise.max(axis=0)
            sure = noise * max(brackets.SURE / self.formulas.z, 1)
            for values, row in zip(found, (value, noise, sure, bias, start), strict=True):
                values[leaf(term)] = row
        return found, bracketed

    def _of_the_remainder(self, index: int, found: _Found[Values]) -> np.ndarray:
        """Return its value, noise, bias and start's error, with any baseline's value taken off."""
        values, root = found.value, self.formulas.roots[index]
        by_arm = self.remainder(index, values).reshape(self.arms, -1)
        value = np.tile(by_arm[0] - by_arm[1:].sum(axis=0), self.arms)
        noise, bias, start, both = (
            self._remainder_error(index, values, errors)
            if any(x.any() for x in errors.values())
            else np.zeros(len(value))
            for errors in (found.noise, found.bias, found.start, _added(found.noise, found.bias))
        )
        is_bounded = self.formulas.is_bounded(root, values, _added(found.sure, found.bias))
        is_bounded = np.tile(is_bounded.reshape(self.arms, -1).all(axis=0), self.arms)
        noise = np.where(is_bounded, np.where(np.isinf(bias), noise, both - bias), np.inf)
        return np.array([value, noise, bias, start])

    @np.errstate(all="ignore")
    def read(self, sample: Sample, bias: np.ndarray, start_error: np.ndarray, z: float) -> Reading:
        """The noise is `z` standard errors."""
        by_entry = sample.value, sample.noise(z), sample.noise(max(z, brackets.SURE)), bias, start_error
        linear, own = (_Found(*part) for part in zip(*map(self._by_point, by_entry), strict=True))
        found, bracketed = self._variables(own)
        remainders = np.stack([self._of_the_remainder(k, found) for k in range(len(self.formulas.roots))], axis=1)
        totals = (remainders + [linear.value, linear.noise, linear.bias, linear.start]).reshape(4, -1)
        parts = dict(zip(("value", "statistical_error", "bias", "start_error"), totals, strict=True))
        return Reading(found.value, _added(found.noise, found.bias), bracketed, parts)

    def to_spec(self) -> dict[str, object]:
        arrays = {name: getattr(self, name).tolist() for name in ARRAYS}
        facts = {name: getattr(self, name) for name in ("number", "is_last", "stalls")}
        return {"formulas": self.formulas.to_spec(), "quantities": self.formulas.job.quantities, **arrays, **facts}
