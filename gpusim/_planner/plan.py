"""A plan, the estimate that comes of running it, and their stored forms."""

import dataclasses
import html
import json
import math
import sys
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._ensemble.api import collect
from .._ensemble.backends import choose_engine
from .._ensemble.checkpoint import Checkpoint, State
from .._ensemble.collectors import StatisticsCollector
from .._ensemble.dispatch import Control
from .._ensemble.engine import Engine
from .._ensemble.job import MAX_PATHS, Job
from .._errors import ModelError, SimulationError
from .._files import PathLike, replacing
from .._model.tables import read_text
from .._version import __version__
from . import wording
from .question import Question, Sample

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
_ANNOUNCE_ABOVE = 5.0  # seconds
_FEWEST_AT_DEADLINE = 32


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """How to reach a target error. `gpusim.plan` makes one.

    Attributes:
        n: The paths to run. The run adds more if σ turns out larger than the pilot found.
        predicted_time: Seconds, on the hardware that the plan was made on.
        reason: Why this method, in words.
        pilot: What the pilot measured, as plain data. `docs/planning.md` lists the keys.
    """

    _question: Question
    _bias: np.ndarray
    n: int
    backend: str
    predicted_time: float
    reason: str
    pilot: dict[str, Any]
    _budget: float | None = None  # seconds for the run, if `max_time` was given
    _final: bool = False  # the run ended at n, and a repeat must too
    _head: State = field(default_factory=dict)  # the first paths, if the pilot ran them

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

    def __str__(self) -> str:
        rows = wording.plan_rows(self)
        return "\n".join(f"{name:<{max(map(len, rows))}}  {text}" for name, text in rows.items())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        cells = (
            f"<tr><th>{html.escape(name)}</th><td style='text-align:left'>{html.escape(text)}</td></tr>"
            for name, text in wording.plan_rows(self).items()
        )
        return f"<table>{''.join(cells)}</table>"

    def plot(self) -> "Figure":
        """Draw the bias against the step, and α against the target error."""
        from .._plots import plot_plan

        return plot_plan(self.pilot, self.method, self.dt)

    def _summary(self) -> dict[str, Any]:
        names = ("method", "dt", "n", "backend", "seed", "predicted_time", "reason", "pilot")
        return {name: getattr(self, name) for name in names}

    def _to_spec(self) -> dict[str, Any]:
        inner = {"job": self._question.job.to_spec(), "question": self._question.to_spec(), "bias": self._bias.tolist()}
        return {
            "format": FORMAT,
            "gpusim": __version__,
            **self._summary(),
            **inner,
            "budget": self._budget,
            "final": self._final,
        }

    @classmethod
    def _from_spec(cls, spec: dict[str, Any]) -> "Plan":
        question = Question(Job.from_spec(spec["job"]), **spec["question"])
        facts = (spec[name] for name in ("n", "backend", "predicted_time", "reason", "pilot", "budget", "final"))
        return cls(question, np.array(spec["bias"], float), *facts)

    def save(self, path: PathLike) -> None:
        """Write the plan, with its model, as JSON."""
        with replacing(path) as scratch:
            scratch.write_text(json.dumps(self._to_spec(), indent=1) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> "Plan":
        text = read_text(Path(path))
        try:
            spec = json.loads(text)
            if spec["format"] != FORMAT:
                raise ModelError(
                    f"It has format {spec['format']}, and this gpusim reads format {FORMAT}. Upgrade gpusim"
                )
            for name in ("method", "dt", "seed"):
                if spec[name] != spec["job"][name]:
                    raise ModelError(f"Its {name} was edited, so its error would not hold. Make a new plan")
            return cls._from_spec(spec)
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            raise ModelError(f"Cannot read {path} as a gpusim plan: {error}.") from None

    def run(
        self,
        *,
        backend: str = "auto",
        threads: int | None = None,
        team_width: int | None = None,
        client: Any = None,
        checkpoint: PathLike | None = None,
        progress: bool = True,
    ) -> "Estimate":
        """Carry the plan out. Every run of one plan gives the same estimate, unless `max_time` ends it."""
        return self._run(
            Control(progress), checkpoint, backend=backend, threads=threads, team_width=team_width, client=client
        )

    def _run(self, control: Control, checkpoint: PathLike | None, **hardware: Any) -> "Estimate":
        saved = Checkpoint(checkpoint)
        saved.claim({"call": "Plan.run", **self._question.job.to_spec(), **self._question.to_spec(), "n": self.n})
        control.deadline = time.perf_counter() + (math.inf if self._budget is None else self._budget)
        return carry_out(self, choose_engine(**hardware), control, saved)


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """The answer of `gpusim.estimate`. With several observables or a sweep, each number is a labelled DataArray.

    Attributes:
        plan: The plan as it was run. Its own `run()` repeats this estimate.
        complete: False if `max_time` or a signal ended the run before the target error was met.
    """

    plan: Plan
    complete: bool
    _sample: Sample

    @property
    def _parts(self) -> dict[str, np.ndarray]:
        noise, bias = self._sample.noise(self.plan._question.z), self.plan._bias
        return {"value": self._sample.value, "error": noise + bias, "statistical_error": noise, "bias": bias}

    @property
    def value(self) -> Any:
        return self.plan._question.shaped(self._sample.value)

    @property
    def error(self) -> Any:
        """`statistical_error` + `bias`."""
        return self.plan._question.shaped(self._parts["error"])

    @property
    def statistical_error(self) -> Any:
        """One standard error, or as many as `confidence` asks for."""
        return self.plan._question.shaped(self._parts["statistical_error"])

    @property
    def bias(self) -> Any:
        """A bound on the size of the step's bias. It is 0 for an exact method."""
        return self.plan._question.shaped(self.plan._bias)

    @property
    def backend(self) -> str:
        return self.plan.backend

    def _summary(self) -> dict[str, Any]:
        question = self.plan._question
        sweep = {
            name: values.tolist()
            for name, values in question.job.sweep.values.items()
            if question.job.sweep.dimension[name] in question.job.sweep.grid
        }
        facts = {
            "observables": list(question.observables),
            "sweep": sweep,
            "confidence": question.confidence,
            "complete": self.complete,
        }
        return {
            **{name: question.listed(values) for name, values in self._parts.items()},
            **facts,
            **self.plan._summary(),
        }

    def __str__(self) -> str:
        return "\n".join([*wording.estimate_lines(self), "", str(self.plan)])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(chr(10).join(wording.estimate_lines(self)))}</pre>{self.plan._repr_html_()}"


def carry_out(plan: Plan, engine: Engine, control: Control, saved: Checkpoint) -> Estimate:
    """Run the plan's paths, then more until the error that they show meets the target."""
    question, job = plan._question, plan._question.job
    collector = StatisticsCollector(job, engine.program(job))
    collector.begin(saved.state or plan._head)
    if control.progress and plan.predicted_time > _ANNOUNCE_ABOVE:
        print(
            f"Running {plan.n:,} {plan.method} paths: about {wording.duration(plan.predicted_time)}.", file=sys.stderr
        )
    if control.deadline < math.inf:  # however late it is, an answer needs some paths
        collect(
            engine,
            job,
            collector,
            min(_FEWEST_AT_DEADLINE, plan.n),
            dataclasses.replace(control, deadline=math.inf),
            saved,
        )
    # A resumed run takes up the same round, so that it looks at σ where an unbroken one would.
    n, met = saved.header.get("round", plan.n), False
    with control.catching_signals():
        while True:
            saved.header["round"] = n
            collect(engine, job, collector, n, control, saved)
            if collector.done < 2:
                raise control.exit()
            sample = question.sample(collector.moments)
            allowed = question.target(sample.value) - plan._bias
            met = bool((sample.noise(question.z) + plan._bias <= question.target(sample.value)).all())
            if met or control.stopped or plan._final:
                break
            if (allowed <= 0).any() and plan._budget is None:
                raise SimulationError(
                    "The mean is far smaller than the pilot found, so the planned step cannot meet the relative error. "
                    "Give an absolute `error`, or use method='gillespie'."
                )
            n = math.ceil(min(max(1.01 * sample.paths_for(allowed, question.z), 1.01 * n), 4 * n, MAX_PATHS))
    complete = met or (question.error is None and question.relative_error is None and not control.signals)
    if not complete:
        cause = "Stopped early" if control.signals else "The time ran out"
        warnings.warn(
            f"{cause}: after {collector.done:,} paths the error is larger than the one asked for.", stacklevel=3
        )
    final = dataclasses.replace(plan, n=collector.done, backend=engine.name, _budget=None, _final=True, _head={})
    return Estimate(final, complete, sample)
