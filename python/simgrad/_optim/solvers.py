"""L-BFGS, MMA and SLSQP from scipy and nlopt. They solve the sample average approximation:
fixed seeds give them a function without noise."""

import contextlib
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._optim.loop import SearchOver
from simgrad._optim.neighbours import best_neighbour
from simgrad._optim.replay import Replay
from simgrad._optim.search import Search

Solver = Literal["lbfgs", "mma", "slsqp"]
_Differentiable = Callable[[Floats], tuple[float, Floats]]
_Gradients = Callable[[Floats, str], tuple[Floats, Floats]]
"""Gives an output's values at a point and their gradients, by seed. A failed run's value is NaN."""

_STAGES = 4
# With whole numbers, the rest of the budget is for the search of their neighbours.
_SHARE_FOR_RELAXATION = 0.5
MAX_FOR_SLSQP = 3000
_TOLERANCE = 1e-9
_FEASIBLE = 1e-6
_STEPS_PER_MULTIPLIER = 40
_MAX_REPEATS = 100
# A gradient costs far more than the algebra, so L-BFGS remembers more steps than scipy's ten.
_PAIRS_KEPT = 30
_NO_DESCENT = "no step along the gradient was better, as at a kink or with a wrong gradient"


class _StageOver(Exception):  # noqa: N818 - Not an error.
    pass


class _Stuck(Exception):  # noqa: N818 - The solver is started again.
    pass


@dataclass(frozen=True)
class _Limit:
    """One bound on a `level`. Its `excess` must not be above 0, nor below it if `is_equality`."""

    level: _Differentiable
    bound: float
    factor: float
    is_equality: bool

    def excess(self, z: Floats) -> tuple[float, Floats]:
        value, gradient = self.level(z)
        excess = 1.0 if math.isnan(value) else self.factor * (value - self.bound)
        return excess, self.factor * gradient

    def miss(self, z: Floats) -> float:
        excess = self.excess(z)[0]
        return abs(excess) if self.is_equality else excess


def solve(search: Search, solver: Solver) -> None:
    """Solve at a few slopes of the smoothing in turn, each from the best point of the last."""
    if solver == "slsqp" and len(search.start) > MAX_FOR_SLSQP:
        raise InputError(
            f"slsqp keeps a square matrix, so it takes at most {MAX_FOR_SLSQP:,} parameters.\n"
            "Use lbfgs or mma."
        )
    steering, memory = search.settings.steering, search.memory
    stages = 1 if steering.mode(0) == steering.mode(1) else _STAGES
    has_whole = search.feasible.grain.any()

    def at_slope(share: float) -> _Gradients:
        mode = steering.mode(share)
        return lambda x, output: search.trials.gradients(x, mode, search.seeds(0), output)

    search.note("estimator")
    for number in range(int(memory.get("stage", 0)), stages):
        memory["stage"], end = np.asarray(number, float), (number + 1) / stages
        end = end * _SHARE_FOR_RELAXATION if has_whole else end if end < 1 else math.inf
        stage = partial(_Stage, search, at_slope(number / max(stages - 1, 1)), end)
        failure = _solved(solver, stage, search.state.x)
        if failure and number + 1 == stages and not has_whole:
            search.failure = f"{solver} stopped before it converged: {failure}."
    memory["stage"], before = np.asarray(stages, float), np.empty(0)
    while has_whole and not np.array_equal(before, whole := search.state.x * search.feasible.grain):
        before, x = whole, best_neighbour(search, search.state.x)
        if not search.feasible.grain.all():
            _solved(solver, partial(_Stage, search, at_slope(1), math.inf, holds_whole=True), x)
    raise SearchOver


def converge(
    search: Search, solver: Solver, gradients: _Gradients, x: Floats, until: float
) -> None:
    """Solve from `x` on one seed, until that share of the budget is spent. It resumes exactly."""
    replay = Replay(search)

    def recorded(point: Floats, output: str) -> tuple[Floats, Floats]:
        found = replay.result(lambda: np.append(*gradients(point, output)))
        return found[:1], found[None, 1:]

    _solved(solver, partial(_Stage, search, recorded, until, replay=replay), x)


def _solved(solver: Solver, stage_at: Callable[[Floats], "_Stage"], x: Floats) -> str | None:
    """A solver that breaks down starts afresh from its best point, for as long as that moves.

    Return why it failed in the end, if it did.
    """
    with contextlib.suppress(_StageOver):
        while True:
            stage = stage_at(x)
            try:
                if solver == "slsqp" or (solver == "lbfgs" and not stage.limits):
                    failure = _with_scipy(stage, "SLSQP" if solver == "slsqp" else "L-BFGS-B")
                else:
                    failure = _with_nlopt(stage, solver)
            except _Stuck:
                failure = _NO_DESCENT
            if failure is None or not stage.has_moved:
                return failure
            x = stage.best
    return None


class _Stage:
    """The problem at one slope, in units that make a solver's first step `step_size` long."""

    def __init__(
        self,
        search: Search,
        gradients: _Gradients,
        ends_at: float,
        origin: Floats,
        *,
        holds_whole: bool = False,
        replay: Replay | None = None,
    ) -> None:
        self._search, self._gradients, self._ends_at = search, gradients, ends_at
        self._origin, self._replay, self._advance = origin, replay, (replay or search).advance
        self._unit = search.settings.step_size * search.feasible.scale(self._origin)
        self._known: dict[str, tuple[Floats, float, Floats]] = {}
        self._finite_runs = 0
        self._best = (math.inf, math.inf, self._origin)
        self.start = np.zeros(len(self._origin))
        self._last, self._repeats = self.start, 0
        is_held = holds_whole & (search.feasible.grain > 0)
        self.low = np.where(is_held, 0.0, (search.feasible.low - self._origin) / self._unit)
        self.high = np.where(is_held, 0.0, (search.feasible.high - self._origin) / self._unit)

        self._first, gradient = self._mean(search.trials.problem.objective, self.start)
        if math.isnan(self._first):
            raise _StageOver
        self._size = search.trials.sign * (math.sqrt(np.mean(gradient**2)) or 1.0)
        self.limits = self._linear_limits()
        for own in search.trials.problem.output_constraints:
            self.limits += self._limits_on(partial(self._mean, own.output), own.low, own.high)

    @property
    def best(self) -> Floats:
        return self._best[2]

    @property
    def has_moved(self) -> bool:
        tolerance = _FEASIBLE * self._search.feasible.scale(self._origin).min()
        return not np.allclose(self.best, self._origin, 0, tolerance)

    def loss(self, z: Floats) -> tuple[float, Floats]:
        search = self._search
        if search.budget.used >= self._ends_at and not (self._replay and self._replay.is_behind):
            raise _StageOver
        # A point that is known costs no run, so the budget would never end such a loop.
        self._repeats = self._repeats + 1 if np.array_equal(z, self._last) else 0
        self._last = z.copy()
        if self._repeats > _MAX_REPEATS:
            raise _Stuck
        value, gradient = self._mean(search.trials.problem.objective, z)
        if math.isnan(value):
            self._advance(self.best, math.nan)
            # Uphill from the start, and no cliff, so that a line search steps back by a little.
            return 1.0 + float(z @ z), 2.0 * z
        loss = (value - self._first) / self._size
        excess = max([_FEASIBLE, *(limit.miss(z) for limit in self.limits)])
        if (excess, loss) < self._best[:2]:
            self._best = (excess, loss, search.feasible.nearest(self._x(z)))
        self._advance(self.best, search.trials.sign * value)
        return loss, gradient / self._size

    def _x(self, z: Floats) -> Floats:
        feasible = self._search.feasible
        return np.asarray(np.clip(self._origin + self._unit * z, feasible.low, feasible.high))

    def _mean(self, output: str, z: Floats) -> tuple[float, Floats]:
        """Return a mean and its gradient: NaN if more runs fail than at the start."""
        if not np.all(np.isfinite(z)):
            raise _StageOver
        if output not in self._known or not np.array_equal(self._known[output][0], z):
            values, gradients = self._gradients(self._x(z), output)
            values, gradients = values[~np.isnan(values)], gradients[~np.isnan(values)]
            self._finite_runs = self._finite_runs or len(values)
            if len(values) < max(self._finite_runs, 1):
                self._known[output] = (z.copy(), math.nan, np.zeros(len(z)))
            else:
                self._known[output] = (z.copy(), values.mean(), gradients.mean(axis=0) * self._unit)
        return self._known[output][1:]

    def _limits_on(self, level: _Differentiable, low: float, high: float) -> list[_Limit]:
        size = float(np.linalg.norm(level(self.start)[1])) or 1.0
        sides = [(high, 1.0)] if low == high else [(low, -1.0), (high, 1.0)]
        return [_Limit(level, b, side / size, low == high) for b, side in sides if math.isfinite(b)]

    def _linear_level(self, weights: Floats, z: Floats) -> tuple[float, Floats]:
        return float(weights @ (self._origin + self._unit * z)), weights * self._unit

    def _linear_limits(self) -> list[_Limit]:
        """SLSQP needs independent equalities. The start keeps them all, so any basis serves."""
        from scipy.linalg import qr

        own, limits = self._search.feasible, []
        for weights, low, high in zip(own.weights, own.floors, own.ceilings, strict=True):
            limits += self._limits_on(partial(self._linear_level, weights), low, high)
        if not (equalities := [limit for limit in limits if limit.is_equality]):
            return limits
        gradients = np.array([limit.excess(self.start)[1] for limit in equalities])
        triangle, order = qr((gradients * (self.low < self.high)).T, mode="r", pivoting=True)
        rank = int(np.sum(np.abs(np.diag(triangle)) > _TOLERANCE))
        basis = [equalities[i] for i in sorted(order[:rank])]
        return basis + [limit for limit in limits if not limit.is_equality]


def _with_scipy(stage: _Stage, method: str) -> str | None:
    """Return why it failed, if it did."""
    from scipy import optimize

    constraints = [
        {
            "type": "eq" if limit.is_equality else "ineq",
            "fun": lambda z, f=limit.excess: -f(z)[0],
            "jac": lambda z, f=limit.excess: -f(z)[1],
        }
        for limit in stage.limits
    ]
    options = {"maxiter": 2**30} | (
        {} if method == "SLSQP" else {"maxfun": 2**30, "maxcor": _PAIRS_KEPT}
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        found = optimize.minimize(
            stage.loss,
            stage.start,
            jac=True,
            method=method,
            bounds=optimize.Bounds(stage.low, stage.high),
            constraints=constraints,
            tol=_TOLERANCE,
            options=options,
        )
    if found.success:
        return None
    # L-BFGS-B has a bare "ABNORMAL" for this.
    return _NO_DESCENT if "ABNORMAL" in found.message else found.message.lower()


def _with_nlopt(stage: _Stage, solver: Solver) -> str | None:
    """Return why it failed, if it did."""
    import nlopt

    def made(algorithm: int) -> Any:
        optimizer = nlopt.opt(algorithm, len(stage.start))
        optimizer.set_xtol_abs(_TOLERANCE)
        optimizer.set_ftol_rel(_TOLERANCE**1.5)
        return optimizer

    # L-BFGS knows no constraints, and MMA no equalities. An augmented Lagrangian adds them.
    optimizer = made(nlopt.LD_MMA if solver == "mma" else nlopt.LD_LBFGS)
    if solver == "lbfgs" or any(limit.is_equality for limit in stage.limits):
        inner, optimizer = optimizer, made(nlopt.AUGLAG)
        inner.set_maxeval(_STEPS_PER_MULTIPLIER)
        optimizer.set_local_optimizer(inner)
    raised: list[BaseException] = []

    def for_nlopt(function: _Differentiable) -> Callable[[Floats, Floats], float]:
        def call(z: Floats, gradient: Floats) -> float:
            try:
                value, found = (0.0, stage.start) if raised else function(z)
            except BaseException as error:  # It must not unwind through nlopt's C frames.
                raised.append(error)
                optimizer.force_stop()
                value, found = 0.0, stage.start
            gradient[:] = found[: gradient.size]
            return float(value)

        return call

    optimizer.set_min_objective(for_nlopt(stage.loss))
    for limit in stage.limits:
        kind = "equality" if limit.is_equality else "inequality"
        getattr(optimizer, f"add_{kind}_constraint")(for_nlopt(limit.excess), _TOLERANCE)
    optimizer.set_lower_bounds(stage.low)
    optimizer.set_upper_bounds(stage.high)
    failure = None
    try:
        optimizer.optimize(stage.start)
    except (nlopt.ForcedStop, nlopt.RoundoffLimited):
        pass  # The stage has kept the best point, which is as good as rounding allows.
    except getattr(nlopt, "runtime_error", RuntimeError):
        failure = _NO_DESCENT
    if raised:
        raise raised[0]
    return failure
