"""A reaction's rate as the ODE has it, where counts are real numbers.

A negative rate runs backward. A reaction stops when it has used up a species that it draws on. And a rate that jumps
at a threshold of the counts can hold the solution on that threshold, as a quota does. No solver can follow such
jumps, so a threshold that can act back on its own counts becomes a narrow ramp. That gives Filippov's solution.
"""

from functools import cached_property

from ..._expressions import ONE, ZERO, Node, Op, algebra, combine, contains, fold, node, species, truth, walk, where
from ..._expressions.reactions import Reaction, vanishes_with
from ..lowering import Lowering
from ..rates import Rates
from ..time.switches import COMPARISONS

EMPTY = 1e-9  # individuals. A rate that does not fall with its reactant is ramped down over so many.
_WIDTH = 1e-7  # of a threshold's ramp, beside the terms that are compared. It is 10 times the solver's tolerance.
# A crossing is noted this far up the ramp. It is no simple fraction, so that a solution does not come to rest there.
_GAUGE_HEIGHT = 0.382


def size_of_terms(root: Node) -> Node:
    if root.op in (Op.ADD, Op.NEG):
        return combine(Op.ADD, map(size_of_terms, root.args))
    return node(Op.ABS, root)


def _is_a_total(root: Node) -> bool:
    return all(part.op in (Op.SPECIES, Op.ADD, Op.SUM_OVER) for part in walk(root))


def _changed_by(reaction: Reaction) -> set[str]:
    return {*reaction.change, *(burst.species for burst in reaction.bursts)}


def _ramp(names: list[str]) -> Node:
    """0 when one of the species is used up, and 1 when none nearly is."""
    return combine(Op.MUL, [node(Op.MIN, species(name) * (1 / EMPTY), 1) for name in names], ONE)


def _without_partners(factor: Node, reaction: Reaction) -> Node:
    """Turn the A − 1 of a reaction that takes two of A into A."""
    for name, needed in reaction.reactants.items():
        if any(factor is species(name) - fewer for fewer in range(1, needed)):
            return species(name)
    return factor


class OdeRates(Rates):
    """Its propensities are those of the ODE."""

    def __init__(self, lowering: Lowering) -> None:
        super().__init__(lowering)
        # `softened` adds to these.
        self.softened_roots: list[Node] = []
        self._soft: dict[Node, Node] = {}  # for each condition that has become a ramp, the share to which it holds
        self.gaps: dict[Node, None] = {}  # what changes sign at each threshold

    def _heedless_of(self, reaction: Reaction) -> list[str]:
        return [name for name in reaction.reactants if not vanishes_with(reaction.rate, species(name))]

    @cached_property
    def drained(self) -> set[str]:
        """The species that can be used up in a finite time. A file's ODE goes below 0 there instead."""
        if self.network.written.is_imported:
            return set()
        reactions = self.network.reactions
        return {name for reaction in reactions for name in self._heedless_of(reaction) if name in reaction.consumed}

    @cached_property
    def disproportionate(self) -> set[str]:
        """The species with a loss that may fall more slowly than they do, as sqrt(A) and A / (A + B) may."""
        found = set()
        for reaction in self.network.reactions:
            above, below = algebra.factors(reaction.rate)
            may_vanish = [part for part in below if _is_a_total(part)]
            for name in reaction.consumed:
                if species(name) not in above or name in algebra.species_in(*may_vanish):
                    found.add(name)
        return found

    @cached_property
    def _influences(self) -> dict[str, set[str]]:
        """By species, those whose changes it has a direct say in."""
        found: dict[str, set[str]] = {name: {name} for name in self.network.species}
        for reaction in self.network.reactions:
            for name in algebra.species_in(*reaction.roots, *(x.size for x in reaction.bursts)) | {*reaction.reactants}:
                found[name] |= _changed_by(reaction)
        for which, mover in self.network.hops:
            for name in algebra.species_in(self.network.mobility[which].scales[mover]):
                found[name].add(mover)
        return found

    def _downstream(self, names: set[str]) -> set[str]:
        reached = set(names)
        while new := {other for name in names for other in self._influences[name]} - reached:
            reached |= new
            names = new
        return reached

    @cached_property
    def _sliding(self) -> set[Node]:
        """The comparisons in rates that act back on what they compare."""
        rates = [(reaction.rate, _changed_by(reaction)) for reaction in self.network.reactions]
        rates += [(self.network.mobility[which].scales[name], {name}) for which, name in self.network.hops]
        found: set[Node] = set()
        for rate, changed in rates:
            if contains(rate, *COMPARISONS):
                moved = self._downstream(changed)
                parts = walk(algebra.zero_safe(self.lowering.rate(rate)))
                found |= {part for part in parts if part.op in COMPARISONS and algebra.species_in(part) & moved}
        return found

    def _is_below(self, low: Node, high: Node) -> Node:
        """The share to which low < high. It is 0 where they are equal, so whole counts keep their meaning."""
        width = size_of_terms(high - low) * _WIDTH
        if low is ZERO and algebra.species_in(high) & self.drained and _is_a_total(high):
            width = width + EMPTY
        gap = high - low
        self.gaps[gap - width * _GAUGE_HEIGHT] = None
        is_finite = width < float("inf")
        return where(is_finite, node(Op.MIN, node(Op.MAX, node(Op.RATIO, gap, width), 0), 1), where(low < high, 1, 0))

    def _can_be_crossed(self, comparison: Node) -> bool:
        """A guard such as N > 0 cannot, since a count that decays in proportion stays above 0."""
        if not contains(comparison, Op.SPECIES, Op.FIRINGS, Op.TIME):
            return False
        others = [side for side in comparison.args if side is not ZERO]
        is_a_guard = len(others) == 1 and _is_a_total(others[0])
        return not is_a_guard or bool(algebra.species_in(comparison) & self.drained)

    def _compared(self, op: Op, left: Node, right: Node) -> Node:
        if op == Op.LT:
            return self._is_below(left, right)
        if op == Op.LE:
            return 1 - self._is_below(right, left)
        differs = self._is_below(left, right) + self._is_below(right, left)
        return differs if op == Op.NE else 1 - differs

    def _soften(self, part: Node, args: list[Node]) -> Node:
        if part.op in COMPARISONS and self._can_be_crossed(part):
            is_of_the_last_few = ZERO in part.args and algebra.species_in(part) & self.drained
            if part in self._sliding or is_of_the_last_few:
                self._soft[part] = self._compared(part.op, *args)
                return self._soft[part]
            self.gaps[args[1] - args[0]] = None
        if part.op == Op.WHERE and part.args[0] in self._soft:
            share, then, otherwise = args
            mixed = share * then + (1 - share) * otherwise
            # One branch may have no value on the ramp, as sqrt(5 − X) has none past 5.
            on_the_ramp = where(node(Op.EQ, mixed, mixed), mixed, where(part.args[0], then, otherwise))
            return where(share >= 1, then, where(share <= 0, otherwise, on_the_ramp))
        if part.op in (Op.AND, Op.OR, Op.NOT) and any(arg in self._soft for arg in part.args):
            shares = [self._soft.get(old) or where(truth(new), 1, 0) for old, new in zip(part.args, args, strict=True)]
            if part.op == Op.NOT:
                self._soft[part] = 1 - shares[0]
            else:
                self._soft[part] = node(Op.MIN if part.op == Op.AND else Op.MAX, *shares)
            return self._soft[part]
        return part.with_args(args)

    def softened(self, root: Node) -> Node:
        """An expanded expression, with ramps for its thresholds."""
        root = algebra.zero_safe(root)
        self.softened_roots.append(root)
        return fold(root, self._soften) if contains(root, *COMPARISONS) else root

    def law_of(self, reaction: Reaction) -> Node:
        """Expanded. BioNetGen counts the pairs of a species as A (A − 1) in its paths, and as A² in its ODE."""
        rate = self.lowering.rate(reaction.rate)
        if not self.network.written.counts_pairs:
            return rate
        above, below = algebra.factors(rate)
        return algebra.product([_without_partners(part, reaction) for part in above], below)

    def propensity(self, reaction: Reaction, without: str | None = None) -> Node:
        assert without is None, "only binomial steps ask for the rate of one individual"
        rate = self.softened(self.law_of(reaction))
        heedless = self._heedless_of(reaction)
        is_safe = self.is_safe(rate)
        needed = [species(name) > 0 for name in reaction.reactants if name not in heedless]
        if needed and not is_safe:  # X log(X) is 0 at 0
            rate = where(combine(Op.AND, needed), rate, 0)
        if self.network.written.is_imported or (is_safe and not heedless):
            return rate
        forward = where(_ramp(heedless) > 0, rate * _ramp(heedless), 0) if heedless else rate
        made = [name for name, amount in reaction.change.items() if amount > 0]
        made += [burst.species for burst in reaction.bursts]
        return forward if is_safe else where(rate < 0, rate * _ramp(made), forward)
