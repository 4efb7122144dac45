"""The model that a user writes."""

import copy
import graphlib
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import ModelError, brief, check_choice, check_whole, near_misses, suggestion
from .expression import REDUCTIONS, TIME, TRACKERS, Node, contains, evaluate, fold, node, number, truth, walk, where
from .matrices import SOURCE_KEYS, Matrix, as_options, read_coupling, read_matrix
from .parser import NAME, Reaction, parse_expression, parse_reaction
from .patches import Patches, check_flag, check_keys
from .values import Schedule, Value, read_value, value_spec

MAX_NAMES = 20_000  # of reactions, and of each kind of name
MAX_CELLS = 50_000_000  # (species + reactions) × patches
DIMENSIONS = ("trajectory", "time", "patch", "statistic", "observable")
_CONSTANTS = {
    "t": TIME,
    "pi": number(math.pi),
    "e": number(math.e),
    "true": truth(number(1)),
    "false": truth(number(0)),
}


@dataclass(frozen=True)
class Event:
    text: str
    trigger: Node
    assignments: dict[str, Node]
    at_start: bool  # whether a trigger that is true at t = 0 fires
    snapshot: bool  # whether values are taken before any event of the same moment acts


def _mapping(what: str, value: Any) -> dict[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise ModelError(f"`{what}` must map names to values, as in {{'X': 1}}; found {brief(value)}.")
    _check_names(what, list(value or {}))
    return dict(value or {})


def _sequence(what: str, value: Any) -> list[Any]:
    if isinstance(value, str | bytes | Mapping) or not (value is None or np.iterable(value)):
        raise ModelError(f"`{what}` must be a list; found {brief(value)}.")
    items = [] if value is None else list(value)
    check_whole(f"The length of `{what}`, by its limit,", len(items), 0, MAX_NAMES)
    return items


def _check_names(what: str, names: Sequence[Any]) -> None:
    for name in _sequence(what, names):
        if not isinstance(name, str) or not re.fullmatch(NAME, name) or name in ("and", "or", "not"):
            raise ModelError(
                f"{brief(name)} in `{what}` is not a name. Use letters, digits and _, with a letter first."
            )


def _text(value: Any) -> Any:
    """A number means what the same digits mean in quotation marks."""
    return str(value) if isinstance(value, int | float | np.integer | np.floating) and -1e308 < value < 1e308 else value


class Model:
    """A reaction network, well mixed or repeated over patches. `docs/models.md` gives every form of each argument.

    Args:
        reactions: Lines such as ``"infection: S -> I; beta * S * I / N"``. The rate is the total propensity.
        initial: Counts at t = 0. A species that is left out starts at 0.
        parameters: Numbers, values by patch, or schedules in time.
        derived: Named expressions, for use in rates; results hold them too.
        events: Mappings with ``time`` or ``when``, and ``set``.
        patches: A count, names, ``{"lattice": [10, 10]}``, or a table's path.
        mobility: Rates at which individuals move between patches.
        matrices: Matrices that rates apply with ``@``.
        species: Species to list first, including any that nothing else mentions.
        folder: Where relative paths of tables start.
    """

    def __init__(
        self,
        reactions: Sequence[str],
        initial: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        *,
        derived: Mapping[str, Any] | None = None,
        events: Sequence[Mapping[str, Any]] | None = None,
        patches: Any = None,
        mobility: Any = None,
        matrices: Mapping[str, Any] | None = None,
        species: Sequence[str] | None = None,
        folder: str | Path = ".",
    ) -> None:
        initial, parameters = _mapping("initial", initial), _mapping("parameters", parameters)
        derived, matrices = _mapping("derived", derived), _mapping("matrices", matrices)
        parsed = [parse_reaction(text) for text in _sequence("reactions", reactions)]
        self._folder = Path(folder)
        self._patches = None if patches is None else Patches(patches, self._folder)
        if self._patches is None and (matrices or mobility is not None):
            raise ModelError("`mobility` and `matrices` need `patches`: a count, a list of names or a table.")
        self._matrices = {
            name: read_coupling(name, spec, self._patches, self._folder)
            for name, spec in matrices.items()
            if self._patches
        }
        self._parameters = {name: self._read_parameter(name, spec) for name, spec in parameters.items()}
        self._derived_text = {name: _text(text) for name, text in derived.items()}
        definitions = {name: parse_expression(text, f"derived {name!r}") for name, text in self._derived_text.items()}
        self._event_specs = [self._read_event(spec) for spec in _sequence("events", events)]
        self._species = self._find_species(parsed, definitions, initial, _sequence("species", species))
        self._reaction_names = [reaction.name for reaction in parsed]
        self._scope = self._build_scope(definitions)
        self._reactions = [
            Reaction(r.text, r.name, r.reactants, r.products, self._resolve(r.rate, f"the reaction {brief(r.text)}"))
            for r in parsed
        ]
        for reaction in self._reactions:
            if contains(reaction.rate, *TRACKERS, "firings"):
                raise ModelError(f"The rate of {brief(reaction.text)} uses the path's history. Count it in a species.")
        self._events = [self._resolve_event(spec) for spec in self._event_specs]
        self._read_initial(initial)
        self._read_mobility(mobility)
        self._warn_of_near_misses(initial, species or ())
        self._warn_of_early_events({})

    @property
    def species(self) -> tuple[str, ...]:
        return tuple(self._species)

    @property
    def parameters(self) -> dict[str, Any]:
        """A copy of the parameters' values. To change one, pass `parameters` to a run."""
        return {name: value_spec(value) for name, value in self._parameters.items()}

    @property
    def patches(self) -> tuple[Any, ...] | None:
        return tuple(self._patches.names) if self._patches else None

    def __repr__(self) -> str:
        patches = f" in {len(self._patches):,} patches" if self._patches else ""
        return f"<gpusim.Model: {len(self._species)} species, {len(self._reactions)} reactions{patches}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return from_spec, (self._spec(),)

    @property
    def _size(self) -> int:
        return len(self._patches) if self._patches else 1

    def _spec(self, counts_as_such: bool = True) -> dict[str, Any]:
        """The arguments that rebuild this model with no file at hand. Format 1 stored head counts as rates."""
        spec: dict[str, Any] = {
            "reactions": [reaction.text for reaction in self._reactions],
            "species": list(self._species),
            "initial": self._initial_specs,
            "parameters": self.parameters,
            "derived": self._derived_text,
            "events": self._event_specs,
        }
        if self._patches:
            spec["patches"] = self._patches.to_spec()
            spec["matrices"] = {name: matrix.to_spec(self._patches) for name, matrix in self._matrices.items()}
            if self._links is not None:
                spec["mobility"] = {**self._links.to_spec(self._patches), "rate": self._mobility_text}
            if self._flows is not None and counts_as_such:
                spec["mobility"] |= {**self._flows.to_spec(self._patches), "kind": "counts"}
        return spec

    def _read_parameter(self, name: str, spec: Any) -> Value:
        if isinstance(spec, str):
            try:
                spec = float(spec)
            except ValueError:
                raise ModelError(
                    f"The parameter {name!r} is {brief(spec)}. Put an expression under `derived`."
                ) from None
        return read_value(name, f"The parameter {name!r}", spec, self._patches, self._folder, None)

    def _with_parameters(self, values: Mapping[str, Any]) -> "Model":
        other = object.__new__(Model)
        other.__dict__.update(self.__dict__)
        other._parameters = self._parameters | {name: self._read_parameter(name, spec) for name, spec in values.items()}
        return other

    @staticmethod
    def _read_event(spec: Any) -> dict[str, Any]:
        if not isinstance(spec, Mapping) or ("time" in spec) == ("when" in spec):
            raise ModelError(f"An event needs `set`, and either `time` or `when`; found {brief(spec)}.")
        check_keys("an event", spec, ("time", "when", "set", "at_start", "snapshot"), ("set",))
        assignments = {name: _text(value) for name, value in _mapping("set", spec["set"]).items()}
        return {**spec, **({"time": _text(spec["time"])} if "time" in spec else {}), "set": assignments}

    def _resolve_event(self, spec: Mapping[str, Any]) -> Event:
        text = f"the event at {spec['time']}" if "time" in spec else f"the event when {spec['when']}"
        trigger = self._expression(spec.get("time", spec.get("when")), text)
        for name in spec["set"]:
            check_choice(f"species or parameter, set by {text},", name, [*self._species, *self._parameters])
        assignments = {name: self._expression(value, text) for name, value in spec["set"].items()}
        flags = [check_flag(key, spec.get(key, usual)) for key, usual in (("at_start", True), ("snapshot", False))]
        return Event(text, trigger <= TIME if "time" in spec else truth(trigger), assignments, *flags)

    def _find_species(
        self, reactions: list[Reaction], definitions: dict[str, Node], initial: dict[str, Any], declared: list[str]
    ) -> list[str]:
        reacting = [name for reaction in reactions for name in reaction.reactants | reaction.products]
        _check_names("species", declared)
        texts = [text for e in self._event_specs for text in (e.get("when", "0"), *e["set"], *e["set"].values())]
        roots = [*(r.rate for r in reactions), *definitions.values(), *(parse_expression(t, "an event") for t in texts)]
        known = {*declared, *reacting, *(part.value for part in walk(*roots) if part.op == "name")}
        for name in initial:
            if name not in known:
                raise ModelError(
                    f"`initial` sets {name!r}, which no reaction uses.{suggestion(name, dict.fromkeys(reacting))}"
                )
        species = list(dict.fromkeys([*declared, *reacting, *initial]))
        if not species:
            raise ModelError("The model has no species. Add a reaction, such as 'S -> I; beta * S * I / N'.")
        _check_names("species", species)
        if (len(species) + len(reactions)) * self._size > MAX_CELLS:
            raise ModelError(f"(species + reactions) × patches is over the limit of {MAX_CELLS:,}. Use fewer patches.")
        return species

    def _build_scope(self, definitions: dict[str, Node]) -> dict[str, Node]:
        kinds: dict[str, str] = {}
        groups = {
            "species": self._species,
            "parameter": self._parameters,
            "matrix": self._matrices,
            "derived": definitions,
        }
        for kind, names in groups.items():
            for name in names:
                if kinds.setdefault(name, kind) != kind:
                    raise ModelError(f"The name {name!r} is used twice, as {kinds[name]} and as {kind}. Rename one.")
                if name in DIMENSIONS and kind in ("species", "derived"):
                    raise ModelError(f"{name!r} is the name of a dimension of the results. Rename the {kind}.")
        labels = [name for name in self._reaction_names if name]
        if len(set(labels)) < len(labels):
            raise ModelError(f"Two reactions have the name {max(labels, key=labels.count)!r}. Rename one.")
        self._scope = _CONSTANTS | {name: node(kind, value=name) for name, kind in kinds.items()}
        needs = {
            name: [part.value for part in walk(root) if part.op == "name" and part.value in definitions]
            for name, root in definitions.items()
        }
        for name in _in_order(needs, "derived quantities"):
            self._scope[name] = self._resolve(definitions[name], f"derived {name!r}")
        return self._scope

    def _expression(self, text: Any, what: str) -> Node:
        return self._resolve(parse_expression(text, what), what)

    def _resolve(self, root: Node, what: str) -> Node:
        """Replace names with what they stand for."""

        def visit(part: Node, args: list[Node]) -> Node:
            if part.op == "name":
                if part.value not in self._scope:
                    hint = suggestion(
                        part.value, [name for name in self._scope if self._scope[name] is not _CONSTANTS.get(name)]
                    )
                    raise ModelError(f"Undefined name {brief(part.value)} in {what}.{hint}")
                return self._scope[part.value]
            matrices = [arg for arg in args if arg.op == "matrix"]
            if part.op == "matmul" and len(matrices) == 1:
                vector = args[1] if args[0] is matrices[0] else args[0]
                return node("couple", vector, value=(matrices[0].value, args[0] is not matrices[0]))
            if part.op == "matmul" or matrices:
                raise ModelError(
                    f"In {what}, write a matrix as (M @ x) or (x @ M), in brackets, with M from `matrices`."
                )
            if part.op == "in_patch":
                if self._patches is None:
                    raise ModelError(f"A patch is named in {what}, but the model has no `patches`.")
                return node(
                    "sum_over", where(truth(node("is_patch", value=self._patches.index(part.value, what))), args[0], 0)
                )
            if part.op == "firings":
                check_choice(f"reaction's name, in {what},", part.value, filter(None, self._reaction_names))
            if part.op == "var":
                raise ModelError(f"In {what}: var(...) can only be the whole of a quantity to estimate.")
            if part.op in REDUCTIONS and self._patches is None:
                return args[0]
            return part.with_args(args)

        result = fold(root, visit)
        if result.op == "matrix":
            raise ModelError(f"In {what}, the matrix {result.value!r} needs a vector: write {result.value} @ x.")
        return result

    def _read_initial(self, initial: dict[str, Any]) -> None:
        self._initial_specs: dict[str, Any] = {}
        self._initial_values: dict[str, Any] = {}
        roots = {}
        for name in self._species:
            spec, what = initial.get(name, 0), f"The initial count of {name!r}"
            if isinstance(spec, str):
                roots[name] = self._expression(spec, f"the initial count of {name!r}")
                if contains(roots[name], "time", "firings", *TRACKERS):
                    raise ModelError(f"{what} can use parameters and other initial counts, but not time.")
            else:
                value = read_value(name, what, spec, self._patches, self._folder, 0)
                if isinstance(value, Schedule):
                    raise ModelError(f"{what} cannot be a schedule. Use an event to set a count later.")
                check_counts(name, spec if isinstance(spec, int) and spec > 2**53 else value)
                self._initial_values[name], spec, roots[name] = value, value_spec(value), node("given", value=name)
            self._initial_specs[name] = spec
        self._initial: dict[str, Node] = {}
        needs = {name: [part.value for part in walk(root) if part.op == "species"] for name, root in roots.items()}
        for name in _in_order(needs, "initial counts"):
            self._initial[name] = fold(
                roots[name],
                lambda part, args: self._initial[part.value] if part.op == "species" else part.with_args(args),
            )
            if isinstance(self._initial_specs[name], str):
                check_counts(name, self._constant(self._initial[name]))

    def _read_mobility(self, spec: Any) -> None:
        self._links: Matrix | None = None
        self._flows: Matrix | None = None
        self._mobility: dict[str, Node] = {}
        if spec is None or self._patches is None:
            return
        spec = as_options(spec)
        check_keys("`mobility`", spec, (*SOURCE_KEYS, "rate", "species", "kind"))
        links = read_matrix("`mobility`", spec, self._patches, self._folder)
        links = links.scaled(links.rows != links.columns)
        if "file" in spec and "kind" not in spec and links.values.max(initial=0) > 1 and not (links.values % 1).any():
            raise ModelError(f'{spec["file"]} holds whole numbers. Give `mobility` kind = "counts" or kind = "rates".')
        if check_choice("kind of mobility", spec.get("kind", "rates"), ("rates", "counts")) == "counts":
            self._flows = links
            links = self._rates_of_flows(self._people()[0])
        rate = spec.get("rate", 1)
        if isinstance(rate, Mapping) and "species" in spec:
            raise ModelError("`mobility` takes `species`, or a `rate` for each species, but not both.")
        movers = list(rate) if isinstance(rate, Mapping) else _sequence("species", spec.get("species", self._species))
        self._mobility_text = {
            check_choice("species in `mobility`", name, self._species): _text(
                rate[name] if isinstance(rate, Mapping) else rate
            )
            for name in movers
        }
        self._mobility = {
            name: self._expression(text, "the mobility rate") for name, text in self._mobility_text.items()
        }
        if any(contains(root, "species", "firings", *TRACKERS) for root in self._mobility.values()):
            raise ModelError(
                "The mobility rate can use parameters and t, but not counts. An event can set a parameter."
            )
        self._links = links

    def _people(self, known: Mapping[Node, Any] | None = None) -> np.ndarray:
        """In each patch at the start, with any sweep on the first axis."""
        return np.zeros((1, self._size)) + sum(self._constant(root, known) for root in self._initial.values())

    def _rates_of_flows(self, people: np.ndarray) -> Matrix:
        assert self._flows is not None and self._patches is not None
        for origin in self._flows.rows[people[self._flows.rows] == 0]:
            raise ModelError(f"People leave the patch {self._patches.names[origin]!r}, which starts empty. Give rates.")
        return self._flows.scaled(1 / people[self._flows.rows])

    def _warn_of_near_misses(self, initial: Mapping[str, Any], declared: Sequence[str]) -> None:
        """A mistyped name in a reaction makes a new species, which nothing else mentions."""
        roots = [*(r.rate for r in self._reactions), *(self._scope[name] for name in self._derived_text)]
        roots += [root for event in self._events for root in (event.trigger, *event.assignments.values())]
        meant = {*initial, *declared, *(part.value for part in walk(*roots) if part.op == "species")}
        meant |= {name for event in self._events for name in event.assignments}
        for name in [name for name in self._species if name not in meant][:200]:
            for other in near_misses(name, [other for other in self._species if other in meant])[:1]:
                warnings.warn(
                    f"The species {name!r} is in no rate and has no initial count. Did you mean {other!r}? "
                    f"If {name!r} is right, list it under `species`.",
                    stacklevel=3,
                )

    def _warn_of_early_events(self, known: Mapping[Node, Any]) -> None:
        for spec, event in zip(self._event_specs, self._events, strict=True):
            if "time" not in spec or contains(event.trigger.args[0], "time", "species", "firings", *TRACKERS):
                continue
            if (earliest := np.min(self._constant(event.trigger.args[0], known))) < 0:
                warnings.warn(
                    f"The time of {event.text} is {earliest:g}, before the start, so it counts as due at t = 0. "
                    "If that is meant, write time = 0.",
                    stacklevel=3,
                )

    def _matrix(self, key: tuple[str, bool]) -> Matrix:
        return self._matrices[key[0]].transposed() if key[1] else self._matrices[key[0]]

    def _constant(self, root: Node, known: Mapping[Node, Any] | None = None) -> Any:
        """Evaluate with NumPy, with patches on the last axis. `known` overrides nodes; schedules count as at t = 0."""
        return evaluate(root, self._leaf, dict(known or {}))

    def _leaf(self, part: Node, args: list[Any]) -> Any:
        if part.op == "couple":
            return self._matrix(part.value).times(args[0])
        if part.op in REDUCTIONS:
            spread = np.broadcast_to(args[0], (*np.shape(args[0])[:-1], self._size))
            return getattr(np, part.op.removesuffix("_over"))(spread, axis=-1, keepdims=spread.ndim > 1)
        if part.op == "is_patch":
            return (np.arange(self._size) == part.value) * 1.0
        value = self._initial_values[part.value] if part.op == "given" else self._parameters[part.value]
        return value.at(0.0) if isinstance(value, Schedule) else np.asarray(value)


def _in_order(needs: Mapping[str, list[str]], what: str) -> list[str]:
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        raise ModelError(f"The {what} {brief(' -> '.join(error.args[1]))} are defined in a circle. Break it.") from None


def check_counts(name: str, values: Any) -> None:
    counts = np.asarray(values)
    with np.errstate(invalid="ignore"):
        bad = counts[~((counts >= 0) & (counts <= 2**53) & (counts % 1 == 0))]
    if bad.size:
        raise ModelError(
            f"The initial count of {name!r} is {bad.flat[0]}. Counts are whole numbers of individuals, from 0 to 2^53; "
            "for a fraction, write round(0.3 * N)."
        )


def from_spec(spec: Mapping[str, Any]) -> Model:
    return Model(**copy.deepcopy(dict(spec)))
