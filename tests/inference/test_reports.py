"""Reports as people save them give the same reading as clean ones, or an error with its line."""

import numpy as np
import pandas as pd
import pytest

import gpusim
from gpusim import ModelError
from gpusim._inference.reports import read_reports
from gpusim._model.model import resolve_run

BASE = {"reactions": ["onset: E -> I; E"], "initial": {"E": 99}, "start_date": "2020-03-01"}
MODEL = gpusim.Model(**BASE, observations={"cases": "Poisson(incidence(onset))", "load": "Normal(I, 1)"})
TOWNS = gpusim.Model(**BASE, patches=["Ayr", "Rye"], observations={"cases": "Poisson(I)", "deaths": "Poisson(sum(I))"})
CASES, LOAD = [np.nan, 1200, 7], [0.5, -1.25, np.nan]


@pytest.fixture
def read(tmp_path):
    def run(source, model=MODEL, encoding="utf-8", **options):
        if isinstance(source, str):
            (path := tmp_path / "reports.csv").write_bytes(source.encode(encoding))
            source = {"file": path, **options} if options else path
        return read_reports(source, *resolve_run(model))

    return run


@pytest.mark.parametrize(
    "text",
    [
        "time,cases,load\n7,,0.5\n14,1200,-1.25\n21,7,\n",
        "\ufeffDate , Cases , LOAD\r\n2020-03-22,7,NA\r\n2020-03-08,n/a,0.5\r\n\r\n2020-03-15,1200.0,-1.25\r\n",
        "Weekly reports;;\n\ndate;cases;load\n08.03.2020;-;0,5\n15.03.2020;1.200;-1,25\n22.03.2020;7;\n",
        ',date,time,load,cases\n0,3/8/2020,7,0.5,\n1,3/15/2020,14,-1.25,"1,200"\n2,3/22/2020,21,,7\n',
        "date,year,week,cases,load,Remarks,final\n2020-03-08,2020,10,,0.5,lab closed,TRUE\n"
        "2020-03-15,2020,11,1200,-1.25,,TRUE\n2020-03-22,2020,12,7,,2 late,FALSE\n",
        "day cases load\n7 NA 0.5\n14 1200 -1.25\n21 7 NA\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_files(read, text, encoding):
    found = read(text, encoding=encoding)
    np.testing.assert_array_equal([found.times, *found.series.values()], [[7, 14, 21], CASES, LOAD])


def test_frames_series_and_synthetic_paths(read):
    dates = pd.date_range("2020-03-08", periods=3, freq="7D")
    frame = pd.DataFrame({"cases": pd.array([None, 1200, 7], "Int64"), "load": LOAD}, dates)
    for source in (
        frame,
        frame.rename_axis("date").reset_index(),
        frame["cases"],
        frame.rename_axis("date").to_xarray(),
    ):
        found = read(source)
        np.testing.assert_array_equal([found.times, found.series["cases"]], [[7, 14, 21], CASES])
    paths = gpusim.simulate(TOWNS, [1, 2], 1, seed=1)
    found = read(paths, TOWNS)
    assert all(np.array_equal(found.series[name], paths[name][0]) for name in ("cases", "deaths"))


@pytest.mark.parametrize(
    "text",
    [
        "time,Rye,Ayr,deaths\n1,2,1,9\n2,,3,\n",
        "time,cases[Ayr],cases_rye,deaths\n1,1,2,9\n2,3,,\n",
        "time,town,cases,deaths\n1,Ayr,1,9\n1,Rye,2,9\n2,Ayr,3,\n2,Rye,,\n",
        "time,patch,cases,deaths\n2,Ayr,3,\n1,Rye,2,\n1,Ayr,1,\n1,,,9\n2,Rye,NA,\n",
    ],
)
def test_wide_and_long_tables_by_patch(read, text):
    found = read(text, TOWNS).series
    np.testing.assert_array_equal(found["cases"], [[1, 2], [3, np.nan]])
    np.testing.assert_array_equal(found["deaths"], [9, np.nan])


def test_columns_and_rows_can_be_chosen(read):
    text = "time,area,London,notes\n1,a,5,late\n1,b,6,\n"
    assert read(text, columns={"cases": "London"}, rows={"area": "b"}).series["cases"].tolist() == [6]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("time,case\n1,2\n", "line 1: the column 'case' matches no observation. Did you mean 'cases'"),
        ("time,cases\n1,2\n2,-1\n", "line 3: the report of 'cases' is -1"),
        ("time,cases\n1,2.5\n", "line 2: .* whole number"),
        ("time,cases\n1,<5\n", "line 2: expected a number"),
        ("time,cases\n1,2\n1,2\n", "line 3: 'cases' has a second report"),
        ("time,cases\n1,2\n,2\n", "line 3: the row has no time"),
        ("date,cases\n2020-03-08,2\nTotal,2\n", "line 3: 'Total' is not a date"),
        ("date,cases\n03/04/2020,2\n", "line 2: .* ambiguous"),
        ("date,cases\n2020-02-01,2\n", "The first report is at t = -29"),
        ("time cases load\n1 2 3\n2 3\n", "line 3: a cell is missing"),
        ("week,cases\n1,2\n", "no column says when"),
        ({"time": [1], "cases": [-3]}, "row 0 .* is -3"),
        ({"time": [1], "cases": [np.inf]}, "expected a number"),
        ({"time": [1], "cases": [1], "I": [1]}, "'I' matches no observation"),
        (7, "must be a DataFrame"),
    ],
)
def test_what_is_refused(read, source, message):
    with pytest.raises(ModelError, match=message):
        read(source)


@pytest.mark.parametrize(
    ("marker", "gaps"), [("X", "x"), ("-999.0", -999), ("k. A.", ["*", "k. A."]), ("9999", [9999])]
)
def test_a_key_names_the_markers_of_gaps(read, marker, gaps):
    text = f"time,cases\n1,{marker}\n2,NA\n3,7\n4,8\n"
    np.testing.assert_array_equal(read(text, gaps=gaps).series["cases"], [np.nan, np.nan, 7, 8])
    with pytest.raises(ModelError, match=r"line 2: expected a number, found '\?\?'.*gaps = \['\?\?'\]"):
        read(text.replace(marker, "??"), gaps=gaps)


def test_a_sum_with_a_gap_among_its_parts_is_a_gap(read):
    text = "time,sex,load\n1,f,2\n1,m,3\n2,f,X\n2,m,4\n"
    np.testing.assert_array_equal(read(text, repeats="sum", gaps="X").series["load"], [5, np.nan])
    with pytest.raises(ModelError, match="every sum of 'load' has a gap"):
        read(text.replace("3", ""), repeats="sum", gaps="X")
    with pytest.raises(ModelError, match="line 4: '00\\+' looks like the sum"):
        read("time,group,cases\n1,f,2\n1,m,3\n1,00+,5\n2,f,1\n2,m,4\n2,00+,5\n", repeats="sum")


def test_a_total_cannot_stand_for_reports_by_patch(read):
    with pytest.raises(ModelError, match="a report for each patch"):
        read("time,cases\n1,2\n", TOWNS)


@pytest.mark.parametrize(
    ("times", "cases", "message"),
    [
        ([7, 14, 28, 35], [1, 1, 1, 1], "They come 7, 14 after"),
        ([30, 37, 44], [1, 1, 1], "They come 7, 30 after"),
        (range(1, 7), [None, 1, None, 1, None, 1], "rarer than the table's rows"),
    ],
)
def test_incidence_over_a_span_that_is_in_doubt_is_refused(read, times, cases, message):
    with pytest.raises(ModelError, match=f"{message}.*`window`"):
        read({"time": times, "cases": cases})


def test_a_table_of_gaps_needs_no_default(read):
    with pytest.warns(gpusim.GpusimWarning, match="Every report is a gap"):
        found = read({"time": [1, 2], "patch": ["Ayr", "Rye"], "cases": [None, None]}, TOWNS)
    assert np.isnan(found.series["cases"]).all()


@pytest.mark.parametrize(
    ("observations", "message"),
    [
        ({"y": "0.3 * I"}, "Write one distribution"),
        ({"y": "2 * Poisson(I)"}, "Write one distribution"),
        ({"I": "Poisson(I)"}, "reported_I"),
        ({"y": {"log_density": "-I"}}, "does not read the report"),
        ({"y": {"law": "Poisson(I)", "flor": 1}}, "Did you mean 'floor'"),
    ],
)
def test_an_observation_that_is_no_law_is_refused(observations, message):
    with pytest.raises(ModelError, match=message):
        gpusim.Model(**BASE, observations=observations)
