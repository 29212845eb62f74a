"""The paper's searches. Every plan is scored on the exact model, on seeds that it did not see."""

from typing import Any, Literal

from simgrad import models
from simgrad._base.progress import part_of
from simgrad._bench.race import Race, chart_of, race, row_of, search
from simgrad._bench.study import Options, Study
from simgrad._protocol.modes import smooth
from simgrad._workflows.compare import compare

_PERIODS = (20, 40)
_PAPERS_BATCHES = 4000
_THRESHOLDS = (0.0, 0.01, 0.1, 0.5)


def calibration(options: Options) -> Study:
    """The paper does not say whether states are compared by count or by agent, so both are."""
    heat, final = options.seconds(0.5, 3), options.seconds(4, 20)
    agents = 10_000 if options.full else 5000
    cases: dict[Literal["counts", "agents"], int] = {"counts": 10, "agents": 1}
    races = {}
    for number, (match, replications) in enumerate(cases.items()):
        problem = models.moving_sir(
            agents=agents,
            nodes=agents // 2,
            match=match,
            instance=options.seed,
            threads=options.threads,
        )
        races[match] = race(
            problem,
            options,
            part_of(options.progress, f"By {match}", number, len(cases)),
            heat_seconds=heat,
            final_seconds=final,
            replications=replications,
        )
    return Study(
        {
            "agents": agents,
            "nodes": agents // 2,
            "steps": 10,
            "heat_seconds": heat,
            "final_seconds": final,
        },
        {
            "error_percent": max(one.adam.value for one in races.values()),
            "seconds": max(one.adam.seconds for one in races.values()),
            "start_error_percent": max(one.adam.start_value for one in races.values()),
            "cne_error_percent": max(one.final["cne"].solution.value for one in races.values()),
        },
        {"searches": [row for match, one in races.items() for row in one.rows(match)]},
        [chart for match, one in races.items() for chart in one.charts(f"Figure 5, by {match}")],
    )


def _grid_size(options: Options, side: int) -> dict[str, Any]:
    return {
        "side": side,
        "vehicles": side**2,
        "steps": 1800,
        "replications": 10 if options.full else 2,
        "heat_seconds": options.seconds(0.5, 12) * max(1, side**2 / 2500),
        "final_seconds": options.seconds(3, 90),
    }


def _grid_race(
    options: Options, size: dict[str, Any], part: tuple[int, int], **settings: Any
) -> Race:
    return race(
        models.grid(size=size["side"], instance=options.seed, threads=options.threads, **settings),
        options,
        part_of(options.progress, "Searching", *part),
        heat_seconds=size["heat_seconds"],
        final_seconds=size["final_seconds"],
        replications=size["replications"],
        papers_adam=True,
    )


def grid(options: Options) -> Study:
    size = _grid_size(options, 50 if options.full else 20)
    size["batches"] = options.count(100, _PAPERS_BATCHES)
    races = {p: _grid_race(options, size, (i, 3), period=p) for i, p in enumerate(_PERIODS)}
    long = search(
        models.grid(size=size["side"], instance=options.seed, threads=options.threads),
        "adam",
        # A tenth of the runs at most, and 100 batches at most, watch the exact model.
        runs=size["replications"] * size["batches"] + 10 * min(100, size["batches"] // 40),
        replications=size["replications"],
        seed=options.seed,
        progress=part_of(options.progress, "Adam, by batches", 2, 3),
    )
    return Study(
        size,
        {
            **{f"gain_vs_best_free_{p}": one.gain_vs_best_free for p, one in races.items()},
            "batches": long.iterations,
            "batches_seconds": long.seconds,
            "start_km": long.start_value / 1000,
            "adam_km": long.value / 1000,
        },
        {"searches": [row for p, one in races.items() for row in one.rows(f"{p} s")]},
        [*races[20].charts("Figure 10, period 20 s"), *races[40].charts("Figure 11, period 40 s")],
    )


def large_grid(options: Options) -> Study:
    size = _grid_size(options, 100 if options.full else 40)
    return _one_race(size, _grid_race(options, size, (0, 1)), "Figure 12")


def grid_delay(options: Options) -> Study:
    size = _grid_size(options, 50 if options.full else 20)
    return _one_race(size, _grid_race(options, size, (0, 1), objective="delay"), "Figure 13")


def _one_race(size: dict[str, Any], one: Race, title: str) -> Study:
    keys = {"gain_vs_best_free": one.gain_vs_best_free, "start": one.adam.start_value}
    return Study(
        size, keys | {"adam": one.adam.value}, {"searches": one.rows("20 s")}, one.charts(title)
    )


def neural(options: Options) -> Study:
    problem = models.neural_signals(instance=options.seed, threads=options.threads)
    heat, final = options.seconds(1, 8), options.seconds(7, 240)
    one = race(
        problem,
        options,
        options.progress,
        heat_seconds=heat,
        final_seconds=final,
        replications=10,
        papers_adam=True,
    )
    finalists = {name: entry.solution for name, entry in one.final.items()}
    totals = compare(finalists, output="progress", seed=options.seed).means
    return Study(
        {
            "side": 5,
            "vehicles": 200,
            "coefficients": len(problem.start),
            "heat_seconds": heat,
            "final_seconds": final,
        },
        {
            "ratio_vs_cne": one.adam.value / finalists["cne"].value,
            "total_ratio_vs_cne": totals["adam"].mean / totals["cne"].mean,
            **{f"{name}_least_m": solution.value for name, solution in finalists.items()},
            **{f"{name}_total_km": total.mean / 1000 for name, total in totals.items()},
        },
        {"searches": one.rows("least progress")},
        one.charts("Figure 14"),
    )


def combined(options: Options) -> Study:
    sides, seconds = (50, 100) if options.full else (10, 20), options.seconds(3.5, 300)
    replications, methods = 10 if options.full else 2, ("adam", "cne", "adam+cne")
    cases = [(side, period) for side in sides for period in _PERIODS]
    rows: list[dict[str, object]] = []
    charts, ratios = [], []
    for side, period in cases:
        problem = models.grid(
            size=side, period=period, instance=options.seed, threads=options.threads
        )
        case = f"{side} by {side}, {period} s"
        found = {
            method: search(
                problem,
                method,
                seconds=seconds,
                replications=replications,
                seed=options.seed,
                progress=part_of(options.progress, case, len(rows) + i, len(cases) * len(methods)),
            )
            for i, method in enumerate(methods)
        }
        rows += [{"case": case, **row_of(method, one)} for method, one in found.items()]
        charts.append(chart_of(f"Figure 15: {case}", found))
        if found["adam"].gain > 0:
            ratios.append(found["adam+cne"].gain / found["adam"].gain)
    return Study(
        {"sides": list(sides), "seconds": seconds, "replications": replications},
        {
            "combined_vs_adam": min(ratios, default=None),
            "best_combined_vs_adam": max(ratios, default=None),
        },
        {"searches": rows},
        charts,
    )


def sparsity(options: Options) -> Study:
    """Adam on the paper's smooth gradients, for an equal number of runs at each threshold."""
    side, runs = 50 if options.full else 16, 10 * options.count(100, 400)
    shared: dict[str, Any] = {"instance": options.seed, "threads": options.threads}
    cases = {
        "epidemic": (models.moving_sir(**shared), 128),
        "grid": (models.grid(size=side, **shared), 32),
    }
    rows: list[dict[str, object]] = []
    keys: dict[str, float | None] = {}
    charts = []
    for case, (problem, slope) in cases.items():
        found = {
            f"threshold {threshold:g}": search(
                problem.with_mode(smooth(slope, threshold)),
                "adam",
                runs=runs,
                seed=options.seed,
                progress=part_of(options.progress, case, len(rows) + i, 2 * len(_THRESHOLDS)),
            )
            for i, threshold in enumerate(_THRESHOLDS)
        }
        rows += [{"case": case, **row_of(name, one)} for name, one in found.items()]
        charts.append(chart_of(f"Section 5.5: the {case}", found))
        plain, guarded = found["threshold 0"], found["threshold 0.1"]
        keys[f"{case}_speedup"] = plain.seconds / guarded.seconds
        keys[f"{case}_gain_kept"] = guarded.gain / plain.gain if plain.gain > 0 else None
    return Study({"agents": 10_000, "side": side, "runs": runs}, keys, {"searches": rows}, charts)
