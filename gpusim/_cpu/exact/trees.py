"""Sum trees for the exact algorithms.

`ceilings` holds each node's children, and `prefixes` the sum of the children before each, so one vector comparison
descends a level. A node is always summed afresh from its children, so totals cannot drift. `tree_levels` holds the
depth, then where each level starts, from the leaves to the total. With a vector of paths, each lane has its own tree,
and their nodes take turns in memory.
"""

from typing import Any

from ..._program.exact.factor_tree import RADIX
from ..processor import vector_bits
from ..simd.flow import local, loop, repeat_while, traced
from ..simd.lanes import DOUBLE, INT
from ..simd.vectors import (
    count_bits,
    count_lanes,
    in_memory,
    lane_numbers,
    maximum,
    minimum,
    prefetch,
    scatter,
    to_bits,
)

LANE_RADIX = 8  # children of a node where each lane has its own tree: they fit one cache line
_SHIFT = LANE_RADIX.bit_length() - 1


@traced
def resum(ceilings: Any, prefixes: Any, first: Any, radix: int = RADIX) -> Any:
    """Store the sum of the children before each child of a node, and return the sum of all."""
    sums = ceilings.at_width(radix)[first]
    zero = sums.like(0)
    for distance in (1 << bit for bit in range(radix.bit_length() - 1)):
        sums = sums + zero.shuffle(sums, range(radix - distance, 2 * radix - distance))
    prefixes.at_width(radix)[first] = zero.shuffle(sums, range(radix - 1, 2 * radix - 1))
    return sums.lane(radix - 1)


@traced
def child(prefixes: Any, first: Any, target: Any, radix: int = RADIX) -> Any:
    """It counts a register at a time: packing several registers' masks into one takes longer than all the rest."""
    step = min(vector_bits() // 64, radix)
    counts = [count_lanes(prefixes.at_width(step)[first + offset] <= target) for offset in range(0, radix, step)]
    while len(counts) > 1:
        counts = [a + b for a, b in zip(counts[::2], counts[1::2], strict=True)]
    return counts[0] - 1


def _place(f: Any, entry: Any, lane: Any) -> Any:
    """Where a lane keeps what a lone tree would keep at `entry`."""
    return (entry & -LANE_RADIX) * f.kind.width + lane * LANE_RADIX + (entry & (LANE_RADIX - 1))


def _sum_node(f: Any, level: Any, node: Any, lane: Any) -> Any:
    """Sum a node's children into its entry in the level above."""
    starts = f.tree_levels + 1 + level
    total = resum(f.ceilings, f.prefixes, _place(f, starts[0] + node * LANE_RADIX, lane), LANE_RADIX)
    f.ceilings[_place(f, starts[1] + node, lane)] = total
    return total


def plant(f: Any, leaf: Any, ceilings: Any) -> None:
    """Set one leaf in every lane, for `sum_all` to count."""
    scatter(
        f.ceilings.at_width(f.kind.width),
        _place(f, leaf, lane_numbers(f)),
        ceilings,
        leaf.like(1).spread(f.kind.width) > 0,
    )


def sum_all(f: Any) -> Any:
    """Return each lane's total, in memory that `replace` keeps up to date."""
    totals, starts = local(f.builder, DOUBLE, f.kind.width), f.tree_levels + 1
    with (
        loop(0, f.tree_levels[0]) as level,
        loop(0, (starts[level + 1] - starts[level]) >> _SHIFT) as node,
        loop(0, f.width) as lane,
    ):
        totals.at_width(1)[lane] = _sum_node(f, level, node, lane)
    return totals


def replace(f: Any, totals: Any, leaves: Any, ceilings: Any, changed: Any) -> None:
    """Set a leaf in each lane that has `changed`, and sum its ancestors."""
    leaves, ceilings, left = in_memory(leaves), in_memory(ceilings.to(DOUBLE)), local(f.builder, INT, 1)
    left[0] = to_bits(changed)
    with repeat_while(f.builder, lambda: left[0] != 0):
        lane = count_bits((left[0] - 1) & ~left[0])
        left[0] = left[0] & (left[0] - 1)
        f.ceilings[_place(f, leaves[lane], lane)] = ceilings[lane]
        with loop(0, f.tree_levels[0]) as level:
            totals.at_width(1)[lane] = _sum_node(f, level, leaves[lane] >> ((level + 1) * _SHIFT), lane)


def _nodes(f: Any, level: Any, node: Any) -> Any:
    """Where each lane's node starts. Rounding can take a target past a level's last one."""
    starts = f.tree_levels + 1 + level
    return minimum(starts[0] + node * LANE_RADIX, starts[1] - LANE_RADIX) * f.kind.width + lane_numbers(f) * LANE_RADIX


def descend(f: Any, start: Any, target: Any, top: Any, bottom: Any) -> Any:
    """Return the entry of level `bottom` that each lane's target picks under `start`, and what is left of it."""
    width, prefixes = f.kind.width, f.prefixes
    node, rest, counts, below = (local(f.builder, kind, width) for kind in (INT, DOUBLE, INT, DOUBLE))
    node[0], rest[0] = start, target
    with loop(0, top - bottom) as descended:
        places, targets = in_memory(_nodes(f, top - 1 - descended, node[0])), in_memory(rest[0])
        for lane in range(width):
            chosen = child(prefixes, places[lane], targets[lane], LANE_RADIX)
            counts.at_width(1)[lane], below.at_width(1)[lane] = chosen, prefixes[places[lane] + chosen]
        node[0], rest[0] = node[0] * LANE_RADIX + maximum(counts[0], 0), rest[0] - below[0]
    return node[0], rest[0]


def prefetch_leaves(f: Any, node: Any) -> None:
    prefetch(f.prefixes, _nodes(f, 0, node), LANE_RADIX)
