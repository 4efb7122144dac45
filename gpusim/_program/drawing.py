"""Spells out draws and densities in terms of a back end's samplers, with the checks on their arguments.

A draw is a pure function of the path's own seed, its label, its cell, and how often its event has fired. So it does not
depend on the method, the layout or the other draws, and scenarios share it.

In the deterministic limit a draw is its mean. In a tilted program, the setting `tilt` = ±k puts the model's k-th draw
far into one of its tails, the first time from `tilt_from` on, so that the planner can see what a rare value does.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._expressions import ONE, ZERO, Node, Op, combine, contains, fold, node, number, truth, walk, where
from .._expressions.distributions import DISTRIBUTIONS, INFINITY, Distribution, Draw
from .._files import digest
from .code import NOW, POISSON_TRIALS, Check, Statement, assign, setting
from .lowering import Lowering
from .sampling import LARGEST_SHAPE

ALWAYS = truth(ONE)


class Noise:
    def __init__(self, seed: Node, precision: str) -> None:
        self._seeds: Iterator[Node] = itertools.chain([seed], (node(Op.UNIFORM, seed, k) for k in itertools.count(2)))
        self._many = POISSON_TRIALS[precision]

    def uniform(self) -> Node:
        return next(self._seeds)

    def normal(self) -> Node:
        return node(Op.NORMAL, self.uniform())

    def log_gamma(self, shape: Node) -> Node:
        beyond = node(Op.LOG, node(Op.MAX, shape / LARGEST_SHAPE, 1))
        return node(Op.LOG_GAMMA, shape, self.uniform()) + beyond

    def binomial(self, trials: Node, chance: Node) -> Node:
        drawn = node(Op.BINOMIAL, trials, -node(Op.LOG1P, -chance), self.uniform())
        return node(Op.MIN, drawn, trials)  # a float may have rounded the trials up

    def poisson(self, mean: Node) -> Node:
        # The cap keeps a float finite, and is far above any count.
        return node(Op.BINOMIAL, self._many, node(Op.MIN, mean, 1e17) / self._many, self.uniform())


class Occasion(NamedTuple):
    """When draws are made: at the start, as an event fires, or at an output."""

    what: str
    number: Node = ZERO  # of the earlier ones
    may_tilt: Node = ALWAYS
    begin: tuple[Statement, ...] = ()  # to run before the draws


def repeated_occasion(lowering: Lowering, what: str, name: str, has_come: Node) -> Occasion:
    """`has_come` is 1 or 0 for each path. The count is part of a stored state, so that no number is used again."""
    count = lowering.carried_row(f"draws.{name}", False, ZERO)
    lowering.own_rows.append(count)
    pairs, may_tilt = [(count, count.value + has_come)], ALWAYS
    if lowering.request.tilted:
        latest, before = lowering.kept_row(start=-INFINITY), lowering.kept_row()
        pairs += [(before, latest.value), (latest, where(truth(has_come), NOW.value, latest.value))]
        may_tilt = (before.value < setting("tilt_from")) & (setting("tilt_from") <= NOW.value)
    return Occasion(what, count.value, may_tilt, (assign(*pairs),))


def _cell_numbers(lowering: Lowering, draw: Draw) -> Node:
    """Cells that differ only along other axes than the draw's have one number, and so one draw."""
    axes = lowering.network.axes
    numbers = np.arange(np.prod(axes.shape_of(draw.axes))).reshape(axes.shape_of(draw.axes))
    return lowering.table(axes.to_cells(numbers, draw.axes), wide=True)


def _drawn(lowering: Lowering, draw: Draw, args: list[Node], occasion: Occasion) -> Node:
    law, site = DISTRIBUTIONS[draw.law], int(digest(draw.label)[:12], 16)
    seed = node(Op.UNIFORM, lowering.own_seed().value, occasion.number + site)
    if draw.axes:
        seed = node(Op.UNIFORM, seed, _cell_numbers(lowering, draw))
    value = law.draw(Noise(seed, lowering.precision), *args)
    if lowering.request.tilted and draw in (draws := lowering.network.draws):
        is_chosen = occasion.may_tilt & node(Op.EQ, node(Op.ABS, setting("tilt")), draws.index(draw) + 1)
        far = where(setting("tilt") < 0, *law.tails(*args))
        value = where(is_chosen, node(Op.FLOOR, far) if law.is_whole else far, value)
    if lowering.request.for_estimate:
        value = where(truth(setting("limit")), law.mean(*args), value)
    return value


def _when_needed(roots: Sequence[Node], needed: Node) -> dict[Node, Node]:
    """The condition under which each part matters. A draw in the other branch of an `if` may have any arguments."""
    reasons: dict[Node, dict[Node, None]] = {root: {needed: None} for root in roots}
    conditions = {}
    for part in reversed([part for part in walk(*roots) if contains(part, Op.DRAW, Op.DENSITY)]):
        own = conditions[part] = combine(Op.OR, reasons[part])
        passed_on = [own] * len(part.args)
        if part.op == Op.WHERE:
            passed_on[1:] = own & part.args[0], own & ~part.args[0]
        for arg, condition in zip(part.args, passed_on, strict=True):
            reasons.setdefault(arg, {})[condition] = None
    return conditions


def _culprit(law: Distribution, args: Sequence[Node]) -> Node:
    """The first argument that is invalid even beside harmless ones."""
    shown = args[-1]
    for index in reversed(range(len(args) - 1)):
        shown = where(law.is_valid(*args[: index + 1], *[number(0.5)] * (len(args) - index - 1)), shown, args[index])
    return shown


def lower_random(
    lowering: Lowering, roots: Sequence[Node], occasion: Occasion, needed: Node = ALWAYS
) -> tuple[list[Node], list[Statement]]:
    """Lower expanded expressions. Also return the statements that check the distributions' arguments."""
    spelled: dict[Node, Node] = {}

    def visit(part: Node, args: list[Node]) -> Node:
        if part.op == Op.DRAW:
            return _drawn(lowering, part.value, args, occasion)
        return DISTRIBUTIONS[part.value.law].log_density(*args) if part.op == Op.DENSITY else part.with_args(args)

    def lower(root: Node) -> Node:
        return lowering.lower(fold(root, visit, spelled) if contains(root, Op.DRAW, Op.DENSITY) else root, wide=True)

    checks: dict[bool, list[Check]] = {False: [], True: []}  # by whether they differ by cell
    random = [root for root in roots if contains(root, Op.DRAW, Op.DENSITY)]
    for part, condition in reversed(_when_needed(random, needed).items()):
        if part.op in (Op.DRAW, Op.DENSITY):
            law = DISTRIBUTIONS[part.value.law]
            args = part.args[-len(law.arguments) :]
            invalid = ~law.is_valid(*args)
            message = (
                f"{part.value.law}({', '.join(law.arguments)}) in {occasion.what} has an argument of <value> <place>. "
                f"It needs {law.needs}: use min(...), max(...) or round(...)."
            )
            check = lowering.check(truth(lower(condition & invalid)), lower(_culprit(law, args)), message)
            checks[lowering.by_cell(condition & invalid)].append(check)
    statements = [
        statement
        for by_cell, found in checks.items()
        if found
        for statement in lowering.compute(checks=found, by_cell=by_cell)
    ]
    return [lower(root) for root in roots], statements
