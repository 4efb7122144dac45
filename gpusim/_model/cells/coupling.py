"""What one cell reads from others. Matrices, reductions along an axis and indexing are all of this one kind."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ..._expressions import Op
from .axes import Axes, Names
from .matrices import Matrix

Positions = tuple[tuple[str, int], ...]  # (axis, index along it)
JOINS: dict[Op, Callable[..., np.ndarray]] = {Op.ADD: np.sum, Op.MIN: np.min, Op.MAX: np.max}


def mask(axes: Axes, positions: Positions) -> np.ndarray:
    """Whether each cell is at all of these positions."""
    return np.all([np.ones(axes.cells, bool), *(axes.positions(name) == index for name, index in positions)], axis=0)


class Entries(NamedTuple):
    """Cell c joins weights[e] × the value in the cell bases[c] + columns[e] × stride, for e from firsts[c] to lasts[c].

    So a matrix over one axis is stored once, however many cells the other axes make.
    """

    firsts: np.ndarray
    lasts: np.ndarray
    bases: np.ndarray
    stride: int
    columns: np.ndarray
    weights: np.ndarray

    def indices(self) -> np.ndarray:
        """The entries of each cell in turn."""
        lengths = self.lasts - self.firsts
        return np.asarray(np.arange(lengths.sum()) + np.repeat(self.firsts - np.cumsum(lengths) + lengths, lengths))

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """For each of `indices`, the cell that reads, and the cell that it reads."""
        readers = np.repeat(np.arange(len(self.firsts)), self.lasts - self.firsts)
        return readers, self.bases[readers] + self.columns[self.indices()] * self.stride


class Coupling(NamedTuple):
    axis: str | None = None  # joins the values along this axis; with none, it copies one
    join: Op = Op.ADD
    matrix: str | None = None  # weighs them by this matrix
    transposed: bool = False
    at: Positions = ()  # where it copies from
    only_first: Names = ()  # the result does not vary along these axes, so it is needed only at their first positions

    def _matrix(self, matrices: Mapping[str, Matrix]) -> Matrix:
        assert self.matrix is not None
        return matrices[self.matrix].transposed() if self.transposed else matrices[self.matrix]

    def _sources(self, axes: Axes, at: Positions) -> np.ndarray:
        return np.arange(axes.cells) + sum((index - axes.positions(name)) * axes.stride(name) for name, index in at)

    def entries(self, axes: Axes, matrices: Mapping[str, Matrix]) -> Entries:
        zeros = np.zeros(axes.cells, int)
        if self.axis is None:
            return Entries(zeros, zeros + 1, self._sources(axes, self.at), 0, np.zeros(1, int), np.ones(1))
        size = len(axes[self.axis])
        firsts, lasts, columns, weights = zeros, zeros + size, np.arange(size), np.ones(size)
        if self.matrix is not None:
            matrix, rows = self._matrix(matrices), axes.positions(self.axis)
            firsts, lasts, columns, weights = (
                matrix.starts[rows],
                matrix.starts[rows + 1],
                matrix.columns,
                matrix.values,
            )
        lasts = np.where(mask(axes, tuple((name, 0) for name in self.only_first)), lasts, firsts)
        return Entries(firsts, lasts, self._sources(axes, ((self.axis, 0),)), axes.stride(self.axis), columns, weights)

    def apply(self, values: np.ndarray, axes: Axes, matrices: Mapping[str, Matrix]) -> np.ndarray:
        """With NumPy, on values that have the cells on their last axis."""
        values = np.broadcast_to(values, (*np.shape(values)[:-1], axes.cells))
        if self.axis is None:
            return values[..., self._sources(axes, self.at)]
        grid, position = values.reshape(*values.shape[:-1], *axes.shape), axes.names.index(self.axis) - len(axes)
        if self.matrix is None:
            joined = JOINS[self.join](grid, axis=position, keepdims=True)
        else:
            joined = np.moveaxis(self._matrix(matrices).times(np.moveaxis(grid, position, -1)), -1, position)
        return np.broadcast_to(joined, grid.shape).reshape(values.shape)
