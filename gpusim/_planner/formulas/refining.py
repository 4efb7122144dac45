"""From what one stage of a formula found to the next: its guess, its thresholds, and the errors that it needs."""

import dataclasses

import numpy as np

from ..._expressions import Node, Op, walk
from ..question import ANY_ERROR, Question
from . import brackets
from .formulas import Moment, Values, as_moments, given, leaf, variables_in
from .stage import Reading, Stage, finite_part

_LEAP = 3.0  # times that a stage lowers an error which it cannot yet aim at. All earlier ones then cost an eighth.
_FOR_THE_REMAINDER = 0.1  # of the target
_ROUGH_GUESS = 4.0  # times that the remainder needs a mean to be sharper; for less, another stage saves nothing
_FURTHEST = 10  # standard deviations, for the first thresholds. A later stage reaches further if it has to.
_TOLD_FROM_ZERO = 0.1  # the relative error of a divisor that might be 0
_OUT_OF_REACH = 1e-4  # of the first error: the target where there is none, so that `max_time` decides


def shortfall(stage: Stage, reading: Reading) -> np.ndarray:
    """By entry: the error over the target."""
    error = reading.parts["statistical_error"] + reading.parts["bias"]
    with np.errstate(all="ignore"):
        ratios = np.where(error == 0, 0, error / stage.formulas.target(reading.parts["value"]))
    return np.asarray(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf))


def _recentred(stage: Stage, reading: Reading) -> tuple[Values, Values, bool]:
    """Move each offset to the mean that was found. Also say whether that leaves some errors far overstated."""
    values, errors, has_moved = dict(reading.values), dict(reading.errors), False
    for first in (moment for moment in stage.moments if moment.power == 1):
        shift = np.nan_to_num(stage.formulas.evaluate(given(first), values), posinf=0, neginf=0)
        square, chance = leaf(first._replace(power=2)), leaf(Moment("", first.condition, 0))
        if square not in values and chance not in values:  # it gains nothing, and may need a relative error
            continue
        if square in values:
            values[square] = (values[square] - shift * values[leaf(first)]).clip(0)
            # Where all paths agreed, no number of them would tell the variance to a share of itself.
            sharper = np.minimum(errors[square], _TOLD_FROM_ZERO * values[square])
            errors[square] = np.where(values[square] > 0, sharper, errors[square] + 1e-100)
        values[first.offset], values[leaf(first)] = values[first.offset] + shift, 0 * shift
        has_moved |= chance in errors and bool((np.abs(shift) * errors[chance] > errors[leaf(first)] / 2).any())
    return values, errors, has_moved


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
        below, above = np.minimum(np.sqrt([1 / term.level - 1, term.level / (1 - term.level)]), _FURTHEST)
        grids.append(brackets.grid_over(mean - spread * below, mean + spread * above))
    return grids


class _Next:
    def __init__(self, stage: Stage, reading: Reading) -> None:
        self.formulas, self.before, self.reading = stage.formulas, stage, reading
        self.values, self.errors, self.has_moved = _recentred(stage, reading)
        grids = [brackets.grid_over(x.low, x.high) for x in reading.brackets.values()] or _first_grids(stage, reading)
        blank, zeros = dataclasses.replace(stage, number=stage.number + 1), np.zeros(self.formulas.job.points)
        offsets = [self.values[moment.offset] for moment in blank.moments]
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
        shape = len(formulas.roots), -1
        return np.nan_to_num(goal, nan=ANY_ERROR).reshape(shape), is_known.reshape(shape)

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

    def _for_moments(self, needed: Values, is_known: np.ndarray) -> list[list[np.ndarray]]:
        divisors, rows = variables_in(*(x.args[1] for x in walk(*self.formulas.roots) if x.op == Op.DIV)), []
        for moment in self.stage.moments:
            value, error = self.values[leaf(moment)], self.errors[leaf(moment)]
            # The next guess should be about as good as this one, whatever the remainder needs.
            as_before = error * np.where(is_known.all(axis=0), 2, 1)
            allowed = np.minimum(needed[leaf(moment)], as_before).clip(1e-300, ANY_ERROR)
            if moment.condition and moment.power:  # it means nothing until its condition has been seen to hold
                allowed = np.where(self.values[leaf(Moment("", moment.condition, 0))] > 0, allowed, ANY_ERROR)
            is_centred = moment.power and (moment.condition or moment._replace(power=2) in self.stage.moments)
            size = np.abs(value + self.values[moment.offset]) if moment.power == 1 else np.abs(value)
            # A divisor has to be told from 0, and so has a chance that a relative error hangs on.
            is_missed = (size == 0) & (error > 0) & ~is_known.all(axis=0) & (self.formulas.relative_error is not None)
            may_vanish = ((size <= _LEAP * error) & (moment in divisors)) | is_missed
            if is_centred:
                rows.append([np.where(may_vanish, allowed / _LEAP, allowed), 0 * allowed])
            else:
                rows.append([np.where(may_vanish, 0, allowed), may_vanish * _TOLD_FROM_ZERO])
        return rows

    def _for_thresholds(self, index: int, needed: np.ndarray) -> tuple[np.ndarray, bool]:
        """The error of the chances near a quantile, and whether that should give the one that is needed."""
        term = self.stage.quantiles[index]
        if term not in self.reading.brackets:
            chance = leaf(Moment("", term.condition, 0))
            scale = np.maximum(self.values[chance], self.errors[chance] / _LEAP) if term.condition else 1
            return np.ones(len(needed)) * scale * min(term.level, 1 - term.level) / 8, False
        found, before = self.reading.brackets[term], self.before.allowed[index]
        # The thresholds' spacing takes a fifth of the error.
        wanted = 0.8 * np.nan_to_num(needed / (found.noise + found.bias), nan=0)
        sharper = np.minimum(found.chance_error, before) * np.clip(wanted, 1 / _LEAP, 1)
        return np.where(found.is_sharp, before, sharper).clip(1e-300), bool((wanted >= 1 / _LEAP).all())

    def planned(self) -> tuple[Stage, Question]:
        (goals, is_known), formulas, moments = self.goals(), self.formulas, list(map(leaf, self.stage.moments))
        linear, needed = self._needed(goals)
        is_last = bool(is_known.all())
        # A better guess flattens the remainder. With means that are √r times sharper, it asks for √r and not for r.
        excess = max([float((self.errors[part] / needed[part]).max()) for part in moments], default=0)
        if _ROUGH_GUESS < excess < np.inf and formulas.has_a_target:
            sharper = 1 if self.has_moved else min(np.sqrt(excess), _LEAP**2)
            needed |= {part: np.maximum(needed[part], self.errors[part] / sharper) for part in moments}
            if not self.has_moved:
                linear, is_last = np.full(linear.shape, ANY_ERROR), False
        rows, allowed = [*([row, 0 * row] for row in linear), *self._for_moments(needed, is_known)], []
        for index, term in enumerate(self.stage.quantiles):
            near, is_enough = self._for_thresholds(index, needed[leaf(term)])
            # Of a threshold that lies further off, only the sign matters.
            rows += [[near, np.full(len(near), min(formulas.z / brackets.SURE, 1) / 2)]] * (brackets.CELLS + 1)
            allowed.append(near)
            is_last &= is_enough
        stage = dataclasses.replace(self.stage, allowed=np.array(allowed), is_last=is_last)
        return stage, stage.question(np.swapaxes(rows, 0, 1))


@np.errstate(all="ignore")  # a formula can have no value yet
def next_stage(stage: Stage, reading: Reading) -> tuple[Stage, Question]:
    return _Next(stage, reading).planned()
