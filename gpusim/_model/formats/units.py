"""How a published model's amounts become counts."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from ..._errors import ModelError, brief, warn
from ..checks import COUNT_ROUNDING

AVOGADRO = 6.02214076e23
_MOST_MOLECULES = 1e12  # of one species, or events in a unit of time; a file that comes to more meant something else
_SUGGESTED = 1e4  # molecules of the most plentiful species
_ROUNDED_OFF = 0.05


class Reading(NamedTuple):
    scale: float | None  # molecules for one unit of substance; None if the amounts are counts as they stand
    description: str

    def amount(self, count: str) -> str:
        return count if self.scale is None else f"({count} / {self.scale!r})"

    def molecules(self, amount: str) -> str:
        return amount if self.scale is None else f"{self.scale!r} * ({amount})"

    def whole(self, amount: str) -> str:
        return amount if self.scale is None else f"round({self.molecules(amount)})"


def scaled(scale: float, amounts: Mapping[str, float], unit: str = "one unit of substance") -> Reading:
    counts = {name: amount * scale for name, amount in amounts.items()}
    for name, count in counts.items():
        if count > 2**53:
            raise ModelError(
                f"At a scale of {scale:g}, {brief(name)} has {count:.2g} molecules: over 2^53. Lower `scale`."
            )
    blurred = [name for name, count in counts.items() if abs(math.floor(count + 0.5) - count) > _ROUNDED_OFF * count]
    if blurred:
        more = f" and {len(blurred) - 1:,} more" if len(blurred) > 1 else ""
        warn(
            f"Rounding to whole molecules changes {brief(blurred[0])} ({counts[blurred[0]]:.3g}){more} by over "
            f"{_ROUNDED_OFF:.0%}. If that is not meant, give a larger `scale` (--scale)."
        )
    return Reading(scale, f"{scale:.6g} molecules for {unit}")


def read_counts(amounts: Mapping[str, float], description: str = "counts") -> Reading:
    """Take amounts as they stand, if they are whole."""
    for name, amount in amounts.items():
        if abs(amount - round(amount)) > COUNT_ROUNDING * (amount + 1) or 0 < amount < 0.5 or amount > 2**53:
            suggested = 10.0 ** math.ceil(math.log10(_SUGGESTED / max(amounts.values())))
            raise ModelError(
                f"The amount of {brief(name)} is {amount:g}, which is no number of molecules. Say how many "
                f"molecules one unit of substance stands for, as in scale={suggested:g} (--scale)."
            )
    return Reading(None, description)


def read_moles(moles: float, amounts: Mapping[str, float], largest: float) -> Reading:
    """One unit is so many `moles`. `largest` is the greatest amount that the model has or makes in a unit of time."""
    scale, unit = moles * AVOGADRO, "1 mol" if moles == 1 else f"{moles:g} mol"
    if (largest or 1) * scale <= _MOST_MOLECULES:
        return scaled(scale, amounts, f"{unit}, the file's unit")
    reading = read_counts(amounts, f"counts, though the file's unit is {unit}")
    warn(
        f"The file's unit is {unit}, which would make too many molecules to count, so its amounts were read as "
        "molecules. Give `scale` (--scale) to say how many molecules one unit stands for; scale=1 keeps this reading."
    )
    return reading
