"""The interface of a gradient estimator, and how a simulation holds one."""

import abc
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._base.errors import check_choice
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


class Derivatives(NamedTuple):
    """Each of the `jacobians` is by seed, entry of its output, and parameter."""

    outputs: Outputs
    jacobians: Outputs
    warnings: list[str]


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

    def for_search(self, simulation: Any, names: Names) -> "Estimator":
        """Return a cheaper estimator that can steer the start of a search, or itself."""
        return self

    def refined(self) -> "Estimator":
        """Return the estimator for a gradient that is reported, and so may cost more."""
        return self

    def differences(self) -> "Estimator":
        """Return the estimator for a function of the outputs that the chain rule cannot serve."""
        return as_estimator("differences")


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
