"""`simulate` and `summarize`."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import ModelError, SimulationError, brief, check_whole
from .._files import PathLike, check_writable
from .._model.model import Model
from .._model.sweep import apply_overrides
from .._model.values import number_array
from . import storage
from .backends import choose_engine
from .checkpoint import Checkpoint
from .collectors import PathCollector, StatisticsCollector
from .control import Control, library_call
from .dispatch import run_paths
from .engine import Engine, Piece
from .job import MAX_EVENTS, MAX_PATHS, Job, make_job, named_expressions
from .results import Results, labels

if TYPE_CHECKING:
    import xarray

Observables = str | Sequence[str] | Mapping[str, str]


def collect(engine: Engine, job: Job, collector: Any, n: int, control: Control, checkpoint: Checkpoint) -> None:
    """Bring a collector up to `n` paths, saving on the way, and at the end however it comes."""

    def take(piece: Piece) -> None:
        collector.take(piece)
        checkpoint.save(collector.state, if_due=True)

    before = collector.done
    with control.compiling():
        engine.lane_ranges(job)  # compiling is slow, and Ctrl-C should still break into it
    with control.catching_signals():
        try:
            run_paths(engine, job, before, n, collector.mode, take, control)
        except Exception:  # a second Ctrl-C is not saved from: it may have landed in the middle of an update
            if collector.done > before:
                checkpoint.save(collector.state)
            raise
        if collector.done > before:
            checkpoint.save(collector.state)


def _all_quantities(model: Model, observe: Any) -> dict[str, str]:
    apply_overrides(model, None)
    own, extra = [*model.species, *model._derived_text], named_expressions(observe)
    for name in own:
        if extra.get(name, name) != name:
            raise ModelError(f"The model already has {name!r}. Give the observable another name.")
    return {name: name for name in own} | extra


def check_levels(quantiles: Any) -> np.ndarray:
    levels = np.atleast_1d(number_array("`quantiles`", () if quantiles is None else quantiles))
    if levels.ndim != 1 or ((levels < 0) | (levels > 1)).any():
        raise ModelError(f"`quantiles` must lie between 0 and 1, as in [0.05, 0.5, 0.95]; found {brief(quantiles)}.")
    return np.unique(levels)


def run_ensemble(
    model: Model,
    n: Any,
    levels: np.ndarray | None,
    control: Control,
    *,
    observe: Any,
    seed: Any,
    out: Any,
    checkpoint: Any,
    backend: Any,
    threads: Any,
    team_width: Any,
    client: Any,
    **settings: Any,
) -> "Results | xarray.Dataset":
    """Return statistics, or paths if `levels` is None. Paths that were streamed to Zarr come back as a lazy Dataset."""
    saved = Checkpoint(checkpoint)
    job = make_job(model, _all_quantities(model, observe), seed=saved.seed(seed), **settings)
    n = check_whole("`n`", (job.sweep.draws or 1) if n is None else n, 1, MAX_PATHS)
    if n % (job.sweep.draws or 1):
        raise ModelError(
            f"There are {job.sweep.draws:,} draws of the parameters, so n must be a multiple of that, not {n:,}."
        )
    path = None if out is None else storage.check_output(out)
    if path and saved.path and path.resolve() == saved.path.resolve():
        raise ModelError(f"The output and the checkpoint are both {path}. Give each its own name.")
    streamed = levels is None and path is not None and storage.is_zarr(path)
    kind = "summarize" if levels is not None else "simulate to Zarr" if streamed else "simulate"
    saved.claim(job, {"call": kind, "n": n, "quantiles": None if levels is None else levels.tolist()})
    engine = choose_engine(backend, threads, team_width, client)
    program = engine.program(job)
    collector: PathCollector | StatisticsCollector
    if levels is not None:
        collector = StatisticsCollector(job, program, levels)
    else:
        collector = (
            storage.ZarrCollector(job, program, n, Path(out), bool(saved.path))
            if streamed
            else PathCollector(job, program, n)
        )
    collector.begin(saved.state, labels(job, engine.name, 0, n))
    for target in filter(None, () if streamed else (path, saved.path)):
        check_writable(target, collector.size)

    engine.lane_ranges(job)  # compiling is slow, and Ctrl-C should still break into it
    with control.catching_signals():
        collect(engine, job, collector, n, control, saved)
        if not collector.done or control.abandoned:
            raise control.exit()
        results = _finish(collector, labels(job, engine.name, collector.done, n), path)
    if collector.done < n:
        warnings.warn(f"Stopped early: the result holds {collector.done:,} of {n:,} paths.", stacklevel=3)
    return results


def _finish(
    collector: PathCollector | StatisticsCollector, results: Results, path: Path | None
) -> "Results | xarray.Dataset":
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
    times: Any,
    n: int | None = None,
    *,
    method: str = "gillespie",
    dt: float | None = None,
    observe: Observables | None = None,
    parameters: Any = None,
    seed: int | None = None,
    backend: str = "auto",
    threads: int | None = None,
    precision: str = "double",
    max_events: float = MAX_EVENTS,
    team_width: int | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
    out: PathLike | None = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """Return `n` paths at `times`, with dimensions ([sweep, ...] trajectory, time[, patch]).

    The result holds every species and derived quantity, and whatever `observe` adds. `n` defaults to the number of
    parameter draws, or 1. `out` also writes it to a .nc or .csv file, or streams it to a .zarr store.
    `docs/api.md` describes the other arguments.
    """
    arguments = dict(locals())
    with library_call(arguments.pop("progress"), resumable=checkpoint is not None) as control:
        return as_dataset(run_ensemble(levels=None, control=control, **arguments))


def summarize(
    model: Model,
    times: Any,
    n: int | None = None,
    *,
    quantiles: Sequence[float] | None = None,
    method: str = "gillespie",
    dt: float | None = None,
    observe: Observables | None = None,
    parameters: Any = None,
    seed: int | None = None,
    backend: str = "auto",
    threads: int | None = None,
    precision: str = "double",
    max_events: float = MAX_EVENTS,
    team_width: int | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
    out: PathLike | None = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """Return statistics of `n` paths, in memory that does not grow with `n`. The arguments are those of `simulate`.

    The dimension `statistic` holds "mean", "sd", "sem" (the mean's standard error), "min" and "max", and each of
    `quantiles` under a label such as "5%".
    """
    arguments = dict(locals())
    levels = check_levels(arguments.pop("quantiles"))
    with library_call(arguments.pop("progress"), resumable=checkpoint is not None) as control:
        return as_dataset(run_ensemble(levels=levels, control=control, **arguments))
