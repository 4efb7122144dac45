"""Reduces a batch's outputs on its device, with `kernels/moments.cu`."""

import math

import numpy as np

from .._moments import aligned_ranges
from .._state import Reduction
from .kernel import Kernel
from .layout import BLOCK, WARP
from .state import CudaState

_FAN_IN = 4 * WARP  # the nodes that a warp merges into one; three launches then serve two million paths
_MOMENTS = 6


class Moments:
    def __init__(self, kernel: Kernel, paths: CudaState, reduction: Reduction) -> None:
        self._kernel = kernel
        self._reduction = reduction
        self._status_words = paths.status.size
        self.nodes = np.empty(0)  # as `reduce_paths` gives them

        start = reduction.paths.start
        end = reduction.paths.stop
        rows = math.prod(reduction.shape)
        result_size = self._status_words + _MOMENTS * rows * len(aligned_ranges(start, end - start))
        self._result = kernel.cupy.empty(result_size, np.uint64)
        common = {
            "values": paths.outputs,
            "sources": kernel.tables.of(reduction.sources),
            "status": paths.status,
            "result": self._result,
            "first": paths.batch.start,
            "start": start,
            "end": end,
            "rows": rows,
            "lanes": paths.batch.count,
        }
        self._levels = [paths.outputs]  # the kernel's arguments hold only their addresses
        self._launches: list[tuple[int, np.ndarray]] = []
        size = 1
        while -(-start // size) < end // size:  # some node of that size lies wholly among the paths
            parent_size = size * _FAN_IN
            parents = (end - 1) // parent_size - start // parent_size + 1
            self._levels.append(kernel.cupy.empty(_MOMENTS * rows * parents, np.float64))
            level = {"nodes": self._levels[-2], "merged": self._levels[-1], "size": size, "parents": parents}
            blocks = -(-rows * parents * WARP // BLOCK)
            self._launches.append((blocks, kernel.signature.pack(common | level)))
            size = parent_size

    def launch(self) -> None:
        for blocks, argument in self._launches:
            self._kernel.launch(blocks, argument)

    def read_status(self) -> np.ndarray:
        """One copy brings the moments to the host, with the status of the paths' kernel, which this returns."""
        found = self._result.get()
        self.nodes = found[self._status_words :].view(np.float64).reshape(-1, _MOMENTS, *self._reduction.shape)
        return np.asarray(found[: self._status_words])
