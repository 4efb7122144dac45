"""Prints a program as CUDA C++. Only numbers and fixed words are printed: nothing that a user typed."""

import itertools
import math
from collections.abc import Iterator

from .._expressions import Node, Op, fold
from .._program import sampling
from .._program.code import (
    GROUP,
    Assign,
    Branch,
    Code,
    Draw,
    Each,
    Push,
    Reduce,
    Remove,
    Row,
    Spread,
    Statement,
    Store,
    draws,
)
from .layout import in_registers

STEP_SALT = "path.salt"
_EACH_CELL = ["#pragma unroll 1", "for (int cell = 0; cell < batch.cells; ++cell) {"]
_INFIX = {
    Op.ADD: "+",
    Op.MUL: "*",
    Op.DIV: "/",
    Op.LT: "<",
    Op.LE: "<=",
    Op.EQ: "==",
    Op.NE: "!=",
    Op.AND: "&&",
    Op.OR: "||",
}
_FORMS = {Op.NEG: "-{}", Op.NOT: "!{}", Op.WHERE: "{} ? {} : {}"}
_CALLS = {
    Op.MIN: "smaller",
    Op.MAX: "larger",
    Op.POW: "power",
    Op.SMOOTH_POW: "power",
    Op.ABS: "fabs",
    Op.WIDEN: "double",
}
_CALLS |= {op: f"drawn_{op.value}" for op in (Op.UNIFORM, Op.NORMAL, Op.LOG_GAMMA, Op.BINOMIAL)}
JOINS = {Op.ADD: "Sum", Op.MIN: "Least", Op.MAX: "Most"}
TYPES = {"real": "real", "wide": "double"}


def indent(lines: Iterator[str] | list[str]) -> list[str]:
    return ["    " + line for line in lines]


class Printer:
    def __init__(self, code: Code) -> None:
        self.code = code
        self.names = (f"v{number}" for number in itertools.count())

    def offset(self, row: Row) -> str:
        return (
            f"{self.code.single_rows[row.space]} + {row.position} * batch.cells" if row.by_cell else str(row.position)
        )

    def index(self, row: Row) -> str:
        if row.listed_at is not None:
            return f"{row.position} + batch.entries[{row.listed_at} + entry]"
        return self.offset(row) + " + cell" * row.by_cell

    def accessor(self, row: Row) -> str:
        rates = self.code.first_rate
        if rates and (row.space, row.by_cell) == (rates.space, rates.by_cell) and row.position >= rates.position:
            return "path.rate_at"
        return "path.varied" if row.space == "varied" else f"path.{row.space}_at"

    def sources(self, row: Row) -> str:
        """Where a coupling finds a row's first cell, and how far apart the cells lie."""
        return f"&{self.accessor(row)}({self.offset(row)}), path.place(1)"

    def store(self, row: Row, value: str) -> str:
        return f"path.emit({self.index(row)}, {value});" if row.space == "out" else f"{self.leaf(row.value)} = {value};"

    def ring(self, array: int, first: str = "0") -> str:
        rows = self.offset(Row("wide", self.code.cell_rows["wide"], by_cell=True))
        cell = " + cell" if self.code.cell_rows["real"] else ""
        return f"Ring{{path, {rows} + ({array} * batch.cells{cell}) * batch.room, int({first})}}"

    def on_a_ring(self, statement: Store | Push | Remove) -> list[str]:
        lines: list[str] = []
        known: dict[Node, str] = {}
        value = self.value(statement.value, known, lines)
        if isinstance(statement, Store):
            place = self.value(statement.place, known, lines)
            return [*lines, f"{self.ring(statement.array)}[int({place})] = {value};"]
        array, first, size, is_sorted = statement.queue
        action = f"push<{str(is_sorted).lower()}>" if isinstance(statement, Push) else "remove"
        call = f"{self.ring(array, self.leaf(first.value))}.{action}(int({self.leaf(size.value)}), {value});"
        is_due = self.value(statement.when, known, lines)
        return [*lines, f"if ({is_due}) {call}"]

    def leaf(self, part: Node) -> str:
        if part.op == Op.ROW:
            return f"{self.accessor(part.value)}({self.index(part.value)})"
        if part.op == Op.NUMBER:
            return f"real({part.value!r})" if math.isfinite(part.value) else f"real({'-' * (part.value < 0)}infinity())"
        if part.op == Op.CONSTANT:
            index, by_cell, wide = part.value
            place = f"{self.code.single_constants} + {index} * batch.cells + cell" if by_cell else index
            return f"batch.{'' if wide else 'real_'}constants[{place}]"
        if part.op == Op.OWN_SEED:
            return "path.own_seed()"
        if part.op == Op.LISTED:
            return f"batch.listed[{part.value} + entry]"
        if part.op == Op.SETTING:
            return f"real(batch.{part.value})"
        if part.op == Op.SCHEDULED:
            index, by_cell = part.value
            place = f"{self.code.single_schedules} + {index} * batch.cells + cell" if by_cell else index
            return f"batch.scheduled[path.segment * batch.schedules + {place}]"
        return {Op.BEGIN: "batch.times[path.segment]", Op.END: "batch.times[path.segment + 1]"}.get(
            part.op, f"path.{part.op.value}"
        )

    def value(self, root: Node, known: dict[Node, str], lines: list[str]) -> str:
        """Append the lines that compute `root`, and return its name."""

        def visit(part: Node, args: list[str]) -> str:
            if part.op == Op.NUMBER:
                return self.leaf(part)
            if part.op == Op.COUPLE:
                row, (coupling, join) = part.args[0].value, part.value
                weights = "batch.weights" if row.space == "wide" else "batch.real_weights"
                text = f"path.couple<{JOINS[join]}>({coupling}, cell, {self.sources(row)}, {weights})"
            elif part.op == Op.LOOKUP:
                slot, by_cell = part.value
                text = f"batch.lookups[int({args[0]}) + {slot} * batch.cells{' + cell' if by_cell else ''}]"
            elif part.op == Op.ENTRY:
                place = f"{self.code.single_constants} + int({args[0]}) * batch.cells + cell"
                text = f"batch.constants[{place if part.value else f'int({args[0]})'}]"
            elif part.op == Op.ELEMENT and isinstance(part.value, Row):
                text = f"path.varied({self.index(part.value)} + int({args[0]}){' * batch.cells' * part.value.by_cell})"
            elif part.op == Op.ELEMENT:
                text = f"{self.ring(part.value)}[int({args[0]})]"
            elif part.op == Op.MESH:
                text = f"batch.mesh[int({args[0]})]"
            elif part.op in _INFIX:
                text = f" {_INFIX[part.op]} ".join(args)
            elif part.op in _FORMS:
                text = _FORMS[part.op].format(*args)
            else:
                text = f"{_CALLS.get(part.op, part.op.value)}({', '.join(args)})" if args else self.leaf(part)
            lines.append(f"const auto {(name := next(self.names))} = {text};")
            return name

        return fold(root, visit, known)

    def assign(self, statement: Assign) -> list[str]:
        lines: list[str] = []
        known: dict[Node, str] = {}
        stores: list[str] = []
        read = statement.reads()
        for row, root in statement.pairs:
            store = self.store(row, self.value(root, known, lines))
            (stores if row in read or row.listed_at is not None else lines).append(store)
        for check in statement.checks:
            failed, shown = self.value(check.failed, known, lines), self.value(check.value, known, lines)
            lines.append(f"path.check({failed}, {check.code}, {'cell' if statement.by_cell else -1}, {shown});")
        return lines + stores

    def reduce(self, statement: Reduce) -> list[str]:
        body: list[str] = []
        value = self.value(statement.value, {}, body)
        join, kind = JOINS[statement.op], TYPES[statement.target.space]
        lines = [*body, f"group = {join}::of({kind}({value}), group);"]
        loops = {  # from the inside, in the order that `GROUP` describes
            "group": (f"int cell = start; cell < smaller(start + {GROUP}, batch.cells); ++cell", "bin"),
            "bin": (f"int start = first; start < batch.cells; start += {GROUP**2}", "total"),
            "total": (f"int first = 0; first < smaller(batch.cells, {GROUP**2}); first += {GROUP}", None),
        }
        for name, (head, outer) in loops.items():
            lines = [f"{kind} {name} = {join}::neutral();", "#pragma unroll 1", f"for ({head}) {{", *indent(lines), "}"]
            lines.append(f"{outer} = {join}::of({name}, {outer});" if outer else self.store(statement.target, name))
        return lines

    def draw(self, statement: Draw, salt: str) -> list[str]:
        trials, exposure, result = (
            f"path.real_at({self.offset(row)} + k)" for row in (statement.trials, statement.exposure, statement.result)
        )
        count = f"{statement.rows}" + " * batch.cells" * statement.trials.by_cell
        head = f"#pragma unroll{'' if in_registers(self.code) else ' 1'}"
        return [
            head,
            f"for (int k = 0; k < {count}; ++k) {result} = draw(path.counter({salt}, k), {trials}, {exposure});",
        ]

    def branch(self, statement: Branch, salt: str, in_one_cell: bool = False) -> list[str]:
        head: list[str] = []
        test: list[str] = []
        holds = self.value(statement.condition, {}, test)
        if draws(statement):
            turn = next(self.names)
            head.append(f"word {turn} = {salt};")
            test += [f"if (!__any_sync(WHOLE_WARP, {holds})) break;", f"{turn} = mix({turn});"]
            salt = turn
        else:
            test.append(f"if (!{holds}) break;")
        body = [*test, *self.statements(statement.body, salt, in_one_cell)]
        return [*head, "do {", *indent(body), f"}} while ({str(statement.repeat).lower()});"]

    def statement(self, statement: Statement, salt: str = STEP_SALT, in_one_cell: bool = False) -> list[str]:
        if isinstance(statement, Assign | Store | Branch) and statement.by_cell and not in_one_cell:
            return [*_EACH_CELL, *indent(self.statement(statement, salt, in_one_cell=True)), "}"]
        if isinstance(statement, Assign):
            return ["{", *indent(self.assign(statement)), "}"]
        if isinstance(statement, Store | Push | Remove):
            return ["{", *indent(self.on_a_ring(statement)), "}"]
        if isinstance(statement, Each):
            head = ["#pragma unroll 1", f"for (int entry = 0; entry < {statement.entries}; ++entry) {{"]
            return [*head, *indent(self.assign(statement.body)), "}"]
        if isinstance(statement, Reduce):
            return ["{", *indent(self.reduce(statement)), "}"]
        if isinstance(statement, Spread):
            movers, into = self.offset(statement.movers), self.offset(statement.into)
            return [f"spread(path, {movers}, {into}, {statement.mobility}, {salt});"]
        return self.draw(statement, salt) if isinstance(statement, Draw) else self.branch(statement, salt, in_one_cell)

    def statements(
        self, statements: tuple[Statement, ...], salt: str = STEP_SALT, in_one_cell: bool = False
    ) -> list[str]:
        lines, sites = [], map(sampling.site, itertools.count(1))
        for statement in statements:
            own_salt = f"{salt} + {next(sites):#x}ULL" if draws(statement) else salt
            lines += self.statement(statement, own_salt, in_one_cell)
        return lines


def function(head: str, body: list[str]) -> str:
    return "\n".join(
        [f"DEVICE {head} {{", *indent(["[[maybe_unused]] const Batch& batch = path.batch;", *body]), "}\n"]
    )


def print_model(code: Code) -> str:
    """`model.cuh`: a function for each routine, and for each family of cases."""
    printer = Printer(code)
    bodies = {f"{name}(Path& path)": printer.statements(routine) for name, routine in code.routines.items()}
    for name, cases in code.cases.items():
        lines = ["switch (number) {"]
        for number, case in enumerate(cases):
            body = [*printer.statements(case[:-1]), *printer.statement(case[-1], in_one_cell=True), "break;"]
            lines += [f"case {number}:", *indent(body)]
        bodies[f"{name}(Path& path, int number, int cell)"] = [*lines, "}"]
    return "\n".join(function(f"void {head}", body) for head, body in bodies.items())
