"""What a start carries, and words that have two readings."""

import numpy as np
import pandas as pd
import pytest
from support import assert_mean, how

import gpusim
from gpusim import Model, ModelError

LIMIT = {"method": "deterministic"}
EPIDEMIC = Model(
    ["infection: S -> I; 0.4 * S * I / N", "I -> R; 0.1 * I"],
    {"S": 990, "I": 10},
    {"N": 1000},
    observations={"cases": "Poisson(0.01 * incidence(infection))"},
)
REPORTS = {"time": [7, 14, 21], "cases": [1, 3, 4]}


def inflow(k=1, **keys):
    return Model(["-> X; k"], {"X": 0}, {"k": k}, **keys)


def end(model, time, **options):
    return gpusim.simulate(model, [time], **LIMIT, **options).isel(time=-1)


def test_a_start_carries_the_parameters_that_its_run_was_given():
    first = end(inflow(), 1, parameters={"k": 5})
    second = end(inflow(), 2, start=first)
    assert second["X"].item() == pytest.approx(10)
    assert end(inflow(), 3, start=second)["X"].item() == pytest.approx(15)
    assert end(inflow(), 3, start=second, parameters={"k": 2})["X"].item() == pytest.approx(12)
    assert gpusim.estimate(inflow(), "X", 3, 0.05, start=second.round(), seed=1).value == pytest.approx(15, abs=0.2)


def test_a_model_that_was_edited_keeps_its_own_values():
    assert end(inflow(7), 2, start=end(inflow(), 1))["X"].item() == pytest.approx(8)


def test_schedules_tables_and_values_by_cell_are_carried_too():
    first = end(inflow({"times": [0, 2, 3], "values": [1, 1, 1]}), 1, parameters={"k.1": 4})
    model = inflow({"times": [0, 2, 3], "values": [1, 1, 1]})
    assert end(model, 4, start=first)["X"].item() == pytest.approx(2 + 4 + 1)
    assert end(model, 4, start=first, parameters={"k.2": 9})["X"].item() == pytest.approx(2 + 4 + 9)

    places = inflow([1, 1], patches=["b", "a"])
    first = end(places, 1, parameters={"k": {"a": 2, "b": 3}})
    np.testing.assert_allclose(end(places, 2, start=first)["X"].sel(patch=["a", "b"]), [[4, 6]])
    with pytest.raises(ModelError, match="cells differ"):
        end(inflow([1, 1], patches=["a", "b"]), 2, start=first)

    bursts = Model(["-> Table(sizes) X; 1"], parameters={"sizes": [0, 1]})
    first = end(bursts, 1, parameters={"sizes": [0, 0, 0, 1]})
    assert end(bursts, 3, start=end(bursts, 2, start=first))["X"].item() == pytest.approx(9)


def test_an_older_result_cannot_say_whether_a_value_was_given():
    first = end(inflow(), 1, parameters={"k": 5})
    del first.attrs["given_parameters"]
    with pytest.raises(ModelError, match="had k = 5.*`parameters`"):
        end(inflow(), 2, start=first)


@pytest.mark.parametrize("quantity", ["peak(I)", "first_time(I > 50)", "integral(I)", "time_of_peak(I)"])
def test_a_path_quantity_that_the_start_did_not_follow_is_refused(quantity):
    state = gpusim.likelihood(EPIDEMIC, REPORTS, 200, seed=1).state
    with pytest.raises(ModelError, match=r"did not follow this .*since_start\("):
        gpusim.simulate(EPIDEMIC, [80], start=state, observe=quantity)
    with pytest.raises(ModelError, match="did not follow"):
        gpusim.estimate(EPIDEMIC, quantity, 80, 1, start=state)


def test_since_start_counts_afresh_whatever_the_start_followed(run):
    model = Model(["death: X -> ; X"], {"X": 50})
    whole = {"top": "peak(X)", "dead": "firings(death)"}
    observe = whole | {f"new_{name}": f"since_start({text})" for name, text in whole.items()}
    first = run(model, [1], n=20, observe=observe).isel(time=0)
    later = run(model, [2], n=20, start=first, observe=observe).isel(time=0)
    assert (later["top"] == 50).all() and np.array_equal(later["dead"], 50 - later["X"])
    assert np.array_equal(later["new_top"], first["X"]) and np.array_equal(later["new_dead"], first["X"] - later["X"])


def test_firings_that_were_not_kept_do_not_turn_whole_by_going_on():
    first = gpusim.simulate(EPIDEMIC, [7], 4, precision="single", only_observed=True, observe=["S", "I", "R"])
    second = gpusim.simulate(EPIDEMIC, [14], start=first.isel(time=0))
    with pytest.raises(ModelError, match="did not follow this firings"):
        gpusim.simulate(EPIDEMIC, [21], start=second.isel(time=0), observe="firings(infection)")


def test_a_start_that_lacks_a_species_is_refused():
    with pytest.raises(ModelError, match="no count of 'I'"):
        gpusim.simulate(EPIDEMIC, [20], start={"time": 10, "S": 900, "R": 100})


@pytest.mark.parametrize("steps", ["binomial", "binomial2"])
def test_a_peak_at_a_late_start_is_at_that_start(steps):
    model = Model(["S -> I; 0.3 * S * I / 4e7", "I -> R; I / 5"])
    start = {"time": 100, "S": 16e6, "I": 4e6, "R": 20e6}
    found = gpusim.estimate(model, "time_of_peak(I)", 200, 0.5, start=start, method=steps, seed=1)
    assert found.value == pytest.approx(100, abs=0.01)


@pytest.mark.parametrize("reduction", ["mean", "min", "max"])
def test_a_reduction_over_one_cell_is_refused(reduction):
    text = f"(X - {reduction}(X))^2"
    with pytest.raises(ModelError, match="over cells.*peak"):
        gpusim.estimate(inflow(), text, 1, 0.01)
    with pytest.raises(ModelError, match="over cells"):
        gpusim.simulate(inflow(), [1], observe=text)
    with pytest.raises(ModelError, match="over cells"):
        gpusim.simulate(inflow(derived={"top": text}), [1])


def test_a_first_interval_of_incidence_that_is_longer_gets_a_warning():
    model = Model(["arrival: -> X; 10"])
    with pytest.warns(gpusim.GpusimWarning, match="covers the 14 since the start, and the others 7"):
        paths = gpusim.simulate(model, [14, 21], 200, observe="incidence(arrival)", seed=1, **how("binomial", 7))
    assert_mean(paths["incidence(arrival)"][:, 0], 140)


@pytest.mark.filterwarnings("ignore:The reports say little")
def test_a_fit_cannot_forget_the_reports_behind_its_start():
    model = Model(["X -> ; 0"], {"X": 1}, {"rate": 1, "other": 1}, observations={"y": "Poisson(rate * other)"})
    old = gpusim.posterior(model, {"time": np.arange(1, 11), "y": 4}, {"rate": "Gamma(1, 10)"}, ess=20, seed=1)
    new = {"time": [11], "y": [12]}
    with pytest.raises(ModelError, match="carries 'rate'.*together"):
        gpusim.posterior(model, new, {"rate": "Gamma(1, 10)"}, start=old.state)
    with pytest.raises(ModelError, match="carries 'rate'"):
        gpusim.maximize(model, new, {"rate": (1, 20)}, start=old.state)
    drawn = gpusim.simulate(model, [10], parameters=pd.DataFrame({"rate": [3, 4]})).isel(time=0)
    with pytest.raises(ModelError, match="carries 'rate'"):
        gpusim.posterior(model, new, {"rate": "Gamma(1, 10)"}, start=drawn)
