"""The cores and memory that this process may use. A container or a batch job has less than its host."""

import functools
import math
import os
from pathlib import Path

CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(encoding="utf-8").split()
    except OSError:
        return []


def _folders(controller: str) -> list[Path]:
    """Of this process's control group and of all that hold it, in either version of Linux's layout."""
    found = [CGROUPS, CGROUPS / controller]
    for _, controllers, own in (line.split(":", 2) for line in _words(OWN_CGROUPS) if line.count(":") >= 2):
        if not controllers or controller in controllers.split(","):
            group = Path(own.lstrip("/"))
            found += [CGROUPS / (controller if controllers else "") / part for part in (group, *group.parents)]
    return found


@functools.cache  # every call asks, and a quota seldom changes
def _cpu_quota() -> float:
    quota = math.inf
    for folder in _folders("cpu"):
        words = _words(folder / "cpu.max") or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        if len(words) == 2 and all(word.isdigit() and int(word) for word in words):
            quota = min(quota, int(words[0]) / int(words[1]))
    return quota


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, _cpu_quota()))


def free_memory() -> int:
    """In bytes."""
    import psutil

    names = ("memory.max", "memory.limit_in_bytes")
    limits = [word for folder in _folders("memory") for name in names for word in _words(folder / name)]
    return min([int(psutil.virtual_memory().available), *(int(word) for word in limits if word.isdigit())])
