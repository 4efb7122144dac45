"""Rates that change with time."""

import math

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.stats
from hypothesis import assume, given
from hypothesis import strategies as st
from support import assert_distribution, job_of

import gpusim
from gpusim import Model, SimulationError
from gpusim._expressions import TIME, Op, evaluate, node, walk
from gpusim._expressions.intervals import upper_bound


def test_a_rate_that_starts_at_zero_is_not_frozen(run):
    assert_distribution(run(Model(["-> X; 2*t"]), [3])["X"], scipy.stats.poisson(9))


_SMOOTH = st.recursive(
    st.sampled_from(["t", "0.5", "2", "(t - 1)", "3"]),
    lambda part: st.one_of(
        st.builds(
            "({} {} {})".format, part, st.sampled_from(["+", "-", "*", "/", "<", ">=", "==", "and", "or", "%"]), part
        ),
        st.builds(
            "{}({})".format,
            st.sampled_from(["sin", "cos", "tan", "exp", "abs", "floor", "sqrt", "log", "cosh", "acos", "-", "not "]),
            part,
        ),
        st.builds("({})^{}".format, part, st.sampled_from(["2", "3", "-1", "0.5", "t"])),
        st.builds("if({}, {}, max({}, 1))".format, part, part, part),
    ),
    max_leaves=6,
)


@pytest.mark.parametrize("extra", [{}, {"patches": 2}, {"patches": 2, "events": [{"time": 9, "set": {"X": 0}}]}])
def test_seasonal_forcing_and_a_narrow_pulse(run_on_cpu, extra):
    rate = "20 * (1 + cos(9 * t)) + 900 * exp(-(t - 1)^2 / 1e-3)"
    mean = 40 + 20 * math.sin(18) / 9 + 900 * math.sqrt(math.pi * 1e-3)
    assert_distribution(run_on_cpu(Model([f"-> X; {rate}"], **extra), [2])["X"], scipy.stats.poisson(mean))


@given(_SMOOTH, st.floats(0, 3), st.floats(1e-3, 2))
def test_the_bound_for_thinning_is_never_below_the_rate(text, begin, length):
    root = job_of(Model(["-> X; 1"]), {"z": text}, [1]).roots[0]
    bound = evaluate(
        upper_bound(root),
        None,
        {node(Op.BEGIN): np.float64(begin), node(Op.END): np.float64(begin + length), TIME: np.nan},
    )
    times = np.linspace(begin, begin + length, 50)
    values = np.broadcast_to(evaluate(root, None, {TIME: times}), 50)
    assume(all(np.isfinite(evaluate(part, None, {TIME: times})).all() for part in walk(root)))
    assert not (values > bound + 1e-9 * abs(bound)).any()  # a bound that is not finite stops the run


def test_a_rate_with_no_bound_or_that_turns_negative_is_an_error():
    with pytest.raises(SimulationError, match="no finite bound"):
        gpusim.simulate(Model(["-> X; 1 / (t - 0.3)^2"]), [1], seed=1, max_events=1e6)
    with pytest.raises(SimulationError, match="is -"):
        gpusim.simulate(Model(["-> X; 0.001 * (1 - t)"]), [2], seed=1)
