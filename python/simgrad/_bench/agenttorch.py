"""The three studies of the AgentTorch paper."""

from functools import partial

import numpy as np

import simgrad as sg
from simgrad._base.statistics import interval
from simgrad._bench.contest import chart_of, rows_of, searches
from simgrad._bench.measure import in_new_process, least_seconds, peak_mib
from simgrad._bench.study import BenchOptions, BenchResult, Chart, Pictures, Row, column
from simgrad._protocol.problem import as_point

_DISTURBANCE = 0.2
_GAPS = (21, 84)
_EFFICACIES = (0.1, 0.3, 0.5, 0.6, 0.7, 0.8, 0.9)
_PAPERS_AGENTS = 1_500_000


def growth(options: BenchOptions) -> BenchResult:
    """Train one rule from clean starts and one from disturbed starts, and test each on both."""
    seconds, starts = options.seconds(20, 240), {"clean": 0.0, "disturbed": _DISTURBANCE}
    cases = {
        name: {"problem": sg.Problem(sg.models.Growth(disturbance=own), threads=options.threads)}
        for name, own in starts.items()
    }
    found = searches(options, cases, seconds=seconds, replications=2)
    keys, pictures = {}, {}
    for trained, solution in found.items():
        for met, disturbance in starts.items():
            model = sg.models.Growth(disturbance=disturbance, pictures=True)
            out = sg.run(model, replications=20, parameters=solution.x, seed=options.seed)
            # Against an empty picture, whose error is the target's mean square.
            error = 100 * out["final_error"].mean() / np.mean(model.target**2)
            keys[f"{trained}_rule_{met}_start_error_percent"] = error
            pictures[f"{trained} rule,\n{met} start"] = [*out["picture"][0, ::8], model.target]
    titles = [*(f"step {t}" for t in range(0, model.steps + 1, 8)), "target"]
    return BenchResult(
        {"cells": 24 * 24, "steps": model.steps, "seconds": seconds},
        keys,
        {"searches": rows_of(found)},
        [Pictures("Growth", titles, pictures), chart_of("Training", found)],
    )


def vaccination(options: BenchOptions) -> BenchResult:
    """Is it better to delay the second dose, and give more people their first?"""
    agents = 2000 if options.is_trial else 200_000 if options.full else 50_000
    replications = options.count(40, 100)
    seeds = range(options.seed, options.seed + replications)
    problems = [
        sg.Problem(sg.models.AgedSeirm(agents, gap=g), threads=options.threads) for g in _GAPS
    ]
    rows = []
    for efficacy in options.each(_EFFICACIES, "Efficacy {}"):
        x = as_point(problems[0], {"transmission.first_dose": efficacy})
        usual, delayed = (own.simulation.run(x, seeds)["total_deaths"] for own in problems)
        change = interval(100 * (delayed - usual) / usual.mean())
        rows.append(
            {"first_dose": efficacy, "deaths": usual.mean(), "change_percent": change.mean}
            | {"low": change.low, "high": change.high}
        )
    helps = [row["first_dose"] for row in rows if row["high"] < 0]
    labels = {"change_percent": "mean", "low": "95% interval, low", "high": "95% interval, high"}
    lines = {label: (_EFFICACIES, column(rows, key)) for key, label in labels.items()}
    curves = {}
    for model in (sg.models.AgedSeirm(agents), sg.models.AgedSirs(agents)):
        out = sg.run(
            model, replications=replications // 2, seed=options.seed, threads=options.threads
        )
        curves[type(model).__name__] = (out.times, out["ill"].mean(axis=0))
    title = "Figure 4: a delayed second dose"
    charts = [Chart(title, "first dose's efficacy", "change in deaths (%)", lines)]
    charts.append(Chart("One substep swapped", "day", "ill", curves))
    size = {"agents": agents, "steps": 180, "replications": replications, "gaps": _GAPS}
    keys = {"least_efficacy_for_delay": min(helps, default=None)}
    return BenchResult(size, keys, {"delay": rows}, charts)


def scale(options: BenchOptions) -> BenchResult:
    large = options.size(_PAPERS_AGENTS)
    small, big = rows = [
        in_new_process(costs, agents=agents, threads=options.threads, full=options.full)
        for agents in options.each((large // 10, large), "{:,} agents")
    ]
    ratio = max(big[key] / small[key] for key in big if key.endswith("_ns"))
    keys = {"peak_gib": big["peak_gib"], "cost_ratio": ratio}
    return BenchResult({"agents": large, "steps": 180}, keys, {"costs": rows})


def costs(agents: int, threads: int | None, full: bool) -> dict[str, float]:
    """Measure times per agent-step. With five parameters, the default gradient is differences."""
    model = sg.models.AgedSeirm(agents)
    problem = sg.Problem(model, threads=threads)
    through = problem.with_mode(sg.straight_through())
    jobs = {"value_ns": problem.value, "adjoint_ns": through.value_and_grad}
    if full:
        jobs["default_gradient_ns"] = problem.value_and_grad
    problem.value(problem.start, [1])
    calls = {name: partial(job, problem.start, [0]) for name, job in jobs.items()}
    seconds = least_seconds(calls, 2 if agents < 500_000 else 1)
    found = {name: 1e9 * own / (agents * 180) for name, own in seconds.items()}
    return {"agents": agents, **found, "peak_gib": peak_mib() / 2**10}


def opinion(options: BenchOptions) -> BenchResult:
    seconds = options.seconds(5, 60)
    side = 16 if options.is_trial else 80
    cases: dict[str, Row] = {}
    for case, groups in (("by group", 64), ("by consumer", side**2)):
        problem = sg.Problem(sg.models.Opinion(side, groups), threads=options.threads)
        cases |= {f"{m}, {case}": {"problem": problem, "method": m} for m in ("adam", "cma")}
    found = searches(options, cases, seconds=seconds, replications=2)
    learned = {name: (np.linspace(0, 100, 64), s.x) for name, s in found.items() if len(s.x) == 64}
    keys = {name.replace(", ", "_").replace(" ", "_"): s.value for name, s in found.items()}
    keys["start"] = found["adam, by group"].start_value
    charts = [
        chart_of("Figure 5: learning to follow", found),
        Chart("What was learned", "strength of taste (percentile)", "tendency to follow", learned),
    ]
    size = {"consumers": side**2, "steps": 25, "seconds": seconds}
    return BenchResult(size, keys, {"searches": rows_of(found)}, charts)
