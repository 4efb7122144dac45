"""Waits: `X -> Y; after W`. Each individual draws W as it enters X, and leaves that much later."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from .._errors import ModelError, brief
from .._expressions import REDUCTIONS, Node, Op, contains, species, walk
from .._expressions.distributions import with_means
from .._expressions.reactions import Reaction
from .._expressions.survival import WaitLaw, wait_law
from .branches import arms_of
from .scope import Placing
from .stages import Stages


class Wait(NamedTuple):
    text: str
    key: str  # names its clocks in a stored state
    source: str
    duration: Node
    arms: tuple[Reaction, ...]  # the rate of each is its chance

    @property
    def law(self) -> WaitLaw | None:
        """None if only exact paths can follow it."""
        return wait_law(self.duration)

    @property
    def as_rates(self) -> list[Reaction]:
        """The arms of an exponential wait with the same mean."""
        rate = species(self.source) / with_means(self.duration)
        return [dataclasses.replace(arm, rate=rate * arm.rate) for arm in self.arms]


def wait_keys(reactions: Sequence[Reaction]) -> dict[str, list[str]]:
    """For each species that waits, the key of each of its waits."""
    keys: dict[str, list[str]] = {}
    for reaction in reactions:
        if reaction.is_wait:
            (source,) = reaction.reactants
            own = keys.setdefault(source, [])
            own.append(f"{source}.wait{len(own) + 1}")
    return keys


def _check_form(wait: Wait) -> None:
    parts = list(walk(wait.duration))
    if any(part.op in (Op.COUPLE, *REDUCTIONS) and contains(part, Op.DRAW) for part in parts):
        raise ModelError(f"The wait of {brief(wait.text)} gathers draws from several cells. Put the draw outermost.")
    is_normal = [part.op == Op.DRAW and part.value.law == "Normal" for part in parts]
    if any(is_normal) and not contains(wait.duration, Op.MAX, Op.ABS, Op.EXP, Op.POW, Op.WHERE):
        raise ModelError(f"The wait of {brief(wait.text)} is normal, and so can be negative. Use Gamma or LogNormal.")


def find_waits(reactions: Sequence[Reaction], placing: Placing, stages: Stages) -> tuple[Wait, ...]:
    """Those of one species come together."""
    waits = []
    for source, keys in wait_keys(reactions).items():
        own = [reaction for reaction in reactions if reaction.is_wait and source in reaction.reactants]
        for key, reaction in zip(keys, own, strict=True):
            arms = tuple(staged for arm in arms_of(reaction, placing) for staged in stages.expand(arm))
            waits.append(Wait(reaction.text, key, source, placing.place(reaction.rate).root, arms))
            _check_form(waits[-1])
    return tuple(waits)
