"""Mobility as tables: each patch's links, and a tree of binomial splits that shares its movers among them."""

from typing import Any

import numpy as np

from .._model.matrices import Matrix
from .code import FAIR


def with_waiting(links: Matrix) -> Matrix:
    """Add a link from each patch to itself, so that all patches have the same total rate."""
    totals = links.row_sums()
    missing = totals.max() - totals
    sites = np.arange(links.size)
    return links.plus(Matrix.of(links.size, sites, sites, np.where(missing > 1e-14 * totals.max(), missing, 0)))


def _sums(values: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
    """Sum each range on its own: differences of a running sum would lose a weak link beside a strong one."""
    return np.add.reduceat(np.append(values, 0), np.column_stack([lows, highs]).ravel())[::2]


def link_tables(links: Matrix) -> dict[str, Any]:
    """Movers start in the slot of their patch's first link. Each split moves a share of one slot to a later one."""
    starts = links.starts
    lows, highs = starts[:-1], starts[1:]
    tables: dict[str, list[Any]] = {"split_from": [], "split_to": [], "split_exposures": [], "split_levels": [0]}
    while (wide := highs - lows > 1).any():
        lows, highs = lows[wide], highs[wide]
        middles = (lows + highs) // 2
        odds = _sums(links.values, middles, highs) / _sums(links.values, lows, middles)
        tables["split_from"] += lows.tolist()
        tables["split_to"] += middles.tolist()
        tables["split_exposures"] += np.where(np.abs(odds - 1) < 1e-15, FAIR, np.log1p(odds)).tolist()
        tables["split_levels"].append(len(tables["split_to"]))
        lows, highs = np.column_stack([lows, middles]).ravel(), np.column_stack([middles, highs]).ravel()
    shares = links.values / links.row_sums()[links.rows]
    for rank in range(1, int(np.diff(starts).max())):  # running sums within each patch
        later = starts[:-1][np.diff(starts) > rank] + rank
        shares[later] += shares[later - 1]
    equal = links.values == links.values[starts[links.rows]]
    tables["four_ways"] = ((np.diff(starts) == 4) & (np.bincount(links.rows, equal, links.size) == 4)).tolist()
    return {**tables, "link_starts": starts, "link_targets": links.columns, "link_shares": shares}
