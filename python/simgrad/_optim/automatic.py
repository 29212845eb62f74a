"""The default method, which changes between three others.

It descends first. If the budget is large for the number of parameters, CMA-ES then looks for what
a gradient cannot see, such as another valley, the way off a plateau or along a cliff. A descent with
shorter steps refines the better of the two. Without noise, L-BFGS takes the descents' place.
"""

import enum

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._gradients.stencil import stencil
from simgrad._optim.descent import descend
from simgrad._optim.evolution import MAX_FOR_FULL_COVARIANCE
from simgrad._optim.restarts import can_restart, evolve
from simgrad._optim.search import Search
from simgrad._optim.solvers import converge
from simgrad._optim.trials import mean_losses
from simgrad._protocol.parameters import typical_sizes


class _Stage(enum.IntEnum):
    SOLVE = 0
    DESCEND = 1
    EVOLVE = 2
    POLISH = 3
    REFINE = 4


# CMA-ES needs about this many runs, and this many more times the square of the dimension.
_RUNS_TO_EVOLVE = (300, 20)
_MIN_GRADIENTS_TO_SOLVE = 30
_SOLVER_SHARE = 0.8
_DESCENT_SHARE = 0.2
_STALL_SHARES = (0.3, 0.5)
_MIN_VALIDATIONS = 2
# A refinement is like the part of a descent that follows this share of it.
_REFINING = 0.5
# The cube root of the machine epsilon balances rounding against curvature.
_DIFFERENCE = 6e-6
_ROUNDING = 1e-12
_KEPT = ("notes", "best", "explores", "is_noisy", "restarts")


def automatic(search: Search) -> None:
    memory, used = search.memory, search.budget.used
    if "stage" not in memory:
        _plan(search)
    stage, begin, end = memory["stage"].tolist()
    explores, is_noisy = bool(memory["explores"]), bool(memory["is_noisy"])
    # A budget that was raised since a checkpoint leaves less of it used than before.
    share = max(used - begin, 0.0) / (end - begin)
    if stage == _Stage.SOLVE:
        _solve(search, end)
        _choose(search, search.state.x)
        # A solver may have stopped at a kink, or on a plateau that wide differences see across.
        _begin(search, _Stage.DESCEND, _DESCENT_SHARE / 2 if explores else 1.0)
    elif stage == _Stage.EVOLVE:
        _choose(search, evolve(search, memory["best"], is_noisy))
        memory["restarts"] = memory.get("restarts", np.zeros(())) + 1
        _explore(search)
    elif stage == _Stage.POLISH:
        _solve(search, end)
        _choose(search, search.state.x)
        _begin(search, _Stage.REFINE, 1.0)
    elif share < 1 and not (stage == _Stage.DESCEND and _has_stalled(search)):
        search.note("adam")
        descend(
            search, "adam", _REFINING + (1 - _REFINING) * share if stage == _Stage.REFINE else share
        )
    else:
        _choose(search, search.state.x)
        _explore(search)


def _has_stalled(search: Search) -> bool:
    """Return whether a descent that was to take the whole budget has gained nothing in a good part."""
    if not search.settings.steering.is_free or len(search.start) > MAX_FOR_FULL_COVARIANCE:
        return False
    incumbent = search.state.incumbent
    gains = np.nan_to_num(incumbent.first - incumbent.best)
    is_time = _STALL_SHARES[0] < search.budget.used < _STALL_SHARES[1]
    return is_time and len(incumbent.history) > _MIN_VALIDATIONS and not gains.mean() > 0


def _explore(search: Search) -> None:
    if can_restart(search, bool(search.memory["is_noisy"])):
        _begin(search, _Stage.EVOLVE, 1.0)
    else:
        _begin(search, _Stage.POLISH if _can_solve(search) else _Stage.REFINE, 1.0)


def _plan(search: Search) -> None:
    memory, feasible = search.memory, search.feasible
    runs, is_noisy = 0, True
    if search.settings.steering.is_free:
        losses = search.state.incumbent.first
        is_noisy = not np.allclose(losses, losses[0], _ROUNDING, 0)
        runs = search.runs_in(1.0)
    count = np.count_nonzero(feasible.low < feasible.high)
    explores = runs >= _RUNS_TO_EVOLVE[0] + _RUNS_TO_EVOLVE[1] * count**2
    memory.update(best=search.start, explores=np.asarray(explores), is_noisy=np.asarray(is_noisy))
    if _can_solve(search):
        _begin(search, _Stage.SOLVE, _SOLVER_SHARE)
    else:
        _begin(search, _Stage.DESCEND, _DESCENT_SHARE if explores else 1.0)


def _can_solve(search: Search) -> bool:
    if search.memory["is_noisy"] or search.feasible.grain.any():
        return False
    if not search.settings.steering.is_measured:
        return True
    return search.runs_in(1.0) >= _MIN_GRADIENTS_TO_SOLVE * 2 * len(search.start)


def _begin(search: Search, stage: _Stage, length: float) -> None:
    """The stage starts from the best point, and takes that share of the budget, or what is left."""
    memory, used = search.memory, search.budget.used
    for name in [name for name in memory if name not in _KEPT]:
        del memory[name]
    end = max(min(used + length, 1.0), used + 1e-9)
    memory.update(stage=np.array([stage, used, end]), x=memory["best"])


def _choose(search: Search, rival: Floats) -> None:
    """Keep the better of the best point and its rival, by their means on new common seeds."""
    memory, points = search.memory, search.feasible.whole(np.array([search.memory["best"], rival]))
    if np.array_equal(*points):
        return
    count = min(max(search.runs_in(0.005), 5), 1000) if memory["is_noisy"] else 1
    seeds = search.new_seeds(0, count)[1]
    losses = mean_losses(search.trials.probed_table(points, seeds, search.runs_per_gradient))
    memory["best"] = points[int(losses[1] < losses[0])]
    search.validate(memory["best"])


def _solve(search: Search, until: float) -> None:
    trials, feasible, seeds = search.trials, search.feasible, search.seeds(0)[:1]

    def gradient(x: Floats, output: str) -> tuple[Floats, Floats]:
        if not search.settings.steering.is_measured:
            search.note("estimator")
            return trials.gradients(x, search.settings.steering.mode(1), seeds, output)
        search.note("differences")
        sizes = typical_sizes(trials.problem.simulation.parameters, x)
        moves = np.diag(_DIFFERENCE * np.maximum(sizes, np.minimum(feasible.scale(x), 1.0)))
        up, down = stencil(x, moves, feasible.low, feasible.high)
        trials.spend(-(-(2 * len(x) + 1) // search.runs_per_gradient))
        found = trials.sign * trials.probes(np.vstack([x, up, down]), [*seeds] * (2 * len(x) + 1))
        changes, spans = found[1 : len(x) + 1] - found[len(x) + 1 :], np.diag(up - down)
        slopes = changes / np.where(spans > 0, spans, 1.0)
        return found[:1] + 0 * slopes.sum(), slopes[None]

    solver = "slsqp" if len(feasible.weights) and len(search.start) <= 300 else "lbfgs"
    search.note(solver)
    converge(search, solver, gradient, search.memory["best"], until)
