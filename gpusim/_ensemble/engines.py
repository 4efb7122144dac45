"""Chooses between this machine and a cluster."""

import math
from collections.abc import Callable

from .._program.methods import METHODS
from .._resources import usable_cores
from .backends import choose_backend, may_use_a_gpu
from .cluster import ClusterEngine
from .engine import Engine, LocalEngine
from .job import Job
from .options import Hardware
from .populations.open_end import beginning

# On all cores. A GPU takes about so long to import CuPy, start its context and load a kernel.
SMALL_SECONDS = 1.0
_A_DRAW, _AN_EVENT = 1e-8, 1e-8  # seconds on one core; see docs/performance.md
_GROWTH = (
    30  # of the events over what the first rates foretell, as in an outbreak. To guess high only costs that second.
)


def rough_seconds(job: Job, paths: float) -> float:
    """Of one core, for so many paths at each point. It is good only to an order of magnitude."""
    network = job.network
    if job.dt is not None:
        draws = (network.channels + 100 * len(network.waits)) * network.cells * METHODS[job.method].order ** 2
        return paths * job.points * (job.duration / job.dt + len(job.times)) * draws * _A_DRAW
    rate, people = beginning(network, job.sweep)
    return float(paths * job.points * (_GROWTH * rate * job.duration + people + 1) * _AN_EVENT)


def choose_engine(hardware: Hardware, seconds: Callable[[], float] = lambda: math.inf) -> Engine:
    """`seconds` is what the job would take on one core. It is asked only where "auto" could take a GPU."""
    threads, team_width = (
        None if number is None else int(number) for number in (hardware.threads, hardware.team_width)
    )
    if hardware.client is None:
        is_small = (
            hardware.backend == "auto" and may_use_a_gpu() and seconds() < SMALL_SECONDS * (threads or usable_cores())
        )
        return LocalEngine(choose_backend("cpu" if is_small else hardware.backend, threads, team_width))
    return ClusterEngine(hardware.client, hardware.backend, team_width)
