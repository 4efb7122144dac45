"""The threads that share a split path: where they meet, and what they show each other there.

Each thread keeps its own cells. To let the others read a row, it copies its part to one of two boards and waits until
all have done so. The boards take turns, so nobody writes on one that a slower thread is still reading.
"""

import sys
from typing import Any

from ..simd.flow import local, loop, repeat_while, traced, when
from ..simd.lanes import INT, INT32
from ..simd.vectors import is_cancelled

LINE = 16  # words between counters that different threads write, so that they share no cache line
_SPINS = 2000  # looks before a waiting thread offers its core, which the awaited one may need
_YIELD = "SwitchToThread" if sys.platform == "win32" else "sched_yield"


@traced
def meet(f: Any) -> None:
    """Wait until every thread has come here. What each wrote before is then visible to all."""
    builder, turn = f.builder, f.turn + 1
    f.slot("turn")[0] = turn
    builder.store_atomic(turn.raw, (f.turns + f.thread * LINE).raw, "release", 8)
    spins = local(builder, INT, 1)
    with loop(0, f.threads) as other:

        def is_behind() -> Any:
            reached = turn.new(builder.load_atomic((f.turns + other * LINE).raw, "acquire", 8))
            return (reached < turn) & ~is_cancelled(f)

        spins[0] = 0
        with repeat_while(builder, is_behind):
            spins[0] = spins[0] + 1
            with when(spins[0] > _SPINS):
                turn.call(_YIELD, returns=INT32)
