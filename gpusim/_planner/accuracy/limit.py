"""The deterministic limit of a question, on a ladder of steps.

It is the paths' own program with each draw replaced by its mean, so it has their events, schedules and sweep. It has no
noise, and one path of it is cheap, so it can go to far finer steps than an ensemble can. That makes it a check from
outside the ensembles' ladder: it tells where that ladder may start and, where counts are large, what bias a step has.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._ensemble.host import Host, advance
from ..._ensemble.job import Job
from ..._errors import SimulationError
from ..._program.hooks import Tally
from ..._program.instruments import AUDIT
from ..._program.methods import METHODS
from ..._program.sampling import SATURATED_ABOVE
from ..._program.time.timeline import MAX_STEPS, count_steps
from ..._program.variants import as_limit, with_outputs, with_steps
from ..._state import State
from ..cost.work import slots_a_step

BASE_STEPS = (
    16  # the base mesh has at least so many, so that its probes outline a solution; each level cuts them evenly
)
_MOST_PROBES = 64  # times at which the counts are kept: four for each of those steps, where events add more
_MOST_DRAWS = 16  # rows of a table: one vector. The ladder's own paths read them all.
_FREE_WORK = 2**15  # steps × cells that take a few milliseconds
_FAR_FINER = 8  # times; a first-order bias is then an eighth, and so small beside the one that is judged
_SETTLED_WITHIN = 0.4  # of a species' range; further from a far finer level, the bias follows no power of the step
_LONGEST_SEARCH = 2**11  # times finer than the first sound level; a limit that has not settled by then may be chaotic
_MOST_SEARCH_STEPS = 2**19  # its far finer level then takes about a second
MOST_CLIPPED = 0.01  # of the firings; the last few of a species are clipped at any step, and stay below that


class Level(NamedTuple):
    values: np.ndarray  # (column, point), at the horizon
    totals: np.ndarray  # (probe, species, lane), over all patches
    events: float  # of one path at every point together
    sound: bool  # whether no draw was saturated, and few were clipped


class Limit:
    """A level is named by its refinement: the steps that it makes for each of the base mesh's."""

    def __init__(self, job: Job, host: Host, method: str) -> None:
        job = job.but(method=method, dt=None, instruments=(AUDIT,), controls=None)
        self.job = job if job.precision == "double" else job.but(precision="double")  # a float would stall
        self.method, self.order, self.host = method, METHODS[method].order, host
        program = host.program(self.job)
        self.observables = len(job.quantities)
        self.varied = job.sweep.table(0, min(job.sweep.draws, _MOST_DRAWS) or 1)
        self.lanes = self.varied.shape[1] * self.varied.shape[2]
        rows = max(program.settings["counts"], job.network.channels)
        self.work = (rows + program.settings["links"]) * math.ceil(self.lanes / 8)

        stops = program.stops
        counts = count_steps(stops, job.duration / BASE_STEPS)
        self.base_dt, self.base_steps = float(np.max(np.diff(stops) / counts)), int(counts.sum())
        # Probes lie on the base mesh, and so leave every level's steps as they are.
        at_stops = np.append(0, np.cumsum(counts))
        at_probes = np.unique(np.linspace(0, self.base_steps, _MOST_PROBES).round())
        self.probes = np.unique(np.interp(at_probes, at_stops, stops))
        self.program = as_limit(with_outputs(program, self.probes))
        self._base = np.diff(np.interp(self.program.stops, stops, at_stops)).round().clip(1)
        self.levels: dict[int, Level] = {}
        self.settled = False

    def level(self, refinement: int) -> Level:
        if refinement not in self.levels:
            if refinement * self.base_steps > MAX_STEPS:
                raise SimulationError(f"{self.method} would need over {MAX_STEPS:,} steps. Use method='gillespie'.")
            program = with_steps(self.program, self._base * refinement, refinement)
            self.levels[refinement] = self.host.with_paths(program, self.varied, 0, self._solve)
        return self.levels[refinement]

    def _solve(self, state: State) -> Level:
        totals = []
        with np.errstate(all="ignore"):
            for stop in state.program.output_stops.tolist():
                advance(state, stop)
                totals.append(state.counts[: len(self.job.network.species)].sum(axis=1))
            final = state.outputs[-1].reshape(-1, *self.varied.shape[1:])
            exposure, clipped, firings, hops = final[state.program.measured[AUDIT]][: len(Tally)]
            saturated = exposure.max() > SATURATED_ABOVE or (clipped > MOST_CLIPPED * firings + 0.01).any()
            events = float((firings + hops).mean(axis=-1).sum())
            return Level(final.mean(axis=-1), np.array(totals), events, state.program.exact_steps or not saturated)

    @property
    def finest(self) -> Level:
        return self.levels[max(self.levels)]

    def is_cheap(self, refinement: int) -> bool:
        steps = refinement * self.base_steps
        return steps * (self.work + slots_a_step(self.job, self.program, steps) * self.job.network.cells) <= _FREE_WORK

    def deepen(self, refinement: int) -> None:
        while max(self.levels) < refinement:
            self.level(2 * max(self.levels))

    def settle(self, most_steps: float, *, thorough: bool = True) -> int | None:
        """Return the coarsest refinement whose solution is like a far finer one's, or None if it has too many steps."""
        aliased_below = self.base_dt * self.program.forcing_pace / self.order
        refinement, first_sound = 2 ** math.ceil(math.log2(max(aliased_below, 1))), None
        while refinement * self.base_steps <= most_steps or refinement == 1:
            if not self.level(refinement).sound:
                refinement *= 2
                continue
            first_sound = first_sound or refinement
            self.deepen(refinement * (_FAR_FINER if thorough else 2))
            while thorough and self.is_cheap(2 * max(self.levels)):
                self.deepen(2 * max(self.levels))
            if _distance(self.level(refinement), self.finest) <= _SETTLED_WITHIN:
                self.settled = True
                return refinement
            if refinement >= _LONGEST_SEARCH * first_sound or refinement * self.base_steps >= _MOST_SEARCH_STEPS:
                return min(4 * first_sound, refinement)
            refinement *= 2
        return None

    def value(self, order: float) -> np.ndarray:
        """Each column at a step of 0, by Richardson's extrapolation."""
        fine, coarse = self.finest.values, self.level(max(max(self.levels) // 2, 1)).values
        with np.errstate(invalid="ignore"):
            return fine + (fine - coarse) / (2**order - 1)

    def bias_bound(
        self, first: int, rough: bool, contrast: Callable[[np.ndarray], np.ndarray] = np.asarray
    ) -> "BiasEnvelope":
        """Where an answer hangs on a moment between steps, the bias is a sawtooth, and more levels outline it."""
        order, top = 1 if rough else self.order, max(self.levels)
        for refinement in [power for power in self.levels if rough and power.bit_count() == 1]:
            if max(first, 2) <= refinement < top // 2:
                self.level(3 * refinement // 2)
        refinements = sorted(refinement for refinement in self.levels if refinement >= first)
        with np.errstate(invalid="ignore"):
            biases = np.array([self.levels[refinement].values - self.value(order) for refinement in refinements])
            biases = np.abs(contrast(biases[:, : self.observables].reshape(len(refinements), -1)))
        biases = np.nan_to_num(biases, nan=0, posinf=0)
        # Between the levels a sawtooth can be higher than at any of them, and a curve can bend.
        return BiasEnvelope(np.array(refinements), biases * (1.5 if rough else 1.05), order)


class BiasEnvelope(NamedTuple):
    """The limit's bias at any refinement, at the worst that the levels near it imply."""

    refinements: np.ndarray
    biases: np.ndarray  # (level, entry)
    order: float

    def at(self, refinement: float) -> np.ndarray:
        near = min(refinement, max(self.refinements[-1] / 4, self.refinements[0]))  # the finest levels define 0
        ratios = self.refinements / near
        scales = np.where(ratios > 0.5, np.minimum(ratios, 4), 0) ** self.order
        return (self.biases * scales[:, None]).max(axis=0) * (near / refinement) ** self.order


def _distance(coarse: Level, fine: Level) -> float:
    """The furthest that two solutions part, over each species' range. The root allows for what noise would blur."""
    with np.errstate(invalid="ignore"):
        spread = np.ptp(fine.totals, axis=0) + 3 * np.sqrt(fine.totals.max(axis=0) + 1)
        return float(np.nan_to_num(np.abs(coarse.totals - fine.totals) / spread, nan=np.inf).max())
