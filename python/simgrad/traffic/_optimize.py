"""The main job: search for a better plan, and prove it."""

import typing
from collections.abc import Mapping, Sequence
from typing import Any

from simgrad._base.errors import InputError
from simgrad._base.progress import Progress, part_of, silent
from simgrad._base.threads import thread_count
from simgrad._optim.budget import Budget
from simgrad._optim.cluster import distribute
from simgrad._protocol.simulation import as_seeds
from simgrad.traffic._city.city import City
from simgrad.traffic._city.grid import grid
from simgrad.traffic._city.scenario import ScenarioLike, city_of
from simgrad.traffic._city.variants import between, with_weights, without_dropping
from simgrad.traffic._controllers.limits import Control, Limits
from simgrad.traffic._controllers.program import Plan, clock_text, without_stale_params
from simgrad.traffic._periods import busiest_hours, starts_of, timetable
from simgrad.traffic._report.corridor import corridor_through
from simgrad.traffic._report.outcome import Outcome, Period
from simgrad.traffic._retiming import Retiming
from simgrad.traffic._safety import Rules
from simgrad.traffic._search.search import Trial
from simgrad.traffic._search.strategy import Strategy
from simgrad.traffic._validate.verdict import Validation, uses_sumo

_SECONDS = 60.0
_GRID_SECONDS = 10.0
# With the best of both kinds, this leaves the winner its usual time.
_LONGER_FOR_THE_BEST = 1.5
# The search has no more seeds than this to score a plan on.
_WIDEST = 64


def optimize(
    scenario: ScenarioLike | None = None,
    *,
    seconds: float | None = None,
    iterations: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    verify: bool | None = None,
    limits: Limits | None = None,
    progress: Progress | None = None,
    control: Control = "keep",
    weights: Mapping[str, float] | None = None,
    periods: Sequence[str] | None = None,
    corridor: Sequence[str] | None = None,
    executor: Any = None,
) -> Retiming:
    """Retime the fixed-time and the actuated signals of a scenario, or of the built-in grid.

    The search takes `seconds` (60 by default, 10 for the grid) or `iterations` of Adam. With
    `iterations`, a seed gives the same plan at any number of threads. SUMO picks, measures and
    audits the plan if it is installed. `verify=True` insists on that, and `verify=False` leaves it
    to the exact engine. `progress(stage, share)` is called now and then. Ctrl-C ends the search
    early, with the best plan so far.

    `control` may change a signal's kind. `weights` count the delay of a vehicle class more, as in
    {"bus": 30}. `periods` are the times of day at which a new plan starts, as in ["6:00", "9:00"].
    `corridor` lists the signals of the time-space diagram, in order. `executor` is a `Client` of
    Dask, whose workers then take the runs.
    """
    if control not in typing.get_args(Control):
        raise InputError(f"control must be one of {', '.join(typing.get_args(Control))}.")
    starts = [] if periods is None else starts_of(periods)
    if starts and control == "best":
        raise InputError(
            "a signal keeps one kind all day.\nWith periods, choose fixed or actuated."
        )
    usual = (_GRID_SECONDS if scenario is None else _SECONDS) * (
        _LONGER_FOR_THE_BEST if control == "best" else 1
    )
    as_seeds([seed])
    city = without_dropping(city_of(grid() if scenario is None else scenario))
    city = with_weights(city, weights or {})
    if corridor is not None:
        corridor_through(city, corridor)
    with_sumo = uses_sumo(city, verify)
    rules = Rules(city, limits or Limits(), control, has_periods=bool(starts))
    hours = busiest_hours(city, starts) if starts else {}
    if seconds is None and iterations is None:
        seconds = usual * max(len(hours), 1)
    budget = Budget(seconds=seconds, iterations=iterations)
    found: list[Period] = []
    with distribute.using(executor):
        width = (
            min(workers.width, _WIDEST)
            if (workers := distribute.workers())
            else thread_count(threads)
        )
        job = _Job(city, rules, seed, width, progress or silent)
        validation = job.validation(with_sumo)
        budget.restart()
        if starts:
            candidates, found = job.search_periods(budget, starts, hours)
        else:
            candidates = job.search(budget)
        spent = budget.seconds
        validation.interrupted = job.interrupted
        by_engine, by_sumo = validation.run(candidates, are_within_limits=bool(starts))
    plan = (by_sumo or by_engine).plan
    outcome = Outcome(
        city=city,
        rules=rules,
        by_engine=by_engine,
        by_sumo=by_sumo,
        history=job.history,
        seed=seed,
        seconds=spent,
        iterations=budget.iterations,
        interrupted=validation.interrupted,
        sumo_failure=validation.sumo_failure,
        audit=validation.audit,
        periods=found,
        corridor=corridor,
        threads=thread_count(threads),
    )
    rules.check(plan)
    return Retiming.of(outcome)


class _Job:
    def __init__(
        self, city: City, rules: Rules, seed: int, threads: int, progress: Progress
    ) -> None:
        self.interrupted = False
        self.history: list[Trial] = []
        self._city, self._rules = city, rules
        self._seed, self._threads, self._progress = seed, threads, progress

    def validation(self, with_sumo: bool) -> Validation:
        settings = self._seed, self._threads, self._progress
        return Validation(self._city, self._rules, *settings, with_sumo)

    def search(self, budget: Budget) -> list[Plan]:
        if not self._rules.retimable:
            return []
        strategy = Strategy(
            self._city, self._rules, budget, self._seed, self._threads, self._progress
        )
        try:
            strategy.run()
        except KeyboardInterrupt:
            self.interrupted = True
        self.history = strategy.history
        plans = [
            self._city.renamed({s: without_stale_params(own) for s, own in plan.items()})
            for plan in strategy.plans
            if plan
        ]
        for plan in plans:
            self._rules.check(plan)
        return plans

    def search_periods(
        self,
        budget: Budget,
        starts: Sequence[float],
        hours: Mapping[float, tuple[float, float, float]],
    ) -> tuple[list[Plan], list[Period]]:
        """Each period's plan is searched, and proved on the engine, for its busiest hour."""
        rules, found = self._rules, []
        for start in starts:
            if start not in hours or self.interrupted:
                found.append(Period(start, None, None))
                continue
            hour, own = between(self._city, *hours[start][1:]), budget.part(1 / len(hours))
            tell = part_of(
                self._progress,
                f"The period from {clock_text(start)}",
                list(hours).index(start),
                len(hours),
            )
            job = _Job(
                hour,
                Rules(hour, rules.limits, rules.control, has_periods=True),
                self._seed,
                self._threads,
                tell,
            )
            validation = job.validation(with_sumo=False)
            verdict, _ = validation.run(job.search(own))
            found.append(Period(start, hours[start][1:], verdict))
            self.interrupted |= job.interrupted or validation.interrupted
            budget.iterations += own.iterations
        plans = {own.start: own.verdict.plan if own.verdict else {} for own in found}
        plan = timetable(
            self._city, rules, plans, max(hours, key=lambda s: hours[s], default=starts[0])
        )
        return [plan] if plan else [], found
