"""The stochastic activity network: against JAX, and against SimOpt's solvers."""

import contextlib
import importlib.util
import json
import tempfile
import time
from typing import Any

import numpy as np

import simgrad as sg
from simgrad._base.arrays import Floats
from simgrad._base.errors import imported
from simgrad._base.threads import thread_count
from simgrad._bench.measure import least_seconds, run_peer
from simgrad._bench.study import BenchOptions, BenchResult

# Ford's graph is only drawn in the paper. This one has its size.
_ARCS = ((1, 2), (1, 3), (2, 3), (2, 4), (2, 5), (3, 5), (3, 6), (4, 7), (5, 7), (6, 7))
_BUDGET = 10_000
_SOLVERS = ("ADAM", "ALOE", "ASTRODF", "STRONG", "NELDMD", "RNDSRCH")
_SCORE_REPLICATIONS = 2_000_000
_REFERENCE_REPLICATIONS = 200_000


def speed(options: BenchOptions) -> BenchResult:
    replications, repeats = options.size(1_000_000, 10_000), options.count(9, 30)
    threads = thread_count(options.threads)
    problem = sg.models.activity_network(_ARCS, start=1.0, threads=threads)

    def estimate(keep: bool) -> sg.events.OutputEstimate:
        how: dict[str, Any] = {"outputs": ["cost"], "seed": options.seed, "keep": keep}
        return sg.events.estimate(problem, replications=replications, **how)["cost"]

    seconds = least_seconds({False: lambda: estimate(False), True: lambda: estimate(True)}, repeats)
    found = estimate(False)
    ours = np.append(found.value.mean, found.gradient.mean)
    rows = [
        {"side": "simgrad", "seconds": seconds[False], "mean_cost": ours[0]},
        {"side": "simgrad, keeping each Jacobian", "seconds": seconds[True], "mean_cost": ours[0]},
    ]
    keys: dict[str, object] = {"ns_per_replication": 1e9 * seconds[False] / replications}
    if importlib.util.find_spec("jax") is not None:
        options.progress("jax", 0.2)
        theirs = run_peer("san.py", json.dumps(_ARCS), replications, repeats)
        errors = np.sqrt(2) * np.append(found.value.stderr, found.gradient.stderr)
        keys["speedup_vs_jax"] = theirs["seconds"] / seconds[False]
        keys["max_z_vs_jax"] = float(np.max(np.abs(ours - theirs["mean"]) / errors))
        rows.append({"side": "jax", "seconds": theirs["seconds"], "mean_cost": theirs["mean"][0]})
    size = {"arcs": len(_ARCS), "replications": replications, "threads": threads}
    return BenchResult(size, keys, {"sides": rows})


def solvers(options: BenchOptions) -> BenchResult:
    """Score each solver's results on the same fresh seeds as the optimum."""
    problem = sg.models.activity_network(threads=options.threads)
    repeats, budget = options.count(5, 20), options.size(_BUDGET, 500)
    scores = options.size(_SCORE_REPLICATIONS)

    def cost(x: Floats) -> float:
        found = sg.events.estimate(problem, x, replications=scores, seed=options.seed, keep=False)
        return float(found["cost"].value.mean)

    # The cost is convex, so the sample average approximation is solved to the end.
    sample = options.size(_REFERENCE_REPLICATIONS)
    how: dict[str, Any] = {"replications": sample, "runs": 200 * sample, "score_replications": 2}
    start = np.ones(len(problem.start))
    optimum = cost(
        sg.optimize(problem, "lbfgs", start=start, seed=options.seed, progress=False, **how).x
    )

    def row(name: str, points: list[Floats], started: float) -> dict[str, Any]:
        seconds = (time.perf_counter() - started) / len(points)
        gaps = [100 * (cost(x) / optimum - 1) for x in points]
        median, worst = float(np.median(gaps)), max(gaps)
        return {"solver": name, "gap_percent": median, "worst_percent": worst, "seconds": seconds}

    started, seeds = time.perf_counter(), range(options.seed, options.seed + repeats)
    found = [sg.optimize(problem, runs=budget, seed=seed, progress=False).x for seed in seeds]
    rows = [row("sg.optimize", found, started)]
    for name in options.each(_SOLVERS if importlib.util.find_spec("simopt") else ()):
        started = time.perf_counter()
        rows.append(row(name, _solved(problem, name, budget, repeats), started))
    keys = {"optimum": optimum} | {key: rows[0][key] for key in ("gap_percent", "worst_percent")}
    return BenchResult(
        {"arcs": len(problem.start), "budget": budget, "repeats": repeats}, keys, {"solvers": rows}
    )


def _solved(problem: sg.Problem, solver: str, budget: int, repeats: int) -> list[Floats]:
    # SimOpt writes its experiments below the working directory.
    with tempfile.TemporaryDirectory(prefix="simgrad-") as folder, contextlib.chdir(folder):
        from simgrad.simopt import as_simopt

        experiment = imported("simopt.experiment_base").ProblemSolver(
            solver_name=solver, problem=as_simopt(problem, budget=budget), create_pickle=False
        )
        experiment.run(repeats, n_jobs=1)
    return [np.array(points[-1], float) for points in experiment.all_recommended_xs]
