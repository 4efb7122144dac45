"""`Draw` and `Spread` with each random number replaced by its mean. With them, a stepped program runs its own limit."""

from typing import Any

from ..._program.variants import ROUGH_LIMIT
from ..simd.elementary import exp_and_expm1
from ..simd.vectors import minimum, where

_LEAST_FOR_PATHS = 1e-12  # no path would have such a flow, so the planner's rounds of hops may end there
_LEAST = 1e-290  # an epidemic can come back from any share of a person, but arithmetic is slow near underflow
_MOST = 1e300  # rounds of hops go on until nobody moves, so infinity and NaN must not keep a mean up


def draw(f: Any, trials: Any, exposures: Any, results: Any, size: int, salt: int, listed: int) -> None:
    least = _LEAST_FOR_PATHS if f.limit == ROUGH_LIMIT else _LEAST
    for index in range(0, size, f.width):
        count = trials[index]
        mean = -count * exp_and_expm1(-minimum(exposures[index], 700.0))[1]
        is_all = (mean == count) & (mean > 0)  # a calendar's last slot must take whatever is left, however little
        mean = where(((mean > least) | is_all) & (mean < _MOST), mean, 0)
        results[index], trials[index] = mean, count - mean


def spread(f: Any, movers: Any, into: Any, mobility: int, salt: int) -> None:
    starts = f.link_starts + mobility * f.cells
    for cell in range(f.cells):
        before = 0.0
        for link in range(starts[cell], starts[cell + 1]):
            share, before = f.link_shares[link] - before, f.link_shares[link]
            for lane in range(0, f.lanes, f.width):
                into[f.link_targets[link] * f.lanes + lane] += movers[cell * f.lanes + lane] * share
