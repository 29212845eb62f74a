"""Runs many demands at once, each on a seed of its own, and keeps track of what that costs."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from simgrad._base.seeds import Purpose, seeds_for
from simgrad.traffic._demand.demand import Demand, Measured
from simgrad.traffic._demand.engine_runs import EngineRuns
from simgrad.traffic._demand.passages import Passages
from simgrad.traffic._demand.sumo_runs import SumoRuns
from simgrad.traffic._fit.gauges import Gauges

_SUMO_SEEDS = 2**31 - 1

_Read = TypeVar("_Read")


class Simulator:
    def __init__(
        self, runs: EngineRuns | SumoRuns, gauges: Gauges, seed: int, threads: int
    ) -> None:
        self._runs, self.gauges, self._seed, self.threads = runs, gauges, seed, threads
        self.runs, self.seconds = 0, 0.0
        self.seconds_each = 0.0
        """How long the latest runs took, each on one thread."""

    def __call__(self, demands: Sequence[Demand]) -> list[Measured]:
        return self.map(demands, lambda _, passages: self.gauges.read(passages))

    def map(
        self, demands: Sequence[Demand], read: Callable[[Demand, Passages], _Read]
    ) -> list[_Read]:
        """No seed is used twice, so the last runs are on seeds that the fit did not see."""
        seeds = seeds_for(Purpose.SEARCH, self._seed, len(demands), skip=self.runs)
        stop, started = threading.Event(), time.perf_counter()
        pool = ThreadPoolExecutor(self.threads)
        try:
            found = list(pool.map(partial(self._run, read, stop), demands, seeds))
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
        seconds = time.perf_counter() - started
        self.runs, self.seconds = self.runs + len(demands), self.seconds + seconds
        self.seconds_each = seconds / math.ceil(len(demands) / self.threads)
        return [own for own in found if own]

    def _run(
        self,
        read: Callable[[Demand, Passages], _Read],
        stop: threading.Event,
        demand: Demand,
        seed: int,
    ) -> _Read | None:
        if isinstance(self._runs, SumoRuns):
            passages = self._runs.run(demand, seed % _SUMO_SEEDS, self.gauges.bounds, stop)
        else:
            passages = self._runs.run(demand, seed, self.gauges.bounds)
        return passages and read(demand, passages)

    def cost(self, runs: int) -> float:
        """Return about how many seconds that many runs would take."""
        return math.ceil(runs / self.threads) * self.seconds_each

    def affords(self, seconds: float) -> int:
        """Return about how many runs fit in that time."""
        return max(int(seconds / self.seconds_each), 0) * self.threads
