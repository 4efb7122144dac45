"""Warnings of results that are computed as asked, and are unlikely to be what was meant."""

import math

import numpy as np

from .._errors import brief, warn
from .._expressions import TRACKERS, Op, contains, walk
from .._model.sweep import STATE
from .._program.instruments import STEP_CHECK
from .._program.methods import METHODS
from .._program.program import Program
from .._program.time.trackers import stored_name
from .job import Job

_UNEVEN = 1.5  # times the usual interval; months differ by less
# Hazard × Δt, by the method's order. A first-order wait is then 0.75 / (1 − e^−0.75), two fifths, too long.
# A second-order step misses the level of a short-lived species by 1 − 1.5 / sinh 1.5, three tenths.
_PLAINLY_TOO_LONG = {1: 0.75, 2: 1.5}
_MOST_CLIPPED = 0.2  # of the firings; the last few of a species are clipped at any step


def warn_of_quantities(job: Job) -> None:
    network, scope = job.network, job.network.written.scope
    for text in job.quantities.values() if not network.axes else ():
        if not text.isidentifier() and contains(
            scope.expression(text, "an observable", is_observable=True), Op.MEAN_OVER, Op.MIN_OVER, Op.MAX_OVER
        ):
            warn(
                f"In {brief(text)}, mean, min and max of one argument are over cells and not over paths or time, and "
                "this model has one cell. For those, estimate var(X), use peak(X), or reduce the results of simulate."
            )
    start = job.sweep.start
    if start is None or not start.has_a_past:
        return
    for part in walk(*job.roots, *(root for event in network.events for root in event.roots)):
        name = f"firings.{part.value}" if part.op == Op.FIRINGS else stored_name(part) if part.op in TRACKERS else None
        if name and STATE + name not in start.values:
            warn(
                f"The run that `start` comes from did not follow this {part.op.value}(...), so here it covers only the "
                "time since then. To cover the whole path, add it to `observe` in that run too."
            )


def warn_of_a_long_first_interval(job: Job) -> None:
    """Outputs at a regular pace look like a series of equal periods."""
    first, *later = np.diff(job.times, prepend=job.sweep.start.latest if job.sweep.start else 0)
    is_regular = bool(later) and max(later) < _UNEVEN * min(later)
    if is_regular and first > _UNEVEN * max(later) and any(contains(root, Op.INCIDENCE) for root in job.roots):
        describe = job.network.calendar.describe
        warn(
            f"Incidence counts from the output before, so the one at {describe(job.times[0])} covers the {first:g} "
            f"since the start, and the others {later[0]:g}. For equal periods, add an output at "
            f"{describe(job.times[0] - later[0])} and leave that one out of the series."
        )


def step_excess(method: str, tallies: np.ndarray) -> np.ndarray:
    """How many times a step is plainly too long, by the tallies along the first axis."""
    exposure, clipped, firings, _ = tallies
    allowed = _PLAINLY_TOO_LONG[min(METHODS[method].order, 2)]
    return np.asarray(np.maximum(exposure / allowed, clipped / (_MOST_CLIPPED * firings + 1)))


def warn_of_a_long_step(job: Job, program: Program, means: np.ndarray) -> None:
    """`means` is (column, point): the mean over the paths at the last output."""
    if STEP_CHECK not in program.measured or job.dt is None:
        return
    exposure, clipped, *_ = tallies = means[program.measured[STEP_CHECK]]
    excess = step_excess(job.method, tallies)
    point = int(np.argmax(excess))
    if not excess[point] > 1:
        return
    longest = np.max(np.diff(program.stops) / program.steps)
    sound = longest / excess[point] / 3
    unit = 10.0 ** math.floor(math.log10(sound))
    if exposure[point] > _PLAINLY_TOO_LONG[min(METHODS[job.method].order, 2)]:
        cause = f"A hazard × Δt reached {exposure[point]:.3g}, so individuals wait too long"
    else:
        cause = f"{clipped[point]:.3g} firings a path found their reactants used up"
    where = f" at {values}" if (values := job.sweep.describe(point)) else ""
    warn(
        f"The step dt = {job.dt:g} is too long for this model{where}. {cause}, and the result is biased. "
        f"Use dt = {unit * math.floor(sound / unit):.1g} or less, or method='gillespie'."
    )
