"""Finds a total among the labels of a table. Read as one more patch or stratum, it would count everyone twice.

A total is known by its name, or by amounts that are the sum of the others'. That happens by chance only where people
choose round numbers, as in 100, 200 and 300. So two round parts are no evidence, and three parts are, as are two that
are not round, or two whose sum holds again in other proportions.
"""

import re
from collections.abc import Sequence

import numpy as np

_ROUNDED_BY = 1e-4  # of itself: a published total may be rounded apart from its parts
_CELLS_ROUNDED_BY = 0.01  # the same for its cells together, whose roundings do not cancel
_ROUND_UNITS = 20  # a sum of so few round units is met by chance once in 20, the usual level of significance
_WORD = "totals?|sum|overall|gesamt|insgesamt|summe|zusammen|totale|totaal|ensemble|ogółem|razem"
_NAME_OF_A_TOTAL = re.compile(rf"(grand |sub-?)?({_WORD})|all ages", re.IGNORECASE)
_WORD_OF_A_TOTAL = re.compile(rf"\b({_WORD}|all|alle|both|tous)\b", re.IGNORECASE)


def _are_round(parts: np.ndarray) -> bool:
    total = parts.sum()
    units = 10 ** np.floor(np.log10(total)) * np.array([0.1, 0.2, 0.5, 1])
    multiples = [parts / unit for unit in units if round(total / unit) <= _ROUND_UNITS]
    return any(np.allclose(multiple, multiple.round()) for multiple in multiples)


def _may_be_chance(label: int, labels: np.ndarray, cells: np.ndarray, columns: Sequence[np.ndarray]) -> bool:
    """For a label that is the sum of the others in each of these columns."""
    others = np.setdiff1d(labels[np.any(columns, axis=0)], [label])
    if len(others) > 2:
        return False
    parts = np.array([[np.bincount(cells, column * (labels == other)) for column in columns] for other in others])
    pairs = parts.reshape(2, -1)
    pairs = pairs[:, pairs.sum(axis=0) > 0]
    shares = pairs[0] / pairs.sum(axis=0)
    return bool(np.allclose(shares, shares[0])) and _are_round(pairs[:, 0])


def _summing_label(labels: np.ndarray, cells: np.ndarray, column: np.ndarray) -> int | None:
    """The label whose amounts are the sum of those of two or more others, in every cell."""
    sums = np.bincount(labels, column)
    largest = int(sums.argmax())
    if (sums > 0).sum() < 3 or abs(2 * sums[largest] - sums.sum()) > _ROUNDED_BY * sums[largest]:
        return None
    differences = np.bincount(cells, np.where(labels == largest, column, -column))
    return largest if np.abs(differences).sum() <= _CELLS_ROUNDED_BY * sums[largest] else None


def _label_summing_all_but_one(labels: np.ndarray, column: np.ndarray) -> int | None:
    """As the population of the United States leaves out Puerto Rico, which is listed with the states.

    Any label might be the one, so the sum must hold to the last digit, in numbers too large for that to be chance.
    """
    sums = np.bincount(labels, column)
    if (sums % 1).any() or not 0 < sums.max() < 2**53 or (sums > 0).sum() < 4:
        return None
    largest = int(sums.argmax())
    chance = len(sums) * np.gcd.reduce(sums.astype(np.int64)) / sums[largest]
    left_out = sums.sum() - 2 * sums[largest]
    return largest if chance < _ROUNDED_BY and left_out > 0 and left_out in np.delete(sums, largest) else None


def find_totals(
    names: Sequence[str], labels: np.ndarray, cells: np.ndarray, columns: Sequence[np.ndarray]
) -> list[int]:
    """Each row has a label, by its number in `names`, a cell, by any number, and an amount in each of `columns`."""
    if len(names) < 2:
        return []
    totals = {label for label, name in enumerate(names) if _NAME_OF_A_TOTAL.fullmatch(name)}
    evidence: dict[int, list[np.ndarray]] = {}
    for column in map(np.nan_to_num, columns):
        if (label := _summing_label(labels, cells, column)) is not None:
            evidence.setdefault(label, []).append(column)
        if (label := _label_summing_all_but_one(labels, column)) is not None:
            totals.add(label)
    for label, own in evidence.items():
        if _WORD_OF_A_TOTAL.search(names[label]) or not _may_be_chance(label, labels, cells, own):
            totals.add(label)
    return sorted(totals)
