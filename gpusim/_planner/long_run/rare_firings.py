"""What rare firings add to the tails of a quantity in the long run, from the rates of a linear model.

A state that is rare, short and strong can carry much of a mean, and yet be missing from a whole sample. One firing of a
channel with the stoichiometry ν moves a linear quantity f·x by r(t) = f·exp(J t) ν on average. At a rate a, the channel
so adds a ∫|r| to the size of the mean and a ∫r² to the variance (Campbell's theorem). Those are the moments of an
outcome with the size ∫r² / ∫|r| and the chance a (∫|r|)² / ∫r². The error bar allows for that outcome like any that the
search for tails finds, until the run is long enough to have met it (`accuracy/sample.py`).
"""

import functools
import math

import numpy as np

from ..._ensemble.host import Host
from ..._ensemble.job import Job
from ..._ensemble.populations.population import Population
from ..._ensemble.populations.scores import score_values
from ..._expressions import species
from ..._program.variants import with_looks
from ..accuracy.sample import BAND_EDGES
from .drift import is_linear
from .forecast import LinearModel
from .scales import Scales


def _gradients(job: Job, scales: Scales, population: Population) -> np.ndarray:
    """As (lane, quantity, count that matters). A quantity that is not linear has 0."""
    network = job.network
    empty = scales.without_individuals(population)
    at_zero = score_values(network, job.roots, empty, population.lanes)
    columns = []
    for count in np.flatnonzero(scales.matters).tolist():
        index, cell = divmod(count, network.cells)
        one = np.zeros((population.lanes, network.cells))
        one[:, cell] = 1
        at_one = score_values(network, job.roots, empty | {species(network.species[index]): one}, population.lanes)
        columns.append(at_one - at_zero)
    are_linear = np.array([is_linear(root) for root in job.roots])
    return np.where(are_linear[:, None], np.transpose(columns, (2, 1, 0)), 0)


def _outcomes(
    model: LinearModel, gradients: np.ndarray, start: np.ndarray, horizon: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return their sizes and their chances, as (lane, quantity, channel)."""
    import scipy.linalg

    counts = np.flatnonzero(model.matters)
    closed = np.append(counts, model.drift.size)  # with the number 1, for the inflows
    generators, lanes = np.unique(model.generators()[:, closed][:, :, closed], axis=0, return_inverse=True)
    lanes = lanes.ravel()
    changes = model.drift.changes[counts].toarray()

    # The times double, from well within the fastest mode. Each stands for the span from 1 / √2 of it to √2 of it.
    fastest = np.abs(generators.diagonal(axis1=1, axis2=2)).max()
    doublings = math.ceil(math.log2(max(8 * fastest * horizon, 1)))
    time = horizon / 2**doublings
    step = scipy.linalg.expm(generators * time)
    area = np.zeros((*gradients.shape[:2], changes.shape[1]))
    area_of_square = np.zeros_like(area)
    for _ in range(doublings):
        response = gradients @ step[lanes, :-1, :-1] @ changes
        area += np.abs(response) * time / math.sqrt(2)
        area_of_square += response**2 * time / math.sqrt(2)
        step = step @ step
        time *= 2

    first = np.column_stack([start[:, counts], np.ones(len(start))])
    limits = np.zeros_like(start)
    limits[:, counts] = (step[lanes] @ first[:, :, None])[:, :-1, 0].clip(0)
    sizes = area_of_square / area.clip(1e-300)
    return sizes, model.rates(limits)[:, None].clip(0) * area / sizes.clip(1e-300)


def _by_band(sizes: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """From (..., outcome) to the mean size in each band of chance, with the largest outcomes in the rarest bands."""
    largest_first = np.argsort(-sizes, axis=-1)
    sizes = np.take_along_axis(sizes, largest_first, axis=-1)
    chances = np.take_along_axis(chances, largest_first, axis=-1)
    of_larger_ones = chances.cumsum(axis=-1) - chances
    edges = [*BAND_EDGES[:-1], 0]  # the last band takes all that is rarer still
    beyond = [(sizes * np.clip(edge - of_larger_ones, 0, chances)).sum(axis=-1) for edge in edges]
    return np.asarray(np.diff(np.stack(beyond, axis=-1)) / np.diff(BAND_EDGES))


def _of_some_rows(job: Job, scales: Scales, horizon: float, population: Population) -> np.ndarray:
    model, _ = scales.linear_model(population)
    gradients = _gradients(job, scales, population)
    sizes, chances = _outcomes(model, gradients, scales.drift.counts(population.known), horizon)
    rows = population.lanes // job.points

    def by_entry(values: np.ndarray) -> np.ndarray:
        by_quantity = values.transpose(1, 0, 2)
        return by_quantity.reshape(len(job.roots) * job.points, -1)

    return _by_band(by_entry(sizes), by_entry(chances) / rows)


def deviations_from_rates(job: Job, host: Host, horizon: float) -> np.ndarray | None:
    """Of a single reading, as (entry, band), or None if the rates cannot tell. A firing fades within the `horizon`."""
    scales = Scales(job)
    if not (scales.can_forecast and scales.matters.any() and any(map(is_linear, job.roots))):
        return None
    job = job.but(times=np.array([job.sweep.begin + horizon]), is_steady=False)
    program = with_looks(host.program(job), np.empty(0))
    run = functools.partial(_of_some_rows, job, scales, horizon)
    parts = [
        host.with_population(job, program, job.sweep.table(rows.start, len(rows)), job.seed, run)
        for rows in scales.parts_of_the_table
    ]
    return np.asarray(np.max(parts, axis=0))
