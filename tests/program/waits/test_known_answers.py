"""Waits, branches and bursts against closed forms, by each method on each back end."""

import math

import numpy as np
import pytest
import scipy.integrate
import scipy.stats as st
from support import Z, assert_distribution, assert_mean, how

import gpusim
from gpusim import Model

pytestmark = pytest.mark.filterwarnings("ignore:The step dt")


@pytest.fixture
def paths(backend, method):
    """The first order takes shorter steps, so that its bias too is far below the noise."""

    def simulate(model, times, n=2000, dt=0.1, **options):
        n = n if backend == "cpu" else min(n, 320)
        stepping = how(method, dt / 4 if method == "binomial" else dt)
        return gpusim.simulate(model, times, n, seed=1, backend=backend, **stepping, **options)

    return simulate


def test_a_fixed_delay_between_an_inflow_and_a_decay(paths):
    found = paths(Model(["-> M; 10", "M -> P; after 3", "P -> ; 0.5 * P"]), [2, 3, 5], dt=0.07)
    assert_distribution(found["M"].sel(time=2), st.poisson(20))
    assert_distribution(found["M"].sel(time=5), st.poisson(30))
    assert_distribution(found["P"].sel(time=5), st.poisson(12.6424))
    assert not found["P"].sel(time=[2, 3]).any()


def test_a_log_normal_wait_against_another_exit(paths):
    found = paths(Model(["E -> I; after LogNormal(1.6, 0.4)", "E -> ; 0.1 * E"], {"E": 1000}), [5, 35], 100, 0.2)
    assert_mean(found["I"].sel(time=5), 352.29)
    assert_mean(found["I"].sel(time=35), 598.25)


@pytest.mark.parametrize(
    ("recovery", "latency", "size", "minor"),
    [
        ("after 1", None, 62.121, 0.21549),
        ("after Gamma(2.5, 0.4)", None, 50.026, 0.36374),
        ("I", "after Weibull(2, 0.3)", 38.343, 0.50560),
        ("after 1", "after 0.2 * Table(0.1, 0.5, 0.4)", 62.121, 0.21549),
    ],
)
def test_the_final_size_by_balls_equations(paths, recovery, latency, size, minor):
    infection = [f"S + I -> {'E + I' if latency else '2 I'}; 0.02 * S * I", *[f"E -> I; {latency}"] * bool(latency)]
    final = paths(Model([*infection, f"I -> R; {recovery}"], {"S": 99, "I": 1}), [25], 1000)["R"]
    assert_mean(final, size)
    assert_mean(final <= 10, minor)


def test_cells_that_divide_after_a_wait_grow_at_the_malthusian_rate(paths):
    found = paths(Model(["X -> 2 X; after Gamma(4, 0.25)"], {"X": 10}), [4, 6], 400)["X"].values
    assert_mean(found[:, 1] - math.exp(2 * 4 * (2**0.25 - 1)) * found[:, 0], 0)


def test_geometric_bursts(paths):
    found = paths(Model(["-> Geometric(10) P; 2", "P -> ; P"]), [9], 4000, 0.05)["P"]
    assert_mean(found, 20)
    assert_mean((found - 20) ** 2 / 20, 11)


def test_a_branch_gives_a_share_where_a_race_does_not(paths):
    model = Model(["end: I -> D (0.1) | R; after Gamma(4, 1.25)"], {"I": 100})
    found = paths(model, [5, 45], 500, 2, observe={"died": "firings(end, D)", "new": "incidence(end, R)"})
    assert_distribution(found["D"].sel(time=45), st.binom(100, 0.1))
    assert (found["died"] == found["D"]).all() and (found["new"].cumsum("time") == found["R"]).all()
    race = Model(["death: I -> D; 0.1 * I / 5", "I -> R; 0.9 * I / 5"], {"I": 100}, stages={"death": 4})
    assert_mean(paths(race, [60], 500, 0.5)["D"], 100 * (4 / 13) ** 4)


def test_a_branch_with_a_rate_or_stages_and_a_burst_after_a_wait(paths):
    reactions = ["a: A -> B (p) | C (0.5) | ; A", "W -> Binomial(4, 0.5) P + Q; after 1"]
    found = paths(Model(reactions, {"A": 50, "W": 10}, {"p": 0.2}, stages={"a": 2}), [12], dt=0.4)
    assert_distribution(found["B"], st.binom(50, 0.2))
    assert_distribution(found["P"], st.binom(40, 0.5))
    assert (found["Q"] == 10).all()


def test_a_cohort_leaves_at_one_instant(run):
    assert (run(Model(["X -> Y; after 2.1"], {"X": 50}), [2.09, 2.1], 5, dt=0.5)["Y"] == [0, 50]).all()


@pytest.mark.parametrize("dt", [5, 0.3])
def test_an_inflow_is_delayed_exactly_by_any_step(run, dt):
    assert_distribution(run(Model(["-> X; 1", "X -> Y; after 2"]), [10], 2000, dt=dt)["Y"], st.poisson(8))


def test_a_wait_of_nothing_acts_at_once_and_a_wait_ends_before_an_event_of_its_time(run):
    events = [{"time": 0.3, "set": {"seen": "Z", "X": "7"}}]
    model = Model(["X -> Y; after 0", "Y -> Z; after 0.1 + 0.2"], {"X": 50}, {"seen": 0}, events=events)
    found = run(model, [0, 0.3, 0.6], 3, observe={"then": "seen"}, dt=0.25)
    assert not found["X"].any() and (found["Y"] == [50, 7, 0]).all() and (found["then"] == [0, 50, 50]).all()


LAWS = {
    "Exponential(1.5)": st.expon(scale=1.5),
    "0.5 + 2 * Beta(0.7, 3)": st.beta(0.7, 3, 0.5, 2),
    "Weibull(0.7, 2)": st.weibull_min(0.7, scale=2),
    "Gamma(0.4, 3)": st.gamma(0.4, scale=3),
    "Gamma(900, 0.002)": st.gamma(900, scale=0.002),
    "Uniform(1, 2.5)": st.uniform(1, 1.5),
    "Poisson(1.7)": st.poisson(1.7),
    "Binomial(4, 0.4)": st.binom(4, 0.4),
    "NegativeBinomial(2, 3)": st.nbinom(3, 0.6),
    "Geometric(2)": st.geom(1 / 3, -1),
    "Table(0.1, 0.5, 0.4)": st.rv_discrete(values=([0, 1, 2], [0.1, 0.5, 0.4])),
    "Table(0.1, 0.5, 0.4) + Uniform(0, 1)": st.rv_histogram(([0.1, 0.5, 0.4], [0, 1, 2, 3])),
}


@pytest.mark.slow
def test_each_law_for_a_cohort_and_for_an_inflow(run):
    """Neither has any bias, at any step."""
    reactions = [f"X{k} -> Y{k}; after {law}" for k, law in enumerate(LAWS)] + [
        f"-> X{k}; 40" for k in range(len(LAWS))
    ]
    times, n = [0.7, 1.8, 3], 64
    found = run(Model(reactions, {f"X{k}": 200 for k in range(len(LAWS))}), times, n, dt=0.45)
    for k, (text, law) in enumerate(LAWS.items()):
        for time in times:
            inflow = 40 * scipy.integrate.quad(law.cdf, 0, time, points=[1, 1.8, 2])[0]
            variance = 200 * law.cdf(time) * law.sf(time) + inflow
            off = found[f"Y{k}"].sel(time=time).mean() - 200 * law.cdf(time) - inflow
            assert abs(off) <= Z * math.sqrt(variance / n) + 1e-6, (text, time)


def test_of_several_waits_the_earliest_wins(paths):
    reactions = ["-> X; 100", "X -> A; after 1", "X -> B; after Exponential(2)", "X -> C; after 1.01"]
    found = paths(Model([*reactions, "-> U; 100", "U -> V; after 1", "U -> W; after 1"]), [3], 300)
    assert_distribution(found["A"], st.poisson(200 * math.exp(-0.5)))
    assert_distribution(found["V"], st.poisson(100))
    assert not found["C"].any()


def test_a_wait_has_the_parameters_of_the_moment_of_entry_by_cell_and_in_a_sweep(paths):
    parameters = {"tau": {"times": [0, 1], "values": [2, 0.5]}, "slow": [1, 2], "k": 1}
    model = Model(["-> X; 50", "X -> Y; after k * slow * tau"], parameters=parameters, patches=2)
    found = paths(model, [2.5], 300, 0.3, parameters={"k": [1, 0.5]})["Y"]
    for (k, patch), through in {(1, 0): 0.5 + 1, (1, 1): 0 + 0.5, (0.5, 0): 1 + 1.25}.items():
        assert_distribution(found.sel(k=k, patch=patch), st.poisson(50 * through))


def test_mobility_keeps_clocks(paths):
    mobility = {"matrix": [[0, 1], [0, 0]], "species": ["X"]}
    found = paths(Model(["X -> Y; after 1"], {"X": [60, 0]}, patches=2, mobility=mobility), [0.9, 1], 300)["Y"]
    assert not found.sel(time=0.9).any() and (found.sel(time=1).sum("patch") == 60).all()
    assert_distribution(found.sel(time=1, patch=0), st.binom(60, math.exp(-1)))


def test_an_event_takes_at_random_and_those_whom_it_moves_keep_their_clocks(run):
    events = [{"time": 0.5, "set": {"X[a]": "X + 20"}}, {"time": 0.8, "set": {"X[a]": "X - 15", "X[b]": "10"}}]
    model = Model(["X -> Y; after 1"], {"X": {"a": 10}}, patches=["a", "b"], events=events)
    found = run(model, [1, 1.5], 600, dt=0.3)["Y"]
    assert_distribution(found.sel(time=1, patch="a"), st.hypergeom(30, 10, 15))
    assert_distribution(found.sel(time=1, patch="b"), st.hypergeom(30, 10, 10))
    assert (found.sel(time=1.5) == [15, 10]).all()


def test_a_reaction_with_two_reactants_takes_at_random_and_an_infector_keeps_its_clock(paths):
    events = [{"time": 0.5, "set": {"X": "X + 30", "K": "30"}}]
    model = Model(["X -> Y; after 1", "X + K -> ; 2 * K", "X -> X + Z; X"], {"X": 30}, events=events)
    found = paths(model, [1, 1.5], 500)
    assert_mean(found["Y"].sel(time=1), 30 - 15 * (1 - math.exp(-1)))
    assert not found["X"].sel(time=1.5).any()


@pytest.mark.slow
def test_single_precision(run):
    found = run(Model(["-> X; 20", "X -> Y; after LogNormal(0, 0.3)"]), [9], 600, dt=0.3, precision="single")
    assert_distribution(found["X"], st.poisson(20 * math.exp(0.045)))
    assert np.issubdtype(found["X"].dtype, np.integer)
