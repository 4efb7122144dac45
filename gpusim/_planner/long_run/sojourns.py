"""How long an individual stays in a species that it leaves after a wait.

The law of a wait is taken at its quantiles, on a grid of normal scores, which reaches far further into a heavy tail
than a sample could. Other waits and exits with a rate compete with it. That gives the rate of the exponential wait with
the same flow, which stands in for it in the drift, and the tail, which says how long the start is remembered.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._ensemble.populations.outlook import Known
from ..._expressions import Node, Op, algebra, node, walk
from ..._model.network import Network
from ..._model.waits import Wait

# Out to chances of 10⁻¹⁵. The mean square of a log-normal wait with a log_sd of 2.5 lies around a score of 5.
_SCORES = np.linspace(-8, 8, 65)[:, None, None]
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()


def _quantiles(law: str, arguments: Sequence[np.ndarray]) -> np.ndarray:
    """At each of `_SCORES`."""
    from scipy import stats

    above = stats.norm.sf(_SCORES)
    if law == "Table":
        chances = np.stack(np.broadcast_arrays(*arguments), axis=-1)
        beyond = 1 - chances.cumsum(axis=-1)[..., :-1] / chances.sum(axis=-1, keepdims=True)
        return np.asarray((beyond > above[..., None]).sum(axis=-1), float)
    laws = {
        "Poisson": stats.poisson,
        "Binomial": stats.binom,
        "NegativeBinomial": lambda mean, size: stats.nbinom(
            np.minimum(size, 1e9), 1 / (1 + mean / np.minimum(size, 1e9))
        ),
        "Geometric": lambda mean: stats.nbinom(1, 1 / (1 + mean)),
        "BetaBinomial": lambda n, p, rho: stats.beta(p * (1 / rho - 1), (1 - p) * (1 / rho - 1), scale=n),  # roughly
        "DiscreteNormal": stats.norm,
        "Normal": stats.norm,
        "Gamma": lambda shape, scale: stats.gamma(shape, scale=scale),
        "Exponential": lambda mean: stats.expon(scale=mean),
        "Weibull": lambda shape, scale: stats.weibull_min(shape, scale=scale),
        "Beta": stats.beta,
        "LogNormal": lambda centre, sd: stats.lognorm(sd, scale=np.exp(centre)),
        "Uniform": lambda low, high: stats.uniform(low, high - low),
    }
    with np.errstate(all="ignore"):
        return np.asarray(laws[law](*arguments).isf(above))


def _durations(network: Network, wait: Wait, known: Known) -> np.ndarray:
    """As (score, lane, cell), or what broadcasts to that. All draws of a wait are taken at the same score."""
    values = dict(known)
    leaves: dict[Node, Node] = {}
    for draw in (part for part in walk(wait.duration) if part.op == Op.DRAW):
        arguments = network.evaluate_all([algebra.substitute(argument, leaves) for argument in draw.args], values)
        quantiles = _quantiles(draw.value.law, arguments)
        leaves[draw] = node(Op.NAME, value=("quantiles", draw))
        # SciPy has none for a law without any spread.
        values[leaves[draw]] = np.where(np.isfinite(quantiles), quantiles, network.evaluate(draw, known))
    durations = network.evaluate(algebra.substitute(wait.duration, leaves), values)
    return np.asarray((durations + 0 * _SCORES).clip(0))


def _mean_of_the_earlier(duration: np.ndarray, hazard: np.ndarray) -> np.ndarray:
    """Of a fixed time and an exponential one."""
    exposure = (hazard * duration).clip(1e-300)
    return np.asarray(duration * -np.expm1(-exposure) / exposure)


class Sojourn(NamedTuple):
    """In one species. Arrays are (lane, cell), or broadcast to that, after any first axes."""

    durations: np.ndarray  # (wait, score)
    chances: np.ndarray  # (wait, score): that this wait has this duration, and is the earliest
    hazard: np.ndarray  # of the exits with a rate

    @classmethod
    def of(cls, network: Network, waits: Sequence[Wait], hazard: np.ndarray, known: Known) -> "Sojourn":
        durations = np.array(np.broadcast_arrays(*(_durations(network, wait, known) for wait in waits)))
        chances = np.ones(durations.shape) * _WEIGHTS
        for index, own in enumerate(durations):
            for rival in np.delete(durations, index, axis=0):
                is_later = [(rival > duration) + 0.5 * (rival == duration) for duration in own]
                chances[index] *= [(later * _WEIGHTS).sum(axis=0) for later in is_later]
        return cls(durations, chances / chances.sum(axis=(0, 1)), hazard)

    def _expected(self, values: np.ndarray) -> np.ndarray:
        return np.asarray((self.chances * values).sum(axis=(0, 1)))

    def survival(self, time: float) -> np.ndarray:
        """The chance that it lasts longer."""
        return np.asarray(np.exp(-self.hazard * time) * self._expected(self.durations > time))

    def excess(self, time: float) -> np.ndarray:
        """The mean of what it lasts beyond that time."""
        beyond = _mean_of_the_earlier((self.durations - time).clip(0), self.hazard)
        return np.asarray(np.exp(-self.hazard * time) * self._expected(beyond))

    @property
    def mean(self) -> np.ndarray:
        return self.excess(0)

    @property
    def residual(self) -> np.ndarray:
        """The mean time that those present in the long run have yet to stay: E S² / 2 E S."""
        exposure = (self.hazard * self.durations).clip(1e-4, 1e100)  # below that, the next line would cancel
        halved_square = self.durations**2 * (-np.expm1(-exposure) - exposure * np.exp(-exposure)) / exposure**2
        return np.asarray(self._expected(halved_square) / self.mean.clip(1e-300))

    def rates(self, shortest: float) -> np.ndarray:
        """For each wait: the per-capita rate that gives it the same flow. No sojourn counts as under the `shortest`."""
        completions = (self.chances * np.exp(-self.hazard * self.durations)).sum(axis=1)
        return np.asarray(completions / self.mean.clip(shortest))
