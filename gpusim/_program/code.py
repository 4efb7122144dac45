"""The code of a program, for any back end: routines of statements over rows of per-path values.

Each path owns rows in four spaces: `real` (counts and scratch, in the run's precision), `wide` (always double: time,
path quantities, parameters that vary), `out` (one output time) and `varied` (swept values and a given start, read
only). A space holds its single rows first, then its rows by cell, so the number of cells is data and not structure.
After the wide rows come any arrays. Each is a ring of `room` doubles in each cell, and `room` is data too.

Leaves of a lowered expression, beside `number` and `row`:

    constant     (index, by cell, wide)   an entry of `constants`
    scheduled    (column, by cell)        an entry of `scheduled` for the current segment
    couple       (index, join)            a `Coupling` of the row that is its argument
    lookup       (slot, by cell)          an entry of `lookups`, past the place that is its argument
    entry        by cell                  the entry of `constants` whose index is its argument
    element      array, or a varied row   the element whose index is its argument; or the row so far past that one
    mesh                                  the entry of `mesh` whose index is its argument: see `mesh_table`
    listed       start                    inside `Each`, its entry's number in the column of `listed` that starts there
    begin, end                            the times that bound the segment
    middle, after                          the midpoint and the end of the current step
    dt, first, last                        its length; 1 if it is the segment's first or last step, else 0
    setting      name                      one of a program's settings
    own_seed                               in `start`: a uniform that depends on the run's seed and the path alone

Operations beside a model's own. A seed is a uniform, and each sampler is a pure function of its arguments:

    smooth_pow(x, y)                       a power that may be some ulp off, where nothing rounds or compares it
    uniform(seed, whole number)            between 0 and 1, and so the seed of another
    normal(seed), log_gamma(shape, seed), binomial(trials, exposure, seed)
    series(a, b, c)                        Σ over n of Π (a + b i) / (c + i) for i < n
"""

import dataclasses
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._expressions import Node, Op, fold, node, walk
from .._files import digest

PRECISIONS = {"double": np.float64, "single": np.float32}
MAX_COUNT = {"double": 2.0**53, "single": 2.0**24}
# A Poisson draw is a binomial one with so many trials that no float of that precision can tell them apart.
POISSON_TRIALS = {"double": 2.0**200, "single": 2.0**60}
# A `Reduce` joins so many cells to a group, every GROUP-th group to a bin, and then the bins. Lanes, threads and warps
# can all keep that order, so a sum rounds alike in every layout.
GROUP = 32
FAIR = -1.0  # the exposure that stands for a probability of exactly 1/2
CERTAIN = 1000.0  # an exposure that nobody survives
MOST_TERMS = 2**16  # of a series. The largest shape that is given to one needs a third as many.

# Codes of the faults that the exact algorithms raise themselves. A routine's checks count up from 1.
TOO_MANY_EVENTS, EXPLOSION = -1, -2
NO_ROOM = -3  # in an array. The paths are then run again with more, and the fault's value is a guess at how much.
MAX_WAITING = 2**20  # the most room of an array. A vector of paths then takes 64 to 256 MB for each.
# A path explodes if it has made this many events, has grown this many times over, and is on course for max_events.
EXPLOSION_EVENTS, EXPLOSION_GROWTH = 2**22, 1000


class Row(NamedTuple):
    space: str
    position: int
    by_cell: bool = False
    listed_at: int | None = None  # inside `Each`: where a column of `entries` starts, whose entry adds to the position

    @property
    def value(self) -> Node:
        return node(Op.ROW, value=self)

    def shifted(self, by: int) -> "Row":
        return self._replace(position=self.position + by)


FAULT, FAULT_CELL, FAULT_VALUE = (Row("real", position) for position in range(3))
NOW, CLOCK, EVENTS, NEXT_SWITCH, TOTAL, TARGET, CHANGED, MOVER = (Row("wide", position) for position in range(8))
OWN_SEED = TARGET  # where the CPU hands it to `start`, when no algorithm has used that row yet
NOT_INHERITED = (NOW, CLOCK, TOTAL, TARGET, CHANGED, MOVER)  # by a copy of a resting path: the same, random, or scratch
FIXED_ROWS = {"real": 3, "wide": 8, "out": 0, "varied": 0}


class Check(NamedTuple):
    """Where `failed` holds, the path keeps its first fault: this code, the cell, and `value`."""

    failed: Node
    code: int
    value: Node


class Assign(NamedTuple):
    """Set rows, in each cell if any target is by cell. Every value and check sees the rows as they were before.

    Cells take their turns in order, so with `by_cell` a single row can gather from them, unless the code is split.
    """

    pairs: tuple[tuple[Row, Node], ...]
    checks: tuple[Check, ...] = ()
    by_cell: bool = False

    @property
    def roots(self) -> list[Node]:
        checked = [part for check in self.checks for part in (check.failed, check.value)]
        return [value for _, value in self.pairs] + checked

    def reads(self) -> set[Row]:
        return {part.value for part in walk(*self.roots) if part.op == Op.ROW}


class Reduce(NamedTuple):
    """Combine `value` over the cells with `op`: add, min or max."""

    target: Row
    op: Op
    value: Node


class Each(NamedTuple):
    """Run `body` for each of so many entries of a table, in order. So the code does not grow with the table."""

    entries: int
    body: Assign


class Draw(NamedTuple):
    """For `rows` rows in turn, move Binomial(trials, 1 − exp(−exposure)) from `trials` into `result`."""

    trials: Row
    exposure: Row
    result: Row
    rows: int = 1


class Spread(NamedTuple):
    """Share each cell's `movers` among its links at random, and add them to `into` at the far ends.

    It may overwrite `movers`, as `Draw` may overwrite `exposure`.
    """

    movers: Row
    into: Row
    mobility: int  # which of the model's


class Store(NamedTuple):
    """Set an element of an array."""

    array: int
    place: Node
    value: Node
    by_cell: bool


class Queue(NamedTuple):
    """Times in an array, with the earliest first: sorted, or else a binary heap."""

    array: int
    first: Row  # its place in the ring
    size: Row
    is_sorted: bool


class Push(NamedTuple):
    """Add a time to a queue, in the paths where `when` holds. Another statement must then raise its size."""

    queue: Queue
    value: Node
    when: Node


class Remove(NamedTuple):
    """Likewise take the time at position `value` out of a heap."""

    queue: Queue
    value: Node
    when: Node


class Branch(NamedTuple):
    """Run `body` if (or, with `repeat`, while) `condition` holds. With `by_cell`, each cell does so on its own.

    Paths in step run it together if any of them must, so it has to leave the others unchanged.
    """

    condition: Node
    body: tuple["Statement", ...]
    repeat: bool = False
    by_cell: bool = False


Statement = Assign | Reduce | Each | Draw | Spread | Store | Push | Remove | Branch
Routine = tuple[Statement, ...]


def assign(*pairs: tuple[Row, Node], checks: tuple[Check, ...] = (), by_cell: bool = False) -> Assign:
    return Assign(pairs, checks, by_cell or any(row.by_cell for row, _ in pairs))


def setting(name: str) -> Node:
    return node(Op.SETTING, value=name)


def element(array: int, place: Node) -> Node:
    return node(Op.ELEMENT, place, value=array)


def rows_used(statements: tuple[Statement, ...]) -> set[Row]:
    """Those that the statements of an exact path in one cell read or set."""
    rows: set[Row] = set()
    for statement in statements:
        if isinstance(statement, Assign):
            rows |= statement.reads() | {row for row, _ in statement.pairs}
        elif isinstance(statement, Push | Remove):
            rows |= {*statement.queue[1:3], *assign((NOW, statement.value), (NOW, statement.when)).reads()}
        elif isinstance(statement, Branch):
            rows |= rows_used((assign((NOW, statement.condition)), *statement.body))
    return rows


def coupled_rows(statement: Statement) -> list[Row]:
    """The rows that a statement reads in other cells than its own."""
    if not isinstance(statement, Assign | Reduce):
        return []
    roots = statement.roots if isinstance(statement, Assign) else [statement.value]
    return list(dict.fromkeys(part.args[0].value for part in walk(*roots) if part.op == Op.COUPLE))


def flattened(statements: Iterable[Statement]) -> Iterator[Statement]:
    for statement in statements:
        yield from flattened(statement.body) if isinstance(statement, Branch) else [statement]


def draws(statement: Statement) -> bool:
    return isinstance(statement, Draw | Spread) or (isinstance(statement, Branch) and any(map(draws, statement.body)))


def _branches_by_cell(statements: Routine) -> bool:
    return any(isinstance(x, Branch) and (x.by_cell or _branches_by_cell(x.body)) for x in statements)


class Algorithm:
    """What calls a program's routines. Each back end has a loop of this name."""

    name: str


class Steps(Algorithm):
    name = "steps"


class Ode(Algorithm):
    name = "ode"


STEPS = Steps()
ODE = Ode()


@dataclass(frozen=True, eq=False)
class Code:
    """All that a back end compiles.

    Every algorithm has the routines `start`, `arrive` (at each stop), `output` and `depart` (just after each stop).
    Steps add `step`. The exact ones add `watch` (after each event), and routines or `cases` of their own: see `exact/`.
    The ODE adds `watch`, `drift` and `gauge`: see `ode/`. The last statement of a case runs in one given cell.
    """

    algorithm: Algorithm
    precision: str
    single_rows: dict[str, int]
    cell_rows: dict[str, int]
    single_constants: int
    single_schedules: int
    counted_rows: int  # species and counted firings, from `counts_row` on
    kept_rows: int  # single `real` rows past these are scratch
    routines: dict[str, Routine]
    cases: dict[str, tuple[Routine, ...]] = field(default_factory=dict)
    reads_tables: bool = False  # whether it has any `Each`, and so finds rows by their numbers
    first_rate: Row | None = None  # see `Machinery`
    own_rows: tuple[Row, ...] = ()  # single wide rows that decide a path's random numbers, which no copy may share
    arrays: int = 0
    is_weighed: bool = False  # see `Request`
    split: bool = False  # whether a back end gives each lane a cell of a stepped path, and not a whole path

    @cached_property
    def as_split(self) -> "Code":
        return dataclasses.replace(self, split=True)

    @cached_property
    def exchanged_rows(self) -> int:
        """The most rows that the lanes of a split path show each other at once."""
        statements = flattened(statement for routine in self.routines.values() for statement in routine)
        return max([1, *(len(coupled_rows(statement)) for statement in statements)])

    @cached_property
    def can_split(self) -> bool:
        return not (
            self.is_exact or self.is_weighed or self.arrays or any(map(_branches_by_cell, self.routines.values()))
        )

    @property
    def is_exact(self) -> bool:
        return self.algorithm not in (STEPS, ODE)

    @cached_property
    def key(self) -> str:
        return self.key_of([*self.routines, *self.cases])

    def key_of(self, names: Iterable[str]) -> str:
        """Of all that decides the code of these routines and families of cases."""
        seen: dict[Node, str] = {}

        def plain(item: object) -> object:
            if isinstance(item, Node):
                return fold(item, lambda part, args: digest(part.op, part.value, args), seen)
            return [type(item).__name__, *map(plain, item)] if isinstance(item, tuple) else item

        bodies = {name: plain(self.routines.get(name) or self.cases.get(name)) for name in names}
        layout = {name: getattr(self, name) for name in self.__dataclass_fields__ if name not in ("routines", "cases")}
        layout["algorithm"] = self.algorithm.name
        if "output" not in bodies:  # no other routine knows how many quantities there are
            layout |= {name: layout[name] | {"out": 0} for name in ("single_rows", "cell_rows")}
        return digest(bodies, layout)

    def size(self, space: str, cells: int) -> int:
        return self.single_rows[space] + self.cell_rows[space] * cells
