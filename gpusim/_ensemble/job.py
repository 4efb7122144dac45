"""An ensemble as plain data: everything that decides its paths, and nothing about where they run."""

import dataclasses
import functools
import json
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .._backend import Backend
from .._errors import ModelError, SimulationError, brief, check_choice, check_number
from .._expressions import BOOLEAN, COUNTED, TIME, TRACKERS, Node, Op, contains, node, number, walk, where
from .._expressions.distributions import with_means
from .._files import digest, inputs_so_far
from .._model.cells.axes import DIMENSIONS
from .._model.model import Model, from_spec, resolve_run
from .._model.network import Network, Parameter
from .._model.observations import timed_windows
from .._model.scope import Quantity
from .._model.sweep import CONSTANT, DETERMINISTIC, STATE, Start, Sweep, Varied
from .._model.windows import Openings, Window, find_openings
from .._program.instruments import AUDIT, INSTRUMENTS, LIMIT_CHECK, MARTINGALE, STEP_CHECK
from .._program.instruments.control_weights import Controls
from .._program.mass_action import suits_tables
from .._program.methods import METHODS
from .._program.methods.binomial2 import BINOMIAL2
from .._program.ode.build import SOLVER
from .._program.program import Fault, Program, explain
from .._program.request import Request
from .._program.reuse import program_for
from .._program.variants import as_deterministic, with_controls, with_looks, with_step
from .._state import Result, State, with_enough_room
from . import ends_of_odes
from .options import Setup
from .populations import open_end
from .populations.long_run import LongRun
from .populations.outlook import Outlook
from .populations.population import Population, Scheme
from .populations.splitting import Splitting
from .times import check_times

MAX_PATHS = 2**53
_MOST_KEPT_FIRINGS = 64
LOG_WEIGHT, PART = "filter.log_weight", "filter.part"
ON_FLOOR = "filter.on_floor."
# What differs among runs of one problem.
VARIANTS = (
    "method",
    "dt",
    "refinement",
    "instruments",
    "seed",
    "max_events",
    "controls",
    "paths",
    "only",
    "tilted",
    "scheme",
)
# These are stored if they are true.
_FLAGS = (
    "keeps_state",
    "weighed",
    "stratified",
    "keeps_firings",
    "keeps_parts",
    "checks_floors",
    "is_limit",
    "is_steady",
)
_SCHEMES = {"long run": LongRun.from_spec, "splitting": Splitting.from_spec}


def leaves_of(roots: list[Node]) -> list[Node]:
    """All that expressions read of a path at an output."""
    return [part for part in walk(*roots) if part.op in (Op.PARAMETER, Op.WINDOWED, *COUNTED, *TRACKERS)]


@dataclass
class _Shared:
    """What has been worked out for one problem."""

    placed: dict[str, Quantity] = field(default_factory=dict)
    programs: dict[Hashable, Program] = field(default_factory=dict)
    key: str = ""
    outlook: Outlook | None = None
    looks: dict[object, np.ndarray] = field(default_factory=dict)  # with an infinite time, by the step
    rooms: dict[object, float] = field(default_factory=dict)  # that paths have needed, by method and step
    latest: tuple[object, Program] | None = None  # with its steps and controls, which every batch asks for


@dataclass(frozen=True, eq=False)
class Job:
    network: Network
    sweep: Sweep
    quantities: dict[str, str]  # by name, in the rate language
    times: np.ndarray  # the last may be infinite
    method: str
    dt: float | None
    seed: int
    precision: str
    max_events: float
    refinement: int = 1  # each segment's steps are a multiple of this
    instruments: tuple[str, ...] = ()  # see `Request`; `controls` bring their own
    keeps_state: bool = False  # likewise
    keeps_firings: bool = False  # likewise
    weighed: bool = False  # whether a filter runs it: it gives `LOG_WEIGHT`, and an observation's mean for its draw
    keeps_parts: bool = False  # whether it also gives each of `leaves_of` the quantities, as `PART` and its number
    checks_floors: bool = False  # whether it also gives `ON_FLOOR` for each observation that has a floor
    implied_windows: Mapping[str, Window] = field(default_factory=dict)  # by a filter's reports, for its state to carry
    is_limit: bool = False  # whether each draw is replaced by its mean
    controls: Controls | None = None
    stratified: bool = False  # whether paths 2k and 2k + 1 share row k of the draws, and their difference is kept too
    tilted: bool = False  # see `Request`
    is_steady: bool = (
        False  # whether it is about the long run. Its time then means nothing, and its scheme has the times.
    )
    scheme: Scheme | None = None  # makes each of the ensemble's paths a replicate, out of many real ones
    only: tuple[int, ...] | None = None  # the points of the sweep to run, if not all
    paths: int | None = None  # how many a back end is about to run, which decides its layout and nothing else
    inputs: tuple[Path, ...] = field(default_factory=inputs_so_far)  # the files that it was read from
    _shared: _Shared = field(default_factory=_Shared, repr=False)

    def but(self, **changes: Any) -> "Job":
        """Like `dataclasses.replace`. A variant of the same problem shares its programs."""
        if all(getattr(self, name) is value for name, value in changes.items()):
            return self
        shared = self._shared if changes.keys() <= set(VARIANTS) else _Shared()
        return dataclasses.replace(self, **changes, _shared=shared)

    @property
    def placed(self) -> dict[str, Quantity]:
        if not self._shared.placed:
            network = self.network
            placed = {
                name: network.quantity(text, f"the observable {brief(text)}") for name, text in self.quantities.items()
            }
            if self.weighed:
                for name in placed.keys() & network.written.observations.keys():
                    placed[name] = placed[name]._replace(root=with_means(placed[name].root))
                leaves = leaves_of([root for root, _ in placed.values()]) if self.keeps_parts else []
                placed |= {f"{PART}{k}": Quantity(leaf, network.axes.names) for k, leaf in enumerate(leaves)}
                placed[LOG_WEIGHT] = Quantity(network.log_weight, network.axes.names)
                for name, observation in network.written.observations.items():
                    if self.checks_floors and observation.is_on_floor:
                        root = observation.in_cells(observation.is_on_floor, network.placing)
                        placed[ON_FLOOR + name] = Quantity(root, network.axes.names)
            for name in self.quantities:
                placed[name] = self._with_gaps(placed[name])
            self._shared.placed = placed
        return self._shared.placed

    def openings(self, *roots: Node) -> dict[tuple[str, Window], Openings]:
        """Of the windows that these read, by counter and window, for the finite times."""
        times = self.times[np.isfinite(self.times)]
        windows = timed_windows(*roots) if len(times) else []
        return {key: find_openings(*key, times, self.sweep, self.network.calendar) for key in windows}

    def _uncountable(self, root: Node) -> np.ndarray:
        """The times at which a window opens before a start that does not carry its count, or never ends."""
        if not timed_windows(root):
            return np.empty(0)
        is_unknown = np.isinf(self.times)
        for openings in self.openings(root).values():
            is_unknown[: len(openings.of_output)] |= ~openings.are_known[openings.of_output]
        return self.times[is_unknown]

    def uncountable_times(self, name: str) -> np.ndarray:
        return self._uncountable(self.placed[name].root)

    def _with_gaps(self, quantity: Quantity) -> Quantity:
        root = quantity.root
        for time in self._uncountable(root).tolist():
            is_gap = node(Op.EQ, TIME, time) if time < math.inf else self.times[:-1].max(initial=-1e300) < TIME
            root = where(is_gap, number(0) * math.inf, root)
        return quantity._replace(root=root)

    @property
    def roots(self) -> list[Node]:
        return [quantity.root for quantity in self.placed.values()]

    @property
    def audited(self) -> bool:
        return AUDIT in self.instruments

    @property
    def shown_method(self) -> str:
        return DETERMINISTIC if self.is_limit else self.method

    @property
    def is_ode(self) -> bool:
        """The limit of a model with waits is no ODE, and takes steps through their calendar."""
        return self.is_limit and not self.network.waits

    @property
    def is_rough(self) -> bool:
        """Whether an answer hangs on a moment between two steps, as a peak or a threshold does. Its bias may be √Δt."""
        conditions = [event.level for event in self.network.events]
        for reaction in self.network.reactions:
            conditions += [part for part in walk(reaction.rate) if part.op in BOOLEAN]
        on_counts = any(contains(condition, *COUNTED, *TRACKERS) for condition in conditions)
        return on_counts or any(contains(root, *set(TRACKERS) - {Op.INTEGRAL}) for root in self.roots)

    @property
    def is_open_ended(self) -> bool:
        return math.isinf(self.times[-1])

    @functools.cached_property
    def looks(self) -> np.ndarray:
        """The times at which its paths pause to be read, beside the outputs."""
        own = self.scheme.pauses if self.scheme else np.empty(0)
        if not self.is_open_ended:
            return own
        known, key = self._shared.looks, (self.dt, self.max_events)
        if key not in known:
            last = float(self.times[:-1].max(initial=self.sweep.latest_start))
            pauses = open_end.pauses_after(
                last, self.network, self.sweep, self.roots, self.dt, self.max_events, is_ode=self.is_ode
            )
            known[key] = ends_of_odes.check_times_among(pauses) if self.is_ode else pauses
        return np.append(own, known[key][known[key] > own.max(initial=-np.inf) * 1.01])

    @property
    def horizon(self) -> float:
        """No path goes further."""
        return float(self.looks[-1] if self.is_open_ended or (self.is_steady and self.scheme) else self.times[-1])

    @property
    def duration(self) -> float:
        return self.horizon - self.sweep.begin

    @property
    def particles(self) -> int:
        """The real paths that make up each of the ensemble's."""
        return self.scheme.particles if self.scheme else 1

    def outlook(self) -> Outlook:
        if self._shared.outlook is None:
            self._shared.outlook = Outlook(self.network, self.roots)
        return self._shared.outlook

    def population(self, state: State, first: int = 0) -> Population:
        """`first` is the number, in the ensemble, of the state's first path or replicate."""

        def explain(fault: Fault) -> SimulationError:
            in_replicates = fault._replace(lane=fault.lane // self.particles)
            return self.error(state.program, in_replicates, first, state.batch.count // self.particles)

        return Population(state, self.outlook(), list(self.quantities.values()), explain, self.is_open_ended)

    def with_constants(self, values: np.ndarray) -> "Job":
        """`values` is (constant, point). Its quantities can then read each, as `CONSTANT` and its number."""
        grid, names = self.sweep.grid, [f"{CONSTANT}{index}" for index in range(len(values))]
        rows = {
            x: Varied(tuple(grid), (), row.reshape(list(grid.values()))) for x, row in zip(names, values, strict=True)
        }
        parameters = self.network.parameters | dict.fromkeys(names, Parameter((), np.zeros(())))
        sweep = dataclasses.replace(self.sweep, parameters=self.sweep.parameters | rows)
        return self.but(network=dataclasses.replace(self.network, parameters=parameters), sweep=sweep)

    @property
    def can_keep_firings(self) -> bool:
        """A float would overflow on them, and a large network has too many to keep at every output."""
        return self.precision == "double" and 0 < len(self.network.written.scope.reaction_names) <= _MOST_KEPT_FIRINGS

    @property
    def points(self) -> int:
        return self.sweep.points if self.only is None else len(self.only)

    def varied(self, start: int, count: int) -> np.ndarray:
        """The sweep's table for paths start…start + count. In a stratified job both are even."""
        if self.stratified:
            return self.sweep.table(start // 2, count // 2, self.only).repeat(2, axis=2)
        return self.sweep.table(start, count, self.only)

    @property
    def stream_seed(self) -> int:
        return self.sweep.start.reseeded(self.seed) if self.sweep.start else self.seed

    def program(self, backend: Backend) -> Program:
        network = self.network
        method = SOLVER if self.is_ode else METHODS[self.method]
        if network.written.why_no_paths and not self.is_limit:
            raise ModelError(network.written.why_no_paths)
        times = np.append(self.times[:-1], self.horizon)
        instruments = self.instruments if self.controls is None else (*self.instruments, MARTINGALE)
        if self.is_limit and not self.is_ode:
            instruments = (*instruments, LIMIT_CHECK)
        request = Request(
            horizon=self.horizon,
            last_report=float(self.times[:-1].max(initial=self.sweep.begin - 1)) if self.looks.size else None,
            exact=method.is_exact,
            precision=self.precision,
            max_events=self.max_events,
            instruments=instruments,
            for_estimate=self.audited,
            has_limit=self.audited or self.is_limit or STEP_CHECK in self.instruments,
            is_deterministic=self.is_limit,
            is_ode=self.is_ode,
            keeps_state=self.keeps_state,
            keeps_firings=self.keeps_firings,
            tilted=self.tilted,
            weighed=self.weighed,
            tabled=method.reads_tables
            and self.controls is None
            and suits_tables(network, exact=method.is_exact, is_ode=self.is_ode),
        )
        algorithms = backend.exact_algorithms if method.is_exact else ()
        programs, key = self._shared.programs, (self.method, request, algorithms)
        if key not in programs:
            programs[key] = program_for(network, self.sweep, self.placed, times, method, request, algorithms)
        layout = self.paths and (self.paths, self.points, backend.name, backend.workers)
        variant, latest = (key, self.dt, self.refinement, self.controls, self.scheme, layout), self._shared.latest
        if latest is None or latest[0] != variant:
            program = with_looks(programs[key], self.looks) if self.looks.size else programs[key]
            if self.is_ode:
                program = program.with_data({"longest_step": self.dt or math.inf})
            elif self.dt is not None:
                program = with_step(program, self.dt, self.refinement)
            if self.controls is not None:
                program = with_controls(program, network, self.controls, method.order)
            if self.is_limit:
                program = as_deterministic(program)
            elif self.paths and not self.looks.size:  # a path that is split over threads cannot rest
                program = backend.laid_out(program, self.paths, self.points)
            latest = self._shared.latest = variant, program
        room = self._shared.rooms.get((self.method, self.dt), 0)
        return latest[1].with_room(room) if room > latest[1].settings["room"] else latest[1]

    def with_enough_room(self, backend: Backend, run: Callable[[Program], Result]) -> Result:
        """Later runs then begin with what this one needed."""

        def noting(program: Program) -> Result:
            self._shared.rooms[self.method, self.dt] = program.settings["room"]
            return run(program)

        return with_enough_room(self.program(backend), noting)

    @property
    def keeps_clocks(self) -> bool:
        return self.keeps_state and bool(self.network.waits)

    def error(self, program: Program, fault: Fault, start: int, count: int) -> SimulationError:
        point, path = divmod(fault.lane, count)
        row = (start + path) // 2 if self.stratified else start + path
        values = self.sweep.describe(point if self.only is None else self.only[point], row)
        return explain(program, fault, f"path {start + path}" + (f" ({values})" if values else ""), self.network.axes)

    def to_spec(self, *, whole: bool = True) -> dict[str, Any]:
        """A start and controls can be large. Where they only have to be told from others, keys stand for them."""
        spec = {"model": self.network.written.spec, "sweep": self.sweep.to_spec(), "times": self.times.tolist()}
        spec |= {
            name: getattr(self, name) for name in ("quantities", "method", "dt", "seed", "precision", "max_events")
        }
        if self.audited or self.refinement > 1:
            spec["refinement"] = self.refinement
        spec |= dict.fromkeys(self.instruments, True)
        spec |= {name: True for name in _FLAGS if getattr(self, name)}
        if self.sweep.start:
            spec["start"] = self.sweep.start.to_spec() if whole else self.sweep.start.key
        if self.controls:
            spec["controls"] = self.controls.to_spec() if whole else self.controls.key
        if self.scheme:
            spec["scheme"] = self.scheme.to_spec()
        if constants := [part for name, part in self.sweep.parameters.items() if name.startswith(CONSTANT)]:
            spec["constants"] = [part.array.ravel().tolist() for part in constants]
        if baseline := self.network.written.baseline:
            spec["baseline"] = {name: value.to_spec(self.network.axes) for name, value in baseline.items()}
        return spec

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any]) -> "Job":
        start = Start.from_spec(spec["start"]) if "start" in spec else None
        setup = Setup(spec["sweep"], start, spec["seed"], spec["precision"], spec["max_events"], spec.get("baseline"))
        method = DETERMINISTIC if "is_limit" in spec else spec["method"]
        job = make_job(from_spec(spec["model"]), {}, spec["times"], method, spec["dt"], setup)
        job = job.with_constants(np.array(spec["constants"])) if "constants" in spec else job
        job = job.but(quantities=dict(spec["quantities"]))
        job = job.but(scheme=_SCHEMES[spec["scheme"]["kind"]](spec["scheme"])) if "scheme" in spec else job
        job = job.but(controls=Controls.from_spec(spec["controls"])) if "controls" in spec else job
        job = job.but(instruments=tuple(name for name in INSTRUMENTS if name in spec))
        return job.but(**{name: spec[name] for name in ("refinement", *_FLAGS) if name in spec})

    @property
    def problem_key(self) -> str:
        """Names the model, its parameters and what is asked of it."""
        if not self._shared.key:
            spec = self.to_spec(whole=False)
            self._shared.key = digest(
                json.dumps({name: spec[name] for name in spec if name not in (*VARIANTS, *INSTRUMENTS)})
            )
        return self._shared.key


def make_job(
    model: Model, quantities: Mapping[str, str], times: object, method: str, dt: float | None, setup: Setup
) -> Job:
    network, sweep = resolve_run(model, setup.parameters, setup.start, setup.baseline)
    return job_for(network, sweep, quantities, times, method, dt, setup)


def job_for(
    network: Network,
    sweep: Sweep,
    quantities: Mapping[str, str],
    times: object,
    method: str,
    dt: float | None,
    setup: Setup,
) -> Job:
    """For a model that has been resolved with `setup` already."""
    is_limit = check_choice("method", method, [*METHODS, DETERMINISTIC]) == DETERMINISTIC
    if sweep.start and not is_limit and any((sweep.start.values[name].array % 1).any() for name in network.species):
        raise ModelError(
            "`start` comes from the deterministic method, and its counts are not whole. Go on with that method, or "
            "round them, as in start.round()."
        )
    if is_limit:
        method = BINOMIAL2.name
    elif METHODS[method].is_exact:
        if dt is not None:
            raise ModelError("Gillespie's method is exact and takes no dt. Drop it, or choose method='binomial'.")
    elif dt is None:
        raise ModelError(f"The method {method!r} needs a step dt. gpusim.plan finds one for a target error.")
    job = Job(
        network=network,
        sweep=sweep,
        quantities=dict(quantities),
        times=check_times(times, network, sweep),
        method=method,
        dt=None if dt is None else check_number("`dt`", dt, positive=True),
        seed=setup.drawn_seed(),
        precision="double" if is_limit else setup.precision,  # a float would stall on small steps
        is_limit=is_limit,
        max_events=min(float(setup.max_events), 2.0**52),
    )
    if is_limit and job.is_open_ended and not job.is_ode:
        raise ModelError("The deterministic method follows waits through a calendar. Give it a long, finite time.")
    taken = {*sweep.parameters, *sweep.grid, *DIMENSIONS, *network.axes.names} - {"observable"}
    for name in job.placed:
        is_the_coordinate = name in sweep.parameters and quantities[name] == name
        if (
            (name in taken and not is_the_coordinate)
            or name.startswith(STATE)
            or (name == "date" and network.calendar.start)
        ):
            raise ModelError(f"The results use the name {name!r} for a coordinate. Give the observable another.")
    return job
