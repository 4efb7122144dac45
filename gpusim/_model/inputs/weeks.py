"""Numbered weeks. Those of the ISO calendar begin on Monday, and those of the CDC's MMWR calendar on Sunday.

The same number can so mean weeks that lie six days apart, and no week is read without its calendar.
"""

import datetime as dt
import re

CALENDARS = ("iso", "mmwr")
_YEAR = r"(?P<year>[12][0-9]{3})"
_MARKED = re.compile(_YEAR + r"[-/_ ]?(?:w|kw|ew|wk|week) ?(?P<week>[0-9]{1,2})", re.IGNORECASE)
_UNMARKED = re.compile(_YEAR + r"(?:[-/_ ]|(?=[0-9]{2}))(?P<week>[0-9]{1,2})")
_NUMBER = re.compile(r"(?:(?:w|kw|ew|wk|week) ?)?(?P<week>[0-9]{1,2})(?:\.0+)?", re.IGNORECASE)


def is_marked_week(text: str) -> bool:
    """Whether it can be nothing but a week, as 2024-W02."""
    return _MARKED.fullmatch(text) is not None


def year_and_week(text: str) -> tuple[int, int] | None:
    """Of 2024-W02, 2024-02 or 202402. The last two might also be months."""
    found = _MARKED.fullmatch(text) or _UNMARKED.fullmatch(text)
    return (int(found["year"]), int(found["week"])) if found else None


def week_number(text: str) -> int | None:
    """Of a week with no year, as 2 or W02."""
    found = _NUMBER.fullmatch(text)
    return int(found["week"]) if found else None


def first_day(year: int, week: int, calendar: str) -> dt.datetime:
    """Raises a ValueError if the year has no such week."""
    import epiweeks

    date = epiweeks.Week(year, week, "cdc" if calendar == "mmwr" else "iso").startdate()
    return dt.datetime.combine(date, dt.time())
