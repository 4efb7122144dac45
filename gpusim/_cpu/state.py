"""Paths on the CPU. Between two stops they rest in one array, and threads take ranges of the lanes."""

import math
from collections.abc import Iterator

import numpy as np

from .._program.program import Data, Fault, Program, check_room
from .._state import Batch, State
from .._threads import thread_pool
from .calling import Call
from .loop import BLOCK, Loop

_WORTH_A_THREAD = 3e-4  # seconds of work between two stops; waking a thread takes a good part of that
_RANGES_A_THREAD = 10  # so a thread that the system holds up delays the others by a tenth at most


class CpuState(State):
    """Unless it `rests`, it can be advanced only once, and needs no memory beside its outputs."""

    arrays = np

    def __init__(self, loop: Loop, program: Program, batch: Batch, threads: int, rests: bool, at_once: int = 0) -> None:
        """`at_once` is the lanes that a caller of its own will run together, if not all."""
        super().__init__(program, batch)
        code, cells, lanes = program.code, program.settings["cells"], batch.lanes
        values = program.values_a_path * lanes
        memory = np.empty(values + BLOCK)  # a filter reads whole vectors
        self.outputs = memory[:values].reshape(program.settings["outputs"], program.width, lanes)
        width = loop.width(code.precision)
        size = width * -(-lanes // (width * threads * (_RANGES_A_THREAD if threads > 1 else 1)))
        self._ranges = [range(first, min(first + size, lanes)) for first in range(0, lanes, size)]
        more: Data = {"results": self.outputs, "cancelled": batch.cancel.flag()}
        self.calls = [Call(loop, program, batch, min(size, at_once or size), more) for _ in self._ranges[:threads]]
        self._stop, self.seconds = -1, math.inf
        if rests:
            reals, wides = code.counted_rows * cells, code.size("wide", cells) + program.array_rows
            kept = np.zeros((reals + wides + 4, lanes))  # the last are the streams of exact paths
            self.kept = {"real": kept[:reals], "wide": kept[reals : reals + code.size("wide", cells)]}
            self.kept["arrays"] = kept[reals + code.size("wide", cells) : reals + wides]
            for call in self.calls:
                record = call.record
                record["kept"], record["kept_reals"], record["kept_wides"] = kept.ctypes.data, reals, wides

    @property
    def events(self) -> float:
        return sum(float(call.record["events"]) for call in self.calls)

    def _work(self, call: Call, ranges: Iterator[range], stop: int) -> float:
        """It stops at a fault. The lower lanes have been taken by then, so the lowest fault is still found."""
        seconds = 0.0
        for lanes in ranges:
            seconds += call.run(lanes, self._stop, stop)
            if call.fault:
                break
        return seconds

    def advance(self, stop: int) -> Fault | None:
        own, *others = self.calls[: 1 + int(min(self.seconds / _WORTH_A_THREAD, len(self.calls)))]
        ranges = iter(self._ranges if others else [range(self.batch.lanes)])
        running = [thread_pool().submit(self._work, call, ranges, stop) for call in others]
        self.seconds = self._work(own, ranges, stop) + sum(other.result() for other in running)
        self._stop = stop
        fault = min(filter(None, (call.fault for call in self.calls)), default=None)
        check_room(self.program, fault)
        return fault

    def to_device(self, array: np.ndarray) -> np.ndarray:
        return array

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array

    def _rows(self, space: str, by_cell: bool) -> np.ndarray:
        kept, singles = self.kept[space], self.program.code.single_rows["wide"]
        if space == "wide":
            kept = kept[singles:] if by_cell else kept[:singles]
        return kept.reshape(-1, self.program.settings["cells"] if by_cell else 1, self.batch.lanes)

    def _arrays(self) -> np.ndarray:
        settings = self.program.settings
        return self.kept["arrays"].reshape(
            self.program.code.arrays, settings["cells"], settings["room"], self.batch.lanes
        )
