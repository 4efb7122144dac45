"""A table of reports, from a file or from memory, as headings and columns that know where each cell came from."""

import math
import numbers
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, cast

import numpy as np

from .._errors import ModelError, brief
from .._model.checks import Spec, check_keys
from .._model.tables import FILE_KEYS, Table

if TYPE_CHECKING:
    import pandas
    import xarray

_GAPS = {"", "na", "n/a", "#n/a", "nan", "<na>", "null", "none", "missing", "-", "–", "—", ".", "..", "?"}


class Sheet(Protocol):
    headings: list[str]  # one that is empty heads row numbers, or nothing

    def place(self, row: int | None = None) -> str:
        """For a message. With no row it is the header's."""

    def cells(self, column: int) -> list[object]: ...

    def numbers(self, columns: list[int]) -> np.ndarray:
        """As (column, row), with NaN for a gap."""


def is_gap(cell: object) -> bool:
    return str(cell).strip().casefold() in _GAPS or str(cell) == "NaT"


class FileSheet:
    def __init__(self, spec: Spec, keys: Collection[str]) -> None:
        self._table = table = Table(spec, Path(), list(keys))
        self.headings = table.check_widths().cells
        for line in table.lines:
            if table.is_spaced and len(self.headings) > 2 and not all(line.cells):
                raise table.fail(line, "a cell is missing, and spaces cannot show which. Write NA for a gap.")

    def place(self, row: int | None = None) -> str:
        return self._table.place(self._table.check_widths() if row is None else self._table.lines[row])

    def cells(self, column: int) -> list[object]:
        return [line.cells[column] for line in self._table.lines]

    def numbers(self, columns: list[int]) -> np.ndarray:
        cells = [(line, column) for column in columns for line in self._table.lines]
        filled = [not is_gap(line.cells[column]) for line, column in cells]
        values = np.full(len(cells), np.nan)
        values[filled] = self._table.numbers([cell for cell, kept in zip(cells, filled, strict=True) if kept])
        return values.reshape(len(columns), -1)


class FrameSheet:
    def __init__(self, frame: "pandas.DataFrame") -> None:
        if frame.index.name is None and frame.index.dtype.kind == "M":
            frame = frame.rename_axis("date")
        named = [name for name in frame.index.names if name is not None and name not in frame.columns]
        self._frame = frame.reset_index(named) if named else frame
        # "Unnamed: 0" is what pandas calls the row numbers that it has written itself.
        self.headings = ["" if str(name).startswith("Unnamed: ") else str(name) for name in self._frame.columns]

    def place(self, row: int | None = None) -> str:
        return "The reports" if row is None else f"The reports, row {row} (from 0)"

    def cells(self, column: int) -> list[object]:
        return list(self._frame.iloc[:, column].tolist())

    def _number(self, cell: object, row: int) -> float:
        if is_gap(cell):
            return math.nan
        try:
            value = float(cell) if isinstance(cell, numbers.Real | str) else math.nan
        except (ValueError, OverflowError):
            value = math.nan
        if not math.isfinite(value):
            raise ModelError(f"{self.place(row)}: expected a number, found {brief(cell)}. Leave a gap empty.")
        return value

    def numbers(self, columns: list[int]) -> np.ndarray:
        return np.array([[self._number(x, row) for row, x in enumerate(self.cells(column))] for column in columns])


def _from_dataset(dataset: "xarray.Dataset", observations: Collection[str]) -> "pandas.DataFrame":
    """One path of `simulate` serves as it is, with its species left out."""
    if dataset.sizes.get("trajectory", 1) > 1:
        raise ModelError("The reports have several paths. Choose one, as in paths.isel(trajectory=0).")
    if "gpusim_version" in dataset.attrs and (names := [name for name in dataset.data_vars if name in observations]):
        dataset = dataset[names]
    dataset = dataset.isel(trajectory=0) if "trajectory" in dataset.dims else dataset
    return dataset.reset_coords(drop=True).to_dataframe()


def open_sheet(source: object, keys: Collection[str], observations: Collection[str]) -> Sheet:
    """`keys` are the headings of time."""
    if isinstance(source, str | os.PathLike):
        source = {"file": Path(source)}
    if isinstance(source, Mapping) and "file" in source:
        check_keys("the reports", source, (*FILE_KEYS, "columns", "day_first"))
        return FileSheet(source, keys)
    import pandas
    import xarray

    if isinstance(source, xarray.DataArray):
        source = source.to_dataset(name=source.name or next(iter(observations)))
    if isinstance(source, xarray.Dataset):
        source = _from_dataset(source, observations)
    if isinstance(source, pandas.Series):
        source = source.to_frame(source.name or next(iter(observations)))
    if isinstance(source, Mapping):
        try:
            source = pandas.DataFrame(cast("dict[str, object]", source))
        except (ValueError, TypeError) as error:
            raise ModelError(f"The reports are no table: {error}. Give each column one value for each time.") from None
    if not isinstance(source, pandas.DataFrame):
        raise ModelError(f"`reports` must be a DataFrame, or the path of a table; found {brief(source)}.")
    if source.empty:
        raise ModelError("The reports are empty. Give a row for each time.")
    return FrameSheet(source)
