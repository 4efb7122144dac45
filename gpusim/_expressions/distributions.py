"""The distributions. In `observations` one is the law of a report, and anywhere else a draw.

Each is written once, as expressions, so every back end has it. In a graph:

    draw      Draw       a random number; the arguments are the distribution's
    density   Draw       the log-density at the first argument
    report    (name, axes)   the reported value of an observation, or NaN in a gap
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from .algebra import substitute
from .graph import ONE, ZERO, Node, combine, contains, fold, node, number, walk, where
from .operations import Op

INFINITY = number(math.inf)
_LARGEST_COUNT = 2.0**53
_LOG_ROOT_TAU = math.log(math.tau) / 2
_AS_INFINITE = 1e30  # a shape or size; the spread that it leaves is below a double's rounding
_FAR = 5.0  # standard deviations
_FAR_EXPONENTIAL = 15.0  # means; as rare as that
MAX_TABLE = 400  # chances: over a year of days. Each is compiled.
TABLE_ROUNDING = 0.01  # by which published chances may miss a total of 1. They are then scaled to it.


class Draw(NamedTuple):
    """Two draws are the same number only if they have the same label and arguments."""

    law: str
    label: str
    axes: tuple[str, ...] = ()  # along which it is drawn afresh
    like: Node | None = None  # until it is placed: a species or parameter whose axes it has, beside its arguments'


class Noise(Protocol):
    """The samplers of a back end. Each call gives a number that is independent of the others."""

    def uniform(self) -> Node: ...

    def normal(self) -> Node: ...

    def log_gamma(self, shape: Node) -> Node:
        """The logarithm of a gamma variate of scale 1, which itself underflows if the shape is small."""

    def binomial(self, trials: Node, chance: Node) -> Node: ...

    def poisson(self, mean: Node) -> Node: ...


@dataclass(frozen=True)
class Distribution:
    """Each function takes the arguments; `draw` takes a `Noise` before them, and `log_density` the value."""

    arguments: tuple[str, ...]
    needs: str  # `is_valid`, in words
    is_valid: Callable[..., Node]
    mean: Callable[..., Node]
    tails: Callable[..., tuple[Node, Node]]  # a very low value and a very high one
    draw: Callable[..., Node]
    log_density: Callable[..., Node]
    is_whole: bool = False
    may_be_negative: bool = False
    total: Callable[..., Node] | None = None  # like `draw`, for the sum of so many: it takes their number first


def _log(x: Node) -> Node:
    return node(Op.LOG, x)


def _exp(x: Node) -> Node:
    return node(Op.EXP, x)


def _is_finite(x: Node) -> Node:
    return node(Op.ABS, x) < INFINITY


def _is_size(x: Node) -> Node:
    return (x >= 0) & (x <= _LARGEST_COUNT)


def _is_spread(x: Node) -> Node:
    return (x >= 0) & (x < INFINITY)


def _are_trials(n: Node, p: Node) -> Node:
    return _is_size(n) & node(Op.EQ, node(Op.FLOOR, n), n) & (p >= 0) & (p <= 1)


def _count_tails(mean: Node, variance: Node, most: Node = INFINITY) -> tuple[Node, Node]:
    """Where the mean is tiny, the rare outcome is a whole individual or more, and no multiple of the deviation."""
    reach = node(Op.SQRT, variance) * _FAR + node(Op.MAX, node(Op.RATIO, variance, mean), 1)
    return node(Op.MAX, mean - reach, 0), node(Op.MIN, mean + reach, most)


def _times_log(count: Node, logarithm: Node) -> Node:
    """0 × log 0 is 0."""
    return where(count > 0, count * logarithm, 0)


def _log_rising(first: Node, terms: Node) -> Node:
    """lgamma(first + terms) − lgamma(first). From 1,000 on, Stirling's series errs by less than that would cancel."""
    last = first + terms
    series = (first - 0.5) * node(Op.LOG1P, terms / first) + terms * (_log(last) - 1) + (1 / last - 1 / first) / 12
    return where(terms > 0, where(first > 1000, series, node(Op.LGAMMA, last) - node(Op.LGAMMA, first)), 0)


def _log_factorial(count: Node) -> Node:
    return node(Op.LGAMMA, count + 1)


def _log_choose(n: Node, y: Node) -> Node:
    return _log_rising(n - y + 1, y) - _log_factorial(y)


def _at_a_point(y: Node, point: Node) -> Node:
    """The log-density of a continuous law with no spread."""
    return where(node(Op.EQ, y, point), INFINITY, -INFINITY)


def _binomial_density(y: Node, n: Node, p: Node) -> Node:
    mass = _log_choose(n, y) + _times_log(y, _log(p)) + _times_log(n - y, node(Op.LOG1P, -p))
    return where(y <= n, mass, -INFINITY)


def _poisson_density(y: Node, mean: Node) -> Node:
    return _times_log(y, _log(mean)) - mean - _log_factorial(y)


def _negative_binomial_density(y: Node, mean: Node, size: Node) -> Node:
    failures = size * node(Op.LOG1P, node(Op.RATIO, mean, size))
    mass = _log_rising(size, y) - _log_factorial(y) - failures + _times_log(y, _log(node(Op.RATIO, mean, mean + size)))
    return where(size < _AS_INFINITE, mass, _poisson_density(y, mean))


def _negative_binomial_draw(noise: Noise, mean: Node, size: Node) -> Node:
    finite = node(Op.MIN, size, _AS_INFINITE)
    return noise.poisson(_exp(noise.log_gamma(finite)) * node(Op.RATIO, mean, finite))


def _beta_binomial_draw(noise: Noise, n: Node, p: Node, rho: Node) -> Node:
    size = 1 / node(Op.MAX, rho, 1e-30) - 1
    log_odds = noise.log_gamma(p * size) - noise.log_gamma((1 - p) * size)
    return noise.binomial(n, 1 / (_exp(-log_odds) + 1))


def _beta_binomial_density(y: Node, n: Node, p: Node, rho: Node) -> Node:
    size = 1 / node(Op.MAX, rho, 1e-30) - 1
    mass = _log_choose(n, y) + _log_rising(p * size, y) + _log_rising((1 - p) * size, n - y) - _log_rising(size, n)
    return where(y <= n, mass, -INFINITY)


def _gamma_density(y: Node, shape: Node, scale: Node) -> Node:
    power = where(node(Op.EQ, shape, 1), 0, (shape - 1) * _log(y / scale))
    density = power - y / scale - _log(scale) - node(Op.LGAMMA, shape)
    return where(shape * scale > 0, density, _at_a_point(y, ZERO))


def _normal_density(y: Node, mean: Node, sd: Node) -> Node:
    z = (y - mean) / sd
    return where(sd > 0, z * z * -0.5 - _log(sd) - _LOG_ROOT_TAU, _at_a_point(y, mean))


def _log_upper_tail(z: Node) -> Node:
    """Of the standard normal law. erfc underflows at z = 38; from 30 on, the series is good to 2e-10."""
    small = 1 / (z * z)
    series = (small * (small * (small * -15 + 3) - 1) + 1) / (z * math.sqrt(math.tau))
    is_far = z > 30
    return _log(where(is_far, series, node(Op.ERFC, z * math.sqrt(0.5)) * 0.5)) - where(is_far, z * z * 0.5, 0)


def _discrete_normal_density(y: Node, mean: Node, sd: Node) -> Node:
    """Mirrored into the upper tail, where the difference of two tails does not cancel."""
    sd = node(Op.MAX, sd, 1e-100)
    distance = where(y > 0, node(Op.ABS, y - mean), mean)
    near = _log_upper_tail((distance - 0.5) / sd)
    far = where(y > 0, _log_upper_tail((distance + 0.5) / sd), -INFINITY)
    return where(near > -1e190, near + _log(-node(Op.EXPM1, far - near)), -INFINITY)


def _beta_draw(noise: Noise, a: Node, b: Node) -> Node:
    return 1 / (_exp(noise.log_gamma(b) - noise.log_gamma(a)) + 1)


def _power_log(exponent: Node, logarithm: Node) -> Node:
    """x^0 is 1, also at x = 0."""
    return where(node(Op.EQ, exponent, 0), 0, exponent * logarithm)


def _beta_density(y: Node, a: Node, b: Node) -> Node:
    powers = _power_log(a - 1, _log(y)) + _power_log(b - 1, node(Op.LOG1P, -y))
    return where(y <= 1, powers + _log_rising(a, b) - node(Op.LGAMMA, b), -INFINITY)


def _beta_tails(a: Node, b: Node) -> tuple[Node, Node]:
    mean = a / (a + b)
    reach = node(Op.SQRT, mean * (1 - mean) / (a + b + 1)) * _FAR
    return node(Op.MAX, mean - reach, mean * 1e-3), node(Op.MIN, mean + reach, 1 - (1 - mean) * 1e-3)


def _weibull_of(exponential: Node, shape: Node, scale: Node) -> Node:
    return _exp(_log(exponential) / shape) * scale


def _weibull_density(y: Node, shape: Node, scale: Node) -> Node:
    density = _log(shape / scale) + _power_log(shape - 1, _log(y / scale)) - _exp(shape * _log(y / scale))
    return where(scale > 0, density, _at_a_point(y, ZERO))


def _table_draw(noise: Noise, *chances: Node) -> Node:
    *running, total = itertools.accumulate(chances)
    share = noise.uniform() * total
    return combine(Op.ADD, [where(share >= so_far, 1, 0) for so_far in running])


def _table_density(y: Node, *chances: Node) -> Node:
    own = combine(Op.ADD, [where(node(Op.EQ, y, value), chance, 0) for value, chance in enumerate(chances)])
    return _log(own / combine(Op.ADD, chances))


def _table_mean(*chances: Node) -> Node:
    return combine(Op.ADD, [chance * value for value, chance in enumerate(chances)]) / combine(Op.ADD, chances)


def _table_tails(*chances: Node) -> tuple[Node, Node]:
    lowest = combine(Op.MIN, [where(chance > 0, value, len(chances)) for value, chance in enumerate(chances)])
    return lowest, combine(Op.MAX, [where(chance > 0, value, 0) for value, chance in enumerate(chances)])


def _is_table(*chances: Node) -> Node:
    adds_up = node(Op.ABS, combine(Op.ADD, chances) - 1) <= TABLE_ROUNDING
    return combine(Op.AND, [adds_up, *(chance >= 0 for chance in chances)])


DISTRIBUTIONS = {
    "Poisson": Distribution(
        ("mean",),
        "a mean from 0 to 2^53",
        is_valid=_is_size,
        mean=lambda mean: mean,
        tails=lambda mean: _count_tails(mean, mean),
        draw=lambda noise, mean: noise.poisson(mean),
        log_density=_poisson_density,
        is_whole=True,
        total=lambda noise, count, mean: noise.poisson(count * mean),
    ),
    "Binomial": Distribution(
        ("n", "p"),
        "a whole n of 0 or more, and p from 0 to 1",
        is_valid=_are_trials,
        mean=lambda n, p: n * p,
        tails=lambda n, p: _count_tails(n * p, n * p * (1 - p), n),
        draw=lambda noise, n, p: noise.binomial(n, p),
        log_density=_binomial_density,
        is_whole=True,
        total=lambda noise, count, n, p: noise.binomial(count * n, p),
    ),
    "NegativeBinomial": Distribution(
        ("mean", "size"),
        "a mean from 0 to 2^53, and a size above 0",
        is_valid=lambda mean, size: _is_size(mean) & (size >= 0) & ((size > 0) | (mean <= 0)),
        mean=lambda mean, size: mean,
        tails=lambda mean, size: _count_tails(mean, mean + node(Op.RATIO, mean * mean, size)),
        draw=_negative_binomial_draw,
        log_density=_negative_binomial_density,
        is_whole=True,
        total=lambda noise, count, mean, size: _negative_binomial_draw(noise, count * mean, count * size),
    ),
    "Geometric": Distribution(
        ("mean",),
        "a mean from 0 to 2^53",
        is_valid=_is_size,
        mean=lambda mean: mean,
        tails=lambda mean: (ZERO, mean * _FAR_EXPONENTIAL + 1),
        draw=lambda noise, mean: node(Op.FLOOR, -_log(noise.uniform()) / node(Op.LOG1P, 1 / mean)),
        log_density=lambda y, mean: _times_log(y, _log(mean / (mean + 1))) - node(Op.LOG1P, mean),
        is_whole=True,
        total=lambda noise, count, mean: _negative_binomial_draw(noise, count * mean, count),
    ),
    "Table": Distribution(
        ("chance of 0", "chance of 1", "..."),
        "chances of 0 or more that add up to 1",
        is_valid=_is_table,
        mean=_table_mean,
        tails=_table_tails,
        draw=_table_draw,
        log_density=_table_density,
        is_whole=True,
    ),
    "BetaBinomial": Distribution(
        ("n", "p", "rho"),
        "a whole n of 0 or more, p from 0 to 1, and rho from 0 to below 1",
        is_valid=lambda n, p, rho: _are_trials(n, p) & (rho >= 0) & (rho < 1),
        mean=lambda n, p, rho: n * p,
        tails=lambda n, p, rho: _count_tails(n * p, n * p * (1 - p) * ((n - 1) * rho + 1), n),
        draw=_beta_binomial_draw,
        log_density=_beta_binomial_density,
        is_whole=True,
    ),
    "DiscreteNormal": Distribution(
        ("mean", "sd"),
        "a finite mean, and a finite sd of 0 or more",
        is_valid=lambda mean, sd: _is_finite(mean) & _is_spread(sd),
        mean=lambda mean, sd: node(Op.MAX, mean, 0),  # roughly, if much of the law lies below 0
        tails=lambda mean, sd: (node(Op.MAX, mean - sd * _FAR, 0), node(Op.MAX, mean + sd * _FAR, 0)),
        draw=lambda noise, mean, sd: node(Op.MAX, node(Op.FLOOR, mean + sd * noise.normal() + 0.5), 0),
        log_density=_discrete_normal_density,
        is_whole=True,
    ),
    "Gamma": Distribution(
        ("shape", "scale"),
        "a finite shape and scale, of 0 or more",
        is_valid=lambda shape, scale: _is_spread(shape) & _is_spread(scale),
        mean=lambda shape, scale: shape * scale,
        tails=lambda shape, scale: (
            node(Op.MAX, shape - node(Op.SQRT, shape) * _FAR, shape * 1e-3) * scale,
            (shape + (node(Op.SQRT, shape) + ONE) * _FAR) * scale,
        ),
        draw=lambda noise, shape, scale: _exp(noise.log_gamma(shape)) * scale,
        log_density=_gamma_density,
    ),
    "Exponential": Distribution(
        ("mean",),
        "a finite mean of 0 or more",
        is_valid=_is_spread,
        mean=lambda mean: mean,
        tails=lambda mean: (mean * 1e-3, mean * _FAR_EXPONENTIAL),
        draw=lambda noise, mean: -_log(noise.uniform()) * mean,
        log_density=lambda y, mean: where(mean > 0, -y / mean - _log(mean), _at_a_point(y, ZERO)),
    ),
    "Weibull": Distribution(
        ("shape", "scale"),
        "a finite shape above 0, and a finite scale of 0 or more",
        is_valid=lambda shape, scale: _is_spread(shape) & (shape > 0) & _is_spread(scale),
        mean=lambda shape, scale: _exp(node(Op.LGAMMA, 1 / shape + 1)) * scale,
        tails=lambda shape, scale: (
            _weibull_of(number(math.exp(-_FAR_EXPONENTIAL)), shape, scale),
            _weibull_of(number(_FAR_EXPONENTIAL), shape, scale),
        ),
        draw=lambda noise, shape, scale: _weibull_of(-_log(noise.uniform()), shape, scale),
        log_density=_weibull_density,
    ),
    "Beta": Distribution(
        ("a", "b"),
        "a finite a and b above 0",
        is_valid=lambda a, b: (a > 0) & (b > 0) & _is_finite(a + b),
        mean=lambda a, b: a / (a + b),
        tails=_beta_tails,
        draw=_beta_draw,
        log_density=_beta_density,
    ),
    "Normal": Distribution(
        ("mean", "sd"),
        "a finite mean, and a finite sd of 0 or more",
        is_valid=lambda mean, sd: _is_finite(mean) & _is_spread(sd),
        mean=lambda mean, sd: mean,
        tails=lambda mean, sd: (mean - sd * _FAR, mean + sd * _FAR),
        draw=lambda noise, mean, sd: mean + sd * noise.normal(),
        log_density=_normal_density,
        may_be_negative=True,
    ),
    "LogNormal": Distribution(
        ("log_mean", "log_sd"),
        "a log_mean below infinity, and a finite log_sd of 0 or more",
        is_valid=lambda centre, sd: (centre < INFINITY) & _is_spread(sd),
        mean=lambda centre, sd: _exp(centre + sd * sd * 0.5),
        tails=lambda centre, sd: (_exp(centre - sd * _FAR), _exp(centre + sd * _FAR)),
        draw=lambda noise, centre, sd: _exp(centre + sd * noise.normal()),
        log_density=lambda y, centre, sd: where(y > 0, _normal_density(_log(y), centre, sd) - _log(y), -INFINITY),
    ),
    "Uniform": Distribution(
        ("low", "high"),
        "finite ends, with the lower one first",
        is_valid=lambda low, high: _is_spread(high - low),
        mean=lambda low, high: (low + high) * 0.5,
        tails=lambda low, high: (low, high),
        draw=lambda noise, low, high: low + (high - low) * noise.uniform(),
        log_density=lambda y, low, high: where((low <= y) & (y <= high), -_log(high - low), -INFINITY),
        may_be_negative=True,
    ),
}


def written_draw(law: str, args: list[Node], label: str) -> Node:
    """A gamma law is often given by its mean and spread, as in Gamma(1 / s^2, s^2). With no spread it is that mean.

    Its arguments are then ∞ and 0, which no longer tell the mean. So the common factor is kept just above 0.
    """
    if law == "Gamma":
        divisors = {part.args[1] for part in walk(args[0]) if part.op == Op.DIV}
        factors = {part for divisor in divisors for part in walk(divisor) if part.op == Op.NAME}
        shared = [part for part in walk(args[1]) if part in factors]
        stand_ins = {name: where(node(Op.EQ, name, 0), 1 / _AS_INFINITE, name) for name in shared}
        args = [substitute(arg, stand_ins) for arg in args]
    return node(Op.DRAW, *args, value=Draw(law, label))


def with_means(root: Node) -> Node:
    """Replace each draw by its mean."""

    def visit(part: Node, args: list[Node]) -> Node:
        return DISTRIBUTIONS[part.value.law].mean(*args) if part.op == Op.DRAW else part.with_args(args)

    return fold(root, visit) if contains(root, Op.DRAW) else root


def labelled(root: Node, place: str, like: Node | None = None) -> Node:
    """Tell the draws of one text from those of any other, even of one that reads the same."""

    def visit(part: Node, args: list[Node]) -> Node:
        if part.op != Op.DRAW:
            return part.with_args(args)
        return node(Op.DRAW, *args, value=part.value._replace(label=f"{place} {part.value.label}", like=like))

    return fold(root, visit) if contains(root, Op.DRAW) else root
