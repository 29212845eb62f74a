"""`optimize`: a search, and then the score of its result on seeds that it did not see."""

import importlib
import os
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError, check_positive, check_whole
from simgrad._base.progress import Progress, reporting
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._base.statistics import finite_mean, finite_stderr
from simgrad._optim.budget import Budget
from simgrad._optim.checkpoint import Checkpoint, stored_identity
from simgrad._optim.cluster import distribute
from simgrad._optim.incumbent import is_clear_loss
from simgrad._optim.loop import Callback, Loop
from simgrad._optim.methods import METHODS, method_named
from simgrad._optim.search import Search, Settings
from simgrad._optim.selection import selected
from simgrad._optim.solvers import MAX_FOR_SLSQP
from simgrad._optim.steering import Steering, steering_for
from simgrad._protocol.abilities import HasGuesses, adjoint_fault, in_mode
from simgrad._protocol.adapter import AnyModel
from simgrad._protocol.estimator import Gradient
from simgrad._protocol.modes import Mode, exact
from simgrad._protocol.objective import Objective
from simgrad._protocol.problem import (
    OutputConstraint,
    Problem,
    as_point,
    as_problem,
    named_parameters,
)
from simgrad._protocol.simulation import MAX_REPLICATIONS, TimedSimulation
from simgrad._workflows.solution import Solution

_SCORE_REPLICATIONS = 100
_MIN_SCORE_REPLICATIONS = 10
_SCORE_SHARE_OF_TIME = 0.25
_MAX_POPULATION_VALUES = 200_000_000


def optimize(
    problem: AnyModel,
    method: str = "auto",
    *,
    seconds: float | None = None,
    runs: int | None = None,
    start: ArrayLike | Mapping[str, ArrayLike] | None = None,
    seed: int = 0,
    replications: int | None = None,
    step_size: float | None = None,
    population: int | None = None,
    mode: Mode | tuple[Mode, Mode] | None = None,
    warmup: int | None = None,
    callback: Callback | None = None,
    progress: Progress | bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    score_replications: int | None = None,
    threads: int | None = None,
    executor: Any = None,
    minimize: str | Objective | None = None,
    maximize: str | Objective | None = None,
    gradient: Gradient | None = None,
) -> Solution:
    """Search for the best parameters, and score them on the exact model with fresh seeds.

    Ctrl-C ends the search early, with the best point so far.

    Args:
        problem: A `Problem`, or any model.
        method: One of adam, nadam, sgd, lbfgs, mma, slsqp, de, cne, sa, spsa, cma and adam+cne. The
            default, auto, changes between adam, lbfgs and cma as the model and the budget allow.
        seconds: The time for the search. The default is 10.
        runs: A budget in runs instead, with which a seed gives the same result each time.
        start: The first parameters, as a vector or by name. The default is the model's own.
        seed: Decides all random numbers.
        replications: The runs at each point. By default a descent takes more as its signal fades,
            a solver on fixed seeds takes 50, and the other methods take 10.
        step_size: A share of each parameter's scale. The default depends on the method.
        population: The number of members, for de, cne and cma.
        mode: The mode of the gradients, or the first and the last. By default the slope of a
            problem that is not exact grows eightfold, up to its own.
        warmup: How many steps at the start of a run the objective ignores.
        callback: Is given each iteration's `number`, `runs`, `seconds`, `x` and `value`. It ends
            the search by returning something true.
        progress: True draws a bar in a terminal. A function is called with a stage and a share.
        checkpoint: A file in which the search keeps its state. If it exists, the search resumes.
        score_replications: The fresh seeds of the score: by default 100, or fewer if they are slow.
        threads: The most threads to use. The default is the model's own, mostly all cores.
        executor: A `Client` of Dask, whose workers then take the runs.
        minimize: An output's name or a function of the outputs, in place of the model's objective.
        maximize: The same, to be maximised.
        gradient: An estimator or its name. The default is the model's own.
    """
    options = {"minimize": minimize, "maximize": maximize, "gradient": gradient, "threads": threads}
    problem = as_problem(problem, start, **options)
    name = _method(method, problem, checkpoint)
    chosen = METHODS[name]
    if not len(problem.start):
        raise InputError("the problem has no parameters to choose.")
    if step_size is not None:
        check_positive("step_size", step_size)
    if replications is not None:
        check_whole("replications", replications, 1, MAX_REPLICATIONS)
    if population is not None:
        check_whole("population", population, 4, _MAX_POPULATION_VALUES // len(problem.start))
    if score_replications is not None:
        check_whole("score_replications", score_replications, 2, MAX_REPLICATIONS)
    if problem.output_constraints and not chosen.fixes_seeds:
        raise InputError(f"{name} cannot keep a constraint on an output.\nUse slsqp, mma or lbfgs.")
    if warmup is not None and (warmup or isinstance(problem.simulation, TimedSimulation)):
        problem = problem.with_warmup(warmup)
    x = as_point(problem, start)
    steering = Steering()
    if chosen.uses_gradients:
        steering = steering_for(problem, x, mode, chosen.fixes_seeds)
    step_size = step_size or chosen.step_size
    settings = Settings(
        name,
        seed,
        replications,
        step_size,
        population,
        steering,
        mode is not None,
        chosen.fixes_seeds,
    )
    budget, file = Budget(seconds, runs, "runs"), None
    if checkpoint is not None:
        file = Checkpoint(checkpoint, settings.identity(problem), settings.open_keys)
    if chosen.library:
        with warnings.catch_warnings(action="ignore"):  # cma warns of plotting tools it misses.
            importlib.import_module(chosen.library)
    with distribute.using(executor), reporting(progress) as tell:
        loop = Loop(budget, tell, callback, file)
        search = Search(problem, x, settings, loop)
        with loop.running():
            for _ in loop.stage("Searching"):
                chosen.step(search)
        tell("Scoring on the exact model", 1.0)
        return _score(search, loop, score_replications)


def _method(asked: str, problem: Problem, checkpoint: str | os.PathLike[str] | None) -> str:
    if (name := method_named(asked)) != "auto":
        return name
    if problem.output_constraints:
        return "slsqp" if len(problem.start) <= MAX_FOR_SLSQP else "mma"
    # Adam is one of its methods, so it takes up a search that Adam began.
    return "adam" if stored_identity(checkpoint).get("method") == "adam" else name


def _score(search: Search, loop: Loop, replications: int | None) -> Solution:
    trials, settings, state = search.trials, search.settings, search.state
    problem, seconds, interrupted = trials.problem, loop.budget.clock.seconds, loop.interrupted
    incumbent = search.validated(state.x) if state.iteration else state.incumbent
    if replications is None:
        replications = _SCORE_REPLICATIONS
        if search.budget.is_timed or interrupted:
            fit = int(max(_SCORE_SHARE_OF_TIME * seconds, 1.0) / (2 * trials.seconds_per_run))
            replications = min(replications, max(fit, _MIN_SCORE_REPLICATIONS))
    x = selected(search, incumbent.x, replications, is_hasty=interrupted)
    seeds = seeds_for(Purpose.SCORE, settings.seed, replications)
    before, after = (trials.exact_losses(point, seeds) for point in (search.start, x))
    return Solution(
        method=_methods_used(search),
        sense=problem.sense,
        objective=problem.objective,
        parameters=named_parameters(problem, x.copy()),
        value=trials.sign * finite_mean(after),
        stderr=finite_stderr(after),
        start_value=trials.sign * finite_mean(before),
        gain=finite_mean(before - after),
        gain_stderr=finite_stderr(before - after),
        replications=replications,
        estimator=_estimator(search) if METHODS[settings.method].uses_gradients else None,
        seed=int(settings.seed),
        iterations=state.iteration,
        runs=loop.budget.clock.spent,
        failed_runs=trials.failed,
        seconds=seconds,
        interrupted=interrupted,
        history=incumbent.history,
        warnings=(*_warnings(search, x, seeds, before, after), *loop.warnings),
        problem=problem,
    )


def _methods_used(search: Search) -> str:
    used = [note for note in search.notes if note in METHODS]
    return f"auto ({', '.join(used)})" if used else search.settings.method


def _estimator(search: Search) -> str:
    """Name all gradients that have steered the search, in the order in which they began to."""
    problem, schedule, notes = (
        search.trials.problem,
        search.settings.steering.schedule,
        search.notes,
    )
    simulation: Any = search.trials.steered
    simulation = in_mode(simulation, schedule.last) if schedule else simulation
    sharpened = ""
    if schedule and schedule.first != schedule.last:
        sharpened = f", sharpened from slope {schedule.first.slope:g}"
    pairs = "antithetic differences of the exact model on common random numbers"
    if "guesses" in notes:
        is_damped = isinstance(simulation, HasGuesses) and not sharpened
        is_damped = is_damped and simulation.dependence([problem.objective]).decision
        guess = "damped adjoints" if is_damped else simulation.adjoint_name + sharpened
        pairs = f"{guess}, weighed and corrected by {pairs}"
    if "explosion" in notes:
        pairs += ", as the pathwise gradient exploded"
    if fault := adjoint_fault(simulation):
        pairs += f", as {fault}"
    names = {
        "estimator": simulation.estimator + sharpened,
        "differences": "central differences",
        "pairs": pairs,
    }
    usual = names["pairs" if search.is_measured else "estimator"]
    return "; then ".join(names[note] for note in notes if note in names) or usual


def _warnings(
    search: Search, x: Floats, seeds: range, before: Floats, losses: Floats
) -> Iterator[str]:
    problem, check = search.trials.problem, "use `check` to see whether the gradient can be trusted"
    if search.failure:
        yield f"{search.failure} The result may be no optimum. Try another method."
    elif not search.state.iteration:
        yield "The search ended before its first iteration. Give it a larger budget."
    elif np.array_equal(x, search.start):
        yield f"The search found nothing better than its start. Try another step size, or {check}."
    elif not problem.output_constraints and is_clear_loss(losses - before):
        yield (
            f"On fresh seeds the result is worse than the start. Try more replications, or {check}."
        )
    if search.trials.failed:
        yield f"{search.trials.failed:,} of the search's runs gave NaN or infinity, or failed."
    if failed := int(np.isnan(losses).sum()):
        yield (
            f"{failed} of the result's {len(losses)} runs gave NaN or infinity. Its score is the "
            "mean of the others."
        )
    if problem.output_constraints:
        misses = problem.with_mode(exact).violations(x, seeds)
        for constraint, miss in zip(problem.constraints, misses, strict=True):
            if isinstance(constraint, OutputConstraint) and miss > 0:
                yield f'On fresh seeds, "{constraint.output}" misses its constraint by {miss:.3g}.'
