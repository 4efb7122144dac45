"""Makes a question's control variates: weights from the adjoint, and coefficients from paths of their own."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._ensemble.dispatch import run_paths
from ..._ensemble.engine import PATHS, Piece
from ..._ensemble.host import OutOfTimeError
from ..._ensemble.job import Job
from ..._moments import reduce_paths
from ..._program.instruments import MARTINGALE
from ..._program.instruments.control_weights import BINS, POWERS, Controls, Slots
from ..._program.methods import METHODS
from ..accuracy.sample import FEWEST_CONTROLLED, Sample, sample_of
from ..pilot.trials import Runner
from .adjoint import Adjoint, TooStiffError
from .regression import fit_controls
from .solution import Solution, UnsolvedError

_MOST_WINDOWS, _FEWEST_WINDOWS = 256, 16  # the noise left goes as 1 / windows², so 256 leave 10⁻⁵ of it or so
_MOST_WEIGHTS = 2**24  # 128 MB
_MOST_ENTRIES = 2000  # each has a fit of its own, which takes a millisecond
_MOST_REACTIONS = 200  # more are run from tables, which keep no expected firings
_MOST_EVENTS = 32  # the adjoint's solution compiles each on its own; more make a family, to save just that
_EVALUATIONS_A_SECOND = 400  # of the adjoint's slope, for each second of the plain run: a tenth of it or so
_FEWEST_EVALUATIONS, _MOST_EVALUATIONS = 1000, 30_000  # what a smooth model needs, and what takes some seconds
_MOST_FITTED = 4096  # paths; twelve coefficients are then good to a few percent
_JUMP = 1e-6  # of the run's duration: weights that change within less have jumped, and no firing falls in the jump


class FittedControls(NamedTuple):
    controls: Controls
    sample: Sample  # with them, each path by a fit that left it out
    plain: Sample  # of the same paths

    @property
    def gain(self) -> float:
        """In variance, for the entry that gains least."""
        noisy = self.plain.sigma > 0
        return float(np.min((self.plain.sigma[noisy] / self.sample.sigma[noisy].clip(1e-150)) ** 2, initial=1e30))


def _windows(solution: Solution, times: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Return the edges of the windows.

    Holding a weight through a window leaves a variance of its events times the square of the weight's change. That
    goes as the cube of its length, so half of the windows share out its cube root. Most others follow the noise itself,
    which M dM needs them to.
    """
    lengths = np.diff(times) / (times[-1] - times[0])
    events = np.diff(np.interp(times, solution.times, solution.events())) * (lengths > _JUMP)

    def variance(sizes: np.ndarray) -> np.ndarray:
        return (sizes**2).sum(axis=(1, 4)).reshape(len(events), -1) * events[:, None]

    needs = 0.1 * lengths
    for share, need in ((0.5, np.cbrt(variance(np.diff(weights, axis=0)))), (0.4, variance(weights[1:]))):
        needs += share * (need / need.sum(axis=0).clip(1e-300)).mean(axis=1)  # all observables and points count alike
    running = np.append(0, needs.cumsum())
    edges = np.interp(np.linspace(0, running[-1], count + 1), running, times)
    edges[[0, -1]] = solution.times[[0, -1]]
    return edges


class ControlMaker:
    def __init__(self, runner: Runner, wanted: bool) -> None:
        self.runner, self.question = runner, runner.question
        self.latest: FittedControls | None = None
        self.why_not = "" if wanted else "switched off"
        if wanted and (self.question.job.is_open_ended or self.question.job.is_steady):
            self.why_not = "they need a finite time"
        elif wanted and not self.question.is_continuous.any():
            self.why_not = "they cannot help a condition or a variance"
        self._controls: Controls | None = None

    def hoped_paths(self, sample: Sample, target: np.ndarray) -> float | None:
        """The fewest that a run with controls could need: half of what they left another method, or else none."""
        if self.why_not:
            return None
        if self.latest:
            return float(self.latest.sample.paths_for(target, self.question.z).mean() / 2)
        unhelped = np.where(self.question.is_continuous, np.inf, target)
        return float(sample._replace(fewest=FEWEST_CONTROLLED).paths_for(unhelped, self.question.z).mean())

    def controls(self, plain_seconds: float) -> Controls | None:
        """With the usual coefficients. They are made once, at a cost that is in proportion to the plain run."""
        if self._controls is None and not self.why_not:
            self.why_not = "the time ran out"
            evaluations = np.clip(_EVALUATIONS_A_SECOND * plain_seconds, _FEWEST_EVALUATIONS, _MOST_EVALUATIONS)
            self.why_not = self._make(int(evaluations))
        return self._controls

    def _make(self, most_evaluations: int) -> str:
        """Return why not, if they cannot be made."""
        job = self.question.job
        slots = Slots(len(job.quantities), len(job.network.counted(job.roots)), len(job.network.hops))
        windows = min(_MOST_WINDOWS, _MOST_WEIGHTS // (slots.size * job.network.cells * job.sweep.points))
        if windows < _FEWEST_WINDOWS or self.question.entries > _MOST_ENTRIES or job.network.channels > _MOST_REACTIONS:
            return "the model or the sweep is too large for them"
        if len(job.network.events) > _MOST_EVENTS:
            return "the model has too many events for them"
        limit = self.runner.limit(max(METHODS.values(), key=lambda method: method.order).name)
        with np.errstate(all="ignore"):
            try:
                adjoint = Adjoint(limit, Solution(limit, windows), most_evaluations)
                times, weights = adjoint.solve()
            except UnsolvedError:
                return "the deterministic limit does not settle"
            except TooStiffError:
                return "their weights would take too long to work out"
            if not (weights.any() and np.isfinite(weights).all()):
                return "the answer does not move smoothly with the counts"
            edges = _windows(adjoint.solution, times, weights, windows)
        coefficients = np.zeros((job.sweep.points, slots.observables, POWERS, BINS))
        coefficients[:, :, 0] = 1
        weights = np.ascontiguousarray(weights.transpose(0, 3, 2, 1, 4))
        self._controls = Controls(edges, times, weights, edges[np.arange(1, BINS) * windows // BINS], coefficients)
        return ""


def fit_coefficients(runner: Runner, job: Job, affordable: float) -> FittedControls:
    """On about so many paths of `job`. No ladder or run has those, so none is biased by the fit."""
    assert job.controls is not None
    question, pieces, n = runner.question, list[Piece](), FEWEST_CONTROLLED
    while 2 * n < affordable and n < min(_MOST_FITTED, 2**18 // question.entries):
        n *= 2
    own = runner.trial(runner.trial(job).job).job
    if run_paths(runner.engine, own, 0, n, PATHS, pieces.append, runner.supervisor, "pilot") < n:
        raise OutOfTimeError
    values = np.concatenate([piece.values for piece in pieces], axis=-1)

    count, points = len(question.observables), job.sweep.shown.points
    # In strata only the noise within a row counts, so the fit is to the differences, which are the last time.
    sums = values[-1, runner.engine.program(own).measured[MARTINGALE]][:-count].reshape(
        count, POWERS * BINS, -1, points, n
    )
    signs = np.array([1, -1])[: sums.shape[2]]  # of the scenario, and of any baseline
    powers = np.tile(np.repeat(np.arange(POWERS), BINS), len(signs))
    answers, corrected = (values[-1, question.columns(job, corrected=side)] for side in (False, True))
    coefficients = np.empty((len(signs), points, count, POWERS, BINS))
    every = 2 if job.stratified else 1  # a twin's difference is the other's, and would give it away
    for index, point in np.ndindex(count, points):
        controls = np.nan_to_num((sums[index, :, :, point] * signs[:, None]).transpose(2, 1, 0).reshape(n, -1))
        found, left = fit_controls(answers[index, point, ::every], controls[::every], powers)
        corrected[index, point::points] = left.repeat(every)
        coefficients[:, point, index] = found.reshape(-1, POWERS, BINS)
    (totals,) = reduce_paths(values, 0)
    sample = sample_of(question, own, totals, n)
    controls_found = dataclasses.replace(job.controls, coefficients=coefficients.reshape(-1, count, POWERS, BINS))
    return FittedControls(controls_found, sample, sample_of(question, own, totals, n, plain=True))
