"""`sg.optimize` with its defaults: against CMA-ES, and against event models' known optima."""

import importlib
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import simgrad as sg
from simgrad._base.arrays import Floats
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._base.statistics import standard_error
from simgrad._bench.study import BenchOptions, Row, column
from simgrad._bench.zoo.case import Case

STEP_SIZES = (0.03, 0.1, 0.3)

_SCORE_REPLICATIONS = 10
_UNLIMITED_RUNS = 10**9


@dataclass(frozen=True)
class Found:
    x: Floats
    runs: int
    cpu_seconds: float


def search(problem: sg.Problem, *method: str, **options: Any) -> Found:
    """Run `sg.optimize`. The benchmark scores the result itself, so that own score is short."""
    with warnings.catch_warnings(action="ignore"):  # An import is no search's cost.
        importlib.import_module("cma")
    started = time.process_time()
    found = sg.optimize(
        problem, *method, score_replications=_SCORE_REPLICATIONS, progress=False, **options
    )
    if found.interrupted:
        raise KeyboardInterrupt
    return Found(found.x, found.runs, time.process_time() - started)


def _cma(problem: sg.Problem, step_size: float, seconds: float, seed: int) -> Found:
    end = time.process_time() + seconds
    limits = {"runs": _UNLIMITED_RUNS, "callback": lambda _: time.process_time() > end}
    return search(problem, "cma", step_size=step_size, seed=seed, **limits)


def gains(case: Case, problem: sg.Problem, points: Sequence[Floats], seeds: range) -> Floats:
    """Return how much better than the start each point is: by seed, or by the exact mean."""
    values = np.array(
        [
            [case.mean(x)] if case.mean else problem.simulation.run(x, seeds)[problem.objective]
            for x in (problem.start, *points)
        ]
    )
    return np.asarray((values[1:] - values[0]) * (1 if problem.sense == "maximize" else -1))


def paired_stderr(leads: Floats) -> float:
    """Return the standard error of the mean of a table, with searches down and seeds across."""
    by_seed = standard_error(leads.mean(axis=0)) if leads.shape[1] > 1 else 0.0
    return float(np.hypot(standard_error(leads.mean(axis=1)), by_seed))


def races(case: Case) -> bool:
    return case.residuals is None


def against_cma(options: BenchOptions, cases: Sequence[Case]) -> tuple[Row, Row, list[Row]]:
    """CMA-ES gets our search's CPU time at each step size, and the best counts in hindsight."""
    seconds, repeats = options.seconds(0.3, 3), 2 if options.is_trial else 5 if options.full else 3
    fresh = seeds_for(Purpose.COMPARE, options.seed, options.count(200, 1000))
    rows: list[Row] = []
    by_name = {case.name: case for case in cases}
    for name in options.each(by_name):
        case, problem = by_name[name], by_name[name].problem()
        problem.value(problem.start, [0])  # Tracing the model is no method's cost.
        seeds = range(options.seed, options.seed + repeats)
        ours = [search(problem, seconds=seconds, seed=seed) for seed in seeds]
        times = dict(zip(seeds, (found.cpu_seconds for found in ours), strict=True))
        rivals = {s: [_cma(problem, s, times[seed], seed) for seed in seeds] for s in STEP_SIZES}
        gain = gains(case, problem, [found.x for found in ours], fresh)
        theirs = {s: gains(case, problem, [own.x for own in rivals[s]], fresh) for s in rivals}
        step_size = max(theirs, key=lambda s: theirs[s].mean())
        leads = gain - theirs[step_size]
        rows.append(
            {
                "model": name,
                "gain": float(gain.mean()),
                "cma_gain": float(theirs[step_size].mean()),
                "lead": float(leads.mean()),
                "lead_stderr": paired_stderr(leads),
                "verdict": verdict(float(leads.mean()), paired_stderr(leads)),
                "runs": round(np.mean([own.runs for own in ours])),
                "cma_runs": round(np.mean([own.runs for own in rivals[step_size]])),
                "cma_step_size": step_size,
                "cpu_seconds": float(np.mean([own.cpu_seconds for own in ours])),
                "cma_cpu_seconds": float(np.mean([own.cpu_seconds for own in rivals[step_size]])),
            }
        )
    ratios = [row["gain"] / row["cma_gain"] for row in rows if row["cma_gain"] > 0]
    keys = {
        "better_than_cma": [row["model"] for row in rows if row["verdict"] == "better"],
        "worse_than_cma": [row["model"] for row in rows if row["verdict"] == "worse"],
        "median_gain_vs_cma": float(np.median(ratios)) if ratios else None,
        "least_gain_vs_cma": min(ratios, default=None),
    }
    return {"search_seconds": seconds, "searches": repeats}, keys, rows


def verdict(lead: float, stderr: float) -> str:
    return "level" if abs(lead) <= 2 * stderr else "better" if lead > 0 else "worse"


def has_event_optimum(case: Case) -> bool:
    return case.solve is not None and isinstance(case.problem().simulation, sg.events.EventModel)


def optima(options: BenchOptions, cases: Sequence[Case]) -> tuple[Row, Row, list[Row]]:
    """The gap is that of the exact mean, as a share of the optimum's."""
    runs, repeats = 200 if options.is_trial else 2000, options.count(2, 10)
    rows: list[Row] = []
    by_name = {case.name: case for case in cases}
    for name in options.each(by_name):
        case, problem = by_name[name], by_name[name].problem()
        assert case.mean is not None and case.optimum is not None
        found = [search(problem, runs=runs, seed=options.seed + k) for k in range(repeats)]
        best = case.mean(case.optimum)
        points = [problem.start, *(own.x for own in found)]
        start, *gaps = (100 * abs(case.mean(x) / best - 1) for x in points)
        rows.append(
            {
                "model": name,
                "optimum": best,
                "start_gap_percent": start,
                "gap_percent": float(np.mean(gaps)),
                "worst_gap_percent": max(gaps),
                "runs_made": max(own.runs for own in found),
                "cpu_seconds": float(np.mean([own.cpu_seconds for own in found])),
            }
        )
    keys = {"worst_gap_percent": max(column(rows, "worst_gap_percent"))}
    return {"optimum_runs": runs, "optimum_searches": repeats}, keys, rows
