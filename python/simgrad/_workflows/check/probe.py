"""A problem at one point, on one set of seeds: what every part of the check measures with."""

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._optim.cluster import distribute
from simgrad._protocol.modes import Mode, exact
from simgrad._protocol.parameters import typical_sizes
from simgrad._protocol.problem import Problem, scalar_output, scales_at, stated_scales
from simgrad._protocol.simulation import Guiding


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
        if isinstance(problem.simulation, Guiding):
            self.scale = np.where(local > 0, local, 1.0)

    def values(self, x: Floats, mode: Mode = exact) -> Floats:
        outputs = distribute.run(self.problem.with_mode(mode).simulation, x, self.seeds)
        return _nan_if_failed(scalar_output(outputs, self.problem.objective))

    def gradients(self, mode: Mode | None) -> tuple[Floats, Floats]:
        """The objective and its gradient per unit of scale, for each seed."""
        problem = self.problem if mode is None else self.problem.with_mode(mode)
        outputs, gradients = distribute.vjp(
            problem.simulation, self.x, self.seeds, {problem.objective: 1.0}
        )
        values = scalar_output(outputs, problem.objective)
        return _nan_if_failed(values), _nan_if_failed(gradients) * self.scale

    def differences(self, direction: Floats, share: float = 1.0) -> tuple[Floats, Floats]:
        """Per seed, the exact model's slope along `direction`; and that as the bounds left it."""
        step = share * self.step
        up, down = (
            np.clip(
                self.x + side * step * self.scale * direction, self.problem.low, self.problem.high
            )
            for side in (1, -1)
        )
        return (self.values(up) - self.values(down)) / (2 * step), (up - down) / (
            2 * step * self.scale
        )

    def name_of(self, index: int) -> str:
        for parameter in self.problem.simulation.parameters:
            if index < parameter.start.size:
                place = ", ".join(map(str, np.unravel_index(index, parameter.shape)))
                return f"{parameter.name}[{place}]" if place else parameter.name
            index -= parameter.start.size
        raise IndexError(index)


def _nan_if_failed(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, np.nan)
