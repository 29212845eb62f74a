"""SGD, Adam and Nadam, on new seeds at each step, with steps that shrink as the budget is spent."""

import math
import time

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._gradients.adjoint import Adjoint
from simgrad._gradients.auto import Auto
from simgrad._gradients.stencil import stencil
from simgrad._optim.adam import clipped
from simgrad._optim.checkpoint import Memory, running_mean
from simgrad._optim.search import Search
from simgrad._optim.tracking import track
from simgrad._optim.updates import Update, batch_size, cosine_decay, grow_batch, stepped
from simgrad._protocol.abilities import Baseline, HasAdjoint
from simgrad._protocol.estimator import estimator_of
from simgrad._protocol.modes import Mode, exact

_MIN_ITERATIONS = 1000
_REPLICATIONS_WITHOUT_NOISE = 2
# With fewer runs than this, differences could not correct a smoothed adjoint, and only cost time.
_RUNS_PER_ENTRY_TO_CORRECT = 10
# A gradient that is this many times as long as the recent ones is tested by a difference.
_SPIKE = 3.0
_NORM_MEMORY = 0.9
_TEST_SHARE_OF_STEP = 0.1
# It has exploded if it foretells a change that is this many times the real one.
_EXPLOSION = 5.0


def descend(search: Search, update: Update, share: float | None = None) -> None:
    """Take one step. `share` is how much of the descent is done: by default, of the budget."""
    share = search.budget.used if share is None else share
    if "follows" not in search.memory:
        is_smoothed = (search.settings.steering.mode(0) or exact) != exact
        is_vast = search.runs_in(1.0) < _RUNS_PER_ENTRY_TO_CORRECT * len(search.start)
        search.memory["follows"] = np.asarray(is_smoothed and is_vast, float)
    step = track if search.is_measured and not search.memory["follows"] else _follow
    step_size = search.settings.step_size * float(search.memory.get("reach", 1))
    step(search, update, min(share, 1.0), step_size)


def _follow(search: Search, update: Update, share: float, step_size: float) -> None:
    """Step along the gradient that the model's own estimator gives."""
    memory, trials, started = search.memory, search.trials, time.perf_counter()
    x = memory.get("x", search.state.incumbent.x)
    is_free = search.settings.steering.is_free and not search.is_measured
    is_certain = is_free and not search.has_noted("noise")
    count = batch_size(search, _REPLICATIONS_WITHOUT_NOISE if is_certain else search.replications)
    seeds = search.seeds() if count == search.replications else search.new_seeds(count)[0]
    mode, objective = search.settings.steering.mode(share), trials.problem.objective
    losses, gradients = trials.gradients(x, mode, seeds, objective, trials.sign)
    finite = ~np.isnan(losses)
    if 2 * finite.sum() <= count:
        # Most runs fail here: go half the way back, and lose the momentum that led here.
        sound = memory.get("sound_x", x)
        memory["x"] = 0.5 * (x + sound)
        memory.pop("mean", None)
        search.advance(sound, math.nan)
        return
    scale = search.feasible.scale(x)
    rows, kept = gradients[finite] * scale, np.array(seeds)[finite].tolist()
    if search.is_measured or (mode and mode.name == "straight_through"):
        # This adjoint is only a guess, and so is biased anyway.
        mean = rows.mean(axis=0)
        rows = rows * (np.linalg.norm(clipped(memory, mean)) / (np.linalg.norm(mean) or 1.0))
    elif _is_derivative(search, mode) and _is_spike(memory, rows, is_free):
        borne_out = _borne_out(search, x, rows, kept, _TEST_SHARE_OF_STEP * step_size, mode)
        if borne_out < 1 / _EXPLOSION:
            rows = rows * borne_out
            if is_free:
                search.note("explosion")
    if is_free and (search.is_measured or _jumps(search, x, kept, losses[finite], started)):
        search.note("jump")
        search.advance(x, float(losses[finite].mean()))
        return
    running_mean(memory, "norm", np.linalg.norm(rows.mean(axis=0)), _NORM_MEMORY)
    step = step_size * cosine_decay(share) * scale
    memory.update(x=stepped(search, x, update, rows.mean(axis=0), scale, step), sound_x=x)
    grow_batch(search, count, rows, time.perf_counter() - started, _MIN_ITERATIONS)
    search.note("estimator")
    search.advance(memory["x"], float(losses[finite].mean()))


def _jumps(search: Search, x: Floats, seeds: list[int], losses: Floats, started: float) -> bool:
    """A model that was continuous at the start may jump elsewhere, or on a rare seed."""
    name, simulation = search.trials.problem.objective, search.trials.exact
    baseline = Baseline({name: search.trials.sign * losses}, time.perf_counter() - started)
    return bool(estimator_of(simulation).measured(simulation, x, [name], seeds, baseline))


def _is_derivative(search: Search, mode: Mode | None) -> bool:
    """Only a run's own derivative can be tested. A short difference would miss another's jump."""
    estimator = estimator_of(search.trials.steered)
    is_adjoint = isinstance(estimator, Adjoint) or (
        (mode or exact) != exact and isinstance(estimator, Auto)
    )
    return search.settings.steering.is_free or (
        is_adjoint and isinstance(search.trials.steered, HasAdjoint)
    )


def _is_spike(memory: Memory, rows: Floats, tests_first: bool) -> bool:
    if "norm" not in memory:
        return tests_first
    return bool(np.linalg.norm(rows.mean(axis=0)) > _SPIKE * memory["norm"])


def _borne_out(
    search: Search, x: Floats, rows: Floats, seeds: list[int], length: float, mode: Mode | None
) -> float:
    """Return the size of the steepest runs' differences, over what their gradients foretell.

    A rare event has a large gradient too, but that holds over a step. A pole's or chaos's does not.
    """
    feasible, scale = search.feasible, search.feasible.scale(x)
    steepest = np.argsort(-np.linalg.norm(rows, axis=1), kind="stable")[:3]
    signs = search.random().choice([-1.0, 1.0], (len(steepest), len(x))) * (feasible.grain == 0)
    up, down = stencil(feasible.whole(x), length * scale * signs, feasible.low, feasible.high)
    found = search.trials.probes(np.vstack([up, down]), [seeds[i] for i in steepest] * 2, mode)
    foretold = np.linalg.norm(np.sum(rows[steepest] * (up - down) / scale, axis=1))
    seen = np.linalg.norm(found[: len(up)] - found[len(up) :])
    return float(seen / foretold) if foretold > 0 and np.isfinite(seen) else 1.0
