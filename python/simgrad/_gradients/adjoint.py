"""The derivative of the run itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._protocol.abilities import HasAdjoint, HasJacobian
from simgrad._protocol.estimator import Derivatives, Estimator, Names, Selector
from simgrad._protocol.simulation import Cotangent, Outputs


@dataclass(frozen=True)
class Adjoint(Estimator, names=["adjoint", "pathwise"]):
    """The derivative of each run as it was taken, by automatic differentiation.

    In the exact mode this is the pathwise gradient, or infinitesimal perturbation analysis, which
    is unbiased if the output is continuous in the parameters.
    """

    def vjp(
        self, simulation: HasAdjoint, x: ArrayLike, seeds: Sequence[int], cotangent: Cotangent
    ) -> tuple[Outputs, Floats]:
        return simulation.adjoint_vjp(x, seeds, cotangent)

    def derivatives(
        self, simulation: Any, x: Floats, seeds: Sequence[int], names: Names, used: Selector = list
    ) -> Derivatives:
        if isinstance(simulation, HasJacobian):
            return Derivatives(*simulation.jacobian(x, seeds, names), [])
        return super().derivatives(simulation, x, seeds, names)

    def describe(self, simulation: HasAdjoint, names: Names) -> str:
        return simulation.adjoint_name

    def for_simulation(self, simulation: Any) -> Self:
        if not isinstance(simulation, HasAdjoint):
            raise InputError(
                "this model runs on plain numbers, so it has no adjoint.\n"
                'Use gradient="differences", or write it as an EventModel or an sg.Model.'
            )
        return self


def weighted(found: Derivatives, cotangent: Cotangent, width: int) -> tuple[Outputs, Floats]:
    """Return the outputs, and the product of the cotangent with the Jacobians."""
    count = len(next(iter(found.outputs.values())))
    gradients = np.zeros((count, width))
    for name, rows in found.jacobians.items():
        weights = np.broadcast_to(np.asarray(cotangent[name], float), found.outputs[name].shape)
        gradients += (weights[..., None] * rows).reshape(count, -1, width).sum(axis=1)
    return found.outputs, gradients
