"""Runs the deterministic limit of an audited program: its own machine code, with the samplers of `means.py`."""

from typing import NamedTuple

import numpy as np

from .._backend import Batch
from .._program.code import Program
from .backend import CpuBackend
from .calling import vector_width
from .compiling import address_of


class Nudge(NamedTuple):
    """Amounts to add to the counts at one stop, as (count, lane). No count goes below 0."""

    stop: int
    amounts: np.ndarray


class Course(NamedTuple):
    outputs: np.ndarray  # (output, column, point, draw)
    counts: np.ndarray  # (output, count, lane); a count is a species in a cell. A nudged run leaves this empty.


def prepare_limit(cpu: CpuBackend, program: Program) -> dict[str, int]:
    cpu.prepare(program)
    names = ["draw", "spread"] if program.code.cell_rows["real"] else ["draw"]
    return {name: address_of(f"mean {name}", program.code.precision, vector_width(program.code)) for name in names}


def sample_counts(cpu: CpuBackend, program: Program, batch: Batch) -> Course | None:
    """The same for real paths. Return None if the batch was cancelled, or a path met a fault."""
    counts = np.empty((program.settings["outputs"], program.settings["counts"], batch.lanes))
    outputs = cpu.run_frame(program, batch, {"traced": 1}, {"trace": counts}).values
    return None if outputs is None else Course(outputs, counts)


def run_limit(cpu: CpuBackend, program: Program, batch: Batch, nudge: Nudge | None = None) -> Course | None:
    """Return None if the batch was cancelled."""
    counts = np.empty((0 if nudge else program.settings["outputs"], program.settings["counts"], batch.lanes))
    fields = prepare_limit(cpu, program) | {"limit": 1, "traced": nudge is None, "nudged_at": -1}
    arrays = {"trace": counts}
    if nudge:
        fields["nudged_at"] = nudge.stop
        arrays["nudges"] = np.ascontiguousarray(nudge.amounts, np.float64)
    outputs = cpu.run_frame(program, batch, fields, arrays).values
    return None if outputs is None else Course(outputs, counts)
