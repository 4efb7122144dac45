"""The reactions as the deterministic method's steps have them, where counts are real numbers.

As in the ODE, a reaction needs only some of each reactant, and a negative rate runs backward. A draw has no negative
firings, so a reaction whose rate can change its sign becomes two, one for each direction.
"""

import dataclasses
from functools import cached_property

from ..._expressions import BOOLEAN, REDUCTIONS, Node, Op, algebra, combine, fold, node, species, where
from ..._expressions.reactions import Reaction, vanishes_with
from ..code import Row
from ..rates import Rates

_NEVER_NEGATIVE = {Op.ABS, Op.EXP, Op.SQRT, *BOOLEAN}
_KEEP_THE_SIGN = {Op.ADD, Op.MUL, Op.DIV, Op.RATIO, Op.MIN, Op.COUPLE, *REDUCTIONS}


@dataclasses.dataclass(frozen=True)
class _Backward(Reaction):
    """It undoes the firings of the reaction that it is named after."""


def _positive_part(value: Node) -> Node:
    """In this form NaN stays NaN, and is reported."""
    return (node(Op.ABS, value) + value) * 0.5


class RealRates(Rates):
    def is_present(self, name: str, needed: int) -> Node:
        return species(name) > 0

    def spare(self, reaction: Reaction, name: str) -> int:
        return 0

    def whole_firings(self, firings: Node) -> Node:
        return firings

    def changes(self, reaction: Reaction) -> dict[Row, int]:
        changes = super().changes(reaction)
        if not isinstance(reaction, _Backward):
            return changes
        return changes | dict.fromkeys(changes.keys() - self.count_rows.values(), -1)

    @cached_property
    def reactions(self) -> list[Reaction]:
        return [directed for reaction in self.network.reactions for directed in self._directions(reaction)]

    def _can_be_negative(self, root: Node) -> bool:
        """A parameter that changes counts as positive. If it makes a rate negative, that is a fault."""

        def visit(part: Node, args: list[bool]) -> bool:
            if self.lowering.is_constant(part):
                return bool((self.lowering.constant_values(part) < 0).any())
            if part.op in _NEVER_NEGATIVE or not args:
                return False
            if part.op == Op.MAX:
                return all(args)
            if part.op == Op.WHERE:
                return any(args[1:])
            if part.op == Op.POW:
                return args[0]
            return any(args) or part.op not in _KEEP_THE_SIGN

        return fold(root, visit)

    def _directions(self, reaction: Reaction) -> list[Reaction]:
        above, below = algebra.factors(algebra.zero_safe(reaction.rate))
        signed_above = [part for part in above if self._can_be_negative(self.lowering.expand(part))]
        signed_below = [part for part in below if self._can_be_negative(self.lowering.expand(part))]
        if not (signed_above or signed_below) or reaction.bursts:  # a burst cannot be undone, so there it is a fault
            return [reaction]
        above = [part for part in above if part not in signed_above]
        below = [part for part in below if part not in signed_below]
        signed = algebra.product(signed_above, signed_below)
        forward = reaction.with_rate(algebra.product([*above, _positive_part(signed)], below))

        deficit = _positive_part(-signed)
        needed = [species(name) > 0 for name in reaction.reactants if vanishes_with(reaction.rate, species(name))]
        if needed:  # X log(X) is 0 at 0
            deficit = where(combine(Op.AND, needed), deficit, 0)
        backward = _Backward(
            text=reaction.text,
            name=reaction.name,
            reactants={name: amount for name, amount in reaction.change.items() if amount > 0},
            products=reaction.consumed,
            rate=algebra.product([*above, deficit], below),
            arm_names=reaction.arm_names,
        )
        return [forward, backward]
