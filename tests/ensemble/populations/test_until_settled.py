"""`time=math.inf`: a path runs until its answer is settled, and is never cut short in silence."""

import math

import generated
import individuals
import numpy as np
import pytest
import scipy.stats
from support import assert_distribution, assert_holds, assert_mean, how, job_of, outbreak, pool, sis

import gpusim
from gpusim import Model, ModelError, SimulationError
from gpusim._ensemble.host import Host
from gpusim._ensemble.populations.outlook import Outlook
from gpusim._ensemble.supervisor import Supervisor
from gpusim._planner.accuracy.settling import tail_index

CRITICAL = Model(["X -> 2 X; X", "X -> ; X"], {"X": 1})
GROWING = Model(["X -> 2 X; 2 * X", "X -> ; X"], {"X": 1})


def test_the_mean_time_to_extinction():
    assert_holds(gpusim.estimate(sis(50, 1.5, 25), "first_time(I == 0)", math.inf, 1, seed=1), 105.158)


def test_the_final_size_of_an_outbreak(backend):
    found = gpusim.estimate(outbreak(), "R", math.inf, 1, seed=1, backend=backend)
    assert_holds(found, 38.343)
    assert "until each is settled" in str(found.plan) and found.error <= 1


def test_paths_end_where_they_are_settled_and_keep_their_earlier_outputs(backend, method):
    options = {"observe": {"new": "incidence(infection)"}, "seed": 1, "backend": backend, **how(method, 0.02)}
    paths = gpusim.simulate(outbreak(), [0, 2, math.inf], 400, **options)
    assert paths["time"].values.tolist() == [0, 2, math.inf] and not paths["I"][:, -1].any() and paths["I"][:, 1].any()
    assert (paths["new"].sum("time") == paths["R"][:, -1] - 1).all()
    assert_mean(paths["R"][:, -1], 38.343)


def test_a_path_depends_on_the_seed_and_its_number_alone():
    options = {"observe": ["first_time(X >= 14)", "Poisson(min(peak(X), 12))"], "only_observed": True, "seed": 1}
    many = gpusim.simulate(pool(), math.inf, 700, threads=2, **options)
    assert gpusim.simulate(pool(), math.inf, 5, threads=1, **options).equals(many.isel(trajectory=slice(5)))
    summary = gpusim.summarize(pool(), math.inf, 700, **options)["first_time(X >= 14)"]
    assert summary.sel(statistic="mean").item() == pytest.approx(many["first_time(X >= 14)"].mean().item())


def test_a_race_ends_with_its_winner_though_the_population_would_explode():
    found = gpusim.estimate(GROWING, "first_time(X == 0) < first_time(X >= 60)", math.inf, 0.01, seed=1)
    assert_holds(found, 0.5)


def test_what_is_still_to_come_keeps_a_path_going():
    """Nothing can fire at first in any of these."""
    late = {"times": [0, 1e4], "values": [0, 1]}
    models = [
        Model(["X -> Y; k * X"], {"X": 3}, {"k": late}),
        Model(["X -> Y; k * X"], {"X": 3}, {"k": 0}, events=[{"time": 500, "set": {"k": 1}}]),
        Model(["X -> Y; (t > 300) * X"], {"X": 3}),
        Model(["X -> Y; after 1e5"], {"X": 3}),
        Model(["X -> Y; 1e-9 * X"], {"X": 3}),
    ]
    for model in models:
        assert (gpusim.simulate(model, math.inf, 20, seed=1)["Y"] == 3).all()


@pytest.mark.slow
def test_a_long_chain_that_is_run_from_tables():
    chain = Model([f"X{k} -> X{k + 1}; X{k}" for k in reversed(range(80))], {"X0": 1})
    paths = gpusim.simulate(chain, math.inf, 300, observe={"end": "first_time(X80 == 1)"}, only_observed=True, seed=1)
    assert_mean(paths["end"], 80)


def test_a_total_is_settled_while_individuals_still_move():
    model = Model(["X -> Y; X", "X -> ; 3 * X"], {"X": [40, 0]}, patches=2, mobility=[[0, 1], [1, 0]])
    paths = gpusim.simulate(model, math.inf, 2000, observe="sum(Y)", only_observed=True, seed=1)
    assert_distribution(paths["sum(Y)"], scipy.stats.binom(40, 0.25))
    with pytest.raises(SimulationError, match="'Y' can still change"):
        gpusim.simulate(model, math.inf, 4, seed=1, max_events=1e5)


@pytest.mark.parametrize(
    ("model", "observable", "message"),
    [
        (pool(), "X", "'X' can still change.*time='steady'.*raise max_events"),
        (GROWING, "X == 0", "can still change|explodes"),
        (CRITICAL, "first_time(X == 0)", "can still change|seems to lack"),
        (outbreak(), "first_time(I >= 10)", "infinite"),
        (pool(1), "exp(first_time(X >= 1))", "seems to lack a mean"),
        (pool(1), "expected(exp(first_time(X >= 1)) | first_time(X >= 1) > 0.1)", "seems to lack a mean"),
    ],
)
def test_an_answer_that_does_not_exist_is_refused(model, observable, message):
    with pytest.raises(SimulationError, match=message):
        gpusim.estimate(model, observable, math.inf, 0.1, seed=1, max_events=1e7)


@pytest.mark.slow
def test_a_time_with_no_mean_still_has_quantiles_and_a_capped_mean():
    """P(T > t) = 1 / (1 + t)."""
    assert_holds(gpusim.estimate(CRITICAL, "quantile(first_time(X == 0), 0.75)", math.inf, 0.2, seed=1), 3)
    assert_holds(gpusim.estimate(CRITICAL, "min(first_time(X == 0), 30)", math.inf, 0.1, seed=1), math.log(31))


def test_the_tail_index_tells_a_power_from_an_exponential():
    random = np.random.default_rng(1)
    assert (
        tail_index(random.pareto(1, 4096)) == pytest.approx(1, abs=0.5) and tail_index(random.exponential(1, 4096)) > 2
    )
    assert tail_index(np.minimum(random.pareto(1, 4096), 100)) == math.inf


def test_what_cannot_go_with_an_infinite_time():
    with pytest.raises(ModelError, match="follows waits through a calendar"):
        gpusim.simulate(gpusim.Model(["X -> ; after 1"], {"X": 5}), math.inf, method="deterministic")
    with pytest.raises(ModelError, match="only up to a finite time"):
        gpusim.estimate(outbreak(), "R", math.inf, 1, method="binomial")
    with pytest.raises(ModelError, match="finite numbers"):
        gpusim.simulate(outbreak(), [math.inf, 5])
    with pytest.raises(ModelError, match="cannot go on from an infinite time"):
        gpusim.simulate(outbreak(), [5], start=gpusim.simulate(outbreak(), math.inf, 2).isel(time=-1))
    with pytest.raises(ModelError, match="Only `estimate` and `plan`"):
        gpusim.summarize(outbreak(), "steady", 10)


def dying_out(case):
    """The same model with losses, and with nothing that comes from nowhere, so that most paths settle soon."""
    reactions = [text for text in case.spec["reactions"] if not text.startswith("->")]
    return case.spec | {"reactions": [*reactions, "B -> ; 3 * B"]}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
@pytest.mark.parametrize("index", range(6))
def test_in_generated_models_what_was_called_settled_never_changes(index):
    case = generated.draw_cases(6, seed=2, strategy=generated.cases_with_waits if index % 2 else generated.cases)[index]
    texts = ["sum(A)", "sum(C)", "peak(sum(B))", "sum(firings(infection))", "first_time(sum(B) == 0)", "sum(w)"]
    host, times = Host(Supervisor()), np.arange(1.0, 9)
    job = job_of(Model(**dying_out(case)), {text: text for text in texts}, times)
    outlooks = [Outlook(job.network, [root]) for root in job.roots]

    def follow(population):
        settled = []
        for stop in population.stops_at(times):
            population.advance(stop)
            settled.append([outlook.settled(population.known, population.time) for outlook in outlooks])
        return np.array(settled), population.state.outputs[:, : len(texts)].copy()

    settled, values = host.with_population(job, host.program(job), job.sweep.table(0, 500), 1, follow)
    assert settled.any() and (values == values[-1])[settled].all()


@pytest.mark.slow
def test_a_settled_path_agrees_with_the_independent_simulator():
    spec = {
        "reactions": ["S -> E; 3 * w * S * I / 12", "E -> I (0.8) | R; after Gamma(2, 0.2)", "I -> R; after 0.7"],
        "initial": {"S": {"west": 6, "east": 5}, "I": {"west": 1, "east": 0}},
        "parameters": {"w": 1},
        "species": ["S", "E", "I", "R"],
        "patches": ["west", "east"],
        "mobility": [{"matrix": [[0, 1], [0.5, 0]], "over": "patch", "rate": "1", "species": ["I"]}],
        "events": [{"when": "sum(R) >= 3", "set": {"w": "0.5"}}],
    }
    observe = {"top": "peak(sum(I))", "end": "first_time(sum(E + I) == 0)"}
    paths = gpusim.simulate(Model(**spec), math.inf, 5000, observe=observe, seed=1)
    ours = {name: paths[name].values.reshape(5000, 1, -1) for name in ("R", *observe)}
    theirs = individuals.simulate(spec, [40], 600, 1, observe)
    assert max(generated.distances(ours, {name: theirs[name] for name in ours}).values()) < generated.CERTAIN
