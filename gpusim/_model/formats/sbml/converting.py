"""From an SBML model to ours."""

import collections
import contextlib
import math
import re
import warnings
from collections.abc import Iterator
from types import ModuleType
from typing import TYPE_CHECKING

from ...._errors import ModelError, warn
from ...._expressions.parser import NAME
from ...checks import as_mapping
from ...model import Model, Origin, from_spec
from ..units import Reading, read_counts, read_moles, scaled
from .formulas import UnsupportedError, refuse
from .splitting import NoSplitError, split
from .symbols import Symbols

if TYPE_CHECKING:
    import libsbml

Event = dict[str, object]

_NO_DYNAMICS = ("layout", "render", "groups", "l3v2extendedmath")  # packages
_MOST_REASONS = 12
_SOLVERS_NOISE = 1e-18  # a steady state that was saved as the start may have amounts just below 0


class Converter:
    def __init__(self, sbml: ModuleType, document: "libsbml.SBMLDocument") -> None:
        self.sbml, self.document, self.model = sbml, document, document.getModel()
        self.symbols = Symbols(sbml, self.model)
        self.derived: dict[str, str] = {}
        self.reasons: dict[str, None] = {}  # why the model cannot be read
        self.unsplit: list[str] = []

    @contextlib.contextmanager
    def reading(self, element: "libsbml.SBase") -> Iterator[None]:
        """Note a fault, with its line, and go on, so that one message can name them all."""
        try:
            yield
        except ModelError as error:
            start = "gpusim cannot simulate " if isinstance(error, UnsupportedError) else ""
            if not any(reason.endswith(str(error)) for reason in self.reasons):
                self.reasons[f"line {element.getLine()}: {start}{error}"] = None
        except RecursionError:
            self.reasons[f"line {element.getLine()}: A formula nests too deeply. Name its parts in rules."] = None

    def _check_features(self) -> None:
        document, model = self.document, self.model
        for package in (document.getPlugin(index).getPackageName() for index in range(document.getNumPlugins())):
            with self.reading(document):
                if package not in _NO_DYNAMICS and document.getPackageRequired(package):
                    raise refuse(f"the SBML package {package!r}", "Export the model as flat core SBML.")
        for rule in model.getListOfRules():
            with self.reading(rule):
                if not rule.isAssignment():
                    feature = f"a rate rule (for {rule.getVariable()!r})" if rule.isRate() else "an algebraic rule"
                    raise refuse(feature, "Write it as reactions or as an assignment rule.")
        for item in (model, *model.getListOfSpecies()):
            with self.reading(item):
                if item.isSetConversionFactor():
                    raise refuse("a conversion factor", "Put it in the stoichiometries.")
        lists = model.getListOfCompartments(), model.getListOfSpecies(), model.getListOfParameters()
        named = [(item.getId(), item) for items in (*lists, model.getListOfReactions()) for item in items]
        named += [
            (f"the rule for {rule.getVariable()}", rule) for rule in model.getListOfRules() if rule.isAssignment()
        ]
        named += [(f"the start of {item.getSymbol()}", item) for item in model.getListOfInitialAssignments()]
        seen = set()
        for name, item in named:
            with self.reading(item):
                if name in seen:
                    raise ModelError(f"{name!r} is defined twice. Rename or remove one.")
                seen.add(name)

    def _read_starts(self) -> None:
        """A parameter with an initial assignment is derived, so it follows the constants that a run overrides."""
        symbols = self.symbols
        for item in self.model.getListOfInitialAssignments():
            with self.reading(item):
                if item.getSymbol() not in symbols.species:
                    self.derived[symbols.name(item.getSymbol())] = symbols.assigned(
                        item.getSymbol(), item.getMath(), symbols.at_start
                    )
        for symbol in sorted(symbols.set_by_events & symbols.values.keys() & {*symbols.read_at_start, *symbols.starts}):
            symbols.keep_first_value(symbol)

    def _moles(self) -> float | None:
        """In one unit of substance, or None if that is not a multiple of the mole."""
        model = self.model
        usual = model.getSubstanceUnits() if model.getLevel() > 2 else "substance"
        units = collections.Counter(species.getSubstanceUnits() or usual for species in self.symbols.species.values())
        name = units.most_common(1)[0][0] if units else ""
        definition = model.getUnitDefinition(name)
        if definition is None:
            return 1.0 if name == "mole" or (name == "substance" and model.getLevel() < 3) else None
        moles, power = 1.0, 0.0
        for unit in definition.getListOfUnits():
            exponent = unit.getExponentAsDouble() if math.isfinite(unit.getExponentAsDouble()) else 1
            multiplier = unit.getMultiplier() if math.isfinite(unit.getMultiplier()) else 1
            if not (unit.isMole() or unit.isDimensionless()) or multiplier <= 0 or abs(exponent) > 3:
                return None
            moles *= (multiplier * 10.0 ** (unit.getScale() if abs(unit.getScale()) < 40 else 0)) ** exponent
            power += exponent * unit.isMole()
        return moles if power == 1 else None

    def _choose_reading(self, scale: float | None) -> Reading:
        symbols, amounts, sizes = self.symbols, dict[str, float](), [0.0]
        for name, species in symbols.species.items():
            with self.reading(species):
                amount = symbols.value(symbols.first_amount(name))
                if name not in symbols.rules and not -_SOLVERS_NOISE <= amount < math.inf:
                    raise ModelError(
                        f"The initial amount of {name!r} is {amount:g}. It must be finite, and not negative."
                    )
                if name not in symbols.rules:
                    amounts[name] = max(amount, 0)
        if scale is not None:
            return scaled(scale, {name: amount for name, amount in amounts.items() if not self._is_held(name)})
        if (moles := self._moles()) is None:
            return read_counts(amounts)
        with contextlib.suppress(ModelError):  # it is reported where the reaction or the event is read
            sizes += [symbols.value(symbols.law(item, symbols.at_start).text) for item in symbols.reactions.values()]
            for item in (item for event in self.model.getListOfEvents() for item in event.getListOfEventAssignments()):
                if item.getVariable() in symbols.species:
                    sizes.append(symbols.value(symbols.assigned(item.getVariable(), item.getMath(), symbols.at_start)))
        return read_moles(moles, amounts, max(abs(size) for size in [*sizes, *amounts.values()] if math.isfinite(size)))

    def _is_held(self, name: str) -> bool:
        species = self.symbols.species[name]
        is_fixed = species.getBoundaryCondition() or species.getConstant()
        return is_fixed and name not in self.symbols.set_by_events

    def _initial(self, name: str) -> str | float:
        symbols, species = self.symbols, self.symbols.species[name]
        if symbols.reading.scale is not None or name in symbols.starts:
            return symbols.reading.whole(symbols.first_amount(name))
        if species.isSetInitialAmount():
            return float(species.getInitialAmount())
        if name in symbols.without_amount:
            return 0
        return (
            f"round({species.getInitialConcentration()!r} * {symbols.at_start.symbol(species.getCompartment()).text})"
        )

    def _read_species(self) -> dict[str, str | float]:
        """In scaled units, a species that nothing changes is derived, so that it need not be rounded."""
        symbols, initial = self.symbols, dict[str, str | float]()
        for name, species in symbols.species.items():
            with self.reading(species):
                if name in symbols.rules:
                    continue
                if symbols.reading.scale is not None and self._is_held(name):
                    self.derived[symbols.name(name)] = symbols.reading.molecules(symbols.first_amount(name))
                else:
                    initial[symbols.name(name)] = self._initial(name)
        return initial or {symbols.fresh("nothing"): 0}  # a model needs a species, even if the file has only rules

    def _side(self, references: "libsbml.ListOfSpeciesReferences", reaction: str) -> str:
        symbols, terms = self.symbols, []
        for reference in references:
            name, amount = reference.getSpecies(), reference.getStoichiometry()
            if name not in symbols.species:
                raise ModelError(f"The reaction {reaction!r} names {name!r}, which is no species. Define it.")
            species, own = symbols.species[name], reference.getId()
            if species.getBoundaryCondition() or species.getConstant():
                continue
            if name in symbols.rules:
                raise ModelError(
                    f"Both a rule and the reaction {reaction!r} change {name!r}. Make it a boundary species."
                )
            if reference.isSetStoichiometryMath():
                formula = reference.getStoichiometryMath().getMath()
                amount = formula.getValue() if formula is not None and formula.isNumber() else math.inf
            elif math.isnan(amount):
                amount = 1
            if not (0 <= amount < math.inf and amount % 1 == 0) or own in symbols.rules or own in symbols.starts:
                shown = f"the stoichiometry {amount:g}" if amount % 1 > 0 else "a variable stoichiometry"
                raise refuse(f"{shown} in the reaction {reaction!r}", "Make it a fixed whole number.")
            if amount:
                terms.append(f"{amount:.0f} {symbols.name(name)}")
        return " + ".join(terms)

    def _directions(self, reaction: "libsbml.Reaction") -> list[str]:
        name, symbols = reaction.getId(), self.symbols
        with self.reading(reaction):
            if reaction.isSetFast() and reaction.getFast():
                raise refuse(f"a fast reaction ({name!r})", "Give it a finite rate.")
        law = symbols.law(reaction, symbols.running)
        left, right = (self._side(side, name) for side in (reaction.getListOfReactants(), reaction.getListOfProducts()))
        # Many tools mark every reaction reversible. The mark matters where the law is a net rate of two directions.
        try:
            rates = split(law) if reaction.getReversible() or not reaction.isSetReversible() else None
        except NoSplitError:
            rates = f"max({law.text}, 0)", f"max(-{law.text}, 0)"
            self.unsplit.append(name)
        if rates is None:
            return [f"{name}: {left} -> {right}; {symbols.reading.molecules(law.text)}"]
        forward, backward = map(symbols.reading.molecules, rates)
        return [
            f"{name}: {left} -> {right}; {forward}",
            f"{symbols.fresh(name + '_reverse')}: {right} -> {left}; {backward}",
        ]

    def _priority(self, event: "libsbml.Event") -> float:
        if not event.isSetPriority() or not event.getPriority().isSetMath() or self.model.getNumEvents() == 1:
            return 0
        text = self.symbols.running.formula(event.getPriority().getMath(), {}).text
        if re.search(r"(?<![0-9.])[^\W\d]", text):
            raise refuse(f"an event whose priority is not a number ({event.getId()})", "Give it a number.")
        return self.symbols.value(text)

    def _event(self, event: "libsbml.Event") -> Event:
        symbols, name, trigger = self.symbols, event.getId() or "without a name", event.getTrigger()
        if trigger is None or not trigger.isSetMath():
            raise ModelError(f"The event {name} has no trigger. Give it one.")
        condition = symbols.running.formula(trigger.getMath(), {})
        read = set(re.findall(r"\w+", condition.text))
        can_be_undone = condition.moves or read & set(map(symbols.name, {*symbols.set_by_events, *symbols.rules}))
        if (
            self.model.getNumEvents() > 1
            and trigger.isSetPersistent()
            and not trigger.getPersistent()
            and can_be_undone
        ):
            raise refuse(f"a trigger that is not persistent ({name}) beside other events", "Make it persistent.")
        targets = {item.getVariable(): item.getMath() for item in event.getListOfEventAssignments()}
        assignments: dict[str, str] = {}
        for symbol, formula in targets.items():
            text = symbols.assigned(symbol, formula, symbols.running)
            if symbol in symbols.species and symbols.species[symbol].getCompartment() in targets:
                raise refuse(f"an event ({name}) that sets both a compartment and a species in it", "Split it in two.")
            if symbol in symbols.stand_ins:
                assignments |= dict(zip(symbols.stand_ins[symbol], ("1", text), strict=True))
            else:
                assignments[symbols.name(symbol)] = symbols.reading.whole(text) if symbol in symbols.species else text
        return {
            "when": condition.text,
            "set": assignments,
            "at_start": trigger.isSetInitialValue() and not trigger.getInitialValue(),
            "snapshot": bool(event.getUseValuesFromTriggerTime()),
        }

    def _delayed(self, event: "libsbml.Event", spec: Event) -> tuple[list[str], dict[str, int], list[Event]]:
        """The reactions, species and events for it. A delay is the wait of a token, which the trigger makes."""
        delay = event.getDelay().getMath() if event.isSetDelay() else None
        if delay is None or (delay.isNumber() and delay.getValue() == 0) or not spec["set"]:
            return [], {}, [spec]
        symbols, name, assignments = self.symbols, event.getId() or "event", as_mapping("set", spec["set"])
        read = {word for text in assignments.values() for word in re.findall(NAME, str(text))}
        changing = {"t", "time", *map(symbols.name, {*symbols.species, *symbols.set_by_events, *symbols.rules})}
        is_persistent = event.getTrigger().getPersistent() or not event.getTrigger().isSetPersistent()
        if not is_persistent or (spec["snapshot"] and read & changing):
            raise refuse(
                f"an event with a delay ({name}) that can be called off, or that uses values from before the delay",
                "Make it persistent, and let it use the values at its execution (in Antimony: fromTrigger=false). "
                "Or write it as a reaction with a wait, as in 'Pending -> X; after 2'.",
            )
        pending, due, done = (symbols.fresh(f"{name}_{stage}") for stage in ("pending", "due", "done"))
        wait = f"{pending} -> {due}; after {symbols.running.formula(delay, {}).text}"
        # `done` makes the condition false for a moment, so that two tokens of one time both act.
        events: list[Event] = [
            spec | {"set": {pending: f"{pending} + 1"}, "snapshot": False},
            {"when": f"{due} > 0 and {done} == 0", "set": assignments | {due: f"{due} - 1", done: "1"}},
            {"when": f"{done} > 0", "set": {done: "0"}},
        ]
        return [wait], dict.fromkeys([pending, due, done], 0), events

    def _give_reasons(self) -> None:
        reasons = list(self.reasons)
        if len(reasons) > _MOST_REASONS:  # keep one of each kind before a second of any
            kinds = {re.sub(r"'.*'|\(.*\)|[0-9.]+", "", reason): reason for reason in reversed(reasons)}
            kept = list(dict.fromkeys([*reversed(kinds.values()), *reasons]))[: max(_MOST_REASONS, len(kinds))]
            reasons = [*kept, f"... and {len(reasons) - len(kept):,} more of these kinds."]
        if reasons:
            raise ModelError("\n".join(reasons))

    def convert(self, scale: float | None) -> Model:
        model, symbols = self.model, self.symbols
        self._check_features()
        self._read_starts()
        with warnings.catch_warnings(record=True) as about_units, self.reading(model):
            warnings.simplefilter("always")
            symbols.reading = self._choose_reading(scale)
        initial, reactions, events = self._read_species(), list[str](), []
        for rule in (rule for rule in model.getListOfRules() if rule.isAssignment()):
            with self.reading(rule):
                symbol, text = rule.getVariable(), symbols.assigned(rule.getVariable(), rule.getMath(), symbols.running)
                self.derived[symbols.name(symbol)] = (
                    symbols.reading.molecules(text) if symbol in symbols.species else text
                )
        for reaction in model.getListOfReactions():
            with self.reading(reaction):
                reactions += self._directions(reaction)
        for event in model.getListOfEvents():
            with self.reading(event):
                waits, tokens, specs = self._delayed(event, self._event(event))
                reactions += waits
                initial |= tokens
                events += [(self._priority(event), spec) for spec in specs]
        self._give_reasons()

        for warning in about_units:
            warn(warning.message)
        if self.unsplit:
            warn(
                f"The reversible law of {', '.join(map(repr, self.unsplit[:5]))} does not split into two rates. Its "
                "positive and negative parts give the right mean drift, and too little noise. Write each direction."
            )
        if symbols.without_amount:
            names = ", ".join(map(repr, list(symbols.without_amount)[:5]))
            warn(f"The file gives no initial amount of {names}, so it is 0. To say so, add it.")
        if model.getNumConstraints():
            warn("The file's constraints are not checked. Observe first_time(...) of a failure.")
        spec = {
            "reactions": reactions,
            "initial": initial,
            "parameters": symbols.parameters,
            "derived": self.derived,
            "events": [event for _, event in sorted(events, key=lambda pair: -pair[0]) if event["set"]],
            "species": list(initial),
        }
        labels = {
            symbols.name(name): item.getName()
            for name, item in symbols.species.items()
            if item.getName() not in ("", name)
        }
        return from_spec(spec, origin=Origin(symbols.reading.description, labels))
