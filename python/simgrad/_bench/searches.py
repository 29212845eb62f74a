"""The searches of Andelfinger's paper. Each result is scored on the exact model, on fresh seeds."""

from typing import Any

import simgrad as sg
from simgrad._bench.contest import Contest, chart_of, contest, rows_of, searches
from simgrad._bench.study import BenchOptions, BenchResult, Row

_PERIODS = (20, 40)
_PAPERS_BATCHES = 4000
_THRESHOLDS = (0.0, 0.01, 0.1, 0.5)
_GRID_MODE = sg.straight_through(8)
_EPIDEMIC_MODE = sg.smooth(16)


def _steps(options: BenchOptions) -> int:
    return 100 if options.is_trial else 1800


def _grid(options: BenchOptions, side: int, **settings: Any) -> sg.Problem:
    settings |= {"steps": _steps(options), "instance": options.seed, "threads": options.threads}
    return sg.models.grid(size=side, mode=_GRID_MODE, **settings)


def _epidemic(options: BenchOptions, agents: int, **settings: Any) -> sg.Problem:
    settings |= {"instance": options.seed, "threads": options.threads}
    return sg.models.moving_sir(agents=agents, nodes=agents // 2, mode=_EPIDEMIC_MODE, **settings)


def calibration(options: BenchOptions) -> BenchResult:
    """The paper does not say whether states are compared by count or by agent, so both are."""
    agents = 500 if options.is_trial else 10_000 if options.full else 5000
    size: Row = {"agents": agents, "nodes": agents // 2, "steps": 10}
    size |= {"heat_seconds": options.seconds(0.5, 3), "final_seconds": options.seconds(4, 20)}
    replications, found = {"counts": 10, "agents": 1}, {}
    for match, part in options.parts(replications, "By {}"):
        problem, own = (
            _epidemic(options, agents, match=match),
            {"replications": replications[match]},
        )
        found[match] = contest(problem, part, size | own, papers_adam=False)
    adams = [one.final["adam"] for one in found.values()]
    keys = {
        "error_percent": max(adam.value for adam in adams),
        "seconds": max(adam.seconds for adam in adams),
        "start_error_percent": max(adam.start_value for adam in adams),
        "cne_error_percent": max(one.final["cne"].value for one in found.values()),
    }
    rows = [row for match, one in found.items() for row in one.rows(match)]
    charts = [c for match, one in found.items() for c in one.charts(f"Figure 5, by {match}")]
    return BenchResult(size, keys, {"searches": rows}, charts)


def _grid_size(options: BenchOptions, side: int) -> Row:
    return {
        "side": side,
        "vehicles": side**2,
        "steps": _steps(options),
        "replications": 10 if options.full else 2,
        "heat_seconds": options.seconds(0.5, 12) * max(1, side**2 / 2500),
        "final_seconds": options.seconds(3, 90),
    }


def grid(options: BenchOptions) -> BenchResult:
    side, batches = 50 if options.full else 20, options.count(100, _PAPERS_BATCHES)
    size = _grid_size(options, side) | {"batches": batches}
    parts = (part for _, part in options.parts(("Period 20 s", "Period 40 s", "Adam, by batches")))
    found = {p: contest(_grid(options, side, period=p), next(parts), size) for p in _PERIODS}
    # Validation takes at most a tenth of the runs, in at most 100 batches.
    runs = size["replications"] * batches + 10 * min(100, batches // 40)
    case = {"problem": _grid(options, side), "runs": runs, "replications": size["replications"]}
    long = searches(next(parts), {"adam": case})["adam"]
    keys = {f"gain_vs_best_free_{period}": one.gain_vs_best_free for period, one in found.items()}
    keys |= {"batches": long.iterations, "batches_seconds": long.seconds}
    keys |= {"start_km": long.start_value / 1000, "adam_km": long.value / 1000}
    rows = [row for period, one in found.items() for row in one.rows(f"{period} s")]
    charts = found[20].charts("Figure 10, period 20 s") + found[40].charts("Figure 11, period 40 s")
    return BenchResult(size, keys, {"searches": rows}, charts)


def large_grid(options: BenchOptions) -> BenchResult:
    size = _grid_size(options, 100 if options.full else 40)
    return _study_of(size, contest(_grid(options, size["side"]), options, size), "Figure 12")


def grid_delay(options: BenchOptions) -> BenchResult:
    size = _grid_size(options, 50 if options.full else 20)
    problem = _grid(options, size["side"], objective="delay")
    return _study_of(size, contest(problem, options, size), "Figure 13")


def _study_of(size: Row, one: Contest, title: str) -> BenchResult:
    adam = one.final["adam"]
    keys = {
        "gain_vs_best_free": one.gain_vs_best_free,
        "start": adam.start_value,
        "adam": adam.value,
    }
    return BenchResult(size, keys, {"searches": one.rows("20 s")}, one.charts(title))


def neural(options: BenchOptions) -> BenchResult:
    problem = sg.models.neural_signals(
        steps=max(300, _steps(options)),
        instance=options.seed,
        mode=_GRID_MODE,
        threads=options.threads,
    )
    size: Row = {"side": 5, "vehicles": 200, "coefficients": len(problem.start), "replications": 10}
    size |= {"heat_seconds": options.seconds(1, 8), "final_seconds": options.seconds(7, 240)}
    one = contest(problem, options, size)
    totals = sg.compare(one.final, output="progress", seed=options.seed).means
    keys = {
        "ratio_vs_cne": one.final["adam"].value / one.final["cne"].value,
        "total_ratio_vs_cne": totals["adam"].mean / totals["cne"].mean,
        **{f"{name}_least_m": solution.value for name, solution in one.final.items()},
        **{f"{name}_total_km": total.mean / 1000 for name, total in totals.items()},
    }
    return BenchResult(
        size, keys, {"searches": one.rows("least progress")}, one.charts("Figure 14")
    )


def combined(options: BenchOptions) -> BenchResult:
    sides, seconds = (50, 100) if options.full else (10, 20), options.seconds(3.5, 300)
    shared = {"seconds": seconds, "replications": 10 if options.full else 2}
    methods = {method: {"method": method} for method in ("adam", "cne", "adam+cne")}
    cases = {f"{n} by {n}, {p} s": _grid(options, n, period=p) for n in sides for p in _PERIODS}
    rows, charts, ratios = [], [], []
    for case, part in options.parts(cases):
        found = searches(part, methods, problem=cases[case], **shared)
        rows += rows_of(found, case=case)
        charts.append(chart_of(f"Figure 15: {case}", found))
        if found["adam"].gain > 0:
            ratios.append(found["adam+cne"].gain / found["adam"].gain)
    worst, best = min(ratios, default=None), max(ratios, default=None)
    keys = {"combined_vs_adam": worst, "best_combined_vs_adam": best}
    return BenchResult({"sides": sides, **shared}, keys, {"searches": rows}, charts)


def sparsity(options: BenchOptions) -> BenchResult:
    """Run Adam on the paper's smooth gradients, for an equal number of runs at each threshold."""
    agents = 500 if options.is_trial else 10_000
    side, runs = 50 if options.full else 16, 10 * options.count(100, 400)
    cases = {"epidemic": (_epidemic(options, agents), 128), "grid": (_grid(options, side), 32)}
    rows, charts = [], []
    keys: Row = {}
    for case, part in options.parts(cases):
        problem, slope = cases[case]
        modes = {f"threshold {t:g}": sg.smooth(slope, t) for t in _THRESHOLDS}
        problems = {name: {"problem": problem.with_mode(mode)} for name, mode in modes.items()}
        found = searches(part, problems, runs=runs)
        rows += rows_of(found, case=case)
        charts.append(chart_of(f"Section 5.5: the {case}", found))
        dense, sparse = found["threshold 0"], found["threshold 0.1"]
        keys[f"{case}_speedup"] = dense.seconds / sparse.seconds
        keys[f"{case}_gain_kept"] = sparse.gain / dense.gain if dense.gain > 0 else None
    return BenchResult(
        {"agents": agents, "side": side, "runs": runs}, keys, {"searches": rows}, charts
    )
