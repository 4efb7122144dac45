"""Sizes, launches and resumes the kernels. Each GPU is one worker."""

import threading
import time
from typing import Any, NamedTuple

import numpy as np

from .._backend import Batch, Outcome
from .._errors import BackendError
from .._moments import aligned_ranges
from .._program.code import PRECISIONS, Fault, Program
from .._program.exact import tree_levels
from .._program.factor_tree import RADIX
from .devices import Device, resident_threads
from .kernel import Kernel
from .printer import BLOCK
from .source import kernel_source, moments_source

DIRECT_UP_TO = 24  # reactions that one lane handles faster than a team could
LAUNCH_SECONDS = 0.1  # far below any display's watchdog, which fires after about 2 s
_WAVES = 4  # a batch fills the device at most this many times over
_NO_LANE = 2**63
_UNFINISHED, _FIRST_FAULT, _FIRST_LIMIT, _EVENTS_MADE = range(4)


class Layout(NamedTuple):
    team: int  # threads a path
    block: int
    shared: int  # bytes a block; 0 if the state stays in global memory
    real_rows: int
    wide_rows: int
    levels: list[int]


def team_width(program: Program) -> int:
    """Give each lane about four channels, up to a whole warp."""
    channels = program.settings["channels"] * program.settings["cells"]
    return min(32, 1 << (max(channels // 4, 1) - 1).bit_length())


def plan_layout(program: Program, shared_limit: int, team: int | None = None) -> Layout:
    code, settings = program.code, program.settings
    real_rows, wide_rows = (
        code.size("real", settings["cells"]) + settings["links"],
        code.size("wide", settings["cells"]),
    )
    if code.engine == "graph":
        team, levels = team or team_width(program), tree_levels(settings["channels"] * settings["cells"], 32)
        wide_rows += levels[-1] + 1
    elif code.engine == "tabled":
        team, levels = RADIX, [0]
        wide_rows += 2 * (settings["branches"] + real_rows)
    else:
        return Layout(1, BLOCK, 0, real_rows, wide_rows, [0])
    size = 8 * wide_rows + np.dtype(PRECISIONS[code.precision]).itemsize * real_rows
    # Shared memory pays only while a multiprocessor still holds a block of four warps.
    if size * (BLOCK // team) > shared_limit:
        return Layout(team, BLOCK, 0, real_rows, wide_rows, levels)
    return Layout(team, BLOCK, size * (BLOCK // team), real_rows, wide_rows, levels)


class CudaBackend:
    name = "cuda"

    def __init__(self, cupy: Any, devices: list[Device], team: int | None = None) -> None:
        self.cupy, self.devices, self.team = cupy, devices, team
        self.workers = len(devices)

    def describe(self) -> str:
        return " + ".join(device.name for device in self.devices) + (f", teams of {self.team}" if self.team else "")

    def wants_graph(self, channels: int, has_axes: bool) -> bool:
        return has_axes or channels > DIRECT_UP_TO or (self.team or 1) > 1

    def _kernel(self, program: Program | None, device: Device) -> Kernel:
        team = self._layout(program, device).team if program else 0
        key = self.cupy, device, program and program.code.key, team
        with _lock, self.cupy.cuda.Device(device.index):
            if key not in _kernels:
                source = kernel_source(program.code, team) if program else moments_source()
                _kernels[key] = Kernel(self.cupy, source, program.code.engine if program else "moments")
        return _kernels[key]

    def _layout(self, program: Program, device: Device) -> Layout:
        return plan_layout(program, device.shared_per_block, self.team)

    def prepare(self, program: Program) -> None:
        for device in self.devices:
            self._kernel(program, device)
            self._kernel(None, device)

    def lane_range(self, program: Program, worker: int) -> tuple[int, int]:
        device = self.devices[worker]
        layout, kernel = self._layout(program, device), self._kernel(program, device)
        with self.cupy.cuda.Device(device.index):
            registers = kernel.function.num_regs
            free = self.cupy.cuda.runtime.memGetInfo()[0] + self.cupy.get_default_memory_pool().free_bytes()
        busy = device.multiprocessors * resident_threads(device, registers, layout.block, layout.shared) // layout.team
        # The two largest levels of the moments take 4.5 times the room of the values.
        size = 8 * (layout.real_rows + layout.wide_rows + 12 + program.varied_a_path + 5.5 * program.values_a_path)
        return busy, max(1, min(_WAVES * busy, int(0.7 * free / size)))

    def interrupt(self, cancel: threading.Event) -> None:
        cancel.set()

    def first_budget(self, program: Program) -> int:
        """A first launch that is short for any model. Later ones go by the clock."""
        return max(1, 1024 // program.code.size("real", program.settings["cells"]))

    def next_budget(self, budget: int, seconds: float) -> int:
        return int(np.clip(budget * LAUNCH_SECONDS / max(seconds, 1e-9), 1, min(4 * budget, 2**20)))

    def run(self, program: Program, batch: Batch, worker: int) -> Outcome:
        device = self.devices[worker]
        with self.cupy.cuda.Device(device.index):
            try:
                return self._run(program, batch, device)
            except MemoryError:
                pass  # the batch's arrays are free only once the traceback has gone
            except RuntimeError as error:
                raise BackendError(
                    f"{device.name} failed: {error}. Run `gpusim selftest`, or use backend='cpu'."
                ) from error
            self.cupy.get_default_memory_pool().free_all_blocks()
        raise MemoryError(f"{device.name} has no room for {batch.lanes:,} paths")

    def _arguments(self, program: Program, batch: Batch, layout: Layout) -> dict[str, Any]:
        cupy, code = self.cupy, program.code
        stride = -(-batch.lanes // 32) * 32 if code.engine == "steps" else batch.lanes
        host = program.tables | {"tree_levels": np.array(layout.levels, np.int32), "varied": np.append(batch.varied, 0)}
        host["status"] = np.array([0, _NO_LANE, _NO_LANE, 0], np.uint64)
        rows = {"reals": (layout.real_rows, PRECISIONS[code.precision]), "wides": (layout.wide_rows, np.float64)}
        rows |= {"streams": (4, np.uint64), "positions": (2, np.int32), "faults": (4, np.float64)}  # type: ignore[dict-item]
        return {
            **program.settings,
            **{name: cupy.asarray(array) for name, array in host.items()},
            **{name: cupy.zeros(count * stride, dtype) for name, (count, dtype) in rows.items()},
            **{"results": cupy.empty(program.values_a_path * batch.lanes, np.float64), "columns": program.width},
            **{"seed": batch.seed, "start": batch.start, "count": batch.count, "lanes": batch.lanes, "stride": stride},
            **{"real_rows": layout.real_rows, "wide_rows": layout.wide_rows, "in_shared": bool(layout.shared)},
            **{"tree_row": code.size("wide", program.settings["cells"])},
        }

    def _run(self, program: Program, batch: Batch, device: Device) -> Outcome:
        layout, kernel = self._layout(program, device), self._kernel(program, device)
        arguments = self._arguments(program, batch, layout)
        began = time.perf_counter()
        budget, live, fresh = self.first_budget(program), batch.lanes, True
        while live:
            if batch.cancel.is_set():
                return Outcome(None, None)
            started = time.perf_counter()
            kernel.launch(
                live * layout.team,
                layout.block,
                arguments | {"budget": budget, "live": live, "fresh": fresh},
                layout.shared,
            )
            status = arguments["status"].get()  # waits for the kernel
            budget, fresh = self.next_budget(budget, time.perf_counter() - started), False
            faulty = int(min(status[_FIRST_FAULT], status[_FIRST_LIMIT]))
            # A lower lane may yet fail, and its fault is the one to report. A limit would take each of them as long.
            live = min(live, faulty) if status[_UNFINISHED] and status[_FIRST_LIMIT] == _NO_LANE else 0
            status[_UNFINISHED] = 0
            arguments["status"].set(status)
        if faulty != _NO_LANE:
            code, cell, value, when = arguments["faults"][4 * faulty : 4 * faulty + 4].get().tolist()
            return Outcome(None, Fault(faulty, int(code), int(cell), value, when))
        shape = (program.settings["outputs"], program.width, batch.varied.shape[1])
        results, seconds = arguments.pop("results"), time.perf_counter() - began
        if batch.reduce:
            nodes = [self._reduce(results, batch, *part, device) for part in aligned_ranges(batch.start, batch.count)]
            values = np.reshape(nodes, (-1, 6, *shape))
        else:
            values = results.get().reshape(*shape, batch.count)
        return Outcome(values, None, float(status[_EVENTS_MADE]), seconds)

    def _reduce(self, level: Any, batch: Batch, start: int, paths: int, device: Device) -> Any:
        """Return the moments of one node of the tree."""
        kernel, rows = self._kernel(None, device), level.size // batch.count
        shape = {"rows": rows, "row_length": batch.count, "skip": start - batch.start}
        for height in range(paths > 1, paths.bit_length()):
            merged = self.cupy.empty(6 * rows * (paths >> height), np.float64)
            arguments = {"source": level, "merged": merged, "pairs": paths >> height, "count": 2**height}
            kernel.launch(merged.size // 6, BLOCK, shape | arguments)
            # The old level goes back to CuPy's pool, which reuses it only after this launch, in stream order.
            level, shape = merged, {"rows": rows, "row_length": paths >> height, "skip": 0}
        return level.get()


_kernels: dict[Any, Kernel] = {}
_lock = threading.Lock()
