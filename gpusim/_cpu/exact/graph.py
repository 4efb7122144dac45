"""Gillespie's method for many reactions or cells: one path at a time, with a dependency graph and a sum tree."""

from typing import Any

from ..._program import code
from ..._program.exact.channels import LOCAL
from ..._program.exact.factor_tree import RADIX
from ..._program.sampling import SHORTEST_CLOCK
from ..jit.frame import ROUTINES
from ..jit.printer import run_case
from ..random.generator import next_jump
from ..simd.vectors import as_integer, as_real, invoke, is_cancelled
from .direct import CLOCK, EVENTS, NEXT_SWITCH, NOW, TARGET, limit_fault
from .trees import child, resum

_WATCH, _CHANGED, _FAULT_VALUE = ROUTINES.index("watch"), code.CHANGED.position, code.FAULT_VALUE.position
_BURST = 4096  # events between looks at the limits and at Ctrl-C


def advance(f: Any) -> None:
    """Take the path to the end of the segment."""
    real, wide, ceilings, prefixes, levels = f.real, f.wide, f.ceilings, f.prefixes, f.tree_levels + 1
    cells, fields, reactions, slack, depth = f.cells, f.fields, f.reactions, f.slack, f.tree_levels[0]
    rates, channels, end = real + f.rates_row, f.channels, f.times[f.segment + 1]
    stages, reaches = f.needs_stages, f.needs_reaches
    channel, cell, destination, everything, burst = 0, 0, -1, True, _BURST
    while True:
        # Refresh what the last event outdated: around its cell, then around a hop's destination.
        while cell >= 0:
            first, last = (0, f.stages) if everything else (f.needs_starts[channel], f.needs_starts[channel + 1])
            for need in range(first, last):
                stage, reach = (need, f.stage_reaches[need]) if everything else (stages[need], reaches[need])
                if reach < 0:
                    low, high = (cell, cell + 1) if reach == LOCAL else (0, cells)
                else:
                    low, high = f.reach_starts[reach + cell], f.reach_starts[reach + cell + 1]
                for index in range(low, high):
                    site = index if reach < 0 else f.reach_cells[index]
                    run_case(f, "refresh", stage, site)
                    leaf = (stage - fields) * cells + site
                    if not fields <= stage < fields + channels:
                        continue
                    if everything or not ceilings[leaf] * (1 - 2 * slack) <= rates[leaf] <= ceilings[leaf]:
                        ceilings[leaf] = rates[leaf] * (1 + slack)
                        for level in range(0 if everything else depth):
                            leaf //= RADIX
                            ceilings[levels[level + 1] + leaf] = resum(ceilings, prefixes, levels[level] + leaf * RADIX)
            cell, destination = destination, -1
        if everything:
            for level in range(depth):
                for parent in range((levels[level + 1] - levels[level]) // RADIX):
                    ceilings[levels[level + 1] + parent] = resum(ceilings, prefixes, levels[level] + parent * RADIX)
            everything = False
        if real[0]:
            return

        total, now, clock, stop = ceilings[levels[depth]], wide[NOW], wide[CLOCK], min(wide[NEXT_SWITCH], end)
        exposure = total * (stop - now)
        fires = clock < exposure
        burst -= 1
        if burst == 0 or not fires:
            burst, population = _BURST, 0.0
            for row in range(f.counts if wide[EVENTS] > code.EXPLOSION_EVENTS else 0):
                population += real[f.counts_row + row]
            real[0] = limit_fault(f, wide[EVENTS], total * (f.steady_until[f.segment] - now), population)
            real[_FAULT_VALUE] = population
            if real[0] or is_cancelled(f):
                return
        if fires:
            choice, wide[CLOCK] = next_jump(f, f.streams, 0, 1, fires)
            wide[NOW] = now + as_real(f, clock) / as_real(f, total)
            wide[EVENTS] += 1
            target, leaf = choice * total, 0
            for level in range(depth - 1, -1, -1):  # the clamps catch a target that rounding takes past either end
                first = min(levels[level] + leaf * RADIX, levels[level + 1] - RADIX)
                chosen = first + child(prefixes, first, target)
                target, leaf = max(target - prefixes[chosen], 0.0), chosen - levels[level]
            if leaf >= channels * cells or not target < rates[leaf]:
                continue
            channel = as_integer((leaf + 0.5) / cells)
            site, rate = leaf - channel * cells, float(rates[leaf])
            if f.thinned:
                run_case(f, "actual", channel, site)
                rate = wide[TARGET]
                if not target < rate:
                    continue
            cell = site
            for change in range(f.change_starts[channel], f.change_starts[channel + 1]):
                real[f.change_rows[change] + cell] += f.change_amounts[change]
            if channel >= reactions:  # what is left of the target picks the link
                starts = f.link_starts + f.channel_links[channel]
                link, options = starts[cell], starts[cell + 1] - starts[cell]
                while options > 1:
                    half = options // 2
                    link += half * (target >= f.link_shares[link + half - 1] * rate)
                    options -= half
                destination = f.link_targets[link]
                real[f.change_rows[f.change_starts[channel]] + destination] += 1
        else:
            wide[NOW], wide[CLOCK] = stop, max(clock - exposure, SHORTEST_CLOCK)
        if f.watched:
            invoke(f.routine, f, _WATCH)
            if wide[_CHANGED]:
                wide[_CHANGED], everything, cell, destination = 0, True, 0, -1
        if not fires and stop == end:
            return
