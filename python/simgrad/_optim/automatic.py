"""The default method, which changes between three others.

It descends first. If the budget is large for the number of parameters, CMA-ES then looks for what
a gradient cannot see, such as another valley, or the way off a plateau or along a cliff. A descent
with shorter steps refines the best point. Without noise, L-BFGS goes before each descent.
"""

import enum
from typing import Literal

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._gradients.stencil import stencil
from simgrad._optim.descent import descend
from simgrad._optim.evolution import MAX_FOR_FULL_COVARIANCE
from simgrad._optim.restarts import can_restart, evolve
from simgrad._optim.search import Search
from simgrad._optim.setbacks import is_set_back
from simgrad._optim.solvers import converge
from simgrad._optim.trials import mean_losses
from simgrad._protocol.abilities import HasAdjoint
from simgrad._protocol.parameters import typical_sizes


class _Stage(enum.IntEnum):
    SOLVE = 0
    DESCEND = 1
    EVOLVE = 2
    POLISH = 3
    REFINE = 4


# CMA-ES needs about this many runs, and more for each parameter, though fewer if they are few.
_RUNS_TO_EVOLVE, _RUNS_PER_PARAMETER, _FEW = 300, 400, 20
_MIN_GRADIENTS_TO_SOLVE = 30
_MAX_FOR_DIFFERENCES = 1500
_SOLVER_SHARE = 0.8
_DESCENT_SHARE = 0.2
_SHARE_TO_CHOOSE, _SEEDS_TO_CHOOSE = 0.005, (5, 1000)
_STALL_SHARES = (0.3, 0.5)
_MIN_VALIDATIONS = 2
# A refinement is like the part of a descent that follows this share of it.
_REFINING = 0.5
# The cube root of the machine epsilon balances rounding against curvature.
_DIFFERENCE = 6e-6
_KEPT = ("notes", "best", "restarts", "reach")


def automatic(search: Search) -> None:
    memory = search.memory
    if "stage" not in memory:
        memory["best"] = search.start
        if _can_solve(search):
            _begin(search, _Stage.SOLVE, _SOLVER_SHARE)
        else:
            _begin(search, _Stage.DESCEND, _DESCENT_SHARE if _can_evolve(search) else 1.0)
    stage, begin, end = memory["stage"].tolist()
    # A budget that was raised since a checkpoint leaves less of it used than before.
    share = max(search.budget.used - begin, 0.0) / (end - begin)
    if stage == _Stage.SOLVE:
        _choose(search, _solved(search, end))
        # A solver may have stopped at a kink, or on a plateau that wide differences see across.
        _begin(search, _Stage.DESCEND, _DESCENT_SHARE / 2 if _can_evolve(search) else 1.0)
    elif stage == _Stage.DESCEND and (share >= 1 or _has_stalled(search)):
        _choose(search, search.state.x)
        _explore(search)
    elif stage == _Stage.EVOLVE:
        _choose(search, evolve(search, memory["best"]))
        memory["restarts"] = memory.get("restarts", np.zeros(())) + 1
        _explore(search)
    elif stage == _Stage.POLISH:
        _choose(search, _solved(search, end))
        _begin(search, _Stage.REFINE, 1.0)
    else:
        search.note("adam")
        if stage == _Stage.DESCEND and search.settings.steering.is_free and is_set_back(search):
            _forget(search, "stage")
        done = _REFINING if stage == _Stage.REFINE else 0.0
        descend(search, "adam", done + (1 - done) * share)


def _can_evolve(search: Search) -> bool:
    count = np.count_nonzero(search.feasible.low < search.feasible.high)
    if not search.settings.steering.is_free or count > MAX_FOR_FULL_COVARIANCE:
        return False
    needed = _RUNS_TO_EVOLVE + _RUNS_PER_PARAMETER * count * min(count / _FEW, 1)
    return bool(search.runs_in(1.0) >= needed)


def _has_stalled(search: Search) -> bool:
    """Return whether a descent has gained nothing in a good part of the budget."""
    if not search.settings.steering.is_free or len(search.start) > MAX_FOR_FULL_COVARIANCE:
        return False
    incumbent = search.state.incumbent
    gains = np.nan_to_num(incumbent.first - incumbent.best)
    is_time = _STALL_SHARES[0] < search.budget.used < _STALL_SHARES[1]
    return is_time and len(incumbent.history) > _MIN_VALIDATIONS and not gains.mean() > 0


def _explore(search: Search) -> None:
    if can_restart(search):
        _begin(search, _Stage.EVOLVE, 1.0)
    else:
        _begin(search, _Stage.POLISH if _can_solve(search) else _Stage.REFINE, 1.0)


def _can_solve(search: Search) -> bool:
    is_certain = search.settings.steering.is_free and not search.has_noted("noise")
    if not is_certain or search.feasible.grain.any():
        return False
    if not search.is_measured:
        return True
    # A model that has an adjoint is measured only because it jumps, or is chaotic.
    count, may_be_smooth = len(search.start), not isinstance(search.trials.exact, HasAdjoint)
    is_afforded = search.runs_in(1.0) >= _MIN_GRADIENTS_TO_SOLVE * 2 * count
    return may_be_smooth and is_afforded and count <= _MAX_FOR_DIFFERENCES


def _begin(search: Search, stage: _Stage, length: float) -> None:
    """The stage starts from the best point, and takes that share of the budget, or what is left."""
    memory, used = search.memory, search.budget.used
    _forget(search)
    memory["stage"] = np.array([stage, used, max(min(used + length, 1.0), used + 1e-9)])


def _forget(search: Search, *kept: str) -> None:
    """Go back to the best point, without what the last method has learnt."""
    memory = search.memory
    for name in [name for name in memory if name not in (*_KEPT, *kept)]:
        del memory[name]
    memory["x"] = memory["best"]


def _choose(search: Search, rival: Floats) -> None:
    """Keep the better of the best point and its rival, by their means on new common seeds."""
    memory, points = search.memory, search.feasible.whole(np.array([search.memory["best"], rival]))
    if np.array_equal(*points):
        return
    count = search.runs_in(_SHARE_TO_CHOOSE) if search.has_noted("noise") else 0
    seeds = search.new_seeds(0, int(np.clip(count, *_SEEDS_TO_CHOOSE)))[1]
    table = search.trials.probed_table(points, seeds, search.runs_per_gradient)
    search.look_for_noise(table[1])
    memory["best"] = points[mean_losses(table).argmin()]
    search.validate(memory["best"])


def _solved(search: Search, until: float) -> Floats:
    trials, feasible, seeds = search.trials, search.feasible, search.seeds(0)[:1]

    def gradient(x: Floats, output: str) -> tuple[Floats, Floats]:
        if not search.is_measured:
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

    is_small = len(search.start) <= MAX_FOR_FULL_COVARIANCE
    solver: Literal["slsqp", "lbfgs"] = "slsqp" if len(feasible.weights) and is_small else "lbfgs"
    search.note(solver)
    converge(search, solver, gradient, search.memory["best"], until)
    return search.state.x
