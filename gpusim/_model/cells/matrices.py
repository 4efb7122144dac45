"""Sparse matrices over one axis, for mobility and for coupling rates."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import scipy.sparse
from numpy.typing import ArrayLike

from .axes import Axis

_FEW_VECTORS = 32  # a loop over so many is quicker than importing SciPy's sparse matrices


@dataclass(frozen=True, eq=False)
class Matrix:
    """Entries above 0, sorted by row and then by column."""

    size: int
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, size: int, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> "Matrix":
        """Build from triples; repeats add up."""
        keys, inverse = np.unique(
            np.asarray(rows, np.int64) * size + np.asarray(columns, np.int64), return_inverse=True
        )
        sums = np.bincount(inverse, values, len(keys)).astype(float)
        return cls(size, keys[sums > 0] // size, keys[sums > 0] % size, sums[sums > 0])

    @property
    def starts(self) -> np.ndarray:
        return np.searchsorted(self.rows, np.arange(self.size + 1))

    def sparse(self) -> "scipy.sparse.csr_array":
        import scipy.sparse

        return scipy.sparse.csr_array((self.values, (self.rows, self.columns)), (self.size, self.size))

    def row_sums(self) -> np.ndarray:
        return np.bincount(self.rows, self.values, self.size).astype(float)

    def transposed(self) -> "Matrix":
        return Matrix.of(self.size, self.columns, self.rows, self.values)

    def scaled(self, factors: np.ndarray | float) -> "Matrix":
        return Matrix.of(self.size, self.rows, self.columns, self.values * factors)

    def plus(self, other: "Matrix") -> "Matrix":
        parts = [(matrix.rows, matrix.columns, matrix.values) for matrix in (self, other)]
        return Matrix.of(self.size, *map(np.concatenate, zip(*parts, strict=True)))

    def balanced(self) -> "Matrix":
        """Each entry averaged with its reverse."""
        return self.plus(self.transposed()).scaled(0.5)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply each vector along the last axis."""
        vectors = np.broadcast_to(vectors, (*np.shape(vectors)[:-1], self.size))
        flat = vectors.reshape(-1, self.size)
        if len(flat) > _FEW_VECTORS:
            import scipy.sparse

            sparse = scipy.sparse.csr_array((self.values, (self.rows, self.columns)), (self.size, self.size))
            return np.asarray((sparse @ flat.T).T).reshape(vectors.shape)
        products = [np.bincount(self.rows, self.values * vector[self.columns], self.size) for vector in flat]
        return np.reshape(products, vectors.shape).astype(float)

    def to_spec(self, axis: Axis) -> dict[str, Any]:
        triples = zip(self.rows.tolist(), self.columns.tolist(), self.values.tolist(), strict=True)
        return {"links": [[axis.labels[row], axis.labels[column], value] for row, column, value in triples]}
