"""Prints a program as CUDA C++. Only numbers and fixed words are printed: nothing that a user typed."""

import itertools
import math
from collections.abc import Iterator

from .._model.expression import Node, fold
from .._model.operations import Op
from .._program import code as rows
from .._program import exact, factor_tree, sampling
from .._program.code import Assign, Branch, Code, Draw, Each, Reduce, Row, Spread, Statement, draws

BLOCK = 128
_ROWS_IN_REGISTERS = 64
_STEP_SALT = "path.counter.salt"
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
_CALLS = {Op.MIN: "smaller", Op.MAX: "larger", Op.POW: "power", Op.ABS: "fabs", Op.WIDEN: "double"}
_JOINS = {Op.ADD: "Sum", Op.MIN: "Least", Op.MAX: "Most"}
_TYPES = {"real": "real", "wide": "double"}


def in_registers(code: Code) -> bool:
    size = code.size("real", 1) + code.size("wide", 1)
    return (
        code.engine != "graph"
        and not code.reads_tables
        and not code.cell_rows["real"]
        and size <= _ROWS_IN_REGISTERS + sum(rows.FIXED_ROWS.values())
    )


def _is_tiny(code: Code) -> bool:
    """Whether to hold the kernel to 64 registers, so that eight blocks fit on a multiprocessor."""
    own = {space: code.single_rows[space] - fixed for space, fixed in rows.FIXED_ROWS.items()}
    return in_registers(code) and own["real"] <= (12 if code.engine == "steps" else 6) and not own["wide"]


def print_sizes(code: Code, team: int) -> str:
    """`model_sizes.cuh`: the precision, the layout, and the constants that the back ends share."""
    whole = {
        **{"BLOCK": BLOCK, "REAL_ROWS": code.single_rows["real"], "WIDE_ROWS": code.single_rows["wide"]},
        **{
            "KEPT_ROWS": code.kept_rows,
            "FIXED_REAL_ROWS": rows.FIXED_ROWS["real"],
            "FIXED_WIDE_ROWS": rows.FIXED_ROWS["wide"],
        },
        **{
            name: getattr(rows, name).position
            for name in ("NOW", "CLOCK", "EVENTS", "ALARM", "TOTAL", "TARGET", "CHANGED")
        },
        **{name: getattr(rows, name) for name in ("TOO_MANY_EVENTS", "EXPLOSION", "EXPLOSION_EVENTS")},
        **{"LOCAL": exact.LOCAL, "EVERYWHERE": exact.EVERYWHERE, "INVERSION_TERMS": sampling.INVERSION_TERMS},
        **{"TEAM": team if code.engine in ("graph", "tabled") else 0, "MIN_BLOCKS": 8 if _is_tiny(code) else 1},
    }
    whole["PATIENCE"] = factor_tree.PATIENCE
    cut_offs = ("INVERSION_BELOW", "FAIR_UP_TO", "QUARTERS_UP_TO", "FLIP_ABOVE", "SHORTEST_CLOCK")
    lines = [
        f"#define IN_REGISTERS {in_registers(code):d}",
        f"typedef {'float' if code.precision == 'single' else 'double'} real;",
        f"constexpr bool SINGLE = {code.precision == 'single':d}, EXACT = {code.engine != 'steps':d};",
        f"constexpr bool WATCHED = {len(code.routines['arrive']) > 1:d};",
        *(f"constexpr int {name} = {value};" for name, value in whole.items()),
        *(f"constexpr double {name} = {getattr(sampling, name)!r};" for name in cut_offs),
        f"constexpr double HEADROOM = {factor_tree.HEADROOM}, MAX_COUNT = {rows.MAX_COUNT[code.precision]};",
        *(f"constexpr word {name} = {getattr(sampling, name):#x}ULL;" for name in ("GOLDEN_GAMMA", "MIX_1", "MIX_2")),
    ]
    return "\n".join(lines) + "\n"


def _indent(lines: Iterator[str] | list[str]) -> list[str]:
    return ["    " + line for line in lines]


class _Printer:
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

    def leaf(self, part: Node) -> str:
        if part.op == Op.ROW:
            accessor = "varied" if part.value.space == "varied" else f"{part.value.space}_at"
            return f"path.{accessor}({self.index(part.value)})"
        if part.op == Op.NUMBER:
            return f"real({part.value!r})" if math.isfinite(part.value) else f"real({'-' * (part.value < 0)}infinity())"
        if part.op == Op.CONSTANT:
            index, by_cell, wide = part.value
            place = f"{self.code.single_constants} + {index} * batch.cells + cell" if by_cell else index
            return f"batch.{'' if wide else 'real_'}constants[{place}]"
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
                kinds = f"{_JOINS[join]}, {_TYPES[row.space]}, {row.space == 'wide':d}"
                text = f"path.couple<{kinds}>({coupling}, {self.offset(row)}, cell)"
            elif part.op == Op.LOOKUP:
                slot, by_cell = part.value
                text = f"batch.controls[int({args[0]}) + {slot} * batch.cells{' + cell' if by_cell else ''}]"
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
            value = self.value(root, known, lines)
            store = (
                f"path.emit({self.index(row)}, {value});"
                if row.space == "out"
                else f"{self.leaf(row.value)} = {value};"
            )
            (stores if row in read or row.listed_at is not None else lines).append(store)
        for check in statement.checks:
            failed, shown = self.value(check.failed, known, lines), self.value(check.value, known, lines)
            lines.append(f"path.check({failed}, {check.code}, {'cell' if statement.by_cell else -1}, {shown});")
        return lines + stores

    def reduce(self, statement: Reduce) -> list[str]:
        body: list[str] = []
        value = self.value(statement.value, {}, body)
        join, kind = _JOINS[statement.op], _TYPES[statement.target.space]
        return [
            f"{kind} total = {kind}({join}::neutral());",
            *_EACH_CELL,
            *_indent([*body, f"total = {join}::of({kind}({value}), total);"]),
            "}",
            f"{self.leaf(statement.target.value)} = total;",
        ]

    def draw(self, statement: Draw, salt: str) -> list[str]:
        trials, exposure, result = (
            f"path.real_at({self.offset(row)} + k)" for row in (statement.trials, statement.exposure, statement.result)
        )
        count = f"{statement.rows}" + " * batch.cells" * statement.trials.by_cell
        head = f"#pragma unroll{'' if in_registers(self.code) else ' 1'}"
        return [
            head,
            f"for (int k = 0; k < {count}; ++k) {result} = draw(path.counter.at({salt}, k), {trials}, {exposure});",
        ]

    def branch(self, statement: Branch, salt: str) -> list[str]:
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
        body = [*test, *self.statements(statement.body, salt)]
        return [*head, "do {", *_indent(body), f"}} while ({str(statement.repeat).lower()});"]

    def statement(self, statement: Statement, salt: str = _STEP_SALT, in_one_cell: bool = False) -> list[str]:
        if isinstance(statement, Assign):
            return [
                *(_EACH_CELL if statement.by_cell and not in_one_cell else ["{"]),
                *_indent(self.assign(statement)),
                "}",
            ]
        if isinstance(statement, Each):
            head = ["#pragma unroll 1", f"for (int entry = 0; entry < {statement.entries}; ++entry) {{"]
            return [*head, *_indent(self.assign(statement.body)), "}"]
        if isinstance(statement, Reduce):
            return ["{", *_indent(self.reduce(statement)), "}"]
        if isinstance(statement, Spread):
            movers, into = self.offset(statement.movers), self.offset(statement.into)
            return [f"spread(path, {movers}, {into}, {statement.mobility}, {salt});"]
        return self.draw(statement, salt) if isinstance(statement, Draw) else self.branch(statement, salt)

    def statements(self, statements: tuple[Statement, ...], salt: str = _STEP_SALT) -> list[str]:
        lines, sites = [], map(sampling.site, itertools.count(1))
        for statement in statements:
            lines += self.statement(statement, f"{salt} + {next(sites):#x}ULL" if draws(statement) else salt)
        return lines


def print_model(code: Code) -> str:
    """`model.cuh`: a function for each routine, and for each family of cases."""
    printer = _Printer(code)
    bodies = {f"{name}(Path& path)": printer.statements(routine) for name, routine in code.routines.items()}
    for name, cases in code.cases.items():
        lines = ["switch (number) {"]
        for number, case in enumerate(cases):
            body = [*printer.statements(case[:-1]), *printer.statement(case[-1], in_one_cell=True), "break;"]
            lines += [f"case {number}:", *_indent(body)]
        bodies[f"{name}(Path& path, int number, int cell)"] = [*lines, "}"]
    functions = [
        "\n".join(
            [f"DEVICE void {head} {{", *_indent(["[[maybe_unused]] const Batch& batch = path.batch;", *body]), "}\n"]
        )
        for head, body in bodies.items()
    ]
    return "\n".join(functions)
