"""Adam (Kingma and Ba, "Adam: A Method for Stochastic Optimization"), with clipping."""

import numpy as np
from numpy.typing import ArrayLike

from simgrad._errors import InputError
from simgrad._simulation import Floats

_EPSILON = 1e-8
_NORM_MEMORY = 0.9


class Adam:
    """Turns gradients into steps downhill: `x += adam.step(gradient)`.

    `step_size` is a number, or one per parameter. A gradient longer than `clip` times the recent
    ones is shortened to that, as one seed's spike would otherwise steer many steps.
    """

    def __init__(
        self,
        step_size: ArrayLike = 0.001,
        *,
        betas: tuple[float, float] = (0.9, 0.999),
        clip: float | None = 3.0,
    ) -> None:
        self._step_size = np.asarray(step_size, dtype=float)
        if not np.all(self._step_size >= 0) or not all(0 <= beta < 1 for beta in betas):
            raise InputError("step_size must not be negative, and betas must be from 0 to below 1.")
        if clip is not None and not clip >= 1:
            raise InputError(f"clip must be at least 1, or None, not {clip}.")
        self._betas = betas
        self._clip = clip
        self._mean: Floats = np.zeros(())
        self._square: Floats = np.zeros(())
        self._usual_norm = 0.0
        self._steps = 0

    def step(self, gradient: ArrayLike) -> Floats:
        """Return the change to add to x. A NaN or infinite gradient is refused, and not kept."""
        slope = np.asarray(gradient, dtype=float)
        if not np.all(np.isfinite(slope)):
            raise InputError("the gradient holds a NaN or an infinity.")
        slope = self._clipped(slope)
        first, second = self._betas
        self._steps += 1
        self._mean = first * self._mean + (1 - first) * slope
        self._square = second * self._square + (1 - second) * slope**2
        mean = self._mean / (1 - first**self._steps)
        size = np.sqrt(self._square / (1 - second**self._steps))
        return np.asarray(-self._step_size * mean / (size + _EPSILON))

    def _clipped(self, gradient: Floats) -> Floats:
        norm = float(np.sqrt(np.sum(gradient**2)))
        if self._clip is None or norm == 0:
            return gradient
        usual = self._usual_norm or norm
        kept = min(norm, self._clip * usual)
        self._usual_norm = _NORM_MEMORY * usual + (1 - _NORM_MEMORY) * kept
        return gradient * (kept / norm)
