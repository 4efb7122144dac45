"""The limit of a model with waits takes steps. It gives what the ODE would, or an error."""

import math

import numpy as np
import pytest
import xarray
from scipy.optimize import brentq
from support import slow_if

import gpusim
from gpusim import Model, SimulationError

UNRELATED = "W -> V; after 2"


def solved(model, times, name, **options):
    return gpusim.simulate(model, times, method="deterministic", **options)[name].values.squeeze()


def beside_a_wait(reactions, initial, *more, **keys):
    return Model([*reactions, UNRELATED], initial | {"W": 10}, *more, **keys)


def final_size(r0):
    return brentq(lambda size: 1000 - size - 990 * math.exp(-r0 * size / 1000), 10, 1000)


ROWS = {
    "fast exchange": (["A -> B; 1000 * A", "B -> A; 3000 * B"], {"A": 1000}, 0.05, "A", 750),
    "a long horizon": (["S -> I; S * I / 1000", "I -> R; I / 2"], {"S": 990, "I": 10}, 1000, "R", final_size(2)),
    "a pulse": (["-> X; 1 + 100 * exp(-(t - 137.3)^2)"], {}, 3650, "X", 3650 + 100 * math.sqrt(math.pi)),
    "less than a pair": (["2 A -> C; A * A"], {"A": 10}, 5, "A", 10 / 101),
    "less than one to spare": (["2 A -> A; A * A"], {"A": 10}, 5, "A", 10 / 51),
    "a negative rate": (["X -> ; X * log(X / 1000)"], {"X": 10}, 10, "X", 1000 * 0.01 ** math.exp(-10)),
    "a net rate": (["A -> B; A - 3 * B"], {"B": 100}, 0.5, "A", 75 * (1 - math.exp(-2))),
    "a tiny count": (["A -> B; A"], {"A": 1000}, 50, "A", 1000 * math.exp(-50)),
    "a tiny flow": (["-> X; 1e-15"], {}, 3, "X", 3e-15),
}


@pytest.mark.parametrize("row", [slow_if(k in (1, 4, 6, 8), row) for k, row in enumerate(ROWS)])
def test_an_unrelated_wait_changes_nothing(row):
    reactions, initial, time, name, truth = ROWS[row]
    assert solved(beside_a_wait(reactions, initial), time, name) == pytest.approx(truth, rel=2e-5, abs=0)


@pytest.mark.parametrize(
    "row",
    [
        (["A -> B; 1000 * A", "B -> A; 3000 * B"], {"A": 1000}, 1e5),
        slow_if(
            True, (["A -> B; 0.04 * A", "2 B -> B + C; 30 * B * B", "B + C -> A + C; 0.01 * B * C"], {"A": 1e6}, 4e5)
        ),
        slow_if(True, (["2 S -> A; 1e-12 * S * S", "A -> B; 1e5 * A"], {"S": 1e10}, 500)),
        slow_if(True, (["A -> B; after 0.001", "B -> A; after 0.003"], {"A": 10}, 1e5)),
    ],
)
def test_a_model_too_stiff_for_steps_is_refused(row):
    reactions, initial, time = row
    with pytest.raises(SimulationError, match="stiff.*stages"):
        solved(beside_a_wait(reactions, initial), time, "A")


def test_a_race_of_short_waits():
    model = Model(["-> A; 4", "A -> B; after Exponential(0.01)", "A -> C; after Exponential(0.03)"], {})
    assert solved(model, 0.05, "B") == pytest.approx(3 * (0.05 + 0.0075 * math.expm1(-0.05 / 0.0075)), rel=2e-5)
    with pytest.raises(SimulationError, match="stiff"):  # long steps all give each winner a half
        solved(model, 1e5, "B", observe=["B"], only_observed=True)


def test_an_epidemic_comes_back_from_any_share_of_a_person():
    """The rates of growth are the roots of the Euler–Lotka equation, and the factor is the residue at the first."""
    reactions = ["-> I; where(t < 40, 0.02, 0.6) * I", "I -> ; after 4"]
    found = solved(Model(reactions, {"I": 10}), [40, 100, 110], "I")
    falling = brentq(lambda r: -0.02 * math.expm1(-4 * r) - r, -2, -0.1)
    rising = brentq(lambda r: -0.6 * math.expm1(-4 * r) - r, 0.1, 2)
    factor = 10 * falling / (0.02 - 4 * 0.02**2 * math.exp(-4 * falling))
    assert found[0] == pytest.approx(factor * math.exp(40 * falling), rel=1e-3, abs=0)
    assert found[2] / found[1] == pytest.approx(math.exp(10 * rising), rel=1e-4)


def test_an_answer_that_hangs_on_the_far_tail_of_a_wait_is_refused():
    model = Model(["-> I; where(t < 100, 0.05, 0.45) * I", "I -> ; after Exponential(4)"], {"I": 10})
    with pytest.raises(SimulationError, match="hangs on the last|stages"):
        solved(model, 200, "I", max_events=1e7)
    assert solved(Model(["I -> ; after Exponential(4)"], {"I": 1e6}), 80, "I") == pytest.approx(
        1e6 * math.exp(-20), abs=1e-4
    )


def test_a_rate_with_no_value_is_an_error():
    with pytest.raises(SimulationError, match="The rate of"):
        solved(beside_a_wait(["-> X; sqrt(3 - t)"], {}), 5, "X")


def test_every_row_of_a_table_chooses_the_step_and_dt_is_only_the_longest():
    model = beside_a_wait(["A -> B; k * A", "B -> A; 3 * k * B"], {"A": 1000}, {"k": 1})
    rates = xarray.DataArray([1e-3] * 69 + [100], dims="trajectory")
    assert solved(model, 1, "A", parameters={"k": rates}, dt=0.5)[-1] == pytest.approx(750, rel=2e-5)


def test_fast_mobility():
    mobility = {"matrix": [[0, 100], [100, 0]], "species": ["X"]}
    model = beside_a_wait(["-> X; b"], {}, {"b": [1, 0]}, patches=2, mobility=mobility)
    assert solved(model, 10, "X") == pytest.approx([5.0025, 4.9975], rel=2e-5)


@pytest.mark.slow
def test_a_fit_reads_a_report_long_after_the_epidemic():
    reactions = ["infection: S -> I; b * S * I / 10000", "I -> R; I / 2"]
    observations = {"cases": "Poisson(0.5 * incidence(infection))"}
    model = beside_a_wait(reactions, {"S": 9990, "I": 10}, {"b": 1}, observations=observations)
    reports = {"time": 7 * np.arange(1, 21), "cases": [295, 2353, 1181, 143, 21, 2, *[0] * 13, 1]}
    best = gpusim.maximize(model, reports, {"b": (0.6, 2)}, method="deterministic", seed=1)
    assert best.parameters["b"] == pytest.approx(0.9958, abs=3e-4)
    assert best.log_likelihood == pytest.approx(-49.11, abs=0.02)
    post = gpusim.posterior(model, reports, {"b": "Uniform(0.6, 2)"}, method="deterministic", dt=7, ess=50, seed=1)
    assert float(post.draws["b"].mean()) == pytest.approx(0.9958, abs=1e-3)
