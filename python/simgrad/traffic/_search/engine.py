"""The exact engine, as the signal search runs it."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from simgrad._optim.cluster import distribute
from simgrad._optim.loop import Loop
from simgrad._protocol.simulation import Outputs
from simgrad.traffic._city.city import City


@dataclass(frozen=True)
class Trial:
    """A plan that the search scored on the exact engine, on its own seeds."""

    seconds: float
    iterations: int
    stage: str
    delay: float
    penalty: float = 0.0
    """Seconds that were added to the delay, for approaches that are over their bounds."""
    cycle: float | None = None
    """The cycle of a plan of the scan, which all signals share as far as their limits allow."""


class SearchEngine:
    """It runs on any workers, and adds the plans that are scored to the `history`."""

    def __init__(self, city: City, loop: Loop, threads: int, history: list[Trial]) -> None:
        self.city, self.loop, self.threads, self._history = city, loop, threads, history
        self.simulation = distribute.over(city.simulation(threads=threads))

    def width(self) -> int:
        """Return how many runs to make at once. Only a timed search may depend on the threads."""
        return int(self.loop.journal.settled(max(self.threads * self.loop.budget.is_timed, 2)))

    def scores(self, x: ArrayLike, seeds: Sequence[int]) -> Outputs:
        """Return the runs' outputs, and their "seconds". A checkpoint keeps them."""

        def work() -> Outputs:
            started, found = time.perf_counter(), self.simulation.run(x, seeds)
            return {**found, "seconds": np.asarray(time.perf_counter() - started)}

        return self.loop.journal.once(work)

    def note(
        self, stage: str, delay: float, penalty: float = 0.0, cycle: float | None = None
    ) -> None:
        clock = self.loop.budget.clock
        self._history.append(Trial(clock.seconds, clock.spent, stage, float(delay), penalty, cycle))
