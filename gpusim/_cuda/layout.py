"""How a program's paths lie on a GPU: the threads of each, and where its rows are kept. No layout changes a path."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._program.code import FIXED_ROWS, PRECISIONS, Code, Reduce, Spread, coupled_rows, flattened
from .._program.program import Program
from .devices import Device, resident_threads

BLOCK, WARP = 128, 32
PLAIN_SHARED = 48 * 1024  # bytes a block; a kernel must ask for more
MOST_TILES = 1024  # of one filter; each takes a double of a block's shared memory
LARGEST_SMALL_FILTER = 1024  # particles: eight for each thread of a block
_ROWS_IN_REGISTERS = 64
_LEAST_OCCUPANCY = 1 / 8  # below this, shared memory leaves too few warps to hide each other's waits
# Rows and links that one thread goes through in a step. At about 2 microseconds each on a full device, the first
# is a whole launch, and the second a quarter of what a display's watchdog allows.
LONG_STEP = 2**16
ENDLESS_STEP = 2**18


class Layout(NamedTuple):
    kernel: str
    team: int  # threads a path
    shared: int  # bytes a block; 0 if the state stays in global memory
    real_rows: int  # of a path, or of each thread of a split one
    wide_rows: int
    memory: str  # where the rows are, in words
    has_teams: bool = False  # whether a path's rows lie together; otherwise each row holds all threads side by side
    tables: Mapping[str, np.ndarray] = {}  # that only this kernel reads

    @property
    def pitch(self) -> int:
        return self.team if self.kernel == "split" else 1

    def blocks(self, lanes: int) -> int:
        return -(-lanes * self.team // BLOCK)


def in_registers(code: Code) -> bool:
    size = code.size("real", 1) + code.size("wide", 1)
    is_plain = not code.cases and not code.reads_tables and not code.arrays and not code.cell_rows["real"]
    return is_plain and size <= _ROWS_IN_REGISTERS + sum(FIXED_ROWS.values())


def pauses_in_steps(code: Code) -> bool:
    """Whether the threads of a split path wait for each other in a step, so that it takes several launches."""
    steps = flattened(code.routines["step"]) if code.split else ()
    return any(isinstance(statement, Reduce | Spread) or coupled_rows(statement) for statement in steps)


def serial_work(program: Program) -> int:
    """About the most rows and links that one thread goes through, and that no budget can cut short."""
    code, settings = program.code, program.settings
    cells = 1 if code.split else settings["cells"]
    weights = program.tables["weight_lasts"].sum(dtype=np.int64) - program.tables["weight_firsts"].sum(dtype=np.int64)
    work = code.size("real", cells) + program.array_rows * (not code.is_exact)
    work += (settings["links"] + weights // 8) * cells // settings["cells"]
    return int(work // 8 if code.is_exact else work)  # a team shares most of it, and none is a draw


def should_split(program: Program, lanes: int, device: Device) -> bool:
    """A thread a path does less work in all, so it is kept where the paths can half fill the device."""
    if not program.code.can_split or program.settings["cells"] < WARP:
        return False
    half_full = device.multiprocessors * device.threads_per_multiprocessor // 8  # such kernels reach 25 % occupancy
    return lanes < half_full or serial_work(program) > LONG_STEP


def a_thread_a_path(program: Program, team: int | None = None) -> Layout:
    code, cells = program.code, program.settings["cells"]
    rows = code.size("real", cells) + program.settings["links"], code.size("wide", cells) + program.array_rows
    return Layout(code.algorithm.name, 1, 0, *rows, "registers" if in_registers(code) else "global")


def a_thread_a_cell(program: Program) -> Layout:
    code, threads = program.code, WARP * -(-program.settings["cells"] // WARP)
    return Layout("split", threads, 0, code.size("real", 1), code.size("wide", 1), "global")


def in_teams(program: Program, team: int, own_rows: int, shared_reals: int) -> Layout:
    """As if all fitted in shared memory: the wide rows, with so many of the kernel's own, and some real ones."""
    alone, real_bytes = a_thread_a_path(program), np.dtype(PRECISIONS[program.code.precision]).itemsize
    shared = (8 * (alone.wide_rows + own_rows) + real_bytes * shared_reals) * (BLOCK // team)
    memory = "shared" if shared <= PLAIN_SHARED else "large shared"
    return Layout(alone.kernel, team, shared, alone.real_rows, alone.wide_rows + own_rows, memory, has_teams=True)


def fitted(layout: Layout, device: Device, in_shared: bool | None, is_weighed: bool) -> Layout:
    """Leave the rows in global memory unless shared memory pays, or `in_shared` says otherwise."""
    if is_weighed and layout.shared > PLAIN_SHARED - 8 * (MOST_TILES + 2):  # what the filter has leaves it no room
        in_shared = False
    if in_shared is None:
        resident = resident_threads(device, 0, BLOCK, layout.shared)
        in_shared = resident >= _LEAST_OCCUPANCY * device.threads_per_multiprocessor
    if not layout.shared or (in_shared and layout.shared <= device.shared_per_block):
        return layout
    return layout._replace(shared=0, memory="global")
