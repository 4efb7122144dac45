"""Paths on a GPU: their arrays, and the launches that take them from stop to stop."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike

from .._errors import BackendError
from .._program.code import FIXED_ROWS, PRECISIONS
from .._program.program import Fault, Program, check_room
from .._state import Batch, State
from . import budget
from .budget import Budget, Learned
from .kernel import Kernel
from .layout import ENDLESS_STEP, WARP, Layout, pauses_in_steps, serial_work
from .memory import Arena
from .streams import Timing

_MOST_IN_A_ROW = 256  # launches between two looks at the status; those past the end of the run are wasted
_STATUS_WORDS = 5
_ALL_BITS = 2**64 - 1


class Status(NamedTuple):
    """What the kernels have told the host: `Status` in `kernels/batch.cuh`."""

    last_unfinished_launch: int
    faulty_lane: int | None  # the lowest
    has_hit_a_limit: bool
    events: int
    unfinished_threads: int  # summed over all launches

    @classmethod
    def of(cls, words: np.ndarray) -> "Status":
        launch, fault, limit, events, unfinished_threads = words.tolist()
        lane = _ALL_BITS - max(fault, limit) if fault or limit else None
        return cls(launch, lane, limit > 0, events, unfinished_threads)


class Sequel(Protocol):
    """Work on the finished paths, which brings their status. It follows a launch that is likely to be all."""

    def launch(self) -> None: ...

    def read_status(self) -> np.ndarray: ...


class Extension(NamedTuple):
    """What a kernel's argument has beyond its paths. Its arrays start as zeros."""

    data: Mapping[str, np.ndarray | int] = {}
    arrays: Mapping[str, tuple[int, DTypeLike]] = {}  # that the host reads
    scratch: Mapping[str, tuple[int, DTypeLike]] = {}  # that it does not
    seats: int = 0  # the lanes in memory, with any spare ones


_PATHS_ALONE = Extension()


class CudaState(State):
    """Build and use this with its device current."""

    def __init__(
        self, kernel: Kernel, layout: Layout, program: Program, batch: Batch, extension: Extension = _PATHS_ALONE
    ) -> None:
        super().__init__(program, batch)
        self.arrays = kernel.cupy
        self.kernel = kernel
        self.layout = layout
        self.events = 0.0
        self.seconds = 0.0  # that its launches kept the device busy
        self.queued_seconds = 0.0  # that they spent behind those of other batches
        self._lanes = extension.seats or batch.lanes
        self.stride = WARP * -(-self._lanes // WARP) if layout.kernel == "steps" else self._lanes * layout.pitch
        self._pauses = pauses_in_steps(program.code)
        self._unfinished_threads = 0
        self.budget = self._first_budget()
        self.arena = self._allocate(extension)
        self.outputs = self.arena.arrays["results"].reshape(program.settings["outputs"], program.width, batch.lanes)
        self.status = self.arena.arrays["status"]
        self.argument = self._pack_argument(extension)

    def _first_budget(self) -> Budget:
        device = self.kernel.device
        waves = -(-self._lanes // self.kernel.resident_paths(self.layout))
        work = serial_work(self.program) * waves
        if device.watchdog and work > ENDLESS_STEP:
            raise BackendError(
                f"{device.name} drives a display, whose watchdog might end one step of so large a run. "
                "Use a GPU that has no display, or backend='cpu'."
            )
        key = serial_work(self.program), self.batch.lanes.bit_length()
        learned = self.kernel.learned.setdefault(key, Learned(budget.first_budget(work)))
        threads = self._lanes * self.layout.team
        return Budget(learned, device, threads, _MOST_IN_A_ROW) if self._pauses else Budget(learned, device, threads)

    def _allocate(self, extension: Extension) -> Arena:
        code = self.program.code
        real = PRECISIONS[code.precision]
        rows: dict[str, tuple[int, type]] = {
            "reals": (self.layout.real_rows, real),
            "wides": (self.layout.wide_rows, np.float64),
            "streams": (4, np.uint64),
            "positions": (4, np.int32),
            "boards": (2 * code.exchanged_rows * code.split, np.float64),
            "arrivals": (2 * code.split, real),
            "faults": (4, np.float64),
        }
        shapes: dict[str, tuple[int, DTypeLike]] = {
            name: (size * self.stride, kind) for name, (size, kind) in rows.items()
        }
        shapes |= extension.scratch
        shapes["results"] = self.program.values_a_path * self.batch.lanes, np.float64
        shapes |= extension.arrays
        shapes["status"] = _STATUS_WORDS, np.uint64
        return Arena(self.kernel.cupy, shapes)

    def _pack_argument(self, extension: Extension) -> np.ndarray:
        kernel, layout, program, batch = self.kernel, self.layout, self.program, self.batch
        declared = kernel.signature.fields
        # The device's copies of tables last only as long as their originals, and the argument holds only addresses.
        self._given = {**program.tables, **layout.tables, **extension.data}
        self._varied = kernel.cupy.asarray(np.append(batch.varied, 0.0))  # an empty array has no address
        values = program.settings | {
            name: kernel.tables.of(value) if isinstance(value, np.ndarray) else value
            for name, value in self._given.items()
            if name in declared
        }
        values |= self.arena.arrays
        values |= dict.fromkeys(["launch", "budget", "live", "since", "until"], 0)
        values |= {
            "varied": self._varied,
            "seed": batch.seed,
            "start": batch.start,
            "count": batch.count,
            "lanes": batch.lanes,
            "stride": self.stride,
            "pitch": layout.pitch,
            "columns": program.width,
            "real_rows": layout.real_rows,
            "wide_rows": layout.wide_rows,
            "tree_row": program.code.size("wide", program.settings["cells"]) + program.array_rows,
        }
        return kernel.signature.pack({name: values[name] for name in values.keys() & declared.keys()})

    @property
    def _launches_a_budget(self) -> int:
        """Where the threads of a path wait for each other in every step, a budget counts launches."""
        return self.budget.steps if self._pauses else 1

    def launch(self, live: int, blocks: int | None = None) -> None:
        """Spend the budget on the lanes below `live`."""
        argument = self.argument
        argument["live"] = live
        argument["budget"] = 2 if self._pauses else self.budget.steps
        for _ in range(self._launches_a_budget):
            # Only 1 and the parity have a meaning, so the count may go round before it overflows.
            argument["launch"] = 2 if argument["launch"] == 2**30 + 1 else argument["launch"] + 1
            self.kernel.launch(blocks or self.layout.blocks(live), argument, self.layout.shared)

    def learn_budget(self, status: Status, seconds: float, spent: int) -> None:
        """Since the last status the budget was `spent` so many times."""
        unfinished = status.unfinished_threads - self._unfinished_threads
        self._unfinished_threads = status.unfinished_threads
        running = unfinished / (spent * self._launches_a_budget * self.stride) if spent else 0.0
        self.budget.learn(seconds / max(spent, 1), running)

    def run_one_budget(self, live: int, sequel: Sequel | None = None) -> tuple[Status, bool]:
        """Also return whether some path has further to go."""

        def launch() -> None:
            self.launch(live)
            if sequel:
                sequel.launch()

        words, timing = self.kernel.streams.timed(launch, sequel.read_status if sequel else self.status.get)
        status = Status.of(words)
        is_unfinished = status.last_unfinished_launch == self.argument["launch"].item()
        self.learn_budget(status, timing.elapsed, spent=int(is_unfinished))
        self.events = float(status.events)
        self._count_time(timing)
        return status, is_unfinished

    def _count_time(self, timing: Timing) -> None:
        self.seconds += timing.charged
        self.queued_seconds += timing.elapsed - timing.charged

    def head_for(self, stop: int) -> None:
        self.argument["since"] = self.argument["until"]
        self.argument["until"] = stop
        self.budget.begin()

    def advance(self, stop: int, sequel: Sequel | None = None) -> Fault | None:
        self.head_for(stop)
        live = self.batch.lanes
        faulty = None
        learned = self.budget.learned
        too_few = 0
        has_sequel_run = False
        while live and not self.batch.cancel.is_set():
            steps = self.budget.steps
            has_sequel_run = not too_few and steps > learned.too_few
            status, is_unfinished = self.run_one_budget(live, sequel if has_sequel_run else None)
            too_few += steps if is_unfinished else 0
            faulty = status.faulty_lane
            if not is_unfinished or status.has_hit_a_limit:  # each lower lane would take as long to reach that limit
                break
            if faulty is not None:  # a lower lane may yet fail, and its fault is the one to report
                live = faulty
        if sequel:
            learned.too_few = too_few
        if faulty is None:
            if sequel and not has_sequel_run and not self.batch.cancel.is_set():
                self._count_time(self.kernel.streams.timed(sequel.launch, sequel.read_status)[1])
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

    def to_device(self, array: np.ndarray) -> np.ndarray:
        return self.arrays.asarray(array)  # type: ignore[no-any-return]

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
