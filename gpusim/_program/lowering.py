"""Rows, constants and lowered expressions: the bookkeeping that the builders of routines share."""

import collections
import dataclasses
import math
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from .._errors import ModelError
from .._expressions import (
    BOOLEAN,
    COUNTED,
    ONE,
    REDUCTIONS,
    TIME,
    TRACKERS,
    ZERO,
    Node,
    Op,
    algebra,
    combine,
    contains,
    fold,
    node,
    number,
    parameter,
    species,
    truth,
    walk,
    where,
)
from .._model.cells.coupling import Coupling, Entries
from .._model.checks import COUNT_ROUNDING
from .._model.network import Network
from .._model.scope import Quantity
from .._model.sweep import DRAWS, OWN_TIME, STATE, Sweep
from .._model.value import Schedule
from .code import FIXED_ROWS, MAX_COUNT, NOW, Assign, Check, Reduce, Row, Statement, assign, setting
from .hooks import Instrument, Observation, Pairs
from .listing import Listing
from .request import Request
from .time import forcing, switches
from .time.timeline import Column

# These are no numbers that `Network.evaluate` could give.
_MOVING = {Op.TIME, Op.SCHEDULED, Op.BEGIN, Op.END, Op.SETTING, Op.ROW, *COUNTED, *TRACKERS}
_MOVING |= {Op.CONSTANT, Op.LOOKUP, Op.DRAW, Op.DENSITY, Op.REPORT, Op.LISTED, Op.ENTRY}
_MOVING |= {Op.MIDDLE, Op.AFTER, Op.ELEMENT, Op.MESH, Op.SERIES}
_WIDE = {Op.SCHEDULED, Op.BEGIN, Op.END, Op.MIDDLE, Op.AFTER, Op.WIDEN, Op.LISTED, Op.LOOKUP, Op.ENTRY}
_WIDE |= {Op.ELEMENT, Op.MESH}
_OF_A_PATH = {Op.SCHEDULED, Op.ROW, Op.ALL, *COUNTED}
_CONDITIONS = {Op.AND: 2, Op.OR: 2, Op.NOT: 1, Op.WHERE: 1}  # how many leading arguments are conditions
_OVER_CELLS = {join: reduction for reduction, join in REDUCTIONS.items()}


def rounded(value: Node) -> Node:
    """To the nearest whole number. Adding a half to an odd one above 2^52 would change it."""
    return where(node(Op.EQ, node(Op.FLOOR, value), value), value, node(Op.FLOOR, value + 0.5))


def is_ordinary(values: np.ndarray) -> bool:
    """Whether none is negative, or so large or small that short products of them need care."""
    return bool(((values == 0) | ((values >= 1e-15) & (values <= 1e15))).all())


class Lowering:
    def __init__(self, network: Network, sweep: Sweep, request: Request, counted: Sequence[Node]) -> None:
        self.sweep, self.request, self.precision = sweep, request, request.precision
        # Two views, so that `reuse.py` can tell the parameters that only fill constants from those that decide more.
        self.network, self._for_constants = dataclasses.replace(network, consulted=set()), network
        self.evaluated: dict[Node, np.ndarray] = {}
        self.has_axes = bool(network.axes)
        self.single_rows, self.cell_rows = dict(FIXED_ROWS), dict.fromkeys(FIXED_ROWS, 0)
        self.constants: dict[bool, list[np.ndarray]] = {False: [], True: []}  # by whether they differ by cell
        self.schedules: dict[bool, list[Column]] = {False: [], True: []}  # likewise
        self.listing, self.arrays = Listing(), 0
        self.couplings: dict[Coupling, int] = {}
        self.fields: dict[Row, Assign | Reduce] = {}
        self.faults: dict[str, int] = {}
        self.start: list[Statement] = []  # gives each kept row its first value
        self.carried: dict[str, Quantity] = {}  # what a path needs, beside its species, to go on from an output
        self.jumps: dict[Node, np.ndarray] = {}  # the times of each switch that is known in advance
        self.held: dict[switches.Switch, Row] = {}  # the rates' other switches, which the watcher keeps up to date
        self.integrands: dict[Row, Node] = {}  # in an ODE: the slope of each integral, as `rate` gives it
        self.recounts: dict[Row, Row] = {}  # in the limit: rows that add up the same firings as a count does
        self._labels = collections.Counter[str]()
        self._rates: dict[Node, Node] = {}
        self.slots: dict[Node, int] = {}
        self._field_rows: dict[tuple[Op | None, Node], Row] = {}
        self._lowered: dict[tuple[bool, Node], dict[Node, Node]] = {}
        self._moving: dict[Node, bool] = {}
        self._wide: dict[Node, bool] = {}
        self._scheduled: dict[Node, Node] = {}

        self.varied = {
            name: self.allocate("varied", bool(varied.axes), varied.depth) for name, varied in sweep.rows.items()
        }
        named = network.written.scope.reaction_names
        self.kept_firings = [node(Op.FIRINGS, value=name) for name in named] if request.keeps_firings else []
        counted = list(dict.fromkeys([*counted, *self.kept_firings]))
        self.state = {leaf: self.allocate("real", self.has_axes) for leaf in counted}
        self.counts = list(self.state.values())
        if not self.counts:  # a model of events alone; the back ends need a count, if only one that stays at 0
            self.counts = [self.allocate("real", self.has_axes)]
            self.start.append(assign((self.counts[0], ZERO)))
        self.kept_rows = self.single_rows["real"]
        self._place_parameters()
        self.own_rows: list[Row] = []  # see `Code`
        self._own_seed: Row | None = None
        self._before_counts = len(self.start)
        for stages in network.stages.hidden.values():
            self.carried |= {STATE + stage: Quantity(species(stage), network.axes.names) for stage in stages[1:]}
        # A path that starts later than others stands still until `has_started` turns true.
        self.has_started: Node | None = None
        self.start_time = number(sweep.begin)
        if OWN_TIME in self.varied:
            self.start_time = self.kept_row(start=self.varied[OWN_TIME].value).value
            self.has_started = self.start_time <= TIME
        self.instruments: list[Instrument] = []
        self.followed: dict[Node, Row] = {}  # what a `State` can read beside `state`: path quantities, and instruments
        self.hop_scales = [
            {name: self.rate(root) for name, root in mobility.scales.items()} for mobility in network.mobility
        ]
        self.rates = [self.rate(reaction.rate) for reaction in network.reactions]

    def allocate(self, space: str, by_cell: bool = False, count: int = 1) -> Row:
        used = self.cell_rows if by_cell else self.single_rows
        used[space] += count
        return Row(space, used[space] - count, by_cell)

    def numbered(self, label: str) -> str:
        """Tell it from the earlier uses of the same label."""
        self._labels[label] += 1
        return f"{label} {self._labels[label]}"

    def allocate_array(self) -> int:
        self.arrays += 1
        return self.arrays - 1

    def kept_row(self, by_cell: bool = False, start: Node = ZERO) -> Row:
        """A wide row that lasts as long as the path."""
        row = self.allocate("wide", by_cell)
        self.start.append(assign((row, start)))
        return row

    def observe(self, *seen: Observation) -> Pairs:
        """What the instruments want set on seeing these."""
        return [pair for one in seen for instrument in self.instruments for pair in instrument.observe(one)]

    def hop_channel(self, mobility: int, name: str) -> int:
        return len(self.network.reactions) + self.network.hops.index((mobility, name))

    def offset(self, row: Row) -> int:
        """Its place in its space, once all rows are allocated."""
        return self.single_rows[row.space] + row.position * self.network.cells if row.by_cell else row.position

    @cached_property
    def coupled_entries(self) -> list[Entries]:
        """Likewise once all expressions are lowered."""
        return [coupling.entries(self.network.axes, self.network.matrices) for coupling in self.couplings]

    def first_value(self, key: str, by_cell: bool, usual: Node) -> Node:
        """What the run's start says of a part of the state, or else `usual`."""
        if key not in self.varied:
            return usual
        if self.varied[key].by_cell and not by_cell:
            raise ModelError(f"{key!r} in `start` differs by cell, and in this model it has one value. Give it one.")
        return self.varied[key].value

    def carried_row(self, name: str, by_cell: bool, usual: Node) -> Row:
        """A kept row that is part of a stored state."""
        row = self.kept_row(by_cell, self.first_value(STATE + name, by_cell, usual))
        self.carried[STATE + name] = Quantity(row.value, self.network.axes.names if by_cell else ())
        return row

    def _place_parameters(self) -> None:
        """Give a row to each parameter that a sweep or an event changes, and a column to each schedule."""
        changed = self.network.set_by_events
        for name, (axes, value) in self.network.parameters.items():
            swept = name in self.sweep.parameters
            if isinstance(value, Schedule) and not swept:
                if name in changed:
                    raise ModelError(
                        f"An event sets {name!r}, which has a schedule. Multiply it by a second parameter."
                    )
                self._scheduled[parameter(name)] = self.scheduled(value)
            elif swept or name in changed:
                first = self.varied[name].value if swept else self.table(np.asarray(value), wide=True)
                if name in changed:
                    first = self.first_value(STATE + name, bool(axes), first)
                    self.carried[STATE + name] = Quantity(parameter(name), axes)
                self.state[parameter(name)] = self.kept_row(bool(axes), first)

    def own_seed(self) -> Row:
        if self._own_seed is None:
            self._own_seed = self.allocate("wide")
            self.start.insert(0, assign((self._own_seed, node(Op.OWN_SEED))))
            self.own_rows.append(self._own_seed)
        return self._own_seed

    def fill_counts(self, statements: list[Statement]) -> None:
        """They come after the parameters' first values, which they read, and before all that reads the counts."""
        place = self._before_counts + (self._own_seed is not None)
        self.start[place:place] = statements

    def scheduled(self, schedule: Schedule) -> Node:
        """A schedule's value. Paths stop at each of its times."""
        level = self._column(Column(schedule, "level"))
        if not schedule.linear:
            return level
        # The floor keeps rounding from taking a line that ends at 0 below it.
        line = level + self._column(Column(schedule, "slope")) * (TIME - node(Op.BEGIN))
        return node(Op.MAX, line, self._column(Column(schedule, "floor")))

    def _column(self, column: Column) -> Node:
        by_cell = column.schedule.values.ndim > 1
        self.schedules[by_cell].append(column)
        return node(Op.SCHEDULED, value=(len(self.schedules[by_cell]) - 1, by_cell))

    @property
    def schedule_values(self) -> list[Node]:
        """As `expand` spells them."""
        return list(self._scheduled.values())

    def expand(self, root: Node) -> Node:
        """Spell out schedules."""
        return algebra.substitute(root, self._scheduled) if self._scheduled else root

    def rate(self, root: Node) -> Node:
        """Expand a rate, and make each of its switches stand still between the times at which paths stop for it."""
        if self.has_started is not None:
            root = root * where(self.has_started, 1, 0)
        if not self._scheduled and not contains(root, Op.TIME):
            return root
        return fold(self.expand(root), self._hold_switch, self._rates)

    def _hold_switch(self, part: Node, args: list[Node]) -> Node:
        part = part.with_args(args)
        if not switches.is_switch(part):
            return part
        if self.request.is_ode and contains(part, *COUNTED):  # its moment moves on while the counts do
            return part
        solved = switches.solve(part, past=truth(ONE))
        if self.request.is_ode and solved is None and self.request.last_report is not None:
            return part  # a search over an infinite time's horizon would be too coarse, so the solver finds its jumps
        # Paths in step would all have to stop at every sweep point's times, so each wakes at its own instead.
        wakes = solved is not None and not self.request.exact
        if self._is_known(part, swept=not wakes) and (jumps := self._find_jumps(part, solved)) is not None:
            frozen = algebra.substitute(part, {TIME: (node(Op.BEGIN) + node(Op.END)) * 0.5})
            self.jumps[frozen] = jumps
            return frozen
        if solved is None or not wakes:
            return part  # an exact run thins against its bound
        self.held[solved] = self.kept_row(self.by_cell(solved.value))
        return self.held[solved].value

    def _is_known(self, root: Node, *, swept: bool) -> bool:
        """Whether only time and fixed parameters decide `root`, or with `swept` also those of a grid."""
        grid = {name for name, varied in self.sweep.parameters.items() if DRAWS not in varied.along}
        grid -= set(self.network.set_by_events)
        for leaf in walk(root):
            if leaf.args or leaf.op in (Op.TIME, Op.BEGIN, Op.END) or self.is_constant(leaf):
                continue
            if not (swept and leaf.op == Op.PARAMETER and leaf.value in grid):
                return False
        return not forcing.spans_cells(root)

    def _find_jumps(self, switch: Node, solved: switches.Switch | None) -> np.ndarray | None:
        if solved is not None and not contains(solved.moment, Op.ROW, Op.BEGIN):
            return self.values([solved.moment])[0]
        return forcing.find_jumps(switch, self.values, self.stops_within(switch))

    def stops_within(self, root: Node) -> np.ndarray:
        """The start, the horizon, and the jumps between them of the switches in `root`."""
        inner = [self.jumps[part] for part in walk(root) if part in self.jumps]
        ends = self.sweep.begin, self.request.horizon
        return np.unique(np.nan_to_num(np.concatenate([ends, *inner])).clip(*ends))

    def values(self, roots: Sequence[Node]) -> np.ndarray:
        """Expressions of parameters as they are at the start: a row each, and a column for each point and cell."""
        known = self.sweep.known(*roots)
        found = np.broadcast_arrays(*(self.network.evaluate(root, known) for root in roots))
        return np.reshape(found, (len(roots), -1))

    def of_time_alone(self, roots: Sequence[Node]) -> list[Node]:
        """The parts of expanded expressions that change with t, and need nothing from a path but its parameters."""
        given: dict[Node, bool] = {}
        for root in roots:
            if contains(root, Op.TIME):
                fold(root, lambda part, args: all(args) and part.op not in _OF_A_PATH, given)
        return [part for part in given if given[part] and contains(part, Op.TIME)]

    def forcing_pace(self) -> float:
        """How fast the parts of rates that depend on t alone can vary. Coarse steps would alias them unnoticed."""
        whole = node(Op.ALL, *self.rates, *(scale for scales in self.hop_scales for scale in scales.values()))
        timed = set(self.of_time_alone([whole]))
        outermost = {arg for part in walk(whole) if part not in timed for arg in part.args if arg in timed}
        curves = [part for part in outermost if not forcing.spans_cells(part)]
        return max((forcing.pace_of(part, self.values, self.stops_within(part)) for part in curves), default=0.0)

    def as_count(self, value: Node) -> tuple[Node, Node]:
        """Round what is all but whole. Also return whether the result is a count."""
        nearest = rounded(value)
        value = where(node(Op.ABS, value - nearest) <= (node(Op.ABS, value) + 1) * COUNT_ROUNDING, nearest, value)
        if self.request.has_limit:
            value = where(truth(setting("limit")), node(Op.MAX, value, 0), value)
        return value, (value >= 0) & (value <= MAX_COUNT[self.precision]) & node(Op.EQ, self.whole(value), value)

    @property
    def count_remedy(self) -> str:
        bits = math.log2(MAX_COUNT[self.precision])
        return f"A count is a whole number from 0 to 2^{bits:.0f}: use round(...) and max(0, ...)."

    def whole(self, value: Node) -> Node:
        """Round down, except in the deterministic limit, whose counts are not whole."""
        below = node(Op.FLOOR, value)
        return where(truth(setting("limit")), value, below) if self.request.has_limit else below

    def by_cell(self, root: Node) -> bool:
        def visit(part: Node, args: list[bool]) -> bool:
            if part.op == Op.PARAMETER:
                return bool(self.network.parameters[part.value].axes)
            if part.op == Op.GIVEN:
                return self.network.given[part.value].ndim > 0
            if part.op in (*COUNTED, Op.COUPLE, Op.MASK, Op.ELEMENT):
                return self.has_axes
            if part.op == Op.DRAW:
                return bool(part.value.axes)
            if part.op == Op.ENTRY:
                return bool(part.value)
            if part.op in (Op.SCHEDULED, Op.CONSTANT, Op.LOOKUP, Op.REPORT):
                return bool(part.value[1])
            return bool(part.value.by_cell) if part.op == Op.ROW else part.op not in REDUCTIONS and any(args)

        return fold(root, visit)

    def over_cells(self, join: Op, *values: Node) -> Node:
        """Join values, and those that differ by cell over all cells."""
        return combine(join, [node(_OVER_CELLS[join], value) if self.by_cell(value) else value for value in values])

    def is_constant(self, root: Node) -> bool:
        def moves(part: Node, args: list[bool]) -> bool:
            return any(args) or part.op in _MOVING or part in self.state or part in self._scheduled

        return not fold(root, moves, self._moving)

    def is_wide(self, lowered: Node) -> bool:
        def visit(part: Node, args: list[bool]) -> bool:
            if part.op == Op.ROW:
                return bool(part.value.space != "real")
            return bool(part.value[2]) if part.op == Op.CONSTANT else part.op in _WIDE or any(args)

        return fold(lowered, visit, self._wide)

    def table(self, values: np.ndarray | float, wide: bool = False) -> Node:
        """Store a number, or one for each cell, as data."""
        stored = self.constants[np.ndim(values) > 0]
        stored.append(np.atleast_1d(np.asarray(values, float)))
        return node(Op.CONSTANT, value=(len(stored) - 1, np.ndim(values) > 0, wide))

    def constant_values(self, root: Node) -> np.ndarray:
        """The program's form may depend on these only through `is_ordinary`."""
        if root not in self.evaluated:
            self.evaluated[root] = self._for_constants.evaluate(root)
        return self.evaluated[root]

    def _constant(self, root: Node, wide: bool) -> Node:
        if root in (ZERO, ONE) and not wide:
            return root
        by_cell = self.by_cell(root)
        if root not in self.slots:
            values = self.constant_values(root)
            values = np.broadcast_to(values, self.network.cells) if by_cell else values
            self.slots[root] = self.table(values).value[0]
        sizes = np.abs(self.constants[by_cell][self.slots[root]])
        if self.precision == "single" and not is_ordinary(sizes):
            wide = True  # products of such numbers could leave the range of a float
        return node(Op.CONSTANT, value=(self.slots[root], by_cell, wide))

    def lower(self, root: Node, *, wide: bool, time: Node = NOW.value) -> Node:
        """Turn an expanded expression into one over rows. `wide` computes all of it in double precision."""
        done = self._lowered.setdefault((wide, time), {TIME: time})

        def argument(source: Node, condition: bool) -> Node:
            value = self._constant(source, wide) if self.is_constant(source) else done[source]
            if condition or value.op not in BOOLEAN:
                return truth(value) if condition else value
            return node(Op.WIDEN, where(value, 1, 0)) if wide else where(value, 1, 0)

        def visit(part: Node, _: list[Node]) -> Node:
            if part in self.state:
                return node(Op.WIDEN, self.state[part].value) if wide else self.state[part].value
            if self.is_constant(part) or not part.args:
                return part
            if part.op == Op.POW and part.args[1].op == Op.NUMBER and part.args[1].value in range(1, 9):
                return combine(Op.MUL, [argument(part.args[0], False)] * int(part.args[1].value))
            args = [argument(arg, index < _CONDITIONS.get(part.op, 0)) for index, arg in enumerate(part.args)]
            if part.op in REDUCTIONS:
                return self._field(REDUCTIONS[part.op], args[0]).value
            if part.op == Op.COUPLE:
                index = self.couplings.setdefault(part.value, len(self.couplings))
                return node(Op.COUPLE, self._field(None, args[0]).value, value=(index, part.value.join))
            return part.with_args(args)

        fold(root, visit, done)
        return argument(root, False)

    def widened(self, root: Node) -> Node:
        return self.lower(root, wide=True)

    def condition(self, root: Node) -> Node:
        lowered = self.widened(root)
        return lowered.args[0].args[0] if root.op in BOOLEAN and not self.is_constant(root) else truth(lowered)

    def _field(self, op: Op | None, value: Node) -> Row:
        """Return a row for a value that other cells read: in each cell, or joined over all of them by `op`."""
        if (op, value) not in self._field_rows:
            row = self._field_rows[op, value] = self.allocate("wide" if self.is_wide(value) else "real", op is None)
            self.fields[row] = assign((row, value)) if op is None else Reduce(row, op, value)
        return self._field_rows[op, value]

    def field_value(self, row: Row) -> Node:
        statement = self.fields[row]
        return statement.value if isinstance(statement, Reduce) else statement.pairs[0][1]

    def fields_for(self, roots: Iterable[Node]) -> list[Row]:
        """The fields that lowered expressions read, in the order in which to compute them."""
        needed = {part.value for part in walk(*roots) if part.op == Op.ROW}
        for row in reversed(self.fields):
            if row in needed:
                needed |= {part.value for part in walk(self.field_value(row)) if part.op == Op.ROW}
        return [row for row in self.fields if row in needed]

    def compute(self, *pairs: tuple[Row, Node], checks: Iterable[Check] = (), by_cell: bool = False) -> list[Statement]:
        """An assignment, after the fields that it reads."""
        checks = tuple(checks)
        rows = self.fields_for(assign(*pairs, checks=checks).roots)
        return [*(self.fields[row] for row in rows), assign(*pairs, checks=checks, by_cell=by_cell)]

    def assigning(self, *pairs: tuple[Row, Node], checks: Sequence[Check] = ()) -> list[Statement]:
        """For values that are not lowered yet. Rows by cell are set first, and so see the single rows as they were."""
        statements: list[Statement] = []
        for by_cell in (True, False):
            if chosen := [(row, self.widened(value)) for row, value in pairs if row.by_cell == by_cell]:
                statements += self.compute(*chosen, checks=() if statements else checks)
        return statements

    def check(self, failed: Node, value: Node, message: str) -> Check:
        """`message` may hold <value> and <place>."""
        return Check(failed, self.faults.setdefault(message, len(self.faults) + 1), value)
