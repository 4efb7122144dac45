"""A slice of benchmarks/across_scales.py."""

import numpy as np
import pytest
import scales

from gpusim._ensemble import deterministic

SEED = 1


def assert_right(verdict):
    assert verdict.kind in ("right", "skipped"), verdict


@pytest.mark.parametrize("index", range(0, 12 * scales.SHAPES, scales.SHAPES))
@pytest.mark.parametrize("shape", [1, 2])
def test_the_limit(shape, index):
    trial = scales.draw(SEED, shape + index)
    for check in scales.LIMITS:
        assert_right(check(trial))  # these shapes have no waits, and so nothing may be refused


@pytest.mark.parametrize("index", [1, 21])
@pytest.mark.parametrize("check", scales.PATH_CHECKS)
def test_the_calls_that_run_paths(check, index):
    assert_right(check(scales.draw(SEED, index)))


@pytest.mark.slow
@pytest.mark.parametrize("index", [4, 7, 17, 24, 40])
def test_no_call_is_wrong(index):
    trial = scales.draw(SEED, index)
    verdicts = {name: check(trial) for name, check in scales.CHECKS.items()}
    assert all(verdict.kind != "wrong" for verdict in verdicts.values()), verdicts
    assert any(verdict.kind == "right" for verdict in verdicts.values()), verdicts


def test_saturated_steps_are_caught_if_they_are_let_through(monkeypatch):
    trial = scales.draw(SEED, 1)
    trial = trial._replace(case=trial.case.with_a_slow_species(slower=1, stages=1))
    assert scales.limit(trial).kind != "wrong"
    monkeypatch.setattr(deterministic, "SATURATED_ABOVE", np.inf)
    assert scales.limit(trial).kind == "wrong"


def test_a_rare_state_that_is_left_at_once_is_within_the_bar():
    """No path is seen in it, and the search for tails gives it far too small a chance."""
    assert scales.estimate(scales.draw(7, 252)).kind == "right"


@pytest.mark.parametrize("index", [13, 73])
def test_the_end_of_a_total_that_goes_on_moving_among_patches(index):
    assert scales.limit_until_absorbed(scales.draw(7, index)).kind == "right"
