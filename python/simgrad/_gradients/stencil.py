"""The central difference, (f(x + h) - f(x - h)) / 2, which every finite difference here uses."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from simgrad._base.arrays import Floats, concatenated
from simgrad._protocol.simulation import Cotangent, Simulation

_VALUES_PER_CALL = 20_000_000
_RUNS_PER_CALL = 512


def stencil(x: Floats, moves: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Return `x + moves` and `x - moves`, within the bounds.

    Near a bound the middle gives way, so that the two points still differ along `moves`.
    """
    low, high = np.minimum(x, low), np.maximum(x, high)
    room = np.minimum(np.abs(moves), (high - low) / 2)
    middle, moves = np.minimum(np.maximum(x, low + room), high - room), np.copysign(room, moves)
    # Rounding could take a point a little past its bound.
    up, down = np.minimum(np.maximum([middle + moves, middle - moves], low), high)
    return up, down


def central_differences(
    function: Callable[[Floats], Floats], x: Floats, moves: Floats, low: Floats, high: Floats
) -> Floats:
    """Return the change in `function` for each row of `moves`. It takes a row for each point."""
    values = function(np.concatenate(stencil(x, moves, low, high)))
    return np.asarray((values[: len(moves)] - values[len(moves) :]) / 2)


class DirectionalDifferences:
    """Differences of the weighted sum of outputs, on common random numbers.

    `x` has a row per seed. Directions are in units of `steps`, the most that a parameter moves.
    Many runs go into one call, so that all cores work.
    """

    def __init__(
        self,
        simulation: Simulation,
        x: Floats,
        seeds: Sequence[int],
        cotangent: Cotangent,
        steps: Floats,
    ) -> None:
        self._simulation, self._x, self._seeds, self._cotangent = simulation, x, seeds, cotangent
        self._low = concatenated(parameter.low for parameter in simulation.parameters)
        self._high = concatenated(parameter.high for parameter in simulation.parameters)
        self.steps = steps

    def along(self, directions: Floats) -> Floats:
        """Return the change for one such step, by seed and direction. Each costs two runs."""
        changes = np.empty(directions.shape[:2])
        fit = min(_VALUES_PER_CALL // directions[0].size, _RUNS_PER_CALL // directions.shape[1])
        at_once = max(1, fit // 2)
        for first in range(0, len(directions), at_once):
            rows = slice(first, first + at_once)
            moves = directions[rows].swapaxes(0, 1) * self.steps[rows]
            changes[rows] = central_differences(
                partial(self._values, rows), self._x[rows], moves, self._low, self._high
            ).T
        return changes

    def gradient(self) -> Floats:
        """Return the gradient for each seed, from a difference for each parameter."""
        count, width = self._x.shape
        at_once = max(1, _VALUES_PER_CALL // (2 * width or 1))
        movable, changes = np.flatnonzero(self.steps.any(axis=0)), np.zeros((count, width))
        for first in range(0, len(movable), at_once):
            places = movable[first : first + at_once]
            axes = (places[:, None] == np.arange(width)).astype(float)
            changes[:, places] = self.along(np.broadcast_to(axes, (count, *axes.shape)))
        return self.per_unit(changes)

    def per_unit(self, changes: Floats) -> Floats:
        """A parameter whose bounds are equal cannot move, and gets a derivative of zero."""
        return np.divide(changes, self.steps, out=np.zeros_like(changes), where=self.steps > 0)

    def _values(self, rows: slice, points: Floats) -> Floats:
        each, count, width = points.shape
        outputs = self._simulation.run(points.reshape(-1, width), list(self._seeds[rows]) * each)
        values = np.zeros((each, count))
        for name, given in self._cotangent.items():
            shape = (len(self._seeds), *outputs[name].shape[1:])
            weights = np.broadcast_to(np.asarray(given, float), shape)[rows].reshape(count, -1)
            found = outputs[name].reshape(each, count, -1)
            with np.errstate(invalid="ignore"):
                values += np.where(weights == 0, 0.0, weights * found).sum(axis=2)
        return np.where(np.isfinite(values), values, np.nan)
