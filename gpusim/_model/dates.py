"""The calendar. With a start date, time is in days since then, and a date can stand wherever a time does."""

import contextlib
import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._errors import ModelError, brief
from .checks import is_list, number_array

_CLOCK = r"(?:[T ](?P<clock>[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?))?"
_YEAR_FIRST = re.compile(
    r"(?P<year>[12][0-9]{3})(?:[-/.](?P<a>[0-9]{1,2})[-/.](?P<b>[0-9]{1,2})|(?P<packed>[0-9]{4}))" + _CLOCK
)
_YEAR_LAST = re.compile(r"(?P<a>[0-9]{1,2})[-/.] ?(?P<b>[0-9]{1,2})[-/.] ?(?P<year>[0-9]{4}|[0-9]{2})" + _CLOCK)
# strptime would read months in the user's locale, and a model must mean the same everywhere.
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_MONTH_NAMED = (
    re.compile(r"(?P<day>[0-9]{1,2})(?:st|nd|rd|th)?[-. ]*(?P<month>[a-z]{3,9})[-., ]*(?P<year>[0-9]{4})"),
    re.compile(r"(?P<month>[a-z]{3,9})[-. ]*(?P<day>[0-9]{1,2})(?:st|nd|rd|th)?[-, ]+(?P<year>[0-9]{4})"),
)
_LEAST_PACKED = 10_000_000  # 20200301 is a date; as days it would be 55,000 years


def looks_like_date(value: object) -> bool:
    if isinstance(value, dt.date | np.datetime64):
        return True
    if not isinstance(value, str):
        return False
    text = value.strip()
    if found := _YEAR_FIRST.fullmatch(text):
        return not found["packed"]
    return bool(_YEAR_LAST.fullmatch(text)) or any(form.fullmatch(text.casefold()) for form in _MONTH_NAMED)


def _day_comes_first(texts: Sequence[str]) -> bool | None:
    """A number above 12 anywhere in a column settles its order."""
    found = [match for text in texts if (match := _YEAR_LAST.fullmatch(text))]
    first, second = (any(int(match[part]) > 12 for match in found) for part in "ab")
    return first if first != second else None


def _parts(text: str, day_first: bool | None) -> tuple[int, int, int, str | None]:
    if found := _YEAR_FIRST.fullmatch(text):
        month, day = divmod(int(found["packed"]), 100) if found["packed"] else (int(found["a"]), int(found["b"]))
        return int(found["year"]), month, day, found["clock"]
    if found := _YEAR_LAST.fullmatch(text):
        a, b = int(found["a"]), int(found["b"])
        if len(found["year"]) < 4:
            raise ValueError("is ambiguous, with two digits for its year")
        if day_first is None and a != b and max(a, b) <= 12:
            raise ValueError("is ambiguous: the day or the month may come first")
        month, day = (b, a) if (a > 12 if day_first is None else day_first) else (a, b)
        return int(found["year"]), month, day, found["clock"]
    for form in _MONTH_NAMED:
        if found := form.fullmatch(text.casefold()):
            for month, name in enumerate(_MONTHS, 1):
                if name.startswith(found["month"]):
                    return int(found["year"]), month, int(found["day"]), None
    raise ValueError("is not a date")


def read_date(value: object, where: str, day_first: bool | None = None, remedy: str = "") -> dt.datetime:
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, dt.datetime):
        return dt.datetime.combine(value.date(), value.time())  # by its own clock, whatever the zone
    if isinstance(value, dt.date):
        return dt.datetime.combine(value, dt.time())
    problem = "is not a date"
    try:
        year, month, day, clock = _parts(str(value).strip(), day_first)
        with contextlib.suppress(ValueError):
            hours, minutes, seconds = map(float, [*(clock or "0:0").split(":"), "0"][:3])
            return dt.datetime(year, month, day) + dt.timedelta(hours=hours, minutes=minutes, seconds=seconds)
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

    def column(self, cells: Sequence[tuple[str, str]], day_first: bool | None) -> np.ndarray:
        """Read a table's (text, place) as days."""
        day_first = _day_comes_first([text for text, _ in cells]) if day_first is None else day_first
        remedy = ", or give the table day_first = true or day_first = false"
        return np.array([self.day(read_date(text, place, day_first, remedy), place) for text, place in cells])

    def dates(self, times: np.ndarray) -> np.ndarray:
        """To the second, since a time such as 0.1 is no whole number of nanoseconds."""
        return np.datetime64(self.start, "s") + np.round(np.asarray(times) * 86400).astype("timedelta64[s]")

    def describe(self, time: float) -> str:
        return f"t = {time:g}" + (f" ({self.dates(np.array(time)).astype('datetime64[D]')})" if self.start else "")

    def to_spec(self) -> str | None:
        return self.start.isoformat().removesuffix("T00:00:00") if self.start else None
