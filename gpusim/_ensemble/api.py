"""`simulate` and `summarize`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from .._errors import ModelError, SimulationError, check_whole, warn
from .._files import PathLike, check_writable
from .._model.model import Model, resolve_run
from .._model.start import INCOMPLETE_START
from .._program.instruments import STEP_CHECK
from .deterministic import on_the_cpu, with_a_fine_step
from .dispatch import run_paths
from .engine import Engine, Piece
from .engines import EngineChoice
from .job import MAX_PATHS, Job, make_job
from .long_steps import warn_of_a_long_step
from .meanings import check_first_interval, check_meanings
from .options import MAX_EVENTS, Hardware, Observables, Output, Setup, check_levels, named_expressions
from .results import storage
from .results.checkpoint import Checkpoint
from .results.collectors import PathCollector, StatisticsCollector
from .results.labels import Results, labels
from .supervisor import Supervisor, library_call

if TYPE_CHECKING:
    import distributed
    import xarray

Collector = PathCollector | StatisticsCollector


def collect(
    engine: Engine, job: Job, collector: Collector, n: int, supervisor: Supervisor, checkpoint: Checkpoint
) -> None:
    """Bring a collector up to `n` paths, saving on the way, and at the end however it comes."""

    def take(piece: Piece) -> None:
        collector.take(piece)
        checkpoint.save(collector.state, if_due=True)

    before = collector.done
    with supervisor.compiling():
        engine.lane_ranges(job.but(paths=n))  # compiling is slow, and Ctrl-C should still break into it
    with supervisor.catching_signals():
        try:
            run_paths(engine, job, before, n, collector.mode, take, supervisor)
        except Exception:  # a second Ctrl-C is not saved from: it may have landed in the middle of an update
            if collector.done > before:
                checkpoint.save(collector.state)
            raise
        if collector.done > before:
            checkpoint.save(collector.state)


def quantities_of(model: Model, output: Output) -> dict[str, str]:
    written, extra = resolve_run(model)[0].written, named_expressions(output.observe)
    own = [*written.species, *written.derived, *written.scope.reports]
    if not written.reactions:
        own += written.shown_parameters
    for name in own:
        if extra.get(name, name) != name:
            raise ModelError(f"The model already has {name!r}. Give the observable another name.")
    return extra if output.only_observed else {name: name for name in own} | extra


def ensemble_job(
    model: Model, times: object, method: str, dt: float | None, setup: Setup, output: Output
) -> tuple[Job, Checkpoint]:
    saved = Checkpoint(output.checkpoint)
    job = make_job(model, quantities_of(model, output), times, method, dt, saved.seeded(setup))
    can_go_on = output.levels is None and job.quantities.keys() >= set(model.species) and not job.is_open_ended
    job = job.but(
        keeps_state=can_go_on and saved.allows("keeps_state"),
        keeps_firings=can_go_on and job.can_keep_firings and saved.allows("keeps_firings"),
        instruments=(STEP_CHECK,) if job.dt is not None and not job.is_limit and saved.allows(STEP_CHECK) else (),
    )
    if not saved.is_resumed:
        check_meanings(job, implicit=job.quantities.keys() - named_expressions(output.observe).keys())
        check_first_interval(job)
    return job, saved


def check_paths(job: Job, n: float | None, most: int = MAX_PATHS) -> int:
    draws = job.sweep.draws or 1
    paths = check_whole("`n`", draws if n is None else n, 1, most)
    if paths % draws:
        what = "draws of the parameters" if job.sweep.start is None else "paths in `start`, or draws of the parameters"
        raise ModelError(f"There are {draws:,} {what}, so n must be a multiple of that, not {paths:,}.")
    return paths


def run_ensemble(
    job: Job, saved: Checkpoint, paths: float | None, output: Output, hardware: Hardware, supervisor: Supervisor
) -> "Results | xarray.Dataset":
    """Paths that were streamed to Zarr come back as a lazy Dataset."""
    n, levels = check_paths(job, paths), output.levels
    job, hardware = with_a_fine_step(job, supervisor), on_the_cpu(job.shown_method, hardware)
    path = None if output.out is None else storage.check_output(output.out)
    if path and saved.path and path.resolve() == saved.path.resolve():
        raise ModelError(f"The output and the checkpoint are both {path}. Give each its own name.")
    streamed = levels is None and path is not None and storage.is_zarr(path)
    kind = "summarize" if levels is not None else "simulate to Zarr" if streamed else "simulate"
    saved.claim(job, {"call": kind, "n": n, "quantiles": None if levels is None else levels.tolist()})
    engine = EngineChoice(hardware, supervisor).for_paths(job, n)
    job = job.but(paths=n)
    program = engine.program(job)
    collector: Collector
    if levels is not None:
        collector = StatisticsCollector(job, program, levels)
    elif path and streamed:
        collector = storage.ZarrCollector(job, program, n, path, resumable=bool(saved.path))
    else:
        collector = PathCollector(job, program, n)
    collector.begin(saved.state, labels(job, engine.name, 0, n))
    for target in filter(None, () if streamed else (path, saved.path)):
        check_writable(target, collector.size)

    engine.lane_ranges(job)  # as in `collect`
    with supervisor.catching_signals():
        collect(engine, job, collector, n, supervisor, saved)
        if not collector.done or supervisor.abandoned:
            raise supervisor.exit()
        results = _finish(collector, labels(job, engine.name, collector.done, n), path)
    warn_of_a_long_step(job, program, collector.last_means, collector.done, supervisor)
    if collector.done < n:
        warn(f"Stopped early: the result holds {collector.done:,} of {n:,} paths.")
    if job.sweep.has_an_incomplete_start:
        warn(INCOMPLETE_START)
    return results


def _finish(collector: Collector, results: Results, path: Path | None) -> "Results | xarray.Dataset":
    if isinstance(collector, storage.ZarrCollector):
        return collector.open(results)
    results = collector.finish(results)
    try:
        if path:
            storage.save(results, path)
    except SimulationError as error:
        error.result = results.to_xarray()
        raise
    return results


def as_dataset(results: "Results | xarray.Dataset") -> "xarray.Dataset":
    return results.to_xarray() if isinstance(results, Results) else results


def simulate(
    model: Model,
    times: object,
    n: int | None = None,
    *,
    method: str = "gillespie",
    dt: float | None = None,
    observe: Observables | None = None,
    only_observed: bool = False,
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
    out: PathLike | None = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """Return `n` paths at `times`, with dimensions ([sweep, ...] trajectory, time[, patch][, strata ...]).

    Args:
        model: From `Model` or `load`.
        times: The output times or dates, rising. The last may be `math.inf`: each path then runs until it is settled.
        n: The paths. It defaults to those of `start`, to the parameter draws, or else to 1.
        method: "gillespie", which is exact, "binomial", "binomial2", or "deterministic" for the limit with no noise.
        dt: The longest step of a binomial method.
        observe: Expressions to keep, beside the species, the derived quantities and synthetic reports.
        only_observed: Keep only those of `observe`.
        parameters: Overrides. A list sweeps a parameter, and a DataFrame gives each path one of its rows.
        start: One time of an earlier result, a fit's `state`, or counts and a time.
        seed: Repeats a run within one version. The default is random, and the result records it.
        backend: "cpu", "cuda", or "auto" for a GPU where that would be quicker.
        threads: Of the CPU. The default is all cores.
        precision: "double", or "single", which is faster and counts exactly up to 2^24.
        max_events: The most events of one exact path.
        team_width: The GPU lanes that share an exact path, from 1 to 32. The default follows the model's size.
        client: A Dask client, to run on its cluster.
        checkpoint: A file that keeps the progress. The same call goes on from it.
        out: Also write the result to a .nc or .csv file, or stream it to a .zarr store.
        progress: Show a bar for a long run, on a terminal or in a notebook.

    Example:
        >>> gpusim.simulate(gpusim.load("examples/sis.toml"), [0, 1, 2], 100)["I"].shape
        (100, 3)
    """
    setup = Setup(parameters, start, seed, precision, max_events)
    output = Output(observe, only_observed, None, out, checkpoint)
    hardware = Hardware(backend, threads, team_width, client)
    with library_call(progress, resumable=checkpoint is not None) as supervisor:
        job, saved = ensemble_job(model, times, method, dt, setup, output)
        return as_dataset(run_ensemble(job, saved, n, output, hardware, supervisor))


def summarize(
    model: Model,
    times: object,
    n: int | None = None,
    *,
    quantiles: Sequence[float] | None = None,
    method: str = "gillespie",
    dt: float | None = None,
    observe: Observables | None = None,
    only_observed: bool = False,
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
    out: PathLike | None = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """Return statistics of `n` paths, in memory that does not grow with `n`.

    The dimension `statistic` holds "mean", "sd", "sem" (the mean's standard error), "min" and "max".

    Args:
        quantiles: Levels to add to those, under labels such as "5%".
        model, times, n, method, dt, observe, only_observed, parameters, start, seed: As in `simulate`.
        backend, threads, precision, max_events, team_width, client, checkpoint, out, progress: Likewise.

    Example:
        >>> found = gpusim.summarize(gpusim.load("examples/sis.toml"), [20], 1000, quantiles=[0.5], seed=1)
        >>> round(found["I"].sel(statistic="50%").item(), -1)
        750.0
    """
    setup = Setup(parameters, start, seed, precision, max_events)
    output = Output(observe, only_observed, check_levels(quantiles), out, checkpoint)
    hardware = Hardware(backend, threads, team_width, client)
    with library_call(progress, resumable=checkpoint is not None) as supervisor:
        job, saved = ensemble_job(model, times, method, dt, setup, output)
        return as_dataset(run_ensemble(job, saved, n, output, hardware, supervisor))
