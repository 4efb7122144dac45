"""Values with error bars, against a swept parameter."""

from collections.abc import Mapping

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .figures import Canvas, panels, plain
from .series import label_of

_MOST_PANELS, _MOST_IN_A_LEGEND = 12, 10


def _draw(ax: Axes, name: str, values: xarray.DataArray, errors: xarray.DataArray) -> None:
    errors = errors.where(np.isfinite(errors), 0)
    if not values.ndim:
        ax.errorbar([0], [values.item()], [errors.item()], fmt="o", capsize=3)
        ax.set(xticks=[], ylabel=plain(name))
        return
    along = str(max(values.dims, key=lambda dimension: values.sizes[dimension]))
    others = [str(dimension) for dimension in values.dims if dimension != along]
    swept = [found for found in values.coords.values() if found.dims == (along,)]
    positions = swept[0].values if swept else np.arange(values.sizes[along])
    order, shape = np.argsort(positions), [values.sizes[dimension] for dimension in others]
    for indices in np.ndindex(*shape):
        place = dict(zip(others, indices, strict=True))
        line = positions[order], values.isel(place).values[order], errors.isel(place).values[order]
        ax.errorbar(*line, fmt="o-", markersize=3, linewidth=1, capsize=2, label=plain(label_of(values, place)))
    if positions.min() > 0 and len(positions) > 2 and positions.max() > 8 * np.median(positions):
        ax.set_xscale("log")
    ax.set(xlabel=plain(swept[0].name if swept else along), ylabel=plain(name))
    if others and np.prod(shape) <= _MOST_IN_A_LEGEND:
        ax.legend(frameon=False, fontsize="small")


def plot_sweeps(
    found: Mapping[str, tuple[xarray.DataArray, xarray.DataArray]],
    caption: str,
    ax: Canvas,
    shaded: tuple[float, float] | None = None,
) -> Figure:
    """A panel for each (values, errors). The longest dimension of the sweep runs along it."""
    shown = list(found.items())[:_MOST_PANELS]
    figure, canvases = panels(len(shown), 2 if len(shown) == 4 else 3, ax)
    for canvas, (name, (values, errors)) in zip(canvases, shown, strict=True):
        _draw(canvas, name, values, errors)
        if shaded:
            ends = canvas.get_xlim()
            canvas.axvspan(*np.clip(shaded, *ends), color="0.9", zorder=0)
            canvas.set_xlim(ends)
    if ax is None:
        more = f"; the first {_MOST_PANELS} of {len(found):,}" * (len(found) > _MOST_PANELS)
        figure.suptitle(caption + more, fontsize="small", color="0.35")
    return figure
