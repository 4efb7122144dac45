"""A batch's solutions of the ODE, as a `State`."""

import contextlib

import numpy as np

from ..._program.code import FAULT, FAULT_CELL, FAULT_VALUE, FIXED_ROWS, NOW
from ..._program.ode.equations import Equations
from ..._program.program import Fault, Program
from ..._state import Batch, State
from . import solving
from .stack import CancelledError, Stack

# Lanes that share a solver. They share its calls from Python, but each takes the steps that any of them needs.
_STACKED = 128
_STACKED_IF_WATCHED = 32  # an event in one lane makes all start afresh
_MOST_STACKED_UNKNOWNS = 32  # with more, a lane's own work outweighs a call, and a band costs twice a full Jacobian


def stack_size(equations: Equations) -> int:
    if len(equations.places) > _MOST_STACKED_UNKNOWNS:
        return 1
    return _STACKED_IF_WATCHED if len(equations.gauge_places) else _STACKED


class OdeState(State):
    arrays = np

    def __init__(self, program: Program, batch: Batch) -> None:
        super().__init__(program, batch)
        assert program.equations is not None
        self.equations = program.equations
        self.outputs = np.full((program.settings["outputs"], program.width, batch.lanes), np.nan)
        self.memory = np.zeros((batch.lanes, self.equations.size))
        self.memory[:, self.equations.space_starts["varied"] :] = batch.varied.reshape(-1, batch.lanes).T
        size = stack_size(self.equations)
        lanes = range(batch.lanes)
        self._stacks = [Stack(program, batch, self.memory, self.outputs, lanes[k : k + size]) for k in lanes[::size]]

    def advance(self, stop: int) -> Fault | None:
        with contextlib.suppress(CancelledError):
            self._stacks = [part for stack in self._stacks for part in solving.advance(stack, stop)]
        return next(iter(self.faults()), None)

    def faults(self) -> list[Fault]:
        """A lane with a fault stays where it met that, and the others go on."""
        found = []
        for lane in np.flatnonzero(self.memory[:, FAULT.position]).tolist():
            code, cell, value = (self.memory[lane, row.position] for row in (FAULT, FAULT_CELL, FAULT_VALUE))
            found.append(Fault(lane, int(code), int(cell), value, self._view(NOW)[0, lane]))
        return found

    def to_device(self, array: np.ndarray) -> np.ndarray:
        return array

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array

    def _rows(self, space: str, by_cell: bool) -> np.ndarray:
        code = self.program.code
        cells = self.equations.cells if by_cell else 1
        first = self.equations.space_starts[space] + (code.single_rows[space] if by_cell else 0)
        if space == "real":
            first += 0 if by_cell else FIXED_ROWS["real"]
            count = code.counted_rows
        else:
            count = code.cell_rows[space] if by_cell else code.single_rows[space]
        return self.memory[:, first : first + count * cells].T.reshape(count, cells, self.batch.lanes)

    def _arrays(self) -> np.ndarray:
        return np.empty((0, self.equations.cells, 0, self.batch.lanes))
