"""`time=math.inf` for an ODE: what the solution tends to.

A solution only nears its end, and one that seems to rest may be about to leave, as an epidemic does from a trace of
infection. But a stiff solver's steps grow with the time, so it is simply taken to a horizon beyond all time scales.
"""

from collections.abc import Collection

import numpy as np

from .._backend import Backend, Outcome
from .._errors import SimulationError, brief
from .._program.program import Program
from .._state import Batch

_LAST_LOOKS = 4  # which must agree. They span a doubling of the time, and are uneven, so no period fits them all.
_AGREE_WITHIN = 1e-6  # of a value: about the solver's error
_AS_GOOD_AS_GONE = 1e-12  # of its largest value at any look


def looks_among(pauses: np.ndarray) -> np.ndarray:
    """Each makes the solver start afresh. The early ones only show how large a quantity has been."""
    return np.union1d(pauses[::24], pauses[-_LAST_LOOKS:])


def run(backend: Backend, names: Collection[str], program: Program, batch: Batch, worker: int) -> Outcome:
    last = program.settings["outputs"] - 1
    looks = np.flatnonzero(program.tables["slots"][: len(program.stops)] == last)
    seen = []
    with backend.state(program, batch, worker, 1) as state:
        for stop in looks.tolist():
            fault = state.advance(stop)
            if fault or batch.cancel.is_set():
                return Outcome(None, None if batch.cancel.is_set() else fault)
            seen.append(state.outputs[last].copy())
    latest = np.array(seen[-_LAST_LOOKS:])
    final = latest[-1]
    with np.errstate(invalid="ignore"):
        is_gone = np.abs(latest).max(axis=0) <= np.maximum(_AS_GOOD_AS_GONE * np.abs(seen).max(axis=0), 1e-190)
        is_steady = np.isclose(latest, final, rtol=_AGREE_WITHIN, atol=0, equal_nan=True).all(axis=0)
        is_gone &= ~is_steady | (np.abs(final) <= 1e-190)
        is_gone &= np.isfinite(final)
    for name in names:
        if not (is_steady | is_gone)[program.columns_of(name)].all():
            raise SimulationError(
                f"With an infinite time the solution is followed to its end, and {brief(name)} still changes at "
                f"t = {program.stops[-1]:.3g}. Give a finite time, or observe only what comes to an end."
            )
    state.outputs[last] = np.where(is_gone, 0, final)
    values = state.outputs.reshape(*state.outputs.shape[:2], *batch.varied.shape[1:])
    if reduction := batch.reduction:
        values = backend.reduce(reduction.applied(values.reshape(-1, batch.count), batch.start), reduction.paths.start)
    return Outcome(values, None)
