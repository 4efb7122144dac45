"""A filter's particles. Between two reports they rest in one array, and each thread takes a share of the lanes."""

import itertools
from types import ModuleType

import numpy as np

from .._backend import Batch
from .._program.code import Fault, Program
from .._threads import thread_pool
from .calling import Call, vector_width

_WORTH_A_THREAD = 1e-4  # seconds of work in a share; waking a thread takes a good part of that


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
        self._addresses = [kept.ctypes.data for kept in self._kept]
        arrays = {"results": self.values, "cancelled": cancelled, "ancestors": self._ancestors, "inherited": inherited}
        arrays["kept_streams"] = np.empty((4, lanes), np.int64)
        width = vector_width(code)
        vectors = -(-lanes // width)
        edges = sorted({min(width * (vectors * share // threads), lanes) for share in range(threads + 1)})
        self._shares = [
            (first, Call(program, batch, sizes | {"first_lane": first, "end_lane": end}, arrays))
            for first, end in itertools.pairwise(edges)
        ]
        self._stop, self._seconds = -1, np.inf

    def advance(self, stop: int) -> Fault | None:
        self._addresses.reverse()
        for first, call in self._shares:
            record = call.record
            record["first_lane"], record["first_stop"], record["last_stop"] = first, self._stop, stop
            record["kept"], record["kept_before"] = self._addresses
        self._stop, calls = stop, [call for _, call in self._shares]
        own, others = (calls[:1], calls[1:]) if self._seconds > _WORTH_A_THREAD else (calls, [])
        running = [thread_pool().submit(call.run) for call in others]
        self._seconds = max([call.run() for call in own] + [other.result() for other in running])
        return next(filter(None, (call.fault for call in calls)), None)

    def resample(self, ancestors: np.ndarray) -> None:
        """The driver follows them as it takes the particles up again."""
        self._ancestors[:] = ancestors

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array
