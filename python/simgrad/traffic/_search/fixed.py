"""The search for fixed times: many descents on the queue model, then SPSA refinement."""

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
from simgrad._optim.checkpoint import Memory
from simgrad._optim.cluster import distribute
from simgrad.traffic._controllers.limits import Cycles
from simgrad.traffic._controllers.program import Plan
from simgrad.traffic._search.descent import Descent, Routes
from simgrad.traffic._search.engine import SearchEngine
from simgrad.traffic._search.layout import Layout
from simgrad.traffic._search.penalty import Penalty
from simgrad.traffic._search.refinement import Refinement
from simgrad.traffic._search.space import FixedCycles, FixedTimes, TimingSpace
from simgrad.traffic._search.starts import Starts

# The descents' share of the budget: more where a refinement would be too short to do much.
_EXPLORING_SHARES = (0.45, 0.75)
_AMPLE_REFINING_STEPS = 200
_MIN_ROUNDS = 4
_MAX_DESCENT_STEPS = 120
# The two seeds of a descent's score often miss that its plan jams on others.
_RESCORED_PLANS, _RESCORING_SEEDS = 4, 6
# The share of the budget by which the descents may overrun theirs.
_OVERTIME = 0.1

_End = tuple[FixedTimes, int]


@dataclass(eq=False)
class _Candidate:
    timing: FixedTimes
    delays: list[float] = field(default_factory=list)
    edge_sums: Floats = field(default_factory=lambda: np.zeros(()))
    score: float = math.inf
    """The mean delay, with the constraint penalty."""
    waiting: Floats = field(default_factory=lambda: np.zeros(()))
    """Seconds lost on each edge, per second, in the last run."""


class FixedSearch:
    def __init__(
        self, engine: SearchEngine, space: TimingSpace, penalty: Penalty, seed: int, cycles: Cycles
    ) -> None:
        self._engine, self._space, self._penalty, self._cycles = engine, space, penalty, cycles
        self._loop, self._width = engine.loop, engine.width()
        self._rng = np.random.default_rng([seed, 0])
        self._seeds = self._rng.integers(2**62, size=64).tolist()
        self._candidates: dict[bytes, _Candidate] = {}
        self._unscored: list[FixedTimes] = []
        self._refined: _Candidate | None = None

    def run(self) -> None:
        space, loop, city = self._space, self._loop, self._engine.city
        batch_seconds = self._score([_Candidate(space.today)], self._width, "start")
        self._routes = Routes(city.blueprint, space.vector(space.today), self._seeds[0])
        layout = Layout(city, self._routes.chosen.volumes, space.signals)
        steps = loop.budget.affords(1 - _EXPLORING_SHARES[0], batch_seconds)
        until = _EXPLORING_SHARES[steps < _AMPLE_REFINING_STEPS]
        self._explore(Starts(space, layout.ties(), self._cycles, self._rng), until, batch_seconds)
        if loop.journal.settled(loop.budget.used < 1):
            self._refine(layout, batch_seconds)

    def best(self, count: int) -> list[Plan]:
        """Return the best plans. After an interruption, those that were under way come first.

        The refined one is among them even if it jammed on one of its few seeds.
        """
        ranked = sorted(self._ranked(), key=lambda candidate: candidate is not self._refined)
        timings = self._unscored[: count - 1] + [candidate.timing for candidate in ranked]
        return list(map(self._space.plan, timings[:count]))

    def _ranked(self) -> list[_Candidate]:
        scored = (candidate for candidate in self._candidates.values() if candidate.delays)
        return sorted(scored, key=lambda candidate: candidate.score)

    def _good_timing(self) -> FixedTimes:
        if not (ranked := self._ranked()):
            return self._space.today
        return ranked[min(int(self._rng.geometric(0.5)), len(ranked)) - 1].timing

    def _explore(self, starts: Starts, until: float, batch_seconds: float) -> None:
        """Run rounds of descents. A round is one iteration of the loop."""
        loop, budget, width = self._loop, self._loop.budget, self._width
        proposals = starts.propose(self._good_timing)
        step_seconds = batch_seconds / width / 3  # This is a guess, until a round has been timed.
        for finished in itertools.count():
            left = until - budget.used
            share = left / max(_MIN_ROUNDS - finished, 1)
            steps = min(budget.affords(share, step_seconds) // width, _MAX_DESCENT_STEPS)
            is_worthwhile = finished < _MIN_ROUNDS or steps >= _MAX_DESCENT_STEPS / 3
            if not loop.journal.settled(not finished or (left > 0 and is_worthwhile)):
                return
            batch = list(itertools.islice(proposals, width))
            work = partial(self._descend, batch, self._rng.spawn(width), max(steps, 1), until)
            found = loop.journal.once(work)
            groups, step_seconds = [own.timing.groups for own in batch], float(found["seconds"])
            self._unscored = list(map(FixedTimes, found["durations"], found["offsets"], groups))
            self._admit("descent", 2)
            leader = self._ranked()[0]
            loop.advance(self._space.vector(leader.timing), statistics.fmean(leader.delays))

    def _descend(
        self, batch: list[Descent], rngs: Sequence[np.random.Generator], steps: int, until: float
    ) -> Memory:
        """Run the descents on the routes that vehicles take under the best plan so far."""
        space, loop, budget = self._space, self._loop, self._loop.budget
        if ranked := self._ranked():
            self._routes = self._routes.under(space.vector(ranked[0].timing))
        seconds = (until + _OVERTIME - budget.used) * budget.total if budget.is_timed else math.inf
        pairs, started = zip(batch, rngs, strict=True), time.perf_counter()
        tasks = [partial(own.run, space, rng, steps, seconds) for own, rng in pairs]
        before = budget.clock.spent
        if workers := distribute.workers():
            loop.progress("Following gradients", budget.used)
            self._keep(workers.map(self._routes, tasks))
        else:
            self._on_threads(tasks, started + seconds)
        seconds_each = (time.perf_counter() - started) / max(budget.clock.spent - before, 1)
        return {
            "durations": np.array([timing.durations for timing in self._unscored]),
            "offsets": np.array([timing.offsets for timing in self._unscored]),
            "seconds": np.asarray(seconds_each),
        }

    def _on_threads(self, tasks: Sequence[Callable[..., _End]], deadline: float) -> None:
        stop, futures = threading.Event(), list[Future[_End]]()
        with ThreadPoolExecutor(self._engine.threads) as pool:
            try:
                futures += (pool.submit(task, self._routes, stop) for task in tasks)
                while True:
                    self._loop.progress("Following gradients", self._loop.budget.used)
                    if not wait(futures, timeout=0.1).not_done or time.perf_counter() > deadline:
                        break
            finally:  # After Ctrl-C, how far they came may be the best that there is.
                stop.set()
                self._keep([future.result() for future in futures])

    def _keep(self, ends: Sequence[_End]) -> None:
        self._unscored = [timing for timing, _ in ends]
        self._loop.budget.spend(sum(steps for _, steps in ends))

    def _refine(self, layout: Layout, batch_seconds: float) -> None:
        """Spend the rest of the budget on the best plan so far."""
        budget, contenders, until = self._loop.budget, self._ranked()[:_RESCORED_PLANS], 1.0
        self._score(contenders, _RESCORING_SEEDS)
        leader = min(contenders, key=lambda contender: contender.score)
        if budget.is_timed:  # This leaves time to score the result.
            until -= _RESCORING_SEEDS / self._width / max(budget.affords(1, batch_seconds), 1)
        own, influence = FixedCycles(self._space, leader.timing), layout.influence(leader.waiting)
        pairs = self._width // 2
        spsa = Refinement(self._engine, own, own.start, self._penalty, influence, self._rng, pairs)
        try:
            spsa.run("SPSA refinement", until)
        finally:
            self._unscored = [self._space.rounded(own.timing(spsa.x))]
        (self._refined,) = self._admit("polish", _RESCORING_SEEDS)

    def _admit(self, stage: str, seeds: int) -> list[_Candidate]:
        """Score the timings that are waiting. One that is known already keeps its scores."""
        keys = {self._space.vector(timing).tobytes(): timing for timing in self._unscored}
        admitted = [self._candidates.setdefault(key, _Candidate(t)) for key, t in keys.items()]
        self._score(admitted, seeds, stage)
        self._unscored = []
        return admitted

    def _score(self, candidates: Sequence[_Candidate], seeds: int, stage: str = "") -> float:
        """Bring each candidate up to this many of the common seeds, and return the time taken."""
        runs = [(c, seed) for c in candidates for seed in self._seeds[len(c.delays) : seeds]]
        rows = [self._space.vector(candidate.timing) for candidate, _ in runs]
        found = self._engine.scores(rows, [seed for _, seed in runs]) if runs else {}
        for i, (own, _) in enumerate(runs):
            own.delays.append(float(found["mean_delay_s"][i]))
            own.edge_sums = own.edge_sums + found["edge_delay_s"][i]
            penalty = self._penalty.of(own.edge_sums / len(own.delays))
            own.score = statistics.fmean(own.delays) + penalty
            rate = found["vehicles"][i] / self._engine.city.busy_seconds
            own.waiting = found["edge_delay_s"][i] * rate
        for own in candidates if stage else ():
            self._engine.note(stage, statistics.fmean(own.delays))
        return float(found.get("seconds", 0.0))
