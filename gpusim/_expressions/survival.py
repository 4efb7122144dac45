"""The upper tails of the laws of waits, from which binomial steps work out when a whole cohort is due.

Each function gives P(W > x) and E[W; W > x], for x ≥ 0. The second is the mean times the tail of the size-biased law,
which is of the same family. The incomplete gamma and beta functions come from their hypergeometric series (DLMF 8.7.1
and 8.17.8), whose terms are all positive, so a tail is good to about 10⁻¹⁴ of the whole.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from .graph import ONE, ZERO, Node, combine, contains, fold, node, where
from .operations import Op

_NORMAL_FROM = 1e7  # a gamma law's shape. Its skew then moves a tail by under 10⁻⁴, and the series would be long.
_TINY = 1e-300  # stands for a spread of 0


class Tail(NamedTuple):
    chance: Node
    partial_mean: Node


def _log(x: Node) -> Node:
    return node(Op.LOG, x)


def _lgamma(x: Node) -> Node:
    return node(Op.LGAMMA, x)


def _normal_above(z: Node) -> Node:
    return node(Op.ERFC, z * math.sqrt(0.5)) * 0.5


def _gamma_above(shape: Node, x: Node) -> Node:
    """The regularised upper incomplete gamma function. Nine deviations past the mean it is below 10⁻¹⁸."""
    is_within = (x < shape + node(Op.SQRT, shape) * 9 + 40) & (shape < _NORMAL_FROM) & (shape > 0)
    series = node(Op.SERIES, where(is_within, x, 0), ZERO, shape + 1)
    below = node(Op.EXP, shape * _log(x) - x - _lgamma(shape + 1)) * series
    beyond = where(shape < _NORMAL_FROM, 0, _normal_above((x - shape) / node(Op.SQRT, shape)))
    return where(is_within, node(Op.MAX, 1 - below, 0), beyond)


def _beta_below(a: Node, b: Node, x: Node) -> Node:
    """The regularised incomplete beta function, from the side on which the series' terms fall."""
    is_flipped = x * (a + b + 2) > a + 1
    first, second, y = where(is_flipped, b, a), where(is_flipped, a, b), where(is_flipped, 1 - x, x)
    log_front = first * _log(y) + second * node(Op.LOG1P, -y) + _lgamma(a + b) - _lgamma(first + 1) - _lgamma(second)
    part = where(y > 0, node(Op.EXP, log_front) * node(Op.SERIES, (a + b) * y, y, first + 1), 0)
    return where(a > 0, where(b > 0, where(is_flipped, 1 - part, part), 0), 1)


def _gamma(x: Node, shape: Node, scale: Node) -> Tail:
    x = x / node(Op.MAX, scale, _TINY)
    return Tail(_gamma_above(shape, x), shape * scale * _gamma_above(shape + 1, x))


def _exponential(x: Node, mean: Node) -> Tail:
    chance = where(mean > 0, node(Op.EXP, -x / mean), 0)
    return Tail(chance, (x + mean) * chance)


def _log_normal(x: Node, centre: Node, sd: Node) -> Tail:
    z = (_log(x) - centre) / node(Op.MAX, sd, _TINY)
    return Tail(_normal_above(z), node(Op.EXP, centre + sd * sd * 0.5) * _normal_above(z - sd))


def _weibull(x: Node, shape: Node, scale: Node) -> Tail:
    power, order = node(Op.EXP, shape * _log(x / node(Op.MAX, scale, _TINY))), 1 / shape + 1
    return Tail(node(Op.EXP, -power), scale * node(Op.EXP, _lgamma(order)) * _gamma_above(order, power))


def _uniform(x: Node, low: Node, high: Node) -> Tail:
    least = node(Op.MAX, x, low)
    chance = where(x < low, 1, where(x < high, (high - x) / (high - low), 0))
    return Tail(chance, chance * (least + high) * 0.5)


def _beta(x: Node, a: Node, b: Node) -> Tail:
    rest = node(Op.MAX, 1 - x, 0)
    return Tail(_beta_below(b, a, rest), a / (a + b) * _beta_below(b, a + 1, rest))


def _poisson(x: Node, mean: Node) -> Tail:
    whole = node(Op.FLOOR, x)
    return Tail(1 - _gamma_above(whole + 1, mean), mean * (1 - _gamma_above(whole, mean)))


def _binomial(x: Node, n: Node, p: Node) -> Tail:
    whole = node(Op.MIN, node(Op.FLOOR, x), n)
    return Tail(_beta_below(whole + 1, n - whole, p), n * p * _beta_below(whole, n - whole, p))


def _negative_binomial(x: Node, mean: Node, size: Node) -> Tail:
    whole, size = node(Op.FLOOR, node(Op.MIN, x, 1e15)), node(Op.MIN, size, _NORMAL_FROM)
    p = node(Op.RATIO, mean, mean + size)
    return Tail(_beta_below(whole + 1, size, p), mean * _beta_below(whole, size + 1, p))


TAILS: dict[str, Callable[..., Tail]] = {
    "Exponential": _exponential,
    "Gamma": _gamma,
    "LogNormal": _log_normal,
    "Weibull": _weibull,
    "Uniform": _uniform,
    "Beta": _beta,
    "Poisson": _poisson,
    "Binomial": _binomial,
    "NegativeBinomial": _negative_binomial,
    "Geometric": lambda x, mean: _negative_binomial(x, mean, ONE),
}


class Term(NamedTuple):
    """A multiple of one draw."""

    scale: Node
    law: str
    arguments: tuple[Node, ...]


class WaitLaw(NamedTuple):
    """A wait as a sum: a fixed part, a multiple of a `Table`, and a multiple of one of the laws in `TAILS`."""

    shift: Node
    table: Term | None
    draw: Term | None

    @property
    def terms(self) -> list[Term]:
        return [term for term in (self.table, self.draw) if term]

    @property
    def least(self) -> Node:
        is_uniform = self.draw and self.draw.law == "Uniform"
        return self.shift + self.draw.scale * self.draw.arguments[0] if self.draw and is_uniform else self.shift

    def changed(self, change: Callable[[Node], Node]) -> "WaitLaw":
        def of(term: Term | None) -> Term | None:
            return term and Term(change(term.scale), term.law, tuple(map(change, term.arguments)))

        return WaitLaw(change(self.shift), of(self.table), of(self.draw))

    def _without_the_table(self, x: Node) -> tuple[Node, Node]:
        if self.draw is None:
            return where(x < 0, 1, 0), node(Op.MAX, -x, 0)
        scale, law, arguments = self.draw
        unscaled = node(Op.MIN, node(Op.MAX, x, 0) / node(Op.MAX, scale, _TINY), 1 / _TINY)
        if law == "Uniform":  # the one that may reach below 0, if the fixed part makes up for it
            unscaled = x / node(Op.MAX, scale, _TINY)
        tail = TAILS[law](unscaled, *arguments)
        chance = tail.chance if law == "Uniform" else where(x < 0, 1, tail.chance)
        return chance, scale * tail.partial_mean - x * chance

    def above(self, x: Node) -> tuple[Node, Node]:
        """P(W > x), and the expected excess E max(W − x, 0)."""
        if self.table is None:
            return self._without_the_table(x - self.shift)
        chances = self.table.arguments
        parts = [self._without_the_table(x - self.shift - self.table.scale * day) for day in range(len(chances))]
        chance, excess = (
            combine(Op.ADD, [weight * part[side] for weight, part in zip(chances, parts, strict=True)])
            for side in (0, 1)
        )
        return chance / combine(Op.ADD, chances), excess / combine(Op.ADD, chances)


Linear = dict[Node, Node]  # the factor of each draw, and under ONE the fixed part


def _linear(part: Node, args: list[Linear | None]) -> Linear | None:
    if not contains(part, Op.DRAW):
        return {ONE: part}
    if part.op == Op.DRAW:
        return None if any(contains(arg, Op.DRAW) for arg in part.args) else {part: ONE}
    known = [arg for arg in args if arg is not None]
    is_fixed = [not contains(arg, Op.DRAW) for arg in part.args]
    if len(known) < len(args):
        return None
    if part.op == Op.ADD:
        keys = dict.fromkeys(key for arg in known for key in arg)
        return {key: combine(Op.ADD, [arg[key] for arg in known if key in arg]) for key in keys}
    if part.op == Op.MUL and any(is_fixed):
        factor, random = part.args[is_fixed.index(True)], known[is_fixed.index(False)]
        return {key: value * factor for key, value in random.items()}
    if part.op == Op.DIV and is_fixed[1]:
        return {key: value / part.args[1] for key, value in known[0].items()}
    return None


def wait_law(root: Node) -> WaitLaw | None:
    """None if the wait has another form."""
    factors = fold(root, _linear)
    if factors is None:
        return None
    terms = [Term(scale, draw.value.law, draw.args) for draw, scale in factors.items() if draw is not ONE]
    tables, draws = [term for term in terms if term.law == "Table"], [term for term in terms if term.law in TAILS]
    if len(tables) > 1 or len(draws) > 1 or len(tables + draws) < len(terms):
        return None
    return WaitLaw(factors.get(ONE, ZERO), next(iter(tables), None), next(iter(draws), None))
