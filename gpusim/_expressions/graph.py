"""Expression graphs. Equal expressions are one object, and no walk recurses, so depth and sharing cost nothing."""

import contextlib
import functools
import gc
import operator
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, MutableMapping
from typing import Any, TypeVar

import numpy as np

from .operations import BOOLEAN, FUNCTIONS, Op

T = TypeVar("T")


class Node:
    """An operation on `args`, or a leaf with a `value`. Build one with `node`."""

    __slots__ = ("__weakref__", "args", "inside", "op", "value")
    op: Op
    args: tuple["Node", ...]
    value: Any
    inside: int  # a bit for each kind of operation in the whole expression

    def __add__(self, other: "Node | float") -> "Node":
        return node(Op.ADD, self, other)

    def __sub__(self, other: "Node | float") -> "Node":
        return node(Op.ADD, self, node(Op.NEG, other))

    def __mul__(self, other: "Node | float") -> "Node":
        return node(Op.MUL, self, other)

    def __truediv__(self, other: "Node | float") -> "Node":
        return node(Op.DIV, self, other)

    def __rsub__(self, other: float) -> "Node":
        return number(other) - self

    def __rtruediv__(self, other: float) -> "Node":
        return number(other) / self

    def __neg__(self) -> "Node":
        return node(Op.NEG, self)

    def __lt__(self, other: "Node | float") -> "Node":
        return node(Op.LT, self, other)

    def __le__(self, other: "Node | float") -> "Node":
        return node(Op.LE, self, other)

    def __gt__(self, other: "Node | float") -> "Node":
        return node(Op.LT, other, self)

    def __ge__(self, other: "Node | float") -> "Node":
        return node(Op.LE, other, self)

    def __and__(self, other: "Node") -> "Node":
        return node(Op.AND, self, other)

    def __or__(self, other: "Node") -> "Node":
        return node(Op.OR, self, other)

    def __invert__(self) -> "Node":
        return node(Op.NOT, self)

    def with_args(self, args: Iterable["Node"]) -> "Node":
        return node(self.op, *args, value=self.value)


_known: weakref.WeakValueDictionary[Any, Node] = weakref.WeakValueDictionary()
_lock = threading.Lock()


_BITS = {op: 1 << index for index, op in enumerate(Op)}


def node(op: Op, *args: Node | float, value: Any = None) -> Node:
    children = tuple([arg if isinstance(arg, Node) else number(arg) for arg in args])
    with _lock:
        found = _known.get((op, children, value))
        if found is None:
            found = _known[op, children, value] = Node()
            found.op, found.args, found.value, found.inside = op, children, value, _BITS[op]
            for child in children:
                found.inside |= child.inside
    return found


@contextlib.contextmanager
def few_collections() -> Iterator[None]:
    """A large network makes millions of objects that all stay. Python's collector would keep going through them."""
    before = gc.get_threshold()
    gc.set_threshold(max(before[0], 1_000_000) if before[0] else 0, *before[1:])
    try:
        yield
    finally:
        gc.set_threshold(*before)


def number(value: float) -> Node:
    return node(Op.NUMBER, value=float(value) + 0.0)


TIME = node(Op.TIME)
ZERO, ONE = number(0), number(1)


def species(name: str) -> Node:
    return node(Op.SPECIES, value=name)


def parameter(name: str) -> Node:
    return node(Op.PARAMETER, value=name)


def where(condition: Node, then: Node | float, otherwise: Node | float) -> Node:
    return node(Op.WHERE, condition, then, otherwise)


def truth(value: Node) -> Node:
    return value if value.op in BOOLEAN else node(Op.NE, value, 0)


def combine(op: Op, terms: Iterable[Node], empty: Node = ZERO) -> Node:
    """Join terms from the left with one operator."""
    terms = list(terms)
    if op == Op.ADD and len(terms) > 1:
        return node(Op.ADD, *terms)
    return functools.reduce(lambda left, right: node(op, left, right), terms) if terms else empty


def fold(root: Node, visit: Callable[[Node, list[T]], T], results: MutableMapping[Node, T] | None = None) -> T:
    """Call `visit(node, results of its arguments)` once a node, from the leaves up."""
    results = {} if results is None else results
    stack = [root]
    while stack:
        top = stack.pop()
        if top not in results:
            waiting = [arg for arg in top.args if arg not in results]
            if waiting:
                stack += [top, *reversed(waiting)]
            else:
                results[top] = visit(top, [results[arg] for arg in top.args])
    return results[root]


def walk(*roots: Node) -> Iterator[Node]:
    """Yield each node once, after its arguments."""
    seen: dict[Node, None] = {}
    for root in roots:
        fold(root, lambda *_: None, seen)
    return iter(seen)


@functools.cache
def _mask(ops: tuple[Op, ...]) -> int:
    return sum(_BITS[op] for op in set(ops))


def contains(root: Node, *ops: Op) -> bool:
    return bool(root.inside & _mask(ops))


def _special(name: str, values: np.ndarray) -> np.ndarray:
    import scipy.special  # slow to import, and seldom needed

    return np.asarray(getattr(scipy.special, name)(values))


NUMPY: dict[Op, Callable[..., np.ndarray]] = {
    **{op: getattr(np, op.value) for op in FUNCTIONS if op not in (Op.LGAMMA, Op.ERFC)},
    Op.LGAMMA: functools.partial(_special, "gammaln"),
    Op.ERFC: functools.partial(_special, "erfc"),
    **{op: getattr(operator, op.value) for op in (Op.NEG, Op.MUL, Op.LT, Op.LE, Op.EQ, Op.NE)},
    Op.ADD: lambda *terms: functools.reduce(operator.add, terms),
    Op.DIV: np.divide,
    Op.RATIO: lambda top, bottom: np.where(top == 0, 0.0, np.divide(top, bottom)),
    Op.POW: np.power,
    Op.MIN: np.minimum,
    Op.MAX: np.maximum,
    Op.AND: np.logical_and,
    Op.OR: np.logical_or,
    Op.NOT: np.logical_not,
    Op.WHERE: np.where,
    Op.WINDOWED: np.positive,  # where only the present is known, as for a gradient, all firings stand in
}


def evaluate(
    root: Node, other: Callable[[Node, list[Any]], Any], results: MutableMapping[Node, Any] | None = None
) -> Any:
    """Compute an expression with NumPy. `other` gives the leaves and the operations across cells."""

    def visit(part: Node, args: list[Any]) -> Any:
        if part.op == Op.NUMBER:
            return np.float64(part.value)
        return NUMPY[part.op](*args) * 1.0 if part.op in NUMPY else other(part, args)

    with np.errstate(all="ignore"):
        return fold(root, visit, results)
