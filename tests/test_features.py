"""Time, events, geography, path quantities and sweeps, each against an exact answer."""

import math

import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.linalg
import scipy.stats
import xarray as xr
from hypothesis import assume, given
from hypothesis import strategies as st
from support import assert_distribution, assert_mean, example, how, job_of, shared

import gpusim
from benchmarks.problems import new_york
from gpusim import Model, ModelError, SimulationError
from gpusim._expressions import TIME, Op, evaluate, node, walk
from gpusim._expressions.intervals import upper_bound


@pytest.fixture
def run(method):
    def simulate(model, times, n=4000, dt=0.01, **options):
        return gpusim.simulate(model, times, n, **{"seed": 1, **how(method, dt), **options})

    return simulate


@pytest.mark.parametrize("extra", [{}, {"patches": 2}, {"patches": 2, "events": [{"time": 9, "set": {"X": 0}}]}])
def test_seasonal_forcing_and_a_narrow_pulse(run, extra):
    rate = "20 * (1 + cos(9 * t)) + 900 * exp(-(t - 1)^2 / 1e-3)"
    mean = 40 + 20 * math.sin(18) / 9 + 900 * math.sqrt(math.pi * 1e-3)
    assert_distribution(run(Model([f"-> X; {rate}"], **extra), [2])["X"], scipy.stats.poisson(mean))


_SMOOTH = st.recursive(
    st.sampled_from(["t", "0.5", "2", "(t - 1)", "3"]),
    lambda part: st.one_of(
        st.builds(
            "({} {} {})".format, part, st.sampled_from(["+", "-", "*", "/", "<", ">=", "==", "and", "or", "%"]), part
        ),
        st.builds(
            "{}({})".format,
            st.sampled_from(["sin", "cos", "tan", "exp", "abs", "floor", "sqrt", "log", "cosh", "acos", "-", "not "]),
            part,
        ),
        st.builds("({})^{}".format, part, st.sampled_from(["2", "3", "-1", "0.5", "t"])),
        st.builds("if({}, {}, max({}, 1))".format, part, part, part),
    ),
    max_leaves=6,
)


@given(_SMOOTH, st.floats(0, 3), st.floats(1e-3, 2))
def test_the_bound_for_thinning_is_never_below_the_rate(text, begin, length):
    root = job_of(Model(["-> X; 1"]), {"z": text}, [1]).roots[0]
    bound = evaluate(
        upper_bound(root),
        None,
        {node(Op.BEGIN): np.float64(begin), node(Op.END): np.float64(begin + length), TIME: np.nan},
    )
    times = np.linspace(begin, begin + length, 50)
    values = np.broadcast_to(evaluate(root, None, {TIME: times}), 50)
    assume(all(np.isfinite(evaluate(part, None, {TIME: times})).all() for part in walk(root)))
    assert not (values > bound + 1e-9 * abs(bound)).any()  # a bound that is not finite stops the run


def test_a_rate_with_no_bound_or_that_turns_negative_is_an_error():
    with pytest.raises(SimulationError, match="no finite bound"):
        gpusim.simulate(Model(["-> X; 1 / (t - 0.3)^2"]), [1], seed=1, max_events=1e6)
    with pytest.raises(SimulationError, match="is -"):
        gpusim.simulate(Model(["-> X; 0.001 * (1 - t)"]), [2], seed=1)


def test_a_parameter_follows_a_table(run, tmp_path):
    (tmp_path / "k.csv").write_text("day,k\n1,30\n0,0\n3,0\n")
    model = Model(["-> X; k"], parameters={"k": {"file": "k.csv", "interpolation": "linear"}}, folder=tmp_path)
    assert_distribution(run(model, [4], dt=0.7)["X"], scipy.stats.poisson(45))


def test_steps_land_on_a_threshold_in_a_rate(run):
    model = Model(["-> X; 10 * (t - delay < 1)"], parameters={"delay": 0})
    counts = run(model, [5], dt=0.7, parameters={"delay": [0.25, 1.5]})["X"]
    assert_distribution(counts[0], scipy.stats.poisson(12.5))
    assert_distribution(counts[1], scipy.stats.poisson(25))


def test_timed_events_act_in_order_and_show_at_their_time(run):
    events = [
        {"time": 1, "set": {"X": "Y", "Y": "X"}},
        {"when": "t > 1", "set": {"X": "2 * X"}},
        {"time": 0, "set": {"Y": 7}},
    ]
    paths = run(Model(["X -> Y; 0"], {"X": 3}, events=events), [0, 0.9, 1, 2], 2, dt=0.4)
    assert paths["X"][0].values.tolist() == [3, 3, 7, 14] and paths["Y"][0].values.tolist() == [7, 7, 3, 3]


def test_a_condition_fires_each_time_that_it_turns_true(backend):
    model = Model(["-> X; 20"], events=[{"when": "X >= 5", "set": {"X": 0, "Y": "Y + 1"}}], species=["X", "Y"])
    paths = gpusim.simulate(model, [2], 4000, seed=1, backend=backend)
    assert paths["X"].max() == 4
    assert_distribution(paths["X"] + 5 * paths["Y"], scipy.stats.poisson(40))


def test_an_event_can_set_the_time_of_the_next(backend):
    events = [{"when": "X >= 1", "set": {"k": 10, "until": "t + 0.5"}}, {"when": "t >= until", "set": {"k": 0}}]
    model = Model(["-> X; 3", "-> Y; k"], parameters={"k": 0, "until": 1e9}, events=events)
    assert_distribution(gpusim.simulate(model, [9], 4000, seed=1, backend=backend)["Y"], scipy.stats.poisson(5))


def test_an_event_acts_patch_by_patch(run):
    model = Model(["-> X; k"], {"X": [0, 50]}, {"k": 5}, patches=2, events=[{"when": "X >= 50", "set": {"k": 0}}])
    counts = run(model, [1])["X"][:, 0]
    assert (counts[:, 1] == 50).all()
    assert_distribution(counts[:, 0], scipy.stats.poisson(5))


@pytest.mark.parametrize(
    ("events", "error", "message"),
    [
        (
            [{"time": 1, "set": {"X": "X / 2"}}],
            SimulationError,
            "'X' was set to 1.5 .* at t = (1|0.99 .*good to one step).*round",
        ),
        (
            [{"when": "X == 3", "set": {"X": 4}}, {"when": "X == 4", "set": {"X": 3}}],
            SimulationError,
            "set each other off",
        ),
        ([{"when": "sin(t) > 0.5", "set": {"X": 0}}], ModelError, "drifts between events"),
        ([{"when": "X > 1", "set": {"Z": 0}}], ModelError, "'Z'"),
    ],
)
def test_bad_events(run, events, error, message):
    with pytest.raises(error, match=message):
        run(Model(["X -> ; 0"], {"X": 3}, events=events), [2], 2)


def test_path_quantities_of_a_poisson_process(run):
    model = Model(["birth: -> X; 4"], derived={"hump": "X * (10 - X)"})
    observe = [
        "integral(X)",
        "first_time(X >= 3)",
        "firings(birth)",
        "peak(X)",
        "time_of_peak(hump)",
        "first_time(X > 99)",
        "first_time(t > 1.5)",
    ]
    found = run(model, [10], observe=observe, dt=0.002)
    assert_mean(found["integral(X)"], 200)
    assert_mean(found["first_time(X >= 3)"], 0.75)
    assert_mean(found["time_of_peak(hump)"], 1.25)
    assert found["peak(X)"].equals(found["X"] * 1.0) and (found["firings(birth)"] == found["X"]).all()
    assert np.isinf(found["first_time(X > 99)"]).all() and (found["first_time(t > 1.5)"] == 1.5).all()


def test_a_peak_between_outputs_is_seen():
    peaks = gpusim.simulate(Model(["X -> 2 X; X", "X -> ; 2 * X"], {"X": 1}), [99], 20_000, observe="peak(X)", seed=1)[
        "peak(X)"
    ]
    assert_mean(peaks >= 4, 1 / 15)  # the gambler's ruin


def test_quantiles_are_exact_for_counts_and_close_otherwise():
    model, levels = Model(["-> X; 50"]), [0, 0.05, 0.5, 0.975, 1]
    options = {"observe": {"area": "integral(X)", "tail": "exp(integral(X))"}, "seed": 1}
    paths, found = (
        gpusim.simulate(model, [1], 30_000, **options),
        gpusim.summarize(model, [1], 30_000, quantiles=levels, **options),
    )
    found = found.sel(statistic=["0%", "5%", "50%", "97.5%", "100%"]).isel(time=0)
    assert np.array_equal(found["X"], np.quantile(paths["X"], levels, method="inverted_cdf"))
    for name in ("area", "tail"):
        assert np.allclose([(paths[name] <= value).mean() for value in found[name]], levels, atol=1e-3)


def test_summary_statistics_are_those_of_the_paths_and_are_stable():
    model = Model(["X -> ; 1e-14 * X"], {"X": 10**15})
    paths = (gpusim.simulate(model, [1, 2], 3001, seed=1)["X"] - 10**15).values
    found = gpusim.summarize(model, [1, 2], 3001, seed=1)["X"]
    assert np.allclose(found.sel(statistic="mean") - 1e15, paths.mean(0), atol=0.5, rtol=0)
    assert np.allclose(found.sel(statistic="sd"), paths.std(0, ddof=1), rtol=0.01)
    assert np.array_equal(found.sel(statistic="max") - 1e15, paths.max(0))


def test_each_point_of_a_grid_is_the_run_with_those_values(run):
    grid = run(example("sis"), [1], 20, parameters={"beta": [2, 4, 3], "N": np.array([100, 200])})
    assert grid["I"].dims == ("beta", "N", "trajectory", "time")
    assert np.array_equal(
        grid["I"].sel(beta=4, N=100), run(example("sis"), [1], 20, parameters={"beta": 4, "N": 100})["I"]
    )


def test_one_draw_a_path(run):
    draws = pd.DataFrame({"k": np.random.default_rng(1).gamma(3, 2, 8000)})
    paths = run(Model(["-> X; k"], parameters={"k": 1}), [1], None, parameters=draws)
    assert np.array_equal(paths["k"], draws["k"]) and paths["k"].dims == ("trajectory",)
    assert_distribution(paths["X"], scipy.stats.nbinom(3, 1 / 3))


def test_parameters_that_share_a_dimension_move_together(run):
    scenarios = {
        name: xr.DataArray(values, dims="scenario") for name, values in {"beta": [0, 4], "mu": [50, 0]}.items()
    }
    assert run(example("sis"), [9], 5, parameters=scenarios)["I"].mean(["trajectory", "time"]).values.tolist() == [
        0,
        1000,
    ]


def test_new_values_and_sizes_compile_nothing(method):
    from gpusim._cpu.jit import compiling

    def lattice(side, **parameters):
        model = Model(
            ["S -> I; beta * S * I"],
            {"S": side, "I": {0: 1}},
            {"beta": 1, "m": 1},
            patches={"lattice": [side, side]},
            mobility={"rate": "m"},
        )
        gpusim.simulate(model, [0.01], 1, parameters=parameters, backend="cpu", **how(method, 0.01))
        return len(compiling._loaded)

    assert lattice(20) == lattice(100, beta=0.3, m=2)  # both are large enough to be split
    assert lattice(3, beta=[1, 2]) == lattice(4, beta=[1, 2, 3, 4])


def test_balanced_head_counts_keep_populations_in_place():
    flows = {"links": [["a", "b", 900], ["b", "a", 100], ["a", "a", 5000]], "kind": "counts"}
    means = {}
    for balance in (False, True):
        model = Model(
            [], {"X": {"a": 9000, "b": 1000}}, species=["X"], patches=["a", "b"], mobility=flows | {"balance": balance}
        )
        means[balance] = gpusim.simulate(model, [60], 500, method="binomial2", dt=60, seed=1)["X"].sel(patch="b")
    assert_mean(means[True], 1000)
    assert_mean(means[False], 5000)


def new_york_ode(time):
    people = pd.read_csv(shared("new-york") / "population.csv", index_col=0).iloc[:, 0].sort_index()
    flows = pd.read_csv(shared("new-york") / "flows.csv").pivot(index="origin", columns="destination", values="flow")
    rates = (flows.fillna(0) + flows.fillna(0).T).to_numpy() / 2 / people.to_numpy()[:, None]
    moves, seeds = rates - np.diag(rates.sum(1)), 100.0 * (people.index == 36061)

    def ode(_, y):
        s, e, i = y = y.reshape(3, -1)
        new = 0.5 * s * i / people.to_numpy()
        return np.ravel(y @ moves + [-new, new - e / 3, e / 3 - i / 4])

    end = scipy.integrate.solve_ivp(ode, (0, time), np.ravel([people - seeds, 0 * seeds, seeds]), rtol=1e-7).y[:62, -1]
    return 1 - end.sum() / people.sum()


@pytest.mark.slow
def test_new_york_loads_as_it_is_and_keeps_its_people():
    model = new_york(shared("new-york"))
    paths = gpusim.simulate(model, [0, 100, 200], 32, method="binomial", dt=0.25, seed=1)
    balanced = gpusim.simulate(model, [200], 16, method="binomial2", dt=2, seed=1)  # its mobility has no bias
    assert len(model.patches) == 62 and (paths["N"].sum("patch") == 19_498_514).all()
    assert paths["N"].sel(patch="36019", time=0)[0] == 81716
    assert np.allclose(balanced["N"].sel(time=200).mean("trajectory"), paths["N"].sel(time=0)[0], rtol=0.02)
    attack = gpusim.estimate(model, "1 - sum(S) / sum(N)", 200, relative_error=0.01, seed=1)
    assert attack.error <= 0.01 * attack.value and abs(attack.value - new_york_ode(200)) < 1.5 * attack.error


def test_an_age_model_approaches_its_ode():
    folder = shared("germany-contacts")
    files = sorted(folder.glob("baseline_*.txt"))
    contacts, shares = sum(map(np.loadtxt, files)), np.array([0.05, 0.09, 0.23, 0.35, 0.21, 0.07])
    model = Model(
        [f"S -> I; 0.04 * S * ({' + '.join(f'{file.stem} @ (I / N)' for file in files)})", "I -> R; I / 5"],
        {"S": "N - I", "I": "round(N / 1000)"},
        {"share": shares, "size": 1e4},
        derived={"N": "round(share * size)"},
        patches=["0-4", "5-14", "15-34", "35-59", "60-79", "80+"],
        matrices={file.stem: file for file in files},
    )

    def ode(_, y):
        new = 0.04 * y[:6] * (contacts @ y[6:])
        return np.concatenate([-new, new - y[6:] / 5])

    limit = scipy.integrate.solve_ivp(ode, (0, 40), [0.999] * 6 + [0.001] * 6, rtol=1e-10, atol=1e-12).y[:6, -1]
    found = gpusim.simulate(model, [40], 64, method="binomial2", dt=0.05, seed=1, parameters={"size": [1e5, 1e7, 1e9]})
    distances = np.sqrt(((found["S"] / found["N"] - limit) ** 2).mean(["trajectory", "time", "patch"])).values
    assert (distances[1:] < distances[:-1] / 5).all()
    for patch, expected in enumerate(limit):
        assert_mean((found["S"] / found["N"])[2, :, 0, patch], expected)


@pytest.mark.parametrize("forward", [1, 3])
def test_exact_hops_on_a_ring_with_equal_or_unequal_links(forward):
    links = [[patch, (patch + step) % 5, rate] for patch in range(5) for step, rate in ((1, forward), (-1, 1), (2, 1))]
    model = Model([], {"X": {0: 1}}, species=["X"], patches=5, mobility={"links": links})
    rates = sum(rate * np.roll(np.eye(5), step, 1) for step, rate in ((1, forward), (-1, 1), (2, 1), (0, -2 - forward)))
    found = gpusim.simulate(model, [0.3], 20_000, seed=1)["X"].argmax("patch")
    assert_distribution(found, scipy.linalg.expm(0.3 * rates)[0])
