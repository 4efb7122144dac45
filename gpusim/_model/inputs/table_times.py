"""The time of each row of a table: from numbers, from dates, or from numbered weeks."""

import datetime as dt
import re
from collections.abc import Collection, Sequence

import numpy as np

from ..._errors import ModelError, brief, check_choice, check_number, check_whole
from ..checks import check_flag, refuse_keys
from .date_texts import day_comes_first, has_year_last, looks_like_date, looks_packed, read_date
from .dates import Calendar, same_time
from .table_reader import TableReader
from .tables import DATE_COLUMNS, TIME_COLUMNS, WEEK_COLUMNS, YEAR_COLUMNS, Column, heading, is_gap, is_number
from .weeks import CALENDARS, first_day, is_marked_week, week_number, year_and_week

TIME_KEYS = ("time", "day_first", "weeks", "week_day", "year", "time_origin", "time_unit", "since", "until")
_SCALE_KEYS = ("time_origin", "time_unit")
_DAYS_IN = dict.fromkeys(WEEK_COLUMNS, 7) | dict.fromkeys(YEAR_COLUMNS, 365.25) | {"month": 30.4375}
_SECOND = 1 / 86400  # dates are good to this
_HALF_A_YEAR = 26  # weeks
_CLOCK = re.compile(r"[0-9]{1,2}:[0-9]{2}.*")
_ASK_FOR_WEEKS = 'give the table weeks = "iso" or weeks = "mmwr" (--weeks)'


def _says_weeks(column: Column) -> bool:
    """Whether its texts may all be weeks with their years."""
    found = [year_and_week(text) for text in column.texts]
    return all(pair is not None and 1800 <= pair[0] < 2200 and 1 <= pair[1] <= 53 for pair in found)


class TableTimes:
    """A week stands for its `week_day`, unless the user says. `taken` has headings that mean something else."""

    def __init__(self, reader: TableReader, calendar: Calendar, week_day: str, taken: Collection[str]) -> None:
        self.reader = reader
        self.table = reader.table
        self.spec = reader.spec
        self.calendar = calendar
        self._week_day = week_day
        self._taken = taken
        self._is_scaled = any(key in self.spec for key in _SCALE_KEYS)
        self._year = self._year_column()
        self.columns = self._columns()  # the first gives the times, and the others must agree with it
        self.is_weekly = bool(self.columns) and self._holds_weeks(self.columns[0])
        self.since = -np.inf
        self.until = np.inf

    def _find(self, names: Sequence[str]) -> int | None:
        for name in names:
            index = self.reader.find([name])
            if index is not None and self.table.headings[index] not in self._taken:
                return index
        return None

    def _year_column(self) -> int | None:
        given = self.spec.get("year")
        if given is None or "year" in self._taken:
            return self._find(YEAR_COLUMNS)
        return self.reader.named(given, "year") if isinstance(given, str) and not given.isdigit() else None

    def _columns(self) -> list[int]:
        if "time" in self.spec:
            return [self.reader.named(self.spec["time"], "time")]
        time = self._find(TIME_COLUMNS)
        date = self._find(DATE_COLUMNS)
        week = self._find(WEEK_COLUMNS)
        if week is not None and "weeks" in self.spec:
            return [index for index in (week, date, time) if index is not None]
        if date is not None and time is not None:
            uses_dates = self.calendar.start is not None and not self._is_scaled
            return [date, time] if uses_dates else [time]
        if date is not None or time is not None:
            return [index for index in (date, time) if index is not None]
        if week is not None and (self._holds_weeks(week) or self._holds_dates(week)):
            return [week]
        first = self.table.columns[0]  # an index of dates that had no name
        return [0] if not first.heading and all(map(looks_like_date, first.texts)) else []

    @property
    def needs_a_calendar(self) -> bool:
        return self.is_weekly or (bool(self.columns) and self._holds_dates(self.columns[0]))

    def _holds_dates(self, index: int) -> bool:
        column = self.table.columns[index]
        if heading(column.heading) in DATE_COLUMNS or any(map(looks_like_date, column.texts)):
            return True
        return all(map(self.calendar.is_date, column.texts))

    def _holds_weeks(self, index: int) -> bool:
        column = self.table.columns[index]
        if any(map(is_marked_week, column.texts)):
            return True
        if any(looks_like_date(text) or looks_packed(text) for text in column.texts):
            return False
        if "weeks" in self.spec:
            return True
        if self._is_scaled:
            return False
        is_given_a_year = "year" in self.spec and "year" not in self._taken
        if is_given_a_year and all(week_number(text) is not None for text in column.texts):
            return True
        if heading(column.heading) in WEEK_COLUMNS and self._year is not None:
            return True
        return self.calendar.start is not None and _says_weeks(column)  # as days, 202402 would be five centuries

    def _first_day(self, year: int, week: int, place: str) -> float:
        name = check_choice("calendar of `weeks`", self.spec["weeks"], CALENDARS)
        try:
            return self.calendar.day(first_day(year, week, name), place)
        except ModelError:
            raise
        except ValueError:
            raise ModelError(
                f"{place}: {year} has no week {week} in the {name.upper()} calendar. Correct it."
            ) from None

    def _years_of_weeks(self, column: Column, weeks: np.ndarray) -> np.ndarray:
        """Of each row, where the weeks are bare numbers."""
        if self._year is not None:
            years = self.table.columns[self.reader.claim(self._year)]
            for code, text in enumerate(years.texts):
                if not re.fullmatch(r"[12][0-9]{3}(\.0+)?", text):
                    raise self.table.fail(years.first_row(code), f"expected a year, found {brief(text)}. Correct it.")
            return years.by_row(lambda text: int(text[:4]))
        if "year" not in self.spec:
            example = self.calendar.start.year if self.calendar.start else 2024
            raise self.table.fail(
                None,
                f"the weeks in {brief(column.heading)} have no year. Name its column with `year` (--year), or give "
                f"it, as in year = {example}.",
            )
        in_order_of_rows = weeks[np.sort(np.unique(weeks, return_index=True)[1])]
        steps = np.diff(in_order_of_rows)
        if (steps < 0).any() and (np.abs(steps) > _HALF_A_YEAR).any():
            raise self.table.fail(
                None, "the weeks run into another year, so one `year` cannot serve. Add a column of years."
            )
        given = self.spec["year"]
        return np.full(len(weeks), check_whole("`year`", int(given) if isinstance(given, str) else given, 1000, 2999))

    def _first_days(self, index: int) -> np.ndarray:
        """Of each row's week."""
        column = self.table.columns[index]
        if "weeks" not in self.spec:
            plain = ", or time_unit = 1 if they are days" if _says_weeks(column) and is_number(column.cell(0)) else ""
            months = "" if is_marked_week(column.cell(0)) or not _says_weeks(column) else " Write months as dates."
            raise self.table.fail(
                0,
                f"{brief(column.cell(0))} looks like a week, and the ISO and MMWR calendars number weeks differently. "
                f"To say which it is, {_ASK_FOR_WEEKS}{plain}.{months}",
            )
        are_bare = week_number(column.cell(0)) is not None
        read = week_number if are_bare else year_and_week
        for code, text in enumerate(column.texts):
            if read(text) is None:
                problem = f"{brief(text)} is not a week, which `weeks` asks for. Write each as in 2024-W02 or 202402."
                raise self.table.fail(column.first_row(code), problem)
        if are_bare:
            weeks = column.by_row(week_number)
            pairs = np.column_stack([self._years_of_weeks(column, weeks), weeks])
        else:
            self._refuse(["year"], "its weeks have their years")
            pairs = column.by_row(year_and_week)
        distinct, rows, of_row = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
        places = [self.table.place(row) for row in rows.tolist()]
        days = [
            self._first_day(year, week, place) for (year, week), place in zip(distinct.tolist(), places, strict=True)
        ]
        return np.asarray(np.array(days)[of_row.ravel()])

    def _check_stored_dates(self, column: Column) -> None:
        """A spreadsheet that expects the other order swaps the day and the month where it can, and leaves the rest."""
        if not any(map(has_year_last, column.texts)):
            return
        for code, text in enumerate(column.texts):
            if text in self.table.typed and looks_like_date(text):
                date = read_date(text, self.table.source)
                if date.day <= 12 and date.day != date.month:
                    raise self.table.fail(
                        column.first_row(code),
                        f"{text} is stored as a date, and others in its column as text, so a spreadsheet may have "
                        "swapped its day and month. Write them all as year-month-day.",
                    )

    def _dates(self, index: int, clocks: int | None = None) -> np.ndarray:
        """`clocks` is a column with the time of day."""
        column = self.table.columns[index]
        self._check_stored_dates(column)
        if "day_first" in self.spec:
            day_first: bool | None = check_flag("day_first", self.spec["day_first"])
        else:
            day_first = day_comes_first(column.texts)
        if clocks is not None:
            both = column.by_row("{} ".format).astype(object) + self.table.columns[clocks].by_row(str).astype(object)
            column = Column.of(column.heading, both)
        remedy = ", or give the table day_first = true or day_first = false"
        places = [self.table.place(row) for row in np.unique(column.codes, return_index=True)[1].tolist()]
        days = [
            self.calendar.day(read_date(text, place, day_first, remedy), place)
            for text, place in zip(column.texts, places, strict=True)
        ]
        return np.asarray(np.array(days)[column.codes])

    def _check_plain_numbers(self, column: Column, numbers: np.ndarray) -> None:
        """With a calendar the model's time is in days since its start, which the table's numbers may not be."""
        name = heading(column.heading)
        if name in _DAYS_IN and self.calendar.start is not None and not self._is_scaled:
            numbered = f" If they are the numbered weeks of a year, {_ASK_FOR_WEEKS}." if name in WEEK_COLUMNS else ""
            raise self.table.fail(
                None,
                f"the model's time is in days, and {brief(column.heading)} is not. Give time_unit = {_DAYS_IN[name]}, "
                f"and the `time_origin` at which the model starts.{numbered}",
            )
        if name != "day" or "time" in self.spec:
            return
        for other, last_day in ((self._find(["month"]), 31), (self._year, 366)):
            if other is not None and numbers.min() >= 1 and numbers.max() <= last_day:
                raise self.table.fail(
                    None,
                    f"{brief(column.heading)} may be the day of the {self.table.headings[other]}. Write dates, or if "
                    f"it counts from the model's start, give time = {column.heading!r}.",
                )

    def _numbers(self, index: int) -> np.ndarray:
        (numbers,) = self.table.numbers([index])
        self._check_plain_numbers(self.table.columns[index], numbers)
        origin = check_number("`time_origin`", self.spec.get("time_origin", 0))
        unit = check_number("`time_unit`", self.spec.get("time_unit", 1), positive=True)
        return np.asarray((numbers - origin) * unit)

    def _check_agreement(self, other: int, earliest: np.ndarray, latest: np.ndarray) -> None:
        """Another column that says when must lie between these, in each row that it fills."""
        column = self.table.columns[other]
        if all(map(self.calendar.is_date, column.texts)):
            times = self._dates(other)
            latest = latest if self.is_weekly else np.where(latest % 1, latest, latest + 1 - 2 * _SECOND)  # that day
        elif all(is_number(text) or is_gap(text) for text in column.texts):
            (times,) = self.table.numbers([other], gaps=True)
        else:
            return  # such as the names of the weekdays
        for row in np.flatnonzero((times < earliest - _SECOND) | (times > latest + _SECOND))[:1].tolist():
            first = self.table.columns[self.columns[0]]
            raise self.table.fail(
                row,
                f"{brief(first.heading)} is {first.cell(row)}, or t = {earliest[row]:g}, and {brief(column.heading)} "
                f"disagrees, with {column.cell(row)}. Choose one, with time = {first.heading!r} or "
                f"time = {column.heading!r} (--column time=...).",
            )

    def _refuse(self, keys: Sequence[str], reason: str) -> None:
        refuse_keys(self.table.source, self.spec, [key for key in keys if key not in self._taken], reason)

    def _refuse_idle_keys(self) -> None:
        columns = [self.table.columns[index] for index in self.columns]
        name = brief(columns[0].heading)
        if not any(has_year_last(text) for column in columns for text in column.texts):
            self._refuse(["day_first"], f"{name} has no date such as 03/04/2020, whose order could be in doubt")
        if self.needs_a_calendar:
            self._refuse(_SCALE_KEYS, f"{name} has dates or weeks, which `start_date` places")
        if not self.is_weekly:
            self._refuse(["week_day", "year"], f"{name} has no numbered weeks, and its times are read as they stand")
            if not any(year_and_week(str(self.spec.get(key))) for key in ("since", "until")):
                self._refuse(["weeks"], f"{name} has no numbered weeks")

    def _times(self) -> np.ndarray:
        main, *others = self.columns
        column = self.table.columns[main]
        for code, text in enumerate(column.texts):
            if is_gap(text):
                raise self.table.fail(column.first_row(code), "the row has no time. Add it, or remove the row.")
        if self.is_weekly:
            firsts = self._first_days(main)
            for other in others:
                self._check_agreement(other, firsts, firsts + 7 - 2 * _SECOND)
            day = check_choice("`week_day`", self.spec.get("week_day", self._week_day), ("first", "last"))
            return firsts + 6 if day == "last" else firsts
        if not self._holds_dates(main):
            return self._numbers(main)
        if others and all(map(_CLOCK.fullmatch, self.table.columns[others[0]].texts)):
            return self._dates(main, clocks=others[0])
        times = self._dates(main)
        for other in others:
            self._check_agreement(other, times, times)
        return times

    def _bound(self, key: str) -> float:
        """A week counts whole, from its first day for `since` and to its last for `until`."""
        given = self.spec[key]
        week = year_and_week(str(given)) if "weeks" in self.spec and not isinstance(given, dt.date) else None
        if week is not None:
            return self._first_day(*week, f"`{key}`") + (6 if key == "until" else 0)
        time = self.calendar.times(given, f"`{key}`")
        if time.ndim:
            raise ModelError(f"`{key}` must be one time or date, not {brief(given)}.")
        return float(time)

    def check_has_columns(self) -> None:
        if self.columns:
            return
        dated = [column.heading for column in self.table.columns if all(map(looks_like_date, column.texts))]
        example = f", as in time = {brief(dated[0])}" if dated else ""
        weeks = f" For numbered weeks, {_ASK_FOR_WEEKS}." if self._find(WEEK_COLUMNS) is not None else ""
        raise self.table.fail(
            None, f"no column says when. Head one 'time' or 'date', or name it with `time`{example}.{weeks}"
        )

    def claim(self) -> None:
        self.reader.read.update(self.columns)
        if self._year is not None and (self.is_weekly or "year" in self.spec):
            self.reader.claim(self._year)

    def read(self) -> np.ndarray:
        """Of each row from `since` to `until`. The other rows are dropped."""
        self.check_has_columns()
        self.claim()
        self._refuse_idle_keys()
        times = self._times()
        if "since" in self.spec:
            self.since = self._bound("since")
        if "until" in self.spec:
            self.until = self._bound("until")
        is_between = (times >= self.since) & (times <= self.until)
        kept = is_between | same_time(times, self.since) | same_time(times, self.until)
        if not kept.any():
            raise self.table.fail(
                None, "no row lies between `since` and `until`. Check them against the table's times."
            )
        if not kept.all():
            self.table.keep(kept)
        return np.asarray(times[kept])
