"""The next subvolume method, for cells that only mobility couples: a vector of paths, each at work in its own cell.

A sum tree picks a cell by a ceiling on its total rate, and the excess is thinned away. A hop seldom takes a total past
its ceiling, so most events leave the tree alone. The block is one vector wide.

With many cells, an event would mostly wait for memory. So the loop looks ahead: it peeks at the next uniform, and
descends the tree for it while this event's records arrive. If a ceiling then moves, it descends afresh. The paths are
the same either way.
"""

import math

import numpy as np

from ..._program.code import CLOCK, EVENTS, EXPLOSION_EVENTS, FAULT, MOVER, NOW, TARGET, TOTAL, Code
from ..._program.exact.algorithm import tree_levels
from ..._program.exact.direct import NextSubvolume
from ..._program.exact.factor_tree import RADIX
from ..._program.program import Data, Program
from ..jit.frame import Frame, declared
from ..jit.parts import Part
from ..jit.printer import Printer
from ..random.generator import next_jump, next_word, wide_uniform
from ..simd.flow import Variable, local, loop, repeat, repeat_while, when
from ..simd.lanes import DOUBLE, INT, Column, Value
from ..simd.vectors import (
    any_lane,
    as_integer,
    as_real,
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
from .common import BURST, EXACT_FIELDS, MOST_IN_REGISTERS, ExactLoop, check_limits, move_clock
from .records import RECORD_PART
from .trees import LANE_RADIX, descend, plant, prefetch_leaves, replace, sum_all

CACHED_UP_TO = 512  # cells whose records and trees fit a second-level cache, so that looking ahead gains nothing


def _record_size(code: Code) -> int:
    """Room for a cell's counts, and then for its ceiling."""
    return RECORD_PART * (code.counted_rows // RECORD_PART + 1)


class _Cells:
    """The paths' single rows and one cell of each, in registers. The other cells wait in their records."""

    def __init__(self, f: Frame) -> None:
        self.f, code, width = f, f.code, f.kind.width
        real = local(f.builder, f.real_element, width, code.size("real", 1))
        wide = local(f.builder, DOUBLE, width, code.size("wide", 1))
        self.spaces, first = {"real": real, "wide": wide}, code.single_rows["real"]
        self.paths = Printer(f, self.spaces, width)
        self.counts = [real + (first + row) * width for row in range(code.counted_rows)]
        self.count_homes = [f.real + (f.cells * row + first) * width for row in range(code.counted_rows)]
        self.singles = [
            (mine + row * width, getattr(f, space) + row * width)
            for space, mine in self.spaces.items()
            for row in range(code.single_rows[space])
        ]

    def run(self, cell: Value, *routines: str) -> None:
        Printer(self.f, self.spaces, self.f.kind.width, cell).run_routines(*routines)

    def record(self, cell: Value) -> Value:
        return (lane_numbers(self.f) * self.f.cells + cell) * _record_size(self.f.code)

    def prefetch(self, cell: Value) -> None:
        prefetch(self.f.records, self.record(cell), _record_size(self.f.code))

    def enter(self, cell: Value) -> Value:
        """Take a cell's counts in hand, and return its ceiling."""
        *values, ceiling = records.read(self.f.records, self.record(cell), len(self.counts) + 1)
        for count, value in zip(self.counts, values, strict=True):
            count[0] = value
        return ceiling

    def _total_and_ceiling(self, cell: Value) -> tuple[Value, Value]:
        self.run(cell, "rates", "add_up")
        total = self.paths.place(TOTAL)[0]
        return total, as_real(self.f, total * (self.f.slack + 1))

    def leave(self, totals: Column, cell: Value, ceiling: Value, changed: Value) -> Value:
        """Put the counts back, and move a ceiling whose cell's total has left its range. Return whether any moved."""
        f, counts = self.f, [count[0] for count in self.counts]
        total, fresh = self._total_and_ceiling(cell)
        records.write(f.records, self.record(cell), counts + [ceiling] * (len(counts) % RECORD_PART > 0))
        stale = changed & ((total > ceiling) | (total < ceiling.to(DOUBLE) * (1 - 2 * f.slack)))
        with when(any_lane(stale), likely=False):
            scatter(f.records + len(counts), self.record(cell), fresh, stale)
            replace(f, totals, cell, fresh, stale)
        return any_lane(stale)

    def take(self) -> Column:
        """From the block. Return each lane's total."""
        f = self.f
        for mine, home in self.singles:
            mine[0] = home[0]
        with loop(0, f.cells) as site:
            for count, home in zip(self.counts, self.count_homes, strict=True):
                count[0] = home[site * f.kind.width]
            cell = site.spread(f.kind.width)
            ceiling = self._total_and_ceiling(cell)[1]
            records.write(f.records, self.record(cell), [*(count[0] for count in self.counts), ceiling])
            plant(f, site, ceiling)
        return sum_all(f)

    def put_back(self) -> None:
        with loop(0, self.f.cells) as site:
            self.enter(site.spread(self.f.kind.width))
            for count, home in zip(self.counts, self.count_homes, strict=True):
                home[site * self.f.kind.width] = count[0]
        for mine, home in self.singles:
            home[0] = mine[0]

    def population(self) -> Value:
        """It is 0 until some path has made enough events to count as exploding."""
        f, total = self.f, Variable(self.counts[0].fit(0))
        with loop(0, where(any_lane(self.paths.place(EVENTS)[0] > EXPLOSION_EVENTS), f.cells, 0)) as site:
            self.enter(site.spread(f.kind.width))
            for row, count in enumerate(self.counts):
                total.set(total.value + where(f.cells * row < f.counts, count[0], 0))
        return total.value


def _destination(f: Frame, cell: Value, going: Value) -> Value:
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


class _Selection:
    """Each lane's leaf of the tree, and what is left of its target there."""

    def __init__(self, f: Frame, totals: Column) -> None:
        self.f, self.root = f, lane_numbers(f).like(0)
        self.leaf, self.target, self.is_made = Variable(self.root), Variable(totals[0]), Variable(f.width < 0)

    def descend(self, start: Value, target: Value, top: Value | int, bottom: int) -> None:
        leaf, rest = descend(self.f, start, target, self.f.width.like(top), bottom)
        self.leaf.set(leaf)
        self.target.set(rest)

    def undo_if(self, has_moved: Value) -> None:
        self.is_made.set(self.is_made.value & ~has_moved)


def _fire(f: Frame, cells: _Cells, totals: Column, selection: _Selection, choice: Value, going: Value) -> None:
    paths, total, last_cell, depth = cells.paths, totals[0], f.cells - 1, f.tree_levels[0]
    with when(~selection.is_made.value):
        selection.descend(selection.root, choice * total, depth, 0)
    cell = minimum(selection.leaf.value, last_cell)
    paths.place(TARGET)[0] = where(going & (selection.leaf.value <= last_cell), selection.target.value, math.inf)
    destination = _destination(f, cell, going)
    selection.is_made.set(f.looks_ahead != 0)
    with when(selection.is_made.value):
        cells.prefetch(destination)
        next_choice = next_jump(f, f.streams, 0, f.kind.width, going.like(0))[0]
        selection.descend(selection.root, next_choice * total, depth, 1)
        prefetch_leaves(f, selection.leaf.value)

    ceiling = cells.enter(cell)
    cells.run(cell, "rates", "add_up", "fire")
    selection.undo_if(cells.leave(totals, cell, ceiling, going))
    with when(selection.is_made.value):
        selection.descend(selection.leaf.value, selection.target.value, 1, 0)
        cells.prefetch(minimum(selection.leaf.value, last_cell))

    mover = paths.place(MOVER)[0]
    with when(any_lane(mover > 0)):
        ceiling = cells.enter(destination)
        for number, count in enumerate(cells.counts, 1):
            count[0] = where(mover == number, count[0] + 1, count[0])
        selection.undo_if(cells.leave(totals, destination, ceiling, mover > 0))


def advance(f: Frame) -> None:
    cells, end = _Cells(f), f.times[f.segment + 1]
    paths, totals = cells.paths, cells.take()
    going, selection = Variable(lane_numbers(f) < f.live), _Selection(f, totals)
    with repeat(f.builder) as leave_if:
        leave_if(~any_lane(going.value) | is_cancelled(f))
        with repeat(f.builder, BURST) as end_burst_if:
            now, clock, total = paths.place(NOW)[0], paths.place(CLOCK)[0], totals[0]
            exposure, is_sound = total * (end - now), going.value & (paths.place(FAULT)[0] == 0)
            fires, waits = is_sound & ~(clock >= exposure), is_sound & (clock >= exposure)
            choice, next_clock = next_jump(f, f.streams, 0, f.kind.width, fires)
            move_clock(paths, fires, now + clock / total, next_clock, waits, end, exposure)
            going.set(fires)
            end_burst_if(~any_lane(fires))
            _fire(f, cells, totals, selection, choice, fires)
        leave_if(any_lane(check_limits(f, paths, totals[0], cells.population(), going.value.like(1))))
    cells.put_back()


def _equal_links(program: Program) -> int:
    """The links of each cell, if all have as many and all are equally likely, as on a periodic lattice; else 0."""
    cells = program.settings["cells"]
    starts = program.tables["link_starts"][: cells + 1]
    if not starts[1] or (np.diff(starts) != starts[1]).any():
        return 0
    shares = program.tables["link_shares"][: starts[-1]].reshape(cells, -1)
    return int(starts[1]) * np.allclose(shares, np.arange(1, starts[1] + 1) / starts[1], rtol=1e-14, atol=0)


class CellLoop(ExactLoop):
    algorithm = NextSubvolume(MOST_IN_REGISTERS)
    fields = EXACT_FIELDS | declared("""
        number  long   equal_links looks_ahead
        table   long   tree_levels
        table   double ceilings prefixes
        lanes   real   records
    """)
    advance = Part(advance, fields, prints=("rates", "add_up", "fire"), is_a_loop=True)

    def buffers(self, program: Program, lanes: int) -> dict[str, int]:
        cells = program.settings["cells"]
        tree = (tree_levels(cells, LANE_RADIX)[-1] + RADIX) * lanes
        return {"ceilings": tree, "prefixes": tree, "records": _record_size(program.code) * cells * lanes}

    def data(self, program: Program) -> Data:
        cells = program.settings["cells"]
        levels = np.array(tree_levels(cells, LANE_RADIX), np.int64)
        return {"tree_levels": levels, "equal_links": _equal_links(program), "looks_ahead": cells > CACHED_UP_TO}
