"""The order of binomial steps with waits, from the deterministic limit and from the exact law of small counts."""

import numpy as np
import pytest
from support import Z, job_of

import gpusim
from gpusim._ensemble.host import Host
from gpusim._ensemble.supervisor import Supervisor
from gpusim._program.instruments import AUDIT
from gpusim._program.variants import as_limit

WAITS = ["2", "2.137", "LogNormal(0.7, 0.4)", "Gamma(3, 0.7)"]


def limit_of(model, times, method, dt):
    host, job = Host(Supervisor()), job_of(model, {"R": "R", "I": "I"}, times, method, dt).but(instruments=(AUDIT,))

    def solve(state):
        state.advance(len(state.program.stops) - 1)
        return state.outputs[-1, 0, 0]

    return host.with_paths(as_limit(host.program(job)), job.varied(0, 1), 0, solve)


@pytest.mark.parametrize("times", [[12.8], [1.6, 3.2 + 0.4 / 3, 7.1, 12.8]], ids=["even", "uneven"])
@pytest.mark.parametrize("wait", WAITS)
@pytest.mark.parametrize(("method", "order"), [("binomial", 1), ("binomial2", 2)])
@pytest.mark.slow
def test_the_order_in_the_limit(method, order, wait, times):
    reactions = ["S -> E; 1.5 * S * I / 1e6", f"E -> I; after {wait}", "E -> ; 0.05 * E", f"I -> R; after {wait}"]
    model = gpusim.Model(reactions, {"S": 990_000, "E": 4000, "I": 6000})
    steps = np.array([0.1, 0.05, 0.025]) * 0.93
    values = np.array([limit_of(model, times, method, dt) for dt in steps])
    truth = limit_of(model, times, "binomial2", 0.006)
    assert np.polyfit(np.log(steps), np.log(np.abs(values - truth)), 1)[0] == pytest.approx(order, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("wait", "minor"), [("1", 0.21549), ("Gamma(2.5, 0.4)", 0.36374)])
def test_the_order_from_one_case(wait, minor):
    """Ball's equations give the chance of a minor outbreak. Halving the step must leave a quarter of the bias."""
    model = gpusim.Model(["S + I -> 2 I; 0.02 * S * I", f"I -> R; after {wait}"], {"S": 99, "I": 1})
    options = {"method": "binomial2", "seed": 1, "observe": {"minor": "S >= 90"}, "only_observed": True}
    found = [gpusim.summarize(model, [9.6], 400_000, dt=dt, **options)["minor"][:, 0] for dt in (0.3, 0.15)]
    coarse, fine = (x.sel(statistic="mean").item() - minor for x in found)
    error = found[0].sel(statistic="sem").item()
    assert abs(coarse) > 2 * Z * error and abs(fine) < abs(coarse) / 3 + Z * error
