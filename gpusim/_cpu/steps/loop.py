"""Binomial steps with a path in each lane. The model's `step` calls back to the samplers for its draws."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._program.code import STEPS
from ..._program.program import Data, Program
from ..._program.sampling import INVERSION_TERMS
from ..calling import aligned
from ..driver import is_over, note_fault
from ..jit.frame import COMMON_FIELDS, ROUTINES, declared
from ..jit.parts import Part
from ..jit.printer import routines_part
from ..loop import Loop
from ..processor import vector_bits
from ..random import samplers
from ..random.generator import mix
from ..random.samplers import QUEUE, QUEUE_STRIDE
from ..simd.vectors import invoke
from . import means, mobility

_STEP = ROUTINES.index("step")
_SMALL_ROWS = 24  # of a model whose block fits the first-level cache

STEP_FIELDS = COMMON_FIELDS | declared("""
    # The program's data, as in `kernels/batch.cuh`.
    table   int    steps steps_before four_ways split_starts split_from split_to split_levels
    table   real   split_exposures
    number  long   refinement links_row shorter_tails
    # The step in progress, and the addresses of what carries out a `Draw` and a `Spread`.
    working double dt middle after first last
    working long   salt
    number  long   draw spread
    # The samplers' queues.
    lanes   real   queues splitting
    lanes   float  floats
    lanes   long   words
    table   long   masks chosen_splits
    table   float  reciprocals
""")


def advance(f: Any) -> None:
    segment = f.segment
    begin, end, steps = f.times[segment], f.times[segment + 1], f.steps[segment]
    dt = f.dt = (end - begin) / steps
    for step in range(steps):
        f.first, f.last = step == 0, step == steps - 1
        f.middle = begin + (step + 0.5) * dt
        f.after = end if step == steps - 1 else begin + (step + 1) * dt
        f.salt = mix(f.steps_before[segment] + step)
        invoke(f.routine, f, _STEP)
        note_fault(f, begin + step * dt)
        if is_over(f):
            return


@functools.cache
def _reciprocals() -> np.ndarray:
    """1 / k for each term of the inversion search, in every lane of a register."""
    values = np.repeat(1 / np.arange(INVERSION_TERMS + 8, dtype=np.float32).clip(1), vector_bits() // 32)
    table = aligned(len(values), np.float32)
    table[: len(values)] = values
    return table


class StepLoop(Loop):
    algorithm, fields = STEPS, STEP_FIELDS
    routine, advance = routines_part(fields), Part(advance, fields, width=1)
    draw, spread = Part(samplers.draw, fields, 3, 3), Part(mobility.spread, fields, 2, 2)
    mean_draw, mean_spread = Part(means.draw, fields, 3, 3), Part(means.spread, fields, 2, 2)

    def parts(self, program: Program) -> Mapping[str, Part | None]:
        draw, spread = (self.mean_draw, self.mean_spread) if program.settings["limit"] else (self.draw, self.spread)
        has_cells = program.code.cell_rows["real"] > 0
        return {"routine": self.routine, "advance": self.advance, "draw": draw, "spread": spread if has_cells else None}

    def longest_block(self, program: Program) -> int:
        """A model that outgrows the cache anyway gains more from fuller rounds of rejection."""
        return self.cached_block(program, 3 if program.code.single_rows["real"] > _SMALL_ROWS else 1)

    def buffers(self, program: Program, lanes: int) -> dict[str, int]:
        """The real rows end with one for each link."""
        real_rows = program.settings["links_row"] + program.settings["links"]
        queues = dict.fromkeys(["queues", "words", "splitting"], 3 * QUEUE_STRIDE)
        return queues | {"real": real_rows * lanes, "floats": 5 * QUEUE_STRIDE, "masks": QUEUE, "chosen_splits": QUEUE}

    def data(self, program: Program) -> Data:
        return {"reciprocals": _reciprocals(), "shorter_tails": program.settings.get("shorter_tails", 0)}
