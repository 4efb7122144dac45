"""Each kind of table, saved again by spreadsheets, R and pandas in each format, gives the clean file's result."""

import datetime
import gzip
import io
import re
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from support import spec_of

import gpusim
from gpusim import BackendError, Model, ModelError
from gpusim._inference.reports import read_reports
from gpusim._model.model import resolve_run

openpyxl = pytest.importorskip("openpyxl")
pytest.importorskip("pyarrow")

TOWNS = ["06037", "36061"]  # spreadsheets, R and pandas all make numbers of such codes
AGES = ["0-17", "18+"]
DATES = pd.to_datetime(["2024-01-02", "2024-01-15"])
BY_TOWN_AND_AGE = {"town": np.repeat(TOWNS, 2), "age": AGES * 2}
KINDS = {
    "axis": {"town": TOWNS, "people": [1500, 20]},
    "counts": {**BY_TOWN_AND_AGE, "S": [1500, 20, 7, 0]},
    "wide": {"town": TOWNS, "0-17": [0.1, 1.125], "18+": [1.5, 2]},
    "schedule": {"date": DATES, "beta": [0.1, 1.234]},
    "wide schedule": {"date": DATES, TOWNS[0]: [0.5, 3], TOWNS[1]: [0.25, 4]},
    "chances": {"day": [1, 3], "probability": [0.25, 0.75]},
    "flows": {"origin": TOWNS, "destination": TOWNS[::-1], "flow": [0.25, 1.5]},
    "contacts": {"age": AGES, "0-17": [1, 0.5], "18+": [2, 3.25]},
    "distances": {"town": TOWNS[::-1], TOWNS[0]: [0.5, 0], TOWNS[1]: [0, 7]},
    "reports": {"date": DATES.repeat(2), "town": TOWNS * 2, "cases": pd.array([1500, None, 0, 3], "Int64")},
    "wide reports": {"date": DATES, TOWNS[0]: pd.array([None, 5], "Int64"), TOWNS[1]: [1500, 0]},
    "weeks": {
        "year": 2024,
        "week": [2, 2, 3],
        "town": [*TOWNS, TOWNS[0]],
        "cases": [4, 0, 9],
        "note": ["late", None, None],
    },
}


def result_of(kind, source):
    """What a model makes of a table of this kind, in plain values."""
    model = {"reactions": ["S -> ; 0"], "patches": TOWNS, "strata": {"age": AGES}, "start_date": "2024-01-02"}
    if kind == "axis":
        found = spec_of(Model(**model | {"patches": source, "initial": {"S": source}}))
        return [int(label) for label in found["patches"]], found["initial"]
    if kind in ("reports", "wide reports", "weeks"):
        network, sweep = resolve_run(Model(**model, observations={"cases": "Poisson(sum(S, age))"}))
        found = read_reports(source | ({"weeks": "mmwr"} if kind == "weeks" else {}), network, sweep)
        return found.times.tolist(), np.nan_to_num(found.series["cases"], nan=-1).tolist()
    if kind in ("flows", "contacts", "distances"):
        over = "age" if kind == "contacts" else "patch"
        return spec_of(Model(**model, matrices={"M": source | {"over": over}}))["matrices"]
    if kind == "counts":
        return spec_of(Model(**model, initial={"S": source}))["initial"]
    if kind == "chances":
        model["reactions"] = ["S -> ; after Table(beta)"]
    return Model(**model, parameters={"beta": source}).parameters


def as_read_again(frame):
    """Codes have become numbers, and a column with a gap real numbers."""
    found = pd.read_csv(io.StringIO(frame.to_csv(index=False)))
    return found.assign(date=frame["date"]) if "date" in frame else found


def with_row_names(frame):
    return frame.set_axis([str(row + 1) for row in range(len(frame))])


def as_r_saves(frame, mark, decimal, corner):
    named = with_row_names(frame)
    return named.to_csv(sep=mark, decimal=decimal, quoting=2, na_rep="NA", index_label=corner).replace('"NA"', "NA")


def with_an_index(frame):
    return frame.set_index([name for name in ("date", "year", "week", "town", "age", "origin", "day") if name in frame])


TEXTS = {
    "pandas": lambda frame: frame.to_csv(),
    "pandas with an index": lambda frame: with_an_index(frame).to_csv(),
    "pandas with tabs": lambda frame: frame.to_csv(sep="\t", index=False),
    "pandas, read and saved again": lambda frame: as_read_again(frame).rename_axis("Unnamed: 0").reset_index().to_csv(),
    "R write.csv": lambda frame: as_r_saves(frame, ",", ".", None),
    "R write.csv2": lambda frame: as_r_saves(frame, ";", ",", None),
    "R write.table": lambda frame: as_r_saves(frame, " ", ".", False),
    "an American spreadsheet": lambda frame: (
        "\ufeff" + frame.to_csv(index=False, date_format="%m/%d/%y", lineterminator="\r\n").replace("1500", '"1,500"')
    ),
    "a German spreadsheet": lambda frame: frame.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y"),
}


def as_published(frame, path):
    """With a title, a margin, footnotes, codes as numbers even in the header, and sheets that are empty or hidden."""
    workbook = openpyxl.Workbook()
    sheet = workbook.create_sheet("Table 3")
    frame = as_read_again(frame)
    header = [int(name) if name.isdigit() else name for name in frame.columns]
    rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    for row in [["Table 3: by county"], ["Updated", datetime.date(2024, 2, 1)], [], header, *rows, [], ["Source: us"]]:
        sheet.append([None, *row])
    sheet.merge_cells("B1:G1")
    hidden = workbook.create_sheet("Lookup")
    hidden.append(["a", 1])
    hidden.sheet_state = "hidden"
    workbook.save(path)


def as_openxlsx_saves(frame, path):
    """R's package declares the size A1 for any sheet, and links it to a drawing that is not there."""
    with_row_names(frame).to_excel(plain := io.BytesIO(), na_rep="#N/A")
    schemas = "http://schemas.openxmlformats.org"
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            target.writestr(name, re.sub(rb'<dimension ref="[^"]*"', b'<dimension ref="A1"', source.read(name)))
        target.writestr(
            "xl/worksheets/_rels/sheet1.xml.rels",
            f'<Relationships xmlns="{schemas}/package/2006/relationships"><Relationship Id="rId1" Target='
            f'"../drawings/drawing1.xml" Type="{schemas}/officeDocument/2006/relationships/drawing"/></Relationships>',
        )


def as_arrow_types(frame):
    """As R's arrow writes them: factors are dictionaries, and dates have no time of day."""
    kinds = {name: "category" for name in ("town", "age", "origin", "destination", "note") if name in frame}
    frame = frame.astype(kinds)
    return frame.assign(date=frame["date"].dt.date) if "date" in frame else frame


BINARIES = {
    "pandas.xlsx": lambda frame, path: frame.to_excel(path),
    "pandas, with merged cells in its index.xlsx": lambda frame, path: with_an_index(frame).to_excel(path),
    "R, with row names and NA.xlsx": as_openxlsx_saves,
    "a spreadsheet.XLSX": as_published,
    "pandas.parquet": lambda frame, path: frame.to_parquet(path),
    "pandas with an index.parquet": lambda frame, path: with_an_index(frame).to_parquet(path),
    "pandas, read and sorted.parquet": lambda frame, path: as_read_again(frame).iloc[::-1].to_parquet(path, index=True),
    "pandas in single precision.parquet.gzip": lambda frame, path: frame.astype(
        dict.fromkeys(frame.select_dtypes("number"), "float32")
    ).to_parquet(path, compression="gzip"),
    "R.parquet": lambda frame, path: as_arrow_types(frame).to_parquet(path, index=False),
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    for kind, columns in KINDS.items():
        pd.DataFrame(columns).to_csv(folder / f"{kind}.csv", index=False)
    return {kind: result_of(kind, {"file": folder / f"{kind}.csv"}) for kind in KINDS}


def test_the_clean_files(clean):
    assert clean["axis"] == ([6037, 36061], {"S": {"axes": ["patch"], "values": [1500, 20]}})
    assert clean["wide schedule"]["beta"]["values"] == [[0.5, 0.25], [3, 4]]
    assert clean["chances"] == {"beta": [0, 0.25, 0, 0.75]}
    assert clean["distances"]["M"]["links"] == [["06037", "36061", 7], ["36061", "06037", 0.5]]
    assert clean["reports"] == ([0, 13], [[1500, -1], [0, 3]])
    assert clean["weeks"] == ([11, 18], [[4, 0], [9, -1]])


@pytest.mark.parametrize("saver", TEXTS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_table_saved_again_as_text(tmp_path, clean, kind, saver):
    data = TEXTS[saver](pd.DataFrame(KINDS[kind])).encode()
    for name, content in (("t.csv", data), ("t.csv.gz", gzip.compress(data))):
        (tmp_path / name).write_bytes(content)
        assert result_of(kind, {"file": tmp_path / name}) == clean[kind]


@pytest.mark.parametrize("saver", BINARIES)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_a_table_saved_again_as_a_workbook_or_as_parquet(tmp_path, clean, kind, saver):
    BINARIES[saver](pd.DataFrame(KINDS[kind]), tmp_path / saver)
    assert result_of(kind, {"file": tmp_path / saver}) == clean[kind]


@pytest.mark.parametrize("kind", KINDS)
def test_a_frame_is_read_as_its_file(clean, kind):
    assert result_of(kind, {"file": pd.DataFrame(KINDS[kind])}) == clean[kind]


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
def test_an_index_with_no_name_keeps_its_labels(tmp_path, clean, suffix):
    path = tmp_path / f"t{suffix}"
    for kind in ("distances", "wide"):
        frame = as_read_again(pd.DataFrame(KINDS[kind])).set_index("town").rename_axis(None)
        {".csv": frame.to_csv, ".xlsx": frame.to_excel, ".parquet": frame.to_parquet}[suffix](path)
        assert result_of(kind, {"file": path}) == clean[kind]


def test_a_single_column_beside_row_numbers(tmp_path):
    frame = pd.DataFrame({"zone": ["Rye", "Ayr"]})
    frame.to_csv(tmp_path / "t.csv")
    with_row_names(frame).to_excel(tmp_path / "t.xlsx")
    for name in ("t.csv", "t.xlsx"):
        assert Model(["X -> ; X"], patches=tmp_path / name).patches == ("Ayr", "Rye")


def workbook(path, rows, merged=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if merged:
        book.active.merge_cells(merged)
    book.save(path)
    return {"file": path}


def test_one_of_several_sheets_is_named_also_in_a_model_file(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as writer:
        for year in (2023, 2024):
            pd.DataFrame({"time": [0], "k": [year]}).to_excel(writer, sheet_name=str(year))

    def load(keys):
        (tmp_path / "m.toml").write_text(f'reactions = ["-> X; k"]\nparameters.k = {{ file = "t.xlsx"{keys} }}\n')
        return gpusim.load(tmp_path / "m.toml").parameters["k"]["values"]

    assert load(", sheet = 2024") == [2024]
    with pytest.raises(ModelError, match="the sheets '2023', '2024'.*`sheet`"):
        load("")
    with pytest.raises(ModelError, match="no sheet '2025'"):
        load(', sheet = "2025"')


@pytest.mark.parametrize(
    ("rows", "merged", "message"),
    [
        ([[0, 2.125], [7, "1.200"]], None, "line 3: '1.200' may hold thousands or decimals"),
        ([[0, 1], [7, "#REF!"]], None, "line 3: expected a number, found '#REF!'"),
        ([[0, 6], [7, None], [14, 1]], "B2:B3", "line 2: a cell of 'beta' is merged"),
        ([[datetime.date(2024, 2, 1), 1], ["15/01/2024", 2]], None, "line 2: .*swapped its day and month"),
    ],
)
def test_what_a_workbook_leaves_in_doubt_is_named(tmp_path, rows, merged, message):
    with pytest.raises(ModelError, match=message):
        result_of("schedule", workbook(tmp_path / "t.xlsx", [["time", "beta"], *rows], merged))


def test_a_decimal_mark_is_only_for_the_numbers_that_are_text(tmp_path):
    source = workbook(tmp_path / "t.xlsx", [["time", "beta"], [0, 2.125], [7, "1.200"]])
    assert result_of("schedule", source | {"decimal": ","})["beta"]["values"] == [2.125, 1200]


def test_a_sparse_table_may_shrink_very_far(tmp_path):
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(b"time,beta\n0,2\n" + b"# " + b"0" * 2**23))
    assert result_of("schedule", {"file": tmp_path / "t.csv.gz"})["beta"]["values"] == [2]


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("t.xlsx", b"time,beta\n0,1\n", "as an Excel workbook"),
        ("t.parquet", b"time,beta\n0,1\n", "as Parquet"),
        ("t.csv.gz", gzip.compress(b"time,beta\n0,1\n")[:-9], "damaged gzip"),
        ("t.xls", b"", "Save its table as .csv"),
    ],
    ids=["workbook", "Parquet", "gzip", "old workbook"],
)
def test_a_file_that_is_not_what_its_name_says(tmp_path, name, data, message):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(ModelError, match=message):
        result_of("schedule", {"file": tmp_path / name})


@pytest.mark.parametrize(
    ("name", "package", "extra"), [("t.xlsx", "openpyxl", "excel"), ("t.parquet", "pyarrow", "parquet")]
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, package, extra):
    (tmp_path / name).touch()
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(BackendError, match=rf"\.\[{extra}\]"):
        result_of("schedule", {"file": tmp_path / name})
