"""A posterior's marginals against their priors, and its pairs."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .figures import Canvas, panels, plain

MOST_PARAMETERS = 6
_BINS = 30


def _marginal(ax: Axes, draws: np.ndarray, prior: np.ndarray) -> None:
    """`prior` has equally spaced quantiles."""
    low, high = np.quantile(draws, [0.002, 0.998])
    edges = np.linspace(low - (high - low) / 5, high + (high - low) / 5 + (high == low), _BINS + 1)
    if (draws % 1 == 0).all():
        edges = np.arange(np.floor(edges[0]), edges[-1] + 2, np.ceil(np.diff(edges)[0])) - 0.5
    ax.hist(draws, edges.tolist(), density=True, alpha=0.6, label="posterior")
    ax.stairs(np.histogram(prior, edges)[0] / len(prior) / np.diff(edges), edges, color="0.3", label="prior")
    ax.set_yticks([])


def plot_posterior(labels: Sequence[str], draws: np.ndarray, priors: np.ndarray, ax: Canvas) -> tuple[Figure, Canvas]:
    """Both are (value, parameter). Also return the panel that is left for the fit to the reports."""
    count = len(labels)
    figure, axes = panels(count * count + (count == 1), max(count, 2), ax)
    grid = np.array(axes[: count * count], object).reshape(count, count)
    for (row, column), one in np.ndenumerate(grid):
        if row == column:
            _marginal(one, draws[:, row], priors[:, row])
        elif row > column:
            one.plot(*np.unique(draws[:, [column, row]], axis=0).T, ".", markersize=2, alpha=0.4)
            one.set_xlim(axes[column * (count + 1)].get_xlim())
            one.set_ylabel(plain(labels[row]) if column == 0 else "")
        elif (row, column) != (0, count - 1):
            one.set_axis_off()
        if row == count - 1 or row == column:
            one.set_xlabel(plain(labels[column]))
    grid[0, 0].legend(frameon=False, fontsize="small")
    return figure, axes[max(count - 1, 1)]
