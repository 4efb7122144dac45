"""Opens a table's `file`: text, an Excel workbook, Parquet or a DataFrame."""

from pathlib import Path
from typing import TYPE_CHECKING, cast

from ..._errors import ModelError, brief, check_choice
from ..checks import Spec, refuse_keys
from .headers import Hints
from .tables import Table, is_number
from .text_files import decoded, read_bytes, unzipped
from .text_tables import table_from_text
from .typed_tables import table_from_frame, table_from_parquet, table_from_workbook

if TYPE_CHECKING:
    import pandas

_WORKBOOKS = (".xlsx", ".xlsm")
_PARQUET = (".parquet", ".pq")
_NOT_READ = (".xls", ".xlsb", ".ods", ".numbers", ".zip", ".bz2", ".xz", ".zst", ".7z", ".rds", ".rdata", ".feather")


def _from_file(path: Path, spec: Spec, hints: Hints) -> Table:
    suffix = Path(path.name.lower().removesuffix(".gz").removesuffix(".gzip")).suffix
    if suffix in _NOT_READ:
        raise ModelError(f"Cannot read {path}, a {suffix} file. Save its table as .csv, .csv.gz, .xlsx or .parquet.")
    data = unzipped(path, read_bytes(path))
    if suffix in _WORKBOOKS:
        return table_from_workbook(data, path, spec.get("sheet"), hints)
    refuse_keys(str(path), spec, ["sheet"], "only an Excel workbook has sheets")
    if suffix in _PARQUET:
        return table_from_parquet(data, path)
    return table_from_text(decoded(path, data, cast("str | None", spec.get("encoding"))), path, hints)


def open_table(spec: Spec, folder: Path, hints: Hints, what: str) -> Table:
    """`what` names a DataFrame in messages."""
    source = spec["file"]
    if hasattr(source, "columns") and hasattr(source, "iloc"):
        refuse_keys(what, spec, ["sheet"], "only an Excel workbook has sheets")
        table = table_from_frame(cast("pandas.DataFrame", source), what)
    elif isinstance(source, str | Path):
        table = _from_file(folder / source, spec, hints)
    else:
        raise ModelError(f"`file` must be a path or a DataFrame, not {brief(source)}.")
    if not table.is_text:
        refuse_keys(table.source, spec, ["encoding"], "only a text file has one")
    if "decimal" in spec:
        table.decimal = check_choice("decimal mark", spec["decimal"], ".,")
        written = (text for column in table.columns for text in column.texts if text not in table.typed)
        if not table.is_text and not any(is_number(text) and not text.isdigit() for text in written):
            refuse_keys(table.source, spec, ["decimal"], "its numbers are stored as numbers, with no mark")
    return table
