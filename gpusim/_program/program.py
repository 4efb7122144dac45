"""A program: its code, and the data that the code reads. Changing the data compiles nothing.

Data is tables and settings, by name. Each loop of a back end declares those that it reads, and their types are checked
when it is called. `kernels/batch.cuh` says what the common ones mean.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._errors import SimulationError
from .._expressions import Node
from .._model.cells.axes import Axes, Names
from .code import EXPLOSION, GROUP, MAX_WAITING, NO_ROOM, Code, Row
from .ode.equations import Equations
from .time.timeline import Mesh, Timeline

FIRST_ROOM = 64  # of a queue. Running out costs little, since the paths stop at once.
_MOST_ROOM = 2**25  # in all arrays and cells of a path; a quarter of a gigabyte

Data = dict[str, np.ndarray | float]
_SPARE = np.zeros(GROUP)  # ends each table, so that a vector of cells can be read past the last


def table(values: ArrayLike, dtype: type) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.append(values, _SPARE).astype(dtype)


def tables_of(dtype: type, columns: Mapping[str, ArrayLike]) -> Data:
    return {name: table(values, dtype) for name, values in columns.items()}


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


class Stored(NamedTuple):
    """Where a `State` has the clocks of one wait."""

    array: int
    first: Row  # its place in the ring
    size: Row  # from there on


class LimitError(SimulationError):
    """Paths met a limit of their method, which another method may not have."""


class EventLimitError(LimitError):
    """A path reached `max_events`."""


@dataclass(frozen=True, eq=False)
class Program:
    code: Code
    tables: dict[str, np.ndarray]
    settings: dict[str, Any]  # whole numbers and floats
    columns: dict[str, Placement]  # the quantities, and then any state that they do not show
    faults: list[str]  # the message of each check, with <value> and <place> to fill in
    exact_steps: bool  # whether a binomial step of any length has no bias
    timeline: Timeline
    forcing_pace: float  # how fast the rates change with t alone; only an estimate's program knows it
    rows: dict[Node, Row]  # what a `State` can read: counts, path quantities, parameters that can differ among paths
    measured: dict[str, slice]  # the columns of each instrument that has any
    clocks: dict[str, Stored]  # by the wait's key
    mesh: Mesh | None  # if they lie in a calendar
    equations: Equations | None  # if it is an ODE
    threads: int = 1  # of a CPU, that share each path, if the code is split

    def with_data(self, data: Mapping[str, np.ndarray | float]) -> "Program":
        tables = {name: value for name, value in data.items() if isinstance(value, np.ndarray)}
        settings = {name: value for name, value in data.items() if name not in tables}
        return dataclasses.replace(self, tables=self.tables | tables, settings=self.settings | settings)

    @property
    def stops(self) -> np.ndarray:
        return self.tables["times"][: self.settings["stops"]]

    def columns_of(self, name: str) -> np.ndarray:
        column, axes = self.columns[name]
        return column + np.arange(self.settings["cells"] if axes else 1)

    @property
    def output_stops(self) -> np.ndarray:
        """By their numbers."""
        return np.flatnonzero(self.tables["slots"][: len(self.stops)] >= 0)

    @property
    def steps(self) -> np.ndarray:
        """In each segment."""
        return self.tables["steps"][: len(self.stops) - 1]

    @property
    def array_rows(self) -> int:
        """They follow a path's wide rows."""
        return int(self.code.arrays * self.settings["cells"] * self.settings["room"])

    def with_room(self, wanted: float) -> "Program":
        """At least so much in each array."""
        room = 1 << (max(int(wanted), 1) - 1).bit_length()
        most = min(MAX_WAITING, 1 << (_MOST_ROOM // (self.code.arrays * self.settings["cells"] or 1)).bit_length() - 1)
        if room > most and self.code.is_exact:
            raise LimitError(
                f"More than {most:,} individuals wait in one cell, which is the limit of an exact run of this model. "
                "Use method='binomial2', whose memory does not grow with the population."
            )
        if room > most:
            raise LimitError(
                f"A wait can last over {most:,} steps, which is the limit for this model. Use a larger dt."
            )
        return self.with_data({"room": room})

    @property
    def width(self) -> int:
        return self.code.size("out", self.settings["cells"])

    @property
    def values_a_path(self) -> int:
        return int(self.settings["outputs"]) * self.width

    @property
    def varied_a_path(self) -> int:
        return self.code.size("varied", self.settings["cells"])


class NoRoomError(Exception):
    """Paths need larger arrays, and must be run again."""


def check_room(program: Program, fault: Fault | None) -> None:
    if fault and fault.code == NO_ROOM:
        raise NoRoomError(max(fault.value, 2 * program.settings["room"]))


def explain(program: Program, fault: Fault, path: str, axes: Axes) -> SimulationError:
    place = f"at t = {fault.time:.6g} in {path}"
    if fault.code > 0:
        place += f", {axes.describe(fault.cell)}" if axes and fault.cell >= 0 else ""
        place += " (the time is good to one step)" if not program.code.is_exact else ""
        return SimulationError(
            program.faults[fault.code - 1].replace("<value>", f"{fault.value:.6g}").replace("<place>", place)
        )
    limit = f"the limit max_events = {program.settings['max_events']:.3g} a path"
    if fault.code == EXPLOSION:
        return EventLimitError(
            f"The population explodes: it reached {fault.value:.3g} {place}, on course to pass {limit}. "
            "Check the rates; if the growth is meant, raise max_events (--max-events) or use a binomial method."
        )
    return EventLimitError(
        f"The run passed {limit} {place}. "
        "If no population explodes, raise max_events (--max-events) or use a binomial method."
    )
