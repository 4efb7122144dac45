"""The paper's other algorithms, in plain NumPy. They are slow, and are meant for reading and for checking a simulator.

Each takes a NumPy generator, so that a seed repeats it.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

__all__ = ["first_reaction", "synchronous_agents", "tau_leaping"]


def _steps(time: float, dt: float) -> np.ndarray:
    count = max(1, int(np.ceil(time / dt * (1 - 1e-10))))
    return np.full(count, time / count)


def first_reaction(
    propensities: Callable[[np.ndarray], ArrayLike],
    stoichiometry: ArrayLike,
    initial: ArrayLike,
    time: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return the counts at `time`, exactly: each reaction draws a waiting time, and the earliest fires.

    `initial` is (path, species) and `stoichiometry` is (reaction, species). `propensities` maps counts, as
    (path, species), to rates, as (path, reaction).
    """
    counts, changes = np.array(initial, np.int64), np.asarray(stoichiometry)
    now, going = np.zeros(len(counts)), np.arange(len(counts))
    while going.size:
        rates = np.asarray(propensities(counts[going]), float)
        with np.errstate(divide="ignore"):
            waits = rng.standard_exponential(rates.shape) / np.abs(rates)
        now[going] += waits.min(axis=1)
        fires = now[going] <= time
        going = going[fires]
        counts[going] += changes[waits.argmin(axis=1)[fires]]
    return counts


def synchronous_agents(
    rates: Callable[[np.ndarray], ArrayLike], initial: ArrayLike, time: float, dt: float, rng: np.random.Generator
) -> np.ndarray:
    """Return the states at `time` by Algorithm 1: in each step, each two-state agent flips with chance 1 − exp(−w Δt).

    `initial` is (path, agent), of 0 and 1. `rates` maps such states to each agent's own rate w of flipping.
    """
    states = np.array(initial, np.int8)
    for step in _steps(time, dt):
        states ^= rng.random(states.shape) < -np.expm1(-np.asarray(rates(states)) * step)
    return states


def tau_leaping(
    propensities: Callable[[np.ndarray], ArrayLike],
    stoichiometry: ArrayLike,
    initial: ArrayLike,
    time: float,
    dt: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return the counts at `time`, with a Poisson number of firings in each step. Arguments are as in `first_reaction`.

    Poisson draws have no upper bound, so counts can go negative: the flaw that binomial steps avoid. A negative
    propensity counts as 0.
    """
    counts = np.array(initial, np.int64)
    for step in _steps(time, dt):
        counts += rng.poisson(np.maximum(propensities(counts), 0) * step) @ np.asarray(stoichiometry)
    return counts
