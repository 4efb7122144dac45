"""The stops of a run: output times, and every time at which something switches. Segments lie between them."""

import numpy as np

from .._errors import ModelError
from .._model.expression import Node, walk
from .lowering import Lowering

WINDOWS = 256  # segments over which a rate that uses t is bounded, for thinning
MAX_STEPS = 2**31 - 1


def _is_known(lowering: Lowering, root: Node) -> bool:
    """Whether only fixed and swept parameters decide `root`, at least until an event sets one."""
    leaves = [part for part in walk(root) if not part.args]
    return all(lowering.is_constant(leaf) or (leaf.op == "parameter" and leaf in lowering.state) for leaf in leaves)


def find_stops(lowering: Lowering, outputs: np.ndarray, *, exact: bool, thinned: bool) -> np.ndarray:
    horizon = outputs[-1]
    stops = [np.zeros(1), outputs, *(schedule.times for schedule, _ in lowering.schedules)]
    for root in lowering.thresholds:
        # An exact path wakes at its own switching times. Paths in step must all stop at everyone's.
        if lowering.is_constant(root) or (not exact and _is_known(lowering, root)):
            stops.append(np.ravel(lowering.model._constant(root, lowering.sweep.known(root))))
    if thinned:
        stops.append(np.linspace(0, horizon, WINDOWS + 1))
    times = np.unique(np.concatenate(stops))
    return times[(times >= 0) & (times <= horizon)]


def count_steps(stops: np.ndarray, dt: float) -> np.ndarray:
    """Cut each segment into equal steps no longer than `dt`, give or take rounding."""
    with np.errstate(over="ignore"):
        steps = np.maximum(1, np.ceil(np.diff(stops) / dt * (1 - 1e-10)))
    if steps.sum() > MAX_STEPS:
        raise ModelError(
            f"dt = {dt:g} needs {steps.sum():.3g} steps, over the limit of {MAX_STEPS:,}. Use a larger dt."
        )
    return steps.astype(np.int32)


def scheduled_values(lowering: Lowering, stops: np.ndarray) -> np.ndarray:
    table = np.zeros((len(stops), len(lowering.schedules)))
    for column, (schedule, part) in zip(table.T, lowering.schedules, strict=True):
        levels = schedule.at(stops)
        if part == "slope":
            column[:-1] = np.diff(levels) / np.diff(stops)
        else:
            column[:] = levels if part == "level" else np.minimum(levels, np.append(levels[1:], levels[-1]))
    return table
