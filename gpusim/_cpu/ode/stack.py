"""Some lanes of a batch as one system of equations, so that each of a solver's calls serves them all."""

import ctypes

import numpy as np

from ..._program.code import CHANGED, FAULT, FAULT_CELL, FAULT_VALUE, MAX_COUNT, NEXT_SWITCH, NOW, Row
from ..._program.ode.equations import SPACES
from ..._program.program import Program
from ..._state import Batch
from ..calling import filled_record
from .tasks import COUNT_ROUNDING, FIELDS, LARGEST, SLOPE_ROUNDING, Task, compiled_parts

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
        self.steps = 0  # that a solver has been watched to take
        self._shared = batch, memory, outputs
        self._values, self._slopes, self._least = np.zeros((3, len(lanes) * len(equations.places)))
        # The frame has only the addresses of arrays, so they are kept here.
        self._fields = {
            **dict.fromkeys(["advance", "batch_varied", "parameters", "is_exact", *SPACES], 0),
            **program.tables,
            **compiled_parts(program.code),
            **program.settings,
            **{f"{space}_start": start for space, start in equations.space_starts.items()},
            "seed": (batch.seed + 2**63) % 2**64 - 2**63,
            "start": batch.start,
            "count": batch.count,
            "batch_lanes": batch.lanes,
            "columns": program.width,
            "results": outputs,
            "cancelled": batch.cancel.flag(),
            "lanes": 1,
            "streams": np.zeros(1, np.int64),
            "unknowns": len(equations.places),
            "species": equations.species,
            "lane_size": equations.size,
            "places": equations.places.astype(np.int32),
            "term_starts": equations.terms.indptr.astype(np.int32, copy=False),
            "term_places": equations.terms.indices.astype(np.int32, copy=False),
            "term_sizes": equations.terms.data,
            "empty_below": equations.empty_below,
            "memory": memory,
            "values": self._values,
            "slopes": self._slopes,
            "least": self._least,
        }
        self._record = filled_record(FIELDS, self._fields, "double")
        self._record["first_lane"] = lanes.start
        self._record["end_lane"] = lanes.stop
        self._address = ctypes.c_void_p(self._record.ctypes.data)
        self._time = self._record["time"].reshape(1)
        self._is_in_doubt = self._record["is_in_doubt"].reshape(1).data
        self._run = _Tasks(compiled_parts(program.code)["tasks"])
        self._cancel = batch.cancel
        self.was_in_doubt = False  # of any drift since this was last cleared
        self.is_count = np.tile(np.arange(len(equations.places)) < equations.species, len(lanes))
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
        self._run(self._address, Task.START)
        self.pass_stops(self.begin_leg(0)[None])

    def begin_leg(self, last_stop: int) -> np.ndarray:
        """Return the present values. The leg goes no further than that stop."""
        self.origin = self._record["origin"] = self.time
        self._record["segment"] = max(self.stop, 0)
        self._record["first_stop"] = self.stop + 1
        self._record["last_stop"] = self._last_stop = last_stop
        values = np.where(self.is_live[:, None], self.rows[:, self.equations.places], 0).ravel()
        # A count that decays in proportion never reaches 0.
        stays_positive = (values > 0) & (self.empty_below == 0)
        self._least[:] = np.where(self.is_count, np.where(stays_positive, _LEAST_POSITIVE, 0), -np.inf)
        self._slopes[:] = 0
        return values

    def drift(self, time: float, values: np.ndarray) -> np.ndarray:
        """The next call overwrites the result."""
        self._values[:] = values
        self._time[0] = time
        self._run(self._address, 0)  # `Task.DRIFT`, which would take a tenth of the call to look up
        if self._is_in_doubt[0]:
            self._is_in_doubt[0] = 0
            self.was_in_doubt = True
            if self._cancel.is_set():
                raise CancelledError
        return self._slopes

    def jacobian(self, time: float, values: np.ndarray, floors: np.ndarray) -> np.ndarray:
        """Of a lone lane, as (unknown, slope). `floors` are the solver's absolute tolerances."""
        self.drift(time, values)
        columns = np.zeros((len(values), len(values)))
        self._record["jacobian"] = columns.ctypes.data
        self._record["floors"] = floors.ctypes.data
        self._run(self._address, Task.JACOBIAN)
        return columns

    def _look(self, task: Task, time: float, values: np.ndarray) -> None:
        self._values[:] = values
        self._time[0] = time
        self._run(self._address, task)

    def gauges(self, time: float, values: np.ndarray) -> np.ndarray:
        """As (lane, gauge)."""
        self._look(Task.GAUGE, time, values)
        return self.rows[:, self.equations.gauge_places]

    def watch(self, time: float, values: np.ndarray, moment: float | None = None) -> bool:
        """Bring the lanes to this point, and return whether an event changed one. `moment` is the time, unrounded."""
        self.time = self.origin + time if moment is None else moment
        self._record["origin"] = self.time
        self._column(CHANGED)[:] = 0
        self._look(Task.WATCH, 0, values)
        self._record["origin"] = self.origin
        return bool(self._column(CHANGED).any())

    def pass_stops(self, values: np.ndarray) -> bool:
        """Likewise through the next stops, one for each row of `values`."""
        values = np.ascontiguousarray(values)
        self._record["stop_values"] = values.ctypes.data
        self._record["last_stop"] = self.stop = self.stop + len(values)
        self._column(CHANGED)[:] = 0
        self._run(self._address, Task.PASS_STOPS)
        self._record["first_stop"] = self.stop + 1
        self._record["last_stop"] = self._last_stop
        self.time = float(self.program.stops[self.stop])
        return bool(self._column(CHANGED).any())

    def fail(self, lane: int, code: int, value: float = 0, cell: int = -1) -> None:
        for row, entry in ((FAULT, code), (FAULT_VALUE, value), (FAULT_CELL, cell), (NOW, self.time)):
            self._column(row)[lane] = entry

    def fail_where_blown_up(self, earlier: np.ndarray, values: np.ndarray) -> None:
        """For a solver whose steps have shrunk to nothing: it is chasing any count that has grown beyond all sense."""
        has_blown_up = self.is_count & (values > MAX_COUNT["double"]) & (values > 2 * earlier)
        for lane in np.flatnonzero(has_blown_up.reshape(len(self.lanes), -1).any(axis=1) & self.is_live).tolist():
            self.fail(lane, self.equations.blow_up_fault)

    def fail_where_unsound(self, time: float, values: np.ndarray) -> bool:
        """At a point of the solution, and not one that a solver merely tried. Return whether any lane fails."""
        self.was_in_doubt = False
        self.drift(time, values)
        if not self.was_in_doubt:
            return False
        self.was_in_doubt = False
        counts = values.reshape(len(self.lanes), -1)[:, : self.equations.species]
        faults = {k: self._fault_of(self.rows[k], counts[k]) for k in np.flatnonzero(self.is_live).tolist()}
        self.time = self.origin + time
        for lane, fault in faults.items():
            if fault is not None:
                self.fail(lane, *fault)
        return any(faults.values())

    def _fault_of(self, rows: np.ndarray, counts: np.ndarray) -> tuple[int, float, int] | None:
        """As `fail` takes it."""
        equations = self.equations
        terms = equations.terms
        flows = terms.data * rows[terms.indices]
        if not (np.abs(flows) <= LARGEST).all():
            place = terms.indices[np.argmin(np.abs(flows) <= LARGEST)]
            flux = int(np.searchsorted(equations.flux_starts, place, side="right")) - 1
            return equations.undefined_faults[flux], rows[place], place - equations.flux_starts[flux]
        gross = abs(terms) @ np.abs(rows)
        if gross.max() > LARGEST:
            return equations.blow_up_fault, 0, -1
        is_falling = (terms @ rows < -SLOPE_ROUNDING * gross)[: equations.species]
        for unknown in np.flatnonzero(is_falling & (counts < -COUNT_ROUNDING * counts.max(initial=0))).tolist():
            own = slice(*terms.indptr[unknown : unknown + 2])
            place = terms.indices[own][np.argmin(flows[own])]
            flux = int(np.searchsorted(equations.flux_starts, place, side="right")) - 1
            name, cell = divmod(unknown, equations.cells)
            return equations.shortage_faults.get((flux, name), equations.failure_fault), 0, cell
        return None
