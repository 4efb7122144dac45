"""Finds a table among the rows of a text file or a sheet: below any title, and above any footnotes."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import ModelError
from .date_texts import looks_like_date
from .tables import (
    DATE_COLUMNS,
    DESTINATIONS,
    NAME_COLUMNS,
    ORIGINS,
    TIME_COLUMNS,
    WEEK_COLUMNS,
    Column,
    Table,
    heading,
    is_gap,
    is_number,
)

_USUAL_HEADINGS = {*NAME_COLUMNS, *TIME_COLUMNS, *DATE_COLUMNS, *WEEK_COLUMNS, *ORIGINS, *DESTINATIONS, "value"}
_TOP = 200  # lines among which the header is looked for
_FOOTNOTE = re.compile(
    r"[*†‡#].*|[^0-9]+:( .*)?|(\S+ ){4,}\S+"
)  # it has a mark, or begins as "Source:", or is a sentence


class Hints(NamedTuple):
    """What tells a header from data, where their looks do not."""

    headings: Sequence[str]  # of which it may have one. In a table with gaps, a row of data may be all words too.
    is_label: Callable[[str], bool]  # of a patch or a stratum. Codes such as 6037 may head columns.


def table_of_lines(source: str, columns: list[Column]) -> Table:
    """Without its empty rows and columns."""
    columns = [column for column in columns if any(column.texts)]
    if not columns:
        raise ModelError(f"{source} is empty. Give it a header and rows.")
    table = Table(source, columns, np.arange(1, len(columns[0].codes) + 1))
    is_filled = np.any([column.is_filled for column in columns], axis=0)
    if not is_filled.all():
        table.keep(is_filled)
    return table


def _is_a_pair(cells: list[str]) -> bool:
    """A line such as "Date, 2024-05-01" or "Census, 2021"."""
    filled = [cell for cell in cells if cell]
    return len(filled) == 2 and (looks_like_date(filled[1]) or is_number(filled[1]))


def _is_a_note(cells: list[str], below: Sequence[list[str]]) -> bool:
    return _is_a_pair(cells) and _precedes_words(below[:5])


def _header_of_codes(top: Sequence[list[str]], is_label: Callable[[str], bool]) -> int | None:
    """A line such as "date, 6037, 6075", with only titles and notes above it."""
    for row, cells in enumerate(top):
        words = [cell for cell in cells if cell and not is_number(cell)]
        has_codes = any(is_number(cell) and is_label(cell) for cell in cells)
        if has_codes and _USUAL_HEADINGS & set(map(heading, words)) and not any(map(is_label, words)):
            return row
        if sum(map(bool, cells)) > 1 and not _is_a_pair(cells):
            break
    return None


def _precedes_words(below: Sequence[list[str]]) -> bool:
    def are_words(cells: list[str]) -> bool:
        return not any(is_number(cell) or looks_like_date(cell) or is_gap(cell) for cell in cells[1:])

    return any(row[1:] and are_words(row) and not is_number(row[0]) and not looks_like_date(row[0]) for row in below)


def _find_header(table: Table, hints: Hints) -> tuple[int | None, int]:
    """Return the row of the header, if there is one, and the first row of data."""
    top = [table.row(row) for row in range(min(len(table), _TOP))]
    widths = np.sum([column.is_filled for column in table.columns], axis=0)
    filled, wanted = widths[:_TOP].tolist(), set(map(heading, hints.headings))
    for row, cells in enumerate(top):
        if filled[row] > 1 and wanted & set(map(heading, cells)) and not _is_a_note(cells, top[row + 1 :]):
            return row, row + 1
    if (header := _header_of_codes(top, hints.is_label)) is not None:
        return header, header + 1
    frequencies = np.bincount(widths)
    usual = next(int(width) for width in widths[::-1] if frequencies[width] == frequencies.max())

    def holds_data(row: int) -> bool:
        """It is all numbers, or is nearly full, holds a number, and is no title above a header of words."""
        numbers = sum(map(is_number, top[row]))
        is_full = filled[row] >= usual - 1 and not _precedes_words(top[row + 1 : row + 3])
        return numbers > 0 and (numbers == filled[row] or is_full)

    first = next(filter(holds_data, range(len(top))), 1)
    # A full line of words is never passed over as a title, unless a header with a usual name follows it. Else a
    # first row with "n/a" for its number would be taken for the header, and lost.
    full = [row for row in range(first) if filled[row] == usual > 1 and not _is_a_note(top[row], top[row + 1 :])]
    if full:
        known = [row for row in full if _USUAL_HEADINGS & set(map(heading, top[row]))]
        first = (known or full)[0] + 1
    if not first:
        return None, first
    # Row names have no heading. A single cell in the first column is a title, but not one that follows them.
    least = 1 if usual == 2 and not top[first - 1][0] else max(usual - 1, min(usual, 2))
    return first - 1 if filled[first - 1] >= least else None, first


def _drop_footnotes(table: Table) -> None:
    """They follow an empty line, and each is a single cell of prose. A label whose numbers are missing is not."""
    if len(table.columns) < 2:
        return
    end = len(table)
    for row in range(len(table) - 1, 0, -1):
        cells = [cell for cell in table.row(row) if cell]
        if len(cells) > 1:
            break
        if table.line(row) > table.line(row - 1) + 1 and _FOOTNOTE.fullmatch(cells[0]):
            end = row
    if end < len(table):
        table.keep(np.arange(end))


def without_made_up_headings(columns: list[Column]) -> list[Column]:
    """pandas heads its own row numbers "Unnamed: 0", and adds more at each saving. R's readr heads them "...1"."""
    columns = [
        x._replace(heading="") if re.fullmatch(r"Unnamed: [0-9.]+|\.{3}[0-9]+", x.heading) else x for x in columns
    ]
    while len(columns) > 2 and not (columns[0].heading or columns[1].heading) and columns[0].numbers_its_rows:
        del columns[0]
    return columns


def keep_the_data(table: Table, hints: Hints) -> None:
    _drop_footnotes(table)
    header, first = _find_header(table, hints)
    if first >= len(table):
        raise ModelError(f"{table.source} has a header and no rows. Add them.")
    if header is None:
        table.keep(np.arange(first, len(table)))
    else:
        table.take_header(header)
    table.columns = [column for column in table.columns if column.heading or any(column.texts)]  # a title's own
