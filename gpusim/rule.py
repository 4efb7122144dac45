"""The generalised 27/4 rule, as plain functions, for use with any simulator.

From Supplementary Notes 1 and 2 of Aguilar, Ramasco and Toral (arXiv:2305.02902). An exact method takes C_U M^ψ T to
run M paths, with error σ/√M. A stepped one takes C_B M^ψ T/Δt, with error |λ| Δt^φ + σ/√M. Here λ is `bias_slope`.
"""

import math
from collections.abc import Callable

from ._errors import ModelError, check_number

__all__ = [
    "balanced_paths",
    "bias_share",
    "exact_cost",
    "exact_paths",
    "optimal_paths",
    "optimal_step",
    "threshold_error",
    "time_ratio",
]


def _check(**values: float) -> None:
    for name, value in values.items():
        check_number(f"`{name}`", value, positive=True)


def bias_share(*, phi: float = 1, psi: float = 1) -> float:
    """Return the share of the error that the bias takes at the optimum. The rest goes to sampling noise."""
    _check(phi=phi)
    if check_number("`psi`", psi) < 0:
        raise ModelError(f"`psi` cannot be negative, and is {psi}.")
    return 1 / (1 + 2 * phi * psi)


def optimal_step(error: float, bias_slope: float, *, phi: float = 1, psi: float = 1) -> float:
    """Return the step that reaches `error` in the least time. With no bias, any step does: it returns infinity."""
    _check(error=error)
    bias = bias_share(phi=phi, psi=psi) * error
    return float((bias / abs(bias_slope)) ** (1 / phi)) if check_number("`bias_slope`", bias_slope) else math.inf


def exact_paths(error: float, sigma: float) -> float:
    """Return M, the paths that an exact method needs."""
    _check(error=error)
    return (check_number("`sigma`", sigma) / error) ** 2


def optimal_paths(error: float, sigma: float, *, phi: float = 1, psi: float = 1) -> float:
    """Return M_B, the paths to run at the optimal step."""
    _check(psi=psi)
    return exact_paths(error, sigma) / (1 - bias_share(phi=phi, psi=psi)) ** 2


def balanced_paths(
    error: float, sigma: float, local_psi: Callable[[float], float], *, phi: float = 1
) -> tuple[float, float]:
    """Return M_B and the ψ to use with it, on hardware whose ψ rises with the number of paths.

    `local_psi(paths)` is the log-log slope of time against paths. The result is the fixed point of `optimal_paths`.
    """
    _check(sigma=sigma)
    fewest = exact_paths(error, sigma)
    low, high = fewest, fewest * 1e18
    for _ in range(60):
        paths = math.sqrt(low * high)
        enough = math.sqrt(fewest / paths) <= 1 - bias_share(phi=phi, psi=max(local_psi(paths), 0))
        low, high = (low, paths) if enough else (paths, high)
    return high, 1 / (2 * phi * (math.sqrt(high / fewest) - 1))


def time_ratio(
    error: float,
    bias_slope: float,
    cost_ratio: float,
    *,
    phi: float = 1,
    psi: float = 1,
    psi_exact: float | None = None,
    paths: float | None = None,
) -> float:
    """Return α, the stepped method's best time over the exact method's. `cost_ratio` is C_B / C_U.

    If the exact method has its own ψ, give it as `psi_exact`, with its number of `paths`.
    """
    _check(cost_ratio=cost_ratio)
    alpha = (
        cost_ratio * optimal_paths(1, 1, phi=phi, psi=psi) ** psi / optimal_step(error, bias_slope, phi=phi, psi=psi)
    )
    if psi_exact is None:
        return float(alpha)
    return float(alpha * check_number("With `psi_exact`, `paths`", paths, positive=True) ** (psi - psi_exact))


def threshold_error(bias_slope: float, cost_ratio: float, *, phi: float = 1, psi: float = 1) -> float:
    """Return the error at which α = 1. Below it the exact method is faster."""
    return float(time_ratio(1, bias_slope, cost_ratio, phi=phi, psi=psi) ** phi)


def exact_cost(events: float, seconds_an_event: float, time: float, *, size_ratio: float = 1) -> float:
    """Return C_U from the events of one path, ∫W dt, without running the exact method to the end.

    Events grow in proportion to the population. If they were counted on a smaller one, or on one well-mixed patch that
    stands for many, `size_ratio` is the real population over that one.
    """
    _check(seconds_an_event=seconds_an_event, time=time, size_ratio=size_ratio)
    return check_number("`events`", events) * size_ratio * seconds_an_event / time
