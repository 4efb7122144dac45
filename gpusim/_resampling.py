"""Systematic resampling on the host: for splitting, for survival and for a posterior's draws."""

import numpy as np


def systematic(weights: np.ndarray, offset: np.ndarray | float, draws: int | None = None) -> np.ndarray:
    """For weights as (point, particle), return the ancestor of each of a point's `draws`, as a place in all weights.

    Draw j looks at j + `offset` of the way, which may be a column. There are as many draws as particles, unless told.
    """
    points, particles = weights.shape
    n = draws or particles
    running = weights.cumsum(axis=1)
    ends = np.ceil(running / running[:, -1:] * n - offset).astype(np.int64) + np.arange(points)[:, None] * n
    # A draw's ancestor is the number of particles whose offspring end at or before it.
    return np.bincount(ends.ravel(), minlength=points * n + 1)[:-1].cumsum()
