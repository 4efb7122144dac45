"""One node of the fixed binary tree of moments. `gpusim/_moments.py` explains the tree, and has the same arithmetic."""

import ctypes
import functools
from collections.abc import Callable

import numpy as np

from .._moments import aligned_ranges
from .jit.compiling import address_of
from .jit.parts import Part
from .simd.lanes import Column


def reduce_nodes(_: object, values: Column, nodes: Column, rows: int, length: int, first: int, size: int) -> None:
    """For each row of `values`, put the six moments of `size` paths from `first` in `nodes`. A stack follows them."""
    stack = nodes + 6 * rows
    for row in range(rows):
        depth = 0
        for index in range(size):
            mean = lowest = highest = values[row * length + first + index]
            sum2 = sum3 = sum4 = 0.0
            # Each trailing 1 of the index is a finished sibling on the stack.
            count, bits = 1.0, index
            while bits & 1:
                count, bits, depth = 2 * count, bits >> 1, depth - 1
                left = stack + 6 * depth
                delta = mean - left[0]
                square = delta * delta
                weight = square * (count * 0.25)
                between = square * (weight * 0.25 + 6 * (0.25 * sum2 + 0.25 * left[1]))
                sum4 = left[3] + sum4 + between + 4 * delta * (0.5 * sum3 - 0.5 * left[2])
                sum3 = left[2] + sum3 + delta * (3 * (0.5 * sum2 - 0.5 * left[1]))
                sum2 = left[1] + sum2 + weight
                mean = left[0] + delta * 0.5
                if left[4] < lowest or left[4] != left[4]:  # NaN stays
                    lowest = left[4]
                if left[5] > highest or left[5] != left[5]:
                    highest = left[5]
            top = stack + 6 * depth
            top[0], top[1], top[2], top[3], top[4], top[5] = mean, sum2, sum3, sum4, lowest, highest
            depth += 1
        for moment in range(6):
            nodes[6 * row + moment] = stack[moment]


MOMENTS = Part(reduce_nodes, {}, columns=2, integers=4)
_Reduction = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, *[ctypes.c_int64] * 4)


@functools.cache
def compiled_reduction() -> Callable[..., None]:
    return _Reduction(address_of(MOMENTS, "double", 1))


def reduced(values: np.ndarray, start: int) -> np.ndarray:
    """What `reduce_paths` gives, to the last bit, in a tenth of the time."""
    values, paths = np.ascontiguousarray(values), values.shape[-1]
    ranges, rows = aligned_ranges(start, paths), values.size // paths
    nodes = np.empty((len(ranges), rows + 64, 6))  # the last 64 are the stack
    for node, (first, size) in zip(nodes, ranges, strict=True):
        compiled_reduction()(None, values.ctypes.data, node.ctypes.data, rows, paths, first - start, size)
    return nodes[:, :-64].transpose(0, 2, 1).reshape(len(ranges), 6, *values.shape[:-1])
