"""Prints a program as CUDA C++. Only numbers and fixed words are printed: nothing that a user typed."""

import itertools
import math
from collections.abc import Iterator

from .._model.expression import Node, fold
from .._program import code as rows
from .._program import exact, sampling
from .._program.code import Assign, Branch, Code, Draw, Reduce, Row, Spread, Statement, draws

BLOCK = 128
_ROWS_IN_REGISTERS = 64
_EACH_PATCH = ["#pragma unroll 1", "for (int patch = 0; patch < batch.patches; ++patch) {"]
_INFIX = {"add": "+", "mul": "*", "div": "/", "lt": "<", "le": "<=", "eq": "==", "ne": "!=", "and": "&&", "or": "||"}
_FORMS = {"neg": "-{}", "not": "!{}", "where": "{} ? {} : {}"}
_CALLS = {"min": "smaller", "max": "larger", "pow": "power", "abs": "fabs", "widen": "double"}


def in_registers(code: Code) -> bool:
    size = code.size("real", 1) + code.size("wide", 1)
    return (
        code.engine != "graph"
        and not code.patch_rows["real"]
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
        **{"TEAM": team if code.engine == "graph" else 0, "MIN_BLOCKS": 8 if _is_tiny(code) else 1},
    }
    cut_offs = ("INVERSION_BELOW", "FAIR_UP_TO", "QUARTERS_UP_TO", "FLIP_ABOVE", "REFINE_BELOW", "SHORTEST_CLOCK")
    lines = [
        f"#define IN_REGISTERS {in_registers(code):d}",
        f"typedef {'float' if code.precision == 'single' else 'double'} real;",
        f"constexpr bool SINGLE = {code.precision == 'single':d}, EXACT = {code.engine != 'steps':d};",
        f"constexpr bool WATCHED = {len(code.routines['arrive']) > 1:d};",
        *(f"constexpr int {name} = {value};" for name, value in whole.items()),
        *(f"constexpr double {name} = {getattr(sampling, name)!r};" for name in cut_offs),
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
            f"{self.code.single_rows[row.space]} + {row.position} * batch.patches"
            if row.by_patch
            else str(row.position)
        )

    def index(self, row: Row) -> str:
        return self.offset(row) + " + patch" * row.by_patch

    def leaf(self, part: Node) -> str:
        if part.op == "row":
            accessor = "varied" if part.value.space == "varied" else f"{part.value.space}_at"
            return f"path.{accessor}({self.index(part.value)})"
        if part.op == "number":
            return f"real({part.value!r})" if math.isfinite(part.value) else f"real({'-' * (part.value < 0)}infinity())"
        if part.op == "constant":
            index, by_patch, wide = part.value
            place = f"{self.code.single_constants} + {index} * batch.patches + patch" if by_patch else index
            return f"batch.{'' if wide else 'real_'}constants[{place}]"
        if part.op == "setting":
            return f"real(batch.{part.value})"
        if part.op == "scheduled":
            return f"batch.scheduled[path.segment * batch.schedules + {part.value}]"
        return {"begin": "batch.times[path.segment]", "end": "batch.times[path.segment + 1]"}.get(
            part.op, f"path.{part.op}"
        )

    def value(self, root: Node, known: dict[Node, str], lines: list[str]) -> str:
        """Append the lines that compute `root`, and return its name."""

        def visit(part: Node, args: list[str]) -> str:
            if part.op == "number":
                return self.leaf(part)
            if part.op == "couple":
                row = part.args[0].value
                text = f"path.couple_{row.space}({part.value}, {self.offset(row)}, patch)"
            elif part.op in _INFIX:
                text = f" {_INFIX[part.op]} ".join(args)
            elif part.op in _FORMS:
                text = _FORMS[part.op].format(*args)
            else:
                text = f"{_CALLS.get(part.op, part.op)}({', '.join(args)})" if args else self.leaf(part)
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
            (stores if row in read else lines).append(store)
        for check in statement.checks:
            failed, shown = self.value(check.failed, known, lines), self.value(check.value, known, lines)
            lines.append(f"path.check({failed}, {check.code}, {'patch' if statement.by_patch else -1}, {shown});")
        return lines + stores

    def reduce(self, statement: Reduce) -> list[str]:
        body: list[str] = []
        value = self.value(statement.value, {}, body)
        first, joined = {
            "add": ("0", f"total + {value}"),
            "min": ("infinity()", f"{value} != {value} ? {value} : smaller({value}, total)"),
            "max": ("-infinity()", f"{value} != {value} ? {value} : larger({value}, total)"),
        }[statement.op]
        return [
            f"{'real' if statement.target.space == 'real' else 'double'} total = {first};",
            *_EACH_PATCH,
            *_indent([*body, f"total = {joined};"]),
            "}",
            f"{self.leaf(statement.target.value)} = total;",
        ]

    def draw(self, statement: Draw) -> list[str]:
        trials, exposure, result = (
            f"path.real_at({self.offset(row)} + k)" for row in (statement.trials, statement.exposure, statement.result)
        )
        count = f"{statement.rows}" + " * batch.patches" * statement.trials.by_patch
        head = f"#pragma unroll{'' if in_registers(self.code) else ' 1'}"
        return [head, f"for (int k = 0; k < {count}; ++k) {result} = draw(path.stream, {trials}, {exposure});"]

    def branch(self, statement: Branch) -> list[str]:
        test: list[str] = []
        holds = self.value(statement.condition, {}, test)
        holds = f"__any_sync(WHOLE_WARP, {holds})" if draws(statement) else holds
        body = [*test, f"if (!{holds}) break;", *self.statements(statement.body)]
        return ["do {", *_indent(body), f"}} while ({str(statement.repeat).lower()});"]

    def statement(self, statement: Statement, in_one_patch: bool = False) -> list[str]:
        if isinstance(statement, Assign):
            return [
                *(_EACH_PATCH if statement.by_patch and not in_one_patch else ["{"]),
                *_indent(self.assign(statement)),
                "}",
            ]
        if isinstance(statement, Reduce):
            return ["{", *_indent(self.reduce(statement)), "}"]
        if isinstance(statement, Spread):
            return [f"spread(path, {self.offset(statement.movers)}, {self.offset(statement.into)});"]
        return self.draw(statement) if isinstance(statement, Draw) else self.branch(statement)

    def statements(self, statements: tuple[Statement, ...]) -> list[str]:
        return [line for statement in statements for line in self.statement(statement)]


def print_model(code: Code) -> str:
    """`model.cuh`: a function for each routine, and for each family of cases."""
    printer = _Printer(code)
    bodies = {f"{name}(Path& path)": printer.statements(routine) for name, routine in code.routines.items()}
    for name, cases in code.cases.items():
        lines = ["switch (number) {"]
        for number, case in enumerate(cases):
            body = [*printer.statements(case[:-1]), *printer.statement(case[-1], in_one_patch=True), "break;"]
            lines += [f"case {number}:", *_indent(body)]
        bodies[f"{name}(Path& path, int number, int patch)"] = [*lines, "}"]
    functions = [
        "\n".join(
            [f"DEVICE void {head} {{", *_indent(["[[maybe_unused]] const Batch& batch = path.batch;", *body]), "}\n"]
        )
        for head, body in bodies.items()
    ]
    return "\n".join(functions)
