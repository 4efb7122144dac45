"""The labels of an axis, from a table: down one of its columns, or along its header."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._errors import ModelError, brief, suggestion
from ..checks import Spec, refuse_keys
from .labels import are_positions, loose
from .table_reader import PATCH, TableReader, adds_up_repeats, listed, says_when_or_where
from .tables import Column, Table
from .totals import find_totals


class _Labels(NamedTuple):
    names: list[str]  # in the table's order
    rows: Sequence[int | None]  # where each first stands; None is the header
    totals: list[int]  # which of them look like the sum of the others


def _amounts(table: Table, index: int) -> np.ndarray | None:
    """A column's numbers, only to compare them. So it does not matter what a doubtful mark stands for."""
    given = table.decimal
    for mark in (given, "." if table.separator == "," else ","):
        table.decimal = mark
        try:
            return np.asarray(table.numbers([index], gaps=True)[0])
        except ModelError:
            continue
        finally:
            table.decimal = given
    return None


def _column_of_labels(reader: TableReader, name: str) -> Column:
    table = reader.table
    column = table.columns[reader.patch_column("column") if name == PATCH else reader.column("column", [name])]
    is_sure = "column" in reader.spec or says_when_or_where(column) or not column.has_numbers or name != PATCH
    for index in () if is_sure else reader.row_numbers:
        if not are_positions(table.columns[index].texts):
            raise table.fail(
                None,
                f"the patches may be in {brief(column.heading)}, or in the column with no heading. Head that one "
                f"'patch', or give column = {column.heading!r}.",
            )
    return column


def _down_a_column(reader: TableReader, name: str, noun: str) -> _Labels:
    """A long table has each label once for every position of the other axes."""
    table = reader.table
    other_axes = [table.columns[index].codes for index in sorted(reader.read)]
    is_long = name != PATCH or bool(other_axes) or adds_up_repeats(reader.spec)
    column = _column_of_labels(reader, name)
    if "" in column.texts:
        row = column.first_row(column.texts.index(""))
        raise table.fail(row, f"the {noun} has no name. Give it one, or remove it.")
    keys = column.by_row(loose if is_long else str.casefold)
    _, firsts, of_row = np.unique(keys, return_index=True, return_inverse=True)
    first_rows = firsts[of_row]
    if not is_long:
        for row in np.flatnonzero(first_rows != np.arange(len(table)))[:1].tolist():
            earlier = table.line(first_rows[row])
            raise table.fail(row, f"the {noun} {column.cell(row)!r} is repeated from line {earlier}. Keep one.")
    rows, labels = np.unique(first_rows, return_inverse=True)
    names = [column.cell(row) for row in rows.tolist()]
    cells = np.unique(np.column_stack([np.zeros(len(table)), *other_axes]), axis=0, return_inverse=True)[1].ravel()
    amounts = [found for index in reader.unread_amounts if (found := _amounts(table, index)) is not None]
    return _Labels(names, rows.tolist(), find_totals(names, labels, cells, amounts))


def _along_the_header(reader: TableReader, name: str) -> _Labels:
    """In a wide table the strata head the columns of numbers."""
    table = reader.table
    if not reader.read:
        reader.patch_column("column")
    columns = [index for index in reader.unread_amounts if table.headings[index]]
    if len(columns) < 2:
        problem = f"there is no column {name!r}, and no column for each stratum. Name the right one with `column`."
        raise table.fail(None, problem)
    names = [table.headings[index] for index in columns]
    for label in names:
        reader.find([label.casefold()])  # it refuses a heading that appears twice
    found = [_amounts(table, index) for index in columns]
    amounts = np.concatenate([np.zeros(len(table)) if own is None else own for own in found])
    labels, cells = np.divmod(np.arange(len(amounts)), len(table))
    return _Labels(names, [None] * len(names), find_totals(names, labels, cells, [amounts]))


def read_labels(spec: Spec, folder: Path, name: str, noun: str, others: Sequence[str]) -> list[str]:
    """In the table's order. `others` names the model's other axes."""
    reader = TableReader(spec, folder)
    table = reader.table
    refuse_keys(table.source, spec, ["unknown"], "this table says which names are known")
    reader.read.update(column for other in others if (column := reader.find([other])) is not None)
    if name != PATCH and "column" not in spec and reader.find([name]) is None:
        labels = _along_the_header(reader, name)
    else:
        labels = _down_a_column(reader, name, noun)
    # Patches and strata may share their keys, so `keep` may name a label of either.
    known = [*table.headings, *(text for column in table.columns for text in column.texts)] if "keep" in spec else []
    for kept in listed(spec, "keep"):
        if loose(kept) not in map(loose, known):
            raise table.fail(
                None, f"`keep` names {brief(kept)}, which the table lacks.{suggestion(kept, labels.names)}"
            )
    totals = set(labels.totals)
    if name != PATCH and len(labels.names) > 1:  # as a place's code, ALL may be Allier
        totals |= {index for index, label in enumerate(labels.names) if label.casefold() == "all"}
    reader.refuse_totals([(labels.names[index], labels.rows[index]) for index in sorted(totals)], f"one more {noun}")
    return labels.names
