"""From paths or statistics to what is drawn: a central line, bands, and a few paths. Bands stay within the data."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray

from .._errors import ModelError

PATHS, STATISTIC, TIME = "trajectory", "statistic", "time"
_MOST_VALUES = 2 * 10**7  # of a store on disk that are read for one quantity


class Spread(NamedTuple):
    """Each array has the time, and the dimensions that tell one curve from another."""

    centre: xarray.DataArray
    bands: list[tuple[xarray.DataArray, xarray.DataArray]]  # from the widest
    paths: xarray.DataArray | None  # with `PATHS` too
    caption: str

    def at(self, place: dict[str, int]) -> "Spread":
        own = {name: index for name, index in place.items() if name in self.centre.dims}
        bands = [(low.isel(own), high.isel(own)) for low, high in self.bands]
        return Spread(self.centre.isel(own), bands, None if self.paths is None else self.paths.isel(own), self.caption)


def _pairs(levels: Sequence[float]) -> list[tuple[float, float]]:
    """From the outside in. The median pairs with a level that is left over."""
    rest = sorted(level for level in levels if level != 0.5 or len(levels) % 2 == 0)
    return list(zip(rest[: len(rest) // 2], rest[::-1], strict=False))


def _in_words(centre: str, pairs: list[tuple[float, float]]) -> str:
    bands = " and ".join(f"{100 * low:g}–{100 * high:g} %" for low, high in pairs)
    return f"{centre}, with the {bands} band{'s' * (len(pairs) > 1)}" if pairs else centre


def _of_paths(values: xarray.DataArray, pool: list[str], levels: Sequence[float], shown: int) -> Spread:
    total = values.sizes[PATHS]
    values = values.isel({PATHS: slice(max(100, _MOST_VALUES * total // max(values.size, 1)))})
    kept, rest = values.sizes[PATHS], [name for name in values.dims if name not in (PATHS, *pool)]
    numbers = np.asarray(values.transpose(PATHS, *pool, *rest).values, float)
    numbers = numbers.reshape(-1, *numbers.shape[1 + len(pool) :])
    like = values.isel(dict.fromkeys([PATHS, *pool], 0), drop=True).transpose(*rest)

    def quantile(level: float) -> xarray.DataArray:
        """Each is some path's value, also where a time that never came is infinite."""
        with warnings.catch_warnings(action="ignore"):  # of a cell that is NaN in every path
            find = np.nanquantile if np.isnan(numbers).any() else np.quantile
            return like.copy(data=find(numbers, level, axis=0, method="nearest"))

    if len(numbers) == 1:
        return Spread(quantile(0.5), [], None, "One path")
    pairs, few = _pairs(levels), numbers[:shown]
    caption = _in_words(f"Median of {len(numbers):,} paths" + (f" out of {total:,}" if kept < total else ""), pairs)
    paths = xarray.DataArray(few, like.coords, (PATHS, *rest)) if len(few) else None
    return Spread(quantile(0.5), [(quantile(low), quantile(high)) for low, high in pairs], paths, caption)


def _of_statistics(values: xarray.DataArray, pool: list[str]) -> Spread:
    have = {str(name): values.sel({STATISTIC: name}, drop=True) for name in values[STATISTIC].values}
    if pool:  # the quantiles of a mixture do not follow from those of its parts
        if not have.keys() >= {"mean", "sd", "min", "max"}:
            raise ModelError("To pool statistics, keep their mean, sd, min and max.")
        sd = ((have["sd"] ** 2).mean(pool) + have["mean"].var(pool)) ** 0.5
        have = {"mean": have["mean"].mean(pool), "sd": sd, "min": have["min"].min(pool), "max": have["max"].max(pool)}
    levels = {float(name[:-1]) / 100: found for name, found in have.items() if name.endswith("%")}
    name = "50%" if "50%" in have else "mean" if "mean" in have else next(iter(have))
    words, pairs = {"50%": "Median", "mean": "Mean"}.get(name, name), _pairs(list(levels))
    bands, caption = [(levels[low], levels[high]) for low, high in pairs], _in_words(words, pairs)
    if not bands and have.keys() >= {"mean", "sd", "min", "max"}:
        bands = [(have["mean"] - have["sd"], have["mean"] + have["sd"])]
        caption = f"{words}, with one standard deviation about the mean, cut to the range of the paths"
    if have.keys() >= {"min", "max"}:
        bands = [(low.clip(have["min"], have["max"]), high.clip(have["min"], have["max"])) for low, high in bands]
    return Spread(have[name], bands, None, caption)


def spread_of(values: xarray.DataArray, pool: Sequence[str], levels: Sequence[float], paths: int) -> Spread:
    """The dimensions of `pool` count as more paths."""
    if TIME not in values.coords:
        raise ModelError(f"{values.name!r} has no `time` to be drawn against. Plot a result of simulate or summarize.")
    if "date" in values.dims:
        values = values.swap_dims(date=TIME)
    if TIME not in values.dims:
        dates = {"date": (TIME, [values["date"].values])} if "date" in values.coords else {}
        values = values.expand_dims(TIME).assign_coords(dates)
    pooled = [name for name in pool if name in values.dims and name != PATHS]
    if STATISTIC in values.dims:
        return _of_statistics(values, pooled)
    spread = _of_paths(values if PATHS in values.dims else values.expand_dims(PATHS), pooled, levels, paths)
    return spread if PATHS in values.dims or pooled else spread._replace(caption="")
