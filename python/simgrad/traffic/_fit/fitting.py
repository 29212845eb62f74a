"""The stages of a fit, in order."""

from dataclasses import replace

import numpy as np

from simgrad._base.errors import InputError, SumoError
from simgrad._base.seeds import Purpose, generator_for
from simgrad._optim.loop import Loop
from simgrad.traffic._counts.observations import Observations
from simgrad.traffic._demand.demand import Demand, Measured
from simgrad.traffic._demand.engine_runs import EngineRuns
from simgrad.traffic._demand.setting import Setting
from simgrad.traffic._demand.sumo_runs import SumoRuns
from simgrad.traffic._fit.first_fit import first_fit
from simgrad.traffic._fit.gaps import gaps
from simgrad.traffic._fit.gauges import Gauges, mean_of
from simgrad.traffic._fit.held_out import trial_fits
from simgrad.traffic._fit.layout import past_capacity
from simgrad.traffic._fit.next_sites import next_sites
from simgrad.traffic._fit.outcome import FitOutcome, Suggestion
from simgrad.traffic._fit.pacing import Pacing
from simgrad.traffic._fit.periods import periods_of
from simgrad.traffic._fit.road_graph import RoadGraph
from simgrad.traffic._fit.search import Search
from simgrad.traffic._fit.simulators import Simulator
from simgrad.traffic._fit.task import Task


def fit(
    setting: Setting,
    observations: Observations,
    loop: Loop,
    *,
    demands: int | None,
    seed: int,
    threads: int,
    with_sumo: bool,
) -> FitOutcome:
    city, rng = setting.city, generator_for(Purpose.SEARCH, seed)
    gauges = Gauges(observations, city.contents.network)
    engine, sumo = Simulator(EngineRuns(setting), gauges, seed, threads), None
    if with_sumo:
        (runs := SumoRuns(setting)).check()
        sumo = Simulator(runs, gauges, seed, threads)
    # SUMO's mesoscopic model is quick, and has other queues than the engine, so it does all runs.
    quick, judge = (sumo, None) if sumo and city.contents.config.is_mesoscopic else (engine, sumo)
    pacing = Pacing(loop.budget, quick, judge, demands)

    loop.progress("Fitting the counts", 0.0)
    task = task_of(setting, observations, engine)
    first = first_fit(task, rng, pacing.allows_first_fit)
    search = Search(task, first, quick, judge, rng)
    held_out, suggestions = np.full(len(observations.counts), np.nan), list[Suggestion]()
    before, measured, by_sumo, failure = None, list[Measured](), False, None
    with loop.running():
        before = mean_of(quick([setting.prior] * 2)) if len(setting.prior.route) else None
        quick([search.guesses[0].demand])  # It shows what a run costs.
        held_out = trial_fits(task, quick, generator_for(Purpose.VALIDATION, seed), pacing)
        search.descend(loop, pacing)
        suggestions = next_sites(task, first[0], search.guesses[0].point)
        search.vary(loop, pacing)
        loop.progress("Checking the demands", 0.95)
        if sumo and not (failure := search.sumo_failure):
            try:
                measured, by_sumo = _checked(search, sumo, pacing), True
            except SumoError as error:
                failure = str(error)
        measured = measured or _checked(search, engine, pacing)
    fitted = [guess.demand for guess in search.guesses]
    measured = measured or engine(fitted)
    kept = search.passing(measured)
    dropped = (
        f"{len(fitted) - len(kept)} of {len(fitted)} demands failed the check, and are left out."
    )
    notes = [*gaps(task, first[0], search.guesses[0].point), dropped * (len(kept) < len(fitted))]
    return FitOutcome(
        setting=setting,
        observations=task.observations,
        demands=[fitted[place] for place in kept],
        measured=[measured[place] for place in kept],
        by_sumo=by_sumo,
        before=before,
        held_out=held_out,
        suggestions=suggestions,
        seed=seed,
        seconds=loop.budget.clock.seconds,
        engine_runs=engine.runs,
        sumo_runs=sumo.runs if sumo else 0,
        interrupted=loop.interrupted,
        sumo_failure=failure,
        warnings=(*city.warnings, *filter(None, [*notes, failure])),
    )


def task_of(setting: Setting, observations: Observations, engine: Simulator) -> Task:
    city, prior = setting.city, setting.prior
    graph = RoadGraph(city.contents.network, setting.kinds[0])
    nobody = Demand([], prior.route[:0], prior.depart[:0], prior.kind[:0])
    periods, rows = periods_of(observations, *city.span), np.arange(len(observations.counts))
    suspects = {row for own in observations.contradictions for row in own.suspects}
    more = past_capacity(graph, city.running, observations.counts)
    more = [own for own in more if not suspects.issuperset(own.suspects)]
    observations = replace(observations, contradictions=(*observations.contradictions, *more))
    suspects.update(row for own in more for row in own.suspects)
    task = Task(setting, observations, graph, periods, rows, engine([nobody])[0].counts)
    if len(suspects) == len(rows):
        raise InputError(
            f"none of the counts can be right. {observations.contradictions[0].text}\n"
            "Check their unit and their times."
        )
    return task.without(np.array(list(suspects), np.int64))


def _checked(search: Search, simulator: Simulator, pacing: Pacing) -> list[Measured]:
    demands = [guess.demand for guess in search.guesses]
    runs = pacing.check_runs(simulator, len(demands))
    found = simulator([demands[i % len(demands)] for i in range(runs)])
    return [mean_of(found[i :: len(demands)]) for i in range(len(demands))]
