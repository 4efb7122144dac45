"""The counts with which a path starts."""

from .._expressions import ZERO, Node, Op, contains, node, where
from .._model.sweep import STATE
from .code import Each, Row, Statement, assign
from .drawing import Occasion, lower_random
from .imported import file_amount
from .lowering import Lowering, rounded


def _listed(lowering: Lowering, pairs: list[tuple[Row, Node]]) -> list[Statement]:
    """Only the counts that a sweep changes need code."""
    pairs = [(row, lowering.widened(ZERO) if value is ZERO else value) for row, value in pairs]
    fixed = {row: value.value[0] for row, value in pairs if value.op == Op.CONSTANT}  # by its place in the constants
    copied = {row: value.value for row, value in pairs if value.op == Op.ROW and value.value.space == "varied"}
    listing, statements = lowering.listing, list[Statement]()
    if fixed:
        constant = node(Op.ENTRY, listing.numbers(fixed.values()), value=False)
        statements.append(Each(len(fixed), assign((listing.rows(fixed), constant))))
    if copied:
        statements.append(Each(len(copied), assign((listing.rows(copied), listing.rows(copied.values()).value))))
    return statements + lowering.compute(*(pair for pair in pairs if pair[0] not in fixed and pair[0] not in copied))


def _drawn(lowering: Lowering, name: str, row: Row) -> list[Statement]:
    name, root = name.partition(".")[0], lowering.expand(lowering.network.initial[name])
    (value,), checking = lower_random(lowering, [root], Occasion(f"the initial count of {name!r}"))
    count, valid = lowering.as_count(value)
    message = f"The initial count of {name!r} came out as <value> <place>. {lowering.count_remedy}"
    return checking + lowering.compute((row, where(valid, count, 0)), checks=[lowering.check(~valid, count, message)])


def first_counts(lowering: Lowering) -> list[Statement]:
    pairs, drawn, initial = [], [], lowering.network.initial
    for leaf, row in lowering.state.items():
        if leaf.op == Op.FIRINGS:
            pairs.append((row, lowering.first_value(f"{STATE}firings.{leaf.value}", lowering.has_axes, ZERO)))
        elif leaf.op == Op.SPECIES and lowering.sweep.start:
            pairs.append((row, lowering.varied[leaf.value].value))
        elif leaf.op == Op.SPECIES and contains(initial[leaf.value], Op.DRAW):
            drawn += _drawn(lowering, leaf.value, row)
        elif leaf.op == Op.SPECIES:
            amount = file_amount(lowering, initial[leaf.value])
            count = rounded(amount) if amount is initial[leaf.value] else amount
            pairs.append((row, lowering.lower(lowering.expand(count), wide=True)))
    return (_listed(lowering, pairs) if lowering.request.tabled else lowering.compute(*pairs)) + drawn
