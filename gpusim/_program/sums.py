"""Outputs that are weighted sums of counts, as a table. A large network has thousands."""

from collections.abc import Mapping
from typing import NamedTuple

from .._expressions import Node, Op, algebra
from .._model.scope import Quantity
from .code import Each, Row, Statement, assign
from .lowering import Lowering


class Sum(NamedTuple):
    constant: float
    terms: list[tuple[float, Row]]


def _as_sum(lowering: Lowering, root: Node) -> Sum | None:
    if lowering.is_constant(root):
        return Sum(float(lowering.network.evaluate(root)), [])
    terms = []
    for term in root.args if root.op == Op.ADD else [root]:
        above, below = algebra.factors(term)
        counts = [part for part in above if part.op in (Op.SPECIES, Op.FIRINGS)]
        others = [part for part in above if part not in counts]
        if len(counts) != 1 or below or not all(map(lowering.is_constant, others)):
            return None
        weight = float(lowering.network.evaluate(algebra.product(others, []))) if others else 1
        terms.append((weight, lowering.state[counts[0]]))
    return Sum(0, terms)


def find_sums(lowering: Lowering, quantities: Mapping[str, Quantity]) -> dict[str, Sum]:
    found = {name: _as_sum(lowering, quantity.root) for name, quantity in quantities.items()}
    return {name: total for name, total in found.items() if total is not None}


def list_sums(lowering: Lowering, sums: Mapping[Row, Sum]) -> list[Statement]:
    """A kernel can only write its outputs, so they are added up elsewhere."""
    if not sums:
        return []
    listing, first = lowering.listing, lowering.allocate("wide", count=len(sums))
    each = listing.run(first, len(sums))
    statements: list[Statement] = [Each(len(sums), assign((each, listing.numbers(x.constant for x in sums.values()))))]
    terms = [(first.shifted(index), *term) for index, found in enumerate(sums.values()) for term in found.terms]
    if terms:
        totals, weights, counts = zip(*terms, strict=True)
        total = listing.rows(totals)
        statements.append(
            Each(len(terms), assign((total, total.value + listing.numbers(weights) * listing.rows(counts).value)))
        )
    return [*statements, Each(len(sums), assign((listing.rows(sums), each.value)))]
