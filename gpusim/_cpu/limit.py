"""Runs the deterministic limit of an audited program: its own machine code, with the samplers of `means.py`."""

from typing import NamedTuple

import numpy as np

from .._backend import Batch
from .._program.code import Program
from .backend import CpuBackend
from .jit.calling import vector_width
from .jit.compiling import address_of


class Course(NamedTuple):
    outputs: np.ndarray  # (output, column, point, draw)
    counts: np.ndarray  # (output, count, lane); a count is a species in a cell


def prepare_limit(cpu: CpuBackend, program: Program) -> dict[str, int]:
    cpu.prepare(program)
    names = ["draw", "spread"] if program.code.cell_rows["real"] else ["draw"]
    return {name: address_of(f"mean {name}", program.code.precision, vector_width(program.code)) for name in names}


def run_limit(cpu: CpuBackend, program: Program, batch: Batch) -> Course | None:
    """Return None if the batch was cancelled."""
    counts = np.empty((program.settings["outputs"], program.settings["counts"], batch.lanes))
    fields = prepare_limit(cpu, program) | {"limit": 1}
    outputs = cpu.run_frame(program, batch, fields, {"trace": counts}).values
    return None if outputs is None else Course(outputs, counts)
