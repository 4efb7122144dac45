"""Rows that a table of reports leaves out.

Many publishers, such as the Robert Koch Institute, write no row where the count is 0. Others write none where nothing
was reported. Read as gaps, absent zeros make every mean too high. So the key `default` says what an absent row is, and
a table that looks as if it leaves out its zeros needs it.
"""

import math
import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from .._errors import ModelError, brief, check_choice, check_number
from .._model.inputs.dates import Interval, read_interval
from .._model.inputs.table_reader import TableReader
from .._model.inputs.table_times import TableTimes
from .._model.inputs.tables import is_gap

GAP = "gap"
_MOST_TIMES = 10**6
_ROUNDED_BY = 0.01  # of a step: months in years of four decimals are off by a tenth of this, and no shifted day is
_LAST_DAY = 31  # of any month, to `Calendar.every_few_months`
_ASK_FOR_EVERY = 'Give the table `every` (--every), as in every = 7 or every = "1 month".'


def _as_default(given: object) -> float:
    is_a_word = isinstance(given, str) and (given.casefold() == GAP or is_gap(given))
    if is_a_word or (isinstance(given, float) and math.isnan(given)):
        return math.nan
    return check_number(f'The reports\' `default`, unless it is "{GAP}",', given)


def read_defaults(given: object, observations: Collection[str]) -> dict[str, float]:
    """What an absent row holds for each observation, with NaN for a gap. One that a mapping leaves out has gaps."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(observations, _as_default(given))
    named = {check_choice("observation, in `default`,", name, observations): given[name] for name in given}
    return {name: _as_default(named.get(name, GAP)) for name in observations}


def lacks_rows_of_zeros(reader: TableReader, headings: Collection[str]) -> bool:
    """Whether no row of the whole table, not even one that was left out, has only zeros under these headings."""
    columns = [column for column in reader.all_rows if column.heading in headings]
    is_zero = np.array([column.by_row(lambda text: bool(re.fullmatch(r"0+([.,]0*)?", text))) for column in columns])
    is_empty = np.array([column.by_row(reader.table.is_gap) for column in columns])
    return not (is_zero.any(axis=0) & (is_zero | is_empty).all(axis=0)).any()


def _day_of_each_month(times: np.ndarray, when: TableTimes) -> int | None:
    """The day of the month that all these times share."""
    if when.calendar.start is None or not when.needs_a_calendar or when.is_weekly:
        return None
    days = {when.calendar.date(time).day for time in times.tolist()}
    if all(when.calendar.date(time + 1).day == 1 for time in times.tolist()):
        return _LAST_DAY
    return days.pop() if len(days) == 1 else None


def _usual_interval(times: np.ndarray, when: TableTimes) -> Interval | None:
    """The shortest between two rows."""
    if when.is_weekly:
        return Interval(7, 0)
    if len(times) < 2:
        return None
    if _day_of_each_month(times, when):
        dates = map(when.calendar.date, times.tolist())
        return Interval(0, int(np.diff([12 * date.year + date.month for date in dates]).min()))
    return Interval(float(np.diff(times).min()), 0)


def _times_by_days(times: np.ndarray, step: float, since: float, until: float) -> np.ndarray | None:
    steps = np.diff(times) / step
    # The error of a rounded step adds up over a gap, so it is measured again over all the rows.
    fitted = steps.sum() / steps.round().sum() if steps.round().any() else 1
    is_whole = step % 1 == 0 and not (np.diff(times) % 1).any()
    if (np.abs(steps / fitted - steps.round()) > _ROUNDED_BY).any() or abs(fitted - 1) > _ROUNDED_BY:
        return None
    if is_whole and (np.diff(times) % step).any():
        return None
    numbers = np.append(0, steps.round().cumsum())
    first = -math.floor((times[0] - since) / step + _ROUNDED_BY)
    last = numbers[-1] + math.floor((until - times[-1]) / step + _ROUNDED_BY)
    if last - first > _MOST_TIMES:
        return None
    wanted = np.arange(first, last + 1)
    beyond = wanted - wanted.clip(0, numbers[-1])
    return np.asarray(np.interp(wanted, numbers, times) + step * beyond)  # which keeps the rows' own times exactly


def _times_by_months(times: np.ndarray, months: int, since: float, until: float, when: TableTimes) -> np.ndarray | None:
    day = _day_of_each_month(times, when)
    earlier = when.calendar.every_few_months(times[0], -months, since, day)
    later = when.calendar.every_few_months(times[0], months, until, day)
    regular = np.union1d(earlier, later)
    return regular if np.isin(times, regular).all() else None


def _regular_times(
    times: np.ndarray, interval: Interval, span: tuple[float, float], when: TableTimes
) -> np.ndarray | None:
    """All the times in a span that lie whole intervals from these. None if these themselves do not."""
    if interval.months:
        return _times_by_months(times, interval.months, *span, when)
    return _times_by_days(times, interval.days, *span)


def first_absent_time(times: np.ndarray, when: TableTimes) -> float | None:
    """Among rows that are otherwise evenly spaced."""
    interval = _usual_interval(times, when)
    regular = None if interval is None else _regular_times(times, interval, (times[0], times[-1]), when)
    absent: Sequence[float] = [] if regular is None else np.setdiff1d(regular, times).tolist()
    return absent[0] if absent else None


def refuse_a_slower_series(times: np.ndarray, whole: np.ndarray, when: TableTimes, windows: Collection[object]) -> None:
    """Chosen rows that keep to a longer interval than the table's may be a sparse place, or weekly beside daily.

    Two rows always keep to one. And `windows` as long as the table's interval show that this is the series' own.
    """
    own = _usual_interval(times, when)
    usual = _usual_interval(whole, when)
    if "every" in when.spec or len(times) < 3 or own is None or usual is None:
        return
    if set(windows) == {usual.days or ("month" if usual.months == 1 else f"{usual.months} months")}:
        return
    span = (times[0], times[-1])
    by_own = _regular_times(times, own, span, when)
    by_usual = _regular_times(times, usual, span, when)
    if by_own is not None and by_usual is not None and len(by_own) < len(by_usual):
        raise ModelError(
            f"The rows that are read from {when.table.source} keep to a longer interval than its others. They may "
            f"leave out zeros, or be reported less often. {_ASK_FOR_EVERY}"
        )


def all_times(times: np.ndarray, whole: np.ndarray, when: TableTimes, begin: float) -> np.ndarray:
    """With those at which every row is absent: from the first row or `since`, to the last row or `until`.

    `whole` also has the times of the rows that were left out, such as other places'. They show the interval
    and the last time, but not the first, since one place may have begun to report later than another.
    """
    source = when.table.source
    if "every" in when.spec:
        every = when.spec["every"]
        interval = read_interval(str(every), when.calendar, "`every`")
        interval = interval or Interval(check_number("`every`", every, positive=True), 0)
    else:
        interval = _usual_interval(whole, when)
    since = min(when.since, whole[0]) if "since" in when.spec else min(begin, whole[0])
    until = max(when.until, whole[-1]) if "until" in when.spec else whole[-1]
    if interval is None or not (interval.days or interval.months):
        raise ModelError(f"{source} has one time, so `default` cannot tell which others are absent. {_ASK_FOR_EVERY}")
    if interval.days and (until - since) / interval.days > _MOST_TIMES:
        raise ModelError(f"{source} would have over {_MOST_TIMES:,} times with its absent rows. {_ASK_FOR_EVERY}")
    regular = _regular_times(times if "every" in when.spec else whole, interval, (since, until), when)
    if regular is None and "every" in when.spec:
        raise ModelError(
            f"The rows of {source} do not lie whole steps of {brief(when.spec['every'])} apart. Check `every`."
        )
    if regular is None:
        raise ModelError(f"{source} has uneven times, so `default` cannot tell which are absent. {_ASK_FOR_EVERY}")
    if "since" in when.spec:
        return regular
    margin = _ROUNDED_BY * interval.days
    earlier = regular[(regular > begin + margin) & (regular < times[0])]
    if len(earlier):
        raise ModelError(
            f"{source} begins at {when.calendar.describe(times[0])}. Earlier rows, from "
            f"{when.calendar.describe(earlier[0])} on, may be absent too, or reporting may not have begun. Give the "
            "time of the first report as `since` (--since)."
        )
    return np.asarray(regular[regular >= times[0]])
