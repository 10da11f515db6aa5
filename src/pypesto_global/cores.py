"""How many CPUs, and how much memory, this job was given."""

from __future__ import annotations

import contextlib
import math
import os
import resource
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def available_cores() -> int:
    """By affinity, as schedulers give them, and by quota, as containers do."""
    has_affinity = hasattr(os, "sched_getaffinity")
    count = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return max(1, math.ceil(min([count, *map(_quota, _own_groups("cpu"))])))


def available_bytes() -> float:
    """The machine's memory, or less where the job or the process has a limit."""
    limits = [
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"),
        resource.getrlimit(resource.RLIMIT_AS)[0],
    ]
    for group in _own_groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                limits.append(int((group / name).read_text()))
    return min(limit for limit in limits if limit > 0)


def _own_groups(controller: str) -> list[Path]:
    """A quota holds for all groups below its own."""
    try:
        entries = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return []
    return [
        _CGROUPS / controllers / folder.relative_to("/")
        for _, controllers, group in entries
        if not controllers or controller in controllers.split(",")
        for folder in (Path(group), *Path(group).parents)
    ]


def _quota(group: Path) -> float:
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        try:
            quota, period = map(int, " ".join((group / name).read_text() for name in names).split())
        except (OSError, ValueError):  # no such file, or "max"
            continue
        return quota / period if quota > 0 else math.inf
    return math.inf
