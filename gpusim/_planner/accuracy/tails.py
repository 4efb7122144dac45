"""The search for what a sample has missed: real paths, pushed toward the tails and weighted.

It is the weighted ensemble of Huber and Kim (1996), a kind of splitting. Paths pause some fifty times. At each pause
those with an extreme score are copied and the ordinary ones thinned, with weights that keep every chance unbiased. The
scores are the counts, the observables, and whatever stands inside a threshold or a kink. Splitting cannot bring about a
rare thing that gives no notice, so two more pushes do. A reaction or a hop that hardly ever fires is made to, in a copy
that is weighted by its chance. And each of the model's own draws is put far into either tail.

At the end the paths give the quantity that is really averaged: the observable, its difference from a baseline, or what
control variates leave of it. Its weighted tails go into the error bar (`sample.py`), and never into the estimate.
"""

import dataclasses
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._ensemble.host import Host
from ..._ensemble.job import Job
from ..._ensemble.populations.population import Population
from ..._errors import SimulationError
from ..._expressions import BOOLEAN, Node, Op, walk
from ..._files import digest
from ..._program.code import EVENTS
from ..._program.program import EventLimitError, Program
from ..._program.variants import with_pauses
from ..cost import work
from ..question import Question
from .pushes import Pushing
from .sample import BAND_EDGES, FEWEST_PATHS, Tails

# The rarest chance to aim for. A shallower one is tried if paths that far out meet a fault, such as a negative rate.
_DEPTHS = (1e-8, 1e-5, 1e-3)
_MOST_PARTICLES = 2**14  # at all points together; sorting more at each pause takes NumPy longer than their paths
_A_PAUSE = 2**14  # the work that a particle's share of that sorting comes to, over all pauses
_A_CLOCK = 200  # likewise for copying one element of its arrays, which each pause does three times
_MOST_COUNTS = 2**25  # of all particles; with their copies and rates they then fill about a gigabyte
_SHARE_OF_A_RUN = 1 / 16
_TILTED_WEIGHT = 2.0**-10  # of a draw's far tail. Its true chance is unknown, so the rule of three is left to bound it.


@dataclass
class Searched:
    """What the latest search found of one averaged quantity."""

    tails: Tails
    particles: int = 0
    work: float = 0.0
    events: float = 0.0  # of one exact path at every point together, with the rare long ones


def particles_for(job: Job, program: Program, path_work: float, paths: float = 0) -> int:
    """Half the least work of a run, or a small share of a run of so many paths."""
    allowed = max(work.LEAST_WORK / 2, _SHARE_OF_A_RUN * paths * path_work)
    affordable = allowed / (path_work + (_A_PAUSE + _A_CLOCK * program.array_rows) * job.points)
    return max(FEWEST_PATHS, 2 ** int(math.log2(max(min(affordable, _MOST_PARTICLES / job.points), 1))))


def pause_times(begin: float, span: float, lanes: int = 1) -> np.ndarray:
    """They crowd toward the start, where a few cases can die out, and the end, since the counts forget the past."""
    near = 2.0 ** -np.arange(3.5, 10.5, 0.5)
    shares = np.unique([*near, *np.linspace(1 / 8, 7 / 8, 25), *(1 - near)])
    return begin + span * shares[:: math.ceil(lanes / _MOST_PARTICLES)]


class _Paths(NamedTuple):
    """Arrays are (point, particle). With a baseline, a particle is a path in each scenario."""

    values: np.ndarray  # with the observables first
    weights: np.ndarray
    origins: np.ndarray  # the particle that it descends from, and so its row of any table


class _Search:
    def __init__(self, question: Question, job: Job, host: Host, particles: int, span: float) -> None:
        self.question, self.host, self.particles, self.span = question, host, particles, span
        self.seed = int(digest(job.seed, "tails")[:16], 16)
        self.pauses = pause_times(job.sweep.begin, span, particles * job.points)
        if job.controls:  # resting paths do not keep what they expect of an open window
            edges = np.union1d(job.controls.edges, self.pauses) if job.dt is None else job.controls.edges
            job = job.but(controls=dataclasses.replace(job.controls, edges=edges))
        self.job, self.varied = job, job.sweep.table(0, particles)
        self.shape = job.sweep.shown.points, particles
        self.events, self.sizes = 0.0, np.ones(len(question.observables))

    def _averaged(self, outputs: np.ndarray) -> np.ndarray:
        """As (quantity, point, particle): the observables, and then the same less any control variates."""
        count = len(self.question.observables)
        values = np.vstack([outputs[:count], outputs[-count:]]) if self.job.controls else outputs[:count]
        arms = values.reshape(len(values), 1 + self.job.sweep.paired, self.shape[0], -1)
        with np.errstate(invalid="ignore"):
            return arms[:, 0] - arms[:, 1] if self.job.sweep.paired else arms[:, 0]

    def unpushed(self, program: Program, particles: int) -> np.ndarray:
        varied = self.varied[:, :, :particles].copy()
        return self._averaged(self.host.with_population(self.job, program, varied, self.seed ^ 1, Population.finish))

    def pushed(self, depth: float) -> _Paths:
        program = with_pauses(self.host.program(self.job), self.pauses)
        return self.host.with_population(self.job, program, self.varied, self.seed, lambda x: self._split(x, depth))

    def _split(self, population: Population, depth: float) -> _Paths:
        job, times = self.job, population.state.program.stops
        pushing = Pushing(job, population, self.shape, depth, self.span)
        stops = np.unique(population.stops_at(np.array([times[0], *self.pauses, times[0] + self.span])))
        for stop, following in itertools.pairwise(stops.clip(max=len(times) - 1).tolist()):
            if stop:
                population.advance(stop)
            pushing.push(times[following] - times[stop])
            if job.is_open_ended:
                population.halt(population.settled())
        values = self._averaged(population.finish())
        self.events = float((population.known[EVENTS.value].reshape(-1, *self.shape) * pushing.weights).sum())
        if (values.min(axis=-1) == values.max(axis=-1)).any():
            self.sizes = np.array([_possible_change(job, root, population.known) for root in job.roots])
        return _Paths(values, pushing.weights, pushing.origins)

    def tilted(self) -> list[_Paths]:
        """Each draw in turn, to each side, the first time that it is made from the start, the middle or late on."""
        draws = len(self.job.network.draws)
        if not draws:
            return []
        program, found = self.host.program(self.job.but(tilted=True)), []
        times = self.job.sweep.begin + self.span * np.array([0, 0.5, 0.9])
        cases = list(itertools.product(range(1, draws + 1), (-1, 1), times.tolist()))[: self.particles]
        n = min(self.particles // len(cases), FEWEST_PATHS)
        for draw, side, time in cases:
            try:
                values = self.unpushed(program.with_data({"tilt": side * draw, "tilt_from": time}), n)
            except SimulationError as error:  # a value so far out may be one that the model cannot run with
                if _is_cut_short(error, self.question, self.job):
                    raise
                continue
            shape = self.shape[0], n
            found.append(_Paths(values, np.full(shape, _TILTED_WEIGHT / n), np.broadcast_to(np.arange(n), shape)))
        return found


def _possible_change(job: Job, root: Node, known: dict[Node, np.ndarray]) -> float:
    """How far an observable would move with one of its conditions flipped, or one of its counts doubled or emptied."""
    if root.op in BOOLEAN:
        return 1.0
    changes = [{part: np.array(side)} for part in walk(root) if part.op in BOOLEAN for side in (0.0, 1.0)]
    counts = [part for part in walk(root) if part in known and part.op not in (Op.TIME, Op.PARAMETER)]
    changes += [{part: value} for part in counts for value in (2 * known[part] + 1, np.zeros(1))]
    usual = job.network.evaluate(root, known)
    with np.errstate(invalid="ignore"):
        moves = [np.max(np.abs(job.network.evaluate(root, known | change) - usual)) for change in changes[:100]]
    return max([float(move) for move in moves if 0 < move < np.inf], default=1.0)


def _band_means(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For one weighted sample: the mean deviation in each band of each tail, as (side, band)."""
    is_finite = np.isfinite(values) & (weights > 0)
    values, weights = values[is_finite], weights[is_finite]
    found = np.zeros((2, len(BAND_EDGES) - 1))
    if not len(values) or values.min() == values.max():
        return found
    order = np.argsort(values)
    centre = np.average(values, weights=weights)
    for side, (sign, outermost_first) in enumerate(((-1, order), (1, order[::-1]))):
        deviations, shares = (sign * (values[outermost_first] - centre)).clip(0), weights[outermost_first]
        beyond = np.interp(BAND_EDGES, np.append(0, shares.cumsum()), np.append(0, (shares * deviations).cumsum()))
        found[side] = np.diff(beyond) / np.diff(BAND_EDGES)
        # A weight below the search's depth cannot be trusted, so the furthest value counts as having at least that.
        found[side, -1] = deviations[0]
    return found


def _is_cut_short(error: SimulationError, question: Question, job: Job) -> bool:
    """Whether a path met the pilot's own limit on events, which its caller can raise."""
    return isinstance(error, EventLimitError) and job.max_events < question.job.max_events


def search(question: Question, job: Job, host: Host, particles: int, found: Searched, span: float) -> None:
    """`job` is one of the question's, with any method and controls. Its paths are pushed for the time `span`.

    If no search is possible, `found` stays as it is.
    """
    size = len(job.network.species) * job.network.cells + host.program(job).array_rows
    if not job.duration or particles * job.points * size > _MOST_COUNTS:
        return
    run = _Search(question, job, host, particles, span)
    for depth in _DEPTHS:
        try:
            parts = [run.pushed(depth), *run.tilted()]
            values, weights, origins = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
            if job.stratified:  # as in the run, noise is a path's difference from another of its row
                twins = np.take_along_axis(run.unpushed(host.program(run.job), particles), origins[None], axis=-1)
                is_variance = np.resize(question.of_variance[:: job.points], len(values))[:, None, None]
                with np.errstate(invalid="ignore"):
                    values = np.where(is_variance, values, (values - twins) / math.sqrt(2))
            break
        except SimulationError as error:
            if _is_cut_short(error, question, job):
                raise
    else:
        return
    by_point = [[_band_means(*pair) for pair in zip(rows, weights, strict=True)] for rows in values]
    deviations = np.tile(by_point, (1, 1 + job.sweep.paired, 1, 1)).reshape(-1, *found.tails.deviations.shape)
    plain, averaged = deviations[0], deviations[-1]
    all_agree = ~plain.any(axis=(1, 2)) & ~question.is_certain
    found.tails = Tails(averaged, np.repeat(run.sizes, job.points) * all_agree, plain)
    found.particles, found.events = particles, run.events
