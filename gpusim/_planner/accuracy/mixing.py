"""How long a model takes to forget its start, and whether it may have a second basin.

Pairs of paths run through ever longer stretches of time. The two of a pair share their parameters and their start, so
their difference has a mean of 0, and its autocorrelation shows how fast they forget. A stretch will do once it is many
such times long, and has the same means as the one before.

Paths that all began in one basin pass that test too. So some are then pushed far into the tails, and let go. If they
take longer to come back, theirs is the time that counts. If they do not come back, there is a second basin.
"""

import contextlib
import functools
import itertools
from typing import NamedTuple

import numpy as np

from ..._ensemble.host import Host
from ..._ensemble.job import Job
from ..._ensemble.populations.long_run import Survival
from ..._ensemble.populations.open_end import first_pause
from ..._ensemble.populations.population import Population
from ..._ensemble.populations.scores import gaps_in, score_values, upstream
from ..._errors import SimulationError, brief
from ..._expressions import BOOLEAN, Node, Op, contains
from ..._files import digest
from ..._program.code import EVENTS
from ..._program.program import EventLimitError, Program
from ..._program.variants import with_looks
from .pushes import Pushing

_PAIRS, _READINGS = 32, 32  # in a stretch. An autocorrelation at an eighth of it is then good to about 0.06.
_FORGOTTEN = 0.2  # an autocorrelation that is three of those errors above 0. It takes 1.6 relaxation times.
_DRIFT = 4.0  # standard errors between two means; chance gives that once in 15,000
_MOST_SERIES = 16  # counts; the nearest to the quantity are taken
_MOST_STRETCHES = 56  # each as long as all before it
_FEWEST_SURVIVORS, _MOST_SURVIVORS = 16, 1024  # particles of a group, where paths die
_PUSHED, _PUSHES, DEPTH = 256, 64, 1e-20  # particles, pauses, and the rarest chance that they aim for
_FOLLOWED = 32  # of those that are still away after one stretch, since they may stay so for long
_FURTHER = (4, 16)  # times as far as the pushed paths got: starts for a basin behind a higher barrier
_PATIENCE = 1 / 256  # of `max_events`, for each path. With the default, giving up takes about a second.


class Mixing(NamedTuple):
    settles_by: float  # the time after which the paths showed no trace of their start
    relaxation: float  # the longest time that a count took to forget by a factor of e
    particles: int  # that keep a group alive; 1 if no path died
    strays: str  # where pushed paths stayed, if they did not come back


class _DiedOutError(Exception):
    """A group has nobody left."""


class _Study:
    def __init__(self, job: Job, host: Host, survival: str | None) -> None:
        network, begin = job.network, job.sweep.start.latest if job.sweep.start else 0.0
        # A count that cannot sway the quantity, such as the dead, need not be steady.
        self.counts = upstream(network, job.roots)[:_MOST_SERIES]
        smooth = [gap for gap in gaps_in(network, job.roots) if not contains(gap, *BOOLEAN, Op.DRAW)]
        self.series = [*self.counts, *smooth[:_MOST_SERIES]]
        lengths = first_pause(network, job.sweep) * 2.0 ** np.arange(_MOST_STRETCHES)
        self.job, self.begin = job.but(times=np.array([begin + 2 * lengths[-1]]), is_steady=False), begin
        self.delays = lengths[:, None] * (1 + np.arange(1, _READINGS + 1) / _READINGS)
        self.host, self.survival, self.seed = host, survival, int(digest(job.seed, "mixing")[:16], 16)
        self.low = self.high = np.empty(0)  # (series, point, 1): the range of ordinary paths

    def _program(self, times: np.ndarray) -> Program:
        return with_looks(self.host.program(self.job), times.ravel())

    def _read(self, population: Population) -> np.ndarray:
        """As (series, point, lane of the point)."""
        values = score_values(self.job.network, self.series, population.known, population.lanes)
        return values.reshape(len(values), self.job.points, -1)

    def _is_spent(self, population: Population) -> bool:
        return bool(population.is_out_of_patience(_PATIENCE).any())

    def relax(self, particles: int) -> tuple[int, float]:
        """Return the number of the stretch that will do, and the relaxation time."""
        varied = self.job.sweep.table(0, _PAIRS).repeat(2 * particles, axis=2)
        run = functools.partial(self._relax, particles)
        return self.host.with_population(self.job, self._program(self.begin + self.delays), varied, self.seed, run)

    def _relax(self, particles: int, population: Population) -> tuple[int, float]:
        survival, random = self.survival and Survival(population, self.survival), np.random.default_rng(self.seed)
        before = None
        for stretch, delays in enumerate(self.delays):
            readings = []
            for stop in population.stops_at(self.begin + delays):
                population.advance(stop)
                if survival:
                    is_alive = survival.living().reshape(-1, particles)
                    if not is_alive.any(axis=1).all():
                        raise _DiedOutError
                    survival.replace_the_dead(is_alive, random.random(len(is_alive)))
                readings.append(self._read(population))
            values = np.array(readings)
            means = values.reshape(*values.shape[:3], 2 * _PAIRS, particles).mean(axis=-1)
            lags = _lags_to_forget(means)
            is_slow = lags > _READINGS / 8
            if before is not None and not (is_slow | _has_drifted(before, means)).any():
                self.low, self.high = np.quantile(values, [0.01, 0.99], axis=(0, 3))[..., None]
                return stretch, float(lags.max()) * (delays[1] - delays[0]) / np.log(1 / _FORGOTTEN)
            if self._is_spent(population):
                break
            before = means
        slowest = self.series[int(lags.max(axis=1).argmax())]
        raise EventLimitError(
            f"The paths are not steady by t = {population.time:.3g}, after "
            f"{population.known[EVENTS.value].max():.2g} events: {_name(slowest)} still remembers its past. The model "
            "may grow for ever, keep to separate basins, or be very slow. If it is slow, raise max_events "
            "(--max-events). Else give a finite time."
        )

    def let_go(self, stretch: int, relaxation: float, further: int) -> tuple[float, str]:
        """Return how long pushed paths took to come back, or else where they stayed."""
        pushes = self.begin + self.delays[stretch, 0] + relaxation / 4 * np.arange(_PUSHES + 1)
        looks = pushes[-1] + np.concatenate(
            [self.delays[stretch] - self.delays[stretch, -1] / 2, *self.delays[stretch:]]
        )
        looks = looks[looks < self.job.horizon]
        run = functools.partial(self._let_go, pushes, looks, further)
        program, varied = self._program(np.append(pushes, looks)), self.job.sweep.table(0, _PAIRS)
        return self.host.with_population(self.job, program, np.tile(varied, _PUSHED // _PAIRS), self.seed ^ 1, run)

    def _let_go(self, pushes: np.ndarray, looks: np.ndarray, further: int, population: Population) -> tuple[float, str]:
        shape, survival = (self.job.points, _PUSHED), self.survival and Survival(population, self.survival)
        pushing = Pushing(self.job, population, shape, DEPTH, pushes[-1] - pushes[0])
        for stop, (now, then) in zip(population.stops_at(pushes), itertools.pairwise(pushes), strict=False):
            population.advance(stop)
            if survival:
                pushing.weights *= survival.living().reshape(shape)
            pushing.push(then - now)
        if not self.job.network.waits:  # one who waits has a clock, and cannot be made up
            _stretch_out(population, pushing, further)
        was_below, was_above = np.zeros((2, len(self.series), *shape), bool)
        is_away = np.ones(population.lanes, bool)
        for look, stop in enumerate(population.stops_at(looks)):
            population.advance(stop)
            values = self._read(population)
            was_below, was_above = was_below | (values <= self.high), was_above | (values >= self.low)
            is_away &= ~(was_below & was_above).all(axis=0).ravel()
            if survival:
                is_away &= survival.living()
            if not is_away.any():
                return population.time - pushes[-1], ""
            if self._is_spent(population):
                break
            if look == _READINGS:
                is_away &= np.isin(
                    np.arange(len(is_away)), pushing.random.permutation(np.flatnonzero(is_away))[:_FOLLOWED]
                )
            population.halt(~is_away)
        stray = values.reshape(len(values), -1)[:, is_away.argmax()]
        return 0, ", ".join(f"{count.value} = {value:g}" for count, value in zip(self.counts[:4], stray, strict=False))


def _stretch_out(population: Population, pushing: Pushing, further: int) -> None:
    """Move every other path so many times as far from the likeliest one that has its parameters, if counts allow.

    A difference of two paths' counts breaks no conservation law.
    """
    counts, n = population.state.counts[: len(population.network.species)], pushing.shape[1]
    rows = (pushing.origins % _PAIRS if population.state.program.varied_a_path else 0 * pushing.origins)[:, :, None]
    likeliest = np.where(rows == rows.swapaxes(1, 2), pushing.weights[:, None], -1).argmax(axis=2)
    centres = counts[:, :, (likeliest + n * np.arange(len(likeliest))[:, None]).ravel()]
    far = centres + further * (counts - centres)
    # A count of 0 can be a trap that no real path reaches, so the move must not empty any.
    is_moved = ((far > 0) | (far == counts)).all(axis=(0, 1)) & (np.arange(population.lanes) % 2 == 1)
    counts[:, :, is_moved] = far[:, :, is_moved]


def _name(series: Node) -> str:
    return brief(series.value) if series.op == Op.SPECIES else "the quantity"


def _lags_to_forget(means: np.ndarray) -> np.ndarray:
    """From (reading, series, point, path) to the readings, by (series, point), after which a pair has forgotten."""
    gaps = means[..., 0::2] - means[..., 1::2]
    products = np.array([(gaps[lag:] * gaps[: _READINGS - lag]).mean(axis=(0, 3)) for lag in range(_READINGS // 2)])
    remembers = products > _FORGOTTEN * products[0]
    return np.asarray(np.where(remembers.all(axis=0), _READINGS, remembers.argmin(axis=0)).clip(1))


def _has_drifted(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    changes = after.mean(axis=0) - before.mean(axis=0)
    allowed = _DRIFT * changes.std(axis=-1) / np.sqrt(changes.shape[-1]) + 1e-12 * np.abs(after).max(axis=(0, 3))
    return np.asarray(np.abs(changes.mean(axis=-1)) > allowed)


def study_mixing(job: Job, host: Host, survival: str | None) -> Mixing:
    study, particles = _Study(job, host, survival), 1
    while True:
        try:
            stretch, relaxation = study.relax(particles)
            break
        except _DiedOutError:
            particles = max(4 * particles, _FEWEST_SURVIVORS)
            if particles > _MOST_SURVIVORS:
                raise SimulationError(
                    f"The paths do not stay where {brief(survival)} can hold, even when the dead are replaced by "
                    "copies of the living. So there is no long run given survival. Give a finite time."
                ) from None
    settles_by = study.delays[stretch, -1] / 2
    for further in (max(_FURTHER), min(_FURTHER), 1):
        # So far out a rate may be negative or a population explode, which says nothing of real paths.
        with contextlib.suppress(SimulationError):
            back_after, strays = study.let_go(stretch, relaxation, further)
            # The last of some hundreds, from far out, takes up to sixteen relaxation times to come back.
            return Mixing(max(settles_by, back_after), max(relaxation, back_after / 16), particles, strays)
    return Mixing(settles_by, relaxation, particles, "counts at which the model fails")
