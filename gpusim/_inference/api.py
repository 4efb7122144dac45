"""`likelihood`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._ensemble.api import check_paths, quantities_of
from .._ensemble.deterministic import on_the_cpu, with_a_fine_step
from .._ensemble.engines import EngineChoice
from .._ensemble.job import Job, job_for
from .._ensemble.long_steps import warn_of_a_long_step
from .._ensemble.meanings import check_meanings
from .._ensemble.options import MAX_EVENTS, Hardware, Observables, Output, Setup, check_levels
from .._ensemble.supervisor import Supervisor, library_call
from .._errors import check_whole, warn
from .._files import digest
from .._model.model import Model, resolve_run
from .._model.network import Network
from .._model.sweep import DRAWS, Sweep
from .._program.instruments import STEP_CHECK
from .._program.variants import with_reports
from . import diagnostics
from .blocks import find_blocks
from .bootstrap import FilterRun, Wanted
from .columns import Columns, spanning_quantities
from .fit import Fit
from .histories import draw_histories
from .reports import Reports, read_reports
from .sharing import raise_any_failure, run_filters

if TYPE_CHECKING:
    import distributed

PARTICLES = 1000
MOST_PARTICLES = 2**28  # beyond this, rounding could lose a lane in resampling


class Asked(NamedTuple):
    """How a user wants the filter run."""

    particles: float | None = None
    method: str | None = None
    dt: float | None = None
    blocks: object = None
    replicates: int = 1
    paths: int | None = None


def reports_for(source: object, network: Network, sweep: Sweep) -> Reports:
    if isinstance(source, Reports):
        return source
    return read_reports(source, network, sweep)


def filter_job(
    network: Network,
    sweep: Sweep,
    quantities: dict[str, str],
    reports: Reports,
    method: str,
    dt: float | None,
    setup: Setup,
) -> Job:
    # The state needs every species, and any parameter that each particle has a value of its own of.
    drawn = [name for name, varied in sweep.parameters.items() if DRAWS in varied.along]
    quantities = quantities | {name: name for name in (*network.written.species, *drawn)}
    job = job_for(network, sweep, quantities, reports.times, method, dt, setup)
    job = job.but(keeps_state=True, keeps_firings=job.can_keep_firings, weighed=True)
    job = job.but(implied_windows=reports.windows)
    return job.but(instruments=() if dt is None or job.is_limit else (STEP_CHECK,))


def filter_seed(job: Job) -> int:
    """Not the run's own: synthetic reports may have come from that, and one particle would know their path."""
    return int(digest(job.stream_seed, "filter")[:16], 16)


def run_likelihood(
    model: Model, source: object, asked: Asked, setup: Setup, output: Output, hardware: Hardware, supervisor: Supervisor
) -> Fit:
    network, sweep = resolve_run(model, setup.parameters, setup.start)
    reports = reports_for(source, network, sweep)
    set_by_events = {name: name for name in network.written.shown_parameters if name not in sweep.parameters}
    quantities = set_by_events | quantities_of(model, output)
    job = filter_job(network, sweep, quantities, reports, asked.method or "gillespie", asked.dt, setup)
    job = job.but(checks_floors=not job.is_limit)
    check_meanings(job, implicit=network.written.observations)
    usual = sweep.draws or (1 if job.is_limit else PARTICLES)
    n = check_paths(job, usual if asked.particles is None else asked.particles, MOST_PARTICLES)
    job = with_a_fine_step(job, supervisor, lambda program: with_reports(program, reports.table(network)))
    hardware = on_the_cpu(asked.method, hardware)
    replicates, levels = check_whole("`replicates`", asked.replicates, 1, 10**6), check_levels(output.levels)
    paths = 0 if asked.paths is None else check_whole("`paths`", asked.paths, 1, 10**6)
    blocks = find_blocks(job, asked.blocks)
    job = job.but(keeps_parts=True) if spanning_quantities(job, blocks) else job
    engine = EngineChoice(hardware, supervisor).for_filters(job, job.points * (replicates + paths), n)

    table = job.sweep.table(0, n if job.sweep.draws else 1)[:, :, None]
    varied = np.broadcast_to(table, (*table.shape[:2], replicates, table.shape[3]))
    wanted = Wanted(statistics=True, levels=tuple(levels.tolist()), final=n)
    run = FilterRun(reports.table(job.network), blocks, n, filter_seed(job), 0, varied, wanted)
    found = run_filters(engine, job, run, supervisor, "filter")
    raise_any_failure(engine, job, run, found)
    program = engine.program(job)
    means = found.final.mean(axis=2).reshape(job.points, replicates, -1).mean(axis=1).T
    warn_of_a_long_step(job, program, means, n * replicates, supervisor, run.reports)

    doubts = diagnostics.unexplained(job, found)
    if job.is_limit and n == 1:  # its likelihood is exact, also where that is 0
        for doubt in doubts:
            warn(doubt.message)
        doubts = []
    else:
        doubts += diagnostics.collapses(job, found, blocks, n)
        doubts += diagnostics.floors(job, diagnostics.floor_shares(job, Columns(job, program, blocks), found))
    doubts += diagnostics.of_the_start(job)
    histories = None
    if paths:
        histories, messages = draw_histories(engine, job, run, paths, supervisor)
        doubts += [diagnostics.FilterDiagnostic(message, np.zeros(job.points, bool)) for message in messages]
    for doubt in doubts:
        warn(doubt.message)
    return Fit(job, program, reports, blocks, found, levels, engine.name, histories, doubts)


def likelihood(
    model: Model,
    reports: object,
    n: int | None = None,
    *,
    replicates: int = 1,
    blocks: str | Sequence[str] | Mapping[str, Sequence[object]] | None = None,
    paths: int | None = None,
    method: str = "gillespie",
    dt: float | None = None,
    quantiles: Sequence[float] | None = None,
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
    progress: bool = True,
) -> Fit:
    """Return the likelihood of reports under a model's `observations`, by a bootstrap filter: see `docs/fitting.md`.

    Args:
        model: A model with `observations`.
        reports: A DataFrame, the path of a table, or one path of `simulate`. It has a column `time` or `date`, one
            for each observation, and one for each of their axes. An empty cell is a gap.
        n: The particles of one filter. It defaults to the paths in `start`, the parameter draws, or else 1,000.
        replicates: Independent filters, which give the standard error.
        blocks: Resample coupled cells apart, as an approximation: along an axis, or in named groups of its labels.
            Cells that nothing couples always are.
        paths: Also draw so many whole histories, given all reports.
        method: "gillespie", "binomial", "binomial2" or "deterministic".
        dt: The step of a binomial method.
        quantiles: Levels to add to the filtered statistics, as in ``[0.05, 0.95]``.
        observe: More quantities to filter, beside the species and the derived ones.
        parameters: Overrides. Lists make a sweep, whose points are all filtered at once with the same random numbers.
        start: One time of an earlier result, a fit's `state`, or counts and a time.
        seed: Repeats the result, whatever the threads or workers.
        backend, threads, precision, max_events, team_width, client, progress: As in `simulate`.

    Example:
        >>> model = gpusim.Model(["X -> ; X"], {"X": 20}, observations={"seen": "Binomial(X, 0.5)"})
        >>> fit = gpusim.likelihood(model, {"time": [1, 2], "seen": [4, 1]}, 10_000, seed=1)
        >>> round(fit.log_likelihood)
        -3
    """
    setup = Setup(parameters, start, seed, precision, max_events)
    output, hardware = Output(observe, levels=check_levels(quantiles)), Hardware(backend, threads, team_width, client)
    with library_call(progress, resumable=False) as supervisor:
        return run_likelihood(
            model, reports, Asked(n, method, dt, blocks, replicates, paths), setup, output, hardware, supervisor
        )
