"""How a program's paths lie on a GPU: the threads of each, and where its rows are kept. No layout changes a path."""

from typing import NamedTuple

import numpy as np

from .._program.code import FIXED_ROWS, PRECISIONS, Code, Program, Reduce, Spread, coupled_rows, flattened
from .._program.exact.channels import tree_levels
from .._program.exact.factor_tree import RADIX
from .devices import Device, resident_threads

BLOCK, WARP = 128, 32
PLAIN_SHARED = 48 * 1024  # bytes a block; a kernel must ask for more
_ROWS_IN_REGISTERS = 64
_LEAST_OCCUPANCY = 1 / 8  # below this, shared memory leaves too few warps to hide each other's waits
# Rows and links that one thread goes through in a step. At some microseconds each on a full device, the first is a
# fair part of a launch, and the second would set off a display's watchdog.
_LONG_STEP, ENDLESS_STEP = 2**16, 2**20


class Layout(NamedTuple):
    kernel: str
    team: int  # threads a path
    shared: int  # bytes a block; 0 if the state stays in global memory
    real_rows: int  # of a path, or of each thread of a split one
    wide_rows: int
    levels: list[int]
    memory: str  # where the rows are, in words

    @property
    def has_teams(self) -> bool:
        """Whether a path's rows lie together. Otherwise each row holds all threads side by side."""
        return self.kernel in ("graph", "tabled")

    @property
    def pitch(self) -> int:
        return self.team if self.kernel == "split" else 1

    def blocks(self, lanes: int) -> int:
        return -(-lanes * self.team // BLOCK)


def in_registers(code: Code) -> bool:
    size = code.size("real", 1) + code.size("wide", 1)
    is_plain = code.engine != "graph" and not code.reads_tables and not code.cell_rows["real"]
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
    work = code.size("real", cells) + (settings["links"] + weights // 8) * cells // settings["cells"]
    return int(work if code.engine == "steps" else work // 8)  # a team shares most of it, and none is a draw


def should_split(program: Program, lanes: int, device: Device) -> bool:
    """A thread a path does less work in all, so it is kept where the paths can half fill the device."""
    if program.code.engine != "steps" or program.settings["cells"] < WARP:
        return False
    half_full = device.multiprocessors * device.threads_per_multiprocessor // 8  # such kernels reach 25 % occupancy
    return lanes < half_full or serial_work(program) > _LONG_STEP


def team_width(program: Program) -> int:
    """Give each lane about four channels, up to a whole warp."""
    channels = program.settings["channels"] * program.settings["cells"]
    return min(WARP, 1 << (max(channels // 4, 1) - 1).bit_length())


def plan_layout(program: Program, device: Device, team: int | None = None, in_shared: bool | None = None) -> Layout:
    """The last two override what would be chosen."""
    code, settings = program.code, program.settings
    cells = settings["cells"]
    if code.split:
        return Layout("split", WARP * -(-cells // WARP), 0, code.size("real", 1), code.size("wide", 1), [0], "global")
    real_rows, wide_rows = code.size("real", cells) + settings["links"], code.size("wide", cells)
    if code.engine == "graph":
        team, levels = team or team_width(program), tree_levels(settings["channels"] * cells, WARP)
        shared_reals, wide_rows = settings["rates_row"], wide_rows + levels[-1] + 1
    elif code.engine == "tabled":
        team, levels = RADIX, [0]
        shared_reals, wide_rows = real_rows, wide_rows + 2 * (settings["branches"] + real_rows)
    else:
        return Layout(code.engine, 1, 0, real_rows, wide_rows, [0], "registers" if in_registers(code) else "global")
    shared = (8 * wide_rows + np.dtype(PRECISIONS[code.precision]).itemsize * shared_reals) * (BLOCK // team)
    if in_shared is None:
        in_shared = resident_threads(device, 0, BLOCK, shared) >= _LEAST_OCCUPANCY * device.threads_per_multiprocessor
    if not in_shared or shared > device.shared_per_block:
        return Layout(code.engine, team, 0, real_rows, wide_rows, levels, "global")
    memory = "shared" if shared <= PLAIN_SHARED else "large shared"
    return Layout(code.engine, team, shared, real_rows, wide_rows, levels, memory)
