"""Note 1's optimum on measured curves. This is arithmetic alone: it has no clock, and runs nothing."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ... import rule
from ..accuracy.sample import Sample


class CostCurve(NamedTuple):
    """Seconds for a run: flat in the number of paths until the hardware is full, and linear from there."""

    a_path: float  # on full hardware
    a_step: float = 0.0  # more, for each step of each path
    saturation: float = 1.0  # paths
    sharpness: float = math.inf  # of the bend
    growth: float = 0.0  # of a step's cost with the number of steps, where there are waits

    def seconds(self, paths: float, steps: float = 0) -> float:
        low, high = sorted((paths, self.saturation))
        busy = high * (1 + (low / high) ** self.sharpness) ** (1 / self.sharpness)
        return float(busy * (self.a_path + self.a_step * steps * (1 + self.growth * steps)))

    def psi(self, paths: float, steps: float = 0) -> float:
        return _log_slope(lambda count: self.seconds(count, steps), paths)


class Choice(NamedTuple):
    steps: int  # 0 for an exact method
    paths: np.ndarray  # at each point of the sweep
    seconds: float
    bias: np.ndarray
    phi: float
    psi: float

    @property
    def n(self) -> int:
        return int(self.paths.max())


def _log_slope(function: Callable[[float], float], at: float) -> float:
    here, there = function(at), function(at * 1.001)
    return math.log(there / here) / math.log(1.001) if 0 < min(here, there) <= max(here, there) < math.inf else 0.0


def without_bias(sample: Sample, target: np.ndarray, z: float, cost: CostCurve, steps: int = 0) -> Choice:
    paths = sample.paths_for(target, z)
    n = float(paths.mean())
    return Choice(steps, paths, cost.seconds(n, steps), np.zeros(len(target)), math.nan, cost.psi(n, steps))


def with_bias(
    sample: Sample,
    target: np.ndarray,
    z: float,
    cost: CostCurve,
    bias: Callable[[float], np.ndarray],
    fewest_steps: int,
) -> Choice:
    """Find the steps at which the bias takes the share of the error that the rule gives for the local φ and ψ.

    `bias(steps)` falls as the steps grow. With several observables, the one that needs the most paths decides.
    """
    noise = sample.noise(1)

    def assess(steps: int) -> tuple[Choice, bool]:
        here = bias(steps)
        paths = sample.paths_for(target - here, z)
        n, is_free = float(paths.mean()), paths.max() > sample.whole(np.array(sample.fewest))
        if paths.max() >= 1e30:
            return Choice(steps, paths, cost.seconds(n, steps), here, 1, 1), False
        need = (noise + 1e-150) / (target - here + 1e-150) if is_free else here / (target + 1e-150)
        entry = int(need.argmax())
        phi = max(math.log((here[entry] + 1e-300) / (bias(steps * 1.001)[entry] + 1e-300)) / math.log(1.001), 1e-3)
        psi = cost.psi(n, steps) if is_free else 0.0
        # Where time grows less than in proportion to the steps, more of them are cheap, as if the order were higher.
        stepping = max(_log_slope(lambda count: cost.seconds(n, count), steps), 1e-3)
        fine_enough = here[entry] <= target[entry] * rule.bias_share(phi=phi / stepping, psi=max(psi, 0))
        return Choice(steps, paths, cost.seconds(n, steps), here, phi, psi), bool(fine_enough)

    coarse = fine = assess(fewest_steps)
    while not fine[1] and fine[0].steps < 2**62:
        coarse, fine = fine, assess(fine[0].steps * 8)
    while fine[0].steps > max(coarse[0].steps + 1, coarse[0].steps * 1.02):
        middle = assess(max(math.isqrt(coarse[0].steps * fine[0].steps), coarse[0].steps + 1))
        coarse, fine = (coarse, middle) if middle[1] else (middle, fine)
    return min(fine[0], coarse[0], key=lambda choice: choice.seconds)
