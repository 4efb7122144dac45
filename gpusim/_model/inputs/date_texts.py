"""Dates as people and programs write them.

dateutil reads the fields. It makes a date of nearly anything, and guesses the order of 03/04/2020. So it is given only
texts that have a day, a month and a year, and only once their order is known.
"""

import datetime as dt
import functools
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..._errors import ModelError, brief
from .weeks import is_marked_week

if TYPE_CHECKING:
    import dateutil.parser

_CLOCK = r"(?:,?[T ] *[0-9]{1,2}:[0-9]{2}.*)?"
_YEAR = r"(?P<year>[0-9]{4}|[0-9]{2})"
_DAY = r"(?P<day>[0-9]{1,2})(?:ST|ND|RD|TH)?"
_MONTH = r"(?P<month>[A-Z]{3,9})"
_WEEKDAY = r"(?:[A-Z]{3,9},? +)??"
_PACKED = re.compile(r"[12][0-9]{7}")
_YEAR_FIRST = re.compile(r"[12][0-9]{3}(?:[-/.][0-9]{1,2}[-/.][0-9]{1,2}|[0-9]{4})" + _CLOCK)
_YEAR_LAST = re.compile(r"(?P<first>[0-9]{1,2})[-/.] ?(?P<second>[0-9]{1,2})[-/.] ?" + _YEAR + f"(?P<clock>{_CLOCK})")
_ISO_WEEK_DAY = re.compile(r"[12][0-9]{3}-W[0-9]{2}-[1-7]")
_MONTH_NAMED = (
    re.compile(rf"{_WEEKDAY}{_DAY}[-./ ]*{_MONTH}[-.,/ ]*{_YEAR}(?P<clock>{_CLOCK})"),
    re.compile(rf"{_WEEKDAY}{_MONTH}[-. ]*{_DAY}[-, ]+{_YEAR}(?P<clock>{_CLOCK})"),
    re.compile(rf"(?P<year>[0-9]{{4}})[-./ ]{_MONTH}[-./ ]{_DAY}(?P<clock>{_CLOCK})"),
)


class _InDoubt(ValueError):
    """The order of a date's fields is not known."""


@functools.cache
def _parser() -> "dateutil.parser.parser":
    import dateutil.parser

    return dateutil.parser.parser()


def _with_named_month(text: str) -> re.Match[str] | None:
    for form in _MONTH_NAMED:
        found = form.fullmatch(text)
        if found and _parser().info.month(found["month"]):
            return found
    return None


def looks_like_date(value: object) -> bool:
    """A number never does, though 20200301 may stand for a date where a time is asked for."""
    if isinstance(value, dt.date | np.datetime64):
        return True
    if not isinstance(value, str):
        return False
    text = value.strip().upper()
    if text.isdigit():
        return False
    if any(form.fullmatch(text) for form in (_YEAR_FIRST, _YEAR_LAST, _ISO_WEEK_DAY)):
        return True
    return is_marked_week(text) or _with_named_month(text) is not None


def looks_packed(value: object) -> bool:
    """Whether it has the eight digits of a date such as 20200301."""
    return isinstance(value, int | np.integer | str) and _PACKED.fullmatch(str(value).strip()) is not None


def has_year_last(text: str) -> bool:
    """Whether it is of the form 03/04/2020, the only one in which the day and the month can be confused."""
    return _YEAR_LAST.fullmatch(text.upper()) is not None


def day_comes_first(texts: Sequence[str]) -> bool | None:
    """A number above 12 anywhere in a column settles its order, unless that number may be a year of two digits."""
    dates = [found for text in texts if (found := _YEAR_LAST.fullmatch(text.upper()))]
    firsts = {int(date["first"]) for date in dates}
    years = {date["year"] for date in dates}
    first_is_a_day = any(first > 12 for first in firsts)
    second_is_a_day = any(int(date["second"]) > 12 for date in dates)
    if first_is_a_day == second_is_a_day:
        return None
    has_short_years = any(len(year) < 4 for year in years)
    if first_is_a_day and has_short_years and len(firsts) <= len(years):  # days would vary more than years
        return None
    return first_is_a_day


def _full_year(digits: str) -> int:
    """Two digits stand for 1969 to 2068, as in POSIX. dateutil would go by today's date."""
    return int(digits) if len(digits) == 4 else dt.datetime.strptime(digits, "%y").year


def _year_first(text: str, day_first: bool | None) -> str:
    """The same date, with its fields in the one order that leaves nothing to guess."""
    if found := _with_named_month(text):
        return f"{_full_year(found['year'])}-{found['month']}-{found['day']}{found['clock']}"
    found = _YEAR_LAST.fullmatch(text)
    if found is None:
        if not _YEAR_FIRST.fullmatch(text):
            raise ValueError
        return text
    first = int(found["first"])
    second = int(found["second"])
    if day_first is None:
        if first != second and max(first, second) <= 12:
            raise _InDoubt("the day or the month may come first")
        if first > 12 and len(found["year"]) < 4:
            raise _InDoubt("the day or the year may come first")
        day_first = first > 12
    month_and_day = f"{second}-{first}" if day_first else f"{first}-{second}"
    return f"{_full_year(found['year'])}-{month_and_day}{found['clock']}"


def _from_text(text: str, day_first: bool | None) -> dt.datetime:
    if _ISO_WEEK_DAY.fullmatch(text):
        return dt.datetime.fromisoformat(text)
    return _parser().parse(_year_first(text, day_first), yearfirst=True, ignoretz=True)


def read_date(value: object, where: str, day_first: bool | None = None, remedy: str = "") -> dt.datetime:
    """A time is read by its own clock, whatever its zone. `remedy` is another way to settle the order of the fields."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, dt.datetime):
        return dt.datetime.combine(value.date(), value.time())
    if isinstance(value, dt.date):
        return dt.datetime.combine(value, dt.time())
    text = str(value).strip().upper()
    shown = f"{where}: {brief(str(value))}"
    advice = "Write it as year-month-day, as in 2020-03-01"
    if is_marked_week(text):
        raise ModelError(
            f"{shown} is a week, whose days differ between the ISO and the MMWR calendar. {advice}. In a table, give "
            'weeks = "iso" or weeks = "mmwr".'
        )
    try:
        return _from_text(text, day_first)
    except _InDoubt as doubt:
        raise ModelError(f"{shown} is ambiguous: {doubt}. {advice}{remedy}.") from None
    except (ValueError, OverflowError):
        raise ModelError(f"{shown} is not a date. {advice}.") from None
