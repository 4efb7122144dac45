"""Which cells a filter resamples together.

One filter over k independent places needs exponentially many particles. Where nothing couples the cells along an axis,
each can be resampled on its own, and the likelihood is still unbiased. The same for coupled cells is the block particle
filter of Rebeschini and van Handel (2015), which is an approximation.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from .._ensemble.job import LOG_WEIGHT, Job
from .._errors import ModelError, brief
from .._expressions import COUNTED, REDUCTIONS, TRACKERS, Node, Op, contains, parameter, walk
from .._model.cells.axes import Names
from .._model.checks import as_list, is_list
from .._model.network import Network
from .._model.sweep import DRAWS

GROUPS = "block"  # the dimension of named groups


class Blocks(NamedTuple):
    of_cell: np.ndarray
    axes: Names  # along which they divide the cells
    labels: dict[str, tuple[object, ...]]  # of each of their dimensions
    is_exact: bool

    @property
    def number(self) -> int:
        return int(self.of_cell.max()) + 1


def _is_random(network: Network, root: Node) -> bool:
    changing = set(map(parameter, network.set_by_events))
    return contains(root, Op.DRAW, *COUNTED, *TRACKERS) or not changing.isdisjoint(walk(root))


def crossed_axes(network: Network, roots: Iterable[Node]) -> set[str]:
    """Those along which one cell reads something random of another's."""
    found: set[str] = set()
    for part in walk(*(root for root in roots if contains(root, Op.COUPLE, *REDUCTIONS))):
        if part.op in REDUCTIONS and _is_random(network, part):
            found |= set(network.axes.names)
        elif part.op == Op.COUPLE and _is_random(network, part):
            found |= {part.value.axis, *(name for name, _ in part.value.at)}
    return found & set(network.axes.names)


def _dynamics(job: Job) -> list[Node]:
    network = job.network
    roots = [reaction.rate for reaction in network.firing] + [wait.duration for wait in network.waits]
    roots += [burst.size for burst in network.bursts] + [root for event in network.events for root in event.roots]
    roots += [scale for mobility in network.mobility for scale in mobility.scales.values()]
    return roots + ([] if job.sweep.start else list(network.initial.values()))


def _shared_axes(job: Job) -> set[str]:
    """Those along which cells share one random number."""
    names, sweep = set(job.network.axes.names), job.sweep
    drawn = [part.value.axes for part in walk(*_dynamics(job)) if part.op == Op.DRAW]
    drawn += [varied.axes for varied in sweep.parameters.values() if DRAWS in varied.along]
    return {name for axes in drawn for name in names.difference(axes)}


def coupled_axes(job: Job) -> set[str]:
    network = job.network
    clocked = {*network.waiting, *network.stages.hidden}
    if job.sweep.draws or any(leaf.value in clocked for event in network.events for leaf in event.settings):
        return set(network.axes.names)  # such an event may take individuals from one cell to another
    followed = [part for part in walk(*job.roots) if part.op in TRACKERS]
    crossed = crossed_axes(network, [*_dynamics(job), *followed, job.placed[LOG_WEIGHT].root])
    return crossed | _shared_axes(job) | {flows.axis.name for flows in network.written.mobility}


def _along(network: Network, names: Names, is_exact: bool) -> Blocks:
    axes = network.axes
    numbers = np.arange(int(np.prod(axes.shape_of(names)))).reshape(axes.shape_of(names))
    labels: dict[str, tuple[object, ...]] = {name: tuple(axes[name].labels) for name in names}
    return Blocks(
        np.asarray(axes.to_cells(numbers, names)) if names else np.zeros(axes.cells, int), names, labels, is_exact
    )


def _groups(network: Network, groups: Mapping[object, object], coupled: set[str]) -> Blocks:
    members = {name: as_list("blocks", own) if is_list(own) else [own] for name, own in groups.items()}
    axis = network.axes.holding([label for own in members.values() for label in own], "`blocks`")
    numbers = np.full(len(axis), -1)
    for number, (name, own) in enumerate(members.items()):
        if not own:
            raise ModelError(f"The block {brief(name)} is empty. Leave it out.")
        for label in own:
            if numbers[index := axis.index(label, "`blocks`")] >= 0:
                raise ModelError(f"`blocks` has {brief(label)} twice. Put each {axis.noun} in one block.")
            numbers[index] = number
    if missing := [label for label, number in zip(axis.labels, numbers, strict=True) if number < 0]:
        raise ModelError(f"`blocks` leaves out {brief(missing[0])}. Put each {axis.noun} in one block.")
    of_cell = numbers[network.axes.positions(axis.name)]
    return Blocks(of_cell, (axis.name,), {GROUPS: tuple(members)}, axis.name not in coupled or len(members) == 1)


def obstacle(job: Job, axes: Names) -> str | None:
    """Why the cells cannot be resampled apart along these axes, even as an approximation."""
    network = job.network
    for name, observation in network.written.observations.items():
        missing = set(axes).difference(observation.axes(network.placing))
        if missing and _is_random(network, network.placing.place(observation.log_density).root):
            return (
                f"the observation {name!r} is not by {missing.pop()}, so it belongs to no one block. Report it by cell"
            )
    if shared := _shared_axes(job).intersection(axes):
        return f"all cells along {shared.pop()!r} share a drawn value, which no one block can choose. Draw it by cell"
    return None


def find_blocks(job: Job, given: object) -> Blocks:
    """`given` is None, the names of axes, or named groups of labels."""
    network = job.network
    if not network.axes:
        if given is not None:
            raise ModelError("`blocks` needs a model with `patches` or `strata`. Leave it out.")
        return _along(network, (), is_exact=True)
    coupled = coupled_axes(job)
    if isinstance(given, Mapping) and given:
        blocks = _groups(network, given, coupled)
    else:
        asked = [] if given is None else as_list("blocks", given) if is_list(given) else [given]
        named = [network.axes.named(name, "`blocks`").name for name in asked]
        names = network.axes.ordered([*named, *network.axes.without(coupled)])
        blocks = _along(network, names, coupled.isdisjoint(names))
    if not blocks.is_exact and (cause := obstacle(job, blocks.axes)):
        raise ModelError(f"Cannot use these `blocks`: {cause}, or leave `blocks` out.")
    return blocks
