"""Filters on the CPU. One compiled loop takes each filter through all its reports, calling the driver between them.

Where threads share the particles of one filter, Python calls the driver, and that loop only weighs and resamples.
"""

import ctypes
import math
from collections.abc import Callable, Iterator
from operator import add

import numpy as np

from .._filtering import BLOCK_RECORD, COLUMN_RECORD, Filters, Resampling, Weighed
from .._program.program import Fault, Program, check_room
from .._program.sampling import GOLDEN_GAMMA
from .._program.variants import in_slots
from .._state import Batch
from .calling import aligned, filled_record
from .jit.compiling import address_of
from .jit.frame import COMMON_FIELDS, Frame, declared
from .jit.parts import Part
from .loop import Loop
from .processor import vector_bits
from .random.generator import mix, wide_uniform
from .simd.elementary import any_exp
from .simd.flow import Variable, loop, numba_helper, traced
from .simd.lanes import DOUBLE, INT, Column, Value
from .simd.vectors import invoke, is_cancelled, lane_numbers, maximum, minimum, where
from .state import CpuState

_FIELDS = declared("""
    # As in `kernels/filter_fields.cuh`.
    table   int    weighed_starts weighed moved_starts moved shown shown_blocks report_stops
    number  long   particles blocks shown_count kept_slots
    # The driver and its frame, or 0 if the paths have been advanced already.
    number  long   driver
    table   long   paths cancelled done
    number  long   seed start count batch_lanes columns counts_row first_report end_report
    # Where the paths rest, their outputs, and what comes of weighing them. A fault is [filter][lane, code, …].
    table   double reals wides results records faults
    table   int    ancestors
    table   double weights spare
    table   long   marks
""")
_FIRST_LANE, _END_LANE, _FIRST_STOP, _LAST_STOP, _FAULT = (
    list(COMMON_FIELDS).index(name) for name in ("first_lane", "end_lane", "first_stop", "last_stop", "fault_lane")
)
_SHARED_FROM = 1000  # particles; with fewer, waking a thread for each report takes longer than its share of them


def _vectors(f: Frame) -> Iterator[tuple[Value, Value]]:
    """Loop over a filter's particles a vector at a time, with the lanes that hold one."""
    with loop(0, f.particles, f.kind.width) as index:
        yield index, lane_numbers(f) < f.particles - index


def _across(vector: Value, join: Callable[[Value, Value], Value]) -> Value:
    total = vector.lane(0)
    for lane in range(1, vector.width):
        total = join(vector.lane(lane), total)
    return total


def _zeros(f: Frame) -> Value:
    return f.width.coerce(0, DOUBLE, f.kind.width)


@traced
def _weigh(f: Frame, outputs: Column, block: Value | int, record: Column) -> None:
    """Leave a block's weights in `weights`. Where no particle can explain a report, all go on."""
    weights, values = (f.weights + block * f.particles).at_width(f.kind.width), outputs.at_width(f.kind.width)
    top, undefined = Variable(_zeros(f) - math.inf), Variable(_zeros(f))
    for index, is_there in _vectors(f):
        total = Variable(_zeros(f))
        with loop(f.weighed_starts[block], f.weighed_starts[block + 1]) as entry:
            total.set(total.value + values[f.weighed[entry] * f.batch_lanes + index])
        weights[index] = log_weight = where(is_there, total.value, -math.inf)
        top.set(maximum(log_weight, top.value))
        undefined.set(where(log_weight < math.inf, undefined.value, math.nan))
    highest, total, squares = _across(top.value, maximum), Variable(_zeros(f)), Variable(_zeros(f))
    for index, is_there in _vectors(f):
        gap = where((highest > -math.inf) & (weights[index] < math.inf), weights[index] - highest, 0)
        weights[index] = weight = where(is_there, any_exp(gap), 0)
        total.set(total.value + weight)
        squares.set(squares.value + weight * weight)
    record[0] = highest + _across(undefined.value, add)
    record[1], record[2] = _across(total.value, add), _across(squares.value, add)


@traced
def _summarise(f: Frame, column: Column, block: Value, record: Column) -> None:
    weights, origin = (f.weights + block * f.particles).at_width(f.kind.width), column[0]
    sums, squares = Variable(_zeros(f)), Variable(_zeros(f))
    lowest, highest = Variable(_zeros(f) + origin), Variable(_zeros(f) + origin)
    for index, is_there in _vectors(f):
        value = where(is_there, column.at_width(f.kind.width)[index], origin)
        weighted = where(is_there, weights[index], 0) * (value - origin)
        sums.set(sums.value + weighted)
        squares.set(squares.value + weighted * (value - origin))
        lowest.set(minimum(value, lowest.value))
        highest.set(maximum(value, highest.value))
    record[0], record[1], record[2] = origin, _across(sums.value, add), _across(squares.value, add)
    record[3], record[4] = _across(lowest.value, minimum), _across(highest.value, maximum)


@traced
def _offset(f: Frame, first_lane: Value, draw: Value) -> Value:
    first_path = f.start + first_lane.new(f.builder.srem(first_lane.raw, f.count.raw))
    return wide_uniform(mix(mix(mix(~f.seed) + first_path * GOLDEN_GAMMA) + draw * GOLDEN_GAMMA))


@traced
def _whole(value: Value) -> Value:
    return value.to(INT)


@numba_helper
def _choose_ancestors(f: Frame, weights: Column, total: float, offset: Value, ancestors: Column) -> None:
    """Particle j looks at j + `offset` of the way. Each marks where its offspring end, so that nothing branches."""
    n, marks, running, scale = f.particles, f.marks, 0.0, f.particles / total
    for index in range(n + 1):
        marks[index] = 0
    for index in range(n - 1):
        running += weights[index]
        marks[min(_whole(running * scale + (-offset + 1)), n)] = index + 1
    ancestor = 0
    for index in range(n):
        ancestor = max(ancestor, marks[index])
        ancestors[index] = ancestor


@numba_helper
def _inherit(f: Frame, first_lane: int, block: int, ancestors: Column) -> None:
    n, spare = f.particles, f.spare
    for entry in range(f.moved_starts[block], f.moved_starts[block + 1]):
        row = f.moved[entry]
        values = f.wides + (row * f.batch_lanes + first_lane)
        if row < 0:
            values = f.reals + ((~row - f.counts_row) * f.batch_lanes + first_lane)
        for index in range(n):
            spare[index] = values[index]
        for index in range(n):
            values[index] = spare[ancestors[index]]


def run_filters(f: Frame) -> None:
    n, blocks, lanes, paths = f.particles, f.blocks, f.batch_lanes, f.paths
    size = BLOCK_RECORD * blocks + COLUMN_RECORD * f.shown_count
    for which in range(lanes // n):
        first_lane, fault = which * n, f.faults + which * 5
        for report in range(f.first_report, f.end_report):
            if f.driver and not fault[1]:
                paths[_FIRST_LANE], paths[_END_LANE] = first_lane, first_lane + n
                paths[_FIRST_STOP] = f.report_stops[report - 1] if report else -1
                paths[_LAST_STOP], paths[_FAULT + 1] = f.report_stops[report], 0
                invoke(f.driver, paths)
                if paths[_FAULT + 1]:
                    _copy_fault(f, fault)
            if is_cancelled(f):
                return
            f.done[0] += 1
            if fault[1]:
                continue
            slot, record = report % f.kept_slots, f.records + ((report - f.first_report) * (lanes // n) + which) * size
            outputs = f.results + (slot * f.columns * lanes + first_lane)
            for block in range(blocks):
                _weigh(f, outputs, block, record + BLOCK_RECORD * block)
            for index in range(f.shown_count):
                own = record + (BLOCK_RECORD * blocks + COLUMN_RECORD * index)
                _summarise(f, outputs + f.shown[index] * lanes, f.shown_blocks[index], own)
            for block in range(blocks):
                ancestors, total = (
                    f.ancestors + ((slot * blocks + block) * lanes + first_lane),
                    record[BLOCK_RECORD * block + 1],
                )
                _choose_ancestors(
                    f, f.weights + block * n, total, _offset(f, first_lane, report * blocks + block), ancestors
                )
                _inherit(f, first_lane, block, ancestors)


@traced
def _copy_fault(f: Frame, fault: Column) -> None:
    """The driver's frame has three whole numbers, and then two doubles."""
    for index in range(5):
        word = f.paths[_FAULT + index]
        fault[index] = word if index < 3 else word.view(DOUBLE)


_RUN_FILTERS = Part(run_filters, _FIELDS)


def compiled_filters() -> int:
    return address_of(_RUN_FILTERS, "double", vector_bits() // 32)


class CpuFilters(Filters):
    def __init__(self, loop: Loop, program: Program, batch: Batch, resampling: Resampling, threads: int) -> None:
        self.resampling, self.stops = resampling, program.output_stops
        n, self.count = resampling.particles, batch.lanes // resampling.particles
        self.is_shared = threads > 1 and batch.lanes >= _SHARED_FROM
        self.paths = CpuState(
            loop,
            in_slots(program, resampling.slots),
            batch,
            threads if self.is_shared else 1,
            True,
            batch.lanes if self.is_shared else n,
        )
        self.ancestors = np.zeros((resampling.slots, resampling.blocks, self.count, n), np.int32)
        self.faults, self._done, call = np.zeros((self.count, 5)), np.zeros(1, np.int64), self.paths.calls[0]
        self._values = {
            **resampling.data(program, self.stops),
            "driver": 0 if self.is_shared else call.driver_address,
            "paths": call.record.ctypes.data,
            "cancelled": batch.cancel.flag(),
            "done": self._done,
            "seed": int(call.record["seed"]),
            "start": batch.start,
            "count": batch.count,
            "batch_lanes": batch.lanes,
            "columns": program.width,
            "counts_row": program.settings["counts_row"],
            "reals": self.paths.kept["real"],
            "wides": self.paths.kept["wide"],
            "results": self.paths.outputs,
            "faults": self.faults,
            "ancestors": self.ancestors,
            "weights": aligned(n * resampling.blocks, np.float64),
            "spare": np.empty(n),
            "marks": np.empty(n + 1, np.int64),
        }
        self._loop = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(compiled_filters())

    @property
    def done(self) -> int:  # type: ignore[override]
        return int(self._done[0])

    def run(self, reports: range, *, with_particles: bool) -> Weighed:
        records = np.zeros((len(reports), self.count, 1, self.resampling.record_size))
        more = {"records": records, "first_report": reports.start, "end_report": reports.stop}
        frame = filled_record(_FIELDS, self._values | more, "double")
        for report in reports if self.is_shared else ():
            if fault := self.paths.advance(int(self.stops[report])):
                self.faults[:] = fault
            if fault or self.paths.batch.cancel.is_set():
                break
            frame["first_report"], frame["end_report"] = report, report + 1
            frame["records"] = records[report - reports.start].ctypes.data
            self._loop(frame.ctypes.data)
        if not self.is_shared:
            self._loop(frame.ctypes.data)
        failed = {which: self.faults[which].tolist() for which in np.flatnonzero(self.faults[:, 1]).tolist()}
        faults = {which: Fault(*map(int, found[:3]), *found[3:]) for which, found in failed.items()}
        for fault in faults.values():
            check_room(self.paths.program, fault)
        outputs = self.paths.outputs.reshape(*self.paths.outputs.shape[:2], self.count, -1)
        return Weighed(records, outputs, self.ancestors, self._histories(outputs), faults)

    def _histories(self, outputs: np.ndarray) -> np.ndarray:
        resampling = self.resampling
        if not len(resampling.traced):
            return np.empty((*outputs.shape[:2], 0))
        filters = np.arange(self.count)
        blocks = np.arange(resampling.blocks)[:, None]
        lines = [resampling.traced]
        for ancestors in self.ancestors[::-1]:
            lines.append(ancestors[blocks, filters, lines[-1]])
        chosen = np.array(lines[:0:-1])[:, resampling.block_of_column, :, None]
        return np.take_along_axis(outputs, chosen, axis=3)[..., 0]

    def clocks(self, key: str, particles: np.ndarray) -> np.ndarray:
        lanes = np.arange(self.count)[:, None] * self.resampling.particles + particles
        found = self.paths.clocks(key, lanes.ravel())
        return found.reshape(*particles.shape, *found.shape[1:])
