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
from .elementary import minus_log
from .generator import jump_uniforms
from .lanes import DOUBLE, INT, local, loop, repeat_while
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
_AHEAD = 12  # events whose random numbers are drawn together
_BURST = 1024  # such batches between looks at the limits and at Ctrl-C
_REFILL_COST = 8  # about what it costs, in events, to swap finished paths for waiting ones


def _kept(f: Any, held: Any) -> list[tuple[Any, Any]]:
    """Pair each row that outlives a burst with its place in the block."""
    program = CODES[f.kind.code_key]
    wide = [
        row
        for row in range(program.single_rows["wide"])
        if row not in (TOTAL, TARGET, code.CHANGED.position, code.MOVER.position)
    ]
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
def _next_stop(f: Any, wide: Any, end: Any) -> Any:
    watched = CODES[f.kind.code_key].routines["watch"]
    return minimum(wide[ALARM * f.kind.width], end) if watched else end.spread(f.kind.width)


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
def _draw_ahead(f: Any, streams: Any) -> Any:
    """Draw for the next few events in loops of their own, where nothing waits on a logarithm and no lane is masked."""
    width = f.kind.width
    choices, clocks = (local(f.builder, kind, width, _AHEAD) for kind in (DOUBLE, f.real_element))
    earlier = tuple(streams[part * width] for part in range(4))
    with loop(0, f.width * _AHEAD, width) as slot:
        choices[slot], clocks[slot] = jump_uniforms(f, streams, 0, width, slot == slot)
    together = 2 * width  # four registers at once fill the long chain's gaps
    with loop(0, f.width * _AHEAD, together) as slot:
        clocks.at_width(together)[slot] = minus_log(clocks.at_width(together)[slot])
    return choices, clocks, earlier


@traced
def _rewind(f: Any, streams: Any, earlier: Any, stopped: Any, used: Any) -> None:
    """Take the streams of paths that stopped early back, and forward again by the draws that they used."""
    width, left = f.kind.width, local(f.builder, DOUBLE, f.kind.width)
    for part, word in enumerate(earlier):
        streams[part * width] = where(stopped, word, streams[part * width])
    left[0] = where(stopped, used, 0)
    with repeat_while(f.builder, lambda: any_lane(left[0] > 0)):
        jump_uniforms(f, streams, 0, width, left[0] > 0)
        left[0] = left[0] - 1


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
        wasted = 0
        for _ in range(_BURST):
            choices, clocks, earlier = _draw_ahead(f, streams)
            fires, before = going, wide[EVENTS * width]
            for slot in range(0, _AHEAD * width, width):
                run_in_registers(f, "rates", real, wide)
                now, clock, total = wide[NOW * width], wide[CLOCK * width], wide[TOTAL * width]
                stop = _next_stop(f, wide, end)
                exposure = total * (stop - now)
                ready, fires = fires, _sound(f, real, fires & (clock < exposure))
                wide[NOW * width] = now + as_wide(as_real(f, clock) / as_real(f, total))
                wide[CLOCK * width], wide[TARGET * width] = clocks[slot], choices[slot] * total
                wide[EVENTS * width] += 1
                if any_lane(~fires):  # mostly all lanes fire, and the next event need not wait to learn that
                    waits, left = _sound(f, real, ready ^ fires), maximum(clock - exposure, SHORTEST_CLOCK)
                    wide[NOW * width] = where(fires, wide[NOW * width], where(waits, stop, now))
                    wide[CLOCK * width] = where(fires, wide[CLOCK * width], where(waits, left, clock))
                    wide[EVENTS * width] = where(fires, wide[EVENTS * width], wide[EVENTS * width] - 1)
                    wide[TARGET * width] = where(fires, wide[TARGET * width], math.inf)
                    going = _sound(f, real, going & ~(waits & (stop == end)))
                run_in_registers(f, "fire", real, wide)
                run_in_registers(f, "watch", real, wide)
                if not any_lane(fires):
                    break
            if any_lane(~fires):
                _rewind(f, streams, earlier, ~fires, wide[EVENTS * width] - before)
            wasted += (width - count_lanes(going)) * _AHEAD
            if not any_lane(going) or (waiting and wasted > _REFILL_COST * width):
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
