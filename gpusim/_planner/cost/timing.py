"""Times a method against the size of the ensemble, to measure C_U, C_B and ψ."""

import math
import time
from typing import Any

import numpy as np

from ..._ensemble.dispatch import run_paths
from ..._ensemble.engine import MOMENTS, Engine
from ..._ensemble.job import Job
from ..._ensemble.supervisor import Supervisor
from ..._program.time.timeline import count_steps
from .optimum import CostCurve

_REPEATS = 3  # of a short run; the least of them has seldom been disturbed


def _time_runs(engine: Engine, job: Job, n: int) -> float:
    best = math.inf
    engine.lane_ranges(job.but(paths=n))  # this size may have a layout of its own to compile
    for _ in range(_REPEATS):
        supervisor, started = Supervisor(), time.perf_counter()
        if run_paths(engine, job, 0, n, MOMENTS, lambda piece: None, supervisor) < n:
            raise supervisor.exit()
        best = min(best, time.perf_counter() - started)
        if best > 2:
            break
    return max(best, 1e-6)  # a coarse clock may not have ticked


def fit_curve(sizes: np.ndarray, seconds: np.ndarray) -> CostCurve:
    import scipy.optimize

    def curve(logs: np.ndarray) -> CostCurve:
        return CostCurve(math.exp(logs[0]), 0, math.exp(logs[1]), math.exp(logs[2]))

    def residuals(logs: np.ndarray) -> np.ndarray:
        return np.log([curve(logs).seconds(size) for size in sizes] / seconds)

    slope = seconds[-1] / sizes[-1]
    start = np.log([slope, max(seconds[0] / slope, 0.1), 2])
    bounds = ([-np.inf, -5, 0], [np.inf, 40, 4])
    return curve(scipy.optimize.least_squares(residuals, start, bounds=bounds, loss="soft_l1", f_scale=0.1).x)


def time_method(engine: Engine, job: Job, seconds: float) -> dict[str, Any]:
    """Double the paths until the hardware is well past full and a run takes `seconds`. Compiling is not timed."""
    import scipy.stats

    full = engine.lane_ranges(job)[0][0] * engine.workers / job.sweep.points
    sizes, times, log = [1], [_time_runs(engine, job, 1)], []
    while len(sizes) < 4 or times[-1] < seconds or (sizes[-1] < 8 * full and times[-1] < 20 * seconds):
        sizes.append(2 * sizes[-1])
        times.append(_time_runs(engine, job, sizes[-1]))
        if readings := engine.telemetry():
            log.append({"paths": sizes[-1], **readings})
    line = scipy.stats.linregress(np.log(sizes), np.log(times))
    margin = scipy.stats.t.ppf(0.975, len(sizes) - 2) * line.stderr
    curve = fit_curve(np.array(sizes), np.array(times))
    work = job.duration if job.dt is None else count_steps(engine.program(job).stops, job.dt).sum()
    return {
        "dt": job.dt,
        "C_U" if job.dt is None else "C_B": curve.a_path / float(work),
        "psi": line.slope,
        "psi_interval": [line.slope - margin, line.slope + margin],
        "saturation": curve.saturation,
        "sharpness": curve.sharpness,
        "paths": sizes,
        "seconds": times,
        "local_psi": np.gradient(np.log(times), np.log(sizes)).tolist(),
        "telemetry": log,
    }
