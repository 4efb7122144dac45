"""Splits a reversible law into its forward and its backward rate, by the signs of its terms.

Species, parameters and denominators count as positive. Products are multiplied out only as far as they hold a
difference, so `c * (kf * A - kr * B) / D` becomes `c * kf * A / D` and `c * kr * B / D`.
"""

import collections
import itertools
from typing import NamedTuple

from .formulas import Formula, piecewise

_MOST_TERMS = 200
_EITHER_SIGN = ("ln", "log", "sin", "cos", "tan", "sinh", "tanh", "arcsin", "arctan", "arcsinh", "arctanh")
_KEEP_THE_SIGN = ("sinh", "tanh", "arcsin", "arctan", "arcsinh", "arctanh")  # of their argument


class NoSplitError(Exception):
    """The law can be negative, and is no difference of positive terms."""


class Term(NamedTuple):
    sign: int
    above: tuple[str, ...]
    below: tuple[str, ...] = ()

    def __str__(self) -> str:
        """A law such as k A (1 − B / (A K)) still runs backward when A is 0, so equal factors must cancel."""
        above, below = collections.Counter(self.above), collections.Counter(self.below)
        return " / ".join([" * ".join((above - below).elements()) or "1", *(below - above).elements()])


def _product(factors: list[list[Term]]) -> list[Term]:
    terms = [Term(1, ())]
    for factor in factors:
        terms = [
            Term(a.sign * b.sign, a.above + b.above, a.below + b.below) for a, b in itertools.product(terms, factor)
        ]
        if len(terms) > _MOST_TERMS:
            raise NoSplitError
    return terms


def _negated(terms: list[Term]) -> list[Term]:
    return [term._replace(sign=-term.sign) for term in terms]


def _is_positive(terms: list[Term]) -> bool:
    return all(term.sign > 0 for term in terms)


def _rate(terms: list[Term], sign: int) -> str:
    return " + ".join(str(term) for term in terms if term.sign == sign) or "0"


def _as_divisor(formula: Formula) -> Term:
    if formula.op == "*":
        return _product([[_as_divisor(arg)] for arg in formula.args])[0]
    if formula.op == "/":
        top, bottom = map(_as_divisor, formula.args)
        return Term(top.sign * bottom.sign, top.above + bottom.below, top.below + bottom.above)
    return Term(-1, (), (f"(-{formula.text})",)) if formula.op == "negative" else Term(1, (), (formula.text,))


def _terms(formula: Formula, *, is_factor: bool) -> list[Term]:
    op, args, whole = formula.op, formula.args, [Term(1, (formula.text,))]
    if op == "negative":
        return [Term(-1, (f"(-{formula.text})",))]
    if op == "neg":
        return _negated(_terms(args[0], is_factor=is_factor))
    if op == "*":
        return _product([_terms(arg, is_factor=True) for arg in args])
    if op == "/":
        return _product([_terms(args[0], is_factor=True), [_as_divisor(args[1])]])
    if is_factor and not formula.moves:
        return whole
    if op == "-" and is_factor and args[0].op == "species" and not args[1].moves:
        return whole  # A − 1 counts pairs
    if op in ("+", "-", "rule"):
        parts = [_terms(arg, is_factor=False) for arg in args]
        terms = parts[0] + _negated(parts[1]) if op == "-" else [term for part in parts for term in part]
        return whole if _is_positive(terms) else terms
    if op == "piecewise":
        pieces = {index: _terms(args[index], is_factor=False) for index in range(0, len(args), 2)}
        if all(map(_is_positive, pieces.values())):
            return whole
        return [
            Term(sign, (piecewise([_rate(pieces[k], sign) if k in pieces else x.text for k, x in enumerate(args)]),))
            for sign in (1, -1)
        ]
    if formula.moves and _can_be_negative(formula):
        raise NoSplitError
    return whole


def _can_be_negative(formula: Formula) -> bool:
    op = formula.op
    args = formula.args
    is_odd_power = op == "^" and args[1].text not in ("(2)", "(2.0)", "(4)", "(4.0)")
    if is_odd_power or op in _KEEP_THE_SIGN:
        return not _is_positive(_terms(args[0], is_factor=True))
    if op in ("ln", "log") and args[-1].op == "+":
        has_one = any(term.text in ("(1)", "(1.0)") for term in args[-1].args)
        return not (has_one and _is_positive(_terms(args[-1], is_factor=False)))
    return op in _EITHER_SIGN


def split(law: Formula) -> tuple[str, str] | None:
    """Return the two rates, or None if the law never runs backward."""
    terms = _terms(law, is_factor=False)
    return None if _is_positive(terms) else (_rate(terms, 1), _rate(terms, -1))
