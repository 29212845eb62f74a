"""Adam (Kingma and Ba, "Adam: A Method for Stochastic Optimization"), with clipping."""

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError

Memory = dict[str, Floats]
"""What a method remembers. Its arrays are replaced, never changed, so a shallow copy keeps it."""

BETAS = (0.9, 0.999)
CLIP = 3.0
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
        betas: tuple[float, float] = BETAS,
        clip: float | None = CLIP,
    ) -> None:
        self._step_size = np.asarray(step_size, dtype=float)
        if not np.all(self._step_size >= 0) or not all(0 <= beta < 1 for beta in betas):
            raise InputError("step_size must not be negative, and betas must be from 0 to below 1.")
        if clip is not None and not clip >= 1:
            raise InputError(f"clip must be at least 1, or None, not {clip}.")
        self._betas = betas
        self._clip = clip
        self._memory: Memory = {}

    def step(self, gradient: ArrayLike) -> Floats:
        """Return the change to add to x. A NaN or infinite gradient is refused, and not kept."""
        slope = np.asarray(gradient, dtype=float)
        if not np.all(np.isfinite(slope)):
            raise InputError("the gradient holds a NaN or an infinity.")
        if self._clip is not None:
            slope = clipped(self._memory, slope, self._clip)
        mean, size = moments(self._memory, slope, self._betas)
        return np.asarray(-self._step_size * mean / (size + _EPSILON))


def moments(
    memory: Memory, gradient: Floats, betas: tuple[float, float], *, nesterov: bool = False
) -> tuple[Floats, Floats]:
    """Update and return the gradient's running mean and size.

    With `nesterov` the mean looks a step ahead, which makes it Nadam.
    """
    first, second = betas
    steps = int(memory.get("steps", 0)) + 1
    memory["steps"] = np.asarray(steps, float)
    memory["mean"] = first * memory.get("mean", 0.0) + (1 - first) * gradient
    memory["square"] = second * memory.get("square", 0.0) + (1 - second) * gradient**2
    if nesterov:
        ahead = first * memory["mean"] / (1 - first ** (steps + 1))
        mean = ahead + (1 - first) * gradient / (1 - first**steps)
    else:
        mean = memory["mean"] / (1 - first**steps)
    return mean, np.sqrt(memory["square"] / (1 - second**steps))


def clipped(memory: Memory, gradient: Floats, clip: float) -> Floats:
    norm = float(np.sqrt(np.sum(gradient**2)))
    if norm == 0:
        return gradient
    usual = float(memory.get("usual_norm", norm))
    kept = min(norm, clip * usual)
    memory["usual_norm"] = np.asarray(_NORM_MEMORY * usual + (1 - _NORM_MEMORY) * kept)
    return gradient * (kept / norm)
