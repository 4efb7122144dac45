"""Takes each block of a batch from stop to stop. It is the same for every model."""

import math
from collections.abc import Iterator
from typing import Any

from .._program.code import (
    CLOCK,
    EVENTS,
    FAULT,
    FAULT_CELL,
    FAULT_VALUE,
    FIXED_ROWS,
    NEXT_SWITCH,
    NO_ROOM,
    NOW,
    OWN_SEED,
)
from .._program.variants import ROUGH_LIMIT
from .jit.frame import ADDRESS, COMMON_FIELDS, ROUTINES, Frame
from .jit.parts import Part
from .random.generator import mix, next_jump, seed_stream, wide_uniform
from .simd.flow import local, loop, traced, when
from .simd.lanes import DOUBLE, INT, Column, Value
from .simd.vectors import any_lane, invoke, is_cancelled, where

_START, _ARRIVE, _OUTPUT, _DEPART = map(ROUTINES.index, ("start", "arrive", "output", "depart"))
_COPIED = 4  # values at a time. A filter copies all of its paths at every report.


@traced
def _copy(target: Column, source: Column, count: Value) -> None:
    """No more than `count`, since the next lanes may be another thread's."""
    whole = count & -_COPIED
    with loop(0, whole, _COPIED) as lane:
        target.at_width(_COPIED)[lane] = source.at_width(_COPIED)[lane]
    with loop(whole, count) as lane:
        target[lane] = source[lane]


@traced
def _clear(f: Frame) -> None:
    count = f.lanes * FIXED_ROWS["real"]
    with loop(0, count & -_COPIED, _COPIED) as index:
        f.real.at_width(_COPIED)[index] = 0
    with loop(count & -_COPIED, count) as index:
        f.real[index] = 0


@traced
def _reset(f: Frame, lane: Value | int, path: Value) -> None:
    seed_stream(f, lane, path)
    with when(f.first_stop < 0):  # a resting path brings its wide rows along
        for position in range(FIXED_ROWS["wide"]):
            f.wide[f.lanes * position + lane] = 0
        f.wide[f.lanes * NEXT_SWITCH.position + lane] = math.inf
        f.wide[f.lanes * OWN_SEED.position + lane] = wide_uniform(mix(~f.streams[lane]))
        with when(f.is_exact != 0):
            f.wide[f.lanes * CLOCK.position + lane] = next_jump(f, f.streams, lane, f.lanes, lane >= 0)[1]


@traced
def note_fault(f: Frame, time: Value | float) -> None:
    """Keep the lowest lane's fault, and drop the lanes above it. A negative `time` means the path's own.

    The planner's limit goes on: a rate such as X (X − 1) is rightly negative for a fraction, and counts as 0.
    """
    real, lanes = f.real, where(_any_fault(f), f.live, 0)
    with (
        loop(0, lanes) as lane,
        when(real[lane] != 0, likely=False),
        when((lane < f.live) & ((f.limit != ROUGH_LIMIT) | (real[lane] == NO_ROOM))),
    ):
        f.slot("live")[0], f.slot("fault_lane")[0] = lane, f.first_lane + lane
        for name, row in (("fault_code", FAULT), ("fault_cell", FAULT_CELL), ("fault_value", FAULT_VALUE)):
            f.slot(name)[0] = real[f.lanes * row.position + lane]
        f.slot("fault_time")[0] = time
        with when(f.slot("fault_time")[0] < 0):
            f.slot("fault_time")[0] = f.wide[f.lanes * NOW.position + lane]
        with when(real[lane] < 0):  # the other paths would take as long to reach a limit
            f.slot("live")[0] = 0


def _any_fault(f: Frame) -> Value:
    """Look at 16 lanes at a time: this runs after every step."""
    found = local(f.builder, f.real_element, 16)
    found[0] = 0
    with loop(0, f.live, 16) as lane:
        found[0] = found[0] + f.real.at_width(16)[lane]
    return any_lane(found[0] != 0)


def _resting_rows(f: Frame) -> Iterator[tuple[Column, Column]]:
    """Loop over the counts, the wide rows and the streams: where a row lies in the block, and where it rests."""
    kept = Column(f.builder, f.builder.inttoptr(f.kept.raw, ADDRESS), DOUBLE, 1) + f.first_lane
    wides = kept + f.kept_reals * f.batch_lanes
    streams = Column(f.builder, (wides + f.kept_wides * f.batch_lanes).raw, INT, 1)
    counts = f.real + f.counts_row * f.lanes
    spaces = (counts, kept, f.kept_reals), (f.wide, wides, f.kept_wides), (f.streams, streams, f.is_exact * 4)
    for block, resting, rows in spaces:
        with loop(0, rows) as row:
            yield block.at_width(1) + row * f.lanes, resting + row * f.batch_lanes


@traced
def _wake(f: Frame, filled: Value) -> None:
    for block, resting in _resting_rows(f):
        _copy(block, resting, filled)
        with loop(filled, f.lanes) as lane:
            block[lane] = resting[filled - 1]


@traced
def _rest(f: Frame, filled: Value) -> None:
    for block, resting in _resting_rows(f):
        _copy(resting, block, filled)


@traced
def is_over(f: Frame) -> Value:
    return (f.live == 0) | is_cancelled(f)


def run_batch(f: Any) -> None:
    lanes, lowest = f.lanes, f.first_lane
    for block in range((f.end_lane - lowest + lanes - 1) // lanes):
        first_lane = f.first_lane = lowest + block * lanes
        filled = f.live = min(lanes, f.end_lane - first_lane)
        path = first_lane % f.count
        _clear(f)
        for lane in range(lanes):  # spare lanes repeat the last path
            _reset(f, lane, f.start + path)
            for row in range(f.parameters):
                f.varied[row * lanes + lane] = f.batch_varied[row * f.batch_lanes + first_lane + min(lane, filled - 1)]
            if lane < filled - 1:
                path = path + 1 if path + 1 < f.count else 0
        f.key, f.segment = f.streams[0], max(f.first_stop, 0)
        if f.first_stop < 0:
            invoke(f.routine, f, _START)
        else:
            _wake(f, filled)
        for stop in range(f.first_stop + 1, f.last_stop + 1):
            if stop:
                invoke(f.advance, f)
                note_fault(f, -1.0)
                if is_over(f):
                    return
            f.segment = stop
            invoke(f.routine, f, _ARRIVE)
            note_fault(f, f.times[stop])
            if is_over(f):
                return
            if f.slots[stop] >= 0:
                invoke(f.routine, f, _OUTPUT)
                note_fault(f, f.times[stop])
                for column in range(f.columns):
                    target = f.results + (f.slots[stop] * f.columns + column) * f.batch_lanes + first_lane
                    _copy(target, f.out + column * lanes, filled)
            if stop < f.stops - 1:
                invoke(f.routine, f, _DEPART)
                note_fault(f, f.times[stop])
        if f.fault_code:
            return
        if f.kept:
            _rest(f, filled)
        for lane in range(filled):
            f.events += f.wide[EVENTS.position * lanes + lane]


DRIVER = Part(run_batch, COMMON_FIELDS, width=1)
