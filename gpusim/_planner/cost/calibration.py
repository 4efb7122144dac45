"""`gpusim calibrate`: times each method, and stores the shape of its cost for the planner."""

import dataclasses
from collections.abc import Iterable
from typing import Any

from ..._ensemble.engine import Engine
from ..._ensemble.job import Job, make_job
from ..._ensemble.options import Setup
from ..._errors import check_number
from ..._model.model import Model
from ..._program.methods import GILLESPIE, METHODS
from ..._version import __version__
from .costs import MeasuredCosts
from .timing import time_method

FORMAT = 1


def calibration_jobs(
    model: Model, horizon: object, dt: float | None, methods: Iterable[str], setup: Setup
) -> list[Job]:
    """With no `dt`, a path takes 1,000 steps."""
    setup = setup if setup.seed is not None else dataclasses.replace(setup, seed=1)
    job = make_job(model, {"z": f"sum({model.species[0]})"}, [horizon], GILLESPIE.name, None, setup)
    check_number("The length of a path", job.duration, positive=True)
    step = job.duration / 1000 if dt is None else check_number("`dt`", dt, positive=True)
    return [job.but(method=name, dt=None if METHODS[name].is_exact else step) for name in methods]


def measure(engine: Engine, jobs: list[Job], seconds: float) -> dict[str, Any]:
    """Time the jobs, which differ in method."""
    methods = {job.method: time_method(engine, job, seconds) for job in jobs}
    facts = {"format": FORMAT, "gpusim": __version__, "backend": engine.name, "hardware": engine.describe()}
    return {**facts, "precision": jobs[0].precision, "time": float(jobs[0].times[-1]), "methods": methods}


def calibrate(engine: Engine, jobs: list[Job], seconds: float) -> dict[str, Any]:
    """Also store the shape of each curve for the planner."""
    found = measure(engine, jobs, seconds)
    shapes = {name: (curve["saturation"], curve["sharpness"]) for name, curve in found["methods"].items()}
    MeasuredCosts(engine, jobs[0]).calibrate(shapes)
    return found
