"""Filters that stopped at a limit of the method, such as `max_events`. Their likelihood is unknown, and not 0.

Wide priors and bounds nearly always reach such values, as where a population explodes. To count those as 0 does no harm
if the likelihood has died out before the limit is met. If it has not, the limit shapes the answer, which is incomplete.
"""

import numpy as np

from .iterating import Bounds
from .likelihoods import Likelihoods, Setting, as_log_likelihoods, were_limited
from .maximum import CUT_OFF
from .mixture import log_sum
from .sampling import Sampler

_DIRECTIONS = 3  # from the maximum, toward the nearest values that met a limit
_HALVINGS = 8  # of the way there
_REPLICATES = 4  # of a filter, whose best counts, so that noise does not pass for a fall


def _message(likelihoods: Likelihoods) -> str:
    return (
        "Filters stopped at a limit of the method, at values that may fit the reports well, so the answer may lie far "
        f"from the truth. {likelihoods.first_limit or 'Raise max_events (--max-events), or use another method.'}"
    )


def of_a_posterior(sampler: Sampler) -> list[str]:
    """Give each such draw the likelihood of its nearest neighbour, and see whether it would be among the answer's."""
    import scipy.spatial

    pool = sampler.pool
    is_limited = np.concatenate([were_limited(one.result) for one in pool])
    if not is_limited.any():
        return []
    normals = np.concatenate([one.normals[one.ran] for one in pool])
    log_likelihoods = np.concatenate([one.log_likelihoods[one.ran] for one in pool])
    log_ratios = np.concatenate([one.log_prior_ratios[one.ran] for one in pool])
    spreads = sampler.normals.std(axis=0)
    scaled = normals / np.where(spreads > 0, spreads, 1)
    _, nearest = scipy.spatial.KDTree(scaled[~is_limited]).query(scaled[is_limited])
    lost = log_sum(log_ratios[is_limited] + log_likelihoods[~is_limited][nearest])
    kept = log_sum(log_ratios + log_likelihoods)
    would_be_drawn = lost - kept > -np.log(len(sampler.chosen))
    return [_message(sampler.likelihoods)] if would_be_drawn else []


def _falls_before_the_limit(
    likelihoods: Likelihoods, best: np.ndarray, limited: np.ndarray, top: float, setting: Setting
) -> bool:
    """By bisection for the place on the way where the limit is first met."""
    if not were_limited(likelihoods.run(np.tile(limited, (_REPLICATES, 1)), setting)).any():
        return True  # only an earlier step or method met it
    inside = best
    outside = limited
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        result = likelihoods.run(np.tile(middle, (_REPLICATES, 1)), setting)
        if were_limited(result).any():
            outside = middle
        elif as_log_likelihoods(result).max() < top - CUT_OFF:
            return True
        else:
            inside = middle
    return False


def of_a_maximum(likelihoods: Likelihoods, bounds: Bounds, best: np.ndarray, top: float, setting: Setting) -> list[str]:
    """`top` is the log-likelihood at the `best` values."""
    if not likelihoods.limited:
        return []
    limited = np.unique(likelihoods.limited, axis=0)
    distances = np.linalg.norm(bounds.shares(limited) - bounds.shares(best), axis=1)
    nearest = limited[np.argsort(distances)[:_DIRECTIONS]]
    if all(_falls_before_the_limit(likelihoods, best, values, top, setting) for values in nearest):
        return []
    return [_message(likelihoods)]
