"""Which workers a job has, if any, and how replications are shared out among them.

A replication depends on its seed alone, so how they are shared out changes no bit.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import SimgradError, imported
from simgrad._optim.cluster.workers import Workers
from simgrad._protocol.simulation import Measuring, Outputs, Simulation

Shared = TypeVar("Shared")
Result = TypeVar("Result")

_SECONDS_TO_CONNECT = 10

_active: ContextVar[Workers | None] = ContextVar("workers", default=None)


def workers() -> Workers | None:
    return _active.get()


@contextlib.contextmanager
def using(executor: Any) -> Iterator[None]:
    """With None, a job keeps the workers of the job that it is part of."""
    token = _active.set(workers() if executor is None else Workers(executor))
    try:
        yield
    finally:
        _active.reset(token)


@contextlib.contextmanager
def connected(address: str | None) -> Iterator[None]:
    if address is None:
        yield
        return
    dask = imported("distributed")
    try:
        client = dask.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, RuntimeError):
        raise SimgradError(
            f"no scheduler of Dask answers at {address}.\n"
            "Give the address that `dask scheduler` printed, as in tcp://127.0.0.1:8786."
        ) from None
    with client, using(client):
        yield


def shared_out(
    workers: Workers, shared: Shared, job: Callable[..., Result], seeds: Any, *rows: Floats
) -> list[Result]:
    """Calls `job(seeds, *rows, shared)` for equal parts. An array of one dimension is for all."""
    count = min(workers.width, len(seeds))
    parts = [slice(len(seeds) * i // count, len(seeds) * (i + 1) // count) for i in range(count)]
    jobs = [partial(job, seeds[p], *(r[p] if r.ndim > 1 else r for r in rows)) for p in parts]
    return workers.map(shared, jobs)


def run(simulation: Simulation, x: Floats, seeds: Sequence[int]) -> Outputs:
    if not (workers := _workers_for(simulation)):
        return simulation.run(x, seeds)
    return _joined(shared_out(workers, simulation, _run, seeds, x))


def vjp(
    simulation: Simulation, x: Floats, seeds: Sequence[int], weights: Mapping[str, float]
) -> tuple[Outputs, Floats]:
    if not (workers := _workers_for(simulation)):
        return simulation.vjp(x, seeds, weights)
    if isinstance(simulation, Measuring):  # Else each worker would look for jumps at each call.
        simulation._measured(x if x.ndim == 1 else x[0], list(weights), seeds)
    parts = shared_out(workers, simulation, partial(_vjp, weights), seeds, x)
    return _joined([own for own, _ in parts]), np.concatenate([own for _, own in parts])


def _workers_for(simulation: Simulation) -> Workers | None:
    """The core's simulations spread their own runs, even the many of a single gradient."""
    return None if getattr(simulation, "_spreads_itself", False) else workers()


def _run(seeds: Sequence[int], x: Floats, simulation: Simulation) -> Outputs:
    return simulation.run(x, seeds)


def _vjp(
    weights: Mapping[str, float], seeds: Sequence[int], x: Floats, simulation: Simulation
) -> tuple[Outputs, Floats]:
    return simulation.vjp(x, seeds, weights)


def _joined(parts: Sequence[Outputs]) -> Outputs:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
