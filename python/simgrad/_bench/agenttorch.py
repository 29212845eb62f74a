"""The three studies of the AgentTorch paper."""

from functools import partial
from typing import Any

import numpy as np

import simgrad as sg
from simgrad._base.progress import part_of
from simgrad._base.statistics import interval
from simgrad._bench.measure import in_new_process, peak_mib, seconds_of
from simgrad._bench.race import chart_of, row_of, search
from simgrad._bench.study import Chart, Options, Pictures, Study
from simgrad._protocol.problem import as_point

_DISTURBANCE = 0.2
_GAPS = (21, 84)
_EFFICACIES = (0.1, 0.3, 0.5, 0.6, 0.7, 0.8, 0.9)
_PAPERS_AGENTS = 1_500_000


def growth(options: Options) -> Study:
    """One rule is trained from a clean start, and one from disturbed starts. Each meets both."""
    seconds, starts = options.seconds(20, 240), {"clean": 0.0, "disturbed": _DISTURBANCE}
    found = {
        name: search(
            sg.Problem(sg.models.Growth(disturbance=disturbance), threads=options.threads),
            "adam",
            seconds=seconds,
            replications=2,
            seed=options.seed,
            progress=part_of(options.progress, f"Training: {name}", number, len(starts)),
        )
        for number, (name, disturbance) in enumerate(starts.items())
    }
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
    return Study(
        {"cells": 24 * 24, "steps": model.steps, "seconds": seconds},
        keys,
        {"searches": [row_of(name, solution) for name, solution in found.items()]},
        [Pictures("Growth", titles, pictures), chart_of("Training", found)],
    )


def vaccination(options: Options) -> Study:
    """Is it better to delay the second dose, and give more people their first?"""
    agents, replications = 200_000 if options.full else 50_000, options.count(40, 100)
    problems = {
        gap: sg.Problem(sg.models.AgedSeirm(agents, gap=gap), threads=options.threads)
        for gap in _GAPS
    }
    rows = []
    for number, efficacy in enumerate(_EFFICACIES):
        options.progress("Running", number / len(_EFFICACIES))
        usual, delayed = (
            _deaths(problem, efficacy, range(options.seed, options.seed + replications))
            for problem in problems.values()
        )
        change = interval(100 * (delayed - usual) / usual.mean())
        rows.append(
            {"first_dose": efficacy, "deaths": usual.mean(), "change_percent": change.mean}
            | {"low": change.low, "high": change.high}
        )
    helps = [row["first_dose"] for row in rows if row["high"] < 0]
    labels = {"change_percent": "mean", "low": "95% interval, low", "high": "95% interval, high"}
    lines = {label: (_EFFICACIES, [row[key] for row in rows]) for key, label in labels.items()}
    curves = {}
    for model in (sg.models.AgedSeirm(agents), sg.models.AgedSirs(agents)):
        out = sg.run(
            model, replications=replications // 2, seed=options.seed, threads=options.threads
        )
        curves[type(model).__name__] = (out.times, out["ill"].mean(axis=0))
    return Study(
        {"agents": agents, "steps": 180, "replications": replications, "gaps": list(_GAPS)},
        {"least_efficacy_for_delay": min(helps, default=None)},
        {"delay": rows},
        [
            Chart(
                "Figure 4: a delayed second dose",
                "first dose's efficacy",
                "change in deaths (%)",
                lines,
            ),
            Chart("One substep swapped", "day", "ill", curves),
        ],
    )


def _deaths(problem: sg.Problem, efficacy: float, seeds: range) -> Any:
    x = as_point(problem, {"transmission.first_dose": efficacy})
    return problem.simulation.run(x, seeds)["total_deaths"]


def scale(options: Options) -> Study:
    large = max(1000, round(_PAPERS_AGENTS * min(options.effort, 1.0)))
    rows = []
    for agents in (large // 10, large):
        options.progress(f"{agents:,} agents", 0.1 * (agents == large))
        rows.append(
            in_new_process(costs, agents=agents, threads=options.threads, full=options.full)
        )
    small, big = rows
    keys = [key for key in big if key.endswith("_ns")]
    return Study(
        {"agents": large, "steps": 180},
        {"peak_gib": big["peak_gib"], "cost_ratio": max(big[key] / small[key] for key in keys)},
        {"costs": rows},
    )


def costs(agents: int, threads: int | None, full: bool) -> dict[str, float]:
    """Times are per agent-step. With its five parameters, the default gradient is differences."""
    model = sg.models.AgedSeirm(agents)
    problem = sg.Problem(model, threads=threads)
    through = problem.with_mode(sg.straight_through())
    jobs = {"value_ns": problem.value, "adjoint_ns": through.value_and_grad}
    if full:
        jobs["default_gradient_ns"] = problem.value_and_grad
    problem.value(problem.start, [1])
    found: dict[str, float] = {"agents": agents}
    for name, job in jobs.items():
        times = [
            seconds_of(partial(job, problem.start, [0])) for _ in range(1 + (agents < 500_000))
        ]
        found[name] = 1e9 * min(times) / (agents * 180)
    return found | {"peak_gib": peak_mib() / 2**10}


def opinion(options: Options) -> Study:
    seconds = options.seconds(5, 60)
    groups = {"by group": 64, "by consumer": 6400}
    cases = [(case, method) for case in groups for method in ("adam", "cma")]
    found = {
        f"{method}, {case}": search(
            sg.Problem(sg.models.Opinion(groups=groups[case]), threads=options.threads),
            method,
            seconds=seconds,
            replications=2,
            seed=options.seed,
            progress=part_of(options.progress, case, number, len(cases)),
        )
        for number, (case, method) in enumerate(cases)
    }
    learned = {name: (np.linspace(0, 100, 64), s.x) for name, s in found.items() if len(s.x) == 64}
    keys = {name.replace(", ", "_").replace(" ", "_"): s.value for name, s in found.items()}
    return Study(
        {"consumers": 6400, "steps": 25, "seconds": seconds},
        {"start": found["adam, by group"].start_value, **keys},
        {"searches": [row_of(name, solution) for name, solution in found.items()]},
        [
            chart_of("Figure 5: learning to follow", found),
            Chart(
                "What was learned", "strength of taste (percentile)", "tendency to follow", learned
            ),
        ],
    )
