"""Reads a question that is a function of averages: `var(P) / expected(P)`, `expected(R | R > 100)`, `quantile(x, 0.9)`.

What stands inside those calls is about one path, and stays text. What stands around them is arithmetic on numbers.
"""

import re
from typing import NamedTuple

from .._errors import ModelError, brief
from .graph import Node, evaluate
from .operations import Op
from .parser import check_text, parse_expression

_CALL = re.compile(r"""(?P<text>"[^"]*"|'[^']*')|\b(?P<kind>expected|var|quantile)\s*\(""")
_STRUCTURE = re.compile(r""""[^"]*"|'[^']*'|\|\||[()\[\],|]""")
PLACEHOLDER = "gpusim_term_"


class Term(NamedTuple):
    kind: str  # "expected", "var" or "quantile"
    quantity: str
    condition: str | None
    level: float  # of a quantile


class Formula(NamedTuple):
    root: Node  # in which each term is a name: `PLACEHOLDER` and its number
    terms: list[Term]

    @property
    def is_one_term(self) -> bool:
        return self.root.op == Op.NAME and len(self.terms) == 1


def _pieces(text: str, begin: int) -> tuple[list[str], str, int]:
    """From just inside a call: its arguments, the signs between them, and where it ends."""
    pieces, signs, depth = [], "", 0
    for match in _STRUCTURE.finditer(text, begin):
        sign = match[0]
        if depth == 0 and sign in (",", "|", ")"):
            pieces.append(text[begin : match.start()].strip())
            begin = match.end()
            if sign == ")":
                return pieces, signs, begin
            signs += sign
        depth += (sign in "([") - (sign in ")]")
    raise ModelError(f"Cannot read the observable, {brief(text)}: a '(' has no ')'.")


def _level(text: str, whole: str) -> float:
    def refuse(*_: object) -> float:
        raise ModelError(f"In {brief(whole)}, the level of a quantile must be a number between 0 and 1, as in 0.95.")

    level = float(evaluate(parse_expression(text, "the level of a quantile"), refuse))
    return level if 0 < level < 1 else refuse()


def _term(kind: str, pieces: list[str], signs: str, whole: str) -> Term:
    if signs not in ((",", "|,", ",|") if kind == "quantile" else ("", "|")):
        usual = "x, 0.95" if kind == "quantile" else "x"
        raise ModelError(f"In {brief(whole)}, write {kind}({usual}) or {kind}({usual.replace('x', 'x | condition')}).")
    after = dict(zip(signs, pieces[1:], strict=True))
    for inner in (pieces[0], after.get("|", "1")):
        if any(match["kind"] for match in _CALL.finditer(inner)):
            raise ModelError(f"In {brief(whole)}, one average stands inside another. Estimate the inner one first.")
        parse_expression(inner, f"an argument of {kind}")
    return Term(kind, pieces[0], after.get("|"), _level(after[","], whole) if "," in after else 0)


def read_formula(text: object) -> Formula:
    """A text with no average in it asks for its own mean."""
    text = check_text(text, "the observable")
    terms, rest, place = list[Term](), "", 0
    while match := _CALL.search(text, place):
        if match["text"]:
            rest, place = rest + text[place : match.end()], match.end()
            continue
        pieces, signs, end = _pieces(text, match.end())
        rest, place = f"{rest}{text[place : match.start()]} {PLACEHOLDER}{len(terms)} ", end
        terms.append(_term(match["kind"], pieces, signs, text))
    if not terms:
        parse_expression(text, "the observable")
        return Formula(parse_expression(f"{PLACEHOLDER}0", ""), [Term("expected", text, None, 0)])
    try:
        return Formula(parse_expression(rest + text[place:], "the observable"), terms)
    except ModelError as error:
        cause = re.sub(rf"'?{PLACEHOLDER}\d+'?", "an average", str(error).rpartition(": ")[2])
        raise ModelError(f"Cannot read the observable, {brief(text)}: {cause}") from None
