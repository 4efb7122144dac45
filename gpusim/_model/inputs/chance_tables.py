"""The chances of 0, 1, 2, … that `Table(name)` takes from a parameter: a list, or a file."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..._errors import ModelError
from ..._expressions.distributions import MAX_TABLE, TABLE_ROUNDING
from ..checks import check_keys, number_array
from .table_reader import TableReader

_DAYS = ("day", "days", "delay", "wait", "lag", "time", "t", "x")
_CHANCES = ("probability", "chance", "p", "prob", "pmf", "share", "fraction", "proportion", "value")


def _without_days(reader: TableReader, column: int) -> np.ndarray:
    """Row names from 1, as R writes them, cannot be told from days that had no heading."""
    table = reader.table
    for index in reader.row_numbers if "column" not in reader.spec else ():
        if table.columns[index].texts != [str(row) for row in range(len(table))]:
            raise table.fail(
                None,
                "the column with no heading may hold days, or only number the rows. Head it 'day', or give "
                f"column = {table.headings[column]!r} to count the days from 0.",
            )
    return reader.amounts([column]).ravel()


def _from_file(name: str, what: str, spec: Mapping[str, object], folder: Path) -> np.ndarray:
    """One column of chances, from 0 on. Or two, of which the first has the days; those that it leaves out have none."""
    check_keys(what, spec, ("file", "sheet", "column", "encoding", "rows", "ignore", "decimal"))
    reader = TableReader(spec, folder, (*_DAYS, *_CHANCES, name), what)
    table = reader.table
    # Remarks are passed over. A column with a usual heading is read, so that any fault in it is named.
    usual = (reader.find(_DAYS), reader.find((name, *_CHANCES)))
    numeric = [index for index in reader.unread if table.columns[index].has_numbers or index in usual] or reader.unread
    if len(numeric) == 1:
        return _without_days(reader, reader.named(spec["column"], "column") if "column" in spec else numeric[0])
    if table.header_line is None and table.columns[0].texts == [str(row + 1) for row in range(len(table))]:
        raise table.fail(0, "the first column may hold days, or only number the rows. Head it 'day', or remove it.")
    by_day = reader.find(_DAYS)
    is_plain = len(numeric) == 2 and "column" not in spec
    if by_day is None and not is_plain:
        raise table.fail(None, "it needs a column of days. Head one 'day'.")
    by_day = reader.claim(numeric[0] if by_day is None else by_day)
    if is_plain:
        column = next(index for index in numeric if index != by_day)
    else:
        if reader.find([name]) is None:
            reader.refuse_rivals(_CHANCES)
        column = reader.column("column", (name, *_CHANCES), numeric=True)
    days = table.numbers([by_day]).ravel()
    chances = reader.amounts([column]).ravel()
    for row in np.flatnonzero((days < 0) | (days % 1 != 0) | (days >= MAX_TABLE)).tolist():
        raise table.fail(row, f"{days[row]:g} is no whole number of days from 0 to {MAX_TABLE - 1}.")
    if len(set(days.tolist())) < len(days):
        raise table.fail(None, "a day is listed twice. Keep one row for each, or choose rows with `rows`.")
    return np.bincount(days.astype(int), chances)


def read_chances(name: str, spec: object, folder: Path) -> list[float]:
    what = f"The table {name!r}"
    if isinstance(spec, str | Path):
        spec = {"file": spec}
    if isinstance(spec, Mapping) and "file" in spec:
        chances = _from_file(name, what, spec, folder)
    else:
        chances = number_array(what, spec)
    if chances.ndim != 1 or not 1 <= len(chances) <= MAX_TABLE:
        raise ModelError(f"{what} must be a list of the chances of 0, 1, 2, …, with at most {MAX_TABLE} of them.")
    if (chances < 0).any() or abs(chances.sum() - 1) > TABLE_ROUNDING:
        raise ModelError(
            f"{what} has chances that add up to {chances.sum():.4g}. None may be negative, and they must add up to 1: "
            "divide counts or percentages by their total."
        )
    return [float(chance) for chance in chances]
