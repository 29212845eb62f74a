"""A least-squares fit of 1,000 parameters, for which we get a tenth of the rivals' time."""

import time
from collections.abc import Sequence

import numpy as np
from scipy import linalg

import simgrad as sg
from simgrad._base.arrays import Floats
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._bench.study import BenchOptions, Row
from simgrad._bench.trust_searches import STEP_SIZES, Found, search
from simgrad._bench.zoo.case import Case
from simgrad._protocol.parameters import typical_sizes

_SHARE_OF_TIME = 0.1
# Outputs that count decisions hardly move under short steps, so these are shares of a typical size.
_DIFFERENCE_STEPS = (0.25, 0.5, 1.0)
_REPLICATIONS = 50
_DAMPINGS = (0.03, 0.3, 3.0)
_ROWS_AT_ONCE = 100


def gauss_newton(problem: sg.Problem, output: str, step: float, seconds: float, seed: int) -> Found:
    """Minimise the squares of an output's mean, by Levenberg and Marquardt's damped steps.

    Each iteration takes forward differences on one new seed. That Jacobian is noisy, so it is
    averaged with the earlier ones. Of the steps at three dampings the best is taken, if any helps.
    """
    started, x, runs, iteration = time.process_time(), problem.start, 0, 0
    steps = step * typical_sizes(problem.simulation.parameters, x)
    jacobian: Floats = np.zeros(())

    def residuals(points: Floats, seeds: Sequence[int]) -> Floats:
        nonlocal runs
        runs += len(seeds)
        return np.array(problem.simulation.run(points, seeds)[output][:, -1])

    while time.process_time() - started < seconds:
        seeds = seeds_for(Purpose.SEARCH, seed, _REPLICATIONS, iteration * _REPLICATIONS)
        iteration += 1
        here = residuals(x, seeds)
        moves = np.where(x + steps > problem.high, -steps, steps)
        blocks = np.array_split(x + np.diag(moves), -(-len(x) // _ROWS_AT_ONCE))
        moved = np.concatenate([residuals(rows, [seeds[0]] * len(rows)) for rows in blocks])
        jacobian = jacobian + ((moved - here[0]).T / moves - jacobian) / iteration
        normal, slope = jacobian.T @ jacobian, jacobian.T @ here.mean(axis=0)
        unit = (np.trace(normal) / len(x) or 1.0) * np.eye(len(x))
        tries = [x - linalg.solve(normal + d * unit, slope, assume_a="pos") for d in _DAMPINGS]
        points = [x, *np.clip(tries, problem.low, problem.high)]
        outputs = [here, *(residuals(point, seeds) for point in points[1:])]
        x = points[int(np.argmin([np.sum(own.mean(axis=0) ** 2) for own in outputs]))]
    return Found(x, runs, time.process_time() - started)


def applies(case: Case) -> bool:
    return case.residuals is not None


def study(options: BenchOptions, cases: Sequence[Case]) -> tuple[Row, Row, list[Row]]:
    """Each rival runs at three step sizes. A gap is the share of the start's that is left."""
    (case,) = cases
    assert case.mean is not None and case.optimum is not None and case.residuals is not None
    problem, mean, seconds = case.problem(), case.mean, options.seconds(2, 30)
    problem.value(problem.start, [0])  # Tracing the model is no method's cost.
    start, best = mean(problem.start), mean(case.optimum)

    def row(method: str, step_size: float | None, found: Found) -> Row:
        gap = 100 * (mean(found.x) - best) / (start - best)
        labels = {"model": case.name, "method": method, "step_size": step_size}
        return labels | {"gap_percent": gap, "runs": found.runs, "cpu_seconds": found.cpu_seconds}

    steps: dict[str, Sequence[float]] = {
        "cma": STEP_SIZES,
        "spsa": STEP_SIZES,
        "gauss-newton": _DIFFERENCE_STEPS,
    }
    tried = slice(1, 2) if options.is_trial else slice(None)
    entries = [(method, step) for method in steps for step in steps[method][tried]]
    rows: list[Row] = []
    for method, step in options.each(entries, "{0[0]}"):
        if method == "gauss-newton":
            found = gauss_newton(problem, case.residuals, step, seconds, options.seed)
        else:
            found = search(problem, method, step_size=step, seconds=seconds, seed=options.seed)
        rows.append(row(method, step, found))
    rival = min(rows, key=lambda own: own["gap_percent"])
    share = _SHARE_OF_TIME * rival["cpu_seconds"]
    ours = row("simgrad", None, search(problem, seconds=share, seed=options.seed))
    keys = {
        "large_gap_percent": ours["gap_percent"],
        "large_rival": rival["method"],
        "large_rival_gap_percent": rival["gap_percent"],
        "large_time_vs_rival": ours["cpu_seconds"] / rival["cpu_seconds"],
    }
    return {"large_seconds": seconds}, keys, [ours, *rows]
