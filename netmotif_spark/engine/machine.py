"""The size of this machine."""

import os
from pathlib import Path

import psutil


def cores_and_memory() -> tuple[int, int]:
    """Cores and bytes of memory, within a container's limits."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    memory = psutil.virtual_memory().total
    try:
        limit, (quota, period) = (
            Path("/sys/fs/cgroup", name).read_text().split() for name in ("memory.max", "cpu.max")
        )
    except (OSError, ValueError):
        return cores, memory
    return (
        min(cores, max(int(quota) // int(period), 1)) if quota.isdigit() else cores,
        min(memory, int(limit[0])) if limit[0].isdigit() else memory,
    )


def bucket_bytes_here() -> int:
    """What one bucket may hold when every core has one, and the engine needs its own share too."""
    cores, memory = cores_and_memory()
    return min(memory // (8 * cores), 1_500_000_000)
