"""Tells a limit of the method from a failure of the model. Only a failure is evidence against the parameters."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .program import Fault, Program


class LimitMessage(str):
    """The message of a check that guards a limit, such as the largest count that a number can hold."""

    __slots__ = ()


def is_at_a_limit(program: "Program", fault: "Fault") -> bool:
    if fault.code <= 0:  # `max_events`
        return True
    return isinstance(program.faults[fault.code - 1], LimitMessage)
