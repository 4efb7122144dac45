"""The time that each report counts over: its observation's `window`, or else what the table's rows make plain."""

import numpy as np

from .._errors import ModelError
from .._expressions import Op, contains
from .._model.network import Network
from .._model.observations import Observation
from .._model.sweep import Sweep
from .._model.windows import Window, are_even, find_openings, opening_times, window_of


def _has_neighbours(is_filled: np.ndarray) -> bool:
    """For (time, place). A place with three values or more, and no two in a row, may report less often than the others.

    With two, that is too likely by chance.
    """
    by_place = (is_filled[1:] & is_filled[:-1]).any(axis=0)
    return len(is_filled) == 1 or bool(by_place.any() and by_place[is_filled.sum(axis=0) > 2].all())


def _implied(times: np.ndarray, is_filled: np.ndarray, begin: float, network: Network) -> Window | None:
    """Each report counts from the row before, if those intervals are even and the rows are the series' own."""
    openings = np.append(begin, times[:-1])
    counted = is_filled.any(axis=1) & (times > begin)
    if are_even((times - openings)[counted]) and _has_neighbours(is_filled):
        return window_of(openings[counted], times[counted], network.calendar)
    return None


def _refuse_unknown_window(name: str, times: np.ndarray, is_filled: np.ndarray, begin: float) -> None:
    lengths = np.diff(times[is_filled.any(axis=1)], prepend=begin)
    shown = ", ".join(f"{length:g}" for length in np.unique(lengths[lengths > 0].round(9))[:4])
    cause = f"They come {shown} after the one before or the start"
    if not _has_neighbours(is_filled):
        cause = "They are rarer than the table's rows"
    raise ModelError(
        f"Over what time does each report of {name!r} count? {cause}. Give the observation a `window`, as in "
        f'{name} = {{law = "...", window = {lengths[lengths > 0].min():g}}}, or window = "previous" if each counts all '
        "since the last report. If absent rows are zeros, give the table default = 0."
    )


def _check_a_carried_window(name: str, window: Window, times: np.ndarray, begin: float, network: Network) -> None:
    """For a table whose rows imply a window of their own."""
    times = times[times > begin]
    lengths = np.append(np.diff(times, prepend=begin), times - opening_times(window, times, begin, network.calendar))
    if not are_even(lengths):
        raise ModelError(
            f"The reports of {name!r} come every {np.median(np.diff(times, prepend=begin)):g}, and in the fit that "
            f"`start` comes from each counted over {window}. Give the observation a `window`, to say which is meant."
        )


def _check_known_openings(
    name: str, found: Observation, times: np.ndarray, filled: np.ndarray, sweep: Sweep, network: Network
) -> None:
    for counter, window in found.timed_windows:
        openings = find_openings(counter, window, times, sweep, network.calendar)
        unknown = times[filled & ~openings.are_known[openings.of_output]]
        if len(unknown):
            raise ModelError(
                f"The report of {name!r} at {network.calendar.describe(unknown[0])} counts over {window}, from before "
                "`start`, which does not carry that count. Leave that report out, or go on from an earlier time."
            )


def implied_windows(
    times: np.ndarray, series: dict[str, np.ndarray], network: Network, sweep: Sweep, *, is_synthetic: bool
) -> dict[str, Window]:
    """Of the series that count from the row before. Refuse reports whose window is in doubt, or cannot be counted."""
    start = sweep.start
    begin = sweep.latest_start
    implied = {}
    for name, observation in network.written.observations.items():
        if not contains(observation.log_density, Op.INCIDENCE, Op.WINDOWED):
            continue
        values = series[name].reshape(len(times), -1)
        is_filled = ~np.isnan(values)
        if np.nan_to_num(values[times <= begin]).any() and not is_synthetic:
            raise ModelError(
                f"The first report of {name!r} is at the start, {network.calendar.describe(begin)}, so it counts a "
                "time that the run does not cover. Start sooner, or leave it out with `since` (--since)."
            )
        if not is_filled[times > begin].any():
            continue
        window = _implied(times, is_filled, begin, network)
        was_carried = start is not None and name in start.windows and bool(observation.timed_windows)
        if observation.window is None:
            if window is None:
                _refuse_unknown_window(name, times, is_filled, begin)
            else:
                implied[name] = window
        elif was_carried and window is not None and len(times) > 1:
            _check_a_carried_window(name, observation.window, times[is_filled.any(axis=1)][:2], begin, network)
        _check_known_openings(name, observation, times, is_filled.any(axis=1), sweep, network)
    return implied
