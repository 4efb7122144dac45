"""Sweeps and tables of parameters."""

import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.linalg
import scipy.stats
import xarray as xr
from support import assert_distribution, example

import gpusim
from gpusim import Model


@pytest.mark.parametrize("steps", ["binomial", "binomial2"])
def test_the_points_of_a_sweep_share_their_noise_when_one_switches_a_reaction_on(backend, steps):
    reactions = ["S -> I; 0.3 * S * I / 1e4", "I -> R; 0.1 * I", "S -> V; v * S"]
    model = Model(reactions, {"S": 9990, "I": 10}, {"v": 0})
    found = gpusim.simulate(
        model, [40], 300, method=steps, dt=0.5, parameters={"v": [0, 1e-12]}, seed=1, backend=backend
    )
    assert np.corrcoef(found["I"].values[..., 0])[0, 1] > 0.999


def test_each_point_of_a_grid_is_the_run_with_those_values(run_on_cpu):
    grid = run_on_cpu(example("sis"), [1], 20, parameters={"beta": [2, 4, 3], "N": np.array([100, 200])})
    assert grid["I"].dims == ("beta", "N", "trajectory", "time")
    assert np.array_equal(
        grid["I"].sel(beta=4, N=100), run_on_cpu(example("sis"), [1], 20, parameters={"beta": 4, "N": 100})["I"]
    )


def test_one_draw_a_path(run_on_cpu):
    draws = pd.DataFrame({"k": np.random.default_rng(1).gamma(3, 2, 8000)})
    paths = run_on_cpu(Model(["-> X; k"], parameters={"k": 1}), [1], None, parameters=draws)
    assert np.array_equal(paths["k"], draws["k"]) and paths["k"].dims == ("trajectory",)
    assert_distribution(paths["X"], scipy.stats.nbinom(3, 1 / 3))


def test_parameters_that_share_a_dimension_move_together(run_on_cpu):
    scenarios = {
        name: xr.DataArray(values, dims="scenario") for name, values in {"beta": [0, 4], "mu": [50, 0]}.items()
    }
    assert run_on_cpu(example("sis"), [9], 5, parameters=scenarios)["I"].mean(
        ["trajectory", "time"]
    ).values.tolist() == [
        0,
        1000,
    ]
