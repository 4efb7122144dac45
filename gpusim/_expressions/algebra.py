"""What can be read off an expression: its factors, and what leaves it unchanged."""

from collections.abc import Mapping

from .graph import ONE, Node, combine, contains, fold, node, species, walk
from .operations import COUNTED, TRACKERS, Op


def factors(root: Node) -> tuple[list[Node], list[Node]]:
    """Split a product into the factors above and below the line."""
    above, below, stack = list[Node](), list[Node](), [root]
    while stack:
        part = stack.pop()
        if part.op == Op.MUL and len(above) + len(stack) < 64:  # shared factors could double at each level
            stack += reversed(part.args)
        elif part.op in (Op.DIV, Op.RATIO):
            stack.append(part.args[0])
            below.append(part.args[1])
        else:
            above.append(part)
    return above, below


def product(above: list[Node], below: list[Node]) -> Node:
    top = combine(Op.MUL, above, ONE)
    return node(Op.RATIO, top, combine(Op.MUL, below)) if below else top


def zero_safe(root: Node) -> Node:
    """Make 0/0 be 0, as a rate needs in an empty patch."""
    return fold(root, lambda part, args: node(Op.RATIO, *args) if part.op == Op.DIV else part.with_args(args))


def substitute(root: Node, replacements: Mapping[Node, Node]) -> Node:
    return fold(root, lambda part, args: part.with_args(args), dict(replacements))


def species_in(*roots: Node) -> set[str]:
    return {part.value for part in walk(*roots) if part.op == Op.SPECIES}


def shift(root: Node, moves: Mapping[Node, float]) -> float | None:
    """Return how far `root` moves when its leaves move by `moves`, or None if that is not one fixed number."""

    def visit(part: Node, args: list[float | None]) -> float | None:
        known = [arg for arg in args if arg is not None]
        if len(known) < len(args):
            return None
        if not any(known):
            return 0.0
        if part.op in (Op.ADD, Op.NEG):
            return sum(known) * (-1 if part.op == Op.NEG else 1)
        numbers = [arg.value if arg.op == Op.NUMBER else None for arg in part.args]
        if part.op == Op.MUL and numbers != [None, None]:
            return float(sum(known) * next(number for number in numbers if number is not None))
        return known[0] / numbers[1] if part.op in (Op.DIV, Op.RATIO) and numbers[1] else None

    return fold(root, visit, dict[Node, float | None](moves))


def unchanged_by(root: Node, change: Mapping[str, int]) -> bool:
    return shift(root, {species(name): amount for name, amount in change.items()}) == 0


def crossings(condition: Node) -> list[Node]:
    """The gap of each comparison that the counts decide. The comparison holds where its gap is above 0."""
    return [
        part.args[1] - part.args[0]
        for part in walk(condition)
        if part.op in (Op.LT, Op.LE) and contains(part, *COUNTED) and not contains(part, Op.TIME, *TRACKERS)
    ]


def outside_trackers(root: Node) -> list[Node]:
    """The parts of a quantity that are worked out at the output time, and not followed along the path."""
    parts: dict[Node, None] = dict.fromkeys(part for part in walk(root) if part.op in TRACKERS)
    fold(root, lambda *_: None, parts)
    return [part for part in parts if part.op not in TRACKERS]
