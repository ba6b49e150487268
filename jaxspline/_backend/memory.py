"""Refuse a program that cannot fit in memory.

Linux grants more memory than it has, and kills the process that goes on to use it. So a failed
allocation cannot be relied on to raise an error.
"""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from jax.stages import Compiled

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_memory(program: Compiled) -> None:
    """For a program that runs on the CPU."""
    sizes = program.memory_analysis()
    if sizes is None:
        return
    # The scratch space is freed before the host trims the results, which copies them.
    results = sizes.output_size_in_bytes
    needed = results + max(results, sizes.temp_size_in_bytes)
    if needed > machine_memory():
        raise MemoryError(
            f"this request is too large: it needs {needed / 1e9:,.1f} GB of memory, and this "
            f"machine has {machine_memory() / 1e9:,.1f} GB; ask for less at a time"
        )


@cache
def machine_memory() -> float:
    """In bytes, for the machine or its container. It is infinite if the system does not say."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)
