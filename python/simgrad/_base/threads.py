"""How many threads a job takes."""

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar

from simgrad._base.errors import InputError

_MAX_THREADS = 1024

_is_limited = ContextVar("is_limited_to_one_thread", default=False)


def thread_count(threads: int | None) -> int:
    """Return `threads`, or the number of cores that this process may use."""
    if threads is None:
        affinity = getattr(os, "sched_getaffinity", None)
        return len(affinity(0)) if affinity else os.cpu_count() or 1
    if not 1 <= threads <= _MAX_THREADS:
        raise InputError(f"threads must be from 1 to {_MAX_THREADS}, not {threads}.")
    return threads


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """A worker of a cluster has a job on each of its threads already."""
    token = _is_limited.set(True)
    try:
        yield
    finally:
        _is_limited.reset(token)


def usable_threads(threads: int) -> int:
    return 1 if _is_limited.get() else threads
