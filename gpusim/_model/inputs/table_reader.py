"""The one reader that gives a table its meaning: which columns say when and where, and which hold the numbers.

Values, schedules, axes, matrices and reports all use it, and so take the same keys. It notes each column that is read,
so that none is dropped without a word.
"""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, cast

import numpy as np

from ..._errors import ModelError, brief, check_choice, check_number, suggestion, warn
from ..checks import Spec, as_list, check_flag, is_list
from .dates import Calendar, Weeks, looks_like_date, same_time
from .labels import loose
from .tables import (
    DATE_COLUMNS,
    NAME_COLUMNS,
    TIME_COLUMNS,
    Table,
    heading,
    is_gap,
    is_number,
    table_from_file,
    table_from_frame,
)

if TYPE_CHECKING:
    import pandas

FILE_KEYS = ("file", "encoding", "decimal", "rows", "column", "ignore", "unknown", "repeats")
TIME_KEYS = ("time", "day_first", "weeks", "week_day", "time_origin", "time_unit", "since", "until")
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


def _open(spec: Spec, folder: Path, headings: Sequence[str], what: str) -> Table:
    source = spec["file"]
    if hasattr(source, "columns") and hasattr(source, "iloc"):
        return table_from_frame(cast("pandas.DataFrame", source), what)
    if not isinstance(source, str | Path):
        raise ModelError(f"`file` must be a path or a DataFrame, not {brief(source)}.")
    table = table_from_file(folder / source, cast("str | None", spec.get("encoding")), headings)
    if spec.get("decimal"):
        table.decimal = check_choice("decimal mark", spec["decimal"], ".,")
    return table


class TableReader:
    def __init__(self, spec: Spec, folder: Path, headings: Sequence[str] = (), what: str = "The table") -> None:
        self.spec, self.table = spec, _open(spec, folder, headings, what)
        self.read: set[int] = set()
        self._keep_rows(spec.get("rows", {}))
        self._leave_out(listed(spec, "ignore"))

    def _keep_rows(self, wanted: object) -> None:
        """The columns that choose them are dropped, unless they still tell rows apart."""
        if not isinstance(wanted, Mapping):
            raise ModelError(f"`rows` must map columns to values, as in {{town = 'London'}}; found {brief(wanted)}.")
        table = self.table
        for name in wanted:
            index, values = self._named(name, "rows"), listed(wanted, name)
            column = table.columns[index]
            spell = str.casefold if {*map(str.casefold, values)} <= {*map(str.casefold, column.texts)} else loose
            for value in [value for value in values if spell(value) not in map(spell, column.texts)]:
                hint = suggestion(value, column.texts)
                raise table.fail(None, f"no row has {brief(value)} in the column {brief(name)}.{hint}")
            kept = set(map(spell, values))
            table.keep(np.array([spell(text) in kept for text in column.texts])[column.codes])
            if not is_list(wanted[name]) and len(table.columns) > 1:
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
        for column in (column for column in table.columns[1:] if not column.heading and any(column.texts)):
            if not (column.numbers_its_rows and table.header_line == 0):
                problem = "the row has more cells than the header. Quote any cell that holds the separator."
                raise table.fail(int(column.is_filled.argmax()), problem)

    def _named(self, name: object, key: str) -> int:
        self.check_header()
        if (found := self.find([name])) is None:
            hint = suggestion(name, filter(None, self.table.headings))
            raise self.table.fail(None, f"there is no column {brief(name)}. Name the right one with `{key}`.{hint}")
        return found

    @property
    def unread(self) -> list[int]:
        """Without the row numbers that have no heading."""
        columns = enumerate(self.table.columns)
        return [
            k for k, x in columns if k not in self.read and (x.heading or not (x.numbers_its_rows or x.texts == [""]))
        ]

    def claim(self, column: int) -> int:
        self.read.add(column)
        return column

    def column(self, key: str, usual: Sequence[str], *, numeric: bool = False) -> int:
        """Claim the column that the user named with `key`; else one with a usual name; else the only one left."""
        self.check_header()
        if key in self.spec:
            return self.claim(self._named(self.spec[key], key))
        found = self.find([name for name in usual if self.find([name]) not in self.read])
        left = self.unread
        if numeric:
            left = [index for index in left if any(map(is_number, self.table.columns[index].texts))] or left
        return self.claim(
            left[0] if found is None and len(left) == 1 else self._named(usual[0], key) if found is None else found
        )

    def warn_of_unread_columns(self) -> None:
        if names := [self.table.headings[index] for index in self.unread]:
            shown = ", ".join(map(brief, names[:5])) + ", ..." * bool(names[5:])
            warn(
                f"{self.table.place()}: nothing reads the column{'s' * (len(names) > 1)} {shown}. If that is meant, "
                f"give the table ignore = [{shown}], or name the `column` to read."
            )

    def time_columns(self) -> list[int]:
        """The one that the user named, or else those of times and of dates."""
        if "time" in self.spec:
            return [self._named(self.spec["time"], "time")]
        found = [index for index in (self.find(TIME_COLUMNS), self.find(DATE_COLUMNS)) if index is not None]
        first = self.table.columns[0]  # an index of dates that had no name
        return found or ([0] if not first.heading and all(map(looks_like_date, first.texts)) else [])

    def _times_in(self, index: int, calendar: Calendar, week_day: str) -> np.ndarray:
        table, spec, column = self.table, self.spec, self.table.columns[index]
        for code in (code for code, text in enumerate(column.texts) if is_gap(text)):
            raise table.fail(column.first_row(code), "the row has no time. Add it, or remove the row.")
        is_dated = self.find(DATE_COLUMNS) == index or any(map(looks_like_date, column.texts))
        if not is_dated and not all(map(calendar.is_date, column.texts)):
            origin = check_number("`time_origin`", spec.get("time_origin", 0))
            unit = check_number("`time_unit`", spec.get("time_unit", 1), positive=True)
            return np.asarray((table.numbers([index])[0] - origin) * unit)
        if spec.keys() & {"time_origin", "time_unit"}:
            raise ModelError(
                f"{table.source} has dates, which `start_date` places. Drop `time_origin` and `time_unit`."
            )
        day_first = check_flag("day_first", spec["day_first"]) if "day_first" in spec else None
        weeks = Weeks(
            check_choice("calendar of `weeks`", spec.get("weeks", "iso"), ("iso", "mmwr")),
            check_choice("`week_day`", spec.get("week_day", week_day), ("first", "last")),
            is_chosen="weeks" in spec,
        )
        firsts = np.unique(column.codes, return_index=True)[1].tolist()
        cells = [(text, table.place(row)) for text, row in zip(column.texts, firsts, strict=True)]
        return np.asarray(calendar.column(cells, day_first, weeks)[column.codes])

    def times(self, calendar: Calendar, week_day: str) -> np.ndarray:
        """Of each row from `since` to `until`; the others are dropped. Beside a column of times, one of dates counts
        if the model has a calendar."""
        table, columns = self.table, self.time_columns()
        if not columns:
            dated = [column.heading for column in table.columns if all(map(looks_like_date, column.texts))]
            example = f", as in time = {brief(dated[0])}" if dated else ""
            raise table.fail(None, f"no column says when. Head one 'time' or 'date', or name it with `time`{example}.")
        self.read.update(columns)
        uses_dates = calendar.start is not None and not self.spec.keys() & {"time_origin", "time_unit"}
        times = self._times_in(columns[-1 if uses_dates else 0], calendar, week_day)
        if uses_dates and len(columns) > 1 and all(map(is_number, table.columns[columns[0]].texts)):
            others = table.numbers(columns[:1])[0]
            for row in np.flatnonzero(np.abs(others - times) > 1 / 86400)[:1].tolist():  # dates are good to a second
                name = table.headings[columns[0]]
                warn(
                    f"{table.place(row)}: the date is t = {times[row]:g}, and {brief(name)} disagrees, with "
                    f"{others[row]:g}. The dates are used. To choose, give the table time = 'date' or time = {name!r}."
                )
        since, until = (
            calendar.times(self.spec[key], f"`{key}`") if key in self.spec else usual
            for key, usual in (("since", -np.inf), ("until", np.inf))
        )
        kept = ((times >= since) & (times <= until)) | same_time(times, since) | same_time(times, until)
        if not kept.any():
            raise table.fail(None, "no row lies between `since` and `until`. Check them against the table's times.")
        if not kept.all():
            table.keep(kept)
        return np.asarray(times[kept])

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
