"""From what one stage of a formula found to the next: its guess, its thresholds, and the errors that it needs."""

import dataclasses

import numpy as np

from ..._expressions import Node, Op, walk
from ..question import ANY_ERROR, Question
from . import brackets
from .formulas import Moment, Values, as_moments, given, leaf, offset_of, variables_in
from .stage import Reading, Stage, finite_part

_LEAP = 3.0  # times that a stage lowers an error which it cannot yet aim at. All earlier ones then cost an eighth.
_FOR_THE_REMAINDER = 0.1  # of the target
_ROUGH_GUESS = 4.0  # times that the remainder needs a mean to be sharper; for less, another stage saves nothing
_TOLD_FROM_ZERO = 0.1  # the relative error of a divisor that might be 0
_OUT_OF_REACH = 1e-4  # of the first error: the target where there is none, so that `max_time` decides


def shortfall(stage: Stage, reading: Reading) -> np.ndarray:
    """By entry: the error over the target."""
    error = reading.parts["statistical_error"] + reading.parts["bias"]
    with np.errstate(all="ignore"):
        ratios = np.where(error == 0, 0, error / stage.formulas.target(reading.parts["value"]))
    return np.asarray(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf))


def _with_offsets(stage: Stage, reading: Reading) -> tuple[Values, Values]:
    """After the first stage, take each square about the mean that it found."""
    values, errors = dict(reading.values), dict(reading.errors)
    for square in (moment for moment in stage.moments if moment.power == 2 and not stage.number):
        plain = square._replace(power=1)
        values[offset_of(square)] = np.nan_to_num(stage.formulas.evaluate(given(plain), values), posinf=0, neginf=0)
        values[leaf(square)] = (values[leaf(square)] - values[offset_of(square)] * values[leaf(plain)]).clip(0)
        errors[leaf(square)] = np.minimum(errors[leaf(square)], _TOLD_FROM_ZERO * values[leaf(square)] + 1e-100)
    return values, errors


def _first_grids(stage: Stage, reading: Reading) -> list[np.ndarray]:
    """By Cantelli's inequality, a quantile lies within so many standard deviations of the mean."""
    grids = []
    for term in stage.quantiles:
        outline = finite_part(term, stage.formulas.job)
        mean, variance = (
            np.nan_to_num(stage.formulas.evaluate(as_moments(outline._replace(kind=kind)), reading.values))
            for kind in ("expected", "var")
        )
        spread = np.sqrt(np.where(variance > 1e-12 * mean**2, variance, mean**2 + 1))
        odds = np.sqrt(term.level / (1 - term.level))
        grids.append(brackets.grid_over(mean - spread / odds, mean + spread * odds))
    return grids


class _Next:
    def __init__(self, stage: Stage, reading: Reading) -> None:
        self.formulas, self.before, self.reading = stage.formulas, stage, reading
        self.values, self.errors = _with_offsets(stage, reading)
        grids = [brackets.grid_over(x.low, x.high) for x in reading.brackets.values()] or _first_grids(stage, reading)
        blank, zeros = dataclasses.replace(stage, number=stage.number + 1), np.zeros(self.formulas.job.points)
        offsets = [self.values.get(offset_of(moment), zeros) for moment in blank.moments]
        slopes = [
            [self._slope(index, leaf(x), self.values) for x in blank.moments]
            for index in range(len(self.formulas.roots))
        ]
        shape = len(slopes), len(offsets), len(zeros)
        self.stage = dataclasses.replace(
            blank, offsets=np.reshape(offsets, shape[1:]), slopes=np.reshape(slopes, shape), grids=np.array(grids)
        )

    def _slope(self, index: int, part: Node, values: Values) -> np.ndarray:
        """Over a small part of the variable's error. It is 0 where the formula has no value."""
        step = np.minimum(self.errors[part], np.abs(values[part]) + self.errors[part] * 1e-3) / 64 + 1e-150
        step = np.maximum(np.nan_to_num(step), 1e-7 * np.abs(values[part]))
        low, high = (
            self.formulas.evaluate(self.formulas.roots[index], values | {part: values[part] + x}) for x in (-step, step)
        )
        return np.nan_to_num((high - low) / (2 * step), posinf=0, neginf=0)

    def goals(self) -> tuple[np.ndarray, np.ndarray]:
        """As (observable, point): the error to aim at, and whether that is the target itself."""
        parts, formulas = self.reading.parts, self.formulas
        size, error = np.abs(parts["value"]), parts["statistical_error"] + parts["bias"]
        target = formulas.target(size - error) if formulas.has_a_target else _OUT_OF_REACH * error
        is_known = np.isfinite(error) & ~(formulas.is_relative & (size < _LEAP * error))
        goal = np.where(is_known, target, error / _LEAP).clip(1e-300, ANY_ERROR)
        return np.nan_to_num(goal, nan=ANY_ERROR).reshape(len(formulas.roots), -1), is_known.reshape(
            len(formulas.roots), -1
        )

    def _needed(self, goals: np.ndarray) -> tuple[np.ndarray, Values]:
        """The errors that the linear parts, and each variable, may have."""
        formulas, stage = self.formulas, self.stage
        linear, needed = np.empty(goals.shape), {part: np.full(goals.shape[1], np.inf) for part in self.errors}
        for index, root in enumerate(formulas.roots):
            variables = variables_in(root)
            moments = sum(isinstance(variable, Moment) for variable in variables)
            each = goals[index] / (stage.arms * (len(variables) - moments) + bool(moments))
            linear[index] = (1 - _FOR_THE_REMAINDER) * each
            around = formulas.around(root, self.values, {part: 2 * error for part, error in self.errors.items()})
            for variable in variables:
                part, slopes, allowed = leaf(variable), self._slope(index, leaf(variable), around), each
                if isinstance(variable, Moment):
                    slopes = slopes - stage.slopes[index, stage.moments.index(variable)]
                    allowed = _FOR_THE_REMAINDER * each / (stage.arms * moments)
                needed[part] = np.minimum(needed[part], allowed / np.abs(slopes).max(axis=0).clip(1e-150))
        return linear, needed

    def tolerances(self) -> tuple[np.ndarray, bool]:
        """As `Stage.question` takes them, and whether they should meet the target."""
        (goals, is_known), formulas = self.goals(), self.formulas
        linear, needed = self._needed(goals)
        is_last = bool(is_known.all())
        # A better guess flattens the remainder. With means that are √r times sharper, it asks for √r and not for r.
        excess = max([float((self.errors[x] / needed[x]).max()) for x in map(leaf, self.stage.moments)], default=0)
        if _ROUGH_GUESS < excess < np.inf and formulas.has_a_target:
            sharper = min(np.sqrt(excess), _LEAP**2)
            needed |= {x: np.maximum(needed[x], self.errors[x] / sharper) for x in map(leaf, self.stage.moments)}
            linear, is_last = np.full(linear.shape, ANY_ERROR), False
        rows = [[row, 0 * row] for row in linear]
        divisors = [part.args[1] for part in walk(*formulas.roots) if part.op == Op.DIV]
        for moment in self.stage.moments:
            value, error = self.values[leaf(moment)], self.errors[leaf(moment)]
            may_vanish = (np.abs(value) <= _LEAP * error) & (moment in variables_in(*divisors))
            allowed = np.minimum(needed[leaf(moment)], error * np.where(is_known.all(axis=0), 2, 1))
            rows.append([np.where(may_vanish, 0, allowed.clip(1e-300, ANY_ERROR)), may_vanish * _TOLD_FROM_ZERO])
        for term in self.stage.quantiles:
            if found := self.reading.brackets.get(term):
                wanted = np.nan_to_num(needed[leaf(term)] / (found.noise + found.bias), nan=0)
                # The thresholds' spacing takes a part of the error, which is left for it.
                allowed = found.chance_error * np.where(found.is_sharp, 1, np.clip(0.8 * wanted, 1 / _LEAP, 1))
                is_last &= bool((0.8 * wanted >= 1 / _LEAP).all())
            else:
                chance = Moment("", term.condition, 0)
                allowed = np.ones(goals.shape[1]) * min(term.level, 1 - term.level) / 8
                if term.condition:
                    allowed *= np.maximum(self.values[leaf(chance)], self.errors[leaf(chance)] / _LEAP)
            rows += [[allowed.clip(1e-300, ANY_ERROR), 0 * allowed]] * (brackets.CELLS + 1)
        return np.swapaxes(rows, 0, 1), is_last


@np.errstate(all="ignore")  # a formula can have no value yet
def next_stage(stage: Stage, reading: Reading, stalls: int) -> tuple[Stage, Question]:
    following = _Next(stage, reading)
    tolerances, is_last = following.tolerances()
    stage = dataclasses.replace(following.stage, is_last=is_last, stalls=stalls)
    return stage, stage.question(tolerances)
