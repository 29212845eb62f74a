"""The main job: search for a better plan, and prove it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from simgrad._native import thread_count
from simgrad._optimize.budget import Budget
from simgrad._simulation import as_seeds
from simgrad.traffic._grid import grid
from simgrad.traffic._limits import Limits
from simgrad.traffic._measurement import Judge, Measurement
from simgrad.traffic._output.outcome import Outcome
from simgrad.traffic._plan import Plan
from simgrad.traffic._proof import Verdict, prove
from simgrad.traffic._retiming import Retiming
from simgrad.traffic._safety import Rules
from simgrad.traffic._scenario import Scenario, ScenarioLike, as_scenario
from simgrad.traffic._search.search import Search, Trial
from simgrad.traffic._search.space import Space
from simgrad.traffic._sumo.runner import SumoJudge

Progress = Callable[[str, float], None]

_SECONDS = 60.0
_GRID_SECONDS = 10.0
_CANDIDATES = 5
_PICKING_SEEDS = {"engine": 4, "sumo": 2}
_FRESH_SEEDS = {"engine": 8, "sumo": 5}
# The engine is not SUMO, so on its word alone a plan must save this share of the delay.
_LEAST_UNVERIFIED_GAIN = 0.03


def optimize(
    scenario: ScenarioLike | None = None,
    *,
    seconds: float | None = None,
    iterations: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    verify: bool = False,
    limits: Limits | None = None,
    progress: Progress | None = None,
) -> Retiming:
    """Retime the fixed-time signals of a scenario, or of the built-in grid.

    The search takes `seconds` (60 by default, 10 for the grid) or `iterations` of Adam. With
    `iterations`, a seed gives the same plan at any number of threads. SUMO judges the result if
    `verify` is set, and the exact engine if not. `progress(stage, share)` is called now and then.
    Ctrl-C ends the search early, with the best plan so far.
    """
    if seconds is None and iterations is None:
        seconds = _GRID_SECONDS if scenario is None else _SECONDS
    budget = Budget(seconds=seconds, iterations=iterations)
    as_seeds([seed])
    job = _Job(
        grid() if scenario is None else as_scenario(scenario),
        limits or Limits(),
        seed,
        thread_count(threads),
        progress or (lambda stage, share: None),
    )
    sumo = job.sumo_judge() if verify else None
    budget.restart()
    candidates, history = job.search(budget)
    spent = budget.seconds
    by_engine, by_sumo = job.judge(candidates, sumo)
    outcome = Outcome(
        scenario=job.scenario,
        rules=job.rules,
        by_engine=by_engine,
        by_sumo=by_sumo,
        history=history,
        seed=seed,
        seconds=spent,
        iterations=budget.iterations,
        interrupted=job.interrupted,
    )
    return Retiming(outcome)


def engine_judge(scenario: Scenario, threads: int) -> Judge:
    engine = scenario.simulation(threads=threads)

    def judge(plans: Sequence[Plan], seeds: Sequence[int]) -> list[Measurement]:
        return [Measurement.of(seeds, engine.run(scenario._vector(plan), seeds)) for plan in plans]

    return judge


class _Job:
    def __init__(
        self, scenario: Scenario, limits: Limits, seed: int, threads: int, progress: Progress
    ) -> None:
        self.scenario = scenario
        self.rules = Rules(scenario, limits)
        self.interrupted = False
        self._seed = seed
        self._threads = threads
        self._progress = progress
        self._engine = engine_judge(scenario, threads)
        self._sumo_runs = 0
        # SUMO takes 31 bits. The search draws its seeds from 62, and from another stream.
        self._seeds = np.random.default_rng([seed, 1]).choice(2**31 - 1, 32, False).tolist()

    def sumo_judge(self) -> SumoJudge:
        expected = (_CANDIDATES + 1) * _PICKING_SEEDS["sumo"] + 2 * _FRESH_SEEDS["sumo"]

        def on_run() -> None:
            self._sumo_runs += 1
            self._progress("Checking in SUMO", self._sumo_runs / expected)

        judge = SumoJudge(self.scenario._contents.config, self._threads, on_run)
        judge.check()
        return judge

    def search(self, budget: Budget) -> tuple[list[Plan], list[Trial]]:
        if not self.rules.retimable:
            return [], []
        space = Space(self.scenario, self.rules)
        search = Search(self.scenario, space, budget, self._seed, self._threads, self._progress)
        try:
            search.run(self.rules.limits.cycles)
        except KeyboardInterrupt:
            self.interrupted = True
        plans = [self.scenario._renamed(space.plan(timing)) for timing in search.best(_CANDIDATES)]
        for plan in plans:
            self.rules.check(plan)
        return plans, search.history

    def judge(self, candidates: list[Plan], sumo: Judge | None) -> tuple[Verdict, Verdict | None]:
        """Return the engine's measurement of the final plan, and SUMO's if it was asked."""
        by_sumo = None
        try:
            if sumo is not None and not self.interrupted:
                self._progress("Checking in SUMO", 0.0)
                by_sumo = prove(sumo, candidates, *self._seeds_for("sumo"), 0.0)
            return self._by_engine(candidates, by_sumo), by_sumo
        except KeyboardInterrupt:
            self.interrupted = True
            return self._by_engine(candidates, by_sumo), by_sumo

    def _by_engine(self, candidates: list[Plan], by_sumo: Verdict | None) -> Verdict:
        self._progress("Measuring on the exact engine", 1.0)
        picking, fresh = self._seeds_for("engine")
        if by_sumo is None:
            return prove(self._engine, candidates, picking, fresh, _LEAST_UNVERIFIED_GAIN)
        before, after = self._engine([{}, by_sumo.plan], fresh)
        return replace(by_sumo, before=before, after=after)

    def _seeds_for(self, judge: str) -> tuple[list[int], list[int]]:
        return self._seeds[: _PICKING_SEEDS[judge]], self._seeds[-_FRESH_SEEDS[judge] :]
