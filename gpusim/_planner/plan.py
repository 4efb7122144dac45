"""A plan, the estimate that comes of running it, and their stored forms."""

import dataclasses
import json
import math
import sys
import zlib
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .._display import Block, Grid, Shown
from .._ensemble.engine import Engine
from .._ensemble.engines import EngineChoice
from .._ensemble.job import Job
from .._ensemble.options import Hardware
from .._ensemble.results.checkpoint import Checkpoint, Saved
from .._ensemble.results.collectors import RoundsCollector
from .._ensemble.results.labels import sweep_coordinates
from .._ensemble.supervisor import Supervisor, library_call
from .._errors import ModelError, warn
from .._files import PathLike, check_writable, guarding_inputs, note_inputs, replacing
from .._model.inputs.text_files import read_text
from .._program.instruments import AUDIT
from .._program.methods import GILLESPIE
from .._version import __version__
from . import diagnostics, wording
from .accuracy.ladder import is_saturated
from .accuracy.sample import Sample, Tails
from .diagnostics import Diagnostic
from .formulas.brackets import SURE
from .formulas.formulas import Formulas
from .formulas.stage import ARRAYS, Reading, Stage
from .question import Asked, Question
from .running import Rounds

if TYPE_CHECKING:
    import distributed
    from matplotlib.figure import Figure

FORMAT = 6
_OF_A_STAGE = ("constants", "scheme", "controls", "refinement", AUDIT)  # in its job, and not in that of the formulas
_ANNOUNCE_ABOVE = 5.0  # seconds; by then a user wonders whether it has hung


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Shown):
    """How to reach a target error. `gpusim.plan` makes one.

    Attributes:
        n: The paths to run, at the point of a sweep that needs most. The run adds more if σ turns out
            larger than the pilot found.
        predicted_time: Seconds, on the hardware that the plan was made on.
        reason: Why this method, in words.
        complete: False, with a warning, if it is known already that the run cannot give what was asked.
        pilot: What the pilot measured, as plain data. `docs/planning.md` lists the keys.

    Example:
        >>> plan = gpusim.plan(gpusim.load("examples/sis.toml"), "I / N", 2, 1e-3, method="binomial")
        >>> plan.save("plan.json")
        >>> gpusim.Plan.load("plan.json").run().error <= 1e-3
        True
    """

    _question: Question
    _bias: np.ndarray
    _tails: Tails
    _floors: np.ndarray  # absolute errors that stand in for the relative one, where a mean cannot be told from 0
    _paths: np.ndarray  # at each point of the sweep
    n: int
    backend: str
    predicted_time: float
    reason: str
    pilot: dict[str, Any]
    _budget: float | None = None  # seconds for the run, if `max_time` was given
    _final: bool = False  # the run ended at n, and a repeat must too
    _head: Saved = field(default_factory=dict)  # the first paths, if the pilot ran them
    _stage: Stage | None = None  # of the formulas that were asked for, if `_question` has only their means

    @property
    def _asked(self) -> Asked:
        return self._stage.formulas if self._stage else self._question

    @property
    def method(self) -> str:
        return self._question.job.method

    @property
    def dt(self) -> float | None:
        """The step, or None for Gillespie's method."""
        return self._question.job.dt

    @property
    def seed(self) -> int:
        return self._question.job.seed

    @property
    def complete(self) -> bool:
        return not self._diagnostics

    @property
    def _diagnostics(self) -> list[Diagnostic]:
        found = diagnostics.of_the_pilot(self.pilot, self._bias)
        found += diagnostics.of_an_incomplete_start(self._question.job)
        is_cut_short = np.isinf(self._bias).any() and not self.pilot.get("doubts")
        is_relaxed = self.pilot.get("relaxed", 1) > 1 and self._asked.has_a_target
        if is_cut_short or is_relaxed:
            found.append(diagnostics.TOO_LITTLE_TIME)
        elif self._floors.any() or self.pilot.get("gave_up"):
            found.append(diagnostics.OFF_TARGET)
        return found

    def _blocks(self) -> list[Block]:
        return [Grid(list(wording.plan_rows(self).items()))]

    def plot(self) -> "Figure":
        """Draw the bias against the step, and α against the target error."""
        from .._plots.planning import plot_plan

        return plot_plan(self.pilot, self.method, self.dt)

    def _summary(self) -> dict[str, Any]:
        names = ("method", "dt", "n", "backend", "seed", "predicted_time", "reason", "pilot", "complete")
        return {name: getattr(self, name) for name in names}

    def _to_spec(self) -> dict[str, Any]:
        inner = {"job": self._question.job.to_spec(), "question": self._question.to_spec(), "bias": self._bias.tolist()}
        return {
            "format": FORMAT,
            "gpusim": __version__,
            **self._summary(),
            **inner,
            "tails": {name: values.tolist() for name, values in self._tails._asdict().items()},
            "floors": self._floors.tolist(),
            "paths": self._paths.tolist(),
            "budget": self._budget,
            "final": self._final,
            **({"stage": self._stage.to_spec()} if self._stage else {}),
        }

    @classmethod
    def _from_spec(cls, spec: dict[str, Any]) -> "Plan":
        question = Question(Job.from_spec(spec["job"]), **spec["question"])
        facts = (spec[name] for name in ("n", "backend", "predicted_time", "reason", "pilot", "budget", "final"))
        spec = spec if spec["format"] >= 3 else _migrated(spec, question)
        tails = Tails(**{name: np.array(values, float) for name, values in spec["tails"].items()})
        bias, floors = np.array(spec["bias"], float), np.array(spec["floors"], float)
        paths = np.array(spec["paths"], np.int64)
        paths = np.where(paths == paths.max(), spec["n"], np.minimum(paths, spec["n"]))  # n may have been edited
        plan = cls(question, bias, tails, floors, paths, *facts)
        if "stage" not in spec:
            return plan
        stage = dict(spec["stage"])
        plain = {name: part for name, part in spec["job"].items() if name not in _OF_A_STAGE}
        job = Job.from_spec(plain | {"quantities": stage.pop("quantities"), "method": GILLESPIE.name, "dt": None})
        formulas = Formulas(job, **stage.pop("formulas"))
        offsets, slopes, grids, allowed = (np.array(stage.pop(name), float) for name in ARRAYS)
        return dataclasses.replace(plan, _stage=Stage(formulas, offsets, slopes, grids, allowed, **stage))

    def save(self, path: PathLike) -> None:
        """Write the plan, with its model, as JSON to `path`."""
        with guarding_inputs():
            note_inputs(*self._question.job.inputs)
            check_writable(path)
        with replacing(path) as scratch:
            scratch.write_text(json.dumps(self._to_spec(), indent=1) + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: PathLike) -> "Plan":
        """Read the plan that `save` wrote to `path`."""
        text = read_text(Path(path))
        try:
            spec = json.loads(text)
            if spec["format"] not in range(1, FORMAT + 1):
                raise ModelError(
                    f"It has format {spec['format']}, and this gpusim reads formats up to {FORMAT}. Upgrade gpusim"
                )
            for name in ("method", "dt", "seed"):
                if spec[name] != spec["job"][name]:
                    raise ModelError(f"Its {name} was edited, so its error would not hold. Make a new plan")
            return cls._from_spec(spec)
        except (ValueError, KeyError, TypeError, RecursionError, zlib.error) as error:
            remedy = "" if isinstance(error, ModelError) else " Give a file that Plan.save or --save-plan wrote."
            cause = f"it has no {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
            raise ModelError(f"Cannot read {path} as a gpusim plan: {cause}.{remedy}") from None

    def run(
        self,
        *,
        backend: str = "auto",
        threads: int | None = None,
        team_width: int | None = None,
        client: "distributed.Client | None" = None,
        checkpoint: PathLike | None = None,
        progress: bool = True,
    ) -> "Estimate":
        """Carry the plan out. Every run of one plan gives the same estimate, unless `max_time` ends it.

        Args:
            backend, threads, team_width, client, checkpoint, progress: As in `simulate`.
        """
        with library_call(progress, resumable=checkpoint is not None) as supervisor:
            return self._run(Hardware(backend, threads, team_width, client), checkpoint, supervisor)

    def _run(self, hardware: Hardware, checkpoint: PathLike | None, supervisor: Supervisor) -> "Estimate":
        saved = Checkpoint(checkpoint)
        saved.claim(self._question.job, {"call": "Plan.run", **self._question.to_spec(), "n": self.n})
        supervisor.deadline = supervisor.clock() + (math.inf if self._budget is None else self._budget)
        engine = EngineChoice(hardware, supervisor).for_paths(self._question.job, self.n)
        return with_warnings(carry_out(self, engine, supervisor, saved))


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Shown):
    """The answer of `gpusim.estimate`. With several observables or a sweep, each number is a labelled DataArray.

    Attributes:
        plan: The plan as it was run. Its own `run()` repeats this estimate.
        complete: False, with a warning, if the target error was not met or the error bar is in doubt. Where
            nothing bounds what is in doubt, `bias` and `error` are infinite.

    Example:
        >>> found = gpusim.estimate(gpusim.load("examples/sis.toml"), "I / N", 20, 1e-3, seed=1)
        >>> round(found.value, 2), found.error <= 1e-3
        (0.75, True)
    """

    plan: Plan
    _sample: Sample
    _diagnostics: tuple[Diagnostic, ...] = ()
    _least_noise: np.ndarray | float = 0.0  # by entry of what was asked

    def _read(self, z: float) -> Reading:
        assert self.plan._stage is not None
        return self.plan._stage.read(self._sample, self.plan._bias, _start_error(self.plan._question, self._sample), z)

    @cached_property
    def _reading(self) -> Reading:
        return self._read(self.plan._asked.z)

    @cached_property
    def _parts(self) -> dict[str, np.ndarray]:
        """By entry of what was asked."""
        plan, sample = self.plan, self._sample
        if plan._stage:
            value, noise, bias, start_error = self._reading.parts.values()
        else:
            value, noise, bias = sample.value, sample.noise(plan._question.z), plan._bias
            start_error = _start_error(plan._question, sample)
        noise = np.where(np.isnan(value), np.inf, np.maximum(noise, self._least_noise))
        if any(diagnostic.is_unbounded for diagnostic in self._diagnostics):
            bias = np.full(len(value), np.inf)
        return {
            "value": value,
            "error": noise + bias,
            "statistical_error": noise,
            "bias": bias,
            "start_error": start_error,
        }

    @property
    def complete(self) -> bool:
        return all(diagnostic.is_harmless for diagnostic in self._diagnostics)

    @property
    def value(self) -> Any:
        return self.plan._asked.shaped(self._parts["value"])

    @property
    def error(self) -> Any:
        """`statistical_error` + `bias`."""
        return self.plan._asked.shaped(self._parts["error"])

    @property
    def statistical_error(self) -> Any:
        """One standard error, or as many as `confidence` asks for."""
        return self.plan._asked.shaped(self._parts["statistical_error"])

    @property
    def bias(self) -> Any:
        """A bound on the bias of the step or, in the long run, of the burn-in. It is infinite if nothing bounds it."""
        return self.plan._asked.shaped(self._parts["bias"])

    @property
    def start_error(self) -> Any:
        """From having only so many draws to start from. More paths cannot lower it, and `error` leaves it out."""
        return self.plan._asked.shaped(self._parts["start_error"])

    @property
    def backend(self) -> str:
        return self.plan.backend

    @property
    def _could_miss(self) -> float:
        """The chance of an outcome that the paths of some point miss in one run of twenty."""
        return min(3 / float(self._sample.n.min()), 1)

    def _summary(self) -> dict[str, Any]:
        question = self.plan._asked
        sweep = {name: values.tolist() for name, (_, values) in sweep_coordinates(question.job).items()}
        facts = {
            "observables": list(question.observables),
            "sweep": sweep,
            "confidence": question.confidence,
            "complete": self.complete,
            "could_miss": self._could_miss,
        }
        return {
            **{name: question.listed(values) for name, values in self._parts.items()},
            **self.plan._summary(),
            **facts,
        }

    def _blocks(self) -> list[Block]:
        return [*wording.estimate_lines(self), "", *self.plan._blocks()]


def _start_error(question: Question, sample: Sample) -> np.ndarray:
    start = question.job.sweep.start
    effective = min(sample.rows, (start and start.effective) or sample.rows)
    return question.z * np.sqrt(sample.between_rows / effective) if sample.rows else np.zeros(question.entries)


def _migrated(spec: dict[str, Any], question: Question) -> dict[str, Any]:
    """Formats 1 and 2 run the same paths at every point. Format 2 has the sizes of unseen outcomes, with no chances."""
    zeros = np.zeros(question.entries)
    evidence = {
        name: np.array(spec.get("evidence", {}).get(name, zeros), float) for name in ("unseen", "far", "floors")
    }
    unseen = np.maximum(evidence["unseen"], evidence["far"] * (spec["pilot"].get("sigma") == 0))
    tails = Tails.none(question.entries)._replace(unseen=question.either(unseen))
    return spec | {"tails": tails._asdict(), "floors": evidence["floors"], "paths": [spec["n"]] * question.job.points}


def carry_out(plan: Plan, engine: Engine, supervisor: Supervisor, saved: Checkpoint) -> Estimate:
    """Run the plan's paths, then more until the error that they show meets the target."""
    question, job = plan._question, plan._question.job
    with supervisor.compiling():
        collector = RoundsCollector(job, engine.program(job))
        engine.lane_ranges(job.but(paths=plan.n))
    collector.begin(saved.state or plan._head)
    if supervisor.progress and plan.predicted_time > _ANNOUNCE_ABOVE:
        print(f"Running {wording.runs(job, plan.n)}: about {wording.duration(plan.predicted_time)}.", file=sys.stderr)
    rounds = Rounds(question, plan._bias, plan._tails, plan._floors, engine, supervisor, saved)
    with supervisor.catching_signals():
        is_hopeless = np.isinf(plan._bias).all() or bool(plan.pilot.get("shortfalls"))
        sample = rounds.run(collector, plan._paths, may_add=not (plan._final or is_hopeless))
    if supervisor.abandoned or (sample is None and supervisor.signals):
        raise supervisor.exit()
    paths = collector.paths if collector.done else plan._paths
    final = dataclasses.replace(
        plan, n=int(paths.max()), _paths=paths, backend=engine.name, _budget=None, _final=True, _head={}
    )
    if sample is None:
        unknown = np.full(question.entries, np.nan)
        nothing = Sample(np.ones(question.entries), unknown, unknown, unknown, unknown)
        return Estimate(final, nothing, (diagnostics.NO_PATHS,))
    audited = collector.program.measured.get(AUDIT) if np.isfinite(plan._bias).all() else None
    saturated = audited is not None and is_saturated(collector.totals()[:, 0, audited], slack=2)
    return _judged(Estimate(final, sample), supervisor, saturated)


def _judged(found: Estimate, supervisor: Supervisor, saturated: bool) -> Estimate:
    plan = found.plan
    job = plan._question.job
    noted = [
        *diagnostics.of_the_pilot(plan.pilot, plan._bias),
        *diagnostics.of_an_incomplete_start(job),
        *diagnostics.of_replicates(job, found._sample),
        *diagnostics.of_unread_rows(job, int(plan._paths.min())),
    ]
    if saturated:
        noted.append(diagnostics.SATURATED)
    missed = _missed(found, supervisor)
    if not any(diagnostic.is_unbounded for diagnostic in noted) and not plan.pilot.get("shortfalls"):
        noted += _of_the_target(found, missed, supervisor)
    wanted = found._parts["error"]
    if plan._asked.has_a_target:  # the fewest paths that a run takes may do far better than was asked
        wanted = np.fmax(wanted, plan._asked.target(found._parts["value"]))
    noted += diagnostics.of_the_start(plan._asked, found._parts["start_error"], wanted)
    least_noise = np.zeros(len(missed))
    if plan._stage and plan._stage.quantiles and missed.any():
        # A quantile that is still undecided may lie anywhere in its bracket.
        least_noise[missed] = found._read(max(plan._asked.z, SURE)).parts["statistical_error"][missed]
    return dataclasses.replace(found, _diagnostics=tuple(noted), _least_noise=least_noise)


def _missed(found: Estimate, supervisor: Supervisor) -> np.ndarray:
    """By entry: whether it falls short of what was asked."""
    stage = found.plan._stage
    asked = found.plan._asked
    parts = found._parts
    if stage and not stage.number:  # that stage has not searched the tails
        return np.ones(asked.entries, bool)
    if asked.has_a_target:
        return np.asarray(~(parts["error"] <= asked.target(parts["value"])))
    return np.asarray(np.isinf(parts["error"] if stage else parts["bias"]) | bool(supervisor.signals))


def _of_the_target(found: Estimate, missed: np.ndarray, supervisor: Supervisor) -> list[Diagnostic]:
    plan = found.plan
    near_zero = np.zeros(len(missed), bool) if plan._stage else missed & (plan._floors > 0)
    noted = diagnostics.of_means_near_zero(plan._asked, near_zero)
    if not (missed & ~near_zero).any():
        return noted
    if supervisor.signals:
        return [diagnostics.stopped("Stopped early", plan.n), *noted]
    if supervisor.deadline < math.inf or plan._stage is None:
        return [diagnostics.stopped("The time ran out", plan.n), *noted]
    return [diagnostics.stalled(plan._asked.label_of(int(missed.argmax())), plan.n), *noted]


Result = TypeVar("Result", Plan, Estimate)


def with_warnings(found: Result) -> Result:
    """Only the stage that is returned gives its own."""
    for diagnostic in found._diagnostics:
        warn(diagnostic.text)
    return found
