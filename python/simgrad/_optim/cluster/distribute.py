"""Which workers a job has, if any, and a simulation whose replications they share.

A replication depends on its seed alone, so how they are shared out changes no bit.
"""

import contextlib
import operator
from collections.abc import Iterator, Mapping, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._base.errors import SimgradError, imported
from simgrad._optim.cluster.workers import Workers
from simgrad._protocol.abilities import shapes_of
from simgrad._protocol.estimator import Estimating, HasEstimator
from simgrad._protocol.simulation import Cotangent
from simgrad._protocol.wrappers import Wrapper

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


def over(simulation: Any) -> Any:
    """Return the simulation with its runs on the job's workers, or itself if there are none."""
    return simulation if workers() is None else _Distributed(simulation)


class _Distributed(Wrapper):
    KEPT = (
        *Wrapper.KEPT,
        *("adjoint_name", "dependence", "find_jumps", "known_jumps", "finds_all_jumps"),
        *("output_shapes", "find_held_jumps"),
    )

    def members(self) -> dict[str, Any]:
        methods = ("run", "adjoint_vjp", "guesses", "sharper_guesses", "scores")
        by_seed = [name for name in methods if hasattr(self.inner, name)]
        return super().members() | {name: partial(self._shared_out, name) for name in by_seed}

    @property
    def estimator(self) -> str:
        return str(self.inner.estimator)

    def vjp(self, x: Floats, seeds: Sequence[int], cotangent: Cotangent) -> Any:
        if isinstance(self.inner, HasEstimator):
            # The estimator stays here, so it sees all seeds, and all its runs are shared out.
            return self.inner.gradient.vjp(self, x, seeds, cotangent)
        return self._shared_out("vjp", x, seeds, cotangent)

    def _shared_out(self, method: str, x: ArrayLike, seeds: Sequence[int], *rest: Any) -> Any:
        """Call a method of the simulation for equal parts of the seeds, and join the results."""
        pool, point = workers(), np.asarray(x, float)
        assert pool is not None
        count = min(pool.width, len(seeds))
        parts = [
            slice(len(seeds) * i // count, len(seeds) * (i + 1) // count) for i in range(count)
        ]
        cotangent = rest[0] if rest and method != "scores" else {}
        shapes = shapes_of(self.inner) if any(map(np.ndim, cotangent.values())) else {}

        def arguments(part: slice) -> tuple[Any, ...]:
            weights = {
                name: np.broadcast_to(own, (len(seeds), *shapes[name]))[part]
                for name, own in cotangent.items()
                if np.ndim(own) > len(shapes.get(name, ()))
            }
            more = ({**cotangent, **weights}, *rest[1:]) if cotangent else rest
            return (point[part] if point.ndim > 1 else point, seeds[part], *more)

        # All that is large in a back end's simulation is sent once, so it can go with each job.
        is_light = isinstance(self.inner, Estimating) and not isinstance(self.inner, Wrapper)
        calls = [operator.methodcaller(method, *arguments(part)) for part in parts]
        return _joined(pool.map(self.inner, calls, is_light=is_light))


def _joined(parts: Sequence[Any]) -> Any:
    if isinstance(parts[0], tuple):
        return tuple(map(_joined, zip(*parts, strict=True)))
    if isinstance(parts[0], Mapping):
        return {name: _joined([part[name] for part in parts]) for name in parts[0]}
    return np.concatenate(parts)
