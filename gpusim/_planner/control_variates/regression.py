"""Fits the coefficients of the control variates. This is arithmetic alone."""

import numpy as np

_PENALTIES = 10.0 ** np.arange(-8, 3)  # for each path; from no shrinkage to all
_LARGEST_CHANGE = 10  # of a coefficient, in units of the answer's own spread; the usual ones are 0 and 1
_SMALLEST_SPREAD = 1e-100  # whose cube is still above 0


def fit_controls(values: np.ndarray, sums: np.ndarray, powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients of `sums` (path, control), and what is left of each of `values` by a fit without it.

    Each control sums M^power dM, and its usual coefficient is 1 for dM and 0 for the others. The higher powers have
    long tails, so plain least squares would chase a few paths. This is ridge regression towards the usual coefficients,
    with the penalty that predicts best the paths that it leaves out.

    Where firings are so rare that a sample has none, a control is tiny, and only unseen paths keep its mean at 0.
    Scaled up, it would shift the answer. So controls are measured in the answer's units, and coefficients are bounded.
    """
    n = len(values)
    usual = np.where(powers == 0, 1.0, 0.0)
    rest = values - sums @ usual
    if values.min() == values.max():  # a fit would follow nothing but rounding
        return usual, rest
    # M can spread far more than the answer, where that is a difference from a baseline.
    spread_of_m = np.sqrt(sums[:, powers == 0].var(axis=0).sum())
    spread = max(values.std(), spread_of_m, _SMALLEST_SPREAD)
    scales = spread ** (powers + 1)
    left, strengths, right = np.linalg.svd((sums - sums.mean(axis=0)) / scales, full_matrices=False)
    centred = rest - rest.mean()
    along = left.T @ centred
    best = usual, rest
    for penalty in _PENALTIES * n:
        kept = strengths**2 / (strengths**2 + penalty)
        leverage = left**2 @ kept + 1 / n
        residuals = (centred - left @ (kept * along)) / np.maximum(1 - leverage, 1e-12)
        scaled_change = right.T @ (strengths / (strengths**2 + penalty) * along)
        if residuals.var() < best[1].var() and np.abs(scaled_change).max() <= _LARGEST_CHANGE * spread:
            change = scaled_change / scales
            best = usual + change, residuals + (rest - sums @ change).mean()
    return best
