"""How long a search may go on: in seconds, or in units of work for a result that repeats."""

import contextlib
import time
from collections.abc import Iterator
from typing import Self

from simgrad._base.errors import InputError, check_positive, check_whole
from simgrad._protocol.simulation import twin_of


class Clock:
    """A search's iterations, the units of work that it has spent, and its time."""

    def __init__(self) -> None:
        self.set()

    def set(self, iterations: float = 0, spent: float = 0, seconds: float = 0.0) -> None:
        self.iterations, self.spent = int(iterations), int(spent)
        self._started = time.perf_counter() - seconds

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        seconds = self.seconds
        yield
        self.set(self.iterations, self.spent, seconds)


class Budget:
    """A budget of `seconds`, or a `count` of the `unit`, or else `usual` seconds."""

    def __init__(
        self,
        seconds: float | None = None,
        count: int | None = None,
        unit: str = "iterations",
        usual: float = 10.0,
    ) -> None:
        if count is None:
            seconds = usual if seconds is None else seconds
            check_positive("seconds", seconds)
        elif seconds is None:
            check_whole(unit, count, 1)
        else:
            raise InputError(f"give either seconds or {unit}, not both.")
        self.is_timed, self.total = count is None, seconds or count or 0
        self.clock, self._begin = Clock(), 0.0

    def part(self, share: float) -> Self:
        """Return a share of this budget, which starts now. What it spends, this spends too."""
        size = share * self.total
        total = max(size, 1e-6) if self.is_timed else max(round(size), 1)
        return twin_of(self, total=total, _begin=self._now())

    def _now(self) -> float:
        return self.clock.seconds if self.is_timed else self.clock.spent

    @property
    def used(self) -> float:
        """The share of the budget that is spent."""
        return (self._now() - self._begin) / self.total

    def spend(self, count: int) -> None:
        self.clock.spent += count

    def allows(self, count: int) -> bool:
        """Return whether there is time left, or room for that many more units."""
        return self.used < 1 if self.is_timed else self._now() - self._begin + count <= self.total

    def affords(self, share: float, seconds_each: float) -> int:
        """Return how many units fit in a share of the budget. Only a timed one minds their cost."""
        return max(0, round(share * self.total / (seconds_each if self.is_timed else 1)))
