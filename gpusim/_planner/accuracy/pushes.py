"""How `tails.py` pushes its paths: which to copy, and which rare firings to force.

Arrays of particles are (point, particle). The lanes of a run with a baseline hold those twice: the scenario's paths,
and then the baseline's.
"""

from typing import NamedTuple

import numpy as np

from ..._ensemble.job import Job
from ..._expressions import COUNTED, TRACKERS, Node, Op, algebra, contains, node, parameter, species, walk
from ..._resampling import systematic
from ..._state import State

Known = dict[Node, np.ndarray]  # as (lane, cell)

_MOST_SCORES = 6  # of expressions, and as many of species. Each tail of each score takes a share of the particles.
_LARGEST_SHARE = 3.0  # of one value of a score, in powers of e, so that the outermost path is not copied without end
_MOST_FORCED = 16  # copies at each pause, and at most an eighth of the particles
_MOST_REACTIONS = 200  # whose rates NumPy works out at each pause; more would take seconds
_COMPARING = (Op.LT, Op.LE, Op.EQ, Op.NE, Op.MIN, Op.MAX)
_BENDING = (Op.ABS, Op.FLOOR, Op.CEIL, *TRACKERS)


def known_values(job: Job, paths: State, time: float) -> Known:
    """All that `Network.evaluate` needs to know of resting paths."""
    known = job.network.at(time) | {leaf: paths.read(leaf) for leaf in paths.program.rows}
    return known | {node(Op.INCIDENCE, value=leaf.value): known[leaf] for leaf in known if leaf.op == Op.FIRINGS}


class Scores:
    """The numbers in which a path can be extreme."""

    def __init__(self, job: Job, shape: tuple[int, int]) -> None:
        self.network, self.shape, self.lanes = job.network, shape, job.points * shape[1]
        found = list(job.roots)
        for part in walk(*job.roots):
            if part.op in _COMPARING:
                found.append(part.args[1] - part.args[0])
            elif part.op in _BENDING:
                found.append(part.args[0])
        conditions = [event.level for event in self.network.events]
        conditions += [reaction.rate for reaction in self.network.reactions]
        found += [gap for condition in conditions for gap in algebra.crossings(condition)]
        moving = [root for root in dict.fromkeys(found) if contains(root, *COUNTED) and root.op != Op.SPECIES]
        self.roots = [*moving, *map(parameter, self.network.set_by_events)][:_MOST_SCORES]
        self.is_observed = np.isin(self.network.species, list(algebra.species_in(*job.roots)))

    def of(self, known: Known) -> np.ndarray:
        """As (score, point, particle)."""
        totals = np.array([known[species(name)].sum(axis=1) for name in self.network.species])
        if len(totals) > _MOST_SCORES:  # those that are observed, and then those that scatter most for their size
            scatter = totals.std(axis=1) / (totals.mean(axis=1) + 1)
            totals = totals[np.lexsort((-scatter, ~self.is_observed))[:_MOST_SCORES]]
        values = [np.atleast_2d(self.network.evaluate(root, known)).max(axis=1) for root in self.roots]
        scores = np.nan_to_num([*totals, *(np.broadcast_to(value, self.lanes) for value in values)])
        arms = scores.reshape(len(scores), -1, *self.shape)
        if arms.shape[1] == 1:
            return arms[:, 0]
        return np.concatenate([arms[:, 0], arms[:, 1], arms[:, 0] / 2 - arms[:, 1] / 2])


def splitting_shares(scores: np.ndarray, weights: np.ndarray, depth: float) -> np.ndarray:
    """Each particle's share of the next generation: as many between chances of 10⁻² and 10⁻³ as 10⁻⁵ and 10⁻⁶.

    That holds for each tail of each score, down to `depth`. Only ranks count, so no score needs a scale or bins.
    """
    points, n = weights.shape
    scores = scores[np.ptp(scores, axis=2).any(axis=1)]
    if not len(scores):
        return weights
    order = np.argsort(scores, axis=2)
    places = (order + n * np.arange(points)[:, None]).ravel()
    ordered, ordered_weights = np.take_along_axis(scores, order, axis=2), weights.take(places)
    # Particles with the same score form a group.
    begins_a_group = np.ones(scores.shape, bool)
    begins_a_group[:, :, 1:] = ordered[:, :, 1:] != ordered[:, :, :-1]
    firsts = np.flatnonzero(begins_a_group)
    own = np.add.reduceat(ordered_weights, firsts).clip(1e-300)
    below = (ordered_weights.reshape(-1, n).cumsum(axis=1).ravel() - ordered_weights)[firsts]
    above = (1 - below - own).clip(0)
    of_group = sum(np.minimum(np.log1p(own / (beyond + depth)), _LARGEST_SHARE) for beyond in (below, above))
    of_particle = ordered_weights * np.repeat(of_group / own, np.diff(firsts, append=len(places)))
    shares = np.bincount(places, of_particle, weights.size).reshape(points, n)
    return shares / shares.sum(axis=1, keepdims=True)


class Forced(NamedTuple):
    """Arrays are (point, copy)."""

    parents: np.ndarray
    weights: np.ndarray
    log_chances: np.ndarray
    channels: np.ndarray  # counted through the scenario's, and then through any baseline's


class Forcing:
    """A channel is a reaction in one cell, or a hop of one species along one link."""

    def __init__(self, job: Job, shape: tuple[int, int], random: np.random.Generator) -> None:
        network = self.network = job.network
        self.shape, self.random, self.arms = shape, random, 1 + job.sweep.paired
        # The search's ordinary paths, about a tenth of all, make a commoner firing several times by themselves.
        self.rare_rate = min(64 / shape[1], 0.25) / job.duration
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
        picked = systematic(np, is_rare + 1e-30, self.random.random(), copies).reshape(points, copies)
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
