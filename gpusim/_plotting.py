"""`plot`: from any result to the figure that suits it. matplotlib and xarray are imported only when it is called."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ._ensemble.options import check_levels
from ._errors import ModelError, brief, check_choice, check_whole
from ._inference.fit import Fit
from ._planner.plan import Estimate, Plan

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

    from ._inference.fitting.maximum import Maximum
    from ._inference.fitting.posterior import Posterior
    from ._plots.figures import Canvas

Names = str | Sequence[str]


def _checked(what: str, names: Names, known: Sequence[object]) -> list[str]:
    listed = [names] if isinstance(names, str) else list(names)
    return [check_choice(what, name, map(str, known)) for name in listed]


def _plot_estimate(estimate: Estimate, quantities: Names | None, ax: "Canvas") -> "Figure":
    import xarray

    from ._plots.sweeps import plot_sweeps

    question = estimate.plan._asked
    names = _checked("observable", quantities or list(question.observables), list(question.observables))
    both = [xarray.DataArray(part) for part in (estimate.value, estimate.error)]
    found = {}
    for name in names:
        value, error = both if question.single else (part.sel(observable=name, drop=True) for part in both)
        found[f"change in {name}" if question.job.sweep.paired else name] = value, error
    level = "one standard error" if question.confidence is None else f"the {100 * question.confidence:g} % interval"
    return plot_sweeps(found, f"Error bars: {level}, plus the bound on the bias", ax)


def _plot_profile(fit: Fit, ax: "Canvas") -> "Figure":
    import xarray

    from ._plots.sweeps import plot_sweeps

    found = {"log-likelihood": (xarray.DataArray(fit.log_likelihood), xarray.DataArray(fit.standard_error))}
    return plot_sweeps(found, "Error bars: one standard error" if fit.replicates > 1 else "", ax)


def _plot_maximum(best: "Maximum", ax: "Canvas") -> "Figure":
    import xarray

    from ._plots.sweeps import plot_sweeps

    found = {"log-likelihood": (xarray.DataArray(best.log_likelihood), xarray.DataArray(best.standard_error))}
    caption = "Error bars: one standard error" + ". Shaded: the 95 % interval" * bool(best.interval)
    return plot_sweeps(found, caption, ax, best.interval)


def _plot_posterior(post: "Posterior", quantities: Names | None, ax: "Canvas") -> "Figure":
    from ._plots.posteriors import MOST_PARAMETERS, plot_posterior

    labels, draws, priors = post._against_the_priors()
    names = _checked("fitted number", quantities or labels[:MOST_PARAMETERS], labels)
    chosen = [labels.index(name) for name in names]
    figure, panel = plot_posterior(names, draws[:, chosen], priors[:, chosen], ax)
    shown = [str(name) for name in (*post.reports, *post.paths) if name in post.paths.data_vars]
    plot(post, shown[0], by=(), ax=panel)
    if ax is None and not quantities and len(labels) > MOST_PARAMETERS:
        figure.suptitle(f"The first {MOST_PARAMETERS} of {len(labels)} numbers", fontsize="small", color="0.35")
    return figure


def _as_dataset(result: object, what: str) -> "xarray.Dataset":
    import xarray

    if isinstance(result, xarray.DataArray):
        return result.to_dataset(name=result.name or "value")
    if not isinstance(result, xarray.Dataset):
        raise ModelError(f"Cannot plot {brief(result)} as {what}. Give a result of simulate or summarize.")
    return result


def _axes_of(dataset: "xarray.Dataset") -> list[str]:
    """The model's own come after the time, and a sweep's before it."""
    orders = [list(map(str, variable.dims)) for variable in dataset.data_vars.values() if "time" in variable.dims]
    return [name for order in orders for name in order[order.index("time") + 1 :]]


def plot(
    result: "xarray.Dataset | xarray.DataArray | Estimate | Plan | Fit | Posterior | Maximum",
    quantities: Names | None = None,
    *,
    by: Names | None = None,
    pool: Names = (),
    quantiles: Sequence[float] = (0.05, 0.25, 0.75, 0.95),
    paths: int = 3,
    forecast: "xarray.Dataset | None" = None,
    ax: "Canvas" = None,
) -> "Figure":
    """Draw a result, and return the matplotlib Figure.

    Paths and statistics are drawn against time, with bands. A fit shows its reports over their expected values:
    those of its histories, if it has any. An estimate, or a fit with a sweep, is drawn against the swept parameter
    with its error bars, and so is a profile. A posterior shows its marginals, its pairs and its fit; with a `forecast`
    or the names of quantities, its histories alone.

    Args:
        result: Of `simulate`, `summarize`, `estimate`, `plan` or a fit, or a selection from one.
        quantities: Which to draw. The default is all, up to 12; for a fit, its observations.
        by: The dimensions that make panels, such as "age". The others make curves, and of many patches the highest
            are named. The default is the first axis, where that fits on a page.
        pool: Dimensions whose members count as more paths, such as the draws of a posterior.
        quantiles: The bands of paths, paired from the outside in. Statistics bring their own.
        paths: How many single paths to draw.
        forecast: Paths or statistics to draw after the result, such as those that go on from a fit's state.
        ax: A matplotlib Axes to draw everything in, or as many as there are panels.

    Example:
        >>> paths = gpusim.simulate(gpusim.load("examples/sis.toml"), range(6), 100)
        >>> gpusim.plot(paths, "I").savefig("infected.png")
    """
    from ._inference.fitting.maximum import Maximum
    from ._inference.fitting.posterior import Posterior
    from ._plots.planning import plot_plan
    from ._plots.series import Series, plot_series
    from ._plots.spreads import spread_of

    if isinstance(result, Plan):
        return plot_plan(result.pilot, result.method, result.dt, ax)
    if isinstance(result, Estimate):
        return _plot_estimate(result, quantities, ax)
    asks_for_courses = quantities or by or pool or forecast is not None
    if isinstance(result, Fit) and result._job.sweep.grid and not asks_for_courses:
        return _plot_profile(result, ax)
    if isinstance(result, Maximum):
        return _plot_maximum(result, ax)
    if isinstance(result, Posterior):
        named = {quantities} if isinstance(quantities, str) else set(quantities or ())
        if not (
            named & result.paths.data_vars.keys() - {x.label for x in result._unknowns} or by is not None or forecast
        ):
            return _plot_posterior(result, quantities, ax)
    courses: object = result
    reports = {}
    if isinstance(result, Fit | Posterior):
        courses = result.filtered if isinstance(result, Fit) and result.paths is None else result.paths
        reports = dict(result.reports.data_vars)
    dataset = _as_dataset(courses, "a result")
    later = {} if forecast is None else dict(_as_dataset(forecast, "a forecast").data_vars)
    usual = [name for name in dataset.data_vars if name in reports] or list(dataset.data_vars)
    names = _checked("quantity", list(map(str, usual)) if quantities is None else quantities, list(dataset.data_vars))
    if not names:
        raise ModelError("There is no quantity to plot. Name one in `quantities`.")
    if later and not later.keys() & names:
        raise ModelError(f"The forecast has no {names[0]!r}. Keep it there, or name other `quantities`.")
    groups = [name for name in dataset.dims if name not in ("time", "statistic", "trajectory")]
    pooled = _checked("dimension in `pool`", pool, [*groups, *([] if forecast is None else forecast.dims)])
    options = pooled, check_levels(quantiles).tolist(), check_whole("`paths`", paths, 0, 10**4)
    everything = []
    for name in names:
        spread = spread_of(dataset[name], *options)
        ahead = spread_of(later[name], *options) if name in later else None
        for extra in set(ahead.centre.dims) - set(spread.centre.dims) if ahead else ():
            raise ModelError(f"Only the forecast varies along {extra!r}. Choose one with .isel, or add it to `pool`.")
        everything.append(Series(name, spread, ahead, reports.get(name)))
    split = None if by is None else _checked("dimension in `by`", by, [name for name in groups if name not in pooled])
    return plot_series(everything, split, _axes_of(dataset), ax)
