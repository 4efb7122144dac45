"""Sets up a frame for a batch, and runs it."""

import ctypes
import functools
import threading
import time
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backend import Batch, Outcome
from .._moments import aligned_ranges
from .._program.code import PRECISIONS, Code, Fault, Program
from .._program.exact import tree_levels
from .._program.factor_tree import RADIX
from .._program.sampling import INVERSION_TERMS
from .compiling import address_of
from .frame import DTYPE, LANE_RADIX, QUEUE, QUEUE_STRIDE, record_size
from .processor import description, vector_bits

DIRECT_UP_TO = 64  # reactions; past this the direct engine is slow to compile, and its lead shrinks
CACHED_UP_TO = 512  # cells whose records and trees fit a second-level cache, so that looking ahead gains nothing
_BLOCK = 128  # lanes; a small model's block stays in the first-level cache
_BATCH_BYTES = 2**24
_Function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_Reduction = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, *[ctypes.c_int64] * 4)


def vector_width(code: Code) -> int:
    """Two registers' worth, so that one's latency hides behind the other's work."""
    return 1 if code.engine in ("graph", "tabled") else 2 * vector_bits() // (64 if code.precision == "double" else 32)


def _aligned(size: int, dtype: Any) -> np.ndarray:
    spare = np.zeros(size + 64, dtype)  # whole vectors may be read past the end
    return spare[-spare.ctypes.data % 64 // spare.itemsize :]


@functools.cache
def _reciprocals() -> np.ndarray:
    """1 / k for each term of the inversion search, in every lane of a register."""
    values = np.repeat(1 / np.arange(INVERSION_TERMS + 8, dtype=np.float32).clip(1), vector_bits() // 32)
    table = _aligned(len(values), np.float32)
    table[: len(values)] = values
    return table


def _equal_links(program: Program) -> int:
    """The links of each cell, if all have as many and all are equally likely, as on a periodic lattice; else 0."""
    cells = program.settings["cells"]
    starts = program.tables["link_starts"][: cells + 1]
    if not starts[1] or (np.diff(starts) != starts[1]).any():
        return 0
    shares = program.tables["link_shares"][: starts[-1]].reshape(cells, -1)
    return int(starts[1]) * np.allclose(shares, np.arange(1, starts[1] + 1) / starts[1], rtol=1e-14, atol=0)


class CpuBackend:
    name = "cpu"

    def __init__(self, threads: int) -> None:
        self.workers = threads
        self._flags: weakref.WeakKeyDictionary[threading.Event, np.ndarray] = weakref.WeakKeyDictionary()

    def describe(self) -> str:
        return description()

    def wants_graph(self, channels: int, has_axes: bool) -> bool:
        return channels > DIRECT_UP_TO

    def prepare(self, program: Program) -> Any:
        code, width = program.code, vector_width(program.code)
        parts = {"routine": address_of("routine", code.precision, width, code)}
        if code.engine == "steps":
            parts |= {
                name: address_of(name, code.precision, width)
                for name in ["draw"] + ["spread"] * bool(code.cell_rows["real"])
            }
        else:
            parts["advance"] = address_of(code.engine, code.precision, width, code)
        address_of("moments", "double", 1)
        return _Function(address_of("driver", code.precision, 1)), parts

    def lane_range(self, program: Program, worker: int) -> tuple[int, int]:
        width = vector_width(program.code)
        return width, max(width, min(2**17, _BATCH_BYTES // (8 * (program.values_a_path + program.varied_a_path))))

    def _flag(self, cancel: threading.Event) -> np.ndarray:
        return self._flags.setdefault(cancel, np.zeros(1, np.int64))

    def interrupt(self, cancel: threading.Event) -> None:
        cancel.set()
        self._flag(cancel)[0] = 1

    def buffers(self, program: Program, lanes: int, parameters: int) -> dict[str, np.ndarray]:
        code, settings = program.code, program.settings
        real, cells = PRECISIONS[code.precision], settings["cells"]
        levels = tree_levels(
            *((settings["channels"] * cells, RADIX) if code.engine == "graph" else (cells, LANE_RADIX))
        )
        sizes = {
            "real": ((code.size("real", cells) + settings["links"]) * lanes, real),
            "wide": (code.size("wide", cells) * lanes, np.float64),
            "out": (program.width * lanes, np.float64),
            "varied": (parameters * lanes, np.float64),
            "streams": (4 * lanes, np.int64),
            "pending": (lanes, np.int64),
        }
        if code.engine in ("cells", "graph"):
            sizes |= dict.fromkeys(["ceilings", "prefixes"], ((levels[-1] + RADIX) * lanes, np.float64))
        if code.engine == "tabled":
            sizes |= dict.fromkeys(["ceilings", "prefixes", "sums", "inverses"], (settings["branches"] + 1, np.float64))
            sizes |= {"row_ceilings": (code.size("real", 1), np.float64), "misses": (code.size("real", 1), np.int64)}
        if code.engine == "cells":
            sizes["records"] = (record_size(code) * cells * lanes, real)
        if code.engine == "steps":
            sizes |= {
                "queues": (3 * QUEUE_STRIDE, real),
                "floats": (5 * QUEUE_STRIDE, np.float32),
                "words": (3 * QUEUE_STRIDE, np.int64),
            }
            sizes |= {"splitting": (3 * QUEUE, real), "masks": (QUEUE, np.int64), "chosen_splits": (QUEUE, np.int64)}
        buffers = {name: _aligned(*size) for name, size in sizes.items()}
        return buffers | {"tree_levels": np.array(levels), "reciprocals": _reciprocals()}

    def run(self, program: Program, batch: Batch, worker: int) -> Outcome:
        return self.run_frame(program, batch, {}, {})

    def run_frame(
        self, program: Program, batch: Batch, more_fields: dict[str, int], more_arrays: dict[str, np.ndarray]
    ) -> Outcome:
        function, parts = self.prepare(program)
        code, settings, width = program.code, program.settings, vector_width(program.code)
        block = width
        if code.engine in ("steps", "direct"):
            wanted = _BLOCK * (8 if code.engine == "direct" else 1) * (2 if code.precision == "single" else 1)
            block *= max(1, wanted // (width * max(settings["cells"], code.single_rows["real"] // _BLOCK)))
        blocks = -(-batch.lanes // block)
        lanes = width * -(-batch.lanes // (blocks * width))
        results = np.empty((settings["outputs"], program.width, *batch.varied.shape[1:]))
        arrays = program.tables | self.buffers(program, lanes, len(batch.varied)) | more_arrays
        arrays |= {"results": results, "batch_varied": batch.varied, "cancelled": self._flag(batch.cancel)}
        fields = settings | parts | {name: array.ctypes.data for name, array in arrays.items()} | more_fields
        fields |= {"seed": np.uint64(batch.seed).view(np.int64), "start": batch.start, "count": batch.count}
        fields |= {"batch_lanes": batch.lanes, "lanes": lanes, "parameters": len(batch.varied)}
        fields |= {"columns": program.width, "exact": code.engine != "steps"}
        if code.engine == "cells":
            fields |= {"equal_links": _equal_links(program), "looks_ahead": settings["cells"] > CACHED_UP_TO}
        frame = np.array(tuple(fields.get(name, 0) for name in DTYPE.names or ()), DTYPE)
        seconds = _timed(function, frame.ctypes.data)
        if frame["fault_code"]:
            return Outcome(None, Fault(*(frame[f"fault_{name}"].item() for name in Fault._fields)))
        if batch.cancel.is_set():
            return Outcome(None, None)
        return Outcome(
            _reduced(results, batch.start) if batch.reduce else results, None, float(frame["events"]), seconds
        )


def _reduced(values: np.ndarray, start: int) -> np.ndarray:
    """What `reduce_paths` gives, to the last bit, in a tenth of the time."""
    reduce_nodes = _Reduction(address_of("moments", "double", 1))
    paths, ranges = values.shape[-1], aligned_ranges(start, values.shape[-1])
    nodes = np.empty((len(ranges), values.size // paths + 64, 6))  # the last 64 are the stack
    for node, (first, size) in zip(nodes, ranges, strict=True):
        reduce_nodes(None, values.ctypes.data, node.ctypes.data, values.size // paths, paths, first - start, size)
    return nodes[:, :-64].transpose(0, 2, 1).reshape(len(ranges), 6, *values.shape[:-1])


def _timed(function: Callable[[int], None], frame: int) -> float:
    """The thread's own time leaves out any wait for the interpreter's lock, but on Windows it ticks every 15.6 ms."""
    wall, own = time.perf_counter(), time.thread_time()
    function(frame)
    own, wall = time.thread_time() - own, time.perf_counter() - wall
    return min(own, wall) or wall
