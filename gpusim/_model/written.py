"""A model as it was written, with its tables read and its names bound. A run's parameters are not in it yet."""

import dataclasses
import functools
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._errors import ModelError, brief, check_choice, near_misses, suggestion
from .._expressions import Node, Op, node, number, walk
from .._expressions.parser import parse_expression
from .._expressions.reactions import Reaction, parse_reaction
from .branches import bind_reaction
from .cells.axes import DIMENSIONS, Axes, Axis, read_axes
from .cells.matrices import Matrix
from .cells.mobility import Flows, read_mobility
from .checks import Spec, as_list, as_mapping, as_names, as_text, check_keys, is_list, whole_counts
from .events import Event, bind_event, mentioned_in, plain_event
from .inputs.chance_tables import read_chances
from .inputs.dates import Calendar, read_date
from .inputs.matrix_sources import read_coupling
from .inputs.table_reader import PATCH
from .observations import Observation, bind_observation, parsed_parts, plain_observation
from .parts import INITIAL, schedule_of, schedule_place, with_value_at
from .scope import Scope
from .stages import Stages
from .value import Context, Schedule, Value
from .values import read_parameter, read_value

MAX_SIZE = 50_000_000  # (species + reactions) × cells
KEYS = (
    *("reactions", "initial", "parameters", "derived", "events", "species", "stages"),
    *("patches", "strata", "mobility", "matrices", "start_date", "observations", "priors", "imported"),
)
_MOST_SUSPECTS = 200  # species that are compared with all others for a slip; a model with more was not typed by hand


@dataclass(frozen=True, eq=False)
class Written:
    context: Context
    scope: Scope
    species: tuple[str, ...]
    reactions: tuple[Reaction, ...]
    stages: Stages
    initial: dict[str, Value | str]
    parameters: dict[str, Value]
    derived: dict[str, str]
    events: tuple[Event, ...]
    event_specs: tuple[Spec, ...]
    matrices: dict[str, tuple[Axis, Matrix]]
    mobility: tuple[Flows, ...]
    observations: dict[str, Observation]
    observation_specs: dict[str, str | dict[str, object]]
    priors: dict[str, str]
    # Whether it came from SBML, Antimony or BioNetGen. Such a file also states an ODE, which knows nothing of whole
    # molecules, and in which a reaction does not stop for lack of a reactant.
    is_imported: bool
    counts_pairs: bool  # whether its A (A − 1) stands for the A² of the file's ODE
    why_no_paths: str  # the message for the stochastic methods, if only the file's ODE can be run; or else empty
    ambiguity: str | None  # see `Network.check_can_run`
    baseline: dict[str, Value] = dataclasses.field(default_factory=dict)  # where it differs from `parameters`
    overridden: tuple[str, ...] = ()  # the parameters and initial counts that a run was given
    _texts: dict[str, str] = dataclasses.field(default_factory=dict)  # shared by copies with other parameters

    @property
    def axes(self) -> Axes:
        return self.context.axes

    @property
    def shown_parameters(self) -> list[str]:
        """Those that events set, and so are part of a path. A leading _ marks one as mere bookkeeping."""
        leaves = dict.fromkeys(leaf for event in self.events for leaf in event.assignments)
        return [leaf.value for leaf in leaves if leaf.op == Op.PARAMETER and not leaf.value.startswith("_")]

    def unrounded(self, count: Node) -> Node:
        """An initial count or an event's, as the ODE of an imported file has it: without its round(...)."""
        if self.is_imported and count.op == Op.FLOOR and count.args[0].op == Op.ADD:
            amount, *others = count.args[0].args
            if others == [number(0.5)]:
                return amount
        return count

    def value_of(self, name: str) -> Value | None:
        """Of a parameter, or of a part as `parts.py` names it. A count that is an expression counts as 0."""
        if place := schedule_place(self.parameters, name):
            whole = self.parameters[place[0]]
            return Value(whole.axes, schedule_of(whole).values[place[1]])
        if name in [f"{species}.{INITIAL}" for species in self.species]:
            count = self.initial[name.partition(".")[0]]
            return Value(self.axes.names, np.zeros(self.axes.shape)) if isinstance(count, str) else count
        return self.parameters.get(name)

    def with_parameters(self, values: Mapping[str, object]) -> "Written":
        if not values:
            return self
        parameters, initial = dict(self.parameters), dict(self.initial)
        for name, spec in values.items():
            whole, _, part = name.partition(".")
            if part == INITIAL:
                initial[whole] = read_counts(whole, spec, self.context, "initial count")
            elif part:
                new, axes = read_parameter(name, spec, self.context), parameters[whole].axes
                if isinstance(new.content, Schedule) or not set(new.axes) <= set(axes):
                    raise ModelError(f"{name!r} is one value of a schedule, and cannot vary more than the others do.")
                content = self.axes.widened(new.content, new.axes, axes)
                parameters[whole] = with_value_at(parameters[whole], int(part), content)
            else:
                parameters[name] = read_parameter(name, spec, self.context)
        texts = {} if any(name.endswith(f".{INITIAL}") for name in values) else self._texts
        wholes = [name if name.endswith(f".{INITIAL}") else name.partition(".")[0] for name in values]
        overridden = tuple(dict.fromkeys([*self.overridden, *wholes]))
        return dataclasses.replace(self, parameters=parameters, initial=initial, overridden=overridden, _texts=texts)

    def with_baseline(self, values: object) -> "Written":
        if not isinstance(values, Mapping) or not values:
            raise ModelError(
                f"`baseline` must give the values of the parameters that differ in it, as in {{'beta': 0.3}}; "
                f"found {brief(values)}."
            )
        for name, spec in values.items():
            if name in self.scope.tables:
                raise ModelError(
                    f"The table {name!r} cannot differ in a baseline. Write Table(a, b, ...), and vary those."
                )
            check_choice("parameter in `baseline`", name, self.parameters)
            if (isinstance(spec, Mapping) and "along" in spec) or (is_list(spec) and not self.axes):
                raise ModelError(f"The baseline has one value of {name!r}. Sweep the scenarios in `parameters`.")
        baseline = {name: read_parameter(name, spec, self.context) for name, spec in values.items()}
        return dataclasses.replace(self, baseline=baseline)

    @property
    def parameter_specs(self) -> dict[str, object]:
        specs = {name: value.to_spec(self.axes) for name, value in self.parameters.items()}
        return specs | {name: list(chances) for name, chances in self.scope.tables.items()}

    @functools.cached_property
    def spec_as_json(self) -> str:
        """Every result records it. A large matrix takes as long to write as one path to run, so that is done once."""
        if not self._texts:
            self._texts.update({key: json.dumps(value) for key, value in self.spec.items()})
        parameters = json.dumps(self.parameter_specs)
        return (
            "{"
            + ", ".join(f'"{key}": {text}' for key, text in (self._texts | {"parameters": parameters}).items())
            + "}"
        )

    @functools.cached_property
    def spec(self) -> dict[str, object]:
        """The arguments that rebuild this model with no file at hand. Keys that it does not use are left out."""
        axes = self.axes
        spec: dict[str, object] = {
            "reactions": [reaction.text for reaction in self.reactions],
            "species": list(self.species),
            "initial": {name: x if isinstance(x, str) else x.to_spec(axes) for name, x in self.initial.items()},
            "parameters": self.parameter_specs,
            "derived": self.derived,
            "events": list(self.event_specs),
        }
        if PATCH in axes.names:
            spec["patches"] = axes[PATCH].to_spec()
        if axes:
            spec["matrices"] = {
                name: matrix.to_spec(axis) | ({} if axis.name == PATCH else {"over": axis.name})
                for name, (axis, matrix) in self.matrices.items()
            }
        mobility = [flows.to_spec() for flows in self.mobility]
        of_a_file = {"why_no_paths": self.why_no_paths} | ({"counts_pairs": True} if self.counts_pairs else {})
        optional = {
            "mobility": mobility[0] if len(mobility) == 1 else mobility,
            "strata": {axis.name: axis.to_spec() for axis in axes if axis.name != PATCH},
            "stages": self.stages.counts,
            "start_date": self.context.calendar.to_spec(),
            "observations": self.observation_specs,
            "priors": self.priors,
            "imported": of_a_file if self.is_imported else None,
        }
        return spec | {key: value for key, value in optional.items() if value}


def read_model(spec: Spec, folder: Path) -> Written:
    """`spec` has the keys `KEYS`."""
    initial, parameters, derived, matrices = (
        as_mapping(key, spec.get(key)) for key in ("initial", "parameters", "derived", "matrices")
    )
    declared = as_names("species", spec.get("species"))
    reactions = _parse_reactions(
        as_list("reactions", spec.get("reactions")), {*initial, *parameters, *derived, *declared}
    )
    start_date = spec.get("start_date")
    calendar = Calendar(None if start_date is None else read_date(start_date, "`start_date`"))
    context = Context(read_axes(spec.get("patches"), spec.get("strata"), folder), calendar, folder)
    if not context.axes and (matrices or spec.get("mobility") is not None):
        raise ModelError("`mobility` and `matrices` need `patches` or `strata`: a count, a list of names or a table.")
    couplings = {name: read_coupling(name, matrix, context.axes, folder) for name, matrix in matrices.items()}
    texts = {name: as_text(text, f"derived {name!r}") for name, text in derived.items()}
    definitions = {name: parse_expression(text, f"derived {name!r}") for name, text in texts.items()}
    event_specs = [plain_event(event, calendar) for event in as_list("events", spec.get("events"))]
    observed = as_mapping("observations", spec.get("observations"))
    observation_specs = {name: plain_observation(name, law) for name, law in observed.items()}

    roots = [*(root for reaction in reactions for root in reaction.roots), *definitions.values()]
    roots += [root for event in event_specs for root in mentioned_in(event)]
    roots += [root for name, law in observation_specs.items() for root in parsed_parts(name, law).values()]
    parts = list(walk(*roots))
    read = {part.value for part in parts if part.op == Op.NAME}
    drawn = [
        parse_expression(text, f"the initial count of {name!r}")
        for name, text in initial.items()
        if isinstance(text, str) and "Table" in text
    ]
    tabled = _table_names([*parts, *walk(*drawn)])
    tables = {name: read_chances(name, value, folder) for name, value in parameters.items() if name in tabled}
    values = {name: read_parameter(name, value, context) for name, value in parameters.items() if name not in tabled}
    species = _find_species(reactions, initial, declared, read)
    if not (species or event_specs or derived):
        raise ModelError("The model has no species. Add `reactions`, such as 'S -> I; beta * S * I / N', or `events`.")
    imported = as_mapping("imported", spec.get("imported"))
    check_keys("`imported`", imported, ["why_no_paths", "counts_pairs"])
    stages = Stages(spec.get("stages"), reactions)
    if (len(species) + len(reactions) + 2 * sum(stages.counts.values())) * context.axes.cells > MAX_SIZE:
        raise ModelError(
            f"(species + reactions) × cells is over the limit of {MAX_SIZE:,}. Use fewer patches or strata."
        )
    kinds = _kinds(
        context, {Op.SPECIES: species, Op.PARAMETER: list(parameters), Op.MATRIX: list(couplings)}, list(texts)
    )
    matrix_axes = {name: axis.name for name, (axis, _) in couplings.items()}
    scope = Scope(context.axes, calendar, kinds, definitions, matrix_axes, _by_name(reactions), tables)
    observations = {name: bind_observation(name, law, scope) for name, law in observation_specs.items()}
    scope.reports = {name: found.draw for name, found in observations.items() if found.draw is not None}
    counts = {
        name: count if isinstance(count, str) else read_counts(name, count, context, "initial count")
        for name, count in {**dict.fromkeys(species, 0), **initial}.items()
    }
    return Written(
        context=context,
        scope=scope,
        species=tuple(species),
        reactions=tuple(bind_reaction(reaction, scope, k) for k, reaction in enumerate(reactions)),
        stages=stages,
        initial=counts,
        parameters=values,
        derived=texts,
        events=tuple(bind_event(event, scope, [*species, *values], k) for k, event in enumerate(event_specs)),
        event_specs=tuple(event_specs),
        matrices=couplings,
        mobility=tuple(read_mobility(spec.get("mobility"), context, species)),
        observations=observations,
        observation_specs=observation_specs,
        priors={
            name: as_text(law, f"the prior of {brief(name)}")
            for name, law in as_mapping("priors", spec.get("priors")).items()
        },
        is_imported=bool(imported),
        counts_pairs=bool(imported.get("counts_pairs")),
        why_no_paths=str(imported.get("why_no_paths", "")),
        ambiguity=_mistyped_species(species, {*initial, *declared, *read}),
    )


def _find_species(reactions: Sequence[Reaction], initial: Spec, declared: list[str], read: set[str]) -> list[str]:
    reacting = dict.fromkeys(name for reaction in reactions for name in (*reaction.reactants, *reaction.made))
    for name in initial:
        if reactions and name not in reacting and name not in read and name not in declared:
            raise ModelError(f"`initial` sets {name!r}, which no reaction uses.{suggestion(name, reacting)}")
    return as_names("species", list(dict.fromkeys([*declared, *reacting, *initial])))


def _mistyped_species(species: Sequence[str], meant: set[str]) -> str | None:
    """A mistyped name in a reaction makes a new species, which nothing else mentions."""
    for name in [name for name in species if name not in meant][:_MOST_SUSPECTS]:
        for other in near_misses(name, [other for other in species if other in meant]):
            if not _are_a_series(name, other):
                return (
                    f"The species {name!r} is in no rate and has no initial count. Did you mean {other!r}? "
                    f"If {name!r} is right, list it under `species`."
                )
    return None


def _are_a_series(name: str, other: str) -> bool:
    """Whether two names differ by a letter that labels them, as ProteinA and ProteinB do, or dead_m and dead_f."""
    stems = {re.sub(r"(?<=[a-z])[A-Z]$|_\w$", "", one) for one in (name, other)}
    return len(stems) == 1 and name.casefold() != other.casefold()


def _kinds(context: Context, groups: Mapping[Op, Sequence[str]], derived: Sequence[str]) -> dict[str, Op]:
    words: dict[str, str] = {name: "an axis" for name in context.axes.names if name != PATCH}
    dimensions = (*DIMENSIONS, "date") if context.calendar.start else DIMENSIONS
    for word, names in [*((kind.value, names) for kind, names in groups.items()), ("derived", derived)]:
        for name in names:
            if words.setdefault(name, word) != word:
                raise ModelError(f"The name {name!r} is used twice, as {words[name]} and as {word}. Rename one.")
            if name in dimensions and word in ("species", "derived"):
                raise ModelError(f"{name!r} is the name of a dimension of the results. Rename the {word}.")
    return {name: kind for kind, names in groups.items() for name in names}


def _by_name(reactions: Sequence[Reaction]) -> dict[str, Reaction]:
    names = [reaction.name for reaction in reactions if reaction.name]
    if len(set(names)) < len(names):
        raise ModelError(f"Two reactions have the name {max(names, key=names.count)!r}. Rename one.")
    return {reaction.name: reaction for reaction in reactions if reaction.name}


def _parse_reactions(texts: list[object], names: set[str]) -> list[Reaction]:
    """Whether `after` is a name has to be known first, and it may be a species that only a reaction mentions."""
    if any(isinstance(text, str) and re.search(r"\bafter\b(?!\s*:)[^;]*;", text) for text in texts):
        names = names | {"after"}
    return [parse_reaction(text, names) for text in texts]


def _table_names(parts: Sequence[Node]) -> set[str]:
    tables = [part for part in parts if part.op == Op.DRAW and part.value.law == "Table"]
    return {table.args[0].value for table in tables if len(table.args) == 1 and table.args[0].op == Op.NAME}


def read_counts(name: str, spec: object, context: Context, noun: str) -> Value:
    value = read_value(name, f"The {noun} of {name!r}", spec, context, 0)
    if isinstance(value.content, Schedule):
        raise ModelError(f"The {noun} of {name!r} cannot be a schedule. Use an event to set a count later.")
    too_large = isinstance(spec, int) and spec > 2**53  # as a float it could round to the limit
    return Value(value.axes, whole_counts(name, spec if isinstance(spec, int) and too_large else value.content, noun))


def given(name: str) -> Node:
    return node(Op.GIVEN, value=name)
