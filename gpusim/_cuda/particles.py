"""A filter's particles on a GPU. They are resampled there, and only statistics come back."""

from types import ModuleType

import numpy as np

from .._program.code import Fault, Program
from .state import Launcher


class CudaParticles:
    """Build and use this with its device current."""

    def __init__(self, cupy: ModuleType, launcher: Launcher, program: Program) -> None:
        self.arrays, self._launcher, self._lanes = cupy, launcher, launcher.batch.lanes
        self.values = launcher.arrays["results"].reshape(program.width, self._lanes)
        self._own_rows = [row.position for row in program.code.own_rows]

    def advance(self, stop: int) -> Fault | None:
        return self._launcher.run_until(stop)

    def _by_lane(self, name: str) -> np.ndarray:
        """A view of a space, as (row, lane, thread of a split path)."""
        layout, space = self._launcher.layout, self._launcher.arrays[name]
        if layout.has_teams:
            return space.reshape(self._lanes, -1, 1).transpose(1, 0, 2)
        return space.reshape(-1, self._launcher.stride // layout.pitch, layout.pitch)[:, : self._lanes]

    def resample(self, ancestors: np.ndarray) -> None:
        for name, own_rows in (("reals", []), ("wides", self._own_rows)):
            rows = self._by_lane(name)
            inherited = rows.take(ancestors, axis=1)
            for row in own_rows:
                inherited[row] = rows[row]
            rows[...] = inherited

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return np.asarray(self.arrays.asnumpy(array))
