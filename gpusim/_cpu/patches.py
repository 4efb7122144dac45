"""Gillespie's method for patches that only mobility couples: a vector of paths, each at work in a patch of its own.

A sum tree picks a patch by a ceiling on its total rate, and the excess is thinned away. A hop seldom takes a total past
its ceiling, so most events leave the tree alone. The block is one vector wide.
"""

import math
from typing import Any

from .._program import code
from .._program.sampling import SHORTEST_CLOCK
from .bridge import traced
from .direct import CLOCK, EVENTS, NOW, TARGET, TOTAL, limit_fault
from .generator import next_jump, next_word, wide_uniform
from .lanes import DOUBLE, local, loop, when
from .printer import CODES, run_in_registers
from .vectors import any_lane, as_integer, filled, gather, is_cancelled, lane_numbers, maximum, minimum, scatter, where

_MOVER, _FAULT_VALUE = code.MOVER.position, code.FAULT_VALUE.position
_SHALLOW = 3  # levels with so few nodes that reading them all beats a gather
_BURST = 4096  # events between looks at the limits and at Ctrl-C


def _singles(f: Any, real: Any, wide: Any) -> list[tuple[Any, Any]]:
    rows, width = CODES[f.kind.code_key].single_rows, f.kind.width
    spaces = (real, f.real, rows["real"]), (wide, f.wide, rows["wide"])
    return [(mine + row * width, block + row * width) for mine, block, count in spaces for row in range(count)]


def _counts(f: Any, real: Any) -> list[tuple[Any, Any]]:
    """Pair each count of the patch in hand with its row in the block. The rates' rows follow them."""
    program, width = CODES[f.kind.code_key], f.kind.width
    first, counts = program.single_rows["real"], program.routines["rates"][0].pairs[0][0].position  # type: ignore[union-attr]
    return [(real + (first + row) * width, f.real + (f.patches * row + first) * width) for row in range(counts)]


@traced
def _take(f: Any) -> Any:
    program = CODES[f.kind.code_key]
    real, wide = (
        local(f.builder, kind, f.kind.width, program.size(space, 1))
        for kind, space in ((f.real_element, "real"), (DOUBLE, "wide"))
    )
    for mine, block in _singles(f, real, wide):
        mine[0] = block[0]
    return real, wide


@traced
def _put_back(f: Any, real: Any, wide: Any) -> None:
    for mine, block in _singles(f, real, wide):
        block[0] = mine[0]


@traced
def _enter(f: Any, real: Any, patch: Any) -> None:
    for mine, block in _counts(f, real):
        mine[0] = gather(block, patch * f.kind.width + lane_numbers(f))


@traced
def _leave(f: Any, real: Any, patch: Any, changed: Any) -> None:
    for mine, block in _counts(f, real):
        scatter(block, patch * f.kind.width + lane_numbers(f), mine[0], changed)


@traced
def _arrive(f: Any, real: Any, patch: Any, mover: Any) -> None:
    width, counts = f.kind.width, _counts(f, real)
    arrived = real[0].like(0)
    for number, (mine, _) in enumerate(counts, 1):
        mine[0] = where(mover == number, mine[0] + 1, mine[0])
        arrived = where(mover == number, mine[0], arrived)
    scatter(counts[0][1], ((as_integer(mover) - 1) * f.patches + patch) * width + lane_numbers(f), arrived, mover > 0)


@traced
def _resum(f: Any, node: Any, value: Any, depth: Any, changed: Any) -> None:
    """Set a leaf, and sum each of its ancestors afresh, so that totals cannot drift."""
    width, numbers, running = f.kind.width, lane_numbers(f), local(f.builder, DOUBLE, f.kind.width)
    running[0] = value
    with loop(0, depth + 1) as level:
        scatter(f.tree, (node >> level) * width + numbers, running[0], changed)
        running[0] = running[0] + gather(f.tree, ((node >> level) ^ 1) * width + numbers)


@traced
def _refresh(f: Any, real: Any, wide: Any, patch: Any, depth: Any, changed: Any) -> None:
    run_in_registers(f, "rates", real, wide, patch)
    node, total = patch + (1 << depth), wide[TOTAL * f.kind.width]
    ceiling = gather(f.tree, node * f.kind.width + lane_numbers(f))
    stale = changed & ((total > ceiling) | (total < ceiling * (1 - 2 * f.slack)))
    with when(any_lane(stale), likely=False):
        _resum(f, node, total * (1 + f.slack), depth, stale)


def advance(f: Any) -> None:
    """Take the block's live paths to the end of the segment."""
    width, numbers, tree, streams, end = f.width, lane_numbers(f), f.tree, f.streams, f.times[f.segment + 1]
    last_patch, depth, shares, starts, targets = f.patches - 1, 0, f.link_shares, f.link_starts, f.link_targets
    while 1 << depth <= last_patch:
        depth += 1
    real, wide = _take(f)
    for site in range(f.patches):
        _enter(f, real, filled(numbers, site))
        run_in_registers(f, "rates", real, wide, filled(numbers, site))
        tree[((1 << depth) + site) * width] = wide[TOTAL * width] * (1 + f.slack)
    for parent in range((1 << depth) - 1, 0, -1):
        tree[parent * width] = tree[2 * parent * width] + tree[(2 * parent + 1) * width]

    going = numbers < f.live
    while any_lane(going) and not is_cancelled(f):
        for _ in range(_BURST):
            now, clock, total = wide[NOW * width], wide[CLOCK * width], tree[width]
            exposure = total * (end - now)
            going &= real[0] == 0
            waits = going & (clock >= exposure)
            going &= ~waits
            choice, next_clock = next_jump(f, streams, 0, width, going)
            wide[NOW * width] = where(going, now + clock / total, where(waits, end, now))
            wide[CLOCK * width] = where(
                going, next_clock, where(waits, maximum(clock - exposure, SHORTEST_CLOCK), clock)
            )
            wide[EVENTS * width] = where(going, wide[EVENTS * width] + 1, wide[EVENTS * width])
            if not any_lane(going):
                break
            target, node = choice * total, filled(numbers, 1)
            for level in range(depth):
                if level < _SHALLOW:
                    left = tree[(2 << level) * width]
                    for other in range((1 << level) + 1, 2 << level):
                        left = where(node == other, tree[2 * other * width], left)
                else:
                    left = gather(tree, node * (2 * width) + numbers)
                node, target = (
                    where(target >= left, 2 * node + 1, 2 * node),
                    where(target >= left, target - left, target),
                )
            patch = minimum(node - (1 << depth), last_patch)
            wide[TARGET * width] = where(going & (node - (1 << depth) <= last_patch), target, math.inf)
            _enter(f, real, patch)
            run_in_registers(f, "rates", real, wide, patch)
            run_in_registers(f, "fire", real, wide, patch)
            _leave(f, real, patch, going)
            _refresh(f, real, wide, patch, depth, going)
            hops = wide[_MOVER * width] > 0
            if any_lane(hops):
                u = wide_uniform(next_word(streams, 0, width, hops))
                if f.equal_links:
                    link = patch * f.equal_links + as_integer(u * f.equal_links)
                else:
                    link = gather(starts, patch)
                    options = where(hops, gather(starts + 1, patch) - link, 0)
                    while any_lane(options > 1):
                        half = options >> 1
                        beyond = (half > 0) & (u >= gather(shares, maximum(link + half - 1, 0)))
                        link, options = where(beyond, link + half, link), options - half
                patch = where(hops, gather(targets, link), patch)
                _enter(f, real, patch)
                _arrive(f, real, patch, wide[_MOVER * width])
                _refresh(f, real, wide, patch, depth, hops)
        population = filled(real[0], 0)
        for row in range(f.counts if any_lane(wide[EVENTS * width] > code.EXPLOSION_EVENTS) else 0):
            population += f.real[(f.counts_row + row) * width]
        limit = limit_fault(
            f, wide[EVENTS * width], tree[width] * (f.times[f.stops - 1] - wide[NOW * width]), population
        )
        stopped = (limit != 0) & (real[0] == 0)
        real[0] = where(stopped, limit, real[0])
        real[_FAULT_VALUE * width] = where(stopped, population, real[_FAULT_VALUE * width])
        if any_lane(stopped):
            break
    _put_back(f, real, wide)
