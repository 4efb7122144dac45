"""The adjoint says how far one more individual moves the answer. Each case has that in closed form."""

import numpy as np
import pytest
import scipy.linalg
from support import job_of

from gpusim import Model
from gpusim._ensemble.host import Host
from gpusim._ensemble.supervisor import Supervisor
from gpusim._planner.accuracy.limit import Limit
from gpusim._planner.control_variates.adjoint import Adjoint
from gpusim._planner.control_variates.solution import Solution

TIMES = np.array([0.1, 0.6, 0.9, 1.3, 1.9])
DECAY = ["die: X -> ; X"]
HALF = np.log(2)


def weights(model, observable, **setup):
    """At `TIMES`, as (time, count, point, cell), for an answer at t = 2."""
    limit = Limit(job_of(model, {"z": observable}, [2], **setup), Host(Supervisor()), "binomial2")
    with np.errstate(all="ignore"):
        times, values = Adjoint(limit, Solution(limit, 256), 10**5).solve()
    return np.apply_along_axis(lambda series: np.interp(TIMES, times, series), 0, values[:, :, 0])


CASES = {
    "a count": (DECAY, "X", [], np.exp(TIMES - 2)),
    "a square": (DECAY, "X * X", [], 2 * 1000 * np.exp(-2) * np.exp(TIMES - 2)),
    "an integral": (DECAY, "integral(X)", [], 1 - np.exp(TIMES - 2)),
    "firings": (DECAY, "incidence(die)", [], 1 - np.exp(TIMES - 2)),
    "a first time": (DECAY, "first_time(X < 500)", [], (TIMES < HALF) * np.exp(TIMES) / 1000),
    "a peak": (["X -> Y; X", "Y -> ; Y"], "peak(Y)", [], (TIMES < 1) * (1 - TIMES) * np.exp(TIMES - 1)),
    "pairs": (["2 X -> X; X * X / 1000"], "X", [], ((1 + TIMES) / 3) ** 2),
    "a timed event": (DECAY, "X", [{"time": 1, "set": {"X": "3 * X"}}], np.exp(TIMES - 2) * np.where(TIMES < 1, 3, 1)),
    # X stops at 500 whatever it started from, so what came before is forgotten.
    "a threshold": (["X -> ; k * X"], "X", [{"when": "X < 500", "set": {"k": 0}}], 1.0 * (TIMES > HALF)),
}


@pytest.mark.parametrize("name", CASES)
def test_the_worth_of_one_more(name):
    reactions, observable, events, expected = CASES[name]
    found = weights(Model(reactions, {"X": 1000}, {"k": 1}, events=events), observable)[:, 0, 0, 0]
    np.testing.assert_allclose(found, expected, atol=0.02 * expected.max())


def test_hops_a_schedule_and_a_sweep():
    rates = np.array([[0, 1, 0.5], [2, 0, 0], [0, 1, 0]])
    parameters = {"k": 1, "season": {"times": [0, 1], "values": [1, 3]}}
    model = Model(["X -> ; k * season * X"], {"X": 100}, parameters, patches=3, mobility=rates)
    found = weights(model, "X[0]", parameters={"k": [0.1, 0.4]})[:, 0]
    reaching = np.array([scipy.linalg.expm((rates - np.diag(rates.sum(axis=1))) * (2 - t))[:, 0] for t in TIMES])
    exposure = 3 * (2 - np.maximum(TIMES, 1)) + (1 - TIMES).clip(0)
    survival = np.exp(-np.outer(exposure, [0.1, 0.4]))
    np.testing.assert_allclose(found, survival[:, :, None] * reaching[:, None], atol=0.01)
