"""Tables whose cells have types: DataFrames, Parquet files and Excel workbooks.

Each cell becomes the text that a CSV file would have for it, so that one reader gives all formats their meaning.
"""

import datetime as dt
import decimal
import io
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..._errors import ModelError, brief, import_extra, suggestion
from .headers import Hints, keep_the_data, table_of_lines, without_made_up_headings
from .tables import Column, Table

if TYPE_CHECKING:
    import pandas
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet as Worksheet


def _as_text(cell: object, typed: set[str]) -> str:
    """Adds to `typed` the texts that would be in doubt if a person had written them."""
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell).replace("−", "-")
    if isinstance(cell, float | np.floating | decimal.Decimal):
        text = str(cell).removesuffix(".0")  # one gap in a column makes real numbers of its codes and its weeks
    elif isinstance(cell, dt.date):
        text = str(cell).removesuffix(" 00:00:00")
    else:
        return str(cell)
    typed.add(text)
    return text


def _column(name: object, cells: Iterable[object], is_missing: np.ndarray, typed: set[str]) -> Column:
    texts = np.array([_as_text(cell, typed) for cell in cells], object)
    texts[is_missing] = ""
    return Column.of(" ".join(_as_text(name, set()).split()), texts)


def table_from_frame(frame: "pandas.DataFrame", source: str) -> Table:
    """The index comes first, as pandas would write it to a file."""
    if frame.empty:
        raise ModelError(f"{source} is empty. Give it columns and rows.")
    typed: set[str] = set()
    columns = []
    for level, name in enumerate(frame.index.names):
        labels = frame.index.get_level_values(level)
        if name is None:
            name = "date" if labels.dtype.kind == "M" else ""
        if name not in frame.columns:
            columns.append(_column(name, labels, labels.isna(), typed))
    for name, values in frame.items():
        columns.append(_column(name, values.array, values.isna().to_numpy(), typed))
    table = Table(source, without_made_up_headings(columns))
    table.typed = typed
    return table


def table_from_parquet(data: bytes, path: Path) -> Table:
    import pandas

    pyarrow = import_extra("pyarrow", "parquet", f"Reading {path}")
    try:
        frame = pandas.read_parquet(pyarrow.BufferReader(data), engine="pyarrow")
    except (pyarrow.ArrowException, OSError, ValueError, TypeError) as error:
        raise ModelError(f"Cannot read {path} as Parquet: {error}. Download or save it again.") from None
    return table_from_frame(frame, str(path))


def _choose_sheet(sheets: "Sequence[Worksheet]", name: object, path: Path) -> "Worksheet":
    if name is not None:
        for sheet in sheets:
            if sheet.title.strip().casefold() == str(name).strip().casefold():
                return sheet
        raise ModelError(f"{path} has no sheet {brief(name)}.{suggestion(name, [sheet.title for sheet in sheets])}")
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    for sheet in visible:
        sheet.reset_dimensions()  # some programs declare every sheet to have a single cell
    filled = [sheet for sheet in visible if any(cell is not None for row in sheet.values for cell in row)]
    if not filled:
        raise ModelError(f"{path} is empty. Give it a header and rows.")
    if len(filled) > 1:
        names = ", ".join(repr(sheet.title) for sheet in filled)
        raise ModelError(f"{path} has the sheets {names}. Name one with `sheet` (--sheet).")
    return filled[0]


def _merged_down(sheet: "Worksheet") -> list[tuple[int, int, int]]:
    """The column, first row and last row of each cell that spans rows of one column, all counted from 1.

    openpyxl lists them only if it loads a workbook for editing, which is slow, and fails on those of R's openxlsx.
    """
    from openpyxl.utils import range_boundaries

    with sheet._get_source() as source:
        references = re.findall(rb"""mergeCell\s+ref=["']([A-Z]+[0-9]+:[A-Z]+[0-9]+)""", source.read())
    spans = (range_boundaries(reference.decode()) for reference in references)
    return [(left, top, bottom) for left, top, right, bottom in spans if left == right]


def _refuse_uncomputed_formulas(sheet: "Worksheet", path: Path) -> None:
    """A program that writes a workbook may leave them to the spreadsheet. openpyxl then reads empty cells."""
    from openpyxl.xml.functions import iterparse

    with sheet._get_source() as source:
        xml = source.read()
    if not re.search(rb"[<:]f[\s/>]", xml):  # most sheets have no formula, and parsing is slow
        return
    for _, cell in iterparse(io.BytesIO(xml)):
        if cell.find("{*}f") is None:
            continue
        value = cell.findtext("{*}v")
        is_empty_text = value == "" and cell.get("t") == "str"
        if not value and not is_empty_text:
            raise ModelError(
                f"{path}, cell {cell.get('r')}: its formula has never been computed. Open the workbook in a "
                "spreadsheet and save it again, or write the value in its place."
            )


def _columns_of_sheet(frame: "pandas.DataFrame", sheet: "Worksheet", typed: set[str]) -> list[Column]:
    """The frame has the sheet's cells from A1 on."""
    cells = frame.to_numpy(object, copy=True)
    errors = np.argwhere(frame.isna().to_numpy()).tolist()  # pandas makes a gap of an error such as #REF!
    if errors:
        sheet.reset_dimensions()
        rows = list(sheet.values)
        for row, column in errors:
            cells[row, column] = rows[row][column]
    merged_lines: dict[int, int] = {}
    for column, top, bottom in _merged_down(sheet):
        # A label that several rows share is often written once, as pandas does with an index of several levels.
        if column <= cells.shape[1] and top < min(bottom, len(cells)):
            cells[top:bottom, column - 1] = cells[top - 1, column - 1]
            merged_lines[column - 1] = max(top, merged_lines.get(column - 1, 0))
    none_missing = np.zeros(len(cells), bool)
    columns = [_column("", own, none_missing, typed) for own in cells.T]
    return [column._replace(merged_line=merged_lines.get(index)) for index, column in enumerate(columns)]


def table_from_workbook(data: bytes, path: Path, sheet_name: object, hints: Hints) -> Table:
    import pandas

    import_extra("openpyxl", "excel", f"Reading {path}")
    typed: set[str] = set()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it could not save again
            with pandas.ExcelFile(io.BytesIO(data), engine="openpyxl") as workbook:
                sheet = _choose_sheet(workbook.book.worksheets, sheet_name, path)
                _refuse_uncomputed_formulas(sheet, path)
                frame = pandas.read_excel(workbook, sheet.title, header=None, dtype=object, na_filter=False)
                columns = _columns_of_sheet(frame, sheet, typed)
    except ModelError:
        raise
    except Exception as error:  # a damaged workbook fails in zipfile, in the XML parser, or anywhere in openpyxl
        raise ModelError(f"Cannot read {path} as an Excel workbook: {error}. Download or save it again.") from None
    table = table_of_lines(str(path) if sheet_name is None else f"{path}, sheet {sheet.title!r}", columns)
    table.typed = typed
    table.separator = "\t"  # as in a sheet's text, a number that was kept as text may be in any country's form
    keep_the_data(table, hints)
    if table.header_line is not None:
        table.columns = without_made_up_headings(table.columns)
    return table
