"""Dates, events that repeat, and incidence."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from support import assert_distribution, command, how

import gpusim
from gpusim import Model, ModelError

START = {"start_date": "2020-02-27"}


def counted(backend, method, times, parameters=None, **event):
    model = Model([], parameters={"gap": 2}, species=["X"], events=[{"set": {"X": "X + 1"}, **event}], **START)
    found = gpusim.simulate(model, times, parameters=parameters, backend=backend, **how(method, 3.7))
    return found["X"].values.squeeze().tolist()


@pytest.mark.parametrize(
    ("event", "expected"),
    [
        ({"when": "t == 5"}, [0, 1, 1]),
        ({"time": [2, 4, 6]}, [0, 2, 3]),
        ({"time": ["2020-02-29", datetime.date(2020, 3, 4)]}, [0, 1, 2]),
        ({"time": 0, "every": 1}, [1, 6, 101]),
        ({"time": 0.1, "every": 0.1, "until": 7}, [3, 50, 70]),
        ({"time": "2020-03-01", "every": "gap", "until": "2020-03-11"}, [0, 2, 6]),
        ({"when": "t >= 2020-03-03"}, [0, 1, 1]),
    ],
    ids=str,
)
def test_an_event_fires_once_for_each_of_its_times(backend, method, event, expected):
    assert counted(backend, method, [0.3, 5 + ("when" in event) * 1e-9, 100], **event) == expected


def test_a_sweep_of_the_gap_between_doses(backend, method):
    assert counted(backend, method, [30], {"gap": [1, 7, 0.1]}, time=0, every="gap", until=21) == [22, 4, 211]


def test_incidence_by_date(backend, method):
    rate = {"times": ["2020-02-27", "2020-03-05"], "values": [2, 0.5]}
    model = Model(["case: -> X; k"], parameters={"k": rate}, **START)
    weeks = pd.date_range("2020-03-01", periods=3, freq="7D")
    observe = {"new": "incidence(case)", "all": "firings(case)"}
    found = gpusim.simulate(model, weeks, 2000, observe=observe, seed=1, backend=backend, **how(method, 2))
    assert found["time"].values.tolist() == [3, 10, 17] and (found["date"].values == weeks.values).all()
    assert (found["new"].cumsum("time") == found["all"]).all()
    for week, mean in zip(weeks, [6, 9.5, 3.5], strict=True):
        assert_distribution(found["new"].swap_dims(time="date").sel(date=week), scipy.stats.poisson(mean))


def test_an_estimate_by_date_and_a_sweep_of_dates():
    events = [{"time": "closing", "set": {"k": 0}}]
    model = Model(["case: -> X; k"], parameters={"k": 1e4, "closing": "2020-03-01"}, events=events, **START)
    closing = {"closing": ["2020-03-01", "2020-03-08"]}
    found = gpusim.estimate(model, "incidence(case)", "2020-04-01", 20, confidence=0.999, parameters=closing, seed=1)
    assert (abs(found.value - [3e4, 1e5]) < found.error).all()


def scheduled(tmp_path, text, **options):
    (tmp_path / "k.csv").write_text(text)
    return Model(["-> X; k"], parameters={"k": {"file": "k.csv", **options}}, folder=tmp_path, **START)


@pytest.mark.parametrize(
    "dates",
    [
        ("2020-02-27", "2020-03-04"),
        ("20200227", "20200304"),
        ("27/02/2020", "04/03/2020"),
        ("2/27/2020", "3/4/2020"),
        ("27 Feb 2020", "4 March 2020"),
        ("2020-02-27 00:00:00", "2020-03-04T00:00"),
    ],
    ids=str,
)
def test_a_schedule_by_date(tmp_path, dates):
    model = scheduled(tmp_path, "date,k\n{},3\n{},1\n".format(*dates))
    assert model.parameters["k"] == {"times": [0, 6], "values": [3, 1], "interpolation": "step"}


def test_an_ambiguous_date_is_refused_with_its_line(tmp_path):
    text = "date,k\n01/01/2020,3\n03/04/2020,1\n"
    with pytest.raises(ModelError, match="k.csv, line 3.*'03/04/2020' is ambiguous.*day_first"):
        scheduled(tmp_path, text)
    assert scheduled(tmp_path, text, day_first=True).parameters["k"]["times"][1] == 36
    for build in (
        lambda: gpusim.simulate(Model(["-> X; 1"], **START), ["03/04/2020"]),
        lambda: Model(["-> X; t > 03/04/2020"], **START),
        lambda: Model(["-> X; 1"], start_date="03/04/2020"),
    ):
        with pytest.raises(ModelError, match="ambiguous"):
            build()


def test_a_date_needs_a_start_date():
    with pytest.raises(ModelError, match="start_date"):
        gpusim.simulate(Model(["-> X; 1"]), ["2020-03-01"])
    with pytest.raises(ModelError, match="2020-02-27"):
        gpusim.simulate(Model(["-> X; 1"], **START), ["2020-01-01"])


@pytest.mark.parametrize("people", [19_498_514, 20_200_301])  # the digits of no date, and of one
def test_a_population_is_no_date(people):
    def found(initial, value, **options):
        model = Model(["X -> ; 0"], {"X": initial}, {"N": value}, **START)
        return gpusim.simulate(model, [0], **options)["X"].values.ravel()[-1]

    for number in (people, np.int64(people), np.array(people), float(people)):
        assert found("N", number) == found(number, 1) == people
        assert found("N", 1, parameters={"N": number}) == found("N", 1, parameters={"N": [1, number]}) == people
        assert found(1, 1, parameters={"X.initial": number}) == found(1, 1, start={"time": 0, "X": number}) == people
    assert found("N", {"times": [0], "values": [people]}) == found(str(people), 1) == people
    by_patch = Model(["X -> ; 0"], {"X": {"a": people}}, {"N": {"default": people}}, patches=["a"], **START)
    assert by_patch.parameters["N"] == [people]


def test_digits_in_quotation_marks_are_a_number_unless_they_may_be_a_date():
    assert Model(["-> X; N"], parameters={"N": "19498514"}, **START).parameters["N"] == 19_498_514
    with pytest.raises(ModelError, match='a date or a number. Write "2020-03-01"'):
        Model(["-> X; N"], parameters={"N": "20200301"}, **START)


def test_two_digits_of_a_year_do_not_depend_on_today():
    assert Model(["-> X; 1"], parameters={"a": "1-Jan-69", "b": "1-Jan-68"}, start_date="1969-01-01").parameters == {
        "a": 0,
        "b": (datetime.date(2068, 1, 1) - datetime.date(1969, 1, 1)).days,
    }


def test_a_monthly_event_goes_on_until_its_end_however_late():
    every_ten_years = {"time": "2020-02-29", "every": "10 years", "until": "2320-03-01", "set": {"X": "X + 1"}}
    model = Model(["X -> ; 0"], events=[every_ten_years], **START)
    assert gpusim.simulate(model, ["2400-01-01"])["X"].item() == 31


@pytest.mark.slow
def test_dates_in_flags_and_files(tmp_path):
    (model := tmp_path / "model.toml").write_text(
        'start_date = 2020-02-27\nreactions = ["case: -> X; k"]\nparameters = { k = 100, closing = 2020-03-01 }\n'
        'events = [{ time = "closing", set = { k = 0 } }]\n'
    )
    flags = ["--set", "closing=2020-03-08", "--observe", "incidence(case)", "--seed", 1, "--json"]
    past, later = tmp_path / "past.nc", tmp_path / "later.csv"
    command("run", model, "--time", "2020-03-05", "-n", 400, "--points", 2, "--out", past, *flags, check=True)
    assert xr.load_dataset(past)["date"].values[-1] == np.datetime64("2020-03-05")
    onward = ["--start", past, "--time", "2020-03-19", *flags]
    command("run", model, "--every", 7, "--only-observed", "--out", later, *onward, check=True)
    means = pd.read_csv(later).groupby("date")["incidence(case)"].mean()
    assert means.to_dict() == pytest.approx({"2020-03-05": 0, "2020-03-12": 300, "2020-03-19": 0}, abs=4)
    found = json.loads(command("estimate", model, "--error", 1, *onward, check=True).stdout)
    assert abs(found["value"] - 300) < 4 * found["error"]
