"""How long a search may go on: in seconds, or in iterations for a result that repeats."""

import math
import time

from simgrad._base.errors import InputError


class Budget:
    def __init__(self, *, seconds: float | None = None, iterations: int | None = None) -> None:
        if (seconds is None) == (iterations is None):
            raise InputError("give either seconds or iterations, not both.")
        if seconds is not None and not 0 < seconds < math.inf:
            raise InputError(f"seconds must be a positive number, not {seconds:g}.")
        if iterations is not None and iterations < 1:
            raise InputError(f"iterations must be 1 or more, not {iterations}.")
        self.is_timed = seconds is not None
        self.iterations = 0
        self._total = seconds or iterations or 0
        self._started = time.perf_counter()

    def part(self, share: float) -> "Budget":
        """A budget of its own, which starts now."""
        if self.is_timed:
            return Budget(seconds=max(share * self._total, 1e-6))
        return Budget(iterations=max(round(share * self._total), 1))

    def restart(self, seconds_spent: float = 0.0) -> None:
        self._started = time.perf_counter() - seconds_spent

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def used(self) -> float:
        """The share of the budget that is spent."""
        return (self.seconds if self.is_timed else self.iterations) / self._total

    def allows(self, iterations: int) -> bool:
        """Whether there is time left, or room for that many more iterations."""
        return self.used < 1 if self.is_timed else self.iterations + iterations <= self._total

    def affords(self, share: float, seconds_each: float) -> int:
        """How many iterations fit in a share of the budget. Only a timed one minds their cost."""
        return max(0, round(share * self._total / (seconds_each if self.is_timed else 1)))
