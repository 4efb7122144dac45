"""Prints a stepped program with a lane for each cell of one path, so that few paths of a large model fill the vectors.

A frame then holds one thread's share of the cells. Its rows by cell are `pitch` long, and the lanes past `own_cells`
hold 0. Every thread works out the single rows for itself, so all take the same branches. A draw has the word and a sum
the order that they have in `jit/printer.py`, and so the path is the same.
"""

import functools
import itertools
from typing import Any

from ..._expressions import Node
from ..._program.code import (
    FAULT,
    FAULT_CELL,
    FAULT_VALUE,
    GROUP,
    Assign,
    Branch,
    Draw,
    Reduce,
    Row,
    Spread,
    Statement,
    coupled_rows,
    draws,
)
from ..._program.sampling import site
from ..jit.frame import ROUTINES, Frame
from ..jit.printer import NEUTRAL, Printer, join_groups, join_over
from ..random.generator import counter_of, mix
from ..simd.flow import local, loop, repeat_while, switch, when
from ..simd.lanes import INT, Column, Value
from ..simd.vectors import (
    any_lane,
    in_memory,
    invoke,
    is_cancelled,
    lane_numbers,
    minimum,
    small_integer,
    to_bits,
    where,
)
from .barrier import meet


class SplitPrinter(Printer):
    """`cell` is the first of a vector, counted from the thread's first."""

    def __init__(self, f: Frame) -> None:
        super().__init__(f, {space: getattr(f, space) for space in ("real", "wide", "varied")}, 1)
        self.width, self.cells = f.kind.width, f.pitch
        self.shown: dict[Row, Column] = {}  # where the rows that the present statement couples lie, for all cells

    def _vectors(self) -> Any:
        return loop(0, self.f.own_cells, self.width)

    def _lanes(self, cell: Value) -> Any:
        return loop(0, minimum(self.f.own_cells - cell, self.width))

    def _is_present(self, cell: Value) -> Value:
        return lane_numbers(self.f) < self.f.own_cells - cell

    def _board(self, row: int) -> Column:
        """Where to write before the next meeting, and read after it."""
        return self.f.boards + ((self.f.turn & 1) * self.code.exchanged_rows + row) * self.f.board_cells

    def load(self, row: Row, cell: Value | None) -> Value:
        if not row.by_cell:
            return self.place(row).at_width(1)[0].spread(self.width)
        if row.space == "varied":  # each thread has all of this space
            return self.of_cell(self.f.varied + (self.f.cells * row.position + self.code.single_rows["varied"]), cell)
        return self.place(row, cell)[0]

    def store(self, row: Row, cell: Value | None, value: Value) -> None:
        assert row.by_cell == (cell is not None)
        if row.space == "out":
            self._emit(row, cell, self.f.out.fit(value))
        elif cell is None:
            self.place(row).at_width(1)[0] = value.lane(0)
        else:
            self.place(row, cell)[0] = where(self._is_present(cell), self.place(row).fit(value), 0)

    def _emit(self, row: Row, cell: Value | None, value: Value) -> None:
        f = self.f
        results = f.results + (f.slots[f.segment] * f.result_columns * f.batch_lanes + f.first_lane)
        if cell is None:  # every thread writes the same
            results[f.batch_lanes * row.position] = value.lane(0)
            return
        first, values = f.cells * row.position + self.code.single_rows["out"] + f.first_cell + cell, in_memory(value)
        with self._lanes(cell) as lane:
            results[(first + lane) * f.batch_lanes] = values[lane]

    def of_cell(self, table: Column, cell: Any) -> Value:
        return table.at_width(self.width)[self.f.first_cell + cell]

    def couple(self, part: Node, cell: Value) -> Value:
        sources = self.shown[part.args[0].value]
        totals = local(self.f.builder, sources.element, self.width)
        totals[0] = 0
        with self._lanes(cell) as lane:
            totals.at_width(1)[lane] = self.weighed(part, self.f.first_cell + cell + lane, sources, 1)
        return totals[0]

    def lookup(self, part: Node, place: Value, cell: Value | None) -> Value:
        slot, by_cell = part.value
        table = self.f.lookups + (self.f.cells * slot + small_integer(place.lane(0)))
        return self.of_cell(table, cell) if by_cell else table[0].spread(self.width)

    def constant_at(self, part: Node, index: Value, cell: Value) -> Value:
        table, place = self.f.constants, small_integer(index.lane(0))
        if part.value:
            return self.of_cell(table + (self.code.single_constants + self.f.cells * place), cell)
        return table[place].spread(self.width)

    def keep_first_fault(self, statement: Assign, cell: Any, failures: list[Value], shown: list[Value]) -> None:
        code, where_found, value = (self.place(row).at_width(1) for row in (FAULT, FAULT_CELL, FAULT_VALUE))
        failed_lanes = [to_bits(failed.spread(self.width)) for failed in failures]
        values = [in_memory(found.spread(self.width)) for found in shown]
        with self._lanes(self.zero if cell is None else cell) as lane:
            for check, failed, found in zip(statement.checks, failed_lanes, values, strict=True):
                with when(((failed >> lane) & 1 != 0) & (code[0] == 0)):
                    code[0], value[0] = check.code, found[lane]
                    where_found[0] = -1 if cell is None else self.f.first_cell + cell + lane

    def _show(self, rows: list[Row]) -> None:
        f = self.f
        for index, row in enumerate(rows):
            self.shown[row] = Column(f.builder, self._board(index).raw, self.place(row).element, 1)
            with self._vectors() as cell:
                self.shown[row].at_width(self.width)[f.first_cell + cell] = self.place(row, cell)[0]
        meet(f)

    def reduce(self, statement: Reduce) -> None:
        f, join, target = self.f, statement.op, self.place(statement.target).at_width(1)
        terms, groups = local(f.builder, target.element, self.width, GROUP // self.width), self._board(0)
        with loop(0, f.own_cells, GROUP) as start:
            with loop(0, self.zero + GROUP, self.width) as offset:
                term = terms.fit(self.value(statement.value, start + offset, {}))
                terms[offset] = where(self._is_present(start + offset), term, NEUTRAL[join])
            in_order = loop(0, self.zero + GROUP)
            groups[f.first_cell + start] = join_over(join, target, in_order, terms.at_width(1).__getitem__)
        meet(f)
        target[0] = join_groups(join, target, f.cells, groups.__getitem__)

    def _draw(self, statement: Draw, salt: Value) -> None:
        """To the sampler the cells are lanes, each with a key that has its cell's number in it."""
        f = self.f
        with loop(0, f.pitch, self.width) as cell:
            f.streams[cell] = counter_of(f.key, f.first_cell + cell) + counter_of(0, lane_numbers(f))
        with loop(0, self.zero + statement.rows) as k:
            places = [self.place(row) + k * f.pitch for row in (statement.trials, statement.exposure, statement.result)]
            invoke(f.draw, f, *places, f.pitch, counter_of(salt, k * f.cells), 0)

    def _branch(self, statement: Branch, salt: Value) -> None:
        def holds() -> Value:
            return any_lane(self.value(statement.condition, None, {})) & ~is_cancelled(self.f)

        turn = local(self.f.builder, INT, 1)
        turn[0] = salt
        with repeat_while(self.f.builder, holds, not statement.repeat):
            turn[0] = mix(turn[0])
            self.run_all(statement.body, turn[0])

    def run_all(self, statements: tuple[Statement, ...], salt: Value) -> None:
        f, sites = self.f, map(site, itertools.count(1))
        for statement in statements:
            own_salt = salt + next(sites) if draws(statement) else salt
            if rows := coupled_rows(statement):
                self._show(rows)
            if isinstance(statement, Assign) and statement.by_cell:
                with self._vectors() as cell:
                    self.assign(statement, cell)
            elif isinstance(statement, Draw):
                self._draw(statement, own_salt)
            elif isinstance(statement, Spread):
                movers, into = self.place(statement.movers), self.place(statement.into)
                invoke(f.spread, f, movers, into, statement.mobility, own_salt)
            elif isinstance(statement, Branch):
                self._branch(statement, own_salt)
            else:
                self.run(statement)


def split_routines(f: Frame, number: Value) -> None:
    """Run one of `ROUTINES` on the thread's cells."""
    printer = SplitPrinter(f)
    routines = [printer.code.routines.get(name, ()) for name in ROUTINES]
    switch(number, [functools.partial(printer.run_all, statements, f.salt) for statements in routines])
