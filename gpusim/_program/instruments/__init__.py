"""The instruments: see `hooks.py`. To add one, write its file and put it in this list.

A job names those that it wants, and stored jobs have the same names. Their columns come in the order of the list.
"""

from collections.abc import Callable

from ..._expressions import Node
from ..hooks import Instrument
from ..rates import Rates
from .audit import Audit, StepCheck
from .event_counter import EventCounter
from .limit_check import LimitCheck
from .martingale import Martingale

AUDIT, STEP_CHECK, MARTINGALE, EVENT_COUNTER = "audited", "checks_steps", "martingale", "counts_events"
LIMIT_CHECK = "checks_limit"  # no job names it: it comes with the deterministic method's steps

INSTRUMENTS: dict[str, Callable[[Rates, list[Node]], Instrument]] = {
    AUDIT: Audit,
    STEP_CHECK: StepCheck,
    MARTINGALE: Martingale,
    EVENT_COUNTER: EventCounter,
    LIMIT_CHECK: LimitCheck,
}
