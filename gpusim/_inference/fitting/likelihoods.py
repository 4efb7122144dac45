"""A filter for each of many points, all side by side and each with random numbers of its own.

What a fit does next depends on its seed and on these results alone. So its checkpoint is the list of the results, and a
resumed fit goes through its steps again, at no cost until the list ends.
"""

import collections
import dataclasses
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._ensemble.api import quantities_of
from ..._ensemble.engine import Engine
from ..._ensemble.engines import EngineChoice
from ..._ensemble.host import OutOfTimeError
from ..._ensemble.job import Job
from ..._ensemble.long_steps import warn_of_a_long_step
from ..._ensemble.meanings import check_meanings
from ..._ensemble.options import Hardware, Output, Setup
from ..._ensemble.results.checkpoint import Checkpoint, Saved
from ..._ensemble.supervisor import Supervisor
from ..._errors import ModelError
from ..._files import digest
from ..._model.model import Model, resolve_run
from ..._model.network import resolve, valid_points
from ..._model.sweep import STATE, Sweep, Varied
from ..._program.hooks import Tally
from ..._program.instruments import AUDIT
from ..._program.limits import is_at_a_limit
from ..._program.methods import GILLESPIE
from .. import diagnostics
from ..api import filter_job, filter_seed, reports_for
from ..blocks import find_blocks
from ..bootstrap import Filtered, FilterRun, Wanted
from ..columns import Columns, spanning_quantities
from ..sharing import run_filters
from .unknowns import Unknown, usual_values, varied

POINTS = "fitted.point"  # the dimension of the sweep
CLOCKS = "clocks."  # begins their names in a result
LIMITED = "limited"  # in a result, if any filter stopped at a limit of the method: which did
GRACE = 2.0  # seconds past `max_time`, for work without which there is no answer. A choice: a user would still wait.
_UNEXAMINED = "The time ran out before the answer's `floor` or `dt` was checked. Raise max_time."


class Setting(NamedTuple):
    method: str
    dt: float | None
    refinement: int  # as in `Job`
    particles: int

    @property
    def law(self) -> tuple[object, ...]:
        """What decides the likelihood that is estimated."""
        return self[:3]


@dataclass(frozen=True, eq=False)
class Problem:
    """A call's arguments."""

    model: Model
    source: object
    blocks: object
    setup: Setup
    output: Output
    hardware: Hardware
    supervisor: Supervisor


def refuse_what_the_start_carries(unknowns: Sequence[Unknown], sweep: Sweep) -> None:
    """A state from a fit, or with a value for each path, stands for earlier reports. A new fit would forget those."""
    start = sweep.start
    for unknown in unknowns:
        for name in {unknown.name, unknown.whole} & (start.inherited if start else set()):
            if name in sweep.parameters or (start and start.effective):
                raise ModelError(
                    f"`start` carries {name!r}, and to fit it from there would forget all that came before. Fit all "
                    "the reports together, with no `start`. For a value that changes, give it a schedule."
                )


class Sweeps:
    """Jobs that have a point of their grid for each row of values."""

    def __init__(self, problem: Problem, unknowns: Sequence[Unknown], quantities: dict[str, str]) -> None:
        setup, self.problem, self.unknowns, self.quantities = problem.setup, problem, unknowns, quantities
        network, sweep = resolve_run(problem.model, setup.parameters, setup.start)
        for name in sweep.grid:
            raise ModelError(f"The fit is for one value of each other parameter, and {name!r} has several. Choose one.")
        for unknown in (one for one in unknowns if one.is_count and sweep.start):
            raise ModelError(f"The counts come from `start`, so the initial {unknown.whole!r} cannot be fitted.")
        refuse_what_the_start_carries(unknowns, sweep)
        self.written, self._others = network.written, sweep
        self.reports = reports_for(problem.source, network, sweep)
        self.plain = filter_job(network, sweep, quantities, self.reports, GILLESPIE.name, None, setup)
        usual = self._with(usual_values(network, unknowns)[None], POINTS)
        self.draws, self._network = usual.draws or 1, resolve(self.written, usual)

    def _with(self, values: np.ndarray, along: str) -> Sweep:
        fitted, start = varied(self.written, self.unknowns, values, along), self._others.start
        if start:  # a value that events set is part of a state, and the fitted one replaces it there
            carried: dict[str, Varied] = {STATE + x: part for x, part in fitted.items() if STATE + x in start.values}
            start = dataclasses.replace(start, values=start.values | carried)
        return Sweep(self.written.axes, self._others.parameters | fitted, start)

    def are_valid(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.isfinite(values).all(axis=1) & valid_points(self._network, self._with(values, POINTS))

    def job(self, values: np.ndarray, setting: Setting) -> Job:
        sweep, (method, dt, refinement, _) = self._with(values, POINTS), setting
        network = resolve(self.written, sweep)
        job = filter_job(network, sweep, self.quantities, self.reports, method, dt, self.problem.setup)
        return job.but(refinement=refinement)

    def labelled(self, job: Job, values: np.ndarray, along: str) -> Job:
        """The same job with these values along another dimension, to label results with."""
        return job.but(sweep=self._with(values, along))


class Likelihoods:
    """Each result is a mapping of arrays whose first axis is the point."""

    def __init__(self, problem: Problem, unknowns: Sequence[Unknown], saved: Checkpoint) -> None:
        self.sweeps = Sweeps(problem, unknowns, quantities_of(problem.model, problem.output))
        self.problem, self.saved, self.plain = problem, saved, self.sweeps.plain
        if not saved.is_resumed:
            check_meanings(self.plain, implicit=self.plain.network.written.observations)
        self.table, self.seed = self.sweeps.reports.table(self.plain.network), filter_seed(self.plain)
        self._engines = EngineChoice(problem.hardware, problem.supervisor)
        self._paths_by_backend = collections.Counter[str]()
        self._calls, self.filters, self.failures, self.first_failure = 0, 0, 0, ""
        self.limited: list[np.ndarray] = []  # the values at which filters stopped at a limit of the method
        self.first_limit = ""  # its message

    @property
    def engine(self) -> Engine:
        """Of the last filters."""
        return self._engines.engine

    @property
    def backend(self) -> str:
        """The one that ran most particles."""
        return max(self._paths_by_backend, key=self._paths_by_backend.__getitem__, default=self.engine.name)

    def job(self, values: np.ndarray, setting: Setting) -> Job:
        job = self.sweeps.job(values, setting)
        self.blocks = find_blocks(job, self.problem.blocks)
        return job.but(keeps_parts=True) if spanning_quantities(job, self.blocks) else job

    def remembered(self, values: np.ndarray, about: object, work: Callable[[int], Saved]) -> Saved:
        """`work` takes a seed, and gives "totals" among its results: log-likelihoods, or NaN where the model failed."""
        self._calls += 1
        key, saved = (
            digest(self.seed, self._calls, hashlib.sha256(values.tobytes()).hexdigest(), about)[:16],
            self.saved,
        )
        result = {name.removeprefix(f"{key}/"): array for name, array in saved.state.items() if name.startswith(key)}
        if not result:
            result = work(int(digest(self.seed, self._calls)[:16], 16))
            saved.state |= {f"{key}/{name}": array for name, array in result.items() if saved.path}
            saved.save(lambda: saved.state, if_due=True)
        self.filters += len(result["totals"])
        self.failures += int(np.isnan(result["totals"]).sum())
        return result

    def forget(self, result: Saved) -> None:
        """Drop all but its totals, from the checkpoint too."""
        dropped = [result.pop(name) for name in result.keys() - {"totals"}]
        self.saved.state = {x: kept for x, kept in self.saved.state.items() if not any(kept is one for one in dropped)}

    def filtered(self, job: Job, run: FilterRun) -> tuple[Filtered, np.ndarray]:
        """Also return the log-likelihoods, which are NaN where the model failed."""
        engine = self._engines.for_filters(job, run.filters, run.n)
        found = run_filters(engine, job, run, self.problem.supervisor)
        self._paths_by_backend[engine.name] += run.filters * run.n
        totals = found.shares.sum(axis=(1, 2))
        totals[list(found.faults)] = np.nan
        program = engine.program(job)
        for which, fault in found.faults.items():
            is_first_limit = not self.first_limit and is_at_a_limit(program, fault)
            if self.first_failure and not is_first_limit:
                continue
            own = fault._replace(lane=which * run.n + fault.lane % run.n)
            count = run.n if job.points == run.filters else 1
            message = str(job.error(program, own, 0, count))
            self.first_failure = self.first_failure or message
            if is_first_limit:
                self.first_limit = message
        return found, totals

    def _run(self, values: np.ndarray, setting: Setting, seed: int, wanted: str) -> Saved:
        is_valid, result = self.sweeps.are_valid(values), {"totals": np.full(len(values), np.nan)}
        if not is_valid.all() and not self.first_failure:
            try:
                self.job(values[~is_valid][:1], setting)
            except ModelError as error:
                self.first_failure = str(error)
        if not is_valid.any():
            return result
        job = self.job(values[is_valid], setting)
        job = job.but(instruments=(AUDIT,)) if wanted == "tallies" else job
        table = job.sweep.table(0, setting.particles if job.sweep.draws else 1)[:, None]
        kept = Wanted(final=int(wanted == "tallies"), history=wanted == "histories")
        found, totals = self.filtered(job, FilterRun(self.table, self.blocks, setting.particles, seed, 0, table, kept))
        parts = {}
        if wanted == "tallies":
            parts["tallies"] = found.final[:, self.engine.program(job).measured[AUDIT], 0][:, : len(Tally)]
        if wanted == "histories":
            parts = {"histories": found.history} | {CLOCKS + key: clocks for key, clocks in found.clocks.items()}
        limited = [which for which, fault in found.faults.items() if is_at_a_limit(self.engine.program(job), fault)]
        if limited:
            parts[LIMITED] = np.isin(np.arange(len(totals)), limited)
        result["totals"][is_valid] = totals
        for name, array in parts.items():
            result[name] = np.zeros((len(values), *array.shape[1:]))
            result[name][is_valid] = array
        return result

    def run(self, values: np.ndarray, setting: Setting, wanted: str = "") -> Saved:
        """`wanted` may be "tallies" or "histories"."""
        result = self.remembered(values, [*setting, wanted], lambda seed: self._run(values, setting, seed, wanted))
        self.limited.extend(values[were_limited(result)])
        return result

    def examine(self, values: np.ndarray, setting: Setting, *, is_users_step: bool) -> list[str]:
        """Filter at some points of the answer. Warn of a long step, and return any reasons to doubt the answer."""
        doubts = [doubt.message for doubt in diagnostics.of_the_start(self.plain)]
        supervisor = self.problem.supervisor
        supervisor.deadline = max(supervisor.deadline, supervisor.clock()) + GRACE  # a late answer has its cautions too
        try:
            return doubts + self._examine(values, setting, is_users_step=is_users_step)
        except OutOfTimeError:
            return [*doubts, _UNEXAMINED]

    def _examine(self, values: np.ndarray, setting: Setting, *, is_users_step: bool) -> list[str]:
        job = self.job(values, setting)
        job = job.but(
            checks_floors=not job.is_limit and any(x.is_on_floor for x in self.sweeps.written.observations.values())
        )
        if not (job.checks_floors or (is_users_step and not job.is_limit)):
            return []
        supervisor = self.problem.supervisor
        table = job.sweep.table(0, setting.particles if job.sweep.draws else 1)[:, :, None]
        wanted = Wanted(statistics=True, final=setting.particles)
        found = run_filters(
            self.engine,
            job,
            FilterRun(self.table, self.blocks, setting.particles, self.seed, 0, table, wanted),
            supervisor,
        )
        program = self.engine.program(job)
        if is_users_step:
            means = found.final.mean(axis=2).T
            warn_of_a_long_step(job, program, means, self.filters * setting.particles, supervisor, self.table)
        shares = diagnostics.floor_shares(job, Columns(job, program, self.blocks), found)
        overall = {name: share.mean(axis=1, keepdims=True) for name, share in shares.items()}
        return [doubt.message for doubt in diagnostics.floors(self.plain, overall)]

    def log_likelihoods(self, values: np.ndarray, setting: Setting, replicates: int = 1) -> np.ndarray:
        """As (point, replicate), with −∞ where the model failed."""
        return as_log_likelihoods(self.run(values.repeat(replicates, axis=0), setting)).reshape(-1, replicates)


def were_limited(result: Saved) -> np.ndarray:
    return result[LIMITED] > 0 if LIMITED in result else np.zeros(len(result["totals"]), bool)


def as_log_likelihoods(result: Saved) -> np.ndarray:
    return np.where(np.isnan(result["totals"]), -np.inf, result["totals"])
