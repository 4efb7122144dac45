"""What the loops of all exact algorithms share.

A path carries a unit exponential, its clock, and fires when its total propensity has used the clock up. So a stop only
takes some time off the clock, and outputs do not change the path.
"""

from collections.abc import Mapping
from typing import Any

from ..._program.code import CLOCK, EVENTS, EXPLOSION, EXPLOSION_EVENTS, FAULT, FAULT_VALUE, NOW, TOO_MANY_EVENTS
from ..._program.exact.algorithm import ExactAlgorithm
from ..._program.program import Program
from ..._program.sampling import SHORTEST_CLOCK
from ..jit.frame import COMMON_FIELDS, ROUTINES, Frame, declared
from ..jit.parts import Part
from ..jit.printer import Printer, cases_part, routines_part
from ..loop import Loop
from ..simd.flow import Variable, loop, traced
from ..simd.lanes import Value
from ..simd.vectors import is_cancelled, maximum, where

MOST_IN_REGISTERS = 64  # channels; past this the direct method is slow to compile, and its lead shrinks
BURST = 4096  # events between looks at the limits and at Ctrl-C
WATCH = ROUTINES.index("watch")

EXACT_FIELDS = COMMON_FIELDS | declared("""
    # The program's data, as in `kernels/batch.cuh`.
    table   double steady_until
    number  double max_events explosion_size slack
    number  long   channels thinned watched
""")
# For a loop in numba, which runs one path at a time. It calls the model's cases, at these addresses.
ONE_PATH_FIELDS = EXACT_FIELDS | declared("""
    number  long   refresh actual rates_row stages
    table   int    change_starts change_rows needs_starts needs_stages
    table   real   change_amounts
    table   double ceilings prefixes
""")
_CASES = {name: cases_part(EXACT_FIELDS, name) for name in ("refresh", "actual")}


class ExactLoop(Loop):
    algorithm: ExactAlgorithm
    advance: Part
    _routine = routines_part(EXACT_FIELDS)

    def parts(self, program: Program) -> Mapping[str, Part | None]:
        own = {name: part if program.code.cases.get(name) else None for name, part in _CASES.items()}
        return {"routine": self._routine, "advance": self.advance, **own}


def check_limits(f: Frame, paths: Printer, total: Value, population: Value, lanes: Value) -> Value:
    """Give a fault to those of `lanes` that have made too many events, or are exploding. Return which."""
    events, fault = paths.place(EVENTS)[0], paths.place(FAULT)
    ahead = total * (f.steady_until[f.segment] - paths.place(NOW)[0])  # the events due before any rate switches
    exploding = (events > EXPLOSION_EVENTS) & (ahead > f.max_events) & (population > f.explosion_size)
    stopped = lanes & (exploding | (events > f.max_events)) & (fault[0] == 0)
    fault[0] = where(stopped, where(exploding, fault.fit(EXPLOSION), TOO_MANY_EVENTS), fault[0])
    paths.place(FAULT_VALUE)[0] = where(stopped, fault.fit(population), paths.place(FAULT_VALUE)[0])
    return stopped


def move_clock(
    paths: Printer, fires: Value, then: Value, next_clock: Value, waits: Value, stop: Value, exposure: Value
) -> None:
    """Some lanes fire at `then`. Others wait until `stop`, which takes `exposure` off their clocks."""
    now, clock, events = (paths.place(row) for row in (NOW, CLOCK, EVENTS))
    now[0] = where(fires, then, where(waits, stop, now[0]))
    clock[0] = where(fires, next_clock, where(waits, maximum(clock[0] - exposure, SHORTEST_CLOCK), clock[0]))
    events[0] = where(fires, events[0] + 1, events[0])


@traced
def must_stop(f: Frame, total: Any) -> Value:
    """For a loop of one path: whether it has met a limit, or is cancelled."""
    population = Variable(total.like(0))
    with loop(0, where(f.wide[EVENTS.position] > EXPLOSION_EVENTS, f.counts, 0)) as row:
        population.set(population.value + f.real[f.counts_row + row])
    path = Printer(f, {"real": f.real, "wide": f.wide}, 1)
    return check_limits(f, path, total, population.value, f.width > 0) | is_cancelled(f)
