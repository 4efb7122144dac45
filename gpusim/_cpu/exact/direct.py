"""The direct method, for small well-mixed models: one vector of paths at a time, held in registers.

The paths make quick rounds of events (`rounds.py`) until too many lanes stand idle. Those that dropped a round then
make its events one by one. Paths that are not yet at the end of the segment go back on a stack, from which the lanes
refill.
"""

import math
from collections.abc import Callable

from ..._program.code import CLOCK, FAULT, FIXED_ROWS, NEXT_SWITCH, NOW, TARGET, TOTAL, Row
from ..._program.exact.direct import DirectMethod
from ..._program.program import Program
from ..jit.frame import Frame, declared
from ..jit.parts import Part
from ..jit.printer import Printer
from ..random.generator import next_jump
from ..simd.flow import Variable, loop, repeat
from ..simd.lanes import DOUBLE, Column, Value
from ..simd.packing import pack
from ..simd.vectors import (
    any_lane,
    as_real,
    count_lanes,
    gather,
    is_cancelled,
    lane_numbers,
    maximum,
    minimum,
    scatter,
    where,
)
from .common import EXACT_FIELDS, MOST_IN_REGISTERS, ExactLoop, check_limits, move_clock
from .rounds import ROUND, Held, kept_rows, new_paths, quick_round

_ROUNDS = 1024  # between looks at the limits and at Ctrl-C
REFILL_COST = 32  # about what it costs, in events, to finish the paths that dropped a round and take others


def _homes(f: Frame, held: Held) -> list[tuple[Column, Column]]:
    """Pair each row that outlives a refill with its place in the block."""
    spaces = zip(held, (f.real, f.wide, f.streams), kept_rows(f.code), strict=True)
    return [(mine + row * f.kind.width, block + f.lanes * row) for mine, block, rows in spaces for row in rows]


def _quick_rounds(f: Frame, held: Held, present: Value, end: Value, can_refill: Value) -> Value:
    """Return the lanes that dropped a round."""
    running, late, wasted = Variable(present), Variable(present.like(0)), Variable(f.width.like(0))
    with repeat(f.builder, _ROUNDS) as leave_if:
        kept, ended = quick_round(f, held, running.value, end)
        running.set(kept)
        late.set(late.value | ended)
        wasted.set(wasted.value + (f.width - count_lanes(kept)) * ROUND)
        leave_if(~any_lane(kept))
        has_other_work = can_refill | any_lane(present & ~kept & ~late.value)
        leave_if((wasted.value > REFILL_COST * f.kind.width) & has_other_work)
    return present & ~running.value


def one_event(f: Frame, paths: Printer, streams: Column, active: Value, end: Value) -> tuple[Value, Value, Value]:
    """Return the lanes that fired, those that waited until their next switch time instead, and those at `end`."""
    paths.run_routines("rates", "add_up")
    now, clock, total = (paths.place(row)[0] for row in (NOW, CLOCK, TOTAL))
    stop = minimum(paths.place(NEXT_SWITCH)[0], end) if f.code.routines["watch"] else end
    exposure, is_sound = total * (stop - now), active & (paths.place(FAULT)[0] == 0)
    fires, waits = is_sound & (clock < exposure), is_sound & ~(clock < exposure)
    choice, next_clock = next_jump(f, streams, 0, f.kind.width, fires)
    then = now + (as_real(f, clock) / as_real(f, total)).to(DOUBLE)
    move_clock(paths, fires, then, next_clock, waits, stop, exposure)
    paths.place(TARGET)[0] = where(fires, choice * total, math.inf)
    paths.run_routines("fire", "watch")
    return fires, waits & (stop != end), waits & (stop == end)


def _in_rounds(f: Frame, paths: Printer, held: Held, present: Value, end: Value, can_refill: Value) -> Value:
    """Those that drop a round make its events one by one, as far as their next stop."""
    dropped = _quick_rounds(f, held, present, end, can_refill)
    active, ended = Variable(dropped), Variable(dropped.like(0))
    with repeat(f.builder, ROUND) as leave_if:
        fires, _, ends = one_event(f, paths, held.streams, active.value, end)
        ended.set(ended.value | ends)
        active.set(fires)
        leave_if(~any_lane(fires))
    return ended.value


def advance_by(f: Frame, run: Callable[[Frame, Printer, Held, Value, Value, Value], Value]) -> None:
    """`run` takes a vector of paths some way, as `_in_rounds` does, and returns the lanes that reached the end."""
    end, held, stack = f.times[f.segment + 1], new_paths(f), f.pending.at_width(1)
    paths = Printer(f, {"real": held.real, "wide": held.wide}, f.kind.width)
    waiting = Variable(f.live)
    with loop(0, f.live) as index:
        stack[index] = f.live - 1 - index
    with repeat(f.builder) as leave_if:
        leave_if((waiting.value == 0) | is_cancelled(f))
        left = maximum(waiting.value - f.width, 0)
        present = lane_numbers(f) < waiting.value - left
        chosen = paths.lanes = where(present, f.pending[left], stack[left])
        for mine, block in _homes(f, held):
            mine[0] = gather(block, chosen)

        going = present & ~run(f, paths, held, present, end, left != 0) & (paths.place(FAULT)[0] == 0)
        counts = [paths.place(Row("real", row))[0] for row in range(FIXED_ROWS["real"], f.code.kept_rows)]
        population = sum(counts[1:], counts[0])
        stopped = check_limits(f, paths, paths.place(TOTAL)[0], population, present)

        for mine, block in _homes(f, held):
            scatter(block, chosen, mine[0], present)
        leave_if(any_lane(stopped | (paths.place(FAULT)[0] < 0)))
        pack(f.pending, left, chosen, going)
        waiting.set(left + count_lanes(going))


def advance(f: Frame) -> None:
    advance_by(f, _in_rounds)


class DirectLoop(ExactLoop):
    algorithm = DirectMethod(MOST_IN_REGISTERS, takes_waits=False)
    fields = EXACT_FIELDS | declared("lanes long pending")
    advance = Part(advance, fields, prints=("rates", "add_up", "fire", "watch"), is_a_loop=True)

    def longest_block(self, program: Program) -> int:
        """The more paths there are to refill from, the fewer lanes stand idle at the end."""
        return self.cached_block(program, 8)

    def buffers(self, program: Program, lanes: int) -> dict[str, int]:
        return {"pending": 2 * lanes}
