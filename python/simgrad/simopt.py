"""An adapter that hands a `Problem` to SimOpt's solvers and experiments. It needs simoptlib."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError, check_whole, imported
from simgrad._optim.feasible import FeasibleSet
from simgrad._protocol.abilities import usual_smoothing
from simgrad._protocol.modes import exact
from simgrad._protocol.parameters import rounded, whole_entries
from simgrad._protocol.problem import LinearConstraint, OutputConstraint, Problem
from simgrad._protocol.simulation import scalar_output

__all__ = ["as_simopt"]

_base = imported("simopt.base")
_pydantic = imported("pydantic")
_cloudpickle = imported("cloudpickle")

_FEASIBLE_WITHIN = 1e-8


def as_simopt(
    problem: Problem, *, name: str = "SIMGRAD", budget: int = 10_000, gradients: bool = True
) -> Any:
    """Return the problem as a `simopt.base.Problem`.

    Values come from the exact model, and gradients from the problem's mode. Each replication's seed
    is drawn from SimOpt's own stream. With a parameter that has `integer=True`, the problem is
    discrete or mixed, and a fraction that a solver asks for is rounded.

    Args:
        problem: A problem that has parameters.
        name: The name that SimOpt shows in its results.
        budget: The number of replications that a solver may take.
        gradients: Whether each replication also computes a gradient.
    """
    if not isinstance(problem, Problem) or not len(problem.start):
        raise InputError("as_simopt takes an sg.Problem that has parameters.")
    check_whole("budget", budget, 1)
    if gradients:
        try:
            problem.value_and_grad(problem.start, [0])
        except ValueError:  # The exact gradient would be zero. Any other error is raised again.
            problem = problem.with_mode(usual_smoothing(problem.simulation))
            problem.value_and_grad(problem.start, [0])
    return _Problem(_Shared(problem), name, budget, gradients)


class _Shared:
    """The problem, shared between SimOpt's many copies, and pickled even if it has lambdas."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.exact = problem, problem.with_mode(exact)
        self.is_exact = getattr(problem.simulation, "mode", exact) == exact
        self.region = FeasibleSet(problem)
        self.whole = whole_entries(problem.simulation.parameters)

    def point(self, x: Any) -> Floats:
        return rounded(self.problem.simulation.parameters, np.array(x, float))

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, tuple[bytes]]:
        return _unpickled, (_cloudpickle.dumps(self.problem),)


def _unpickled(data: bytes) -> _Shared:
    return _Shared(_cloudpickle.loads(data))


class _ModelSettings(_pydantic.BaseModel):  # type: ignore[misc, name-defined]
    x: tuple[float, ...] = _pydantic.Field((), description="all parameters, in one vector")


class _Settings(_pydantic.BaseModel):  # type: ignore[misc, name-defined]
    initial_solution: tuple[float, ...] = _pydantic.Field((), description="initial solution")
    budget: int = _pydantic.Field(10_000, description="replications for a solver to take")


class _Model(_base.Model):  # type: ignore[misc, name-defined]
    class_name_abbr = class_name = "SIMGRAD"
    config_class = _ModelSettings
    n_rngs = n_responses = 1
    shared: _Shared
    differentiated: list[str]

    def before_replicate(self, rng_list: list[Any]) -> None:
        self._stream = rng_list[0]

    def replicate(self) -> tuple[dict[str, Any], dict[str, Any]]:
        high, low = (int(self._stream.random() * 2**32) for _ in range(2))
        shared = self.shared
        x, seeds = shared.point(self.factors["x"]), [high << 32 | low]
        outputs, gradients = None, {}
        for name in self.differentiated:
            outputs, rows = shared.problem.simulation.vjp(x, seeds, {name: 1.0})
            if np.isnan(rows).any():  # SimOpt would take it for zero.
                raise InputError(f'the gradient of "{name}" is NaN at {x}.\nBound the parameters.')
            gradients[name] = {"x": rows[0]}
        if outputs is None or not shared.is_exact:
            outputs = shared.exact.simulation.run(x, seeds)
        scalar_output(outputs, shared.problem.objective)
        return {name: rows[0] for name, rows in outputs.items()}, gradients


class _Problem(_base.Problem):  # type: ignore[misc, name-defined]
    class_name_abbr = class_name = "SIMGRAD"
    config_class = _Settings
    model_class = _Model
    variable_type = _base.VariableType.CONTINUOUS
    n_objectives = 1
    model_default_factors: ClassVar[dict[str, Any]] = {}
    model_decision_factors: ClassVar[set[str]] = {"x"}

    def __init__(self, shared: _Shared, name: str, budget: int, gradients: bool) -> None:
        problem = shared.problem
        start = tuple(shared.point(shared.region.nearest(problem.start)).tolist())
        self._shared, self._limits = shared, list(_one_sided(problem))
        super().__init__(name, {"initial_solution": start, "budget": budget}, {"x": start})
        if shared.whole.any():
            self.variable_type = _base.VariableType["DISCRETE" if shared.whole.all() else "MIXED"]
        names = dict.fromkeys([problem.objective, *(name for name, _, _ in self._limits)])
        self.model.shared, self.model.differentiated = shared, list(names) if gradients else []
        self.gradient_available = gradients
        self.minmax = (-1 if problem.sense == "minimize" else 1,)
        self.n_stochastic_constraints = len(self._limits)
        kinds = {
            "STOCHASTIC": bool(self._limits),
            "DETERMINISTIC": any(isinstance(c, LinearConstraint) for c in problem.constraints),
            "BOX": np.isfinite([problem.low, problem.high]).any(),
            "UNCONSTRAINED": True,
        }
        self.constraint_type = _base.ConstraintType[next(k for k, holds in kinds.items() if holds)]

    @property
    def dim(self) -> int:
        return len(self._shared.problem.start)

    @property
    def lower_bounds(self) -> tuple[float, ...]:
        return tuple(self._shared.problem.low.tolist())

    @property
    def upper_bounds(self) -> tuple[float, ...]:
        return tuple(self._shared.problem.high.tolist())

    def vector_to_factor_dict(self, vector: tuple[float, ...]) -> dict[str, Any]:
        return {"x": tuple(self._shared.point(vector).tolist())}

    def factor_dict_to_vector(self, factor_dict: dict[str, Any]) -> tuple[float, ...]:
        return tuple(factor_dict["x"])

    def check_deterministic_constraints(self, x: tuple[float, ...]) -> bool:
        is_within = bool(super().check_deterministic_constraints(x))
        return is_within and self._shared.region.holds(self._shared.point(x), _FEASIBLE_WITHIN)

    def get_random_solution(self, rand_sol_rng: Any) -> tuple[float, ...]:
        """Draw uniformly within the bounds. An open side ends one scale from the start."""
        region, start = self._shared.region, self._shared.problem.start
        low = np.where(np.isfinite(region.low), region.low, start - region.scale(start))
        high = np.where(np.isfinite(region.high), region.high, start + region.scale(start))
        shares = np.array([rand_sol_rng.random() for _ in start])
        # A whole number at a bound is as likely as any other.
        drawn = low + shares * (high - low) + (shares - 0.5) * self._shared.whole
        return tuple(self._shared.point(region.nearest(drawn)).tolist())

    def replicate(self, x: tuple[float, ...]) -> Any:
        self.model.factors["x"] = x
        values, gradients = self.model.replicate()

        def signed(name: str, sign: float, bound: float) -> tuple[float, Any]:
            gradient = sign * gradients[name]["x"] if gradients else None
            return sign * (float(values[name]) - bound), gradient

        limits = [_base.StochasticConstraint(*signed(*limit)) for limit in self._limits]
        objective = _base.Objective(*signed(self._shared.problem.objective, 1.0, 0.0))
        return _base.RepResult([objective], limits or None)


def _one_sided(problem: Problem) -> Iterator[tuple[str, float, float]]:
    """Yield (output, sign, bound) for each constraint sign * (output - bound) <= 0."""
    for constraint in problem.constraints:
        if isinstance(constraint, OutputConstraint):
            for sign, bound in ((1.0, constraint.high), (-1.0, constraint.low)):
                if np.isfinite(bound):
                    yield constraint.output, sign, bound
