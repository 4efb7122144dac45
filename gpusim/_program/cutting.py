"""Cuts long assignments into short ones that mean the same. A compiler's time grows faster than a function's size."""

from .._expressions import Node, Op, walk
from .code import Assign, Row, Statement

_NODES_A_PIECE = 60  # a chain of 1,000 reactions was optimised and emitted in 5.6 s with 60, and 9.3 s with 200


def _safe_ends(pairs: tuple[tuple[Row, Node], ...], nodes: list[set[Node]]) -> list[bool]:
    """For each pair, whether no later one reads what it or an earlier one sets."""
    last_reader = {part.value: k for k, found in enumerate(nodes) for part in found if part.op == Op.ROW}
    ends, needed_until = [], 0
    for k, (row, _) in enumerate(pairs):
        needed_until = max(needed_until, last_reader.get(row, 0))
        ends.append(needed_until <= k)
    return ends


def _slices(nodes: list[set[Node]], may_end: list[bool]) -> list[slice]:
    """A piece works out again what it shares with earlier ones, so it goes on until it has as much that is new."""
    slices, start = [], 0
    earlier, shared, new = set[Node](), set[Node](), set[Node]()
    for k, found in enumerate(nodes):
        shared |= found & earlier
        new |= found - earlier
        if k == len(nodes) - 1 or (may_end[k] and len(new) >= max(_NODES_A_PIECE, len(shared))):
            slices.append(slice(start, k + 1))
            earlier |= new
            start, shared, new = k + 1, set(), set()
    return slices


def cut(statement: Statement) -> list[Statement]:
    """The checks come first, since they see the rows as they were."""
    if not isinstance(statement, Assign):
        return [statement]
    pairs, checks, by_cell = statement
    of_pairs = [set(walk(value)) for _, value in pairs]
    of_checks = [set(walk(check.failed, check.value)) for check in checks]
    pair_slices = _slices(of_pairs, _safe_ends(pairs, of_pairs))
    check_slices = _slices(of_checks, [True] * len(checks))
    if len(pair_slices) <= 1 and len(check_slices) <= 1:
        return [statement]
    return [
        *(Assign((), checks[part], by_cell) for part in check_slices),
        *(Assign(pairs[part], (), by_cell) for part in pair_slices),
    ]
