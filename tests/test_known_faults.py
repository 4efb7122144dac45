"""Each test is a kind of fault that a public simulator has shipped. The samplers' own are in test_samplers.py."""

import math

import numpy as np
import pytest
import scipy.stats
from support import assert_distribution, assert_mean, example, how, job_of

import gpusim
from gpusim import Model, ModelError, SimulationError


@pytest.fixture
def run(backend, method):
    def simulate(model, times, n=4000, dt=0.07, **options):
        return gpusim.simulate(model, times, n, **{"seed": 1, "backend": backend, **how(method, dt), **options})

    return simulate


def test_a_reaction_that_lacks_its_reactants_does_not_fire(run):
    counts = run(Model(["X -> ; 1"], {"X": 5}), [1, 100], 200)["X"]
    assert counts.min() == 0 and (counts[:, 1] == 0).all() and counts[:, 0].max() == 5


def test_competing_exits_share_one_draw(run):
    paths = run(Model(["I -> R; 3*I", "I -> D; I"], {"I": 1000}), [1], 2000, dt=1)
    for name, mean in {"I": 18.3156, "R": 736.263, "D": 245.421}.items():
        assert_mean(paths[name], mean)
    assert (paths["I"] + paths["R"] + paths["D"] == 1000).all()


def test_a_pair_reaction_needs_a_pair(run):
    model = Model(["2 A -> B; A*(A-1)"], {"A": "start"}, {"start": 0})
    left = run(model, [1], parameters={"start": [0, 1, 2]})["A"].values
    assert (left[0] == 0).all() and (left[1] == 1).all()
    assert_mean(left[2] == 2, math.exp(-2))


def test_large_steps_take_no_more_than_there_is(run):
    paths = run(Model(["A + B -> C; A*B", "A -> ; A"], {"A": 30, "B": 20}), [5, 10], 1000, dt=5)
    assert paths.to_array().min() >= 0 and (paths["B"] + paths["C"] == 20).all() and paths["C"].max() > 0


def test_an_output_shows_the_state_at_its_time(run):
    model = Model(["OFF -> ON; 0.1*OFF", "ON -> OFF; ON"], {"OFF": 1})
    assert_mean(run(model, [10], dt=0.02)["ON"], 1 / 11)


def test_no_output_is_lost_or_shifted_by_rounding(run):
    counts = run(Model(["-> X; 10"]), [0, 0.1, 0.2, 0.1 + 0.2])["X"]
    assert (counts[:, 0] == 0).all()
    for index in (1, 2, 3):
        assert_distribution(counts[:, index], scipy.stats.poisson(index))


def test_a_rate_that_starts_at_zero_is_not_frozen(run):
    assert_distribution(run(Model(["-> X; 2*t"]), [3])["X"], scipy.stats.poisson(9))


def test_a_switch_falls_between_steps(run):
    model = Model(["-> X; k"], parameters={"k": {"times": [0, 2.5], "values": [10, 0]}})
    assert_distribution(run(model, [5], dt=0.7)["X"], scipy.stats.poisson(25))


def test_names_do_not_matter(run):
    def paths(names):
        a, b, c, d, e, f, g, h, i, j = names
        reactions = [
            f"{f} -> {c}; {a} * {f} * {d} / {e}",
            f"{c} -> {d}; {b} * {c}",
            f"{d} -> {g} + {h}; {i} * {j} * {d}",
        ]
        return run(Model(reactions, {f: 90, d: 10}, {a: 3, b: 1, e: 100, i: 1, j: 0.5}), [2], 50).to_array().values

    awkward = ["lambda", "gamma", "E", "I", "N", "S", "Sa", "S1", "β", "int"]
    assert np.array_equal(paths(awkward), paths([f"q{k}" for k in range(10)]))
    assert np.array_equal(
        paths(awkward), paths(["t", "pi", "e", "exp", "sum", "patch_", "real", "v0", "batch", "path"])
    )


def test_paths_differ_and_depend_on_their_number_alone(run):
    def paths(n, threads):
        return run(example("sis"), np.linspace(0.5, 2, 8), n, threads=threads)["I"].values

    first = paths(1000, 1)
    assert len(np.unique(first, axis=0)) == 1000
    assert np.array_equal(first, paths(1000, 2)) and np.array_equal(first, paths(1777, 3)[:1000])
    assert np.array_equal(first[:5], paths(5, 1))


def test_an_empty_patch_has_rate_zero(run):
    reactions = ["S -> I; beta*S*I/N", "-> R; I/N + C @ (I/N)"]
    model = Model(
        reactions, {"S": [9, 0], "I": [1, 0]}, {"beta": 2}, derived={"N": "S + I"}, patches=2, matrices={"C": np.eye(2)}
    )
    paths = run(model, [2], 100)
    assert (paths.isel(patch=1).to_array() == 0).all() and paths["R"].sum() > 0


def test_rows_of_a_contact_matrix_are_those_infected(run):
    def infected(start, rate):
        model = Model([f"S -> I; S * {rate}"], {"S": 20, "I": start}, patches=2, matrices={"C": [[0, 1], [0, 0]]})
        return (20 - run(model, [3], 20)["S"]).sum(["trajectory", "time"]).values

    assert infected([0, 5], "(C @ I)").tolist() == [400, 0]
    assert infected([5, 0], "(C @ I)").tolist() == [0, 0]
    assert infected([5, 0], "(I @ C)").tolist() == [0, 400]


@pytest.mark.parametrize(
    ("initial", "rate", "message"),
    [
        ({"Infectd": 10}, "Infected", "'Infectd'.*Did you mean 'Infected'"),
        ({"Infected": 0.3}, "Infected", "'Infected' is 0.3"),
        ({"Infected": -1}, "Infected", "'Infected' is -1"),
        ({"Infected": 2**53 + 1}, "Infected", "'Infected' is 9007199254740993"),
        ({"Infected": 1}, "gama * Infected", "'gama'.*Did you mean 'gamma'"),
    ],
)
def test_a_slip_is_named(initial, rate, message):
    with pytest.raises(ModelError, match=message):
        Model([f"Infected -> R; {rate}"], initial, {"gamma": 1})


@pytest.mark.parametrize(("rate", "shown"), [("-0.5", "-0.5"), ("exp(1000)", "inf"), ("sqrt(-1)", "nan")])
def test_a_bad_rate_names_its_reaction_time_and_path(run, rate, shown):
    with pytest.raises(SimulationError) as caught:
        run(Model(["-> Y; 1", f"X -> ; {rate}"], {"X": 4}), [1], 100)
    assert f"'X -> ; {rate}' is {shown} at t = 0 in path 0" in str(caught.value)


@pytest.mark.parametrize("patches", [None, ["north", "south"]])
def test_a_fault_in_mid_run_is_the_same_on_each_back_end(cuda, method, patches):
    model = Model(["-> X; 1", "-> Y; 7.5 - X"], patches=patches, events=[{"time": 9, "set": {"Y": 0}}])
    messages = set()
    for options in ({"backend": "cpu", "threads": 1}, {"backend": "cpu", "threads": 3}, {"backend": cuda}):
        with pytest.raises(SimulationError, match=r"7.5 - X' is -[\d.]+ at t = [\d.]+ in path [1-9]") as caught:
            gpusim.simulate(model, [2.5], 3000, seed=1, **how(method, 0.1), **options)
        messages.add(str(caught.value))
    assert len(messages) == 1 and ("patch '" in messages.pop()) == bool(patches)


def test_an_explosion_is_stopped(run, method):
    with pytest.raises(SimulationError, match="population explodes.*limit") as caught:
        run(Model(["X -> 2 X; 2*X", "X -> ; X"], {"X": 100}), [100], 1)
    assert ("max_events" if method == "gillespie" else "2^53") in str(caught.value)


@pytest.mark.parametrize("extra", [{"patches": 2}, {"patches": 2, "events": [{"time": 200, "set": {"X": 0}}]}])
def test_an_explosion_is_stopped_in_patches(extra):
    with pytest.raises(SimulationError, match="population explodes.*max_events"):
        gpusim.simulate(Model(["X -> 2 X; 2*X", "X -> ; X"], {"X": 100}, **extra), [100], 1, seed=1, max_events=1e8)


def test_max_events_is_a_limit_that_can_be_raised(backend):
    with pytest.raises(SimulationError, match="max_events"):
        gpusim.simulate(example("sis"), [20], 2, max_events=10_000, backend=backend)
    assert gpusim.simulate(example("sis"), [20], 2, max_events=100_000, backend=backend, seed=1)["I"].min() > 600


def test_single_precision_refuses_counts_that_it_cannot_hold(run):
    with pytest.raises(ModelError, match="precision='double'"):
        run(Model(["X -> ; X"], {"X": 2**24 + 1}), [1], precision="single")
    with pytest.raises(SimulationError, match="precision='double'"):
        run(Model(["-> X; 100"], {"X": 2**24 - 20}), [1], 4, precision="single")


def test_counts_are_exact_up_to_two_to_the_53(run):
    paths = run(Model(["X -> Y; 1e-15 * X"], {"X": 2**53}), [1], 500)
    assert (paths["X"] + paths["Y"] == 2**53).all()
    assert_mean(paths["Y"], 2**53 * 1e-15)


def test_memory_does_not_grow_with_events():
    import psutil

    model = Model(["A -> B; 1e4 * A", "B -> A; 1e4 * B"], {"A": 625})
    gpusim.simulate(model, [1e-4], 16, backend="cpu")
    before = psutil.Process().memory_info().rss
    paths = gpusim.simulate(model, np.linspace(0, 1, 11), 16, backend="cpu", seed=1)  # 10^8 events
    assert psutil.Process().memory_info().rss - before < 20e6 and (paths["A"] + paths["B"] == 625).all()


@pytest.mark.parametrize(
    "rate", ['__import__("os").system("true")', "1; } evil() {", "X.real", "'a'", "X if X else 1", "`x`"]
)
def test_code_is_not_a_rate(rate):
    with pytest.raises(ModelError, match="Cannot read"):
        Model([f"X -> ; {rate}"])


def test_no_text_of_the_user_reaches_generated_code(method):
    from gpusim._cpu.backend import CpuBackend
    from gpusim._cuda.printer import print_model

    model = Model(
        ["zqr: zqs -> ; zqp * zqs * (zqm @ zqd)"],
        {"zqs": 1},
        {"zqp": 1},
        derived={"zqd": "zqs"},
        patches=["zq*/"],
        matrices={"zqm": [[1]]},
    )
    code = job_of(model, {"zqo": "firings(zqr)['zq*/']"}, [1], **how(method, 1)).program(CpuBackend(1)).code
    assert "zq" not in print_model(code)
