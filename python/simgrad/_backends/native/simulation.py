"""A simulation of the C++ core, behind the `Simulation` protocol."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from simgrad import _core
from simgrad._backends.common.core import CoreRun, CoreRunner, advance_all
from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError, check_whole
from simgrad._base.threads import thread_count
from simgrad._gradients.adjoint import Adjoint
from simgrad._gradients.auto import Auto
from simgrad._protocol.abilities import Dependence
from simgrad._protocol.estimator import Estimating, Gradient, as_estimator
from simgrad._protocol.modes import Mode, exact, smooth, straight_through
from simgrad._protocol.parameters import Parameter, width_of
from simgrad._protocol.simulation import Cotangent, Outputs, Shapes, check_output_names, twin_of

_MAX_STEPS = 10_000_000
# The slope of a guess grows by this factor from the damping 0 to the damping 1.
_SLOPE_RANGE = 20.0
_SMOOTH = smooth()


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
    """A model whose parameters act through decisions, so that its exact run has no adjoint.

    Its guesses are straight-through adjoints, with slopes around `guess_slope`. A smooth run drifts
    away from the exact one, and its adjoint was nowhere measured to be the better guess.
    `usual_smoothing` is the mode for a method that needs one.
    """

    advance_all = staticmethod(advance_all)

    def __init__(
        self,
        build: Callable[[], _core.Simulation],
        parameters: Sequence[Parameter],
        *,
        usual_smoothing: Mode = _SMOOTH,
        guess_slope: float = 8.0,
        **options: Any,
    ) -> None:
        super().__init__(build, parameters, **options)
        self.usual_smoothing, self._guess_slope = usual_smoothing, guess_slope
        self._with_adjoint = {own.name for own in self._core.made.outputs if own.differentiable}

    def start(self, x: ArrayLike, seed: int) -> CoreRun:
        return self._core.start(self.mode, x, seed)

    def dependence(self, names: Collection[str] | None) -> Dependence:
        check_output_names(names or (), self._core.shapes)
        has_guess = names is None or not self._with_adjoint.isdisjoint(names)
        return Dependence(decision=True, coupling=has_guess, pathwise_state=False)

    def guesses(
        self, x: ArrayLike, seeds: Sequence[int], cotangent: Cotangent, dampings: Sequence[float]
    ) -> tuple[Outputs, Floats]:
        check_output_names(cotangent, self._core.shapes)
        weights = {name: own for name, own in cotangent.items() if name in self._with_adjoint}
        outputs, found = None, np.zeros((len(seeds), len(dampings) + 1, self._core.width))
        for number, damping in enumerate(dampings if weights else ()):
            mode = straight_through(self._slope_at(damping))
            outputs, found[:, number] = self._core.run(mode, self._threads, x, seeds, weights)
        return outputs or self._core.run(exact, self._threads, x, seeds)[0], found

    def _slope_at(self, damping: float) -> float:
        return float(self._guess_slope * _SLOPE_RANGE ** (damping - 0.5))


class WithoutAdjoint(NativeSteppedSimulation):
    """It has no adjoint in any mode, so its gradient is always measured."""

    # These take away the abilities `HasAdjoint` and `HasGuesses`.
    adjoint_vjp: Any = None
    guesses: Any = None

    why_no_adjoint = "this model has no adjoint"

    def with_gradient(self, gradient: Gradient) -> Self:
        if isinstance(as_estimator(gradient), Adjoint):
            raise InputError(f'{self.why_no_adjoint}.\nPass gradient="differences", or none.')
        return super().with_gradient(gradient)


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
