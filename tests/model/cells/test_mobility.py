"""Mobility, contacts and head counts."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.linalg
import scipy.stats
from support import assert_distribution, assert_mean, how, shared

import gpusim
from benchmarks.problems import new_york
from gpusim import Model, ModelError


def test_rows_of_a_contact_matrix_are_those_infected(run):
    def infected(start, rate):
        model = Model([f"S -> I; S * {rate}"], {"S": 20, "I": start}, patches=2, matrices={"C": [[0, 1], [0, 0]]})
        return (20 - run(model, [3], 20)["S"]).sum(["trajectory", "time"]).values

    assert infected([0, 5], "(C @ I)").tolist() == [400, 0]
    assert infected([5, 0], "(C @ I)").tolist() == [0, 0]
    assert infected([5, 0], "(I @ C)").tolist() == [0, 400]


COUNTS = Model(
    [],
    {"X": "people"},
    {"people": 1000},
    species=["X"],
    patches=["a", "b"],
    mobility={"links": [["a", "b", 100]], "kind": "counts"},
)


def test_head_counts_follow_the_populations_of_the_run(method, backend):
    options = {"seed": 1, "backend": backend, **how(method, 0.1)}
    for model in (COUNTS, pickle.loads(pickle.dumps(COUNTS))):
        assert_mean(
            gpusim.simulate(model, [1], 100, parameters={"people": 10_000}, **options)["X"][..., 1] - 10_000, 99.5
        )
    swept = gpusim.simulate(COUNTS, [1], 100, parameters={"people": [200, 10_000]}, **options)["X"][..., 1]
    assert_mean(swept[0] - 200, 78.69)
    assert_mean(swept[1] - 10_000, 99.5)


def test_a_sweep_that_would_change_head_counts_unequally_is_refused():
    mobility = {"links": [[0, 1, 100], [1, 0, 50]], "kind": "counts"}
    model = Model(
        [], {"X": "base + more"}, {"base": [500, 900], "more": 0}, species=["X"], patches=2, mobility=mobility
    )
    with pytest.raises(ModelError, match="unequally"):
        gpusim.simulate(model, [1], parameters={"more": [0, 1000]})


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


def test_head_counts_are_not_taken_for_rates_once_they_are_balanced():
    flows = pd.DataFrame({"origin": ["a", "b"], "destination": ["b", "a"], "flow": [900, 101]})
    with pytest.raises(ModelError, match='kind = "counts"'):
        Model(["X -> ; 0"], {"X": 5000}, patches=["a", "b"], mobility={"file": flows, "balance": True})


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
