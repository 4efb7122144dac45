"""Fits the coefficients of the control variates. This is arithmetic alone."""

import numpy as np

_PENALTIES = 10.0 ** np.arange(-8, 3)  # for each path


def fit_controls(values: np.ndarray, sums: np.ndarray, usual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients of `sums` (path, control), and what is left of each of `values` by a fit without it.

    The higher powers have long tails, so plain least squares would chase a few paths. This is ridge regression towards
    the `usual` coefficients, with the penalty that predicts best the paths that it leaves out.
    """
    n = len(values)
    rest = values - sums @ usual
    scales = np.where(sums.std(axis=0) > 0, sums.std(axis=0), 1)
    left, strengths, right = np.linalg.svd((sums - sums.mean(axis=0)) / scales, full_matrices=False)
    centred = rest - rest.mean()
    along = left.T @ centred
    best = usual, rest
    for penalty in _PENALTIES * n:
        kept = strengths**2 / (strengths**2 + penalty)
        leverage = left**2 @ kept + 1 / n
        residuals = (centred - left @ (kept * along)) / np.maximum(1 - leverage, 1e-12)
        if residuals.var() < best[1].var():
            change = right.T @ (strengths / (strengths**2 + penalty) * along) / scales
            best = usual + change, residuals + (rest - sums @ change).mean()
    return best
