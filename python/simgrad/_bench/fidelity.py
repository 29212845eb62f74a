"""How near the smooth models are to the exact ones."""

import numpy as np

from simgrad import models
from simgrad._base.arrays import Floats
from simgrad._base.seeds import Purpose, generator_for, seeds_for
from simgrad._bench.study import BenchOptions, BenchResult, Chart, Row
from simgrad._protocol.modes import Mode, exact, smooth
from simgrad._protocol.problem import Problem
from simgrad._protocol.simulation import SteppedSimulation

_SLOPES = (2, 8, 32, 128)
_MAX_PROBABILITIES = (0.125, 0.25, 0.5, 1.0)
_GRID_STEP_S = 0.1


def cellular(options: BenchOptions) -> BenchResult:
    """As in the paper, the exact batch has other seeds: the last row is the noise between two."""
    runs, instances = options.count(1000), 5 if options.full else 1
    modes = {str(slope): smooth(slope) for slope in _SLOPES} | {"exact": exact}
    errors = np.zeros((len(modes), len(_MAX_PROBABILITIES), instances))
    cases = list(np.ndindex(errors.shape[1:]))
    for number, (column, instance) in enumerate(options.each(cases, "Running")):
        p_max, own = _MAX_PROBABILITIES[column], options.seed + instance
        problem = models.cellular(p_max=p_max, instance=own, threads=options.threads)
        seeds = seeds_for(Purpose.RUN, options.seed, 2 * runs, skip=2 * runs * number)
        reference = _mean_cells(problem, exact, seeds[:runs])
        for row, mode in enumerate(modes.values()):
            difference = _mean_cells(problem, mode, seeds[runs:]) - reference
            errors[row, column, instance] = np.abs(difference).mean()
    means = dict(zip(modes, errors.mean(axis=2), strict=True))
    names = [f"p_max {p:g}" for p in _MAX_PROBABILITIES]
    lines = {n: (_SLOPES, [means[str(s)][i] for s in _SLOPES]) for i, n in enumerate(names)}
    return BenchResult(
        {"cells": 225, "steps": 15, "runs": runs, "instances": instances},
        {"max_error": means["32"].max(), "max_noise": means["exact"].max()},
        {"errors": [{"slope": k, **dict(zip(names, v, strict=True))} for k, v in means.items()]},
        [Chart("Table 1: the cells' mean states", "slope", "mean absolute error", lines, "log")],
    )


def _mean_cells(problem: Problem, mode: Mode, seeds: range) -> Floats:
    return np.asarray(problem.with_mode(mode).simulation.run(problem.start, seeds)["cells"].mean(0))


def epidemic(options: BenchOptions) -> BenchResult:
    """A smooth agent is in the state that has most of its weight. Both runs share their seeds."""
    settings, runs = options.count(200, 1000), options.count(20, 100)
    problem = models.moving_sir(agents=1000, nodes=500, agent_states=True, threads=options.threads)
    random = generator_for(Purpose.RUN, options.seed)
    wrong, moved = np.zeros(settings), np.zeros(settings)
    for number in options.each(range(settings), "Running"):
        x = random.uniform(problem.low, problem.high)
        seeds = seeds_for(Purpose.RUN, options.seed, runs, skip=runs * number)
        true, smoothed = (
            problem.with_mode(mode).simulation.run(x, seeds)["states"]
            for mode in (exact, smooth(128))
        )
        wrong[number] = 100 * np.mean(true.argmax(axis=2) != smoothed.argmax(axis=2))
        moved[number] = 50 * np.abs(true - smoothed).sum(axis=2).mean()
    counts, borders = np.histogram(wrong, 30)
    lines = {"slope 128": (borders, counts)}
    keys = _quantiles(wrong, "wrong_percent")
    keys["median_weight_misplaced_percent"] = np.median(moved)
    size = {"agents": 1000, "nodes": 500, "steps": 10, "parameter_sets": settings, "runs": runs}
    chart = Chart("Figure 4", "agents in the wrong state (%)", "parameter sets", lines, "steps")
    return BenchResult(size, keys, charts=[chart])


def _quantiles(values: Floats, name: str) -> Row:
    levels = {"median": 0.5, "q95": 0.95, "q99": 0.99}
    return {f"{prefix}_{name}": np.quantile(values, level) for prefix, level in levels.items()}


def grid(options: BenchOptions) -> BenchResult:
    rides = options.count(20, 200)
    modes = {"exact": exact} | {f"slope {slope}": smooth(slope) for slope in _SLOPES}
    driven: dict[str, list[Floats]] = {name: [] for name in modes}
    for ride, seed in enumerate(
        options.each(seeds_for(Purpose.RUN, options.seed, rides), "Driving")
    ):
        problem = models.grid(vehicles=1, instance=options.seed + ride)
        for name, mode in modes.items():
            driven[name].append(_distances(problem.with_mode(mode), seed))
    distance = {name: np.array(rows) for name, rows in driven.items()}
    speed = {name: np.diff(rows, prepend=0.0) / _GRID_STEP_S for name, rows in distance.items()}
    apart = {name: np.abs(distance[name] - distance["exact"]) for name in list(modes)[1:]}
    rows = {
        name: _quantiles(np.abs(speed[name] - speed["exact"]), "speed_error")
        | {"median_largest_distance_error": np.median(gaps.max(axis=1))}
        for name, gaps in apart.items()
    }
    time = _GRID_STEP_S * np.arange(1, distance["exact"].shape[1] + 1)
    speeds = {name: (time, values[0]) for name, values in speed.items()}
    gaps = {name: (time, np.median(values, axis=0)) for name, values in apart.items()}
    return BenchResult(
        {"crossings": 2500, "vehicles": 1, "steps": len(time), "rides": rides},
        rows["slope 32"],
        {"errors": [{"mode": name, **row} for name, row in rows.items()]},
        [
            Chart("Figure 9a: the first ride", "time (s)", "speed (m/s)", speeds),
            Chart("Figure 9b: distance from the exact ride", "time (s)", "median (m)", gaps),
        ],
    )


def _distances(problem: Problem, seed: int) -> Floats:
    assert isinstance(problem.simulation, SteppedSimulation)
    run = problem.simulation.start(problem.start, seed)
    return np.array([run.observe()["progress"] for _ in iter(lambda: run.advance(1), 0)])
