"""The clocks of those who wait at a run's last output, on their way into its result.

They are not among the outputs, since their number is known only afterwards, and all outputs' would fill the memory.
`gpusim/_model/stored_clocks.py` has the stored form.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..._model.stored_clocks import CLOCKS_TIME, clock_dimension
from ..._model.sweep import DRAWS, STATE
from ..._program.program import Program
from ..job import Job
from .checkpoint import Saved
from .labels import Variable

MOST_KEPT = 2**27  # clocks of all paths: a gigabyte. Past that a run still ends, but nothing can go on from it.

Clocks = Mapping[str, np.ndarray]  # by the wait's key, as (point, path, cell, entry)


def joined(parts: Sequence[Clocks], program: Program, axis: int) -> dict[str, np.ndarray]:
    """Along the points or the paths."""
    found = {}
    for key in program.clocks:
        arrays, nobody = [part[key] for part in parts], 0 if program.mesh else np.nan
        longest = max(array.shape[-1] for array in arrays)
        padded = [np.pad(x, [(0, 0)] * 3 + [(0, longest - x.shape[-1])], constant_values=nobody) for x in arrays]
        found[key] = np.concatenate(padded, axis=axis)
    return found


def clock_coordinates(job: Job, program: Program, clocks: Clocks) -> dict[str, Variable]:
    """With no `clocks`, a mark says that they were dropped."""
    axes, grid = job.network.axes, job.sweep.grid
    coordinates: dict[str, Variable] = {CLOCKS_TIME: ((), np.array(job.times[-1] if clocks else np.nan))}
    for key, values in clocks.items():
        entry, entries = clock_dimension(key), values.shape[-1]
        by_path = (*grid, DRAWS, *axes.names, entry), values.reshape(*grid.values(), -1, *axes.shape, entries)
        if program.mesh is None:
            coordinates[f"{STATE}{key}.due"] = by_path
            continue
        edges = program.mesh.edges(program.stops, program.steps.astype(np.int64))[program.steps.sum() :][: entries + 1]
        coordinates[f"{STATE}{key}.count"] = by_path
        coordinates[f"{STATE}{key}.due"] = (entry,), edges[1:]
        coordinates[f"{STATE}{key}.span"] = (entry,), np.diff(edges)
    return coordinates


class KeptClocks:
    def __init__(self, job: Job, program: Program) -> None:
        self.job, self.program = job, program
        self._parts: list[Clocks] = []
        self._lanes, self._longest = 0, dict.fromkeys(program.clocks, 0)
        self._are_dropped = False

    def add(self, clocks: Clocks) -> None:
        if not clocks or self._are_dropped:
            return
        self._parts.append(clocks)
        self._lanes += next(iter(clocks.values()))[..., 0].size
        self._longest = {key: max(longest, clocks[key].shape[-1]) for key, longest in self._longest.items()}
        if self._lanes * sum(self._longest.values()) > MOST_KEPT:
            self._parts, self._are_dropped = [], True

    def _all(self) -> Clocks:
        self._parts = [joined(self._parts, self.program, 1)] if self._parts else []
        return self._parts[0] if self._parts else {}

    def begin(self, state: Saved) -> None:
        self.add({key: state[f"clocks of {key}"] for key in self.program.clocks if f"clocks of {key}" in state})
        self._are_dropped = bool(state.get("done", 0)) and not self._parts

    def state(self) -> Saved:
        return {f"clocks of {key}": values for key, values in self._all().items()}

    def coordinates(self) -> dict[str, Variable]:
        return clock_coordinates(self.job, self.program, self._all()) if self.job.keeps_clocks else {}
