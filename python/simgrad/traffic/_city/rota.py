"""Seeds that give several demands equal weight.

A replication's seed picks its demand, so two plans that run on one seed have the same traffic. A
*round* is one seed for each demand, in their order. With one demand, any seed is a round.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from simgrad import _core
from simgrad._base.arrays import Floats


@dataclass(frozen=True)
class Rota:
    demands: int = 1

    def demand_of(self, seed: int) -> int:
        return _core.picked_demand(seed, self.demands)

    def about(self, runs: int) -> int:
        """Return the nearest number of runs that makes whole rounds, and at least one."""
        return self.demands * max(int(runs / self.demands + 0.5), 1)

    def at_least(self, runs: int) -> int:
        """Return the least number of runs, from this one up, that makes whole rounds."""
        return self.demands * math.ceil(runs / self.demands)

    def dealt(self, seeds: Iterable[int], first: int = 0) -> list[int]:
        """Move each seed up to the next one that picks the demand whose turn it is."""
        return [self._picking(turn % self.demands, own) for turn, own in enumerate(seeds, first)]

    def drawn(self, rng: np.random.Generator, count: int, first: int = 0) -> list[int]:
        return self.dealt(rng.integers(2**62, size=count).tolist(), first)

    def endless(self, rng: np.random.Generator) -> Iterator[int]:
        """Yield shuffled rounds, so that no demand falls into step with another cycle."""
        while True:
            for demand in rng.permutation(self.demands).tolist():
                yield self._picking(demand, int(rng.integers(2**62)))

    def in_rounds(self, values: Floats, axis: int = 0) -> Floats:
        """Split an axis of whole rounds into two: the round, and then the demand."""
        before, after = values.shape[:axis], values.shape[axis + 1 :]
        return values.reshape(*before, values.shape[axis] // self.demands, self.demands, *after)

    def _picking(self, demand: int, start: int) -> int:
        return next(seed for seed in itertools.count(start) if self.demand_of(seed) == demand)
