"""The data of control variates: weights by time, and the table from which `martingale.py` reads them.

No value here can bias an answer, and poor ones only remove less of its noise. A huge coefficient, though, could leave
the mean to paths that no run sees, so `regression.py` bounds them.
"""

import base64
import dataclasses
import functools
import hashlib
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._model.network import Network

POWERS, BINS = 3, 4  # the controls are the sums of dM, M dM and M² dM in each bin of time
END, BIN = 0, 1  # the first two slots of a window


class Slots(NamedTuple):
    """The table is (window, point, slot, cell). An observable has a slot for each power, count and hop."""

    observables: int
    counts: int
    hops: int

    @property
    def size(self) -> int:
        return self.coefficients(self.observables)

    def coefficients(self, observable: int) -> int:
        return BIN + 1 + observable * (POWERS + self.counts + self.hops)

    def weights(self, observable: int) -> int:
        return self.coefficients(observable) + POWERS


def hop_weights(network: Network, weights: np.ndarray) -> np.ndarray:
    """What a hop is worth on average. The last two axes are (count, cell), and become (hop, cell)."""
    worth = np.zeros((*weights.shape[:-2], len(network.hops), network.cells))
    for hop, (which, name) in enumerate(network.hops):
        links, own = network.mobility[which].links, weights[..., network.species.index(name), :]
        totals = links.row_sums()
        arrivals = (links.sparse() @ own.reshape(-1, links.size).T).T.reshape(own.shape)
        worth[..., hop, :] = np.where(totals > 0, arrivals / totals.clip(1e-300) - own, 0)
    return worth


@dataclass(frozen=True, eq=False)
class Controls:
    edges: np.ndarray  # of the windows, from the start to the horizon
    times: np.ndarray  # of the weights
    weights: np.ndarray  # (time, point, observable, count, cell)
    bin_edges: np.ndarray  # the times between the bins
    coefficients: np.ndarray  # (point, observable, power, bin)

    @functools.cached_property
    def key(self) -> str:
        return hashlib.sha256(b"".join(array.tobytes() for array in dataclasses.astuple(self))).hexdigest()[:24]

    def with_fewer_windows(self, count: int) -> "Controls":
        kept = np.unique(np.linspace(0, len(self.edges) - 1, count + 1).round().astype(int))
        return dataclasses.replace(self, edges=self.edges[kept])

    def _weights_at(self, times: np.ndarray) -> np.ndarray:
        place = np.interp(times, self.times, np.arange(len(self.times)))
        before = np.minimum(place.astype(int), len(self.times) - 2)
        share = (place - before).reshape(-1, 1, 1, 1, 1)
        return self.weights[before] * (1 - share) + self.weights[before + 1] * share

    def table(self, network: Network, ends: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """For windows that close at `ends`, and whose noise comes about `centres`. One more never closes."""
        _, points, observables, counts, cells = self.weights.shape
        slots, weights = Slots(observables, counts, len(network.hops)), self._weights_at(centres)
        bins = np.searchsorted(self.bin_edges, centres)
        coefficients = np.broadcast_to(
            np.moveaxis(self.coefficients[..., bins], -1, 0)[..., None], (*weights.shape[:3], POWERS, cells)
        )
        own = np.concatenate([coefficients, weights, hop_weights(network, weights)], axis=3)
        table = np.zeros((len(ends) + 1, points, slots.size, cells))
        table[:, :, END] = np.append(ends, np.inf)[:, None, None]
        table[:-1, :, BIN] = bins[:, None, None]
        table[:-1, :, BIN + 1 :] = own.reshape(len(ends), points, -1, cells)
        return table

    def to_spec(self) -> dict[str, object]:
        """Each array is its shape, and its little-endian doubles through zlib and Base64."""
        arrays = {field.name: getattr(self, field.name).astype("<f8") for field in dataclasses.fields(self)}
        return {
            name: {"shape": array.shape, "data": base64.b64encode(zlib.compress(array.tobytes())).decode()}
            for name, array in arrays.items()
        }

    @classmethod
    def from_spec(cls, spec: Mapping[str, Mapping[str, Any]]) -> "Controls":
        def array(part: Mapping[str, Any]) -> np.ndarray:
            size = 8 * int(np.prod(part["shape"]))
            data = zlib.decompressobj().decompress(base64.b64decode(part["data"]), size + 1)
            return np.frombuffer(data, "<f8").reshape(part["shape"])

        return cls(**{name: array(part) for name, part in spec.items()})
