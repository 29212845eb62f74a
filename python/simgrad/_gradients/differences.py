"""Differences on common random numbers: each seed's run is repeated at nearby parameters."""

from collections.abc import Callable, Sequence

import numpy as np

from simgrad._backends.traced.engines import Cotangent
from simgrad._base.arrays import Floats, concatenated
from simgrad._protocol.parameters import Parameter, typical_sizes
from simgrad._protocol.simulation import Outputs

Runs = Callable[[Floats, Sequence[int]], Outputs]

STEP = 0.1
_VALUES_PER_CALL = 20_000_000
_RUNS_PER_CALL = 512


class Differences:
    """Of the sum of cotangent times output. `x` has a row per seed.

    Directions are in units of `steps`, the most that a parameter moves. Near a bound, the middle of
    a difference gives way.
    """

    def __init__(
        self,
        run: Runs,
        parameters: Sequence[Parameter],
        x: Floats,
        seeds: Sequence[int],
        cotangent: Cotangent,
        step: float = STEP,
    ) -> None:
        self._run, self._x, self._seeds, self._cotangent = run, x, seeds, cotangent
        self._low = concatenated(parameter.low for parameter in parameters)
        self._high = concatenated(parameter.high for parameter in parameters)
        self.steps = step * typical_sizes(parameters, x)

    def along(self, directions: Floats) -> Floats:
        """The change for one such step, by seed and direction. Each costs two runs."""
        changes = np.empty(directions.shape[:2])
        fit = min(_VALUES_PER_CALL // directions[0].size, _RUNS_PER_CALL // directions.shape[1])
        at_once = max(1, fit // 2)
        for first in range(0, len(directions), at_once):
            rows = slice(first, first + at_once)
            moves = directions[rows] * self.steps[rows, None]
            x, room = self._x[rows, None], np.abs(moves)
            middle = np.clip(x, np.minimum(x, self._low) + room, np.maximum(x, self._high) - room)
            up, down = np.split(
                self._values(np.hstack([middle + moves, middle - moves]), rows), 2, 1
            )
            changes[rows] = (up - down) / 2
        return changes

    def each(self) -> Floats:
        """The gradient for each seed, from a difference for each parameter."""
        count, width = self._x.shape
        at_once = max(1, _VALUES_PER_CALL // (2 * width))
        parts = [np.empty((count, 0))]
        for first in range(0, width, at_once):
            axes = np.eye(min(at_once, width - first), width, first)
            parts.append(self.along(np.broadcast_to(axes, (count, *axes.shape))))
        return self.per_unit(np.hstack(parts))

    def per_unit(self, changes: Floats) -> Floats:
        """A parameter whose bounds are equal cannot move."""
        return np.divide(changes, self.steps, out=np.zeros_like(changes), where=self.steps > 0)

    def _values(self, points: Floats, rows: slice) -> Floats:
        count, each, width = points.shape
        seeds = [seed for seed in self._seeds[rows] for _ in range(each)]
        outputs = self._run(points.reshape(-1, width), seeds)
        values = np.zeros((count, each))
        for name, given in self._cotangent.items():
            shape = (len(self._seeds), *outputs[name].shape[1:])
            weights = np.broadcast_to(np.asarray(given, float), shape)[rows].reshape(count, 1, -1)
            found = outputs[name].reshape(count, each, -1)
            with np.errstate(invalid="ignore"):
                values += np.where(weights == 0, 0.0, weights * found).sum(axis=2)
        return np.where(np.isfinite(values), values, np.nan)
