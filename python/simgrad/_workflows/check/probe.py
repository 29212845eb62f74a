"""A problem at one point, on one set of seeds: what every part of the check measures with."""

import functools

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._gradients.stencil import stencil
from simgrad._optim.cluster import distribute
from simgrad._protocol.abilities import HasGuesses
from simgrad._protocol.modes import Mode, exact
from simgrad._protocol.parameters import labels_of, typical_sizes
from simgrad._protocol.problem import Problem, scales_at, stated_scales
from simgrad._protocol.simulation import checked_vjp, scalar_output


class Probe:
    """`step` is the size of a difference, as a share of each parameter's scale."""

    def __init__(self, problem: Problem, x: Floats, seeds: range, step: float) -> None:
        self.problem = problem
        self.x = x
        self.seeds = seeds
        self.step = step
        local = 2 * typical_sizes(problem.simulation.parameters, x)
        self.scale = scales_at(stated_scales(problem), x)
        # Such a model's bounds say what is valid, not what is usual.
        if isinstance(problem.simulation, HasGuesses):
            self.scale = np.where(local > 0, local, 1.0)

    @functools.cached_property
    def labels(self) -> list[str]:
        return labels_of(self.problem.simulation.parameters)

    def values(self, x: Floats) -> Floats:
        outputs = distribute.over(self.problem.with_mode(exact).simulation).run(x, self.seeds)
        return _nan_if_failed(scalar_output(outputs, self.problem.objective))

    def gradients(self, mode: Mode | None) -> tuple[Floats, Floats]:
        """Return the objective and its gradient per unit of scale, for each seed."""
        problem = self.problem if mode is None else self.problem.with_mode(mode)
        simulation = distribute.over(problem.simulation)
        outputs, gradients = checked_vjp(simulation, self.x, self.seeds, {problem.objective: 1.0})
        values = scalar_output(outputs, problem.objective)
        return _nan_if_failed(values), _nan_if_failed(gradients) * self.scale

    def differences(self, direction: Floats, share: float = 1.0) -> tuple[Floats, Floats]:
        """Return each seed's derivative along `direction`, and that as the bounds allowed it."""
        step = share * self.step
        moves = step * self.scale * direction
        up, down = stencil(self.x, moves, self.problem.low, self.problem.high)
        taken = (up - down) / (2 * step * self.scale)
        return (self.values(up) - self.values(down)) / (2 * step), taken


def _nan_if_failed(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, np.nan)
