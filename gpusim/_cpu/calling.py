"""Fills a frame, with the buffers that it points to, and calls the compiled driver on it."""

import ctypes
import functools
import time
import weakref
from collections.abc import Mapping

import numpy as np
from numpy.typing import DTypeLike

from .._program.code import PRECISIONS, Code
from .._program.program import Data, Fault, Program
from .._state import Batch
from .driver import DRIVER
from .jit.compiling import address_of
from .jit.frame import Field
from .loop import Loop

_SPARE = 64  # elements after each buffer, since whole vectors may be read past its end
_Driver = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_ELEMENTS: dict[str, np.dtype] = {
    "long": np.dtype("i8"),
    "int": np.dtype("i4"),
    "double": np.dtype("f8"),
    "float": np.dtype("f4"),
}
_addresses: weakref.WeakKeyDictionary[Code, dict[int, dict[str, int]]] = weakref.WeakKeyDictionary()


def aligned(size: int, dtype: DTypeLike) -> np.ndarray:
    spare = np.zeros(size + _SPARE + 64, dtype)
    return spare[-spare.ctypes.data % 64 // spare.itemsize :]


def compiled_parts(loop: Loop, program: Program) -> dict[str, int]:
    """Compile or load all that a run needs, and return the addresses."""
    code, limit = program.code, program.settings["limit"]
    known = _addresses.setdefault(code, {})
    if limit not in known:
        parts, width = {**loop.parts(program), "driver": DRIVER}, loop.width(code.precision)
        known[limit] = {
            name: address_of(part, code.precision, width, code) if part else 0 for name, part in parts.items()
        }
    return known[limit]


@functools.cache
def _record_type(fields: tuple[tuple[str, Field], ...]) -> np.dtype:
    doubles = (Field("number", "double"), Field("working", "double"))
    return np.dtype([(name, np.float64 if field in doubles else np.int64) for name, field in fields])


def filled_record(fields: Mapping[str, Field], values: Mapping[str, object], precision: str) -> np.ndarray:
    """It has only the addresses of arrays, so the caller must keep those."""
    types, found = _ELEMENTS | {"real": np.dtype(PRECISIONS[precision])}, []
    for name, (shape, element) in fields.items():
        if shape != "working" and name not in values:
            raise TypeError(f"Nothing sets the frame's field {name!r}.")
        value = 0 if shape == "working" else values[name]
        if isinstance(value, np.ndarray) and value.dtype != types[element]:
            raise TypeError(f"The frame's field {name!r} holds {element}s, and not {value.dtype}.")
        found.append(value.ctypes.data if isinstance(value, np.ndarray) else value)
    return np.array(tuple(found), _record_type(tuple(fields.items())))


def batch_fields(program: Program, batch: Batch) -> dict[str, int]:
    return {
        "seed": (batch.seed + 2**63) % 2**64 - 2**63,  # the same bits, as a signed number
        "start": batch.start,
        "count": batch.count,
        "batch_lanes": batch.lanes,
        "columns": program.width,
    }


class Call:
    """One thread's frame, for at most `most_lanes` at a time. `more` adds to what the program and the batch say."""

    def __init__(self, loop: Loop, program: Program, batch: Batch, most_lanes: int, more: Data) -> None:
        code, self._fields = program.code, loop.fields
        self._types = _ELEMENTS | {"real": np.dtype(PRECISIONS[code.precision])}
        width, blocks = loop.width(code.precision), -(-most_lanes // loop.longest_block(program))
        lanes = 1 if code.split else width * -(-most_lanes // (blocks * width))  # so the blocks are about equal
        cells = int(more.get("pitch", program.settings["cells"]))
        sizes = {space: code.size(space, cells) * lanes for space in ("real", "wide", "out")}
        sizes["wide"] += program.array_rows * lanes
        sizes |= {"varied": program.varied_a_path * lanes, "streams": 4 * lanes}
        parts = compiled_parts(loop, program)
        # The frame has only the addresses of arrays, so they are kept here.
        self._values = {
            **program.tables,
            **program.settings,
            **parts,
            **self._allocate(sizes | loop.buffers(program, lanes)),
            **batch_fields(program, batch),
            "batch_varied": batch.varied,
            "parameters": len(batch.varied),
            "is_exact": code.is_exact,
            "lanes": lanes,
            **loop.data(program),
            **more,
        }
        self.record, self.driver_address = filled_record(loop.fields, self._values, code.precision), parts["driver"]
        self._driver, self._address = _Driver(self.driver_address), self.record.ctypes.data

    def _allocate(self, sizes: dict[str, int]) -> dict[str, int]:
        """Return the address of each buffer. One allocation for all makes a small call cheaper."""
        offsets, end = {}, 0
        for name, size in sizes.items():
            offsets[name] = end
            end += -(-(size + _SPARE) * self._types[self._fields[name].element].itemsize // 64) * 64
        self._memory = aligned(end, np.uint8)
        base = self._memory.ctypes.data
        return {name: base + offset for name, offset in offsets.items()}

    def run(self, lanes: range, first_stop: int, last_stop: int) -> float:
        """Return the seconds. `first_stop` is −1 for new paths, or else the stop at which they rest.

        The thread's own time leaves out any wait for the interpreter's lock, but on Windows it ticks every 15.6 ms.
        """
        record = self.record
        record["first_lane"], record["end_lane"] = lanes.start, lanes.stop
        record["first_stop"], record["last_stop"] = first_stop, last_stop
        wall, own = time.perf_counter(), time.thread_time()
        self._driver(self._address)
        own, wall = time.thread_time() - own, time.perf_counter() - wall
        return min(own, wall) or wall

    @property
    def fault(self) -> Fault | None:
        if not self.record["fault_code"]:
            return None
        return Fault(*(self.record[f"fault_{name}"].item() for name in Fault._fields))
