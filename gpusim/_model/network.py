"""A resolved model: what was written, with a run's parameters, over cells."""

import collections
import dataclasses
import functools
from collections.abc import Iterable, Mapping, MutableMapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._errors import ModelError, brief
from .._expressions import (
    HISTORY,
    REDUCTIONS,
    TIME,
    ZERO,
    Node,
    Op,
    combine,
    contains,
    evaluate,
    node,
    parameter,
    species,
    walk,
)
from .._expressions.algebra import substitute, zero_safe
from .._expressions.distributions import Draw, labelled, with_means
from .._expressions.parser import parse_expression
from .._expressions.reactions import Burst, Reaction
from .branches import Chances, arms_of, chances_of
from .cells.axes import Axes, Names
from .cells.coupling import JOINS, mask
from .cells.matrices import Matrix
from .cells.mobility import Flows, between_cells
from .checks import COUNT_ROUNDING, whole_counts
from .events import Event, Timing
from .inputs.dates import Calendar
from .parts import INITIAL, spelled_out
from .scope import Placing, Quantity, in_baseline, in_order
from .stages import Stages
from .sweep import CONSTANT, IN_BASELINE, Sweep
from .value import Schedule, Value
from .waits import Wait, find_waits
from .written import Written, given

Known = Mapping[Node, np.ndarray | float]


class Parameter(NamedTuple):
    axes: Names  # along which it may vary in this run, also by a sweep or an event
    value: np.ndarray | Schedule  # with the cells on the last axis, unless it is the same in all


class Mobility(NamedTuple):
    links: Matrix  # between cells, as rates for one individual
    scales: dict[str, Node]  # a factor for each species that moves


@dataclass(frozen=True, eq=False)
class Network:
    """Every expression in it is over cells. A species with stages appears as those, and `written` has its own name."""

    written: Written
    species: tuple[str, ...]
    reactions: tuple[Reaction, ...]  # those with a rate
    waits: tuple[Wait, ...]
    chances: tuple[Chances, ...]  # of the branches
    events: tuple[Event, ...]
    initial: dict[str, Node]
    given: dict[str, np.ndarray]  # the initial counts that are not expressions, by cell
    parameters: dict[str, Parameter]
    matrices: dict[str, Matrix]
    mobility: tuple[Mobility, ...]
    placing: Placing
    consulted: set[str] = dataclasses.field(default_factory=set)  # the parameters that `evaluate` has read
    early_event: str | None = None  # describes one from before t = 0, whose effect on a run from 0 is in doubt

    def check_can_run(self) -> None:
        """Refuse words that have two readings.

        A new run checks this, and `Model` does not: what an earlier release stored must open whatever it says.
        """
        for ambiguity in (self.written.ambiguity, *(event.ambiguity for event in self.events)):
            if ambiguity is not None:
                raise ModelError(ambiguity)
        if self.early_event is not None:
            raise ModelError(
                f"{self.early_event}, before the start, and the initial state may already show its effect. Give the "
                "event at_start = false if it does, or at_start = true to let it act once at t = 0."
            )

    @property
    def axes(self) -> Axes:
        return self.written.axes

    @property
    def cells(self) -> int:
        return self.axes.cells

    @property
    def calendar(self) -> Calendar:
        return self.written.context.calendar

    @property
    def stages(self) -> Stages:
        return self.written.stages

    @property
    def channels(self) -> int:
        """The ways for a path to jump in one cell."""
        return len(self.reactions) + len(self.hops)

    @property
    def firing(self) -> list[Reaction]:
        """All that can fire: the reactions with a rate, and the arms of the waits."""
        return [*self.reactions, *(arm for wait in self.waits for arm in wait.arms)]

    @functools.cached_property
    def bursts(self) -> list[Burst]:
        return list(dict.fromkeys(burst for reaction in self.firing for burst in reaction.bursts))

    @property
    def waiting(self) -> dict[str, list[Wait]]:
        """By species."""
        return {wait.source: [other for other in self.waits if other.source == wait.source] for wait in self.waits}

    def can_take(self, name: str) -> bool:
        """Whether anything but the end of a wait can take individuals out of a species in a cell."""
        is_set = any(species(name) in event.assignments for event in self.events)
        moves = any(name in mobility.scales for mobility in self.mobility)
        return is_set or moves or any(name in reaction.consumed for reaction in self.reactions)

    def is_settled_at_the_start(self, root: Node) -> bool:
        """Whether only parameters decide it, and none of those changes along a path."""
        changing = {*self._schedules, *map(parameter, self.set_by_events)}
        return not contains(root, Op.TIME, Op.SPECIES) and not changing.intersection(walk(root))

    @property
    def hops(self) -> list[tuple[int, str]]:
        """The channels that follow the reactions: the number of a mobility, and a species that it moves."""
        return [(which, name) for which, mobility in enumerate(self.mobility) for name in mobility.scales]

    @property
    def channel_rates(self) -> list[Node]:
        """That of a hop has yet to be multiplied by the rate of its link."""
        rates = [zero_safe(reaction.rate) for reaction in self.reactions]
        return rates + [self.mobility[which].scales[name] * species(name) for which, name in self.hops]

    @functools.cached_property
    def _schedules(self) -> dict[Node, Schedule]:
        return {parameter(name): value for name, (_, value) in self.parameters.items() if isinstance(value, Schedule)}

    def at(self, time: float) -> dict[Node, np.ndarray]:
        """The time and the schedules, for `evaluate`."""
        now = np.array(time)
        return {leaf: schedule.at(now) for leaf, schedule in self._schedules.items()} | {TIME: now}

    def counted(self, roots: Iterable[Node]) -> list[Node]:
        """What a path must count for these quantities: its species, then the firings that they or events read.

        Last come the firings whose bursts have yet to be made.
        """
        used = walk(*roots, *(root for event in self.events for root in event.roots))
        names = dict.fromkeys(part.value for part in used if part.op in (Op.FIRINGS, Op.INCIDENCE))
        names |= dict.fromkeys(burst.counter for burst in self.bursts)
        return [*map(species, self.species), *(node(Op.FIRINGS, value=name) for name in names)]

    @functools.cached_property
    def set_by_events(self) -> list[str]:
        leaves = dict.fromkeys(leaf for event in self.events for leaf in event.assignments)
        return [leaf.value for leaf in leaves if leaf.op == Op.PARAMETER]

    def quantity(self, text: object, what: str) -> Quantity:
        scope, constants = self.written.scope, [name for name in self.parameters if name.startswith(CONSTANT)]
        if not constants:
            return self.placing.place(scope.expression(text, what, is_observable=True))
        written = labelled(parse_expression(text, what), f"observable {text}")
        return self.placing.place(
            scope.bind_random(written, what, scope.reports | {x: parameter(x) for x in constants})
        )

    @functools.cached_property
    def draws(self) -> list[Draw]:
        """Those that can change a path."""
        roots = [*self.initial.values(), *(root for event in self.events for root in event.assignments.values())]
        parts = walk(*(root for root in roots if contains(root, Op.DRAW)))
        return list(dict.fromkeys(part.value for part in parts if part.op == Op.DRAW))

    @functools.cached_property
    def log_weight(self) -> Node:
        """Of a path in each cell, given the reports at the present output."""
        return combine(Op.ADD, [found.log_weight(self.placing) for found in self.written.observations.values()])

    def evaluate(self, root: Node, known: Known | None = None) -> np.ndarray:
        """With NumPy, and the cells on the last axis. `known` overrides nodes; schedules count as at t = 0.

        A draw counts as its mean.
        """
        return np.asarray(evaluate(with_means(root), self._leaf, dict(known or {})))

    def evaluate_all(self, roots: Iterable[Node], known: Known) -> list[np.ndarray]:
        """As `evaluate`. What the expressions share is worked out once, and `known` is not copied."""
        results: MutableMapping[Node, np.ndarray | float] = collections.ChainMap({}, known)  # type: ignore[arg-type]
        return [np.asarray(evaluate(with_means(root), self._leaf, results)) for root in roots]

    def _leaf(self, part: Node, args: list[np.ndarray]) -> np.ndarray:
        if part.op == Op.COUPLE:
            return np.asarray(part.value.apply(args[0], self.axes, self.matrices))
        if part.op in REDUCTIONS:
            spread = np.broadcast_to(args[0], (*np.shape(args[0])[:-1], self.cells))
            return np.asarray(JOINS[REDUCTIONS[part.op]](spread, axis=-1, keepdims=spread.ndim > 1))
        if part.op == Op.MASK:
            return mask(self.axes, part.value) * 1.0
        if part.op == Op.PARAMETER:
            self.consulted.add(part.value)
        value = self.given[part.value] if part.op == Op.GIVEN else self.parameters[part.value].value
        return value.at(np.zeros(())) if isinstance(value, Schedule) else value

    def with_values(self, written: Written) -> "Network | None":
        """A short cut past `resolve`, for parameters that it did not consult. None if one has new axes."""
        parameters = dict(self.parameters)
        for name, value in written.parameters.items():
            if value is not self.written.parameters[name]:
                if value.axes != self.written.parameters[name].axes:
                    return None
                parameters[name] = Parameter(parameters[name].axes, value.in_cells(self.axes))
        return dataclasses.replace(self, written=written, parameters=parameters)

    def people(self, known: Known | None = None) -> np.ndarray:
        """At t = 0, as (value of any sweep, cell)."""
        return np.zeros((1, self.cells)) + sum(self.evaluate(root, known) for root in self.initial.values())

    def format_1_spec(self) -> dict[str, object]:
        """Format 1 stored head counts as the rates that they came to."""
        if len(self.mobility) != 1 or len(self.axes) != 1:
            return self.written.spec
        as_rates = dataclasses.replace(self.written.mobility[0], links=self.mobility[0].links, are_counts=False)
        return self.written.spec | {"mobility": as_rates.to_spec()}


def resolve(written: Written, sweep: Sweep) -> Network:
    hidden, schedules = spelled_out(written.parameters, sweep.parameters)
    hidden |= {name: value for name in sweep.parameters if "." in name and (value := written.value_of(name))}
    placing, stages = _placing(written, sweep, hidden, schedules), written.stages
    swept = [name for name in written.initial if f"{name}.{INITIAL}" in hidden]
    fixed = {name: x for name, x in written.initial.items() if not isinstance(x, str) and name not in swept}
    reactions = [arm for reaction in written.reactions if not reaction.is_wait for arm in arms_of(reaction, placing)]
    values = written.parameters | {in_baseline(name).value: value for name, value in written.baseline.items()}
    values |= hidden
    if written.baseline:
        values[IN_BASELINE] = Value((), np.zeros(()))
    network = Network(
        written=written,
        species=tuple(stage for name in written.species for stage in stages.of(name)),
        reactions=tuple(stage for reaction in reactions for stage in stages.expand(reaction)),
        waits=find_waits(written.reactions, placing, stages),
        chances=tuple(filter(None, (chances_of(reaction, placing) for reaction in written.reactions if reaction.arms))),
        events=tuple(_place_event(event, placing, written) for event in written.events),
        initial=_initial(written, placing, swept),
        given={name: np.asarray(value.in_cells(written.axes)) for name, value in fixed.items()},
        parameters={
            name: Parameter(placing.leaf_axes[parameter(name)], value.in_cells(written.axes))
            for name, value in values.items()
        },
        matrices={name: matrix for name, (_, matrix) in written.matrices.items()},
        mobility=(),
        placing=placing,
    )
    for name in written.initial.keys() - fixed.keys():
        root = network.initial[stages.of(name)[0]]
        if not contains(root, Op.DRAW):  # a drawn count is checked in each path
            whole_counts(name, network.evaluate(root, sweep.known(root)))
    earliest = [_earliest_time(network, event, sweep) for event in network.events]
    _check_chances_and_waits(network, sweep)
    return dataclasses.replace(
        network,
        mobility=tuple(_mobility(network, flows, sweep) for flows in written.mobility),
        early_event=_early_event(network, earliest) if sweep.begin == 0 else None,
    )


def _placing(written: Written, sweep: Sweep, hidden: dict[str, Value], schedules: dict[Node, Node]) -> Placing:
    leaf_axes = {given(name): value.axes for name, value in written.initial.items() if not isinstance(value, str)}
    leaf_axes |= {parameter(name): value.axes for name, value in (written.parameters | hidden).items()}
    leaf_axes |= {parameter(name): varied.axes for name, varied in sweep.parameters.items()}
    for leaf, root in schedules.items():
        leaf_axes[leaf] = written.axes.ordered(name for part in walk(root) for name in leaf_axes.get(part, ()))
    for name, value in written.baseline.items():
        leaf_axes[parameter(name)] = written.axes.ordered([*leaf_axes[parameter(name)], *value.axes])
    while True:  # an event that acts cell by cell makes what it sets differ by cell, and another event may read that
        leaf_axes |= {in_baseline(name): leaf_axes[parameter(name)] for name in written.baseline}
        placing, grown = Placing(written.scope, dict(leaf_axes), {**written.stages.sums, **schedules}), False
        for event in written.events:
            for leaf in (leaf for leaf in event.assignments if leaf.op == Op.PARAMETER):
                reads = [placing.place(root).axes for root in (event.level, event.assignments[leaf])]
                axes = written.axes.ordered([*leaf_axes[leaf], *reads[0], *reads[1], *sweep.carried_axes(leaf.value)])
                grown, leaf_axes[leaf] = grown or axes != leaf_axes[leaf], axes
        if not grown:
            return placing


def _place_event(event: Event, placing: Placing, written: Written) -> Event:
    def place(root: Node | None) -> Node | None:
        return root and placing.place(root).root

    timing = event.timing and Timing(
        tuple(placing.place(time).root for time in event.timing.times),
        place(event.timing.every),
        place(event.timing.until),
    )
    settings = {leaf: placing.place(root).root for leaf, root in event.settings.items()}
    for name in written.baseline:
        if parameter(name) in settings:
            settings[in_baseline(name)] = settings[parameter(name)]
    assignments, condition = written.stages.assign(settings), place(event.condition)
    event = dataclasses.replace(event, priority=place(event.priority))
    return dataclasses.replace(event, condition=condition, timing=timing, settings=settings, assignments=assignments)


def _initial(written: Written, placing: Placing, swept: list[str]) -> dict[str, Node]:
    """Everyone starts in the first stage. Counts that read other counts get those spelled out."""
    roots: dict[str, Node] = {}
    for name, spec in written.initial.items():
        first, *later = written.stages.of(name)
        what, root = f"the initial count of {name!r}", given(name)
        if name in swept:
            root = parameter(f"{name}.{INITIAL}")
        elif isinstance(spec, str):
            text = labelled(parse_expression(spec, what), f"initial {name}", species(name))
            root = written.scope.bind_random(text, what, {})
        if contains(root, Op.TIME, *HISTORY):
            raise ModelError(
                f"The initial count of {name!r} can use parameters and other initial counts, but not time."
            )
        roots |= {first: placing.place(root).root} | dict.fromkeys(later, ZERO)
    needs = {name: [part.value for part in walk(root) if part.op == Op.SPECIES] for name, root in roots.items()}
    for name in in_order(needs, "initial counts"):
        roots[name] = substitute(roots[name], {species(other): roots[other] for other in needs[name]})
    return roots


def _earliest_time(network: Network, event: Event, sweep: Sweep) -> float:
    """It is 0 for an event whose times are not known beforehand. This also checks its `every`."""
    if event.timing is None or any(contains(root, Op.TIME, Op.SPECIES, *HISTORY) for root in event.timing.roots):
        return 0.0
    known, every = sweep.known(*event.timing.roots), event.timing.every
    if every is not None and not (shortest := network.evaluate(every, known).min()) > 0:
        raise ModelError(f"The `every` of {event.text} is {shortest:g}. It must be above 0.")
    return float(min((network.evaluate(time, known).min() for time in event.timing.times), default=0))


def _early_event(network: Network, earliest: list[float]) -> str | None:
    """All that was due before t = 0 acts once, at 0, in the order of the list.

    That gives the right state where an event only sets parameters, to values that do not depend on when it acted.
    """
    early = [number for number, time in enumerate(earliest) if time < 0 and network.events[number].at_start]
    setters = collections.Counter(leaf for number in early for leaf in network.events[number].assignments)
    for number in early:
        event = network.events[number]
        is_harmless = all(
            leaf.op == Op.PARAMETER
            and setters[leaf] == 1
            and network.is_settled_at_the_start(value)
            and not contains(value, *HISTORY)
            for leaf, value in event.assignments.items()
        )
        if not is_harmless and "at_start" not in network.written.event_specs[number]:
            return f"A time of {event.text} is {earliest[number]:g}"
    return None


def _check_chances_and_waits(network: Network, sweep: Sweep) -> None:
    """As far as they are known before any path runs. The paths check the others."""
    for chances in network.chances:
        if network.is_settled_at_the_start(chances.total):
            known = sweep.known(chances.total)
            totals, are_valid = (network.evaluate(root, known) for root in (chances.total, chances.are_valid))
            for total in totals[are_valid == 0][:1]:
                raise ModelError(f"The chances in {brief(chances.text)} add up to {total:.10g}. {chances.remedy}")
    for wait in network.waits:
        if wait.law and network.is_settled_at_the_start(wait.law.least):
            least = network.evaluate(wait.law.least, sweep.known(wait.law.least)).min()
            if not least >= 0:
                raise ModelError(f"The wait of {brief(wait.text)} can be {least:g}. It must be 0 or more.")


def valid_points(network: Network, sweep: Sweep) -> np.ndarray:
    """Which points of a grid `resolve` would accept. `network` was resolved for other values of the same names."""
    conditions = [chances.are_valid for chances in network.chances]
    conditions += [wait.law.least >= 0 for wait in network.waits if wait.law]
    conditions += [x.timing.every > 0 for x in network.events if x.timing and x.timing.every is not None]
    for root in network.initial.values():
        is_whole = node(Op.ABS, root - node(Op.FLOOR, root + 0.5)) <= (root + 1) * COUNT_ROUNDING
        conditions.append((root > -0.5) & (root <= 2**53) & is_whole)
    are_valid = np.ones(sweep.points, bool)
    for root in conditions:
        if network.is_settled_at_the_start(root) and not contains(root, Op.DRAW, *HISTORY):
            holds = network.evaluate(root, sweep.known(root)) != 0
            reads_the_grid = any(set(sweep.parameters[x.value].along) <= sweep.grid.keys() for x in sweep.known(root))
            are_valid &= holds.reshape(sweep.points if reads_the_grid else 1, -1).all(axis=1)
    return are_valid


def _mobility(network: Network, flows: Flows, sweep: Sweep) -> Mobility:
    axes, name = network.axes, flows.axis.name
    scales: dict[str, Node] = {}
    for mover, text in flows.rates.items():
        scale = network.placing.place(network.written.scope.expression(text, "the mobility rate")).root
        if contains(scale, Op.SPECIES, *HISTORY):
            raise ModelError(
                "The mobility rate can use parameters and t, but not counts. An event can set a parameter."
            )
        scales |= dict.fromkeys(network.written.stages.of(mover), scale)
    if not flows.are_counts:
        return Mobility(between_cells(flows.links, name, axes), scales)

    # Head counts become rates by the populations of this run, which a sweep may change from point to point.
    people = network.people(sweep.known(*network.initial.values())).reshape(-1, *axes.shape)
    people = people.sum(axis=tuple(1 + axes.names.index(other) for other in axes.without([name])))
    origins = np.unique(flows.links.rows)
    if (people[:, origins] != people[0, origins]).any():
        shares = people / people.sum(axis=1, keepdims=True).clip(1)
        if not np.allclose(shares[:, origins], shares[0, origins], rtol=1e-12, atol=0):
            raise ModelError(
                f'With kind = "counts", mobility depends on each {flows.axis.noun}\'s first population, and this sweep '
                "changes them unequally. Run each value on its own, or give the mobility as rates."
            )
        everyone = node(Op.SUM_OVER, with_means(combine(Op.ADD, network.initial.values())))
        scales = {mover: scale * float(people[0].sum()) / everyone for mover, scale in scales.items()}
    return Mobility(between_cells(flows.for_one(people[0]), name, axes), scales)
