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
from simgrad._optim.search import Search

Solver = Literal["lbfgs", "mma", "slsqp"]
_Differentiable = Callable[[Floats], tuple[float, Floats]]

_STAGES = 4
_MAX_FOR_SLSQP = 3000
_TOLERANCE = 1e-9
_FEASIBLE = 1e-6
_STEPS_PER_MULTIPLIER = 40
_MAX_REPEATS = 100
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
    if solver == "slsqp" and len(search.start) > _MAX_FOR_SLSQP:
        raise InputError(
            f"slsqp keeps a square matrix, so it takes at most {_MAX_FOR_SLSQP:,} parameters.\n"
            "Use lbfgs or mma."
        )
    stages = 1 if search.mode(0) == search.mode(1) else _STAGES
    for number in range(int(search.memory.get("stage", 0)), stages):
        search.memory["stage"] = np.asarray(number, float)
        with contextlib.suppress(_StageOver):
            _solve_stage(search, solver, number, stages)
    raise SearchOver


def _solve_stage(search: Search, solver: Solver, number: int, stages: int) -> None:
    """A solver that breaks down starts afresh from its best point, for as long as that moves."""
    while True:
        origin, stage = search.state.x, _Stage(search, number, stages)
        try:
            if solver == "slsqp" or (solver == "lbfgs" and not stage.limits):
                failure = _with_scipy(stage, "SLSQP" if solver == "slsqp" else "L-BFGS-B")
            else:
                failure = _with_nlopt(stage, solver)
        except _Stuck:
            failure = _NO_DESCENT
        if failure is None:
            return
        if np.allclose(search.state.x, origin, 0, _FEASIBLE * search.feasible.scale(origin).min()):
            if number + 1 == stages:
                search.failure = f"{solver} stopped before it converged: {failure}."
            return


class _Stage:
    """The problem at one slope, in units that make a solver's first step `step_size` long."""

    def __init__(self, search: Search, number: int, stages: int) -> None:
        self._search = search
        self._mode = search.mode(number / max(stages - 1, 1))
        self._ends_at = (number + 1) / stages if number + 1 < stages else math.inf
        self._origin = search.state.x
        self._unit = search.settings.step_size * search.feasible.scale(self._origin)
        self._known: dict[str, tuple[Floats, float, Floats]] = {}
        self._finite_runs = 0
        self._best = (math.inf, math.inf, self._origin)
        self.start = np.zeros(len(self._origin))
        self._last, self._repeats = self.start, 0
        self.low = (search.feasible.low - self._origin) / self._unit
        self.high = (search.feasible.high - self._origin) / self._unit

        self._first, gradient = self._mean(search.trials.problem.objective, self.start)
        if math.isnan(self._first):
            raise _StageOver
        self._size = search.trials.sign * (math.sqrt(np.mean(gradient**2)) or 1.0)
        self.limits = self._linear_limits()
        for own in search.trials.problem.output_constraints:
            self.limits += self._limits_on(partial(self._mean, own.output), own.low, own.high)

    def loss(self, z: Floats) -> tuple[float, Floats]:
        search = self._search
        if search.budget.used >= self._ends_at:
            raise _StageOver
        # A point that is known costs no run, so the budget would never end such a loop.
        self._repeats = self._repeats + 1 if np.array_equal(z, self._last) else 0
        self._last = z.copy()
        if self._repeats > _MAX_REPEATS:
            raise _Stuck
        value, gradient = self._mean(search.trials.problem.objective, z)
        if math.isnan(value):
            search.advance(self._best[2], math.nan)
            # Uphill from the start, and no cliff, so that a line search steps back by a little.
            return 1.0 + float(z @ z), 2.0 * z
        loss = (value - self._first) / self._size
        excess = max([_FEASIBLE, *(limit.miss(z) for limit in self.limits)])
        if (excess, loss) < self._best[:2]:
            self._best = (excess, loss, search.feasible.nearest(self._x(z)))
        search.advance(self._best[2], search.trials.sign * value)
        return loss, gradient / self._size

    def _x(self, z: Floats) -> Floats:
        feasible = self._search.feasible
        return np.asarray(np.clip(self._origin + self._unit * z, feasible.low, feasible.high))

    def _mean(self, output: str, z: Floats) -> tuple[float, Floats]:
        """Return a mean and its gradient: NaN if more runs fail than at the start."""
        if not np.all(np.isfinite(z)):
            raise _StageOver
        if output not in self._known or not np.array_equal(self._known[output][0], z):
            trials, seeds = self._search.trials, self._search.seeds(0)
            values, gradients = trials.gradients(self._x(z), self._mode, seeds, output)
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
    options = {"maxiter": 2**30} | ({} if method == "SLSQP" else {"maxfun": 2**30})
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
