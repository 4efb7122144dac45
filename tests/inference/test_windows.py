"""The time that a report counts over. Arrivals at a steady rate have a window's length × the rate as their mean."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray
from support import ROOT, assert_mean, example, how

import gpusim
from gpusim import Model, ModelError

LIMIT = {"method": "deterministic"}


def arrivals(window=None, law="Poisson(incidence(arrival))", rate="rate", **keys):
    observation = law if window is None else {"law": law, "window": window}
    return Model([f"arrival: -> X; {rate}"], {"X": 0}, {"rate": 10}, observations={"y": observation}, **keys)


def counted(window, **keys):
    """Its reports are the firings themselves."""
    return arrivals(window, "Binomial(incidence(arrival), 1)", **keys)


def best_rate(model, reports):
    rates = np.linspace(3, 12, 91)
    return rates[gpusim.likelihood(model, reports, parameters={"rate": rates}, **LIMIT).log_likelihood.values.argmax()]


@pytest.mark.parametrize("times", [[7, 21, 35, 42, 56, 70], [63, 70]])
def test_uneven_reports_need_a_window(times):
    reports = {"time": times, "y": 70}
    with pytest.raises(ModelError, match="`window`.*window = 7"):
        gpusim.likelihood(arrivals(), reports)
    assert best_rate(arrivals(7), reports) == pytest.approx(10)


def test_a_window_holds_by_every_method(backend, method):
    reports, model = {"time": [7, 21, 35, 42], "y": [70, 66, 75, 71]}, arrivals(7)
    counts = np.arange(200)
    chances = scipy.stats.poisson.pmf(counts, 70) @ scipy.stats.poisson.pmf(reports["y"], counts[:, None])
    fit = gpusim.likelihood(model, reports, 250, replicates=4, backend=backend, seed=1, **how(method, 1))
    assert fit.complete and fit.log_likelihood == pytest.approx(np.log(chances).sum(), abs=0.15)


def test_daily_and_weekly_series_stand_side_by_side():
    def model(deaths):
        observations = {"cases": "Poisson(incidence(case))", "deaths": deaths}
        return Model(["case: -> X; 100"], parameters={"ratio": 0.05}, observations=observations)

    days, law = np.arange(1, 29), "Poisson(ratio * incidence(case))"
    reports = {"time": days, "cases": 100, "deaths": np.where(days % 7, np.nan, 14)}
    with pytest.raises(ModelError, match="'deaths'.*rarer.*`window`"):
        gpusim.likelihood(model(law), reports)
    for window in (7, "previous"):
        best = gpusim.maximize(model({"law": law, "window": window}), reports, {"ratio": (0.001, 1)}, seed=1, **LIMIT)
        assert best.parameters["ratio"] == pytest.approx(0.02, rel=0.01)


@pytest.mark.parametrize(
    "reports",
    [
        {"time": [7, 14, 21, 28], "y": [70, 70, None, 70]},
        {"time": [0, 7, 14], "y": [None, 70, 70]},
        {"time": [56, 63, 70], "y": [None, 70, 70]},
        {"time": [7], "y": [70]},
    ],
)
def test_even_reports_need_no_window(reports):
    assert best_rate(arrivals(), reports) == pytest.approx(10)


def test_a_report_at_the_start_is_refused():
    with pytest.raises(ModelError, match="at the start.*since"):
        gpusim.likelihood(arrivals(), {"time": [0, 7, 14], "y": 70})


@pytest.mark.parametrize("window", [0.7, 1, 2.5, 7])
def test_windows_may_overlap_or_leave_gaps(run, window):
    times, model = np.arange(1, 13.0), counted(window, patches=2)
    everywhere = np.union1d(times, (times - window).clip(0)).round(9)
    paths = run(model, everywhere, n=8, dt=0.5)
    before = paths["X"].sel(time=(times - window).clip(0).round(9)).values
    assert np.array_equal(paths["y"].sel(time=times), paths["X"].sel(time=times) - before)
    assert_mean(run(model, times, n=100, dt=0.5)["y"].isel(time=-1), 10 * window)


def test_previous_goes_by_each_places_own_reports():
    reports = {"time": [1, 2, 4, 5], "y[0]": [10, None, 30, 10], "y[1]": [None, 20, None, None]}
    fit = gpusim.likelihood(arrivals("previous", patches=2), reports, **LIMIT)
    assert fit.log_likelihood == pytest.approx(sum(scipy.stats.poisson.logpmf(k, k) for k in (10, 30, 10, 20)))
    later = gpusim.simulate(arrivals("previous", patches=2), [6, 8], start=fit.state, **LIMIT)
    np.testing.assert_allclose(later["y"][0], [[10, 40], [20, 20]])


@pytest.mark.filterwarnings("ignore:The reports say little", "ignore:`start` has too few draws")
def test_a_forecast_keeps_the_window_of_its_fit(tmp_path):
    model, weekly = arrivals(), {"time": [7, 14, 21], "y": 70}
    fit = gpusim.likelihood(model, weekly, 400, seed=1)
    post = gpusim.posterior(model, weekly, {"rate": "Gamma(10000, 0.001)"}, ess=100, seed=1, **how("binomial", 7))
    fit.state.to_netcdf(tmp_path / "state.nc")
    for state in (fit.state, post.state, xarray.load_dataset(tmp_path / "state.nc")):
        forecast = gpusim.simulate(model, [49], start=state, seed=1)
        assert_mean(forecast["y"], 70)
    assert_mean(gpusim.simulate(model, [77], start=forecast.isel(time=0), seed=1)["y"], 70)
    assert gpusim.estimate(model, "y", 49, 0.5, start=fit.state, seed=1).value == pytest.approx(70, abs=2)
    later = gpusim.likelihood(model, {"time": [35], "y": [70]}, start=fit.state, seed=1)
    assert later.filtered["y"].sel(statistic="mean").item() == pytest.approx(70, abs=2)
    with pytest.raises(ModelError, match="come every 1.*`window`"):
        gpusim.likelihood(model, {"time": [22, 23, 24], "y": 10}, start=fit.state)


def test_what_a_start_cannot_count_is_never_a_number():
    model = arrivals()
    state = gpusim.likelihood(model, {"time": [7, 14], "y": 70}, 100, seed=1).state
    daily = gpusim.simulate(model, range(14, 24), start=state, seed=1)["y"]
    assert daily.sel(time=slice(20)).isnull().all() and daily.sel(time=slice(21, None)).notnull().all()
    with pytest.raises(ModelError, match="opens before `start`"):
        gpusim.simulate(model, [17], start=state, observe={"twice": "2 * y"})
    with pytest.raises(ModelError, match="opens before `start`"):
        gpusim.estimate(model, "y", 17, 1, start=state)
    with pytest.raises(ModelError, match="from before `start`"):
        gpusim.likelihood(model, {"time": [17], "y": [70]}, start=state)


@pytest.mark.parametrize(("pace", "window"), [(1, 7), (2, 7), (0.1, 0.3)])
def test_a_start_carries_the_windows_that_are_open(run, pace, window):
    model, times = counted(window), pace * np.arange(1, 21)
    whole = gpusim.simulate(counted(window, rate="rate * t"), times, **LIMIT)["y"]
    first = gpusim.simulate(counted(window, rate="rate * t"), times[:12], **LIMIT)
    for stop in (8, 11):
        rest = gpusim.simulate(counted(window, rate="rate * t"), times[stop:], start=first.isel(time=stop), **LIMIT)
        np.testing.assert_allclose(rest["y"], whole[:, stop:], rtol=1e-4)
    first = run(model, times[:10], n=200, dt=pace)
    second = run(model, times[9:12], n=200, dt=pace, start=first.isel(time=-1))
    third = run(model, times[12:14], n=200, dt=pace, start=second.isel(time=-1))
    assert np.array_equal(second["y"][:, 0], first["y"][:, -1])
    assert_mean(third["y"][:, 0], 10 * window)


@pytest.mark.parametrize(("frequency", "start"), [("MS", "2024-01-01"), ("ME", "2023-12-31")])
def test_calendar_months_are_even_and_carry_on(frequency, start):
    dates, model = pd.date_range("2024-01-02", periods=9, freq=frequency), arrivals(start_date=start)
    days = np.diff((dates - pd.Timestamp(start)).days, prepend=0)
    fit = gpusim.likelihood(model, {"date": dates[:6], "y": 10 * days[:6]}, **LIMIT)
    np.testing.assert_allclose(fit.filtered["y"].sel(statistic="mean"), 10 * days[:6])
    assert gpusim.simulate(model, dates[-1:], start=fit.state, **LIMIT)["y"].item() == pytest.approx(10 * days[-1])


def test_months_in_rounded_years_carry_on():
    times = np.round(np.arange(1, 15) / 12, 3)
    fit = gpusim.likelihood(arrivals(), {"time": times[:11], "y": 1}, **LIMIT)
    forecast = gpusim.simulate(arrivals(), times[11:], start=fit.state, **LIMIT)["y"]
    np.testing.assert_allclose(forecast, 10 / 12, rtol=0.02)


def test_synthetic_reports_at_an_even_pace_do_not_hide_a_long_first_one():
    with pytest.raises(ModelError, match="covers the 63 since the start.*window = 7"):
        gpusim.simulate(arrivals(), [63, 70])
    np.testing.assert_allclose(gpusim.simulate(arrivals(7), [63, 70], **LIMIT)["y"], 70)


def test_one_date_of_a_weekly_forecast_is_one_weeks_count():
    model = example("outbreak")
    fit = gpusim.likelihood(model, ROOT / "examples/data/outbreak.csv", 500, seed=1, **how("binomial2", 1))
    weekly, alone = (
        gpusim.simulate(model, times, start=fit.state, seed=1, **how("binomial2", 1))["cases"].isel(time=-1)
        for times in ([91, 98, 105, 112], [112])
    )
    assert_mean(alone, weekly.mean().item(), weekly.std().item() / np.sqrt(500))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"window": -1}, "above 0"),
        ({"window": "weekly"}, "previous"),
        ({"window": "month"}, "start_date"),
        ({"window": 7, "law": "Poisson(X)"}, "reads no incidence"),
    ],
)
def test_a_bad_window_is_refused(keys, message):
    with pytest.raises(ModelError, match=message):
        arrivals(**keys)


def test_a_window_that_opens_before_a_start_by_hand_is_not_counted_from_there():
    observations = {"y": {"law": "Poisson(incidence(birth))", "window": 7}}
    model = gpusim.Model(["birth: -> X; 10"], observations=observations)
    options = {"start": {"time": 10, "X": 100}, "method": "deterministic"}
    np.testing.assert_allclose(gpusim.simulate(model, [12, 19], **options)["y"][0], [np.nan, 70])
    with pytest.raises(gpusim.ModelError, match="from before `start`"):
        gpusim.likelihood(model, {"time": [12], "y": [70]}, **options)


def test_a_past_is_not_lost_in_a_run_that_takes_no_time():
    model = gpusim.Model(["-> X; 10"])
    first = gpusim.simulate(model, [0], start={"time": -10, "X": 0}, seed=1)
    second = gpusim.simulate(model, [0], start=first.isel(time=0), seed=1)
    with pytest.raises(gpusim.ModelError, match="did not follow this integral"):
        gpusim.simulate(model, [5], start=second.isel(time=0), observe="integral(X)")


@pytest.mark.parametrize("window", ["about 1.2.3", "about 0"])
def test_a_rough_window_needs_a_length(window):
    with pytest.raises(gpusim.ModelError, match="Give a length of time"):
        gpusim.Model(["birth: -> X; 10"], observations={"y": {"law": "Poisson(incidence(birth))", "window": window}})


@pytest.mark.parametrize(("every", "message"), [(7, "whole steps"), (1e-6, "over 1,000,000 times")])
def test_absent_rows_are_not_filled_in_up_to_a_shifted_day(every, message):
    model = gpusim.Model(["birth: -> X; 10"], observations={"y": "Poisson(incidence(birth))"})
    table = pd.DataFrame({"time": [7, 14, 21, 127], "y": [70, 60, 70, 80]})
    with pytest.raises(gpusim.ModelError, match=message):
        gpusim.likelihood(model, {"file": table, "default": 0, "every": every})


@pytest.mark.parametrize("updates", [[*range(15, 24)], [17, 18, 19, 20, 21, 22, 23], [16, 19, 22, 24]])
def test_a_rolling_total_is_updated_one_report_at_a_time(updates):
    model = arrivals(7, rate="2 * t")
    state = gpusim.likelihood(model, {"time": range(7, 15), "y": 100}, **LIMIT).state
    for day in updates:
        fit = gpusim.likelihood(model, {"time": [day], "y": [200]}, start=state, **LIMIT)
        assert fit.log_likelihood == pytest.approx(scipy.stats.poisson.logpmf(200, day**2 - (day - 7) ** 2), abs=1e-3)
        state = fit.state


def test_paths_that_go_on_day_by_day_keep_their_open_windows():
    model = counted(7)
    days = [gpusim.simulate(model, [1], 5, seed=1).isel(time=0)]
    for day in range(2, 12):
        days.append(gpusim.simulate(model, [day], start=days[-1], seed=1).isel(time=0))
        before = days[-8]["X"].values if day > 7 else 0
        np.testing.assert_array_equal(days[-1]["y"], days[-1]["X"] - before)


def test_daily_reports_beside_weekly_ones_are_updated_day_by_day():
    law = "Poisson(incidence(arrival))"
    observations = {"daily": {"law": law, "window": 1}, "weekly": {"law": law, "window": 7}}
    model = Model(["arrival: -> X; 2 * t"], observations=observations)
    days = np.arange(1, 22)
    reports = pd.DataFrame({"time": days, "daily": 2 * days, "weekly": np.where(days % 7, np.nan, 12 * days)})
    fit = gpusim.likelihood(model, reports[:10], **LIMIT)
    total = fit.log_likelihood
    for row in range(10, 21):
        fit = gpusim.likelihood(model, reports[row : row + 1], start=fit.state, **LIMIT)
        total += fit.log_likelihood
    assert total == pytest.approx(gpusim.likelihood(model, reports, **LIMIT).log_likelihood, abs=1e-3)


def test_monthly_reports_on_the_30th_leave_out_no_day():
    dates = ["2024-01-30", "2024-02-29", "2024-03-30", "2024-04-30", "2024-05-30"]
    paths = gpusim.simulate(counted("month", start_date="2023-12-30"), dates, 3, seed=1)
    np.testing.assert_array_equal(paths["y"].cumsum("time"), paths["X"])


@pytest.mark.parametrize(("window", "days"), [("week", 7), ("7 days", 7), ("2 weeks", 14), ("year", 366)])
def test_a_window_in_words(window, days):
    fit = gpusim.likelihood(arrivals(window, start_date="2024-01-01"), {"time": [400], "y": [10 * days]}, **LIMIT)
    assert fit.log_likelihood == pytest.approx(scipy.stats.poisson.logpmf(10 * days, 10 * days), abs=1e-4)
    with pytest.raises(ModelError, match="start_date"):
        arrivals(window)
