"""Runs a simulation of the C++ core."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Generic, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from simgrad import _core
from simgrad._base.arrays import Floats, split
from simgrad._base.errors import InputError
from simgrad._base.memory import runs_that_fit
from simgrad._base.payload import SentOnce
from simgrad._base.threads import usable_threads
from simgrad._protocol.modes import Mode
from simgrad._protocol.simulation import (
    Cotangent,
    Outputs,
    Shapes,
    as_rows,
    as_seeds,
    check_output_names,
)

Core = TypeVar("Core", _core.Simulation, _core.BlockModel)


def core_mode(mode: Mode) -> _core.Exact | _core.Smooth | _core.StraightThrough:
    if mode.name == "smooth":
        return _core.Smooth(mode.slope, mode.threshold)
    return _core.Exact() if mode.name == "exact" else _core.StraightThrough(mode.slope)


class Rebuilt(SentOnce, Generic[Core]):
    """An object of the core. It cannot be pickled, so a copy is built as the first one was."""

    def __init__(self, build: Callable[[], Core], width: int) -> None:
        self._build: Callable[[], Core] = build
        self.made: Core = build()
        self.width = width
        self.shapes = {output.name: tuple(output.shape) for output in self.made.outputs}

    def __reduce__(self) -> tuple[type, tuple[object, int]]:
        return type(self), (self._build, self.width)


class CoreRunner(Rebuilt[_core.Simulation]):
    def run(
        self,
        mode: Mode,
        threads: int,
        x: ArrayLike,
        seeds: Iterable[int],
        cotangent: Cotangent | None = None,
    ) -> tuple[Outputs, Floats]:
        """Return the outputs and, with a cotangent, the adjoint's gradient for each seed."""
        listed = seeds if isinstance(seeds, range) else list(seeds)
        outputs = sum(map(math.prod, self.shapes.values()))
        values = outputs if cotangent is None else 2 * outputs + self.width
        # Whoever asked for the results will make a copy of some.
        runs_that_fit(1, 0.0, 2 * 8.0 * len(listed) * values)
        numbers, rows = as_seeds(listed), as_rows(x, self.width, len(listed))
        weights = np.empty(0) if cotangent is None else self._weights(cotangent, len(listed))
        threads = usable_threads(threads)
        wanted = min(threads, len(listed))
        fit = runs_that_fit(wanted, self.made.memory(bool(weights.size)), 0.0)
        found, gradients = self.made.run_batch(
            rows[0] if np.ndim(x) == 1 else rows,
            numbers,
            weights,
            core_mode(mode),
            threads if fit == wanted else fit,
        )
        width = 0 if cotangent is None else self.width
        shaped = split(found.reshape(len(listed), -1), self.shapes)
        # A single number is read again and again, and among long series each read misses the cache.
        shaped |= {name: rows.copy() for name, rows in shaped.items() if rows.ndim == 1}
        return shaped, gradients.reshape(len(listed), width)

    def _weights(self, cotangent: Cotangent, count: int) -> Floats:
        check_output_names(cotangent, self.shapes)
        weights = [
            np.broadcast_to(np.asarray(cotangent.get(name, 0), float), (count, *shape))
            for name, shape in self.shapes.items()
        ]
        if not any(w.strides[0] for w in weights):  # One row serves all seeds.
            weights, count = [w[:1] for w in weights], 1
        return np.hstack([w.reshape(count, math.prod(w.shape[1:])) for w in weights])

    def start(self, mode: Mode, x: ArrayLike, seed: int) -> "CoreRun":
        row, core = as_rows(x, self.width, 1)[0], cast(_core.SteppedSimulation, self.made)
        return CoreRun(core.start(row, int(as_seeds([seed])[0]), core_mode(mode)), self.shapes)


class CoreRun:
    def __init__(self, core: _core.Run, shapes: Shapes) -> None:
        self.core, self.shapes = core, shapes

    def advance(self, steps: int) -> int:
        if steps < 0:
            raise InputError(f"a run cannot go back: steps is {steps}.")
        return self.core.advance(min(steps, 2**31 - 1))

    def observe(self) -> Outputs:
        return split(self.core.observe(), self.shapes)

    def clone(self, number: int) -> Self:
        return type(self)(self.core.clone(int(as_seeds([number])[0])), self.shapes)


def advance_all(
    runs: Sequence[CoreRun], steps: int, threads: int
) -> tuple[NDArray[np.int64], Outputs]:
    try:
        taken, rows = _core.advance_all([run.core for run in runs], steps, threads)
    except ValueError as error:
        raise InputError(str(error)) from None
    return taken.astype(np.int64), split(rows.reshape(len(runs), -1), runs[0].shapes)
