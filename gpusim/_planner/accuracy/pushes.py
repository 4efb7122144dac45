"""How a search pushes its paths toward the tails: which to copy, and which rare firings to force.

Arrays of particles are (point, particle). Where a particle is a pair of paths, the lanes hold those twice: the
scenario's paths, and then the baseline's.
"""

from typing import NamedTuple

import numpy as np

from ..._ensemble.job import Job
from ..._ensemble.populations.outlook import Known
from ..._ensemble.populations.population import Population
from ..._ensemble.populations.scores import gaps_in, normalised, score_values, splitting_shares, upstream
from ..._expressions import Op, algebra, node, species
from ..._resampling import systematic
from ..._state import State

_MOST_SCORES = 6  # of expressions, and as many of species. Each tail of each score takes a share of the particles.
_MOST_FORCED = 16  # copies at each pause, and at most an eighth of the particles
_MOST_REACTIONS = 200  # whose rates NumPy works out at each pause; more would take seconds


class Pushing:
    """The weights always add up to what they did, which biases them a little. So this probes, and never estimates."""

    def __init__(self, job: Job, population: Population, shape: tuple[int, int], depth: float, span: float) -> None:
        """`depth` is the rarest chance to aim for, and `span` how long the pushing will go on."""
        self.population, self.shape, self.depth = population, shape, depth
        self.random = np.random.default_rng(population.state.batch.seed)
        self.forcing = Forcing(job, shape, self.random, span)
        self.gaps, self.counts = gaps_in(job.network, job.roots)[:_MOST_SCORES], upstream(job.network, job.roots)
        self.is_observed = np.isin([count.value for count in self.counts], list(algebra.species_in(*job.roots)))
        self.weights = np.full(shape, 1 / shape[1])
        self.origins = np.tile(np.arange(shape[1]), (shape[0], 1))  # the particle that each descends from
        self.luck = np.zeros(shape)  # the logarithm of the chance of a particle's forced firings, which is a score too

    def _scores(self) -> np.ndarray:
        """As (score, point, particle)."""
        network, known, lanes = self.population.network, self.population.known, self.population.lanes
        totals = score_values(network, self.counts, known, lanes)
        if len(totals) > _MOST_SCORES:  # those that are observed, and then those that scatter most for their size
            scatter = totals.std(axis=1) / (totals.mean(axis=1) + 1)
            totals = totals[np.lexsort((-scatter, ~self.is_observed))[:_MOST_SCORES]]
        scores = np.concatenate([totals, score_values(network, self.gaps, known, lanes)])
        arms = scores.reshape(len(scores), lanes // self.weights.size, *self.shape)
        parts = [arms[:, 0]] if arms.shape[1] == 1 else [arms[:, 0], arms[:, 1], arms[:, 0] / 2 - arms[:, 1] / 2]
        scores = np.concatenate([*parts, self.luck[None]])
        return np.asarray(scores[np.ptp(scores, axis=2).any(axis=1)])

    def push(self, span: float) -> np.ndarray:
        """Resample at a pause, after which the paths will run for `span`. Return the ancestors."""
        (points, n), totals = self.shape, self.weights.sum(axis=1, keepdims=True)
        weights = np.where(totals > 0, normalised(self.weights), 1 / n)
        forced, scores = self.forcing.choose(self.population.known, weights, span), self._scores()
        shares = splitting_shares(scores, weights, self.depth) if len(scores) else weights
        slots = n - forced.parents.shape[1]
        split = systematic(shares, self.random.random(), slots).reshape(points, slots)
        ancestors = np.hstack([split, forced.parents])
        weights = np.hstack([weights.take(split) / (shares.take(split) * slots), forced.weights])
        self.weights = totals * normalised(weights)
        self.origins, self.luck = self.origins.take(ancestors), self.luck.take(ancestors)
        self.luck[:, slots:] += forced.log_chances
        self.population.reorder(np.arange(0, self.population.lanes, points * n)[:, None] + ancestors.ravel())
        self.forcing.fire(self.population.state, forced)
        return ancestors


class Forced(NamedTuple):
    """Arrays are (point, copy)."""

    parents: np.ndarray
    weights: np.ndarray
    log_chances: np.ndarray
    channels: np.ndarray  # counted through the scenario's, and then through any baseline's


class Forcing:
    """A channel is a reaction in one cell, or a hop of one species along one link."""

    def __init__(self, job: Job, shape: tuple[int, int], random: np.random.Generator, span: float) -> None:
        network = self.network = job.network
        self.shape, self.random, self.arms = shape, random, job.points // shape[0]
        # The search's ordinary paths, about a tenth of all, make a commoner firing several times by themselves.
        self.rare_rate = min(64 / shape[1], 0.25) / span
        # An arm of a wait can be rare too. It is forced as if the wait were exponential.
        reactions = [*network.reactions, *(arm for wait in network.waits if wait.arms[1:] for arm in wait.as_rates)]
        self.reactions = reactions if len(reactions) <= _MOST_REACTIONS else []
        self.roots = [algebra.zero_safe(reaction.rate) for reaction in self.reactions]
        self.roots += network.channel_rates[len(network.reactions) :]
        cells, links = np.arange(network.cells), [network.mobility[which].links for which, _ in network.hops]
        parts = [(cells, cells, np.ones(network.cells))] * len(self.reactions)
        parts += [(link.rows, link.columns, link.values) for link in links]
        self.kinds = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)] or [self.kinds] * 3
        self.origins, self.destinations, self.factors = columns

    def _rates(self, known: Known) -> np.ndarray:
        """As (kind, arm, point, particle, cell). That of a hop has yet to be multiplied by its link's."""
        rates = np.empty((len(self.roots), self.arms * self.shape[0] * self.shape[1], self.network.cells))
        for rate, root in zip(rates, self.roots, strict=True):
            rate[:] = self.network.evaluate(root, known)
        for rate, reaction in zip(rates, self.reactions, strict=False):
            for name, needed in reaction.reactants.items():
                rate[known[species(name)] < needed] = 0
        rates[~((rates > 0) & (rates < np.inf))] = 0
        return rates.reshape(len(rates), self.arms, *self.shape, self.network.cells)

    def choose(self, known: Known, weights: np.ndarray, span: float) -> Forced:
        """Draw rare channels evenly, and for each a parent by its weight times its rate."""
        (points, n), rates = self.shape, self._rates(known)
        # A hop counts as rare along a link if it would be so along the weakest link.
        weakest = np.full(len(rates), np.inf)
        np.minimum.at(weakest, self.kinds, self.factors)
        rates[rates * weakest[:, None, None, None, None] > self.rare_rate] = 0
        means = np.einsum("kapnc,pn->pakc", rates, weights)[:, :, self.kinds, self.origins] * self.factors
        means = np.where(means < self.rare_rate, means, 0).reshape(points, -1)
        if not means.any():
            return Forced(*(np.empty((points, 0), kind) for kind in (int, float, float, int)))
        copies, is_rare = min(_MOST_FORCED, n // 8), means > 0
        picked = systematic(is_rare + 1e-30, self.random.random(), copies).reshape(points, copies)
        chances, channels = means.take(picked) * span, picked % means.shape[1]
        arms, own = np.divmod(channels, len(self.kinds))
        point = np.arange(points)[:, None]
        running = (rates[self.kinds[own], arms, point, :, self.origins[own]] * weights[:, None]).cumsum(axis=2)
        parents = (running < self.random.random((points, copies, 1)) * running[:, :, -1:]).sum(axis=2)
        # Among thousands of rare channels, a few copies would otherwise outweigh all other particles.
        new_weights = np.minimum(chances * is_rare.sum(axis=1, keepdims=True) / copies, 1 / n)
        return Forced(parents + n * point, new_weights, np.log(np.where(chances > 0, chances, 1)), channels)

    def fire(self, paths: State, forced: Forced) -> None:
        """The copies are the last particles of each point."""
        (points, n), copies = self.shape, forced.parents.shape[1]
        arms, channels = np.divmod(forced.channels, max(len(self.kinds), 1))
        lanes = (arms * points + np.arange(points)[:, None]) * n + np.arange(n - copies, n)
        for kind in np.unique(self.kinds[channels[forced.weights > 0]]).tolist():
            chosen = (self.kinds[channels] == kind) & (forced.weights > 0)
            if kind < len(self.reactions):
                reaction = self.reactions[kind]
                changes = [(species(name), self.origins, amount) for name, amount in reaction.change.items()]
                changes += [(node(Op.FIRINGS, value=name), self.origins, 1) for name in reaction.counters]
            else:
                mover = species(self.network.hops[kind - len(self.reactions)][1])
                changes = [(mover, self.origins, -1), (mover, self.destinations, 1)]
            for count, cells, amount in changes:
                # One who waits has a clock, and so stays. That is one too many among all, in a copy that only probes.
                if count in paths.program.rows and not (amount < 0 and count.value in self.network.waiting):
                    values = paths.read(count)
                    values[lanes[chosen], cells[channels[chosen]]] += amount
                    paths.write(count, values)
