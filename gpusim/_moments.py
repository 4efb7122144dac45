"""Streaming moments, merged along one fixed binary tree over the path numbers.

Every aligned range of 2^k paths has one value, to the last bit, whoever computes it. So statistics do not depend on
threads, batches, devices or restarts. `_cpu/moments.py` and `kernels/moments.cu` do the same arithmetic
in the same order.
"""

from dataclasses import dataclass, field

import numpy as np

MEAN, SUM2, SUM3, SUM4, LOWEST, HIGHEST = range(6)  # SUMk adds up the k-th powers of deviations from the mean


def merge(left: np.ndarray, right: np.ndarray, left_share: float, count: float) -> np.ndarray:
    """Pébay's update, for `count` paths of which the share `left_share` is on the left."""
    a, b = left_share, 1 - left_share
    delta = right[MEAN] - left[MEAN]
    square = delta * delta
    weight = square * (count * a * b)
    merged = np.empty((6, *delta.shape))
    merged[MEAN] = left[MEAN] + delta * b
    merged[SUM2] = left[SUM2] + right[SUM2] + weight
    merged[SUM3] = left[SUM3] + right[SUM3] + delta * (weight * (a - b) + 3 * (a * right[SUM2] - b * left[SUM2]))
    merged[SUM4] = (
        left[SUM4]
        + right[SUM4]
        + square * (weight * (1 - 3 * a * b) + 6 * (a * a * right[SUM2] + b * b * left[SUM2]))
        + 4 * delta * (a * right[SUM3] - b * left[SUM3])
    )
    merged[LOWEST] = np.minimum(left[LOWEST], right[LOWEST])
    merged[HIGHEST] = np.maximum(left[HIGHEST], right[HIGHEST])
    return merged


def aligned_ranges(start: int, count: int) -> list[tuple[int, int]]:
    """Cut a range of paths into the fewest nodes of the tree, as (start, count)."""
    ranges = []
    while count:
        size = min(start & -start or count, count).bit_length() - 1
        ranges.append((start, 1 << size))
        start, count = start + (1 << size), count - (1 << size)
    return ranges


def _reduce_slab(values: np.ndarray, start: int) -> list[np.ndarray]:
    """Climb the tree over (column, path), setting aside at either end a node whose sibling lies outside."""
    level = np.zeros((6, *values.shape))
    level[[MEAN, LOWEST, HIGHEST]] = values
    front, back, count = [], [], 1
    while level.shape[2]:
        if start % 2:
            front.append(level[:, :, 0].copy())
            level, start = level[:, :, 1:], start + 1
        if level.shape[2] % 2:
            back.append(level[:, :, -1].copy())
            level = level[:, :, :-1]
        count, start = 2 * count, start // 2
        level = merge(level[:, :, 0::2], level[:, :, 1::2], 0.5, count) if level.size else level
    return front + back[::-1]


def reduce_paths(values: np.ndarray, start: int) -> np.ndarray:
    """Return (node, moment, ...) for the `aligned_ranges` of the paths on the last axis."""
    columns = values.reshape(-1, values.shape[-1])
    stride = max(1, 2**16 // values.shape[-1])  # a slab that stays in cache
    with np.errstate(all="ignore"):
        slabs = [_reduce_slab(columns[first : first + stride], start) for first in range(0, len(columns), stride)]
    return np.concatenate(slabs, axis=2).reshape(-1, 6, *values.shape[:-1])


@dataclass
class Moments:
    """The moments of paths 0…count, as one entry for each binary digit of `count`."""

    parts: list[tuple[int, np.ndarray]] = field(default_factory=list)

    @property
    def count(self) -> int:
        return sum(count for count, _ in self.parts)

    def add(self, count: int, nodes: np.ndarray) -> None:
        """Append what `reduce_paths` made of the next `count` paths."""
        for (_, size), moments in zip(aligned_ranges(self.count, count), nodes, strict=True):
            while self.parts and self.parts[-1][0] == size:
                size *= 2
                with np.errstate(all="ignore"):
                    moments = merge(self.parts.pop()[1], moments, 0.5, size)
            self.parts.append((size, moments.copy()))

    def total(self) -> np.ndarray:
        count, moments = self.parts[-1]
        for size, earlier in reversed(self.parts[:-1]):
            count += size
            with np.errstate(all="ignore"):
                moments = merge(earlier, moments, size / count, count)
        return moments
