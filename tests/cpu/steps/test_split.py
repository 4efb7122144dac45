"""No layout changes a path, and a program that is used again gives what a fresh one would."""

import numpy as np
import pytest
import xarray as xr
from support import how

import gpusim
from gpusim._cpu.backend import CpuBackend
from gpusim._cpu.steps.split import SPLIT_FROM

PATCHES = SPLIT_FROM + 9  # with two ages, enough for two threads; the last vector and the last group are part empty
_rng = np.random.default_rng(1)
NATION = {
    "reactions": ["catch: S -> I; W * S * (C @ I) / (9 + sum(S + I, age)) * (1 + max(I) / 99)", "I -> ; k * I"],
    "initial": {"S": "Poisson(400)", "I": {"patch": {0: 9, 200: 5}}},
    "parameters": {"W": 1, "k": 0.5},
    "patches": PATCHES,
    "strata": {"age": ["young", "old"]},
    "matrices": {"C": {"matrix": [[2, 1], [1, 1]], "over": "age"}},
    "mobility": _rng.random((PATCHES, PATCHES)) * (_rng.random((PATCHES, PATCHES)) < 0.02) * (1 - np.eye(PATCHES)),
    "events": [{"when": "sum(I) > 60", "set": {"W": "Gamma(9, 0.1)"}}],
}
OBSERVED = ["sum(I / 7)", "peak(sum(I))", "incidence(catch)"]


@pytest.mark.parametrize("steps", ["binomial", "binomial2"])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The step dt = 0.25 is too long")  # the layouts must agree at any step
def test_a_path_is_the_same_for_any_n_threads_and_back_end(steps, emulate, monkeypatch):
    layouts, laid_out = set(), CpuBackend.laid_out

    def noted(*args):
        program = laid_out(*args)
        layouts.add((program.code.split, program.threads))
        return program

    monkeypatch.setattr(CpuBackend, "laid_out", noted)
    model, options = gpusim.Model(**NATION), {"observe": OBSERVED, "seed": 1, **how(steps, 0.25)}
    many = gpusim.simulate(model, [0.5, 1], 64, backend="cpu", threads=1, **options)
    for n, threads in ((1, 1), (1, 2), (2, 5), (8, 1), (8, 2)):
        few = gpusim.simulate(model, [0.5, 1], n, backend="cpu", threads=threads, **options)
        assert few.equals(many.isel(trajectory=slice(n))), (n, threads)
    assert layouts >= {(False, 1), (True, 1), (True, 2)} and (many["state.W"] != 1).any()
    cupy = emulate()
    xr.testing.assert_allclose(
        gpusim.simulate(model, [0.5, 1], 1, backend="cuda", **options), many.isel(trajectory=[0]), rtol=1e-12
    )
    assert cupy.functions[-1].name == "split" or cupy.functions[-2].name == "split"


@pytest.mark.slow
def test_a_split_path_reports_the_fault_that_a_whole_one_does(backend):
    model = gpusim.Model(
        ["X -> ; X * (k - t)"], {"X": 9}, {"k": {"default": 9, 520: 0.3, 77: 0.3}}, patches=2 * PATCHES
    )
    for n, threads in ((1, 1), (1, 2), (64, 1)):
        with pytest.raises(gpusim.SimulationError, match="at t = 0.25 in path 0, patch 77"):
            gpusim.simulate(model, [1], n, backend=backend, threads=threads, **how("binomial", 0.25))
