"""Gillespie's direct method (1977): work out every propensity, and scan their running sum for a uniform target.

That is the least work for a few channels, and needs no memory but registers. The next subvolume method of Elf and
Ehrenberg (2004) does the same within one cell, after a tree has picked the cell.
"""

import itertools
from dataclasses import dataclass

from ..._expressions import ZERO, Node, Op, node, walk, where
from ..._model.network import Network
from ..code import MOVER, TARGET, TOTAL, Assign, Code, Routine, Row, assign
from ..hooks import Waited
from ..machinery import Machinery
from .algorithm import ExactAlgorithm, JumpProcess
from .channels import thinned_share


def running_sums(rates: list[Row]) -> list[Node]:
    """They are wide, so that a rare reaction beside a fast one keeps its share in single precision."""
    terms = [row.value if index else node(Op.WIDEN, row.value) for index, row in enumerate(rates)]
    return list(itertools.accumulate(terms))


def _routines(process: JumpProcess) -> dict[str, Routine]:
    """`rates` sets the propensities, and `add_up` their sum.

    `fire` applies the channel in whose share TARGET lies; an infinite TARGET applies none. A hop only leaves its cell,
    and sets MOVER to 1 + the number of its species, for the back end to finish.
    """
    lowering, channels = process.lowering, process.channels
    first = lowering.allocate("real", lowering.has_axes, len(channels))
    rows = [first.shifted(index) for index in range(len(channels))]
    bounds = [(row, channel.bound) for row, channel in zip(rows, channels, strict=True)]
    bound_checks = tuple(check for channel in channels for check in channel.checks)

    new: dict[Row, Node] = {}
    below, mover, thinned = ZERO, ZERO, []
    for index, (through, channel) in enumerate(zip(running_sums(rows), channels, strict=True)):
        end = through if channel.actual is None else node(Op.MIN, below + channel.actual, through)
        proposed, hit = TARGET.value < through, TARGET.value < end
        if index:
            is_past = ~(TARGET.value < below)
            proposed, hit = proposed & is_past, hit & is_past
        for count, amount in channel.changes.items():
            before = new.get(count, count.value)
            new[count] = where(hit, before + amount, before)
            if index >= len(process.network.reactions):
                mover = where(hit, 1 + count.position, mover)
        thinned.append(
            ZERO if channel.actual is None else where(proposed, thinned_share(channel.actual, rows[index]), 0)
        )
        below = through

    grown = {row: value for row, value in new.items() if any(channel.changes.get(row, 0) > 0 for channel in channels)}
    checks = [check for channel in channels for check in channel.actual_checks]
    checks += process.rates.overflow_checks(grown, lowering.request.max_events)
    if lowering.has_axes:
        new[MOVER] = mover
    measured = lowering.observe(Waited([row.value for row in rows], thinned))
    return {
        "rates": (assign(*bounds, checks=bound_checks),),
        "add_up": (assign((TOTAL, below), by_cell=lowering.has_axes),),
        "fire": (assign(*new.items(), *measured, checks=tuple(checks)),),
    }


def only_assignment(code: Code, routine: str) -> Assign:
    (statement,) = code.routines[routine]
    assert isinstance(statement, Assign)
    return statement


def propensity_rows(code: Code) -> list[Row]:
    return [row for row, _ in only_assignment(code, "rates").pairs]


@dataclass(frozen=True)
class DirectMethod(ExactAlgorithm):
    most_channels: int
    takes_waits: bool = True
    name = "direct"

    def can_run(self, process: JumpProcess) -> bool:
        is_plain = not process.lowering.has_axes and (self.takes_waits or not process.network.waits)
        return is_plain and self._fits_registers(process)

    def _fits_registers(self, process: JumpProcess) -> bool:
        """A table or a family of events finds its rows by number, which registers do not have."""
        finds_rows = process.lowering.request.tabled or process.lowering.listing.entries
        return process.network.channels <= self.most_channels and not finds_rows

    def cost_of_an_event(self, network: Network) -> float:
        return max(network.channels / 2, 1)

    def lower(self, process: JumpProcess) -> Machinery:
        return process.machinery(self, process.channels, _routines(process))


class NextSubvolume(DirectMethod):
    name = "cells"

    def can_run(self, process: JumpProcess) -> bool:
        """A cell's counts must be all that its rates need, its hops of one kind, and none able to overflow a count."""
        lowering = process.lowering
        is_watched = process.watcher.watch or lowering.instruments
        if not (lowering.has_axes and self._fits_registers(process)) or is_watched or len(lowering.hop_scales) > 1:
            return False
        roots = [root for channel in process.channels for root in (channel.bound, channel.actual) if root is not None]
        rows = [part.value for part in walk(*roots) if part.op == Op.ROW]
        if lowering.fields_for(roots) or any(row.space == "wide" and row.by_cell for row in rows):
            return False
        count = lowering.counts[0]
        return not process.rates.overflow_checks({count: count.value}, lowering.request.max_events)

    def cost_of_an_event(self, network: Network) -> float:
        return 12
