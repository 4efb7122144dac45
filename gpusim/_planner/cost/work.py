"""Counts the work of paths. It rests on the model and the seed alone, so what it decides is the same on any machine.

A unit took about a nanosecond on one AVX-512 core, for the paper's SIS and lattice models. The weights below are
rounded from those timings and from docs/biochemistry.md. They need only be right to a small factor.
"""

from ..._ensemble.job import Job
from ..._program.code import Program
from ..._program.methods import METHODS

# No run does less. It is 0.07 s on that core, and gives 20,000 paths of 3,000 events: the cheap paths that show an
# outcome of one in a thousand some twenty times.
LEAST_WORK = 2.0**26
SECONDS_A_UNIT = 1e-9  # to go by before anything has been timed
_A_START = 80  # setting a path up, and reading it out
_A_DRAW = 3  # of a first-order step; a second-order one makes about four times as many
_AN_EVENT = {"cells": 12, "graph": 80, "tabled": 100}  # by engine; the direct one goes through every reaction


def event_work(job: Job, program: Program) -> float:
    return _AN_EVENT.get(program.code.engine, max(job.network.channels / 2, 1))


def step_work(job: Job) -> float:
    """Of one step at one point."""
    return _A_DRAW * METHODS[job.method].order ** 2 * max(job.network.channels, 1) * job.network.cells


def path_work(job: Job, program: Program, events: float = 0) -> float:
    """Of one path at every point of the sweep. Together they make so many events, if they are exact."""
    if job.dt is None:
        return job.points * _A_START + events * event_work(job, program)
    return job.points * (_A_START + int(program.tables["steps"].sum()) * step_work(job))


def least_paths(work_of_a_path: float) -> float:
    return LEAST_WORK // work_of_a_path
