"""Simulated annealing from the tree's best designs. A tree seldom revisits its early decisions, and
leaves its late ones to chance; this changes any of them."""

import numpy as np

from simgrad._workflows.structure.leaves import Leaves
from simgrad._workflows.structure.space import DesignSpace

# Shares of the spread of all values so far.
_FIRST_TEMPERATURE, _LAST_TEMPERATURE = 0.1, 0.0001
_SHARE_REPLACED = 8


class Chains:
    def __init__(
        self, space: DesignSpace, leaves: Leaves, count: int, random: np.random.Generator
    ) -> None:
        self._space, self._leaves, self._random = space, leaves, random
        best = leaves.best(count)[0]
        self._codes = best[np.arange(count) % len(best)]
        self._values, self._spread = leaves.values(self._codes), leaves.spread()

    def step(self, share: float) -> None:
        """Move each chain once, at that share of the annealing."""
        temperature = self._spread * _FIRST_TEMPERATURE ** (1 - share) * _LAST_TEMPERATURE**share
        tried = self._space.neighbours(self._codes, self._random)
        values = self._leaves.values(tried)
        moves = values <= self._values + temperature * self._random.exponential(size=len(values))
        self._codes[moves], self._values[moves] = tried[moves], values[moves]
        # Chains that lag give way to those ahead.
        order = np.argsort(self._values - temperature * self._random.gumbel(size=len(values)))
        worst = order[::-1][: len(order) // _SHARE_REPLACED]
        best = order[: len(worst)]
        self._codes[worst], self._values[worst] = self._codes[best], self._values[best]
