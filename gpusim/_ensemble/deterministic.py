"""`method="deterministic"`: second-order steps with each draw replaced by its mean, shortened until nothing changes."""

import dataclasses
from collections.abc import Callable

import numpy as np

from .._errors import warn
from .._model.sweep import DETERMINISTIC
from .._program.program import Program
from .._program.time.timeline import count_steps
from .._state import State
from .host import Host, OutOfTimeError, advance
from .job import Job
from .options import Hardware
from .supervisor import Supervisor

TOLERANCE = 1e-5
_SMALL = 1e-3  # of a quantity's largest value. Below that, its error is judged as if it were so large.
_FEWEST_STEPS, _MOST_STEPS = 16, 2**23
_MOST_DRAWS = 64  # rows of a table that the step is chosen on


def on_the_cpu(method: str | None, hardware: Hardware) -> Hardware:
    """The kernels have no samplers that give means."""
    return dataclasses.replace(hardware, backend="cpu", threads=1) if method == DETERMINISTIC else hardware


def _outputs(state: State) -> np.ndarray:
    advance(state, len(state.program.stops) - 1)
    return state.outputs.copy()


def _gap(coarse: np.ndarray, fine: np.ndarray) -> float:
    """Both are (time, column, lane)."""
    sizes = np.abs(np.where(np.isfinite(fine), fine, 0))
    with np.errstate(all="ignore"):
        gaps = np.abs(fine - coarse) / np.maximum(sizes, _SMALL * sizes.max(axis=0) + 1e-9)
    agree = (fine == coarse) | (np.isnan(fine) & np.isnan(coarse))
    return float(np.where(agree, 0, np.nan_to_num(gaps, nan=np.inf)).max())


def with_a_fine_step(job: Job, supervisor: Supervisor, prepare: Callable[[Program], Program] = lambda x: x) -> Job:
    """Any job but a deterministic one with no step is left as it is."""
    if not job.is_limit or job.is_ode or job.dt is not None:
        return job
    host, base = Host(supervisor), job.duration / _FEWEST_STEPS or 1.0
    varied = job.sweep.table(0, min(job.sweep.draws, _MOST_DRAWS) or 1)
    levels, gaps, refinement = list[np.ndarray](), [np.inf, np.inf], 1
    while True:
        job = job.but(dt=base / refinement, refinement=refinement)
        program = prepare(host.program(job))
        shown = np.concatenate([program.columns_of(name) for name in job.placed])
        try:
            levels = [*levels[-1:], host.with_paths(program, varied, 0, _outputs)[:, shown]]
        except OutOfTimeError:
            raise supervisor.exit() from None
        gaps += [_gap(*levels)] if len(levels) == 2 else []
        # Where a threshold is crossed between steps, two levels may agree by chance, so the pair before counts too.
        if gaps[-1] <= TOLERANCE / (1 + 3 * job.is_rough) and gaps[-2] <= TOLERANCE * (8 - 6 * job.is_rough):
            return job
        if 2 * count_steps(program.stops, base / refinement, refinement).sum() > _MOST_STEPS:
            warn(
                f"The deterministic solution still changes by {gaps[-1]:.1g} of itself when its step of {job.dt:.2g} "
                "is halved. The model may be stiff or chaotic, or blow up. Shorten the time, or give a smaller `dt`."
            )
            return job
        refinement = 2 * refinement + 1  # on nested meshes a threshold would often be noticed at the very same time
