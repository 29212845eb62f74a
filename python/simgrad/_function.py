"""A plain Python function, behind the `Simulation` protocol."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from simgrad._simulation import Floats, Outputs, Parameter, as_rows, as_seeds, check_output_names

RandomFunction = Callable[[Floats, np.random.Generator], float]

# The cube root of the machine epsilon balances rounding against curvature.
_RELATIVE_STEP = 6e-6


class FunctionSimulation:
    estimator = "central differences on common random numbers"

    def __init__(self, function: RandomFunction, parameter: Parameter) -> None:
        self.parameters = (parameter,)
        self._function = function

    def run(self, x: ArrayLike, seeds: Iterable[int]) -> Outputs:
        return {"value": np.array([self._call(row, seed) for row, seed in self._rows(x, seeds)])}

    def vjp(
        self, x: ArrayLike, seeds: Iterable[int], cotangent: Mapping[str, ArrayLike]
    ) -> tuple[Outputs, Floats]:
        check_output_names(cotangent, ["value"])
        listed = list(seeds)
        slopes = np.array([self._slopes(row, seed) for row, seed in self._rows(x, listed)])
        return self.run(x, listed), slopes * np.reshape(cotangent.get("value", 0.0), (-1, 1))

    def _rows(self, x: ArrayLike, seeds: Iterable[int]) -> Iterable[tuple[Floats, int]]:
        numbers = as_seeds(seeds)
        rows = as_rows(x, self.parameters[0].start.size, len(numbers))
        return zip(rows, numbers.tolist(), strict=True)

    def _call(self, x: Floats, seed: int) -> float:
        shaped = x.reshape(self.parameters[0].shape).copy()
        return float(self._function(shaped, np.random.Generator(np.random.Philox(seed))))

    def _slopes(self, x: Floats, seed: int) -> Floats:
        step = _RELATIVE_STEP * np.maximum(np.abs(x), 1.0)
        above = np.minimum(x + step, self.parameters[0].high.ravel())
        below = np.maximum(x - step, self.parameters[0].low.ravel())
        slopes = np.zeros(len(x))
        for i in np.flatnonzero(above > below):
            up, down = x.copy(), x.copy()
            up[i], down[i] = above[i], below[i]
            slopes[i] = (self._call(up, seed) - self._call(down, seed)) / (above[i] - below[i])
        return slopes
