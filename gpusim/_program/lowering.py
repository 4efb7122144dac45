"""Rows, constants and lowered expressions: the bookkeeping that the builders of routines share."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._errors import ModelError, brief
from .._model.expression import (
    BOOLEAN,
    ONE,
    REDUCTIONS,
    TIME,
    ZERO,
    Node,
    combine,
    contains,
    fold,
    node,
    number,
    truth,
    walk,
    where,
)
from .._model.model import Model
from .._model.parser import Reaction
from .._model.sweep import DRAWS, Sweep
from .._model.values import Schedule
from . import algebra, forcing, switches
from .code import FIXED_ROWS, MAX_COUNT, NOW, Check, Reduce, Row, Statement, assign, setting

_MOVING = {
    "time",
    "species",
    "firings",
    "scheduled",
    "begin",
    "end",
    "setting",
    "row",
    "peak",
    "time_of_peak",
    "integral",
    "first_time",
}
_WIDE = {"scheduled", "begin", "end", "middle", "after", "widen"}
_OF_A_PATH = {"species", "firings", "scheduled", "row", "all"}
_CONDITIONS = {"and": 2, "or": 2, "not": 1, "where": 1}  # how many leading arguments are conditions


def species(name: str) -> Node:
    return node("species", value=name)


def is_present(name: str, needed: int) -> Node:
    """In this form it also lets the deterministic limit draw on a fraction of an individual."""
    return species(name) > needed - 1


@dataclass(frozen=True)
class Request:
    """What decides a program, beside the model and the quantities."""

    horizon: float
    method: str
    precision: str
    max_events: float
    graph: bool  # which exact engine
    audited: bool  # whether the steps are an estimate's: they report what they met, and can run as the limit

    @property
    def exact(self) -> bool:
        return self.method == "gillespie"


class Lowering:
    def __init__(self, model: Model, sweep: Sweep, request: Request, counted: Iterable[str]) -> None:
        self.model, self.sweep, self.request, self.precision = model, sweep, request, request.precision
        self.patched = model._patches is not None
        self.single_rows, self.patch_rows = dict(FIXED_ROWS), dict.fromkeys(FIXED_ROWS, 0)
        self.constants: dict[bool, list[np.ndarray]] = {False: [], True: []}
        self.schedules: list[tuple[Schedule, str]] = []
        self.matrices: dict[tuple[str, bool], int] = {}
        self.fields: dict[Row, Statement] = {}
        self.faults: dict[str, int] = {}
        self.start: list[Statement] = []  # gives each kept row its first value
        self.jumps: dict[Node, np.ndarray] = {}  # the times of each switch that is known in advance
        self.held: dict[switches.Switch, Row] = {}  # the rates' other switches, which the watcher keeps up to date
        self._rates: dict[Node, Node] = {}
        self._slots: dict[Node, int] = {}
        self._field_rows: dict[tuple[str, Node], Row] = {}
        self._lowered: dict[tuple[bool, Node], dict[Node, Node]] = {}
        self._moving: dict[Node, bool] = {}
        self._wide: dict[Node, bool] = {}

        counters = [node("firings", value=name) for name in counted]
        self.state = {leaf: self.allocate("real", self.patched) for leaf in [*map(species, model.species), *counters]}
        self.counts = list(self.state.values())
        self.kept_rows = self.single_rows["real"]
        self._place_parameters()
        self.hop_scales = {name: self.rate(root) for name, root in model._mobility.items()}
        self.rates = [self.rate(reaction.rate) for reaction in model._reactions]

    def allocate(self, space: str, by_patch: bool = False, count: int = 1) -> Row:
        used = self.patch_rows if by_patch else self.single_rows
        used[space] += count
        return Row(space, used[space] - count, by_patch)

    def kept_row(self, by_patch: bool = False, start: Node = ZERO) -> Row:
        """A wide row that lasts as long as the path."""
        row = self.allocate("wide", by_patch)
        self.start.append(assign((row, start)))
        return row

    def _place_parameters(self) -> None:
        """Give a row to each parameter that a sweep or an event changes, and a column to each schedule."""
        parameters, events = self.model._parameters, self.model._events
        self._spread = {name for name, value in parameters.items() if isinstance(value, np.ndarray)} - set(
            self.sweep.values
        )
        changed = list(dict.fromkeys(name for event in events for name in event.assignments if name in parameters))
        for _ in changed:  # an event that acts patch by patch makes what it sets differ by patch
            self._spread |= {
                name
                for event in events
                for name, value in event.assignments.items()
                if self.by_patch(event.trigger) or self.by_patch(value)
            }
        self.parameter_rows = {
            name: self.allocate("wide", name in self._spread) for name in dict.fromkeys([*self.sweep.values, *changed])
        }
        self._changed = changed
        self.state |= {node("parameter", value=name): row for name, row in self.parameter_rows.items()}
        self._scheduled: dict[Node, Node] = {}
        for name, value in parameters.items():
            if isinstance(value, Schedule) and name not in self.sweep.values:
                if name in changed:
                    raise ModelError(
                        f"An event sets {name!r}, which has a schedule. Multiply it by a second parameter."
                    )
                level = self._column(value, "level")
                if value.linear:  # the floor keeps rounding from taking a line that ends at 0 below it
                    level = level + self._column(value, "slope") * (TIME - node("begin"))
                    level = node("max", level, self._column(value, "floor"))
                self._scheduled[node("parameter", value=name)] = level

    def _column(self, schedule: Schedule, part: str) -> Node:
        self.schedules.append((schedule, part))
        return node("scheduled", value=len(self.schedules) - 1)

    def expand(self, root: Node) -> Node:
        """Spell out schedules."""
        return algebra.substitute(root, self._scheduled) if self._scheduled else root

    def rate(self, root: Node) -> Node:
        """Expand a rate, and make each of its switches stand still between the times at which paths stop for it."""
        if not self._scheduled and not contains(root, "time"):
            return root
        return fold(self.expand(root), self._hold_switch, self._rates)

    def _hold_switch(self, part: Node, args: list[Node]) -> Node:
        part = part.with_args(args)
        if not switches.is_switch(part):
            return part
        solved = switches.solve(part, past=truth(ONE))
        # Paths in step would all have to stop at every sweep point's times, so each wakes at its own instead.
        wakes = solved is not None and not self.request.exact
        if self._is_known(part, swept=not wakes) and (jumps := self._find_jumps(part, solved)) is not None:
            frozen = algebra.substitute(part, {TIME: (node("begin") + node("end")) * 0.5})
            self.jumps[frozen] = jumps
            return frozen
        if solved is None or not wakes:
            return part  # an exact run thins against its bound
        self.held[solved] = self.kept_row(self.by_patch(solved.value))
        return self.held[solved].value

    def _is_known(self, root: Node, *, swept: bool) -> bool:
        """Whether only time and fixed parameters decide `root`, or with `swept` also those of a grid."""
        grid = {name for name, along in self.sweep.dimension.items() if along != DRAWS} - set(self._changed)
        for leaf in walk(root):
            if leaf.args or leaf.op in ("time", "begin", "end") or self.is_constant(leaf):
                continue
            if not (swept and leaf.op == "parameter" and leaf.value in grid):
                return False
        return not forcing.spans_patches(root)

    def _find_jumps(self, switch: Node, solved: switches.Switch | None) -> np.ndarray | None:
        if solved is not None and not contains(solved.moment, "row", "begin"):
            return self.values([solved.moment])[0]
        return forcing.find_jumps(switch, self.values, self.stops_within(switch))

    def stops_within(self, root: Node) -> np.ndarray:
        """0, the horizon, and the jumps between them of the switches in `root`."""
        inner = [self.jumps[part] for part in walk(root) if part in self.jumps]
        return np.unique(
            np.nan_to_num(np.concatenate([[0, self.request.horizon], *inner])).clip(0, self.request.horizon)
        )

    def values(self, roots: Sequence[Node]) -> np.ndarray:
        """Expressions of parameters as they are at the start: a row each, and a column for each point and patch."""
        known = self.sweep.known(*roots)
        found = np.broadcast_arrays(*(self.model._constant(root, known) for root in roots))
        return np.reshape(found, (len(roots), -1))

    def forcing_pace(self) -> float:
        """How fast the parts of rates that depend on t alone can vary. Coarse steps would alias them unnoticed."""
        whole = node("all", *self.rates, *self.hop_scales.values())
        given: dict[Node, bool] = {}  # whether a part needs nothing from a path but its parameters
        fold(whole, lambda part, args: all(args) and part.op not in _OF_A_PATH, given)
        outermost = {arg for part in given if not given[part] for arg in part.args if given[arg]}
        timed = [part for part in outermost if contains(part, "time") and not forcing.spans_patches(part)]
        return max((forcing.pace_of(part, self.values, self.stops_within(part)) for part in timed), default=0.0)

    def whole(self, value: Node) -> Node:
        """Round down, except in the deterministic limit, whose counts are not whole."""
        rounded = node("floor", value)
        return where(truth(setting("limit")), value, rounded) if self.request.audited else rounded

    def by_patch(self, root: Node) -> bool:
        def visit(part: Node, args: list[bool]) -> bool:
            if part.op == "parameter":
                return part.value in self._spread
            if part.op == "given":
                return isinstance(self.model._initial_values[part.value], np.ndarray)
            if part.op in ("species", "firings", "couple", "is_patch"):
                return self.patched
            return part.value.by_patch if part.op == "row" else part.op not in REDUCTIONS and any(args)

        return fold(root, visit)

    def is_constant(self, root: Node) -> bool:
        def moves(part: Node, args: list[bool]) -> bool:
            return any(args) or part.op in _MOVING or part in self.state or part in self._scheduled

        return not fold(root, moves, self._moving)

    def is_wide(self, lowered: Node) -> bool:
        def visit(part: Node, args: list[bool]) -> bool:
            if part.op == "row":
                return bool(part.value.space != "real")
            return bool(part.value[2]) if part.op == "constant" else part.op in _WIDE or any(args)

        return fold(lowered, visit, self._wide)

    def table(self, values: np.ndarray | float, wide: bool = False) -> Node:
        """Store a number, or one for each patch, as data."""
        stored = self.constants[np.ndim(values) > 0]
        stored.append(np.atleast_1d(np.asarray(values, float)))
        return node("constant", value=(len(stored) - 1, np.ndim(values) > 0, wide))

    def _constant(self, root: Node, wide: bool) -> Node:
        if root in (ZERO, ONE) and not wide:
            return root
        by_patch = self.by_patch(root)
        if root not in self._slots:
            values = self.model._constant(root)
            self._slots[root] = self.table(np.broadcast_to(values, self.model._size) if by_patch else values).value[0]
        sizes = np.abs(self.constants[by_patch][self._slots[root]])
        if self.precision == "single" and ((sizes > 1e15) | ((sizes < 1e-15) & (sizes > 0))).any():
            wide = True  # products of such numbers could leave the range of a float
        return node("constant", value=(self._slots[root], by_patch, wide))

    def lower(self, root: Node, *, wide: bool, time: Node = NOW.value) -> Node:
        """Turn an expanded expression into one over rows. `wide` computes all of it in double precision."""
        done = self._lowered.setdefault((wide, time), {TIME: time})

        def argument(source: Node, condition: bool) -> Node:
            value = self._constant(source, wide) if self.is_constant(source) else done[source]
            if condition or value.op not in BOOLEAN:
                return truth(value) if condition else value
            return node("widen", where(value, 1, 0)) if wide else where(value, 1, 0)

        def visit(part: Node, _: list[Node]) -> Node:
            if part in self.state:
                return node("widen", self.state[part].value) if wide else self.state[part].value
            if self.is_constant(part) or not part.args:
                return part
            if part.op == "pow" and part.args[1].op == "number" and part.args[1].value in range(1, 9):
                return combine("mul", [argument(part.args[0], False)] * int(part.args[1].value))
            args = [argument(arg, index < _CONDITIONS.get(part.op, 0)) for index, arg in enumerate(part.args)]
            if part.op in REDUCTIONS:
                return self._field(REDUCTIONS[part.op], args[0]).value
            if part.op == "couple":
                index = self.matrices.setdefault(part.value, len(self.matrices))
                return node("couple", self._field("copy", args[0]).value, value=index)
            return part.with_args(args)

        fold(root, visit, done)
        return argument(root, False)

    def condition(self, root: Node) -> Node:
        return truth(self.lower(root, wide=True))

    def _field(self, op: str, value: Node) -> Row:
        """Return a row for a value that other patches read."""
        if (op, value) not in self._field_rows:
            row = self._field_rows[op, value] = self.allocate("wide" if self.is_wide(value) else "real", op == "copy")
            self.fields[row] = assign((row, value)) if op == "copy" else Reduce(row, op, value)
        return self._field_rows[op, value]

    def field_value(self, row: Row) -> Node:
        statement = self.fields[row]
        return statement.value if isinstance(statement, Reduce) else statement.pairs[0][1]  # type: ignore[union-attr]

    def fields_for(self, roots: Iterable[Node]) -> list[Row]:
        """The fields that lowered expressions read, in the order in which to compute them."""
        needed = {part.value for part in walk(*roots) if part.op == "row"}
        for row in reversed(self.fields):
            if row in needed:
                needed |= {part.value for part in walk(self.field_value(row)) if part.op == "row"}
        return [row for row in self.fields if row in needed]

    def compute(
        self, *pairs: tuple[Row, Node], checks: Iterable[Check] = (), by_patch: bool = False
    ) -> list[Statement]:
        """An assignment, after the fields that it reads."""
        checks = tuple(checks)
        rows = self.fields_for([*(value for _, value in pairs), *(check.failed for check in checks)])
        return [*(self.fields[row] for row in rows), assign(*pairs, checks=checks, by_patch=by_patch)]

    def check(self, failed: Node, value: Node, message: str) -> Check:
        """`message` may hold <value> and <place>."""
        return Check(failed, self.faults.setdefault(message, len(self.faults) + 1), value)

    def propensity(self, reaction: Reaction, without: str | None = None) -> Node:
        """The rate, 0 where reactants lack, with its constant factors gathered. `without` divides by a species."""
        above, below = algebra.factors(algebra.zero_safe(self.rate(reaction.rate)))
        implied = {name for name, needed in reaction.reactants.items() if needed == 1 and species(name) in above}
        if without is not None:
            above.remove(species(without)) if species(without) in above else below.append(species(without))
        fixed, moving = (
            [[part for part in side if self.is_constant(part) == constant] for side in (above, below)]
            for constant in (True, False)
        )
        rate = algebra.product([algebra.product(*fixed)] * any(fixed) + moving[0], moving[1])
        skipped = implied if self.is_safe(rate) else set()
        present = [is_present(name, needed) for name, needed in reaction.reactants.items() if name not in skipped]
        return where(combine("and", present), rate, 0) if present else rate

    def is_safe(self, rate: Node) -> bool:
        """Whether a rate is a short product of counts and sane constants, and so neither negative nor infinite."""
        above, below = algebra.factors(rate.args[1] if rate.op == "where" and rate.args[2] is ZERO else rate)
        counts = [part for part in above if part.op == "species"]
        rest = algebra.product([part for part in above if part.op != "species"], below)
        if len(counts) > 3 or not self.is_constant(rest):
            return False
        values = self.model._constant(rest)
        return bool(np.all((values >= 0) & (values <= 1e15)))

    def checked_rate(self, rate: Node, what: str, time: Node, scale: Node = ONE) -> tuple[Node, list[Check]]:
        """Lower a rate, so that a bad value is a fault and counts as 0. The message shows it times `scale`."""
        value = self.lower(rate, wide=False, time=time)
        if self.is_safe(rate):
            return value, []
        valid = (value >= 0) & (value <= (1e300 if self.precision == "double" else 1e36))
        message = (
            f"The rate of {what} is <value> <place>. A rate must be finite and not negative: check its expression."
        )
        if self.precision == "single":
            message += " Very large terms need precision='double'."
        return where(valid, value, 0), [self.check(~valid, value if scale is ONE else value * scale, message)]

    def changes(self, reaction: Reaction) -> dict[Row, int]:
        change = {self.state[species(name)]: amount for name, amount in reaction.change.items()}
        counter = node("firings", value=reaction.name)
        return change | ({self.state[counter]: 1} if counter in self.state else {})

    @cached_property
    def initial_size(self) -> float:
        """The most individuals that a path starts with."""
        total = 0.0
        for name, root in self.model._initial.items():
            counts = self.model._constant(root, self.sweep.known(root))
            if np.max(counts) > MAX_COUNT[self.precision]:
                raise ModelError(
                    f"{name} starts at {np.max(counts):,.0f}, and single precision counts exactly only up to "
                    "2^24 = 16,777,216. Use precision='double'."
                )
            total += np.broadcast_to(counts, (*np.shape(counts)[:-1], self.model._size)).sum(-1).max()
        return total

    @cached_property
    def _size_and_gain(self) -> tuple[float, int]:
        gains = [sum(self.changes(reaction).values()) for reaction in self.model._reactions]
        sets_counts = any(name in self.model.species for event in self.model._events for name in event.assignments)
        return (math.inf if sets_counts else self.initial_size), max([0, *gains])

    def overflow_checks(
        self, new: dict[Row, Node], events: float = math.inf, *, grown_only: bool = True
    ) -> list[Check]:
        """Checks that no count grows past what a float holds exactly, unless `events` events cannot take it there."""
        size, gain = self._size_and_gain
        limit = MAX_COUNT[self.precision]
        if size + (gain and gain * events) < limit:
            return []
        remedy = (
            "the limit of 2^53 that keeps counts exact. Check the rates that produce it, or shorten the time."
            if self.precision == "double"
            else "the limit of 2^24 that keeps counts exact in single precision. Raise it with precision='double'."
        )
        names = {row: leaf.value for leaf, row in self.state.items()}
        return [
            self.check(
                (value >= limit) & (value > row.value) if grown_only else value >= limit,
                number(limit),
                f"The population explodes: {brief(names[row])} grew to <value> <place>, {remedy}",
            )
            for row, value in new.items()
        ]
