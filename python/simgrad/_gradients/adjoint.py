"""The derivative of the run itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._gradients.response import Reader, Response, by_output, each_entry, weighted_sum
from simgrad._gradients.stencil import quotients
from simgrad._gradients.time_limit import work_clock
from simgrad._protocol.abilities import Baseline, HasAdjoint, HasJacobian
from simgrad._protocol.estimator import Derivatives, Estimator, Names, Selector
from simgrad._protocol.parameters import whole_entries
from simgrad._protocol.simulation import Cotangent, Outputs, as_rows


@dataclass(frozen=True)
class Adjoint(Estimator, names=["adjoint", "pathwise"]):
    """The derivative of each run as it was taken, by automatic differentiation.

    In the exact mode this is the pathwise gradient, or infinitesimal perturbation analysis, which
    is unbiased if the output is continuous in the parameters. A whole number has no derivative, and
    gets the difference between its neighbours.
    """

    def vjp(
        self, simulation: HasAdjoint, x: ArrayLike, seeds: Sequence[int], cotangent: Cotangent
    ) -> tuple[Outputs, Floats]:
        started = work_clock()
        outputs, rows = simulation.adjoint_vjp(x, seeds, cotangent)
        if has_whole_entries(simulation):
            read, baseline = (
                weighted_sum(cotangent, len(seeds)),
                Baseline(outputs, work_clock() - started),
            )
            rows = with_neighbours(simulation, x, seeds, read, baseline, rows[:, None, None])[
                :, 0, 0
            ]
        return outputs, rows

    def derivatives(
        self, simulation: Any, x: Floats, seeds: Sequence[int], names: Names, used: Selector = list
    ) -> Derivatives:
        if not isinstance(simulation, HasJacobian):
            return super().derivatives(simulation, x, seeds, names)
        started = work_clock()
        outputs, jacobians = simulation.jacobian(x, seeds, names)
        baseline = Baseline(outputs, work_clock() - started)
        return Derivatives(outputs, neighbours_in(jacobians, simulation, x, seeds, baseline), [])

    def cost(self, simulation: Any, names: Names) -> int:
        return super().cost(simulation, names) + 2 * int(whole_entries(simulation.parameters).sum())

    def describe(self, simulation: HasAdjoint, names: Names) -> str:
        return simulation.adjoint_name

    def for_simulation(self, simulation: Any) -> Self:
        if not isinstance(simulation, HasAdjoint):
            raise InputError(
                "this model runs on plain numbers, so it has no adjoint.\n"
                'Use gradient="differences", or write it as an EventModel or an sg.Model.'
            )
        return self


def has_whole_entries(simulation: Any) -> bool:
    return any(parameter.integer for parameter in simulation.parameters)


def with_neighbours(
    simulation: Any,
    x: ArrayLike,
    seeds: Sequence[int],
    read: Reader,
    baseline: Baseline,
    derivatives: Floats,
) -> Floats:
    """Replace the derivatives by whole numbers. They are shaped as `quotients` are."""
    rows = as_rows(x, derivatives.shape[-1], len(seeds))
    response = Response(simulation, rows[0], seeds, read, baseline)
    return np.where(response.whole, quotients(response, rows, np.zeros(1)), derivatives)


def neighbours_in(
    jacobians: Outputs, simulation: Any, x: ArrayLike, seeds: Sequence[int], baseline: Baseline
) -> Outputs:
    """Return the Jacobians, with each whole number's difference between its neighbours."""
    if not (has_whole_entries(simulation) and jacobians):
        return jacobians
    names = list(jacobians)
    rows = np.hstack([own.reshape(len(seeds), -1, own.shape[-1]) for own in jacobians.values()])
    rows = with_neighbours(simulation, x, seeds, each_entry(names), baseline, rows[:, None])
    return by_output(rows[:, 0], names, baseline.outputs)


def weighted(found: Derivatives, cotangent: Cotangent, width: int) -> tuple[Outputs, Floats]:
    """Return the outputs, and the product of the cotangent with the Jacobians."""
    count = len(next(iter(found.outputs.values())))
    gradients = np.zeros((count, width))
    for name, rows in found.jacobians.items():
        weights = np.broadcast_to(np.asarray(cotangent[name], float), found.outputs[name].shape)
        gradients += (weights[..., None] * rows).reshape(count, -1, width).sum(axis=1)
    return found.outputs, gradients
