"""Branches and bursts. Each arm becomes a reaction of its own, and each burst gets a counter of firings."""

import dataclasses
from typing import NamedTuple

from .._errors import ModelError, brief
from .._expressions import HISTORY, ONE, Node, Op, combine, contains, node, species
from .._expressions.distributions import labelled
from .._expressions.reactions import Arm, Burst, Reaction
from .scope import Placing, Scope

_ROUNDING = 1e-9  # of a sum of chances


class Chances(NamedTuple):
    """Those that one reaction gives."""

    text: str
    given: tuple[Node, ...]
    are_all_given: bool

    @property
    def total(self) -> Node:
        return combine(Op.ADD, self.given)

    @property
    def are_valid(self) -> Node:
        least = 1 - _ROUNDING if self.are_all_given else 0
        bounds = [*(chance >= 0 for chance in self.given), self.total >= least, self.total <= 1 + _ROUNDING]
        return combine(Op.AND, bounds)

    @property
    def remedy(self) -> str:
        if self.are_all_given:
            return "None may be negative, and they must add up to 1. Leave the last one out, and it takes the rest."
        return "None may be negative, and together they cannot be more than 1."


def bind_reaction(reaction: Reaction, scope: Scope, number: int) -> Reaction:
    """`number` is its place in the model, which tells its draws from another's."""
    what = f"the reaction {brief(reaction.text)}"

    def bind_random(root: Node, place: str, name: str) -> Node:
        return scope.bind_random(labelled(root, f"reaction {number} {place}", species(name)), what, {})

    def bind_arm(index: int, arm: Arm) -> Arm:
        bursts = tuple(
            Burst(name, bind_random(size, f"burst {index} {k}", name), f"burst.{number}.{index}.{k}")
            for k, (name, size, _) in enumerate(arm.bursts)
        )
        return Arm(arm.products, bursts, arm.chance and scope.bind(arm.chance, what))

    if reaction.is_wait:
        bound = reaction.with_rate(bind_random(reaction.rate, "wait", *reaction.reactants))
    else:
        bound = reaction.with_rate(scope.bind(reaction.rate, what))
    if reaction.arms:
        bound = dataclasses.replace(bound, arms=tuple(bind_arm(*numbered) for numbered in enumerate(reaction.arms)))
    if any(contains(root, *HISTORY) for root in bound.roots):
        noun = "wait" if reaction.is_wait else "rate"
        raise ModelError(f"The {noun} of {brief(reaction.text)} uses the path's history. Count it in a species.")
    return bound


def chances_of(reaction: Reaction, placing: Placing) -> Chances | None:
    given = tuple(placing.place(arm.chance).root for arm in reaction.arms if arm.chance is not None)
    return Chances(reaction.text, given, len(given) == len(reaction.arms)) if given else None


def arms_of(reaction: Reaction, placing: Placing) -> list[Reaction]:
    """Over cells. The rate of a wait's arm is its chance."""
    rate = ONE if reaction.is_wait else placing.place(reaction.rate).root
    if not reaction.arms:
        return [reaction.with_rate(rate)]
    chances, found = chances_of(reaction, placing), []
    shares = [*chances.given, node(Op.MAX, 1 - chances.total, 0)] if chances else [ONE]
    for arm, share in zip(reaction.arms, shares, strict=False):
        found.append(
            dataclasses.replace(
                reaction,
                products=arm.products,
                rate=rate if share is ONE else share if rate is ONE else rate * share,
                arms=(),
                bursts=tuple(burst._replace(size=placing.place(burst.size).root) for burst in arm.bursts),
                arm_names=tuple(f"{reaction.name}.{name}" for name in dict.fromkeys(arm.made) if reaction.name),
            )
        )
    return found
