"""The back-end-neutral program: routines over rows of per-path values, and the tables that they read.

Each path owns rows in four spaces: `real` (counts and scratch, in the run's precision), `wide` (always double: time,
path quantities, parameters that vary), `out` (one output time) and `varied` (swept values and a given start, read
only). A space holds its single rows first, then its rows by cell, so the number of cells is data and not structure.

Leaves of a lowered expression, beside `number` and `row`:

    constant     (index, by cell, wide)   an entry of `constants`
    scheduled    (column, by cell)        an entry of `scheduled` for the current segment
    couple       (index, join)            a `Coupling` of the row that is its argument
    lookup       (slot, by cell)          an entry of `controls`, past the place that is its argument
    entry        by cell                  the entry of `constants` whose index is its argument
    listed       start                    inside `Each`, its entry's number in the column of `listed` that starts there
    begin, end                            the times that bound the segment
    middle, after                          the midpoint and the end of the current step
    dt, first, last                        its length; 1 if it is the segment's first or last step, else 0
    setting      name                      one of `SETTINGS`
    own_seed                               in `start`: a uniform that depends on the run's seed and the path alone

Operations beside a model's own. A seed is a uniform, and each sampler is a pure function of its arguments:

    smooth_pow(x, y)                       a power that may be some ulp off, where nothing rounds or compares it
    uniform(seed, whole number)            between 0 and 1, and so the seed of another
    normal(seed), log_gamma(shape, seed), binomial(trials, exposure, seed)
"""

import dataclasses
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._expressions.graph import Node, fold, node, walk
from .._expressions.operations import Op
from .._files import digest
from .._model.cells.axes import Names
from .time.timeline import Timeline

PRECISIONS = {"double": np.float64, "single": np.float32}
MAX_COUNT = {"double": 2.0**53, "single": 2.0**24}
# A Poisson draw is a binomial one with so many trials that no float of that precision can tell them apart.
POISSON_TRIALS = {"double": 2.0**200, "single": 2.0**60}
# A `Reduce` joins so many cells to a group, every GROUP-th group to a bin, and then the bins. Lanes, threads and warps
# can all keep that order, so a sum rounds alike in every layout.
GROUP = 32
FAIR = -1.0  # the exposure that stands for a probability of exactly 1/2

# Codes of the faults that the exact engines raise themselves. A routine's checks count up from 1.
TOO_MANY_EVENTS, EXPLOSION = -1, -2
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
OWN_SEED = TARGET  # where the CPU hands it to `start`, when no engine has used that row yet
FIXED_ROWS = {"real": 3, "wide": 8, "out": 0, "varied": 0}


class Check(NamedTuple):
    """Where `failed` holds, the path keeps its first fault: this code, the cell, and `value`."""

    failed: Node
    code: int
    value: Node


class Assign(NamedTuple):
    """Set rows, in each cell if any target is by cell. Every value and check sees the rows as they were before."""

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


class Branch(NamedTuple):
    """Run `body` if (or, with `repeat`, while) `condition` holds.

    Paths in step run it together if any of them must, so it has to leave the others unchanged.
    """

    condition: Node
    body: tuple["Statement", ...]
    repeat: bool = False


Statement = Assign | Reduce | Each | Draw | Spread | Branch
Routine = tuple[Statement, ...]


def assign(*pairs: tuple[Row, Node], checks: tuple[Check, ...] = (), by_cell: bool = False) -> Assign:
    return Assign(pairs, checks, by_cell or any(row.by_cell for row, _ in pairs))


def setting(name: str) -> Node:
    return node(Op.SETTING, value=name)


def rows_used(statements: tuple[Statement, ...]) -> set[Row]:
    """Those that statements with no draws read or set."""
    rows: set[Row] = set()
    for statement in statements:
        if isinstance(statement, Assign):
            rows |= statement.reads() | {row for row, _ in statement.pairs}
        elif isinstance(statement, Reduce):
            rows |= rows_used((assign((statement.target, statement.value)),))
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


@dataclass(frozen=True, eq=False)
class Code:
    """All that a back end compiles.

    Every engine has the routines `start`, `arrive` (at each stop), `output` and `depart` (just after each stop).
    The `steps` engine adds `step`.
    The exact engines add `watch` (after each event): `direct` has `rates` and `fire`, and so has `cells`, for one
    cell at a time; `graph` has the `cases` `refresh` (by stage) and `actual` (by channel), whose last statements run
    in one given cell. `tabled` has the same two, by law.
    """

    engine: str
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
    first_rate: Row | None = None  # of the graph engine
    own_rows: tuple[Row, ...] = ()  # single wide rows that decide a path's random numbers, which no copy may share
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
    def key(self) -> str:
        seen: dict[Node, str] = {}

        def plain(item: object) -> object:
            if isinstance(item, Node):
                return fold(item, lambda part, args: digest(part.op, part.value, args), seen)
            if isinstance(item, dict):
                return plain(tuple(item.items()))
            return [type(item).__name__, *map(plain, item)] if isinstance(item, tuple) else item

        return digest(plain(tuple(getattr(self, name) for name in self.__dataclass_fields__)))

    def offset(self, row: Row, cells: int) -> int:
        return self.single_rows[row.space] + row.position * cells if row.by_cell else row.position

    def size(self, space: str, cells: int) -> int:
        return self.single_rows[space] + self.cell_rows[space] * cells


# The data of a program, by name and element type. `kernels/batch.cuh` says what each one means.
TABLES = {
    **dict.fromkeys(
        ["times", "steady_until", "scheduled", "constants", "weights", "link_shares", "controls"], "double"
    ),
    **dict.fromkeys(["real_constants", "real_weights", "split_exposures", "change_amounts"], "real"),
    **dict.fromkeys(["steps", "steps_before", "slots", "link_starts", "link_targets", "channel_links"], "int"),
    **dict.fromkeys(["weight_firsts", "weight_lasts", "weight_bases", "weight_columns"], "int"),
    **dict.fromkeys(["split_starts", "split_from", "split_to", "split_levels", "four_ways"], "int"),
    **dict.fromkeys(["split_roots", "split_stays", "split_moves"], "int"),
    **dict.fromkeys(["change_starts", "change_rows"], "int"),
    **dict.fromkeys(["needs_starts", "needs_local", "needs_stages", "needs_reaches"], "int"),
    **dict.fromkeys(["reach_starts", "reach_cells", "stage_reaches"], "int"),
    **dict.fromkeys(["entries", "branch_rows", "branch_children", "branch_factors"], "int"),
    **dict.fromkeys(["update_starts", "update_branches"], "int"),
    **dict.fromkeys(["listed", "branch_offsets", "branch_above", "branch_weights", "reaction_shares"], "double"),
}
SETTINGS = {
    **dict.fromkeys(["max_events", "explosion_size", "slack", "tilt_from"], "double"),
    **dict.fromkeys(["cells", "stops", "schedules", "links", "counts_row", "counts", "links_row"], "int"),
    **dict.fromkeys(["rates_row", "fields", "stages", "reactions", "channels", "thinned", "watched", "outputs"], "int"),
    **dict.fromkeys(["refinement", "limit", "tilt", "branches", "leaf_factors"], "int"),
}


class Fault(NamedTuple):
    """What went wrong in the first lane of a batch that failed."""

    lane: int
    code: int
    cell: int
    value: float
    time: float


class Placement(NamedTuple):
    """Where a quantity stands in the `out` space. One with any axes takes a column for each cell."""

    column: int
    axes: Names


@dataclass(frozen=True, eq=False)
class Program:
    code: Code
    tables: dict[str, np.ndarray]
    settings: dict[str, Any]  # of the types that `SETTINGS` gives
    columns: dict[str, Placement]  # the quantities, and then any state that they do not show
    faults: list[str]  # the message of each check, with <value> and <place> to fill in
    exact_steps: bool  # whether a binomial step of any length has no bias
    timeline: Timeline
    forcing_pace: float  # how fast the rates change with t alone; only an audited program knows it
    rows: dict[Node, Row]  # where a path keeps each count, path quantity and parameter that can differ among paths
    tally_columns: list[int]  # of `audit.TALLIES`, if it has them
    crew: int = 1  # the threads of a CPU that share each path, if the code is split

    @cached_property
    def addresses(self) -> dict[str, int]:
        return {name: table.ctypes.data for name, table in self.tables.items()}

    @property
    def stops(self) -> np.ndarray:
        return self.tables["times"][: self.settings["stops"]]

    @property
    def width(self) -> int:
        return self.code.size("out", self.settings["cells"])

    @property
    def values_a_path(self) -> int:
        return int(self.settings["outputs"]) * self.width

    @property
    def varied_a_path(self) -> int:
        return self.code.size("varied", self.settings["cells"])
