"""Tables as people save them: any common encoding, separator and decimal mark, with titles and empty rows."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
import warnings
import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._errors import ModelError, brief, check_choice, suggestion

FILE_KEYS = ("file", "encoding", "decimal", "rows")
_MOST_GROWTH = 150
MAX_BYTES = 256 * 2**20

NAME_COLUMNS = (
    *("patch", "name", "id", "region", "group", "age", "agegroup", "county", "code", "tileid", "fips"),
    *("town", "city", "district", "location", "subpop"),
)
TIME_COLUMNS = ("time", "t", "day")
DATE_COLUMNS = ("date",)
ORIGINS = ("origin", "from", "source", "home", "residence", "ori", "orig", "src")
DESTINATIONS = ("destination", "to", "target", "work", "workplace", "dest", "dst")
_USUAL_HEADINGS = {*NAME_COLUMNS, *TIME_COLUMNS, *DATE_COLUMNS, *ORIGINS, *DESTINATIONS, "value"}

_NUMBER = re.compile(r"[-+]?([0-9][0-9.,' ]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def _unzipped(path: Path, data: bytes, limit: int) -> bytes:
    """Real models shrink about 30-fold. One that grows far more is refused before it has filled the memory."""
    most = min(limit, max(_MOST_GROWTH * len(data), 2**22))
    try:
        text = gzip.GzipFile(fileobj=io.BytesIO(data)).read(most + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise ModelError(f"{path} is a damaged gzip file: {error}. Download or compress it again.") from None
    if len(text) > most:
        raise ModelError(f"{path} unpacks to over {most // 2**20} MB, the limit for a file of its size. Check it.")
    return text


def read_text(path: Path, encoding: str | None = None, limit: int = MAX_BYTES, *, unzip: bool = False) -> str:
    """Decode a file by its byte-order mark, else as UTF-8, else, with a warning, as Windows-1252."""
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise ModelError(f"Cannot read {path}: {getattr(error, 'strerror', error)}. Check the path.") from None
    if len(data) > limit:
        raise ModelError(f"{path} is over the limit of {limit // 2**20} MB. Keep large data in table files.")
    if unzip and data.startswith(b"\x1f\x8b"):
        data = _unzipped(path, data, limit)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ModelError(f"{path} is a workbook or an archive. Save it as plain text (CSV for a table).")
    encoding = encoding or next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if not encoding and data[:200].count(0) > len(data[:200]) // 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[0:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError, TypeError, ValueError) as error:
        if encoding:
            raise ModelError(f"Cannot decode {path} as {encoding}: {error}. Save it as UTF-8.") from None
        warnings.warn(
            f"{path} is not UTF-8, and was read as Windows-1252. If names look wrong, save it as UTF-8 "
            "or give the table's `encoding`.",
            stacklevel=2,
        )
        text = data.decode("cp1252", errors="replace")
    return re.sub("\r\n?", "\n", unicodedata.normalize("NFC", text.lstrip("\ufeff").rstrip("\x1a")))


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def heading(text: object) -> str:
    """Reduce a column's name to what does not vary with the typist."""
    return re.sub(r"[\s_-]+", "", str(text)).casefold()


@dataclass(frozen=True)
class Line:
    number: int
    cells: list[str]


def _separator(lines: list[str]) -> str:
    """Pick the mark that splits most lines. A comma may be a decimal mark, so it yields to the others."""
    sample = [re.sub('"[^"]*"', "x", line).strip(" ") for line in lines if line.strip(" \t;,|")]
    sample = sample[:100] + sample[100:][-100:]
    for mark in "\t;|,":
        if sum(mark in line for line in sample) > len(sample) / 2:
            decimal_commas = all(re.search(r"[^,\s] +[^,\s]", line) for line in sample) and all(
                re.fullmatch("[-+]?[0-9]+,[0-9]+", word) for line in sample for word in line.split() if "," in word
            )
            return r"\s+" if mark == "," and decimal_commas else mark
    return r"\s+"


def _split(text: str, path: Path) -> tuple[list[Line], bool]:
    """Also return whether spaces separate the cells, so that an empty one cannot be seen."""
    import pandas as pd

    lines = text.replace("\u00a0", " ").replace("\u202f", " ").replace("−", "-").split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0])
    kept = [
        (count, line)
        for count, line in enumerate(lines, 1)
        if line.strip() and not line.lstrip().startswith("# ") and not (declared and count == 1)
    ]
    if not kept:
        return [], False
    mark = declared[1] if declared else _separator([line for _, line in kept])
    width = 1 + max(len(line.split()) if mark == r"\s+" else line.count(mark) for _, line in kept)
    try:
        frame = pd.read_csv(
            io.StringIO("\n".join(line for _, line in kept)),
            sep=mark,
            names=range(width),
            dtype=str,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        )
    except (ValueError, csv.Error) as error:
        raise ModelError(f"Cannot read {path} as a table: {error}. Check its quotation marks.") from None
    grid = [[" ".join(cell.split()) for cell in row] for row in frame.to_numpy().tolist()]
    used = [column for column in range(width) if any(row[column] for row in grid)]
    rows = [Line(count, [row[column] for column in used]) for (count, _), row in zip(kept, grid, strict=False)]
    return [row for row in rows if any(row.cells)], mark == r"\s+"


class Table:
    """The cells of a file as text, below any title, with their line numbers.

    A table with gaps cannot tell its header by the look of its rows, and gives `headings`: the header has one of them.
    """

    def __init__(self, spec: Mapping[str, Any], folder: Path, headings: Sequence[str] = ()) -> None:
        if not isinstance(spec["file"], str | Path):
            raise ModelError(f"`file` must be a path, not {brief(spec['file'])}.")
        self.path = folder / spec["file"]
        self.decimal = spec.get("decimal") and check_choice("decimal mark", spec["decimal"], ".,")
        text = read_text(self.path, spec.get("encoding"))
        self.semicolons = text.count(";") >= text.count("\n") / 2 > 0
        lines, self.is_spaced = _split(text, self.path)
        if not lines:
            raise ModelError(f"{self.path} is empty. Give it a header and rows.")
        self.header, self.lines = _headed_by(lines, headings) or _header_and_rows(lines)
        if not self.lines:
            raise ModelError(f"{self.path} has a header and no rows. Add them.")
        if "rows" in spec:
            self._keep_rows(spec["rows"])

    def _keep_rows(self, wanted: object) -> None:
        """The columns that choose them are dropped, since they tell no rows apart any more."""
        if not isinstance(wanted, Mapping):
            raise ModelError(f"`rows` must map columns to values, as in {{town = 'London'}}; found {brief(wanted)}.")
        for name, value in wanted.items():
            header, column = self.check_widths(), self.column(name, (), "rows")
            kept = [line for line in self.lines if line.cells[column].casefold() == str(value).casefold()]
            if not kept:
                hint = suggestion(value, dict.fromkeys(line.cells[column] for line in self.lines))
                raise self.fail(header, f"no row has {brief(value)} in the column {brief(name)}.{hint}")
            self.header, *self.lines = (
                Line(line.number, line.cells[:column] + line.cells[column + 1 :]) for line in (header, *kept)
            )

    def place(self, line: Line) -> str:
        return f"{self.path}, line {line.number}"

    def fail(self, line: Line, problem: str) -> ModelError:
        return ModelError(f"{self.place(line)}: {problem}")

    def find(self, names: Sequence[object]) -> int | None:
        """Return the column that has one of these names, if there is one."""
        headings = [heading(cell) for cell in self.header.cells] if self.header else []
        spelled = [cell.casefold() for cell in self.header.cells] if self.header else []
        for given in names:
            name = heading(given)
            if headings.count(name) > 1 and spelled.count(str(given).casefold()) == 1:  # R0 beside R_0
                return spelled.index(str(given).casefold())
            if self.header and headings.count(name) > 1:
                raise self.fail(self.header, f"the column {name!r} appears twice. Remove one.")
            if name in headings:
                return headings.index(name)
        return None

    def check_widths(self) -> Line:
        """Return the header."""
        if self.header is None:
            raise self.fail(self.lines[0], "expected a header that names the columns above this line.")
        for line in self.lines:
            if any(cell and not name for cell, name in list(zip(line.cells, self.header.cells, strict=True))[1:]):
                raise self.fail(
                    line, "the row has more cells than the header. Quote any cell that holds the separator."
                )
        return self.header

    def column(self, given: object, usual: Sequence[str], key: str, taken: Sequence[int] = ()) -> int:
        """Return the column that the user named; else one with a usual name; else the only one left."""
        header = self.check_widths()
        found = self.find(usual if given is None else [given])
        left = [index for index, name in enumerate(header.cells) if name and index not in taken]
        if taken:  # what is wanted beside the names is a number
            left = [index for index in left if any(is_number(line.cells[index]) for line in self.lines)] or left
        if found is None and given is None and len(left) == 1:
            return left[0]
        if found is None:
            wanted = given if given is not None else usual[0]
            hint = suggestion(wanted, filter(None, header.cells))
            raise self.fail(header, f"there is no column {brief(wanted)}. Name the right one with `{key}`.{hint}")
        return found

    def numbers(self, cells: Sequence[tuple[Line, int]]) -> list[float]:
        """Read cells as numbers, with one decimal mark for them all."""
        for line, column in cells:
            if not is_number(cell := line.cells[column]):
                raise self.fail(
                    line, f"expected a number, found {brief(cell) if cell else 'an empty or missing cell'}."
                )
        decimal = self.decimal or self._decimal_mark(cells)
        group = f"[{',' if decimal == '.' else '.'}' ]"
        valid = re.compile(rf"[-+]?([0-9]*|[1-9][0-9]{{0,2}}({group}[0-9]{{3}})+)([{decimal}][0-9]*)?([eE].*)?")
        values = []
        for line, column in cells:
            if not valid.fullmatch(cell := line.cells[column]):
                raise self.fail(
                    line, f"cannot read {brief(cell)} with {decimal!r} as the decimal mark. Use one mark throughout."
                )
            values.append(float(re.sub(group, "", cell).replace(",", ".")))
            if abs(values[-1]) == float("inf"):
                raise self.fail(line, f"{brief(cell)} is too large for a number. Correct it.")
        return values

    def _decimal_mark(self, cells: Sequence[tuple[Line, int]]) -> str:
        doubtful = None
        for line, column in cells:
            marks = re.findall("[.,]", cell := line.cells[column])
            if len(marks) > 1 and len(set(marks)) == 1:
                return "," if marks[0] == "." else "."
            if marks and not re.fullmatch("[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}", cell):
                return str(marks[-1])
            if marks == [","] or (marks and self.semicolons):
                doubtful = doubtful or (line, cell)
        if doubtful:
            problem = f'{doubtful[1]!r} may hold thousands or decimals. Give the table decimal = "." or decimal = ",".'
            raise self.fail(doubtful[0], problem)
        return "."


def _headed_by(lines: list[Line], headings: Sequence[str]) -> tuple[Line, list[Line]] | None:
    wanted = set(map(heading, headings))
    for index, line in enumerate(lines[:100]):
        if wanted & set(map(heading, line.cells)) and sum(map(bool, line.cells)) > 1:
            return line, lines[index + 1 :]
    return None


def _header_and_rows(lines: list[Line]) -> tuple[Line | None, list[Line]]:
    filled = [sum(map(bool, line.cells)) for line in lines]
    usual = Counter(reversed(filled)).most_common(1)[0][0]
    # The data starts at the first line that is nearly full and holds a number, or is all numbers.
    first = next(
        (
            index
            for index, line in enumerate(lines)
            if (found := sum(map(is_number, line.cells)))
            and (found == filled[index] or (filled[index] >= usual - 1 and not _is_title(line, lines[index + 1 :])))
        ),
        1,
    )
    # A full line of words is never passed over as a title, unless a header with a usual name follows it. Else a
    # first row with "n/a" for its number would be taken for the header, and lost.
    if full := [index for index in range(first) if filled[index] == usual > 1]:
        known = [index for index in full if _USUAL_HEADINGS & set(map(heading, lines[index].cells))]
        first = (known or full)[0] + 1
    return lines[first - 1] if first and filled[first - 1] >= max(usual - 1, min(usual, 2)) else None, lines[first:]


def _is_title(line: Line, below: Sequence[Line]) -> bool:
    """A line with a number in it is still a title if a header of words alone follows."""
    return any(not any(map(is_number, other.cells)) and all(other.cells[1:]) and other.cells[1:] for other in below[:2])
