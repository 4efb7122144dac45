"""A filter that cannot vouch for its estimate says so, in every kind of result."""

import math

import pytest

import gpusim
from gpusim import GpusimWarning, Model

REPORTS = [2, 4, 3, 1, 5, 3, 2, 4, 3, 3, 20, 2, 6, 1, 3, 4, 2, 3, 4, 2]


def arrivals(**floor):
    law = {"law": "Binomial(incidence(arrival), 0.9)", **floor}
    return Model(["arrival: -> X; a"], parameters={"a": 4.3}, observations={"y": law})


def series(values=REPORTS):
    return {"time": range(1, len(values) + 1), "y": values}


def test_a_likelihood_that_rests_on_a_floor_is_not_complete(backend):
    with pytest.warns(GpusimWarning, match="'y' at t = 11 is explained by its `floor`"):
        fit = gpusim.likelihood(arrivals(floor=1e-12), series(), 500, replicates=2, backend=backend, seed=1)
    assert not fit.complete and fit.standard_error == math.inf and "t = 11" in str(fit)
    assert not fit.state.attrs["complete"] and not fit.filtered.attrs["complete"]


def test_a_floor_that_explains_nothing_changes_nothing():
    fit = gpusim.likelihood(arrivals(floor=1e-12), series(REPORTS[:10]), replicates=4, seed=1)
    assert fit.complete and fit.standard_error < 0.2


def test_a_posterior_that_rests_on_a_floor_is_not_complete():
    with pytest.warns(GpusimWarning, match="'y' at t = 11 is explained by its `floor`"):
        post = gpusim.posterior(arrivals(floor=1e-12), series(), {"a": "Gamma(2, 5)"}, ess=30, seed=1)
    assert not post.complete and post.evidence_error == math.inf


@pytest.mark.slow
def test_a_maximum_that_rests_on_a_floor_is_not_complete():
    with pytest.warns(GpusimWarning) as caught:
        best = gpusim.maximize(arrivals(floor=1e-12), series(), {"a": (1, 8)}, seed=1)
    assert not best.complete and any("at t = 11 is explained by its `floor`" in str(x.message) for x in caught)


def test_a_report_that_no_particle_explains_leaves_a_fit_incomplete():
    with pytest.warns(GpusimWarning, match="No particle can explain the report at t = 11"):
        fit = gpusim.likelihood(arrivals(), series(), seed=1)
    assert not fit.complete and fit.standard_error == math.inf


def test_replicates_that_each_collapse_do_not_vouch_for_each_other():
    model = Model(["-> X; 10"], observations={"y": "Normal(X, 1)"})
    with pytest.warns(GpusimWarning, match="collapsed at t = 1"):
        fit = gpusim.likelihood(model, series([60]), 100, replicates=50, seed=1)
    assert not fit.complete and fit.standard_error == math.inf
    assert gpusim.likelihood(model, series([11]), 4, replicates=100, seed=1).complete
