"""A plain Python function, behind the `Simulation` protocol."""

import copy
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from simgrad._backends.common.generators import refuse_own_generator
from simgrad._backends.common.snapshot.replay import Replay, agree
from simgrad._base.arrays import Floats
from simgrad._base.mistakes import error_at, first_line_of
from simgrad._protocol.parameters import Parameter
from simgrad._protocol.simulation import Outputs, as_rows, as_seeds, check_output_names

RandomFunction = Callable[[Floats, np.random.Generator], float]

# The cube root of the machine epsilon balances rounding against curvature.
_RELATIVE_STEP = 6e-6


class FunctionSimulation:
    estimator = "central differences on common random numbers"

    def __init__(self, function: RandomFunction, parameter: Parameter) -> None:
        self.parameters = (parameter,)
        self._replay = Replay(function)
        self._is_snapshot = self._is_checked = False
        self._is_repeatable = True

    @property
    def _function(self) -> Any:
        return self._replay.function

    def _snapshot(self, needed: Collection[str]) -> Self:
        if self._is_snapshot:
            return self
        twin = copy.copy(self)
        twin._replay, twin._is_snapshot = Replay(self._function, needed), True
        twin._replay.begin(twin._values, self.parameters[0].start.ravel())
        return twin

    def run(self, x: ArrayLike, seeds: Iterable[int]) -> Outputs:
        rows = list(self._rows(x, seeds))
        self._replay.check(self._values, rows[0][0], len(rows))
        return {"value": np.array([self._call(row, seed) for row, seed in rows])}

    def vjp(
        self, x: ArrayLike, seeds: Iterable[int], cotangent: Mapping[str, ArrayLike]
    ) -> tuple[Outputs, Floats]:
        check_output_names(cotangent, ["value"])
        listed = list(seeds)
        outputs = self.run(x, listed)
        if not self._is_repeatable:
            raise error_at(
                first_line_of(self._function),
                "this function gives another value each time, so its differences are only noise.\n"
                "Draw from its second argument, or use a method without gradients, such as cma.",
            )
        slopes = np.array([self._slopes(row, seed) for row, seed in self._rows(x, listed)])
        return outputs, slopes * np.reshape(cotangent.get("value", 0.0), (-1, 1))

    def _rows(self, x: ArrayLike, seeds: Iterable[int]) -> Iterable[tuple[Floats, int]]:
        numbers = as_seeds(seeds)
        rows = as_rows(x, self.parameters[0].start.size, len(numbers))
        return zip(rows, numbers.tolist(), strict=True)

    def _call(self, x: Floats, seed: int) -> float:
        def call() -> float:
            return float(self._function(x.reshape(self.parameters[0].shape).copy(), rng))

        rng = np.random.Generator(np.random.Philox(seed))
        value = call()
        if not self._is_checked:
            if not _has_been_used(rng):
                self._is_repeatable = agree(np.array(value), np.array(call()))
                if self._is_repeatable:
                    refuse_own_generator(call, self._function)
            self._is_checked = True
        return value

    def _values(self, x: Floats, seed: int) -> Outputs:
        return {"value": np.array([self._call(x, seed)])}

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


def _has_been_used(rng: np.random.Generator) -> bool:
    bits: Any = rng.bit_generator
    return bool(bits.state["state"]["counter"].any() or bits.seed_seq.n_children_spawned)
