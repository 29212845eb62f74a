"""The demand fit against routeSampler and SPSA. SUMO scores every demand, on a seed of its own."""

import math
import tempfile
import time
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from simgrad._base.errors import (
    InputError,
    SimgradError,
    check_choice,
    check_positive,
    check_whole,
)
from simgrad._base.files import as_json
from simgrad._base.progress import Progress
from simgrad._base.threads import thread_count
from simgrad._bench.demand_flows import OdFlows, route_pool
from simgrad._bench.demand_problem import Inputs, Scorer, Truth, finished
from simgrad._bench.demand_spsa import OdSpsa, in_sumo
from simgrad._bench.signals import SCORING_SEEDS
from simgrad._bench.sumo_tools import sampled_demand
from simgrad.traffic._city.city import City
from simgrad.traffic._city.fitted_set import fitted_set
from simgrad.traffic._city.scenario import ScenarioLike
from simgrad.traffic._controllers.program import Plan
from simgrad.traffic._counts.observations import Count
from simgrad.traffic._demand.demand import Demand
from simgrad.traffic._demand.sumo_runs import SumoRuns
from simgrad.traffic._fit_demand import fit_demand, read_inputs
from simgrad.traffic._optimize import optimize
from simgrad.traffic._validate.sumo_evaluator import SumoEvaluator

_SAMPLER_FLAGS = {"route_sampler": (), "route_sampler_lp": ("--optimize", "full")}
_SPSAS = ("spsa", "weighted_spsa")
RIVALS = ("scaled", *_SAMPLER_FLAGS, *_SPSAS)
_SPSA_TIME_ON_COUNTS = 10
_FIRST_SUMO_SEED = 9001

_Row = dict[str, Any]


class DemandBench:
    def __init__(
        self,
        seconds: float | None,
        rivals: Sequence[str],
        seed: int,
        threads: int | None,
        progress: Progress,
    ) -> None:
        if seconds is not None:
            check_positive("seconds", seconds)
        for name in rivals:
            check_choice("rivals", name, RIVALS)
        check_whole("seed", seed, 0, 2**29)
        self._rivals, self._progress = [name for name in RIVALS if name in rivals], progress
        self._seed, self._threads = seed, thread_count(threads)
        self._options: _Row = {"seconds": seconds, "seed": seed, "threads": self._threads}
        self._counting_seed = _FIRST_SUMO_SEED + 2 * seed
        self._scoring_seed = self._counting_seed + 1

    def on_truth(self, city: City, *, retime: bool) -> _Row:
        """Count one run of the scenario's own demand, and find that demand again."""
        truth = Truth(city)
        with tempfile.TemporaryDirectory(prefix="simgrad-") as name:
            self._progress("Counting in SUMO", 0.0)
            inputs, held_out = truth.observed(Path(name, "given"), self._counting_seed, self._seed)
            problem = _Problem(inputs, held_out, self._seed, self._scoring_seed)
            floor = problem.scorer(truth.run(self._scoring_seed, problem.scorer.bounds))
            result = self._compared(problem, Path(name, "fitted"), 1)
            plans = self._retimed(truth.city, Path(name, "fitted")) if retime else {}
        methods = {"truth": floor, **result["methods"]}
        ours, theirs = methods["simgrad"], methods.get("route_sampler", {})
        ratios = {"delay_vs_truth": _ratio(ours, floor, "mean_delay_s")}
        for key in ("speed_rmsn", "held_out_rmsn") if theirs else ():
            ratios[f"{key}_vs_route_sampler"] = _ratio(ours, theirs, key)
        for fitted in ("fitted", "all_fitted") if plans else ():
            ratios[f"gain_kept_{fitted}"] = _ratio(plans[fitted], plans["truth"], "gain_s")
        more = {"scenario": city.name, "methods": methods, "plans": plans}
        return dict(as_json(result | more | {"ratios": ratios | result["ratios"]}))

    def on_counts(self, inputs: Inputs) -> _Row:
        """Fit real counts, of which nobody knows the demand."""
        problem = _Problem(inputs, [], self._seed, self._scoring_seed)
        with tempfile.TemporaryDirectory(prefix="simgrad-") as name:
            return dict(as_json(self._compared(problem, Path(name), _SPSA_TIME_ON_COUNTS)))

    def _compared(self, problem: "_Problem", folder: Path, spsa_time_factor: int) -> _Row:
        started = time.perf_counter()
        fit = fit_demand(**asdict(problem.inputs), **self._options, progress=self._progress)
        if fit.interrupted:
            raise KeyboardInterrupt
        fit.save(folder)
        seconds = time.perf_counter() - started
        ours = problem.score(fit.outcome.demands[0]) | {"seconds": seconds, "runs": fit.sumo_runs}
        methods = {"simgrad": ours}
        for name in self._rivals:
            self._progress(name, 0.0)
            try:
                if name in _SPSAS:
                    methods[name] = self._spsa(problem, name, spsa_time_factor * seconds, ours)
                else:
                    methods[name] = problem.unsimulated(name)
            except SimgradError as error:
                methods[name] = {"error": " ".join(str(error).split())}
        spsas = [name for name in _SPSAS if name in methods]
        return {
            "scenario": problem.setting.city.name,
            "threads": self._threads,
            "counts": len(problem.observations.counts),
            "speeds": len(problem.observations.speeds),
            "methods": methods,
            "plans": {},
            "ratios": {f"rmsn_vs_{name}": _ratio(ours, methods[name], "rmsn") for name in spsas},
            "warnings": fit.warnings,
        }

    def _spsa(self, problem: "_Problem", name: str, seconds: float, ours: _Row) -> _Row:
        started = time.perf_counter()

        def share_used() -> float:
            self._progress(name, share := (time.perf_counter() - started) / seconds)
            return share

        spsa = OdSpsa(
            problem.flows,
            problem.observations,
            in_sumo(problem.setting, problem.observations, self._threads),
            pairs=max(self._threads // 2, 1),
            seed=self._seed,
            is_weighted=name == "weighted_spsa",
        )
        demand = spsa.search(share_used)
        matches = (when for when, error in spsa.history if error <= ours["rmsn"])
        work = {"seconds": time.perf_counter() - started, "runs": len(spsa.history)}
        work |= {"parameters": spsa.parameters, "seconds_to_match": next(matches, math.nan)}
        return problem.score(demand) | work

    def _retimed(self, truth: City, folder: Path) -> _Row:
        """Return the delay of each plan under the true demand, and what it gains on today's."""
        plans: dict[str, Plan] = {"today": {}}
        scenarios: dict[str, ScenarioLike] = {"truth": truth, "fitted": fitted_set(folder)[0]}
        for name, scenario in (scenarios | {"all_fitted": folder}).items():
            result = optimize(scenario, **self._options, progress=self._progress)
            if result.interrupted:
                raise KeyboardInterrupt
            plans[name] = truth.renamed(result.outcome.verdict.plan)
        self._progress("Scoring in SUMO", 0.0)
        measured = SumoEvaluator(truth, self._threads)(list(plans.values()), SCORING_SEEDS)
        return {
            name: own.to_dict() | {"gain_s": measured[0].delay.mean - own.delay.mean}
            for name, own in zip(plans, measured, strict=True)
        }


class _Problem:
    """What all rivals share. It is made first, so that bad input fails before any long search."""

    def __init__(
        self, inputs: Inputs, held_out: Sequence[Count], seed: int, scoring_seed: int
    ) -> None:
        self.inputs, self._seed, self._scoring_seed = inputs, seed, scoring_seed
        self.setting, self.observations = read_inputs(**asdict(inputs))
        if not any(own.vehicles for own in self.observations.counts):
            raise InputError(f"{inputs.counts[0]}: all counts are 0.\nGive some with traffic.")
        self._network, self._runs = self.setting.city.contents.network, SumoRuns(self.setting)
        self.scorer = Scorer(self._network, self.observations, held_out)
        started = time.perf_counter()
        self._pool = route_pool(self.setting, self.observations, seed)
        self._pool_seconds = time.perf_counter() - started
        self.flows = OdFlows(self.setting, self.observations, self._pool, seed)

    def score(self, demand: Demand) -> _Row:
        return self.scorer(finished(self._runs.run(demand, self._scoring_seed, self.scorer.bounds)))

    def unsimulated(self, name: str) -> _Row:
        """Score a rival that fits without a simulator. Its time includes that of the routes."""
        started = time.perf_counter()
        if name in _SAMPLER_FLAGS:
            given = self._network, self._pool.routes, self.observations.counts, self._seed + 1
            demand = sampled_demand(*given, *_SAMPLER_FLAGS[name])
        else:
            demand = self.flows.demand(self.flows.start)
        seconds = self._pool_seconds + time.perf_counter() - started
        return self.score(demand) | {"seconds": seconds, "runs": 0}


def _ratio(ours: _Row, theirs: _Row, key: str) -> float:
    """It is NaN if they failed, or have nothing above 0 to compare with."""
    return float(ours[key] / theirs[key]) if theirs.get(key, 0) > 0 else math.nan
