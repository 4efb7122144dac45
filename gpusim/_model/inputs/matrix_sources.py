"""Reads a matrix in any form: a long or a square table, links, an array, a graph, or a lattice's neighbours."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import ModelError, brief, check_choice
from ..cells.axes import Axes, Axis
from ..cells.matrices import Matrix
from ..checks import Spec, check_flag, check_keys, number_array, refuse_keys
from .labels import are_positions
from .table_reader import FILE_KEYS, PATCH, TableReader, adds_up_repeats, ignores_unknown
from .tables import DESTINATIONS, ORIGINS, Table, is_number

SOURCE_KEYS = (*FILE_KEYS, "matrix", "links", "origin", "destination", "transpose", "balance", "over")
_AMOUNTS = ("flow", "rate", "count", "amount", "commuters", "value", "weight")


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


def _from_entries(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, axis: Axis, spec: Spec, place: Callable[[int], str]
) -> Matrix:
    keys = rows.astype(np.int64) * len(axis) + columns
    order = np.argsort(keys, kind="stable")
    repeated = order[1:][np.diff(keys[order]) == 0]
    if len(repeated) and not adds_up_repeats(spec):
        entry = int(repeated.min())
        pair = f"{axis.labels[rows[entry]]}, {axis.labels[columns[entry]]}"
        raise ModelError(f'{place(entry)}: the pair {pair} is repeated. To add up its rows, add repeats = "sum".')
    for entry in np.flatnonzero(values < 0)[:1].tolist():
        raise ModelError(f"{place(entry)}: the flow {values[entry]:g} is negative. Give the reverse flow its own row.")
    return Matrix.of(len(axis), rows, columns, values)


def _from_links(what: str, links: object, axis: Axis, spec: Spec) -> Matrix:
    if not isinstance(links, list | tuple) or any(not isinstance(x, list | tuple) or len(x) != 3 for x in links):
        raise ModelError(f"{what} needs [origin, destination, value] triples as its links, not {brief(links)}.")
    if ignores_unknown(spec) and links:
        links = [link for link in links if axis.find(link[0]) is not None and axis.find(link[1]) is not None]
        if not links:
            raise ModelError(f"{what}: no link has two of the model's {axis.plural}. Check the names.")
    values = number_array(what, [link[2] for link in links])
    if values.ndim != 1:
        raise ModelError(f"{what} needs one number as the value of each link.")
    remedy = f' To leave out the links with names outside the {axis.plural}, add unknown = "ignore".'
    rows, columns = (np.array([axis.index(link[end], what, remedy) for link in links], np.int64) for end in (0, 1))
    return _from_entries(rows, columns, values, axis, spec, lambda _: what)


def _from_graph(what: str, graph: Any, axis: Axis, spec: Spec) -> Matrix:
    """Of networkx, which is not imported. An edge weighs 1 unless it has a "weight", or the attribute `column`."""
    name = spec.get("column", "weight")
    links = list(graph.edges(data=name, default=None if "column" in spec else 1))
    for origin, destination, _ in (link for link in links if link[2] is None):
        raise ModelError(f"{what}: the edge {origin}, {destination} has no {name!r}. Add it, or drop `column`.")
    if not graph.is_directed():
        links += [(destination, origin, value) for origin, destination, value in links if origin != destination]
    if axis.lattice and links and isinstance(links[0][0], tuple):
        links = [(*(np.ravel_multi_index(end, axis.lattice) for end in link[:2]), link[2]) for link in links]
    return _from_links(what, links, axis, {**spec, "repeats": "sum"} if graph.is_multigraph() else spec)


def _from_long_table(reader: TableReader, axis: Axis) -> Matrix:
    spec = reader.spec
    ends = [reader.column("origin", ORIGINS), reader.column("destination", DESTINATIONS)]
    reader.refuse_rivals(_AMOUNTS)
    amounts = reader.column("column", _AMOUNTS, numeric=True)
    reader.leave_out_unknown((end, axis) for end in ends)
    (values,) = reader.amounts([amounts], counts=spec.get("kind") == "counts")
    rows, columns = (reader.positions(end, axis) for end in ends)
    if "column" not in spec:
        reader.warn_of_unread_amounts()
    reader.check_sums(rows.astype(np.int64) * len(axis) + columns, [values])
    return _from_entries(rows, columns, values, axis, spec, reader.table.place)


def _names_positions(labels: Sequence[object], axis: Axis) -> bool:
    return len({axis.find(label) for label in labels} - {None}) >= max(len(axis) - 1, 1)


def _follows_row_numbers(table: Table, axis: Axis) -> bool:
    """Whether the second column has the names of a square table's rows, and the first only numbers them."""
    first, second, *_ = table.columns
    if first.heading or not first.numbers_its_rows or axis.find(second.heading) is not None:
        return False
    are_entries = is_number(second.texts[0]) and not _names_positions(table.headings[2:], axis)
    return _names_positions(second.texts, axis) and not are_entries


def _order_of(labels: Sequence[tuple[object, str]], axis: Axis, source: str) -> list[int] | None:
    """None for labels that only number the rows or the columns."""
    names = [label for label, _ in labels]
    if are_positions(names) and any(axis.find(name) is None for name in names):
        return None
    return axis.permutation(labels, source)


def _leave_out_of_square(reader: TableReader, axis: Axis) -> None:
    """The rows and columns of places that the user has said to leave out."""
    table = reader.table
    if _names_positions(table.columns[0].texts, axis) and _names_positions(table.headings[1:], axis):
        reader.leave_out_unknown([(0, axis)])
        first, *others = table.columns
        table.columns = [first, *(x for x in others if not (x.heading and reader.is_left_out(x.heading, axis)))]


def _from_square_table(reader: TableReader, axis: Axis) -> Matrix:
    table, size = reader.table, len(axis)
    long_keys = ("column", "destination", "repeats", "keep")
    refuse_keys(table.source, reader.spec, long_keys, "the table is read as square. A long one needs its `origin`")
    top = [cell for cell in table.row(0) if cell]
    has_a_corner = not table.columns[0].cell(0) and len(table.columns) > 1
    is_a_header = len(table) == size + 1 and (_names_positions(top, axis) or are_positions(top))
    if len(table) > 1 and (is_a_header or (has_a_corner and table.header_line is None)):  # of numeric names
        table.take_header(0)
    if len(table.columns) > 1 and _follows_row_numbers(table, axis):
        del table.columns[0]
    _leave_out_of_square(reader, axis)
    widths = np.max([(index + 1) * column.is_filled for index, column in enumerate(table.columns)], axis=0)
    labelled = bool((widths > size).mean() > 0.5)
    for row in np.flatnonzero(widths - labelled != size)[:1].tolist():
        raise table.fail(
            row,
            f"the row has {widths[row] - labelled} entries, but the model has {size} {axis.plural}. A matrix must be "
            'square, unless it has labels and unknown = "ignore". A long table needs origin, destination and flow.',
        )
    if len(table) != size:
        raise table.fail(-1, f"the matrix has {len(table)} rows, but the model has {size} {axis.plural}.")
    label = rows = columns = None
    if labelled:  # the names may stand in any column
        hits = [len({axis.find(text) for text in column.texts} - {None}) for column in table.columns[: size + 1]]
        is_numbered = not table.headings[0] and are_positions(table.columns[0].texts)
        label = 0 if is_numbered else hits.index(max(hits))
        rows = _order_of(
            [(table.columns[label].cell(row), table.place(row)) for row in range(size)], axis, table.source
        )
    numeric = [index for index in range(size + labelled) if index != label]
    if any(table.headings) and (labelled or any(axis.find(text) is not None for text in table.headings)):
        names = table.headings[: max(index for index, text in enumerate(table.headings) if text) + 1]
        names = [names[index] for index in numeric] if len(names) > size and labelled else names
        columns = _order_of([(name, table.place()) for name in names], axis, table.source)
    if rows is None and columns is None:
        axis.check_positional(table.source)
    rows = rows or columns or list(range(size))
    values = reader.amounts(numeric, counts=reader.spec.get("kind") == "counts").T
    for row, _ in np.argwhere(values < 0):
        raise table.fail(row, f"the entry {values[row].min():g} is negative. Flows and contacts are 0 or more.")
    return Matrix.of(size, np.repeat(rows, size), np.tile(columns or rows, size), values.ravel())


def _from_array(what: str, array: Any, axis: Axis) -> Matrix:
    size, sparse = len(axis), hasattr(array, "tocoo")
    array = array.to_pandas() if hasattr(array, "to_pandas") else array
    values: Any = array.tocoo() if sparse else number_array(what, array)
    if values.shape != (size, size):
        raise ModelError(f"{what} has shape {values.shape}, but {size} {axis.plural} need ({size}, {size}).")
    rows, columns = (values.row, values.col) if sparse else np.nonzero(values)
    weights = number_array(what, values.data) if sparse else values[rows, columns]
    orders: list[list[int] | None] = [None, None]
    if hasattr(array, "columns"):  # a DataFrame's labels say where its entries belong
        orders = [_order_of([(name, what) for name in names], axis, what) for names in (array.index, array.columns)]
    if order := orders[0] or orders[1]:
        rows, columns = np.array(order)[rows], np.array(orders[1] or order)[columns]
    else:
        axis.check_positional(what)
    if (weights < 0).any():
        raise ModelError(f"{what} has the negative entry {weights.min():g}. Flows and contacts are 0 or more.")
    return Matrix.of(size, rows, columns, weights)


def as_options(spec: object) -> Mapping[str, Any]:
    """A bare path or array is short for {file = ...} or {matrix = ...}."""
    return spec if isinstance(spec, Mapping) else {"file" if isinstance(spec, str | Path) else "matrix": spec}


def _refuse_keys_of_tables(what: str, spec: Spec) -> None:
    """For a matrix with no `file`. Links and graphs share a few keys with long tables."""
    shared: tuple[str, ...] = ()
    if "links" in spec:
        shared = ("unknown", "repeats")
    elif hasattr(spec.get("matrix"), "is_multigraph"):
        shared = ("unknown", "repeats", "column")
    keys = [key for key in (*FILE_KEYS, "origin", "destination") if key not in shared]
    refuse_keys(what, spec, keys, "it is for a table, given as `file`")


def read_matrix(what: str, spec: Mapping[str, Any], axis: Axis, folder: Path) -> Matrix:
    sources = [key for key in ("file", "matrix", "links") if key in spec]
    if len(sources) > 1 or not (sources or axis.lattice):
        raise ModelError(f"{what} needs one of `file`, `matrix` and `links`, or patches that form a lattice.")
    if "file" not in spec:
        _refuse_keys_of_tables(what, spec)
    if "file" in spec:
        reader = TableReader(spec, folder, what=what, axes=[axis])
        is_long = "origin" in spec or (reader.find(ORIGINS) is not None and reader.find(DESTINATIONS) is not None)
        matrix = _from_long_table(reader, axis) if is_long else _from_square_table(reader, axis)
    elif "links" in spec:
        matrix = _from_links(what, spec["links"], axis, spec)
    elif hasattr(spec.get("matrix"), "is_multigraph"):
        matrix = _from_graph(what, spec["matrix"], axis, spec)
    elif isinstance(spec.get("matrix"), str):
        check_choice("matrix by name", spec["matrix"], ["next"])
        matrix = Matrix.of(len(axis), np.arange(len(axis) - 1), np.arange(1, len(axis)), np.ones(len(axis) - 1))
        axis.check_positional(what)
    else:
        matrix = _from_array(what, spec["matrix"], axis) if sources else lattice_links(axis)
    if check_flag("transpose", spec.get("transpose", False)):
        matrix = matrix.transposed()
    if check_flag("balance", spec.get("balance", False)):
        matrix = matrix.balanced()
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
