"""Events that differ only in times, numbers and cells form a family. It is compiled once, and reads those from tables.

So a list of a thousand importations costs as much code as one. Two expressions have the same shape if they are equal
once each constant part is blanked out. The family's expression reads a table in each blank where its members differ.
"""

from collections.abc import Callable, Sequence

from ..._expressions import REDUCTIONS, Node, Op, fold, node, walk
from ..lowering import Lowering

Index = Callable[[list[int]], Node]  # from a number for each member, to the present member's


def shapes_of(lowering: Lowering, roots: Sequence[Node], *, into_sums: bool) -> tuple[Node, ...]:
    """Unless `into_sums`, what is gathered across cells has to be the very same, since all members share its row."""
    draws = [part for part in walk(*roots) if part.op == Op.DRAW]

    def blanked(part: Node, args: list[Node]) -> Node:
        if lowering.is_constant(part):
            return node(Op.NAME, value=lowering.by_cell(part))
        if part.op == Op.DRAW:  # its label only says which of the event's draws are one and the same
            return node(Op.DRAW, *args, value=part.value._replace(label=str(draws.index(part))))
        is_gathered = part.op in REDUCTIONS or part.op == Op.COUPLE
        return part if is_gathered and not into_sums else part.with_args(args)

    known: dict[Node, Node] = {}
    return tuple(fold(root, blanked, known) for root in roots)


def merged(lowering: Lowering, members: Sequence[Sequence[Node]], index: Index) -> list[Node]:
    """Each member has the same number of expressions, with the same shapes."""
    known: dict[tuple[Node, ...], Node] = {}

    def merge(parts: tuple[Node, ...]) -> Node:
        first = parts[0]
        if parts not in known:
            if all(part is first for part in parts):
                known[parts] = first
            elif lowering.is_constant(first):
                places = [lowering.lower(part, wide=True).value[0] for part in parts]
                known[parts] = node(Op.ENTRY, index(places), value=lowering.by_cell(first))
            else:
                known[parts] = first.with_args(map(merge, zip(*(part.args for part in parts), strict=True)))
        return known[parts]

    return list(map(merge, zip(*members, strict=True)))


def looked_up(lowering: Lowering, numbers: Sequence[float], place: Node) -> Node:
    """The one of `numbers` at a place that can differ from path to path."""
    first, *_ = [lowering.table(number, wide=True).value[0] for number in numbers]
    return node(Op.ENTRY, place + first, value=False)
