"""What `gpusim.maximize` found."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy.interpolate

from ..._display import Block, Grid, Shown
from ..._ensemble.job import Job
from ..._ensemble.results.labels import along_the_sweep, sweep_coordinates
from ..._errors import warn
from .climbing import AGREEING, Summit, agreeing
from .iterating import Bounds, place_of
from .likelihoods import Likelihoods
from .unknowns import as_parameters, varied

if TYPE_CHECKING:
    import pandas
    import xarray

CUT_OFF = 1.92  # half of χ²'s 95 % point
_AT_A_BOUND = 0.01  # of the way between the bounds, on their scale
_MOST_ROWS = 40


def profile_interval(positions: np.ndarray, heights: np.ndarray, noise: float) -> tuple[float, float]:
    """Where a smooth curve through the profile is near its top. An end that the sweep does not reach is infinite.

    The curve is a spline that strays by about the noise, and the cut-off grows by twice that.
    """
    positions, firsts = np.unique(positions, return_index=True)
    heights = heights[firsts].clip(heights.max() - 1e3)
    if len(positions) < 3:
        return -np.inf, np.inf
    # Far below the top a profile is no parabola, and a spline through such points would swing.
    weights = 1 / (noise + 1e-3 + 0.002 * (heights.max() - heights) ** 2)
    spline = scipy.interpolate.UnivariateSpline(positions, heights, weights, k=2, s=len(positions) / 2)
    fine = np.linspace(positions[0], positions[-1], 4001)
    inside = np.flatnonzero(spline(fine) >= spline(fine).max() - CUT_OFF - 2 * noise)
    return fine[inside[0]] if inside[0] else -np.inf, fine[inside[-1]] if inside[-1] < len(fine) - 1 else np.inf


class Maximum(Shown):
    """The result of `gpusim.maximize`. In a sweep, each number is a DataArray along the sweep's dimensions.

    Attributes:
        parameters: The best values, as `parameters` takes them. In a sweep they are those of every point, together
            with the swept ones.
        log_likelihood, standard_error: At those values, from fresh filters.
        interval: For one swept parameter, its 95 % interval from the profile. An end beyond the sweep is infinite.
        starts: A DataFrame of the starts that lasted, with their values and log-likelihoods.
        at_bounds: The names whose best value is at a bound.
        complete: False if the climb had not levelled off, no second start reached the top, only a `floor`
            explains some report, a limit such as `max_events` may have shaped it, or `start` was not complete.
        filters, failures: How many filters ran, and at how many of them the model failed.
        n, method, dt, seed, backend: How it was run, at the best point.

    Example:
        >>> model = gpusim.Model(["X -> ; k * X"], {"X": 20}, {"k": 2}, observations={"seen": "Poisson(X)"})
        >>> best = gpusim.maximize(model, {"time": [1, 2], "seen": [8, 2]}, {"k": (0.1, 10)}, seed=1)
        >>> round(best.parameters["k"])
        1
    """

    def __init__(
        self, job: Job, bounds: Bounds, found: Sequence[tuple[Likelihoods, Summit]], doubts: list[str]
    ) -> None:
        self._of_reports = doubts
        self._job, self._bounds, self._summits = job, bounds, [summit for _, summit in found]
        self._heights, self._errors = np.array([(x.log_likelihood, x.standard_error) for x in self._summits]).T
        if doubts:
            self._errors[:] = np.inf
        self._best = int(self._heights.argmax())
        likelihoods, best = found[self._best]
        self.method, self.dt, _, self.n = best.setting
        self.seed, self.backend = job.seed, likelihoods.backend
        self.filters, self.failures = np.sum([(one.filters, one.failures) for one, _ in found], axis=0).tolist()
        has_converged = all(x.has_levelled and agreeing(x.heights, x.errors).sum() > 1 for x in self._summits)
        self.complete = has_converged and not doubts
        near = bounds.values(place_of(np.outer([_AT_A_BOUND, 1 - _AT_A_BOUND], np.ones(len(bounds.unknowns)))))
        is_at_a_bound = (best.values[0] < near[0]) | (best.values[0] > near[1])
        self.at_bounds = [one.label for one, flag in zip(bounds.unknowns, is_at_a_bound, strict=True) if flag]
        self._values, self.interval = np.array([x.values[0] for x in self._summits]), self._interval()
        self.parameters = self._parameters()

    def _parameters(self) -> dict[str, object]:
        written, sweep, unknowns = self._job.network.written, self._job.sweep, self._bounds.unknowns
        if not sweep.grid:
            return as_parameters(written, unknowns, self._values[0])
        import xarray

        along = next(iter(sweep.grid)) if len(sweep.grid) == 1 else "point"
        parts = varied(written, unknowns, self._values, along)
        indices = dict(zip(sweep.grid, np.unravel_index(range(sweep.points), list(sweep.grid.values())), strict=True))
        for name, part in sweep.parameters.items():
            if part.along[0] in indices:
                parts[name] = part._replace(array=part.array[indices[part.along[0]]])
        labels = {axis.name: list(axis.labels) for axis in written.axes}
        return {
            name: xarray.DataArray(part.array, {axis: labels[axis] for axis in part.axes}, (along, *part.axes))
            for name, part in parts.items()
        }

    def _interval(self) -> tuple[float, float] | None:
        swept = [values for dimensions, values in sweep_coordinates(self._job).values() if len(dimensions) == 1]
        if len(self._job.sweep.grid) != 1 or not swept:
            return None
        if self._of_reports:
            return -np.inf, np.inf
        # How far the second start falls short of the first shows how far the first may fall short of the top.
        shortfalls = np.array([min(x.heights[0] - x.heights[1], AGREEING) for x in self._summits])
        noise = float(np.median(np.hypot(self._errors, shortfalls / 2)))
        low, high = profile_interval(swept[0], self._heights, noise)
        return float(low), float(high)

    @property
    def log_likelihood(self) -> "float | xarray.DataArray":
        return along_the_sweep(self._job, self._heights)

    @property
    def standard_error(self) -> "float | xarray.DataArray":
        return along_the_sweep(self._job, self._errors)

    @property
    def starts(self) -> "pandas.DataFrame":
        import pandas

        names = [*(one.label for one in self._bounds.unknowns), "log_likelihood", "standard_error"]
        tables = [pandas.DataFrame(np.column_stack(x[:3]), columns=names) for x in self._summits]
        return pandas.concat(tables, keys=range(len(tables)), names=["point", "start"]) if tables[1:] else tables[0]

    def _summary(self) -> dict[str, object]:
        shape = list(self._job.sweep.grid.values())
        columns = {one.label: own for one, own in zip(self._bounds.unknowns, self._values.T, strict=True)}
        names = ("interval", "at_bounds", "complete", "filters", "failures", "n", "method", "dt", "seed", "backend")
        return {
            "parameters": {label: values.reshape(shape).tolist() for label, values in columns.items()},
            "log_likelihood": self._heights.reshape(shape).tolist(),
            "standard_error": self._errors.reshape(shape).tolist(),
            "sweep": {name: values.tolist() for name, (_, values) in sweep_coordinates(self._job).items()},
            **{name: getattr(self, name) for name in names},
        }

    def _doubts(self) -> list[str]:
        sweep, doubts = self._job.sweep, []
        for point, summit in enumerate(self._summits):
            where = f" at {sweep.describe(point)}" if sweep.grid else ""
            at_the_top = int(agreeing(summit.heights, summit.errors).sum())
            if not summit.has_levelled:
                doubts.append(f"The climb had not levelled off{where}. Narrow the bounds around its result.")
            elif at_the_top < len(summit.heights):
                doubts.append(
                    f"The starts disagree{where}: {at_the_top} of the best {len(summit.heights)} reached the top, and "
                    f"the lowest is {summit.heights[0] - summit.heights[-1]:.3g} below it. See `starts`."
                )
            elif summit.has_a_valley:
                doubts.append(f"The starts disagree{where}: they found separate tops of equal height. See `starts`.")
        if self.at_bounds:
            doubts.append(f"The best {', '.join(self.at_bounds)} is at a bound. Widen it, if values beyond make sense.")
        if self.interval and not np.isfinite(self.interval).all():
            doubts.append("The profile does not fall far enough at an end of the sweep. Widen the sweep.")
        return self._of_reports + doubts[:3] + doubts[3:][-2:]

    def _blocks(self) -> list[Block]:
        sweep, labels = self._job.sweep, [one.label for one in self._bounds.unknowns]
        heights = [f"{height:.2f} ± {error:.1g}" for height, error in zip(self._heights, self._errors, strict=True)]
        cells = [[height, *(f"{x:.4g}" for x in own)] for height, own in zip(heights, self._values, strict=True)]
        table = Grid([list(row) for row in zip(["log-likelihood", *labels], cells[0], strict=True)], ["", "best"])
        if sweep.grid:
            rows = [[sweep.describe(point), *row] for point, row in enumerate(cells[:_MOST_ROWS])]
            table = Grid(rows, ["", "log-likelihood", *labels])
        steps = "" if self.dt is None else f" with Δt = {self.dt:g}"
        notes = [f"95 % interval: {self.interval[0]:.4g} to {self.interval[1]:.4g}."] if self.interval else []
        notes.append(f"{self.filters:,} filters, {self.method}{steps}, on {self.backend}, seed {self.seed}.")
        notes += [f"The model failed in {self.failures:,} filters, whose likelihood counts as 0."] * bool(self.failures)
        return [table, *notes, *self._doubts()]


def warn_of_doubts(best: Maximum) -> None:
    for text in best._doubts():
        warn(text)
