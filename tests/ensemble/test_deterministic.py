"""`method="deterministic"` against closed forms and SciPy's integrator."""

import math

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats as st
from scipy.integrate import solve_ivp
from support import shared

import gpusim
from gpusim import Model, ModelError, SimulationError
from gpusim._cpu.ode import solving
from gpusim._cpu.ode.stack import Stack

SIR = Model(
    ["infection: S -> I; beta * S * I / 1000", "I -> R; I / 5"],
    {"S": 999, "I": 1},
    {"beta": 0.6},
    observations={"cases": "Poisson(incidence(infection) / 2)"},
)
TIMES = np.arange(5, 61, 5)


def solved(beta):
    def drift(_, y):
        return [-beta * y[0] * y[1] / 1000, beta * y[0] * y[1] / 1000 - y[1] / 5]

    return solve_ivp(drift, (0, 60), [999, 1], t_eval=TIMES, rtol=1e-11, atol=1e-11).y


def test_a_sweep_its_statistics_and_its_likelihood_are_the_differential_equations():
    options = {"method": "deterministic", "parameters": {"beta": [0.4, 0.6]}}
    found, (left, ill) = gpusim.simulate(SIR, TIMES, **options), np.stack([solved(0.4), solved(0.6)], axis=1)
    np.testing.assert_allclose(found["I"][:, 0], ill, rtol=1e-5)
    np.testing.assert_allclose(gpusim.summarize(SIR, TIMES, **options)["S"].sel(statistic="mean"), left, rtol=1e-5)
    means = -np.diff(left, prepend=999) / 2
    fit = gpusim.likelihood(SIR, {"time": TIMES, "cases": means[1].round()}, **options)
    np.testing.assert_allclose(fit.log_likelihood, st.poisson.logpmf(means[1].round(), means).sum(axis=1), rtol=1e-5)
    assert found.attrs["method"] == fit.method == "deterministic"


def test_waits_draws_events_and_mobility():
    model = Model(
        ["-> E; 10", "E -> X; after Gamma(3, 0.5)"],
        {"Y": {"a": 100}},
        events=[{"time": 1, "set": {"Y": "Binomial(Y, 0.3)"}}],
        patches=["a", "b"],
        species=["Y"],
        mobility={"matrix": [[0, 1], [1, 0]], "species": ["Y"]},
    )
    found = gpusim.simulate(model, [2], method="deterministic").isel(trajectory=0, time=0)
    waiting = 10 * (2 * st.gamma.sf(2, 3, scale=0.5) + 1.5 * st.gamma.cdf(2, 4, scale=0.5))
    np.testing.assert_allclose(found["E"], waiting, rtol=1e-5)
    np.testing.assert_allclose(found["Y"], 15 + 15 * np.exp(-4) * np.array([1, -1]), rtol=1e-5)


def test_a_threshold_between_steps():
    model = Model(["X -> ; k * X"], {"X": 1000}, {"k": 1}, events=[{"when": "X < 300", "set": {"k": 3}}])
    found = gpusim.simulate(model, [2], method="deterministic")["X"].item()
    assert found == pytest.approx(300 * np.exp(-3 * (2 - np.log(1000 / 300))), rel=1e-5)


def test_it_goes_on_from_its_own_state_and_other_methods_refuse_that():
    start = gpusim.simulate(SIR, [20], method="deterministic").isel(time=0)
    later = gpusim.simulate(SIR, [60], start=start, method="deterministic")
    assert later["S"].item() == pytest.approx(solved(0.6)[0, -1], rel=2e-5)
    with pytest.raises(ModelError, match="not whole"):
        gpusim.simulate(SIR, [60], start=start)


def test_an_inflow_that_dies_away_still_finds_room_in_a_calendar():
    model = Model(["X -> E; X", "E -> R; after LogNormal(0.3, 0.3)"], {"X": 50})
    assert gpusim.simulate(model, [80], method="deterministic", dt=0.5)["R"].item() == pytest.approx(50)


def limit(model, times, quantity, **options):
    found = gpusim.simulate(model, times, method="deterministic", observe={"z": quantity}, **options)
    return found["z"].isel(trajectory=0, time=-1).values


TUTORIAL = Model(["S -> I; 0.3 * S * I / 1000", "I -> R; I / 7"], {"S": 995, "I": 5})
ROBERTSON = ["A -> B; 0.04 * A", "2 B -> B + C; 30 * B * B", "B + C -> A + C; B * C / 100"]
DIP = Model(["-> I; if(t < 100, 0.05, 0.45) * I", "I -> ; I / 4"], {"I": 10})
SOLVED = {
    "a fast exchange": (["A -> B; 1000 * A", "B -> A; 3000 * B"], {"A": 1000}, 10, "A", 750),
    "Robertson's problem": (ROBERTSON, {"A": 10**6}, 4e5, "A / 1e6", 0.004938275),
    "a trickle into a fast exit": (["2 S -> A; 1e-12 * S * S", "A -> B; 1e5 * A"], {"S": 10**10}, 50, "A", 250.00005),
    "a pulse": (["-> X; 1 + 100 * exp(-(t - 137.3)^2)"], {}, 3650, "X", 3650 + 100 * math.pi**0.5),
    "a narrow pulse, written as a product": (
        ["-> X; exp(-(t - 137.3) * (t - 137.3) * 1e6)"],
        {},
        3650,
        "X^2",
        math.pi / 1e6,
    ),
    "a pulse between two ramps": (["-> X; tanh(100 * (t - 700)) - tanh(100 * (t - 701))"], {}, 3650, "X", 2),
    "a tent": (["-> X; max(0, 1 - abs(t - 700))"], {}, 3650, "X", 1),
    "the last pair": (["2 A -> C; A * A"], {"A": 10}, 5, "A", 10 / 101),
    "a negative rate": (["X -> ; X * log(X / 1000)"], {"X": 10}, 10, "X", 1000 * 0.01 ** math.exp(-10)),
    "a net rate, from an empty reactant": (["A -> B; A - 3 * B"], {"B": 100}, 50, "A", 75),
    "a negative rate that runs out": (["A -> B; -2"], {"B": 100}, 80, "A", 100),
    "a long decay": (["A -> B; A"], {"A": 1000}, 50, "A", 1000 * math.exp(-50)),
    "the far end of a chain": (
        [f"X{k} -> X{k + 1}; X{k}" for k in range(70)],
        {"X0": 1},
        1,
        "X50",
        st.poisson.pmf(50, 1),
    ),
    "a reactant that runs out": (["A -> B; 3"], {"A": 10}, 50, "B", 10),
    "when it does": (["A -> B; 3"], {"A": 10}, 50, "first_time(A == 0)", 10 / 3),
    "one that is used as it comes": (["A -> B; 3", "-> A; 1"], {"A": 10}, 50, "B", 60),
    "one that was never there": (["V -> I; 1", "-> I; I"], {}, 50, "I", 0),
    "a loss that outlasts its count": (["A -> ; sqrt(A)"], {"A": 100}, 30, "first_time(A <= 0)", 20),
    "a share that is all": (["A -> ; A / (A + B)", "B -> ; B"], {"A": 100}, 300, "first_time(A <= 0)", 100),
    "a quota": (["A -> B; 2 * (A > 100)", "-> A; 1"], {"A": 10}, 500, "B", 410),
    "a band of counts": (["-> B; A > 10 and A < 12", "-> A; 1"], {}, 5000, "round(1000 * B)", 2000),
    "a guard on a tiny count": (["I -> ; if(I > 0, I, 0)"], {"I": 1}, 50, "I", math.exp(-50)),
    "a saw in a count": (["-> X; 1", "-> Y; mod(X, 7) < 2"], {}, 700, "Y", 200),
    "a wave in a count": (["-> X; 1", "-> Y; sin(X) > 0"], {}, 20 * math.pi, "Y", 10 * math.pi),
    "a tent in a count": (["-> X; 1", "-> Y; max(0, 1 - abs(X - 800) / 20)"], {}, 1000, "Y", 20),
    "a bell in a count": (["-> X; 1", "-> Y; exp(-(X - 137.3)^2)"], {}, 3650, "Y", math.pi**0.5),
    "the highest of many peaks": (["-> X; 1"], {}, 100, "peak(sin(X) * (1 + (X > 60) * (X < 66)))", 2),
    "a threshold among millions": (["S -> I; 1", "-> Y; S < 9999990"], {"S": 10**7}, 100, "Y", 90),
    "a late rise, until absorbed": (["A -> B; A * (1 + tanh(t / 3600 - 168))"], {"A": 100}, math.inf, "B", 100),
    "a late pulse, likewise": (["-> X; exp(-(t / 3600 - 48)^2)"], {}, math.inf, "X", 3600 * math.pi**0.5),
    "a slow loss beside a clock": (["A -> B; A * exp(-t)", "A -> B; 1e-11 * A"], {"A": 100}, math.inf, "B", 100),
    "a circulating total": (
        ["A -> B; 125 * A", "B -> C; 3 * B", "C -> A; C / 7"],
        {"A": 9},
        math.inf,
        "A + B + C",
        9,
    ),
    "trials that are not whole": (["X -> Y; X"], {"X": 1000}, 50, "Binomial(Y - X / 3, Y / 1000)", 1000),
    "the first of equal peaks": (["-> X; cos(t)"], {"X": 5}, 30, "time_of_peak(X)", math.pi / 2),
    "a burst": (["-> Poisson(4) X; 2", "X -> ; X"], {}, 1, "X", 8 - 8 / math.e),
    "a peak": (["X -> Y; X", "Y -> ; Y"], {"X": 1000}, 500, "peak(Y)", 1000 / math.e),
    "its time": (["X -> Y; X", "Y -> ; Y"], {"X": 1000}, 500, "time_of_peak(Y)", 1),
    "a threshold that is barely passed": (["X -> Y; X", "Y -> ; Y"], {"X": 1000}, 9, "first_time(Y > 367.87) < 1", 1),
    "a count in passing": (["X -> ; X"], {"X": 1000}, 9, "first_time(X == 500)", math.log(2)),
    "a decay never ends": (["X -> ; X"], {"X": 1000}, 2000, "first_time(X == 0)", math.inf),
    "an integral": (["X -> ; X"], {"X": 1000}, 3, "integral(X * (t > 1))", 1000 * (math.exp(-1) - math.exp(-3))),
    "the time above a level": (["X -> ; X"], {"X": 1000}, 9, "integral(X > 500)", math.log(2)),
    "until absorbed": (["X -> Y; X", "X -> ; 3 * X", "Y -> Z; Y / 1e9"], {"X": 1000}, math.inf, "Z", 250),
    "what is gone by then": (["2 A -> C; A * A"], {"A": 10}, math.inf, "A", 0),
}


@pytest.mark.parametrize("name", SOLVED)
def test_closed_forms(name):
    reactions, initial, time, quantity, expected = SOLVED[name]
    assert limit(Model(reactions, initial), [time], quantity) == pytest.approx(expected, rel=1e-5, abs=0)


@pytest.mark.parametrize("time", [1e5, math.inf])
def test_the_final_size_long_after_an_epidemic(time):
    left = scipy.optimize.brentq(lambda s: s - 995 * math.exp(-2.1 * (1 - s / 1000)), 1, 500)
    assert limit(TUTORIAL, [time], "R") == pytest.approx(1000 - left, rel=1e-6)


@pytest.mark.parametrize("dt", [None, 0.01, pytest.param(1e-4, marks=pytest.mark.slow)])
def test_an_epidemic_comes_back_from_a_trace(dt):
    assert limit(DIP, [200], "I", dt=dt) == pytest.approx(10, rel=1e-5)


def test_a_dt_is_the_longest_step(monkeypatch):
    times = []
    drift = Stack.drift
    monkeypatch.setattr(Stack, "drift", lambda stack, *point: times.append(point[0]) or drift(stack, *point))
    limit(Model(["-> X; 1"], {"X": 1}), [100], "X", dt=0.5)
    assert np.diff(np.unique(times)).max() == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("centre", "events", "pulses"),
    [
        ({"times": [0, 365], "values": [100, 565]}, [], 2),
        ({"times": [0, 730], "values": [-365, 1825], "interpolation": "linear"}, [], 0.5),
        (-100, [{"time": 10, "set": {"c": 200}}], 1),
    ],
)
def test_a_pulse_whose_time_a_schedule_or_an_event_sets(centre, events, pulses):
    model = Model(["-> Y; exp(-(t - c)^2)"], parameters={"c": centre}, events=events)
    assert limit(model, [730], "Y") == pytest.approx(pulses * math.pi**0.5, rel=1e-5)


def test_a_condition_that_turns_true_many_times_in_one_step():
    model = Model(["-> X; 1"], parameters={"n": 0}, events=[{"when": "mod(X, 10) > 5", "set": {"n": "n + 1"}}])
    assert limit(model, [1000], "n") == 100


def test_events_that_chatter_are_an_error_at_once():
    events = [{"when": "X > 5", "set": {"u": 0}}, {"when": "X < 5", "set": {"u": 10}}]
    with pytest.raises(SimulationError, match=r"taken [\d,]{1,6} steps, and is only at t = 0.693.*chatter"):
        limit(Model(["-> X; u", "X -> ; X"], parameters={"u": 10}, events=events), [10], "X")


def test_counts_that_are_no_longer_followed_give_no_share():
    model = Model(["A -> ; A", "B -> ; B"], {"A": 100, "B": 300})
    found = gpusim.simulate(model, [300, 500], method="deterministic", observe={"z": "B / (A + B)"})
    np.testing.assert_allclose(found["z"][0], [0.75, np.nan], rtol=1e-5)


def test_a_late_report_is_weighed_by_a_tiny_incidence():
    model = Model(
        ["infection: S -> I; b * S * I / 10000", "I -> R; I / 2"],
        {"S": 9990, "I": 10},
        {"b": 1},
        observations={"cases": "Poisson(0.5 * incidence(infection))"},
    )
    reports = {"time": 7 * np.arange(1, 21), "cases": [295, 2353, 1181, 143, 21, 2, *[0] * 13, 1]}
    best = gpusim.maximize(model, reports, {"b": (0.6, 2)}, method="deterministic", seed=1)
    assert best.parameters["b"] == pytest.approx(0.9958, abs=5e-4)
    assert best.log_likelihood == pytest.approx(-49.11, abs=0.01)


def test_windows_keep_a_late_trickle():
    model = Model(
        ["death: X -> ; X"], {"X": 1000}, observations={"y": {"law": "Poisson(incidence(death))", "window": 3}}
    )
    times = np.array([3, 4, 60, 61])
    found = gpusim.simulate(model, times, method="deterministic")["y"][0]
    np.testing.assert_allclose(found, 1000 * (np.exp(3 - times) - np.exp(-times)), rtol=1e-5)


def test_each_point_of_a_sweep_has_its_own_events_pulses_and_peaks():
    model = Model(
        ["X -> ; k * X", "-> P; exp(-100 * (t - due)^2)", "-> Q; t > due"],
        {"X": 1000},
        {"k": 1, "due": 1},
        events=[{"when": "X < 300", "set": {"k": "2 * k"}}],
    )
    k = np.linspace(0.1, 0.2, 9)[:, None]
    due = np.linspace(3, 17, 5)
    found = gpusim.simulate(model, [20], method="deterministic", parameters={"k": k[:, 0], "due": due}).squeeze()
    np.testing.assert_allclose(found["X"], 0 * due + 300 * np.exp(-2 * (20 * k - math.log(10 / 3))), rtol=1e-5)
    np.testing.assert_allclose(found["P"], math.pi**0.5 / 10, rtol=1e-5)
    np.testing.assert_allclose(found["Q"], 0 * k + 20 - due, rtol=1e-5)


def test_other_initial_counts_with_the_same_program():
    model = Model(["X -> ; X"], {"X": "N"}, {"N": 10})
    assert [limit(model, [0, 1], "X", parameters={"N": n}) * math.e for n in (10, 30)] == pytest.approx([10, 30])


@pytest.mark.parametrize(
    ("reactions", "time", "message"),
    [
        (["-> X; X * X"], 2, "blows up at t = 1 "),
        (["-> X; 1", "-> Y; sqrt(3 - X)"], 5, "sqrt.* is nan at t = 2"),
        (["-> X; 1"], math.inf, "'X' still changes"),
        (["-> X; 1e-9 / (1 + t)"], math.inf, "'X' still changes"),
        (["-> X; X", "X -> Y; X * Y", "Y -> ; Y", "-> Y; 0.1 * (t < 1)"], 1e9, "steps.*max_events"),
    ],
)
def test_where_the_solver_fails_that_is_an_error(reactions, time, message):
    with pytest.raises(SimulationError, match=message):
        gpusim.simulate(Model(reactions, {"X": 1}), [time], method="deterministic", max_events=5e6)


@pytest.mark.slow
def test_a_point_that_blows_up_leaves_the_others_of_a_fit_alone():
    model = Model(["-> X; k * X * X"], {"X": 1}, {"k": 0.1}, observations={"y": "Normal(X, 0.01)"})
    best = gpusim.maximize(model, {"time": [1], "y": [2]}, {"k": (0.01, 1.1)}, method="deterministic", seed=1)
    assert best.parameters["k"] == pytest.approx(0.5, abs=2e-3)
    assert best.failures > 0


def test_a_table_of_parameters_is_weighed_and_never_resampled():
    model = Model(["X -> ; k * X"], {"X": 100}, {"k": 1}, observations={"y": "Poisson(X)"})
    k = np.linspace(0.3, 0.8, 50)
    times = np.array([1, 2, 3])
    reports = [60, 37, 20]
    table = pd.DataFrame({"k": k})
    fit = gpusim.likelihood(model, {"time": times, "y": reports}, method="deterministic", parameters=table)
    chances = st.poisson.pmf(reports, 100 * np.exp(-k[:, None] * times)).prod(axis=1)
    assert fit.log_likelihood == pytest.approx(math.log(chances.mean()), rel=1e-6)
    assert fit.state["k"].mean() == pytest.approx(np.average(k, weights=chances), abs=0.005)


def test_a_large_stiff_model_has_a_sparse_jacobian(monkeypatch):
    cells = 300
    ring = [[k, (k + way) % cells, 1e4] for k in range(cells) for way in (1, -1)]
    model = Model(["X -> Y; X"], {"X": {0: 3000}}, patches=cells, mobility={"links": ring, "species": ["X"]})
    solvers = set()
    choose = solving._Run._solver
    monkeypatch.setattr(solving._Run, "_solver", lambda *args: (solvers.add(type(x := choose(*args)).__name__), x)[1])
    rates = 1 + 2e4 * (1 - np.cos(2 * np.pi * np.arange(cells) / cells))
    np.testing.assert_allclose(limit(model, [2], "X"), 3000 * np.fft.ifft(np.exp(-2 * rates)).real, rtol=1e-5)
    assert solvers == {"LSODA", "BDF"}


def test_a_file_of_bionetgen_has_its_own_ode(tmp_path):
    blocks = {"parameters": "1 k 1", "species": "1 A() 10\n2 C() 0", "reactions": "1 1,1 2 0.5*k"}
    path = tmp_path / "pairs.net"
    path.write_text("".join(f"begin {name}\n{text}\nend {name}\n" for name, text in blocks.items()))
    model = gpusim.load(path)
    assert limit(model, [5], model.species[0]) == pytest.approx(10 / 51, rel=1e-6)


def test_a_function_of_bionetgen_that_only_looks_like_a_pair(tmp_path):
    blocks = {
        "parameters": "1 k 0.001\n2 K 100",
        "functions": "1 f() k*(Atot+K)",
        "species": "1 A() 100\n2 C() 0",
        "reactions": "1 1 2 f",
        "groups": "1 Atot 1",
    }
    path = tmp_path / "function.net"
    path.write_text("".join(f"begin {name}\n{text}\nend {name}\n" for name, text in blocks.items()))
    assert limit(gpusim.load(path), [10], "S1") == pytest.approx(100 / (2 * math.e - 1), rel=1e-6)


# The amounts at t = 100 are libroadrunner's, at a relative tolerance of 10⁻¹⁰.
BIOMODELS = {5: ("M", 0.0033959456), 55: ("cLm", 0.59115357), 821: ("tumor_volume_x_1", 17345.185)}


@pytest.mark.parametrize("number", BIOMODELS)
def test_biomodels(number):
    name, expected = BIOMODELS[number]
    model = gpusim.load(shared(f"biomodels/BIOMD{number:010}.xml.gz"), scale=1e9)
    assert limit(model, [100], name) / 1e9 == pytest.approx(expected, rel=1e-4)


def test_a_file_whose_ode_goes_below_zero_is_an_error_that_names_the_reaction():
    model = gpusim.load(shared("biomodels/BIOMD0000000656.xml.gz"), scale=1e9)
    with pytest.raises(SimulationError, match="'v8a' goes on when 'null' is used up at t = 35"):
        gpusim.simulate(model, [100], method="deterministic")
