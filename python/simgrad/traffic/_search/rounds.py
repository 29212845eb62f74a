"""Runs a round of tasks on the queue model side by side, on threads or on a cluster's workers."""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import NamedTuple

from simgrad._optim.cluster import distribute
from simgrad.traffic._search.descent import Descent, Work
from simgrad.traffic._search.engine import SearchEngine
from simgrad.traffic._search.mixing import Mix
from simgrad.traffic._search.space import FixedTimes
from simgrad.traffic._search.surrogate import Routes

Task = Descent | Mix


class End(NamedTuple):
    timing: FixedTimes
    steps: int
    delay: float
    """In the queue model."""


@dataclass(frozen=True)
class Job:
    task: Task
    work: Callable[[Routes, Callable[[], bool]], Work]
    seconds: float

    def __call__(self, routes: Routes, stop: threading.Event | None = None) -> End:
        deadline, stop = time.perf_counter() + self.seconds, stop or threading.Event()
        work = self.work(routes, lambda: stop.is_set() or time.perf_counter() > deadline)
        timing = self.task.run(work)
        seeds = work.rota.dealt(range(work.rota.demands))
        runs = work.surrogate.whole(routes).run(work.space.vector(timing), seeds)
        return End(timing, work.spent, float(runs["mean_delay_s"].mean()))


def run_round(
    engine: SearchEngine, jobs: Sequence[Job], routes: Routes, keep: Callable[[list[End]], None]
) -> None:
    """`keep` is called after Ctrl-C too: how far the jobs came may be the best that there is."""
    loop = engine.loop
    if workers := distribute.workers():
        loop.progress("Following gradients", loop.budget.used)
        keep(workers.map(routes, jobs))
        return
    stop, futures = threading.Event(), list[Future[End]]()
    deadline = time.perf_counter() + jobs[0].seconds
    with ThreadPoolExecutor(engine.threads) as pool:
        try:
            futures += (pool.submit(job, routes, stop) for job in jobs)
            while True:
                loop.progress("Following gradients", loop.budget.used)
                if not wait(futures, timeout=0.1).not_done or time.perf_counter() > deadline:
                    break
        finally:
            stop.set()
            keep([future.result() for future in futures])
