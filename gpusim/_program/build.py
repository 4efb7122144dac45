"""From a model and a request to a program."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from .._errors import ModelError, SimulationError
from .._expressions.graph import ZERO, node
from .._expressions.operations import Op
from .._model.cells.axes import Axes
from .._model.cells.coupling import Entries
from .._model.network import Network
from .._model.scope import Quantity
from .._model.sweep import Sweep
from .code import (
    CLOCK,
    EXPLOSION,
    EXPLOSION_GROWTH,
    GROUP,
    NOW,
    PRECISIONS,
    SETTINGS,
    TABLES,
    Code,
    Fault,
    Placement,
    Program,
    Row,
)
from .instruments import audit
from .instruments.control_weights import Controls
from .instruments.martingale import Surprises
from .links import link_tables
from .lowering import Lowering
from .mass_action import MOST_CODED
from .methods.method import Machinery, Method
from .rates import Rates
from .request import Request
from .starting import first_counts
from .steps.groups import find_groups, is_exact
from .time.timeline import WINDOWS, Timeline, count_steps
from .time.watching import Watcher

# With cells, a channel stands in the selection tree at a ceiling this far above its rate, and the excess is thinned
# away. A hop seldom moves a rate so far, so it seldom touches the tree.
SLACK = 1 / 16
_SPARE = np.zeros(GROUP)  # ends each table, so that a vector of cells can be read past the last


def build_program(
    network: Network,
    sweep: Sweep,
    quantities: Mapping[str, Quantity],
    times: np.ndarray,
    method: Method,
    request: Request,
) -> tuple[Program, Lowering]:
    """`times` rise strictly. A stepped program still needs `with_step`."""
    if len(network.reactions) > MOST_CODED and not request.tabled:
        cause = "patches or strata" if network.axes else method.name
        remedy = "Make it well-mixed, or merge reactions" if network.axes else "Use method='gillespie' or 'binomial'"
        raise ModelError(
            f"The model has {len(network.reactions):,} reactions, and the limit with {cause} is {MOST_CODED:,}. "
            f"{remedy}."
        )
    counted = network.counted(quantity.root for quantity in quantities.values())
    lowering = Lowering(network, sweep, request, counted)
    lowering.fill_counts(first_counts(lowering))
    rates = Rates(lowering)
    tallies = _tally_rows(rates)
    reports = _audit_columns(lowering, quantities, tallies)
    surprises = Surprises(rates, len(quantities)) if request.controlled else None
    if surprises:
        reports |= surprises.columns(quantities)
    watcher = Watcher(lowering, {**quantities, **reports})
    machinery = method.build(rates, watcher, tallies)
    if surprises:
        routine, now = ("arrive", NOW.value) if method.is_exact else ("step", node(Op.AFTER))
        machinery.routines[routine] += (
            surprises.close_window(now, machinery.graph.rates if machinery.graph else None),
        )
    code = _code(lowering, watcher, machinery)

    cells, graph = network.cells, machinery.graph
    couplings = [coupling.entries(network.axes, network.matrices) for coupling in lowering.couplings]
    tables: dict[str, ArrayLike] = {name: np.empty(0) for name in TABLES}
    tables |= link_tables(machinery.links, cells) | _weight_tables(couplings)
    constants = np.concatenate([[], *lowering.constants[False], *lowering.constants[True]])
    tables |= {"constants": constants, "real_constants": constants}
    tables |= {"entries": lowering.listing.entries, "listed": lowering.listing.listed}

    thinned = any(channel.actual is not None for channel in machinery.channels)
    windows = np.linspace(sweep.begin, times[-1], WINDOWS + 1) if thinned else np.empty(0)
    columns = [*lowering.schedules[False], *lowering.schedules[True]]
    changes = [
        windows,
        *watcher.switch_times.stops,
        *lowering.jumps.values(),
        *(column.schedule.times for column in columns),
    ]
    timeline = Timeline(sweep.begin, np.concatenate(changes), columns)

    settings = dict.fromkeys(SETTINGS, 0) | {
        "max_events": request.max_events,
        "explosion_size": EXPLOSION_GROWTH * max(rates.initial_size, 1),
        "cells": cells,
        "slack": SLACK if lowering.has_axes else 0,
        "refinement": 1,
        "schedules": timeline.width,
        "reactions": len(network.reactions),
        "channels": len(machinery.channels),
        "thinned": thinned,
        "watched": bool(watcher.watch),
        "counts_row": code.offset(lowering.counts[0], cells),
        "counts": len(network.species) * cells,
        "links_row": code.size("real", cells),
        "links": 0 if method.is_exact else sum(len(links.values) for links in machinery.links),
    }
    if graph:
        tables |= graph.tables(lambda row: code.offset(row, cells), couplings)
        settings |= {"rates_row": code.offset(graph.rates, cells)}
        settings |= {"fields": len(graph.fields), "stages": len(graph.stages)}
    if machinery.tree:
        tables |= machinery.tree.tables()
        settings |= machinery.tree.settings()
    shown = {name: quantity for name, quantity in watcher.shown.items() if name not in reports}
    program = Program(
        code,
        _typed(tables, request.precision),
        settings,
        columns={name: Placement(code.offset(watcher.rows[name], cells), axes) for name, (_, axes) in shown.items()},
        faults=list(lowering.faults),
        exact_steps=machinery.exact_steps,
        timeline=timeline,
        tally_columns=[watcher.rows[f"audit {index}"].position for index in range(len(tallies))],
        rows=lowering.state | watcher.tracked,
        forcing_pace=lowering.forcing_pace() if request.audited and times[-1] > sweep.begin else 0.0,
    )
    return with_outputs(program, times), lowering


def _code(lowering: Lowering, watcher: Watcher, machinery: Machinery) -> Code:
    selector = machinery.graph or machinery.tree
    shared = {
        "start": tuple(lowering.start),
        "arrive": watcher.arrive,
        "output": watcher.output,
        "depart": watcher.depart,
    }
    return Code(
        engine=machinery.engine,
        precision=lowering.precision,
        single_rows=lowering.single_rows,
        cell_rows=lowering.cell_rows,
        single_constants=len(lowering.constants[False]),
        single_schedules=len(lowering.schedules[False]),
        counted_rows=len(lowering.counts),
        kept_rows=lowering.kept_rows,
        routines=shared | machinery.routines,
        cases=selector.cases() if selector else {},
        reads_tables=lowering.request.tabled or bool(lowering.listing.entries),
        first_rate=machinery.graph.rates if machinery.graph else None,
        own_rows=(CLOCK, *lowering.own_rows),
    )


def _tally_rows(rates: Rates) -> list[Row | None]:
    """An ordinary run keeps only those that can show its step to be too long, since each slows every step."""
    lowering, request = rates.lowering, rates.lowering.request
    wanted = [request.audited] * len(audit.TALLIES)
    if request.checks_steps and not (request.exact or request.audited):
        groups = [] if request.tabled else find_groups(rates)
        if request.tabled or lowering.hop_scales or not is_exact(groups):
            wanted[audit.STRAIN] = True
            wanted[audit.CLIPPED] = wanted[audit.FIRINGS] = request.tabled or any(g.can_be_clipped for g in groups)
    return [lowering.kept_row(lowering.has_axes) if kept else None for kept in wanted] if any(wanted) else []


def _audit_columns(
    lowering: Lowering, quantities: Mapping[str, Quantity], tallies: list[Row | None]
) -> dict[str, Quantity]:
    if not tallies:
        return {}
    joins = [Op.MAX if index == audit.STRAIN else Op.ADD for index in range(len(tallies))]
    columns = [lowering.over_cells(join, row.value) if row else ZERO for join, row in zip(joins, tallies, strict=True)]
    if lowering.request.audited:
        margins = audit.find_margins(lowering.network, [quantity.root for quantity in quantities.values()])
        columns += [lowering.over_cells(Op.MAX, gap) for gap in margins]
    return {f"audit {index}": Quantity(column, ()) for index, column in enumerate(columns)}


def _typed(tables: Mapping[str, ArrayLike], precision: str) -> dict[str, np.ndarray]:
    types = {"double": np.float64, "real": PRECISIONS[precision], "int": np.int32}
    with np.errstate(over="ignore"):
        return {name: np.append(values, _SPARE).astype(types[TABLES[name]]) for name, values in tables.items()}


def _weight_tables(couplings: list[Entries]) -> dict[str, np.ndarray]:
    offsets = np.cumsum([0, *(len(entries.weights) for entries in couplings)])
    shifted = list(zip(couplings, offsets, strict=False))
    weights = np.concatenate([[], *(entries.weights for entries in couplings)])
    return {
        "weight_firsts": np.concatenate([[], *(entries.firsts + offset for entries, offset in shifted)]),
        "weight_lasts": np.concatenate([[], *(entries.lasts + offset for entries, offset in shifted)]),
        "weight_bases": np.concatenate([[], *(entries.bases for entries in couplings)]),
        "weight_columns": np.concatenate([[], *(entries.columns * entries.stride for entries in couplings)]),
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


def with_constants(program: Program, table: np.ndarray) -> Program:
    tables = {"constants": table, "real_constants": table.astype(PRECISIONS[program.code.precision])}
    return dataclasses.replace(program, tables=program.tables | tables)


def with_step(program: Program, dt: float, refinement: int = 1) -> Program:
    return with_steps(program, count_steps(program.stops, dt, refinement), refinement)


def with_steps(program: Program, steps: np.ndarray, refinement: int) -> Program:
    """`steps` has the number for each segment."""
    tables = program.tables | _typed({"steps": steps, "steps_before": np.cumsum(steps) - steps}, program.code.precision)
    return dataclasses.replace(program, tables=tables, settings=program.settings | {"refinement": refinement})


def with_pauses(program: Program, wanted: np.ndarray) -> Program:
    """Add stops with no output near the `wanted` times. They lie on the ends of steps, so no path's law changes."""
    stops, is_stepped = program.stops, program.code.engine == "steps"
    outputs = stops[program.tables["slots"][: len(stops)] >= 0]
    steps_by_stop = np.append(0, np.cumsum(program.tables["steps"][: len(stops) - 1])) if is_stepped else stops
    if is_stepped:
        wanted = np.interp(np.interp(wanted, stops, steps_by_stop).round(), steps_by_stop, stops)
    timeline = dataclasses.replace(program.timeline, changes=np.concatenate([program.timeline.changes, wanted]))
    paused = with_outputs(dataclasses.replace(program, timeline=timeline), outputs)
    if not is_stepped:
        return paused
    steps = np.diff(np.interp(paused.stops, stops, steps_by_stop)).round().clip(1)
    return with_steps(paused, steps, program.settings["refinement"])


def with_controls(program: Program, network: Network, controls: Controls, order: int) -> Program:
    """An exact path stops at the end of each window. A stepped one has its windows end where its steps do."""
    stops = program.stops
    edges = np.unique(controls.edges.clip(stops[0], stops[-1]))
    if order == 0:
        changes = np.concatenate([program.timeline.changes, edges])
        outputs = stops[program.tables["slots"][: len(stops)] >= 0]
        program = dataclasses.replace(program, timeline=dataclasses.replace(program.timeline, changes=changes))
        program, ends, centres = with_outputs(program, outputs), edges[1:], (edges[:-1] + edges[1:]) / 2
    else:
        steps = np.append(0, np.cumsum(program.tables["steps"][: len(stops) - 1]))
        closing = np.unique(np.interp(edges, stops, steps).round())
        ends = np.interp(closing[1:] - 0.5, steps, stops)  # half a step early, so that rounding cannot miss one
        # The noise of a first-order step comes at its end, after all of its drift.
        centres = np.interp((closing[:-1] + closing[1:] + (order == 1)) / 2, steps, stops)
    table = _typed({"controls": controls.table(network, ends, centres)}, program.code.precision)
    return dataclasses.replace(program, tables=program.tables | table)


def with_reports(program: Program, reports: np.ndarray) -> Program:
    """`reports` is (output, observation, cell). A filter reads each output before the next, so all take one slot."""
    tables = {"controls": reports.ravel(), "slots": program.tables["slots"][: len(program.stops)].clip(max=0)}
    typed = program.tables | _typed(tables, program.code.precision)
    return dataclasses.replace(program, tables=typed, settings=program.settings | {"outputs": 1})


class EventLimitError(SimulationError):
    """A path reached `max_events`."""


def explain(program: Program, fault: Fault, path: str, axes: Axes) -> SimulationError:
    place = f"at t = {fault.time:.6g} in {path}"
    if fault.code > 0:
        place += f", {axes.describe(fault.cell)}" if axes and fault.cell >= 0 else ""
        place += " (the time is good to one step)" if program.code.engine == "steps" else ""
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
