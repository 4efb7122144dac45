"""The option of the long run: averages along exact paths, with two biases to bound.

What is left of the start falls with the burn-in, as the model's own time scales say (`long_run/mixing.py`). Given
survival, the other bias falls with the number of particles, and runs with ever more measure it
(`long_run/particles.py`).

A rare, short and strong state can be missing from a whole sample. The error bar allows for it by the search for tails,
and by a linear model's rates (`long_run/rare_firings.py`). If neither has told of the tails, the error has no bound.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from ..._ensemble.host import OutOfTimeError
from ..._ensemble.job import Job
from ..._ensemble.populations.long_run import LongRun
from ..._expressions import Op, contains
from ..._program.program import EventLimitError
from ..accuracy import tails
from ..accuracy.sample import FEWEST_REPLICATES, Tails
from ..cost import work
from ..cost.optimum import Choice
from ..long_run import particles as fleming_viot
from ..long_run.drift import is_linear
from ..long_run.memory import FIRST_LEVEL, SHORTEST_SPAN, USABLE_EVENTS, Mixing
from ..long_run.mixing import study_mixing
from ..long_run.rare_firings import deviations_from_rates
from ..question import ANY_ERROR
from .choosing import Measurement
from .exact import Exact
from .option import Goal
from .trials import Trial

# Shares of the target. A longer burn-in is cheap, and more particles are dear.
_FOR_THE_START = 0.1
_FOR_THE_PARTICLES = 0.6
_SHARPER = 4  # times, that more replicates may make the runs that measure the bias of the particles
_WITH_ROOM = 0.8  # of its share, that the bound must then be hoped to be; at the share itself, that might never end
_MOST_FOR_BOTH = 0.85  # the rest then takes 44 times the paths that the whole target would
_WINDOW = 3  # times the burn-in, which then takes a quarter of the work
_READINGS_A_RELAXATION = 1.5  # denser ones would lower the slowest mode's variance by under 4 %
_EVENTS_A_READING = 1024  # that hide its cost. More readings then average out the fast modes for nothing.
_OPENINGS = 127  # times at which windows begin; a prime, so that they fall evenly over a cycle
_ROUNDING = 1e-12  # of an integral over some millions of events, beside its value
_MOST_READINGS = 512
_MOST_READINGS_OF_A_CLOCK = 8191
_MOST_PARTICLES = 2**14
# The least time of the search for tails, which needs no more than a state like the long run's.
_SEARCHED_RELAXATIONS = 3
_FADED = 1e-6  # of a firing's effect, after which it is followed no further


class Steady(Exact):
    def __post_init__(self) -> None:
        super().__post_init__()
        self._levels: list[Trial] = []  # with ever more particles
        self._single_readings = Tails.none(self.question.entries)
        self._are_tails_unknown = bool(self.question.is_wanted.any())
        self._shortfalls: list[str] = []
        self._burn_in = self._window = 0.0  # as they were asked of the scheme, which rounds them up

    @property
    def mixing(self) -> Mixing:
        findings = self.runner.findings
        if findings.mixing is None:
            findings.mixing = study_mixing(self.question.job, self.runner.host, self.question.survival)
        return findings.mixing

    @property
    def scheme(self) -> LongRun:
        assert isinstance(self.job.scheme, LongRun)
        return self.job.scheme

    def _job_with(self, burn_in: float, window: float, particles: int) -> Job:
        mixing = self.mixing
        job = self.question.job
        integrates = bool(job.network.waits) and not any(contains(root, Op.DRAW) for root in job.roots)
        gap = mixing.relaxation / _READINGS_A_RELAXATION
        if particles > 1:
            gap = min(gap / 2, mixing.longest_gap, mixing.cycle / 4 or math.inf)
        elif integrates and mixing.cycle:
            gap = min(gap, mixing.spread / _OPENINGS)
            gap = max(gap, mixing.spread / _MOST_READINGS)
        else:
            gap = max(min(gap, _EVENTS_A_READING / max(mixing.event_rate, 1e-300)), window / _MOST_READINGS)
            if mixing.cycle:  # a quantity with a draw has no integral, so it is read at many times of the cycle
                gap = max(min(gap, mixing.spread / _OPENINGS), window / _MOST_READINGS_OF_A_CLOCK)
        scheme = LongRun(
            particles=particles,
            gap=gap,
            first=math.ceil(burn_in / gap),
            readings=math.ceil(window / gap),
            begin=job.sweep.start.latest if job.sweep.start else 0.0,
            survival=self.question.survival,
            integrates=integrates,
            spread=math.ceil(mixing.spread / gap),
        )
        if integrates:
            job = job.but(quantities={name: f"integral({text})" for name, text in job.quantities.items()})
        return job.but(scheme=scheme)

    def _try(self, burn_in: float, window: float, particles: int) -> None:
        """Run the first replicates of a scheme, which becomes this option's only once they are done."""
        job = self._job_with(burn_in, window, particles)
        head = Trial(self.runner, job).extend(FEWEST_REPLICATES)
        self.head = head
        self.job = job
        self._price(head, head.events)
        self._burn_in = burn_in
        self._window = window
        self._levels = [*(level for level in self._levels if level.job.particles < particles), head]
        self._scale_the_tails()
        assert self.cost is not None
        head.extend(self.runner.fewest_paths(self.cost.a_path, head.n))

    def _longest_window(self, burn_in: float) -> float:
        """That is of any use, and that `max_events` allows."""
        allowed = self.mixing.longest_path(self.job.max_events) - burn_in - self.mixing.spread
        return max(min(max(_WINDOW * burn_in, self.mixing.spread), allowed), self._shortest_window)

    @property
    def _shortest_window(self) -> float:
        return SHORTEST_SPAN * self.mixing.relaxation

    @property
    def _stretches(self) -> float:
        """The independent values of the slowest mode that one replicate is worth."""
        return max(self.scheme.particles * self._window / (2 * self.mixing.relaxation), 1)

    def measurements(self, goal: Goal | None, offer: Choice | None, best_seconds: float) -> Iterator[Measurement]:
        if self.cost is None:
            yield Measurement(0, 0, self.probe)

    def probe(self) -> None:
        mixing = self.mixing
        burn_in = mixing.burn_in(FIRST_LEVEL)
        least_events = mixing.events_by(burn_in + self._shortest_window)
        if least_events * work.SECONDS_A_UNIT > self.runner.supervisor.time_left:  # not even one path would finish
            raise OutOfTimeError
        lanes = FEWEST_REPLICATES * mixing.particles * self.job.points
        affordable = work.LEAST_WORK / lanes / max(mixing.event_rate, 1e-300)
        window = min(max(affordable, self._shortest_window), self._longest_window(burn_in))
        self._try(burn_in, window, mixing.particles)
        if mixing.particles > 1:
            self._try(burn_in, window, fleming_viot.GROWTH * mixing.particles)
        if self.question.is_wanted.any():
            self._tails_from_rates()
            with contextlib.suppress(
                EventLimitError
            ):  # a rare state outlasts `max_events`, so the search is unfinished
                self._search()

    def _tails_from_rates(self) -> None:
        job = self.question.job
        if not self.mixing.is_linear:
            return
        by_band = deviations_from_rates(job, self.runner.host, self.mixing.burn_in(_FADED))
        if by_band is None:
            return
        # Either side of the mean gives the same error bar.
        self._single_readings.deviations[:, 1] = np.transpose([self.question.either(band) for band in by_band.T])
        self._scale_the_tails()
        if all(map(is_linear, job.roots)) and not job.network.draws:  # the rates know only the mean of a draw
            self._are_tails_unknown = False

    def _search(self) -> None:
        """A replicate meets a rare stretch so many times more often than a single reading, and shows so much less."""
        span = max(self.mixing.burn_in(1), _SEARCHED_RELAXATIONS * self.mixing.relaxation)
        job = self.question.job.but(times=np.array([self.scheme.begin + span]), is_steady=False)
        # The search gives up in silence at the question's own limit on events, and raises at a lower one.
        job = job.but(max_events=USABLE_EVENTS * job.max_events)
        path_work = self._path_work / self.scheme.particles * span / (self._burn_in + self._window)
        particles = tails.particles_for(job, self.runner.host.program(job), 4 * path_work)
        found = tails.Searched(Tails.none(self.question.entries))
        tails.search(self.question, job, self.runner.host, particles, found, job.duration)
        deviations = np.maximum(found.tails.deviations, self._single_readings.deviations)
        self._single_readings = found.tails._replace(deviations=deviations)
        self._are_tails_unknown = False
        self.searched.particles = found.particles
        self.searched.work = work.LEAST_WORK
        self._scale_the_tails()

    def _scale_the_tails(self) -> None:
        found = self._single_readings
        stretches = self._stretches
        bands = found.deviations.shape[-1]
        deviations = found.deviations[..., np.minimum(np.arange(bands) + int(math.log2(stretches)), bands - 1)]
        self.searched.tails = Tails(deviations / stretches, found.unseen / stretches, deviations / stretches)

    @property
    def _scatter(self) -> np.ndarray:
        """The standard deviation of a single reading along the slowest mode, for both arms of any baseline."""
        assert self.head is not None
        sample = self.head.sample(self.searched.tails)
        of_a_replicate = 2 * self.question.either(sample.spread) if self.job.sweep.paired else sample.sigma
        return of_a_replicate * math.sqrt(self._stretches)

    def _start_bias(self) -> np.ndarray:
        return self._scatter * self.mixing.left_within(self._burn_in, self._window)

    def _particle_levels(self) -> list[fleming_viot.ParticleLevel]:
        samples = [level.sample(self.searched.tails) for level in self._levels]
        z = max(self.question.z, 1)
        return [fleming_viot.ParticleLevel(sample.value, z * sample.sigma / np.sqrt(sample.n)) for sample in samples]

    def _particle_bias(self) -> np.ndarray:
        if len(self._levels) > 1:
            return np.asarray(fleming_viot.bounds_by_level(self._particle_levels()).min(axis=0))
        return np.full(self.question.entries, np.inf if self.scheme.particles > 1 else 0)

    @property
    def bias(self) -> np.ndarray:
        assert self.head is not None
        rounding = _ROUNDING * np.abs(self.head.sample(self.searched.tails).value) * self.scheme.integrates
        return self._start_bias() + self._particle_bias() + rounding

    @property
    def _has_no_bound(self) -> bool:
        return bool(self.mixing.second_basin) or self._are_tails_unknown

    def offer(self, goal: Goal) -> Choice | None:
        """Until `confirm` has made the biases small, they count as if it had."""
        if self.head is None:
            return None
        bias = self.bias
        if self._has_no_bound or self._shortfalls:  # no number of paths would meet the target
            left = np.full(len(bias), ANY_ERROR) if self._has_no_bound else np.maximum(bias, goal.target)
        else:
            left = goal.target - np.minimum(bias, _MOST_FOR_BOTH * goal.target)
        offer = super().offer(goal._replace(target=left))
        return offer and offer._replace(bias=bias + (np.inf if self._has_no_bound else 0))

    def confirm(self, goal: Goal, offer: Choice) -> bool:
        if self._has_no_bound or self._shortfalls:
            return True
        if self._lengthen(goal, offer) or self._measure_the_particles(goal):
            return False
        if (self.bias > _MOST_FOR_BOTH * goal.target).any():
            self._shortfalls = [self._why_the_bias_stays(goal)]
        return not self._shortfalls

    def _why_the_bias_stays(self, goal: Goal) -> str:
        if (self._particle_bias() > _FOR_THE_PARTICLES * goal.target).any():
            return (
                "The bias of the law given survival falls too slowly with the number of particles for this error, and "
                f"{self.scheme.particles:,} are the most that are run. Ask for a larger error."
            )
        return (
            f"max_events cuts the burn-in too short for this error: the slowest mode, in {self.mixing.mode.name}, has "
            "not relaxed enough. Raise max_events (--max-events)."
        )

    def _lengthen(self, goal: Goal, offer: Choice) -> bool:
        """The burn-in, if its bias is too large; or the window, if that would save many replicates their burn-in."""
        mixing = self.mixing
        burn_in = self._burn_in
        excess = float((self._start_bias() / (_FOR_THE_START * goal.target)).max())
        if excess > 2:
            longest = mixing.longest_path(self.job.max_events) - self._shortest_window - mixing.spread
            level = mixing.left_within(burn_in, 0) / excess
            burn_in = max(min(mixing.burn_in(level), longest), burn_in)
        window = self._longest_window(burn_in)
        assert self.head is not None
        growth = offer.n / self.head.n  # of the run, beside its first replicates
        is_worth_a_window = self.scheme.particles == 1 and growth > 8 and window > 2 * self._window
        if burn_in <= 1.01 * self._burn_in and not is_worth_a_window:
            return False
        self._try(burn_in, min(window, self._window * max(growth, 1)), self.scheme.particles)
        return True

    def _measure_the_particles(self, goal: Goal) -> bool:
        """If their bias may be too large: by more replicates where noise blurs it, and else by more particles."""
        excess = self._particle_bias() / (_FOR_THE_PARTICLES * goal.target)
        if not (excess > 1).any():
            return False
        if len(self._levels) > 1:
            entry = int(excess.argmax())
            levels = self._particle_levels()
            hoped = fleming_viot.bounds_by_level([x._replace(error=x.error / _SHARPER) for x in levels])[:, entry]
            if hoped.min() < _WITH_ROOM * _FOR_THE_PARTICLES * goal.target[entry]:
                noisier = max(int(hoped.argmin()), -1, key=lambda index: levels[index].error[entry])
                self._levels[noisier].extend(3 * self._levels[noisier].n)
                return True
        if self.scheme.particles >= _MOST_PARTICLES:
            return False
        window = max(self._window / 2, self._burn_in)  # so many particles need less of it
        self._try(self._burn_in, min(window, self._window), fleming_viot.GROWTH * self.scheme.particles)
        return True

    @property
    def shortfalls(self) -> list[str]:
        return self._shortfalls

    @property
    def doubts(self) -> list[str]:
        if not (self.head and self._has_no_bound):
            return []
        if not self.mixing.second_basin:
            return [
                "The search for rare states did not finish, and one that no path met may carry much of the mean. So "
                "the error has no bound. Raise max_time (--max-time) or max_events (--max-events)."
            ]
        return [
            f"The model seems to have a second basin: paths that were pushed to {self.mixing.second_basin} did not "
            "come back. The value is that of the basin that the paths began in, and the true long run may be far off. "
            "If that is extinction, ask given survival, as in expected(I | I > 0). If they come back slowly, raise "
            "max_events. Else give a finite time."
        ]
