"""Project crashing: which tasks to shorten within a budget, for the least mean makespan."""

from collections.abc import Callable

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._base.progress import Progress
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._base.statistics import interval
from simgrad._protocol.parameters import Parameter
from simgrad._protocol.problem import LinearConstraint, Problem
from simgrad._protocol.simulation import Simulation
from simgrad._schedule.project import Project
from simgrad._schedule.result import Cut, Shortening
from simgrad._workflows.optimize import optimize

_SHARE_THAT_CAN_BE_SAVED = 0.5
_REPLICATIONS = 256
_RUNS = 500 * _REPLICATIONS
_SCORE_REPLICATIONS = 20_000
# A cut below this share of what a task could save is noise of the search, and is dropped.
_MIN_CUT = 0.01


def shorten(
    project: Project,
    build: Callable[[Parameter], Simulation],
    budget: float,
    cost: float | None,
    seed: int,
    progress: Progress,
) -> tuple[Shortening, bool]:
    """Return the cuts, and whether Ctrl-C ended the search. `cost` is for tasks that have none."""
    tasks = project.tasks
    means = np.array([task.mean for task in tasks])
    costs = np.array([cost if task.cost is None else task.cost for task in tasks], float)
    if np.isnan(costs).all():
        raise InputError(
            f"{project.source}: a budget needs costs.\n"
            'Add a column "cost per day", or give one for all tasks with --cost.'
        )
    usual = (1 - _SHARE_THAT_CAN_BE_SAVED) * means
    leasts = np.array([usual[i] if t.least is None else t.least for i, t in enumerate(tasks)])
    leasts = np.where(np.isnan(costs), means, np.minimum(leasts, means))
    costs = np.nan_to_num(costs)
    # A step that costs far more than the budget would only be undone.
    affordable = np.where(costs > 0, budget / np.where(costs > 0, costs, 1), np.inf)
    leasts = np.maximum(leasts, means - affordable)
    simulation = build(Parameter("means", means, leasts, means))
    limit = LinearConstraint(costs, low=float(costs @ means) - budget)
    found = optimize(
        Problem(simulation, minimize="makespan", constraints=[limit]),
        "adam",
        runs=_RUNS,
        replications=_REPLICATIONS,
        seed=seed,
        progress=progress,
        score_replications=2,
    )
    savings = _tidied(means - found.x, means - leasts, costs)
    seeds = seeds_for(Purpose.COMPARE, seed, _SCORE_REPLICATIONS)
    before, after = (simulation.run(x, seeds)["makespan"] for x in (means, means - savings))
    order = [i for i in np.argsort(-savings, kind="stable") if savings[i] > 0]
    cuts = tuple(Cut(tasks[i].id, float(savings[i]), float(savings[i] * costs[i])) for i in order)
    gain = interval(before - after)
    spent = float(costs @ savings)
    result = Shortening(budget, spent, float(after.mean()), gain.mean, gain.high - gain.mean, cuts)
    return result, found.interrupted


def _tidied(savings: Floats, room: Floats, costs: Floats) -> Floats:
    """Drop the tiny cuts, and spend what they cost on the others."""
    kept = np.where(savings > _MIN_CUT * room, savings, 0.0)
    growth = (costs @ savings) / (costs @ kept) if costs @ kept > 0 else 1.0
    return np.asarray(np.minimum(kept * growth, room))
