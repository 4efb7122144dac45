"""From an SBML model to ours."""

import contextlib
import math
import re
from collections.abc import Collection, Iterator
from types import ModuleType
from typing import TYPE_CHECKING

from ...._errors import ModelError
from ..importing import Imported, Options, lost_for_good, needs, never_made
from ..units import Reading, needs_a_scale, read_counts, read_unit, scaled
from .events import Events
from .formulas import UnsupportedError, refuse
from .splitting import NoSplitError, split
from .substance import unit_of
from .symbols import Symbols

if TYPE_CHECKING:
    import libsbml

Side = list[tuple[str, int]]  # of a reaction: species and their stoichiometries

_NO_DYNAMICS = ("layout", "render", "groups", "l3v2extendedmath")  # packages
_MOST_REASONS = 12
_SOLVERS_NOISE = 1e-18  # a steady state that was saved as the start may have amounts just below 0


def _net(side: Side, other: Side, name: str) -> Side:
    """A side without those of a species that the other side has too."""
    amount = sum(own for x, own in side if x == name) - sum(own for x, own in other if x == name)
    rest = [term for term in side if term[0] != name]
    return [*rest, (name, amount)] if amount > 0 else rest


def _reaction_text(name: str, left: Side, right: Side, rate: str) -> str:
    """Our reactions wait for a catalyst. A file's do not, unless their law says so."""
    for catalyst in sorted(dict(left).keys() & dict(right).keys()):
        if not needs(rate, catalyst):
            left, right = _net(left, right, catalyst), _net(right, left, catalyst)
    reactants, products = (" + ".join(f"{amount} {x}" for x, amount in side) for side in (left, right))
    return f"{name}: {reactants} -> {products}; {rate}"


class Converter:
    """`counted` are the species whose initial counts the user gives, by our names."""

    def __init__(
        self, sbml: ModuleType, document: "libsbml.SBMLDocument", options: Options, counted: Collection[str]
    ) -> None:
        self.sbml = sbml
        self.document = document
        self.model = document.getModel()
        self.options = options
        self.symbols = Symbols(sbml, self.model)
        self.counted = {name for name in self.symbols.species if self.symbols.name(name) in counted}
        self.derived: dict[str, str] = {}
        self.reasons: dict[str, None] = {}  # why the model cannot be read
        self.unsplit: list[str] = []  # the reactions whose laws are net rates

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
                value = symbols.assigned(item.getSymbol(), item.getMath(), symbols.at_start)
                if item.getSymbol() not in symbols.species:
                    self.derived[symbols.name(item.getSymbol())] = value
        for name in sorted(self.counted):
            with self.reading(symbols.species[name]):
                if symbols.is_read(name, symbols.at_start):
                    raise ModelError(
                        f"An initial assignment reads the amount of {name!r}, and would not follow `initial`. "
                        "Change the amount in the file."
                    )
        for symbol in sorted(symbols.set_by_events & symbols.values.keys() & {*symbols.read_at_start, *symbols.starts}):
            symbols.keep_first_value(symbol)

    def _first_amounts(self) -> dict[str, float]:
        """In the file's units. A species that a rule or the user settles has none."""
        symbols = self.symbols
        amounts: dict[str, float] = {}
        for name, species in symbols.species.items():
            if name in symbols.rules or name in self.counted:
                continue
            with self.reading(species):
                amount = symbols.value(symbols.first_amount(name))
                if not -_SOLVERS_NOISE <= amount < math.inf:
                    raise ModelError(
                        f"The initial amount of {name!r} is {amount:g}. It must be finite, and not negative."
                    )
                amounts[name] = max(amount, 0)
        return amounts

    def _largest_size(self, amounts: Collection[float]) -> float:
        """Of the amounts, those that events set, and the laws at the start."""
        symbols = self.symbols
        sizes = [0.0, *amounts]
        with contextlib.suppress(ModelError):  # it is reported where the reaction or the event is read
            sizes += [symbols.value(symbols.law(item, symbols.at_start).text) for item in symbols.reactions.values()]
            for item in (item for event in self.model.getListOfEvents() for item in event.getListOfEventAssignments()):
                if item.getVariable() in symbols.species:
                    sizes.append(symbols.value(symbols.assigned(item.getVariable(), item.getMath(), symbols.at_start)))
        return max(abs(size) for size in sizes if math.isfinite(size))

    def _choose_reading(self) -> Reading:
        symbols = self.symbols
        amounts = self._first_amounts()
        changing = {name: amount for name, amount in amounts.items() if not self._is_held(name)}
        if self.options.scale is not None:
            return scaled(self.options.scale, changing)
        units = {unit.text: unit for unit in (unit_of(self.model, species) for species in symbols.species.values())}
        if len(units) > 1:
            raise needs_a_scale(f"The file's species have different units: {', '.join(units)}.", amounts)
        for unit in units.values():
            if unit.molecules is None:
                raise needs_a_scale(f"The file's unit is {unit.text}, which is no number of molecules.", amounts)
            if unit.molecules != 1:
                return read_unit(unit.text, unit.molecules, changing, self._largest_size(amounts.values()))
        return read_counts(amounts)

    def _is_held(self, name: str) -> bool:
        species = self.symbols.species[name]
        is_fixed = species.getBoundaryCondition() or species.getConstant()
        return is_fixed and name not in self.symbols.set_by_events and name not in self.counted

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
                if name in self.counted:
                    initial[symbols.name(name)] = 0  # keeps its place among the species
                elif symbols.reading.scale is not None and self._is_held(name):
                    self.derived[symbols.name(name)] = symbols.reading.molecules(symbols.first_amount(name))
                else:
                    initial[symbols.name(name)] = self._initial(name)
        return initial

    def _side(self, references: "libsbml.ListOfSpeciesReferences", reaction: str) -> Side:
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
            amount /= reference.getDenominator()  # Level 1 writes a fraction so
            if not (0 <= amount < math.inf and amount % 1 == 0) or own in symbols.rules or own in symbols.starts:
                shown = f"the stoichiometry {amount:g}" if amount % 1 > 0 else "a variable stoichiometry"
                raise refuse(f"{shown} in the reaction {reaction!r}", "Make it a fixed whole number.")
            if amount:
                terms.append((symbols.name(name), int(amount)))
        return terms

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
            return [_reaction_text(name, left, right, symbols.reading.molecules(law.text))]
        forward, backward = map(symbols.reading.molecules, rates)
        return [
            _reaction_text(name, left, right, forward),
            _reaction_text(symbols.fresh(name + "_reverse"), right, left, backward),
        ]

    def _read_rules(self) -> None:
        symbols = self.symbols
        for rule in self.model.getListOfRules():
            if not rule.isAssignment():
                continue
            with self.reading(rule):
                symbol = rule.getVariable()
                text = symbols.assigned(symbol, rule.getMath(), symbols.running)
                is_species = symbol in symbols.species
                self.derived[symbols.name(symbol)] = symbols.reading.molecules(text) if is_species else text

    def _read_events(self) -> Events:
        events = Events(self.sbml, self.symbols, self.options.max_pending)
        for event in self.model.getListOfEvents():
            with self.reading(event):
                events.add(event)
        if not self.options.ignore_constraints:
            for constraint in self.model.getListOfConstraints():
                with self.reading(constraint):
                    events.add_constraint(constraint)
        return events

    def _stuck_at_zero(self, names: Collection[str], reactions: list[str]) -> list[str]:
        """Those of some species that a formula reads, and that nothing could raise from 0."""
        symbols = self.symbols
        read = {
            symbols.name(name): name
            for name in names
            if symbols.is_read(name, symbols.running) and name not in symbols.set_by_events
        }
        return [read[name] for name in never_made(read, reactions)]

    def _check_missing_amounts(self, reactions: list[str]) -> None:
        """A product that has no initial amount starts at 0, as in any model. For others it has been forgotten."""
        for name in self._stuck_at_zero([x for x in self.symbols.without_amount if x not in self.counted], reactions):
            with self.reading(self.symbols.species[name]):
                raise ModelError(
                    f"{name!r} has no initial amount, and from 0 it could never rise. Give it one in the file, or a "
                    f"count, as in initial={{{self.symbols.name(name)!r}: 0}}."
                )

    def _why_no_paths(self, reactions: list[str]) -> list[str]:
        symbols = self.symbols
        reading = symbols.reading
        lost = self._stuck_at_zero(reading.lost, reactions)
        reasons = [lost_for_good(symbols.name(name), reading.blurred[name]) for name in lost[:1]]
        if self.unsplit and not self.options.net_rates:
            reasons.append(
                f"The reversible law of {', '.join(map(repr, self.unsplit[:5]))} does not split into two rates, so "
                "its noise is unknown. Write each direction as a reaction. Or accept its net rate, which has the "
                "right drift and too little noise: load it with net_rates=True (--net-rates)."
            )
        return reasons

    def _give_reasons(self) -> None:
        reasons = list(self.reasons)
        if len(reasons) > _MOST_REASONS:  # keep one of each kind before a second of any
            kinds = {re.sub(r"'.*'|\(.*\)|[0-9.]+", "", reason): reason for reason in reversed(reasons)}
            kept = list(dict.fromkeys([*reversed(kinds.values()), *reasons]))[: max(_MOST_REASONS, len(kinds))]
            reasons = [*kept, f"... and {len(reasons) - len(kept):,} more of these kinds."]
        if reasons:
            raise ModelError("\n".join(reasons))

    def convert(self) -> Imported:
        model, symbols = self.model, self.symbols
        self._check_features()
        self._read_starts()
        with self.reading(model):
            symbols.reading = self._choose_reading()
        initial = self._read_species()
        self._read_rules()
        reactions = []
        for reaction in model.getListOfReactions():
            with self.reading(reaction):
                reactions += self._directions(reaction)
        events = self._read_events()
        if not self.reasons:  # what could not be read may have made them
            self._check_missing_amounts(reactions)
        self._give_reasons()

        spec: dict[str, object] = {
            "reactions": reactions,
            "initial": initial,
            "parameters": symbols.parameters,
            "derived": self.derived,
            "events": events.in_order(),
            "species": list(initial),
        }
        labels = {
            symbols.name(name): item.getName()
            for name, item in symbols.species.items()
            if item.getName() not in ("", name)
        }
        return Imported(spec, symbols.reading, labels, self._why_no_paths(reactions))
