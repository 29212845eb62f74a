"""`traffic.optimize`: search for a better plan, and validate it."""

import os
import typing
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

from simgrad._base.errors import InputError, check_choice
from simgrad._base.progress import Progress, part_of, reporting
from simgrad._base.threads import thread_count
from simgrad._optim.budget import Budget
from simgrad._optim.checkpoint import Checkpoint
from simgrad._optim.cluster import distribute
from simgrad._optim.loop import Callback, Loop
from simgrad._protocol.simulation import as_seeds
from simgrad.traffic._city.city import City
from simgrad.traffic._city.grid import grid
from simgrad.traffic._city.scenario import ScenarioLike
from simgrad.traffic._city.several import city_of_all
from simgrad.traffic._city.variants import between, with_weights, without_dropping
from simgrad.traffic._controllers.limits import Control, Limits
from simgrad.traffic._controllers.program import Plan, clock_text
from simgrad.traffic._periods import busiest_hours, starts_of, timetable
from simgrad.traffic._report.corridor import corridor_through
from simgrad.traffic._report.outcome import Period, SearchOutcome
from simgrad.traffic._report.provenance import Provenance, provenance_of
from simgrad.traffic._retiming import Retiming
from simgrad.traffic._safety import Rules
from simgrad.traffic._search.engine import Trial
from simgrad.traffic._search.strategy import Strategy
from simgrad.traffic._validate.verdict import Validation, uses_sumo

# The search gets this long for each signal, within those bounds.
_SECONDS_PER_SIGNAL, _SECONDS = 1.2, (60.0, 300.0)
_GRID_SECONDS = 10.0
# With the best of both kinds, this leaves the winner its usual time.
_LONGER_FOR_THE_BEST = 1.5
# A round of the search has no more plans than this, or a short one would have too few rounds.
_MAX_WIDTH = 64


def optimize(
    scenario: ScenarioLike | Sequence[ScenarioLike] | None = None,
    *,
    seconds: float | None = None,
    iterations: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    verify: bool | None = None,
    limits: Limits | None = None,
    progress: Progress | bool = True,
    callback: Callback | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    control: Control = "keep",
    weights: Mapping[str, float] | None = None,
    periods: Sequence[str] | None = None,
    corridor: Sequence[str] | None = None,
    executor: Any = None,
) -> Retiming:
    """Retime the fixed-time, actuated and NEMA signals of a scenario, and validate the plan.

    Ctrl-C ends the search early, with the best plan so far.

    Args:
        scenario: A `Scenario`, or the path of a .sumocfg or UTDF file. The default is the grid.
            A list of scenarios that differ only in their traffic gets the plan with the least mean
            delay over all, and so does a folder that `fit_demand` has filled.
        seconds: The time for the search: by default 60 for each period, or 10 for the grid. Over 50
            signals get 1.2 each, up to 300.
        iterations: A budget in steps of Adam instead, with which a seed gives the same plan at any
            number of threads.
        seed: Decides all random numbers.
        threads: The most threads to use. The default is all cores.
        verify: Whether SUMO picks, measures and audits the plan. By default it does if installed.
        limits: What the plan must keep to, beside the safety rules.
        progress: True draws a bar in a terminal. A function is called with a stage and a share.
        callback: Is given each iteration's `number`, `runs`, `seconds`, `x` and `value`. It ends
            the search by returning something true.
        checkpoint: A file in which the search keeps its state. If it exists, the search resumes.
        control: The kind of control: "keep" each signal's, "fixed", "actuated", or the "best".
        weights: How many times the delay of a vehicle class counts, as in {"bus": 30}.
        periods: The times of day at which a new plan starts, as in ["6:00", "9:00"].
        corridor: The signals of the time-space diagram, in order.
        executor: A `Client` of Dask, whose workers then take the runs.
    """
    check_choice("control", control, typing.get_args(Control))
    starts = [] if periods is None else starts_of(periods)
    if starts and control == "best":
        raise InputError(
            "a signal keeps one kind all day.\nWith periods, choose fixed or actuated."
        )
    as_seeds([seed])
    city = without_dropping(city_of_all(grid() if scenario is None else scenario))
    city = with_weights(city, weights or {})
    if city.source:
        city.source.check_request(control, has_periods=bool(starts))
    if corridor is not None:
        corridor_through(city, corridor)
    with_sumo = uses_sumo(city, verify)
    rules = Rules(city, limits or Limits(), control, has_periods=bool(starts))
    hours = busiest_hours(city, starts) if starts else {}
    usual = min(max(_SECONDS_PER_SIGNAL * len(city.plan), _SECONDS[0]), _SECONDS[1])
    usual = (_GRID_SECONDS if scenario is None else usual) * max(len(hours), 1)
    usual *= _LONGER_FOR_THE_BEST if control == "best" else 1
    budget = Budget(seconds, iterations, usual=usual)
    provenance = provenance_of(city, with_sumo)
    identity = {} if checkpoint is None else _identity(city, provenance, rules, seed, starts)
    file = None if checkpoint is None else Checkpoint(checkpoint, identity)
    with distribute.using(executor), reporting(progress) as tell:
        workers, loop = distribute.workers(), Loop(budget, tell, callback, file)
        width = min(workers.width, _MAX_WIDTH) if workers else thread_count(threads)
        if file:
            loop.journal.keep_in(file)
        validation = Validation(city, rules, seed, width, tell, with_sumo)
        budget.clock.set()
        history, found, plain = list[Trial](), list[Period](), None
        if starts:
            candidates, found = _search_periods(city, rules, loop, seed, width, starts, hours)
        else:
            strategy = Strategy(city, rules, loop, seed, width)
            candidates, history = strategy.candidates(extends=True), strategy.history
            plain = strategy.plain_actuation
        spent, validation.interrupted = budget.clock.seconds, loop.interrupted
        by_engine, by_sumo = validation.run(
            candidates,
            search_seconds=budget.total if budget.is_timed else None,
            plain_actuation=plain,
            are_within_limits=bool(starts),
        )
    outcome = SearchOutcome(
        city=city,
        rules=rules,
        by_engine=by_engine,
        by_sumo=by_sumo,
        history=history,
        seed=seed,
        seconds=spent,
        validation_seconds=validation.seconds,
        iterations=budget.clock.spent,
        interrupted=validation.interrupted,
        sumo_failure=validation.sumo_failure,
        audit=validation.audit,
        periods=found,
        corridor=corridor,
        provenance=provenance,
        search_warnings=tuple(loop.warnings),
    )
    rules.check((by_sumo or by_engine).plan)
    return Retiming.of(outcome)


def _identity(
    city: City, provenance: Provenance, rules: Rules, seed: int, starts: Sequence[float]
) -> dict[str, object]:
    """Return all that a resumed search must share with its checkpoint. The files may have moved."""
    digests = sorted(file.sha256 for file in provenance.inputs)
    limits = asdict(replace(rules.limits, frozen=sorted(rules.limits.frozen)))
    if not rules.limits.reorder:  # Checkpoints of version 1 need not have this key.
        del limits["reorder"]
    each = [sorted(own.sha256 for own in provenance_of(part, False).inputs) for part in city.parts]
    return {
        "method": "signal search",
        "scenario": [digests, city.timing({}), *each],
        "seed": seed,
        "set of limits": limits,
        "kind of control": rules.control,
        "set of weights": city.contents.weights,
        "set of periods": starts,
    }


def _search_periods(
    city: City,
    rules: Rules,
    loop: Loop,
    seed: int,
    threads: int,
    starts: Sequence[float],
    hours: Mapping[float, tuple[float, float, float]],
) -> tuple[list[Plan], list[Period]]:
    """Search each period's plan for its busiest hour, and validate it there on the engine."""
    found = []
    for start in starts:
        if start not in hours or loop.stopped:
            found.append(Period(start, None, None))
            continue
        hour, name = between(city, *hours[start][1:]), f"The period from {clock_text(start)}"
        tell = part_of(loop.progress, name, list(hours).index(start), len(hours))
        part = loop.part(1 / len(hours), tell)
        own_rules = Rules(hour, rules.limits, rules.control, has_periods=True)
        validation = Validation(hour, own_rules, seed, threads, tell, with_sumo=False)
        verdict, _ = validation.run(Strategy(hour, own_rules, part, seed, threads).candidates())
        found.append(Period(start, hours[start][1:], verdict))
        loop.interrupted = part.interrupted or validation.interrupted
        loop.stopped = part.stopped or loop.interrupted
    plans = {own.start: own.verdict.plan if own.verdict else {} for own in found}
    plan = timetable(city, rules, plans, max(hours, key=lambda s: hours[s], default=starts[0]))
    return [plan] if plan else [], found
