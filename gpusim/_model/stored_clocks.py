"""The clocks of those who wait, in a stored state. Any method can go on from any other's.

Each wait has a list of entries in each cell: so many individuals, due evenly over an interval. Exact paths store the
time `due` of each individual. Steps store the `count` in each slot of their calendar, its end `due` and its `span`.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from .._errors import ModelError
from .sweep import STATE, Varied
from .values import align
from .waits import wait_keys
from .written import Written

if TYPE_CHECKING:
    import xarray

CLOCKS_TIME = STATE + "clocks_time"  # the one output that has them, or NaN if they were too many to keep
PARTS = ("due", "span", "count")
_FEWEST_ENTRIES = 16  # their number is rounded up to a power of two, since each number is compiled on its own


def clock_dimension(key: str) -> str:
    return f"{key}.clock"


def is_of_clocks(name: object) -> bool:
    return name == CLOCKS_TIME or (str(name).startswith(STATE) and ".wait" in str(name) and str(name).endswith(PARTS))


def _entries(dataset: "xarray.Dataset", key: str, written: Written) -> Varied:
    """The array is over the sweep's dimensions, then each of `PARTS` for each entry, then the axes."""
    found = {part: dataset[name].variable for part in PARTS if (name := f"{STATE}{key}.{part}") in dataset.variables}
    widest = dataset[f"{STATE}{key}.{'count' if 'count' in found else 'due'}"].transpose(..., clock_dimension(key))
    parts = {}
    for part, variable in found.items():
        spread = widest.copy(data=variable.set_dims(widest.sizes).transpose(*widest.dims).values)
        others, axes, parts[part] = align(f"The clocks of {key!r} in `start`", spread, written.context)
    along, is_there = others[:-1], ~np.isnan(parts["due"])
    parts = {"span": 0 * is_there, "count": 1 * is_there} | parts | {"due": np.nan_to_num(parts["due"])}
    size = is_there.shape[len(along)]
    padding = [(0, 0)] * is_there.ndim
    padding[len(along)] = 0, max(_FEWEST_ENTRIES, 1 << max(size - 1, 0).bit_length()) - size
    stacked = np.stack([np.pad(parts[part].astype(float), padding) for part in PARTS], axis=len(along) + 1)
    return Varied(along, axes, stacked.reshape(*stacked.shape[: len(along)], -1, *stacked.shape[len(along) + 2 :]))


def part_of(clocks: Varied, part: str) -> np.ndarray:
    """Over the sweep's dimensions, the entries and the axes."""
    return clocks.array[(*[slice(None)] * len(clocks.along), slice(PARTS.index(part), None, len(PARTS)))]


def read_clocks(dataset: "xarray.Dataset", written: Written, counts: Mapping[str, Varied]) -> dict[str, Varied]:
    """By `STATE` and the wait's key. Whoever has no clock has just arrived."""
    waiting, clocks = wait_keys(written.reactions), dict[str, Varied]()
    if CLOCKS_TIME not in dataset.variables or not any(counts[name].array.any() for name in waiting):
        return {}
    kept_at = float(dataset[CLOCKS_TIME].values.flat[0])
    if np.isnan(kept_at):
        raise ModelError(
            "The run that `start` comes from had too many individuals waiting to keep their clocks. "
            "Run fewer paths at a time, or use binomial steps, whose clocks do not grow with the population."
        )
    if (dataset["time"].values != kept_at).any():
        last = written.context.calendar.describe(kept_at)
        raise ModelError(
            f"A result keeps the clocks of those who wait only at its last time, {last}. "
            "End that run where this one is to start. To let everyone start to wait afresh, write `start` by hand."
        )
    for name, keys in waiting.items():
        stored = [key for key in map(str, dataset.variables) if key.startswith(f"{STATE}{name}.wait")]
        if stored and {key.rpartition(".")[0] for key in stored} != {STATE + key for key in keys}:
            raise ModelError(f"{name!r} has other waits in `start` than in the model. Write the start by hand.")
        own = {STATE + key: _entries(dataset, key, written) for key in keys if stored}
        clocked = sum(part_of(entries, "count").sum(axis=len(entries.along)) for entries in own.values())
        if np.any(clocked > counts[name].array):
            raise ModelError(
                f"`start` has fewer of {name!r} than it has clocks for. To take some away at random, use an event."
            )
        clocks |= own
    return clocks
