"""The direct method's quick way: a round of events with no mask and no branch, on a copy of the paths.

Each lane then keeps its round or drops it whole. It drops a round that passed a stop or met a fault, and `direct.py`
makes those events again one by one.

Single precision selects with sums of floats here, though a rare reaction beside a fast one needs wide ones. So a lane
also drops a round in which a target lay so near a sum that the wide sums might have chosen otherwise.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

from ..._program.code import CHANGED, CLOCK, EVENTS, FAULT, MOVER, NEXT_SWITCH, NOW, TARGET, TOTAL, Code, rows_used
from ..._program.exact.direct import only_assignment, propensity_rows, running_sums
from ..jit.frame import Frame
from ..jit.printer import Printer
from ..random.generator import jump_words, unit_exponential, wide_uniform
from ..simd.elementary import fma, reciprocal
from ..simd.flow import local, loop, repeat_while
from ..simd.lanes import BIT, DOUBLE, FLOAT, INT, Column, Value
from ..simd.vectors import any_lane, halves, is_within, least_positive, where

ROUND = 16  # events
_STRETCH = 4  # events between looks at whether every lane has passed its stop already
_FLOAT_SUMS_UP_TO = 24  # channels; the share of rounds in doubt grows with their square


class Held(NamedTuple):
    """A vector of paths, in registers."""

    real: Column
    wide: Column
    streams: Column


def new_paths(f: Frame) -> Held:
    rows = f.code.single_rows
    sizes = (f.real_element, rows["real"]), (DOUBLE, rows["wide"]), (INT, 4)
    return Held(*(local(f.builder, element, f.kind.width, count) for element, count in sizes))


def kept_rows(code: Code) -> tuple[Sequence[int], ...]:
    """The rows of each of those three that events use, and that last from one to the next."""
    used = rows_used(code.routines["rates"] + code.routines["fire"] + code.routines["watch"])
    wide = {row for row in (*used, NOW, CLOCK, EVENTS, NEXT_SWITCH) if row.space == "wide"}
    wide -= {TOTAL, TARGET, CHANGED, MOVER}
    return range(code.kept_rows), sorted(row.position for row in wide), range(4)


def _uses_time(code: Code) -> bool:
    return bool(code.routines["watch"]) or NOW in rows_used(code.routines["rates"] + code.routines["fire"])


class _Round:
    def __init__(self, f: Frame, paths: Held) -> None:
        self.f, self.streams = f, paths.streams
        self.printer = Printer(f, {"real": paths.real, "wide": paths.wide}, f.kind.width)
        self.now = self.printer.place(NOW)
        self.is_watched = bool(f.code.routines["watch"])
        self.rows = propensity_rows(f.code)
        self.in_floats = f.real_element == FLOAT and 0 < len(self.rows) <= _FLOAT_SUMS_UP_TO and not _uses_time(f.code)
        # Each term of a sum and of the total rounds by 2^−24 of the total; the rest adds up to less than 8 times that.
        self.margin = (len(self.rows) + 4) * 2.0**-23
        self.clock, self.elapsed, self.nearest = (local(f.builder, f.real_element, f.kind.width) for _ in range(3))
        self.clock[0], self.elapsed[0], self.nearest[0] = self.printer.place(CLOCK)[0], 0, 1
        self.before_switches = local(f.builder, BIT, f.kind.width)
        self.before_switches[0] = 1

    def event(self) -> None:
        f, printer = self.f, self.printer
        choosing, waiting = jump_words(f, self.streams, 0, f.kind.width, f.width > 0)
        printer.run_routines("rates")
        below = [TARGET.value < through for through in running_sums(self.rows)]
        given = dict.fromkeys(below[-1:], (f.width > 0).spread(f.kind.width))  # no target reaches the total
        if self.in_floats:
            *sums, total = itertools.accumulate(printer.place(row)[0] for row in self.rows)
            scale, share = reciprocal(total), fma((halves(choosing)[1] >> 1).to(FLOAT), 2.0**-31, -self.margin)
            gaps = [fma(through, scale, -share) for through in sums]
            self.elapsed[0] = fma(self.clock[0], scale, self.elapsed[0])
            self.nearest[0] = functools.reduce(least_positive, gaps, self.nearest[0])
            given |= {comparison: gap > 0 for comparison, gap in zip(below, gaps, strict=False)}
        else:
            printer.run_routines("add_up")
            total = printer.place(TOTAL)[0]
            printer.place(TARGET)[0] = wide_uniform(choosing) * total
            self.now[0] = fma(self.clock[0].to(DOUBLE), reciprocal(total.to(f.real_element)), self.now[0])
        if self.is_watched:
            self.before_switches[0] = self.before_switches[0] & (self.now[0] < printer.place(NEXT_SWITCH)[0])
        self.clock[0] = unit_exponential(f, waiting)
        printer.assign(only_assignment(f.code, "fire"), None, given)
        printer.run_routines("watch")

    def time(self) -> Value:
        return self.now[0] + self.elapsed[0].to(DOUBLE) if self.in_floats else self.now[0]

    def finish(self) -> Value:
        """Return the lanes that may keep the round, if it ended in time."""
        place = self.printer.place
        self.now[0], place(CLOCK)[0], place(EVENTS)[0] = self.time(), self.clock[0], place(EVENTS)[0] + ROUND
        sound = self.before_switches[0] & (place(FAULT)[0] == 0)
        return sound & ~is_within(self.nearest[0], self.nearest.fit(2 * self.margin)) if self.in_floats else sound


def quick_round(f: Frame, paths: Held, running: Value, end: Value) -> tuple[Value, Value]:
    """Return the running lanes that kept the round, and those whose round reached the end of the segment."""
    copy, width = new_paths(f), f.kind.width
    spaces = zip(paths, copy, kept_rows(f.code), strict=True)
    pairs = [(theirs + row * width, mine + row * width) for theirs, mine, rows in spaces for row in rows]
    for theirs, mine in pairs:
        mine[0] = theirs[0]
    events, made = _Round(f, copy), local(f.builder, INT, 1)
    made[0] = 0
    with repeat_while(f.builder, lambda: (made[0] < ROUND) & any_lane(running & (events.time() < end))):
        with loop(0, f.width.like(_STRETCH)):
            events.event()
        made[0] = made[0] + _STRETCH
    in_time = events.time() < end
    kept = running & in_time & events.finish()
    for theirs, mine in pairs:
        theirs[0] = where(kept, mine[0], theirs[0])
    return kept, running & ~in_time
