"""A simulation of the C++ core, behind the `Simulation` protocol."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from simgrad import _core
from simgrad._errors import InputError
from simgrad._modes import Mode, exact
from simgrad._simulation import Floats, Outputs, Parameter, as_rows, as_seeds, check_output_names

_MOST_THREADS = 1024


def thread_count(threads: int | None) -> int:
    """Return `threads`, or the number of cores that this process may use."""
    if threads is None:
        affinity = getattr(os, "sched_getaffinity", None)
        return len(affinity(0)) if affinity else os.cpu_count() or 1
    if not 1 <= threads <= _MOST_THREADS:
        raise InputError(f"threads must be from 1 to {_MOST_THREADS}, not {threads}.")
    return threads


def core_mode(mode: Mode) -> _core.Exact | _core.Smooth | _core.StraightThrough:
    if mode.name == "smooth":
        return _core.Smooth(mode.slope, mode.threshold)
    return _core.Exact() if mode.name == "exact" else _core.StraightThrough(mode.slope)


class NativeSimulation:
    def __init__(
        self,
        core: _core.Simulation,
        parameters: Sequence[Parameter],
        *,
        mode: Mode = exact,
        threads: int | None = None,
        estimator: str | None = None,
    ) -> None:
        self.parameters = tuple(parameters)
        self.estimator = estimator or f"adjoint of the {mode} run"
        self._core = core
        self._mode = core_mode(mode)
        self._threads = thread_count(threads)
        self._width = sum(parameter.start.size for parameter in parameters)
        self._shapes = {output.name: tuple(output.shape) for output in core.outputs}

    def run(self, x: ArrayLike, seeds: Iterable[int]) -> Outputs:
        return self._run(x, list(seeds), np.empty(0))[0]

    def vjp(
        self, x: ArrayLike, seeds: Iterable[int], cotangent: Mapping[str, ArrayLike]
    ) -> tuple[Outputs, Floats]:
        listed = list(seeds)
        check_output_names(cotangent, self._shapes)
        weights = [
            np.broadcast_to(np.asarray(cotangent.get(name, 0), float), (len(listed), *shape))
            for name, shape in self._shapes.items()
        ]
        flat = np.hstack([w.reshape(len(w), math.prod(w.shape[1:])) for w in weights])
        outputs, gradients = self._run(x, listed, flat)
        return outputs, gradients.reshape(len(listed), self._width)

    def _run(self, x: ArrayLike, seeds: list[int], cotangent: Floats) -> tuple[Outputs, Floats]:
        numbers = as_seeds(seeds)
        outputs, gradients = self._core.run_batch(
            as_rows(x, self._width, len(seeds)), numbers, cotangent, self._mode, self._threads
        )
        return _split(outputs.reshape(len(seeds), -1), self._shapes), gradients


class NativeRun:
    def __init__(self, core: _core.Run, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self._core = core
        self._shapes = shapes

    def advance(self, steps: int) -> int:
        if steps < 0:
            raise InputError(f"a run cannot go back: steps is {steps}.")
        return self._core.advance(min(steps, 2**31 - 1))

    def observe(self) -> Outputs:
        return _split(self._core.observe(), self._shapes)

    def clone(self, number: int) -> Self:
        return type(self)(self._core.clone(int(as_seeds([number])[0])), self._shapes)


class NativeSteppedSimulation(NativeSimulation):
    _core: _core.SteppedSimulation

    def start(self, x: ArrayLike, seed: int) -> NativeRun:
        row = as_rows(x, self._width, 1)[0]
        return NativeRun(self._core.start(row, int(as_seeds([seed])[0]), self._mode), self._shapes)


def _split(flat: Floats, shapes: Mapping[str, tuple[int, ...]]) -> Outputs:
    borders = np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1]
    parts = np.split(flat, borders, axis=-1)
    return {
        name: part.reshape((*flat.shape[:-1], *shape))
        for (name, shape), part in zip(shapes.items(), parts, strict=True)
    }
