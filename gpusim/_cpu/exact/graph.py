"""The loop of `_program/exact/graph.py`, for many reactions or cells: one path at a time."""

from typing import Any

import numpy as np

from ..._program.code import CHANGED, CLOCK, EVENTS, NEXT_SWITCH, NOW, TARGET
from ..._program.exact.algorithm import tree_levels
from ..._program.exact.factor_tree import RADIX
from ..._program.exact.graph import LOCAL, DependencyGraph
from ..._program.program import Data, Program
from ..._program.sampling import SHORTEST_CLOCK
from ..jit.frame import declared
from ..jit.parts import Part
from ..random.generator import next_jump
from ..simd.vectors import as_integer, as_real, invoke
from .common import BURST, ONE_PATH_FIELDS, WATCH, ExactLoop, must_stop
from .trees import child, resum


def advance(f: Any) -> None:
    real, wide, ceilings, prefixes, levels = f.real, f.wide, f.ceilings, f.prefixes, f.tree_levels + 1
    cells, fields, reactions, slack, depth = f.cells, f.fields, f.reactions, f.slack, f.tree_levels[0]
    rates, channels, end = real + f.rates_row, f.channels, f.times[f.segment + 1]
    stages, reaches = f.needs_stages, f.needs_reaches
    channel, cell, destination, everything, burst = 0, 0, -1, True, BURST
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
                    invoke(f.refresh, f, stage, site)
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

        total, now, clock, stop = (
            ceilings[levels[depth]],
            wide[NOW.position],
            wide[CLOCK.position],
            min(wide[NEXT_SWITCH.position], end),
        )
        exposure = total * (stop - now)
        fires = clock < exposure
        burst -= 1
        if burst == 0 or not fires:
            burst = BURST
            if must_stop(f, total):
                return
        if fires:
            choice, wide[CLOCK.position] = next_jump(f, f.streams, 0, 1, fires)
            wide[NOW.position] = now + as_real(f, clock) / as_real(f, total)
            wide[EVENTS.position] += 1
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
                invoke(f.actual, f, channel, site)
                rate = wide[TARGET.position]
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
            wide[NOW.position], wide[CLOCK.position] = stop, max(clock - exposure, SHORTEST_CLOCK)
        if f.watched:
            invoke(f.routine, f, WATCH)
            if wide[CHANGED.position]:
                wide[CHANGED.position], everything, cell, destination = 0, True, 0, -1
        if not fires and stop == end:
            return


class GraphLoop(ExactLoop):
    algorithm, is_vectorised = DependencyGraph(), False
    fields = ONE_PATH_FIELDS | declared("""
        table   int    needs_reaches reach_starts reach_cells stage_reaches channel_links
        table   long   tree_levels
        number  long   fields reactions
    """)
    advance = Part(advance, fields)

    def _levels(self, program: Program) -> list[int]:
        return tree_levels(program.settings["channels"] * program.settings["cells"], RADIX)

    def buffers(self, program: Program, lanes: int) -> dict[str, int]:
        return dict.fromkeys(["ceilings", "prefixes"], self._levels(program)[-1] + RADIX)

    def data(self, program: Program) -> Data:
        return {"tree_levels": np.array(self._levels(program), np.int64)}
