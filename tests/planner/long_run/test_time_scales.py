"""The burn-in comes from the model's own time scales. Each case has a mode that a short sample cannot show.

A linear model is forecast from its rates alone. With `abs` around its counts it is the same process, and is studied
along paths like any other.
"""

import math
import re

import numpy as np
import pytest
import scipy.stats
from support import assert_holds, job_of, slow_if

import gpusim
from gpusim import Model, SimulationError
from gpusim._ensemble.host import Host, OutOfTimeError
from gpusim._ensemble.supervisor import Supervisor
from gpusim._errors import GpusimWarning
from gpusim._planner.accuracy.sample import BAND_EDGES
from gpusim._planner.long_run import particles
from gpusim._planner.long_run.drift import is_linear
from gpusim._planner.long_run.mixing import study_mixing
from gpusim._planner.long_run.rare_firings import deviations_from_rates

SWITCH = ["Off -> On; k * Off", "On -> Off; k * On"]
GENE = ["-> X; 10 + 20 * On", "X -> ; X"]
CHAIN = ["-> X0; 1 + 2 * On", *(f"X{k} -> X{k + 1}; X{k}" for k in range(19)), "X19 -> ; X19"]
QUEUE = Model(["-> X; 0.5 * (X > 0)", "X -> ; X > 0"], {"X": 1})


def slow_sum(fast):
    return [f"A -> B; {fast} * A", f"B -> A; {fast} * B", "-> A; 0.5", "A -> ; A / 1000", "B -> ; B / 1000"]


def rows_of(values):
    return {"parameters": {"k": {"along": "trajectory", "values": values}}}


# The reactions, the other keys of the model, the observable, the error, the truth, and the options of the run.
KNOWN = {
    "a slow sum": (slow_sum(1), {"initial": {"A": 50, "B": 50}}, "B", 4, 250, {}),
    "a slow patch": (
        SWITCH + GENE,
        {"initial": {"Off": 1}, "parameters": {"k": [1, 1e-4]}, "patches": 2},
        "X[1]",
        1.5,
        20,
        {},
    ),
    "slow rows": (
        SWITCH + GENE,
        {"initial": {"Off": 1}, "parameters": {"k": 1}},
        "X",
        0.25,
        20,
        rows_of([1] * 80 + [1e-3] * 20),
    ),
    "far upstream": (SWITCH + CHAIN, {"initial": {"Off": 1}, "parameters": {"k": 1e-4}}, "X19", 0.15, 2, {}),
    "a long wait": (
        ["V -> S; after 365", "S -> I; 0.1 * S", "I -> S; 0.2 * I"],
        {"initial": {"V": 90, "S": 10}},
        "I",
        0.2,
        100 / 3,
        {},
    ),
    "a switch of waits": (
        ["Off -> On; after Gamma(10, 50)", "On -> Off; after Gamma(10, 50)", *GENE],
        {"initial": {"Off": 1}},
        "X",
        0.5,
        20,
        {},
    ),
    "a clock": (["A -> B; after 1", "B -> A; after 3"], {"initial": {"A": 10}}, "A", 0.01, 2.5, {}),
    "a heavy tail": (["-> X; 2", "X -> ; after LogNormal(0, 2.5)"], {}, "X", 0.5, 2 * math.exp(3.125), {}),
    "a drawn total": (["A -> B; A", "B -> A; B"], {"initial": {"A": "Poisson(30)"}}, "A", 0.05, 15, {}),
}
SLOW = ("far upstream", "a heavy tail", "a slow patch")


def disguised(reactions):
    return [re.sub(r"; (?!after)(.*)", r"; abs(\1)", text) for text in reactions]


@pytest.mark.parametrize("name", [slow_if(name in SLOW, name) for name in KNOWN])
def test_a_known_answer(name):
    reactions, keys, observable, error, truth, options = KNOWN[name]
    assert_holds(gpusim.estimate(Model(reactions, **keys), observable, "steady", error, seed=1, **options), truth)


@pytest.mark.parametrize(
    "name", [slow_if(name != "a drawn total", name) for name in KNOWN if name not in ("a clock", "a heavy tail")]
)
def test_a_known_answer_from_paths(name):
    reactions, keys, observable, error, truth, options = KNOWN[name]
    if name in SLOW:  # paths are studied for some hundreds of relaxation times, so the switch is made less slow
        keys = keys | {"parameters": {"k": np.maximum(keys["parameters"]["k"], 2e-3).tolist()}}
    found = gpusim.estimate(Model(disguised(reactions), **keys), observable, "steady", error, seed=1, **options)
    assert_holds(found, truth)
    assert not found.plan.pilot["long_run"]["is_linear"]


@pytest.mark.slow
def test_a_sum_that_takes_fifty_million_events_to_relax():
    assert_holds(gpusim.estimate(Model(slow_sum(100), {"A": 50, "B": 50}), "B", "steady", 4, seed=1), 250)


def test_a_clock_does_not_alias_on_any_back_end(backend):
    model = Model(["A -> B; after 1", "B -> A; after 2.7"], {"A": 10})
    assert_holds(gpusim.estimate(model, "A", "steady", 0.01, seed=1, backend=backend), 10 / 3.7)


@pytest.mark.slow
def test_individuals_fall_out_of_step_before_a_variance_is_read():
    model = Model(["A -> B; after Gamma(40, 0.025)", "B -> A; after Gamma(40, 0.025)"], {"A": 200})
    assert_holds(gpusim.estimate(model, "var(A)", "steady", 1, seed=1), 50)


@pytest.mark.slow
def test_a_wait_that_a_start_brought_along_runs_out_first():
    model = Model(["V -> S; after tau", "S -> I; S", "I -> S; I"], {"V": 20}, {"tau": 500})
    start = gpusim.simulate(model, [1], 2, seed=1).isel(time=-1)
    assert_holds(gpusim.estimate(model, "I", "steady", 0.1, start=start, parameters={"tau": 1}, seed=1), 10)


def mixing_of(model, observable, **setup):
    return study_mixing(job_of(model, {"z": observable}, [1], **setup), Host(Supervisor()), None)


@pytest.mark.parametrize(
    ("wait", "residual"),
    [
        ("8", 4),
        ("Exponential(5)", 5),
        ("LogNormal(0, 2)", math.exp(6) / 2),
        ("Table(0, 0.5, 0.5) + Uniform(0, 0)", 2.5 / 3),
        ("Poisson(4)", 2.5),
    ],
)
def test_the_time_scale_of_a_wait_comes_from_its_tail(wait, residual):
    mixing = mixing_of(Model(["-> X; 1e-3", f"X -> ; after {wait}", "X -> X + Y; X", "Y -> ; 100 * Y"]), "Y")
    assert mixing.relaxation >= 0.9 * residual and mixing.burn_in(1e-4) > 2 * residual


def test_a_wait_that_is_nearly_always_cut_short_is_a_slow_mode():
    """One sojourn in e¹² ends in C. With an exponential wait, one in 13 would."""
    model = Model(["A -> B; A", "B -> A; B", "A -> C; after 12"], {"A": 10})
    assert mixing_of(model, "A").relaxation == pytest.approx(2 * math.exp(12), rel=0.01)


def test_every_row_of_a_long_table_is_read():
    model = Model(SWITCH + GENE, {"Off": 1}, {"k": 1})
    assert mixing_of(model, "X", **rows_of([1] * 1500 + [1e-3])).relaxation == pytest.approx(500)


@pytest.mark.parametrize("link", ["mobility", "matrix"])
def test_a_slow_patch_counts_only_if_it_can_sway_the_quantity(link):
    one_way = [[0, 0], [1, 0]]
    keys = {"mobility": {"matrix": one_way, "species": ["X"]}}
    reactions = SWITCH + GENE
    if link == "matrix":
        keys = {"matrices": {"M": {"matrix": np.transpose(one_way).tolist()}}}
        reactions = [*reactions, "-> X; M @ On"]
    model = Model(reactions, {"Off": 1}, {"k": [1e-2, 1e-4]}, patches=2, **keys)
    assert mixing_of(model, "X[0]").mode == (pytest.approx(5000), "Off in patch 1, On in patch 1")
    model = Model(reactions, {"Off": 1}, {"k": [1e-4, 1e-2]}, patches=2, **keys)
    assert mixing_of(model, "X[1]").relaxation == pytest.approx(50)


def test_a_species_that_can_never_appear_has_no_mode():
    assert mixing_of(Model(["A -> X; 1e-9 * A", "-> X; 5", "X -> ; X"], {"A": 0}), "X").relaxation == pytest.approx(1)


@pytest.mark.slow
def test_the_slowest_mode_of_many_cells():
    """On a ring of 600, a wave of one turn decays at 2 (1 − cos(2π / 600))."""
    model = Model([], {"X": 1}, species=["X"], patches={"lattice": [600]}, mobility={"rate": 1})
    with pytest.raises(SimulationError, match=r"relaxes in a time of 9\.1\de\+03"):
        gpusim.estimate(model, "X[0]", "steady", 0.1, max_events=1e6, seed=1)


@pytest.mark.parametrize("rewrite", [list, disguised])
def test_a_mode_that_is_out_of_reach_is_named(rewrite, machine):
    model = Model(rewrite(SWITCH + GENE), {"Off": 1}, {"k": 1e-9})
    with pytest.raises(SimulationError, match=r"out of reach. Its slowest mode, in Off, On, .* 5e\+08.*max_events"):
        gpusim.estimate(model, "X", "steady", 1, max_events=1e7, seed=1)
    assert machine.now == 0


def rare_state(chance):
    """It adds 1 to the mean of Y, which is 10 without it."""
    return [f"Off -> On; {chance} * Off", "On -> Off; On", f"-> Y; 10 + On / {chance}", "Y -> ; Y"]


def test_the_rates_tell_the_mean_and_the_variance_that_a_rare_state_adds():
    """Switching on adds 10⁷ t exp(−t) to Y. Switching off, which is as common, takes as much away."""
    job = job_of(Model(rare_state(1e-7), {"Off": 1}), {"y": "Y", "not linear": "Y * Y"}, [1])
    sizes, none = deviations_from_rates(job, Host(Supervisor()), 40)
    chances = -np.diff(BAND_EDGES) * (sizes > 1e3)
    assert sizes @ chances == pytest.approx(2, rel=0.05) and not none.any()
    # The mean size in a band that the outcome only partly fills loses up to an eighth of the variance.
    assert 0.85 < sizes**2 @ chances / 5e6 < 1.05


@pytest.mark.parametrize("rewrite", [list, disguised])
def test_a_rare_state_is_in_the_error_when_the_time_ends_in_the_search_for_it(rewrite, monkeypatch):
    def too_slow(*_):
        raise OutOfTimeError

    monkeypatch.setattr("gpusim._planner.accuracy.tails.search", too_slow)
    model = Model(rewrite(rare_state(1e-7 if rewrite is list else 1e-5)), {"Off": 1, "Y": 10})
    with pytest.warns(GpusimWarning):
        found = gpusim.estimate(model, "Y", "steady", 0.2, max_time=0.3, seed=2)
    assert not found.complete and abs(found.value - 11) < found.error
    assert np.isfinite(found.error) == (rewrite is list)


def test_a_rare_state_that_outlasts_max_events_leaves_the_error_without_a_bound():
    model = Model(rare_state(1e-9), {"Off": 1, "Y": 10})
    with pytest.warns(GpusimWarning, match="search for rare states did not finish"):
        found = gpusim.estimate(model, "abs(Y)", "steady", 0.2, max_events=1e4, seed=1)
    assert not found.complete and found.error == np.inf


@pytest.mark.slow
def test_a_rare_state_is_waited_for():
    assert_holds(gpusim.estimate(Model(rare_state(1e-5), {"Off": 1}), "Y", "steady", 0.2, seed=1), 11)


def gated(gate, mean):
    switch = [f"Off -> On; Off * ({gate})", f"On -> Off; On * ({gate})"]
    return Model([*switch, *GENE[:1], "X -> ; X", f"-> G; {mean}", "G -> ; G"], {"Off": 1, "G": mean})


def flipped_by_a_draw(chance):
    event = {"when": "C >= 1", "set": {"p": "if(Uniform(0, 1) < q, 1 - p, p)", "C": "0"}}
    return Model(["-> C; 1", "-> X; 10 + 20 * p", "X -> ; X"], {}, {"p": 0, "q": chance}, events=[event])


BETWEEN_CLASSES = Model(
    ["A -> B; A", "B -> A; B", "B -> On; B * (G == 0)", "On -> B; On * (G == 0)", *GENE, "-> G; 40", "G -> ; G"],
    {"A": 1, "G": 40},
)


@pytest.mark.parametrize(
    ("model", "name"), [(gated("G == 0", 18), "Off, On"), (BETWEEN_CLASSES, "A, B, On"), (flipped_by_a_draw(1e-7), "p")]
)
def test_a_mode_of_unknown_speed_is_named(model, name):
    with pytest.raises(SimulationError, match=f"The mode in {name} can change, but no path.*max_events"):
        gpusim.estimate(model, "X", "steady", 0.5, max_events=1e6, seed=2)


@pytest.mark.parametrize(
    ("model", "truth"), [(gated("G == 0", 3), 20), (flipped_by_a_draw(0.1), 20), (flipped_by_a_draw(0), 10)]
)
def test_a_gate_or_a_draw_whose_speed_is_known_is_answered(model, truth):
    assert_holds(gpusim.estimate(model, "X", "steady", 0.5, seed=1), truth)


@pytest.mark.parametrize("rate", ["k * A * B", "A * (A > 15)", "A * Absent"])
def test_a_channel_that_can_never_fire_is_no_gate(rate):
    model = Model(["A -> B; abs(A)", "B -> A; B", "Absent -> ; k * Absent", f"A -> ; {rate}"], {"A": 10}, {"k": 0})
    assert mixing_of(model, "A").relaxation < 5


def test_a_difference_is_linear():
    network = job_of(Model(["A -> B; A"], {"A": 1}), {"z": "A"}, [1]).network
    assert is_linear(network.quantity("A - B", "z").root) and not is_linear(network.quantity("A - A * B", "z").root)


def test_a_rate_that_subtracts_a_count_is_not_forecast_from_counts_of_0():
    """There A - B is negative, which would hide that B holds itself back."""
    mixing = mixing_of(Model(["-> B; A - B", "B -> ; B", "A -> ; 0 * A"], {"A": 20}), "B")
    assert not mixing.is_linear


def test_a_burn_in_that_max_events_cuts_short_is_in_the_error():
    model = Model(["-> X; 100", "X -> ; X"])
    with pytest.warns(GpusimWarning, match="max_events cuts the burn-in too short"):
        found = gpusim.estimate(model, "X", "steady", 1e-3, max_events=2600, seed=1)
    assert not found.complete and abs(found.value - 100) < 2 * found.error < 1


@pytest.mark.slow
def test_given_survival_a_bias_that_falls_slowly_is_covered():
    found = gpusim.estimate(QUEUE, "expected(X | X > 0)", "steady", 1, seed=1)
    assert found.complete and abs(found.value - 5.828) <= found.error


@pytest.mark.parametrize(
    "bias", [lambda n: 2 / n, lambda n: n**-0.5, lambda n: 50 / (np.log(n) + 2.5) ** 2, lambda n: n**-0.05]
)
def test_the_order_of_the_bias_in_the_particles_is_measured(bias):
    sizes = 256.0 * 4 ** np.arange(3)
    levels = [particles.ParticleLevel(np.array([5 - bias(n)]), np.array([1e-6])) for n in sizes]
    assert bias(sizes[-1]) <= particles.bounds_by_level(levels).min() * 1.001 <= 2.1 * bias(sizes[-1])


@pytest.mark.slow
def test_given_survival_with_a_wait():
    """An exponential wait, for which the chain's generator gives the answer."""
    model = Model(["S -> I; S * I / 20", "I -> S; after Exponential(1)"], {"S": 15, "I": 5})
    infected = np.arange(1, 21)
    up = infected * (20 - infected) / 20
    generator = np.diag(up[:-1], -1) + np.diag(infected[1:], 1) - np.diag(up + infected)
    rates, laws = np.linalg.eig(generator)
    law = laws[:, rates.real.argmax()].real
    assert_holds(gpusim.estimate(model, "expected(I | I > 0)", "steady", 0.15, seed=1), law @ infected / law.sum())


@pytest.mark.slow
def test_with_waits_a_quantile_a_draw_and_a_quantity_that_begins_infinite():
    model = Model(["-> X; 10", "X -> ; after 2"])
    assert_holds(gpusim.estimate(model, "quantile(X, 0.8)", "steady", 0.5, seed=1), scipy.stats.poisson.ppf(0.8, 20))
    assert_holds(gpusim.estimate(model, "Binomial(X, 0.5)", "steady", 0.1, seed=1), 10)
    crowded = Model(["-> X; 20", "X -> ; after 2"])
    truth = scipy.stats.poisson(40).expect(np.log, lb=1)
    assert_holds(gpusim.estimate(crowded, "log(X)", "steady", 0.01, seed=1), truth)


@pytest.mark.slow
def test_what_never_changes_is_answered():
    assert_holds(gpusim.estimate(Model(["-> X; k", "X -> ; X * X"], parameters={"k": 2}), "k", "steady", 1, seed=1), 2)
    model = Model(["A -> B; after Gamma(2, 1)", "B -> A; B"], {"A": 10})
    assert_holds(gpusim.estimate(model, "A + B", "steady", 1, seed=1), 10)
