"""The labels of an axis, from a table: down one of its columns, or along its header."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..._errors import ModelError, brief, warn
from ..checks import Spec
from .labels import loose
from .table_reader import PATCH, TableReader, listed
from .tables import NAME_COLUMNS, TIME_COLUMNS, Table, heading, is_number

_ROUNDED_BY = 1e-4  # of itself: a published total may be rounded apart from its parts


def _amounts(table: Table, index: int) -> np.ndarray | None:
    """A column's numbers, only to compare them. So it does not matter what a doubtful mark stands for."""
    column, given = table.columns[index], table.decimal
    counts_rows = column.texts in ([str(first + row) for row in range(len(table))] for first in (0, 1))
    if counts_rows or heading(column.heading) in (*NAME_COLUMNS, *TIME_COLUMNS):
        return None
    for mark in (given, "." if table.separator == "," else ","):
        table.decimal = mark
        try:
            return np.nan_to_num(table.numbers([index], gaps=True)[0])
        except ModelError:
            continue
        finally:
            table.decimal = given
    return None


def _is_the_sum(amounts: np.ndarray) -> np.ndarray:
    """For amounts as (label, anything): whether each is the sum of two or more of the others."""
    others = amounts.sum(axis=0) - amounts
    return np.asarray((np.abs(amounts - others) <= _ROUNDED_BY * amounts) & ((amounts > 0).sum(axis=0) > 2))


def _down_a_column(reader: TableReader, name: str, noun: str, is_long: bool) -> tuple[list[str], list[int], np.ndarray]:
    """A long table has each label once for every position of the other axes."""
    table = reader.table
    column = table.columns[reader.patch_column("column") if name == PATCH else reader.column("column", [name])]
    if "" in column.texts:
        raise table.fail(
            column.first_row(column.texts.index("")), f"the {noun} has no name. Give it one, or remove it."
        )
    keys = column.by_row(loose if is_long else str.casefold)
    _, firsts, of_row = np.unique(keys, return_index=True, return_inverse=True)
    for row in np.flatnonzero((firsts[of_row] != np.arange(len(table))) & (not is_long))[:1].tolist():
        earlier = table.line(firsts[of_row[row]])
        raise table.fail(row, f"the {noun} {column.cell(row)!r} is repeated from line {earlier}. Keep one.")
    order, is_a_sum = np.argsort(firsts), np.zeros(len(firsts), bool)
    for amounts in (_amounts(table, index) for index in reader.unread):
        if amounts is not None:
            is_a_sum |= _is_the_sum(np.bincount(of_row, amounts)[:, None])[:, 0]
    rows = firsts[order].tolist()
    return [column.cell(row) for row in rows], rows, is_a_sum[order]


def _along_the_header(reader: TableReader, name: str) -> tuple[list[str], np.ndarray]:
    """In a wide table the strata head the columns of numbers."""
    table = reader.table
    if not reader.read:
        reader.patch_column("column")
    columns = [index for index in reader.unread if table.headings[index]]
    columns = [index for index in columns if any(map(is_number, table.columns[index].texts))]
    if len(columns) < 2:
        problem = f"there is no column {name!r}, and no column for each stratum. Name the right one with `column`."
        raise table.fail(None, problem)
    labels = [table.headings[index] for index in columns]
    for label in labels:
        reader.find([label.casefold()])  # it refuses a heading that appears twice
    found = [_amounts(table, index) for index in columns]
    totals = np.array([[0 if amounts is None else amounts.sum()] for amounts in found])
    return labels, _is_the_sum(totals)[:, 0]


def read_labels(spec: Spec, folder: Path, name: str, noun: str, others: Sequence[str]) -> list[str]:
    """In the table's order. `others` names the model's other axes."""
    reader = TableReader(spec, folder)
    reader.read.update(column for other in others if (column := reader.find([other])) is not None)
    rows: Sequence[int | None]
    if name != PATCH and "column" not in spec and reader.find([name]) is None:
        labels, is_a_sum = _along_the_header(reader, name)
        rows = [None] * len(labels)
    else:
        labels, rows, is_a_sum = _down_a_column(reader, name, noun, is_long=name != PATCH or bool(reader.read))
    kept, names_of_sums = set(map(loose, listed(spec, "keep"))), ("total", "totals", "sum", *["all"] * (name != PATCH))
    for label, row, is_sum in zip(labels, rows, is_a_sum.tolist(), strict=True):
        if (is_sum or label.casefold() in names_of_sums) and loose(label) not in kept:
            warn(
                f"{reader.table.place(row)}: {brief(label)} looks like the sum of the others, and is read as one more "
                f"{noun}. To drop it, give the table ignore = [{label!r}]; to keep it, keep = [{label!r}]."
            )
    return labels
