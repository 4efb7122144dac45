"""Reduces a batch's outputs on its device, with `kernels/moments.cu`."""

import math

import numpy as np

from .._moments import aligned_ranges
from .._state import Reduction
from .kernel import Kernel
from .layout import BLOCK
from .state import CudaState

# The paths in a thread's share, in each launch but the last. A million paths then leave the last 256 nodes to merge.
_SHARES = (64, 4096)


class Moments:
    def __init__(self, kernel: Kernel, paths: CudaState, reduction: Reduction) -> None:
        self.kernel, self.reduction, cupy = kernel, reduction, kernel.cupy
        start, end, self.rows = reduction.paths.start, reduction.paths.stop, math.prod(reduction.shape)
        places, self._status_words = (end + 1) // 2 - start // 2, paths.status.size
        size = self._status_words + 6 * self.rows * len(aligned_ranges(start, end - start))
        self._result = cupy.empty(size, np.uint64)
        self._arguments = {
            "values": paths.outputs,
            "sources": kernel.tables.of(reduction.sources),
            "status": paths.status,
            "nodes": cupy.empty(6 * self.rows * places, np.float64),
            "result": self._result,
            "first": paths.batch.start,
            "start": start,
            "end": end,
            "rows": self.rows,
            "lanes": paths.batch.count,
            "places": places,
        }
        self.nodes = np.empty(0)  # as `reduce_paths` gives them

    def reduce(self) -> np.ndarray:
        """One copy brings the moments to the host, with the status of the paths' kernel, which this returns."""
        paths = self.reduction.paths
        for low, high in zip((1, *_SHARES), (*_SHARES, 0), strict=True):
            shares = (paths.stop - 1) // high - paths.start // high + 1 if high else 1
            argument = self.kernel.signature.pack(self._arguments | {"low": low, "high": high, "shares": shares})
            self.kernel.launch(-(-self.rows * shares // BLOCK), argument)
        found = self._result.get()
        self.nodes = found[self._status_words :].view(np.float64).reshape(-1, 6, *self.reduction.shape)
        return np.asarray(found[: self._status_words])
