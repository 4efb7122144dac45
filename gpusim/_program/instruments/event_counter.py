"""Counts how often each of the model's events has acted in each cell, for a `State` to read."""

from ..._expressions import Node, Op, node, where
from ..hooks import EventActed, Instrument, Observation, Pairs
from ..rates import Rates


def times_acted(key: str) -> Node:
    return node(Op.NAME, value=key)


class EventCounter(Instrument):
    follows_events = True

    def __init__(self, rates: Rates, _: list[Node]) -> None:
        self.lowering = lowering = rates.lowering
        for event in rates.network.events:
            lowering.followed[times_acted(event.key)] = lowering.kept_row(lowering.has_axes)

    def observe(self, seen: Observation) -> Pairs:
        if not isinstance(seen, EventActed):
            return []
        count = self.lowering.followed[times_acted(seen.key)]
        return [(count, count.value + where(seen.here, 1, 0))]
