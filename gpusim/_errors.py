"""The errors and the warning that gpusim raises, and helpers that word them."""

import difflib
import importlib
import math
import numbers
import re
import sys
import traceback
import warnings
from collections.abc import Iterable
from types import ModuleType
from typing import Any


class Error(Exception):
    """The base of every error that gpusim raises."""


class ModelError(Error, ValueError):
    """Bad input: a model, a file or an argument."""


class SimulationError(Error):
    """A run could not go on: a bad rate, an exploding population, no memory, a full disk."""

    result: Any = None  # the finished result, if only writing it failed


class BackendError(Error):
    """The hardware or the optional package that was asked for cannot be used."""


class GpusimWarning(UserWarning):
    """The class of every warning that gpusim gives. `docs/api.md` lists them.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=gpusim.GpusimWarning):
        ...     paths = gpusim.simulate(gpusim.Model(["-> X; 1"]), [1])
    """


def warn(message: str) -> None:
    """Give a warning, at the line of the user's program that called gpusim."""
    level = 1
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in ("gpusim", "contextlib"):
            break
        level += 1
    warnings.warn(message, GpusimWarning, stacklevel=level)


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the nearest known name, or lists a few."""
    by_lower = {str(other).lower(): str(other) for other in known}
    near = difflib.get_close_matches(str(name).lower()[:100], list(by_lower)[:5000], n=1)
    if near:
        return f" Did you mean {by_lower[near[0]]!r}?"
    names = list(by_lower.values())
    return f" Choose from: {', '.join(names[:12])}{', ...' if len(names) > 12 else ''}." if names else ""


def near_misses(name: str, known: Iterable[str]) -> list[str]:
    """The known names that differ from `name` as a slip would make them: in case, or in a letter of a long name."""

    def is_slip(other: str) -> bool:
        if other.casefold() == name.casefold():
            return True
        numbered = re.sub(r"\d", "", name) == re.sub(r"\d", "", other)
        extended = name.startswith(other + "_") or other.startswith(name + "_")
        if numbered or extended or min(len(name), len(other)) < 5 or abs(len(name) - len(other)) > 1:
            return False
        return difflib.SequenceMatcher(None, name.casefold(), other.casefold()).ratio() >= 0.85

    return list(filter(is_slip, known))


def brief(value: object) -> str:
    """Quote a user's value, cut to fit in a message."""
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def check_choice(what: str, value: object, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"Unknown {what} {brief(value)}.{suggestion(value, choices)}")
    return value


def check_number(what: str, value: object, *, positive: bool = False) -> float:
    try:
        number = float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else math.nan
    except OverflowError:
        number = math.inf
    if not math.isfinite(number) or (positive and number <= 0):
        raise ModelError(f"{what} must be a finite number{' above 0' if positive else ''}, not {brief(value)}.")
    return number


def check_whole(what: str, value: Any, lowest: int, highest: int = 2**53) -> int:
    valid = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (valid and lowest <= value <= highest and value == int(value)):
        raise ModelError(f"{what} must be a whole number from {lowest} to {highest:,}, not {brief(value)}.")
    return int(value)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional package, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise BackendError(
            f"{purpose} needs the extra '{extra}' ({error}). In gpusim's folder, run: pip install '.[{extra}]'"
        ) from None
