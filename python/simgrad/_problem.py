"""A simulation with an objective, a sense and constraints."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from simgrad._errors import InputError
from simgrad._function import FunctionSimulation, RandomFunction
from simgrad._simulation import Floats, Outputs, Parameter, Simulation
from simgrad._statistics import standard_error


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
    """Minimise or maximise the expected value of one scalar output of a simulation."""

    def __init__(
        self,
        simulation: Simulation,
        *,
        minimize: str | None = None,
        maximize: str | None = None,
        constraints: Sequence[LinearConstraint | OutputConstraint] = (),
    ) -> None:
        named = [name for name in (minimize, maximize) if name is not None]
        if len(named) != 1:
            raise InputError("give the name of one output, as either minimize= or maximize=.")
        self.simulation = simulation
        self.sense: Literal["minimize", "maximize"] = "minimize" if minimize else "maximize"
        self.constraints = tuple(constraints)
        self.start = _joined(parameter.start for parameter in simulation.parameters)
        self.low = _joined(parameter.low for parameter in simulation.parameters)
        self.high = _joined(parameter.high for parameter in simulation.parameters)
        self._objective = named[0]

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

    def value(self, x: ArrayLike, seeds: Iterable[int]) -> Value:
        values = _scalar(self.simulation.run(x, seeds), self._objective)
        return Value(float(values.mean()), float(standard_error(values)))

    def value_and_grad(self, x: ArrayLike, seeds: Iterable[int]) -> Estimate:
        outputs, gradients = self.simulation.vjp(x, seeds, {self._objective: 1.0})
        values = _scalar(outputs, self._objective)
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
            _scalar(outputs, c.output).mean()
            if isinstance(c, OutputConstraint)
            else np.dot(np.asarray(c.weights, float), np.asarray(x, float))
            for c in self.constraints
        ]
        pairs = zip(self.constraints, levels, strict=True)
        return np.array([max(level - c.high, c.low - level, 0.0) for c, level in pairs])


def _joined(arrays: Iterable[Floats]) -> Floats:
    return np.concatenate([np.empty(0), *(array.ravel() for array in arrays)])


def _scalar(outputs: Outputs, name: str) -> Floats:
    scalars = [key for key, rows in outputs.items() if rows.ndim == 1]
    if name not in scalars:
        raise InputError(f'there is no scalar output "{name}", only {", ".join(scalars)}.')
    return outputs[name]
