"""MathML as text in the rate language, with as much of its structure as splitting a law needs."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING

from ...._errors import ModelError
from ...._expressions.parser import MAX_LENGTH

if TYPE_CHECKING:
    import libsbml

_LONG_CHAIN = 20  # terms; a longer sum or product gets one pair of brackets, and not one for each
_FUNCTIONS = {
    **{name: f"{name}({{0}})" for name in ("abs", "exp", "floor", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "ceiling": "ceil({0})",
    "ln": "log({0})",
    "arcsin": "asin({0})",
    "arccos": "acos({0})",
    "arctan": "atan({0})",
    "sec": "(1 / cos({0}))",
    "csc": "(1 / sin({0}))",
    "cot": "(1 / tan({0}))",
    "sech": "(1 / cosh({0}))",
    "csch": "(1 / sinh({0}))",
    "coth": "(1 / tanh({0}))",
    "arcsec": "acos(1 / {0})",
    "arccsc": "asin(1 / {0})",
    "arccot": "atan(1 / {0})",
    "arcsinh": "log({0} + sqrt({0}^2 + 1))",
    "arccosh": "log({0} + sqrt({0}^2 - 1))",
    "arctanh": "(log((1 + {0}) / (1 - {0})) / 2)",
    "not": "(not {0})",
}
_TOWARDS_ZERO = "if({0} / {1} < 0, ceil({0} / {1}), floor({0} / {1}))"
_OF_TWO = {"quotient": _TOWARDS_ZERO, "rem": f"({{0}} - {{1}} * {_TOWARDS_ZERO})", "implies": "(not {0} or {1})"}
_RELATIONS = {"eq": "==", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}


class UnsupportedError(ModelError):
    """A model that is valid, and uses what gpusim cannot simulate."""


def refuse(feature: str, remedy: str) -> UnsupportedError:
    return UnsupportedError(f"{feature}. {remedy}")


@dataclass(frozen=True, eq=False)
class Formula:
    text: str
    op: str = ""  # an operator or a function; "number", "species", "negative" (a constant) or "rule" for a leaf
    args: Sequence["Formula"] = ()  # of a rule, its definition
    moves: bool = False  # whether it reads a species


def number(value: float, what: str = "A number") -> Formula:
    if math.isnan(value):
        raise ModelError(f"{what} has no value. Give it one.")
    text = repr(value) if math.isfinite(value) else f"{math.copysign(1, value):g} / 0"
    return Formula(f"({text})", "negative" if value < 0 else "number")


def _made(text: str, op: str, args: Sequence[Formula]) -> Formula:
    if len(text) > MAX_LENGTH:
        raise ModelError(
            f"A formula, with its functions written out, is over the limit of {MAX_LENGTH:,} characters. "
            "Name its parts in assignment rules."
        )
    return Formula(text, op, args, any(arg.moves for arg in args))


def _joined(mark: str, args: Sequence[Formula], empty: str = "1") -> Formula:
    return _made(f"({f' {mark} '.join([arg.text for arg in args]) or empty})", mark, args)


def _children(node: "libsbml.ASTNode") -> list["libsbml.ASTNode"]:
    return [node.getChild(index) for index in range(node.getNumChildren())]


class Translator:
    """`symbol` gives the meaning of a name, and `time` the text for the time."""

    def __init__(self, sbml: ModuleType, model: "libsbml.Model", symbol: Callable[[str], Formula], time: str) -> None:
        self.sbml = sbml
        self.model = model
        self.symbol = symbol
        self._calling: list[str] = []
        self._leaves = {
            sbml.AST_NAME_TIME: Formula(time),
            sbml.AST_CONSTANT_TRUE: Formula("1"),
            sbml.AST_CONSTANT_FALSE: Formula("0"),
            sbml.AST_CONSTANT_PI: number(math.pi),
            sbml.AST_CONSTANT_E: number(math.e),
        }
        self._numbers = {sbml.AST_INTEGER, sbml.AST_REAL, sbml.AST_REAL_E, sbml.AST_RATIONAL, sbml.AST_NAME_AVOGADRO}
        self._joins = {
            sbml.AST_PLUS: ("+", "0"),
            sbml.AST_TIMES: ("*", "1"),
            sbml.AST_DIVIDE: ("/", "1"),
            sbml.AST_MINUS: ("-", "0"),
            sbml.AST_LOGICAL_AND: ("and", "1"),
            sbml.AST_LOGICAL_OR: ("or", "0"),
            sbml.AST_POWER: ("^", "1"),
            sbml.AST_FUNCTION_POWER: ("^", "1"),
        }

    def _arguments(self, node: "libsbml.ASTNode", kind: int, local: Mapping[str, Formula]) -> list[Formula]:
        """A node's own, or all the terms of a long sum, which libSBML nests to the left."""
        children = _children(node)
        if not children:
            return []
        first, *others = children
        nested = []  # the later terms of each sum within, from the outermost
        while kind in (self.sbml.AST_PLUS, self.sbml.AST_TIMES) and first.getType() == kind:
            if len(inner := _children(first)) < 2:
                break
            first = inner[0]
            nested.append(inner[1:])
        is_long = len(others) + sum(map(len, nested)) >= _LONG_CHAIN
        args = [self.formula(first, local)]
        for terms in reversed(nested):
            args += [self.formula(term, local) for term in terms]
            if not is_long:
                args = [_joined(self._joins[kind][0], args)]
        return args + [self.formula(other, local) for other in others]

    def _call(self, name: str, args: list[Formula]) -> Formula:
        definition = self.model.getFunctionDefinition(name)
        if definition is None or definition.getBody() is None or definition.getNumArguments() != len(args):
            raise ModelError(f"The function {name!r} is not defined for {len(args)} arguments. Define it.")
        if name in self._calling:
            raise ModelError(f"The function {name!r} calls itself. Write it out.")
        self._calling.append(name)
        try:
            return self.formula(
                definition.getBody(), {definition.getArgument(k).getName(): arg for k, arg in enumerate(args)}
            )
        finally:
            self._calling.pop()

    def formula(self, node: "libsbml.ASTNode", local: Mapping[str, Formula]) -> Formula:
        sbml, kind = self.sbml, node.getType()
        if kind == sbml.AST_NAME:
            name = node.getName()
            return local.get(name) or self.symbol(name)
        if kind in self._numbers:
            return number(node.getValue())
        if kind in self._leaves:
            return self._leaves[kind]
        args = self._arguments(node, kind, local)
        if kind == sbml.AST_FUNCTION:
            return self._call(node.getName(), args)
        if len(args) == 1 and kind == sbml.AST_MINUS:
            return _made(f"(-{args[0].text})", "neg", args)
        if kind in self._joins:
            mark, empty = self._joins[kind]
            return _joined(mark, args, empty)
        name = "delay" if kind == sbml.AST_FUNCTION_DELAY else str(node.getName())
        if node.isRelational():
            return _joined(_RELATIONS[name], args)
        return _made(self._function(node, name, [arg.text for arg in args]), name, args)

    def _function(self, node: "libsbml.ASTNode", name: str, args: list[str]) -> str:
        sbml, kind = self.sbml, node.getType()
        if kind == sbml.AST_FUNCTION_PIECEWISE:
            return piecewise(args)
        if kind == sbml.AST_FUNCTION_ROOT and args:
            return f"sqrt({args[-1]})" if node.isSqrt() or len(args) == 1 else f"({args[1]} ^ (1 / {args[0]}))"
        if kind == sbml.AST_FUNCTION_LOG and args:
            return f"log10({args[-1]})" if node.isLog10() or len(args) == 1 else f"(log({args[1]}) / log({args[0]}))"
        if kind == sbml.AST_LOGICAL_XOR:
            return f"(({' + '.join(f'({arg} != 0)' for arg in args) or 0}) % 2 == 1)"
        if name in ("min", "max") and args:
            return args[0] if len(args) == 1 else f"{name}({', '.join(args)})"
        if form := {1: _FUNCTIONS, 2: _OF_TWO}.get(len(args), {}).get(name):
            return form.format(*args)
        raise refuse(f"the function {name!r}", "Rewrite the formula without it.")


def piecewise(args: Sequence[str]) -> str:
    """Values and conditions in turn, and then any value for otherwise. Without that, the value is undefined."""
    result = args[-1] if len(args) % 2 else "sqrt(-1)"
    for index in reversed(range(0, len(args) - 1, 2)):
        result = f"if({args[index + 1]}, {args[index]}, {result})"
    return result
