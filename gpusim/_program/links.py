"""Mobility as tables: each cell's links, and a tree of binomial splits that shares its movers among them."""

import itertools

import numpy as np

from .._model.cells.matrices import Matrix
from .code import FAIR
from .program import Data, table


def with_waiting(links: Matrix) -> Matrix:
    """Add a link from each cell to itself, so that all cells have the same total rate."""
    totals = links.row_sums()
    missing = totals.max() - totals
    sites = np.arange(links.size)
    return links.plus(Matrix.of(links.size, sites, sites, np.where(missing > 1e-14 * totals.max(), missing, 0)))


def _sums(values: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
    """Sum each range on its own: differences of a running sum would lose a weak link beside a strong one."""
    return np.add.reduceat(np.append(values, 0), np.column_stack([lows, highs]).ravel())[::2]


def _tables_of(links: Matrix) -> dict[str, np.ndarray]:
    """Movers start in the slot of their cell's first link. Each split moves a share of one slot to a later one."""
    starts = links.starts
    lows, highs = starts[:-1], starts[1:]
    tables: dict[str, list[float]] = {"split_from": [], "split_to": [], "split_exposures": [], "split_levels": [0]}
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
    for rank in range(1, int(np.diff(starts).max())):  # running sums within each cell
        later = starts[:-1][np.diff(starts) > rank] + rank
        shares[later] += shares[later - 1]
    equal = links.values == links.values[starts[links.rows]]
    tables["four_ways"] = ((np.diff(starts) == 4) & (np.bincount(links.rows, equal, links.size) == 4)).tolist()
    arrays = {name: np.array(values) for name, values in tables.items()}
    return {**arrays, "link_starts": starts, "link_targets": links.columns, "link_shares": shares}


def _as_tree(tables: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The splits by what comes next, for following only the branches that someone takes.

    An entry is the number of a split, or else the complement (~) of the cell that the movers have reached.
    """
    sources, targets, starts = (tables[name].astype(int) for name in ("split_from", "split_to", "link_starts"))
    following = np.append(~tables["link_targets"].astype(int), ~0)  # for each slot, going back from the last level
    stays, moves = np.empty_like(sources), np.empty_like(sources)
    for first, last in reversed(list(itertools.pairwise(tables["split_levels"].astype(int)))):
        level = np.arange(first, last)
        stays[level], moves[level] = following[sources[level]], following[targets[level]]
        following[sources[level]] = level
    return {"split_roots": following[starts[:-1]], "split_stays": stays, "split_moves": moves}


def link_tables(mobilities: list[Matrix], cells: int, real: type) -> Data:
    """The tables of each mobility in turn. Those by cell have the entry of mobility m at m × cells + cell."""
    parts = [_tables_of(links) for links in mobilities or [Matrix.of(cells, [], [], [])]]
    links = np.cumsum([0, *(len(part["link_targets"]) for part in parts)])
    splits = np.cumsum([0, *(len(part["split_to"]) for part in parts)])
    for part, first_link, first_split in zip(parts, links, splits, strict=False):
        part["link_starts"] = part["link_starts"][:-1] + first_link
        part["split_from"], part["split_to"] = part["split_from"] + first_link, part["split_to"] + first_link
        part["split_levels"] = part["split_levels"] + first_split
    tables = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    tables |= {"link_starts": np.append(tables["link_starts"], links[-1]), "split_starts": splits}
    types = {"link_shares": np.float64, "split_exposures": real}
    return {name: table(values, types.get(name, np.int32)) for name, values in (tables | _as_tree(tables)).items()}
