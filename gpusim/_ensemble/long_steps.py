"""Warns of a step that the user chose, and that is plainly too long.

There are two signs. The paths tally their largest hazard × Δt, and the firings that found nobody left. But a small
error in each step also adds up where counts grow, so the steps are also taken with no noise, whole and halved.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from .._errors import SimulationError, warn
from .._program.hooks import Tally
from .._program.instruments import STEP_CHECK
from .._program.methods import METHODS
from .._program.program import Program
from .._program.variants import as_limit, with_reports, with_steps
from .._state import State
from .host import Host, OutOfTimeError, advance
from .job import Job
from .supervisor import Supervisor

# Hazard × Δt, by the method's order. A first-order wait is then 0.75 / (1 − e^−0.75), two fifths, too long.
# A second-order step misses the level of a short-lived species by 1 − 1.5 / sinh 1.5, three tenths.
_PLAINLY_TOO_LONG = {1: 0.75, 2: 1.5}
_PLAIN_BIAS = 0.3  # of a species' largest count, like those
_MOST_CLIPPED = 0.2  # of the firings; the last few of a species are clipped at any step
_POINTS = 8  # of a sweep, that are tried with no noise: one vector
_PROBES = 16  # outputs at which they are compared
_FREE_WORK = 2**15  # steps × channels that take about a millisecond
_PATHS_THAT_PAY = 512  # a run of so many takes ten times as long as the three vectors of the check


class _Finding(NamedTuple):
    excess: float  # how many times too long the step is
    point: int
    cause: str


def _most_exposure(method: str) -> float:
    return _PLAINLY_TOO_LONG[min(METHODS[method].order, 2)]


def step_excess(method: str, tallies: np.ndarray) -> np.ndarray:
    """How many times a step is plainly too long, by the tallies along the first axis."""
    by_exposure = tallies[Tally.EXPOSURE] / _most_exposure(method)
    by_clipping = tallies[Tally.CLIPPED] / (_MOST_CLIPPED * tallies[Tally.FIRINGS] + 1)
    return np.asarray(np.maximum(by_exposure, by_clipping))


def _by_tallies(job: Job, tallies: np.ndarray) -> _Finding:
    excess = step_excess(job.method, tallies)
    point = int(np.argmax(excess))
    exposure = tallies[Tally.EXPOSURE, point]
    cause = f"{tallies[Tally.CLIPPED, point]:.3g} firings a path found their reactants used up"
    if exposure > _most_exposure(job.method):
        cause = f"A hazard × Δt reached {exposure:.3g}, so individuals wait too long"
    return _Finding(float(excess[point]), point, cause)


def _totals(job: Job, state: State) -> np.ndarray:
    """Of each species over the cells, as (probe, species, lane). The first probe is the start."""
    stops = state.program.output_stops
    probes = np.union1d([0], stops[np.linspace(len(stops) - 1, 0, min(_PROBES, len(stops))).astype(int)])
    totals = []
    for stop in probes.tolist():
        if advance(state, stop):
            raise SimulationError("The steps fail with no noise.")
        totals.append(state.counts[: len(job.network.species)].sum(axis=1))
    return np.array(totals)


def _by_halving(job: Job, reports: np.ndarray | None, supervisor: Supervisor) -> _Finding:
    host = Host(supervisor)
    program = as_limit(host.program(job.but(paths=None)))
    if reports is not None:
        program = with_reports(program, reports)
    points = np.unique(np.linspace(0, job.sweep.points - 1, _POINTS).astype(int))
    varied = job.sweep.table(0, 1, points.tolist())
    order = METHODS[job.method].order

    def totals(parts: int) -> np.ndarray:
        """With each step cut into so many parts."""
        finer = with_steps(program, parts * program.steps, parts * job.refinement)
        return host.with_paths(finer, varied, 0, lambda state: _totals(job, state))

    whole = totals(1)
    halved = totals(2)
    largest = np.maximum(whole, halved).max(axis=0)
    with np.errstate(invalid="ignore"):
        scale = largest + 3 * np.sqrt(largest + 1)  # noise blurs a few individuals
        by_probe = np.abs(whole - halved) / (1 - 2.0**-order)
        if (by_probe > _PLAIN_BIAS * scale).any():
            # An event that has acted under one step and not under the other leaves a gap, which noise would smooth
            # away. That shows between one pair of steps only, and a bias shows between the next pair too.
            by_probe = np.minimum(by_probe, np.abs(halved - totals(4)) / (2.0**-order - 4.0**-order))
        bias = by_probe.max(axis=0)
        shares = np.nan_to_num(bias / scale)
    species, lane = np.unravel_index(shares.argmax(), shares.shape)
    cause = (
        f"With no noise it misses {job.network.species[species].partition('.')[0]} by about "
        f"{bias[species, lane]:,.0f}, where that reaches {largest[species, lane]:,.0f}"
    )
    return _Finding(float(shares.max() / _PLAIN_BIAS) ** (1 / order), int(points[lane]), cause)


def warn_of_a_long_step(
    job: Job, program: Program, means: np.ndarray, paths: int, supervisor: Supervisor, reports: np.ndarray | None = None
) -> None:
    """`means` is (column, point): the mean over the paths at the last output. A filter's job needs its `reports`."""
    if STEP_CHECK not in program.measured or job.dt is None:
        return
    found = _by_tallies(job, means[program.measured[STEP_CHECK]])
    work = program.steps.sum() * (job.network.channels * job.network.cells + program.settings["links"])
    is_cheap = work <= _FREE_WORK or paths * job.points >= _PATHS_THAT_PAY
    if found.excess <= 1 and is_cheap and not job.is_open_ended and not supervisor.stopped:
        with contextlib.suppress(SimulationError, OutOfTimeError):  # the run itself has its result
            found = _by_halving(job, reports, supervisor)
    if not found.excess > 1:
        return
    suggested = np.max(np.diff(program.stops) / program.steps) / found.excess / 3
    unit = 10.0 ** math.floor(math.log10(suggested))
    where = f" at {values}" if (values := job.sweep.describe(found.point)) else ""
    warn(
        f"The step dt = {job.dt:g} is too long for this model{where}. {found.cause}, and the result is biased. "
        f"Use dt = {unit * math.floor(suggested / unit):g} or less, or method='gillespie'."
    )
