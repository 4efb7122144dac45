"""The calendar. With a start date, time is in days since then, and a date can stand wherever a time does."""

import datetime as dt
import re
from calendar import monthrange
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._errors import ModelError, brief, warn
from ..checks import is_list, number_array

_CLOCK = (
    r"(?:,?[t ] *(?P<clock>[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?) *(?P<half>[ap]m)?"
    r" *(?:z|utc|gmt|[-+][0-9]{2}(?::?[0-9]{2})?)?)?"  # a time is read by its own clock, whatever the zone
)
_YEAR = r"(?P<year>[0-9]{4}|[0-9]{2})"
_YEAR_FIRST = re.compile(
    r"(?P<year>[12][0-9]{3})(?:[-/.](?P<a>[0-9]{1,2})[-/.](?P<b>[0-9]{1,2})|(?P<packed>[0-9]{4}))" + _CLOCK
)
_YEAR_LAST = re.compile(r"(?P<a>[0-9]{1,2})[-/.] ?(?P<b>[0-9]{1,2})[-/.] ?" + _YEAR + _CLOCK)
# strptime would read months in the user's locale, and a model must mean the same everywhere.
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_MONTH_NAMED = (
    re.compile(r"(?P<day>[0-9]{1,2})(?:st|nd|rd|th)?[-./ ]*(?P<month>[a-z]{3,9})[-.,/ ]*" + _YEAR + _CLOCK),
    re.compile(r"(?P<month>[a-z]{3,9})[-. ]*(?P<day>[0-9]{1,2})(?:st|nd|rd|th)?[-, ]+" + _YEAR + _CLOCK),
)
_WEEK = re.compile(r"(?P<year>[12][0-9]{3})[- ]?w(?P<week>[0-9]{1,2})(?:-(?P<day>[1-7]))?")
_INTERVAL = re.compile(r"(?P<count>[0-9]+(?:\.[0-9]+)?) +(?P<unit>hour|day|week|month|year)s?")
_MOST_MONTHS = 2400  # of an event that repeats by the month with no `until`
_LEAST_PACKED = 10_000_000  # 20200301 is a date; as days it would be 55,000 years
# Times that differ by less than this share of themselves are one time. A thousand additions round by about so much.
TIME_ROUNDING = 2.0**-42


def same_time(first: np.ndarray, second: np.ndarray | float) -> np.ndarray:
    return np.asarray(np.abs(first - second) <= TIME_ROUNDING * np.abs(first))


class Weeks(NamedTuple):
    """How to read a week such as 2020-W10."""

    calendar: str = "iso"  # whose weeks begin on Monday; those of "mmwr" begin on Sunday
    day: str = "first"  # or "last"
    is_chosen: bool = False  # by the user, who then needs no warning

    def date(self, year: int, week: int) -> dt.date:
        """In both calendars, the first week is the one that has 4 January."""

        def first_day(of_year: int) -> dt.date:
            fourth = dt.date(of_year, 1, 4)
            return fourth - dt.timedelta((fourth.weekday() + (self.calendar == "mmwr")) % 7)

        begins = first_day(year) + dt.timedelta(weeks=week - 1)
        if not first_day(year) <= begins < first_day(year + 1):
            raise ValueError(f"is no week of the {self.calendar.upper()} calendar")
        return begins + dt.timedelta(6 * (self.day == "last"))


class Interval(NamedTuple):
    days: float
    months: int


def read_interval(text: str, calendar: "Calendar", what: str) -> Interval | None:
    """Of a text such as "2 weeks"; None if it is not of that kind."""
    found = _INTERVAL.fullmatch(text.strip().casefold())
    if found is None:
        return None
    count, unit = float(found["count"]), found["unit"]
    if calendar.start is None:
        raise ModelError(f"In {what}, {text!r} needs the model to have a `start_date`. Add it, or give a number.")
    if unit in ("hour", "day", "week"):
        return Interval(count * {"hour": 1 / 24, "day": 1, "week": 7}[unit], 0)
    months = count * (12 if unit == "year" else 1)
    if months % 1 or not months:
        raise ModelError(f"In {what}, {text!r} is no whole number of months. Give it in days.")
    return Interval(0, int(months))


def looks_like_date(value: object) -> bool:
    if isinstance(value, dt.date | np.datetime64):
        return True
    if not isinstance(value, str):
        return False
    text = value.strip().casefold()
    if text.replace(".", "", 1).isdigit():
        return False
    if found := _YEAR_FIRST.fullmatch(text):
        return not found["packed"]
    return any(form.fullmatch(text) for form in (_YEAR_LAST, _WEEK, *_MONTH_NAMED))


def _day_comes_first(texts: Sequence[str]) -> bool | None:
    """A number above 12 anywhere in a column settles its order, unless that number may be a year of two digits."""
    found = [match for text in texts if (match := _YEAR_LAST.fullmatch(text.casefold()))]
    first, second = (any(int(match[part]) > 12 for match in found) for part in "ab")
    firsts, years = ({match[part] for match in found} for part in ("a", "year"))
    if first and any(len(year) < 4 for year in years) and len(firsts) <= len(years):
        return None
    return first if first != second else None


def _full_year(digits: str) -> int:
    """Two digits stand for 1969 to 2068, as in POSIX."""
    year = int(digits)
    return year if len(digits) == 4 else year + (1900 if year > 68 else 2000)


def _day_of(text: str, day_first: bool | None) -> tuple[tuple[int, int, int], re.Match[str]]:
    if found := _YEAR_FIRST.fullmatch(text):
        month, day = divmod(int(found["packed"]), 100) if found["packed"] else (int(found["a"]), int(found["b"]))
        return (int(found["year"]), month, day), found
    if found := _YEAR_LAST.fullmatch(text):
        a, b = int(found["a"]), int(found["b"])
        if day_first is None and a != b and max(a, b) <= 12:
            raise ValueError("is ambiguous: the day or the month may come first")
        if day_first is None and a > 12 and len(found["year"]) < 4:
            raise ValueError("is ambiguous: the day or the year may come first")
        month, day = (b, a) if (a > 12 if day_first is None else day_first) else (a, b)
        return (_full_year(found["year"]), month, day), found
    for form in _MONTH_NAMED:
        if found := form.fullmatch(text):
            for month, name in enumerate(_MONTHS, 1):
                if name.startswith(found["month"]):
                    return (_full_year(found["year"]), month, int(found["day"])), found
    raise ValueError("is not a date")


def _from_text(text: str, where: str, day_first: bool | None, weeks: Weeks) -> dt.datetime:
    if found := _WEEK.fullmatch(text):
        year, week = int(found["year"]), int(found["week"])
        date = (
            Weeks().date(year, week) + dt.timedelta(int(found["day"]) - 1) if found["day"] else weeks.date(year, week)
        )
        if not (found["day"] or weeks.is_chosen):
            warn(
                f"{where}: {text.upper()} is read by the ISO calendar, as its {weeks.day} day, {date:%Y-%m-%d}. To say "
                'which you mean, write a date, or give a table weeks = "iso" or "mmwr" and week_day = "first" or '
                '"last".'
            )
        return dt.datetime.combine(date, dt.time())
    day, found = _day_of(text, day_first)
    hours, minutes, seconds = map(float, [*(found["clock"] or "0:0").split(":"), "0"][:3])
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"] == "pm")
    try:
        return dt.datetime(*day) + dt.timedelta(hours=hours, minutes=minutes, seconds=seconds)
    except ValueError:
        raise ValueError("is not a date") from None


def read_date(
    value: object, where: str, day_first: bool | None = None, remedy: str = "", weeks: Weeks | None = None
) -> dt.datetime:
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, dt.datetime):
        return dt.datetime.combine(value.date(), value.time())  # by its own clock, whatever the zone
    if isinstance(value, dt.date):
        return dt.datetime.combine(value, dt.time())
    try:
        return _from_text(str(value).strip().casefold(), where, day_first, weeks or Weeks())
    except ValueError as error:
        problem = str(error)
    remedy = remedy if "may come first" in problem else ""
    raise ModelError(f"{where}: {brief(str(value))} {problem}. Write it as year-month-day, as in 2020-03-01{remedy}.")


@dataclass(frozen=True)
class Calendar:
    start: dt.datetime | None = None

    def day(self, date: dt.datetime, where: str) -> float:
        if self.start is None:
            raise ModelError(
                f'{where} has a date. Give the model a `start_date`, as in start_date = "{date:%Y-%m-%d}".'
            )
        return (date - self.start) / dt.timedelta(days=1)

    def is_date(self, value: object) -> bool:
        packed = isinstance(value, int | np.integer | str) and _YEAR_FIRST.fullmatch(str(value).strip())
        return looks_like_date(value) or (self.start is not None and bool(packed))

    def time(self, value: object, where: str) -> object:
        """A date becomes days, and anything else stays as it is."""
        return self.day(read_date(value, where), where) if self.is_date(value) else value

    def times(self, values: object, what: str) -> np.ndarray:
        """Numbers, dates or both, alone or in a list."""
        if not is_list(values) or isinstance(values, np.ndarray) and not values.ndim:
            return number_array(what, self.time(values[()] if isinstance(values, np.ndarray) else values, what))
        try:
            array = np.asarray(values)
        except (ValueError, OverflowError):
            return number_array(what, values)
        plain = array.dtype.kind == "f" or (array.dtype.kind in "iu" and array.max(initial=0) < _LEAST_PACKED)
        if array.ndim != 1 or plain:
            return number_array(what, values)
        items = values if isinstance(values, list | tuple) else array
        return number_array(what, [self.time(value, what) for value in items])

    def column(self, cells: Sequence[tuple[str, str]], day_first: bool | None, weeks: Weeks) -> np.ndarray:
        """Read a table's (text, place) as days."""
        day_first = _day_comes_first([text for text, _ in cells]) if day_first is None else day_first
        remedy, days = ", or give the table day_first = true or day_first = false", []
        for text, place in cells:
            days.append(self.day(read_date(text, place, day_first, remedy, weeks), place))
            weeks = weeks._replace(is_chosen=True) if _WEEK.fullmatch(text.casefold()) else weeks  # one warning will do
        return np.array(days)

    def every_few_months(self, first: float, months: int, until: float) -> list[float]:
        """Times on the same day of the month as the first, or on the last day of a month that is too short for it."""
        assert self.start is not None
        date, times = self.start + dt.timedelta(first), []
        for later in range(0, _MOST_MONTHS, months):
            years, month = divmod(date.month - 1 + later, 12)
            day = min(date.day, monthrange(date.year + years, month + 1)[1])
            time = self.day(date.replace(date.year + years, month + 1, day), "A time")
            if time > until:
                break
            times.append(time)
        return times

    def dates(self, times: np.ndarray) -> np.ndarray:
        """To the second, since a time such as 0.1 is no whole number of nanoseconds."""
        seconds = np.round(np.where(np.isinf(times), np.nan, times) * 86400)  # an infinite time has no date
        return np.datetime64(self.start, "s") + seconds.astype("timedelta64[s]")

    def describe(self, time: float) -> str:
        return f"t = {time:g}" + (f" ({self.dates(np.array(time)).astype('datetime64[D]')})" if self.start else "")

    def to_spec(self) -> str | None:
        return self.start.isoformat().removesuffix("T00:00:00") if self.start else None
