"""Gillespie's direct method for small well-mixed models: one vector of paths at a time, held in registers.

A path carries a unit exponential, its clock, and fires when its total rate has used the clock up. So a stop only takes
some time off the clock, and outputs do not change the path.
"""

import math
from typing import Any

from ..._program import code
from ..._program.code import EXPLOSION, EXPLOSION_EVENTS, TOO_MANY_EVENTS
from ..._program.sampling import SHORTEST_CLOCK
from ..jit.bridge import traced
from ..jit.printer import CODES, run_in_registers
from ..random.generator import next_jump
from ..simd.packing import pack
from ..simd.vectors import (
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
    scatter,
    where,
)
from .rounds import ROUND, kept_rows, new_paths, quick_round

NOW, CLOCK, EVENTS, NEXT_SWITCH, TOTAL, TARGET = (
    row.position for row in (code.NOW, code.CLOCK, code.EVENTS, code.NEXT_SWITCH, code.TOTAL, code.TARGET)
)
_FAULT_VALUE = code.FAULT_VALUE.position
_BURST = 1024  # rounds between looks at the limits and at Ctrl-C
_REFILL_COST = 32  # about what it costs, in events, to finish the paths that dropped a round and take others


def _kept(f: Any, held: Any) -> list[tuple[Any, Any]]:
    """Pair each row that outlives a burst with its place in the block."""
    spaces = zip(held, (f.real, f.wide, f.streams), kept_rows(CODES[f.kind.code_key]), strict=True)
    return [(mine + row * f.kind.width, block + f.lanes * row) for mine, block, rows in spaces for row in rows]


@traced
def _take(f: Any, chosen: Any) -> Any:
    held = new_paths(f)
    for mine, block in _kept(f, held):
        mine[0] = gather(block, chosen)
    return held


@traced
def _put_back(f: Any, held: Any, chosen: Any, present: Any) -> None:
    for mine, block in _kept(f, held):
        scatter(block, chosen, mine[0], present)


@traced
def _next_stop(f: Any, wide: Any, end: Any) -> Any:
    watched = CODES[f.kind.code_key].routines["watch"]
    return minimum(wide[NEXT_SWITCH * f.kind.width], end) if watched else end.spread(f.kind.width)


@traced
def _sound(f: Any, real: Any, lanes: Any) -> Any:
    """Leave out the lanes that have met a fault, if the routines can raise one."""
    routines = CODES[f.kind.code_key].routines
    checked = routines["watch"] or any(statement.checks for name in ("rates", "fire") for statement in routines[name])  # type: ignore[union-attr]
    return lanes & (real[0] == 0) if checked else lanes


@traced
def _population(f: Any, real: Any) -> Any:
    rows = range(code.FIXED_ROWS["real"], CODES[f.kind.code_key].kept_rows)
    return sum((real[row * f.kind.width] for row in rows[1:]), real[rows[0] * f.kind.width])


@traced
def limit_fault(f: Any, events: Any, ahead: Any, population: Any) -> Any:
    """The code of the limit that a path has met, or 0. `ahead` is the events due before any rate switches."""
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
        running, late, wasted = present, present & ~present, 0
        for _ in range(_BURST):
            running, ended = quick_round(f, held, running, end)
            late |= ended
            wasted += (width - count_lanes(running)) * ROUND
            if not any_lane(running):
                break
            if wasted > _REFILL_COST * width and (waiting or any_lane(present & ~running & ~late)):
                break

        # The paths that dropped a round make its events one by one, as far as their next stop.
        fires = present & ~running
        for _ in range(ROUND):
            run_in_registers(f, "rates", real, wide)
            now, clock, total = wide[NOW * width], wide[CLOCK * width], wide[TOTAL * width]
            stop = _next_stop(f, wide, end)
            exposure = total * (stop - now)
            waits = _sound(f, real, fires & ~(clock < exposure))
            fires = _sound(f, real, fires & ~waits)
            choice, next_clock = next_jump(f, streams, 0, width, fires)
            then, left = now + as_wide(as_real(f, clock) / as_real(f, total)), maximum(clock - exposure, SHORTEST_CLOCK)
            wide[NOW * width] = where(fires, then, where(waits, stop, now))
            wide[CLOCK * width] = where(fires, next_clock, where(waits, left, clock))
            wide[EVENTS * width] = where(fires, wide[EVENTS * width] + 1, wide[EVENTS * width])
            wide[TARGET * width] = where(fires, choice * total, math.inf)
            run_in_registers(f, "fire", real, wide)
            run_in_registers(f, "watch", real, wide)
            going = _sound(f, real, going & ~(waits & (stop == end)))
            if not any_lane(fires):
                break
        population = _population(f, real)
        ahead = wide[TOTAL * width] * (f.steady_until[f.segment] - wide[NOW * width])
        limit = limit_fault(f, wide[EVENTS * width], ahead, population)
        stopped = present & (limit != 0) & (real[0] == 0)
        real[0] = where(stopped, limit, real[0])
        real[_FAULT_VALUE * width] = where(stopped, population, real[_FAULT_VALUE * width])
        _put_back(f, held, chosen, present)
        if any_lane(stopped):
            return
        pack(f.pending, waiting, chosen, going)
        waiting += count_lanes(going)
