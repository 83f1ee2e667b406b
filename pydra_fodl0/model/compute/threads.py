"""How many cores there are, and how blocks of voxels are spread over them."""

import math
import os
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")


def available_cores() -> int:
    """The least of the affinity mask, the scheduler's allocation and a container's quota."""
    has_affinity = hasattr(os, "sched_getaffinity")
    limits = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NSLOTS"):
        if os.environ.get(name, "").isdecimal():
            limits.append(int(os.environ[name]))
    with suppress(OSError, ValueError):  # no such file, or a quota of "max"
        quota, period = _CPU_QUOTA.read_text().split()
        limits.append(math.ceil(int(quota) / int(period)))
    return max(1, min(limits))


@cache
def _libraries() -> ThreadpoolController:
    """Looking for them takes longer than many a block. NumPy's is loaded by now."""
    return ThreadpoolController()


def map_blocks(
    function: Callable[[int, int], Result], total: int, block: int, threads: int
) -> list[Result]:
    """Call ``function(start, stop)`` on each block of ``range(total)``; results come in order."""
    bounds = [(start, min(start + block, total)) for start in range(0, total, block)]
    return map_items(lambda bound: function(*bound), bounds, threads)


def map_items(
    function: Callable[[Item], Result], items: Collection[Item], threads: int
) -> list[Result]:
    """Call ``function`` on each item; results come in order."""
    with _libraries().limit(limits=1, user_api="blas"):  # its threads would change the rounding
        if threads < 2 or len(items) < 2:
            return list(map(function, items))
        pool = ThreadPoolExecutor(threads)
        try:
            return list(pool.map(function, items))
        finally:
            pool.shutdown(cancel_futures=True)  # an interrupt need not wait for the queue
