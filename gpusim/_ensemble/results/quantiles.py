"""Quantiles in bounded memory, from histograms whose merging is exact and independent of order.

A bin holds the values that share the leading bits of their floating-point form, and as many bits count as leave at most
`BINS` bins in use. So the bins follow the data, however narrow or long-tailed. With few distinct values they are exact.
"""

from typing import NamedTuple

import numpy as np

BINS = 1024


class Histogram(NamedTuple):
    dropped_bits: int
    bins: np.ndarray  # (lowest value, highest value, count), by bin in rising order


def _order_keys(values: np.ndarray) -> np.ndarray:
    bits = (values + 0.0).view(np.uint64)
    return np.where(bits >> np.uint64(63), ~bits, bits | np.uint64(2**63))


def _compact(dropped_bits: int, bins: np.ndarray) -> Histogram:
    keys = _order_keys(bins[0])
    differences = keys[1:] ^ keys[:-1]
    if len(differences) >= BINS:
        dropped_bits = max(dropped_bits, int(np.partition(differences, -BINS)[-BINS]).bit_length())
    starts = np.flatnonzero(np.concatenate([[True], differences >> np.uint64(dropped_bits) != 0]))
    return Histogram(
        dropped_bits,
        np.array([bins[0, starts], np.maximum.reduceat(bins[1], starts), np.add.reduceat(bins[2], starts)]),
    )


def histograms(values: np.ndarray) -> list[Histogram]:
    """One for each row of paths on the last axis."""
    rows = np.sort(np.where(np.isnan(values), np.nan, values).reshape(-1, values.shape[-1]))
    return [_compact(0, np.array([row, row, np.ones(len(row))])) for row in rows]


def merged(left: Histogram, right: Histogram) -> Histogram:
    bins = np.concatenate([left.bins, right.bins], axis=1)
    return _compact(max(left.dropped_bits, right.dropped_bits), bins[:, np.argsort(bins[0], kind="stable")])


def _ranks(levels: np.ndarray, count: float) -> np.ndarray:
    return np.maximum(np.ceil(levels * count * (1 - 1e-15)), 1)


def quantiles_of(histogram: Histogram, levels: np.ndarray) -> np.ndarray:
    """The smallest value at or below which each share of the paths lies, interpolated within a bin."""
    lows, highs, counts = histogram.bins
    if np.isnan(lows[-1]):
        return np.full(len(levels), np.nan)
    through = np.cumsum(counts)
    ranks = _ranks(levels, through[-1])
    at = np.searchsorted(through, ranks)
    within = (ranks - (through[at] - counts[at]) - 1) / np.maximum(counts[at] - 1, 1)
    with np.errstate(invalid="ignore"):
        return np.where(highs[at] == lows[at], lows[at], lows[at] + within * (highs[at] - lows[at]))


class Distributions:
    """The values of each column. While they are no more than the bins, they are kept as they are, which is quicker."""

    def __init__(self) -> None:
        self.histograms: list[Histogram] = []
        self._plain: list[np.ndarray] = []  # as (column, path)

    @classmethod
    def of(cls, values: np.ndarray) -> "Distributions":
        """The paths are on the last axis."""
        made = cls()
        made._add_plain([values.reshape(-1, values.shape[-1])])
        return made

    def _add_plain(self, parts: list[np.ndarray]) -> None:
        self._plain += parts
        if sum(part.shape[1] for part in self._plain) > BINS:
            self.binned()

    def _add_binned(self, others: list[Histogram]) -> None:
        if others:
            self.histograms = list(map(merged, self.histograms, others)) or others

    def add(self, other: "Distributions") -> None:
        self._add_binned(other.histograms)
        self._add_plain(other._plain)

    def binned(self) -> list[Histogram]:
        if self._plain:
            self._add_binned(histograms(np.hstack(self._plain)))
            self._plain = []
        return self.histograms

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """As (column, level)."""
        if self.histograms or not self._plain:
            return np.array([quantiles_of(histogram, levels) for histogram in self.binned()])
        rows = np.sort(np.hstack(self._plain))
        return np.where(np.isnan(rows[:, -1:]), np.nan, rows[:, _ranks(levels, rows.shape[1]).astype(int) - 1])
