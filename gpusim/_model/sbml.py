"""SBML and Antimony. What gpusim cannot simulate is refused by name; nothing is dropped."""

import math
import re
from collections.abc import Mapping
from typing import Any

from .._errors import ModelError, import_extra
from .axes import DIMENSIONS
from .model import Model

_FUNCTIONS = {
    **{name: name for name in ("abs", "exp", "floor", "sin", "cos", "tan", "sinh", "cosh", "tanh", "min", "max")},
    **{"ceiling": "ceil", "ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan"},
}
_RELATIONS = {"eq": "==", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}
_LAYOUT_ONLY = ("layout", "render", "groups", "l3v2extendedmath")


def _refuse(feature: str, remedy: str) -> ModelError:
    return ModelError(f"gpusim cannot simulate {feature}. {remedy}")


def _number(value: float, what: str) -> str:
    if not math.isfinite(value):
        raise ModelError(f"{what} has no finite value. Give it one.")
    return f"({value!r})"


class _Converter:
    def __init__(self, libsbml: Any, model: Any) -> None:
        self.sbml, self.model = libsbml, model
        self.taken = {element.getId() for element in model.getListOfAllElements()}
        self.names = {name: self.fresh(name) for name in (*DIMENSIONS, "and", "or", "not") if name in self.taken}
        self.parameters: dict[str, float] = {}
        self.derived: dict[str, str] = {}
        self.rules = {rule.getVariable(): rule.getMath() for rule in model.getListOfRules()}
        self.starts = {item.getSymbol(): item.getMath() for item in model.getListOfInitialAssignments()}
        self.set_by_events = {
            a.getVariable() for event in model.getListOfEvents() for a in event.getListOfEventAssignments()
        }

    def fresh(self, name: str) -> str:
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        return name

    def name(self, symbol: str) -> str:
        return self.names.get(symbol, symbol)

    def volume(self, species: Any) -> str | None:
        """In a formula, a species stands for its concentration unless it has only substance units."""
        flat = self.model.getCompartment(species.getCompartment()).getSpatialDimensionsAsDouble() == 0
        return None if species.getHasOnlySubstanceUnits() or flat else self.symbol(species.getCompartment(), {})

    def symbol(self, name: str, local: Mapping[str, str]) -> str:
        if name in local:
            return local[name]
        if (species := self.model.getSpecies(name)) and (volume := self.volume(species)):
            return f"({self.name(name)} / {volume})"
        if not (species or self.model.getParameter(name) or self.model.getCompartment(name)):
            raise _refuse(
                f"a formula that reads {name!r}, which is no species, parameter or compartment", "Write out its value."
            )
        if (
            not species
            and not {name} & {*self.parameters, *self.rules, *self.starts}
            and self.name(name) not in self.parameters
        ):
            raise ModelError(f"{name!r} is used and has no value. Give it one.")
        return self.name(name)

    def text(self, node: Any, local: Mapping[str, str] | None = None) -> str:
        """Write MathML in the rate language."""
        sbml, kind = self.sbml, node.getType()
        args = [self.text(node.getChild(index), local) for index in range(node.getNumChildren())]
        if node.isNumber() or kind in (sbml.AST_CONSTANT_PI, sbml.AST_CONSTANT_E, sbml.AST_NAME_AVOGADRO):
            return _number(
                {sbml.AST_CONSTANT_PI: math.pi, sbml.AST_CONSTANT_E: math.e}.get(kind) or node.getValue(), "A number"
            )
        if kind == sbml.AST_NAME:
            return self.symbol(node.getName(), local or {})
        fixed = {sbml.AST_NAME_TIME: "time()", sbml.AST_CONSTANT_TRUE: "1", sbml.AST_CONSTANT_FALSE: "0"}
        if kind in fixed:
            return fixed[kind]
        joins = {
            sbml.AST_PLUS: ("+", "0"),
            sbml.AST_TIMES: ("*", "1"),
            sbml.AST_DIVIDE: ("/", "1"),
            sbml.AST_MINUS: ("-", "0"),
        }
        joins |= {sbml.AST_LOGICAL_AND: ("and", "1"), sbml.AST_LOGICAL_OR: ("or", "0")}
        joins |= dict.fromkeys([sbml.AST_POWER, sbml.AST_FUNCTION_POWER], ("^", "1"))
        name = "delay" if kind == sbml.AST_FUNCTION_DELAY else node.getName() if kind != sbml.AST_FUNCTION else None
        if len(args) == 1 and kind in (sbml.AST_MINUS, sbml.AST_LOGICAL_NOT):
            return f"({'-' if kind == sbml.AST_MINUS else 'not '}{args[0]})"
        if kind in joins or node.isRelational():
            mark, empty = joins.get(kind) or (_RELATIONS[str(name)], "1")
            return f"({f' {mark} '.join(args) or empty})"
        if kind == sbml.AST_FUNCTION_PIECEWISE:
            result = args[-1] if len(args) % 2 else "sqrt(-1)"  # with no `otherwise`, the value is undefined
            for index in reversed(range(0, len(args) - 1, 2)):
                result = f"if({args[index + 1]}, {args[index]}, {result})"
            return result
        if kind == sbml.AST_FUNCTION_ROOT:
            return f"sqrt({args[-1]})" if node.isSqrt() or len(args) == 1 else f"({args[1]} ^ (1 / {args[0]}))"
        if kind == sbml.AST_FUNCTION_LOG:
            return f"log10({args[-1]})" if node.isLog10() or len(args) == 1 else f"(log({args[1]}) / log({args[0]}))"
        if kind == sbml.AST_LOGICAL_XOR:
            return f"(({' + '.join(f'({arg} != 0)' for arg in args) or 0}) % 2 == 1)"
        if name in _FUNCTIONS:
            return args[0] if name in ("min", "max") and len(args) == 1 else f"{_FUNCTIONS[name]}({', '.join(args)})"
        raise _refuse(f"the function {name or node.getName()!r}", "Rewrite the formula without it.")

    def amount(self, symbol: str, formula: Any) -> str:
        """The value that a rule or an assignment gives to `symbol`, as a count if that is a species."""
        if formula is None:
            raise ModelError(f"The assignment to {symbol!r} has no formula. Give it one.")
        species = self.model.getSpecies(symbol)
        if not (species or self.model.getParameter(symbol) or self.model.getCompartment(symbol)):
            raise _refuse(f"a variable stoichiometry ({symbol!r})", "Make it a fixed whole number.")
        volume = species and self.volume(species)
        return f"{self.text(formula)} * {volume}" if volume else self.text(formula)

    def read_values(self) -> None:
        for item in [*self.model.getListOfParameters(), *self.model.getListOfCompartments()]:
            is_compartment = self.model.getCompartment(item.getId()) is not None
            if is_compartment and item.getId() in {*self.rules, *self.set_by_events}:
                raise _refuse(f"a compartment whose size changes ({item.getId()!r})", "Make it constant.")
            value = item.getSize() if is_compartment else item.getValue()
            if item.getId() not in self.rules and item.getId() not in self.starts and math.isfinite(value):
                self.parameters[self.name(item.getId())] = value
        for symbol, formula in self.rules.items():
            self.derived[self.name(symbol)] = self.amount(symbol, formula)
        for symbol, formula in self.starts.items():
            if not self.model.getSpecies(symbol):
                text = self.derived[self.name(symbol)] = self.amount(symbol, formula)
                moving = {*self.rules, *self.set_by_events, *(s.getId() for s in self.model.getListOfSpecies()), "time"}
                if symbol in self.set_by_events or moving & set(re.findall(r"\w+", text)):
                    raise _refuse(
                        f"the initial assignment to {symbol!r}, which involves values that change", "Give it a number."
                    )

    def initial(self, species: Any) -> str | float:
        if species.getId() in self.starts:
            return self.amount(species.getId(), self.starts[species.getId()])
        if species.isSetInitialAmount():
            return float(species.getInitialAmount())
        if not species.isSetInitialConcentration():
            raise ModelError(f"The species {species.getId()!r} has no initial amount. Give it one.")
        size = self.symbol(species.getCompartment(), {})
        count = species.getInitialConcentration() * self.parameters.get(size, math.nan)
        text = f"{species.getInitialConcentration()!r} * {size}"
        return f"round({text})" if math.isfinite(count) and math.isclose(count, round(count), rel_tol=1e-12) else text

    def side(self, references: Any, reaction: str) -> str:
        terms = []
        for reference in references:
            amount, species = reference.getStoichiometry(), self.model.getSpecies(reference.getSpecies())
            if reference.isSetStoichiometryMath() or not (amount >= 0 and amount % 1 == 0):
                raise _refuse(
                    f"the stoichiometry {amount} in the reaction {reaction!r}", "Make it a fixed whole number."
                )
            if amount and not (species.getBoundaryCondition() or species.getConstant()):
                terms.append(f"{amount:.0f} {self.name(species.getId())}")
        return " + ".join(terms)

    def reaction(self, reaction: Any) -> str:
        name, law = reaction.getId(), reaction.getKineticLaw()
        if reaction.isSetFast() and reaction.getFast():
            raise _refuse(f"a fast reaction ({name!r})", "Give it a finite rate.")
        if law is None or not law.isSetMath():
            raise ModelError(f"The reaction {name!r} has no kinetic law. Give it one.")
        # Many tools mark every reaction reversible. The mark matters where the law is a net rate of two directions.
        if reaction.getReversible() and self.is_difference(law.getMath()):
            raise _refuse(f"the reversible reaction {name!r}", "Split it into two irreversible ones (in Antimony, =>).")
        local = {}
        for parameter in law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters():
            local[parameter.getId()] = self.fresh(f"{name}_{parameter.getId()}")
            self.parameters[local[parameter.getId()]] = parameter.getValue()
        reactants, products = (
            self.side(side, name) for side in (reaction.getListOfReactants(), reaction.getListOfProducts())
        )
        return f"{name}: {reactants} -> {products}; {self.text(law.getMath(), local)}"

    def is_difference(self, node: Any) -> bool:
        """Whether a law has a factor such as kf A − kr B. A factor such as A − 1 does not count."""
        children = [node.getChild(index) for index in range(node.getNumChildren())]
        if node.getType() == self.sbml.AST_NAME and node.getName() in self.rules:
            return self.is_difference(self.rules[node.getName()])
        if node.getType() == self.sbml.AST_MINUS:
            moving = {*self.rules, *(species.getId() for species in self.model.getListOfSpecies())}
            return bool(moving & set(re.findall(r"\w+", self.sbml.formulaToL3String(children[-1]))))
        within = {self.sbml.AST_TIMES: children, self.sbml.AST_PLUS: children, self.sbml.AST_DIVIDE: children[:1]}
        return any(map(self.is_difference, within.get(node.getType(), [])))

    def event(self, event: Any) -> dict[str, Any]:
        name, trigger = event.getId() or "without a name", event.getTrigger()
        if event.isSetDelay():
            raise _refuse(f"an event with a delay ({name})", "Remove the delay.")
        if self.model.getNumEvents() > 1 and event.isSetPriority():
            raise _refuse(
                f"an event with a priority ({name})", "Remove it: events of one moment act in the order listed."
            )
        if trigger is None or not trigger.isSetMath():
            raise ModelError(f"The event {name} has no trigger. Give it one.")
        if self.model.getNumEvents() > 1 and not trigger.getPersistent():
            raise _refuse(f"a trigger that is not persistent ({name}) beside other events", "Make it persistent.")
        assignments = {a.getVariable(): a.getMath() for a in event.getListOfEventAssignments()}
        return {
            "when": self.text(trigger.getMath()),
            "set": {self.name(symbol): self.amount(symbol, formula) for symbol, formula in assignments.items()},
            "at_start": not trigger.getInitialValue(),
            "snapshot": bool(event.getUseValuesFromTriggerTime()),
        }

    def convert(self) -> Model:
        model = self.model
        for rule in model.getListOfRules():
            if not rule.isAssignment():
                feature = f"a rate rule (for {rule.getVariable()!r})" if rule.isRate() else "an algebraic rule"
                raise _refuse(feature, "Write it as reactions or as an assignment rule.")
        if model.getNumConstraints():
            raise _refuse("a constraint", "Remove it, or observe first_time(...) of its failure.")
        if any(item.isSetConversionFactor() for item in (model, *model.getListOfSpecies())):
            raise _refuse("a conversion factor", "Put it in the stoichiometries.")
        self.read_values()
        counted = [species for species in model.getListOfSpecies() if species.getId() not in self.rules]
        initial = {self.name(species.getId()): self.initial(species) for species in counted}
        reactions = [self.reaction(reaction) for reaction in model.getListOfReactions()]
        events = [self.event(event) for event in model.getListOfEvents()]
        return Model(reactions, initial, self.parameters, derived=self.derived, events=events, species=list(initial))


def from_sbml(text: str) -> Model:
    libsbml = import_extra("libsbml", "sbml", "Reading SBML")
    document = libsbml.readSBMLFromString(
        re.sub(r"^\s*<\?xml.*?\?>", '<?xml version="1.0" encoding="UTF-8"?>', text, count=1)
    )
    for index in range(document.getNumPlugins()):
        package = document.getPlugin(index).getPackageName()
        if package not in _LAYOUT_ONLY:
            raise _refuse(f"the SBML package {package!r}", "Export the model as flat core SBML.")
    for category in (
        libsbml.LIBSBML_CAT_UNITS_CONSISTENCY,
        libsbml.LIBSBML_CAT_MODELING_PRACTICE,
        libsbml.LIBSBML_CAT_SBO_CONSISTENCY,
    ):
        document.setConsistencyChecks(category, False)
    document.checkConsistency()
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR:
            raise ModelError(f"This is not valid SBML (line {error.getLine()}): {' '.join(error.getMessage().split())}")
    if document.getModel() is None:
        raise ModelError("The SBML file holds no model.")
    if document.getModel().getNumFunctionDefinitions():
        options = libsbml.ConversionProperties()
        options.addOption("expandFunctionDefinitions", True)
        document.convert(options)  # any that remains is refused where it is called
    return _Converter(libsbml, document.getModel()).convert()


def from_antimony(text: str) -> Model:
    antimony = import_extra("antimony", "sbml", "Reading Antimony")
    antimony.clearPreviousLoads()
    if antimony.loadAntimonyString(text) < 0:
        try:
            problem = antimony.getLastError()
        except UnicodeDecodeError as error:  # its message quotes one byte of a longer character
            problem = error.object.decode(errors="replace")
        raise ModelError(f"This is not valid Antimony: {problem}")
    return from_sbml(antimony.getSBMLString(antimony.getMainModuleName()))
