"""BioNetGen's `.net` files: a network that its rules have generated.

Species are named S1, S2, ... by their numbers, and their patterns become the model's `labels`. Groups and functions
become derived quantities. A reaction's constant already holds any factor for symmetry.
"""

import collections
import math
import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from ..._errors import ModelError, brief, suggestion
from ..._expressions import Op, evaluate, walk
from ..._expressions.parser import NAME, parse_expression
from ..checks import MAX_NAMES
from .importing import Imported, Options, lost_for_good, never_made
from .units import Reading, needs_a_scale, read_counts, scaled

_BLOCKS = ("parameters", "species", "functions", "reactions", "groups")
# They repeat the rules that the network came from.
_SKIPPED = ("molecule types", "compartments", "observables", "reaction rules", "reactions_text", "energy patterns")
_SPELLINGS = {"_pi": "3.141592653589793", "_e": "2.718281828459045", "rint": "round", "~=": "!="}
_IN_CONCENTRATIONS = re.compile(r"""^[ \t]*substanceUnits\(\s*["']Conc""", re.MULTILINE | re.IGNORECASE)
_SATURATING = {"Sat": 2, "MM": 2, "Hill": 3}  # laws by name, with the number of their constants


class Line(NamedTuple):
    number: int
    fields: list[str]

    def error(self, problem: str) -> ModelError:
        return ModelError(f"line {self.number}: {problem}")


def _lines(text: str) -> Iterator[Line]:
    begun: list[str] = []
    for number, line in enumerate(text.split("\n"), 1):
        content = line.partition("#")[0].rstrip()
        begun += content.removesuffix("\\").split()
        if begun and not content.endswith("\\"):
            yield Line(number, begun)
            begun = []


def _blocks(text: str) -> dict[str, list[Line]]:
    blocks: dict[str, list[Line]] = {}
    name, opening = None, Line(1, [])
    for line in _lines(text):
        word, rest = line.fields[0], " ".join(line.fields[1:])
        if word in ("begin", "end") and rest == "model":
            continue
        if word == "begin" and name is None:
            name, opening = rest.removeprefix("seed "), line
            if name in blocks or name not in (*_BLOCKS, *_SKIPPED):
                raise line.error(f"The block {brief(rest)} is unknown or repeated.{suggestion(rest, _BLOCKS)}")
            blocks[name] = []
        elif word == "end" and rest.removeprefix("seed ") == name:
            name = None
        elif word in ("begin", "end"):
            raise line.error(f"Expected 'end {name}' here." if name else "This ends no block. Add its 'begin' line.")
        elif name is not None:
            blocks[name].append(line)
            if len(blocks[name]) > MAX_NAMES:
                raise line.error(f"The block is over the limit of {MAX_NAMES:,} lines. Generate a smaller network.")
        elif not re.match(r"substanceUnits|setOption|version", word):
            raise line.error(
                f"{brief(word)} stands outside any block. Give the .net file that generate_network() writes."
            )
    if name is not None:
        raise opening.error(f"The block {name!r} has no end, so the file may have been cut short. Generate it again.")
    for needed in ("species", "reactions"):
        if needed not in blocks:
            raise ModelError(
                f"line 1: There is no block of {needed}. Give the .net file that generate_network() writes."
            )
    return blocks


class _Reader:
    def __init__(self, blocks: dict[str, list[Line]]) -> None:
        self.blocks = blocks
        self.parameters: dict[str, float] = {}
        self.derived: dict[str, str] = {}
        self.values: dict[str, float] = {}  # of the constants
        self.names: dict[str, str] = {}  # of the species, by their numbers
        self.fixed: set[str] = set()
        self.labels: dict[str, str] = {}
        self._checked: dict[str, str] = {}
        self.known = {
            line.fields[1].removesuffix("()")
            for block in ("parameters", "functions", "groups")
            for line in blocks.get(block, [])
            if len(line.fields) > 1
        }
        # BioNetGen keeps groups apart from parameters. A group that has a parameter's name gets another here.
        groups = {line.fields[1] for line in blocks.get("groups", []) if len(line.fields) > 1}
        self.groups = {name: name for name in groups}
        for name in groups & {line.fields[1] for line in blocks.get("parameters", []) if len(line.fields) > 1}:
            while self.groups[name] in self.known:
                self.groups[name] += "_group"
            self.known.add(self.groups[name])
        self.prefix = "S"
        while any(re.fullmatch(rf"{self.prefix}\d+", name) for name in self.known):
            self.prefix += "_"

    def entries(self, block: str, least: int, form: str) -> Iterator[Line]:
        for line in self.blocks.get(block, []):
            if len(line.fields) < least or not (line.fields[0].isascii() and line.fields[0].isdigit()):
                raise line.error(f"Expected {form}, found {brief(' '.join(line.fields))}.")
            yield line

    def new_name(self, line: Line, given: str | None = None) -> str:
        name = given or line.fields[1].removesuffix("()")
        if not re.fullmatch(NAME, name):
            raise line.error(f"{brief(name)} is not a name. Use letters, digits and _; a function takes no arguments.")
        if name in self.parameters or name in self.derived:
            raise line.error(f"The name {name!r} is used twice. Rename one.")
        return name

    def expression(self, line: Line, fields: list[str]) -> str:
        source = " ".join(fields)
        if source not in self._checked:
            text = re.sub(rf"({NAME})\(\)", lambda call: call[1] if call[1] in self.known else call[0], source)
            text = re.sub(r"\b(_pi|_e|rint)\b|~=", lambda word: _SPELLINGS[word[0]], text)
            text = text if "time" in self.known else re.sub(r"\btime\b(?!\()", "time()", text)
            try:
                root = parse_expression(text, "the expression")
            except ModelError as error:
                raise line.error(str(error)) from None
            for name in {part.value for part in walk(root) if part.op == Op.NAME} - self.known:
                raise line.error(f"Undefined name {brief(name)}.{suggestion(name, self.known)}")
            self._checked[source] = text
        return self._checked[source]

    def value(self, line: Line, text: str) -> float:
        def constant(part: object, _: object) -> float:
            return self.values.get(getattr(part, "value", ""), math.nan)

        value = float(evaluate(parse_expression(text, "the expression"), constant))
        if not math.isfinite(value):
            raise line.error(f"{brief(text)} is not a finite number. Make it of numbers and of earlier parameters.")
        return value

    def read_parameters(self) -> None:
        for line in self.entries("parameters", 3, "a number, a name and a value"):
            name, text = self.new_name(line), self.expression(line, line.fields[2:])
            self.values[name] = self.value(line, text)
            if any(part.op == Op.NAME for part in walk(parse_expression(text, name))):
                self.derived[name] = text  # so that it follows the parameters that a run overrides
            else:
                self.parameters[name] = self.values[name]

    def read_species(self) -> dict[str, tuple[str, float]]:
        """Each one's amount, as text and as a number."""
        amounts = {}
        for line in self.entries("species", 3, "a number, a pattern and an amount"):
            number, pattern = line.fields[:2]
            if number in self.names:
                raise line.error(f"Two species have the number {number}. Generate the network again.")
            name = self.names[number] = self.prefix + number
            text = self.expression(line, line.fields[2:])
            self.labels[name], amounts[name] = pattern, (text, self.value(line, text))
            if amounts[name][1] < 0:
                raise line.error(f"The amount of {brief(pattern)} is negative. Check it.")
            if re.match(r"(@\w+::?)?\$", pattern):
                self.fixed.add(name)
        return amounts

    def species(self, line: Line, field: str) -> list[str]:
        try:
            return [self.names[number] for number in field.split(",") if number != "0"]
        except KeyError as error:
            raise line.error(f"There is no species with the number {brief(error.args[0])}. Check the line.") from None

    def read_groups(self, reading: Reading) -> None:
        for line in self.entries("functions", 3, "a number, a name with (), and an expression"):
            text = self.expression(line, line.fields[2:])
            for name in (name for name in re.findall(NAME, text) if self.groups.get(name, name) != name):
                raise line.error(
                    f"{name!r} is both a parameter and a group, so this function is ambiguous. Rename one."
                )
            self.derived[self.new_name(line)] = self.in_units(text, reading)
        for line in self.entries("groups", 2, "a number, a name and a list of species"):
            terms = []
            for term in filter(None, "".join(line.fields[2:]).split(",")):
                weight, _, number = term.rpartition("*")
                if weight and not re.fullmatch(r"[0-9]+(\.[0-9]*)?", weight):
                    raise line.error(f"Cannot read {brief(term)}. Write a species' number, or a weight and one: 2*17.")
                terms += [f"{weight} * {name}" if weight else name for name in self.species(line, number)]
            self.derived[self.new_name(line, self.groups[line.fields[1]])] = " + ".join(terms) or "0"

    def in_units(self, text: str, reading: Reading) -> str:
        """A group counts molecules, and a formula means its amount in the file's units."""
        if reading.scale is None:
            return text
        groups = set(self.groups.values())
        return re.sub(rf"\b{NAME}", lambda name: reading.amount(name[0]) if name[0] in groups else name[0], text)

    def rate(self, line: Line, reactants: list[str], reading: Reading) -> str:
        seen: collections.Counter[str] = collections.Counter()
        counts = []
        for name in reactants:  # each molecule of a pair has one partner fewer than there are
            counts.append(f"({name} - {seen[name]})" if seen[name] else name)
            seen[name] += 1
        written, *constants = line.fields[3:]
        factor, times, law = written.rpartition("*")
        if law in _SATURATING and constants:
            if len(constants) != _SATURATING[law] or len(reactants) < 1 + (law == "MM"):
                raise line.error(f"{law} takes {_SATURATING[law]} constants and a substrate. Write it as a function.")
            k, half, *power = (f"({self.expression(line, [constant])})" for constant in constants)
            substrate = reading.amount(reactants[0])
            if law == "MM":  # the substrate that is free of the enzyme saturates it
                excess = f"({substrate} - {half} - {reading.amount(reactants[1])})"
                substrate = f"(({excess} + sqrt({excess}^2 + 4 * {half} * {substrate})) / 2)"
            if power:
                substrate, half = f"{substrate}^{power[0]}", f"{half}^{power[0]}"
            k = f"({self.expression(line, [factor])}) * {k}" if times else k
            constant, counts = f"{k} * {substrate} / ({half} + {substrate})", counts[1:]
        else:
            constant = self.in_units(self.expression(line, line.fields[3:]), reading)
            constant = constant if re.fullmatch(r"[\w.*]+", constant) else f"({constant})"
        if reading.scale is not None and len(counts) != 1:
            constant += f" * {reading.scale ** (1 - len(counts))!r}"
        return " * ".join([constant, *counts])

    def reactions(self, reading: Reading) -> Iterator[str]:
        for line in self.entries("reactions", 4, "a number, reactants, products and a rate"):
            reactants, products = (self.species(line, field) for field in line.fields[1:3])
            left, right = (
                " + ".join(name for name in side if name not in self.fixed) for side in (reactants, products)
            )
            yield f"{left} -> {right}; {self.rate(line, reactants, reading)}"


def from_net(text: str, options: Options, counted: Collection[str]) -> Imported:
    """`counted` are the species whose initial counts the user gives."""
    reader = _Reader(_blocks(text))
    reader.read_parameters()
    amounts = reader.read_species()
    numbers = {name: value for name, (_, value) in amounts.items() if name not in counted}
    by_pattern = {reader.labels[name]: value for name, value in numbers.items()}
    if options.scale is not None:
        reading = scaled(options.scale, by_pattern)
    elif _IN_CONCENTRATIONS.search(text):
        raise needs_a_scale("The file's amounts are concentrations.", by_pattern)
    else:
        reading = read_counts(by_pattern)
    reader.read_groups(reading)
    reactions = list(reader.reactions(reading))
    spec: dict[str, object] = {
        "reactions": reactions,
        "initial": {name: reading.whole(text) for name, (text, _) in amounts.items() if text != "0"},
        "parameters": reader.parameters,
        "derived": reader.derived,
        "species": list(amounts),
    }
    lost = set(reading.lost)
    stuck = never_made([name for name in numbers if reader.labels[name] in lost], reactions)
    reasons = [lost_for_good(name, reading.blurred[reader.labels[name]]) for name in stuck[:1]]
    return Imported(spec, reading, reader.labels, reasons, counts_pairs=True)
