"""Expression graphs. Equal expressions are one object, and no walk recurses, so depth and sharing cost nothing."""

import functools
import operator
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

FUNCTIONS = (
    *("abs", "sqrt", "floor", "ceil", "exp", "expm1", "log", "log1p", "log2", "log10"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
)
BOOLEAN = frozenset({"lt", "le", "eq", "ne", "and", "or", "not"})
REDUCTIONS = {"sum_over": "add", "min_over": "min", "max_over": "max"}
TRACKERS = ("peak", "time_of_peak", "integral", "first_time")


class Node:
    """An operation on `args`, or a leaf with a `value`. Build one with `node`."""

    __slots__ = ("__weakref__", "args", "op", "value")
    op: str
    args: tuple["Node", ...]
    value: Any

    def __add__(self, other: "Node | float") -> "Node":
        return node("add", self, other)

    def __sub__(self, other: "Node | float") -> "Node":
        return node("add", self, node("neg", other))

    def __mul__(self, other: "Node | float") -> "Node":
        return node("mul", self, other)

    def __truediv__(self, other: "Node | float") -> "Node":
        return node("div", self, other)

    def __neg__(self) -> "Node":
        return node("neg", self)

    def __lt__(self, other: "Node | float") -> "Node":
        return node("lt", self, other)

    def __le__(self, other: "Node | float") -> "Node":
        return node("le", self, other)

    def __gt__(self, other: "Node | float") -> "Node":
        return node("lt", other, self)

    def __ge__(self, other: "Node | float") -> "Node":
        return node("le", other, self)

    def __and__(self, other: "Node") -> "Node":
        return node("and", self, other)

    def __or__(self, other: "Node") -> "Node":
        return node("or", self, other)

    def __invert__(self) -> "Node":
        return node("not", self)

    def with_args(self, args: Iterable["Node"]) -> "Node":
        return node(self.op, *args, value=self.value)


_known: weakref.WeakValueDictionary[Any, Node] = weakref.WeakValueDictionary()
_lock = threading.Lock()


def node(op: str, *args: Node | float, value: Any = None) -> Node:
    children = tuple(arg if isinstance(arg, Node) else number(arg) for arg in args)
    with _lock:
        found = _known.get((op, children, value))
        if found is None:
            found = _known[op, children, value] = Node()
            found.op, found.args, found.value = op, children, value
    return found


def number(value: float) -> Node:
    return node("number", value=float(value) + 0.0)


TIME = node("time")
ZERO, ONE = number(0), number(1)


def where(condition: Node, then: Node | float, otherwise: Node | float) -> Node:
    return node("where", condition, then, otherwise)


def truth(value: Node) -> Node:
    return value if value.op in BOOLEAN else node("ne", value, 0)


def combine(op: str, terms: Iterable[Node], empty: Node = ZERO) -> Node:
    """Join terms from the left with one operator."""
    terms = list(terms)
    if op == "add" and len(terms) > 1:
        return node("add", *terms)
    return functools.reduce(lambda left, right: node(op, left, right), terms) if terms else empty


def fold(root: Node, visit: Callable[[Node, list[T]], T], results: dict[Node, T] | None = None) -> T:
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


def contains(root: Node, *ops: str) -> bool:
    return any(part.op in ops for part in walk(root))


_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in FUNCTIONS},
    **{name: getattr(operator, name) for name in ("neg", "mul", "lt", "le", "eq", "ne")},
    "add": lambda *terms: functools.reduce(operator.add, terms),
    "div": np.divide,
    "ratio": lambda top, bottom: np.where(top == 0, 0.0, np.divide(top, bottom)),
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "where": np.where,
}


def evaluate(root: Node, other: Callable[[Node, list[Any]], Any], results: dict[Node, Any] | None = None) -> Any:
    """Compute an expression with NumPy. `other` gives the leaves and the operations across patches."""

    def visit(part: Node, args: list[Any]) -> Any:
        if part.op == "number":
            return np.float64(part.value)
        return _NUMPY[part.op](*args) * 1.0 if part.op in _NUMPY else other(part, args)

    with np.errstate(all="ignore"):
        return fold(root, visit, results)
