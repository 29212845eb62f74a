"""The search for fixed times: many descents on the queue model, then SPSA refinement."""

import itertools
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._optim.checkpoint import Memory
from simgrad._optim.cluster import distribute
from simgrad.traffic._controllers.limits import Cycles
from simgrad.traffic._controllers.program import Plan
from simgrad.traffic._search.descent import Descent, Work
from simgrad.traffic._search.engine import SearchEngine
from simgrad.traffic._search.layout import Layout
from simgrad.traffic._search.migration import inherited
from simgrad.traffic._search.mixing import Mix, donors
from simgrad.traffic._search.penalty import Penalty
from simgrad.traffic._search.pool import Candidate, Pool
from simgrad.traffic._search.refinement import Refinement
from simgrad.traffic._search.rounds import End, Job, Task, run_round
from simgrad.traffic._search.space import FixedCycles, FixedTimes, TimingSpace
from simgrad.traffic._search.starts import STORAGES, Starts
from simgrad.traffic._search.surrogate import Routes, Surrogate

# The descents' share of the budget: more where a refinement would be too short to do much.
_EXPLORING_SHARES = (0.6, 0.85)
_AMPLE_REFINING_STEPS = 10
# The scan ends at this share of what is left of the descents' budget.
_SCANNING = 0.5
# The share of the budget by which the descents may overrun theirs.
_OVERTIME = 0.1
_MIN_ROUNDS, _MAX_STEPS = 4, 64
_DESCENTS_BETWEEN_MIXES = 4
_FITTED_PLANS = 4
_PLANS_OF_A_START = 50
# The engine does not run a plan with this many times the least delay in the queue model.
_HOPELESS = 1.6
_AVERAGED_FROM = 0.6


class FixedSearch:
    def __init__(
        self, engine: SearchEngine, space: TimingSpace, penalty: Penalty, seed: int, cycles: Cycles
    ) -> None:
        self._engine, self._space, self._penalty, self._cycles = engine, space, penalty, cycles
        self._loop, self._width = engine.loop, engine.width()
        self._rng = np.random.default_rng([seed, 0])
        self._pool = Pool(engine, space, penalty, self._rng)
        self._unscored: list[FixedTimes] = []
        self._refined: Candidate | None = None

    def run(self) -> None:
        space, loop, city, start = self._space, self._loop, self._engine.city, self._pool.leader
        self._unscored = inherited(loop, space)
        first, threads = self._pool.first_seeds, self._engine.threads
        batches = math.ceil(first / threads) / math.ceil(2 / threads)
        pair_seconds = self._pool.score([start], first) / batches
        self._engine.note("start", start.delay, start.penalty)
        # The detours that drivers take round today's jams would mislead the first descents.
        self._routes = self._free_routes = Routes(city.blueprint, space.vector(space.today))
        self._layout = Layout(city, self._routes.chosen.volumes, space.signals)
        self._ties, self._vehicles = self._layout.ties(), float(start.runs["vehicles"].mean())
        shares, rates = self._layout.approaches()
        self._surrogate = Surrogate.of(shares, rates, self._vehicles, city.busy_seconds)

        steps = loop.budget.affords(1 - _EXPLORING_SHARES[0], pair_seconds)
        until = _EXPLORING_SHARES[steps < _AMPLE_REFINING_STEPS]
        if resumes := bool(self._unscored):
            self._admit([("descent", None)] * len(self._unscored), math.inf)
        if not resumes or loop.journal.settled(loop.budget.used < until):
            try:
                self._explore(until, pair_seconds)
            finally:
                self._pool.recall()
        if loop.journal.settled(loop.budget.used < 1):
            self._refine(pair_seconds)

    def best(self, count: int) -> list[Plan]:
        """Return the best plans. After an interruption, those that were under way come first.

        The refined one is among them even if it jammed on one of its few seeds.
        """
        leader = self._pool.leader
        ranked = sorted(self._pool.ranked(), key=lambda own: own not in (leader, self._refined))
        timings = self._unscored[: count - 1] + [candidate.timing for candidate in ranked]
        return list(map(self._space.plan, timings[:count]))

    def _explore(self, until: float, pair_seconds: float) -> None:
        """Run rounds of descents. A round is one iteration of the loop."""
        loop, budget, width, pool = self._loop, self._loop.budget, self._width, self._pool
        batches, least, groups = self._batches(until), math.inf, self._space.today.groups
        step_seconds = pair_seconds / width / 8  # This is a guess, until a round has been timed.
        for finished in itertools.count():
            left = until - budget.used
            share = left / max(_MIN_ROUNDS - finished, 1)
            steps = min(budget.affords(share, step_seconds) // width, _MAX_STEPS)
            is_worthwhile = finished < _MIN_ROUNDS or steps >= _MAX_STEPS / 2
            if not loop.journal.settled(not finished or (left > 0 and is_worthwhile)):
                return
            batch, rngs = next(batches), self._rng.spawn(width)
            work = partial(self._round, batch, rngs, max(steps, 1), until, finished)
            found = loop.journal.once(work)
            self._surrogate = replace(self._surrogate, corrections=found["corrections"])
            step_seconds, least = float(found["seconds"]), min(least, found["delays"].min())
            kept = np.flatnonzero(found["delays"] <= _HOPELESS * least + 1)
            durations, offsets = found["durations"], found["offsets"]
            self._unscored = [FixedTimes(durations[i], offsets[i], groups) for i in kept]
            self._admit([(batch[i].stage, batch[i].cycle) for i in kept], until + _OVERTIME)
            loop.advance(self._space.vector(pool.leader.timing), pool.leader.delay)

    def _admit(self, origins: Sequence[tuple[str, float | None]], deadline: float) -> None:
        """Score the timings that are waiting, each of which has a stage and any common cycle."""
        for (stage, cycle), own in zip(origins, self._pool.admit(self._unscored), strict=True):
            self._engine.note(stage, own.delay, own.penalty, cycle)
        self._pool.race(self._width, deadline)
        self._unscored = []

    def _batches(self, until: float) -> Iterator[Sequence[Task]]:
        """Yield rounds for ever. The plans of one search soon become alike, so a long one starts
        afresh several times, and only then mixes all that it has found."""
        loop, pool, unfitted = self._loop, self._pool, self._surrogate
        while True:
            began, batches = loop.budget.used, self._from_scratch(until)
            yield from itertools.islice(batches, max(_PLANS_OF_A_START // self._width, _MIN_ROUNDS))
            used = loop.budget.used
            if not loop.journal.settled(until - used > 2 * (used - began)):
                pool.recall()
                yield from batches
            pool.set_aside()
            self._surrogate, self._routes = unfitted, self._free_routes

    def _from_scratch(self, until: float) -> Iterator[Sequence[Task]]:
        """Each round is made from the plans that are known by then."""
        starts, width = Starts(self._space, self._ties, self._cycles, self._rng), self._width
        opening, later = self._opening(starts, until), starts.later(self._good_timing)
        while batch := list(itertools.islice(opening, width)):
            yield [*batch, *itertools.islice(later, width - len(batch))]
        for storage in itertools.cycle(STORAGES):
            # Mixes take longer than descents, so they have rounds of their own.
            yield [self._mix(storage)] * width
            for _ in range(max(_DESCENTS_BETWEEN_MIXES // width, 1)):
                yield list(itertools.islice(later, width))

    def _opening(self, starts: Starts, until: float) -> Iterator[Descent]:
        budget = self._loop.budget
        end = budget.used + _SCANNING * (until - budget.used)
        yield from starts.first()
        for start in starts.scan(self._pool.leader.timing):
            if self._loop.journal.settled(budget.used > end):
                break
            yield start
        yield from starts.apart(self._pool.leader.timing)

    def _good_timing(self) -> FixedTimes:
        ranked = self._pool.ranked()
        return ranked[min(int(self._rng.geometric(0.5)), len(ranked)) - 1].timing

    def _mix(self, storage: float) -> Mix:
        ranked, own, is_free = self._pool.ranked(), self._layout.own(), self._cycles != "shared"
        cycles, seeds = ranked[0].timing.cycles, self._pool.seeds[: self._pool.first_seeds]
        ranked = [c for c in ranked if is_free or np.allclose(c.timing.cycles, cycles)]
        delays = np.array([c.runs["edge_delay_s"][: len(seeds)].mean(axis=0) for c in ranked])
        kept = donors(local := np.einsum("pe,se->ps", delays, own))
        plans = [ranked[i].timing for i in kept]
        return Mix(plans, local[kept], seeds, self._ties, own, self._influence(), storage, is_free)

    def _influence(self) -> Floats:
        delays = self._pool.leader.runs["edge_delay_s"].mean(axis=0)
        return self._layout.influence(delays * self._vehicles / self._engine.city.busy_seconds)

    def _round(
        self,
        batch: Sequence[Task],
        rngs: Sequence[np.random.Generator],
        steps: int,
        until: float,
        number: int,
    ) -> Memory:
        budget, ends = self._loop.budget, list[End]()
        surrogate = self._fitted(number % self._engine.city.rota.demands)

        def keep(found: list[End]) -> None:
            ends.extend(found)
            self._unscored = [end.timing for end in found]
            budget.spend(sum(end.steps for end in found))

        seconds = (until + _OVERTIME - budget.used) * budget.total if budget.is_timed else math.inf
        shared = self._space, self._penalty, surrogate
        works = (partial(Work, *shared, rng, steps, rota=self._engine.city.rota) for rng in rngs)
        jobs = [Job(task, work, seconds) for task, work in zip(batch, works, strict=True)]
        started = time.perf_counter()
        run_round(self._engine, jobs, self._routes, keep)
        seconds_each = (time.perf_counter() - started) / max(sum(end.steps for end in ends), 1)
        return {
            "durations": np.array([end.timing.durations for end in ends]),
            "offsets": np.array([end.timing.offsets for end in ends]),
            "delays": np.array([end.delay for end in ends]),
            "corrections": surrogate.corrections,
            "seconds": np.asarray(seconds_each),
        }

    def _fitted(self, demand: int) -> Surrogate:
        """Take the leader's routes, and move the headways towards the best plans' delays under
        one demand."""
        if len(best := self._pool.ranked()[:_FITTED_PLANS]) < 2:
            return self._surrogate
        x, seeds = np.array([self._space.vector(own.timing) for own in best]), self._pool.seeds
        self._routes = self._routes.under(x[0], seeds[0])

        firsts = ({name: rows[[demand]] for name, rows in own.runs.items()} for own in best)
        delays = np.array([self._penalty.of_vehicles(run) for run in firsts])
        fit = partial(self._surrogate.fitted, x=x, seed=seeds[demand], delays=delays)
        if workers := distribute.workers():
            return workers.map(self._routes, [partial(fit, threads=1)])[0]
        return fit(self._routes, threads=self._engine.threads)

    def _refine(self, pair_seconds: float) -> None:
        """Spend the rest of the budget on the best plan so far."""
        budget, pool, until = self._loop.budget, self._pool, 1.0
        if budget.is_timed:  # This leaves time to score the result.
            batches = math.ceil(pool.leading_seeds / self._width)
            until -= batches / max(budget.affords(1, pair_seconds), 1)
        own, pairs = FixedCycles(self._space, pool.leader.timing), self._width // 2
        spsa = Refinement(
            self._engine, own, own.start, self._penalty, self._influence(), self._rng, pairs
        )
        try:
            spsa.x = spsa.run("SPSA refinement", until, _AVERAGED_FROM)
        finally:
            self._unscored = [self._space.rounded(own.timing(spsa.x))]
        (self._refined,) = pool.admit(self._unscored, pool.leading_seeds)
        self._unscored = []
        self._engine.note("polish", self._refined.delay, self._refined.penalty)
        pool.prefer(self._refined)
