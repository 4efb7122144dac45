"""Timings, and what the planner makes of them."""

import functools
import json
import time

import pytest
from support import Z, example

import gpusim


@pytest.mark.measured
def test_timings_renew_when_the_machine_no_longer_matches_them(tmp_path, monkeypatch):
    def plan():
        return gpusim.plan(example("sis"), "I / N", 20, 1e-2, seed=1, threads=1)

    plan()  # compiles, in the shared cache
    monkeypatch.setenv("GPUSIM_CACHE_DIR", str(tmp_path))
    plan()
    (path,) = tmp_path.rglob("timings/*.json")
    stored = json.loads(path.read_text())
    outdated = {key: 1e6 * seconds for key, seconds in stored["paces"].items()}
    path.write_text(json.dumps(stored | {"paces": outdated}))
    monkeypatch.setattr("gpusim._planner.cost.costs._TELLING", 0)
    plan()
    renewed = json.loads(path.read_text())["paces"]
    assert all(renewed[key] < seconds / 1e3 for key, seconds in outdated.items())


@pytest.mark.measured
@pytest.mark.parametrize("method", [None, "binomial2"])
def test_a_coarse_clock_still_plans(method, tmp_path, monkeypatch):
    gpusim.plan(example("sir"), "I / N", 45, 1e-3, method=method, seed=1)
    monkeypatch.setenv("GPUSIM_CACHE_DIR", str(tmp_path))
    for name in ("perf_counter", "thread_time"):
        monkeypatch.setattr(
            time, name, functools.partial(lambda clock: clock() // 0.0156 * 0.0156, getattr(time, name))
        )
    result = gpusim.estimate(example("sir"), "I / N", 45, 1e-3, method=method, seed=1)
    assert result.plan.predicted_time > 0 and abs(result.value - 0.264368) < Z * result.error
