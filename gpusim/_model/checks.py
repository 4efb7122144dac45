"""Checks on the shape of what a user wrote, shared by the readers."""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from .._errors import ModelError, brief, check_choice, check_whole
from .._expressions.parser import NAME

MAX_NAMES = 1_000_000  # of reactions, and of each kind of name

Spec = Mapping[str, object]  # options as a user wrote them


def check_keys(what: str, spec: Spec, allowed: Sequence[str], required: Sequence[str] = ()) -> None:
    for key in spec:
        check_choice(f"key of {what}", key, allowed)
    for key in required:
        if key not in spec:
            raise ModelError(f"The key `{key}` is missing from {what[0].lower()}{what[1:]}. Add it.")


def refuse_keys(what: str, spec: Spec, keys: Iterable[str], reason: str) -> None:
    """Whoever gives a key expects it to change something. If it cannot, the input is not read as they think."""
    for key in keys:
        if key in spec:
            raise ModelError(f"{what}: the key `{key}` does nothing here, since {reason}. Remove it.")


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise ModelError(f"`{name}` must be true or false, not {brief(value)}.")
    return value


def is_list(value: object) -> bool:
    return np.iterable(value) and not isinstance(value, str | bytes | Mapping)


def as_list(what: str, value: object, most: int = MAX_NAMES) -> list[object]:
    if value is None:
        return []
    if not (is_list(value) and isinstance(value, Iterable)):
        raise ModelError(f"`{what}` must be a list; found {brief(value)}.")
    items = list(value)
    check_whole(f"The length of `{what}`, by its limit,", len(items), 0, most)
    return items


def as_names(what: str, names: object) -> list[str]:
    for name in (items := as_list(what, names)):
        if not isinstance(name, str) or not re.fullmatch(NAME, name) or name in ("and", "or", "not"):
            raise ModelError(
                f"{brief(name)} in `{what}` is not a name. Use letters, digits and _, with a letter first."
            )
    return [str(name) for name in items]


def as_mapping(what: str, value: object) -> dict[str, object]:
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise ModelError(f"`{what}` must map names to values, as in {{'X': 1}}; found {brief(value)}.")
    as_names(what, list(value))
    return dict(value)


def as_text(value: object, what: str) -> str:
    """A number means what the same digits mean in quotation marks."""
    if isinstance(value, int | float | np.integer | np.floating) and -1e308 < value < 1e308:
        return str(value)
    if not isinstance(value, str):
        raise ModelError(f"Expected text for {what}, not {brief(value)}.")
    return value


def number_array(what: str, values: object) -> np.ndarray:
    try:
        array = np.asarray(values)
    except (ValueError, OverflowError):
        array = np.array(None)
    kinds = "iufb" if array.ndim else "iuf"  # an array of flags counts 1 and 0, but a lone flag is a slip
    if array.dtype.kind not in kinds or not np.isfinite(array).all():
        raise ModelError(f"{what} must hold finite numbers, in rows of equal length; found {brief(values)}.")
    return array.astype(float)


# Arithmetic such as 0.07 × 100 misses a whole number by rounding. A count may be off by this share of itself.
COUNT_ROUNDING = 2.0**-46


def whole_counts(name: str, values: np.ndarray | float, what: str = "initial count") -> np.ndarray:
    counts = np.asarray(values)
    with np.errstate(invalid="ignore"):
        nearest = np.round(counts) if counts.dtype.kind == "f" else counts
        bad = ~((nearest >= 0) & (nearest <= 2**53) & (abs(counts - nearest) <= COUNT_ROUNDING * (abs(counts) + 1)))
    if bad.any():
        raise ModelError(
            f"The {what} of {name!r} is {counts[bad].flat[0]}. Counts are whole numbers of individuals, from 0 to "
            "2^53; for a fraction, write round(0.3 * N)."
        )
    return np.asarray(nearest, float)
