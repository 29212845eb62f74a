"""A simulation of the C++ core, behind the `Simulation` protocol."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Self

from numpy.typing import ArrayLike

from simgrad import _core
from simgrad._backends.common.core import CoreRun, CoreRunner, advance_all
from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError, check_whole
from simgrad._base.threads import thread_count
from simgrad._gradients.auto import Auto
from simgrad._protocol.estimator import Estimating
from simgrad._protocol.modes import Mode, exact
from simgrad._protocol.parameters import Parameter, width_of
from simgrad._protocol.simulation import Cotangent, Outputs, Shapes, twin_of

_MAX_STEPS = 10_000_000


class NativeSimulation(Estimating):
    """`estimators` names the adjoint in those modes where it is more than that.

    `dt` is the time that a step takes, if the model has one.
    """

    def __init__(
        self,
        build: Callable[[], _core.Simulation],
        parameters: Sequence[Parameter],
        *,
        mode: Mode = exact,
        threads: int | None = None,
        estimators: Mapping[str, str] | None = None,
        dt: float | None = None,
    ) -> None:
        self.parameters, self.mode, self.gradient, self.dt = tuple(parameters), mode, Auto(), dt
        self._estimators = estimators or {}
        self._core = CoreRunner(build, width_of(parameters))
        self._threads = thread_count(threads)

    @property
    def adjoint_name(self) -> str:
        name = self._estimators.get(self.mode.name, "adjoint of the {mode} run")
        return name.format(mode=self.mode)

    def with_mode(self, mode: Mode) -> Self:
        return twin_of(self, mode=mode)

    def with_threads(self, threads: int) -> Self:
        return twin_of(self, _threads=threads)

    def output_shapes(self) -> Shapes:
        return self._core.shapes

    def run(self, x: ArrayLike, seeds: Iterable[int]) -> Outputs:
        return self._core.run(self.mode, self._threads, x, seeds)[0]

    def adjoint_vjp(
        self, x: ArrayLike, seeds: Sequence[int], cotangent: Cotangent
    ) -> tuple[Outputs, Floats]:
        try:
            return self._core.run(self.mode, self._threads, x, seeds, cotangent)
        except ValueError as error:
            if "gradient" not in str(error):
                raise
            raise InputError(f'{error}.\nWith gradient="differences" it has one.') from None


class NativeSteppedSimulation(NativeSimulation):
    advance_all = staticmethod(advance_all)

    def start(self, x: ArrayLike, seed: int) -> CoreRun:
        return self._core.start(self.mode, x, seed)


class NativeTimedSimulation(NativeSteppedSimulation):
    """`build(steps, warmup)` makes the core, and makes it again for another length."""

    def __init__(
        self,
        build: Callable[[int, int], _core.SteppedSimulation],
        parameters: Sequence[Parameter],
        *,
        steps: int,
        **options: Any,
    ) -> None:
        self.steps, self.warmup, self._build = steps, 0, build
        super().__init__(partial(_built, build, steps, 0), parameters, **options)

    def with_steps(self, steps: int, warmup: int = 0) -> Self:
        core = CoreRunner(partial(_built, self._build, steps, warmup), self._core.width)
        return twin_of(self, steps=steps, warmup=warmup, _core=core)


def _built(
    build: Callable[[int, int], _core.SteppedSimulation], steps: int, warmup: int
) -> _core.SteppedSimulation:
    check_whole("steps", steps, 1, _MAX_STEPS)
    check_whole("warmup", warmup, 0, steps - 1)
    try:
        return build(steps, warmup)
    except ValueError as error:
        raise InputError(f"{str(error).rstrip('.')}.") from None
