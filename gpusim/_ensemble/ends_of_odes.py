"""`time=math.inf` for an ODE: what the solution tends to.

A solution only nears its end, and one that seems to rest may be about to leave, as an epidemic does from a trace of
infection. But a stiff solver's steps grow with the time, so it is simply taken to a horizon beyond all time scales.
"""

from collections.abc import Collection

import numpy as np

from .._backend import Backend, Outcome
from .._errors import SimulationError, brief
from .._program.ode.equations import NEGLIGIBLE
from .._program.program import Program
from .._state import Batch

_LAST_CHECKS = 4  # which must agree. They span a doubling of the time, and are uneven, so no period fits them all.
_AGREE_WITHIN = 1e-6  # of a value: about the solver's error
_SLOWING = 0.9  # the most that the last change between them may be of the first. 1/√t has 0.8.
_ROUNDING = 1e-12  # of a value
_EARLY_ONE_IN = 24  # of the times at which paths are checked: one for each 256-fold of the time
_VANISHED = 1e-12  # of its largest value at any check


def check_times_among(pauses: np.ndarray) -> np.ndarray:
    """Each makes the solver start afresh. The early ones only show how large a quantity has been."""
    return np.union1d(pauses[::_EARLY_ONE_IN], pauses[-_LAST_CHECKS:])


def run(backend: Backend, names: Collection[str], program: Program, batch: Batch, worker: int) -> Outcome:
    last = program.settings["outputs"] - 1
    checks = np.flatnonzero(program.tables["slots"][: len(program.stops)] == last)
    seen = []
    with backend.state(program, batch, worker, 1) as state:
        for stop in checks.tolist():
            fault = state.advance(stop)
            if fault or batch.cancel.is_set():
                return Outcome(None, None if batch.cancel.is_set() else fault)
            seen.append(state.outputs[last].copy())
        values = state.outputs
    latest = np.array(seen[-_LAST_CHECKS:])
    sizes = np.abs(latest).max(axis=0)
    with np.errstate(invalid="ignore"):
        is_steady = np.isclose(latest, latest[-1], rtol=_AGREE_WITHIN, atol=0, equal_nan=True).all(axis=0)
        # However slowly it moves, it has to be slowing down: a logarithm never ends.
        changes = np.abs(np.diff(latest, axis=0))
        is_steady &= ~(changes[-1] > np.maximum(_SLOWING * changes[0], _ROUNDING * sizes))
        is_dwindling = ~is_steady & (sizes < _VANISHED * np.abs(seen).max(axis=0))
    is_gone = is_dwindling | (sizes <= NEGLIGIBLE)
    for name in names:
        if not (is_steady | is_gone)[program.columns_of(name)].all():
            raise SimulationError(
                f"With an infinite time the solution is followed to its end, and {brief(name)} still changes at "
                f"t = {program.stops[-1]:.3g}. Give a finite time, or observe only what comes to an end."
            )
    values[last] = np.where(is_gone, 0, latest[-1])
    values = values.reshape(*values.shape[:2], *batch.varied.shape[1:])
    if reduction := batch.reduction:
        values = backend.reduce(reduction.applied(values.reshape(-1, batch.count), batch.start), reduction.paths.start)
    return Outcome(values, None)
