"""Paths on a GPU: their arrays, and the launches that take them from stop to stop."""

import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from .._program.code import FIXED_ROWS, PRECISIONS
from .._program.program import Fault, Program, check_room
from .._state import Batch, State
from .kernel import Kernel
from .layout import WARP, Layout, pauses_in_steps, serial_work
from .memory import Arena

LAUNCH_SECONDS = 0.1  # far below any display's watchdog, which fires after about 2 s
_MOST_IN_A_ROW = 256  # launches between two looks at the status; those past the end of the run are wasted
_NO_LANE = 2**63
_UNFINISHED, _FIRST_FAULT, _FIRST_LIMIT, _EVENTS_MADE = range(4)


def first_budget(work: int) -> int:
    """A first launch that is short for any model. Later ones go by the clock."""
    return max(1, 1024 // max(work, 1))


def next_budget(budget: int, seconds: float) -> int:
    return int(np.clip(budget * LAUNCH_SECONDS / max(seconds, 1e-9), 1, min(4 * budget, 2**20)))


class Extension(NamedTuple):
    """What a kernel's argument has beyond its paths."""

    data: Mapping[str, np.ndarray | int] = {}
    arrays: Mapping[str, tuple[int, DTypeLike]] = {}  # of zeros
    seats: int = 0  # the lanes in memory, with any spare ones


_PATHS_ALONE = Extension()


class CudaState(State):
    """Build and use this with its device current."""

    def __init__(
        self, kernel: Kernel, layout: Layout, program: Program, batch: Batch, extension: Extension = _PATHS_ALONE
    ) -> None:
        super().__init__(program, batch)
        self.arrays, self.kernel, self.layout = kernel.cupy, kernel, layout
        code, settings, real = program.code, program.settings, PRECISIONS[program.code.precision]
        self._lanes = extension.seats or batch.lanes
        self.stride = WARP * -(-self._lanes // WARP) if layout.kernel == "steps" else self._lanes * layout.pitch
        rows: dict[str, tuple[int, type]] = {
            "reals": (layout.real_rows, real),
            "wides": (layout.wide_rows, np.float64),
            "streams": (4, np.uint64),
            "positions": (4, np.int32),
            "boards": (2 * code.exchanged_rows * code.split, np.float64),
            "arrivals": (2 * code.split, real),
            "faults": (4, np.float64),
        }
        shapes: dict[str, tuple[int, DTypeLike]] = {
            name: (size * self.stride, kind) for name, (size, kind) in rows.items()
        }
        shapes["results"] = program.values_a_path * batch.lanes, np.float64
        self.arena = Arena(kernel.cupy, shapes | dict(extension.arrays))
        self.outputs = self.arena.arrays["results"].reshape(settings["outputs"], program.width, batch.lanes)
        status = np.array([0, _NO_LANE, _NO_LANE, 0], np.uint64)
        uploaded = kernel.cupy.asarray(np.concatenate([status.view(np.float64), batch.varied.ravel(), [0]]))
        self.status = uploaded[: len(status)].view(np.uint64)

        declared, given = kernel.signature.fields, {**program.tables, **layout.tables, **extension.data}
        self._values = {
            name: kernel.tables.of(x) if isinstance(x, np.ndarray) else x
            for name, x in given.items()
            if name in declared
        }
        self._values |= self.arena.arrays | {"status": self.status, "varied": uploaded[len(status) :]}
        self._given = given  # the device's copies last only as long as these
        sizes = {"seed": batch.seed, "start": batch.start, "count": batch.count, "lanes": batch.lanes}
        sizes |= {"stride": self.stride, "pitch": layout.pitch, "columns": program.width}
        sizes |= {"real_rows": layout.real_rows, "wide_rows": layout.wide_rows}
        sizes |= {"tree_row": code.size("wide", settings["cells"]) + program.array_rows}
        values = settings | self._values | sizes | dict.fromkeys(["launch", "budget", "live", "since", "until"], 0)
        self.argument = kernel.signature.pack({name: values[name] for name in values.keys() & declared.keys()})
        self.pace = serial_work(program), batch.lanes.bit_length()  # launches that share this take about as long
        self._pauses, self.events = pauses_in_steps(code), 0.0

    @property
    def _budget(self) -> int:
        budget = self.kernel.budgets.get(self.pace, first_budget(self.pace[0]))
        return min(budget, _MOST_IN_A_ROW) if self._pauses else budget

    def note_a_spent_budget(self, seconds: float) -> None:
        """The time of a launch that ended sooner says nothing."""
        self.kernel.budgets[self.pace] = next_budget(self._budget, seconds)

    def launch(self, live: int, blocks: int | None = None) -> None:
        """Spend the budget in one launch or, where every step needs launches of its own, in as many."""
        argument, budget = self.argument, self._budget
        argument["live"], argument["budget"] = live, 2 if self._pauses else budget
        for _ in range(budget if self._pauses else 1):
            # Only 1 and the parity have a meaning, so the count may go round before it overflows.
            argument["launch"] = 2 if argument["launch"] == 2**30 + 1 else argument["launch"] + 1
            self.kernel.launch(blocks or self.layout.blocks(live), argument, self.layout.shared)

    def advance(self, stop: int, wait: Callable[[], np.ndarray] | None = None) -> Fault | None:
        """After each launch, `wait` gives the status. It may first queue work, in the hope that all is done."""
        self.argument["since"], self.argument["until"] = self.argument["until"].item(), stop
        live, faulty = self.batch.lanes, _NO_LANE
        while live and not self.batch.cancel.is_set():
            started = time.perf_counter()
            self.launch(live)
            status = wait() if wait else self.status.get()
            is_unfinished = status[_UNFINISHED] == self.argument["launch"].item()
            if is_unfinished:
                self.note_a_spent_budget(time.perf_counter() - started)
            faulty, self.events = int(min(status[_FIRST_FAULT], status[_FIRST_LIMIT])), float(status[_EVENTS_MADE])
            # A lower lane may yet fail, and its fault is the one to report. A limit would take each of them as long.
            live = min(live, faulty) if is_unfinished and status[_FIRST_LIMIT] == _NO_LANE else 0
        if faulty == _NO_LANE:
            return None
        size = 4 * self.layout.pitch
        fault = self.fault_of(faulty, self.arena.arrays["faults"][size * faulty : size * (faulty + 1)].get())
        check_room(self.program, fault)
        return fault

    def fault_of(self, lane: int, records: np.ndarray) -> Fault:
        """Each thread of a split path has a record. The earliest counts, and then the lowest cell."""
        found = (record for record in records.reshape(-1, 4).tolist() if record[0])
        code, cell, value, when = min(found, key=lambda record: record[3])
        return Fault(lane, int(code), int(cell), value, when)

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return np.asarray(self.arrays.asnumpy(array))

    def _all_rows(self, space: str) -> np.ndarray:
        layout, lanes, memory = self.layout, self._lanes, self.arena.arrays[f"{space}s"]
        if layout.has_teams:
            return memory.reshape(lanes, -1, 1).transpose(1, 2, 0)
        return memory.reshape(-1, self.stride // layout.pitch, layout.pitch)[:, :lanes].transpose(0, 2, 1)

    def _arrays(self) -> np.ndarray:
        code, settings = self.program.code, self.program.settings
        first = code.size("wide", settings["cells"])
        rows = self._all_rows("wide")[first : first + self.program.array_rows]
        return rows.reshape(code.arrays, settings["cells"], settings["room"], self._lanes)

    def _rows(self, space: str, by_cell: bool) -> np.ndarray:
        """Each thread of a split path has its cell's rows, and a copy of the single ones."""
        code, lanes, cells = self.program.code, self._lanes, self.program.settings["cells"]
        rows = self._all_rows(space)
        if not by_cell:
            return rows[FIXED_ROWS["real"] : code.kept_rows] if space == "real" else rows[: code.single_rows["wide"]]
        first, count = code.single_rows[space], code.counted_rows if space == "real" else code.cell_rows["wide"]
        if code.split:
            return rows[first : first + count, :cells]
        return rows[first : first + count * cells].reshape(count, cells, lanes)  # it only divides an axis, so is a view
