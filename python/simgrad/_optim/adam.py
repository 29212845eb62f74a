"""Adam (Kingma and Ba, "Adam: A Method for Stochastic Optimization")."""

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._optim.checkpoint import Memory

_CLIP = 3.0
_NORM_MEMORY = 0.9


class Adam:
    """Turns gradients into steps downhill: `x += adam.step(gradient)`.

    Args:
        step_size: A number, or one for each parameter.
        betas: The decay rates of the running means of the gradient and of its square.
        clip: A gradient longer than this many times the recent ones is shortened to that. It tames
            a pole, but biases a gradient whose signal is in rare spikes. None clips nothing.
        epsilon: What is added to the root mean square that divides a step. None takes 1e-8 of its
            largest entry, so that the objective's unit does not matter.
        nesterov: Whether the mean looks a step ahead, which makes this Nadam.
        memory: A dictionary in which it keeps its state as arrays. Pass it again to go on.
    """

    def __init__(
        self,
        step_size: ArrayLike = 0.001,
        *,
        betas: tuple[float, float] = (0.9, 0.999),
        clip: float | None = None,
        epsilon: float | None = 1e-8,
        nesterov: bool = False,
        memory: Memory | None = None,
    ) -> None:
        self._step_size = np.asarray(step_size, dtype=float)
        if not (self._step_size >= 0).all() or not all(0 <= beta < 1 for beta in betas):
            raise InputError("step_size must not be negative, and betas must be from 0 to below 1.")
        if clip is not None and not clip >= 1:
            raise InputError(f"clip must be at least 1, or None, not {clip}.")
        if epsilon is not None and not epsilon > 0:
            raise InputError(f"epsilon must be above 0, or None, not {epsilon}.")
        self._betas, self._clip, self._epsilon, self._nesterov = betas, clip, epsilon, nesterov
        self._memory = {} if memory is None else memory
        self.divisor = np.ones(())

    def step(self, gradient: ArrayLike) -> Floats:
        """Return the change to add to x.

        Args:
            gradient: The gradient at x. One with a NaN or an infinity is refused, and not kept.
        """
        memory, (first, second), found = self._memory, self._betas, np.asarray(gradient, float)
        if not np.isfinite(found).all():
            raise InputError("the gradient holds a NaN or an infinity.")
        if self._clip is not None:
            found = clipped(memory, found, self._clip)
        steps = int(memory.get("steps", 0)) + 1
        memory["steps"] = np.asarray(steps, float)
        memory["mean"] = first * memory.get("mean", 0.0) + (1 - first) * found
        memory["square"] = second * memory.get("square", 0.0) + (1 - second) * found**2
        if self._nesterov:
            ahead = first * memory["mean"] / (1 - first ** (steps + 1))
            mean = ahead + (1 - first) * found / (1 - first**steps)
        else:
            mean = memory["mean"] / (1 - first**steps)
        size = np.sqrt(memory["square"] / (1 - second**steps))
        self.divisor = size + (self._epsilon or 1e-8 * size.max() or 1.0)
        return np.asarray(-self._step_size * mean / self.divisor)


def clipped(
    memory: Memory, gradient: Floats, clip: float = _CLIP, name: str = "usual_norm"
) -> Floats:
    """Return the gradient, no longer than `clip` times the running mean of its length."""
    norm = float(np.sqrt(np.sum(gradient**2)))
    if norm == 0:
        return gradient
    usual = float(memory.get(name, norm))
    kept = min(norm, clip * usual)
    memory[name] = np.asarray(_NORM_MEMORY * usual + (1 - _NORM_MEMORY) * kept)
    return gradient * (kept / norm)
