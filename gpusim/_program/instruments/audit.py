"""What the paths of an estimate report beside their observables, so that the planner can tell a sound step.

An audited program has more columns after those of its quantities: the four `TALLIES`, and then the margins. A margin
is the distance to a threshold that the answer hangs on. Where every path of a coarse run falls on one side of it, the
observable shows no bias, and the margin still does.
"""

from collections.abc import Iterable

from ..._expressions.graph import Node, contains, fold, node, walk
from ..._expressions.operations import COUNTED, TRACKERS, Op
from ..._model.network import Network

# strain: the largest hazard × Δt of a draw. clipped: firings that were due, and found nobody left.
TALLIES = ("strain", "clipped", "firings", "hops")
STRAIN, CLIPPED, FIRINGS, HOPS = range(4)
# Past this exposure a draw empties its compartment whatever the hazard, so that runs at different steps can agree.
SATURATED_ABOVE = 2.0
_MOST_MARGINS = 16


def crossings(condition: Node) -> list[Node]:
    """The gap of each comparison that the counts decide. The comparison holds where its gap is above 0."""
    return [
        part.args[1] - part.args[0]
        for part in walk(condition)
        if part.op in (Op.LT, Op.LE) and contains(part, *COUNTED) and not contains(part, Op.TIME, *TRACKERS)
    ]


def outside_trackers(root: Node) -> list[Node]:
    """The parts of a quantity that are worked out at the output time, and not followed along the path."""
    parts: dict[Node, None] = dict.fromkeys(part for part in walk(root) if part.op in TRACKERS)
    fold(root, lambda *_: None, parts)
    return [part for part in parts if part.op not in TRACKERS]


def find_margins(network: Network, quantities: Iterable[Node]) -> list[Node]:
    conditions = [event.level for event in network.events]
    margins = []
    for root in quantities:
        conditions += [part.args[0] for part in walk(root) if part.op == Op.FIRST_TIME]
        for part in outside_trackers(root):
            if part.op in (Op.LT, Op.LE, Op.MIN, Op.MAX):
                margins.append(part.args[1] - part.args[0])
    margins += [node(Op.PEAK, gap) for condition in conditions for gap in crossings(condition)]
    return list(dict.fromkeys(margins))[:_MOST_MARGINS]
