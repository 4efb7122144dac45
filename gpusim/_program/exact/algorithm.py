"""What an exact algorithm is. Each draws the next event with the same law, at a cost that depends on the network."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._model.network import Network
from ..code import EXPLOSION_GROWTH, Algorithm, Routine
from ..links import link_tables
from ..machinery import Machinery
from ..program import Data
from ..rates import Rates
from ..time.watching import Watcher
from .channels import Channels, find_channels

# With cells, a propensity stands in the selection tree at a ceiling this far above it, and the excess is thinned away.
# A hop seldom moves one so far, so it seldom touches the tree.
SLACK = 1 / 16


class JumpProcess:
    """A model as the exact algorithms see it."""

    def __init__(self, rates: Rates, watcher: Watcher) -> None:
        self.rates, self.watcher = rates, watcher
        self.lowering, self.network = rates.lowering, rates.network

    @cached_property
    def channels(self) -> Channels:
        """Not at once, since an algorithm that reads tables has no use for them."""
        return find_channels(self.rates)

    def machinery(
        self, algorithm: Algorithm, channels: Channels, routines: dict[str, Routine], data: Callable[[], Data] = dict
    ) -> Machinery:
        """With what every exact algorithm needs."""
        lowering, network = self.lowering, self.network
        thinned = any(channel.actual is not None for channel in channels)
        routines = routines | {"watch": self.watcher.watch}
        # Rates that use t are checked at each stop as well, since a negative one would never be proposed.
        if checks := [check for channel in channels for check in channel.actual_checks]:
            routines["arrive"] = (*self.watcher.arrive, *lowering.compute(checks=checks, by_cell=lowering.has_axes))

        def all_data() -> Data:
            links = link_tables([mobility.links for mobility in network.mobility], network.cells, np.float64)
            settings: Data = {
                "max_events": lowering.request.max_events,
                "explosion_size": EXPLOSION_GROWTH * max(self.rates.initial_size, 1),
                "slack": SLACK if lowering.has_axes else 0,
                "channels": len(channels),
                "thinned": thinned,
                "watched": bool(self.watcher.watch),
            }
            return links | settings | data()

        return Machinery(algorithm, routines, all_data, thinned=thinned)


class ExactAlgorithm(Algorithm, ABC):
    @abstractmethod
    def can_run(self, process: JumpProcess) -> bool: ...

    @abstractmethod
    def cost_of_an_event(self, network: Network) -> float:
        """In nanoseconds on one core, roughly. The algorithms' own are from `docs/biochemistry.md`."""

    @abstractmethod
    def lower(self, process: JumpProcess) -> Machinery: ...


def tree_levels(leaves: int, radix: int) -> list[int]:
    """The depth of a sum tree, then where each level starts, from the leaves up to the total."""
    starts = [0]
    while len(starts) == 1 or leaves > 1:
        leaves = -(-leaves // radix)
        starts.append(starts[-1] + leaves * radix)
    return [len(starts) - 1, *starts]
