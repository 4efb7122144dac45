"""Prints a program's routines as vector code, inside the numba function that calls for them."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

from .._model.expression import Node, fold
from .._program.code import (
    FAULT,
    FAULT_PATCH,
    FAULT_VALUE,
    Assign,
    Branch,
    Code,
    Draw,
    Reduce,
    Row,
    Spread,
    Statement,
    draws,
)
from . import elementary
from .bridge import Frame, traced
from .frame import ROUTINES
from .lanes import DOUBLE, FLOAT, INT, INT32, Column, Value, binary, local, loop, repeat_while, when
from .vectors import any_lane, gather, invoke, is_cancelled, maximum, minimum, where

CODES: dict[str, Code] = {}  # what is being compiled, by the key in its frame's type

_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{op: functools.partial(binary, op) for op in ("mul", "lt", "le", "eq", "ne", "and", "or")},
    "add": lambda *terms: functools.reduce(lambda a, b: a + b, terms),
    "neg": lambda a: -a,
    "not": lambda a: ~a,
    "div": lambda a, b: a / b,
    "ratio": lambda a, b: where(a == 0, 0, a / b),
    "where": where,
    "min": minimum,
    "max": maximum,
    "abs": elementary.absolute,
    "sqrt": elementary.sqrt,
    "floor": elementary.floor,
    "ceil": lambda a: -elementary.floor(-a),
    "exp": elementary.any_exp,
    "log1p": elementary.any_log1p,
    "widen": lambda a: a.to(DOUBLE),
}


def _from_library(name: str, *args: Any) -> Any:
    """Call the C library's double-precision function, lane by lane."""
    width, element = max(arg.width for arg in args), args[0].element
    result = args[0].to(DOUBLE).spread(width)
    for lane in range(width):
        scalars = [arg.to(DOUBLE).lane(lane) for arg in args]
        value = scalars[0].call(name, *scalars)
        result = result.new(result.builder.insert_element(result.raw, value.raw, INT32(lane))) if width > 1 else value
    return result.to(element)


class Printer:
    """Prints statements for one vector of lanes, whose rows start at `spaces` and lie `stride` apart."""

    def __init__(self, f: Frame, spaces: dict[str, Column], stride: Any, held: Any = None) -> None:
        """With `held`, the spaces hold one patch alone: that one, which may differ by lane."""
        self.f, self.spaces, self.stride, self.held = f, spaces, stride, held
        self.code = CODES[f.kind.code_key]
        self.zero: Any = Value(f.builder, INT(0))
        self.patches = f.patches if held is None else self.zero + 1

    def place(self, row: Row, patch: Any = 0) -> Column:
        offset = (
            self.code.single_rows[row.space] + self.patches * row.position + patch if row.by_patch else row.position
        )
        return self.spaces[row.space] + (self.zero + offset) * self.stride

    def _leaf(self, part: Node, patch: Any) -> Any:
        f = self.f
        if part.op == "row":
            return self.place(part.value, patch)[0]
        if part.op == "number":
            return self.zero.coerce(part.value, f.real_element, 1)
        if part.op == "constant":
            index, by_patch, wide = part.value
            table = f.constants if wide else f.real_constants
            if by_patch and self.held is not None:
                return gather(table + (self.code.single_constants + f.patches * index), self.held)
            return table[self.code.single_constants + self.patches * index + patch if by_patch else index]
        if part.op == "setting":
            return getattr(f, part.value).to(f.real_element)
        if part.op == "scheduled":
            return f.scheduled[f.segment * f.schedules + part.value]
        if part.op in ("begin", "end"):
            return f.times[f.segment + (part.op == "end")]
        return getattr(f, part.op) if part.op in ("middle", "after") else getattr(f, part.op).to(f.real_element)

    def _couple(self, part: Node, patch: Any) -> Any:
        f, row = self.f, part.args[0].value
        starts = f.weight_starts + ((self.patches + 1) * part.value + patch)
        total = local(f.builder, self.spaces[row.space].element, f.kind.width)
        total[0] = 0
        with loop(starts[0], starts[1]) as entry:
            weight = (f.real_weights if row.space == "real" else f.weights)[entry]
            total[0] = total[0] + self.place(row, f.weight_columns[entry])[0] * weight
        return total[0]

    def value(self, root: Node, patch: Any, known: dict[Node, Any]) -> Any:
        def visit(part: Node, args: list[Any]) -> Any:
            if not args or part.op == "couple":
                return self._couple(part, patch) if args else self._leaf(part, patch)
            if any(arg.element == DOUBLE for arg in args):
                args = [arg.to(DOUBLE) if arg.element == FLOAT else arg for arg in args]
            return _OPERATIONS[part.op](*args) if part.op in _OPERATIONS else _from_library(part.op, *args)

        return fold(root, visit, known)

    def assign(self, statement: Assign, patch: Any, given: dict[Node, Any] | None = None) -> None:
        """`given` holds the values of any parts that the engine has worked out itself."""
        known = dict(given or {})
        read = statement.reads()
        deferred = []
        for row, root in statement.pairs:
            value = self.value(root, patch, known)
            if row in read:
                deferred.append((row, value))
            else:
                self.place(row, patch)[0] = value
        if statement.checks:
            failures = [self.value(check.failed, patch, known) for check in statement.checks]
            with when(any_lane(functools.reduce(lambda a, b: a | b, failures)), likely=False):
                code, where_found, shown = (self.place(row) for row in (FAULT, FAULT_PATCH, FAULT_VALUE))
                for check, failed in zip(statement.checks, failures, strict=True):
                    fresh = failed & (code[0] == 0)
                    code[0] = where(fresh, check.code, code[0])
                    where_found[0] = where(
                        fresh,
                        code.fit(-1 if not statement.by_patch else patch if self.held is None else self.held),
                        where_found[0],
                    )
                    shown[0] = where(fresh, code.fit(self.value(check.value, patch, known)), shown[0])
        for row, value in deferred:
            self.place(row, patch)[0] = value

    def run(self, statement: Statement, only_patch: Any = None) -> None:
        if isinstance(statement, Assign) and statement.by_patch and only_patch is None:
            with loop(0, self.patches) as patch:
                self.assign(statement, patch)
        elif isinstance(statement, Assign):
            self.assign(statement, only_patch)
        elif isinstance(statement, Reduce):
            total = local(self.f.builder, self.place(statement.target).element, self.f.kind.width)
            total[0] = {"add": 0, "min": math.inf, "max": -math.inf}[statement.op]
            with loop(0, self.patches) as patch:
                value = total.fit(self.value(statement.value, patch, {}))
                total[0] = where(value != value, value, _OPERATIONS[statement.op](value, total[0]))  # NaN stays
            self.place(statement.target)[0] = total[0]
        elif isinstance(statement, Branch):
            with repeat_while(
                self.f.builder, lambda: any_lane(self.value(statement.condition, None, {})), not statement.repeat
            ):
                for inner in statement.body:
                    self.run(inner)


def _printer_at(f: Frame, lane: Any) -> Printer:
    spaces = {space: getattr(f, space) + lane for space in ("real", "wide", "out", "varied")}
    return Printer(f, spaces, f.lanes if f.kind.width > 1 else 1)


def _holds_anywhere(f: Frame, condition: Node) -> Any:
    found = local(f.builder, INT, 1)
    found[0] = 0
    with loop(0, f.lanes, f.kind.width) as lane:
        found[0] = found[0] | any_lane(_printer_at(f, lane).value(condition, None, {})).to(INT)
    return (found[0] != 0) & ~is_cancelled(f)


def _print_block(f: Frame, statements: tuple[Statement, ...]) -> None:
    """Print statements for a whole block: draws take whole rows, and the rest loops over its vectors."""
    for whole_rows, run in itertools.groupby(statements, draws):
        if not whole_rows:
            with loop(0, f.lanes, f.kind.width) as lane:
                printer = _printer_at(f, lane)
                for statement in run:
                    printer.run(statement)
            continue
        for statement in run:
            printer = _printer_at(f, 0)
            if isinstance(statement, Draw):
                size = f.lanes * statement.rows * (f.patches if statement.trials.by_patch else 1)
                invoke(f.draw, f, *map(printer.place, statement[:3]), size)
            elif isinstance(statement, Spread):
                invoke(f.spread, f, *map(printer.place, statement))
            elif isinstance(statement, Branch):
                with repeat_while(
                    f.builder, functools.partial(_holds_anywhere, f, statement.condition), not statement.repeat
                ):
                    _print_block(f, statement.body)


def switch(number: Any, cases: list[Callable[[], None]]) -> None:
    builder = number.builder
    done = builder.append_basic_block("done")
    table = builder.switch(number.raw, done)
    for index, case in enumerate(cases):
        table.add_case(INT(index), block := builder.append_basic_block("case"))
        builder.position_at_end(block)
        case()
        builder.branch(done)
    builder.position_at_end(done)


@traced
def _dispatch(f: Any, number: Any) -> None:
    routines = CODES[f.kind.code_key].routines
    switch(number, [functools.partial(_print_block, f, routines.get(name, ())) for name in ROUTINES])


def routine(f: Any, number: int) -> None:
    """Run one of `ROUTINES` on the block."""
    _dispatch(f, number)


@traced
def run_case(f: Any, family: Any, number: Any, patch: Any) -> None:
    """Run one case of the graph engine on its single path."""

    def case(statements: tuple[Statement, ...]) -> None:
        printer = _printer_at(f, 0)
        for statement in statements[:-1]:
            printer.run(statement)
        printer.run(statements[-1], patch)

    switch(number, [functools.partial(case, statements) for statements in CODES[f.kind.code_key].cases[family]])


@traced
def run_in_registers(f: Any, name: Any, real: Any, wide: Any, patch: Any = None) -> None:
    printer = Printer(f, {"real": real, "wide": wide}, f.kind.width, patch)
    for statement in printer.code.routines[name]:
        printer.run(statement, None if patch is None else printer.zero)
