"""Runs many demands at once, each on a seed of its own, and keeps track of what that costs."""

import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from simgrad._base.seeds import Purpose, seeds_for
from simgrad.traffic._demand.demand import Demand, Measured
from simgrad.traffic._demand.engine_runs import EngineRuns
from simgrad.traffic._demand.sumo_runs import SumoRuns
from simgrad.traffic._fit.gauges import Gauges

_SUMO_SEEDS = 2**31 - 1


class Simulator:
    def __init__(
        self, runs: EngineRuns | SumoRuns, gauges: Gauges, seed: int, threads: int
    ) -> None:
        self._runs, self._gauges, self._seed, self.threads = runs, gauges, seed, threads
        self.runs, self.seconds = 0, 0.0
        self.seconds_each = 0.0
        """How long the latest runs took, each on one thread."""

    def __call__(self, demands: Sequence[Demand]) -> list[Measured]:
        """No seed is used twice, so the last runs are on seeds that the fit did not see."""
        seeds = seeds_for(Purpose.SEARCH, self._seed, len(demands), skip=self.runs)
        stop, started = threading.Event(), time.perf_counter()
        pool = ThreadPoolExecutor(self.threads)
        try:
            found = list(pool.map(self._run, demands, seeds, [stop] * len(demands)))
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
        seconds = time.perf_counter() - started
        self.runs, self.seconds = self.runs + len(demands), self.seconds + seconds
        self.seconds_each = seconds / -(-len(demands) // self.threads)
        return [own for own in found if own]

    def _run(self, demand: Demand, seed: int, stop: threading.Event) -> Measured | None:
        if isinstance(self._runs, SumoRuns):
            passages = self._runs.run(demand, seed % _SUMO_SEEDS, self._gauges.bounds, stop)
        else:
            passages = self._runs.run(demand, seed, self._gauges.bounds)
        return passages and self._gauges.read(passages)

    def cost(self, runs: int) -> float:
        """Return about how many seconds that many runs would take."""
        return -(-runs // self.threads) * self.seconds_each

    def affords(self, seconds: float) -> int:
        """Return about how many runs fit in that time."""
        return max(int(seconds / self.seconds_each), 0) * self.threads
