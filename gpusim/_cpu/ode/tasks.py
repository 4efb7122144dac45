"""The compiled side of the ODE: a task takes a solver's values into each lane's rows, and runs routines there.

Each lane has its rows side by side, so the routines are printed for a block of one lane, and the frame is pointed at
each lane in turn.
"""

import contextlib
import functools
import math
import weakref
from collections.abc import Iterator
from enum import IntEnum

from ..._program.code import FAULT, NEXT_SWITCH, NOW, OWN_SEED, Code
from ..._program.ode.equations import SPACES
from ..jit.compiling import Address, address_of
from ..jit.frame import COMMON_FIELDS, Frame, declared
from ..jit.parts import Part
from ..jit.printer import print_routine
from ..random.generator import mix, seed_stream, wide_uniform
from ..simd.elementary import absolute
from ..simd.flow import Variable, loop, repeat_while, switch, when
from ..simd.lanes import DOUBLE, Column, Value
from ..simd.vectors import is_cancelled, where

LARGEST = 1e300  # slope
SLOPE_ROUNDING = 1e-9  # of the sum of its terms' sizes. A slope that is no further below 0 may truly be 0.

FIELDS = COMMON_FIELDS | declared("""
    # The `Equations`. An unknown's terms are a range of the tables of terms.
    number  long   unknowns species lane_size real_start wide_start out_start varied_start
    table   int    places term_starts term_places
    table   double empty_below term_sizes
    # The lanes from `first_lane` to `end_lane` are the stack. Its arrays are [lane][unknown].
    table   double memory values slopes least
    # The solver's time counts from `origin`. `stop_values` is [stop][lane][unknown], from `first_stop` on.
    working double origin time
    working long   stop_values
    # Set when a slope was not finite, or took a count below 0; or when the batch is cancelled.
    working long   is_in_doubt
""")


class Task(IntEnum):
    DRIFT = 0
    GAUGE = 1
    WATCH = 2
    START = 3
    PASS_STOPS = 4


def _point_at(f: Frame, lane: Value) -> Column:
    rows = f.memory + lane * f.lane_size
    for space in SPACES:
        start = rows + getattr(f, f"{space}_start")
        f.slot(space)[0] = Value(f.builder, f.builder.ptrtoint(start.raw, lane.element))
    return rows


@contextlib.contextmanager
def _each_lane(f: Frame) -> Iterator[tuple[Value, Value, Column]]:
    """Yield a lane that has no fault, where its unknowns start in the stack's arrays, and its rows."""
    with loop(f.first_lane, f.end_lane) as lane:
        rows = _point_at(f, lane)
        with when(rows[FAULT.position] == 0):
            yield lane, (lane - f.first_lane) * f.unknowns, rows


def _find_segment(f: Frame) -> Value:
    """Return the time. It lies between the stop before `first_stop`, and `last_stop`."""
    now = f.origin + f.time
    with repeat_while(f.builder, lambda: (f.segment + 1 < f.last_stop) & (now > f.times[f.segment + 1])):
        f.slot("segment")[0] = f.segment + 1
    with repeat_while(f.builder, lambda: (f.segment >= f.first_stop) & (now < f.times[f.segment])):
        f.slot("segment")[0] = f.segment - 1
    return now


def _load(f: Frame, rows: Column, values: Column, first: Value, now: Value, *, is_for_drift: bool) -> None:
    """The solver may stray below a count's least value by its tolerance. Only the drift sees a ramp's last individuals."""
    with loop(0, f.unknowns) as index:
        value = values[first + index]
        value = where(value < f.least[first + index], f.least[first + index], value)
        rows[f.places[index]] = value if is_for_drift else where(value < f.empty_below[index], 0, value)
    rows[f.wide_start + NOW.position] = now


def _sum_terms(f: Frame, rows: Column, first: Value) -> None:
    with loop(0, f.unknowns) as index:
        slope = Variable(f.time.like(0))
        gross = Variable(f.time.like(0))
        with loop(f.term_starts[index], f.term_starts[index + 1]) as entry:
            term = f.term_sizes[entry] * rows[f.term_places[entry]]
            slope.set(slope.value + term)
            gross.set(gross.value + absolute(term))
        is_finite = gross.value <= LARGEST
        is_used_up = (index < f.species) & (rows[f.places[index]] <= 0)
        with when(~is_finite | (is_used_up & (slope.value < gross.value * -SLOPE_ROUNDING)), likely=False):
            f.slot("is_in_doubt")[0] = 1
        f.slopes[first + index] = where(is_finite, slope.value, 0)


def _drift(f: Frame) -> None:
    now = _find_segment(f)
    with _each_lane(f) as (_, first, rows):
        _load(f, rows, f.values, first, now, is_for_drift=True)
        print_routine(f, "drift")
        _sum_terms(f, rows, first)


def _look(f: Frame, routine: str) -> None:
    now = _find_segment(f)
    with _each_lane(f) as (_, first, rows):
        _load(f, rows, f.values, first, now, is_for_drift=False)
        print_routine(f, routine)


def _start(f: Frame) -> None:
    with _each_lane(f) as (lane, _, rows):
        seed_stream(f, 0, f.start + lane.new(f.builder.srem(lane.raw, f.count.raw)))
        wide = rows + f.wide_start
        wide[NEXT_SWITCH.position] = math.inf
        wide[OWN_SEED.position] = wide_uniform(mix(~f.streams[0]))
        print_routine(f, "start")


def _pass_stops(f: Frame) -> None:
    table = Column(f.builder, f.builder.inttoptr(f.stop_values.raw, DOUBLE.as_pointer()), DOUBLE, 1)
    with loop(f.first_stop, f.last_stop + 1) as stop:
        f.slot("segment")[0] = stop
        values = table + (stop - f.first_stop) * (f.end_lane - f.first_lane) * f.unknowns
        with _each_lane(f) as (lane, first, rows):
            _load(f, rows, values, first, f.times[stop], is_for_drift=False)
            print_routine(f, "arrive")
            with when(f.slots[stop] >= 0):
                print_routine(f, "output")
                with loop(0, f.columns) as column:
                    place = (f.slots[stop] * f.columns + column) * f.batch_lanes + lane
                    f.results[place] = rows[f.out_start + column]
            with when(stop < f.stops - 1):
                print_routine(f, "depart")


def _tasks(f: Frame, task: Value) -> None:
    cases = [_drift, functools.partial(_look, routine="gauge"), functools.partial(_look, routine="watch")]
    switch(task, [functools.partial(case, f) for case in (*cases, _start, _pass_stops)])
    with when(is_cancelled(f), likely=False):
        f.slot("is_in_doubt")[0] = 1


_TASKS = Part(
    _tasks, FIELDS, integers=1, prints=("start", "arrive", "output", "depart", "watch", "drift", "gauge"), width=1
)
_addresses: weakref.WeakKeyDictionary[Code, Address] = weakref.WeakKeyDictionary()


def compiled_tasks(code: Code) -> Address:
    if code not in _addresses:
        _addresses[code] = address_of(_TASKS, "double", 1, code)
    return _addresses[code]
