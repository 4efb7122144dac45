"""What the names in an SBML model's formulas mean: as a path runs, and at its start."""

import math
import re
import sys
from types import ModuleType
from typing import TYPE_CHECKING

from ...._errors import ModelError
from ...._expressions import evaluate
from ...._expressions.parser import NAME, parse_expression
from ...cells.axes import DIMENSIONS
from ..units import Reading
from .formulas import Formula, Translator, number, refuse

if TYPE_CHECKING:
    import libsbml

_PLAIN_AMOUNT = re.compile(rf"\((?P<number>[0-9.]+(?:e[-+][0-9]+)?)\)(?: \* (?P<volume>{NAME}))?")  # as most are


class Symbols:
    def __init__(self, sbml: ModuleType, model: "libsbml.Model") -> None:
        self.model, self.reading = model, Reading(None, "")
        self.species = {item.getId(): item for item in model.getListOfSpecies()}
        self.compartments = {item.getId(): item for item in model.getListOfCompartments()}
        self.reactions = {item.getId(): item for item in model.getListOfReactions()}
        self.values = {item.getId(): item.getValue() for item in model.getListOfParameters()}
        self.values |= {name: item.getSize() if item.isSetSize() else 1.0 for name, item in self.compartments.items()}
        self.taken = {*self.species, *self.values, *self.reactions}
        self._renamed = {name: self.fresh(name) for name in (*DIMENSIONS, "and", "or", "not") if name in self.taken}
        self.rules = {rule.getVariable(): rule.getMath() for rule in model.getListOfRules() if rule.isAssignment()}
        self.starts = {item.getSymbol(): item.getMath() for item in model.getListOfInitialAssignments()}
        self.set_by_events = {
            item.getVariable() for event in model.getListOfEvents() for item in event.getListOfEventAssignments()
        }
        self.parameters = {
            self.name(name): max(-sys.float_info.max, min(value, sys.float_info.max))
            for name, value in self.values.items()
            if name not in self.rules and name not in self.starts and not math.isnan(value)
            if math.isfinite(value) or name in self.set_by_events  # any other is written out where it is used
        }
        # For a parameter whose first value must stay at hand: whether an event has set it, and to what.
        self.stand_ins: dict[str, tuple[str, str]] = {}
        self.without_amount: dict[str, None] = {}  # species to which the file gives none
        self.read_at_start: set[str] = set()
        self.running = Translator(sbml, model, self._running, "time()")
        self.at_start = Translator(sbml, model, self._at_start, "0")
        self._locals: dict[str, dict[str, Formula]] = {}
        self._known: dict[tuple[Translator, str], Formula | None] = {}

    def fresh(self, name: str) -> str:
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        return name

    def name(self, symbol: str) -> str:
        return self._renamed.get(symbol, symbol)

    def keep_first_value(self, symbol: str) -> None:
        self.stand_ins[symbol] = self.fresh(f"{symbol}_was_set"), self.fresh(f"{symbol}_set_to")
        self.parameters |= dict.fromkeys(self.stand_ins[symbol], 0.0)

    def volume(self, symbol: str, translator: Translator) -> str | None:
        """In a formula, a species stands for its concentration unless it has only substance units."""
        species = self.species.get(symbol)
        if species is None:
            return None
        compartment = self.compartments.get(species.getCompartment())
        if compartment is None:
            raise ModelError(
                f"The species {symbol!r} lies in no known compartment. Define {species.getCompartment()!r}."
            )
        if species.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0:
            return None
        return translator.symbol(species.getCompartment()).text

    def assigned_value(self, symbol: str, math_node: "libsbml.ASTNode | None", translator: Translator) -> str:
        """What a rule or an assignment gives to `symbol`, as the file has it: for a species, often a concentration."""
        if math_node is None:
            raise ModelError(f"The assignment to {symbol!r} has no formula. Give it one.")
        if symbol not in self.species and symbol not in self.values:
            raise refuse(f"an assignment to {symbol!r}, which is no species, parameter or compartment", "Remove it.")
        return translator.formula(math_node, {}).text

    def as_amount(self, symbol: str, value: str, translator: Translator) -> str:
        volume = self.volume(symbol, translator)
        return f"{value} * {volume}" if volume else value

    def assigned(self, symbol: str, math_node: "libsbml.ASTNode | None", translator: Translator) -> str:
        """As `assigned_value`, but for a species its amount in the file's units."""
        return self.as_amount(symbol, self.assigned_value(symbol, math_node, translator), translator)

    def is_read(self, symbol: str, translator: Translator) -> bool:
        """By any formula that has been translated so far."""
        return (translator, symbol) in self._known

    def law(self, reaction: "libsbml.Reaction", translator: Translator) -> Formula:
        name, law = reaction.getId(), reaction.getKineticLaw()
        if law is None or not law.isSetMath():
            raise ModelError(f"The reaction {name!r} has no kinetic law. Give it one.")
        if name not in self._locals:
            self._locals[name] = {}
            for item in law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters():
                own = self.fresh(f"{name}_{item.getId()}")
                value = number(item.getValue(), f"The parameter {item.getId()!r} of the reaction {name!r}")
                if math.isinf(item.getValue()):
                    self._locals[name][item.getId()] = value
                    continue
                self.parameters[own] = item.getValue()
                self._locals[name][item.getId()] = Formula(own, "negative" if item.getValue() < 0 else "")
        return translator.formula(law.getMath(), self._locals[name])

    def first_amount(self, symbol: str) -> str:
        """Of a species, in the file's units. It reads constants alone."""
        species = self.species[symbol]
        if (formula := self.rules.get(symbol) or self.starts.get(symbol)) is not None:
            return self.assigned(symbol, formula, self.at_start)
        if species.isSetInitialAmount():
            return number(species.getInitialAmount(), f"The amount of {symbol!r}").text
        if not species.isSetInitialConcentration():
            self.without_amount[symbol] = None
            return "0"
        self.volume(symbol, self.at_start)
        concentration = number(species.getInitialConcentration(), f"The concentration of {symbol!r}")
        return f"{concentration.text} * {self._at_start(species.getCompartment()).text}"

    def value(self, text: str) -> float:
        """Of text that reads constants alone."""
        if plain := _PLAIN_AMOUNT.fullmatch(text):
            return float(plain["number"]) * (self.parameters[plain["volume"]] if plain["volume"] else 1)
        return float(evaluate(parse_expression(text, "a formula"), lambda part, _: self.parameters[part.value]))

    def _remembered(self, translator: Translator, symbol: str) -> Formula:
        key = translator, symbol
        if key not in self._known:
            self._known[key] = None
            try:
                self._known[key] = self._meaning(translator, symbol)
            except ModelError:
                del self._known[key]
                raise
        if (found := self._known[key]) is None:
            raise ModelError(f"{symbol!r} is defined through itself. Break the circle.")
        return found

    def _running(self, symbol: str) -> Formula:
        return self._remembered(self.running, symbol)

    def _at_start(self, symbol: str) -> Formula:
        return self._remembered(self.at_start, symbol)

    def _meaning(self, translator: Translator, symbol: str) -> Formula:
        name, at_start = self.name(symbol), translator is self.at_start
        if symbol in self.species:
            amount = f"({self.first_amount(symbol)})" if at_start else self.reading.amount(name)
            volume = self.volume(symbol, translator)
            return Formula(f"({amount} / {volume})" if volume else amount, "species", moves=True)
        if symbol not in self.values:
            if symbol in self.reactions:
                return self.law(self.reactions[symbol], translator)
            raise refuse(
                f"a formula that reads {symbol!r}, which is no species, parameter or compartment", "Define it."
            )
        if symbol in self.rules:
            definition = translator.formula(self.rules[symbol], {})
            return definition if at_start else Formula(name, "rule", [definition], definition.moves)
        if symbol not in self.starts and name not in self.parameters and math.isinf(self.values[symbol]):
            return number(self.values[symbol])
        if symbol not in self.starts and name not in self.parameters:
            raise ModelError(f"{symbol!r} is used and has no value. Give it one.")
        if at_start:
            self.read_at_start.add(symbol)
            return translator.formula(self.starts[symbol], {}) if symbol in self.starts else Formula(name)
        if symbol in self.stand_ins:
            return Formula("if({}, {}, {})".format(*self.stand_ins[symbol], name))
        return Formula(
            name, "negative" if symbol not in self.set_by_events and self.parameters.get(name, 0) < 0 else ""
        )
