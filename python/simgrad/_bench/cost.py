"""What a gradient costs, against an exact run of the same model. All on one thread."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from simgrad import models
from simgrad._bench.measure import in_new_process, least_seconds, peak_mib, seconds_of
from simgrad._bench.study import Chart, Options, Study
from simgrad._protocol.modes import Mode, exact, smooth
from simgrad._protocol.problem import Problem

_THRESHOLDS = (0.0, 1e-4, 1e-3, 1e-2, 0.1)
_EPIDEMICS = 3
_GRID_STEPS = 1800


def _job(problem: Problem, mode: Mode, runs: int = 1) -> Callable[[], object]:
    """An exact run, or the gradient in another mode."""
    chosen = problem.with_mode(mode)
    function = chosen.value if mode == exact else chosen.value_and_grad
    return lambda: function(problem.start, range(runs))


def epidemic(options: Options) -> Study:
    """The cost depends on how many are ill, so the keys are the worst of a few epidemics."""
    modes = [exact, *(smooth(128, threshold) for threshold in _THRESHOLDS)]
    rows = []
    ratios: list[list[float]] = []
    for instance in range(options.seed, options.seed + _EPIDEMICS):
        options.progress("Timing", len(ratios) / _EPIDEMICS)
        problem = models.moving_sir(instance=instance, threads=1)
        seconds = least_seconds({m: _job(problem, m, 10) for m in modes}, options.count(5, 20))
        ratios.append([seconds[mode] / seconds[exact] for mode in modes[1:]])
        rows.append(
            {"initially_ill_percent": 100 * problem.start[0], "exact_ms": 100 * seconds[exact]}
            | {f"threshold {t:g}": r for t, r in zip(_THRESHOLDS, ratios[-1], strict=True)}
        )
    worst = np.max(ratios, axis=0)
    lines = {
        "gradient": (_THRESHOLDS[1:], worst[1:]),
        "no threshold": ((1e-4, 0.1), [worst[0]] * 2),
    }
    return Study(
        {"agents": 10_000, "nodes": 5000, "steps": 10, "epidemics": _EPIDEMICS},
        {
            "gradient_vs_exact": worst[0],
            "guarded_vs_exact": worst[-1],
            "gradient_mib": in_new_process(first_gradient, model="moving_sir")["mib"],
        },
        {"costs": rows},
        [Chart("Section 5.5", "branch threshold", "cost in exact runs", lines, "log")],
    )


def single_road(options: Options) -> Study:
    mode, counts = smooth(32), (2, 4, 8, 16, 32)
    offsets = np.linspace(0, 10, 401)[:, None]
    problem = models.single_road(mode=mode)
    seeds = [0] * len(offsets)
    outputs, slopes = problem.simulation.vjp(offsets, seeds, {"progress": 1.0})
    stepped = problem.with_mode(exact).simulation.run(offsets, seeds)["progress"]
    rows = []
    for number, vehicles in enumerate(counts):
        options.progress("Timing", number / len(counts))
        road = models.single_road(vehicles=vehicles, mode=mode, threads=1)
        seconds = least_seconds({m: _job(road, m, 4) for m in (exact, mode)}, options.count(3, 10))
        rows.append(
            {
                "vehicles": vehicles,
                "gradient_seconds": seconds[mode] / 4,
                "gradient_vs_exact": seconds[mode] / seconds[exact],
                "gradient_mib": in_new_process(
                    first_gradient, model="single_road", vehicles=vehicles
                )["mib"],
                "gradient_difference": _difference_from_differences(road, options.count(10, 40)),
            }
        )
    curves = {"exact": (offsets, stepped), "slope 32": (offsets, outputs["progress"])}
    costs = {"gradient": (counts, [row["gradient_vs_exact"] for row in rows])}
    return Study(
        {"vehicles": list(counts), "steps": 100},
        {key: max(row[key] for row in rows) for key in list(rows[0])[1:]},
        {"costs": rows},
        [
            Chart("Figure 6a: two vehicles", "offset (s)", "progress (m)", curves),
            Chart(
                "Figure 6b: the derivative", "offset (s)", "m/s", {"slope 32": (offsets, slopes)}
            ),
            Chart("Figure 7", "vehicles", "cost in exact runs", costs, "log"),
        ],
    )


def _difference_from_differences(road: Problem, points: int) -> float:
    """The largest over offsets, relative to the derivative there or to its usual size."""
    step, offsets, seeds = 1e-7, np.linspace(0.13, 9.87, points)[:, None], [0] * points
    slopes = road.simulation.vjp(offsets, seeds, {"progress": 1.0})[1][:, 0]
    up, down = (road.simulation.run(offsets + side, seeds)["progress"] for side in (step, -step))
    size = np.maximum(np.abs(slopes), np.median(np.abs(slopes)))
    return float(np.max(np.abs((up - down) / (2 * step) - slopes) / size))


def grid(options: Options) -> Study:
    """The large grid has the small one's vehicle per crossing, so that only the size differs."""
    large = 1000 if options.full else round(300 * min(options.effort, 1.0) ** 0.5) + 16
    cases = [(50, 1024), (50, 4096), (50, 16_384), (100, 10_000), (large, large**2)]
    rows: list[dict[str, Any]] = []
    for size, vehicles in cases:
        options.progress(f"{vehicles:,} vehicles", len(rows) / len(cases))
        problem = models.grid(size=size, vehicles=vehicles, threads=1)
        first = in_new_process(first_gradient, model="grid", size=size, vehicles=vehicles)
        seconds = {exact: seconds_of(_job(problem, exact)), "gradient": first["seconds"]}
        if (size, vehicles) != cases[-1]:
            jobs: dict[object, Callable[[], object]] = {
                exact: _job(problem, exact),
                "gradient": partial(problem.value_and_grad, problem.start, [0]),
            }
            seconds = least_seconds(jobs, options.count(3, 5))
        rows.append(
            {
                "crossings": size**2,
                "vehicles": vehicles,
                "gradient_seconds": seconds["gradient"],
                "gradient_vs_exact": seconds["gradient"] / seconds[exact],
                "ns_per_vehicle_step": 1e9 * seconds["gradient"] / (vehicles * _GRID_STEPS),
                "gradient_mib": first["mib"],
                "peak_gib": first["peak_mib"] / 2**10,
            }
        )

    def line(key: str, part: slice) -> dict[str, tuple[list[float], list[float]]]:
        return {"gradient": ([r["vehicles"] for r in rows[part]], [r[key] for r in rows[part]])}

    return Study(
        {"crossings": large**2, "vehicles": large**2, "steps": _GRID_STEPS},
        {
            "peak_gib": rows[-1]["peak_gib"],
            "cost_ratio": rows[-1]["ns_per_vehicle_step"] / rows[-2]["ns_per_vehicle_step"],
        },
        {"costs": rows},
        [
            Chart(
                "Figure 8a: 50 by 50",
                "vehicles",
                "cost in exact runs",
                line("gradient_vs_exact", slice(3)),
            ),
            Chart("Figure 8b", "vehicles", "memory (MiB)", line("gradient_mib", slice(3))),
        ],
    )


def first_gradient(model: str, **settings: object) -> dict[str, float]:
    problem = getattr(models, model)(threads=1, **settings)
    before = peak_mib()
    seconds = seconds_of(lambda: problem.value_and_grad(problem.start, [0]))
    return {"seconds": seconds, "mib": peak_mib() - before, "peak_mib": peak_mib()}
