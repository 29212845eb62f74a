"""Notices a change to a user's function, by repeating a few of its runs."""

import functools
import math
import time
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._base.mistakes import failure_ignored
from simgrad._base.payload import SentOnce
from simgrad._base.progress import is_counting
from simgrad._protocol.simulation import Outputs

_CHANGED = (
    "the function gives other values than when its Problem was built, so it or its data changed."
    "\nBuild the Problem again. A worker sees a module's data as its import leaves them."
)

# Checks may take these seconds at once, and beyond that this share of the time.
_ALLOWANCE = 0.02
_SHARE_OF_TIME = 0.1
# The first seed comes twice, as a function's very first call may fill a cache.
_SEEDS = (0, 0, 1, 2)
_MAX_REPEATS = 200
_MAX_SECONDS_TO_REPEAT = 0.5

RunOnce = Callable[[Floats, int], Outputs]
"""Gives all outputs of one replication of the exact model, from `x` and a seed."""


class Replay(SentOnce):
    """Holds a function, which is never copied: a copy would lose its links to shared data.

    It keeps runs from the start, and one from the first other point that is asked for.
    """

    def __init__(self, function: Callable[..., Any], needed: Collection[str] = ()) -> None:
        self.function, self._needed = function, needed
        self._runs: dict[tuple[bytes, int], Outputs] = {}
        self._is_begun = False
        self._seconds_per_run, self._credit, self._checked_at = 0.0, _ALLOWANCE, -math.inf

    def __getstate__(self) -> dict[str, Any]:
        """Another process may import other data, so it always checks once. But it checks only the
        `needed` outputs, as others may tell of the process itself."""
        runs = {
            key: {name: own for name, own in outputs.items() if name in self._needed}
            for key, outputs in self._runs.items()
        }
        return vars(self) | {"_checked_at": -math.inf, "_runs": runs}

    def begin(self, run: RunOnce, x: Floats) -> None:
        self._is_begun, started = True, time.perf_counter()
        for seed in _SEEDS:
            if time.perf_counter() - started < _ALLOWANCE:
                self._keep(run, x, seed)
        self._checked_at = time.perf_counter()

    def check(self, run: RunOnce, x: Floats, count: int) -> None:
        """Check before `count` replications at `x`, unless that would cost too much."""
        started = time.perf_counter()
        credit = self._credit + _SHARE_OF_TIME * (started - self._checked_at)
        cost = (len(self._runs) - _SHARE_OF_TIME * count) * self._seconds_per_run
        # A job that counts its runs must repeat itself, which checks by the clock would spoil.
        if not self._is_begun or cost > credit or is_counting():
            return
        for (point, seed), before in self._runs.items():
            if _has_changed(functools.partial(run, np.frombuffer(point), seed), before):
                self._checked_at = -math.inf
                raise InputError(_CHANGED)
        points = {point for point, _ in self._runs}
        if len(points) < 2 and x.tobytes() not in points:
            self._keep(run, x, _SEEDS[0])
        self._checked_at = time.perf_counter()
        self._credit = min(credit - (self._checked_at - started), _ALLOWANCE)

    def _keep(self, run: RunOnce, x: Floats, seed: int) -> None:
        with failure_ignored():  # The model's mistakes are told when it is used.
            started = time.perf_counter()
            self._runs = self._runs | {(x.tobytes(), seed): run(x, seed)}
            self._seconds_per_run = time.perf_counter() - started


def _has_changed(run: Callable[[], Outputs], before: Outputs) -> bool:
    """A count of calls, or noise of the function's own, does not even agree with itself. Such an
    output is dropped from `before`, and is not asked about again."""
    now, missing = run(), np.empty(0)
    changed = {name for name, own in list(before.items()) if not agree(own, now.get(name, missing))}
    end = time.perf_counter() + _MAX_SECONDS_TO_REPEAT
    for repeat in range(_MAX_REPEATS):
        if not changed or (repeat and time.perf_counter() > end):
            break
        again = run()
        for name in [k for k in changed if not agree(now.get(k, missing), again.get(k, missing))]:
            changed.remove(name)
            before.pop(name, None)
    return bool(changed)


def agree(a: Floats, b: Floats) -> bool:
    """Compare up to rounding, which may differ on a worker."""
    return a.shape == b.shape and np.allclose(a, b, 1e-9, 0, equal_nan=True)
