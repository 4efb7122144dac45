"""The rate language. Text becomes a graph here and goes no further."""

import functools
import math
import re

from .._errors import ModelError, brief, suggestion
from .distributions import DISTRIBUTIONS, MAX_TABLE, written_draw
from .graph import TIME, Node, combine, node, number, truth, where
from .operations import FUNCTIONS, TRACKERS, Op

MAX_LENGTH = 1_000_000
MAX_NESTING = 100

NAME = r"[^\W\d]\w*"
# As arithmetic, either of these would be a wrong number. The second is ambiguous, and is matched only to be refused.
_DATE = (
    r"(?:1[89]|2[01])[0-9]{2}-(?:0[1-9]|1[0-2])-[0-3][0-9]\b(?!\.)"
    r"|(?:0[1-9]/[0-3]?[0-9]|[1-3]?[0-9]/0[1-9])/(?:19|20)[0-9]{2}\b"
)
_TOKEN = re.compile(
    rf"""\s*(?:(?P<date>{_DATE})|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME})"""
    r"""|(?P<text>"[^"]*"|'[^']*')|(?P<symbol>\*\*|[<>=!]=|&&|\|\||\S))"""
)
_FACTOR = r" *(?:(?!(?:and|or|not)\b)[A-Za-z_][A-Za-z_0-9]*|[0-9]{1,15}(?:\.[0-9]*)?) *"
_PRODUCT = re.compile(rf"{_FACTOR}(?:\*{_FACTOR}){{0,8}}")
_SPELLINGS = {"**": "^", "&&": "and", "||": "or", "!": "not", "−": "-"}
_COMPARISON, _SUM, _SIGN = 4, 5, 7
_BINDING = {"or": 1, "and": 2, "+": _SUM, "-": _SUM, "*": 6, "/": 6, "%": 6, "@": 6, "^": 8}
_BINDING |= dict.fromkeys(["<", "<=", ">", ">=", "==", "!="], _COMPARISON)
_ARITY = {
    **{op.value: 1 for op in (*FUNCTIONS, *TRACKERS, Op.FIRINGS, Op.INCIDENCE, Op.VAR, Op.SINCE_START)},
    "ln": 1,
    "round": 1,
    "asinh": 1,
    "acosh": 1,
    "atanh": 1,
    "time": 0,
    "pow": 2,
    "mod": 2,
    "if": 3,
    "where": 3,
    **dict.fromkeys(["min", "max", "sum", "mean"], -1),  # one or more
    **{name: len(law.arguments) for name, law in DISTRIBUTIONS.items()},
}


def _binary(symbol: str, left: Node, right: Node) -> Node:
    if symbol in ("and", "or"):
        return node(Op(symbol), truth(left), truth(right))
    if symbol in (">", ">="):
        return left > right if symbol == ">" else left >= right
    if symbol == "%":
        return left - right * node(Op.FLOOR, left / right)
    ops = {"*": Op.MUL, "/": Op.DIV, "^": Op.POW, "@": Op.MATMUL, "<": Op.LT, "<=": Op.LE, "==": Op.EQ, "!=": Op.NE}
    return node(ops[symbol], left, right)


def _inverse_hyperbolic(name: str, x: Node) -> Node:
    """In forms that do not cancel for a small or a negative argument."""
    if name == "atanh":
        return (node(Op.LOG1P, x) - node(Op.LOG1P, -x)) * 0.5
    if name == "acosh":
        return node(Op.LOG, x + node(Op.SQRT, x * x - 1))
    size = node(Op.LOG1P, node(Op.ABS, x) + x * x / (node(Op.SQRT, x * x + 1) + 1))
    return where(x < 0, -size, size)


def _call(name: str, args: list[Node]) -> Node:
    if name in ("min", "max"):
        return node(Op(f"{name}_over"), *args) if len(args) == 1 else combine(Op(name), args)
    if name in ("if", "where"):
        return where(truth(args[0]), args[1], args[2])
    if name in ("pow", "mod"):
        return _binary("^" if name == "pow" else "%", *args)
    if name == "round":
        return node(Op.FLOOR, args[0] + 0.5)
    if name in ("asinh", "acosh", "atanh"):
        return _inverse_hyperbolic(name, args[0])
    if name in ("sum", "mean"):
        return node(Op(f"{name}_over"), args[0], value=tuple(axis.value for axis in args[1:]) or None)
    if name == "first_time":
        return node(Op.FIRST_TIME, truth(args[0]))
    return TIME if name == "time" else node(Op.LOG if name == "ln" else Op(name), *args)


class _Parser:
    """Precedence climbing. Only nesting recurses; a long sum or product is a loop."""

    def __init__(self, text: str, what: str) -> None:
        self.text, self.what = text, what
        self.tokens = [
            (kind, _SPELLINGS.get(match[kind], match[kind]), match.start(kind))
            for match in _TOKEN.finditer(text.rstrip())
            if (kind := match.lastgroup)
        ]
        self.tokens.append(("end", "", len(text)))
        self.position = self.depth = 0

    def fail(self, problem: str) -> ModelError:
        column = self.tokens[self.position][2] + 1
        return ModelError(f"Cannot read {self.what}, {brief(self.text)}, at character {column}: {problem}")

    def peek(self) -> str:
        return self.tokens[self.position][1]

    def take(self, symbol: str) -> bool:
        found = self.peek() == symbol
        self.position += found
        return found

    def expect(self, symbol: str) -> None:
        if not self.take(symbol):
            raise self.unexpected(repr(symbol))

    def unexpected(self, wanted: str) -> ModelError:
        hint = " Write == to compare." if self.peek() == "=" else ""
        return self.fail(f"expected {wanted}, found {brief(self.peek()) if self.peek() else 'the end'}.{hint}")

    def expression(self, floor: int = 0) -> Node:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.fail(f"it nests deeper than the limit of {MAX_NESTING}. Name its parts under `derived`.")
        left = self.operand()
        compared = None
        while (binding := _BINDING.get(symbol := self.peek(), 0)) > floor:
            if binding == _SUM:
                terms = [left]
                while self.peek() in ("+", "-"):
                    terms.append(self.expression(_SUM) if self.take("+") else self.negated(_SUM))
                left = combine(Op.ADD, terms)
                continue
            self.position += 1
            right = self.expression(_SIGN if symbol == "^" else binding)
            if binding == _COMPARISON and compared is not None:  # a < b < c, as in mathematics
                left = left & _binary(symbol, compared, right)
            else:
                left = _binary(symbol, left, right)
            compared = right if binding == _COMPARISON else None
        self.depth -= 1
        return left

    def negated(self, floor: int) -> Node:
        self.expect("-")
        return -self.expression(floor)

    def operand(self) -> Node:
        kind, text, _ = self.tokens[self.position]
        if text == "-":
            return self.negated(_SIGN)
        if self.take("+"):
            return self.expression(_SIGN)
        if self.take("not"):
            return ~truth(self.expression(_BINDING["and"]))
        if self.take("("):
            value = self.expression()
            self.expect(")")
        elif kind == "number":
            if math.isinf(float(text)):
                raise self.fail("the number is too large. The most is about 1e308.")
            self.position += 1
            value = number(float(text))
        elif kind == "date" or (kind == "text" and re.fullmatch(r"[0-9][-0-9/. T:]{5,}", text[1:-1])):
            self.position += 1
            value = node(Op.DATE, value=text.strip("'\""))
        elif kind == "name" and text not in _BINDING:
            self.position += 1
            value = self.call(text) if self.peek() == "(" else node(Op.NAME, value=text)
        else:
            raise self.unexpected("a number, a name or '('")
        while self.take("["):
            index = [self.position_on_axis()]
            while self.take(","):
                index.append(self.position_on_axis())
            self.expect("]")
            inner = value.op == Op.INDEX  # I[a][b] is I[a, b]
            value = (
                node(Op.INDEX, value.args[0], value=(*value.value, *index))
                if inner
                else node(Op.INDEX, value, value=tuple(index))
            )
        return value

    def position_on_axis(self) -> tuple[str | None, str]:
        """`label`, or `axis = label`."""
        first = self.label()
        return (first, self.label()) if self.take("=") else (None, first)

    def label(self) -> str:
        kind, text, _ = self.tokens[self.position]
        if kind not in ("number", "name", "text"):
            raise self.unexpected("the name of a patch or a stratum")
        self.position += 1
        if self.peek() in ("-", "+"):
            raise self.fail("a name such as 0-4 needs quotation marks, as in I['0-4'].")
        return text[1:-1] if kind == "text" else text

    def call(self, name: str) -> Node:
        if name in ("expected", "quantile"):
            raise self.fail(f"{name}(...) is over paths, so it can only stand in a quantity to estimate.")
        if name not in _ARITY:
            raise self.fail(f"there is no function {brief(name)}.{suggestion(name, _ARITY)}")
        place = self.position
        self.expect("(")
        args = [] if self.peek() == ")" else [self.expression()]
        while self.take(","):
            args.append(self.expression())
        self.expect(")")
        if name in DISTRIBUTIONS:
            if name == "Table" and len(args) > MAX_TABLE:
                raise self.fail(f"a table has at most {MAX_TABLE} chances. Use a longer unit, as in 7 * Table(...).")
            if len(args) != _ARITY[name] and not (name == "Table" and args):
                raise self.fail(f"write {name}({', '.join(DISTRIBUTIONS[name].arguments)}).")
            return written_draw(name, args, str(place))
        if name in ("firings", "incidence"):
            if not 1 <= len(args) <= 2 or any(arg.op != Op.NAME for arg in args):
                raise self.fail(
                    f"{name} takes a reaction's name, as in 'infection: S -> I; ...', and may then name a product."
                )
            return node(Op(name), value=".".join(arg.value for arg in args))
        if len(args) != _ARITY[name] and not (_ARITY[name] < 0 and args):
            raise self.fail(f"{name} takes {abs(_ARITY[name])} argument(s), not {len(args)}.")
        if name in ("sum", "mean") and any(arg.op != Op.NAME for arg in args[1:]):
            raise self.fail(f"{name} takes one value, and then the names of any axes, as in {name}(I, age).")
        return _call(name, args)


def check_text(text: object, what: str) -> str:
    if not isinstance(text, str):
        raise ModelError(f"Expected text for {what}, not {brief(text)}.")
    if len(text) > MAX_LENGTH:
        raise ModelError(
            f"The text of {what} is over the limit of {MAX_LENGTH:,} characters. Split it under `derived`."
        )
    return text


@functools.lru_cache(2**14)
def _plain_factor(text: str) -> Node:
    return number(float(text)) if text.strip()[0].isdigit() else node(Op.NAME, value=text.strip())


def parse_expression(text: object, what: str) -> Node:
    """Parse `text`. Its names stay as `name` leaves, for the model to resolve."""
    text = check_text(text, what)
    if _PRODUCT.fullmatch(text):  # most rates of a large network, which this reads several times sooner
        return combine(Op.MUL, map(_plain_factor, text.split("*")))
    parser = _Parser(text, what)
    result = parser.expression()
    if parser.peek():
        raise parser.unexpected("an operator (write * to multiply)")
    return result
