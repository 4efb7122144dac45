"""Fits that meet a limit on their work or their time."""

import numpy as np
import pytest
from support import Z

import gpusim
from gpusim import GpusimWarning, Model, ModelError, SimulationError
from gpusim._ensemble.host import OutOfTimeError
from gpusim._inference.fitting import likelihoods, tuning

# A report is Poisson with a mean of about rate / 100, and a path has 2 × rate events.
ARRIVALS = Model(
    ["arrival: -> X; rate"],
    parameters={"rate": 2},
    observations={"y": {"law": "Poisson(0.01 * incidence(arrival))", "window": 1}},
    priors={"rate": "Gamma(2, 50)"},
)
REPORTS = {"time": [1, 2], "y": [1, 1]}
EXACT = {"method": "gillespie", "seed": 1, "threads": 1}


def test_a_limit_that_cuts_into_a_posterior_leaves_it_incomplete():
    with pytest.warns(GpusimWarning, match="limit of the method.*max_events"):
        post = gpusim.posterior(ARRIVALS, REPORTS, max_events=200, **EXACT)
    assert not post.complete and post.evidence_error == np.inf


def test_a_limit_that_lies_where_the_likelihood_has_died_out_does_no_harm():
    post = gpusim.posterior(ARRIVALS, REPORTS, {"rate": "Gamma(1, 1000)"}, max_events=2000, **EXACT)
    assert post.failures and post.complete
    assert post.draws["rate"].mean() == pytest.approx(3 / 0.021, abs=Z * 82 / 20)


@pytest.mark.filterwarnings("ignore:The starts disagree", "ignore:The climb had not")
@pytest.mark.slow
def test_a_maximum_is_complete_only_if_the_likelihood_falls_before_the_limit():
    reports = {"time": [1, 2], "y": [0, 1]}  # the best rate is 50
    with pytest.warns(GpusimWarning, match="limit of the method"):
        assert not gpusim.maximize(ARRIVALS, reports, {"rate": (1, 1000)}, max_events=40, **EXACT).complete
    best = gpusim.maximize(ARRIVALS, reports, {"rate": (1, 1000)}, max_events=1200, **EXACT)
    assert best.failures and best.complete


def with_a_clock_that_leaps(monkeypatch):
    """Each round of filters takes ten seconds."""
    now = [0.0]
    monkeypatch.setattr("gpusim._ensemble.supervisor.wall_clock", lambda: now[0])
    remembered = likelihoods.Likelihoods.remembered

    def slowly(self, *arguments):
        now[0] += 10
        if self.problem.supervisor.stopped:
            raise OutOfTimeError
        return remembered(self, *arguments)

    monkeypatch.setattr(likelihoods.Likelihoods, "remembered", slowly)


def test_max_time_also_holds_for_the_first_round(monkeypatch):
    with_a_clock_that_leaps(monkeypatch)
    with pytest.raises(SimulationError, match="time ran out before any round.*max_time"):
        gpusim.posterior(ARRIVALS, REPORTS, max_time=3, **EXACT)


def test_max_time_also_holds_for_the_last_checks(monkeypatch):
    run_filters = likelihoods.run_filters

    def endless_checks(engine, job, run, supervisor):
        if run.wanted.statistics and supervisor.deadline < np.inf:
            raise OutOfTimeError
        return run_filters(engine, job, run, supervisor)

    monkeypatch.setattr(likelihoods, "run_filters", endless_checks)
    with pytest.warns(GpusimWarning, match="time ran out before the answer's"):
        post = gpusim.posterior(ARRIVALS, REPORTS, ess=10, max_time=1e6, method="binomial2", dt=1, seed=1)
    assert not post.complete


def test_a_posterior_that_ends_before_its_step_is_settled_says_so(monkeypatch):
    def out_of_time(*_):
        raise OutOfTimeError

    monkeypatch.setattr(tuning.Tuner, "settle", out_of_time)
    with pytest.warns(GpusimWarning, match="bias is unknown, and the draws may lie far from the truth"):
        post = gpusim.posterior(ARRIVALS, REPORTS, method="binomial2", max_time=1e6, seed=1)
    assert post.bias == np.inf and not post.complete


def test_parameters_that_leave_no_prior_are_named():
    with pytest.raises(ModelError, match=r"`parameters` fixes all .*\(rate\)"):
        gpusim.posterior(ARRIVALS, REPORTS, parameters={"rate": 3})


def test_a_count_that_is_too_large_for_its_number_is_a_limit_too():
    model = Model(["-> X; rate"], parameters={"rate": 1}, observations={"y": "Poisson(X / 1e7)"})
    options = {"method": "binomial2", "dt": 1, "precision": "single", "seed": 1}
    with pytest.warns(GpusimWarning, match="limit of the method.*precision='double'"):
        assert not gpusim.posterior(model, {"time": [1], "y": [2]}, {"rate": "Gamma(2, 1e7)"}, **options).complete
