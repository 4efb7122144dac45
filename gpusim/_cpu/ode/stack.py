"""Some lanes of a batch as one system of equations, so that each of a solver's calls serves them all."""

import ctypes

import numpy as np

from ..._program.code import CHANGED, FAULT, FAULT_CELL, FAULT_VALUE, MAX_COUNT, NEXT_SWITCH, NOW, Row
from ..._program.ode.equations import NEGLIGIBLE, SPACES
from ..._program.program import Program
from ..._state import Batch
from ..calling import batch_fields, filled_record
from .tasks import (
    COUNT_ROUNDING,
    DRIFT,
    FIELDS,
    GAUGE,
    JACOBIAN,
    LARGEST,
    PASS_STOPS,
    SLOPE_ROUNDING,
    START,
    WATCH,
    compiled_parts,
)

_Tasks = ctypes.PYFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)  # too short to let go of the interpreter's lock
_LEAST_POSITIVE = 1e-300


class CancelledError(Exception):
    """The batch's `cancel` was set."""


class Stack:
    """Its vectors have each lane's unknowns in turn, and its times count from the `origin` of the present leg."""

    def __init__(self, program: Program, batch: Batch, memory: np.ndarray, outputs: np.ndarray, lanes: range) -> None:
        """`memory` is (lane, place), and like `outputs` it is that of the whole batch."""
        assert program.equations is not None
        self.program = program
        self.equations = equations = program.equations
        self.lanes = lanes
        self.rows = memory[lanes.start : lanes.stop]
        self.stop = -1  # the last that it has passed
        self.time = self.origin = float(program.stops[0])
        self.steps = 0  # that its solvers have taken
        self._shared = batch, memory, outputs
        self._values, self._slopes, self._least = np.zeros((3, len(lanes) * len(equations.places)))
        # The frame has only the addresses of arrays, so they are kept here.
        self._fields = {
            **dict.fromkeys(["advance", "batch_varied", "parameters", "is_exact", *SPACES], 0),
            **program.tables,
            **compiled_parts(program.code),
            **program.settings,
            **{f"{space}_start": start for space, start in equations.space_starts.items()},
            **batch_fields(program, batch),
            "results": outputs,
            "cancelled": batch.cancel.flag(),
            "lanes": 1,
            "streams": np.zeros(1, np.int64),
            "unknowns": len(equations.places),
            "species": equations.species,
            "lane_size": equations.size,
            "places": equations.places.astype(np.int32),
            "term_starts": equations.terms.starts,
            "term_places": equations.terms.places,
            "term_sizes": equations.terms.sizes,
            "empty_below": equations.empty_below,
            "memory": memory,
            "values": self._values,
            "slopes": self._slopes,
            "least": self._least,
            "spare": np.empty(len(equations.places)),
        }
        self._record = filled_record(FIELDS, self._fields, "double")
        self._record["first_lane"] = lanes.start
        self._record["end_lane"] = lanes.stop
        self._address = ctypes.c_void_p(self._record.ctypes.data)
        self._time = self._record["time"].reshape(1)
        self._is_invalid = self._record["is_invalid"].reshape(1).data
        self._run = _Tasks(compiled_parts(program.code)["tasks"])
        self._cancel = batch.cancel
        self.saw_invalid_slope = False  # at any point that was tried, since this was last cleared
        self.is_count = np.tile(np.arange(len(equations.places)) < equations.species, len(lanes))
        self._is_proportional = np.tile(equations.is_proportional, len(lanes))
        self.empty_below = np.tile(equations.empty_below, len(lanes))

    def halves(self) -> list["Stack"]:
        middle = len(self.lanes) // 2
        halves = [Stack(self.program, *self._shared, lanes) for lanes in (self.lanes[:middle], self.lanes[middle:])]
        for half in halves:
            half.stop = self.stop
            half.time = self.time
        return halves

    def _column(self, row: Row) -> np.ndarray:
        return self.rows[:, self.equations.space_starts[row.space] + row.position]

    @property
    def is_live(self) -> np.ndarray:
        return np.asarray(self._column(FAULT) == 0)

    @property
    def next_stop(self) -> float:
        """Its time."""
        return float(self.program.stops[self.stop + 1])

    @property
    def next_switch(self) -> float:
        moments = self._column(NEXT_SWITCH)
        return float(moments.min(initial=np.inf, where=self.is_live & (moments > self.time)))

    def start(self) -> None:
        self._run(self._address, START)
        self.pass_stops(self.begin_leg(0)[None])

    def begin_leg(self, last_stop: int) -> np.ndarray:
        """Return the present values. The leg goes no further than that stop."""
        self.origin = self._record["origin"] = self.time
        self._record["segment"] = max(self.stop, 0)
        self._record["first_stop"] = self.stop + 1
        self._record["last_stop"] = self._last_stop = last_stop
        values = np.where(self.is_live[:, None], self.rows[:, self.equations.places], 0).ravel()
        # A count that decays in proportion never reaches 0.
        stays_positive = (values > 0) & self._is_proportional
        self._least[:] = np.where(stays_positive, _LEAST_POSITIVE, 0)
        self._slopes[:] = 0
        # A solver cannot tell that a problem is stiff from errors below its tolerance, and would creep on.
        return np.where(np.abs(values) < NEGLIGIBLE, 0, values)

    def drift(self, time: float, values: np.ndarray) -> np.ndarray:
        """The next call overwrites the result."""
        self._values[:] = values  # as in `_do`, to save a fifth of the time of a small model
        self._time[0] = time
        self._run(self._address, DRIFT)
        if self._is_invalid[0]:
            self._is_invalid[0] = 0
            self.saw_invalid_slope = True
            if self._cancel.is_set():
                raise CancelledError
        return self._slopes

    def slopes_at_rest(self, time: float, values: np.ndarray) -> np.ndarray | None:
        """If no count changes: 0 for those, and the slopes of the other unknowns."""
        self._record["is_moving"] = 0
        slopes = self.drift(time, values)
        return None if self._record["is_moving"] else np.where(self.is_count, 0, slopes)

    def jacobian(self, time: float, values: np.ndarray, atol: np.ndarray) -> np.ndarray:
        """Of a lone lane, as (unknown, slope). `atol` are the solver's absolute tolerances."""
        self.drift(time, values)
        columns = np.zeros((len(values), len(values)))
        self._record["jacobian"] = columns.ctypes.data
        self._record["atol"] = atol.ctypes.data
        self._run(self._address, JACOBIAN)
        return columns

    def _do(self, task: int, time: float, values: np.ndarray) -> None:
        self._values[:] = values
        self._time[0] = time
        self._run(self._address, task)

    def gauges(self, time: float, values: np.ndarray) -> np.ndarray:
        """As (lane, gauge)."""
        self._do(GAUGE, time, values)
        return self.rows[:, self.equations.gauge_places]

    def watch(self, moment: float, values: np.ndarray) -> bool:
        """Bring the lanes to this time, which counts from 0, and return whether an event changed one."""
        self.time = moment
        self._record["origin"] = self.time
        self._column(CHANGED)[:] = 0
        self._do(WATCH, 0, values)
        self._record["origin"] = self.origin
        return bool(self._column(CHANGED).any())

    def pass_stops(self, values: np.ndarray) -> bool:
        """Likewise through the next stops, one for each row of `values`."""
        values = np.ascontiguousarray(values)
        self._record["stop_values"] = values.ctypes.data
        self._record["last_stop"] = self.stop = self.stop + len(values)
        self._column(CHANGED)[:] = 0
        self._run(self._address, PASS_STOPS)
        self._record["first_stop"] = self.stop + 1
        self._record["last_stop"] = self._last_stop
        self.time = float(self.program.stops[self.stop])
        return bool(self._column(CHANGED).any())

    def fail(self, lane: int, code: int, value: float = 0, cell: int = -1) -> None:
        for row, entry in ((FAULT, code), (FAULT_VALUE, value), (FAULT_CELL, cell), (NOW, self.time)):
            self._column(row)[lane] = entry

    def fail_blown_up_lanes(self, earlier: np.ndarray, values: np.ndarray) -> None:
        """For a solver whose steps have shrunk to nothing: it is chasing any count that has grown beyond all sense."""
        has_blown_up = self.is_count & (values > MAX_COUNT["double"]) & (values > 2 * earlier)
        for lane in np.flatnonzero(has_blown_up.reshape(len(self.lanes), -1).any(axis=1) & self.is_live).tolist():
            self.fail(lane, self.equations.faults.blow_up)

    def fail_invalid_lanes(self, time: float, values: np.ndarray) -> bool:
        """At a point of the solution, and not one that a solver merely tried. Return whether any lane fails."""
        self.saw_invalid_slope = False
        self.drift(time, values)
        if not self.saw_invalid_slope:
            return False
        self.saw_invalid_slope = False
        counts = values.reshape(len(self.lanes), -1)[:, : self.equations.species]
        faults = {k: self._fault_of(self.rows[k], counts[k]) for k in np.flatnonzero(self.is_live).tolist()}
        self.time = self.origin + time
        for lane, fault in faults.items():
            if fault is not None:
                self.fail(lane, *fault)
        return any(faults.values())

    def _flux_at(self, place: int) -> tuple[int, int]:
        """Its number, and the cell."""
        starts = self.equations.flux_starts
        flux = int(np.searchsorted(starts, place, side="right")) - 1
        return flux, place - starts[flux]

    def _fault_of(self, rows: np.ndarray, counts: np.ndarray) -> tuple[int, float, int] | None:
        """As `fail` takes it. These are the tests of `tasks._slopes_of`, which only says that some lane fails one."""
        equations = self.equations
        terms = equations.terms
        flows = terms.sizes * rows[terms.places]
        is_finite = np.abs(flows) <= LARGEST
        if not is_finite.all():
            place = terms.places[np.argmin(is_finite)]
            flux, cell = self._flux_at(place)
            return equations.faults.not_finite[flux], rows[place], cell
        gross = terms.summed(np.abs(flows))
        if gross.max() > LARGEST:
            return equations.faults.blow_up, 0, -1
        is_falling = (terms.summed(flows) < -SLOPE_ROUNDING * gross)[: equations.species]
        is_overdrawn = is_falling & (counts < -COUNT_ROUNDING * counts.max(initial=0))
        if not is_overdrawn.any():
            return None
        unknown = int(np.argmax(is_overdrawn))
        own = slice(*terms.starts[unknown : unknown + 2])
        flux, _ = self._flux_at(terms.places[own][np.argmin(flows[own])])
        name, cell = divmod(unknown, equations.cells)
        return equations.faults.shortages.get((flux, name), equations.faults.no_step), 0, cell
