"""How long a model takes to forget its start, and whether it may have a second basin.

For a linear model the rates say all of that (`forecast.py`). For any other, pairs of paths run through ever longer
stretches of time. The two of a pair share their parameters and their start, so their difference has a mean of 0, and
its autocorrelation shows how fast they forget. A stretch will do once it is many such times long, has the same means as
the one before, and is also long beside the slowest mode of the rates (`scales.py`), which may not have moved yet.
No stretch will do while a mode has a speed that neither the rates nor the paths have shown (`unseen.py`).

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
from .memory import FIRST_LEVEL, SHORTEST_SPAN, USABLE_EVENTS, Memory, Mixing, out_of_reach, slowest_of
from .modes import Mode
from .scales import PAIRS, READINGS, OfWaits, Scales

# The rarest chance that the splitting aims for.
DEPTH = 1e-20
# The readings of a stretch over which the Jacobian is averaged.
_READINGS_FOR_THE_RATES = 8
# An autocorrelation that is three standard errors above 0. It takes 1.6 relaxation times.
_FORGOTTEN = 0.2
# One that is eight of them from 0, at a long lag.
_RINGING = 0.5
# Standard errors between two means; chance gives that once in 15,000.
_DRIFT = 4.0
# What that test could have missed, in standard deviations.
_LEFT_WHEN_STEADY = 0.25
# That is taken to fall by e in so many times the measured relaxation time, which is rough.
_SLOWER = 2
# Relaxation times of the rates' slowest mode in a stretch. Any drift along it then shows between two stretches.
_MODES_A_STRETCH = 4
# Likewise, before paths that are not steady, or do not come back, are given up.
_MODES_A_STUDY = 32
# Each stretch is as long as all before it.
_MOST_STRETCHES = 56
# Particles of a group, where paths die.
_FEWEST_SURVIVORS = 16
_MOST_SURVIVORS = 1024
# Particles that are split toward the tails (or one for each row), and the times that they are.
_PUSHED = 256
_PUSHES = 64
# So many of those that are still away after one stretch are followed, since they may stay away for long.
_FOLLOWED = 32
# Times as far as the splitting got: starts for a basin behind a higher barrier.
_FURTHER = (16, 4, 1)
# The share of `max_events` for each path. With the default, giving up takes about a second.
_EVENT_BUDGET = 1 / 256


class _DiedOutError(Exception):
    """A group has nobody left."""


class _Range(NamedTuple):
    """Of ordinary paths, as (series, point, lane of the point), or what broadcasts to that."""

    low: np.ndarray
    high: np.ndarray


class _PushTimes(NamedTuple):
    ordinary: np.ndarray  # at which each path's own range is read
    pushes: np.ndarray
    checks: np.ndarray  # of whether the paths are back


class _Return(NamedTuple):
    """Of paths from the tails."""

    time: float = 0.0  # that the last of them took, if all came back
    second_basin: str | None = None  # or else where one stayed


class _Relaxed(NamedTuple):
    stretch: int  # the number of the one that will do
    seen: Mode  # the slowest in the paths
    expected: Mode  # the slowest in the rates
    waits: OfWaits
    first_events: float
    event_rate: float
    usual: _Range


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
        self.delays = lengths[:, None] * (1 + np.arange(1, READINGS + 1) / READINGS)
        self.job = job.but(times=np.array([self.begin + 2 * lengths[-1]]), is_steady=False)
        self.gaps = [gap for gap in gaps_in(job.network, job.roots) if not contains(gap, *BOOLEAN, Op.DRAW)]
        self.has_a_drawn_start = not job.sweep.start and any(contains(x, Op.DRAW) for x in job.network.initial.values())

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
        count = influence.counts[index]
        if count.op != Op.SPECIES:
            return str(count.value)
        drift = self.scales.drift
        return drift.name_of(int(drift.places_of(count.value)[cells[place]]))

    def _is_spent(self, population: Population, time: float, mode: Mode) -> bool:
        return time > _MODES_A_STUDY * mode.time and bool(population.is_out_of_patience(_EVENT_BUDGET).any())

    def _at_the_start(self, population: Population) -> tuple[Mixing | None, float]:
        """Return any forecast, and how long the clocks of a start run on."""
        held = max(self.scales.clocks_end(population) - self.begin, 0) if self.job.sweep.start else 0.0
        if self.survival or not self.scales.can_forecast:
            return None, held
        return self.scales.forecast(population), held

    def run(self) -> Mixing:
        paths = max(len(self.rows), PAIRS) if self.has_a_drawn_start else len(self.rows)
        varied = self.job.sweep.table(self.rows.start, paths)
        program = self._program(np.empty(0))
        mixing, held = self.host.with_population(self.job, program, varied, self.seed, self._at_the_start)
        mixing = mixing or self._from_paths()
        return mixing._replace(memories=tuple(x._replace(times=x.times + held) for x in mixing.memories))

    def _from_paths(self) -> Mixing:
        found, particles = self._relax_with_enough_particles()
        delays = self.delays[found.stretch]
        back = _Return() if self.scales.drift.is_linear else self._push(found)
        # The last of some hundreds, from far out, takes up to sixteen relaxation times to come back.
        mode = max(found.seen, found.expected, Mode(back.time / 16, "the return from the tails"))
        memory = Memory.exponential(max(delays[-1] / 2, back.time), _LEFT_WHEN_STEADY, _SLOWER * mode.time)
        return Mixing(
            memories=(memory, *found.waits.memories),
            mode=mode,
            first_events=found.first_events,
            event_rate=found.event_rate,
            cycle=found.waits.cycle,
            particles=particles,
            longest_gap=delays[1] - delays[0],
            second_basin=back.second_basin,
            is_linear=self.scales.drift.is_linear,
        )

    def _relax_with_enough_particles(self) -> tuple[_Relaxed, int]:
        program = self._program(self.begin + self.delays)
        table = self.job.sweep.table(self.rows.start, max(len(self.rows), PAIRS))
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
        unseen = None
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
                if (index + 1) % (READINGS // _READINGS_FOR_THE_RATES) == 0:
                    states.append({leaf: value.copy() for leaf, value in population.known.items()})
            values = np.array(readings)
            paths = values.shape[3] // particles
            means = values.reshape(*values.shape[:3], paths, particles).mean(axis=-1)
            lags = _lags_to_forget(means)
            looks_steady = before is not None and not ((lags > READINGS / 8) | _has_drifted(before, means)).any()
            before = means
            events = population.known[EVENTS.value][:, 0]
            is_late = events.max() > _EVENT_BUDGET * self.job.max_events
            if not (looks_steady or is_late):
                continue

            length = delays[-1] / 2
            expected, waits, unseen = self.scales.along_paths(population, states, groups)
            event_rate = float((np.bincount(groups, events - events_before) / np.bincount(groups)).max() / length)
            if looks_steady and not unseen and length >= _MODES_A_STRETCH * expected.time:
                usual = _Range(*np.quantile(values, [0.01, 0.99], axis=(0, 3))[..., None])
                seen = float(lags.max(initial=1)) * (delays[1] - delays[0]) / np.log(1 / _FORGOTTEN)
                first_events = max(float(events.max()) - event_rate * delays[-1], 0)
                name = self._name(int(lags.max(axis=1).argmax()) if lags.size else 0)
                return _Relaxed(stretch, Mode(seen, name), expected, waits, first_events, event_rate, usual)
            needed = 2 * _MODES_A_STUDY * expected.time * event_rate  # a stretch can end at twice the time
            if is_late and needed > self.job.max_events:  # earlier, the rates may be far from those of the long run
                raise out_of_reach(expected, needed, self.job.max_events)
            if self._is_spent(population, delays[-1], expected):
                break
        if unseen:
            raise EventLimitError(
                f"The long run is out of reach. The mode in {unseen} can change, but no path had changed it by "
                f"t = {population.time:.3g}, so its speed is unknown. Give a finite time, or raise max_events "
                "(--max-events)."
            )
        raise EventLimitError(
            f"The paths are not steady by t = {population.time:.3g}, after "
            f"{population.known[EVENTS.value].max():.2g} events: {self._name(int(lags.max(axis=1).argmax()))} still "
            "remembers its past. The model may grow for ever, keep to separate basins, keep time like a clock, or be "
            "very slow. If it is slow, raise max_events (--max-events). Else give a finite time."
        )

    def _push(self, found: _Relaxed) -> _Return:
        delays = self.delays[found.stretch]
        ordinary = self.begin + self.delays[found.stretch - 1]
        pushes = self.begin + delays[0] + found.seen.time / 4 * np.arange(_PUSHES + 1)
        checks = pushes[-1] + np.concatenate([delays - delays[-1] / 2, *self.delays[found.stretch :]])
        times = _PushTimes(ordinary, pushes, checks[checks < self.job.horizon])
        program = self._program(np.concatenate(times))
        varied = self.job.sweep.table(self.rows.start, max(_PUSHED, len(self.rows)))
        for further in _FURTHER:
            run = functools.partial(self._push_and_let_go, times, further, found)
            # So far out a rate may be negative or a population explode, which says nothing of real paths.
            with contextlib.suppress(SimulationError):
                return self.host.with_population(self.job, program, varied, self.seed ^ 1, run)
        return _Return(second_basin="counts at which the model fails")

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

    def _push_and_let_go(self, times: _PushTimes, further: int, found: _Relaxed, population: Population) -> _Return:
        survival = Survival(population, self.survival) if self.survival else None
        home = self._push_out(population, survival, times, further, found.usual)
        return self._let_go(population, survival, times, home, found.expected)

    def _push_out(
        self, population: Population, survival: Survival | None, times: _PushTimes, further: int, usual: _Range
    ) -> _Range:
        """Take the paths far into the tails. Return the range that each has to come back to."""
        shape = self.job.points, population.lanes // self.job.points
        pushes = times.pushes
        # Where paths differ by their row or their start, each has to come back to the range of its own.
        are_alike = not (self.job.sweep.draws or self.has_a_drawn_start)
        own_ranges = None if are_alike else self._own_ranges(population, times.ordinary)
        pushing = Pushing(self.job, population, shape, DEPTH, pushes[-1] - pushes[0])
        for stop, (now, then) in zip(population.stops_at(pushes), itertools.pairwise(pushes), strict=False):
            population.advance(stop)
            if survival:
                pushing.weights *= survival.living().reshape(shape)
            pushing.push(then - now)
        if not self.job.network.waits:  # one who waits has a clock, and cannot be made up
            families = np.zeros(shape, int) if are_alike else pushing.origins
            _stretch_out(population, pushing, families, further)
        if own_ranges is None:
            return usual
        origins = pushing.origins + shape[1] * np.arange(shape[0])[:, None]
        return _Range(*(ends[:, origins] for ends in own_ranges))

    def _let_go(
        self, population: Population, survival: Survival | None, times: _PushTimes, home: _Range, mode: Mode
    ) -> _Return:
        """A series is back once it has been within its range, or has crossed that between two checks."""
        random = np.random.default_rng(self.seed)
        shape = len(home.low), self.job.points, population.lanes // self.job.points
        always_too_high = np.ones(shape, bool)
        always_too_low = np.ones(shape, bool)
        is_away = np.ones(population.lanes, bool)
        for check, stop in enumerate(population.stops_at(times.checks)):
            population.advance(stop)
            elapsed = population.time - times.pushes[-1]
            values = self._read(population)
            always_too_high &= values > home.high
            always_too_low &= values < home.low
            has_stayed = (always_too_high | always_too_low).reshape(len(values), -1)
            is_away &= has_stayed.any(axis=0)
            if survival:
                is_away &= survival.living()
            if not is_away.any():
                return _Return(time=elapsed)
            if self._is_spent(population, elapsed, mode):
                break
            if check == READINGS:
                followed = random.permutation(np.flatnonzero(is_away))[:_FOLLOWED]
                is_away &= np.isin(np.arange(len(is_away)), followed)
            population.halt(~is_away)
        lane = int(is_away.argmax())
        last = values.reshape(len(values), -1)[:, lane]
        named = np.flatnonzero(has_stayed[:, lane])[:4].tolist()
        return _Return(second_basin=", ".join(f"{self._name(series)} = {last[series]:g}" for series in named))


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
    products = np.array([(gaps[lag:] * gaps[: READINGS - lag]).mean(axis=(0, 3)) for lag in range(READINGS // 2)])
    remembers = products > _FORGOTTEN * products[0]
    # An oscillation passes through 0 and comes back. In a series that is mostly still, chance can look like that.
    is_lively = (gaps != 0).mean(axis=(0, 3)) > 0.5
    rings = (np.abs(products[READINGS // 8 + 1 :]) > _RINGING * products[0]).any(axis=0) & is_lively
    return np.asarray(np.where(remembers.all(axis=0) | rings, READINGS, remembers.argmin(axis=0)).clip(1))


def _has_drifted(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """By (series, point). Paths that keep in step swing together, and readings catch that by chance."""
    changes = after.mean(axis=0) - before.mean(axis=0)
    of_the_paths = changes.std(axis=-1) / np.sqrt(changes.shape[-1])
    swings = np.median(np.abs(np.diff(after.mean(axis=-1), axis=0)), axis=0) / np.sqrt(READINGS)
    # Among many series, one is further out by chance.
    errors = math.sqrt(_DRIFT**2 + 2 * math.log(max(of_the_paths.size, 1)))
    allowed = errors * np.maximum(of_the_paths, swings) + 1e-12 * np.abs(after).max(axis=(0, 3))
    return np.asarray(np.abs(changes.mean(axis=-1)) > allowed)


def study_mixing(job: Job, host: Host, survival: str | None) -> Mixing:
    """Refuse a model whose slowest mode is out of reach."""
    scales = Scales(job)
    if not (scales.influence.counts or job.network.events):  # nothing that the quantities read can change
        return Mixing((), scales.first_events, 0, 0)
    parts = [_Study(job, host, survival, scales, rows).run() for rows in scales.parts_of_the_table]
    mixing = slowest_of(parts)
    events = mixing.events_by(mixing.burn_in(FIRST_LEVEL) + SHORTEST_SPAN * mixing.relaxation + mixing.spread)
    if not (events <= USABLE_EVENTS * job.max_events or mixing.second_basin):
        raise out_of_reach(mixing.mode, events / USABLE_EVENTS, job.max_events)
    return mixing
