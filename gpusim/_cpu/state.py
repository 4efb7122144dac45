"""A filter's particles. Between two reports they rest in one array, and threads take shares of the lanes."""

import math
from collections.abc import Iterator
from types import ModuleType

import numpy as np

from .._backend import Batch
from .._program.code import Fault, Program, Row
from .._threads import thread_pool
from .jit.calling import Call, vector_width

_WORTH_A_THREAD = 3e-4  # seconds of work between two reports; waking a thread takes a good part of that
_SHARES_A_THREAD = 10


class CpuParticles:
    arrays: ModuleType = np

    def __init__(self, program: Program, batch: Batch, threads: int, cancelled: np.ndarray) -> None:
        code, cells, lanes = program.code, program.settings["cells"], batch.lanes
        sizes = {"kept_reals": code.counted_rows * cells, "kept_wides": code.size("wide", cells)}
        inherited = np.ones(sizes["kept_wides"], np.int64)
        inherited[[row.position for row in code.own_rows]] = 0
        self.values, self._ancestors = np.empty((program.width, lanes)), np.arange(lanes, dtype=np.int64)
        # A share reads its ancestors' rows while other shares write their own, so two arrays take turns.
        self._kept = [np.empty((sum(sizes.values()), lanes)) for _ in range(2)]
        arrays = {"results": self.values, "cancelled": cancelled, "ancestors": self._ancestors, "inherited": inherited}
        arrays["kept_streams"] = np.empty((4, lanes), np.int64)
        width = vector_width(code)
        size = width * -(-lanes // (width * threads * (_SHARES_A_THREAD if threads > 1 else 1)))
        self._shares = [(first, min(first + size, lanes)) for first in range(0, lanes, size)]
        self._calls = [Call(program, batch, sizes | {"end_lane": size}, arrays) for _ in self._shares[:threads]]
        self._stop, self._seconds = -1, math.inf
        self._program, self._first_wide = program, sizes["kept_reals"]
        self._is_inherited = np.append(np.ones(sizes["kept_reals"], bool), inherited != 0)

    def _work(self, call: Call, shares: Iterator[tuple[int, int]], stop: int) -> float:
        """A thread that the system holds up takes fewer shares. It stops at a fault, and the lower lanes are taken."""
        record, seconds = call.record, 0.0
        record["kept"], record["kept_before"] = (kept.ctypes.data for kept in self._kept)
        record["first_stop"], record["last_stop"] = self._stop, stop
        for first, end in shares:
            record["first_lane"], record["end_lane"] = first, end
            seconds += call.run()
            if record["fault_code"]:
                break
        return seconds

    def advance(self, stop: int) -> Fault | None:
        self._kept.reverse()
        own, *others = self._calls[: 1 + int(min(self._seconds / _WORTH_A_THREAD, len(self._calls)))]
        shares = iter(self._shares if others else [(0, len(self._ancestors))])
        running = [thread_pool().submit(self._work, call, shares, stop) for call in others]
        self._seconds = self._work(own, shares, stop) + sum(other.result() for other in running)
        self._stop = stop
        return min(filter(None, (call.fault for call in self._calls)), default=None)

    def resample(self, ancestors: np.ndarray) -> None:
        """The driver follows them as it takes the particles up again."""
        self._ancestors[:] = ancestors

    def copy_now(self, ancestors: np.ndarray) -> None:
        """Like `resample`, but at once, so that the copies can be changed before they go on."""
        kept = self._kept[0]
        kept[self._is_inherited] = kept[self._is_inherited][:, ancestors]

    def view(self, row: Row) -> np.ndarray:
        """A count or a wide row of the resting particles, as (lane, cell). Writing to it changes them."""
        code, settings = self._program.code, self._program.settings
        first = code.offset(row, settings["cells"])
        first += self._first_wide if row.space == "wide" else -settings["counts_row"]
        return self._kept[0][first : first + (settings["cells"] if row.by_cell else 1)].T

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array
