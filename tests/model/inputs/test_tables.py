"""Tables as people save them give the clean file's model, or a message with the file and the line."""

import pytest
from support import spec_of

import gpusim
from gpusim import Model, ModelError

NAMES = ["007", "Köln", "New York"]
TABLES = {
    "people": [["region", "population"], ["007", "1500"], ["Köln", "20"], ["New York", "300"]],
    "flows": [["origin", "destination", "flow"], ["007", "Köln", "0.25"], ["New York", "007", "1.5"]],
    "contacts": [["region", *NAMES], ["007", "1", "0.5", "0"], ["Köln", "2", "3", "4"], ["New York", "0", "0", "7"]],
    "beta": [["day", "beta"], ["0", "0.5"], ["10.5", "0.25"]],
}


def load(folder, **files):
    for name, rows in TABLES.items():
        (folder / f"{name}.csv").write_bytes(files.get(name, joined(rows)))
    return Model(
        ["S -> I; beta * S * (C @ I)"],
        {"S": {"file": "people.csv"}},
        {"beta": {"file": "beta.csv"}},
        patches=NAMES,
        mobility="flows.csv",
        matrices={"C": "contacts.csv"},
        folder=folder,
    )


def joined(rows, mark=",", end="\n", encoding="utf-8"):
    return "".join(mark.join(row) + end for row in rows).encode(encoding)


def cells(rows, change):
    return [list(map(change, row)) for row in rows]


VARIANTS = {
    "byte-order mark": lambda rows: joined(rows, encoding="utf-8-sig"),
    "UTF-16": lambda rows: joined(rows, "\t", "\r\n", "utf-16"),
    "UTF-16, big end first": lambda rows: b"\xfe\xff" + joined(rows, encoding="utf-16-be"),
    "footnotes": lambda rows: joined([*rows, [], ["Source: the census"], ["* provisional"]]),
    "old Mac line ends": lambda rows: joined(rows, end="\r"),
    "semicolons and decimal commas": lambda rows: joined(cells(rows, lambda cell: cell.replace(".", ",")), ";"),
    "spaces": lambda rows: joined(cells(rows, lambda cell: f'"{cell}"' if " " in cell else cell), "   "),
    "quoted": lambda rows: joined(cells(rows, '"{}"'.format)),
    "padded": lambda rows: joined(rows, " , "),
    "title": lambda rows: joined([["Table 3, as of 2021"], [], *rows]),
    "declared separator": lambda rows: b"sep=;\n" + joined(rows, ";"),
    "empty rows and columns": lambda rows: joined([[*row, ""] for row in [[""], *rows[:2], ["", ""], *rows[2:]]]),
    "upper case": lambda rows: joined(cells(rows, str.upper)),
    "rows reversed": lambda rows: joined([rows[0], *rows[:0:-1]]),
    "columns reversed": lambda rows: joined([row[::-1] for row in rows]),
    "leading zeros lost": lambda rows: joined(cells(rows, lambda cell: cell.replace("007", "7"))),
}


def test_the_clean_files(tmp_path):
    spec = spec_of(load(tmp_path))
    assert spec["initial"]["S"] == [1500, 20, 300] and spec["parameters"]["beta"]["times"] == [0, 10.5]
    assert spec["mobility"]["links"] == [["007", "Köln", 0.25], ["New York", "007", 1.5]]
    assert spec["matrices"]["C"]["links"][1:3] == [["007", "Köln", 0.5], ["Köln", "007", 2]]


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("table", TABLES)
def test_a_variant_gives_the_clean_model(tmp_path, table, variant):
    assert spec_of(load(tmp_path, **{table: VARIANTS[variant](TABLES[table])})) == spec_of(load(tmp_path))


@pytest.mark.parametrize(
    ("saved_in", "name"),
    [("cp1250", "windows-1250"), ("cp852", "cp852"), ("iso8859_2", "latin2"), ("utf-16-le", "utf-16le")],
)
def test_text_that_is_not_utf_8_and_has_no_mark_needs_its_encoding(tmp_path, saved_in, name):
    (tmp_path / "t.csv").write_bytes("town,people\nKraków,8\nŁódź,7\n".encode(saved_in))
    with pytest.raises(ModelError, match="t.csv.*`encoding`"):
        Model(["X -> ; X"], patches="t.csv", folder=tmp_path)
    assert Model(["X -> ; X"], patches={"file": "t.csv", "encoding": name}, folder=tmp_path).patches == (
        "Kraków",
        "Łódź",
    )


def test_bytes_that_decode_to_no_text_and_an_unknown_encoding_are_refused(tmp_path):
    (tmp_path / "t.csv").write_bytes("town,people\nAyr,8\n".encode("utf-16-be"))  # which is valid UTF-8 too
    for keys in ({}, {"encoding": "ansi-ish"}, {"encoding": 1252}, {"encoding": "base64"}):
        with pytest.raises(ModelError, match="`encoding`"):
            Model(["X -> ; X"], patches={"file": "t.csv", **keys}, folder=tmp_path)


@pytest.mark.parametrize(
    ("table", "line", "text", "message"),
    [
        ("people", 3, "Kolln,20", "unknown patch 'Kolln'.*Did you mean 'Köln'"),
        ("people", 4, "Köln,300", "repeated"),
        ("people", 2, "007,1,500", "more cells than the header"),
        ("people", 3, "Köln,n/a", "expected a number"),
        ("people", 3, "Köln,", "empty"),
        ("flows", 3, "New York,007,-1.5", "negative"),
        ("flows", 3, "007,Köln,1.5", "repeated"),
        ("flows", 2, "007,Paris,0.5", "unknown patch"),
        ("contacts", 3, "Köln,2,3", "2 entries"),
        ("contacts", 3, "Köln,2,-3,4", "negative"),
        ("beta", 3, "0,0.25", "repeated"),
    ],
)
def test_a_fault_has_its_file_and_line(tmp_path, table, line, text, message):
    rows = list(TABLES[table])
    rows[line - 1] = [text]
    with pytest.raises(ModelError, match=f"{table}.csv, line {line}: .*{message}"):
        load(tmp_path, **{table: joined(rows)})


def test_what_is_ambiguous_is_not_guessed(tmp_path):
    with pytest.raises(ModelError, match="beta.csv, line 2: .*thousands or decimals"):
        load(tmp_path, beta=b'day,beta\n0,"1,500"\n7,2\n')
    with pytest.raises(ModelError, match='kind = "counts"'):
        load(tmp_path, flows=b"origin,destination,flow\n007,New York,120\n")
    with pytest.raises(ModelError, match="no entry for the patch 'New York'"):
        load(tmp_path, people=joined(TABLES["people"][:3]))
    (tmp_path / "unsorted.csv").write_text("name\nyoung\nold\n")
    with pytest.raises(ModelError, match="ambiguous"):
        Model(["X -> ; X"], {"X": [1, 2]}, patches="unsorted.csv", folder=tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_model_file_from_windows(tmp_path, encoding):
    (tmp_path / "M.TOML").write_bytes('reactions = ["X -> ; β * X"]\r\nparameters = {"β" = 2}\r\n'.encode(encoding))
    assert gpusim.load(tmp_path / "M.TOML").parameters == {"β": 2}


@pytest.mark.parametrize("cell", ["NaN", "n/a", "#DIV/0!", "about 5", ""])
@pytest.mark.parametrize("top", ["town,population\n", "place,people\n\n", "Census, 2021\nplace,people\n"])
def test_a_bad_first_row_is_not_taken_for_the_header(tmp_path, top, cell):
    (tmp_path / "t.csv").write_text(f"{top}Ashby,{cell}\nBrook,20\nCald,30\n")
    with pytest.raises(ModelError, match=r"t.csv, line \d: expected a number"):
        Model(["X -> ; X"], {"X": {"file": "t.csv"}}, patches="t.csv", folder=tmp_path)


def test_a_label_with_no_numbers_is_no_footnote(tmp_path):
    with pytest.raises(ModelError, match="line 5: .*empty"):
        load(tmp_path, people=joined([*TABLES["people"][:3], [], ["New York"]]))


def test_a_column_of_notes_is_passed_over(tmp_path):
    noted = [[*row, note] for row, note in zip(TABLES["people"], ["source", "census", "guess", "census"], strict=True)]
    assert spec_of(load(tmp_path, people=joined(noted))) == spec_of(load(tmp_path))
