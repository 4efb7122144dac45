"""The molecules in an SBML model's unit of substance."""

import math
from typing import TYPE_CHECKING, NamedTuple

from ..units import AVOGADRO

if TYPE_CHECKING:
    import libsbml

_LARGEST_POWER = 40  # of ten, in a unit; libSBML gives the largest integer for one that is missing


class Unit(NamedTuple):
    text: str
    molecules: float | None  # None if it is no number of them, as a gram is not


_ITEM = Unit("items", 1.0)
_BUILT_IN = {"": _ITEM, "item": _ITEM, "dimensionless": _ITEM, "mole": Unit("1 mol", AVOGADRO)}
_BUILT_IN["avogadro"] = _BUILT_IN["mole"]


def _size(part: "libsbml.Unit") -> tuple[float, float]:
    """Its factor and its exponent. A missing attribute has Level 2's default."""
    multiplier = part.getMultiplier() if math.isfinite(part.getMultiplier()) else 1
    power = part.getScale() if abs(part.getScale()) < _LARGEST_POWER else 0
    exponent = part.getExponentAsDouble() if math.isfinite(part.getExponentAsDouble()) else 1
    return multiplier * 10.0**power, exponent


def _defined(name: str, definition: "libsbml.UnitDefinition") -> Unit:
    size = 1.0
    moles = 0.0  # the power of the mole
    for part in definition.getListOfUnits():
        factor, exponent = _size(part)
        is_mole = part.isMole() or part.isAvogadro()
        if not (is_mole or part.isItem() or part.isDimensionless()) or factor <= 0 or abs(exponent) > 3:
            return Unit(repr(name), None)
        size *= factor**exponent
        moles += exponent if is_mole else 0
    if moles == 1:
        return Unit(f"{size:g} mol", size * AVOGADRO)
    if moles == 0:
        return _ITEM if size == 1 else Unit(f"{size:g} items", size)
    return Unit(repr(name), None)


def unit_of(model: "libsbml.Model", species: "libsbml.Species") -> Unit:
    name = species.getSubstanceUnits() or (model.getSubstanceUnits() if model.getLevel() > 2 else "substance")
    if (definition := model.getUnitDefinition(name)) is not None:
        return _defined(name, definition)
    if name == "substance":
        return _BUILT_IN["mole"] if model.getLevel() < 3 else _ITEM
    return _BUILT_IN.get(name, Unit(repr(name), None))
