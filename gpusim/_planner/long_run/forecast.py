"""The way of a linear model to its long run, with no paths.

Where individuals act independently, the mean counts x follow x' = J x + b exactly. Their law is Poisson's, a
multinomial, or wider. So the bias of any quantity, over its standard deviation, is at most about the distance of the
means from their limits, each over the root of itself (Cauchy–Schwarz, with the χ² distance of two Poisson laws). A
start at the very means still has to build up its noise, and exp(J t) itself says how far that has come.
"""

from typing import NamedTuple

import numpy as np

from ..._errors import SimulationError
from .drift import Drift, Jacobians, RateDerivatives
from .memory import Memory
from .modes import names_along

LARGEST = 256  # counts. The matrices are dense, and the forecast of so many takes about a second.
_STEPS_A_RELAXATION = 2
_DOUBLINGS = 10  # of a step, to the limit: twice the time that a chain of `LARGEST` equal stages takes
_LAST_CHANGE = 1e-3  # of a step. Below that, rounding could show where the rates span ten decades.
_EMPTY = 1e-6  # a mean count that is taken for none
_LASTING = 0.05  # of a firing's effect, if that much is left in the limit; rounding leaves under 10⁻³


class Forecast(NamedTuple):
    """Arrays are (lane, count)."""

    memory: Memory
    limits: np.ndarray
    peaks: np.ndarray
    first_events: float  # of the busiest path, beyond its long-run rate
    event_rate: float


class LinearModel(NamedTuple):
    """Each lane is a group of its own."""

    drift: Drift
    constant_rates: np.ndarray  # (lane, channel)
    derivatives: RateDerivatives
    jacobians: Jacobians
    matters: np.ndarray  # by count

    def rates(self, counts: np.ndarray) -> np.ndarray:
        rates = self.constant_rates.copy()
        np.add.at(rates.T, self.derivatives.channels, (self.derivatives.values * counts[:, self.derivatives.counts]).T)
        return rates

    def generators(self) -> np.ndarray:
        """By lane, for the counts, then the number 1, and then the events so far."""
        size = self.drift.size
        are_events = self.drift.are_events
        matrices = np.zeros((len(self.constant_rates), size + 2, size + 2))
        matrices[:, :size, :size] = self.jacobians.dense(np.arange(size), size)
        matrices[:, :size, size] = (self.drift.changes @ self.constant_rates.T).T
        matrices[:, -1, size] = self.constant_rates @ are_events
        events_per_capita = self.derivatives.values * are_events[self.derivatives.channels]
        np.add.at(matrices[:, -1].T, self.derivatives.counts, events_per_capita.T)
        return matrices


def _one_step(model: LinearModel, time: float) -> np.ndarray:
    import scipy.linalg

    generators, lanes = np.unique(model.generators(), axis=0, return_inverse=True)
    return np.asarray(scipy.linalg.expm(generators * time)[lanes.ravel()])


def _check_that_it_has_a_limit(model: LinearModel, step: np.ndarray, first: np.ndarray) -> None:
    """Each firing that goes on for ever must be forgotten. If one is not, some total grows or wanders without end."""
    counts = np.flatnonzero(model.matters)
    closed = np.append(counts, model.drift.size)
    far = np.linalg.matrix_power(step[:, closed][:, :, closed], 2**_DOUBLINGS)
    limits = np.zeros((len(first), model.drift.size))
    limits[:, counts] = (far @ first[:, closed, None])[:, :-1, 0]
    is_lasting = ~(np.abs(limits[:, counts]) < 1e30)
    if not is_lasting.any():
        goes_on = model.rates(limits * (limits > _EMPTY)) > 0
        changes = model.drift.changes[counts].toarray()
        # By (lane, count, channel): what one firing leaves of itself in the limit.
        effects = np.abs(far[:, :-1, :-1] @ changes)
        # The same if its changes to several counts did not cancel, which is the scale of the rounding in `effects`.
        parts = np.abs(far[:, :-1, :-1]) @ np.abs(changes)
        is_lasting = ((effects > _LASTING * parts + _EMPTY) & goes_on[:, None]).any(axis=2)
    if is_lasting.any():
        names = names_along(is_lasting.max(axis=0).astype(float), counts, model.drift.name_of)
        raise SimulationError(
            f"The model has no long run within reach: its slowest mode, in {names}, grows or wanders for ever, or "
            "relaxes over 10¹³ times more slowly than its fastest. Give a finite time."
        )


@np.errstate(all="ignore")  # a count may grow past any float
def forecast(model: LinearModel, counts: np.ndarray, relaxation: float) -> Forecast:
    """From the `counts` at the start."""
    time = relaxation / _STEPS_A_RELAXATION
    step = _one_step(model, time)
    state = np.column_stack([counts, np.ones(len(counts)), np.zeros(len(counts))])
    _check_that_it_has_a_limit(model, step, state)

    watched = np.flatnonzero(model.matters)
    own_step = step[:, watched][:, :, watched]
    response = np.eye(len(watched))
    peaks = counts
    changes: list[float] = []
    while len(changes) < 2**_DOUBLINGS and (not changes or changes[-1] > _LAST_CHANGE):
        later_state = (step @ state[:, :, None])[:, :, 0]
        later_response = own_step @ response
        sd = np.sqrt(np.maximum(state, later_state)[:, watched].clip(_EMPTY))
        of_the_means = np.linalg.norm((later_state - state)[:, watched] / sd, axis=1)
        of_the_noise = np.abs(later_response - response) * sd[:, None, :] / sd[:, :, None]
        changes.append(float(max(of_the_means.max(), of_the_noise.max(initial=0), 1e-20)))
        state = later_state
        response = later_response
        peaks = np.maximum(peaks, state[:, :-2])

    # What is left at each step is the sum of the later changes. Past the last, they fall at half the slowest rate.
    end = time * len(changes)
    beyond = Memory.exponential(end, 2 * _STEPS_A_RELAXATION * changes[-1], 2 * relaxation)
    left = np.cumsum(changes[::-1])[::-1] + beyond.values[0]
    memory = Memory(np.append(time * np.arange(len(left)), beyond.times), np.append(left, beyond.values))
    limits = state[:, :-2].clip(0)
    rates = np.nan_to_num(model.rates(limits) @ model.drift.are_events, nan=np.inf)
    first_events = np.nan_to_num(state[:, -1] - rates * end, nan=np.inf).clip(0)
    return Forecast(memory, limits, peaks, float(first_events.max()), float(rates.max()))
