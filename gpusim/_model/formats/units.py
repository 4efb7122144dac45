"""How a published model's amounts become counts."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from ..._errors import ModelError, brief
from ..checks import COUNT_ROUNDING

AVOGADRO = 6.02214076e23
_MOST_MOLECULES = 1e12  # of one species, or events in a unit of time; a file that comes to more meant something else
_SUGGESTED = 1e4  # molecules of the most plentiful species
_ROUNDED_OFF = 0.05  # of an amount. A choice: rounding changes no count of 10 or more by so much


class Reading(NamedTuple):
    scale: float | None  # molecules for one unit of substance; None if the amounts are counts as they stand
    description: str
    blurred: Mapping[str, float] = {}  # the molecules of each species that rounding changes much

    def amount(self, count: str) -> str:
        return count if self.scale is None else f"({count} / {self.scale!r})"

    def molecules(self, amount: str) -> str:
        return amount if self.scale is None else f"{self.scale!r} * ({amount})"

    def whole(self, amount: str) -> str:
        return amount if self.scale is None else f"round({self.molecules(amount)})"

    @property
    def lost(self) -> list[str]:
        """The species whose amounts round to nothing."""
        return [name for name, count in self.blurred.items() if count < 0.5]

    @property
    def rounding(self) -> str:
        """In words; empty if it changes little."""
        if not self.blurred:
            return ""
        (name, count), *others = self.blurred.items()
        more = f" and {len(others):,} more" if others else ""
        return f"Rounding to whole molecules changes {brief(name)} ({count:.3g}){more} by over {_ROUNDED_OFF:.0%}."


def scaled(scale: float, amounts: Mapping[str, float], unit: str = "one unit of substance") -> Reading:
    counts = {name: amount * scale for name, amount in amounts.items()}
    for name, count in counts.items():
        if count > 2**53:
            raise ModelError(
                f"At a scale of {scale:g}, {brief(name)} has {count:.2g} molecules: over 2^53. Lower `scale`."
            )
    blurred = {name: x for name, x in counts.items() if abs(math.floor(x + 0.5) - x) > _ROUNDED_OFF * x}
    return Reading(scale, f"{scale:.6g} molecules for {unit}", blurred)


def _is_a_count(amount: float) -> bool:
    is_whole = abs(amount - round(amount)) <= COUNT_ROUNDING * (amount + 1)
    return is_whole and not 0 < amount < 0.5 and amount <= 2**53


def needs_a_scale(cause: str, amounts: Mapping[str, float], largest: float = 0) -> ModelError:
    largest = max(amounts.values(), default=0) or largest or 1
    suggested = 10.0 ** math.ceil(math.log10(_SUGGESTED / largest))
    as_counts = (
        " If its amounts are molecules already, give scale=1." if all(map(_is_a_count, amounts.values())) else ""
    )
    return ModelError(
        f"{cause} Say how many molecules one unit of substance stands for, as in scale={suggested:g} (--scale)."
        + as_counts
    )


def read_counts(amounts: Mapping[str, float]) -> Reading:
    """Take amounts as they stand, if they are whole."""
    for name, amount in amounts.items():
        if not _is_a_count(amount):
            raise needs_a_scale(f"The amount of {brief(name)} is {amount:g}, which is no number of molecules.", amounts)
    return Reading(None, "counts")


def read_unit(unit: str, molecules: float, amounts: Mapping[str, float], largest: float) -> Reading:
    """The file's unit is so many `molecules`. `largest` is the most that the model has, or makes in a unit of time."""
    if (largest or 1) * molecules > _MOST_MOLECULES:
        raise needs_a_scale(f"The file's unit is {unit}, which makes too many molecules to count.", amounts, largest)
    return scaled(molecules, amounts, f"{unit}, the file's unit")
