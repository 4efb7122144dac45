"""Which counts, in which cells, can sway some quantities. The others need not be steady, however slow they are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._ensemble.populations.scores import upstream
from ..._expressions import COUNTED, REDUCTIONS, Node, Op, contains, species, walk
from ..._model.network import Network


class Influence(NamedTuple):
    counts: list[Node]
    cells: np.ndarray  # whether each matters

    def mask(self, network: Network) -> np.ndarray:
        """By (species, cell), flattened."""
        matters = [species(name) in self.counts for name in network.species]
        return np.outer(matters, self.cells).ravel()


def influence_on(network: Network, roots: Sequence[Node]) -> Influence:
    counts = upstream(network, roots)
    while len(wider := upstream(network, [*roots, *_laws_of(network, counts)])) > len(counts):
        counts = wider
    everywhere = np.ones(network.cells, bool)
    cells = _cells_read(network, roots, everywhere)
    laws = _laws_of(network, counts)
    links = [network.mobility[which].links for which, name in network.hops if species(name) in counts]
    while True:
        reached = cells | _cells_read(network, laws, cells)
        for link in links:
            reached[link.rows[cells[link.columns]]] = True
        if (reached == cells).all():
            return Influence(counts, cells)
        cells = reached


def _laws_of(network: Network, counts: Sequence[Node]) -> list[Node]:
    """The expressions that decide how these counts change."""
    names = {count.value for count in counts}
    laws = []
    for reaction in network.firing:
        if names.intersection([*reaction.change, *reaction.counters, *(burst.species for burst in reaction.bursts)]):
            laws += [reaction.rate, *(burst.size for burst in reaction.bursts)]
    laws += [wait.duration for wait in network.waits if wait.source in names]
    laws += [network.mobility[which].scales[name] for which, name in network.hops if name in names]
    read = {*counts, *walk(*laws)}
    for event in network.events:
        if any(leaf in read or leaf.op == Op.PARAMETER for leaf in event.assignments):
            laws += event.roots
    return laws


def _cells_read(network: Network, roots: Sequence[Node], wanted: np.ndarray) -> np.ndarray:
    """The cells whose state enters these expressions, where they are worked out in the `wanted` cells."""
    needed = dict.fromkeys(roots, wanted)
    found = np.zeros(network.cells, bool)
    for part in reversed(list(walk(*roots))):
        cells = needed[part]
        if part.op in COUNTED or (part.op == Op.PARAMETER and part.value in network.set_by_events):
            found |= cells
        elif part.op in REDUCTIONS:
            cells = np.full(network.cells, cells.any())
        elif part.op == Op.COUPLE:
            readers, sources = part.value.entries(network.axes, network.matrices).pairs()
            cells = np.bincount(sources[cells[readers]], minlength=network.cells) > 0
        by_argument = [cells] * len(part.args)
        if part.op == Op.WHERE and not contains(part.args[0], *COUNTED, Op.PARAMETER, Op.TIME, Op.DRAW):
            holds = network.evaluate(part.args[0]) != 0
            by_argument = [cells, cells & holds, cells & ~holds]
        for argument, own in zip(part.args, by_argument, strict=True):
            needed[argument] = needed.get(argument, False) | own
    return found
