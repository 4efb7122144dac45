"""Modes of unknown speed: what could change, but has no rate in the Jacobian and has changed in no path.

An eigenvalue of 0 is taken for a conserved total. But a channel behind a gate that no path has opened, such as
`Off * (X == 0)` where X is large, gives the same 0. So a total counts as conserved only if no channel that can ever
fire changes it. Events are not in the Jacobian at all. One that sets a value from a draw may change it once in 10⁷
times, so that value must have been seen to change.

Only a change in the first half of the readings counts. The second half then shows how long it is remembered.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..._ensemble.populations.outlook import Known
from ..._expressions import Node, Op, contains, intervals, walk
from ..._expressions.distributions import DISTRIBUTIONS
from ..._model.network import Network
from .drift import Drift, RateDerivatives, group_means
from .modes import names_along

if TYPE_CHECKING:
    import scipy.sparse

_ROUNDING = 1e-6  # of a change of one individual; least squares leaves under 10⁻¹⁰


def _outside_the_span(directions: "scipy.sparse.csc_array", vector: np.ndarray) -> np.ndarray:
    """What no sum of the columns gives of the vector. As weights on the counts, that is a total which they keep."""
    import scipy.sparse.linalg

    if not directions.nnz:
        return vector
    amounts = scipy.sparse.linalg.lsqr(directions, vector, atol=1e-14, btol=1e-14, iter_lim=20 * len(vector))[0]
    return np.asarray(vector - directions @ amounts)


def _unseen_total(active: "scipy.sparse.csc_array", gated: "scipy.sparse.csc_array", moves: np.ndarray) -> np.ndarray:
    """The weights of a total that `gated` channels change, but no `active` one and none of the `moves`; or zeros."""
    import scipy.sparse

    mixture = gated @ np.random.default_rng(0).uniform(1, 2, gated.shape[1])  # in which no two of them cancel
    for _ in range(gated.shape[1] + 1):
        total = _outside_the_span(active, mixture)
        if np.abs(total).max() < _ROUNDING:
            break
        changes = np.abs(moves @ total)
        if changes.max() < _ROUNDING:
            return total
        # A gate opened between two readings.
        opened = _outside_the_span(active, moves[changes.argmax()])
        active = scipy.sparse.hstack([active, scipy.sparse.csc_array(opened[:, None])], format="csc")
    return np.zeros(len(mixture))


def behind_a_gate(
    drift: Drift,
    known: Known,
    groups: np.ndarray,
    derivatives: RateDerivatives,
    can_change: np.ndarray,
    matters: np.ndarray,
) -> str | None:
    """Name the counts of such a total. The lanes of `known` are (reading, path), and `groups` is by path."""
    counts = drift.counts(known)
    readings = len(counts) // len(groups)
    all_groups = np.tile(groups, readings)
    is_active = group_means(drift.rates(known, len(counts)), all_groups) > 0
    # A channel at rest, such as the decay of a species that is absent, has its speed in the Jacobian all the same.
    if len(derivatives.channels):
        is_own = drift.changes[derivatives.counts, derivatives.channels] != 0
        np.logical_or.at(is_active.T, derivatives.channels[is_own], derivatives.values.T[is_own] != 0)
    if is_active.all():
        return None

    is_watched = matters.copy()
    for event in drift.network.events:  # no total with these is conserved
        for leaf in event.assignments:
            if leaf.op == Op.SPECIES:
                is_watched[drift.places_of(leaf.value)] = False
    watched = np.flatnonzero(is_watched)
    if not len(watched):
        return None
    changes = drift.changes[watched]
    moves = np.diff(counts[:, watched].reshape(readings, len(groups), -1), axis=0)
    early_moves = moves[: readings // 2 - 1]

    def name_a_total(is_gated: np.ndarray) -> str | None:
        for group in np.flatnonzero(is_gated.any(axis=1)):
            own_moves = early_moves[:, groups == group].reshape(-1, len(watched))
            total = _unseen_total(changes[:, is_active[group]], changes[:, is_gated[group]], own_moves)
            if total.any():
                return names_along(total, watched, drift.name_of)
        return None

    if not name_a_total(~is_active):  # as in most models, which are then spared the dear test of what can fire
        return None
    can_fire = drift.can_fire(known, np.tile(can_change, (readings, 1)))
    return name_a_total(~is_active & (group_means(1.0 * can_fire, all_groups) > 0))


def _range_over_draws(value: Node) -> intervals.Interval:
    draws = [part for part in walk(value) if part.op == Op.DRAW]
    spans = {draw: DISTRIBUTIONS[draw.value.law].tails(*draw.args) for draw in draws}
    return intervals.bounds_within(value, spans)


def set_by_a_draw(
    network: Network, readings: Sequence[Known], groups: np.ndarray, counts_that_matter: Sequence[Node]
) -> str | None:
    """Name a value that an event's draw could change, and that stood still in all paths of some group."""
    for event in network.events:
        for leaf, value in event.assignments.items():
            if not contains(value, Op.DRAW) or (leaf.op == Op.SPECIES and leaf not in counts_that_matter):
                continue
            now = readings[-1][leaf]
            low, high = network.evaluate_all(_range_over_draws(value), readings[-1])
            could_change = (low < now) | (high > now)
            has_changed = np.any(
                [reading[leaf] != readings[0][leaf] for reading in readings[: len(readings) // 2]], axis=0
            )
            is_possible = group_means(1.0 * could_change, groups) > 0
            is_seen = group_means(1.0 * has_changed, groups) > 0
            if (is_possible & ~is_seen).any():
                return str(leaf.value)
    return None
