"""`sg.gradient` beside plain central differences and SPSA, at the same cost in runs."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

import simgrad as sg
from simgrad._base.arrays import Floats
from simgrad._base.seeds import Purpose, generator_for, seeds_for
from simgrad._base.statistics import standard_error
from simgrad._bench.study import BenchOptions, Row, column
from simgrad._bench.zoo.case import Case
from simgrad._protocol.parameters import typical_sizes, whole_entries

_STEP = 0.1
_FEW_PARAMETERS = 10
# An exact truth is a difference of an exact mean, and is good to this share of each entry.
_ROUNDING = 1e-6
# The targets for the long budget: this share of the short one's error, or else this error.
_FALL, _SMALL_PERCENT = 0.6, 10.0


@dataclass(frozen=True)
class Measured:
    """One estimate. `error` is the relative error that it claims, which is NaN if it has none."""

    grad: Floats
    stderr: Floats
    error: float
    runs: int
    estimator: str


def ours(problem: sg.Problem, runs: int, seed: int) -> Measured:
    found = sg.gradient(problem, runs=runs, seed=seed, progress=False)
    return Measured(found.grad, found.grad_stderr, found.error, found.runs, found.estimator)


def differences(problem: sg.Problem, runs: int, seed: int) -> Measured | None:
    """Return None if the runs do not pay for one difference along each parameter."""
    cost = 2 * len(problem.start)  # The run at the point itself is not charged.
    if runs < cost:
        return None
    plain = sg.Problem(problem, gradient=sg.estimators.Differences(step=_STEP))
    seeds = seeds_for(Purpose.COMPARE, seed, runs // cost)
    _, samples = plain.simulation.vjp(problem.start, seeds, {problem.objective: 1.0})
    return _mean_of(samples, cost, "central differences")


def spsa(problem: sg.Problem, runs: int, seed: int) -> Measured:
    """Each pair of runs has a seed of its own, and moves all parameters by random signs."""
    x, parameters = problem.start, problem.simulation.parameters
    steps = _STEP * typical_sizes(parameters, x)
    steps = np.where(whole_entries(parameters), np.ceil(steps), steps)
    signs = generator_for(Purpose.COMPARE, seed).choice([-1.0, 1.0], (runs // 2, len(x)))
    up, down = (np.clip(x + side * signs * steps, problem.low, problem.high) for side in (1, -1))
    seeds = seeds_for(Purpose.COMPARE, seed, len(signs))
    high, low = (problem.simulation.run(rows, seeds)[problem.objective] for rows in (up, down))
    return _mean_of((high - low)[:, None] / np.where(up == down, np.inf, up - down), 2, "SPSA")


def _mean_of(samples: Floats, cost: int, estimator: str) -> Measured:
    grad, stderr = samples.mean(axis=0), standard_error(samples)
    length = np.linalg.norm(grad)
    error = float(np.linalg.norm(stderr) / length) if length else np.nan
    return Measured(grad, stderr, error, cost * len(samples), estimator)


METHODS: dict[str, Callable[[sg.Problem, int, int], Measured | None]] = {
    "simgrad": ours,
    "differences": differences,
    "spsa": spsa,
}


def real_error(grads: Floats, truth: Floats, stderr: Floats) -> float:
    """Return the root mean square of the rows' relative errors, without the reference's own.

    The two errors are independent, so their squares add. What is left after taking one out is
    noisy, so no result is below half of the reference's error. An estimate with NaN is
    infinitely far off, so that it shows as the worst.
    """
    if np.isnan(grads).any():
        return np.inf
    own = stderr @ stderr
    square = np.mean(np.sum((grads - truth) ** 2, axis=1))
    return float(np.sqrt(np.maximum(square - own, own / 4) / (truth @ truth)))


def coverage(grads: Floats, stderrs: Floats, truth: Floats, stderr: Floats) -> float:
    """Return the share of 95% intervals that hold the truth, widened by the reference's error."""
    reach = 1.96 * np.hypot(stderrs, stderr) + _ROUNDING * np.abs(truth)
    return float(np.mean(np.abs(grads - truth) <= reach))


def applies(case: Case) -> bool:
    return case.residuals is None


def study(options: BenchOptions, cases: Sequence[Case]) -> tuple[Row, Row, list[Row]]:
    short, long = (120, 240) if options.is_trial else (360, 3600)
    repeats = {short: options.count(6, 24), long: options.count(2, 8)}
    rows = []
    by_name = {case.name: case for case in cases}
    for name in options.each(by_name):
        case, problem = by_name[name], by_name[name].problem()
        problem.value(problem.start, [0])  # Tracing the model is no method's cost.
        # With few parameters there are few intervals, so our coverage needs more estimates.
        more = 2 if len(problem.start) <= _FEW_PARAMETERS and not options.is_trial else 1
        for runs, count in repeats.items():
            seeds = generator_for(Purpose.SETUP, options.seed, runs).integers(
                2**62, size=more * count
            )
            for method in METHODS:
                own = seeds if method == "simgrad" else seeds[:count]
                rows.append(_row(case, problem, method, runs, own.tolist()))
    summaries = [
        row for runs in repeats for method in METHODS for row in summary(rows, method, runs)
    ]
    size = {"gradient_runs": f"{short} {long}", "estimates": f"{repeats[short]} {repeats[long]}"}
    return size, keys(rows, short, long), rows + summaries


def _row(case: Case, problem: sg.Problem, method: str, runs: int, seeds: list[int]) -> Row:
    row: Row = {"model": case.name, "parameters": len(case.truth), "method": method, "runs": runs}
    started = time.process_time()
    found = [own for seed in seeds if (own := METHODS[method](problem, runs, seed))]
    seconds = (time.process_time() - started) / len(seeds)
    if not found:
        return row | {"estimator": "too few runs"}
    grads, stderrs = np.array([own.grad for own in found]), np.array([own.stderr for own in found])
    error = real_error(grads, case.truth, case.stderr)
    # One parameter with a small unit can be all of the plain error, so each is also scaled.
    sizes = typical_sizes(problem.simulation.parameters, problem.start)
    scaled = real_error(sizes * grads, sizes * case.truth, sizes * case.stderr)
    row |= {"error_percent": 100 * error, "scaled_error_percent": 100 * scaled}
    if not np.isnan(stderrs).all():  # One seed gives no interval.
        claimed = float(np.median([own.error for own in found]))
        row |= {
            "claimed_percent": 100 * claimed,
            "claimed_vs_real": claimed / max(error, _ROUNDING),
            "coverage_percent": 100 * coverage(grads, stderrs, case.truth, case.stderr),
        }
    most = max(own.runs for own in found)
    return row | {"runs_made": most, "cpu_seconds": seconds, "estimator": found[0].estimator}


def _off_by(ratio: float) -> float:
    return max(ratio, 1 / ratio) if ratio > 0 else np.inf


def _of(rows: Sequence[Row], method: str, runs: int) -> dict[str, Row]:
    own = (row for row in rows if row["method"] == method and row["runs"] == runs)
    return {row["model"]: row for row in own if "error_percent" in row}


def summary(rows: Sequence[Row], method: str, runs: int) -> list[Row]:
    """Return a method's geometric means over the models, and the worst of each column."""
    mean: Row = {"model": "geometric mean", "method": method, "runs": runs}
    worst: Row = mean | {"model": "worst"}
    orders: dict[str, Callable[[float], float]] = {
        "error_percent": float,
        "scaled_error_percent": float,
        "claimed_vs_real": _off_by,
        "coverage_percent": lambda percent: -percent,
        "cpu_seconds": float,
    }
    for key, badness in orders.items():
        if values := [row[key] for row in _of(rows, method, runs).values() if key in row]:
            mean[key], worst[key] = float(stats.gmean(values)), max(values, key=badness)
    return [mean, worst]


def keys(rows: Sequence[Row], short: int, long: int) -> Row:
    """Return the figures that have a target. A rival is compared on the models that it can do."""
    first, second = _of(rows, "simgrad", short), _of(rows, "simgrad", long)
    both = [*first.values(), *second.values()]
    found: Row = {
        "error_percent_short": float(stats.gmean(column([*first.values()], "error_percent"))),
        "error_percent_long": float(stats.gmean(column([*second.values()], "error_percent"))),
        "least_coverage_percent": min(row.get("coverage_percent", 0.0) for row in both),
        "worst_claim_factor": max(_off_by(row.get("claimed_vs_real", 0.0)) for row in both),
        "slow_to_converge": [
            model
            for model, row in second.items()
            if not row["error_percent"]
            <= max(_FALL * first[model]["error_percent"], _SMALL_PERCENT)
        ],
    }
    for rival in ("differences", "spsa"):
        ratios = [
            first[model]["error_percent"] / row["error_percent"]
            for model, row in _of(rows, rival, short).items()
            if row["error_percent"]
        ]
        found[f"error_vs_{rival}"] = float(stats.gmean(ratios)) if ratios else None
        found[f"worst_error_vs_{rival}"] = max(ratios, default=None)
    return found
