"""The option of splitting, for a mean that rare paths carry.

Its pilot first pushes paths into all tails, with ever more pauses, until some reach the outcome. From those it learns a
first scheme, and runs that to learn a better one. The run is then independent replicates, whose scatter is the error.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from ..._ensemble.host import OutOfTimeError
from ..._ensemble.job import Job
from ..._ensemble.populations.population import Population
from ..._ensemble.populations.scores import score_values
from ..._ensemble.populations.splitting import Grids, Pause, Splitting, possible_scores
from ..._errors import SimulationError
from ..._expressions import Op, contains
from ..._files import digest
from ..accuracy import promise
from ..accuracy.pushes import Pushing
from ..accuracy.sample import FEWEST_REPLICATES, Sample
from ..cost import work
from ..cost.optimum import Choice
from ..wording import SPLITTING
from .choosing import ODDS_AGAINST, Measurement
from .exact import Exact
from .option import Goal
from .trials import Trial

_RARE = 100  # the kurtosis, about 1 / the chance, below which plain paths do as well: a pause costs 100 events
_PARTICLES, _MOST_LANES = 4096, 2**16  # of the pilot, at each point and at all together
_FEWEST_IN_A_PILOT = 512  # at each point; fewer would leave half of a grid empty
_FEWEST_PARTICLES, _MOST_PARTICLES = 2048, 2**14  # of a replicate; fewer leave gaps in the tails that it explores
_EXPLORING_PAUSES = (128, 512)  # the second is tried if the first reaches nothing
_DEPTH = 1e-30  # the rarest chance that is looked for
_MOST_CANDIDATES = 12  # scores whose values the first search notes
_LESSONS = 2  # runs that improve the scheme. The first is guided by only a few paths that got there.
_USUAL_PAUSES = 128  # of a learned scheme, on the families of benchmarks/questions.py
_AN_EVENT = 2  # units of work, for a small model
_FINEST = 0.02  # of its own size: a column with a finer target counts no more than that, so that none is starved
_MOST_FORCED = 0.05  # of the answer. A rare firing that has no part in it is in up to 64 / `_PARTICLES` of the paths.
_MOST_NOTED = 2**27  # values that the pilot keeps in memory: a gigabyte


def looks_rare(sample: Sample) -> np.ndarray:
    """By entry: whether a few of the paths carry the variance, or none does."""
    return np.asarray((sample.kurtosis > np.minimum(_RARE, sample.n / 4)) | (sample.sigma == 0))


class Rare(Exact):
    def __post_init__(self) -> None:
        super().__post_init__()
        self.is_tried, self.note, self._most_events = False, "", math.inf
        self.exact_steps: str | None = None  # the method of the plain paths, where one step of it is exact
        self.particles = min(_PARTICLES, _MOST_LANES // self.job.points)
        self.candidates = possible_scores(self.job.network, self.job.roots)[:_MOST_CANDIDATES]
        self._seeds = (int(digest(self.job.seed, "splitting", k)[:16], 16) for k in itertools.count())

    @property
    def name(self) -> str:
        return SPLITTING

    @property
    def trials(self) -> list[Trial]:
        """Its replicates are no sample of plain paths."""
        return []

    @property
    def can_serve(self) -> bool:
        is_sound = self.candidates and self.job.duration and not self.question.of_variance.any()
        return bool(is_sound and self.particles >= _FEWEST_IN_A_PILOT and not self.is_tried)

    def pilot_seconds(self, plain_work: float) -> float:
        """With the first replicates, which are mostly the whole run. `plain_work` is of a path at every point."""
        if self.exact_steps:  # its own paths pay for each event, which that step only counts
            events = self.runner.limit(self.exact_steps).level(1).events
            plain_work = work.path_work(self.job, self.runner.host.program(self.job), events)
        particles = (1 + _LESSONS) * self.particles + FEWEST_REPLICATES * _FEWEST_PARTICLES
        return particles * (self.job.points * _USUAL_PAUSES * work.A_RESAMPLING + plain_work) * work.SECONDS_A_UNIT

    def measurements(self, goal: Goal | None, offer: Choice | None, best_seconds: float) -> Iterator[Measurement]:
        if goal and goal.exact_work and self.can_serve:
            hardest = int(np.argmax(goal.sample.noise(1) / goal.target))
            if not looks_rare(goal.sample)[hardest]:
                return
            seconds = self.pilot_seconds(goal.exact_work)
            paths = goal.sample.paths_for(goal.target, self.question.z)
            if paths.mean() * goal.exact_work * work.SECONDS_A_UNIT > seconds:
                yield Measurement(seconds, 0, functools.partial(self.probe, best_seconds))

    def probe(self, allowed: float = math.inf) -> None:
        """Pushed paths can be far dearer than plain ones, so it gives up after a part of the `allowed` seconds."""
        self.is_tried, a_second = True, 1 / (work.SECONDS_A_UNIT * _AN_EVENT)
        self._most_events = allowed * a_second / (ODDS_AGAINST * (1 + _LESSONS))
        try:
            self.job = self.job.but(scheme=self._learned_scheme())
            self._run_first_replicates()
        except SimulationError as error:  # its own, or that of paths that were pushed to where the model fails
            self.note = str(error)

    def _run_first_replicates(self) -> None:
        """If the time runs out, a few still say more than plain paths could."""
        head = Trial(self.runner, self.job)
        with contextlib.suppress(OutOfTimeError):
            head.extend(FEWEST_REPLICATES)
        if head.n < 2:
            raise OutOfTimeError
        assert isinstance(self.job.scheme, Splitting)
        self._price(head, head.events)
        # Where no pushed path got anywhere, no chance is left but one below the depth to which they were pushed.
        sample, nothing = head.sample(self.searched.tails), self.searched.tails
        self.searched.tails = nothing._replace(unseen=sample.unseen * self.job.scheme.depth * head.n)
        self.head = head

    def _explore(self, count: int) -> tuple[list[Pause], np.ndarray, np.ndarray]:
        """Return what the particles did, the times, and which of them descend from a forced firing at each."""
        job, begin, span = self.job, self.job.sweep.begin, self.runner.span_of(self.job)
        evenly = np.linspace(0, 1, count + 1)
        # Until it is settled a path mostly acts early. At a fixed time the last moments count most.
        times = begin + span * (evenly**2 if job.is_open_ended else evenly * (1 + evenly - evenly**2))
        shape, pauses, forced = (job.points, self.particles), list[Pause](), []

        def run(population: Population) -> None:
            pushing = Pushing(job, population, shape, _DEPTH, span)
            for stop, gap in zip(population.stops_at(times[1:-1]), np.diff(times[1:]), strict=True):
                population.advance(stop)
                is_settled, weights = population.settled().reshape(shape), pushing.weights
                scores = score_values(job.network, self.candidates, population.known, weights.size)
                outputs = population.outputs.reshape(-1, *shape).copy()
                forced.append(pushing.luck < 0)
                pushing.weights = weights * ~is_settled
                pauses.append(Pause(scores.reshape(-1, *shape), weights, is_settled, outputs, pushing.push(gap)))
                population.halt(pushing.weights.ravel() == 0)
                if population.events > self._most_events:
                    raise SimulationError("the paths that it pushed took too many events")
            outputs = population.finish(pushing.weights.ravel() > 0).reshape(-1, *shape).copy()
            forced.append(pushing.luck < 0)
            everyone = np.ones(shape, bool)
            pauses.append(pauses[-1]._replace(weights=pushing.weights, is_settled=everyone, outputs=outputs))

        # This scheme is never run. It gives the program its pauses.
        looking = job.but(scheme=Splitting(1, times[1:-1], (), Grids.empty(0, 0, 0), np.empty(0), 0, True))
        self._with_particles(looking, run)
        return pauses, times, np.array(forced)

    def _with_particles(self, job: Job, run: Callable[[Population], object]) -> None:
        """The pilot's particles all lie in one group, with the rows of any table among them."""
        host, varied = self.runner.host, job.sweep.table(0, self.particles)
        host.with_population(self.question.job, host.program(job), varied, next(self._seeds), run)

    def _fits_in_memory(self, pauses: int) -> bool:
        noted = len(self.candidates) + len(self.job.quantities) + 3
        return pauses * self.particles * self.job.points * noted <= _MOST_NOTED

    def _first_hits(self) -> tuple[list[Pause], np.ndarray, np.ndarray]:
        """Return what the particles did, the times, and the usual values."""
        for count in filter(self._fits_in_memory, _EXPLORING_PAUSES):
            pauses, times, is_forced = self._explore(count)
            usual = promise.usual_values(pauses)
            at_stake = promise.stakes(pauses, usual)
            is_reached = self.question.either((at_stake > 0).ravel()) | self.question.is_certain
            if not at_stake.any() or (self.question.is_relative & ~is_reached).any():
                continue
            lucky = [pause._replace(weights=pause.weights * own) for pause, own in zip(pauses, is_forced, strict=True)]
            if (promise.stakes(lucky, usual) > _MOST_FORCED * at_stake).any():
                raise SimulationError("the outcome can come of one very rare firing, which it cannot bring about")
            return pauses, times, usual
        raise SimulationError(f"no path that was pushed toward chances of {_DEPTH:g} reached the outcome")

    def _learned_scheme(self) -> Splitting:
        pauses, times, usual = self._first_hits()
        at_stake, scores = promise.stakes(pauses, usual), promise.choose_scores(pauses)
        targets = self.question.target((np.abs(usual) + at_stake).ravel()).reshape(usual.shape)
        units = np.maximum(targets, _FINEST * at_stake).clip(1e-300)
        pauses = [pause._replace(scores=pause.scores[list(scores)]) for pause in pauses]
        lessons = [promise.learn(pauses, times, scores, usual, units)]
        while len(lessons) <= _LESSONS and self._fits_in_memory(len(lessons[-1].better_pauses)):
            scheme = promise.at_other_pauses(lessons[-1].scheme, lessons[-1].better_pauses)
            pauses = self._noted_run(scheme)
            if ((promise.stakes(pauses, usual) == 0) & (at_stake > units)).any():  # it has lost its way
                break
            lessons.append(promise.learn(pauses, np.array([times[0], *scheme.pauses, times[-1]]), scores, usual, units))
        # A replicate whose own error is half of its mean is not far from normal. One far path can inflate a variance.
        wanted = np.clip(4 * min(lesson.variance for lesson in lessons), _FEWEST_PARTICLES, _MOST_PARTICLES)
        return dataclasses.replace(lessons[-1].scheme, particles=2 ** math.ceil(math.log2(wanted)))

    def _noted_run(self, scheme: Splitting) -> list[Pause]:
        points, pauses = np.arange(self.job.points), list[Pause]()
        offsets = np.random.default_rng(next(self._seeds)).random((len(points), len(scheme.pauses)))
        run = functools.partial(scheme.run, points=points, offsets=offsets, note=pauses.append)
        self._with_particles(self.job.but(scheme=scheme), run)
        return pauses

    def sample_for(self, goal: Goal) -> Sample:
        assert self.head is not None
        return self.head.sample(self.searched.tails)._replace(fewest=min(self.head.n, FEWEST_REPLICATES))

    def offer(self, goal: Goal) -> Choice | None:
        """Its first replicates can be a good part of the run, and they have been paid for."""
        offer = super().offer(goal)
        if offer is None or self.head is None:
            return None
        return offer._replace(seconds=offer.seconds * max(1 - self.head.n / offer.paths.mean(), 0.01))

    def confirm(self, goal: Goal, offer: Choice) -> bool:
        assert self.head is not None and self.cost is not None
        self.head.extend(self.runner.fewest_paths(self.cost.a_path, self.head.n))
        return True

    @property
    def doubts(self) -> list[str]:
        network = self.job.network
        if not (network.draws or network.bursts or any(contains(wait.duration, Op.DRAW) for wait in network.waits)):
            return []
        return [
            "Splitting cannot vouch for this answer: it pushes the reactions, and not the model's own draws, bursts or "
            "random waits. If one far draw can bring the outcome about, the value is too low. To check it, write those "
            "as reactions or stages, or sweep the drawn values."
        ]
