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
from . import exact, links, timeline
from .code import EXPLOSION, EXPLOSION_GROWTH, NOW, PRECISIONS, SETTINGS, TABLES, Code, Fault, Program, Routine, assign
from .lowering import Lowering
from .stepping import is_exact, step_routine
from .watching import Watcher

# With patches, a channel stands in the selection tree at a ceiling this far above its rate, and the excess is thinned
# away. A hop seldom moves a rate so far, so it seldom touches the tree.
SLACK = 1 / 16


def build_program(
    model: Model,
    sweep: Sweep,
    quantities: Mapping[str, Node],
    times: np.ndarray,
    *,
    method: str,
    precision: str,
    max_events: float,
    graph: bool,
) -> Program:
    """`times` rise strictly. `graph` picks the exact engine. A binomial program still needs `with_step`."""
    events = [root for event in model._events for root in (event.trigger, *event.assignments.values())]
    counted = dict.fromkeys(part.value for part in walk(*quantities.values(), *events) if part.op == "firings")
    lowering = Lowering(model, sweep, precision, counted)
    size = model._size
    settings: dict[str, Any] = dict.fromkeys(SETTINGS, 0)
    settings |= {"max_events": max_events, "explosion_size": EXPLOSION_GROWTH * max(lowering.initial_size, 1)}
    watcher = Watcher(lowering, quantities, exact=method == "gillespie")
    routines: dict[str, Routine] = {"start": tuple(watcher.start), "output": watcher.output}
    routines["arrive"] = (assign((NOW, node("begin"))), *watcher.watch)
    mobility = model._links or Matrix.of(size, [], [], [])
    tables = links.link_tables(links.with_waiting(mobility) if method == "binomial2" else mobility)
    stages = None
    if method == "gillespie":
        channels = exact.find_channels(lowering, mobility.row_sums())
        routines |= {"watch": watcher.watch, "arrive": routines["arrive"] + exact.arrival_checks(lowering, channels)}
        settings |= {"channels": len(channels), "thinned": any(channel.actual is not None for channel in channels)}
        tangled = lowering.patched and (watcher.watch or not exact.acts_locally(lowering, channels, max_events))
        if channels and (graph or tangled):
            stages = exact.Graph(lowering, channels, max_events)
        else:
            routines |= exact.direct_routines(lowering, channels, max_events)
    else:
        routines["step"] = step_routine(lowering, method, mobility.row_sums(), watcher.watch)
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
    stops = timeline.find_stops(lowering, times, exact=method == "gillespie", thinned=settings["thinned"])
    tables |= {"times": stops, "slots": np.where(np.isin(stops, times), np.searchsorted(times, stops), -1)}
    tables |= {"scheduled": timeline.scheduled_values(lowering, stops), **_weight_tables(matrices)}
    tables["constants"] = tables["real_constants"] = np.concatenate(
        [[], *lowering.constants[False], *lowering.constants[True]]
    )
    settings |= {
        "patches": size,
        "slack": SLACK * lowering.patched,
        "stops": len(stops),
        "schedules": len(lowering.schedules),
        "outputs": len(times),
        "reactions": len(model._reactions),
        "watched": bool(watcher.watch),
        "counts_row": code.offset(lowering.counts[0], size),
        "counts": len(model.species) * size,
        "links_row": code.size("real", size),
        "links": len(tables["link_targets"]) * (engine == "steps"),
        "splits": len(tables["split_to"]),
    }
    types = {"double": np.float64, "real": PRECISIONS[precision], "int": np.int32}
    with np.errstate(over="ignore"):
        # One spare element keeps every table's address valid.
        arrays = {name: np.append(tables.get(name, []), 0).astype(types[kind]) for name, kind in TABLES.items()}
    starts = {name: (code.offset(row, size), row.by_patch) for name, row in watcher.rows.items()}
    columns = {name: slice(start, start + size) if by_patch else start for name, (start, by_patch) in starts.items()}
    return Program(
        code,
        arrays,
        settings,
        columns,
        list(lowering.faults),
        engine == "steps" and not watcher.watch and is_exact(lowering),
    )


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


def stops_of(program: Program) -> np.ndarray:
    return program.tables["times"][: program.settings["stops"]]


def with_step(program: Program, dt: float) -> Program:
    steps = np.append(timeline.count_steps(stops_of(program), dt), np.int32(0))
    return dataclasses.replace(program, tables=program.tables | {"steps": steps})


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
