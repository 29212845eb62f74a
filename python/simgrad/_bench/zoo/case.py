"""A model with its true gradient, and where they are known its exact mean and optimum."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import optimize

from simgrad._base.arrays import Floats
from simgrad._protocol.parameters import typical_sizes
from simgrad._protocol.problem import Problem

REFERENCES = Path(__file__).parent / "references"

# The step of a difference of an exact mean, as a share of a parameter's typical size.
_EXACT_STEP = 1e-5


@dataclass(frozen=True)
class Case:
    """One model of the zoo. Its answers are worked out or read when they are first asked for.

    Attributes:
        name: What tables and `--only` call it.
        problem: Makes the problem, on one thread.
        mean: The exact mean of the objective at a point. A model without one has a stored
            reference gradient.
        solve: Returns the optimum of `mean`, if that is known.
        residuals: The name of the output whose sum of squares is the objective, if it is one.
        references: The folder that holds the stored reference.
    """

    name: str
    problem: Callable[[], Problem]
    mean: Callable[[Floats], float] | None = None
    solve: Callable[["Case"], Floats] | None = None
    residuals: str | None = None
    references: Path = REFERENCES

    @cached_property
    def truth(self) -> Floats:
        """The gradient of the objective's mean at the start."""
        if self.mean is None:
            return self._stored("grad")
        problem = self.problem()
        x = problem.start
        steps = _EXACT_STEP * typical_sizes(problem.simulation.parameters, x)
        rises = [self.mean(x + move) - self.mean(x - move) for move in np.diag(steps)]
        return np.asarray(np.array(rises) / (2 * steps))

    @cached_property
    def stderr(self) -> Floats:
        """The standard error of each entry of `truth`."""
        return self._stored("stderr") if self.mean is None else np.zeros_like(self.truth)

    @cached_property
    def optimum(self) -> Floats | None:
        """The best point, or None if it is not known."""
        return None if self.solve is None else self.solve(self)

    def _stored(self, key: str) -> Floats:
        return np.array(json.loads((self.references / f"{self.name}.json").read_text())[key], float)


def by_name(*cases: Case) -> dict[str, Case]:
    return {case.name: case for case in cases}


def descend(case: Case, first: Floats | None = None) -> Floats:
    """Return the optimum of a smooth exact mean, by L-BFGS-B from `first` or the start."""
    problem, mean = case.problem(), case.mean
    assert mean is not None
    sign = 1.0 if problem.sense == "minimize" else -1.0
    sizes = typical_sizes(problem.simulation.parameters, problem.start)
    found = optimize.minimize(
        lambda z: sign * mean(z * sizes),
        (problem.start if first is None else first) / sizes,
        method="L-BFGS-B",
        bounds=optimize.Bounds(problem.low / sizes, problem.high / sizes),
        options={"maxfun": 10**6, "ftol": 1e-7},
    )
    return np.asarray(np.clip(found.x * sizes, problem.low, problem.high))
