"""What a gradient costs, against an exact run of the same model, on one thread."""

from collections.abc import Callable

import numpy as np

from simgrad import models
from simgrad._bench.measure import in_new_process, least_seconds, peak_mib, seconds_of
from simgrad._bench.study import BenchOptions, BenchResult, Chart, Row, column
from simgrad._protocol.modes import Mode, exact, smooth, straight_through
from simgrad._protocol.problem import Problem

_THRESHOLDS = (0.0, 1e-4, 1e-3, 1e-2, 0.1)
_EPIDEMICS = 3
_MODES = {"moving_sir": smooth(16), "single_road": smooth(32), "grid": straight_through(8)}


def _job(problem: Problem, mode: Mode, runs: int = 1) -> Callable[[], object]:
    """Return a job that makes exact runs, or gradients in any other mode."""
    chosen = problem.with_mode(mode)
    function = chosen.value if mode == exact else chosen.value_and_grad
    return lambda: function(problem.start, range(runs))


def epidemic(options: BenchOptions) -> BenchResult:
    """The cost depends on how many are ill, so the keys are the worst of a few epidemics."""
    modes = [exact, *(smooth(128, threshold) for threshold in _THRESHOLDS)]
    rows = []
    ratios: list[list[float]] = []
    for instance in options.each(range(options.seed, options.seed + _EPIDEMICS), "Timing"):
        problem = models.moving_sir(instance=instance, threads=1)
        seconds = least_seconds({m: _job(problem, m, 10) for m in modes}, options.count(5, 20))
        ratios.append([seconds[mode] / seconds[exact] for mode in modes[1:]])
        rows.append(
            {"initially_ill_percent": 100 * problem.start[0], "exact_ms": 100 * seconds[exact]}
            | {f"threshold {t:g}": r for t, r in zip(_THRESHOLDS, ratios[-1], strict=True)}
        )
    worst = np.max(ratios, axis=0)
    keys = {"gradient_vs_exact": worst[0], "guarded_vs_exact": worst[-1]}
    keys["gradient_mib"] = in_new_process(first_gradient, model="moving_sir")["mib"]
    size = {"agents": 10_000, "nodes": 5000, "steps": 10, "epidemics": _EPIDEMICS}
    lines = {"gradient": (_THRESHOLDS[1:], worst[1:]), "no threshold": ((1e-4, 0.1), worst[[0, 0]])}
    chart = Chart("Section 5.5", "branch threshold", "cost in exact runs", lines, "log")
    return BenchResult(size, keys, {"costs": rows}, [chart])


def single_road(options: BenchOptions) -> BenchResult:
    mode, counts = _MODES["single_road"], (2, 4) if options.is_trial else (2, 4, 8, 16, 32)
    offsets = np.linspace(0, 10, 401)[:, None]
    problem = models.single_road(mode=mode)
    seeds = [0] * len(offsets)
    outputs, derivatives = problem.simulation.vjp(offsets, seeds, {"progress": 1.0})
    stepped = problem.with_mode(exact).simulation.run(offsets, seeds)["progress"]
    rows = []
    for vehicles in options.each(counts, "{} vehicles"):
        first = in_new_process(first_gradient, model="single_road", vehicles=vehicles)
        road = models.single_road(vehicles=vehicles, mode=mode, threads=1)
        seconds = least_seconds({m: _job(road, m, 4) for m in (exact, mode)}, options.count(3, 10))
        rows.append(
            {
                "vehicles": vehicles,
                "gradient_seconds": seconds[mode] / 4,
                "gradient_vs_exact": seconds[mode] / seconds[exact],
                "gradient_mib": first["mib"],
                "gradient_difference": _error_against_differences(road, options.count(10, 40)),
            }
        )
    curves = {"exact": (offsets, stepped), "slope 32": (offsets, outputs["progress"])}
    costs = {"gradient": (counts, column(rows, "gradient_vs_exact"))}
    charts = [
        Chart("Figure 6a: two vehicles", "offset (s)", "progress (m)", curves),
        Chart(
            "Figure 6b: the derivative", "offset (s)", "m/s", {"slope 32": (offsets, derivatives)}
        ),
        Chart("Figure 7", "vehicles", "cost in exact runs", costs, "log"),
    ]
    keys = {key: max(column(rows, key)) for key in list(rows[0])[1:]}
    return BenchResult({"vehicles": counts, "steps": 100}, keys, {"costs": rows}, charts)


def _error_against_differences(road: Problem, points: int) -> float:
    """Return the largest error over the offsets, relative to the derivative or its median."""
    step, offsets, seeds = 1e-7, np.linspace(0.13, 9.87, points)[:, None], [0] * points
    derivatives = road.simulation.vjp(offsets, seeds, {"progress": 1.0})[1][:, 0]
    up, down = (road.simulation.run(offsets + side, seeds)["progress"] for side in (step, -step))
    size = np.maximum(np.abs(derivatives), np.median(np.abs(derivatives)))
    return float(np.max(np.abs((up - down) / (2 * step) - derivatives) / size))


def grid(options: BenchOptions) -> BenchResult:
    """The large grid has the small one's vehicle per crossing, so that only the size differs."""
    large = 1000 if options.full else round(300 * min(options.effort, 1.0) ** 0.5) + 16
    cases = [(50, 1024), (50, 4096), (50, 16_384), (100, 10_000), (large, large**2)]
    steps, rows = 100 if options.is_trial else 1800, list[Row]()
    for size, vehicles in options.each(cases, "{0[1]:,} vehicles"):
        settings = {"size": size, "vehicles": vehicles, "steps": steps}
        problem = models.grid(size=size, vehicles=vehicles, steps=steps, threads=1)
        first = in_new_process(first_gradient, model="grid", **settings)
        jobs = {"exact": _job(problem, exact), "gradient": _job(problem, _MODES["grid"])}
        if (size, vehicles) == cases[-1]:  # It takes too long to repeat.
            seconds = {"exact": seconds_of(jobs["exact"]), "gradient": first["seconds"]}
        else:
            seconds = least_seconds(jobs, options.count(3, 5))
        rows.append(
            {
                "crossings": size**2,
                "vehicles": vehicles,
                "gradient_seconds": seconds["gradient"],
                "gradient_vs_exact": seconds["gradient"] / seconds["exact"],
                "ns_per_vehicle_step": 1e9 * seconds["gradient"] / (vehicles * steps),
                "gradient_mib": first["mib"],
                "peak_gib": first["peak_mib"] / 2**10,
            }
        )
    ratio = rows[-1]["ns_per_vehicle_step"] / rows[-2]["ns_per_vehicle_step"]
    keys = {"peak_gib": rows[-1]["peak_gib"], "cost_ratio": ratio}
    cost, memory = (
        {"gradient": (column(rows[:3], "vehicles"), column(rows[:3], key))}
        for key in ("gradient_vs_exact", "gradient_mib")
    )
    charts = [
        Chart("Figure 8a: 50 by 50", "vehicles", "cost in exact runs", cost),
        Chart("Figure 8b", "vehicles", "memory (MiB)", memory),
    ]
    largest = {"crossings": large**2, "vehicles": large**2, "steps": steps}
    return BenchResult(largest, keys, {"costs": rows}, charts)


def first_gradient(model: str, **settings: object) -> dict[str, float]:
    problem = getattr(models, model)(mode=_MODES[model], threads=1, **settings)
    before = peak_mib()
    seconds = seconds_of(lambda: problem.value_and_grad(problem.start, [0]))
    return {"seconds": seconds, "mib": peak_mib() - before, "peak_mib": peak_mib()}
