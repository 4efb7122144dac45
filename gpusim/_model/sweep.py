"""What differs between the paths of a run: parameters on a grid or drawn for each path, and the state at the start."""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._expressions import Node, Op, parameter, walk
from .._files import digest
from .cells.axes import Axes, Names

DRAWS = "trajectory"
STATE = (
    "state."  # begins the name of each part of a state that results do not show. No name of a user's has a full stop.
)
OWN_TIME = STATE + "time"
EFFECTIVE = "effective_paths"  # an attribute of a state that is a sample from a posterior
DETERMINISTIC = "deterministic"  # the method whose states have counts that are not whole
POINT = "sweep.point"  # the number of a path's point on the grid
# With a baseline, each point of the grid runs twice. This parameter is the grid's first dimension: 0, and then 1.
IN_BASELINE = "sweep.baseline"
# Begins the name of a number that the planner's own quantities read. It has a value at each point of the grid.
CONSTANT = "gpusim_constant_"


class Varied(NamedTuple):
    along: Names  # dimensions of the sweep; `DRAWS` has one value a path
    axes: Names
    array: np.ndarray  # over `along`, and then `axes`. A start's clocks have a list between the two.

    @property
    def depth(self) -> int:
        """The length of that list."""
        return math.prod(self.array.shape[len(self.along) : self.array.ndim - len(self.axes)])

    def to_spec(self) -> dict[str, object]:
        """A value that is not finite, as a time that has not come, needs Python's wider JSON."""
        return {"along": list(self.along), "axes": list(self.axes), "values": self.array.tolist()}


@dataclass(frozen=True, eq=False)
class Start:
    time: float  # the earliest, if paths have their own in `OWN_TIME`
    values: dict[str, Varied]  # counts by their species, and the rest by names that begin with `STATE`
    past_events: tuple[str, ...]  # the keys of the events that have acted, if they were due at that very time
    has_a_past: bool = False  # whether it comes from a run that has taken some time
    effective: float = 0  # the independent draws that its paths are worth, if they are a sample from a posterior
    windows: Mapping[str, float | str] = field(default_factory=dict)  # of the observations that have none of their own
    inherited: frozenset[str] = frozenset()  # the parameters that it carries, and that the new run does not give
    is_complete: bool = True  # whether the result that it comes from was

    def to_spec(self) -> dict[str, object]:
        values = {name: varied.to_spec() for name, varied in self.values.items()}
        sampled = {"effective": self.effective} if self.effective else {}
        past = {"past_events": list(self.past_events), "has_a_past": self.has_a_past}
        doubted = {} if self.is_complete else {"is_complete": False}
        return {"time": self.time, "values": values, **past, **sampled, **doubted}

    @functools.cached_property
    def key(self) -> str:
        parts = [
            (name, *part[:2], hashlib.sha256(part.array.tobytes()).hexdigest()) for name, part in self.values.items()
        ]
        return digest(self.time, sorted(parts), self.past_events)

    @property
    def latest(self) -> float:
        return float(self.values[OWN_TIME].array.max()) if OWN_TIME in self.values else self.time

    def reseeded(self, seed: int) -> int:
        """A path that has come this far under `seed` has used its numbers, so a start at each time gets others."""
        if self.latest == 0:
            return seed
        own = self.values[OWN_TIME].array.tolist() if OWN_TIME in self.values else None
        return int(digest(seed, self.time, own)[:16], 16)

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any]) -> "Start":
        values = {
            name: Varied(tuple(part["along"]), tuple(part["axes"]), np.array(part["values"], float))
            for name, part in spec["values"].items()
        }
        return cls(
            spec["time"],
            values,
            tuple(spec["past_events"]),
            spec.get("has_a_past", False),
            spec.get("effective", 0),
            is_complete=spec.get("is_complete", True),
        )


@dataclass(frozen=True, eq=False)
class Sweep:
    axes: Axes
    parameters: dict[str, Varied] = field(default_factory=dict)  # each along one dimension
    start: Start | None = None

    @functools.cached_property
    def rows(self) -> dict[str, Varied]:
        """All that varies, in the order of `table`: single values first. No state has the name of a parameter."""
        varied = self.parameters | (self.start.values if self.start else {})
        if self.grid:
            varied[POINT] = Varied(tuple(self.grid), (), np.arange(self.points).reshape(list(self.grid.values())))
        return dict(sorted(varied.items(), key=lambda item: bool(item[1].axes)))

    @functools.cached_property
    def _lengths(self) -> dict[str, int]:
        varied = [*self.parameters.values(), *(self.start.values.values() if self.start else ())]
        return {name: length for part in varied for name, length in zip(part.along, part.array.shape, strict=False)}

    @property
    def grid(self) -> dict[str, int]:
        return {name: length for name, length in self._lengths.items() if name != DRAWS}

    @property
    def paired(self) -> bool:
        return IN_BASELINE in self.parameters

    @property
    def shown(self) -> "Sweep":
        """As the user sees it, with no dimension for a baseline."""
        parameters = {x: part for x, part in self.parameters.items() if x != IN_BASELINE and not x.startswith(CONSTANT)}
        return Sweep(self.axes, parameters, self.start) if len(parameters) < len(self.parameters) else self

    @property
    def points(self) -> int:
        return math.prod(self.grid.values())

    @property
    def draws(self) -> int:
        return self._lengths.get(DRAWS, 0)

    @property
    def begin(self) -> float:
        return self.start.time if self.start else 0.0

    @property
    def has_an_incomplete_start(self) -> bool:
        return self.start is not None and not self.start.is_complete

    @property
    def height(self) -> int:
        """Of `table`."""
        return sum(varied.depth * (self.axes.cells if varied.axes else 1) for varied in self.rows.values())

    def carried_axes(self, name: str) -> Names:
        """Those of a parameter's value at the start."""
        return self.start.values[STATE + name].axes if self.start and STATE + name in self.start.values else ()

    def values_of(self, varied: Varied, start: int | np.ndarray, count: int) -> np.ndarray:
        """For paths start…start + count, as (grid point, path, cell), with 1 for what they do not vary along."""
        indices = dict(
            zip(self.grid, np.indices(tuple(self.grid.values())).reshape(len(self.grid), self.points, 1), strict=True)
        )
        indices[DRAWS] = (start + np.arange(count)[None]) % max(self.draws, 1)
        picked = (
            varied.array[tuple(indices[name] for name in varied.along)] if varied.along else varied.array[None, None]
        )
        return (self.axes.to_cells(picked, varied.axes) if varied.axes else picked).reshape(*picked.shape[:2], -1)

    def largest(self, varied: Varied) -> np.ndarray:
        """Over all paths, in each cell."""
        return self.axes.to_cells(varied.array.max(axis=tuple(range(len(varied.along)))), varied.axes)

    def table(self, start: int | np.ndarray, count: int, points: Sequence[int] | None = None) -> np.ndarray:
        """The values for paths start…start + count, as (row, grid point, path). A column has each point's start."""
        chosen = np.arange(self.points) if points is None else np.asarray(points)
        table, row = np.empty((self.height, len(chosen), count)), 0
        for varied in self.rows.values():
            values = np.moveaxis(self.values_of(varied, start, count), -1, 0)
            table[row : row + len(values)] = values[:, chosen] if values.shape[1] > 1 else values
            row += len(values)
        return table

    @property
    def latest_start(self) -> float:
        """The time by which every path has begun."""
        return self.start.latest if self.start else 0.0

    def known(self, *roots: Node) -> dict[Node, np.ndarray]:
        """Every combination of the values that `roots` use, down a column, for `Network.evaluate`."""
        used = {part.value for part in walk(*roots) if part.op == Op.PARAMETER} if self.parameters else set()
        part = Sweep(self.axes, {name: varied for name, varied in self.parameters.items() if name in used})
        known, paths = {}, part.draws or 1
        for name, varied in part.parameters.items():
            values = part.values_of(varied, 0, paths)
            known[parameter(name)] = np.broadcast_to(values, (part.points, paths, values.shape[-1])).reshape(
                -1, values.shape[-1]
            )
        return known

    def describe(self, point: int, path: int | None = None) -> str:
        """The parameters at a point of the grid, and those drawn for a path if one is given."""
        if self.paired:
            arm, point = divmod(point, self.points // 2)
            return ", ".join(filter(None, [self.shown.describe(point, path), "in the baseline" if arm else ""]))
        indices = dict(zip(self.grid, np.unravel_index(point, [*self.grid.values(), 1]), strict=False))
        if path is not None and self.draws:
            indices[DRAWS] = np.intp(path % self.draws)
        plain = {x: part for x, part in self.shown.parameters.items() if not part.axes and part.along[0] in indices}
        words = [f"{name} = {varied.array[indices[varied.along[0]]]:g}" for name, varied in plain.items()]
        told = {DRAWS, *(varied.along[0] for varied in plain.values())}
        return ", ".join(words + [f"{name} {index}" for name, index in indices.items() if name not in told])

    def shuffled(self, seed: int) -> "Sweep":
        """Reorder the draws, so that the first paths are a fair sample of even a sorted table."""
        order = np.random.default_rng(seed).permutation(self.draws)

        def shuffle(values: dict[str, Varied]) -> dict[str, Varied]:
            return {
                name: part._replace(array=part.array.take(order, part.along.index(DRAWS)))
                if DRAWS in part.along
                else part
                for name, part in values.items()
            }

        start = self.start and dataclasses.replace(self.start, values=shuffle(self.start.values))
        return Sweep(self.axes, shuffle(self.parameters), start)

    def to_spec(self) -> dict[str, object]:
        """Of the parameters, in the form that a run takes them in."""
        return {
            name: {"along": part.along[0], "values": part.array.tolist()}
            | ({"axes": list(part.axes)} if part.axes else {})
            for name, part in self.shown.parameters.items()
        }
