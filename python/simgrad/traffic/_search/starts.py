"""Where each descent starts: which signals share a cycle, and how long it is."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from simgrad._base.arrays import Floats
from simgrad.traffic._controllers.limits import Cycles
from simgrad.traffic._search.descent import Descent
from simgrad.traffic._search.space import FixedTimes, TimingSpace

# With lanes as long as they really are, the queue model jams sooner than the engine, and its
# gradient is then noise. With much longer ones it misses spillback. The engine ranks each.
_STORAGES = (2.0, 8.0, 1.0)
_NEARLY_EQUAL = 0.12
_Flags = NDArray[np.bool_]


class Starts:
    def __init__(
        self, space: TimingSpace, ties: Floats, cycles: Cycles, rng: np.random.Generator
    ) -> None:
        self._space, self._ties, self._cycles, self._rng = space, ties, cycles, rng
        self._count = len(space.signals)

    def propose(self, good: Callable[[], FixedTimes]) -> Iterator[Descent]:
        """Yield starts for ever. `good` gives one of the best timings so far."""
        today = self._space.today
        everyone = np.ones((self._count, self._count), dtype=bool)
        yield Descent(self._grouped(today, everyone), _STORAGES[0], True)
        yield Descent(self._grouped(today, ~everyone), _STORAGES[0], True)
        # Demand that was measured behind today's signals comes in waves of today's cycle.
        alike = today.cycles[:, None] == today.cycles
        yield Descent(self._grouped(today, alike), _STORAGES[0], False)
        moves = itertools.cycle((self._snapped, self._regrouped, self._as_it_is, self._reshuffled))
        for storage, move in zip(itertools.cycle(_STORAGES), moves):
            yield move(good(), storage)

    def _as_it_is(self, timing: FixedTimes, storage: float) -> Descent:
        stretch = self._rng.choice([1.0, np.exp(self._rng.normal(0, 0.12))])
        return Descent(self._stretched(timing, timing.cycles * stretch), storage, False)

    def _snapped(self, timing: FixedTimes, storage: float) -> Descent:
        """Neighbours with nearly the same cycle lose little by sharing it, and gain offsets."""
        near = np.abs(np.log(timing.cycles[:, None] / timing.cycles)) < _NEARLY_EQUAL
        return Descent(self._grouped(timing, near & (self._ties > 0)), storage, False)

    def _regrouped(self, timing: FixedTimes, storage: float) -> Descent:
        """Only signals with strong ties share a cycle."""
        strengths = self._ties.max(axis=1)
        weakest = np.quantile(strengths, self._rng.random()) * self._rng.uniform(0.3, 1.2)
        return Descent(self._grouped(timing, self._ties > weakest), storage, True)

    def _reshuffled(self, timing: FixedTimes, storage: float) -> Descent:
        """Offsets have many local optima, each of which holds the cycle: some start afresh."""
        chosen = self._rng.random(self._count) < self._rng.uniform(0.2, 1.0)
        offsets = np.where(chosen, self._rng.random(self._count) * timing.cycles, timing.offsets)
        shuffled = replace(timing, offsets=offsets)
        if self._rng.random() < 0.4:
            return Descent(shuffled, storage, False)
        stretch = np.exp(self._rng.normal(-0.1, 0.25))
        return Descent(self._stretched(shuffled, timing.cycles * stretch), storage, True)

    def _stretched(self, timing: FixedTimes, cycles: Floats) -> FixedTimes:
        return self._space.rounded(self._space.with_cycles(timing, cycles))

    def _grouped(self, timing: FixedTimes, tied: _Flags) -> FixedTimes:
        """Give tied signals their median cycle, as far as their limits let them share one."""
        space = self._space
        if self._cycles in ("shared", "own"):
            tied = np.full(tied.shape, self._cycles == "shared")
        _, components = connected_components(tied, directed=False)
        groups, cycles = np.arange(self._count), timing.cycles
        for component in np.unique(components):
            left = components == component
            while left.any():
                cycle, sharing = self._most_shared(left, float(np.median(timing.cycles[left])))
                groups[sharing], cycles[sharing] = np.argmax(sharing), cycle
                left &= ~sharing
        return space.rounded(space.with_cycles(replace(timing, groups=groups), cycles))

    def _most_shared(self, among: _Flags, wish: float) -> tuple[float, _Flags]:
        """Return the cycle nearest to `wish` that most of these signals can run, and which can."""
        space = self._space
        wished = np.round(wish - space.fractions) + space.fractions
        options = np.unique(np.clip(wished, space.min_cycles, space.max_cycles)[among])[:, None]
        fits = among & (space.min_cycles - 1e-6 <= options) & (options <= space.max_cycles + 1e-6)
        fits &= np.abs((options - space.fractions + 0.5) % 1 - 0.5) < 1e-6
        best = np.lexsort((np.abs(options[:, 0] - wish), -fits.sum(axis=1)))[0]
        return float(options[best, 0]), fits[best]
