"""The compiled side of the ODE: a task takes a solver's values into each lane's rows, and runs routines there.

The tasks are the same for every model. Each lane has its rows side by side, so a model's routines are printed for a
block of one lane, and the frame is pointed at each lane in turn.
"""

import math
import weakref

from ..._program.code import FAULT, NEXT_SWITCH, NOW, OWN_SEED, Code
from ..._program.ode.equations import NEGLIGIBLE, SPACES
from ..jit.compiling import Address, address_of
from ..jit.frame import COMMON_FIELDS, ROUTINES, Frame, declared
from ..jit.parts import Part
from ..jit.printer import routines_part
from ..random.generator import mix, seed_stream, wide_uniform
from ..simd.flow import numba_helper, traced
from ..simd.lanes import DOUBLE, INT, Column, Value
from ..simd.vectors import invoke, is_cancelled

LARGEST = 1e300  # slope
SLOPE_ROUNDING = 1e-9  # of the sum of its terms' sizes. A slope that is no further below 0 may truly be 0.
COUNT_ROUNDING = 1e-16  # of a lane's largest count. Likewise a count.
_AT_REST = 1e-14  # of the sum of its terms' sizes. A smaller slope is what the counts' own rounding leaves.
_NUDGE = 1.5e-8  # of an unknown, for a difference quotient: the root of a double's precision

FIELDS = COMMON_FIELDS | declared("""
    # The `Equations`. An unknown's terms are a range of the tables of terms.
    number  long   unknowns species lane_size real_start wide_start out_start varied_start
    table   int    places term_starts term_places
    table   double empty_below term_sizes
    # The lanes from `first_lane` to `end_lane` are the stack. Its arrays are [lane][unknown].
    table   double memory values slopes least spare
    # The solver's time counts from `origin`.
    working double origin time
    # Addresses that some tasks are given. `stop_values` is [stop][lane][unknown], from `first_stop` on.
    working long   stop_values jacobian atol
    # Set when a slope was not finite, or took a count below 0; or when the batch is cancelled.
    working long   is_invalid
    # Set when a count is not at rest.
    working long   is_moving
    # The routines make no draws that need it.
    working long   salt
""")


DRIFT, JACOBIAN, GAUGE, WATCH, START, PASS_STOPS = range(6)  # the tasks

# Compiled code can read only plain numbers.
_START = ROUTINES.index("start")
_ARRIVE = ROUTINES.index("arrive")
_OUTPUT = ROUTINES.index("output")
_DEPART = ROUTINES.index("depart")
_WATCH = ROUTINES.index("watch")
_DRIFT = ROUTINES.index("drift")
_GAUGE = ROUTINES.index("gauge")
_FAULT = FAULT.position
_NOW = NOW.position
_NEXT_SWITCH = NEXT_SWITCH.position
_OWN_SEED = OWN_SEED.position


@traced
def _point_at(f: Frame, lane: Value | int) -> Column:
    """Return its rows."""
    rows = f.memory + lane * f.lane_size
    for space in SPACES:
        start = rows + getattr(f, f"{space}_start")
        f.slot(space)[0] = Value(f.builder, f.builder.ptrtoint(start.raw, INT))
    return rows


@traced
def _doubles_at(address: Value) -> Column:
    return Column(address.builder, address.builder.inttoptr(address.raw, DOUBLE.as_pointer()), DOUBLE, 1)


@numba_helper
def _find_segment(f: Frame) -> float:
    """Return the time. It lies between the stop before `first_stop`, and `last_stop`."""
    now = f.origin + f.time
    while f.segment + 1 < f.last_stop and now > f.times[f.segment + 1]:
        f.segment += 1
    while f.segment >= f.first_stop and now < f.times[f.segment]:
        f.segment -= 1
    return now


@numba_helper
def _slopes_of(f: Frame, rows: Column, slopes: Column, values: Column, lowest: float) -> None:
    """From the fluxes that `drift` has left in the rows. A count whose value is below `lowest` must not fall."""
    starts = f.term_starts
    places = f.term_places
    sizes = f.term_sizes
    for index in range(f.unknowns):
        slope = 0.0
        lost = 0.0  # to rounding. Without it, a total that fast reactions conserve would drift in a long run.
        gross = 0.0
        for entry in range(starts[index], starts[index + 1]):
            term = sizes[entry] * rows[places[entry]]
            total = slope + term
            taken = total - slope
            lost += (slope - (total - taken)) + (term - taken)  # Knuth's two-sum
            slope = total
            gross += abs(term)
        slope += lost
        if index < f.species and not abs(slope) <= _AT_REST * gross:
            f.is_moving = 1
        if not gross <= LARGEST:
            f.is_invalid = 1
            slope = 0.0
        elif index < f.species and values[index] < lowest and slope < -SLOPE_ROUNDING * gross:
            f.is_invalid = 1
        slopes[index] = slope


@numba_helper
def _drift(f: Frame) -> None:
    """The solver may stray below 0 by its tolerance, and the rates see 0 there."""
    now = _find_segment(f)
    unknowns = f.unknowns
    species = f.species
    places = f.places
    for lane in range(f.first_lane, f.end_lane):
        rows = _point_at(f, lane)
        if rows[_FAULT] == 0:
            first = (lane - f.first_lane) * unknowns
            values = f.values + first
            largest = 0.0
            for index in range(species):
                rows[places[index]] = max(values[index], 0.0)
                largest = max(largest, values[index])
            for index in range(species, unknowns):
                rows[places[index]] = values[index]
            rows[f.wide_start + _NOW] = now
            invoke(f.routine, f, _DRIFT)
            _slopes_of(f, rows, f.slopes + first, values, -COUNT_ROUNDING * largest)


@numba_helper
def _jacobian(f: Frame) -> None:
    """By differences, just after `_drift`. Only the counts are nudged, since a rate seldom reads anything else."""
    rows = _point_at(f, f.first_lane)
    for unknown in range(f.species):
        column = _doubles_at(f.jacobian) + unknown * f.unknowns
        place = f.places[unknown]
        value = rows[place]
        rows[place] = value + max(_NUDGE * value, _doubles_at(f.atol)[unknown])
        invoke(f.routine, f, _DRIFT)
        _slopes_of(f, rows, column, f.values, -math.inf)
        for index in range(f.unknowns):
            column[index] = (column[index] - f.slopes[index]) / (rows[place] - value)
        rows[place] = value


@numba_helper
def _show(f: Frame, rows: Column, values: Column, first: int, now: float) -> None:
    """Set the rows as conditions and outputs are to see them."""
    for index in range(f.unknowns):
        value = values[first + index]
        if index < f.species and value < NEGLIGIBLE:
            value = f.least[first + index]
        rows[f.places[index]] = 0.0 if value < f.empty_below[index] else value
    rows[f.wide_start + _NOW] = now


@numba_helper
def _run_routine(f: Frame, routine: int) -> None:
    now = _find_segment(f)
    for lane in range(f.first_lane, f.end_lane):
        rows = _point_at(f, lane)
        if rows[_FAULT] == 0:
            _show(f, rows, f.values, (lane - f.first_lane) * f.unknowns, now)
            invoke(f.routine, f, routine)


@numba_helper
def _start(f: Frame) -> None:
    for lane in range(f.first_lane, f.end_lane):
        wide = _point_at(f, lane) + f.wide_start
        seed_stream(f, 0, f.start + lane % f.count)
        wide[_NOW] = f.times[0]
        wide[_NEXT_SWITCH] = math.inf
        wide[_OWN_SEED] = wide_uniform(mix(~f.streams[0]))
        invoke(f.routine, f, _START)


@numba_helper
def _output(f: Frame, rows: Column) -> None:
    """What is no longer followed has no digits, and so is shown as 0, as after an underflow."""
    for index in range(f.unknowns):
        f.spare[index] = rows[f.places[index]]
        if abs(f.spare[index]) < NEGLIGIBLE:
            rows[f.places[index]] = 0.0
    invoke(f.routine, f, _OUTPUT)
    for index in range(f.species):
        rows[f.places[index]] = f.spare[index]


@numba_helper
def _pass_stops(f: Frame) -> None:
    for stop in range(f.first_stop, f.last_stop + 1):
        f.segment = stop
        values = _doubles_at(f.stop_values) + (stop - f.first_stop) * (f.end_lane - f.first_lane) * f.unknowns
        for lane in range(f.first_lane, f.end_lane):
            rows = _point_at(f, lane)
            if rows[_FAULT] != 0:
                continue
            _show(f, rows, values, (lane - f.first_lane) * f.unknowns, f.times[stop])
            invoke(f.routine, f, _ARRIVE)
            if f.slots[stop] >= 0:
                _output(f, rows)
                for column in range(f.columns):
                    f.results[(f.slots[stop] * f.columns + column) * f.batch_lanes + lane] = rows[f.out_start + column]
            if stop < f.stops - 1:
                invoke(f.routine, f, _DEPART)


def run_task(f: Frame, task: int) -> None:
    if task == DRIFT:
        _drift(f)
    elif task == JACOBIAN:
        _jacobian(f)
    elif task == START:
        _start(f)
    elif task == PASS_STOPS:
        _pass_stops(f)
    else:
        _run_routine(f, _GAUGE if task == GAUGE else _WATCH)
    if is_cancelled(f):
        f.is_invalid = 1


_PARTS = {"tasks": Part(run_task, FIELDS, integers=1), "routine": routines_part(FIELDS)}
_addresses: weakref.WeakKeyDictionary[Code, dict[str, Address]] = weakref.WeakKeyDictionary()


def compiled_parts(code: Code) -> dict[str, Address]:
    if code not in _addresses:
        _addresses[code] = {name: address_of(part, "double", 1, code) for name, part in _PARTS.items()}
    return _addresses[code]
