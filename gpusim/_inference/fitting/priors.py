"""Priors, as maps from standard normal numbers. A sampler that works on those has no bounds and no scales to mind."""

from collections.abc import Callable, Mapping
from typing import Protocol, runtime_checkable

import numpy as np
import scipy.stats as st

from ..._errors import ModelError, brief
from ..._expressions import Op, contains, evaluate
from ..._expressions.distributions import DISTRIBUTIONS
from ..._expressions.parser import parse_expression
from .unknowns import Unknown


@runtime_checkable
class Law(Protocol):
    """As a frozen distribution of SciPy's."""

    def ppf(self, chances: np.ndarray) -> np.ndarray: ...

    def isf(self, chances: np.ndarray) -> np.ndarray: ...


class _DiscreteNormal:
    def __init__(self, mean: float, sd: float) -> None:
        self._normal = st.norm(mean, sd)

    def ppf(self, chances: np.ndarray) -> np.ndarray:
        return np.asarray(self._normal.ppf(chances).round().clip(0))

    def isf(self, chances: np.ndarray) -> np.ndarray:
        return np.asarray(self._normal.isf(chances).round().clip(0))


_LAWS: dict[str, Callable[..., Law]] = {
    "Poisson": st.poisson,
    "Binomial": lambda n, p: st.binom(int(n), p),
    "NegativeBinomial": lambda mean, size: st.nbinom(size, size / (size + mean)),
    "Geometric": lambda mean: st.nbinom(1, 1 / (1 + mean)),
    "Table": lambda *chances: st.rv_discrete(values=(range(len(chances)), np.divide(chances, sum(chances)))),
    "BetaBinomial": lambda n, p, rho: st.betabinom(int(n), p * (1 / rho - 1), (1 - p) * (1 / rho - 1)),
    "DiscreteNormal": _DiscreteNormal,
    "Gamma": lambda shape, scale: st.gamma(shape, scale=scale),
    "Exponential": lambda mean: st.expon(scale=mean),
    "Weibull": lambda shape, scale: st.weibull_min(shape, scale=scale),
    "Beta": st.beta,
    "Normal": st.norm,
    "LogNormal": lambda log_mean, log_sd: st.lognorm(log_sd, scale=np.exp(log_mean)),
    "Uniform": lambda low, high: st.uniform(low, high - low),
}
_LEAST_CHANCE = 1e-15  # below it, SciPy's search for a discrete law's quantile may not end


def _law(label: str, given: object) -> Law:
    what = f"the prior of {label!r}"
    if isinstance(given, Law):
        return given
    root = parse_expression(given, what) if isinstance(given, str) else None
    if root is None or root.op != Op.DRAW or any(contains(x, Op.NAME, Op.DRAW, Op.TIME) for x in root.args):
        raise ModelError(
            f"Cannot read {brief(given)} as {what}. Write one distribution with numbers, as in 'LogNormal(0, 0.5)'. "
            "For a prior that depends on others, fit a standard normal number, and scale it under `derived`."
        )
    with np.errstate(all="ignore"):
        if not evaluate(DISTRIBUTIONS[root.value.law].is_valid(*root.args), lambda *_: np.nan):
            raise ModelError(f"In {what}, {root.value.law} needs {DISTRIBUTIONS[root.value.law].needs}.")
        return _LAWS[root.value.law](*(np.float64(evaluate(arg, lambda *_: np.nan)) for arg in root.args))


class Priors:
    def __init__(self, given: Mapping[Unknown, object]) -> None:
        self.unknowns = list(given)
        self._laws = [_law(unknown.label, law) for unknown, law in given.items()]
        self.outline = self.values(np.outer([-7, -1, 0, 1, 7], np.ones(len(given))))  # tells them from other priors
        for unknown, (low, high) in zip(given, self.outline[[0, -1]].T, strict=True):
            if not low < high:
                raise ModelError(f"The prior of {unknown.label!r} has no spread. To fix it, give it in `parameters`.")

    def values(self, normals: np.ndarray) -> np.ndarray:
        """Both are (point, unknown)."""
        values = np.empty(normals.shape)
        for index, (unknown, law, column) in enumerate(zip(self.unknowns, self._laws, normals.T, strict=True)):
            chances, is_low = st.norm.cdf(-np.abs(column)), column < 0
            if hasattr(law, "pmf"):
                chances = chances.clip(_LEAST_CHANCE)
            with np.errstate(all="ignore"):
                values[is_low, index], values[~is_low, index] = law.ppf(chances[is_low]), law.isf(chances[~is_low])
            if unknown.is_count:
                values[:, index] = values[:, index].round()
        return values
