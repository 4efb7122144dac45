"""Fills a frame, with the buffers that it points to, and calls the compiled driver on it."""

import ctypes
import functools
import time

import numpy as np
from numpy.typing import DTypeLike

from ..._backend import Batch
from ..._program.code import PRECISIONS, Code, Fault, Program
from ..._program.exact.channels import tree_levels
from ..._program.exact.factor_tree import RADIX
from ..._program.sampling import INVERSION_TERMS
from ..processor import vector_bits
from .compiling import address_of
from .frame import DTYPE, FIELDS, LANE_RADIX, QUEUE, QUEUE_STRIDE, record_size

CACHED_UP_TO = 512  # cells whose records and trees fit a second-level cache, so that looking ahead gains nothing
_BLOCK = 128  # lanes; a small model's block stays in the first-level cache
_SMALL_ROWS = 24
_SPARE = 64  # elements after each buffer, since whole vectors may be read past its end
_Driver = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def vector_width(code: Code) -> int:
    """Two registers' worth, so that one's latency hides behind the other's work."""
    return 1 if code.engine in ("graph", "tabled") else 2 * vector_bits() // (64 if code.precision == "double" else 32)


def aligned(size: int, dtype: DTypeLike) -> np.ndarray:
    spare = np.zeros(size + _SPARE + 64, dtype)
    return spare[-spare.ctypes.data % 64 // spare.itemsize :]


@functools.lru_cache(64)
def compiled_parts(code: Code) -> dict[str, int]:
    """Compile or load all that a run needs, and return the addresses."""
    precision, width, layout = code.precision, vector_width(code), "split " if code.split else ""
    parts = {"routine": address_of(layout + "routine", precision, width, code)}
    if code.engine != "steps":
        parts["advance"] = address_of(code.engine, precision, width, code)
    else:
        parts["draw"] = address_of("draw", precision, width)
        if code.cell_rows["real"]:
            parts["spread"] = address_of(layout + "spread", precision, width)
    address_of("moments", "double", 1)
    return parts | {"driver": address_of("driver", precision, 1)}


@functools.cache
def _reciprocals() -> np.ndarray:
    """1 / k for each term of the inversion search, in every lane of a register."""
    values = np.repeat(1 / np.arange(INVERSION_TERMS + 8, dtype=np.float32).clip(1), vector_bits() // 32)
    table = aligned(len(values), np.float32)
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


def _block_lanes(program: Program, lanes: int) -> int:
    """Cut so many lanes into blocks of about equal size."""
    code, width = program.code, vector_width(program.code)
    if code.split:
        return 1
    block = width
    if code.engine in ("steps", "direct"):
        # A model that outgrows that cache anyway gains more from fuller rounds of rejection.
        longer = 8 if code.engine == "direct" else 3 if code.single_rows["real"] > _SMALL_ROWS else 1
        wanted = _BLOCK * longer * (2 if code.precision == "single" else 1)
        block *= max(1, wanted // (width * max(program.settings["cells"], code.single_rows["real"] // _BLOCK)))
    blocks = -(-lanes // block)
    return width * -(-lanes // (blocks * width))


def _buffer_sizes(program: Program, lanes: int, cells: int, levels: list[int]) -> dict[str, int]:
    """In elements. `cells` is the length of a row by cell."""
    code, settings = program.code, program.settings
    sizes = {
        "real": (code.size("real", cells) + (0 if code.split else settings["links"])) * lanes,
        "wide": code.size("wide", cells) * lanes,
        "out": code.size("out", cells) * lanes,
        "varied": program.varied_a_path * lanes,
        "streams": 4 * lanes,
        "pending": 2 * lanes,
    }
    if code.engine in ("cells", "graph"):
        sizes |= dict.fromkeys(["ceilings", "prefixes"], (levels[-1] + RADIX) * lanes)
    if code.engine == "tabled":
        sizes |= dict.fromkeys(["ceilings", "prefixes", "sums", "inverses"], settings["branches"] + 1)
        sizes |= dict.fromkeys(["row_ceilings", "misses"], code.size("real", 1))
    if code.engine == "cells":
        sizes["records"] = record_size(code) * cells * lanes
    if code.engine == "steps":
        sizes |= dict.fromkeys(["queues", "words", "splitting"], 3 * QUEUE_STRIDE)
        sizes |= {"floats": 5 * QUEUE_STRIDE, "masks": QUEUE, "chosen_splits": QUEUE}
    if code.split:
        # A round takes QUEUE splits from the stack, and puts back at most twice as many, one level further down.
        sizes |= dict.fromkeys(["waiting_splits", "waiting_counts"], min(cells + 32 * QUEUE, settings["links"]))
        sizes["streams"] = max(cells, QUEUE)
    return sizes


class Call:
    """`fields` and `arrays` add to what the program and the batch say, or replace it."""

    def __init__(self, program: Program, batch: Batch, fields: dict[str, int], arrays: dict[str, np.ndarray]) -> None:
        code, settings = program.code, program.settings
        cells = settings["cells"]
        whole = {"first_lane": 0, "end_lane": batch.lanes, "first_stop": -1, "last_stop": settings["stops"] - 1}
        values = settings | compiled_parts(code) | whole | fields
        lanes = _block_lanes(program, values["end_lane"] - values["first_lane"])
        leaves, radix = (settings["channels"] * cells, RADIX) if code.engine == "graph" else (cells, LANE_RADIX)
        levels = tree_levels(leaves, radix)
        values |= self._allocate(_buffer_sizes(program, lanes, values.get("pitch", cells), levels), code.precision)
        values |= program.addresses
        values |= {"seed": (batch.seed + 2**63) % 2**64 - 2**63, "start": batch.start, "count": batch.count}
        values |= {"batch_lanes": batch.lanes, "lanes": lanes, "parameters": len(batch.varied)}
        values |= {"columns": program.width, "exact": code.engine != "steps"}
        if code.engine == "cells":
            values |= {"equal_links": _equal_links(program), "looks_ahead": cells > CACHED_UP_TO}
        arrays = {"tree_levels": np.array(levels), "reciprocals": _reciprocals(), "batch_varied": batch.varied} | arrays
        values |= {name: array.ctypes.data for name, array in arrays.items()}
        self._in_use = program, arrays  # the frame has only their addresses
        self._driver = _Driver(values["driver"])
        self.record = np.array(tuple([values.get(name, 0) for name in FIELDS]), DTYPE)
        self._address = self.record.ctypes.data

    def _allocate(self, sizes: dict[str, int], precision: str) -> dict[str, int]:
        """Return the address of each buffer. One allocation for all makes a small call cheaper."""
        item_bytes = {"real": np.dtype(PRECISIONS[precision]).itemsize, "float": 4, "double": 8, "long": 8}
        offsets, end = {}, 0
        for name, size in sizes.items():
            offsets[name] = end
            end += -(-(size + _SPARE) * item_bytes[FIELDS[name].split()[1]] // 64) * 64
        self._memory = aligned(end, np.uint8)
        base = self._memory.ctypes.data
        return {name: base + offset for name, offset in offsets.items()}

    def run(self) -> float:
        """Return the seconds.

        The thread's own time leaves out any wait for the interpreter's lock, but on Windows it ticks every 15.6 ms.
        """
        wall, own = time.perf_counter(), time.thread_time()
        self._driver(self._address)
        own, wall = time.thread_time() - own, time.perf_counter() - wall
        return min(own, wall) or wall

    @property
    def fault(self) -> Fault | None:
        if not self.record["fault_code"]:
            return None
        return Fault(*(self.record[f"fault_{name}"].item() for name in Fault._fields))
