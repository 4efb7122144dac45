"""Makes a question's control variates: weights from the adjoint, and coefficients from paths of their own."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._ensemble.dispatch import run_paths
from .._ensemble.engine import PATHS, Piece
from .._ensemble.job import Job
from .._moments import Moments, reduce_paths
from .._program import audit
from .._program.controls import BINS, POWERS, Controls, Slots
from .._program.methods import METHODS
from .adjoint import Adjoint, TooStiffError
from .bench import Bench
from .course import Trace
from .guard import look_for_edges
from .limit import OutOfTimeError
from .question import FEWEST_CONTROLLED, Sample
from .regression import fit_controls
from .scouts import rough_refinement

WORTH_TRYING = 1.0  # seconds of one worker for the plain run; the adjoint and the guard take a good part of that
WORTH_USING = 1.2  # times sooner
_MOST_WINDOWS, _FEWEST_WINDOWS = 256, 16
_MOST_WEIGHTS = 2**24
_MOST_ENTRIES = 2000  # each has a fit of its own
_MOST_REACTIONS = 200
_EVALUATIONS_A_SECOND = 400  # of the adjoint's slope, for each second of the plain run: a tenth of it or so
_MOST_EVALUATIONS = 30_000
_MOST_FITTED = 4096  # paths
_JUMP = 1e-6  # of the run's duration: weights that change within less have jumped


class Fit(NamedTuple):
    controls: Controls
    sample: Sample  # with them, each path by a fit that left it out
    plain: Sample

    @property
    def gain(self) -> float:
        """In variance, for the entry that gains least."""
        noisy = self.plain.sigma > 0
        return float(np.min((self.plain.sigma[noisy] / self.sample.sigma[noisy].clip(1e-150)) ** 2, initial=1e30))


def _windows(adjoint: Adjoint, times: np.ndarray, weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges of the windows, and of the bins.

    Holding a weight through a window of length h leaves a variance that goes as h³, so for their number the windows are
    best where each has as much of its cube root. They also follow the noise itself, which M dM needs them to.
    """
    chosen = np.unique(np.linspace(0, len(times) - 1, 49).round().astype(int))
    noise, changes = [], []
    for first, last in zip(chosen[:-1], chosen[1:], strict=True):
        middle, length = (times[first] + times[last]) / 2, times[last] - times[first]
        noise.append(adjoint.noise(middle, weights[first : last + 1].mean(axis=0)) * length)
        is_jump = length < _JUMP * (times[-1] - times[0])  # windows crowded into one would hold no firing
        change = adjoint.noise(middle, weights[last] - weights[first]) * (0 if is_jump else length)
        changes.append(np.cbrt(change))

    def running_share(parts: list[np.ndarray]) -> np.ndarray:
        shares = (np.array(parts) / np.sum(parts, axis=0).clip(1e-300)).sum(axis=(1, 2))
        return np.asarray(np.append(0, np.cumsum(shares)) / max(shares.sum(), 1e-300))

    known = np.concatenate([adjoint.trace.times[:1], times[chosen[1:-1]], adjoint.trace.times[-1:]])
    evenly = (known - known[0]) / (known[-1] - known[0])
    share = 0.5 * running_share(changes) + 0.4 * running_share(noise) + 0.1 * evenly
    edges = np.interp(np.linspace(0, share[-1], count + 1), share, known)
    return edges, np.interp(np.arange(1, BINS) / BINS * share[-1], share, known)


class Reduction:
    def __init__(self, bench: Bench, wanted: bool) -> None:
        self.bench, self.question = bench, bench.question
        self.controls: Controls | None = None  # with the latest coefficients
        self.latest: Fit | None = None
        self.why_not = "" if wanted else "switched off"

    def could_pay(self, sample: Sample, target: np.ndarray) -> bool:
        """Whether a run would be shorter if controls left nothing but the rare outcomes, which they cannot help."""
        rare = self.question.either(self.bench.evidence.rare_variance)
        helped = self.question.is_continuous & (sample.sigma**2 > rare)
        best = sample._replace(
            sigma=np.where(helped, np.sqrt(rare), sample.sigma), kurtosis=np.minimum(sample.kurtosis, 3)
        )
        return 2 * max(best.paths_for(target, self.question.z), FEWEST_CONTROLLED) < sample.paths_for(
            target, self.question.z
        )

    def prepare(self, sample: Sample, target: np.ndarray, plain_seconds: float) -> bool:
        """Return whether there are controls to try. They are made the first time that a plain run looks long."""
        seconds = plain_seconds * self.bench.engine.workers
        if self.why_not or (self.controls is None and seconds < WORTH_TRYING):
            return False
        if not self.could_pay(sample, target):
            self.why_not = (
                "" if self.controls else "they cannot help a condition, a variance or an outcome that is rare"
            )
            return False
        if self.controls is None:
            self.why_not = "the time ran out"
            self.why_not = self._make(int(min(_EVALUATIONS_A_SECOND * seconds, _MOST_EVALUATIONS)))
        return not self.why_not and self.could_pay(sample._replace(unseen=self._unseen(sample)), target)

    def _unseen(self, sample: Sample) -> np.ndarray:
        return np.maximum(sample.unseen, self.question.either(self.bench.evidence.unseen))

    def _make(self, most_evaluations: int) -> str:
        """Return why not, if they cannot be made."""
        bench, job = self.bench, self.question.job
        slots = Slots(len(job.quantities), len(job.network.counted(job.roots)), len(job.network.hops))
        windows = min(_MOST_WINDOWS, _MOST_WEIGHTS // (slots.size * job.network.cells * job.sweep.points))
        if windows < _FEWEST_WINDOWS or self.question.entries > _MOST_ENTRIES or job.network.channels > _MOST_REACTIONS:
            return "the model or the sweep is too large for them"
        stepped = sorted((method for method in METHODS.values() if method.order), key=lambda method: method.order)
        coarse, fine = bench.limit(stepped[0].name), bench.limit(stepped[-1].name)
        refinement = rough_refinement(fine)
        if not fine.settled:
            return "the deterministic limit does not settle"
        with np.errstate(all="ignore"):
            try:
                adjoint = Adjoint(fine, Trace(fine, 4 * refinement, windows), most_evaluations)
                times, weights = adjoint.solve()
            except TooStiffError:
                return "their weights would take too long to work out"
            if not (weights.any() and np.isfinite(weights).all()):
                return "the answer does not move smoothly with the counts"
            edges, bin_edges = _windows(adjoint, times, weights, windows)
            rough_refinement(coarse)
            evidence = look_for_edges(self.question, coarse if coarse.settled else fine, bench.evidence)
        if evidence is None:
            return "the model is too large to search for outcomes that few paths would miss"
        coefficients = np.zeros((job.sweep.points, slots.observables, POWERS, BINS))
        coefficients[:, :, 0] = 1
        bench.evidence = evidence
        self.controls = Controls(
            edges, times, np.ascontiguousarray(weights.transpose(0, 3, 2, 1, 4)), bin_edges, coefficients
        )
        return ""

    def fit(self, job: Job, seconds_a_path: float, seconds: float) -> Fit:
        """On as many paths of `job` as take `seconds`. No ladder or run has those, so none is biased by the fit."""
        assert job.controls is not None
        bench, question, pieces = self.bench, self.question, list[Piece]()
        n = FEWEST_CONTROLLED
        while 2 * n * seconds_a_path < seconds and n < min(_MOST_FITTED, 2**18 // question.entries):
            n *= 2
        own = bench.trial(bench.trial(job).job).job
        if run_paths(bench.engine, own, 0, n, PATHS, pieces.append, bench.control, "pilot") < n:
            raise bench.control.exit() if bench.control.signals else OutOfTimeError()
        values = np.concatenate([piece.values for piece in pieces], axis=-1)
        plain = self._sample(own, values, corrected=False)

        count, points = len(question.observables), job.sweep.shown.points
        first = count + (len(audit.TALLIES) + len(question.margin_is_peak) if job.audited else 0)
        sums = values[0, first : first + count * POWERS * BINS].reshape(count, POWERS * BINS, -1, points, n)
        signs = np.array([1, -1])[: sums.shape[2]]  # of the scenario, and of any baseline
        powers = np.tile(np.repeat(np.arange(POWERS), BINS), len(signs))
        answers, corrected = (values[0, question.columns(job, corrected=side)] for side in (False, True))
        coefficients = np.empty((len(signs), points, count, POWERS, BINS))
        for index, point in np.ndindex(count, points):
            controls = (sums[index, :, :, point] * signs[:, None]).transpose(2, 1, 0).reshape(n, -1)
            controls = np.nan_to_num(controls)
            found, corrected[index, point::points] = fit_controls(answers[index, point], controls, powers)
            coefficients[:, point, index] = found.reshape(-1, POWERS, BINS)
        controls_found = dataclasses.replace(job.controls, coefficients=coefficients.reshape(-1, count, POWERS, BINS))
        self.controls = self.controls and dataclasses.replace(self.controls, coefficients=controls_found.coefficients)
        sample = self._sample(own, values, corrected=True)
        rare = question.either(bench.evidence.rare_variance)
        self.latest = Fit(controls_found, sample._replace(sigma=np.sqrt(sample.sigma**2 + rare)), plain)
        return self.latest

    def _sample(self, job: Job, values: np.ndarray, *, corrected: bool) -> Sample:
        moments = Moments()
        moments.add(values.shape[-1], reduce_paths(values, 0))
        return self.question.sample(job, moments, self.bench.evidence, corrected=corrected)
