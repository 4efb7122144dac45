"""Prints a program's routines as LLVM vector code."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any

from ..._expressions import FUNCTIONS, Node, Op, fold
from ..._program.code import (
    FAULT,
    FAULT_CELL,
    FAULT_VALUE,
    GROUP,
    OWN_SEED,
    Assign,
    Branch,
    Code,
    Draw,
    Each,
    Push,
    Reduce,
    Remove,
    Routine,
    Row,
    Spread,
    Statement,
    Store,
    draws,
)
from ..._program.cutting import cut
from ..._program.sampling import site
from ..random import draws as random_draws
from ..random.generator import mix
from ..simd import elementary
from ..simd.flow import local, loop, repeat_while, switch, when
from ..simd.lanes import DOUBLE, FLOAT, INT, INT32, Column, Value, binary, unify
from ..simd.vectors import any_lane, gather, invoke, is_cancelled, maximum, minimum, small_integer, where
from .arrays import Rings, read_by_lane, series
from .frame import ROUTINES, Field, Frame
from .parts import Part

_OPERATIONS: dict[Op, Callable[..., Value]] = {
    **{op: functools.partial(binary, op.value) for op in (Op.MUL, Op.LT, Op.LE, Op.EQ, Op.NE, Op.AND, Op.OR)},
    Op.ADD: lambda *terms: functools.reduce(lambda a, b: a + b, terms),
    Op.NEG: lambda a: -a,
    Op.NOT: lambda a: ~a,
    Op.DIV: lambda a, b: a / b,
    Op.RATIO: lambda a, b: where(a == 0, 0, a / b),
    Op.WHERE: where,
    Op.MIN: minimum,
    Op.MAX: maximum,
    Op.ABS: elementary.absolute,
    Op.SQRT: elementary.sqrt,
    Op.FLOOR: elementary.floor,
    Op.CEIL: lambda a: -elementary.floor(-a),
    Op.EXP: elementary.any_exp,
    Op.EXPM1: elementary.any_expm1,
    Op.LOG1P: elementary.any_log1p,
    Op.LOG: elementary.any_log,
    Op.ERFC: elementary.any_erfc,
    Op.SMOOTH_POW: lambda a, b: _smooth_power(*unify(a, b)),
    Op.WIDEN: lambda a: a.to(DOUBLE),
    Op.UNIFORM: random_draws.uniform,
    Op.NORMAL: random_draws.normal,
}
_LONG_DRAWS: dict[Op, Callable[..., Value]] = {Op.BINOMIAL: random_draws.binomial, Op.LOG_GAMMA: random_draws.log_gamma}
_LONG_DRAWS[Op.SERIES] = series
_COSTLY = {*FUNCTIONS, Op.DIV, Op.RATIO, Op.POW, Op.SMOOTH_POW}
NEUTRAL = {Op.ADD: 0, Op.MIN: math.inf, Op.MAX: -math.inf}


def joined(join: Op, value: Value, total: Value) -> Value:
    """NaN stays in the total."""
    return total + value if join == Op.ADD else where(value != value, value, _OPERATIONS[join](value, total))


def join_over(join: Op, like: Column, steps: AbstractContextManager[Value], term: Callable[[Value], Value]) -> Value:
    """Join a term for each step of a loop, in the type and width of `like`."""
    total = local(like.builder, like.element, like.width)
    total[0] = NEUTRAL[join]
    with steps as index:
        value = total.fit(term(index))
        total[0] = joined(join, value, total[0])
    return total[0]


def join_groups(join: Op, like: Column, cells: Value, group: Callable[[Value], Value]) -> Value:
    """In the order that `GROUP` describes. `group` gives the total of the group that starts at a cell."""

    def one_bin(first: Value) -> Value:
        return join_over(join, like, loop(first, cells, GROUP**2), group)

    return join_over(join, like, loop(0, minimum(cells, GROUP**2), GROUP), one_bin)


def _from_library(name: str, *args: Any) -> Any:
    """Call the C library's double-precision function, lane by lane. Equal lanes, as a report's are, need one call."""
    width, element = max(arg.width for arg in args), args[0].element
    vectors = [arg.to(DOUBLE).spread(width) for arg in args]

    def in_lane(lane: int) -> Any:
        scalars = [vector.lane(lane) for vector in vectors]
        return scalars[0].call(name, *scalars)

    result = local(args[0].builder, DOUBLE, width)
    result[0] = values = in_lane(0).spread(width)
    differences = [vector.view(INT) != vector.lane(0).view(INT) for vector in vectors]
    with when(any_lane(functools.reduce(operator.or_, differences))):
        for lane in range(1, width):
            values = values.new(values.builder.insert_element(values.raw, in_lane(lane).raw, INT32(lane)))
        result[0] = values
    return result[0].to(element)


def _smooth_power(base: Value, exponent: Value) -> Value:
    """In double precision, since the logarithm's rounding grows with its size. Odd cases go to the library."""
    x, y = base.to(DOUBLE), exponent.to(DOUBLE)
    is_usual = ((x > 0) | ((x == 0) & (y > 0))) & (elementary.absolute(y) < math.inf) & (x < math.inf)
    result = local(x.builder, DOUBLE, x.width)
    result[0] = elementary.any_exp(y * elementary.any_log(x))
    with when(any_lane(~is_usual), likely=False):
        result[0] = where(is_usual, result[0], _from_library("pow", x, y))
    return result[0].to(base.element)


class Printer:
    """Prints statements for one vector of lanes, whose rows start at `spaces` and lie `stride` apart."""

    def __init__(self, f: Frame, spaces: dict[str, Column], stride: Any, held: Any = None) -> None:
        """With `held`, the spaces hold one cell alone: that one, which may differ by lane."""
        self.f, self.spaces, self.stride, self.held = f, spaces, stride, held
        self.zero: Any = Value(f.builder, INT(0))
        self.lanes: Value = self.zero  # in the block: the first of its vector, or each of a vector of any
        self.entry: Value | None = None  # inside `Each`
        self.shared: dict[Node, Value] = {}  # parts that are the same in all lanes, and were worked out beforehand
        self.cells = f.cells if held is None else self.zero + 1

    @property
    def code(self) -> Code:
        return self.f.code

    def place(self, row: Row, cell: Any = 0) -> Column:
        offset = self.code.single_rows[row.space] + self.cells * row.position + cell if row.by_cell else row.position
        if row.listed_at is not None:
            offset = (self.f.entries + row.listed_at)[self.entry] + offset
        return self.spaces[row.space] + (self.zero + offset) * self.stride

    def load(self, row: Row, cell: Value | None) -> Value:
        return self.place(row, cell)[0]

    def store(self, row: Row, cell: Value | None, value: Value) -> None:
        self.place(row, cell)[0] = value

    def of_cell(self, table: Column, cell: Value) -> Value:
        """Read a table that has an entry for each cell."""
        return table[cell] if self.held is None else gather(table, self.held)

    def _leaf(self, part: Node, cell: Any) -> Any:
        f = self.f
        if part.op == Op.ROW:
            return self.load(part.value, cell)
        if part.op == Op.OWN_SEED:
            return self.load(OWN_SEED, cell)
        if part.op == Op.NUMBER:
            return self.zero.coerce(part.value, f.real_element, 1)
        if part.op == Op.CONSTANT:
            index, by_cell, wide = part.value
            table = f.constants if wide else f.real_constants
            if not by_cell:
                return table[index]
            return self.of_cell(table + (self.code.single_constants + f.cells * index), cell)
        if part.op == Op.LISTED:
            return (f.listed + part.value)[self.entry]
        if part.op == Op.SETTING:
            return getattr(f, part.value).to(f.real_element)
        if part.op == Op.SCHEDULED:
            index, by_cell = part.value
            table = f.scheduled + f.segment * f.schedules
            if not by_cell:
                return table[index]
            return self.of_cell(table + (self.code.single_schedules + f.cells * index), cell)
        if part.op in (Op.BEGIN, Op.END):
            return f.times[f.segment + (part.op == Op.END)]
        value = getattr(f, part.op.value)
        return value if part.op in (Op.MIDDLE, Op.AFTER) else value.to(f.real_element)

    def weighed(self, part: Node, reader: Value, sources: Column, stride: Value | int) -> Value:
        """A coupling for one cell. `sources` has the first cell's values, and the others' follow `stride` apart."""
        f, row, (coupling, join) = self.f, part.args[0].value, part.value
        reader = f.cells * coupling + reader
        sources += f.weight_bases[reader] * stride
        total = local(f.builder, sources.element, sources.width)
        total[0] = NEUTRAL[join]
        with loop(f.weight_firsts[reader], f.weight_lasts[reader]) as entry:
            weight = (f.real_weights if row.space == "real" else f.weights)[entry]
            total[0] = joined(join, sources[f.weight_columns[entry] * stride] * weight, total[0])
        return total[0]

    def couple(self, part: Node, cell: Value) -> Value:
        return self.weighed(part, cell, self.place(part.args[0].value), self.stride)

    def lookup(self, part: Node, place: Value, cell: Value | None) -> Value:
        slot, by_cell = part.value
        table, index = self.f.lookups + (self.f.cells * slot + (cell if by_cell else 0)), small_integer(place)
        return gather(table, index) if index.width > 1 else table[index]

    def constant_at(self, part: Node, index: Value, cell: Value) -> Value:
        table, place = self.f.constants, small_integer(index)
        if part.value:
            table, place = table + self.code.single_constants + cell, small_integer(index * self.f.cells.to(DOUBLE))
        return gather(table, place) if place.width > 1 else table[place]

    def ring(self, array: int, cell: Value | None) -> Rings:
        f, code = self.f, self.code
        first = f.cells * code.cell_rows["wide"] + code.single_rows["wide"]
        return Rings(f, first + (f.cells * array + (0 if cell is None else cell)) * f.room, self.lanes)

    def element(self, part: Node, index: Value, cell: Value | None) -> Value:
        if not isinstance(part.value, Row):
            return self.ring(part.value, cell).read(index)
        rows = small_integer(index) * (self.cells if part.value.by_cell else 1)
        return read_by_lane(self.place(part.value, cell), rows * self.stride)

    def value(self, root: Node, cell: Any, known: dict[Node, Any]) -> Any:
        def visit(part: Node, args: list[Any]) -> Any:
            if not args or part.op == Op.COUPLE:
                return self.couple(part, cell) if args else self._leaf(part, cell)
            if part.op == Op.LOOKUP:
                return self.lookup(part, args[0], cell)
            if part.op == Op.ENTRY:
                return self.constant_at(part, args[0], cell)
            if part.op == Op.ELEMENT:
                return self.element(part, args[0], cell)
            if part.op == Op.MESH:
                return read_by_lane(self.f.mesh, small_integer(args[0]))
            if part.op in _LONG_DRAWS:
                return self.f.draw_apart(_LONG_DRAWS[part.op], *args)
            if any(arg.element == DOUBLE for arg in args):
                args = [arg.to(DOUBLE) if arg.element == FLOAT else arg for arg in args]
            return _OPERATIONS[part.op](*args) if part.op in _OPERATIONS else _from_library(part.op.value, *args)

        return fold(root, visit, known)

    def assign(self, statement: Assign, cell: Any, given: dict[Node, Any] | None = None) -> None:
        """`given` holds the values of any parts that the loop has worked out itself."""
        known = self.shared | (given or {})
        read = statement.reads()
        deferred = []
        for row, root in statement.pairs:
            value = self.value(root, cell, known)
            if row in read or row.listed_at is not None:
                deferred.append((row, value))
            else:
                self.store(row, cell, value)
        if statement.checks:
            failures = [self.value(check.failed, cell, known) for check in statement.checks]
            with when(any_lane(functools.reduce(lambda a, b: a | b, failures)), likely=False):
                shown = [self.value(check.value, cell, known) for check in statement.checks]
                self.keep_first_fault(statement, cell, failures, shown)
        for row, value in deferred:
            self.store(row, cell, value)

    def keep_first_fault(self, statement: Assign, cell: Any, failures: list[Value], shown: list[Value]) -> None:
        code, where_found, value = (self.place(row) for row in (FAULT, FAULT_CELL, FAULT_VALUE))
        own_cell = -1 if not statement.by_cell else cell if self.held is None else self.held
        for check, failed, found in zip(statement.checks, failures, shown, strict=True):
            fresh = failed & (code[0] == 0)
            code[0] = where(fresh, check.code, code[0])
            where_found[0] = where(fresh, code.fit(own_cell), where_found[0])
            value[0] = where(fresh, code.fit(found), value[0])

    def reduce(self, statement: Reduce) -> None:
        target, join = self.place(statement.target), statement.op

        def group(start: Value) -> Value:
            end = minimum(start + GROUP, self.cells)
            return join_over(join, target, loop(start, end), lambda cell: self.value(statement.value, cell, {}))

        target[0] = join_groups(join, target, self.cells, group)

    def run_routines(self, *names: str) -> None:
        """For paths in registers, or for the one cell that they hold there."""
        for name in names:
            for statement in self.code.routines[name]:
                self.run(statement, None if self.held is None else self.zero)

    def run(self, statement: Statement, only_cell: Any = None) -> None:
        if isinstance(statement, Assign | Store | Branch) and statement.by_cell and only_cell is None:
            with loop(0, self.cells) as cell:
                self.run(statement, cell)
        elif isinstance(statement, Assign):
            self.assign(statement, only_cell)
        elif isinstance(statement, Store):
            known: dict[Node, Value] = {}
            place, value = (self.value(root, only_cell, known) for root in (statement.place, statement.value))
            self.ring(statement.array, only_cell).write(place, value)
        elif isinstance(statement, Push | Remove):
            queue, roots = statement.queue, [statement.value, statement.when]
            value, is_due = (self.value(root, only_cell, {}) for root in roots)
            first, size = (self.load(row, only_cell) for row in (queue.first, queue.size))
            for ring, own in self.ring(queue.array, only_cell).one_by_one(is_due, first, size, value):
                if isinstance(statement, Push):
                    ring.push(*own, is_sorted=queue.is_sorted)
                else:
                    ring.remove(*own)
        elif isinstance(statement, Each):
            with loop(0, self.zero + statement.entries) as self.entry:
                self.assign(statement.body, None)
        elif isinstance(statement, Reduce):
            self.reduce(statement)
        elif isinstance(statement, Branch):
            with repeat_while(
                self.f.builder, lambda: any_lane(self.value(statement.condition, only_cell, {})), not statement.repeat
            ):
                for inner in statement.body:
                    self.run(inner, only_cell)


def _printer_at(f: Frame, lane: Any) -> Printer:
    spaces = {space: getattr(f, space) + lane for space in ("real", "wide", "out", "varied")}
    printer = Printer(f, spaces, f.lanes if f.kind.width > 1 else 1)
    printer.lanes += lane
    return printer


def _holds_anywhere(f: Frame, condition: Node) -> Any:
    found = local(f.builder, INT, 1)
    found[0] = 0
    with loop(0, f.lanes, f.kind.width) as lane:
        found[0] = found[0] | any_lane(_printer_at(f, lane).value(condition, None, {})).to(INT)
    return (found[0] != 0) & ~is_cancelled(f)


def _shared_values(f: Frame, statements: tuple[Statement, ...]) -> dict[Node, Value]:
    """Work out once for the block what is costly and differs neither by path nor by cell, such as a seasonal term."""

    def is_shared(part: Node, args: list[bool]) -> bool:
        by_cell = part.op in (Op.CONSTANT, Op.SCHEDULED) and part.value[1]
        return all(args) and not by_cell and part.op not in (Op.ROW, Op.OWN_SEED, Op.LOOKUP, Op.ELEMENT)

    shared: dict[Node, bool] = {}
    for root in (root for statement in statements if isinstance(statement, Assign) for root in statement.roots):
        fold(root, is_shared, shared)
    printer, known = _printer_at(f, 0), dict[Node, Value]()
    return {part: printer.value(part, None, known) for part in shared if shared[part] and part.op in _COSTLY}


def _pieces(statements: tuple[Statement, ...]) -> list[tuple[Statement, ...]]:
    parts = [part for statement in statements for part in cut(statement)]
    return [statements] if len(parts) == len(statements) else [(part,) for part in parts]


def _print_for_each_vector(f: Frame, statements: tuple[Statement, ...]) -> None:
    shared = _shared_values(f, statements)
    with loop(0, f.lanes, f.kind.width) as lane:
        printer = _printer_at(f, lane)
        printer.shared = shared
        for statement in statements:
            printer.run(statement)


def _print_block(f: Frame, statements: tuple[Statement, ...], salt: Value) -> None:
    """Print statements for a whole block: draws take whole rows, and the rest loops over its vectors."""
    sites = map(site, itertools.count(1))
    for whole_rows, run in itertools.groupby(statements, draws):
        if not whole_rows:
            for piece in _pieces(tuple(run)):
                f.call_apart(_print_for_each_vector, piece)
            continue
        for statement in run:
            printer, own_salt = _printer_at(f, 0), salt + next(sites)
            if isinstance(statement, Draw):
                size = f.lanes * statement.rows * (f.cells if statement.trials.by_cell else 1)
                invoke(f.draw, f, *map(printer.place, statement[:3]), size, own_salt, 0)
            elif isinstance(statement, Spread):
                invoke(
                    f.spread,
                    f,
                    printer.place(statement.movers),
                    printer.place(statement.into),
                    statement.mobility,
                    own_salt,
                )
            elif isinstance(statement, Branch):
                turn = local(f.builder, INT, 1)
                turn[0] = own_salt
                with repeat_while(
                    f.builder, functools.partial(_holds_anywhere, f, statement.condition), not statement.repeat
                ):
                    turn[0] = mix(turn[0])
                    _print_block(f, statement.body, turn[0])


def _routines(f: Frame, number: Value) -> None:
    salt = f.width.like(0) if f.code.is_exact else f.salt
    switch(number, [functools.partial(_print_block, f, f.code.routines.get(name, ()), salt) for name in ROUTINES])


def routines_part(fields: Mapping[str, Field]) -> Part:
    """It runs one of `ROUTINES`, by its number, on the whole block."""
    return Part(_routines, fields, integers=1, prints=ROUTINES)


def cases_part(fields: Mapping[str, Field], family: str) -> Part:
    """It runs one case of a family, by its number, in one cell of a single path."""

    def print_case(f: Frame, statements: Routine, cell: Value) -> None:
        printer = _printer_at(f, 0)
        for statement in statements[:-1]:
            printer.run(statement)
        printer.run(statements[-1], cell)

    def print_cases(f: Frame, number: Value, cell: Value) -> None:
        switch(number, [functools.partial(print_case, f, statements, cell) for statements in f.code.cases[family]])

    return Part(print_cases, fields, integers=2, prints=(family,))
