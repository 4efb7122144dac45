"""A run's output times, as the user gives them."""

import math
from collections.abc import Sized

import numpy as np

from .._errors import ModelError, brief, check_whole
from .._model.network import Network
from .._model.sweep import Sweep

STEADY = "steady"
MAX_TIMES = 10**7


def _without_infinity(times: object) -> object:
    """The times before a last one that is infinite, or None if there is no such."""
    if isinstance(times, str) and times.strip().lower() == STEADY:
        raise ModelError('Only `estimate` and `plan` take the time "steady". Here, give times that are late enough.')
    if isinstance(times, float):
        return [] if times == math.inf else None
    if isinstance(times, list | tuple) or (isinstance(times, np.ndarray) and times.ndim == 1):
        return times[:-1] if len(times) and isinstance(times[-1], float) and times[-1] == math.inf else None
    return None


def check_times(times: object, network: Network, sweep: Sweep) -> np.ndarray:
    if isinstance(times, Sized) and not isinstance(times, str) and getattr(times, "shape", None) != ():
        check_whole("The number of output times", len(times), 1, MAX_TIMES)
    calendar, earliest = network.calendar, sweep.latest_start
    finite = _without_infinity(times)
    values = np.atleast_1d(calendar.times(times if finite is None else finite, "`times`"))
    if finite is not None:
        values = np.append(values, math.inf)
    if values.ndim != 1 or (np.diff(values) <= 0).any():
        raise ModelError(f"`times` must rise, with none repeated; found {brief(times)}.")
    if values[0] < earliest:
        remedy = " Times count from 0, and not from `start`." if earliest else ""
        raise ModelError(
            f"`times` must start at {calendar.describe(earliest).removeprefix('t = ')} or later, where the run does, "
            f"and the first is {calendar.describe(values[0])}.{remedy}"
        )
    return values
