"""Moments and quantiles of paths."""

import numpy as np

import gpusim
from gpusim import Model


def test_quantiles_at_many_times_are_those_of_the_paths():
    model, times = Model(["-> X; 10", "X -> ; X"]), np.arange(1, 10_001) / 100
    found = gpusim.summarize(model, times, 100, quantiles=[0.1, 0.5], seed=1)["X"].sel(statistic=["10%", "50%"])
    paths = gpusim.simulate(model, times, 100, seed=1)["X"].values
    expected = np.quantile(paths, [0.1, 0.5], axis=0, method="inverted_cdf")
    np.testing.assert_array_equal(found.transpose("statistic", "time"), expected)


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
