"""From a model and a request to a program."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import SimulationError
from .._model.expression import Node, node, walk
from .._model.matrices import Matrix
from .._model.model import Model
from .._model.sweep import Sweep
from . import audit, exact, links
from .code import EXPLOSION, EXPLOSION_GROWTH, PRECISIONS, SETTINGS, TABLES, Code, Fault, Program, Routine, Row
from .lowering import Lowering, Request
from .stepping import is_exact, step_routine
from .timeline import WINDOWS, Timeline, count_steps
from .watching import Watcher

# With patches, a channel stands in the selection tree at a ceiling this far above its rate, and the excess is thinned
# away. A hop seldom moves a rate so far, so it seldom touches the tree.
SLACK = 1 / 16


def build_program(
    model: Model, sweep: Sweep, quantities: Mapping[str, Node], times: np.ndarray, request: Request
) -> Program:
    """`times` rise strictly. A binomial program still needs `with_step`."""
    method, precision, max_events = request.method, request.precision, request.max_events
    events = [root for event in model._events for root in (event.trigger, *event.assignments.values())]
    counted = dict.fromkeys(part.value for part in walk(*quantities.values(), *events) if part.op == "firings")
    lowering = Lowering(model, sweep, request, counted)
    size = model._size
    settings: dict[str, Any] = dict.fromkeys(SETTINGS, 0)
    settings |= {"max_events": max_events, "explosion_size": EXPLOSION_GROWTH * max(lowering.initial_size, 1)}
    tallies = [lowering.kept_row(lowering.patched) for _ in audit.TALLIES] if request.audited else []
    watcher = Watcher(lowering, {**quantities, **_audit_columns(lowering, quantities, tallies)})
    routines: dict[str, Routine] = {"arrive": watcher.arrive, "output": watcher.output, "depart": watcher.depart}
    mobility = model._links or Matrix.of(size, [], [], [])
    tables = links.link_tables(links.with_waiting(mobility) if method == "binomial2" else mobility)
    stages = None
    if method == "gillespie":
        channels = exact.find_channels(lowering, mobility.row_sums())
        routines |= {"watch": watcher.watch, "arrive": routines["arrive"] + exact.arrival_checks(lowering, channels)}
        settings |= {"channels": len(channels), "thinned": any(channel.actual is not None for channel in channels)}
        tangled = lowering.patched and (watcher.watch or not exact.acts_locally(lowering, channels, max_events))
        if channels and (request.graph or tangled):
            stages = exact.Graph(lowering, channels, max_events)
        else:
            routines |= exact.direct_routines(lowering, channels, max_events)
    else:
        routines["step"] = step_routine(lowering, mobility.row_sums(), watcher, tallies)
    routines["start"] = tuple(lowering.start)
    cases = stages.cases() if stages else {}
    engine = (
        "graph"
        if stages
        else "steps"
        if method != "gillespie"
        else "patches"
        if lowering.patched and channels
        else "direct"
    )
    rows = lowering.single_rows, lowering.patch_rows
    code = Code(engine, precision, *rows, len(lowering.constants[False]), lowering.kept_rows, routines, cases)

    matrices = [model._matrix(key) for key in lowering.matrices]
    if stages:
        tables |= stages.tables(lambda row: code.offset(row, size), matrices)
        settings |= {"rates_row": code.offset(stages.rates, size)}
        settings |= {"fields": len(stages.fields), "stages": len(stages.stages)}
    windows = np.linspace(0, times[-1], WINDOWS + 1) if settings["thinned"] else np.empty(0)
    changes = [windows, *watcher.stops, *lowering.jumps.values(), *(s.times for s, _ in lowering.schedules)]
    tables |= _weight_tables(matrices)
    tables["constants"] = tables["real_constants"] = np.concatenate(
        [[], *lowering.constants[False], *lowering.constants[True]]
    )
    settings |= {
        "patches": size,
        "slack": SLACK * lowering.patched,
        "refinement": 1,
        "schedules": len(lowering.schedules),
        "reactions": len(model._reactions),
        "watched": bool(watcher.watch),
        "counts_row": code.offset(lowering.counts[0], size),
        "counts": len(model.species) * size,
        "links_row": code.size("real", size),
        "links": len(tables["link_targets"]) * (engine == "steps"),
        "splits": len(tables["split_to"]),
    }
    arrays = _typed(dict.fromkeys(TABLES, np.empty(0)) | tables, precision)
    starts = {name: (code.offset(row, size), row.by_patch) for name, row in watcher.rows.items() if name in quantities}
    columns = {name: slice(start, start + size) if by_patch else start for name, (start, by_patch) in starts.items()}
    program = Program(
        code,
        arrays,
        settings,
        columns,
        faults=list(lowering.faults),
        exact_steps=engine == "steps" and not watcher.watch and is_exact(lowering),
        timeline=Timeline(np.concatenate(changes), lowering.schedules),
        forcing_pace=lowering.forcing_pace() if request.audited and times[-1] > 0 else 0.0,
    )
    return with_outputs(program, times)


def _audit_columns(lowering: Lowering, quantities: Mapping[str, Node], tallies: list[Row]) -> dict[str, Node]:
    if not tallies:
        return {}

    def over_patches(op: str, value: Node) -> Node:
        return node(op, value) if lowering.by_patch(value) else value

    columns = [over_patches("max_over", tallies[audit.STRAIN].value)]
    columns += [over_patches("sum_over", row.value) for row in tallies[audit.STRAIN + 1 :]]
    columns += [over_patches("max_over", gap) for gap in audit.find_margins(lowering.model, quantities.values())]
    return {f"audit {index}": column for index, column in enumerate(columns)}


def _typed(tables: Mapping[str, np.ndarray], precision: str) -> dict[str, np.ndarray]:
    types = {"double": np.float64, "real": PRECISIONS[precision], "int": np.int32}
    with np.errstate(over="ignore"):
        # One spare element keeps every table's address valid.
        return {name: np.append(values, 0).astype(types[TABLES[name]]) for name, values in tables.items()}


def _weight_tables(matrices: list[Matrix]) -> dict[str, np.ndarray]:
    offsets = np.cumsum([0, *(len(matrix.values) for matrix in matrices)])
    weights = np.concatenate([[], *(matrix.values for matrix in matrices)])
    return {
        "weight_starts": np.concatenate(
            [[], *(m.starts + offset for m, offset in zip(matrices, offsets, strict=False))]
        ),
        "weight_columns": np.concatenate([[], *(matrix.columns for matrix in matrices)]),
        "weights": weights,
        "real_weights": weights,
    }


def with_outputs(program: Program, times: np.ndarray) -> Program:
    """The last of `times` cannot lie beyond the horizon that the program was built for."""
    tables = program.timeline.tables(times)
    settings = program.settings | {"stops": len(tables["slots"]), "outputs": len(times)}
    return dataclasses.replace(
        program, tables=program.tables | _typed(tables, program.code.precision), settings=settings
    )


def with_step(program: Program, dt: float, refinement: int = 1) -> Program:
    return with_steps(program, count_steps(program.stops, dt, refinement), refinement)


def with_steps(program: Program, steps: np.ndarray, refinement: int) -> Program:
    """`steps` has the number for each segment."""
    tables = program.tables | _typed({"steps": steps}, program.code.precision)
    return dataclasses.replace(program, tables=tables, settings=program.settings | {"refinement": refinement})


class EventLimitError(SimulationError):
    """A path reached `max_events`."""


def explain(program: Program, fault: Fault, path: str, patches: tuple[Any, ...] | None) -> SimulationError:
    place = f"at t = {fault.time:.6g} in {path}"
    if fault.code > 0:
        place += f", patch {patches[fault.patch]!r}" if patches and fault.patch >= 0 else ""
        place += " (the time is good to one step)" * (program.code.engine == "steps")
        return SimulationError(
            program.faults[fault.code - 1].replace("<value>", f"{fault.value:.6g}").replace("<place>", place)
        )
    limit = f"the limit max_events = {program.settings['max_events']:.3g} a path"
    if fault.code == EXPLOSION:
        return EventLimitError(
            f"The population explodes: it reached {fault.value:.3g} {place}, on course to pass {limit}. "
            "Check the rates; if the growth is meant, raise max_events (--max-events) or use a binomial method."
        )
    return EventLimitError(
        f"The run passed {limit} {place}. "
        "If no population explodes, raise max_events (--max-events) or use a binomial method."
    )
