"""A start's parameters and its completeness, through events, selections, joins and files."""

import numpy as np
import pytest
import xarray as xr

import gpusim
from gpusim import GpusimWarning, Model, ModelError

LIMIT = {"method": "deterministic"}
INFLOW = Model(["-> X; k"], {"X": 0}, {"k": 20}, observations={"y": "Normal(X, 1)"})
LOCKDOWN = Model(["-> X; k"], {"X": 0}, {"k": 20}, events=[{"time": 5, "set": {"k": 2}}])


def end(model, time, **options):
    return gpusim.simulate(model, [time], **LIMIT, **options).isel(time=-1)


def counts(paths):
    return paths["X"].values.ravel().tolist()


def test_a_value_that_is_given_holds_though_it_is_the_models_own():
    start = end(LOCKDOWN, 7)
    assert counts(end(LOCKDOWN, 17, start=start)) == pytest.approx([124])
    assert counts(end(LOCKDOWN, 17, start=start, parameters={"k": 20})) == pytest.approx([304])


@pytest.mark.parametrize(("given", "variable"), [(20, "k"), ([20, 20], "state.k")])
def test_a_repeated_value_that_an_event_has_changed_has_two_readings(given, variable):
    options = {"parameters": {"k": given}}
    start = end(LOCKDOWN, 7, start=end(LOCKDOWN, 3, **options), **options)  # no event has acted by then
    with pytest.raises(ModelError, match=f"repeats the 'k'.*leave it out.*'{variable}'"):
        end(LOCKDOWN, 17, start=start, **options)
    np.testing.assert_allclose(end(LOCKDOWN, 17, start=start)["X"], 124)
    np.testing.assert_allclose(end(LOCKDOWN, 17, start=start.assign({variable: 20}), **options)["X"], 304)


def test_joined_runs_keep_their_own_parameters(tmp_path):
    runs = [end(INFLOW, 7), end(INFLOW, 7, parameters={"k": 30})]
    xr.concat(runs, "scenario", coords="different", compat="equals").to_netcdf(tmp_path / "joined.nc")
    joined = xr.load_dataset(tmp_path / "joined.nc")
    with pytest.raises(ModelError, match="joins runs that had different values of 'k'"):
        end(INFLOW, 17, start=joined)
    assert counts(end(INFLOW, 17, start=joined.isel(scenario=1))) == pytest.approx([510])
    given = {"k": xr.DataArray([20, 30], dims="scenario")}
    assert counts(end(INFLOW, 17, start=joined, parameters=given)) == pytest.approx([340, 510])


def test_a_swept_parameter_cannot_be_dropped():
    sweep = end(INFLOW, 7, parameters={"k": [10, 30]})
    with pytest.raises(ModelError, match="varied 'k'.*drop=True"):
        end(INFLOW, 17, start=sweep.sel(k=30, drop=True))
    assert counts(end(INFLOW, 17, start=sweep.sel(k=30))) == pytest.approx([510])
    assert counts(end(INFLOW, 17, start=sweep.sel(k=30, drop=True), parameters={"k": 30})) == pytest.approx([510])


def test_all_that_goes_on_from_an_incomplete_fit_is_incomplete(tmp_path):
    with pytest.warns(GpusimWarning, match="collapsed"):
        fit = gpusim.likelihood(INFLOW, {"time": [5], "y": [170]}, 200, seed=1)
    fit.state.to_netcdf(tmp_path / "state.nc")
    options = {"start": xr.load_dataset(tmp_path / "state.nc"), "seed": 1}

    def warned(call, *arguments, **keys):
        with pytest.warns(GpusimWarning, match="`start` comes from a result that is not complete"):
            return call(*arguments, **keys)

    paths = warned(gpusim.simulate, INFLOW, [6], **options)
    assert not paths.attrs["complete"]
    assert not warned(gpusim.summarize, INFLOW, [7], start=paths).attrs["complete"]
    reports = {"time": [6], "y": [paths["X"].median().item()]}
    later = warned(gpusim.likelihood, INFLOW, reports, **options)
    assert not later.complete and later.standard_error == np.inf
    post = warned(gpusim.posterior, INFLOW, reports, {"k": "LogNormal(3, 1)"}, ess=10, method="gillespie", **options)
    assert not post.complete
    warned(gpusim.plan, INFLOW, "X", 6, 1, **options).save(tmp_path / "plan.json")
    found = warned(gpusim.Plan.load(tmp_path / "plan.json").run)
    assert not found.complete and found.error == np.inf


def test_a_sound_point_of_a_sweep_is_a_complete_start():
    with pytest.warns(GpusimWarning, match="collapsed"):
        fit = gpusim.likelihood(INFLOW, {"time": [5], "y": [100]}, 1000, parameters={"k": [5, 20]}, seed=1)
    assert gpusim.simulate(INFLOW, [6], start=fit.state.sel(k=20)).attrs["complete"]
    with pytest.warns(GpusimWarning, match="not complete"):
        assert not gpusim.simulate(INFLOW, [6], start=fit.state.sel(k=5)).attrs["complete"]
