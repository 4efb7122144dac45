"""Fits the bias of a stepped method to a ladder of pilot runs, with curvature, and with standard errors."""

import math
from typing import NamedTuple

import numpy as np

_BELOW = np.array([0.1, 0.25, 0.45, 0.7, 1])  # shares of a step; they catch the top of a parabola to within a tenth


class Ladder(NamedTuple):
    """Pilot runs from the finest step to the coarsest. `values` and `errors` are (level, entry)."""

    steps: np.ndarray
    values: np.ndarray
    errors: np.ndarray

    def finest(self, count: int) -> "Ladder":
        return Ladder(*(array[:count] for array in self))


class BiasFit(NamedTuple):
    """mean(Δt) = coefficients · (1, (Δt / unit)^power, ...), for each entry."""

    powers: tuple[float, ...]
    unit: float
    levels: int
    longest: float  # the coarsest step that the fit covers
    coefficients: np.ndarray  # (entry, term)
    covariance: np.ndarray
    misfit: float  # the worst entry's χ², over the largest that chance would explain

    def terms(self, dt: np.ndarray | float) -> np.ndarray:
        return (np.asarray(dt)[..., None] / self.unit) ** np.array(self.powers)

    def bound(self, dt: float, z: float, least: float = 0) -> np.ndarray:
        """The bias at `dt` plus z of its standard errors, and at least `least` of them.

        A bias that changes sign counts at its worst below `dt`.
        """
        terms = self.terms(dt * _BELOW)
        error = np.sqrt(np.abs(((terms @ self.covariance[:, 1:, 1:]) * terms).sum(axis=2)))
        return np.maximum(np.abs(self.coefficients[:, 1:] @ terms.T) + z * error, least * error).max(axis=1)

    def slope(self, entry: int) -> tuple[float, float]:
        """λ, the coefficient of the lowest power, and its standard error."""
        scale = self.unit ** self.powers[0]
        return float(self.coefficients[entry, 1] / scale), math.sqrt(max(self.covariance[entry, 1, 1], 0)) / scale


def fit_bias(ladder: Ladder, powers: tuple[float, ...], pace: float) -> BiasFit:
    """Weighted least squares. `pace` is the model's fastest rate, and so the scale on which the bias curves."""
    steps, values, errors = ladder
    unit, relative = steps[0], steps / steps[0]
    moved = np.abs(values - values[0])
    # The terms that the fit leaves out count as noise, which grows with the step.
    omitted = np.minimum(0.01 + 0.05 * (pace * steps) ** 2, 0.5)[:, None] * moved
    noise = np.hypot(errors, omitted).T.clip(1e-14 * np.abs(values).max() + 1e-150)
    design = np.column_stack([np.ones_like(steps), *(relative**power for power in powers)]) / noise[:, :, None]
    observed = (values - values[0]).T / noise
    # The last term is curvature. It is expected to rival the one before it only where a step nears 1 / pace.
    clear = np.where(moved > 2 * np.hypot(errors, errors[0]), moved, 0)[1:] / (relative[1:, None] ** powers[-2] - 1)
    leading = np.maximum(clear.max(axis=0), 2 * noise[:, -1] / (relative[-1] ** powers[-2] - 1))
    prior = np.zeros((len(noise), 1, design.shape[2]))
    prior[:, 0, -1] = 1 / (leading * max(0.5 * pace * unit, 1 / relative[-1]) ** (powers[-1] - powers[-2]))
    design, observed = np.concatenate([design, prior], axis=1), np.pad(observed, ((0, 0), (0, 1)))
    scale = np.abs(design).max(axis=1, keepdims=True)
    inverse = np.linalg.pinv(design / scale) / scale.transpose(0, 2, 1)
    coefficients = np.einsum("etl,el->et", inverse, observed)
    chi_square = ((np.einsum("elt,et->el", design, coefficients) - observed) ** 2).sum(axis=1).max()
    freedom, tail = len(steps) - len(powers), 2.5 + math.log(len(noise))
    coefficients[:, 0] += values[0]
    misfit = chi_square / (freedom + 2 * math.sqrt(freedom * tail) + tail)  # passed by chance about once in 100
    return BiasFit(powers, unit, len(steps), steps[-1], coefficients, inverse @ inverse.transpose(0, 2, 1), misfit)


def best_fit(ladder: Ladder, order: int, rough: bool, pace: float, *, any_order: bool = True) -> BiasFit | None:
    """Take the highest order that the runs bear out, on as many of the finest levels as agree. None: go finer."""
    candidates = [(0.5, 1.0, 2.0)] if rough else [(2.0, 3.0), (1.0, 2.0), (0.5, 1.0)][2 - order :]
    # Levels that show nothing but noise fit any order, so a fit must reach two that show a bias, if there are two.
    clear = (np.abs(ladder.values - ladder.values[0]) > 4 * np.hypot(ladder.errors, ladder.errors[0])).any(axis=1)
    needed = int(np.argmax(clear)) + 2 if clear[:-1].any() else 0
    for powers in candidates if any_order else candidates[:1]:
        for count in range(len(ladder.steps), max(len(powers) + 2, needed) - 1, -1):
            fit = fit_bias(ladder.finest(count), powers, pace)
            if fit.misfit <= 1:
                return fit
    return None


def measured_order(ladder: Ladder, entry: int) -> tuple[float, float] | None:
    """φ and its error, with no model: from the finest three levels whose differences stand clear of the noise."""
    gaps, errors = np.diff(ladder.values[:, entry]), np.hypot(ladder.errors[1:, entry], ladder.errors[:-1, entry])
    for k in range(len(gaps) - 1):
        if gaps[k] * gaps[k + 1] > 0 and (np.abs(gaps[k : k + 2]) > 4 * errors[k : k + 2]).all():
            span = math.log(ladder.steps[k + 2] / ladder.steps[k]) / 2
            return math.log(gaps[k + 1] / gaps[k]) / span, float(
                np.abs(errors[k : k + 2] / gaps[k : k + 2]).sum() / span
            )
    return None
