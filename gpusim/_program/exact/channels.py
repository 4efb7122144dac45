"""The channels of a jump process: its reactions and hops, each with a propensity.

A rate that uses t stands in the sum as its upper bound over the segment. A proposal is then kept if it falls under the
true rate at its own time (thinning), so no rate is ever frozen.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..._errors import brief
from ..._expressions import ONE, ZERO, Node, Op, contains, intervals, node, species, where
from ..code import NOW, PRECISIONS, Check, Row
from ..lowering import Lowering
from ..program import Data, table
from ..rates import Rates


class Channel(NamedTuple):
    """One way for a path to jump: a reaction, or a hop of one species."""

    bound: Node
    checks: list[Check]
    actual: Node | None  # where the rate uses t
    actual_checks: list[Check]
    changes: dict[Row, int]
    mobility: int = 0  # whose links a hop takes


Channels = tuple[Channel, ...]


def channel_of(rates: Rates, rate: Node, what: str, changes: dict[Row, int], weight: Node | None = None) -> Channel:
    lowering = rates.lowering
    value, checks = rates.checked_rate(rate, what, NOW.value)
    value = value if weight is None else value * weight
    if not contains(rate, Op.TIME):
        return Channel(value, checks, None, [], changes)
    bound = lowering.lower(intervals.upper_bound(rate), wide=True)
    finite = bound <= (1e300 if lowering.precision == "double" else 1e36)
    message = (
        f"The rate of {what} has no finite bound (<value>) <place>, and an exact run needs one. "
        "Keep its denominators away from 0, or cap it with min(rate, limit)."
    )
    margin = 1 + 2.0**-20  # covers the rounding of the bound, in either precision
    kept = where(finite, node(Op.MAX, bound, 0) * margin, 0)
    return Channel(
        kept if weight is None else kept * weight, [lowering.check(~finite, bound, message)], value, checks, changes
    )


def find_channels(rates: Rates) -> tuple[Channel, ...]:
    lowering, network = rates.lowering, rates.network
    channels = [channel_of(rates, rates.propensity(r), brief(r.text), rates.changes(r)) for r in network.reactions]
    for which, mobility in enumerate(network.mobility):
        hop_rates = mobility.links.row_sums()
        rate_out = lowering.table(hop_rates if np.ptp(hop_rates) else hop_rates[0])
        for name, scale in lowering.hop_scales[which].items():
            row = lowering.state[species(name)]
            hop = channel_of(rates, scale, f"mobility of {name!r}", {row: -1}, rate_out * row.value)
            channels.append(hop._replace(mobility=which))
    return tuple(channels) or (Channel(ZERO, [], None, [], {}),)  # the algorithms need one, even if only events act


def thinned_share(actual: Node, bound: Row) -> Node:
    """Proposals are expected at the bound's rate. This is the chance that one of them does not fire."""
    return ONE - node(Op.MIN, node(Op.RATIO, actual, bound.value), 1)


def change_tables(lowering: Lowering, changes: list[dict[Row, int]]) -> Data:
    """What each channel adds to which rows, for an algorithm that fires them by number."""
    amounts = [amount for change in changes for amount in change.values()]
    return {
        "change_starts": table([0, *itertools.accumulate(map(len, changes))], np.int32),
        "change_rows": table([lowering.offset(row) for change in changes for row in change], np.int32),
        "change_amounts": table(amounts, PRECISIONS[lowering.precision]),
    }
