"""The slowest mode of the drift's Jacobian. An eigenvalue of 0 is a conserved total, and is no mode.

Counts that all sway each other form a block, and the eigenvalues are those of the blocks. Taking each alone keeps a
slow one clear of a fast one's rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .drift import Jacobians

_ROUNDING = 1e-13  # of a block's largest entry: some hundreds of times that of a double
_LARGEST_DENSE = 512  # counts in a block; all its eigenvalues then take a third of a second
_SHIFT = 1e-7  # of a larger block's largest entry. Its square is still above a double's rounding.
_MOST_NAMED = 3


class Mode(NamedTuple):
    time: float  # in which it changes by a factor of e
    name: str


NO_MODE = Mode(0.0, "")


def _times(eigenvalues: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """An oscillation that decays does so by its real part. One that grows is cut short by the model, in a few turns."""
    speeds = np.where(eigenvalues.real < -_ROUNDING * largest, -eigenvalues.real, np.abs(eigenvalues))
    return np.where(speeds > _ROUNDING * largest, 1 / speeds.clip(1e-300), 0)


def _slowest_of_dense(matrices: np.ndarray) -> tuple[float, np.ndarray]:
    """Return its time and eigenvector."""
    largest = np.abs(matrices).max(axis=(1, 2))
    times = _times(np.linalg.eigvals(matrices), largest[:, None]).max(axis=1)
    group = int(times.argmax())
    eigenvalues, vectors = np.linalg.eig(matrices[group])
    which = int(_times(eigenvalues, largest[group]).argmax())
    return float(times[group]), vectors[:, which]


def _slowest_of_sparse(jacobians: Jacobians, group: int, block: np.ndarray, size: int) -> tuple[float, np.ndarray]:
    """J (J − σ)⁻² has the eigenvalues λ / (λ − σ)²: 0 for each conserved total, and largest for the λ nearest to 0."""
    import scipy.sparse.linalg

    entries = jacobians.values[group], (jacobians.rows, jacobians.columns)
    matrix = scipy.sparse.csr_array(entries, (size, size))[block][:, block]
    largest = np.abs(matrix).max()
    if not largest:
        return 0.0, np.ones(len(block))
    solve = scipy.sparse.linalg.splu((matrix - _SHIFT * largest * scipy.sparse.eye_array(len(block))).tocsc()).solve
    operator = scipy.sparse.linalg.LinearOperator(matrix.shape, lambda x: solve(solve(matrix @ x)), dtype=float)
    first = np.random.default_rng(0).standard_normal(len(block))
    vector = scipy.sparse.linalg.eigs(operator, 1, v0=first, tol=1e-2)[1][:, 0]
    eigenvalue = vector.conj() @ (matrix @ vector)
    return float(_times(eigenvalue, largest)), vector


def _blocks(jacobians: Jacobians, matters: np.ndarray) -> list[np.ndarray]:
    import scipy.sparse.csgraph

    kept = jacobians.values.any(axis=0) & matters[jacobians.rows] & matters[jacobians.columns]
    entries = np.ones(kept.sum()), (jacobians.rows[kept], jacobians.columns[kept])
    graph = scipy.sparse.csr_array(entries, (len(matters),) * 2)
    labels = scipy.sparse.csgraph.connected_components(graph, connection="strong")[1]
    moving = np.unique(jacobians.rows[kept])
    moving = moving[np.argsort(labels[moving], kind="stable")]
    return np.split(moving, np.flatnonzero(np.diff(labels[moving])) + 1) if len(moving) else []


def names_along(vector: np.ndarray, counts: np.ndarray, name_of: Callable[[int], str]) -> str:
    """The counts that have the largest parts in it."""
    sizes = np.abs(vector)
    large = [index for index in np.argsort(-sizes.round(12), kind="stable") if sizes[index] >= sizes.max() / 4]
    names = ", ".join(name_of(int(counts[index])) for index in sorted(large[:_MOST_NAMED]))
    return names + (f" and {len(large) - _MOST_NAMED:,} more" if len(large) > _MOST_NAMED else "")


def slowest_mode(jacobians: Jacobians, matters: np.ndarray, name_of: Callable[[int], str]) -> Mode:
    """Over all groups, among the counts for which `matters` holds."""
    jacobians = jacobians._replace(values=np.unique(jacobians.values, axis=0))
    slowest = NO_MODE
    for block in _blocks(jacobians, matters):
        if len(block) <= _LARGEST_DENSE:
            found = [_slowest_of_dense(jacobians.dense(block, len(matters)))]
        else:
            found = [
                _slowest_of_sparse(jacobians, group, block, len(matters)) for group in range(len(jacobians.values))
            ]
        for time, vector in found:
            if time > slowest.time:
                slowest = Mode(time, names_along(vector, block, name_of))
    return slowest
