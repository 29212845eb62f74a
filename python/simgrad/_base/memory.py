"""Refuses work that cannot fit in memory, and spares readers the garbage collector."""

import contextlib
import gc
import os
import resource
from collections.abc import Iterator
from pathlib import Path

from simgrad._base.errors import InputError

# Smaller needs are not worth asking the system about.
_SURE_TO_FIT = 128 << 20
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """Return the least of the machine's, the container's and the process's limits, in bytes."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        if (own := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(own)
    for name in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text()))
    return min(limits)


def check_fits(what: str, needed: float, advice: str) -> None:
    if needed > _SURE_TO_FIT and needed > (limit := memory_limit()):
        raise InputError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, and there are "
            f"{limit / 2**30:,.1f} GiB.\n{advice}"
        )


def runs_that_fit(wanted: int, each: float, results: float) -> int:
    """Return how many runs of `each` bytes fit at once, beside the bytes of all `results`."""
    if wanted * each + results <= _SURE_TO_FIT:
        return wanted
    fewer = "replications" if results > each else "agents or steps"
    check_fits("this", each + results, f"Use fewer {fewer}.")
    return int(min(wanted, (memory_limit() - results) / max(each, 1)))


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """A reader's objects all stay alive. Searching them for garbage would outgrow the reading."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
