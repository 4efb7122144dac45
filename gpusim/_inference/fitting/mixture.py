"""Proposals: mixtures of Student's t, fitted to weighted points by expectation and maximisation.

Several components follow a ridge that bends, or several modes. Akaike's criterion chooses their number.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

_FREEDOM = 6.0  # tails that are heavier than a posterior's, at a cost of about a sixth of the draws
_NORMAL = 1e4  # degrees of freedom, for a law that is as good as normal
# A wide component and the prior each get so many draws, and so find what the others miss.
_WIDE_SHARE, _PRIOR_SHARE, _WIDER = 0.06, 0.02, 2.0
_COMPONENTS, _ITERATIONS = (1, 2, 3, 5, 8, 12), 20


def log_sum(values: np.ndarray) -> np.ndarray:
    """Over the first axis."""
    top = np.nan_to_num(values.max(axis=0), neginf=0)
    with np.errstate(divide="ignore"):
        return np.asarray(top + np.log(np.exp(values - top).sum(axis=0)))


class Mixture(NamedTuple):
    shares: np.ndarray
    means: np.ndarray  # (component, dimension)
    factors: np.ndarray  # Cholesky's, of each scale matrix
    freedoms: np.ndarray

    @classmethod
    def standard(cls, dimensions: int) -> "Mixture":
        return cls(np.ones(1), np.zeros((1, dimensions)), np.eye(dimensions)[None], np.full(1, _NORMAL))

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        own = random.choice(len(self.shares), count, p=self.shares)
        normals = random.standard_normal((count, self.means.shape[1], 1))
        scales = np.sqrt(self.freedoms[own] / random.chisquare(self.freedoms[own]))
        return np.asarray(self.means[own] + (self.factors[own] @ normals)[..., 0] * scales[:, None])

    def by_component(self, points: np.ndarray) -> np.ndarray:
        """The logarithm of each one's share times its density, as (component, point)."""
        dimensions, freedoms = points.shape[1], self.freedoms[:, None]
        standard = (points - self.means[:, None]) @ np.linalg.inv(self.factors).swapaxes(1, 2)
        volumes = np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1) - np.log(self.shares)
        scale = (
            gammaln((freedoms + dimensions) / 2) - gammaln(freedoms / 2) - dimensions / 2 * np.log(freedoms * math.pi)
        )
        tails = (freedoms + dimensions) / 2 * np.log1p(np.einsum("kpd,kpd->kp", standard, standard) / freedoms)
        return np.asarray(scale - volumes[:, None] - tails)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return log_sum(self.by_component(points))


def _from_memberships(points: np.ndarray, memberships: np.ndarray, floor: np.ndarray) -> Mixture:
    """`memberships` is (component, point), in effective points. A small component leans on the others' shape."""
    memberships = memberships[memberships.sum(axis=1) >= min(2.0, memberships.sum(axis=1).max())]
    sizes, lent = memberships.sum(axis=1), points.shape[1] + 2
    means = memberships @ points / sizes[:, None]
    gaps = points - means[:, None]
    scatters = (gaps * memberships[:, :, None]).swapaxes(1, 2) @ gaps
    pooled = scatters.sum(axis=0) / sizes.sum() + floor
    covariances = (scatters + lent * pooled) / (sizes + lent)[:, None, None]
    return Mixture(sizes / sizes.sum(), means, np.linalg.cholesky(covariances), np.full(len(sizes), _NORMAL))


def _first_memberships(points: np.ndarray, weights: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Each point goes to the nearest of some centres, which are drawn far apart, as k-means++ does."""
    distances, chances = [], weights
    for _ in range(count):
        centre = points[random.choice(len(points), p=chances / chances.sum())]
        distances.append(((points - centre) ** 2).sum(axis=1))
        chances = weights * np.min(distances, axis=0) + 1e-300
    return np.asarray((np.argmin(distances, axis=0) == np.arange(count)[:, None]) * weights)


def fit_mixture(points: np.ndarray, weights: np.ndarray, floor: np.ndarray, random: np.random.Generator) -> Mixture:
    """The weights add up to the effective number of points. `floor` is a covariance that is added to theirs."""
    dimensions = points.shape[1]
    single = _from_memberships(points, weights[None], floor)
    scaled, each = points / np.sqrt((single.factors[0] ** 2).sum(axis=1)), dimensions * (dimensions + 3) / 2 + 1
    best, best_score, misses = single, weights @ single.log_density(points) - 1.5 * each, 0
    for count in _COMPONENTS[1:]:
        if misses == 2 or weights.sum() < 3 * count * (dimensions + 1):
            break
        memberships = _first_memberships(scaled, weights, count, random)
        for _ in range(_ITERATIONS):
            mixture = _from_memberships(points, memberships, floor)
            terms = mixture.by_component(points)
            memberships = np.exp(terms - (densities := log_sum(terms))) * weights
        score = weights @ densities - 1.5 * each * len(mixture.shares)
        best, best_score, misses = (mixture, score, 0) if score > best_score else (best, best_score, misses + 1)
    own = best._replace(shares=best.shares * (1 - _WIDE_SHARE - _PRIOR_SHARE), freedoms=best.shares * 0 + _FREEDOM)
    wide = Mixture(np.full(1, _WIDE_SHARE), single.means, single.factors * _WIDER, np.full(1, _FREEDOM))
    prior = Mixture.standard(dimensions)._replace(shares=np.full(1, _PRIOR_SHARE))
    return Mixture(*(np.concatenate(parts) for parts in zip(own, wide, prior, strict=True)))
