"""Gillespie's method for cells that only mobility couples: a vector of paths, each at work in a cell of its own.

A sum tree picks a cell by a ceiling on its total rate, and the excess is thinned away. A hop seldom takes a total past
its ceiling, so most events leave the tree alone. The block is one vector wide.

With many cells, an event would mostly wait for memory. So the engine looks ahead: it peeks at the next uniform, and
descends the tree for it while this event's records arrive. If a ceiling then moves, it descends afresh. The paths are
the same either way.
"""

import math
from typing import Any

from ..._program import code
from ..._program.sampling import SHORTEST_CLOCK
from ..jit.bridge import traced
from ..jit.frame import RECORD_PART, record_size
from ..jit.printer import CODES, run_in_registers
from ..random.generator import next_jump, next_word, wide_uniform
from ..simd.lanes import DOUBLE, INT, local, repeat_while, when
from ..simd.vectors import (
    any_lane,
    as_integer,
    filled,
    gather,
    is_cancelled,
    lane_numbers,
    maximum,
    minimum,
    prefetch,
    scatter,
    where,
)
from . import records
from .direct import CLOCK, EVENTS, NOW, TARGET, TOTAL, limit_fault
from .trees import descend, plant, prefetch_leaves, replace, sum_all

_MOVER, _FAULT_VALUE = code.MOVER.position, code.FAULT_VALUE.position
_BURST = 4096  # events between looks at the limits and at Ctrl-C


def _singles(f: Any, real: Any, wide: Any) -> list[tuple[Any, Any]]:
    rows, width = CODES[f.kind.code_key].single_rows, f.kind.width
    spaces = (real, f.real, rows["real"]), (wide, f.wide, rows["wide"])
    return [(mine + row * width, block + row * width) for mine, block, count in spaces for row in range(count)]


def _counts(f: Any, real: Any) -> list[tuple[Any, Any]]:
    """Pair each count of the cell in hand with its row in the block. The rates' rows follow them."""
    program, width = CODES[f.kind.code_key], f.kind.width
    first, counts = program.single_rows["real"], program.routines["rates"][0].pairs[0][0].position  # type: ignore[union-attr]
    return [(real + (first + row) * width, f.real + (f.cells * row + first) * width) for row in range(counts)]


@traced
def _take(f: Any) -> Any:
    program = CODES[f.kind.code_key]
    real, wide = (
        local(f.builder, kind, f.kind.width, program.size(space, 1))
        for kind, space in ((f.real_element, "real"), (DOUBLE, "wide"))
    )
    for mine, block in _singles(f, real, wide):
        mine[0] = block[0]
    return real, wide


@traced
def _put_back(f: Any, real: Any, wide: Any) -> None:
    for mine, block in _singles(f, real, wide):
        block[0] = mine[0]


@traced
def _record(f: Any, cell: Any) -> Any:
    return (lane_numbers(f) * f.cells + cell) * record_size(CODES[f.kind.code_key])


@traced
def _enter(f: Any, real: Any, cell: Any) -> Any:
    """Take a cell's counts in hand, and return its ceiling."""
    counts = _counts(f, real)
    *values, ceiling = records.read(f.records, _record(f, cell), len(counts) + 1)
    for (mine, _), value in zip(counts, values, strict=True):
        mine[0] = value
    return ceiling


@traced
def _prefetch_record(f: Any, cell: Any) -> None:
    prefetch(f.records, _record(f, cell), record_size(CODES[f.kind.code_key]))


def _total(f: Any, real: Any, wide: Any, cell: Any) -> Any:
    run_in_registers(f, "rates", real, wide, cell)
    total = wide[TOTAL * f.kind.width]
    return total, (total * (1 + f.slack)).to(f.real_element)


@traced
def _leave(f: Any, real: Any, wide: Any, totals: Any, cell: Any, ceiling: Any, changed: Any) -> Any:
    """Put the counts back, and move a ceiling whose cell's total rate has left its range. Return whether any moved."""
    (total, fresh), counts = _total(f, real, wide, cell), [mine[0] for mine, _ in _counts(f, real)]
    records.write(f.records, _record(f, cell), counts + [ceiling] * (len(counts) % RECORD_PART > 0))
    stale = changed & ((total > ceiling) | (total < ceiling.to(DOUBLE) * (1 - 2 * f.slack)))
    with when(any_lane(stale), likely=False):
        scatter(f.records + len(counts), _record(f, cell), fresh, stale)
        replace(f, totals, cell, fresh, stale)
    return any_lane(stale)


@traced
def _arrive(f: Any, real: Any, mover: Any) -> None:
    for number, (mine, _) in enumerate(_counts(f, real), 1):
        mine[0] = where(mover == number, mine[0] + 1, mine[0])


@traced
def _make_record(f: Any, real: Any, wide: Any, site: Any) -> None:
    counts, cell = _counts(f, real), site.spread(f.kind.width)
    for mine, block in counts:
        mine[0] = block[site * f.kind.width]
    ceiling = _total(f, real, wide, cell)[1]
    records.write(f.records, _record(f, cell), [*(mine[0] for mine, _ in counts), ceiling])
    plant(f, site, ceiling)


@traced
def _return_record(f: Any, real: Any, site: Any) -> None:
    _enter(f, real, site.spread(f.kind.width))
    for mine, block in _counts(f, real):
        block[site * f.kind.width] = mine[0]


@traced
def _population(f: Any, real: Any, site: Any) -> Any:
    _enter(f, real, site.spread(f.kind.width))
    return sum(where(f.cells * row < f.counts, mine[0], 0) for row, (mine, _) in enumerate(_counts(f, real)))


@traced
def _destination(f: Any, cell: Any, going: Any) -> Any:
    """Where a hop from each lane's cell would lead."""
    link, options = (local(f.builder, INT, f.kind.width) for _ in range(2))
    u = wide_uniform(next_word(f.streams, 0, f.kind.width, going))
    link[0] = cell * f.equal_links + as_integer(u * f.equal_links)
    with when(f.equal_links == 0):
        link[0] = gather(f.link_starts, cell)
        options[0] = gather(f.link_starts + 1, cell) - link[0]
        with repeat_while(f.builder, lambda: any_lane(options[0] > 1)):
            half = options[0] >> 1
            beyond = (half > 0) & (u >= gather(f.link_shares, maximum(link[0] + half - 1, 0)))
            link[0], options[0] = where(beyond, link[0] + half, link[0]), options[0] - half
    return gather(f.link_targets, link[0])


def advance(f: Any) -> None:
    """Take the block's live paths to the end of the segment."""
    width, numbers, streams, end = f.width, lane_numbers(f), f.streams, f.times[f.segment + 1]
    last_cell, depth, root = f.cells - 1, f.tree_levels[0], filled(numbers, 0)
    real, wide = _take(f)
    for site in range(f.cells):
        _make_record(f, real, wide, site)
    totals = sum_all(f)

    going, selected, leaf, target = numbers < f.live, False, root, totals[0]
    while any_lane(going) and not is_cancelled(f):
        for _ in range(_BURST):
            now, clock, total = wide[NOW * width], wide[CLOCK * width], totals[0]
            exposure = total * (end - now)
            going &= real[0] == 0
            waits = going & (clock >= exposure)
            going &= ~waits
            choice, next_clock = next_jump(f, streams, 0, width, going)
            wide[NOW * width] = where(going, now + clock / total, where(waits, end, now))
            wide[CLOCK * width] = where(
                going, next_clock, where(waits, maximum(clock - exposure, SHORTEST_CLOCK), clock)
            )
            wide[EVENTS * width] = where(going, wide[EVENTS * width] + 1, wide[EVENTS * width])
            if not any_lane(going):
                break
            if not selected:
                leaf, target = descend(f, root, choice * total, depth, 0)
            cell = minimum(leaf, last_cell)
            wide[TARGET * width] = where(going & (leaf <= last_cell), target, math.inf)
            destination = _destination(f, cell, going)
            selected = f.looks_ahead != 0
            if selected:
                _prefetch_record(f, destination)
                leaf, target = descend(f, root, next_jump(f, streams, 0, width, root < 0)[0] * total, depth, 1)
                prefetch_leaves(f, leaf)
            ceiling = _enter(f, real, cell)
            run_in_registers(f, "rates", real, wide, cell)
            run_in_registers(f, "fire", real, wide, cell)
            selected &= not _leave(f, real, wide, totals, cell, ceiling, going)
            if selected:
                leaf, target = descend(f, leaf, target, 1, 0)
                _prefetch_record(f, minimum(leaf, last_cell))
            hops = wide[_MOVER * width] > 0
            if any_lane(hops):
                ceiling = _enter(f, real, destination)
                _arrive(f, real, wide[_MOVER * width])
                selected &= not _leave(f, real, wide, totals, destination, ceiling, hops)
        population = filled(real[0], 0)
        for site in range(f.cells if any_lane(wide[EVENTS * width] > code.EXPLOSION_EVENTS) else 0):
            population += _population(f, real, site)
        ahead = totals[0] * (f.steady_until[f.segment] - wide[NOW * width])
        limit = limit_fault(f, wide[EVENTS * width], ahead, population)
        stopped = (limit != 0) & (real[0] == 0)
        real[0] = where(stopped, limit, real[0])
        real[_FAULT_VALUE * width] = where(stopped, population, real[_FAULT_VALUE * width])
        if any_lane(stopped):
            break
    for site in range(f.cells):
        _return_record(f, real, site)
    _put_back(f, real, wide)
