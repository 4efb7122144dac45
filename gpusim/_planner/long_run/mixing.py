"""How long a model takes to forget its start, and whether it may have a second basin.

For a linear model the rates say all of that (`forecast.py`). For any other, pairs of paths run through ever longer
stretches of time. The two of a pair share their parameters and their start, so their difference has a mean of 0, and
its autocorrelation shows how fast they forget. A stretch will do once it is many such times long, has the same means as
the one before, and is also long beside the slowest mode of the rates (`scales.py`), which may not have moved yet.

Paths that all began in one basin pass those tests too. So some are then pushed far into the tails, and let go. If they
take longer to come back, theirs is the time that counts. If they do not come back, there is a second basin.
"""

import contextlib
import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from ..._ensemble.host import Host
from ..._ensemble.job import Job
from ..._ensemble.populations.long_run import Survival
from ..._ensemble.populations.population import Population
from ..._ensemble.populations.scores import gaps_in, score_values
from ..._errors import SimulationError, brief
from ..._expressions import BOOLEAN, Op, contains
from ..._files import digest
from ..._program.code import EVENTS
from ..._program.program import EventLimitError, Program
from ..._program.variants import with_looks
from ..accuracy.pushes import Pushing
from .memory import FIRST_LEVEL, SHORTEST_WINDOW, USABLE_EVENTS, Memory, Mixing, out_of_reach, slowest_of
from .modes import Mode
from .scales import OfWaits, Scales

DEPTH = 1e-20  # the rarest chance that pushed paths aim for
# Pairs, and readings in a stretch. An autocorrelation at an eighth of the stretch is then good to about 0.06.
_PAIRS = 32
_READINGS = 32
_READINGS_FOR_THE_RATES = 8  # of those, over which the Jacobian is averaged
_MOST_ROWS = 512  # of a table, that are studied at a time
_MOST_VALUES = 2**24  # in the matrices or the readings of those rows, which then fill 130 MB
_FORGOTTEN = 0.2  # an autocorrelation that is three of those errors above 0. It takes 1.6 relaxation times.
_RINGING = 0.5  # one that is eight of them from 0, at a long lag
_DRIFT = 4.0  # standard errors between two means; chance gives that once in 15,000
_LEFT_WHEN_STEADY = 0.25  # of a standard deviation: what that test could have missed
_SLOWER = 2  # times the measured relaxation time, which is rough, is what that is taken to fall by
_MODES_A_STRETCH = (
    4  # relaxation times of the rates' slowest mode. Any drift along it then shows between two stretches.
)
_MODES_A_STUDY = 32  # likewise, before paths that are not steady, or do not come back, are given up
_MOST_STRETCHES = 56  # each as long as all before it
_FEWEST_SURVIVORS = 16  # particles of a group, where paths die
_MOST_SURVIVORS = 1024
_PUSHED = 256  # particles, or one for each row
_PUSHES = 64
_FOLLOWED = 32  # of those that are still away after one stretch, since they may stay so for long
_FURTHER = (16, 4, 1)  # times as far as the pushed paths got: starts for a basin behind a higher barrier
_PATIENCE = 1 / 256  # of `max_events`, for each path. With the default, giving up takes about a second.


class _DiedOutError(Exception):
    """A group has nobody left."""


class _Relaxed(NamedTuple):
    stretch: int  # the number of the one that will do
    seen: Mode  # the slowest in the paths
    expected: Mode  # the slowest in the rates
    waits: OfWaits
    first_events: float
    event_rate: float


class _Study:
    """Of some rows of any table, at each point of any sweep."""

    def __init__(self, job: Job, host: Host, survival: str | None, scales: Scales, rows: range) -> None:
        self.host = host
        self.survival = survival
        self.scales = scales
        self.rows = rows
        self.seed = int(digest(job.seed, "mixing", rows.start)[:16], 16)
        self.begin = job.sweep.start.latest if job.sweep.start else 0.0
        lengths = scales.shortest * 2.0 ** np.arange(_MOST_STRETCHES)
        self.delays = lengths[:, None] * (1 + np.arange(1, _READINGS + 1) / _READINGS)
        self.job = job.but(times=np.array([self.begin + 2 * lengths[-1]]), is_steady=False)
        self.gaps = [gap for gap in gaps_in(job.network, job.roots) if not contains(gap, *BOOLEAN, Op.DRAW)]
        self.has_a_drawn_start = not job.sweep.start and any(contains(x, Op.DRAW) for x in job.network.initial.values())
        self.low = self.high = np.empty(0)  # (series, point, 1): the range of ordinary paths

    def _program(self, times: np.ndarray) -> Program:
        return with_looks(self.host.program(self.job), times.ravel())

    def _read(self, population: Population) -> np.ndarray:
        """As (series, point, lane of the point). The series are each count in each cell that matters, and the gaps."""
        influence = self.scales.influence
        counts = [population.known[count][:, influence.cells].T for count in influence.counts]
        gaps = score_values(self.job.network, self.gaps, population.known, population.lanes)
        values = np.vstack([*counts, gaps])
        return values.reshape(len(values), self.job.points, population.lanes // self.job.points)

    def _name(self, series: int) -> str:
        influence = self.scales.influence
        cells = np.flatnonzero(influence.cells)
        if series >= len(influence.counts) * len(cells):
            return "the quantity"
        index, place = divmod(series, len(cells))
        axes = self.job.network.axes
        name = str(influence.counts[index].value)
        return f"{name} in {axes.describe(int(cells[place]))}" if axes else name

    def _is_spent(self, population: Population, time: float, mode: Mode) -> bool:
        return time > _MODES_A_STUDY * mode.time and bool(population.is_out_of_patience(_PATIENCE).any())

    def _at_the_start(self, population: Population) -> tuple[Mixing | None, float]:
        """Return any forecast, and how long the clocks of a start run on."""
        held = max(self.scales.clocks_end(population) - self.begin, 0) if self.job.sweep.start else 0.0
        return self.scales.forecast(population) if self.scales.can_forecast and not self.survival else None, held

    def run(self) -> Mixing:
        varied = self.job.sweep.table(self.rows.start, max(len(self.rows), _PAIRS * self.has_a_drawn_start))
        program = self._program(np.empty(0))
        mixing, held = self.host.with_population(self.job, program, varied, self.seed, self._at_the_start)
        mixing = mixing or self._from_paths()
        return mixing._replace(memories=tuple(x._replace(times=x.times + held) for x in mixing.memories))

    def _from_paths(self) -> Mixing:
        found, particles = self._relax_with_enough_particles()
        delays = self.delays[found.stretch]
        back_after, strays = (0.0, "") if self.scales.drift.is_linear else self._push(found)
        # The last of some hundreds, from far out, takes up to sixteen relaxation times to come back.
        mode = max(found.seen, found.expected, Mode(back_after / 16, "the return of pushed paths"))
        memory = Memory.exponential(max(delays[-1] / 2, back_after), _LEFT_WHEN_STEADY, _SLOWER * mode.time)
        return Mixing(
            memories=(memory, *found.waits.memories),
            mode=mode,
            first_events=found.first_events,
            event_rate=found.event_rate,
            cycle=found.waits.cycle,
            particles=particles,
            longest_gap=delays[1] - delays[0],
            strays=strays,
            is_linear=self.scales.drift.is_linear,
        )

    def _relax_with_enough_particles(self) -> tuple[_Relaxed, int]:
        program = self._program(self.begin + self.delays)
        table = self.job.sweep.table(self.rows.start, max(len(self.rows), _PAIRS))
        particles = 1
        while particles <= _MOST_SURVIVORS:
            varied = table.repeat(2 * particles, axis=2)
            run = functools.partial(self._relax, particles)
            with contextlib.suppress(_DiedOutError):
                return self.host.with_population(self.job, program, varied, self.seed, run), particles
            particles = max(4 * particles, _FEWEST_SURVIVORS)
        raise SimulationError(
            f"The paths do not stay where {brief(self.survival)} can hold, even when the dead are replaced by "
            "copies of the living. So there is no long run given survival. Give a finite time."
        )

    def _groups(self, lanes: int, particles: int) -> np.ndarray:
        """By lane: a number for its point and its row."""
        points, own = np.divmod(np.arange(lanes), lanes // self.job.points)
        rows = own // (2 * particles) % max(self.job.sweep.draws, 1)
        return np.unique(points * lanes + rows, return_inverse=True)[1]

    def _relax(self, particles: int, population: Population) -> _Relaxed:
        survival = Survival(population, self.survival) if self.survival else None
        random = np.random.default_rng(self.seed)
        groups = self._groups(population.lanes, particles)
        if self.has_a_drawn_start:  # or else a conserved total would keep the two of a pair apart
            population.reorder(np.arange(population.lanes) // (2 * particles) * (2 * particles))
        before = None
        for stretch, delays in enumerate(self.delays):
            events_before = population.known[EVENTS.value][:, 0].copy()
            readings = []
            states = []
            for index, stop in enumerate(population.stops_at(self.begin + delays)):
                population.advance(stop)
                if survival:
                    is_alive = survival.living().reshape(-1, particles)
                    if not is_alive.any(axis=1).all():
                        raise _DiedOutError
                    survival.replace_the_dead(is_alive, random.random(len(is_alive)))
                readings.append(self._read(population))
                if (index + 1) % (_READINGS // _READINGS_FOR_THE_RATES) == 0:
                    states.append({leaf: value.copy() for leaf, value in population.known.items()})
            values = np.array(readings)
            paths = values.shape[3] // particles
            means = values.reshape(*values.shape[:3], paths, particles).mean(axis=-1)
            lags = _lags_to_forget(means)
            looks_steady = before is not None and not ((lags > _READINGS / 8) | _has_drifted(before, means)).any()
            before = means
            events = population.known[EVENTS.value][:, 0]
            is_late = events.max() > _PATIENCE * self.job.max_events
            if not (looks_steady or is_late):
                continue

            length = delays[-1] / 2
            expected, waits = self.scales.along_paths(population, states, groups)
            event_rate = float((np.bincount(groups, events - events_before) / np.bincount(groups)).max() / length)
            if looks_steady and length >= _MODES_A_STRETCH * expected.time:
                self.low, self.high = np.quantile(values, [0.01, 0.99], axis=(0, 3))[..., None]
                seen = float(lags.max(initial=1)) * (delays[1] - delays[0]) / np.log(1 / _FORGOTTEN)
                first_events = max(float(events.max()) - event_rate * delays[-1], 0)
                name = self._name(int(lags.max(axis=1).argmax()) if lags.size else 0)
                return _Relaxed(stretch, Mode(seen, name), expected, waits, first_events, event_rate)
            needed = 2 * _MODES_A_STUDY * expected.time * event_rate  # a stretch can end at twice the time
            if is_late and needed > self.job.max_events:  # earlier, the rates may be far from those of the long run
                raise out_of_reach(expected, needed, self.job.max_events)
            if self._is_spent(population, delays[-1], expected):
                break
        raise EventLimitError(
            f"The paths are not steady by t = {population.time:.3g}, after "
            f"{population.known[EVENTS.value].max():.2g} events: {self._name(int(lags.max(axis=1).argmax()))} still "
            "remembers its past. The model may grow for ever, keep to separate basins, keep time like a clock, or be "
            "very slow. If it is slow, raise max_events (--max-events). Else give a finite time."
        )

    def _push(self, found: _Relaxed) -> tuple[float, str]:
        """Return how long pushed paths took to come back, or else where they stayed."""
        delays = self.delays[found.stretch]
        ordinary = self.begin + self.delays[found.stretch - 1]
        pushes = self.begin + delays[0] + found.seen.time / 4 * np.arange(_PUSHES + 1)
        looks = pushes[-1] + np.concatenate([delays - delays[-1] / 2, *self.delays[found.stretch :]])
        looks = looks[looks < self.job.horizon]
        program = self._program(np.concatenate([ordinary, pushes, looks]))
        varied = self.job.sweep.table(self.rows.start, max(_PUSHED, len(self.rows)))
        for further in _FURTHER:
            run = functools.partial(self._let_go, (ordinary, pushes, looks), further, found.expected)
            # So far out a rate may be negative or a population explode, which says nothing of real paths.
            with contextlib.suppress(SimulationError):
                return self.host.with_population(self.job, program, varied, self.seed ^ 1, run)
        return 0.0, "counts at which the model fails"

    def _own_ranges(self, population: Population, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As (series, lane)."""
        low = high = None
        for stop in population.stops_at(times):
            population.advance(stop)
            values = self._read(population).reshape(-1, population.lanes)
            low = values if low is None else np.minimum(low, values)
            high = values if high is None else np.maximum(high, values)
        assert low is not None and high is not None
        return low, high

    def _let_go(
        self, times: tuple[np.ndarray, ...], further: int, mode: Mode, population: Population
    ) -> tuple[float, str]:
        ordinary, pushes, looks = times
        shape = self.job.points, population.lanes // self.job.points
        survival = Survival(population, self.survival) if self.survival else None
        # Where paths differ by their row or their start, each has to come back to the range of its own.
        are_alike = not (self.job.sweep.draws or self.has_a_drawn_start)
        ranges = None if are_alike else self._own_ranges(population, ordinary)
        pushing = Pushing(self.job, population, shape, DEPTH, pushes[-1] - pushes[0])
        for stop, (now, then) in zip(population.stops_at(pushes), itertools.pairwise(pushes), strict=False):
            population.advance(stop)
            if survival:
                pushing.weights *= survival.living().reshape(shape)
            pushing.push(then - now)
        low, high = self.low, self.high
        if ranges:
            origins = pushing.origins + shape[1] * np.arange(shape[0])[:, None]
            low, high = (ends[:, origins] for ends in ranges)
        if not self.job.network.waits:  # one who waits has a clock, and cannot be made up
            _stretch_out(population, pushing, pushing.origins * (not are_alike), further)
        was_below, was_above = np.zeros((2, len(low), *shape), bool)
        is_away = np.ones(population.lanes, bool)
        for look, stop in enumerate(population.stops_at(looks)):
            population.advance(stop)
            values = self._read(population)
            was_below |= values <= high
            was_above |= values >= low
            is_away &= ~(was_below & was_above).all(axis=0).ravel()
            if survival:
                is_away &= survival.living()
            if not is_away.any():
                return population.time - pushes[-1], ""
            if self._is_spent(population, population.time - pushes[-1], mode):
                break
            if look == _READINGS:
                followed = pushing.random.permutation(np.flatnonzero(is_away))[:_FOLLOWED]
                is_away &= np.isin(np.arange(len(is_away)), followed)
            population.halt(~is_away)
        lane = int(is_away.argmax())
        stayed = np.flatnonzero(~(was_below & was_above).reshape(len(low), -1)[:, lane])
        stray = values.reshape(len(values), -1)[:, lane]
        return 0.0, ", ".join(f"{self._name(series)} = {stray[series]:g}" for series in stayed[:4].tolist())


def _stretch_out(population: Population, pushing: Pushing, families: np.ndarray, further: int) -> None:
    """Move every other path so many times as far from the likeliest one of its family, if counts allow.

    Paths of a family have the same parameters and totals, so a difference of their counts breaks no conservation law.
    """
    counts = population.state.counts[: len(population.network.species)]
    are_akin = families[:, :, None] == families[:, None, :]
    likeliest = np.where(are_akin, pushing.weights[:, None], -1).argmax(axis=2)
    centres = counts[:, :, (likeliest + pushing.shape[1] * np.arange(len(likeliest))[:, None]).ravel()]
    far = centres + further * (counts - centres)
    # A count of 0 can be a trap that no real path reaches, so the move must not empty any.
    is_moved = ((far > 0) | (far == counts)).all(axis=(0, 1)) & (np.arange(population.lanes) % 2 == 1)
    counts[:, :, is_moved] = far[:, :, is_moved]


def _lags_to_forget(means: np.ndarray) -> np.ndarray:
    """From (reading, series, point, path) to the readings, by (series, point), after which a pair has forgotten."""
    gaps = means[..., 0::2] - means[..., 1::2]
    products = np.array([(gaps[lag:] * gaps[: _READINGS - lag]).mean(axis=(0, 3)) for lag in range(_READINGS // 2)])
    remembers = products > _FORGOTTEN * products[0]
    # An oscillation passes through 0 and comes back. In a series that is mostly still, chance can look like that.
    is_lively = (gaps != 0).mean(axis=(0, 3)) > 0.5
    rings = (np.abs(products[_READINGS // 8 + 1 :]) > _RINGING * products[0]).any(axis=0) & is_lively
    return np.asarray(np.where(remembers.all(axis=0) | rings, _READINGS, remembers.argmin(axis=0)).clip(1))


def _has_drifted(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """By (series, point). Paths that keep in step swing together, and readings catch that by chance."""
    changes = after.mean(axis=0) - before.mean(axis=0)
    of_the_paths = changes.std(axis=-1) / np.sqrt(changes.shape[-1])
    swings = np.median(np.abs(np.diff(after.mean(axis=-1), axis=0)), axis=0) / np.sqrt(_READINGS)
    # Among many series, one is further out by chance.
    errors = math.sqrt(_DRIFT**2 + 2 * math.log(max(of_the_paths.size, 1)))
    allowed = errors * np.maximum(of_the_paths, swings) + 1e-12 * np.abs(after).max(axis=(0, 3))
    return np.asarray(np.abs(changes.mean(axis=-1)) > allowed)


def study_mixing(job: Job, host: Host, survival: str | None) -> Mixing:
    """Refuse a model whose slowest mode is out of reach."""
    scales = Scales(job)
    if not (scales.influence.counts or job.network.events):  # nothing that the quantities read can change
        return Mixing((), Mode(scales.shortest, "its first events"), 0, 0)
    size = scales.drift.size
    values_a_row = job.points * size * (size if scales.can_forecast else 2 * _READINGS)
    at_a_time = int(np.clip(_MOST_VALUES // values_a_row, 1 if scales.can_forecast else _PAIRS, _MOST_ROWS))
    rows = range(max(job.sweep.draws, 1))
    parts = [_Study(job, host, survival, scales, rows[first : first + at_a_time]).run() for first in rows[::at_a_time]]
    mixing = slowest_of(parts)
    events = mixing.events_by(mixing.burn_in(FIRST_LEVEL) + SHORTEST_WINDOW * mixing.relaxation + mixing.spread)
    if not (events <= USABLE_EVENTS * job.max_events or mixing.strays):
        raise out_of_reach(mixing.mode, events / USABLE_EVENTS, job.max_events)
    return mixing
