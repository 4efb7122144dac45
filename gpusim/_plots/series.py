"""Quantities against time: a panel for each, or for each stratum, patch or scenario, with a curve for what is left."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .figures import Canvas, panels, plain
from .spreads import PATHS, TIME, Spread

_MOST_PANELS, _MOST_IN_A_GRID = 12, 24
_MOST_COLOURED, _NAMED_OF_MANY = 8, 5  # curves in a panel
_OTHERS = "the other"


class Series(NamedTuple):
    """One quantity: its course, and perhaps a forecast and reports."""

    name: str
    spread: Spread
    forecast: Spread | None = None
    reports: xarray.DataArray | None = None

    @property
    def groups(self) -> dict[str, int]:
        return {str(name): size for name, size in self.spread.centre.sizes.items() if name != TIME}

    def at(self, place: dict[str, int]) -> "Series":
        reports = None if self.reports is None else self.reports.isel(place, missing_dims="ignore")
        return Series(self.name, self.spread.at(place), self.forecast and self.forecast.at(place), reports)

    def label(self, place: dict[str, int]) -> str:
        return label_of(self.spread.centre, place)

    def places(self, dimensions: Sequence[str], most: int) -> tuple[list[dict[str, int]], int]:
        """Those with the highest peaks, in their own order; and how many there are in all."""
        shape = [self.groups[name] for name in dimensions]
        centre = self.spread.centre.transpose(*dimensions, ...).values.reshape(math.prod(shape), -1)
        highest = np.argsort(-np.nan_to_num(centre, nan=-np.inf).max(axis=1), kind="stable")[:most]
        found = [dict(zip(dimensions, map(int, np.unravel_index(k, shape)), strict=True)) for k in sorted(highest)]
        return found, len(centre)


def label_of(values: xarray.DataArray, place: Mapping[str, int]) -> str:
    """A name speaks for itself, and a number needs its dimension."""
    words = []
    for dimension, index in place.items():
        along = [found for found in values.coords.values() if found.dims == (dimension,)]
        along = [found for found in along if not str(found.name).startswith("state.")]
        for found in along[:3]:
            value = found.values[index]
            is_number = found.dtype.kind in "iuf"
            words.append(f"{found.name} {'= ' * (found.dtype.kind == 'f')}{value:g}" if is_number else str(value))
        words += [] if along else [f"{dimension} {index}"]
    return ", ".join(words)


def _when(values: xarray.DataArray) -> np.ndarray:
    return np.asarray(values["date" if "date" in values.coords else TIME].values)


def _draw_spread(ax: Axes, spread: Spread, colour: str, label: str, *, is_alone: bool) -> None:
    when = _when(spread.centre)
    for low, high in spread.bands:
        if len(when) > 1:
            ax.fill_between(when, low.values, high.values, color=colour, alpha=0.2 if is_alone else 0.12, linewidth=0)
        else:
            ax.vlines(when, low.values, high.values, color=colour, alpha=0.3, linewidth=8)
    if is_alone and spread.paths is not None:
        ax.plot(when, spread.paths.transpose(TIME, PATHS).values, color=colour, alpha=0.45, linewidth=0.5)
    ax.plot(when, spread.centre.values, color=colour, linewidth=1.6, marker="o" * (len(when) < 3), label=plain(label))


def _draw_link(ax: Axes, past: Spread, forecast: Spread, colour: str) -> None:
    """Across the interval between the last time of one and the first of the other, as across any other interval."""
    if past.centre[TIME][-1] >= forecast.centre[TIME][0]:
        return
    when = [_when(past.centre)[-1], _when(forecast.centre)[0]]
    last_band = past.bands[0] if past.bands else (past.centre, past.centre)
    for band in forecast.bands:
        low, high = ([before.values[-1], after.values[0]] for before, after in zip(last_band, band, strict=True))
        ax.fill_between(when, low, high, color=colour, alpha=0.2, linewidth=0)
    ax.plot(when, [past.centre.values[-1], forecast.centre.values[0]], color=colour, linewidth=1.6)


def _draw_curve(ax: Axes, series: Series, colour: str, label: str, *, is_alone: bool) -> None:
    is_fit = is_alone and (series.reports is not None or series.forecast is not None)
    _draw_spread(ax, series.spread, colour, "fit" if is_fit else label, is_alone=is_alone)
    if series.forecast:
        _draw_spread(ax, series.forecast, "C1" if is_alone else colour, "forecast" * is_alone, is_alone=is_alone)
        if ("date" in series.spread.centre.coords) == ("date" in series.forecast.centre.coords):
            _draw_link(ax, series.spread, series.forecast, "C1" if is_alone else colour)
    if series.reports is not None:
        size, shade = 3.5 if series.reports.size < 200 else 1.5, "black" if is_alone else colour
        ax.plot(
            _when(series.reports), series.reports.values, "o", color=shade, markersize=size, label="reports" * is_alone
        )


def _draw_panel(ax: Axes, members: Sequence[Series]) -> None:
    curves = []
    for series in members:
        groups = list(series.groups)
        places, count = series.places(groups, _MOST_COLOURED)
        if count > _MOST_COLOURED:
            places = series.places(groups, _NAMED_OF_MANY)[0]
            lines = series.spread.centre.transpose(TIME, ...).values.reshape(-1, count)
            label = f"{_OTHERS} {count - len(places):,}"
            ax.plot(_when(series.spread.centre), lines, color="0.75", linewidth=0.5, zorder=1)[0].set_label(label)
        prefix = [series.name] * (len(members) > 1)
        curves += [(series.at(place), ", ".join(filter(None, [*prefix, series.label(place)]))) for place in places]
    for index, (curve, label) in enumerate(curves):
        _draw_curve(ax, curve, f"C{index % 10}", label, is_alone=len(curves) == 1)
    if "date" in members[0].spread.centre.coords:
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    else:
        ax.set_xlabel(TIME)
    ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.10g}"))


def _usual_split(everything: Sequence[Series], axes: Sequence[str]) -> list[str]:
    """By the first axis or sweep, where that fits on a page. Otherwise its members are curves in one panel."""
    widest = max((series.groups for series in everything), key=len)
    for name in sorted(widest, key=lambda name: name not in axes):
        fits = widest[name] <= _MOST_PANELS if len(everything) == 1 else widest[name] <= 6
        is_wanted = name in axes or len(widest) > 1
        if fits and is_wanted and len(everything) * widest[name] <= _MOST_IN_A_GRID:
            return [name]
    return []


def plot_series(everything: Sequence[Series], by: Sequence[str] | None, axes: Sequence[str], ax: Canvas) -> Figure:
    """`by` has the dimensions that make panels, and `axes` those that are the model's own."""
    is_one_panel = isinstance(ax, Axes)
    by = ([] if is_one_panel else _usual_split(everything, axes)) if by is None else by
    notes = [f"the first {_MOST_PANELS} of {len(everything):,} quantities"] * (len(everything) > _MOST_PANELS)
    everything = everything[:_MOST_PANELS]
    most = _MOST_PANELS if len(everything) == 1 else max(_MOST_IN_A_GRID // len(everything), 2)
    contents: list[tuple[str, list[Series]]] = []
    chosen: dict[tuple[str, ...], list[dict[str, int]]] = {}  # so that all quantities show the same places
    for series in sorted(everything, key=lambda series: not series.groups.keys() & set(by)):
        dimensions = tuple(name for name in by if name in series.groups)
        if dimensions not in chosen:
            chosen[dimensions], count = series.places(dimensions, most)
            notes += [f"the {most} of {count:,} with the highest {series.name}"] * (count > most)
        for place in chosen[dimensions]:
            contents.append((": ".join(filter(None, [series.name, series.label(place)])), [series.at(place)]))
    if is_one_panel and not by and len(contents) > 1:
        contents = [("", list(everything))]
    across = max(map(len, chosen.values()))
    columns = (
        across if len(everything) > 1 and 1 < across <= 6 else 2 if len(contents) == 4 else 3 + (len(contents) > 9)
    )
    figure, canvases = panels(len(contents), columns, ax)
    legends: list[list[str]] = []
    for canvas, (title, members) in zip(canvases, contents, strict=True):
        _draw_panel(canvas, members)
        canvas.set_title(plain(title), fontsize="medium")
        labels = canvas.get_legend_handles_labels()[1]
        if any(label.startswith(_OTHERS) for label in labels):  # they leave no room inside, and differ by panel
            canvas.legend(frameon=False, fontsize="x-small", loc="upper center", bbox_to_anchor=(0.5, -0.22), ncols=2)
        elif labels and labels not in legends:
            canvas.legend(frameon=False, fontsize="small", loc="best")
            legends.append(labels)
    if ax is None:
        first = everything[0]
        captions = [first.spread.caption, *notes]
        if first.forecast:
            captions = [f"Fit: {'; '.join(captions)}", f"Forecast: {first.forecast.caption}"]
        text = ("\n" if first.forecast else "; ").join(filter(None, captions))
        figure.suptitle(text.replace("$", r"\$"), fontsize="small", color="0.35", wrap=True)
    return figure
