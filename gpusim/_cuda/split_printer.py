"""Prints a stepped program for `kernels/split.cu`, where a thread has one cell of a path.

Where a thread needs the other cells, its routine pauses: it notes its place and returns false. In the next launch a
`switch` jumps back to that place. So no variable may be alive across a pause, and each statement has its own scope.
"""

import itertools

from .._program.code import Assign, Branch, Code, Draw, Reduce, Row, Spread, Statement, coupled_rows, draws
from .printer import JOINS, STEP_SALT, TYPES, Printer, function, indent

_SALTS = 4  # the words of `streams` that a thread has, one for each loop that is inside another


def _scoped(lines: list[str]) -> list[str]:
    return ["{", *indent(lines), "}"]


class SplitPrinter(Printer):
    def __init__(self, code: Code) -> None:
        super().__init__(code)
        self.places = itertools.count(1)
        self.shown: list[Row] = []  # the rows on the board
        self.depth = 0  # of loops that draw

    def pause(self) -> list[str]:
        place = next(self.places)
        return [f"path.resume = {place};", "return false;", f"case {place}:;"]

    def index(self, row: Row) -> str:
        if row.by_cell and row.space in TYPES:
            return str(self.code.single_rows[row.space] + row.position)
        return super().index(row)

    def sources(self, row: Row) -> str:
        return f"board<{TYPES[row.space]}>(path, {self.shown.index(row)}, false), 1"

    def store(self, row: Row, value: str) -> str:
        return ("if (cell == 0) " if row.space == "out" and not row.by_cell else "") + super().store(row, value)

    def reduce(self, statement: Reduce) -> list[str]:
        body: list[str] = []
        value = self.value(statement.value, {}, body)
        kinds = f"<{JOINS[statement.op]}, {TYPES[statement.target.space]}>"
        total = self.store(statement.target, f"join_groups{kinds}(path)")
        return [*_scoped([*body, f"show_group{kinds}(path, {value});"]), *self.pause(), total]

    def draw(self, statement: Draw, salt: str) -> list[str]:
        trials, exposure, result = (
            f"path.real_at({self.index(row)} + k)" for row in (statement.trials, statement.exposure, statement.result)
        )
        call = f"draw(path.counter({salt}, k * batch.cells + cell), {trials}, {exposure})"
        return ["#pragma unroll 1", f"for (int k = 0; k < {statement.rows}; ++k) {result} = {call};"]

    def spread(self, statement: Spread, salt: str) -> list[str]:
        sending = f"send(path, {self.leaf(statement.movers.value)}, {statement.mobility}, {salt});"
        return [sending, *self.pause(), f"{self.leaf(statement.into.value)} += receive(path);"]

    def branch(self, statement: Branch, salt: str, in_one_cell: bool = True) -> list[str]:
        test: list[str] = []
        holds = self.value(statement.condition, {}, test)
        head, body = [], _scoped([*test, f"if (!{holds}) break;"])
        if draws(statement):
            assert self.depth < _SALTS
            turn = f"batch.streams[path.saved({self.depth})]"
            head, salt = [f"{turn} = {salt};"], turn
            body.append(f"{turn} = mix({turn});")
        self.depth += draws(statement)
        body += self.statements(statement.body, salt)
        self.depth -= draws(statement)
        return [*head, "do {", *indent(body), f"}} while ({str(statement.repeat).lower()});"]

    def statement(self, statement: Statement, salt: str = STEP_SALT, in_one_cell: bool = True) -> list[str]:
        self.shown = coupled_rows(statement)
        lines = [f"show(path, {index}, {self.leaf(row.value)});" for index, row in enumerate(self.shown)]
        if lines:
            lines += self.pause()
        if isinstance(statement, Reduce):
            return lines + self.reduce(statement)
        if isinstance(statement, Spread):
            return self.spread(statement, salt)
        if isinstance(statement, Assign):
            return lines + _scoped(self.assign(statement))
        return super().statement(statement, salt)


def print_split_model(code: Code) -> str:
    """`model.cuh`: a function for each routine, which returns whether it came to its end."""
    printer, functions = SplitPrinter(code), []
    for name, routine in code.routines.items():
        head = ["[[maybe_unused]] const int cell = path.own_cell();", "switch (path.resume) {", "default:;"]
        body = [*head, *indent(printer.statements(routine)), "}", "path.resume = 0;", "return true;"]
        functions.append(function(f"bool {name}(Path& path)", body))
    return "\n".join(functions)
