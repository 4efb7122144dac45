"""Counts the work of paths. It rests on the model and the seed alone, so what it decides is the same on any machine.

A unit took about a nanosecond on one AVX-512 core, for the paper's SIS and lattice models. The weights below are
rounded from those timings and from docs/biochemistry.md. They need only be right to a small factor.
"""

from ..._ensemble.job import Job
from ..._program.exact.algorithm import ExactAlgorithm
from ..._program.methods import METHODS
from ..._program.program import Program

# No run does less. It is 0.07 s on that core, and gives 20,000 paths of 3,000 events: the cheap paths that show an
# outcome of one in a thousand some twenty times.
LEAST_WORK = 2.0**26
SECONDS_A_UNIT = 1e-9  # to go by before anything has been timed
_A_START = 80  # setting a path up, and reading it out
A_LOOK = 40  # at a path that pauses
A_RESAMPLING = 200  # likewise, with its scores and their sorting
_LOOKS_UNTIL_SETTLED = 16  # an epidemic takes some 30 times as long as its first events
_A_DRAW = 3  # of a first-order step; a second-order one makes about four times as many


def stepping_work(job: Job, program: Program | None, steps: float) -> float:
    """Of so many steps at every point. The slots that a calendar visits in a step grow in number as it shortens."""
    draws = METHODS[job.method].order ** 2 * max(job.network.channels + len(job.network.waits), 1)
    return _A_DRAW * (draws + slots_a_step(job, program, steps)) * job.network.cells * job.points * steps


def slots_a_step(job: Job, program: Program | None, steps: float) -> float:
    spans = program.mesh.visited if program and program.mesh else ()
    return steps * sum(min(span / (job.duration or 1), 1) for span in spans)


def path_work(job: Job, program: Program, events: float = 0) -> float:
    """Of one path at every point of the sweep. Together they make so many events, if they are exact."""
    if isinstance(algorithm := program.code.algorithm, ExactAlgorithm):
        # A path seldom needs all the looks that an infinite time has.
        pauses = (len(job.scheme.pauses) if job.scheme else 0) + _LOOKS_UNTIL_SETTLED * job.is_open_ended
        beside_events = _A_START + pauses * (A_RESAMPLING if job.particles > 1 else A_LOOK)
        return job.points * job.particles * beside_events + events * algorithm.cost_of_an_event(job.network)
    return job.points * _A_START + stepping_work(job, program, int(program.steps.sum()))


def least_paths(work_of_a_path: float) -> float:
    return LEAST_WORK // work_of_a_path
