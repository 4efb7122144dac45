"""What `gpusim report` times: one of each kind of work that a GPU is asked to do."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .._ensemble.api import simulate, summarize
from .._ensemble.engine import Engine
from .._ensemble.engines import events_per_path
from .._ensemble.job import Job, make_job
from .._ensemble.options import Setup
from .._ensemble.supervisor import Supervisor
from .._files import shipped_folder
from .._inference.api import likelihood
from .._model.formats.loading import load
from .._model.model import Model
from .._planner.api import estimate
from .._program.methods import BINOMIAL, GILLESPIE

LARGE_NETWORK = "300 reactions"
_BRIEF = 1 / 200  # of a path's length


class Trial(NamedTuple):
    backend: str
    precision: str
    is_brief: bool  # only to show that it runs


class Answer(NamedTuple):
    value: float
    error: float

    def agrees_with(self, other: "Answer") -> bool:
        return abs(self.value - other.value) <= 5 * math.hypot(self.error, other.error)


class Workload(Protocol):
    @property
    def unit(self) -> str:
        """What its speed is counted in."""

    def sizes(self, engine: Engine, trial: Trial) -> tuple[int, int]:
        """The size that fills the engine, and the largest that is worth timing."""

    def units(self, size: int, trial: Trial) -> float: ...

    def run(self, size: int, trial: Trial) -> Answer: ...


def model_named(name: str) -> Model:
    if name != LARGE_NETWORK:
        return load(shipped_folder("examples") / f"{name}.toml")
    reactions = []
    for a, b, c in np.random.default_rng(1).integers(40, size=(300, 3)):
        reactions.append(f"X{a} + X{b} -> X{c}; X{a} * X{b} / 99" if a < b else f"X{a} -> X{b} + X{c}; X{a}")
    return Model(reactions, {f"X{k}": 99 for k in range(40)})


def _reports(trial: Trial) -> dict[str, object]:
    """The weekly cases of the example `outbreak`."""
    spec: dict[str, object] = {"file": shipped_folder("examples") / "data" / "outbreak.csv"}
    return spec | {"until": 14} if trial.is_brief else spec


@dataclass(frozen=True)
class Paths:
    """The mean of an observable, by `summarize`; or by `simulate`, which copies so many `outputs` of each path."""

    example: str
    observable: str
    time: float
    dt: float | None
    outputs: int = 0
    most_paths: int = 2**40

    @property
    def method(self) -> str:
        return GILLESPIE.name if self.dt is None else BINOMIAL.name

    @property
    def unit(self) -> str:
        return "events" if self.dt is None else "path-steps"

    def times(self, trial: Trial) -> np.ndarray:
        end = self.time * _BRIEF if trial.is_brief else self.time
        return np.linspace(0, end, 2 if trial.is_brief else max(self.outputs, 1) + 1)[1:]

    def _job(self, trial: Trial) -> Job:
        setup = Setup(seed=1, precision=trial.precision)
        model = model_named(self.example)
        return make_job(model, {"z": self.observable}, self.times(trial), self.method, self.dt, setup)

    def sizes(self, engine: Engine, trial: Trial) -> tuple[int, int]:
        filling = engine.lane_ranges(self._job(trial).but(paths=self.most_paths))[0][0] * engine.workers
        return min(max(filling, 16), self.most_paths), self.most_paths

    def units(self, size: int, trial: Trial) -> float:
        job = self._job(trial)
        if self.dt is None:
            return size * events_per_path(job, Supervisor())
        return size * math.ceil(job.duration / self.dt)

    def run(self, size: int, trial: Trial) -> Answer:
        call = simulate if self.outputs else summarize
        found = call(
            model_named(self.example),
            self.times(trial),
            size,
            method=self.method,
            dt=self.dt,
            observe={"z": self.observable},
            only_observed=True,
            seed=1,
            backend=trial.backend,
            precision=trial.precision,
            progress=False,
        )["z"].isel(time=-1)
        if self.outputs:
            return Answer(found.mean().item(), found.std().item() / math.sqrt(size))
        return Answer(found.sel(statistic="mean").item(), found.sel(statistic="sem").item())


@dataclass(frozen=True)
class Filters:
    """Side by side, as a fit runs them."""

    particles: int
    unit = "filters"

    def sizes(self, engine: Engine, trial: Trial) -> tuple[int, int]:
        particles = Paths("outbreak", "I", 84, 0.25).sizes(engine, trial)[0]
        return max(8, particles // self.particles), 2**14

    def units(self, size: int, trial: Trial) -> float:
        return size

    def run(self, size: int, trial: Trial) -> Answer:
        fit = likelihood(
            model_named("outbreak"),
            _reports(trial),
            self.particles,
            replicates=size,
            method=BINOMIAL.name,
            dt=1 if trial.is_brief else 0.25,
            seed=1,
            backend=trial.backend,
            precision=trial.precision,
            progress=False,
        )
        return Answer(float(fit.log_likelihood), float(fit.standard_error))


class _OneCall:
    """It chooses its own size."""

    unit = "calls"

    def sizes(self, engine: Engine, trial: Trial) -> tuple[int, int]:
        return 1, 1

    def units(self, size: int, trial: Trial) -> float:
        return 1


class Estimating(_OneCall):
    def run(self, size: int, trial: Trial) -> Answer:
        found = estimate(
            model_named("sis"),
            "I / N",
            0.5 if trial.is_brief else 2,
            1e-2 if trial.is_brief else 1e-5,
            method=BINOMIAL.name if trial.is_brief else None,
            seed=1,
            backend=trial.backend,
            precision=trial.precision,
            progress=False,
        )
        return Answer(float(found.value), float(found.error))


class Splitting(_OneCall):
    """The chance that an endemic disease dies out."""

    def run(self, size: int, trial: Trial) -> Answer:
        model = Model(["S -> I; 2 * S * I / 100", "I -> S; I"], {"S": 50, "I": 50})
        if trial.is_brief:
            model = Model(["I -> ; I", "-> I; 1"], {"I": 14})
        found = estimate(
            model,
            "I == 0",
            0.5 if trial.is_brief else 20,
            relative_error=0.5 if trial.is_brief else 0.2,
            seed=1,
            backend=trial.backend,
            precision=trial.precision,
            progress=False,
        )
        return Answer(float(found.value), float(found.error))


class Fitting(_OneCall):
    def run(self, size: int, trial: Trial) -> Answer:
        from .._inference.fitting.api import posterior  # it imports SciPy, which would slow the start of every command

        ess = 10 if trial.is_brief else 400
        found = posterior(
            model_named("outbreak"),
            _reports(trial),
            {"R0": "LogNormal(0.5, 0.3)"},
            ess=ess,
            n=32 if trial.is_brief else None,
            method=BINOMIAL.name if trial.is_brief else None,
            dt=1 if trial.is_brief else None,
            seed=1,
            backend=trial.backend,
            precision=trial.precision,
            progress=False,
        ).draws["R0"]
        return Answer(found.mean().item(), found.std().item() / math.sqrt(ess))


_INFECTED_SHARE = "sum(I) / 100000"
PATHS = {
    "sis-binomial": Paths("sis", "I / N", 20, 0.01),
    "sis-exact": Paths("sis", "I / N", 20, None),
    "vilar-exact": Paths("vilar", "R", 200, None),
    "sir-binomial": Paths("sir", "S / N", 200, 0.25),
    "lattice-binomial": Paths("seir_lattice", _INFECTED_SHARE, 7.5, 0.01),
    "lattice-exact": Paths("seir_lattice", _INFECTED_SHARE, 7.5, None),
    "lattice-few-paths": Paths("seir_lattice", _INFECTED_SHARE, 7.5, 0.01, most_paths=64),
    "waits-exact": Paths("delayed_repression", "Protein", 1000, None),
    "waits-binomial": Paths("hospital", "R", 100, 0.5),
    "network-exact": Paths(LARGE_NETWORK, "X0", 1, None),
    "simulate": Paths("sis", "I / N", 20, 0.1, outputs=100, most_paths=2**20),  # the most is 0.8 GB
}
# One of each kind comes early, in case the time runs out.
WORKLOADS: dict[str, Workload] = {
    **{name: PATHS[name] for name in ("sis-binomial", "sis-exact", "vilar-exact")},
    "estimate": Estimating(),
    "small-filters": Filters(512),
    "posterior": Fitting(),
    **{name: PATHS[name] for name in ("simulate", "waits-exact", "network-exact")},
    "splitting": Splitting(),
    "large-filters": Filters(5000),
    **PATHS,
}
