"""How an instrument hooks onto a program.

An instrument measures paths, and never changes them. Wherever a method or an event does something that may be worth
measuring, it tells `Lowering.observe` so with one of the observations below. Each instrument answers with the rows
that it wants set, and those join the same assignment. So every expression in an observation has the value from before
that assignment. The instruments themselves are in `instruments/`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from .._expressions import Node
from .code import Routine, Row

Pairs = list[tuple[Row, Node]]


class Tally(IntEnum):
    EXPOSURE = 0  # hazard × Δt of a draw
    CLIPPED = 1  # firings that were due, and found nobody left
    FIRINGS = 2
    HOPS = 3


class Tallied(NamedTuple):
    """A binomial step has met these amounts."""

    tally: Tally
    terms: list[Node]


class Expected(NamedTuple):
    """A channel is expected to fire so many more times, given all that has happened so far."""

    channel: int
    firings: Node


class Waited(NamedTuple):
    """An exact path has waited until now, at these propensities. `thinned` is the expected firings that it refuses."""

    propensities: list[Node]
    thinned: list[Node]


class NewPropensity(NamedTuple):
    """From an exact algorithm that updates them one at a time."""

    channel: int
    old: Node
    new: Node


class CountSet(NamedTuple):
    """One of the model's events changes a count by so much."""

    row: Row
    change: Node


class EventActed(NamedTuple):
    key: str
    here: Node  # whether it did so in this cell


Observation = Tallied | Expected | Waited | NewPropensity | CountSet | EventActed


class Instrument(ABC):
    columns: Sequence[Node] = ()  # what it adds to each output
    follows_events = False  # whether it needs `EventActed`, which a family of events cannot give

    @abstractmethod
    def observe(self, seen: Observation) -> Pairs: ...

    def after_advance(self, now: Node, propensities: Row | None) -> Routine:
        """Runs after each step, or at each stop of an exact path. `propensities` are those of `NewPropensity`."""
        return ()
