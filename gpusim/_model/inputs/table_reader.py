"""The one reader that gives a table its meaning: which columns say when and where, and which hold the numbers.

Values, schedules, axes, matrices and reports all use it, and so take the same keys. It notes each column that is read,
so that none is dropped without a word.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from ..._errors import ModelError, brief, check_choice, suggestion, warn
from ..checks import Spec, as_list, is_list, refuse_keys
from .headers import Hints
from .labels import are_positions, loose
from .table_files import open_table
from .tables import DATE_COLUMNS, NAME_COLUMNS, TIME_COLUMNS, WEEK_COLUMNS, YEAR_COLUMNS, Column, heading, is_number
from .totals import find_totals

FILE_KEYS = ("file", "sheet", "encoding", "decimal", "rows", "column", "ignore", "keep", "unknown", "repeats")
_WHEN_AND_WHERE = (*TIME_COLUMNS, *DATE_COLUMNS, *WEEK_COLUMNS, *YEAR_COLUMNS, "month", *NAME_COLUMNS)
PATCH = "patch"


class Labelled(Protocol):
    """An axis, as the reader needs it."""

    name: str
    noun: str
    plural: str
    ignored: set[str]  # labels that its own table was told to leave out, and so the others too

    def __len__(self) -> int: ...

    def find(self, label: object) -> int | None: ...

    def index(self, label: object, where: str, remedy: str = "") -> int: ...


def listed(spec: Spec, key: str) -> list[str]:
    """A key that takes one name or several."""
    given = spec.get(key, [])
    return [str(name) for name in (as_list(key, given) if is_list(given) else [given])]


def adds_up_repeats(spec: Spec) -> bool:
    return check_choice("`repeats`", spec.get("repeats", "refuse"), ("refuse", "sum")) == "sum"


def ignores_unknown(spec: Spec) -> bool:
    return check_choice("`unknown`", spec.get("unknown", "refuse"), ("refuse", "ignore")) == "ignore"


def says_when_or_where(column: Column) -> bool:
    """Whether its heading shows that any numbers in it are codes or times, and no amounts."""
    return heading(column.heading) in _WHEN_AND_WHERE


class TableReader:
    def __init__(
        self,
        spec: Spec,
        folder: Path,
        headings: Sequence[str] = (),
        what: str = "The table",
        axes: Iterable[Labelled] = (),
    ) -> None:
        """The header may have some of `headings`, and the labels of `axes`."""
        self.spec = spec
        known = list(axes)
        hints = Hints(headings, lambda text: any(axis.find(text) is not None for axis in known))
        self.table = open_table(spec, folder, hints, what)
        self.all_rows = list(self.table.columns)  # as they were before any row was left out
        self.read: set[int] = set()
        self._keep_rows(spec.get("rows", {}))
        self._leave_out(listed(spec, "ignore"))

    def _keep_rows(self, wanted: object) -> None:
        """The columns that choose them are dropped, unless they still tell rows apart."""
        if not isinstance(wanted, Mapping):
            raise ModelError(f"`rows` must map columns to values, as in {{town = 'London'}}; found {brief(wanted)}.")
        table = self.table
        for name in wanted:
            index, values = self.named(name, "rows"), listed(wanted, name)
            column = table.columns[index]
            spell = str.casefold if {*map(str.casefold, values)} <= {*map(str.casefold, column.texts)} else loose
            for value in [value for value in values if spell(value) not in map(spell, column.texts)]:
                hint = suggestion(value, column.texts)
                raise table.fail(None, f"no row has {brief(value)} in the column {brief(name)}.{hint}")
            kept = set(map(spell, values))
            table.keep(np.array([spell(text) in kept for text in column.texts])[column.codes])
            if not is_list(wanted[name]) and len(self.unread) > 1:
                del table.columns[index]

    def _leave_out(self, names: list[str]) -> None:
        """Each is a column's heading, a row's label, or both, as in a square matrix."""
        table = self.table
        for name in names:
            kept = [column for column in table.columns if heading(column.heading) != heading(name)]
            labels = [column for column in kept if not is_number(name) or not all(map(is_number, column.texts))]
            labels = labels or [column for column in kept if heading(column.heading) in NAME_COLUMNS]
            rows = np.any([column.by_row(str.casefold) == name.casefold() for column in labels], axis=0)
            if len(kept) == len(table.columns) and not rows.any():
                hint = suggestion(name, filter(None, table.headings))
                raise table.fail(None, f"`ignore` names {brief(name)}, which is no column and labels no row.{hint}")
            if not kept or rows.all():
                raise table.fail(None, f"without {brief(name)} nothing is left of the table. Take it out of `ignore`.")
            table.columns = kept
            if rows.any():
                table.keep(~rows)

    def find(self, names: Iterable[object]) -> int | None:
        """Return the column that has one of these names, if there is one."""
        headings = [heading(text) for text in self.table.headings]
        spelled = [text.casefold() for text in self.table.headings]
        for given in names:
            name = heading(given)
            if headings.count(name) > 1 and spelled.count(str(given).casefold()) == 1:  # R0 beside R_0
                return spelled.index(str(given).casefold())
            if name and headings.count(name) > 1:
                raise self.table.fail(None, f"the column {name!r} appears twice. Remove one.")
            if name and name in headings:
                return headings.index(name)
        return None

    def check_header(self) -> None:
        table = self.table
        if table.header_line is None:
            raise table.fail(0, "expected a header that names the columns above this line.")
        for column in table.columns[1:] if table.is_text else ():
            if not column.heading and any(column.texts):
                problem = "the row has more cells than the header. Quote any cell that holds the separator."
                raise table.fail(int(column.is_filled.argmax()), problem)

    def named(self, name: object, key: str) -> int:
        self.check_header()
        if (found := self.find([name])) is None:
            hint = suggestion(name, filter(None, self.table.headings))
            raise self.table.fail(None, f"there is no column {brief(name)}. Name the right one with `{key}`.{hint}")
        return found

    def _is_of_row_numbers(self, index: int) -> bool:
        """pandas and R write them with no heading. The first column may repeat them, if tables were joined."""
        column = self.table.columns[index]
        if column.heading or self.table.header_line is None:
            return False
        return column.numbers_its_rows or (index == 0 and all(text.isdigit() for text in column.texts))

    @property
    def row_numbers(self) -> list[int]:
        return [index for index in range(len(self.table.columns)) if self._is_of_row_numbers(index)]

    @property
    def unread(self) -> list[int]:
        """Without any row numbers."""
        passed = {*self.read, *self.row_numbers}
        columns = enumerate(self.table.columns)
        return [index for index, column in columns if index not in passed and (column.heading or any(column.texts))]

    @property
    def unread_amounts(self) -> list[int]:
        """The unread columns that may hold data. Remarks, other dates and codes do not."""
        columns = self.table.columns
        return [index for index in self.unread if columns[index].has_numbers and not says_when_or_where(columns[index])]

    def claim(self, column: int) -> int:
        self.read.add(column)
        return column

    def column(self, key: str, usual: Sequence[str], *, numeric: bool = False) -> int:
        """Claim the column that the user named with `key`; else one with a usual name; else the only one left."""
        self.check_header()
        if key in self.spec:
            return self.claim(self.named(self.spec[key], key))
        found = self.find([name for name in usual if self.find([name]) not in self.read])
        if found is not None:
            return self.claim(found)
        left = self.unread
        if numeric:
            left = [index for index in left if self.table.columns[index].has_numbers] or left
        return self.claim(left[0] if len(left) == 1 else self.named(usual[0], key))

    def refuse_rivals(self, usual: Sequence[str]) -> None:
        """For usual names of the `column` among which none has the better claim."""
        rivals = [index for index in self.unread_amounts if heading(self.table.headings[index]) in usual]
        if len(rivals) > 1 and "column" not in self.spec:
            first, second = (self.table.headings[index] for index in rivals[:2])
            problem = f"the numbers may be those of {first!r} or of {second!r}. Choose, as in column = {first!r}."
            raise self.table.fail(None, problem)

    def amounts(self, columns: Sequence[int], *, gaps: bool = False, counts: bool = False) -> np.ndarray:
        """As `Table.numbers`, for the numbers that the table is about."""
        for column in (self.table.columns[index] for index in columns):
            if column.merged_line is not None and column.merged_line >= self.table.line(0):
                raise ModelError(
                    f"{self.table.source}, line {column.merged_line}: a cell of {brief(column.heading)} is merged over "
                    "several rows, and may be the value of each or their sum. Give each row its own."
                )
        return self.table.numbers(columns, gaps=gaps, counts=counts)

    def warn_of_unread_amounts(self) -> None:
        """For a table in which each value has been found under its own heading, so that the others change nothing."""
        if names := [self.table.headings[index] for index in self.unread_amounts]:
            shown = ", ".join(map(brief, names[:5])) + (", ..." if len(names) > 5 else "")
            warn(
                f"{self.table.place()}: nothing reads the column{'s' if len(names) > 1 else ''} {shown}. If that is "
                f"meant, give the table ignore = [{shown}], or name the `column` to read."
            )

    def refuse_totals(self, totals: Sequence[tuple[str, int | None]], outcome: str) -> None:
        """Each total has its label and its row, or None in the header. The user may `keep` any."""
        kept = set(map(loose, listed(self.spec, "keep")))
        for label, row in totals:
            if loose(label) not in kept:
                raise self.table.fail(
                    row,
                    f"{brief(label)} looks like the sum of the others, and would be {outcome}. To drop it, give the "
                    f"table ignore = [{label!r}]; if it is no total, keep = [{label!r}].",
                )

    def check_sums(self, cells: np.ndarray, amounts: Sequence[np.ndarray]) -> None:
        """Rows that are added up may be parts, by sex say, beside their total. `cells` has each row's key or keys."""
        if not adds_up_repeats(self.spec):
            refuse_keys(self.table.source, self.spec, ["keep"], "no rows are added up, and the table names no axis")
            return
        cells = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
        is_added = np.bincount(cells)[cells] > 1
        for column in (self.table.columns[index] for index in self.unread):
            totals = find_totals(column.texts, column.codes, cells, amounts)
            added = [code for code in totals if is_added[column.codes == code].any()]
            self.refuse_totals([(column.texts[code], column.first_row(code)) for code in added], "added to them")

    def refuse_unread_axes(self, axes: Iterable[Labelled]) -> None:
        """For axes that have no column. A value that was meant for some of their strata would go to all of them."""
        for axis in axes:
            for column in (self.table.columns[index] for index in self.unread):
                words = re.findall(r"[A-Z]?[^\W\d_A-Z]+|[A-Z]+", column.heading)
                is_headed_so = axis.name.casefold() in map(str.casefold, words)
                labels = [text for text in column.texts if text and not is_number(text)]
                if labels and (is_headed_so or any(axis.find(text) is not None for text in labels)):
                    raise self.table.fail(
                        None,
                        f"the column {brief(column.heading)} may say which {axis.noun} a row is for. If so, give "
                        f"{axis.name} = {column.heading!r}; if not, ignore = [{column.heading!r}].",
                    )

    def _holding_labels(self, axis: Labelled) -> int | None:
        """A column of words that are mostly this axis's labels, whatever its heading."""
        for index in self.unread:
            column = self.table.columns[index]
            is_words = not all(map(is_number, column.texts))
            if is_words and column.by_row(lambda text: axis.find(text) is not None).mean() > 0.5:
                return index
        return None

    def patch_column(self, key: str, axis: Labelled | None = None) -> int:
        """The one given, or the one that its cells or its heading mark out."""
        if key not in self.spec and self.table.header_line is not None:
            columns = {index: self.table.columns[index].texts for index in self.unread}
            fits = [k for k, texts in columns.items() if axis and all(axis.find(text) is not None for text in texts)]
            words = [index for index, texts in columns.items() if not any(map(is_number, texts))]
            if len(fits) == 1:
                return self.claim(fits[0])
            for index in self.row_numbers if axis and not fits else ():  # an index of codes that had no name
                texts = self.table.columns[index].texts
                if not are_positions(texts) and all(axis and axis.find(text) is not None for text in texts):
                    return self.claim(index)
            if len(words) == 1 and self._usual_patch_column() is None:
                return self.claim(words[0])
        return self.column(key, NAME_COLUMNS)

    def _usual_patch_column(self) -> int | None:
        return next((found for name in NAME_COLUMNS if (found := self.find([name])) in self.unread), None)

    def axis_columns(self, axes: Sequence[Labelled], *, needs_one: bool) -> dict[str, int]:
        """Claim the column of each axis that has one. Unless it `needs_one`, a column with a heading such as "name"
        and with no patch in it is something else."""
        found = {}
        for axis in axes:
            if axis.name in self.spec or self.find([axis.name]) is not None:
                found[axis.name] = self.column(axis.name, [axis.name])
        for axis in [axis for axis in reversed(axes) if axis.name not in found]:  # patches, with many headings, last
            column = self._holding_labels(axis)
            if axis.name != PATCH:
                found |= {} if column is None else {axis.name: self.claim(column)}
                continue
            usual = self._usual_patch_column()
            has_a_patch = usual is not None and any(axis.find(x) is not None for x in self.table.columns[usual].texts)
            if column is not None or has_a_patch or (needs_one and (usual is not None or not found)):
                found[PATCH] = self.patch_column(PATCH, axis)
        return found

    def is_left_out(self, label: str, axis: Labelled) -> bool:
        return axis.find(label) is None and (ignores_unknown(self.spec) or loose(label) in axis.ignored)

    def leave_out_unknown(self, columns: Iterable[tuple[int, Labelled]]) -> None:
        """Drop the rows with labels that the user has said to leave out."""
        table = self.table
        for index, axis in columns:
            column = table.columns[index]
            unknown = np.array([bool(text) and self.is_left_out(text, axis) for text in column.texts])[column.codes]
            if unknown.all():
                raise table.fail(0, f"no row has the model's {axis.plural}. Check the columns and the names.")
            if unknown.any():
                table.keep(~unknown)

    def positions(self, index: int, axis: Labelled, needed: np.ndarray | None = None) -> np.ndarray:
        """Of each row's label along the axis. In a row that is not `needed` it may be unknown, and is then −1."""
        column = self.table.columns[index]
        found = column.by_row(lambda text: -1 if (position := axis.find(text)) is None else position)
        for row in np.flatnonzero((found < 0) if needed is None else (found < 0) & needed)[:1].tolist():
            remedy = f' To leave out the rows with names outside the {axis.plural}, add unknown = "ignore".'
            axis.index(column.cell(row), self.table.place(row), remedy)
        return found
