"""Plots, and objects that explain themselves."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import ROOT, example, how

import gpusim

OUTBREAK = gpusim.Model(["S -> I; b * S * I / 99", "I -> ; I"], {"S": 98, "I": 1}, {"b": 1.3}, start_date="2020-03-01")


def banded(ax):
    """Each band's vertices, as (x, y)."""
    return [path.vertices for band in ax.collections for path in band.get_paths()]


@pytest.mark.parametrize("kind", ["paths", "moments", "quantiles"])
def test_no_band_leaves_the_range_of_its_data(kind):
    """Most outbreaks die at once, so the mean less a deviation is far below 0, and for S above all that there are."""
    times, paths = range(12), gpusim.simulate(OUTBREAK, range(12), 500, seed=1)
    levels = [0.001, 0.25, 0.5, 0.75, 0.999] if kind == "quantiles" else None
    figure = gpusim.plot(paths if kind == "paths" else gpusim.summarize(OUTBREAK, times, 500, seed=1, quantiles=levels))
    assert (paths["I"].mean("trajectory") < paths["I"].std("trajectory"))[1:].all()
    for ax, name in zip(figure.axes, "SI", strict=True):
        assert ax.get_title() == name and len(banded(ax)) == (1 if kind == "moments" else 2)
        for x, y in (vertices.T for vertices in banded(ax)):
            at = paths[name].values[:, np.round(x - x.min()).astype(int)]
            assert (at.min(axis=0) <= y).all() and (y <= at.max(axis=0)).all() and np.ptp(y) > 0
    figure.savefig(io.BytesIO())
    assert "Mar" in "".join(label.get_text() for label in figure.axes[0].get_xticklabels())


def test_panels_by_stratum_and_many_patches():
    model = gpusim.Model(["X -> Y; X"], {"X": {"patch": list(range(380))}}, patches=380, strata={"age": ["a$", "_b$"]})
    paths = gpusim.simulate(model, [0, 1, 2], 9, seed=1, **how("binomial2", 1))
    figure = gpusim.plot(paths)
    assert [ax.get_title() for ax in figure.axes] == [r"X: a\$", r"X: _b\$", r"Y: a\$", r"Y: _b\$"]
    legend = [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    assert legend == ["the other 375", *(f"patch {k}" for k in range(375, 380))]
    figure = gpusim.plot(paths, "X", by="patch")
    assert len(figure.axes) == 12 and "the 12 of 380" in figure.get_suptitle()
    figure.savefig(io.BytesIO())
    with pytest.raises(gpusim.ModelError, match="Did you mean 'age'"):
        gpusim.plot(paths, by="ages")


def test_a_given_ax_takes_everything():
    figure, paths = Figure(), gpusim.simulate(OUTBREAK, range(12), 20, seed=1)
    one, *two = figure.subplots(3)
    assert gpusim.plot(paths, ax=one) is figure and one.get_legend_handles_labels()[1] == ["S", "I"]
    assert gpusim.plot(paths.isel(trajectory=0), ax=two) is figure and len(figure.axes) == 3
    assert np.array_equal(two[1].lines[0].get_ydata(), paths["I"][0])
    assert len(gpusim.plot(paths["I"].isel(time=-1)).axes) == 1
    with pytest.raises(gpusim.ModelError, match="2 panels"):
        gpusim.plot(paths, ax=[one])


def test_an_estimate_against_its_sweep():
    found = gpusim.estimate(OUTBREAK, "S", 5, 1, parameters={"b": [2, 1, 3]}, method="gillespie", seed=1)
    (ax,) = gpusim.plot(found).axes
    bars = np.array(ax.collections[0].get_segments())
    assert ax.get_xlabel() == "b" and bars[:, 0, 0].tolist() == [1, 2, 3]
    np.testing.assert_allclose(bars[:, 1, 1], (found.value + found.error).sortby("b"))
    assert len(gpusim.plot(found.plan).axes) == 2


def test_reports_over_a_fit_and_its_forecast():
    model = example("outbreak")
    fit = gpusim.likelihood(model, ROOT / "examples/data/outbreak.csv", 300, seed=1, **how("binomial2", 1))
    (ax,) = gpusim.plot(fit, forecast=gpusim.simulate(model, [91, 98], start=fit.state, **how("binomial2", 1))).axes
    handles, labels = ax.get_legend_handles_labels()
    assert labels == ["fit", "forecast", "reports"] and np.array_equal(
        handles[2].get_ydata(), fit.reports["cases"], True
    )
    ends = [handles[0].get_xydata()[-1], handles[1].get_xydata()[0]]
    assert any(np.array_equal(line.get_xydata(), ends) for line in ax.lines)  # no gap is left between them
    assert repr(fit).startswith("log-likelihood") and f"{fit.log_likelihood:.2f}" in fit._repr_html_()
