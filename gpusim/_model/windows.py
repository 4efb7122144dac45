"""Windows: the time over which one report counts its incidence.

A window ends at its report. So a run notes each counter's firings at the *opening* of every window, and a report is the
firings since then. Windows may overlap, so several openings are held at once, each in a slot that is used in turn.
A state carries the firings since each held opening, and a run that goes on from it takes those up. Their names:

    state.window.onset@7.0@2            in a result: what slot 2 holds, for windows of 7 on the reaction `onset`
    state.window.onset@7.0@since 21.0   the same in a `Start`, by the time of the opening
    state.window.onset@previous@cases   since the last report of the series `cases`
"""

import json
import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._errors import ModelError, brief, check_number
from .inputs.dates import TIME_ROUNDING, Calendar, read_interval
from .sweep import STATE, Start, Sweep, Varied

Window = float | str  # a length, `PREVIOUS`, or text as `_MONTHS` and `_ABOUT` read it
PREVIOUS = "previous"  # since the series' last report
SINCE_START = math.inf  # the window of `since_start(firings(...))`
WINDOWS, OPENINGS = "windows", "window_openings"  # attributes of a result
EVEN_WITHIN = 0.11  # of the longest interval; months of 28 and 31 days differ by a tenth
MOST_SLOTS = 1024  # each is a row of every path, for each counter
MOST_CARRIED = 32  # slots. Each adds a column to every output, and a month of daily reports needs so many.
_MONTHS = re.compile(r"(?:([1-9]\d{0,2}) )?months?")
_ABOUT = re.compile(r"about (\d+\.?\d*(?:e[-+]?\d{1,2})?)")  # since the output before, if that is about so long
_CARRIED = STATE + "window."
_ROUNDING = 8 * TIME_ROUNDING  # of a time; an opening is a difference of two numbers that were both rounded


def read_window(value: object, what: str, calendar: Calendar) -> Window:
    what = f"`window` of {what}"
    if not isinstance(value, str):
        return check_number(f"The {what}", value, positive=True)
    about = _ABOUT.fullmatch(value)
    if value == PREVIOUS or (about and float(about[1]) > 0):
        return value
    interval = read_interval(f"1 {value}" if value.isalpha() else value, calendar, f"the {what}")
    if interval is None or not (interval.days or _MONTHS.fullmatch(_in_months(interval.months))):
        raise ModelError(
            f'The {what} is {brief(value)}. Give a length of time, as in 7, "2 weeks", "month" or "3 months", or '
            f'"{PREVIOUS}" for the time since the last report.'
        )
    return interval.days or _in_months(interval.months)


def _in_months(months: int) -> str:
    return "month" if months == 1 else f"{months} months"


def _months_before(times: np.ndarray, months: int, calendar: Calendar) -> np.ndarray:
    """The last day of a month goes back to the last day of another."""
    import pandas

    dates = pandas.DatetimeIndex(calendar.dates(times))
    same_day = dates - pandas.DateOffset(months=months)
    earlier = same_day.where(~dates.is_month_end, dates - pandas.offsets.MonthEnd(months))
    return np.asarray(times - (dates - earlier) / pandas.Timedelta(days=1))


def _openings_by_month(times: np.ndarray, months: int, begin: float, calendar: Calendar) -> np.ndarray:
    """In a series that reports on the 30th, 30 April follows 30 March, though it is also the end of a month."""
    import pandas

    openings = _months_before(times, months, calendar)
    dates = pandas.DatetimeIndex(calendar.dates(times))
    if len(times) > 1 and dates.is_month_end.all():
        return openings
    previous = np.append(begin, times[:-1])
    follows = pandas.DatetimeIndex(calendar.dates(previous)) + pandas.DateOffset(months=months) == dates
    return np.where(follows, previous, openings)


def opening_times(window: Window, times: np.ndarray, begin: float, calendar: Calendar) -> np.ndarray:
    """Of the windows that end at `times`, in a run that starts at `begin`."""
    if not isinstance(window, str):
        return times - window
    if months := _MONTHS.fullmatch(window):
        return _openings_by_month(times, int(months[1] or 1), begin, calendar)
    about = _ABOUT.fullmatch(window)
    assert about, window
    length = float(about[1])
    previous = np.append(begin, times[:-1])
    return np.where(np.abs(times - previous - length) <= EVEN_WITHIN * length, previous, times - length)


def are_even(lengths: np.ndarray) -> bool:
    return bool(np.ptp(lengths) <= EVEN_WITHIN * lengths.max())


def window_of(openings: np.ndarray, times: np.ndarray, calendar: Calendar) -> Window:
    """The one that even intervals imply."""
    lengths = times - openings
    months = round(lengths.mean() / 30.4)
    is_exact = np.ptp(lengths) <= _ROUNDING * np.abs(times).max()
    could_be_weeks = is_exact and lengths[0] % 7 == 0
    could_be_months = calendar.start and months and not could_be_weeks
    if could_be_months and np.allclose(_months_before(times, months, calendar), openings, rtol=0, atol=1e-6):
        return _in_months(months)
    return float(f"{lengths.mean():.12g}") if is_exact else f"about {lengths.mean():.6g}"


def _snapped(times: np.ndarray, targets: np.ndarray, tolerance: float) -> np.ndarray:
    targets = np.unique(targets)
    nearest = targets[np.searchsorted(targets, times - tolerance).clip(max=len(targets) - 1)]
    return np.where(np.abs(nearest - times) <= tolerance, nearest, times)


def slot_name(counter: str, window: Window, slot: object) -> str:
    """In a state, of the firings since the opening that a slot holds."""
    return f"{_CARRIED}{counter}@{window}@{slot}"


def carried_openings(start: Start | None, counter: str, window: Window) -> dict[float, str]:
    """Those whose firings a start has, each with its name there."""
    prefix = slot_name(counter, window, "since ")
    names = [name for name in start.values if name.startswith(prefix)] if start else []
    return {float(name.removeprefix(prefix)): name for name in names}


class Openings(NamedTuple):
    """Of one counter's windows in one run. Opening i is held in slot i % `slots`."""

    times: np.ndarray  # rising
    of_output: np.ndarray  # the number of the opening that each output counts from
    slots: int
    are_known: np.ndarray  # by opening: whether the run can count from there


def _openings_of_a_next_run(
    window: Window, outputs: np.ndarray, begin: float, last_opening: float, calendar: Calendar
) -> np.ndarray:
    """Those of its first outputs, if it goes on at the same pace and a state can carry them."""
    pace = np.diff(outputs, prepend=begin)[-1]
    if outputs[-1] - last_opening >= MOST_CARRIED * pace:
        return np.empty(0)
    return opening_times(window, outputs[-1] + pace * np.arange(1, MOST_CARRIED), outputs[-1], calendar)


def _openings_handed_on(window: Window, carried: list[float], begin: float, last_opening: float) -> np.ndarray:
    """Those that the run before this one kept open. Where such a window closes, the next one of its series opens."""
    handed = np.array(carried)
    if not isinstance(window, str):
        handed = last_opening + (handed - last_opening) % window
    handed = np.append(handed, begin)
    return handed[handed > last_opening]


def _slots_needed(openings: np.ndarray, own: np.ndarray, outputs: np.ndarray) -> int:
    return int((np.searchsorted(openings, outputs, side="right") - np.searchsorted(openings, own)).max())


def find_openings(counter: str, window: Window, outputs: np.ndarray, sweep: Sweep, calendar: Calendar) -> Openings:
    start = sweep.start
    latest = sweep.latest_start
    carried = list(carried_openings(start, counter, window))
    own = opening_times(window, outputs, latest, calendar)
    tolerance = _ROUNDING * max(np.abs(outputs).max(), np.abs(own).max())
    own = _snapped(own, np.array([latest, *outputs, *carried]), tolerance)

    # A state serves a next run best with all of these. It carries only so many, and the first kind matters more.
    times = np.unique(own)
    for spare in (
        _openings_handed_on(window, carried, latest, own[-1]),
        _openings_of_a_next_run(window, outputs, latest, own[-1], calendar),
    ):
        snapped = _snapped(spare, np.array([latest, *outputs, *carried, *times]), tolerance)
        with_spare = np.union1d(times, snapped[snapped < outputs[-1]])
        if _slots_needed(with_spare, own, outputs) <= MOST_CARRIED:
            times = with_spare
    of_output = np.searchsorted(times, own)
    slots = _slots_needed(times, own, outputs)
    if slots > MOST_SLOTS:
        raise ModelError(
            f"A window of {window} holds {slots:,} output times, over the limit of {MOST_SLOTS:,}. Ask for fewer times."
        )
    # Nothing happened before a run began, unless it was written by hand for a later time than 0.
    has_no_past = start is None or not (start.has_a_past or latest > 0)
    return Openings(times, of_output, slots, has_no_past | (times >= latest) | np.isin(times, carried))


def stored_openings(found: Mapping[tuple[str, Window], Openings]) -> str:
    """For the attribute `OPENINGS`. One that the run could not count from is null."""
    return json.dumps(
        {
            slot_name(counter, window, ""): np.where(openings.are_known, openings.times, None).tolist()  # type: ignore[call-overload]
            for (counter, window), openings in found.items()
            if openings.slots <= MOST_CARRIED
        }
    )


def by_opening(values: dict[str, Varied], stored: str, times: np.ndarray) -> dict[str, Varied]:
    """Name a state's slots by the openings that they hold at its time. If paths have times of their own, none do."""
    slotted = {name for name in values if name.startswith(_CARRIED) and name.rpartition("@")[2].isdigit()}
    found = {name: varied for name, varied in values.items() if name not in slotted}
    if times.min() < times.max():
        return found
    for prefix, openings in json.loads(stored).items():
        slots = sum(name.startswith(prefix) for name in slotted)
        passed = [index for index, time in enumerate(openings) if time is None or time <= times.max()]
        for index in passed[-slots:] if slots else ():
            if openings[index] is not None:
                found[f"{prefix}since {openings[index]!r}"] = values[f"{prefix}{index % slots}"]
    return found
