"""The main job: search for a better plan, and prove it."""

import typing
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from simgrad._cluster import spread
from simgrad._errors import InputError, SumoError
from simgrad._native import thread_count
from simgrad._optimize.budget import Budget
from simgrad._progress import Progress, part_of, silent
from simgrad._simulation import as_seeds
from simgrad.traffic._audit import Audit
from simgrad.traffic._grid import grid
from simgrad.traffic._limits import Control, Limits
from simgrad.traffic._measurement import Judge, Measurement, engine_judge
from simgrad.traffic._output.corridor import corridor_through
from simgrad.traffic._output.outcome import Outcome, Period
from simgrad.traffic._periods import busiest_hours, starts_of, timetable
from simgrad.traffic._plan import Plan, clock_text, without_stale_params
from simgrad.traffic._proof import NONE_FOUND, Verdict, prove, shortlist
from simgrad.traffic._retiming import Retiming
from simgrad.traffic._safety import Rules
from simgrad.traffic._scenario import Scenario, ScenarioLike, as_scenario
from simgrad.traffic._search.search import Trial
from simgrad.traffic._search.strategy import Strategy
from simgrad.traffic._state_audit import StateAudit
from simgrad.traffic._sumo.runner import Sumo, SumoJudge
from simgrad.traffic._variants import between, with_weights, without_dropping

_SECONDS = 60.0
_GRID_SECONDS = 10.0
# With the best of both kinds, this leaves the winner its usual time.
_LONGER_FOR_THE_BEST = 1.5
# The search has no more seeds than this to score a plan on.
_WIDEST = 64
_PICKING_SEEDS = {"engine": 12, "sumo": 6}
_FRESH_SEEDS = {"engine": 8, "sumo": 5}
_FINALISTS = 3
# The engine is not SUMO, so on its word alone a plan must save this share of the delay.
_LEAST_UNVERIFIED_GAIN = 0.03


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
    loaded = without_dropping(grid() if scenario is None else as_scenario(scenario))
    loaded = with_weights(loaded, weights or {})
    if corridor is not None:
        corridor_through(loaded, corridor)
    verifies = _verifies(loaded, verify)
    rules = Rules(loaded, limits or Limits(), control, has_periods=bool(starts))
    hours = busiest_hours(loaded, starts) if starts else {}
    if seconds is None and iterations is None:
        seconds = usual * max(len(hours), 1)
    budget = Budget(seconds=seconds, iterations=iterations)
    found: list[Period] = []
    with spread.using(executor):
        width = min(team.width, _WIDEST) if (team := spread.workers()) else thread_count(threads)
        job = _Job(loaded, rules, seed, width, progress or silent)
        sumo = job.sumo_judge() if verifies else None
        budget.restart()
        if starts:
            candidates, found = job.search_periods(budget, starts, hours)
        else:
            candidates = job.search(budget)
        spent = budget.seconds
        by_engine, by_sumo = job.judge(candidates, sumo, bool(starts))
    plan = (by_sumo or by_engine).plan
    outcome = Outcome(
        scenario=loaded,
        rules=rules,
        by_engine=by_engine,
        by_sumo=by_sumo,
        history=job.history,
        seed=seed,
        seconds=spent,
        iterations=budget.iterations,
        interrupted=job.interrupted,
        sumo_failure=job.sumo_failure,
        audit=job.audit,
        periods=found,
        corridor=corridor,
        threads=thread_count(threads),
    )
    rules.check(plan)
    return Retiming(outcome)


def _verifies(scenario: Scenario, verify: bool | None) -> bool:
    if verify is not None:
        return verify
    if Sumo.is_installed():
        return True
    if omitted := scenario._omitted_traffic:
        raise InputError(
            f"{scenario._contents.config.path}: SUMO is not installed, and the engine cannot "
            f"measure a gain here, as it leaves out {'; '.join(omitted)}.\n"
            "Install SUMO with pip install eclipse-sumo, or pass --no-verify (verify=False) "
            "for a plan that nothing has checked."
        )
    return False


class _Job:
    def __init__(
        self, scenario: Scenario, rules: Rules, seed: int, threads: int, progress: Progress
    ) -> None:
        self.interrupted = False
        self.sumo_failure: str | None = None
        self.history: list[Trial] = []
        self._scenario, self._rules = scenario, rules
        self._seed, self._threads, self._progress = seed, threads, progress
        self._engine = engine_judge(scenario, threads)
        self._sumo_runs = 0
        # SUMO takes 31 bits. The search draws its seeds from 62, and from another stream.
        self._seeds = np.random.default_rng([seed, 1]).choice(2**31 - 1, 32, False).tolist()
        self.audit = Audit(scenario, rules, self._seeds[16:24], threads)

    def sumo_judge(self) -> SumoJudge:
        expected = _FINALISTS * 2 + 2 * _FRESH_SEEDS["sumo"]

        def on_run() -> None:
            self._sumo_runs += 1
            self._progress("Checking in SUMO", min(self._sumo_runs / expected, 1.0))

        contents = self._scenario._contents
        weights = {name: contents.weights.get(own, 1.0) for name, own in contents.classes.items()}
        judge = SumoJudge(
            contents.config, self._threads, on_run, weights, end=self._scenario._span[1]
        )
        judge.check()
        return judge

    def search(self, budget: Budget) -> list[Plan]:
        if not self._rules.retimable:
            return []
        strategy = Strategy(
            self._scenario, self._rules, budget, self._seed, self._threads, self._progress
        )
        try:
            strategy.run()
        except KeyboardInterrupt:
            self.interrupted = True
        self.history = strategy.history
        plans = [
            self._scenario._renamed({s: without_stale_params(own) for s, own in plan.items()})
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
            hour, own = between(self._scenario, *hours[start][1:]), budget.part(1 / len(hours))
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
            verdict = job.judge(job.search(own), None, False)[0]
            found.append(Period(start, hours[start][1:], verdict))
            self.interrupted |= job.interrupted
            budget.iterations += own.iterations
        plans = {own.start: own.verdict.plan if own.verdict else {} for own in found}
        plan = timetable(
            self._scenario, rules, plans, max(hours, key=lambda s: hours[s], default=starts[0])
        )
        return [plan] if plan else [], found

    def judge(
        self, candidates: list[Plan], sumo: Judge | None, is_audited: bool
    ) -> tuple[Verdict, Verdict | None]:
        """Return the engine's measurement of the final plan, and SUMO's if it was asked."""
        by_sumo, finalists = None, (candidates, NONE_FOUND) if is_audited else None
        try:
            uses_sumo = sumo is not None and not self.interrupted
            finalists = finalists or self._finalists(candidates, uses_sumo)
            if sumo is not None and uses_sumo:
                by_sumo = self._by_sumo(sumo, *finalists)
            return self._by_engine(*finalists, by_sumo), by_sumo
        except KeyboardInterrupt:
            self.interrupted = True
            finalists = finalists or self._finalists(candidates, False)
            return self._by_engine(*finalists, by_sumo), by_sumo

    def _finalists(self, candidates: list[Plan], for_sumo: bool) -> tuple[list[Plan], str]:
        """SUMO sees them all where the engine's ranking is in doubt, or spans kinds of control."""
        self._progress("Checking the limits", 1.0)
        sees_all = self._rules.control == "best" or self._scenario._omitted_traffic
        count = 1 if not for_sumo else len(candidates) if sees_all else _FINALISTS
        seeds = self._seeds_for("engine")[0]
        plans, refusal = shortlist(self._engine, candidates, seeds, self.audit.passed, count)
        for plan in plans:
            self._rules.check(plan)
        return plans, refusal

    def _by_sumo(self, sumo: Judge, finalists: list[Plan], refusal: str) -> Verdict | None:
        """If SUMO fails now, as on a full disk, the search is not thrown away."""
        self._progress("Checking in SUMO", 0.0)
        try:
            return prove(sumo, finalists, *self._seeds_for("sumo"), 0.0, refusal, self._unsafe)
        except SumoError as error:
            self.sumo_failure = str(error)
            return None

    def _unsafe(self, run: Measurement) -> str:
        rules, step = self._rules, self._scenario._contents.config.step
        times_walks = not rules.limits.shorten_pedestrian_greens
        for signal in run.logs[0]:
            audit = StateAudit(
                rules.today[signal], rules.foes[signal], rules.walks[signal], step, times_walks
            )
            for fault in audit.faults([log[signal] for log in run.logs]):
                return f'the best plan found fails the safety audit: signal "{signal}" {fault}'
        return ""

    def _by_engine(self, finalists: list[Plan], refusal: str, by_sumo: Verdict | None) -> Verdict:
        self._progress("Measuring on the exact engine", 1.0)
        fresh = self._seeds_for("engine")[1]
        if by_sumo is None:
            return prove(self._engine, finalists[:1], (), fresh, _LEAST_UNVERIFIED_GAIN, refusal)
        before, *others = self._engine([{}, by_sumo.plan] if by_sumo.plan else [{}], fresh)
        return replace(by_sumo, before=before, after=(others or [before])[0])

    def _seeds_for(self, judge: str) -> tuple[list[int], list[int]]:
        return self._seeds[: _PICKING_SEEDS[judge]], self._seeds[-_FRESH_SEEDS[judge] :]
