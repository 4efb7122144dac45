"""A state is advanced, read, written and reordered alike by every algorithm, in every layout and on either back end."""

import contextlib

import numpy as np
import pytest
from support import assert_mean, job_of

import gpusim
from gpusim._ensemble.backends import choose_backend
from gpusim._expressions import parameter, species
from gpusim._expressions.operations import Op
from gpusim._state import Batch, Cancel

LANES = 400
MIXED = {"reactions": ["die: X -> ; k * X"], "initial": {"X": 500}, "parameters": {"k": 1}}
HALVING = [{"when": "sum(X) < 0", "set": {"k": "k / 2"}}]  # never, but it gives each path a k of its own
CASES = {
    "direct": ("gillespie", MIXED),
    "steps": ("binomial", MIXED),
    "tabled": ("gillespie", MIXED),
    "cells": ("gillespie", MIXED | {"patches": 3}),
    "graph": ("gillespie", MIXED | {"patches": 3, "events": HALVING}),
    "steps by cell": ("binomial", MIXED | {"patches": 3, "events": HALVING}),
    "split": ("binomial", MIXED | {"patches": 3, "events": HALVING}),
}
X = species("X")


@pytest.fixture
def paths(request, backend, monkeypatch):
    """Call this for the state of a case, at t = 1 of 2."""
    with contextlib.ExitStack() as stack:

        def make(case, observe="X"):
            method, spec = CASES[case]
            if case == "tabled":
                request.getfixturevalue("tabled")
            chosen = choose_backend(backend, 2, None)
            monkeypatch.setattr("gpusim._cuda.backend.should_split", lambda *_: case == "split")
            job = job_of(gpusim.Model(**spec), {"z": observe}, [1, 2], method, None if method == "gillespie" else 0.5)
            batch = Batch(1, 0, LANES, job.varied(0, LANES), None, Cancel())
            state = stack.enter_context(chosen.state(job.program(chosen), batch, 0, 2))
            assert state.advance(1) is None
            return state, job

        yield make


def read(state, part):
    return state.to_host(state.read(part)).copy()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_what_is_read_is_the_output_and_what_is_written_goes_on(paths, case):
    state, _ = paths(case)
    counts = read(state, X)
    assert np.array_equal(counts, state.to_host(state.outputs)[0].T)
    assert_mean(counts, 500 / np.e)
    written = np.zeros_like(counts)
    written[::2] = 2000  # far above any ceiling that the algorithm had
    state.write(X, state.arrays.asarray(written))
    state.advance(2)
    assert not read(state, X)[1::2].any()
    assert_mean(read(state, X)[::2], 2000 / np.e)


@pytest.mark.parametrize("case", CASES)
def test_copies_have_all_of_the_state_and_then_go_separate_ways(paths, case):
    state, job = paths(case, "integral(sum(X)) + sum(firings(die))")
    parts = [part for part in state.program.rows if part.op != Op.ROW]
    before = [read(state, part) for part in parts]
    assert sum(values.std() > 0 for values in before) == 3
    state.reorder(state.arrays.asarray(np.full(LANES, 7)))
    for part, values in zip(parts, before, strict=True):
        assert (read(state, part) == values[7]).all()
    state.advance(2)
    left, survival = read(state, X)[:, 0], np.exp(-1)
    assert_mean(left, before[0][7, 0] * survival)
    assert_mean((left - before[0][7, 0] * survival) ** 2, before[0][7, 0] * survival * (1 - survival))


@pytest.mark.parametrize("case", ["cells", "graph", "steps by cell", "split"])
def test_a_block_of_cells_is_reordered_alone(paths, case):
    state, _ = paths(case)
    counts = np.arange(LANES * 3.0).reshape(LANES, 3)
    state.write(X, state.arrays.asarray(counts))
    ancestors = np.arange(LANES)[::-1].copy()
    state.reorder(state.arrays.asarray(ancestors), state.arrays.asarray(np.array([0, 2])))
    counts[:, [0, 2]] = counts[ancestors][:, [0, 2]]
    assert np.array_equal(read(state, X), counts)
    state.advance(2)
    assert_mean(read(state, X) - counts / np.e, 0)
    assert np.corrcoef(read(state, X).ravel(), counts.ravel())[0, 1] > 0.99


@pytest.mark.parametrize("case", ["graph", "steps by cell", "split"])
def test_a_parameter_of_each_path_can_be_written(paths, case):
    state, _ = paths(case)
    before = read(state, X)
    state.write(parameter("k"), state.arrays.asarray(np.arange(LANES)[:, None] % 2 * 1.0))
    state.advance(2)
    assert np.array_equal(read(state, X)[::2], before[::2]) and (read(state, X)[1::2] < before[1::2]).all()
