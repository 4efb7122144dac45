"""Which quantities of a resting path can never change again.

It is interval arithmetic over the path's whole future. Each count starts as a single value. A reaction, a wait, a hop
or an event that could act somewhere within the intervals widens those that it changes, and that goes on until nothing
widens. A quantity whose interval is then still a single value is settled. The intervals may be too wide, and so say
that a path goes on when it does not, but never the reverse.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._expressions import (
    COUNTED,
    ONE,
    TIME,
    TRACKERS,
    Node,
    Op,
    algebra,
    combine,
    contains,
    intervals,
    node,
    number,
    parameter,
    species,
    walk,
    where,
)
from ..._model.network import Network
from ..._model.value import Schedule

Known = dict[Node, np.ndarray]  # as (lane, cell), or what broadcasts to that
_FAR = 1e30  # stands for no bound. Infinity would turn a product with 0 into NaN.
_NEVER = number(math.inf)


class _Change(NamedTuple):
    """Something that can happen in a path."""

    is_ruled_out: Node  # by the intervals
    raises: list[Node]
    lowers: list[Node]
    is_a_hop: bool = False


def _end(side: str, leaf: Node) -> Node:
    return node(Op.NAME, value=(side, leaf))


def _without_draws(root: Node) -> list[Node]:
    """A quantity with a draw in it is settled once all that the draw reads, and all that stands beside it, is."""
    if not contains(root, Op.DRAW):
        return [root]
    return [part for arg in root.args for part in _without_draws(arg)]


def _all(conditions: Iterable[Node]) -> Node:
    return combine(Op.AND, conditions, ONE)


def _is_a_total(part: Node) -> bool:
    return part.op == Op.SUM_OVER and all(x.op in (Op.ADD, Op.SPECIES) for x in walk(part.args[0]))


def of_lanes(known: Known, chosen: np.ndarray, lanes: int) -> Known:
    return {leaf: x.take(chosen, axis=0) if x.shape[:-1] == (lanes,) else x for leaf, x in known.items()}


class Outlook:
    """It works nothing out until it is first asked."""

    def __init__(self, network: Network, roots: Sequence[Node]) -> None:
        self.network, self.roots = network, list(roots)
        # A quantile has dozens of quantities. Those that lately kept paths going are tried first, to save time.
        self._telling = [len(roots) - 1]

    @cached_property
    def _intervals(self) -> "_Intervals":
        return _Intervals(self.network, self.roots)

    def settled(self, known: Known, time: float) -> np.ndarray:
        """By lane: whether all of the quantities are."""
        ends, lanes = self._intervals.ends(known, time)
        are_single = self._intervals.are_single
        is_still, *flags = self._flags(
            [self._intervals.are_still, *(are_single[k] for k in self._telling)], ends, lanes
        )
        is_single = np.asarray(np.all(flags, axis=0))
        undecided = np.flatnonzero(is_single & ~is_still)
        if len(undecided) and len(are_single) > 1:
            everything = self._flags(are_single, of_lanes(ends, undecided, lanes), len(undecided))
            is_single[undecided] = everything.all(axis=0)
            if not everything.all():  # of equals, the last: the highest of a row of thresholds
                self._telling = [*self._telling[-3:], len(are_single) - 1 - int(everything.sum(axis=1)[::-1].argmin())]
        return np.asarray(is_still | is_single)

    def can_change(self, known: Known, time: float) -> list[np.ndarray]:
        """For each species, as (lane, cell): whether its count may ever differ from the present one."""
        ends, _ = self._intervals.ends(known, time)
        return [ends[_end("low", leaf)] != ends[_end("high", leaf)] for leaf in map(species, self.network.species)]

    def first_unsettled(self, known: Known, time: float) -> int:
        """The number of a quantity that is not settled in all lanes."""
        return int(self._flags(self._intervals.are_single, *self._intervals.ends(known, time)).all(axis=1).argmin())

    def _flags(self, conditions: list[Node], ends: Known, lanes: int) -> np.ndarray:
        flags = np.empty((len(conditions), lanes), bool)
        for row, by_cell in zip(flags, self.network.evaluate_all(conditions, ends), strict=True):
            row[:] = np.atleast_2d(by_cell).all(axis=1)
        return flags


class _Intervals:
    """The ends of each interval are expressions, whose leaves are the ends of the counts' intervals."""

    def __init__(self, network: Network, roots: Sequence[Node]) -> None:
        self.network = network
        read = [*roots, *network.channel_rates, *(event.level for event in network.events)]
        self._schedules = [parameter(x) for x, (_, value) in network.parameters.items() if isinstance(value, Schedule)]
        self._counts = [*network.counted(roots), *map(parameter, network.set_by_events)]
        # Hops leave a sum over all cells as it is, though they change each of its terms.
        self._totals = [part for part in walk(*read) if network.mobility and _is_a_total(part)]
        leaves = TIME, *self._schedules, *self._counts, *self._totals
        self._spans = {leaf: (_end("low", leaf), _end("high", leaf)) for leaf in leaves}
        for part in walk(*read):
            if part.op in (Op.INCIDENCE, Op.WINDOWED):  # it stands still when its firings do
                firings = part.args[0] if part.args else node(Op.FIRINGS, value=part.value)
                is_still = node(Op.EQ, *self._spans[firings])
                self._spans[part] = where(is_still, part, 0), where(is_still, part, _FAR)
            elif part.op in TRACKERS:
                self._spans[part] = self._future_of(part)
        self._changes = [*self._firings(), *self._hops(), *self._events()]
        self._readers: dict[Node, list[int]] = {}  # the changes that an end can rule out
        for index, change in enumerate(self._changes):
            for end in (part for part in walk(change.is_ruled_out) if part.op == Op.NAME):
                self._readers.setdefault(end, []).append(index)
        self.are_still = self._is_still(*roots)
        self.are_single = [_all(map(self._is_single, _without_draws(root))) for root in roots]

    def _span(self, root: Node) -> intervals.Interval:
        return intervals.bounds_within(root, self._spans)

    def _is_still(self, *roots: Node) -> Node:
        """Whether all that they read is settled."""
        leaves = [part for root in roots for part in algebra.outside_trackers(root) if not part.args]
        spans = map(self._span, dict.fromkeys([*leaves, *(part for part in walk(*roots) if part.op in TRACKERS)]))
        return _all(node(Op.EQ, low, high) for low, high in spans if low is not high)

    def _is_single(self, root: Node) -> Node:
        """A value that is not a number has no interval, and so needs the first test."""
        return self._is_still(root) | node(Op.EQ, *self._span(root))

    def _future_of(self, tracker: Node) -> intervals.Interval:
        low, high = self._span(tracker.args[0])
        if tracker.op == Op.PEAK:
            return tracker, node(Op.MAX, tracker, high)
        if tracker.op == Op.INTEGRAL:
            return where(low < 0, -_FAR, tracker), where(high > 0, _FAR, tracker)
        if tracker.op == Op.TIME_OF_PEAK:
            return tracker, where(node(Op.EQ, low, high), tracker, _FAR)
        may_come = (tracker >= _NEVER) & (high > 0)
        return where(may_come, _end("low", TIME), tracker), tracker

    def _is_zero(self, rate: Node, reactants: dict[str, int]) -> Node:
        lacks = {species(name): self._spans[species(name)][1] < needed for name, needed in reactants.items()}
        for factor in algebra.factors(rate)[0]:
            low, high = self._span(factor)
            lacks.setdefault(factor, high <= 0 if factor.op == Op.SPECIES else (low >= 0) & (high <= 0))
        return combine(Op.OR, lacks.values())

    def _firings(self) -> list[_Change]:
        changes = []
        for reaction in self.network.firing:
            is_ruled_out = self._is_zero(reaction.rate, reaction.reactants)
            raises = [species(name) for name, amount in reaction.change.items() if amount > 0]
            raises += [species(burst.species) for burst in reaction.bursts]
            raises += [node(Op.FIRINGS, value=name) for name in reaction.counters]
            counted = [leaf for leaf in raises if leaf in self._spans]
            changes.append(_Change(is_ruled_out, counted, list(map(species, reaction.consumed))))
        return changes

    def _hops(self) -> list[_Change]:
        rates = self.network.channel_rates[len(self.network.reactions) :]
        movers = [species(name) for _, name in self.network.hops]
        return [_Change(self._is_zero(rate, {}), [x], [x], True) for rate, x in zip(rates, movers, strict=True)]

    def _events(self) -> list[_Change]:
        """An event fires as its level rises."""
        return [
            _Change(node(Op.EQ, *self._span(event.level)), list(event.assignments), list(event.assignments))
            for event in self.network.events
        ]

    def _in_time(self, time: float) -> Known:
        ends: Known = {_end("low", TIME): np.array(time), _end("high", TIME): np.array(_FAR)}
        for leaf in self._schedules:
            schedule = self.network.parameters[leaf.value].value
            assert isinstance(schedule, Schedule)
            ahead = schedule.at(np.append(time, schedule.times[schedule.times > time]))
            ends |= {_end("low", leaf): ahead.min(axis=0), _end("high", leaf): ahead.max(axis=0)}
        return ends

    def _widen(self, ends: Known, change: _Change, can_happen: np.ndarray) -> Iterator[Node]:
        """Yield each end that moves. A hop can take individuals to any cell, and a total changes with any cell."""
        anywhere = can_happen.any(axis=1, keepdims=True)
        moves = [(_end("high", leaf), _FAR) for leaf in change.raises]
        moves += [(_end("low", leaf), 0 if leaf.op in COUNTED else -_FAR) for leaf in change.lowers]
        wanted = [(end, limit, anywhere if change.is_a_hop else can_happen) for end, limit in moves]
        for total in self._totals if not change.is_a_hop else ():
            if {*change.raises, *change.lowers}.intersection(walk(total)):
                wanted += [(_end("high", total), _FAR, anywhere), (_end("low", total), 0, anywhere)]
        for end, limit, places in wanted:
            if (places & (ends[end] != limit)).any():
                ends[end] = np.where(places, limit, ends[end])
                yield end

    def ends(self, known: Known, time: float) -> tuple[Known, int]:
        """Return all that the conditions read, once nothing widens any more, and the number of lanes."""
        ends, leaves = known | self._in_time(time), [*self._counts, *self._totals]
        for leaf, now in zip(leaves, self.network.evaluate_all(leaves, known), strict=True):
            ends[_end("low", leaf)] = ends[_end("high", leaf)] = now
        waiting = dict.fromkeys(range(len(self._changes)))  # a queue that holds each only once
        while waiting:
            del waiting[index := next(iter(waiting))]
            (is_ruled_out,) = self.network.evaluate_all([self._changes[index].is_ruled_out], ends)
            if (can_happen := np.atleast_2d(is_ruled_out == 0)).any():
                for end in self._widen(ends, self._changes[index], can_happen):
                    waiting |= dict.fromkeys(self._readers.get(end, ()))
        return ends, len(known[self._counts[0]])
