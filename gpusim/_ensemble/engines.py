"""Chooses between this machine and a cluster."""

from .backends import choose_backend
from .cluster import ClusterEngine
from .engine import Engine, LocalEngine
from .options import Hardware


def choose_engine(hardware: Hardware) -> Engine:
    threads, team_width = (
        None if number is None else int(number) for number in (hardware.threads, hardware.team_width)
    )
    if hardware.client is None:
        return LocalEngine(choose_backend(hardware.backend, threads, team_width))
    return ClusterEngine(hardware.client, hardware.backend, team_width)
