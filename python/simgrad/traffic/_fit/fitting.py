"""The stages of a fit, in order."""

from dataclasses import replace

import numpy as np

from simgrad._base.errors import SumoError
from simgrad._base.seeds import Purpose, generator_for
from simgrad._optim.loop import Loop
from simgrad.traffic._counts.observations import Observations
from simgrad.traffic._demand.demand import Demand, Measured
from simgrad.traffic._demand.engine_runs import EngineRuns
from simgrad.traffic._demand.setting import Setting
from simgrad.traffic._demand.sumo_runs import SumoRuns
from simgrad.traffic._fit.first_fit import first_fit
from simgrad.traffic._fit.gauges import Gauges, mean_of
from simgrad.traffic._fit.held_out import trial_fits
from simgrad.traffic._fit.next_sites import next_sites
from simgrad.traffic._fit.outcome import FitOutcome, Suggestion
from simgrad.traffic._fit.road_graph import RoadGraph
from simgrad.traffic._fit.schedule import periods_of
from simgrad.traffic._fit.search import Search
from simgrad.traffic._fit.simulators import Simulator
from simgrad.traffic._fit.task import Task

_SHARE_FOR_TRIALS = 0.08
_CHECK_SEEDS = 3


def fit(
    setting: Setting,
    observations: Observations,
    loop: Loop,
    *,
    demands: int,
    seed: int,
    threads: int,
    with_sumo: bool,
) -> FitOutcome:
    city, budget, rng = setting.city, loop.budget, generator_for(Purpose.SEARCH, seed)
    gauges = Gauges(observations, city.contents.network)
    engine, sumo = Simulator(EngineRuns(setting), gauges, seed, threads), None
    if with_sumo:
        (runs := SumoRuns(setting)).check()
        sumo = Simulator(runs, gauges, seed, threads)
    # SUMO's mesoscopic model is quick, and has other queues than the engine, so it does all runs.
    is_mesoscopic = sumo and city.contents.config.is_mesoscopic
    quick, judge = (sumo, None) if sumo and is_mesoscopic else (engine, sumo)

    loop.progress("Fitting the counts", 0.0)
    task = _task(setting, observations, engine)
    first = first_fit(task, rng)
    search = Search(task, first, quick, judge, rng)
    before = mean_of(quick([setting.prior] * 2)) if len(setting.prior.route) else None
    held_out, suggestions = np.full(len(observations.counts), np.nan), list[Suggestion]()
    measured, failure = list[Measured](), None
    with loop.running():
        for rows, counts in trial_fits(task, quick, generator_for(Purpose.VALIDATION, seed)):
            held_out[rows] = counts
            loop.progress("Holding out counts", budget.used)
            if budget.is_timed and budget.used > _SHARE_FOR_TRIALS:
                break
        search.run(loop, demands)
        suggestions = next_sites(task, first[0], search.guesses()[0].point)
        if sumo and not search.sumo_failure:
            loop.progress("Checking in SUMO", min(budget.used, 1.0))
            try:
                measured = _checked(search.demands(), sumo, loop)
            except SumoError as error:
                failure = str(error)
    by_sumo, fitted = bool(measured), search.demands()
    return FitOutcome(
        setting=setting,
        observations=observations,
        demands=fitted,
        measured=measured or _checked(fitted, engine, loop),
        by_sumo=by_sumo,
        before=before,
        held_out=held_out,
        suggestions=suggestions,
        seed=seed,
        seconds=budget.clock.seconds,
        engine_runs=engine.runs,
        sumo_runs=sumo.runs if sumo else 0,
        interrupted=loop.interrupted,
        sumo_failure=(failure := failure or search.sumo_failure),
        warnings=(*city.warnings, *filter(None, [failure])),
    )


def _task(setting: Setting, observations: Observations, engine: Simulator) -> Task:
    city, prior = setting.city, setting.prior
    graph = RoadGraph(city.contents.network, setting.kinds[0])
    nobody = replace(prior, route=prior.route[:0], depart=prior.depart[:0], kind=prior.kind[:0])
    periods, rows = periods_of(observations, *city.span), np.arange(len(observations.counts))
    task = Task(setting, observations, graph, periods, rows, engine([nobody])[0].counts)
    return task.without(
        np.array([row for own in observations.contradictions for row in own.suspects], int)
    )


def _checked(demands: list[Demand], simulator: Simulator, loop: Loop) -> list[Measured]:
    """Each demand runs once. With time left, the first ones run on more seeds."""
    runs = _CHECK_SEEDS * len(demands)
    if loop.interrupted:
        runs = len(demands)
    elif loop.budget.is_timed:
        spare = (1 - loop.budget.used) * loop.budget.total / (simulator.seconds_each or np.inf)
        runs = int(np.clip(int(spare) * simulator.threads, len(demands), runs))
    found = simulator([demands[i % len(demands)] for i in range(runs)])
    return [mean_of(found[i :: len(demands)]) for i in range(len(demands))]
