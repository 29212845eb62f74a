"""A simulation of the C++ core, behind the `Simulation` protocol."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Generic, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from simgrad import _core
from simgrad._base.arrays import Floats, split
from simgrad._base.errors import InputError, check_whole
from simgrad._base.memory import runs_that_fit
from simgrad._base.threads import thread_count
from simgrad._optim.cluster import distribute
from simgrad._protocol.modes import Mode, exact
from simgrad._protocol.parameters import Parameter
from simgrad._protocol.simulation import Outputs, as_rows, as_seeds, check_output_names

Core = TypeVar("Core")

_MAX_STEPS = 10_000_000


def core_mode(mode: Mode) -> _core.Exact | _core.Smooth | _core.StraightThrough:
    if mode.name == "smooth":
        return _core.Smooth(mode.slope, mode.threshold)
    return _core.Exact() if mode.name == "exact" else _core.StraightThrough(mode.slope)


class Rebuilt(Generic[Core]):
    """An object of the core. It cannot be pickled, so a copy is built as the first one was."""

    def __init__(self, build: Callable[[], Core]) -> None:
        self._build = build
        self.made = build()

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return Rebuilt, (self._build,)


class NativeSimulation:
    _spreads_itself = True

    def __init__(
        self,
        build: Callable[[], _core.Simulation],
        parameters: Sequence[Parameter],
        *,
        mode: Mode = exact,
        threads: int | None = None,
        estimators: Mapping[str, str] | None = None,
    ) -> None:
        """`estimators` names the gradient in those modes where it is not just the adjoint."""
        self.parameters = tuple(parameters)
        self.mode = mode
        self._estimators = estimators or {}
        self._core = Rebuilt(build)
        self._threads = thread_count(threads)
        self._width = sum(parameter.start.size for parameter in parameters)
        self._shapes = shapes_of(self._core.made)

    @property
    def estimator(self) -> str:
        return self._estimators.get(self.mode.name, "adjoint of the {mode} run").format(
            mode=self.mode
        )

    def with_mode(self, mode: Mode) -> Self:
        twin = copy.copy(self)
        twin.mode = mode
        return twin

    def run(self, x: ArrayLike, seeds: Iterable[int]) -> Outputs:
        listed = list(seeds)
        self._check_room(len(listed), self._outputs)
        return self._run(x, listed, np.empty(0))[0]

    def vjp(
        self, x: ArrayLike, seeds: Iterable[int], cotangent: Mapping[str, ArrayLike]
    ) -> tuple[Outputs, Floats]:
        listed = list(seeds)
        check_output_names(cotangent, self._shapes)
        self._check_room(len(listed), 2 * self._outputs + self._width)
        weights = [
            np.broadcast_to(np.asarray(cotangent.get(name, 0), float), (len(listed), *shape))
            for name, shape in self._shapes.items()
        ]
        flat = np.hstack([w.reshape(len(w), math.prod(w.shape[1:])) for w in weights])
        outputs, gradients = self._run(x, listed, flat)
        return outputs, gradients.reshape(len(listed), self._width)

    @property
    def _outputs(self) -> int:
        return sum(map(math.prod, self._shapes.values()))

    @staticmethod
    def _check_room(seeds: int, values: int) -> None:
        """The core and numpy each hold a copy of the results."""
        runs_that_fit(1, 0.0, 2 * 8.0 * seeds * values)

    def _run(self, x: ArrayLike, seeds: list[int], cotangent: Floats) -> tuple[Outputs, Floats]:
        numbers = as_seeds(seeds)
        rows = as_rows(x, self._width, len(seeds))
        batch = numbers, rows[0] if np.ndim(x) == 1 else rows, cotangent
        if workers := distribute.workers():
            parts = distribute.shared_out(
                workers, self._core, partial(_run_batch, self.mode, 1), *batch
            )
            outputs, gradients = (np.concatenate(own) for own in zip(*parts, strict=True))
        else:
            outputs, gradients = _run_batch(self.mode, self._threads, *batch, self._core)
        return split(outputs.reshape(len(seeds), -1), self._shapes), gradients


def _run_batch(
    mode: Mode,
    threads: int,
    seeds: NDArray[np.uint64],
    x: Floats,
    cotangent: Floats,
    core: Rebuilt[_core.Simulation],
) -> tuple[Floats, Floats]:
    wanted = min(threads, len(seeds))
    fit = runs_that_fit(wanted, core.made.memory(bool(cotangent.size)), 0.0)
    return core.made.run_batch(
        x, seeds, cotangent, core_mode(mode), threads if fit == wanted else fit
    )


class NativeRun:
    def __init__(self, core: _core.Run, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self._core = core
        self._shapes = shapes

    def advance(self, steps: int) -> int:
        if steps < 0:
            raise InputError(f"a run cannot go back: steps is {steps}.")
        return self._core.advance(min(steps, 2**31 - 1))

    def observe(self) -> Outputs:
        return split(self._core.observe(), self._shapes)

    def clone(self, number: int) -> Self:
        return type(self)(self._core.clone(int(as_seeds([number])[0])), self._shapes)


class NativeSteppedSimulation(NativeSimulation):
    def start(self, x: ArrayLike, seed: int) -> NativeRun:
        row = as_rows(x, self._width, 1)[0]
        core = cast(_core.SteppedSimulation, self._core.made)
        run = core.start(row, int(as_seeds([seed])[0]), core_mode(self.mode))
        return NativeRun(run, self._shapes)


class NativeTimedSimulation(NativeSteppedSimulation):
    """`build(steps, warmup)` makes the core, and makes it again for another length."""

    def __init__(
        self,
        build: Callable[[int, int], _core.SteppedSimulation],
        parameters: Sequence[Parameter],
        *,
        steps: int,
        mode: Mode,
        threads: int | None,
        estimators: Mapping[str, str] | None = None,
    ) -> None:
        self.steps = steps
        self.warmup = 0
        self._build = build
        first = partial(_built, build, steps, 0)
        super().__init__(first, parameters, mode=mode, threads=threads, estimators=estimators)

    def with_steps(self, steps: int, warmup: int = 0) -> Self:
        twin = copy.copy(self)
        twin.steps, twin.warmup = steps, warmup
        twin._core = Rebuilt(partial(_built, self._build, steps, warmup))
        twin._shapes = shapes_of(twin._core.made)
        return twin


def _built(
    build: Callable[[int, int], _core.SteppedSimulation], steps: int, warmup: int
) -> _core.SteppedSimulation:
    check_whole("steps", steps, 1, _MAX_STEPS)
    check_whole("warmup", warmup, 0, steps - 1)
    try:
        return build(steps, warmup)
    except ValueError as error:
        raise InputError(f"{str(error).rstrip('.')}.") from None


def shapes_of(core: _core.Simulation | _core.BlockModel) -> dict[str, tuple[int, ...]]:
    return {output.name: tuple(output.shape) for output in core.outputs}
