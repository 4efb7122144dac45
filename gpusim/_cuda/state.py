"""Paths on a GPU: their arrays, and the launches that take them from stop to stop."""

import time
from types import ModuleType

import numpy as np

from .._program.code import FIXED_ROWS, PRECISIONS
from .._program.program import Fault, Program, check_room
from .._state import Batch, State
from .kernel import Kernel
from .layout import WARP, Layout, pauses_in_steps, serial_work

LAUNCH_SECONDS = 0.1  # far below any display's watchdog, which fires after about 2 s
_MOST_IN_A_ROW = 256  # launches between two looks at the status; those past the end of the run are wasted
_NO_LANE = 2**63
_UNFINISHED, _FIRST_FAULT, _FIRST_LIMIT, _EVENTS_MADE = range(4)


def first_budget(program: Program) -> int:
    """A first launch that is short for any model. Later ones go by the clock."""
    return max(1, 1024 // max(serial_work(program), 1))


def next_budget(budget: int, seconds: float) -> int:
    return int(np.clip(budget * LAUNCH_SECONDS / max(seconds, 1e-9), 1, min(4 * budget, 2**20)))


class CudaState(State):
    """Build and use this with its device current."""

    def __init__(self, cupy: ModuleType, kernel: Kernel, layout: Layout, program: Program, batch: Batch) -> None:
        super().__init__(program, batch)
        self.arrays, self.kernel, self.layout = cupy, kernel, layout
        code, settings, real = program.code, program.settings, PRECISIONS[program.code.precision]
        self.stride = WARP * -(-batch.lanes // WARP) if layout.kernel == "steps" else batch.lanes * layout.pitch
        host = {**program.tables, **layout.tables, "varied": np.append(batch.varied, 0)}
        host["status"] = np.array([0, _NO_LANE, _NO_LANE, 0], np.uint64)
        rows: dict[str, tuple[int, type]] = {
            "reals": (layout.real_rows, real),
            "wides": (layout.wide_rows, np.float64),
            "streams": (4, np.uint64),
            "positions": (4, np.int32),
            "faults": (4, np.float64),
            "boards": (2 * code.exchanged_rows * code.split, np.float64),
            "arrivals": (2 * code.split, real),
        }
        declared = kernel.signature.fields
        self._memory = {name: cupy.asarray(array) for name, array in host.items() if name in declared}
        self._memory |= {name: cupy.zeros(size * self.stride, kind) for name, (size, kind) in rows.items() if size}
        self._memory["results"] = cupy.empty(program.values_a_path * batch.lanes, np.float64)
        self.outputs = self._memory["results"].reshape(settings["outputs"], program.width, batch.lanes)
        sizes = {"seed": batch.seed, "start": batch.start, "count": batch.count, "lanes": batch.lanes}
        sizes |= {"stride": self.stride, "pitch": layout.pitch, "columns": program.width}
        sizes |= {"real_rows": layout.real_rows, "wide_rows": layout.wide_rows}
        sizes |= {"tree_row": code.size("wide", settings["cells"]) + program.array_rows}
        values = settings | self._memory | sizes | dict.fromkeys(["launch", "budget", "live", "since", "until"], 0)
        self._argument = kernel.signature.pack({name: values[name] for name in values.keys() & declared.keys()})
        self._budget, self._pauses = first_budget(program), pauses_in_steps(code)
        self.events = 0.0

    def _launch(self, live: int) -> None:
        """Spend the budget in one launch or, where every step needs launches of its own, in as many."""
        argument = self._argument
        argument["live"], argument["budget"] = live, 2 if self._pauses else self._budget
        for _ in range(self._budget if self._pauses else 1):
            # Only 1 and the parity have a meaning, so the count may go round before it overflows.
            argument["launch"] = 2 if argument["launch"] == 2**30 + 1 else argument["launch"] + 1
            self.kernel.launch(self.layout.blocks(live), argument, self.layout.shared)

    def advance(self, stop: int) -> Fault | None:
        self._argument["since"], self._argument["until"] = self._argument["until"].item(), stop
        live, faulty = self.batch.lanes, _NO_LANE
        while live and not self.batch.cancel.is_set():
            if self._pauses:
                self._budget = min(self._budget, _MOST_IN_A_ROW)
            started = time.perf_counter()
            self._launch(live)
            status = self._memory["status"].get()  # waits for the kernel
            is_unfinished = status[_UNFINISHED] == self._argument["launch"].item()
            if is_unfinished:  # otherwise the budget was not spent, and its time says nothing
                self._budget = next_budget(self._budget, time.perf_counter() - started)
            faulty, self.events = int(min(status[_FIRST_FAULT], status[_FIRST_LIMIT])), float(status[_EVENTS_MADE])
            # A lower lane may yet fail, and its fault is the one to report. A limit would take each of them as long.
            live = min(live, faulty) if is_unfinished and status[_FIRST_LIMIT] == _NO_LANE else 0
        fault = None if faulty == _NO_LANE else self._fault(faulty)
        check_room(self.program, fault)
        return fault

    def _fault(self, lane: int) -> Fault:
        """Each thread of a split path has a record. The earliest counts, and then the lowest cell."""
        size = 4 * self.layout.pitch
        records = self._memory["faults"][size * lane : size * (lane + 1)].get().reshape(-1, 4).tolist()
        code, cell, value, when = min((record for record in records if record[0]), key=lambda record: record[3])
        return Fault(lane, int(code), int(cell), value, when)

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return np.asarray(self.arrays.asnumpy(array))

    def _all_rows(self, space: str) -> np.ndarray:
        layout, lanes, memory = self.layout, self.batch.lanes, self._memory[f"{space}s"]
        if layout.has_teams:
            return memory.reshape(lanes, -1, 1).transpose(1, 2, 0)
        return memory.reshape(-1, self.stride // layout.pitch, layout.pitch)[:, :lanes].transpose(0, 2, 1)

    def _arrays(self) -> np.ndarray:
        code, settings = self.program.code, self.program.settings
        first = code.size("wide", settings["cells"])
        rows = self._all_rows("wide")[first : first + self.program.array_rows]
        return rows.reshape(code.arrays, settings["cells"], settings["room"], self.batch.lanes)

    def _rows(self, space: str, by_cell: bool) -> np.ndarray:
        """Each thread of a split path has its cell's rows, and a copy of the single ones."""
        code, lanes, cells = self.program.code, self.batch.lanes, self.program.settings["cells"]
        rows = self._all_rows(space)
        if not by_cell:
            return rows[FIXED_ROWS["real"] : code.kept_rows] if space == "real" else rows[: code.single_rows["wide"]]
        first, count = code.single_rows[space], code.counted_rows if space == "real" else code.cell_rows["wide"]
        if code.split:
            return rows[first : first + count, :cells]
        return rows[first : first + count * cells].reshape(count, cells, lanes)  # it only divides an axis, so is a view
