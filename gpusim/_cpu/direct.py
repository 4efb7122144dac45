"""Gillespie's direct method for small well-mixed models: one vector of paths at a time, held in registers.

A path carries a unit exponential, its clock, and fires when its total rate has used the clock up. So a stop only takes
some time off the clock, and outputs do not change the path.
"""

import math
from typing import Any

from .._program import code
from .._program.code import EXPLOSION, EXPLOSION_EVENTS, TOO_MANY_EVENTS
from .._program.sampling import SHORTEST_CLOCK
from .bridge import traced
from .generator import next_jump
from .lanes import DOUBLE, INT, local
from .printer import CODES, run_in_registers
from .vectors import (
    any_lane,
    as_real,
    as_wide,
    by_lane,
    count_lanes,
    filled,
    gather,
    is_cancelled,
    lane_numbers,
    maximum,
    minimum,
    pack,
    scatter,
    where,
)

NOW, CLOCK, EVENTS, ALARM, TOTAL, TARGET = (
    row.position for row in (code.NOW, code.CLOCK, code.EVENTS, code.ALARM, code.TOTAL, code.TARGET)
)
_FAULT_VALUE = code.FAULT_VALUE.position
_BURST = 8192  # events between looks at the limits and at Ctrl-C
_REFILL_COST = 8  # about what it costs, in events, to swap finished paths for waiting ones


def _kept(f: Any, held: Any) -> list[tuple[Any, Any]]:
    """Pair each row that outlives a burst with its place in the block."""
    program = CODES[f.kind.code_key]
    wide = [row for row in range(program.single_rows["wide"]) if row not in (TOTAL, TARGET, code.CHANGED.position)]
    spaces = zip(held, (f.real, f.wide, f.streams), (range(program.kept_rows), wide, range(4)), strict=True)
    return [(mine + row * f.kind.width, block + f.lanes * row) for mine, block, rows in spaces for row in rows]


@traced
def _take(f: Any, chosen: Any) -> Any:
    rows = CODES[f.kind.code_key].single_rows
    sizes = (f.real_element, rows["real"]), (DOUBLE, rows["wide"]), (INT, 4)
    held = tuple(local(f.builder, element, f.kind.width, count) for element, count in sizes)
    for mine, block in _kept(f, held):
        mine[0] = gather(block, chosen)
    return held


@traced
def _put_back(f: Any, held: Any, chosen: Any, present: Any) -> None:
    for mine, block in _kept(f, held):
        scatter(block, chosen, mine[0], present)


@traced
def _population(f: Any, real: Any) -> Any:
    rows = range(code.FIXED_ROWS["real"], CODES[f.kind.code_key].kept_rows)
    return sum((real[row * f.kind.width] for row in rows[1:]), real[rows[0] * f.kind.width])


@traced
def limit_fault(f: Any, events: Any, ahead: Any, population: Any) -> Any:
    """The code of the limit that a path has met, or 0. `ahead` is the events left at the present rate."""
    exploding = (events > EXPLOSION_EVENTS) & (ahead > f.max_events) & (population > f.explosion_size)
    return where(exploding, EXPLOSION, where(events > f.max_events, TOO_MANY_EVENTS, filled(events, 0)))


def advance(f: Any) -> None:
    """Take the block's live paths to the end of the segment."""
    width, end, numbers = f.width, f.times[f.segment + 1], lane_numbers(f)
    waiting = f.live
    for index in range(waiting):
        by_lane(f.pending)[index] = waiting - 1 - index
    while waiting and not is_cancelled(f):
        taken = min(waiting, width)
        waiting -= taken
        going = present = numbers < taken
        chosen = where(present, f.pending[waiting], by_lane(f.pending)[waiting])
        held = real, wide, streams = _take(f, chosen)
        idle, wasted, patience = width - taken, 0, _REFILL_COST * width if waiting else _BURST * width
        for _ in range(_BURST):
            run_in_registers(f, "rates", real, wide)
            now, clock, total = wide[NOW * width], wide[CLOCK * width], wide[TOTAL * width]
            stop = minimum(wide[ALARM * width], end)
            exposure = total * (stop - now)
            fires = going & (clock < exposure) & (real[0] == 0)
            choice, next_clock = next_jump(f, streams, 0, width, fires)
            wide[NOW * width] = where(fires, now + as_wide(as_real(f, clock) / as_real(f, total)), now)
            wide[CLOCK * width] = where(fires, next_clock, clock)
            wide[EVENTS * width] = where(fires, wide[EVENTS * width] + 1, wide[EVENTS * width])
            wide[TARGET * width] = where(fires, choice * total, math.inf)
            if any_lane(going & ~fires):
                going &= real[0] == 0
                waits = going & ~fires
                wide[NOW * width] = where(waits, stop, wide[NOW * width])
                wide[CLOCK * width] = where(waits, maximum(clock - exposure, SHORTEST_CLOCK), wide[CLOCK * width])
                going &= fires | (stop < end)
                idle = width - count_lanes(going)
            run_in_registers(f, "fire", real, wide)
            run_in_registers(f, "watch", real, wide)
            wasted += idle
            if idle == width or wasted > patience:
                break
        population = _population(f, real)
        ahead = wide[TOTAL * width] * (f.times[f.stops - 1] - wide[NOW * width])
        limit = limit_fault(f, wide[EVENTS * width], ahead, population)
        stopped = present & (limit != 0) & (real[0] == 0)
        real[0] = where(stopped, limit, real[0])
        real[_FAULT_VALUE * width] = where(stopped, population, real[_FAULT_VALUE * width])
        _put_back(f, held, chosen, present)
        if any_lane(stopped):
            return
        pack(f.pending, waiting, chosen, going)
        waiting += count_lanes(going)
