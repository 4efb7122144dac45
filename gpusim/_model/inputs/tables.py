"""The cells of a table as people save it: with any common separator, decimal mark and encoding, titles and empty rows.

This finds the header and reads numbers. `table_reader.py` says what the columns mean. A column keeps each of its texts
once, so the work on a million rows is NumPy's, and only that on their distinct texts is Python's.
"""

import csv
import io
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._errors import ModelError, brief
from .dates import looks_like_date
from .text_files import read_text

if TYPE_CHECKING:
    import pandas

NAME_COLUMNS = (
    *("patch", "name", "id", "region", "group", "age", "agegroup", "county", "code", "tileid", "fips"),
    *("town", "city", "district", "location", "subpop"),
)
TIME_COLUMNS = ("time", "t", "day")
DATE_COLUMNS = ("date",)
ORIGINS = ("origin", "from", "source", "home", "residence", "ori", "orig", "src")
DESTINATIONS = ("destination", "to", "target", "work", "workplace", "dest", "dst")
_USUAL_HEADINGS = {*NAME_COLUMNS, *TIME_COLUMNS, *DATE_COLUMNS, *ORIGINS, *DESTINATIONS, "value"}
_GAPS = {"", "na", "n/a", "n.a.", "n.a", "#n/a", "nan", "nat", "<na>", "null", "none", "missing"}
_GAPS |= {"-", "–", "—", ".", "..", "?"}
_NUMBER = re.compile(r"[-+]?([0-9][0-9.,' ]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_SPACES = r"\s+"
_TOP = 200  # lines among which the header is looked for


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_gap(cell: str) -> bool:
    return cell.casefold() in _GAPS


def heading(text: object) -> str:
    """Reduce a column's name to what does not vary with the typist. R puts full stops for spaces."""
    return re.sub(r"[\s_-]+|(?<=[^\W\d])\.(?=[^\W\d])", "", str(text)).casefold()


class Column(NamedTuple):
    heading: str
    texts: list[str]  # each once
    codes: np.ndarray  # of each row's text

    @classmethod
    def of(cls, name: str, cells: np.ndarray) -> "Column":
        import pandas

        codes, texts = pandas.factorize(cells)
        if re.search(r"[^\S\0]", "\0".join(texts)):
            again, texts = pandas.factorize(np.array([" ".join(text.split()) for text in texts], object))
            codes = again[codes]
        return cls(name, texts.tolist(), codes.astype(np.int32))

    def cell(self, row: int) -> str:
        return self.texts[self.codes[row]]

    def by_row(self, meaning: Callable[[str], object]) -> np.ndarray:
        return np.asarray(np.array([meaning(text) for text in self.texts])[self.codes])

    def first_row(self, code: int) -> int:
        return int(np.argmax(self.codes == code))

    def at(self, rows: np.ndarray) -> "Column":
        codes = self.codes[rows]
        is_used = np.bincount(codes, minlength=len(self.texts)) > 0
        texts = [text for text, used in zip(self.texts, is_used.tolist(), strict=True) if used]
        return Column(self.heading, texts, (is_used.cumsum() - 1).astype(np.int32)[codes])

    @property
    def is_filled(self) -> np.ndarray:
        return np.asarray(self.codes != (self.texts.index("") if "" in self.texts else -1))

    @property
    def numbers_its_rows(self) -> bool:
        """As pandas and R do, also when they have left some rows out."""
        return len(self.texts) == len(self.codes) and all(text.isdigit() for text in self.texts)


class Table:
    def __init__(self, source: str, columns: list[Column], lines: np.ndarray | None = None) -> None:
        """`lines` has each row's number in a file."""
        self.source, self.columns, self._is_a_file = source, columns, lines is not None
        self._lines = np.arange(len(columns[0].codes)) if lines is None else lines
        self.header_line: int | None = None if self._is_a_file else 0
        self.separator = ","
        self.decimal: str | None = None if self._is_a_file else "."

    def __len__(self) -> int:
        return len(self._lines)

    @property
    def headings(self) -> list[str]:
        return [column.heading for column in self.columns]

    @property
    def is_spaced(self) -> bool:
        """Whether spaces separate the cells, so that an empty one cannot be seen."""
        return self.separator == _SPACES

    def row(self, row: int) -> list[str]:
        return [column.cell(row) for column in self.columns]

    def keep(self, rows: np.ndarray) -> None:
        self.columns, self._lines = [column.at(rows) for column in self.columns], self._lines[rows]

    def take_header(self, row: int) -> None:
        self.columns = [column._replace(heading=column.cell(row)) for column in self.columns]
        self.header_line = self.line(row)
        self.keep(np.arange(row + 1, len(self)))

    def line(self, row: int) -> int:
        return int(self._lines[row])

    def place(self, row: int | None = None) -> str:
        """For a message. With no row it is the header's."""
        if not self._is_a_file:
            return self.source if row is None else f"{self.source}, row {self.line(row)} (from 0)"
        return f"{self.source}, line {self.header_line or self.line(0) if row is None else self.line(row)}"

    def fail(self, row: int | None, problem: str) -> ModelError:
        return ModelError(f"{self.place(row)}: {problem}")

    def numbers(self, columns: Sequence[int], *, gaps: bool = False, counts: bool = False) -> np.ndarray:
        """As (column, row), with one decimal mark for them all. With `gaps`, one is NaN and no error."""
        chosen = [self.columns[index] for index in columns]
        decimal = self.decimal or self._decimal_mark(chosen, counts)
        return np.array([self._values(column, decimal, gaps)[column.codes] for column in chosen])

    def _values(self, column: Column, decimal: str, gaps: bool) -> np.ndarray:
        if decimal == "." and re.fullmatch(r"[-+.0-9eE\n]*", "\n".join(column.texts)):
            try:
                if np.isfinite(values := np.array(column.texts, float)).all():
                    return values
            except ValueError:
                pass  # the slow way names the cell
        group = f"[{',' if decimal == '.' else '.'}' ]"
        valid = re.compile(rf"[-+]?([0-9]*|[1-9][0-9]{{0,2}}({group}[0-9]{{3}})+)([{decimal}][0-9]*)?([eE].*)?")
        values = np.full(len(column.texts), np.nan)
        for code, text in enumerate(column.texts):
            if gaps and is_gap(text):
                continue
            if not is_number(text):
                found = brief(text) if text else "an empty or missing cell"
                problem = f"expected a number, found {found}. Correct it{', or leave the cell empty' * gaps}."
            elif not valid.fullmatch(text):
                problem = f"cannot read {brief(text)} with {decimal!r} as the decimal mark. Use one mark throughout."
            else:
                values[code] = float(re.sub(group, "", text).replace(",", "."))
                problem = f"{brief(text)} is too large for a number. Correct it." * bool(np.isinf(values[code]))
            if problem:
                raise self.fail(column.first_row(code), problem)
        return values

    def _writes_points_otherwise(self) -> bool:
        """Whether the file may come from a country where a full stop marks thousands."""
        dotted = any(re.fullmatch(r"\d\d?\.\d\d?\.\d{2,4}", column.cell(0)) for column in self.columns)
        return dotted or self.separator in (";", "\t")

    def _decimal_mark(self, columns: Sequence[Column], counts: bool) -> str:
        """The first cell that can be read in only one way decides. 1,500 and 1.500 can be read in two."""
        doubts: dict[str, tuple[Column, int]] = {}
        for column in columns:
            for code, text in enumerate(column.texts):
                marks = re.findall("[.,]", text) if not text.isdigit() and is_number(text) else []
                if len(marks) > 1 and len(set(marks)) == 1:
                    return "," if marks[0] == "." else "."
                if marks and not re.fullmatch("[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}", text):
                    return str(marks[-1])
                # A count has no fraction, and no file has commas both between its cells and as its decimal mark.
                if marks == [","] and counts and (self.separator == "," or not text.endswith("000")):
                    return "."
                if marks:
                    doubts.setdefault(marks[0], (column, code))
        for mark, (column, code) in doubts.items():
            if mark == "," or self._writes_points_otherwise():
                remedy = 'Give the table decimal = "." or decimal = ",".'
                raise self.fail(
                    column.first_row(code), f"{column.texts[code]!r} may hold thousands or decimals. {remedy}"
                )
        return "."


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
            return _SPACES if mark == "," and decimal_commas else mark
    return _SPACES


def _most_cells(data: bytes, separator: str) -> int:
    characters = np.frombuffer(data, np.uint8)
    if separator == _SPACES:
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
    if not (columns := [column for column in columns if any(column.texts)]):
        raise ModelError(f"{path} is empty. Give it a header and rows.")
    table = Table(str(path), columns, np.arange(1, len(columns[0].codes) + 1))
    table.separator = separator
    if not (is_filled := np.any([column.is_filled for column in columns], axis=0)).all():
        table.keep(is_filled)
    return table


def _is_a_note(cells: list[str], below: Sequence[list[str]]) -> bool:
    """A line such as "Date, 2024-05-01" or "Census, 2021", with a header of words alone soon after it."""
    filled = [cell for cell in cells if cell]
    is_a_pair = len(filled) == 2 and (looks_like_date(filled[1]) or is_number(filled[1]))
    return is_a_pair and _precedes_words(below[:5])


def _precedes_words(below: Sequence[list[str]]) -> bool:
    def are_words(cells: list[str]) -> bool:
        return not any(is_number(cell) or looks_like_date(cell) or is_gap(cell) for cell in cells[1:])

    return any(row[1:] and are_words(row) and not is_number(row[0]) and not looks_like_date(row[0]) for row in below)


def _find_header(table: Table, headings: Sequence[str]) -> tuple[int | None, int]:
    """Return the row of the header, if there is one, and the first row of data."""
    top = [table.row(row) for row in range(min(len(table), _TOP))]
    widths = np.sum([column.is_filled for column in table.columns], axis=0)
    filled, wanted = widths[:_TOP].tolist(), set(map(heading, headings))
    for row, cells in enumerate(top):
        if filled[row] > 1 and wanted & set(map(heading, cells)) and not _is_a_note(cells, top[row + 1 :]):
            return row, row + 1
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
    return first - 1 if first and filled[first - 1] >= max(usual - 1, min(usual, 2)) else None, first


def _has_row_names(table: Table, text: str) -> bool:
    """R's write.table gives its row names no heading, so its header is one cell short. It quotes them."""
    first, last = table.columns[0], table.columns[-1]
    if last.heading or not first.heading or not last.is_filled.all() or len(first.texts) < len(table):
        return False
    is_quoted = text.split("\n", table.line(0))[table.line(0) - 1].startswith('"')
    return is_quoted or (table.is_spaced and first.texts == [str(row + 1) for row in range(len(table))])


def table_from_file(path: Path, encoding: str | None, headings: Sequence[str]) -> Table:
    """A table with gaps cannot tell its header by the look of its rows. It gives `headings`, of which that has one."""
    text = read_text(path, encoding).replace("\u00a0", " ").replace("\u202f", " ").replace("−", "-")
    declared = re.match(r'"?sep=(.)"?[ \t]*(?=\n|$)', text)
    text = text[declared.end() :] if declared else text
    if "# " in text:
        text = re.sub(r"(?m)^[ \t]*# .*", "", text)
    if not text.strip():
        raise ModelError(f"{path} is empty. Give it a header and rows.")
    table = _split(text, declared[1] if declared else _separator(text), path)
    header, first = _find_header(table, headings)
    if first >= len(table):
        raise ModelError(f"{path} has a header and no rows. Add them.")
    if header is None:
        table.keep(np.arange(first, len(table)))
        return table
    table.take_header(header)
    if _has_row_names(table, text):
        names = ["", *table.headings[:-1]]
        table.columns = [column._replace(heading=name) for column, name in zip(table.columns, names, strict=True)]
    table.columns = _without_pandas_names(table.columns)
    return table


def _without_pandas_names(columns: list[Column]) -> list[Column]:
    """pandas heads the row numbers that it has written itself "Unnamed: 0", and adds more at each saving."""
    columns = [x._replace(heading="") if re.fullmatch(r"Unnamed: [0-9.]+", x.heading) else x for x in columns]
    while len(columns) > 2 and not (columns[0].heading or columns[1].heading) and columns[0].numbers_its_rows:
        del columns[0]
    return columns


def table_from_frame(frame: "pandas.DataFrame", source: str) -> Table:
    if frame.index.name is None and frame.index.dtype.kind == "M":
        frame = frame.rename_axis("date")
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame, columns = frame.reset_index(named) if named else frame, []
    for name, values in frame.items():
        texts = [str(int(value) if isinstance(value, bool) else value) for value in values.tolist()]
        columns.append(Column.of(str(name), np.array(texts, object)))
    return Table(source, _without_pandas_names(columns))
