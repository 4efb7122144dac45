"""The cells of a table, from a source of any format, and the numbers in them.

`table_reader.py` says what the columns mean. A column keeps each of its texts once, so the work on a million rows is
NumPy's, and only that on their distinct texts is Python's.
"""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import ModelError, brief
from .labels import loose

NAME_COLUMNS = (
    *("patch", "name", "id", "region", "group", "age", "agegroup", "county", "code", "tileid", "fips"),
    *("town", "city", "district", "location", "subpop"),
)
TIME_COLUMNS = ("time", "t", "day")
DATE_COLUMNS = ("date",)
WEEK_COLUMNS = ("week", "epiweek", "mmwrweek", "isoweek", "yearweek", "weeknumber", "weeknum", "weekno", "wk")
YEAR_COLUMNS = ("year", "epiyear", "mmwryear", "isoyear", "yr")
ORIGINS = ("origin", "from", "source", "home", "residence", "ori", "orig", "src")
DESTINATIONS = ("destination", "to", "target", "work", "workplace", "dest", "dst")
_GAPS = {"", "na", "n/a", "n.a.", "n.a", "#n/a", "nan", "nat", "<na>", "null", "none", "missing"}
_GAPS |= {"-", "–", "—", ".", "..", "?"}
_NUMBER = re.compile(r"[-+]?([0-9][0-9.,' ]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_FLAGS = {"false": 0, "true": 1}
SPACES = r"\s+"


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_gap(cell: str) -> bool:
    return cell.casefold() in _GAPS


def heading(text: object) -> str:
    """Reduce a column's name to what does not vary with the typist. R puts full stops for spaces."""
    return re.sub(r"[\s_-]+|(?<=[^\W\d])\.(?=[^\W\d])", "", str(text)).casefold()


def _as_marker(text: str) -> str:
    """A column of real numbers has -999 as -999.0."""
    return re.sub(r"^(-[0-9]+)\.0+$", r"\1", loose(text))


def _as_number(text: str, decimal: str) -> float:
    group = "[,' ]" if decimal == "." else "[.' ]"  # what may part the thousands
    if not re.fullmatch(rf"[-+]?([0-9]*|[1-9][0-9]{{0,2}}({group}[0-9]{{3}})+)([{decimal}][0-9]*)?([eE].*)?", text):
        raise ValueError(f"cannot read {brief(text)} with {decimal!r} as the decimal mark. Use one mark throughout.")
    number = float(re.sub(group, "", text).replace(",", "."))
    if np.isinf(number):
        raise ValueError(f"{brief(text)} is too large for a number. Correct it.")
    return number


class Column(NamedTuple):
    heading: str
    texts: list[str]  # each once
    codes: np.ndarray  # of each row's text
    merged_line: int | None = None  # of a workbook's last cell that spans several rows, each of which now has its text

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
        return self._replace(texts=texts, codes=(is_used.cumsum() - 1).astype(np.int32)[codes])

    @property
    def is_filled(self) -> np.ndarray:
        return np.asarray(self.codes != (self.texts.index("") if "" in self.texts else -1))

    @property
    def has_numbers(self) -> bool:
        return any(map(is_number, self.texts))

    @property
    def numbers_its_rows(self) -> bool:
        """As pandas and R do, also when they have left some rows out."""
        return len(self.texts) == len(self.codes) and all(text.isdigit() for text in self.texts)


class Table:
    def __init__(self, source: str, columns: list[Column], lines: np.ndarray | None = None) -> None:
        """`lines` has each row's number in a text file or a sheet."""
        self.source = source
        self.columns = columns
        self._has_lines = lines is not None
        self._lines = np.arange(len(columns[0].codes)) if lines is None else lines
        self.header_line: int | None = None if self._has_lines else 0
        self.is_text = False
        self.separator = ","
        self.decimal: str | None = None
        self.typed: set[str] = set()  # the texts of cells that the source holds as numbers or dates, beyond any doubt
        self.gap_markers: set[str] = set()  # beside the usual ones, as `loose` spells them

    def __len__(self) -> int:
        return len(self._lines)

    @property
    def headings(self) -> list[str]:
        return [column.heading for column in self.columns]

    @property
    def is_spaced(self) -> bool:
        """Whether spaces separate the cells, so that an empty one cannot be seen."""
        return self.separator == SPACES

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
        if not self._has_lines:
            return self.source if row is None else f"{self.source}, row {self.line(row)} (from 0)"
        return f"{self.source}, line {self.header_line or self.line(0) if row is None else self.line(row)}"

    def fail(self, row: int | None, problem: str) -> ModelError:
        return ModelError(f"{self.place(row)}: {problem}")

    def is_gap(self, text: str) -> bool:
        return is_gap(text) or (bool(self.gap_markers) and _as_marker(text) in self.gap_markers)

    def mark_gaps(self, markers: Sequence[str]) -> None:
        self.gap_markers = set(map(_as_marker, markers))

    def numbers(self, columns: Sequence[int], *, gaps: bool = False, counts: bool = False) -> np.ndarray:
        """As (column, row), with one decimal mark for them all. With `gaps`, one is NaN and no error."""
        chosen = [self.columns[index] for index in columns]
        decimal = self.decimal or self._decimal_mark(chosen, counts)
        return np.array([self._values(column, decimal, gaps)[column.codes] for column in chosen])

    def _values(self, column: Column, decimal: str, gaps: bool) -> np.ndarray:
        if decimal == "." and not self.gap_markers and re.fullmatch(r"[-+.0-9eE\n]*", "\n".join(column.texts)):
            try:
                if np.isfinite(values := np.array(column.texts, float)).all():
                    return values
            except ValueError:
                pass  # the slow way names the cell
        values = np.full(len(column.texts), np.nan)
        for code, text in enumerate(column.texts):
            if gaps and self.is_gap(text):
                continue
            if text.casefold() in _FLAGS:
                values[code] = _FLAGS[text.casefold()]
            elif not is_number(text):
                found = brief(text) if text else "an empty or missing cell"
                remedy = f", or if it marks a gap, add gaps = [{brief(text)}] (--gaps)" if gaps else ""
                raise self.fail(column.first_row(code), f"expected a number, found {found}. Correct it{remedy}.")
            else:
                try:
                    values[code] = float(text) if text in self.typed else _as_number(text, decimal)
                except ValueError as error:
                    raise self.fail(column.first_row(code), str(error)) from None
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
                if text.isdigit() or text in self.typed or not is_number(text) or self.is_gap(text):
                    continue
                marks = re.findall("[.,]", text)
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
