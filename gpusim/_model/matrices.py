"""Sparse matrices over one axis: contacts, commuting and mobility, from arrays, lattices or tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import ModelError, brief, check_choice
from .axes import PATCH, Axes, Axis
from .checks import Spec, check_flag, check_keys, number_array
from .tables import DESTINATIONS, FILE_KEYS, ORIGINS, Line, Table

SOURCE_KEYS = (
    *FILE_KEYS,
    "matrix",
    "links",
    "origin",
    "destination",
    "column",
    "transpose",
    "balance",
    "over",
    "repeats",
    "unknown",
)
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

    def row_sums(self) -> np.ndarray:
        return np.bincount(self.rows, self.values, self.size).astype(float)

    def transposed(self) -> "Matrix":
        return Matrix.of(self.size, self.columns, self.rows, self.values)

    def scaled(self, factors: np.ndarray | float) -> "Matrix":
        return Matrix.of(self.size, self.rows, self.columns, self.values * factors)

    def plus(self, other: "Matrix") -> "Matrix":
        parts = [(matrix.rows, matrix.columns, matrix.values) for matrix in (self, other)]
        return Matrix.of(self.size, *map(np.concatenate, zip(*parts, strict=True)))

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


def lattice_links(axis: Axis) -> Matrix:
    """Link each site to its nearest neighbours, with weight 1."""
    sites = np.arange(len(axis)).reshape(axis.lattice or -1)
    pairs = np.concatenate(
        [
            np.stack([line, np.roll(line, -1, 0)])[:, : None if axis.periodic and len(line) > 2 else -1].reshape(2, -1)
            for line in (np.moveaxis(sites, axis, 0) for axis in range(sites.ndim))
        ],
        axis=1,
    )
    return Matrix.of(len(axis), pairs.ravel(), pairs[::-1].ravel(), np.ones(pairs.size))


def _from_links(links: Sequence[tuple[object, object, float, str]], axis: Axis, spec: Spec) -> Matrix:
    adds_up = check_choice("`repeats`", spec.get("repeats", "refuse"), ("refuse", "sum")) == "sum"
    leaves_out = check_choice("`unknown`", spec.get("unknown", "refuse"), ("refuse", "ignore")) == "ignore"
    remedy = f' To leave out the rows with names outside the {axis.plural}, add unknown = "ignore".'
    entries: dict[tuple[int, int], float] = {}
    for origin, destination, value, place in links:
        if leaves_out and (axis.find(origin) is None or axis.find(destination) is None):
            continue
        pair = axis.index(origin, place, remedy), axis.index(destination, place, remedy)
        if pair in entries and not adds_up:
            raise ModelError(
                f'{place}: the pair {origin}, {destination} is repeated. To add up its rows, add repeats = "sum".'
            )
        if value < 0:
            raise ModelError(f"{place}: the flow {value:g} is negative. Give the reverse flow its own row.")
        entries[pair] = entries.get(pair, 0) + value
    if links and not entries:
        raise ModelError(
            f"{links[0][3]}: no row has two of the model's {axis.plural}. Check the columns and the names."
        )
    rows, columns = np.array(list(entries), np.int64).reshape(-1, 2).T
    return Matrix.of(len(axis), rows, columns, list(entries.values()))


def _from_long_table(table: Table, spec: Mapping[str, Any], axis: Axis) -> Matrix:
    origin = table.column(spec.get("origin"), ORIGINS, "origin")
    destination = table.column(spec.get("destination"), DESTINATIONS, "destination")
    usual = ("flow", "rate", "count", "amount", "commuters", "value", "weight")
    column = table.column(spec.get("column"), usual, "column", [origin, destination])
    values = table.numbers([(line, column) for line in table.lines])
    links = [
        (line.cells[origin], line.cells[destination], value, f"{table.path}, line {line.number}")
        for line, value in zip(table.lines, values, strict=True)
    ]
    return _from_links(links, axis, spec)


def _filled(line: Line) -> list[str]:
    return line.cells[: max(index for index, cell in enumerate(line.cells) if cell) + 1]


def _from_square_table(table: Table, axis: Axis) -> Matrix:
    size, header, lines = len(axis), table.header, table.lines

    def names_positions(line: Line) -> bool:
        return len({axis.find(cell) for cell in line.cells} - {None}) >= max(size - 1, 1)

    if len(lines) == size + 1 and names_positions(lines[0]):  # a header of numeric names
        header, lines = lines[0], lines[1:]
    labelled = sum(len(_filled(line)) > size for line in lines) > len(lines) / 2
    for line in lines:
        if (found := len(_filled(line)) - labelled) != size:
            raise table.fail(
                line,
                f"the row has {found} entries, but the model has {size} {axis.plural}. A matrix must be square; "
                "a long table needs the columns origin, destination and flow.",
            )
    if len(lines) != size:
        raise table.fail(lines[-1], f"the matrix has {len(lines)} rows, but the model has {size} {axis.plural}.")
    label = 0
    if labelled:  # the names may stand in any column
        hits = [len({axis.find(line.cells[index]) for line in lines} - {None}) for index in range(size + 1)]
        label = hits.index(max(hits))
    numeric = [index for index in range(size + labelled) if not (labelled and index == label)]
    rows = columns = None
    if labelled:
        rows = axis.permutation(
            [(line.cells[label], f"{table.path}, line {line.number}") for line in lines], str(table.path)
        )
    if header and (labelled or any(axis.find(cell) is not None for cell in header.cells)):
        names = _filled(header)
        names = [names[index] for index in numeric] if len(names) > size and labelled else names
        columns = axis.permutation([(name, f"{table.path}, line {header.number}") for name in names], str(table.path))
    if rows is None and columns is None:
        axis.check_positional(str(table.path))
    rows = rows or columns or list(range(size))
    values = np.reshape(table.numbers([(line, index) for line in lines for index in numeric]), (size, size))
    for row, _ in np.argwhere(values < 0):
        raise table.fail(lines[row], f"the entry {values[row].min():g} is negative. Flows and contacts are 0 or more.")
    return Matrix.of(size, np.repeat(rows, size), np.tile(columns or rows, size), values.ravel())


def _from_array(what: str, array: Any, axis: Axis) -> Matrix:
    size, sparse = len(axis), hasattr(array, "tocoo")
    array = array.to_pandas() if hasattr(array, "to_pandas") else array
    values: Any = array.tocoo() if sparse else number_array(what, array)
    if values.shape != (size, size):
        raise ModelError(f"{what} has shape {values.shape}, but {size} {axis.plural} need ({size}, {size}).")
    rows, columns = (values.row, values.col) if sparse else np.nonzero(values)
    weights = number_array(what, values.data) if sparse else values[rows, columns]
    if hasattr(array, "columns"):  # a DataFrame's labels say where its entries belong
        rows = np.array(axis.permutation([(name, what) for name in array.index], what))[rows]
        columns = np.array(axis.permutation([(name, what) for name in array.columns], what))[columns]
    else:
        axis.check_positional(what)
    if (weights < 0).any():
        raise ModelError(f"{what} has the negative entry {weights.min():g}. Flows and contacts are 0 or more.")
    return Matrix.of(size, rows, columns, weights)


def as_options(spec: object) -> Mapping[str, Any]:
    """A bare path or array is short for {file = ...} or {matrix = ...}."""
    return spec if isinstance(spec, Mapping) else {"file" if isinstance(spec, str | Path) else "matrix": spec}


def read_matrix(what: str, spec: Mapping[str, Any], axis: Axis, folder: Path) -> Matrix:
    sources = [key for key in ("file", "matrix", "links") if key in spec]
    if len(sources) > 1 or not (sources or axis.lattice):
        raise ModelError(f"{what} needs one of `file`, `matrix` and `links`, or patches that form a lattice.")
    if "file" in spec:
        table = Table(spec, folder)
        long = "origin" in spec or (table.find(ORIGINS) is not None and table.find(DESTINATIONS) is not None)
        matrix = _from_long_table(table, spec, axis) if long else _from_square_table(table, axis)
    elif "links" in spec:
        links = spec["links"]
        if not isinstance(links, list | tuple) or any(not isinstance(x, list | tuple) or len(x) != 3 for x in links):
            raise ModelError(f"{what} needs [origin, destination, value] triples as its links, not {brief(links)}.")
        values = number_array(what, [link[2] for link in links])
        if values.ndim != 1:
            raise ModelError(f"{what} needs one number as the value of each link.")
        matrix = _from_links([(a, b, value, what) for (a, b, _), value in zip(links, values, strict=True)], axis, spec)
    elif isinstance(spec.get("matrix"), str):
        check_choice("matrix by name", spec["matrix"], ["next"])
        matrix = Matrix.of(len(axis), np.arange(len(axis) - 1), np.arange(1, len(axis)), np.ones(len(axis) - 1))
        axis.check_positional(what)
    else:
        matrix = _from_array(what, spec["matrix"], axis) if sources else lattice_links(axis)
    if check_flag("transpose", spec.get("transpose", False)):
        matrix = matrix.transposed()
    if check_flag("balance", spec.get("balance", False)):
        matrix = matrix.plus(matrix.transposed()).scaled(0.5)
    return matrix


def axis_of(what: str, spec: Spec, axes: Axes) -> Axis:
    if "over" in spec:
        return axes.named(spec["over"], what)
    # A labelled array may say it: its dimensions are then named like (age, age_contacted).
    named = [name for name in axes.names if name in getattr(spec.get("matrix"), "dims", ())]
    if len(named) == 1 or len(axes) == 1:
        return axes[(named or axes.names)[0]]
    if PATCH not in axes.names:
        raise ModelError(f'{what} needs the axis that it acts on, as in over = "{axes.names[0]}".')
    return axes[PATCH]


def read_coupling(name: str, written: object, axes: Axes, folder: Path) -> tuple[Axis, Matrix]:
    what, spec = f"The matrix {name!r}", as_options(written)
    check_keys(what, spec, (*SOURCE_KEYS, "normalize"))
    axis = axis_of(what, spec, axes)
    matrix = read_matrix(what, spec, axis, folder)
    if "normalize" not in spec:
        return axis, matrix
    if check_choice("normalization", spec["normalize"], ("rows", "columns")) == "rows":
        return axis, matrix.scaled(1 / matrix.row_sums()[matrix.rows])
    return axis, matrix.scaled(1 / matrix.transposed().row_sums()[matrix.columns])
