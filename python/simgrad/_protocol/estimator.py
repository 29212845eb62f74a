"""The interface of a gradient estimator, and how a simulation holds one."""

import abc
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._base.errors import check_choice
from simgrad._base.statistics import NORMAL_QUANTILE, Moments, half_width, standard_error
from simgrad._protocol.abilities import Baseline
from simgrad._protocol.simulation import (
    Ability,
    Cotangent,
    Outputs,
    checked_vjp,
    listed_seeds,
    twin_of,
)

Names = Collection[str] | None
Selector = Callable[[Outputs], list[str]]

# A backward pass costs about this many exact runs.
RUNS_PER_PASS = 3

# A mean over fewer seeds has no interval that is of any use.
MIN_SEEDS = 4

_FIRST_BATCH = 64
_VALUES_PER_BATCH = 2_000_000


class Derivatives(NamedTuple):
    """Each of the `jacobians` is by seed, entry of its output, and parameter.

    Where more is known of one than its rows tell, `measured` has its mean and standard error.
    `estimator` says how they were estimated, if that depended on what the runs showed.
    """

    outputs: Outputs
    jacobians: Outputs
    warnings: list[str]
    measured: Mapping[str, tuple[Floats, Floats]] = {}
    estimator: str | None = None


class Measurement(abc.ABC):
    """A gradient at one point, which more runs make more precise."""

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """How it is estimated, in words."""

    @property
    @abc.abstractmethod
    def runs(self) -> int:
        """The runs that it has taken. A backward pass counts as `RUNS_PER_PASS`."""

    @abc.abstractmethod
    def extend(self, runs: int, to_come: int = 0) -> None:
        """Take at most that many more runs. It may expect `to_come` further ones after them."""

    @abc.abstractmethod
    def result(self) -> tuple[Floats, Floats]:
        """Return the gradient, and the standard error of each entry."""

    def error(self) -> float:
        """Return the expected length of the gradient's error, as a share of its own length."""
        return relative_error(*self.result())

    @property
    def warnings(self) -> list[str]:
        return []

    def report(self, outputs: Outputs) -> "Report":
        return Report(outputs, *self.result(), self.name, self.warnings, self.error())


def relative_error(gradient: Floats, errors: Floats) -> float:
    length, error = np.hypot.reduce([gradient, errors], axis=1, initial=0.0).tolist()
    return error / length if length else math.inf if error else 0.0


class Mean(Measurement):
    """The mean of the gradients that an estimator gives for each seed."""

    def __init__(
        self, estimator: "Estimator", simulation: Any, x: Floats, seeds: range, cotangent: Cotangent
    ) -> None:
        self._estimator, self._simulation, self._x = estimator, simulation, x
        self._seeds, self._cotangent, self._moments = seeds, cotangent, Moments()
        self.count, self.cost = 0, estimator.cost(simulation, cotangent)

    @property
    def name(self) -> str:
        return self._estimator.describe(self._simulation, self._cotangent)

    @property
    def runs(self) -> int:
        return self.count * self.cost

    def extend(self, runs: int, to_come: int = 0) -> None:
        left, most = runs // self.cost, max(1, _VALUES_PER_BATCH // len(self._x))
        while seeds := self._seeds[self.count :][: min(left, most, max(self.count, _FIRST_BATCH))]:
            self.add(self._estimator.vjp(self._simulation, self._x, seeds, self._cotangent)[1])
            left -= len(seeds)

    def add(self, rows: Floats) -> None:
        self._moments.add(rows)
        self.count += len(rows)

    def result(self) -> tuple[Floats, Floats]:
        """The error is as wide as Student's interval asks, and a failed run makes both NaN."""
        if not self.count:
            return np.zeros(len(self._x)), np.full(len(self._x), np.inf)
        failed = np.where(self._moments.count < self.count, np.nan, 0.0)
        # One more spike than was seen stands for the uncertainty of the variance itself.
        variance, spike = self._moments.spread()
        error = np.sqrt((variance + spike / self.count) / self.count)
        error = (
            half_width(error, self.count) / NORMAL_QUANTILE if self.count > 1 else error + np.inf
        )
        return self._moments.mean + failed, error + failed


class Report(NamedTuple):
    """The outputs on some seeds, and the gradient of their mean with its standard error.

    A gradient that was measured also has its relative `error`, with the bias in it.
    """

    outputs: Outputs
    grad: Floats
    stderr: Floats
    estimator: str
    warnings: Sequence[str] = ()
    error: float | None = None


class Estimator(abc.ABC):
    """A way to estimate a simulation's gradient. `gradient=` takes one, or its name.

    A subclass needs only `vjp`. With `class Mine(Estimator, names=["mine"])` it gets a name.
    Below, `simulation` is the model to differentiate, and `names` are some of its outputs, or None
    for its objective. `x`, `seeds` and `cotangent` are those of `Simulation.vjp`.
    """

    named: ClassVar[dict[str, Callable[[], "Estimator"]]] = {}

    def __init_subclass__(cls, names: Collection[str] = ()) -> None:
        Estimator.named.update(dict.fromkeys(names, cls))

    @abc.abstractmethod
    def vjp(
        self, simulation: Any, x: ArrayLike, seeds: Sequence[int], cotangent: Cotangent
    ) -> tuple[Outputs, Floats]:
        """Return the outputs and, per seed, the gradient of their weighted sum."""

    def estimate(
        self, simulation: Any, x: Floats, seeds: Sequence[int], cotangent: Cotangent
    ) -> Report:
        """Return the mean gradient to report, for about what `vjp` costs on those seeds."""
        outputs, rows = self.vjp(simulation, x, seeds, cotangent)
        with np.errstate(all="ignore"):
            mean, error = rows.mean(axis=0), standard_error(rows)
        return Report(outputs, mean, error, self.describe(simulation, cotangent))

    def begin(self, simulation: Any, x: Floats, seeds: range, cotangent: Cotangent) -> Measurement:
        """Return a measurement that has taken no runs yet, and takes its seeds from `seeds`."""
        return Mean(self, simulation, x, seeds, cotangent)

    def derivatives(
        self, simulation: Any, x: Floats, seeds: Sequence[int], names: Names, used: Selector = list
    ) -> Derivatives:
        """Return the outputs and their Jacobians, of which `used` picks those that matter."""
        outputs, jacobians = simulation.run(x, seeds), {}
        for name in outputs if names is None else names:
            shape = outputs[name].shape
            units = np.eye(math.prod(shape[1:])).reshape(-1, *shape[1:])
            rows = [self.vjp(simulation, x, seeds, {name: unit})[1] for unit in units]
            jacobians[name] = np.stack(rows, axis=1).reshape(*shape, -1)
        return Derivatives(outputs, jacobians, [])

    def describe(self, simulation: Any, names: Names) -> str:
        """Say in words how it estimates that gradient."""
        return type(self).__name__

    def cost(self, simulation: Any, names: Names) -> int:
        """Return what one replication's gradient costs, in exact runs."""
        return 1 + RUNS_PER_PASS

    def measured(
        self,
        simulation: Any,
        x: Floats,
        names: Collection[str],
        seeds: Sequence[int],
        baseline: Baseline | None = None,
    ) -> set[str]:
        """Return the outputs that it takes differences of. `baseline` is of `seeds`, or None."""
        return set()

    def for_simulation(self, simulation: Any) -> "Estimator":
        """Return the estimator that a simulation is to hold. It may refuse one that lacks an
        ability, and must not share what it learns about one simulation with another."""
        return self


Gradient = Estimator | str


def as_estimator(gradient: Gradient) -> Estimator:
    if isinstance(gradient, Estimator):
        return gradient
    check_choice("gradient", gradient, tuple(sorted(Estimator.named)))
    return Estimator.named[gradient]()


@runtime_checkable
class HasEstimator(Protocol, metaclass=Ability):
    """Its `vjp` is that of an `Estimator`, which can be exchanged."""

    @property
    def gradient(self) -> Estimator:
        """The estimator."""

    def with_gradient(self, gradient: Gradient) -> Self:
        """Return a copy with another estimator, which `gradient` is or names."""


class Estimating:
    """Gives a back end its `vjp`, from the estimator that it holds."""

    gradient: Estimator

    @property
    def estimator(self) -> str:
        """How `vjp` estimates derivatives, in words."""
        return self.gradient.describe(self, None)

    def vjp(
        self, x: ArrayLike, seeds: Iterable[int], cotangent: Cotangent
    ) -> tuple[Outputs, Floats]:
        """See `Simulation.vjp` for `x`, `seeds` and `cotangent`."""
        return self.gradient.vjp(self, x, listed_seeds(seeds), cotangent)

    def with_gradient(self, gradient: Gradient) -> Self:
        """Return a copy with another estimator, which `gradient` is or names."""
        return twin_of(self, gradient=as_estimator(gradient).for_simulation(self))


class _OwnVjp(Estimator):
    def vjp(
        self, simulation: Any, x: ArrayLike, seeds: Sequence[int], cotangent: Cotangent
    ) -> tuple[Outputs, Floats]:
        return checked_vjp(simulation, x, seeds, cotangent)

    def describe(self, simulation: Any, names: Names) -> str:
        return str(simulation.estimator)


def estimator_of(simulation: object) -> Estimator:
    """For a simulation that holds none, it is one that calls the simulation's own `vjp`."""
    return simulation.gradient if isinstance(simulation, HasEstimator) else _OwnVjp()


def using(simulation: Any, estimator: Estimator) -> Any:
    """`estimator` is the simulation's own, or one that this gave."""
    is_other = isinstance(simulation, HasEstimator) and estimator is not simulation.gradient
    return simulation.with_gradient(estimator) if is_other else simulation
