"""The calendar. With a start date, time is in days since then, and a date can stand wherever a time does."""

import datetime as dt
import itertools
import math
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._errors import ModelError
from ..checks import is_list, number_array
from .date_texts import looks_like_date, looks_packed, read_date

_INTERVAL = re.compile(r"(?P<count>[0-9]+(?:\.[0-9]+)?) +(?P<unit>hour|day|week|month|year)s?")
_MOST_MONTHS = 2400  # of an event that repeats by the month with no `until`
_LEAST_PACKED = 10_000_000  # 20200301 is a date; as days it would be 55,000 years
# Times that differ by less than this share of themselves are one time. A thousand additions round by about so much.
TIME_ROUNDING = 2.0**-42


def same_time(first: np.ndarray, second: np.ndarray | float) -> np.ndarray:
    return np.asarray(np.abs(first - second) <= TIME_ROUNDING * np.abs(first))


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
        """Of a time. Other numbers, such as a population, are never dates, whatever their digits."""
        return looks_like_date(value) or (self.start is not None and looks_packed(value))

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

    def date(self, time: float) -> dt.datetime:
        assert self.start is not None
        return self.start + dt.timedelta(time)

    def every_few_months(self, first: float, months: int, until: float, day: int | None = None) -> list[float]:
        """Times on one `day` of the month, or on the last day of a month that is too short for it.

        The day is that of the first time, unless it is given. With `months` below 0 they run backward.
        """
        from dateutil.relativedelta import relativedelta

        date = self.date(first)
        times = []
        for later in itertools.count(0, months):
            is_past_the_last_year = not dt.MINYEAR < date.year + later // 12 < dt.MAXYEAR
            if is_past_the_last_year or (math.isinf(until) and later >= _MOST_MONTHS):
                break
            time = self.day(date + relativedelta(months=later, day=day), "A time")
            if time > until if months > 0 else time < until:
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
