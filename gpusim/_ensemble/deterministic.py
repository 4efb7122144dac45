"""`method="deterministic"` for a model with waits, which is no ODE.

It takes second-order steps through the waits' calendar, with each draw replaced by its mean, and halves them until
nothing changes. That alone would prove little, so there are three more checks:

- Steps that pass over a pulse agree with each other. So the ladder starts at a step that sees every pulse.
- So do steps that are saturated, where each empties a species. Such a level does not count.
- Every level drops the same far tail of a wait. So a level is run again with more of it dropped, and the answer must
  not hang on that.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._errors import SimulationError
from .._model.sweep import DETERMINISTIC
from .._program.hooks import Tally
from .._program.instruments import LIMIT_CHECK
from .._program.program import Fault, Program
from .._program.sampling import SATURATED_ABOVE
from .._program.time.timeline import count_steps
from .._program.variants import with_shorter_tails
from .._program.waits.booking import NEGLIGIBLE, SHORTER_TAILS
from .._state import State
from .host import Host, OutOfTimeError, advance
from .job import Job
from .options import Hardware
from .supervisor import Supervisor

TOLERANCE = 1e-5
# For the last pair of levels and the pair before, in tolerances. Where a threshold is crossed between steps, two levels
# may agree by chance.
_SMOOTH_GAPS = (1, 8)
_NON_SMOOTH_GAPS = (0.25, 2)
_SECOND_ORDER = (3.7, 4.8)  # times a gap is the one before it. It is a little over 4, as the steps more than double.
_MOST_EXTRAPOLATED = 100  # tolerances. A part of first order that hides in such a gap leaves about two.
_SMALL = 1e-3  # of a quantity's largest value. Below that, its error is judged as if it were so large.
_TINY = 1e-9  # likewise, for what has died out. If that comes back, its error shows then.
_FEWEST_STEPS = 16
_MOST_STEPS = 2**22  # a calendar has no more slots
_MOST_CLIPPED = 1e-3  # of the firings. A species that is used up loses one step's, and such a model needs more steps.
_MOST_FAULTS = 3  # of levels in a row. A fault that only a long step causes is gone by then.
_TAIL_SPREAD = 10  # an individual who is dropped from a wait may move a count by so many, as in a burst
_WORK_OF_A_HOP = 30  # it takes a dozen rounds or more, twice a step
_WORK_PAST_THE_END = 20  # of a slot that a kept state needs. Its chance is worked out afresh in each step.
_SLOTS_AN_E_FOLD = 256  # of the time past the end, as `Mesh` lays them

Allowance = Callable[[np.ndarray], np.ndarray]  # how far each of a level's values may be off


class _Level(NamedTuple):
    values: np.ndarray  # (time, column, lane)
    fault: Fault | None
    exposure: float  # the largest hazard × Δt
    is_clipped: bool
    most_waiting: np.ndarray  # by lane

    @property
    def is_saturated(self) -> bool:
        return self.exposure > SATURATED_ABOVE or self.is_clipped


def on_the_cpu(method: str | None, hardware: Hardware) -> Hardware:
    """The kernels have no samplers that give means."""
    return dataclasses.replace(hardware, backend="cpu", threads=1) if method == DETERMINISTIC else hardware


def _relative_allowance(values: np.ndarray) -> np.ndarray:
    sizes = np.abs(np.where(np.isfinite(values), values, 0))
    return np.asarray(TOLERANCE * np.maximum(sizes, _SMALL * sizes.max(axis=0) + _TINY))


def _distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    agree = (first == second) | (np.isnan(first) & np.isnan(second))
    with np.errstate(invalid="ignore"):
        return np.where(agree, 0, np.nan_to_num(np.abs(first - second), nan=np.inf, posinf=np.inf))


def _work_of_a_step(job: Job, program: Program, dt: float) -> float:
    """In visits to a slot of a calendar, each of which takes about as long as an exact event."""
    assert program.mesh is not None
    network = job.network
    within = sum(min(stretch, job.duration) for stretch in program.mesh.visited) / dt
    work: float = len(network.reactions) + len(network.waits) + _WORK_OF_A_HOP * len(network.hops)
    work += within * (_WORK_OF_A_HOP if any(name in network.waiting for _, name in network.hops) else 1)
    for stretch in program.mesh.visited if job.keeps_state else ():
        beyond = _SLOTS_AN_E_FOLD * np.log1p(stretch / dt / _SLOTS_AN_E_FOLD)
        work += _WORK_PAST_THE_END * beyond * min(stretch / job.duration, 1)
    return float(work)


def longest_step(job: Job, supervisor: Supervisor) -> float:
    """The longest that cannot pass over a pulse in a rate."""
    return float(Host(supervisor).program(job.but(dt=None)).settings["longest_step"])


@dataclasses.dataclass
class Ladder:
    """`prepare` adds any data that the job's program needs, and `judged` names the quantities that have to converge."""

    job: Job
    supervisor: Supervisor
    prepare: Callable[[Program], Program] = lambda program: program
    judged: list[str] | None = None
    allowance: Allowance = _relative_allowance

    def _solve(self, program: Program) -> _Level:
        shown = np.concatenate([program.columns_of(name) for name in self.judged or self.job.placed])

        def solve(state: State) -> _Level:
            fault = advance(state, len(state.program.stops) - 1)
            *tallies, most_waiting = state.outputs[-1, program.measured[LIMIT_CHECK]].copy()
            is_clipped = bool((tallies[Tally.CLIPPED] > _MOST_CLIPPED * tallies[Tally.FIRINGS]).any())
            return _Level(state.outputs[:, shown], fault, tallies[Tally.EXPOSURE].max(), is_clipped, most_waiting)

        varied = self.job.sweep.table(0, self.job.sweep.draws or 1)
        try:
            return Host(self.supervisor).with_paths(program, varied, 0, solve)
        except OutOfTimeError:
            raise self.supervisor.exit() from None

    def _check_reach(self, program: Program, dt: float, cause: str) -> None:
        """Refuse a step that would take too many, or more work than `max_events` events."""
        steps = self.job.duration / dt
        work = steps * _work_of_a_step(self.job, program, dt)
        if steps + len(program.stops) > _MOST_STEPS:
            remedy = "Shorten the time"
        elif work > self.job.max_events:
            remedy = f"Raise max_events (--max-events) above {work:.1e}, shorten the time"
        else:
            return
        raise SimulationError(
            f"The deterministic method takes even steps in a model with waits, and this one needs {steps:.1e} or more: "
            f"{cause}. {remedy}, or write each wait as a rate, with `stages`, which makes the model an ODE."
        )

    def _tail_error(self, program: Program, level: _Level) -> np.ndarray:
        """What dropping more of the waits' tails does to each value. That is far more than the usual cut does."""
        return _distances(level.values, self._solve(with_shorter_tails(program)).values)

    def _check_tails(self, level: _Level, errors: np.ndarray) -> None:
        dropped = NEGLIGIBLE * SHORTER_TAILS * level.most_waiting
        if (errors > _TAIL_SPREAD * (dropped + self.allowance(level.values))).any():
            raise SimulationError(
                f"The deterministic solution hangs on the last {NEGLIGIBLE:g} of those who wait, which a calendar "
                "does not follow. Write each wait as a rate, with `stages`, which makes the model an ODE."
            )

    def _step_of(self, program: Program, base: float, refinement: float) -> float:
        """On average, since short segments have shorter ones."""
        return float(self.job.duration / count_steps(program.stops, base).sum() / refinement)

    def _refinement_that_serves(self, gaps: list[float], refinement: int) -> int | None:
        """`gaps` lie between the levels so far, in tolerances."""
        last_allowed, earlier_allowed = _NON_SMOOTH_GAPS if self.job.is_rough else _SMOOTH_GAPS
        if gaps[-1] <= last_allowed and gaps[-2] <= earlier_allowed:
            return refinement
        # The finest levels cost most of the work, and once the order has shown itself they tell nothing new.
        is_second_order = _SECOND_ORDER[0] * gaps[-1] < gaps[-2] < _SECOND_ORDER[1] * gaps[-1]
        if self.job.is_rough or not is_second_order or gaps[-1] > _MOST_EXTRAPOLATED:
            return None
        error = gaps[-1] / 3  # of the last level
        return math.ceil(refinement * math.sqrt(max(error, 1)))

    def fine_job(self) -> Job:
        """With a step that is no longer than the job's own, if it has one."""
        if self.job.duration == 0:
            return self.job.but(dt=1.0)
        job = self.job.but(keeps_state=False)  # which would cost most of the work, and changes no value
        host = Host(self.supervisor)
        program = host.program(job.but(dt=None))
        # It takes three levels to converge, and the third has seven times the steps of the first.
        base = min(job.duration / _FEWEST_STEPS, 7 * (job.dt or np.inf), program.settings["longest_step"])
        cause = "`dt` is short, or a rate changes quickly with t"
        refinement = 0
        faults = 0
        hazard = np.inf
        gaps = [np.inf]
        coarse: tuple[Program, _Level] | None = None
        while True:
            refinement = 2 * refinement + 1  # on nested meshes a threshold would often be noticed at the very same time
            dt = self._step_of(program, base, refinement)
            self._check_reach(program, dt, cause)
            program = self.prepare(host.program(job.but(dt=base / refinement, refinement=refinement)))
            level = self._solve(program)

            faults = faults + 1 if level.fault else 0
            if level.fault and faults >= _MOST_FAULTS:
                raise job.error(program, level.fault, 0, job.sweep.draws or 1)
            if level.fault or level.is_saturated:
                cause = "a reaction uses up its reactant within each step"
                if level.exposure > SATURATED_ABOVE and not level.fault:
                    earlier_hazard = hazard
                    hazard = level.exposure * refinement / base
                    cause = f"it is stiff, with {hazard:.2g} events a head in a unit of time"
                    if earlier_hazard < 1.1 * hazard:  # so the hazard is the model's, and no artefact of the step
                        self._check_reach(program, SATURATED_ABOVE / hazard, cause)
                coarse = None
                gaps = [np.inf]
                continue

            if coarse is not None:
                tail_error = self._tail_error(*coarse)
                allowed = self.allowance(level.values) + np.where(np.isfinite(tail_error), tail_error, 0)
                gaps.append(float((_distances(coarse[1].values, level.values) / allowed).max()))
                cause = f"the solution still changes by {gaps[-1]:.2g} times the tolerance when the step is halved"
                if enough := self._refinement_that_serves(gaps, refinement):
                    self._check_tails(coarse[1], tail_error)
                    self._check_reach(program, self._step_of(program, base, enough), cause)
                    return self.job.but(dt=base / enough, refinement=enough)
                if 1.5 * gaps[-1] < gaps[-2] < _SECOND_ORDER[1] * gaps[-1]:  # it converges, and no faster than that
                    self._check_reach(program, dt / math.sqrt(gaps[-1] / 3), cause)
            coarse = program, level


def with_a_fine_step(job: Job, supervisor: Supervisor, prepare: Callable[[Program], Program] = lambda x: x) -> Job:
    """Any job but a deterministic one with waits is left as it is."""
    return Ladder(job, supervisor, prepare).fine_job() if job.is_limit and not job.is_ode else job
