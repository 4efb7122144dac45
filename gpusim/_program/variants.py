"""The same code with other data: other outputs, steps, stops, constants or tables."""

import dataclasses

import numpy as np

from .._model.network import Network
from .code import PRECISIONS
from .instruments.control_weights import Controls
from .program import Data, Program, table, tables_of
from .time.timeline import count_steps, mesh_table

# Values of the setting `limit`, which is 0 for random paths.
ROUGH_LIMIT = 1  # it drops flows that no path would have, and goes on past a fault
DETERMINISTIC_LIMIT = 2


def with_outputs(program: Program, times: np.ndarray) -> Program:
    """The last of `times` cannot lie beyond the horizon that the program was built for."""
    columns = program.timeline.tables(times)
    slots = columns.pop("slots")
    sizes: Data = {"slots": table(slots, np.int32), "stops": len(slots), "outputs": len(times)}
    return program.with_data({**tables_of(np.float64, columns), **sizes})


def with_constants(program: Program, constants: np.ndarray) -> Program:
    with np.errstate(over="ignore"):
        real_constants = constants.astype(PRECISIONS[program.code.precision])
    return program.with_data({"constants": constants, "real_constants": real_constants})


def with_step(program: Program, dt: float, refinement: int = 1) -> Program:
    return with_steps(program, count_steps(program.stops, dt, refinement), refinement)


def with_steps(program: Program, steps: np.ndarray, refinement: int) -> Program:
    """`steps` has the number for each segment."""
    tables = tables_of(np.int32, {"steps": steps, "steps_before": np.cumsum(steps) - steps})
    if program.mesh:
        edges = program.mesh.edges(program.stops, steps.astype(np.int64))
        tables |= {"mesh": table(mesh_table(edges), np.float64), "last_edge": len(edges) - 1}
        program = program.with_room(program.mesh.room(edges, int(steps.sum())))
    return program.with_data(tables | {"refinement": refinement})


def with_looks(program: Program, times: np.ndarray) -> Program:
    """Add stops whose outputs go to the last output's place, each over the one before."""
    last = program.settings["outputs"] - 1
    outputs = program.stops[program.output_stops]
    timeline = dataclasses.replace(program.timeline, changes=np.concatenate([program.timeline.changes, times]))
    program = with_outputs(dataclasses.replace(program, timeline=timeline), np.union1d(outputs, times))
    return program.with_data({"slots": np.minimum(program.tables["slots"], last), "outputs": last + 1})


def _with_stops(program: Program, times: np.ndarray) -> Program:
    timeline = dataclasses.replace(program.timeline, changes=np.concatenate([program.timeline.changes, times]))
    return with_looks(dataclasses.replace(program, timeline=timeline), np.empty(0))


def with_pauses(program: Program, wanted: np.ndarray) -> Program:
    """Add stops with no output near the `wanted` times. They lie on the ends of steps, so no path's law changes."""
    if program.code.is_exact:
        return _with_stops(program, wanted)
    stops, steps_by_stop = program.stops, np.append(0, program.steps.cumsum())
    paused = _with_stops(program, np.interp(np.interp(wanted, stops, steps_by_stop).round(), steps_by_stop, stops))
    steps = np.diff(np.interp(paused.stops, stops, steps_by_stop)).round().clip(1)
    return with_steps(paused, steps, program.settings["refinement"])


def with_controls(program: Program, network: Network, controls: Controls, order: int) -> Program:
    """An exact path stops at the end of each window. A stepped one has its windows end where its steps do."""
    stops = program.stops
    edges = np.unique(controls.edges.clip(stops[0], stops[-1]))
    if order == 0:
        program, ends, centres = _with_stops(program, edges), edges[1:], (edges[:-1] + edges[1:]) / 2
    else:
        steps = np.append(0, program.steps.cumsum())
        closing = np.unique(np.interp(edges, stops, steps).round())
        ends = np.interp(closing[1:] - 0.5, steps, stops)  # half a step early, so that rounding cannot miss one
        # The noise of a first-order step comes at its end, after all of its drift.
        centres = np.interp((closing[:-1] + closing[1:] + (order == 1)) / 2, steps, stops)
    return program.with_data({"lookups": table(controls.table(network, ends, centres), np.float64)})


def with_reports(program: Program, reports: np.ndarray) -> Program:
    """`reports` is (output, observation, cell)."""
    return program.with_data({"lookups": table(reports, np.float64)})


def in_slots(program: Program, count: int) -> Program:
    """Keep only so many outputs, each in the place of the oldest."""
    slots = program.tables["slots"]
    return program.with_data({"slots": np.where(slots < 0, slots, slots % count), "outputs": count})


def as_limit(program: Program) -> Program:
    """An estimate's steps, with each draw replaced by its mean."""
    return program.with_data({"limit": ROUGH_LIMIT})


def as_deterministic(program: Program) -> Program:
    return program.with_data({"limit": DETERMINISTIC_LIMIT})


def with_shorter_tails(program: Program) -> Program:
    """The deterministic method's calendar, with more of each wait's far tail dropped."""
    return program.with_data({"shorter_tails": 1})
