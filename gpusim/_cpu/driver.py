"""Takes each block of a batch from stop to stop. It is the same for every model."""

import math
from typing import Any

from .._program.code import CLOCK, EVENTS, FAULT, FAULT_CELL, FAULT_VALUE, FIXED_ROWS, NEXT_SWITCH, NOW, OWN_SEED
from .jit.bridge import traced
from .jit.frame import ROUTINES
from .random.generator import mix, next_jump, seed_stream, wide_uniform
from .simd.lanes import Column, Value, local, loop, when
from .simd.vectors import any_lane, invoke, is_cancelled, minimum, where

_START, _ARRIVE, _OUTPUT, _DEPART, _STEP = map(ROUTINES.index, ("start", "arrive", "output", "depart", "step"))
_EVENTS = EVENTS.position


@traced
def _reset(f: Any, lane: Any, path: Any) -> None:
    seed_stream(f, lane, path)
    for position in range(FIXED_ROWS["real"]):
        f.real[f.lanes * position + lane] = 0
    with when(f.first_stop < 0):  # a kept path brings its wide rows along
        for position in range(FIXED_ROWS["wide"]):
            f.wide[f.lanes * position + lane] = 0
        f.wide[f.lanes * NEXT_SWITCH.position + lane] = math.inf
        f.wide[f.lanes * OWN_SEED.position + lane] = wide_uniform(mix(~f.streams[lane]))
        with when(f.exact != 0):
            f.wide[f.lanes * CLOCK.position + lane] = next_jump(f, f.streams, lane, f.lanes, lane >= 0)[1]


@traced
def _note_fault(f: Any, first_lane: Any, time: Any) -> None:
    """Keep the lowest lane's fault, and drop the lanes above it. A negative `time` means the path's own.

    The limit goes on: a rate such as X (X − 1) is rightly negative for a fraction, and counts as 0.
    """
    real, lanes = f.real, where(_any_fault(f), f.live, 0)
    with loop(0, lanes) as lane, when(real[lane] != 0, likely=False), when((lane < f.live) & (f.limit == 0)):
        f.slot("live")[0], f.slot("fault_lane")[0] = lane, first_lane + lane
        for name, row in (("fault_code", FAULT), ("fault_cell", FAULT_CELL), ("fault_value", FAULT_VALUE)):
            f.slot(name)[0] = real[f.lanes * row.position + lane]
        f.slot("fault_time")[0] = time
        with when(time < 0):
            f.slot("fault_time")[0] = f.wide[f.lanes * NOW.position + lane]
        with when(real[lane] < 0):  # the other paths would take as long to reach a limit
            f.slot("live")[0] = 0


def _any_fault(f: Any) -> Any:
    """Look at 16 lanes at a time: this runs after every step."""
    found = local(f.builder, f.real_element, 16)
    found[0] = 0
    with loop(0, f.live, 16) as lane:
        found[0] = found[0] + f.real.at_width(16)[lane]
    return any_lane(found[0] != 0)


@traced
def _restore(f: Any, filled: Any) -> None:
    """Each lane takes up its ancestor's state, but keeps the random numbers that are its own."""
    lanes, first = f.lanes, f.first_lane
    ancestors, own = f.pending.at_width(1), f.pending.at_width(1) + lanes
    with loop(0, lanes) as lane:
        own[lane] = first + minimum(lane, filled - 1)
        ancestors[lane] = f.ancestors[own[lane]]
    with loop(0, f.kept_reals) as row:
        source, target = f.kept_before + row * f.batch_lanes, f.real.at_width(1) + (f.counts_row + row) * lanes
        with loop(0, lanes) as lane:
            target[lane] = source[ancestors[lane]]
    with loop(0, f.kept_wides) as row:
        source, target = f.kept_before + (f.kept_reals + row) * f.batch_lanes, f.wide.at_width(1) + row * lanes
        places = ancestors + where(f.inherited[row] != 0, f.lanes.like(0), lanes)
        with loop(0, lanes) as lane:
            target[lane] = source[places[lane]]
    with loop(0, f.exact * 4) as part, loop(0, filled) as lane:
        f.streams.at_width(1)[part * lanes + lane] = f.kept_streams[part * f.batch_lanes + f.first_lane + lane]


def _copy(target: Column, source: Column, count: Value) -> None:
    with loop(0, count) as index:
        target.at_width(1)[index] = source.at_width(1)[index]


@traced
def _keep(f: Any, filled: Any) -> None:
    lanes, kept = f.lanes, f.kept + f.first_lane
    with loop(0, f.kept_reals) as row:
        _copy(kept + row * f.batch_lanes, f.real + (f.counts_row + row) * lanes, filled)
    with loop(0, f.kept_wides) as row:
        _copy(kept + (f.kept_reals + row) * f.batch_lanes, f.wide + row * lanes, filled)
    with loop(0, f.exact * 4) as part, loop(0, filled) as lane:
        f.kept_streams[part * f.batch_lanes + f.first_lane + lane] = f.streams.at_width(1)[part * lanes + lane]


def run_batch(f: Any) -> None:
    """`first_stop` is −1 for new paths, or else the stop at which they were kept."""
    lanes, lowest = f.lanes, f.first_lane
    for block in range((f.end_lane - lowest + lanes - 1) // lanes):
        first_lane = f.first_lane = lowest + block * lanes
        filled = f.live = min(lanes, f.end_lane - first_lane)
        path = first_lane % f.count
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
            _restore(f, filled)
        for stop in range(f.first_stop + 1, f.last_stop + 1):
            if stop and f.exact:
                invoke(f.advance, f)
                _note_fault(f, first_lane, -1.0)
            elif stop:
                begin, steps = f.times[stop - 1], f.steps[stop - 1]
                dt = f.dt = (f.times[stop] - begin) / steps
                for step in range(steps):
                    f.first, f.last = step == 0, step == steps - 1
                    f.middle = begin + (step + 0.5) * dt
                    f.after = f.times[stop] if step == steps - 1 else begin + (step + 1) * dt
                    f.salt = mix(f.steps_before[stop - 1] + step)
                    invoke(f.routine, f, _STEP)
                    _note_fault(f, first_lane, begin + step * dt)
                    if f.live == 0 or is_cancelled(f):
                        return
            f.segment = stop
            invoke(f.routine, f, _ARRIVE)
            _note_fault(f, first_lane, f.times[stop])
            if f.live == 0 or is_cancelled(f):
                return
            if f.slots[stop] >= 0:
                invoke(f.routine, f, _OUTPUT)
                _note_fault(f, first_lane, f.times[stop])
                for column in range(0 if f.crew else f.columns):  # a crew writes the results itself
                    source, target = (
                        f.out + column * lanes,
                        f.results + (f.slots[stop] * f.columns + column) * f.batch_lanes,
                    )
                    for lane in range(filled):
                        target[first_lane + lane] = source[lane]
                for row in range(f.counts if f.limit else 0):
                    target = f.trace + (f.slots[stop] * f.counts + row) * f.batch_lanes
                    for lane in range(filled):
                        target[first_lane + lane] = f.real[(f.counts_row + row) * lanes + lane]
            if f.watched and stop < f.stops - 1:
                invoke(f.routine, f, _DEPART)
                _note_fault(f, first_lane, f.times[stop])
        if f.fault_code:
            return
        _keep(f, filled if f.kept_wides else 0)
        for lane in range(filled):
            f.events += f.wide[_EVENTS * lanes + lane]
