"""The loop of `_program/exact/factor_tree.py`, the rejection SSA for large networks: one path at a time."""

import math
from typing import Any

from ..._program.code import CHANGED, CLOCK, EVENTS, MAX_COUNT, NEXT_SWITCH, NOW, TARGET
from ..._program.exact.factor_tree import HEADROOM, PATIENCE, RejectionTree
from ..._program.program import Program
from ..._program.sampling import SHORTEST_CLOCK
from ..jit.frame import declared
from ..jit.parts import Part
from ..random.generator import next_jump
from ..simd.flow import numba_helper, traced
from ..simd.vectors import as_real, invoke, is_single, where
from .common import BURST, ONE_PATH_FIELDS, WATCH, ExactLoop, must_stop
from .trees import child, resum

_SINGLE_LIMIT, _DOUBLE_LIMIT = MAX_COUNT["single"], MAX_COUNT["double"]
_TINY = 1e-100  # only rounding can lead into a branch whose factor is 0; its target must still be a number


@numba_helper
def _ceiling(f: Any, row: int) -> float:
    """A count's is whole, so a small one has no headroom. It stays below where counts stop being exact."""
    value = float(f.real[row])
    if row >= f.rates_row:
        return value * (1 + HEADROOM * (row > f.rates_row))
    limit = _SINGLE_LIMIT if is_single(f) else _DOUBLE_LIMIT
    return max(min(float(math.floor(value * (1 + HEADROOM))), limit - 1), value)


@numba_helper
def _update(f: Any, row: int) -> float:
    """Give a row a new ceiling, and return the new total."""
    weights, prefixes, sums, inverses, ceilings = f.ceilings, f.prefixes, f.sums, f.inverses, f.row_ceilings
    branches, children = f.update_branches, f.branch_children
    rows, offsets, above = f.branch_rows, f.branch_offsets, f.branch_above
    ceilings[row], f.misses[row] = _ceiling(f, row), 0
    for index in range(f.update_starts[row], f.update_starts[row + 1]):
        branch = branches[index]
        if children[branch] >= 0:
            sums[branch] = resum(weights, prefixes, children[branch])
        factor = _factor(ceilings[rows[branch]], offsets[branch], above[branch])
        weights[branch], inverses[branch] = factor * sums[branch], 1 / max(factor, _TINY)
    return resum(weights, prefixes, 0)


@traced
def _factor(value: Any, offset: Any, above: Any) -> Any:
    return where(value > above, value - offset, 0)


@numba_helper
def _look_again(f: Any, is_first: bool) -> float:
    """After a stop or a model's event, any row may have changed. Return the total."""
    for law in range(f.stages + 1):
        invoke(f.refresh, f, law, 0)
    for row in range(f.counts_row, f.rates_row + f.stages):
        if is_first:
            f.row_ceilings[row], f.misses[row] = _ceiling(f, row), 0
        elif f.real[row] > f.row_ceilings[row]:
            _update(f, row)
    if not is_first:
        return resum(f.ceilings, f.prefixes, 0)
    for branch in range(f.branches):
        f.sums[branch] = f.branch_weights[branch]
    f.inverses[f.branches] = 1  # the spare branch, whose factor is 1
    return _update(f, f.rates_row)


def advance(f: Any) -> None:
    real, wide, sums, inverses, ceilings, streams = f.real, f.wide, f.sums, f.inverses, f.row_ceilings, f.streams
    factors, width, rows, offsets, above = (
        f.branch_factors,
        f.leaf_factors,
        f.branch_rows,
        f.branch_offsets,
        f.branch_above,
    )
    shares = f.reaction_shares
    change_starts, change_rows, change_amounts = f.change_starts, f.change_rows, f.change_amounts
    one, has_laws, thinned, watched, end = f.rates_row, f.stages > 1, f.thinned, f.watched, f.times[f.segment + 1]
    limit = _SINGLE_LIMIT if is_single(f) else _DOUBLE_LIMIT
    prefixes, children = f.prefixes, f.branch_children
    total, burst = _look_again(f, f.segment == max(f.first_stop, 0)), BURST
    while not real[0]:
        now, clock, stop = wide[NOW.position], wide[CLOCK.position], min(wide[NEXT_SWITCH.position], end)
        exposure = total * (stop - now)
        fires = clock < exposure
        burst -= 1
        if burst == 0 or not fires:
            burst = BURST
            if must_stop(f, total):
                return
        if fires:
            choice, wide[CLOCK.position] = next_jump(f, streams, 0, 1, fires)
            node, leaf, target = 0, 0, choice * total
            wide[NOW.position] = now + as_real(f, clock) / as_real(f, total)
            while node >= 0:
                leaf = node + child(prefixes, node, target)
                node, target = children[leaf], (target - prefixes[leaf]) * inverses[leaf]
            weight, kept, row = sums[leaf], 1.0, one
            for index in range(leaf * width, (leaf + 1) * width):
                branch = factors[index]
                row = rows[branch]
                value = float(real[row])
                if thinned and row > one:
                    invoke(f.actual, f, row - one, 0)
                    value = wide[TARGET.position]
                kept *= _factor(value, offsets[branch], above[branch]) * inverses[branch]
                if not target < kept * weight:
                    break
            if not target < kept * weight:
                wide[EVENTS.position] += thinned  # a loose bound in time must meet `max_events` too
                if ceilings[row] > _ceiling(f, row) * (1 + HEADROOM):
                    f.misses[row] += PATIENCE
                    if f.misses[row] > f.update_starts[row + 1] - f.update_starts[row]:
                        total = _update(f, row)
                continue
            reaction = ~node
            while target >= kept * shares[reaction]:
                reaction += 1
            wide[EVENTS.position] += 1
            for change in range(change_starts[reaction], change_starts[reaction + 1]):
                row = change_rows[change]
                real[row] += change_amounts[change]
                if real[row] > ceilings[row]:
                    total = _update(f, row)
                    if real[row] >= limit:
                        invoke(f.refresh, f, f.stages, 0)
            if has_laws:
                for need in range(f.needs_starts[reaction], f.needs_starts[reaction + 1]):
                    law = f.needs_stages[need]
                    invoke(f.refresh, f, law, 0)
                    if real[one + law] > ceilings[one + law]:
                        total = _update(f, one + law)
        else:
            wide[NOW.position], wide[CLOCK.position] = stop, max(clock - exposure, SHORTEST_CLOCK)
        if watched:
            invoke(f.routine, f, WATCH)
            if wide[CHANGED.position]:
                wide[CHANGED.position], total = 0, _look_again(f, False)
        if not fires and stop == end:
            return


class RejectionLoop(ExactLoop):
    algorithm, is_vectorised = RejectionTree(), False
    fields = ONE_PATH_FIELDS | declared("""
        table   int    branch_rows branch_children branch_factors update_starts update_branches
        table   double branch_offsets branch_above branch_weights reaction_shares
        table   double sums inverses row_ceilings
        table   long   misses
        number  long   branches leaf_factors
    """)
    advance = Part(advance, fields)

    def buffers(self, program: Program, lanes: int) -> dict[str, int]:
        by_branch = dict.fromkeys(["ceilings", "prefixes", "sums", "inverses"], program.settings["branches"] + 1)
        return by_branch | dict.fromkeys(["row_ceilings", "misses"], program.code.size("real", 1))
