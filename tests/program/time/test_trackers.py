"""Quantities that are followed along a path."""

import numpy as np
from support import assert_mean

import gpusim
from gpusim import Model


def test_path_quantities_of_a_poisson_process(run_on_cpu):
    model = Model(["birth: -> X; 4"], derived={"hump": "X * (10 - X)"})
    observe = [
        "integral(X)",
        "first_time(X >= 3)",
        "firings(birth)",
        "peak(X)",
        "time_of_peak(hump)",
        "first_time(X > 99)",
        "first_time(t > 1.5)",
    ]
    found = run_on_cpu(model, [10], observe=observe, dt=0.002)
    assert_mean(found["integral(X)"], 200)
    assert_mean(found["first_time(X >= 3)"], 0.75)
    assert_mean(found["time_of_peak(hump)"], 1.25)
    assert found["peak(X)"].equals(found["X"] * 1.0) and (found["firings(birth)"] == found["X"]).all()
    assert np.isinf(found["first_time(X > 99)"]).all() and (found["first_time(t > 1.5)"] == 1.5).all()


def test_a_peak_between_outputs_is_seen():
    peaks = gpusim.simulate(Model(["X -> 2 X; X", "X -> ; 2 * X"], {"X": 1}), [99], 20_000, observe="peak(X)", seed=1)[
        "peak(X)"
    ]
    assert_mean(peaks >= 4, 1 / 15)  # the gambler's ruin
