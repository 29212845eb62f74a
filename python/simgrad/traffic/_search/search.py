"""The search for fixed times: many descents on the queue model, then a polish on the engine."""

import itertools
import math
import statistics
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._optim.budget import Budget
from simgrad._optim.cluster import distribute
from simgrad._optim.cluster.workers import Workers
from simgrad.traffic._city.city import City
from simgrad.traffic._controllers.limits import Cycles
from simgrad.traffic._search.descent import Routes, Start, descend, descend_within
from simgrad.traffic._search.guard import Guard
from simgrad.traffic._search.layout import Layout
from simgrad.traffic._search.polish import Polish
from simgrad.traffic._search.space import Space, Timing
from simgrad.traffic._search.starts import Starts

# The descents' share of the budget: more where a polish would be too short to do much.
_EXPLORING_SHARES = (0.45, 0.75)
_AMPLE_POLISH_STEPS = 200
_MIN_ROUNDS = 4
_MAX_DESCENT_STEPS = 120
# The two seeds of a descent's score often miss that its plan jams on others.
_RESCORED_PLANS, _RESCORING_SEEDS = 4, 6
# The share of the budget by which the descents may overrun theirs.
_OVERTIME = 0.1


@dataclass(frozen=True)
class Trial:
    """A plan that the search scored on the exact engine, on its own seeds."""

    seconds: float
    iterations: int
    stage: str
    delay: float


@dataclass(eq=False)
class _Candidate:
    timing: Timing
    delays: list[float] = field(default_factory=list)
    edge_sums: Floats = field(default_factory=lambda: np.zeros(()))
    penalty: float = 0.0
    waiting: Floats = field(default_factory=lambda: np.zeros(()))
    """Seconds lost on each edge, per second, in the last run."""

    @property
    def delay(self) -> float:
        return statistics.fmean(self.delays)

    @property
    def score(self) -> float:
        return self.delay + self.penalty


class Search:
    def __init__(
        self,
        city: City,
        space: Space,
        guard: Guard,
        budget: Budget,
        seed: int,
        threads: int,
        progress: Callable[[str, float], None],
    ) -> None:
        self.history: list[Trial] = []
        self._city = city
        self._space = space
        self._guard = guard
        self._budget = budget
        self._threads = threads
        self._progress = progress
        # What the search does must not depend on the threads, unless it goes by the clock anyway.
        self._width = max(threads, 2) if budget.is_timed else 2
        self._rng = np.random.default_rng([seed, 0])
        self._seeds = self._rng.integers(2**62, size=64).tolist()
        self._engine = city.simulation(threads=threads)
        self._candidates: dict[bytes, _Candidate] = {}
        self._unscored: list[Timing] = []
        self._polished: _Candidate | None = None
        self._pair_seconds = 0.0
        self._exploring_share = _EXPLORING_SHARES[0]

    def run(self, cycles: Cycles) -> None:
        started = time.perf_counter()
        today = _Candidate(self._space.today)
        self._score([today], self._width, "start")
        self._pair_seconds = time.perf_counter() - started
        if (
            self._budget.affords(1 - self._exploring_share, self._pair_seconds)
            < _AMPLE_POLISH_STEPS
        ):
            self._exploring_share = _EXPLORING_SHARES[1]
        routes = self._routes_under(self._space.today)
        layout = Layout(self._city, routes.chosen.volumes, self._space.signals)
        self._explore(Starts(self._space, layout.ties(), cycles, self._rng), routes)
        if self._budget.used < 1:
            self._polish(layout)

    def best(self, count: int) -> list[Timing]:
        """The best timings. After an interruption, those that were under way come first.

        The polished one is among them even if it jammed on one of its few seeds.
        """
        ranked = sorted(self._ranked(), key=lambda candidate: candidate is not self._polished)
        return (self._unscored[: count - 1] + [candidate.timing for candidate in ranked])[:count]

    def _ranked(self) -> list[_Candidate]:
        scored = (candidate for candidate in self._candidates.values() if candidate.delays)
        return sorted(scored, key=lambda candidate: candidate.score)

    def _routes_under(self, timing: Timing) -> Routes:
        return Routes(self._city.blueprint, self._space.vector(timing), self._seeds[0])

    def _explore(self, starts: Starts, routes: Routes) -> None:
        budget = self._budget
        proposals = starts.propose(self._good_timing)
        routed = self._space.today
        step_seconds = self._pair_seconds / self._width / 3  # a guess, until a round has been timed
        with ThreadPoolExecutor(self._threads) as pool:
            for finished in itertools.count():
                left = self._exploring_share - budget.used
                share = left / max(_MIN_ROUNDS - finished, 1)
                steps = min(budget.affords(share, step_seconds) // self._width, _MAX_DESCENT_STEPS)
                is_worthwhile = finished < _MIN_ROUNDS or steps >= _MAX_DESCENT_STEPS / 3
                if finished and not (left > 0 and is_worthwhile):
                    break
                if finished and (leader := self._ranked()[0].timing) is not routed:
                    routed, routes = leader, self._routes_under(leader)
                started, before = time.perf_counter(), budget.iterations
                batch = list(itertools.islice(proposals, self._width))
                if workers := distribute.workers():
                    self._descend_on(workers, routes, batch, max(steps, 1))
                else:
                    self._descend_all(pool, routes, batch, max(steps, 1))
                step_seconds = (time.perf_counter() - started) / max(budget.iterations - before, 1)
                self._admit("descent", 2)

    def _descend_all(
        self, pool: ThreadPoolExecutor, routes: Routes, batch: list[Start], steps: int
    ) -> None:
        stop = threading.Event()

        def must_stop() -> bool:
            overdue = (
                self._budget.is_timed and self._budget.used > self._exploring_share + _OVERTIME
            )
            return stop.is_set() or overdue

        futures: list[Future[tuple[Timing, int]]] = []
        try:
            for start, rng in zip(batch, self._rng.spawn(len(batch)), strict=True):
                futures.append(
                    pool.submit(descend, self._space, start, steps, rng, must_stop, routes)
                )
            running = set(futures)
            while running:
                self._progress("Following gradients", self._budget.used)
                running = wait(running, timeout=0.1).not_done
        finally:
            stop.set()
            for timing, taken in (future.result() for future in futures):
                self._unscored.append(timing)
                self._budget.iterations += taken

    def _descend_on(self, workers: Workers, routes: Routes, batch: list[Start], steps: int) -> None:
        budget, seconds = self._budget, math.inf
        if budget.is_timed:
            seconds = (
                (self._exploring_share + _OVERTIME - budget.used) * budget.seconds / budget.used
            )
        jobs = [
            partial(descend_within, seconds, self._space, start, steps, rng)
            for start, rng in zip(batch, self._rng.spawn(len(batch)), strict=True)
        ]
        self._progress("Following gradients", budget.used)
        for timing, taken in workers.map(routes, jobs):
            self._unscored.append(timing)
            budget.iterations += taken

    def _good_timing(self) -> Timing:
        ranked = self._ranked()
        if not ranked:
            return self._space.today
        return ranked[min(int(self._rng.geometric(0.5)), len(ranked)) - 1].timing

    def _polish(self, layout: Layout) -> None:
        """Spend the rest of the budget on the best plan so far."""
        budget, contenders, until = self._budget, self._ranked()[:_RESCORED_PLANS], 1.0
        self._score(contenders, _RESCORING_SEEDS)
        leader = min(contenders, key=lambda contender: contender.score)
        if budget.is_timed:  # Leaves time to score the result.
            until -= _RESCORING_SEEDS / self._width / max(budget.affords(1, self._pair_seconds), 1)
        influence = layout.influence(leader.waiting)
        polish = Polish(self._space, self._engine, influence, leader.timing, self._guard, self._rng)
        begin = budget.used
        try:
            while budget.used < until:
                polish.step(self._width // 2, (budget.used - begin) / (until - begin))
                budget.iterations += 1
                self._progress("Polishing on the exact engine", budget.used)
        finally:
            self._unscored.append(self._space.rounded(polish.timing))
        (self._polished,) = self._admit("polish", _RESCORING_SEEDS)

    def _admit(self, stage: str, seeds: int) -> list[_Candidate]:
        """Score the timings that are waiting. One that is known already keeps its scores."""
        keys = {self._space.vector(timing).tobytes(): timing for timing in self._unscored}
        admitted = [self._candidates.setdefault(key, _Candidate(t)) for key, t in keys.items()]
        self._score(admitted, seeds, stage)
        self._unscored.clear()
        return admitted

    def _score(
        self, candidates: Sequence[_Candidate], seeds: int, stage: str | None = None
    ) -> None:
        """Bring each candidate up to this many of the common seeds."""
        runs = [(c, seed) for c in candidates for seed in self._seeds[len(c.delays) : seeds]]
        if runs:
            rows = [self._space.vector(candidate.timing) for candidate, _ in runs]
            found = self._engine.run(rows, [seed for _, seed in runs])
            for i, (candidate, _) in enumerate(runs):
                candidate.delays.append(float(found["mean_delay_s"][i]))
                candidate.edge_sums = candidate.edge_sums + found["edge_delay_s"][i]
                candidate.penalty = self._guard.penalty(candidate.edge_sums / len(candidate.delays))
                rate = found["vehicles"][i] / self._city.busy_seconds
                candidate.waiting = found["edge_delay_s"][i] * rate
        if stage is not None:
            now = self._budget.seconds, self._budget.iterations
            self.history += [Trial(*now, stage, candidate.delay) for candidate in candidates]
