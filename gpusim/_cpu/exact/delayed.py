"""The direct method for small well-mixed models with waits.

A wait ends every few events, and a queue cannot be rolled back, so there are no quick rounds. Each lane makes its own
next event or completion, until too many stand idle.
"""

from ..._model.network import Network
from ..._program.exact.algorithm import JumpProcess
from ..._program.exact.direct import DirectMethod
from ..._program.program import Program
from ..jit.frame import Frame
from ..jit.parts import Part
from ..jit.printer import Printer
from ..simd.flow import Variable, repeat
from ..simd.lanes import Value
from ..simd.vectors import any_lane, count_lanes
from .common import BURST, MOST_IN_REGISTERS
from .direct import REFILL_COST, DirectLoop, advance_by, one_event
from .rounds import Held


class DelayedDirect(DirectMethod):
    name = "delayed"

    def can_run(self, process: JumpProcess) -> bool:
        return bool(process.network.waits) and super().can_run(process)

    def cost_of_an_event(self, network: Network) -> float:
        return super().cost_of_an_event(network) + 10 * len(network.waits)


def _in_turn(f: Frame, paths: Printer, held: Held, present: Value, end: Value, can_refill: Value) -> Value:
    active, ended, wasted = Variable(present), Variable(present.like(0)), Variable(f.width.like(0))
    with repeat(f.builder, BURST) as leave_if:
        fires, pauses, ends = one_event(f, paths, held.streams, active.value, end)
        active.set(fires | pauses)
        ended.set(ended.value | ends)
        wasted.set(wasted.value + (f.width - count_lanes(active.value)))
        leave_if(~any_lane(active.value) | (can_refill & (wasted.value > REFILL_COST * f.kind.width)))
    return ended.value


def advance(f: Frame) -> None:
    advance_by(f, _in_turn)


class DelayedLoop(DirectLoop):
    algorithm = DelayedDirect(MOST_IN_REGISTERS)
    advance = Part(advance, DirectLoop.fields, prints=DirectLoop.advance.prints, is_a_loop=True)

    def longest_block(self, program: Program) -> int:
        """A queue's elements lie a block apart, so a short one keeps them in the cache."""
        return min(self.cached_block(program, 1), 3 * self.width(program.code.precision))
