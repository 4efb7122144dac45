"""Spells out draws and densities in terms of a back end's samplers, with the checks on their arguments.

A draw is a pure function of the path's own seed, its label, its cell, and how often its event has fired. So it does not
depend on the method, the layout or the other draws, and scenarios share it.

In the deterministic limit a draw is its mean. In a tilted program, the setting `tilt` = ±k puts the model's k-th draw
far into one of its tails, the first time from `tilt_from` on, so that the planner can see what a rare value does.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._expressions import ONE, ZERO, Node, Op, combine, contains, fold, node, number, truth, walk, where
from .._expressions.distributions import DISTRIBUTIONS, INFINITY, Distribution, Draw
from .._files import digest
from .code import NOW, POISSON_TRIALS, Check, Row, Statement, assign, setting
from .lowering import Lowering
from .sampling import LARGEST_SHAPE

_SOLVER_ERROR = 1e-6  # of a chance, or in individuals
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
    copies: Node | None = None  # each draw stands for the sum of so many
    time: Node = NOW.value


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
    noise, mean = Noise(seed, lowering.precision), law.mean(*args)
    if occasion.copies is not None and law.total:
        value, mean = law.total(noise, occasion.copies, *args), mean * occasion.copies
    else:
        value = law.draw(noise, *args)
    if lowering.request.tilted and draw in (draws := lowering.network.draws):
        is_chosen = occasion.may_tilt & node(Op.EQ, node(Op.ABS, setting("tilt")), draws.index(draw) + 1)
        far = where(setting("tilt") < 0, *law.tails(*args))
        value = where(is_chosen, node(Op.FLOOR, far) if law.is_whole else far, value)
    if lowering.request.has_limit:
        value = where(truth(setting("limit")), mean, value)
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


def invalid_arguments(
    lowering: Lowering, name: str, args: Sequence[Node], what: str, is_needed: Node, lower: Callable[[Node], Node]
) -> Check:
    law = DISTRIBUTIONS[name]
    message = (
        f"{name}({', '.join(law.arguments)}) in {what} has an argument of <value> <place>. "
        f"It needs {law.needs}: use min(...), max(...) or round(...)."
    )
    if name == "Table":
        message = f"The chances of Table(...) in {what} add up to <value> <place>. It needs {law.needs}."
    shown = combine(Op.ADD, args) if name == "Table" else _culprit(law, args)
    is_valid = law.is_valid(*args)
    if lowering.request.is_deterministic and "n" in law.arguments:  # its counts are real, and so are its trials
        is_valid = law.is_valid(node(Op.FLOOR, args[0]), *args[1:])
    return lowering.check(truth(lower(is_needed & ~is_valid)), lower(shown), message)


def _without_solver_error(part: Node, args: list[Node]) -> Node:
    """In the deterministic method a share such as R / N may pass 1 in its last digits, and N − S may pass 0."""
    if part.op not in (Op.DRAW, Op.DENSITY) or not DISTRIBUTIONS[part.value.law].is_whole:
        return part.with_args(args)
    names = DISTRIBUTIONS[part.value.law].arguments
    for index, name in enumerate(names, len(args) - len(names) if part.op == Op.DENSITY else 0):
        if name in ("mean", "n", "p") and contains(args[index], Op.SPECIES):
            inside = node(Op.MAX, node(Op.MIN, args[index], 1) if name == "p" else args[index], 0)
            args[index] = where(node(Op.ABS, inside - args[index]) < _SOLVER_ERROR, inside, args[index])
    return part.with_args(args)


def lower_random(
    lowering: Lowering, roots: Sequence[Node], occasion: Occasion, needed: Node = ALWAYS
) -> tuple[list[Node], list[Statement]]:
    """Lower expanded expressions. Also return the statements that check the distributions' arguments."""
    spelled: dict[Node, Node] = {}
    if lowering.request.is_deterministic:
        roots = [fold(root, _without_solver_error) if contains(root, Op.DRAW, Op.DENSITY) else root for root in roots]

    def visit(part: Node, args: list[Node]) -> Node:
        if part.op == Op.DRAW:
            return _drawn(lowering, part.value, args, occasion)
        return DISTRIBUTIONS[part.value.law].log_density(*args) if part.op == Op.DENSITY else part.with_args(args)

    def lower(root: Node) -> Node:
        is_random = contains(root, Op.DRAW, Op.DENSITY)
        return lowering.lower(fold(root, visit, spelled) if is_random else root, wide=True, time=occasion.time)

    checks: dict[bool, list[Check]] = {False: [], True: []}  # by whether they differ by cell
    random = [root for root in roots if contains(root, Op.DRAW, Op.DENSITY)]
    for part, condition in reversed(_when_needed(random, needed).items()):
        if part.op in (Op.DRAW, Op.DENSITY):
            args = part.args[part.op == Op.DENSITY :]
            check = invalid_arguments(lowering, part.value.law, args, occasion.what, condition, lower)
            checks[lowering.by_cell(node(Op.ALL, condition, *args))].append(check)
    statements = [
        statement
        for by_cell, found in checks.items()
        if found
        for statement in lowering.compute(checks=found, by_cell=by_cell)
    ]
    return [lower(root) for root in roots], statements


class OwnDraws:
    """The random numbers of something that a path does again and again, such as booking a wait.

    They depend on how often it has done so, which only `after` moves on. `what` tells them from all others.
    """

    def __init__(self, lowering: Lowering, what: str, *, by_cell: bool = False) -> None:
        self.lowering, self.what = lowering, what
        # One thing can be done at several places in a program, and each of those needs numbers of its own.
        self._place = int(digest(lowering.numbered(what))[:12], 16)
        self._seed = node(Op.UNIFORM, lowering.own_seed().value, self._place)
        self._count, self._sites = lowering.kept_row(by_cell and lowering.has_axes), itertools.count()
        if self._count.by_cell:
            # A copy of a path inherits this count, so the time must tell its numbers from those that it had before.
            self._seed = node(
                Op.UNIFORM, self._seed + NOW.value, lowering.table(np.arange(lowering.network.cells), wide=True)
            )
        else:
            lowering.own_rows.append(self._count)

    def uniform(self) -> Node:
        return node(Op.UNIFORM, node(Op.UNIFORM, self._seed, next(self._sites)), self._count.value)

    def after(self, has_drawn: Node) -> list[Statement]:
        return self.lowering.assigning((self._count, self._count.value + where(has_drawn, 1, 0)))

    def assign(
        self, pairs: Sequence[tuple[Row, Node]], when: Node, time: Node = NOW.value, copies: Node | None = None
    ) -> tuple[list[Statement], list[Statement]]:
        """Draw the model's own expressions. What they read from other cells comes apart, to go before any loop."""
        lowering, rows = self.lowering, [row for row, _ in pairs]
        occasion = Occasion(self.what, self._count.value + self._place, copies=copies, time=time)
        values, checking = lower_random(lowering, [root for _, root in pairs], occasion, when)
        statements = [*checking, *lowering.compute(*zip(rows, values, strict=True))]
        fields = [statement for statement in statements if any(statement is x for x in lowering.fields.values())]
        own = [statement for statement in statements if not any(statement is field for field in fields)]
        return fields, own + self.after(when)
