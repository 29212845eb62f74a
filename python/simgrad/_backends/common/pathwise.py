"""What event models share, in Python or in C++: each replication gives its own Jacobian."""

import abc
from collections.abc import Collection, Iterable, Sequence
from typing import Self

from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._gradients.adjoint import weighted
from simgrad._protocol.abilities import of_the_run
from simgrad._protocol.estimator import Derivatives, Estimating, Gradient, as_estimator
from simgrad._protocol.modes import Mode
from simgrad._protocol.parameters import Parameter, width_of
from simgrad._protocol.simulation import Cotangent, Outputs, twin_of

# Bounds that begin at 0 then leave a step as it is without them.
SIZE_CAP = 1.0


class Pathwise(Estimating, abc.ABC):
    def __init__(self, parameters: Sequence[Parameter], mode: Mode, gradient: Gradient) -> None:
        self.parameters, self.mode, self._width = tuple(parameters), mode, width_of(parameters)
        self.gradient = as_estimator(gradient).for_simulation(self)

    @abc.abstractmethod
    def jacobian(
        self, x: ArrayLike, seeds: Iterable[int], outputs: Collection[str] | None = None
    ) -> tuple[Outputs, Outputs]: ...

    @property
    def adjoint_name(self) -> str:
        """See `HasAdjoint`."""
        return "pathwise" + of_the_run(self)

    def adjoint_vjp(
        self, x: ArrayLike, seeds: Sequence[int], cotangent: Cotangent
    ) -> tuple[Outputs, Floats]:
        """See `HasAdjoint` for `x`, `seeds` and `cotangent`."""
        found = Derivatives(*self.jacobian(x, seeds, list(cotangent)), [])
        return weighted(found, cotangent, self._width)

    def with_mode(self, mode: Mode) -> Self:
        """Return a copy in another mode.

        Args:
            mode: How the copy takes its decisions.
        """
        return twin_of(self, mode=mode)

    def run(self, x: ArrayLike, seeds: Iterable[int]) -> Outputs:
        """Return the outputs by name, each with a row per seed.

        Args:
            x: All parameters in one vector, or one such row per seed.
            seeds: One for each replication.
        """
        return self.jacobian(x, seeds, ())[0]
