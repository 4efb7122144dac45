"""Tables in text files as people save them: with any common separator, comments, and the row names of R."""

import csv
import io
import re
from pathlib import Path

import numpy as np

from ..._errors import ModelError
from .headers import Hints, keep_the_data, table_of_lines, without_made_up_headings
from .tables import SPACES, Column, Table


def _separator(text: str) -> str:
    """Pick the mark that splits most lines. A comma may be a decimal mark, so it yields to the others."""
    ends = text.split("\n") if len(text) < 2**20 else text[: 2**19].split("\n") + text[-(2**19) :].split("\n")[1:]
    lines = [line for line in ends if line.strip(" \t;,|")]
    sample = [re.sub('"[^"]*"', "x", line).strip(" ") for line in lines[:100] + lines[100:][-100:]]
    for mark in "\t;|,":
        if sum(mark in line for line in sample) > len(sample) / 2:
            decimal_commas = all(re.search(r"[^,\s] +[^,\s]", line) for line in sample) and all(
                re.fullmatch("[-+]?[0-9]+,[0-9]+", word) for line in sample for word in line.split() if "," in word
            )
            return SPACES if mark == "," and decimal_commas else mark
    return SPACES


def _most_cells(data: bytes, separator: str) -> int:
    characters = np.frombuffer(data, np.uint8)
    if separator == SPACES:
        marks = np.flatnonzero((characters[:-1] <= ord(" ")) & (characters[1:] > ord(" ")))
    else:
        marks = np.flatnonzero(characters == separator.encode()[0])
    ends = np.searchsorted(marks, np.flatnonzero(characters == ord("\n")))
    return 2 + int(np.diff(ends, prepend=0, append=len(marks)).max())


def _split(text: str, separator: str, path: Path) -> Table:
    import pandas

    data = text.encode()
    try:
        frame = pandas.read_csv(
            io.BytesIO(data),
            sep=separator,
            names=range(_most_cells(data, separator)),
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        )
    except (ValueError, csv.Error) as error:
        raise ModelError(f"Cannot read {path} as a table: {error}. Check its quotation marks.") from None
    columns = [Column.of("", frame.pop(name).to_numpy()) for name in list(frame.columns)]
    table = table_of_lines(str(path), columns)
    table.is_text = True
    table.separator = separator
    return table


def _has_row_names(table: Table, text: str) -> bool:
    """R's write.table gives its row names no heading, so its header is one cell short. It quotes them."""
    first, last = table.columns[0], table.columns[-1]
    if last.heading or not first.heading or len(first.texts) < len(table):
        return False
    is_quoted = text.split("\n", table.line(0))[table.line(0) - 1].startswith('"')
    are_numbers = first.texts == [str(row + 1) for row in range(len(table))]
    if is_quoted and are_numbers:
        return True
    return bool(last.is_filled.all()) and (is_quoted or (table.is_spaced and are_numbers))


def table_from_text(text: str, path: Path, hints: Hints) -> Table:
    text = text.replace("\u00a0", " ").replace("\u202f", " ").replace("−", "-")
    declared = re.match(r'"?sep=(.)"?[ \t]*(?=\n|$)', text)
    text = text[declared.end() :] if declared else text
    if "# " in text:
        text = re.sub(r"(?m)^[ \t]*# .*", "", text)
    if not text.strip():
        raise ModelError(f"{path} is empty. Give it a header and rows.")
    table = _split(text, declared[1] if declared else _separator(text), path)
    keep_the_data(table, hints)
    if table.header_line is None:
        return table
    if _has_row_names(table, text):
        names = ["", *table.headings[:-1]]
        table.columns = [column._replace(heading=name) for column, name in zip(table.columns, names, strict=True)]
    table.columns = without_made_up_headings(table.columns)
    return table
