"""Tables of reports that leave out their zeros."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from support import command

import gpusim
from gpusim import Model, ModelError
from gpusim._inference.reports import read_reports
from gpusim._model.model import resolve_run

BASE = {"reactions": ["X -> ; 0"], "initial": {"X": 2}, "start_date": "2020-03-01"}
TOWNS = Model(**BASE, patches=["Ayr", "Rye"], observations={"cases": "Poisson(X)"})
ONE = Model(**BASE, observations={"cases": "Poisson(X)", "deaths": "Poisson(X)"})
CASES = np.array([[3, 0], [0, 1], [2, 4], [0, 0], [5, 0], [1, 2], [0, 6], [2, 0]])  # the fourth day has no row at all
WHOLE = pd.DataFrame(
    {"date": pd.date_range("2020-03-02", periods=8).repeat(2), "town": ["Ayr", "Rye"] * 8, "cases": CASES.ravel()}
)
PUBLISHED = WHOLE[WHOLE["cases"] > 0]


def read(table, model=ONE, **keys):
    return read_reports({"file": pd.DataFrame(table), **keys}, *resolve_run(model))


def test_absent_rows_are_zeros_or_gaps_as_the_user_says():
    with pytest.raises(ModelError, match="no row for the patch 'Rye' at t = 1 .*default = 0.*default = \"gap\""):
        read(PUBLISHED, TOWNS)
    found = read(PUBLISHED, TOWNS, default=0).series["cases"]
    assert found.mean() == 1.625 and (found == CASES).all()
    assert np.nanmean(read(PUBLISHED, TOWNS, default="gap").series["cases"]) == pytest.approx(26 / 9)


def test_a_table_that_writes_its_zeros_leaves_out_only_gaps():
    found = read(WHOLE.drop(index=4), TOWNS).series["cases"]
    assert np.isnan(found[2, 0]) and np.isnan(found).sum() == 1
    assert len(read(WHOLE.drop(index=4), rows={"town": "Ayr"}, until=6).times) == 5
    assert (
        len(read(WHOLE.assign(cases=CASES.ravel() + 1).drop(index=[4, 5]), TOWNS).times) == 7
    )  # a whole day is missing
    assert np.isnan(
        read(
            PUBLISHED.assign(cases=0.5), Model(**BASE, patches=["Ayr", "Rye"], observations={"cases": "Normal(X, 1)"})
        ).series["cases"]
    ).any()


def test_zeros_in_a_second_series_do_not_show_that_rows_of_zeros_are_written():
    model = Model(**BASE, patches=["Ayr", "Rye"], observations={"cases": "Poisson(X)", "deaths": "Poisson(X)"})
    with pytest.raises(ModelError, match="default = 0"):
        read(PUBLISHED.assign(deaths=0), model)


@pytest.mark.parametrize(
    ("keys", "expected"), [({"rows": {"town": "Ayr"}}, CASES[:, 0]), ({"repeats": "sum"}, CASES.sum(axis=1))]
)
def test_one_place_or_the_sum_of_all(keys, expected):
    with pytest.raises(ModelError, match="no row for t = .*default = 0"):
        read(PUBLISHED, **keys)
    found = read(PUBLISHED, default=0, **keys)
    assert (found.series["cases"] == expected).all() and np.isnan(found.series["deaths"]).all()


def test_zeros_before_the_first_row_and_after_the_last():
    keys = {"rows": {"town": "Rye"}, "default": 0}
    with pytest.raises(ModelError, match="begins at t = 2 .*from t = 1 .*`since`"):
        read(PUBLISHED, **keys)
    assert (read(PUBLISHED, **keys, since="2020-03-02", until="2020-03-09").series["cases"] == CASES[:, 1]).all()
    assert read(PUBLISHED, **keys, since=2).times.tolist() == [2, 3, 4, 5, 6, 7, 8]  # Ayr has the last row


@pytest.mark.parametrize(
    ("times", "keys", "expected"),
    [
        ([7, 14, 35], {}, [7, 14, 21, 28, 35]),
        ([0.1, 0.2, 0.5], {}, [0.1, 0.2, 0.3, 0.4, 0.5]),
        ([1, 3, 6], {"every": 1}, [1, 2, 3, 4, 5, 6]),
        (["2020-W10", "2020-W12"], {"weeks": "iso"}, [7, 14, 21]),
        (["2020-03-31", "2020-04-30", "2020-07-31"], {}, [30, 60, 91, 121, 152]),
        (["2020-05-01"], {"every": "1 month", "since": "2020-04-01", "until": "2020-06-15"}, [31, 61, 92]),
    ],
)
def test_the_times_at_which_every_row_is_absent(times, keys, expected):
    found = read({"time": times, "cases": 4}, default=0, **keys)
    assert found.times == pytest.approx(expected)
    assert found.series["cases"].sum() == 4 * len(times)


@pytest.mark.parametrize(
    ("times", "keys", "message"),
    [
        ([7, 14, 20, 28], {"default": 0}, "uneven times.*`every`"),  # a holiday does not make the reports daily
        ([7], {"default": 0}, "one time.*`every`"),
        ([7, 14, 20], {"default": 0, "every": 7}, "whole steps of 7"),
        ([7, 14], {"every": 7}, "`every` does nothing"),
        ([7, 14], {"default": 0.5}, "its law cannot give"),
        ([7, 14], {"default": {"case": 0}}, "Did you mean 'cases'"),
    ],
)
def test_what_is_in_doubt_is_refused(times, keys, message):
    with pytest.raises(ModelError, match=message):
        read({"time": times, "cases": 4}, **keys)


def test_gaps_that_are_written_stay_gaps():
    table = {"time": [1, 2, 3, 5], "cases": ["X", 1, 2, 3], "deaths": [None, 8, None, 9]}
    with pytest.raises(ModelError, match="'deaths' is reported less often.*`default` for each"):
        read(table, default=0, gaps="X")
    found = read(table, default={"cases": 0}, gaps="X").series
    np.testing.assert_array_equal(
        [found["cases"], found["deaths"]], [[np.nan, 1, 2, 0, 3], [np.nan, 8, np.nan, np.nan, 9]]
    )
    wide = read({"time": [1, 2, 4], "Ayr": 1}, TOWNS, default=0).series["cases"]
    assert wide[:, 0].tolist() == [1, 1, 0, 1] and np.isnan(wide[:, 1]).all()


@pytest.mark.slow
def test_a_workbook_of_weeks_through_the_call_and_the_command(tmp_path):
    pytest.importorskip("openpyxl")
    model, reports = tmp_path / "model.toml", tmp_path / "reports.xlsx"
    model.write_text(
        'start_date = 2020-03-01\npatches = ["Ayr", "Rye"]\nreactions = ["X -> ; 0"]\ninitial = { X = 2 }\n'
        'observations = { cases = "Poisson(X)" }\n'
    )
    weekly = PUBLISHED.assign(Jahr=2020, week=PUBLISHED["date"].dt.day + 9, note="late").drop(columns="date")
    weekly["cases"] = weekly["cases"].astype(object).replace(6, "X")
    with pd.ExcelWriter(reports) as workbook:
        pd.DataFrame({"About": ["Weekly cases"]}).to_excel(workbook, sheet_name="Notes")
        weekly.to_excel(workbook, sheet_name="Data", startrow=2)
    keys = {"sheet": "Data", "weeks": "mmwr", "week_day": "first", "year": "Jahr", "gaps": "X", "default": 0}
    fit = gpusim.likelihood(gpusim.load(model), {"file": reports, **keys}, 16)
    exact = scipy.stats.poisson.logpmf(CASES[CASES != 6], 2).sum()
    assert fit.log_likelihood == pytest.approx(exact)
    assert fit.reports["time"].values.tolist() == list(range(7, 57, 7))
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in keys.items()]
    done = command("likelihood", model, reports, *flags, "--every=1 week", "-n", 16, "--json")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["log_likelihood"] == pytest.approx(exact)


def test_the_rows_of_other_places_show_the_times_of_a_sparse_one():
    table = {"time": [7, 7, 14, 21, 21, 28, 35, 35, 42], "state": [*"ABBABBABB"], "cases": [2, 1, 2, 2, 2, 2, 2, 1, 2]}
    chosen = {"rows": {"state": "A"}, "default": 0}
    weekly = Model(["arrival: -> X; 1"], observations={"cases": {"law": "Poisson(incidence(arrival))", "window": 7}})
    assert read(table, weekly, **chosen).series["cases"].tolist() == [2, 0, 2, 0, 2, 0]
    with pytest.raises(ModelError, match="reported less often.*`every`"):
        read(table, **chosen)
    assert read(table, **chosen, every=7).series["cases"].tolist() == [2, 0, 2, 0, 2, 0]
    assert read(table, **chosen, every=14).series["cases"].tolist() == [2, 2, 2]
    lone = table | {"state": [*"CBBCBACBB"]}
    assert read(lone, **chosen, since=7).series["cases"].tolist() == [0, 0, 0, 2, 0, 0]
    unknown = table | {"patch": table["state"]}
    one_patch = Model(**BASE, patches=["A"], observations={"cases": "Poisson(X)"})
    found = read(unknown, one_patch, default=0, unknown="ignore", ignore="state", every=7)
    assert found.series["cases"].ravel().tolist() == [2, 0, 2, 0, 2, 0]


def test_a_formula_that_was_never_computed_is_no_gap(tmp_path):
    pytest.importorskip("openpyxl")
    pd.DataFrame({"time": [1, 2, 3], "cases": [1, "=1+1", 3]}).to_excel(
        tmp_path / "a.xlsx", index=False, engine="openpyxl"
    )
    with pytest.raises(ModelError, match="cell B3: its formula has never been computed"):
        read_reports(tmp_path / "a.xlsx", *resolve_run(ONE))
