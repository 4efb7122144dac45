"""`posterior` and `maximize`."""

import dataclasses
import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from ..._ensemble.api import check_paths
from ..._ensemble.deterministic import on_the_cpu
from ..._ensemble.options import MAX_EVENTS, Hardware, Observables, Output, Setup
from ..._ensemble.results.checkpoint import Checkpoint
from ..._ensemble.supervisor import Supervisor, library_call
from ..._errors import ModelError, check_choice, check_number, check_whole
from ..._files import PathLike
from ..._model.model import Model, resolve_run
from ..._model.sweep import DETERMINISTIC, DRAWS
from ..._model.value import Value
from ..._program.methods import GILLESPIE, METHODS
from ..api import MOST_PARTICLES, Asked, filter_job, reports_for
from ..reports import read_reports
from . import limited, maximum
from . import posterior as posteriors
from .climbing import climb
from .iterating import Bounds
from .likelihoods import Likelihoods, Problem, refuse_what_the_start_carries
from .maximum import Maximum
from .posterior import Posterior
from .priors import Priors
from .sampling import Sampler
from .tuning import Tuner
from .unknowns import Unknown, read_unknowns

if TYPE_CHECKING:
    import distributed

ESS = 400
_EXAMINED = 8  # draws of a posterior
BlockNames = str | Sequence[str] | Mapping[str, Sequence[object]]


def _prepared(
    problem: Problem, asked: Asked, unknowns: Sequence[Unknown], saved: Checkpoint
) -> tuple[Likelihoods, Tuner]:
    method = asked.method and check_choice("method", asked.method, [*METHODS, DETERMINISTIC])
    dt = None if asked.dt is None else check_number("`dt`", asked.dt, positive=True)
    if method == GILLESPIE.name and dt is not None:
        raise ModelError("Gillespie's method is exact and takes no dt. Drop it, or choose method='binomial2'.")
    problem = dataclasses.replace(problem, hardware=on_the_cpu(method, problem.hardware))
    likelihoods = Likelihoods(problem, unknowns, saved)
    n = None if asked.particles is None else check_paths(likelihoods.plain, asked.particles, MOST_PARTICLES)
    return likelihoods, Tuner(likelihoods, method, dt, n)


def _seeded(problem: Problem, unknowns: Sequence[Unknown], saved: Checkpoint, what: str) -> Problem:
    given = problem.setup.parameters
    for unknown in unknowns:
        if unknown.label in (given.keys() if hasattr(given, "keys") else ()):
            raise ModelError(f"{unknown.label!r} is both in `parameters` and in `{what}`. Fix it or fit it.")
    if saved.is_resumed:
        network, sweep = resolve_run(problem.model, problem.setup.parameters, problem.setup.start)
        problem = dataclasses.replace(problem, source=read_reports(problem.source, network, sweep, is_resumed=True))
    setup = saved.seeded(problem.setup)
    return dataclasses.replace(problem, setup=dataclasses.replace(setup, seed=setup.drawn_seed()))


@contextmanager
def _saving(saved: Checkpoint, supervisor: Supervisor) -> Iterator[None]:
    """However the work ends."""
    try:
        yield
    finally:
        with supervisor.catching_signals():
            saved.save(lambda: saved.state)


def run_posterior(problem: Problem, given: object, asked: Asked, ess: int, max_time: float | None) -> Posterior:
    deadline = math.inf if max_time is None else check_number("`max_time`", max_time, positive=True)
    deadline += problem.supervisor.clock()
    ess, saved = check_whole("`ess`", ess, 10, 10**6), Checkpoint(problem.output.checkpoint)
    written = resolve_run(problem.model)[0].written
    if given is None and not written.priors:
        raise ModelError(
            "Give `priors`, as in {'beta': 'LogNormal(0, 0.5)'}, or write them under [priors] in the file."
        )
    fixed = problem.setup.parameters if isinstance(problem.setup.parameters, Mapping) else {}
    own = {name: law for name, law in written.priors.items() if name not in fixed}
    if given is None and not own:
        raise ModelError(
            f"`parameters` fixes all that the model has a prior for ({', '.join(written.priors)}), so nothing is left "
            "to fit. Leave one out of `parameters`, or give `priors`."
        )
    priors = Priors(read_unknowns(written, own if given is None else given, "priors"))
    likelihoods, tuner = _prepared(_seeded(problem, priors.unknowns, saved, "priors"), asked, priors.unknowns, saved)
    call = {"call": "posterior", "ess": ess, "priors": [f"{value:.6g}" for value in priors.outline.flat]}
    saved.claim(likelihoods.plain, call | _described(likelihoods.table, priors.unknowns, asked))
    sampler = Sampler(likelihoods, priors, tuner, ess)
    with _saving(saved, problem.supervisor):
        was_late = sampler.run(deadline)
    typical = sampler.values[:: len(sampler.values) // _EXAMINED]
    doubts = likelihoods.examine(typical, sampler.pool[-1].setting, is_users_step=asked.dt is not None)
    post = Posterior(sampler, doubts + limited.of_a_posterior(sampler))
    posteriors.warn_of_doubts(post, sampler, was_late=was_late)
    return post


def _described(reports: np.ndarray, unknowns: Sequence[Unknown], asked: Asked) -> dict[str, object]:
    """For a checkpoint."""
    digest = hashlib.sha256(reports.tobytes()).hexdigest()
    given = {"n": asked.particles, "method": asked.method, "dt": asked.dt, "blocks": asked.blocks}
    options = {name: str(value) for name, value in given.items() if value is not None}
    return {"reports": digest, "fitted": [one.label for one in unknowns], "filter": options}


def run_maximize(problem: Problem, given: object, asked: Asked) -> Maximum:
    bounds = Bounds(read_unknowns(resolve_run(problem.model)[0].written, given, "bounds"))
    saved = Checkpoint(problem.output.checkpoint)
    problem = _seeded(problem, bounds.unknowns, saved, "bounds")
    setup = problem.setup
    network, sweep = resolve_run(problem.model, setup.parameters, setup.start)
    refuse_what_the_start_carries(bounds.unknowns, sweep)
    reports = reports_for(problem.source, network, sweep)
    job = filter_job(network, sweep, {}, reports, GILLESPIE.name, None, setup)
    call = {"call": "maximize", "bounds": bounds.ends.tolist()}
    saved.claim(job, call | _described(reports.table(network), bounds.unknowns, asked))
    inherited = sweep.start.inherited if sweep.start else ()
    swept = {name: spec for name, spec in sweep.to_spec().items() if name not in inherited}
    found = []
    limits = []
    for point, indices in enumerate(np.ndindex(*sweep.grid.values())):
        place = dict(zip(sweep.grid, indices, strict=True))
        given_here = (dict(setup.parameters) if isinstance(setup.parameters, Mapping) else {}) | swept
        for name, ((along,), axes, array) in sweep.parameters.items():
            if along != DRAWS and name in swept:
                given_here[name] = Value(axes, array[place[along]]).to_spec(network.axes)
        own = dataclasses.replace(setup, parameters=given_here, seed=(job.seed + point) % 2**64)
        likelihoods, tuner = _prepared(
            dataclasses.replace(problem, setup=own, source=reports), asked, bounds.unknowns, saved
        )
        with _saving(saved, problem.supervisor):
            summit = climb(likelihoods, bounds, tuner, sweep.describe(point) or "maximize")
            limits += limited.of_a_maximum(likelihoods, bounds, summit.values[0], summit.log_likelihood, summit.setting)
        found.append((likelihoods, summit))
    likelihoods, summit = max(found, key=lambda pair: pair[1].log_likelihood)
    doubts = likelihoods.examine(summit.values[:1], summit.setting, is_users_step=asked.dt is not None)
    best = Maximum(job, bounds, found, doubts + limits[:1])
    maximum.warn_of_doubts(best)
    return best


def posterior(
    model: Model,
    reports: object,
    priors: Mapping[str, object] | None = None,
    *,
    ess: int = ESS,
    max_time: float | None = None,
    n: int | None = None,
    blocks: BlockNames | None = None,
    method: str | None = None,
    dt: float | None = None,
    observe: Observables | None = None,
    parameters: object = None,
    start: object = None,
    seed: int | None = None,
    backend: str = "auto",
    threads: int | None = None,
    precision: str = "double",
    max_events: float = MAX_EVENTS,
    team_width: int | None = None,
    client: "distributed.Client | None" = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Posterior:
    """Return draws from the posterior of parameters, with the evidence, histories and a state: see `docs/fitting.md`.

    Args:
        model, reports: As in `likelihood`.
        priors: For each parameter or initial count, a distribution, as text or from SciPy. It holds for each of a
            name's values, and ``"beta[London]"`` names one. They replace all of the model's own, which are the default.
        ess: The independent draws that the answer is to be worth.
        max_time: Give the best answer within about so many seconds.
        n: The particles of each filter. They are chosen, like the method and the step, unless given.
        method, dt, blocks, observe, start: As in `likelihood`.
        parameters: One value for each that is not fitted.
        seed: Repeats the draws, whatever the threads or workers.
        backend, threads, precision, max_events, team_width, client, checkpoint, progress: As in `simulate`.

    Example:
        >>> model = gpusim.Model(["X -> ; k * X"], {"X": 20}, {"k": 2}, observations={"seen": "Poisson(X)"})
        >>> post = gpusim.posterior(model, {"time": [1, 2], "seen": [8, 2]}, {"k": "Exponential(2)"}, seed=1)
        >>> round(post.draws["k"].mean().item())
        1
    """
    setup, output = Setup(parameters, start, seed, precision, max_events), Output(observe, checkpoint=checkpoint)
    with library_call(progress, resumable=False) as supervisor:
        problem = Problem(
            model, reports, blocks, setup, output, Hardware(backend, threads, team_width, client), supervisor
        )
        return run_posterior(problem, priors, Asked(n, method, dt, blocks), ess, max_time)


def maximize(
    model: Model,
    reports: object,
    bounds: Mapping[str, Sequence[float]],
    *,
    n: int | None = None,
    blocks: BlockNames | None = None,
    method: str | None = None,
    dt: float | None = None,
    parameters: object = None,
    start: object = None,
    seed: int | None = None,
    backend: str = "auto",
    threads: int | None = None,
    precision: str = "double",
    max_events: float = MAX_EVENTS,
    team_width: int | None = None,
    client: "distributed.Client | None" = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Maximum:
    """Return the values with the highest likelihood, by iterated filtering from many starts: see `docs/fitting.md`.

    Args:
        model, reports: As in `likelihood`.
        bounds: The lowest and the highest value of each number to fit, by names as in `posterior`.
        parameters: Overrides. A list sweeps a parameter, and gives its profile.
        n, blocks, method, dt, start, seed: As in `posterior`.
        backend, threads, precision, max_events, team_width, client, checkpoint, progress: As in `simulate`.

    Example:
        >>> model = gpusim.Model(["X -> ; k * X"], {"X": 20}, {"k": 2}, observations={"seen": "Poisson(X)"})
        >>> round(gpusim.maximize(model, {"time": [1, 2], "seen": [8, 2]}, {"k": (0.1, 10)}, seed=1).log_likelihood)
        -4
    """
    setup, output = Setup(parameters, start, seed, precision, max_events), Output(checkpoint=checkpoint)
    with library_call(progress, resumable=False) as supervisor:
        problem = Problem(
            model, reports, blocks, setup, output, Hardware(backend, threads, team_width, client), supervisor
        )
        return run_maximize(problem, bounds, Asked(n, method, dt, blocks))
