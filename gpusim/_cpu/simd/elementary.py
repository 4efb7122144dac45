"""exp, log and erfc as polynomials, good to a few ulp. The C library's versions would take one lane at a time."""

import functools
import math
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from .flow import traced
from .lanes import DOUBLE, FLOAT, INT, INT32, unify
from .vectors import fills_registers, look_up, maximum, minimum, rough_reciprocal, split_exponent, where

# The integer of the same size, the bits of the mantissa, and the exponent's bias.
_LAYOUT = {DOUBLE: (INT, 52, 1023), FLOAT: (INT32, 23, 127)}
# log 2 in two parts. The first is short, so its product with an exponent is exact.
_LOG2_HIGH, _LOG2_LOW = 0.693145751953125, 1.4286068203094173e-06
_ERFC_CENTRE = 4.0  # the argument that lies in the middle of the polynomial's range


@functools.cache
def _coefficients(name: str, double: bool) -> list[float]:
    """Economise a long Taylor series over the reduced range."""
    if name.endswith("exp"):  # (e^r − 1 − r) / r²
        series, domain, terms = [1 / math.factorial(k + 2) for k in range(20)], (-0.3467, 0.3467), 10 if double else 5
    else:  # (log(1 + f) − f) / f²
        series, domain, terms = [(-1) ** (k + 1) / (k + 2) for k in range(48)], (-0.2929, 0.4143), 20 if double else 8
    if name == "long exp":
        domain, terms = (-0.7, 0.7), 6
    if name == "atanh":  # (log((1 + s) / (1 − s)) − 2s) / s³, in s²
        series, domain, terms = [2 / (2 * k + 3) for k in range(20)], (0, 0.0295), 7
    if name == "short log":
        domain, terms = (-1 / 32, 1 / 32), 8 if double else 3
    short = Polynomial(series).convert(kind=Chebyshev, domain=domain).truncate(terms)
    return list(short.convert(kind=Polynomial).coef)


@traced
def fma(a: Any, b: Any, c: Any) -> Any:
    a, b, c = unify(a, b, c)
    return a.call("llvm.fmuladd.{}", a, b, c)


def horner(x: Any, coefficients: list[float]) -> Any:
    return functools.reduce(lambda total, term: fma(total, x, term), reversed(coefficients))


def _two_chains(x: Any, coefficients: list[float]) -> Any:
    """A polynomial by its even and its odd terms, which do not wait for each other."""
    return fma(horner(x * x, coefficients[1::2]), x, horner(x * x, coefficients[::2]))


@traced
def floor(x: Any) -> Any:
    return x.call("llvm.floor.{}", x)


@traced
def sqrt(x: Any) -> Any:
    return x.call("llvm.sqrt.{}", x)


@traced
def absolute(x: Any) -> Any:
    return x.call("llvm.fabs.{}", x)


def _exp_parts(x: Any) -> tuple[Any, Any, Any]:
    """Return k, 2^k and e^r − 1, where x = k log 2 + r. 2^k is right only if it is a normal number."""
    integer, mantissa, bias = _LAYOUT[x.element]
    shifter = 1.5 * 2.0**mantissa + bias  # adding it rounds to a whole number and leaves k + bias in the low bits
    shifted = fma(x, 1 / math.log(2), shifter)
    k = shifted - shifter
    r = fma(k, -_LOG2_LOW, fma(k, -_LOG2_HIGH, x))
    small = r * fma(horner(r, _coefficients("exp", x.element == DOUBLE)), r, 1)
    return k, (shifted.view(integer) << mantissa).view(x.element), small


@traced
def exp_and_expm1(x: Any) -> Any:
    """For |x| up to 700, or 85 in single precision."""
    _, scale, small = _exp_parts(x)
    return fma(scale, small, scale), fma(scale, small, scale - 1)


@traced
def expm1_over_x(x: Any) -> Any:
    """For |x| up to a little over log 2. Half of it needs no reduction."""
    if x.element == FLOAT:
        return fma(horner(x, _coefficients("long exp", False)), x, 1)
    half = x * 0.5
    growth = fma(horner(half, _coefficients("exp", x.element == DOUBLE)), half, 1)
    return growth * fma(growth, x * 0.25, 1)


def _log(x: Any, less_one: Any = None, halved: bool = False) -> Any:
    integer, mantissa, bias = _LAYOUT[x.element]
    root_half = x.like(math.sqrt(0.5)).view(integer)
    moved = x.view(integer) + (x.like(1).view(integer) - root_half)  # puts the mantissa between √½ and √2
    shifted = ((moved >> mantissa) | x.like(2.0**mantissa).view(integer)).view(x.element)
    exponent = shifted - (2.0**mantissa + bias + halved)
    fraction = ((moved & (2**mantissa - 1)) + root_half).view(x.element) - 1
    if less_one is not None:
        fraction = where(exponent == 0, less_one, fraction)
    if x.element == DOUBLE and not fills_registers(x):  # a division saves 13 terms, and only AVX-512's costs more
        s = fraction / (fraction + 2)
        square = s * s
        return fma(s * square, _two_chains(square, _coefficients("atanh", True)), fma(exponent, math.log(2), s + s))
    rest = _two_chains(fraction, _coefficients("log", x.element == DOUBLE))
    return fma(exponent, math.log(2), fma(fraction * fraction, rest, fraction))


@traced
def log(x: Any) -> Any:
    """For normal numbers above 0."""
    return _log(x)


@traced
def minus_log_half(twice: Any) -> Any:
    """−log u from 2u, for a normal u below 1. A table of 16 entries, where registers can hold one, halves the work."""
    if not fills_registers(twice):
        return -_log(twice, halved=True)
    # u = 2^k m, with m from 1/2 to 1. The last cell's centre is 1, so that a tiny result stays accurate and above 0.
    integer, mantissa, _ = _LAYOUT[twice.element]
    inverses = [float(np.float32(1 / (0.5 + (cell + 0.5) / 32))) for cell in range(15)] + [1.0]
    (k, m), cell = split_exponent(twice), twice.view(integer) >> (mantissa - 4)
    r = fma(m, look_up(inverses, cell), -1)
    coarse = fma(k, -math.log(2), look_up(list(map(math.log, inverses)), cell))
    return fma(_two_chains(r, [-c for c in _coefficients("short log", twice.element == DOUBLE)]), r * r, coarse - r)


@traced
def reciprocal(x: Any) -> Any:
    """1 / x to an ulp or so, and no finite number for 0. AVX-512's division would hold up other work for longer."""
    if not fills_registers(x):
        return 1 / x
    guess = rough_reciprocal(x)
    error = fma(-x, guess, 1)
    return fma(guess, fma(fma(error, error, error), error, error) if x.element == DOUBLE else error, guess)


@traced
def log1p(x: Any) -> Any:
    """For finite x above −1."""
    return _log(x + 1, x)


@traced
def any_exp(x: Any) -> Any:
    """exp for every input, with overflow, underflow and NaN as in C."""
    edge = 1400.0 if x.element == DOUBLE else 170.0
    integer, mantissa, bias = _LAYOUT[x.element]
    k, _, small = _exp_parts(minimum(edge, maximum(-edge, x)))  # in this order, NaN passes through
    half = floor(k * 0.5)
    first, second = (((j + (2.0**mantissa + bias)).view(integer) << mantissa).view(x.element) for j in (half, k - half))
    return fma(first, small, first) * second


@traced
def any_expm1(x: Any) -> Any:
    """exp(x) − 1 for every input. Below −80 that is −1 in either precision, and above 80 it is exp(x)."""
    edge = 80.0
    _, near = exp_and_expm1(minimum(edge, maximum(-edge, x)))
    return where(x > edge, any_exp(x), near)


@traced
def any_log1p(x: Any) -> Any:
    return where((x > -1) & (x < math.inf), log1p(x), where(x == -1, -math.inf, where(x > 0, x, math.nan)))


@traced
def any_log(x: Any) -> Any:
    """A subnormal number is scaled up first."""
    tiny = x < 1e-30
    value = log(where(tiny, x * 2.0**64, x)) - where(tiny, x.like(64 * math.log(2)), 0)
    return where((x > 0) & (x < math.inf), value, where(x == 0, -math.inf, where(x > 0, x, math.nan)))


@functools.cache
def _erfc_coefficients() -> list[float]:
    """(1 + 2x) exp(x²) erfc(x) is smooth and near 1, as a function of t = (x − centre) / (x + centre)."""
    import scipy.special

    def scaled(t: np.ndarray) -> np.ndarray:
        x = _ERFC_CENTRE * (1 + t) / (1 - t)
        return (1 + 2 * x) * scipy.special.erfcx(x)

    return list(Chebyshev.interpolate(scaled, 23).convert(kind=Polynomial).coef)


@traced
def any_erfc(given: Any) -> Any:
    """In double precision, and to some tens of ulp. It is 0 from 28 on."""
    x = minimum(28.0, absolute(given.to(DOUBLE)))  # in this order, NaN passes through
    scaled = _two_chains((x - _ERFC_CENTRE) / (x + _ERFC_CENTRE), _erfc_coefficients()) / fma(x, 2, 1)
    # The rounding of x² would be magnified, so x is cut into a part whose square is exact, and a small rest.
    head = floor(x * 2.0**20) * 2.0**-20
    rest = (x - head) * (x + head)
    tail = any_exp(-(head * head)) * (scaled * horner(rest, [1, -1, 1 / 2, -1 / 6]))
    return where(given.to(DOUBLE) < 0, 2 - tail, tail).to(given.element)
