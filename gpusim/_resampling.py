"""Systematic resampling, for the particle filter and for the planner's splitting."""

from types import ModuleType

import numpy as np


def systematic(arrays: ModuleType, weights: np.ndarray, offset: float, draws: int | None = None) -> np.ndarray:
    """For weights as (point, particle), return the ancestor of each of a point's `draws`, as a place in all weights.

    Draw j looks at j + `offset` of the way. There are as many draws as particles, unless told.
    """
    points, particles = weights.shape
    n = draws or particles
    running = weights.cumsum(axis=1)
    ends = arrays.ceil(running / running[:, -1:] * n - offset).astype(np.int64) + arrays.arange(points)[:, None] * n
    # A draw's ancestor is the number of particles whose offspring end at or before it.
    return arrays.bincount(ends.ravel(), minlength=points * n + 1)[:-1].cumsum()
