"""A reaction's rate and its changes, with the checks that keep a bad one from giving a wrong number."""

import math
from functools import cached_property

import numpy as np

from .._errors import ModelError, brief
from .._expressions import (
    BOOLEAN,
    ONE,
    ZERO,
    Node,
    Op,
    algebra,
    combine,
    contains,
    fold,
    node,
    number,
    species,
    walk,
    where,
)
from .._expressions.reactions import Reaction
from .._model.sweep import STATE
from .code import MAX_COUNT, Check, Row
from .limits import LimitMessage
from .lowering import Lowering


def _with_smooth_powers(rate: Node) -> Node:
    """The C library's power would take one lane at a time. It is needed only where 8^(1/3) must be exactly 2."""
    if not contains(rate, Op.POW):
        return rate
    if any(part.op in (*BOOLEAN, Op.FLOOR, Op.CEIL, Op.NEG) and contains(part, Op.POW) for part in walk(rate)):
        return rate
    return fold(rate, lambda part, args: node(Op.SMOOTH_POW, *args) if part.op == Op.POW else part.with_args(args))


class Rates:
    def __init__(self, lowering: Lowering) -> None:
        self.lowering, self.network, self.precision = lowering, lowering.network, lowering.precision
        self.count_rows = {name: lowering.state[species(name)] for name in self.network.species}
        self._counters = {leaf.value: row for leaf, row in lowering.state.items() if leaf.op == Op.FIRINGS}

    @cached_property
    def reactions(self) -> list[Reaction]:
        """Those with a rate."""
        return list(self.network.reactions)

    def is_present(self, name: str, needed: int) -> Node:
        """In this form it also lets the planner's limit draw on a fraction of an individual."""
        return species(name) > needed - 1

    def spare(self, reaction: Reaction, name: str) -> int:
        """How many of a species must be there, beside those that the reaction consumes."""
        return reaction.reactants[name] - reaction.consumed[name]

    def whole_firings(self, firings: Node) -> Node:
        return node(Op.FLOOR, firings)

    def propensity(self, reaction: Reaction, without: str | None = None) -> Node:
        """The rate, 0 where reactants lack, with its constant factors gathered. `without` divides by a species."""
        above, below = algebra.factors(algebra.zero_safe(self.lowering.rate(reaction.rate)))
        implied = {name for name, needed in reaction.reactants.items() if needed == 1 and species(name) in above}
        if without is not None:
            above.remove(species(without)) if species(without) in above else below.append(species(without))
        fixed, moving = (
            [[part for part in side if self.lowering.is_constant(part) == constant] for side in (above, below)]
            for constant in (True, False)
        )
        gathered = [algebra.product(*fixed)] if any(fixed) else []
        rate = algebra.product(gathered + moving[0], moving[1])
        skipped = implied if self.is_safe(rate) else set()
        present = [self.is_present(name, needed) for name, needed in reaction.reactants.items() if name not in skipped]
        return where(combine(Op.AND, present), rate, 0) if present else rate

    def is_safe(self, rate: Node) -> bool:
        """Whether a rate is a short product of counts and sane constants, and so neither negative nor infinite."""
        above, below = algebra.factors(rate.args[1] if rate.op == Op.WHERE and rate.args[2] is ZERO else rate)
        counts = [part for part in above if part.op == Op.SPECIES]
        rest = algebra.product([part for part in above if part.op != Op.SPECIES], below)
        if len(counts) > 3 or not self.lowering.is_constant(rest):
            return False
        values = self.lowering.constant_values(rest)
        return bool(np.all((values >= 0) & (values <= 1e15)))

    def checked_rate(self, rate: Node, what: str, time: Node, scale: Node = ONE) -> tuple[Node, list[Check]]:
        """Lower a rate, so that a bad value is a fault and counts as 0. The message shows it times `scale`."""
        value = _with_smooth_powers(self.lowering.lower(rate, wide=False, time=time))
        if self.is_safe(rate):
            return value, []
        valid = (value >= 0) & (value <= (1e300 if self.precision == "double" else 1e36))
        message = (
            f"The rate of {what} is <value> <place>. A rate must be finite and not negative: check its expression."
        )
        if self.precision == "single":
            message += " Very large terms need precision='double'."
        return where(valid, value, 0), [self.lowering.check(~valid, value if scale is ONE else value * scale, message)]

    def changes(self, reaction: Reaction) -> dict[Row, int]:
        change = {self.count_rows[name]: amount for name, amount in reaction.change.items()}
        counters = [self._counters[name] for name in reaction.counters if name in self._counters]
        if not self.lowering.request.is_ode:  # its matrix of terms has them
            counters += [row for row, original in self.lowering.recounts.items() if original in counters]
        return change | dict.fromkeys(counters, 1)

    @cached_property
    def first_counts(self) -> dict[str, np.ndarray]:
        sweep = self.lowering.sweep
        if sweep.start is None:
            return {name: self.network.evaluate(root, sweep.known(root)) for name, root in self.network.initial.items()}
        counted = [name for name in sweep.start.values if name.startswith(f"{STATE}firings.")]
        return {name: sweep.largest(sweep.start.values[name]) for name in (*self.network.species, *counted)}

    @cached_property
    def initial_size(self) -> float:
        """The most individuals that a path starts with."""
        total = 0.0
        for name, counts in self.first_counts.items():
            if np.max(counts) > MAX_COUNT[self.precision]:
                raise ModelError(
                    f"{name} starts at {np.max(counts):,.0f}, and single precision counts exactly only up to "
                    "2^24 = 16,777,216. Use precision='double'."
                )
            total += np.broadcast_to(counts, (*np.shape(counts)[:-1], self.network.cells)).sum(-1).max()
        return total

    @cached_property
    def _size_and_gain(self) -> tuple[float, int]:
        gains = [sum(self.changes(reaction).values()) for reaction in self.network.firing]
        sets_counts = any(leaf.op == Op.SPECIES for event in self.network.events for leaf in event.assignments)
        draws_counts = self.network.bursts or contains(node(Op.ALL, *self.network.initial.values()), Op.DRAW)
        return (math.inf if sets_counts or draws_counts else self.initial_size), max([0, *gains])

    def overflow_checks(
        self, new: dict[Row, Node], events: float = math.inf, *, grown_only: bool = True
    ) -> list[Check]:
        """Checks that no count grows past what a float holds exactly, unless `events` events cannot take it there."""
        size, gain = self._size_and_gain
        limit = MAX_COUNT[self.precision]
        if size + (gain and gain * events) < limit:
            return []
        remedy = (
            "the limit of 2^53 that keeps counts exact. Check the rates that produce it, or shorten the time."
            if self.precision == "double"
            else "the limit of 2^24 that keeps counts exact in single precision. Raise it with precision='double'."
        )
        names = {row: brief(leaf.value) for leaf, row in self.lowering.state.items()}
        return [
            self.lowering.check(
                (value >= limit) & (value > row.value) if grown_only else value >= limit,
                number(limit),
                LimitMessage(f"The population explodes: {names.get(row, 'a count')} grew to <value> <place>, {remedy}"),
            )
            for row, value in new.items()
        ]
