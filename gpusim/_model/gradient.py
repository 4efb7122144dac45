"""Derivatives of expressions over cells, by the chain rule from the results back to the counts, with NumPy.

They serve as weights that may be rough, so a rounding counts as no change and a condition as constant. Values are
(point, cell), or broadcast to that. A derivative is (result, point, cell); that of a single value is summed over cells.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._expressions import BOOLEAN, NUMPY, REDUCTIONS, Node, Op, fold, walk
from .._expressions.distributions import with_means
from .cells.coupling import JOINS, Coupling
from .network import Network

if TYPE_CHECKING:
    import scipy.sparse

Values = dict[Node, np.ndarray]
_STEP = 1e-6  # of an argument, for a derivative by differences


def _applied(matrix: "scipy.sparse.sparray", values: np.ndarray) -> np.ndarray:
    values = np.broadcast_to(values, (*np.shape(values)[:-1], matrix.shape[1]))
    return np.asarray((matrix @ values.reshape(-1, matrix.shape[1]).T).T).reshape(values.shape)


def _slope(op: Op, args: list[np.ndarray], index: int) -> np.ndarray | float:
    if op in (Op.ADD, Op.FLOOR, Op.CEIL):
        return 1.0
    if op == Op.NEG:
        return -1.0
    if op == Op.MUL:
        return args[1 - index]
    step = _STEP * np.abs(args[index]) + _STEP**2
    above, below = (NUMPY[op](*args[:index], args[index] + side, *args[index + 1 :]) for side in (step, -step))
    slope = (above - below) / (2 * step)
    return np.where(np.isfinite(slope), slope, 0)


class Gradient:
    """Of `roots`, with respect to the leaves `by`. The leaves `given` have values that change, and no derivative."""

    def __init__(self, network: Network, roots: Sequence[Node], by: Sequence[Node], given: Collection[Node]) -> None:
        roots = [with_means(root) for root in roots]
        self.network, self.roots, self.by = network, roots, by
        changes = dict.fromkeys([*by, *given], True)
        self._depends = dict.fromkeys(given, False) | dict.fromkeys(by, True)
        for root in roots:
            fold(root, lambda _, args: any(args), changes)
            fold(root, lambda part, args: any(args) and part.op not in BOOLEAN, self._depends)
        self._parts = [part for part in walk(*roots) if part.args and changes.get(part)]
        needed = [*roots, *(arg for part in self._parts for arg in part.args)]
        self._fixed = {part: network.evaluate(part) for part in dict.fromkeys(needed) if not changes[part]}
        self._matrices = {part.value: self._matrix(part.value) for part in self._parts if part.op == Op.COUPLE}

    def _matrix(self, coupling: Coupling) -> "tuple[scipy.sparse.sparray, scipy.sparse.sparray]":
        """With its transpose."""
        import scipy.sparse

        entries, cells = coupling.entries(self.network.axes, self.network.matrices), self.network.cells
        matrix = scipy.sparse.csr_array((entries.weights[entries.indices()], entries.pairs()), (cells, cells))
        return matrix, matrix.T.tocsr()

    def values(self, leaves: Mapping[Node, np.ndarray]) -> Values:
        values = {**self._fixed, **leaves}
        for part in self._parts:
            args = [values[arg] for arg in part.args]
            if part.op in REDUCTIONS:
                spread = np.broadcast_to(args[0], (*np.shape(args[0])[:-1], self.network.cells))
                values[part] = JOINS[REDUCTIONS[part.op]](spread, axis=-1, keepdims=True)
            elif part.op == Op.COUPLE and part.value.join == Op.ADD:
                values[part] = _applied(self._matrices[part.value][0], args[0])
            elif part.op == Op.COUPLE:
                values[part] = part.value.apply(args[0], self.network.axes, self.network.matrices)
            else:
                values[part] = NUMPY[part.op](*args) * 1.0
        return values

    def pull(self, values: Values, seeds: Sequence[np.ndarray]) -> np.ndarray:
        """Given the derivative with respect to each root, return it with respect to each of `by`, on the first axis."""
        found: Values = {}

        def add(part: Node, derivative: np.ndarray) -> None:
            found[part] = found[part] + derivative if part in found else derivative

        for root, seed in zip(self.roots, seeds, strict=True):
            add(root, seed)
        for part in reversed(self._parts):
            if part not in found or not self._depends[part]:
                continue
            outer, args = found[part], [values[arg] for arg in part.args]
            if part.op in REDUCTIONS or part.op == Op.COUPLE:
                if part.op == Op.COUPLE:
                    inner, join = _applied(self._matrices[part.value][1], outer), part.value.join
                else:
                    inner, join = np.broadcast_to(outer.sum(-1, keepdims=True), outer.shape), REDUCTIONS[part.op]
                add(part.args[0], inner if join == Op.ADD else inner * (args[0] == values[part]))
                continue
            for index, arg in enumerate(part.args):
                if self._depends[arg]:
                    add(arg, outer * _slope(part.op, args, index))
        result = np.zeros((len(self.by), *seeds[0].shape))
        for row, leaf in zip(result, self.by, strict=True):
            row += found.get(leaf, 0)
        return result
