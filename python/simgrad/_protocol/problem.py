"""A simulation with an objective, a sense and constraints."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from simgrad._backends.function import FunctionSimulation, RandomFunction
from simgrad._backends.traced.calls import Objective
from simgrad._backends.traced.model import Gradient, Model
from simgrad._backends.traced.simulation import traced
from simgrad._base.arrays import Floats, concatenated
from simgrad._base.errors import InputError
from simgrad._base.statistics import standard_error
from simgrad._protocol.modes import Mode, exact
from simgrad._protocol.parameters import Parameter, by_name, point_of
from simgrad._protocol.simulation import (
    Changeable,
    Guiding,
    Measuring,
    ModalSimulation,
    Outputs,
    Simulation,
    TimedSimulation,
)


@dataclass(frozen=True)
class Value:
    """The mean of the objective over replications. With one seed, `stderr` is NaN."""

    value: float
    stderr: float


@dataclass(frozen=True, eq=False)
class Estimate:
    """The mean of the objective and of its gradient, and the name of the gradient's estimator."""

    value: float
    stderr: float
    grad: Floats
    grad_stderr: Floats
    estimator: str


@dataclass(frozen=True, eq=False)
class LinearConstraint:
    """`low <= weights @ x <= high`."""

    weights: ArrayLike
    low: float = -math.inf
    high: float = math.inf


@dataclass(frozen=True)
class OutputConstraint:
    """The expected value of a scalar output lies from `low` to `high`."""

    output: str
    low: float = -math.inf
    high: float = math.inf


class Problem:
    """Minimise or maximise the expected value of one scalar output of a simulation.

    For a `Model`, the objective may also be a function of one replication's outputs, and the name
    of an observed output means its last value. `steps`, `mode`, `gradient` and `threads` are for a
    `Model` only: see `trace`.

    It holds a snapshot of a model, which a later change to that does not reach. It keeps a
    function itself, and refuses to run once that is seen to have changed.
    """

    def __init__(
        self,
        simulation: Simulation | Model,
        *,
        minimize: str | Objective | None = None,
        maximize: str | Objective | None = None,
        constraints: Sequence[LinearConstraint | OutputConstraint] = (),
        steps: int | None = None,
        mode: Mode | None = None,
        gradient: Gradient | None = None,
        threads: int | None = None,
    ) -> None:
        if isinstance(simulation, Model) and minimize is None and maximize is None:
            minimize, maximize = simulation.minimize, simulation.maximize
        named = [name for name in (minimize, maximize) if name is not None]
        if len(named) != 1:
            raise InputError("give the name of one output, as either minimize= or maximize=.")
        objective = named[0]
        self.constraints = tuple(copy.deepcopy(list(constraints)))
        if isinstance(simulation, Model | type):
            simulation = traced(simulation, steps, mode or exact, gradient, threads, objective)
            objective = simulation._aim[0]
        elif not isinstance(objective, str) or any(
            option is not None for option in (steps, mode, gradient, threads)
        ):
            raise InputError(
                "steps, mode, gradient, threads and a function as the objective are for a Model.\n"
                "This is a simulation already: name one of its outputs."
            )
        elif isinstance(simulation, Changeable):
            limited = (c.output for c in self.constraints if isinstance(c, OutputConstraint))
            simulation = simulation._snapshot({objective, *limited})
        self.simulation = simulation
        self.sense: Literal["minimize", "maximize"] = "minimize" if minimize else "maximize"
        self.start = concatenated(parameter.start for parameter in simulation.parameters)
        self.low = concatenated(parameter.low for parameter in simulation.parameters)
        self.high = concatenated(parameter.high for parameter in simulation.parameters)
        self.objective: str = objective

    @classmethod
    def from_function(
        cls,
        function: RandomFunction,
        start: ArrayLike,
        *,
        low: ArrayLike = -math.inf,
        high: ArrayLike = math.inf,
        constraints: Sequence[LinearConstraint | OutputConstraint] = (),
    ) -> Self:
        """Minimise the mean of `function(x, rng)`, which must be continuous in x."""
        simulation = FunctionSimulation(function, Parameter("x", start, low, high))
        return cls(simulation, minimize="value", constraints=constraints)

    def with_mode(self, mode: Mode) -> Self:
        """The same problem in another mode. A simulation that has no modes stays as it is."""
        if not isinstance(self.simulation, ModalSimulation):
            return self
        return self._with(self.simulation.with_mode(mode))

    def with_warmup(self, steps: int) -> Self:
        """The same problem, with an objective that ignores the first `steps` steps."""
        if not isinstance(self.simulation, TimedSimulation):
            raise InputError("this simulation has no length to set, so it cannot have a warm-up.")
        return self._with(self.simulation.with_steps(self.simulation.steps, steps))

    def _with(self, simulation: Simulation) -> Self:
        twin = copy.copy(self)
        twin.simulation = simulation
        return twin

    def value(self, x: ArrayLike, seeds: Iterable[int]) -> Value:
        values = scalar_output(self.simulation.run(x, seeds), self.objective)
        return Value(float(values.mean()), float(standard_error(values)))

    def value_and_grad(self, x: ArrayLike, seeds: Iterable[int]) -> Estimate:
        simulation = self.simulation
        vjp = simulation._refined_vjp if isinstance(simulation, Measuring) else simulation.vjp
        outputs, gradients = vjp(x, seeds, {self.objective: 1.0})
        values = scalar_output(outputs, self.objective)
        return Estimate(
            float(values.mean()),
            float(standard_error(values)),
            gradients.mean(axis=0),
            standard_error(gradients),
            self.simulation.estimator,
        )

    def violations(self, x: ArrayLike, seeds: Iterable[int]) -> Floats:
        """Return how far `x` is outside each constraint: 0 where it holds."""
        needs_run = any(isinstance(c, OutputConstraint) for c in self.constraints)
        outputs = self.simulation.run(x, seeds) if needs_run else {}
        levels = [
            scalar_output(outputs, c.output).mean()
            if isinstance(c, OutputConstraint)
            else np.dot(np.asarray(c.weights, float), np.asarray(x, float))
            for c in self.constraints
        ]
        pairs = zip(self.constraints, levels, strict=True)
        return np.array([max(level - c.high, c.low - level, 0.0) for c, level in pairs])


def scalar_output(outputs: Outputs, name: str) -> Floats:
    scalars = [key for key, rows in outputs.items() if rows.ndim == 1]
    if name not in scalars:
        raise InputError(f'there is no scalar output "{name}", only {", ".join(scalars)}.')
    return outputs[name]


def named_parameters(problem: Problem, x: Floats) -> dict[str, Floats]:
    return by_name(problem.simulation.parameters, x)


def as_point(problem: Problem, x: ArrayLike | Mapping[str, ArrayLike] | None) -> Floats:
    return point_of(problem.simulation.parameters, x)


def explain_nan(problem: Problem, x: Floats, seed: int) -> None:
    simulation = problem.with_mode(exact).simulation
    if isinstance(simulation, Guiding):
        simulation._explain_nan(x, seed)


def stated_scales(problem: Problem) -> Floats:
    """Each parameter's own scale or the width of its bounds, and infinity where it has neither."""
    stated = concatenated(
        p.high - p.low if p.scale is None else p.scale for p in problem.simulation.parameters
    )
    return np.where(stated > 0, stated, 1.0)


def scales_at(stated: Floats, x: Floats) -> Floats:
    guessed = np.isinf(stated)
    return np.where(guessed, np.maximum(np.abs(x), 1.0), stated) if guessed.any() else stated
