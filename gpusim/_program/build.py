"""From a model and a request to a program."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._errors import ModelError
from .._expressions import Op, node
from .._model.network import Network
from .._model.scope import Quantity
from .._model.sweep import Sweep
from .code import EVENTS, NOW, PRECISIONS, Code
from .exact.algorithm import ExactAlgorithm
from .instruments import INSTRUMENTS
from .lowering import Lowering
from .machinery import Machinery
from .mass_action import MOST_CODED
from .methods.method import Method
from .program import FIRST_ROOM, Data, Placement, Program, table, tables_of
from .rates import Rates
from .request import Request
from .starting import first_counts
from .time.timeline import WINDOWS, Timeline
from .time.watching import Watcher
from .variants import with_constants, with_outputs


def build_program(
    network: Network,
    sweep: Sweep,
    quantities: Mapping[str, Quantity],
    times: np.ndarray,
    method: Method,
    request: Request,
    algorithms: Sequence[ExactAlgorithm],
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
    roots = [quantity.root for quantity in quantities.values()]
    instruments = {name: make(rates, roots) for name, make in INSTRUMENTS.items() if name in request.instruments}
    lowering.instruments += instruments.values()
    measured = {
        f"{name} {index}": Quantity(root, ())
        for name, instrument in instruments.items()
        for index, root in enumerate(instrument.columns)
    }
    watcher = Watcher(rates, {**quantities, **measured}, times)
    machinery = method.build(rates, watcher, algorithms)
    code = _code(lowering, watcher, machinery)

    places = {name: Placement(lowering.offset(watcher.rows[name]), axes) for name, (_, axes) in watcher.shown.items()}
    firsts = {name: places[f"{name} 0"].column for name in instruments if instruments[name].columns}
    program = Program(
        code,
        tables={},
        settings={},
        columns={name: place for name, place in places.items() if name not in measured},
        faults=list(lowering.faults),
        exact_steps=machinery.exact_steps,
        timeline=_timeline(lowering, watcher, machinery),
        measured={name: slice(first, first + len(instruments[name].columns)) for name, first in firsts.items()},
        rows=lowering.state | lowering.followed | {EVENTS.value: EVENTS},
        clocks=watcher.settling.clocks.stored if watcher.settling.clocks else {},
        mesh=watcher.settling.calendar.mesh if watcher.settling.calendar else None,
        equations=machinery.equations() if machinery.equations else None,
        forcing_pace=lowering.forcing_pace() if request.for_estimate and times[-1] > sweep.begin else 0.0,
    )
    program = program.with_data(_common_data(lowering, program) | machinery.data())
    constants = np.concatenate([[], *lowering.constants[False], *lowering.constants[True]])
    return with_outputs(with_constants(program, table(constants, np.float64)), times), lowering


def _code(lowering: Lowering, watcher: Watcher, machinery: Machinery) -> Code:
    routines = {"arrive": watcher.arrive, "output": watcher.output, "depart": watcher.depart} | machinery.routines
    advancing, now = ("step", node(Op.AFTER)) if "step" in routines else ("arrive", NOW.value)
    for instrument in lowering.instruments:
        routines[advancing] += instrument.after_advance(now, machinery.first_rate)
    return Code(
        algorithm=machinery.algorithm,
        precision=lowering.precision,
        single_rows=lowering.single_rows,
        cell_rows=lowering.cell_rows,
        single_constants=len(lowering.constants[False]),
        single_schedules=len(lowering.schedules[False]),
        counted_rows=len(lowering.counts),
        kept_rows=lowering.kept_rows,
        routines={"start": tuple(lowering.start), **routines},
        cases=machinery.cases,
        reads_tables=lowering.request.tabled or bool(lowering.listing.entries),
        arrays=lowering.arrays,
        is_weighed=lowering.request.weighed,
        first_rate=machinery.first_rate,
        own_rows=tuple(lowering.own_rows),
    )


def _timeline(lowering: Lowering, watcher: Watcher, machinery: Machinery) -> Timeline:
    begin, columns = lowering.sweep.begin, [*lowering.schedules[False], *lowering.schedules[True]]
    windows = np.linspace(begin, lowering.request.horizon, WINDOWS + 1) if machinery.thinned else np.empty(0)
    changes = [windows, machinery.stops, *watcher.switch_times.stops, *lowering.jumps.values()]
    changes += [column.schedule.times for column in columns]
    changes += [watcher.settling.calendar.mesh.landings] if watcher.settling.calendar else []
    return Timeline(begin, np.concatenate(changes), columns)


def _common_data(lowering: Lowering, program: Program) -> Data:
    cells, couplings = lowering.network.cells, lowering.coupled_entries
    offsets = np.cumsum([0, *(len(entries.weights) for entries in couplings)])
    shifted = list(zip(couplings, offsets, strict=False))
    weights = np.concatenate([[], *(entries.weights for entries in couplings)])
    whole: dict[str, ArrayLike] = {
        "weight_firsts": np.concatenate([[], *(entries.firsts + offset for entries, offset in shifted)]),
        "weight_lasts": np.concatenate([[], *(entries.lasts + offset for entries, offset in shifted)]),
        "weight_bases": np.concatenate([[], *(entries.bases for entries in couplings)]),
        "weight_columns": np.concatenate([[], *(entries.columns * entries.stride for entries in couplings)]),
        "entries": lowering.listing.entries,
    }
    return {
        **tables_of(np.int32, whole),
        **tables_of(np.float64, {"weights": weights, "listed": lowering.listing.listed, "lookups": [], "mesh": []}),
        **dict.fromkeys(["links", "limit", "tilt", "tilt_from", "last_edge"], 0),
        "room": FIRST_ROOM if lowering.arrays else 0,
        "real_weights": table(weights, PRECISIONS[lowering.precision]),
        "cells": cells,
        "schedules": program.timeline.width,
        "counts_row": lowering.offset(lowering.counts[0]),
        "counts": len(lowering.network.species) * cells,
        "links_row": program.code.size("real", cells),
    }
