"""Numbered weeks. In 2026 the first ISO week begins on 29 December 2025, and the first MMWR week on 4 January."""

import pandas as pd
import pytest

import gpusim
from gpusim import Model, ModelError
from gpusim._inference.reports import read_reports
from gpusim._model.model import resolve_run

START = {"start_date": "2026-01-04"}
MODEL = Model(["X -> ; 0"], observations={"k": "Poisson(X + 1)"}, **START)


def report_times(columns, **keys):
    source = {"file": pd.DataFrame(columns).assign(k=3), **keys}
    return read_reports(source, *resolve_run(MODEL)).times.tolist()


def schedule_times(columns, **keys):
    source = {"file": pd.DataFrame(columns).assign(k=3), **keys}
    return Model(["-> X; k"], parameters={"k": source}, **START).parameters["k"]["times"]


@pytest.mark.parametrize(
    ("columns", "keys"),
    [
        ({"time": ["2026-W01", "2026-W02"]}, {}),
        ({"date": ["2026w1", "2026w2"]}, {}),
        ({"time": [202601, 202602]}, {}),
        ({"epiweek": [202601.0, 202602.0]}, {}),
        ({"year_week": ["2026-01", "2026-02"]}, {}),
        ({"YEAR": 2026, "WEEK": [1, 2]}, {}),
        ({"Jahr": 2026, "KW": ["W01", "W02"]}, {"time": "KW", "year": "Jahr"}),
        ({"year": 2026, "week": [1, 2]}, {"time": "week"}),
    ],
    ids=str,
)
def test_weeks_are_read_by_the_calendar_that_is_named(columns, keys):
    assert report_times(columns, weeks="mmwr", **keys) == [6, 13]
    assert report_times(columns, weeks="iso", **keys) == [0, 7]
    assert report_times(columns, weeks="mmwr", week_day="first", **keys) == [0, 7]
    assert schedule_times(columns, weeks="iso", **keys) == [-6, 1]
    with pytest.raises(ModelError, match='weeks = "iso" or weeks = "mmwr"'):
        report_times(columns, **keys)


def test_weeks_across_a_new_year():
    assert schedule_times({"year": [2025, 2025, 2026], "week": [52, 53, 2]}, weeks="mmwr") == [-14, -7, 7]
    with pytest.raises(ModelError, match="2025 has no week 53 in the ISO calendar"):
        schedule_times({"time": [202552, 202553]}, weeks="iso")
    with pytest.raises(ModelError, match="run into another year"):
        schedule_times({"week": [51, 52, 1]}, weeks="iso", year=2025)


def test_bare_numbers_need_their_year_or_their_unit():
    with pytest.raises(ModelError, match="have no year.*year = 2026"):
        report_times({"week": [2, 3]}, weeks="mmwr")
    assert report_times({"week": [2, 3]}, weeks="mmwr", year=2026) == [13, 20]
    with pytest.raises(ModelError, match="in days.*time_unit = 7"):
        report_times({"week": [2, 3]}, time="week")
    assert report_times({"week": [2, 3]}, time="week", time_unit=7) == [14, 21]
    assert report_times({"time": [202602]}, time_unit=1) == [202602]


def test_since_and_until_take_whole_weeks():
    weeks = {"time": [202601, 202602, 202603, 202604]}
    assert report_times(weeks, weeks="mmwr", since="2026-W02", until=202603) == [13, 20]
    assert report_times({"date": pd.date_range("2026-01-04", periods=20)}, weeks="mmwr", until="2026-W01") == [
        *range(7)
    ]


def test_a_date_beside_a_week_lies_in_it():
    columns = {"date": ["2026-01-10", "2026-01-17"], "year": 2026, "week": [1, 2]}
    assert report_times(columns) == report_times(columns, weeks="mmwr") == [6, 13]
    with pytest.raises(ModelError, match="'date' disagrees"):
        report_times(columns, weeks="iso")


def test_a_week_outside_a_table_is_refused():
    for build in (
        lambda: gpusim.simulate(MODEL, ["2026-W02"]),
        lambda: Model(["-> X; 1"], start_date="2026-W01"),
        lambda: Model(["-> X; k"], parameters={"k": "2026-W01"}, **START),
        lambda: Model(["-> X; 1"], events=[{"time": "2026-W02", "set": {"X": 0}}], **START),
        lambda: report_times({"time": [1]}, since="2026-W01"),
    ):
        with pytest.raises(ModelError, match="is a week.*ISO.*MMWR"):
            build()
