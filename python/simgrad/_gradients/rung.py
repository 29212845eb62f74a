"""The changes that pairs of runs showed at one step, and how sure their mean is.

A few pairs may meet none of a model's rare jumps. Their own variance then says that the mean is
certain, which it is not. So the jumps that longer steps met, or that set one seed apart from
another, count as noise until enough pairs have failed to meet them.
"""

from collections.abc import Sequence

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.statistics import Moments

_EPSILONS = {True: 2e-7, False: 1e-15}
_TINY = 1e-140
# Two runs with one seed are taken to be independent once they are this many sizes apart.
_APART = 2.0
# A rung has met a kind of jump if the square of its own is at least this share of that one's.
_SIMILAR = 0.1


class Rung:
    """Each array has a number for each entry of the response."""

    def __init__(self, level: int, half: float, shift: float) -> None:
        self.level, self.half, self.shift = level, half, shift
        self._increments, self._values = Moments(), Moments()
        self.changes, self.largest = np.zeros(1), np.zeros(1)
        self._is_single = True

    def add(self, above: Floats, below: Floats) -> None:
        self._increments.add(above - below)
        self._values.add((above + below) / 2)
        self.changes = self.changes + (np.abs(above - below) > 0).sum(axis=0)
        self.largest = np.maximum(self.largest, np.abs(np.nan_to_num([above, below])).max((0, 1)))
        with np.errstate(over="ignore"):
            self._is_single &= np.array_equal(above, above.astype(np.float32), equal_nan=True)
        self.count, self.mean = self._increments.count, self._increments.mean
        self.variance, self.jump = self._increments.spread()
        self.value_variance, self.value_jump = self._values.spread()

    @property
    def rounding(self) -> Floats:
        """The variance from rounding, which no number of runs averages away."""
        return (_EPSILONS[self._is_single] * self.largest) ** 2 + _TINY


def mean_variances(rungs: Sequence[Rung], size: float) -> Floats:
    """Return the variance of each rung's mean change, by entry and rung."""

    def stacked(name: str) -> Floats:
        return np.array([getattr(rung, name) for rung in rungs])

    halves, counts = stacked("half")[:, None], np.maximum(stacked("count"), _TINY)
    variances, jumps, rounding = stacked("variance"), stacked("jump"), stacked("rounding")
    values, means = stacked("value_variance"), stacked("mean")
    # A rung whose changes are all alike may have missed the jumps that set a longer one apart.
    is_still = (variances <= rounding) & ((values > rounding).any(0) | (stacked("changes") == 0))
    is_longer = halves[:, None] > halves
    misses = (means[:, None] - means * (halves[:, None] / halves)) ** 2 * is_still * is_longer

    # These are by the rung that met some jumps, the rung that may have missed them, and entry.
    def unmet(variance: Floats, jump: Floats, half: Floats | float) -> Floats:
        rate = np.minimum(variance / np.maximum(jump, _TINY), 1.0) / half
        is_met = jumps > _SIMILAR * jump
        exposure = (counts * halves * ~is_met * (halves < half)).sum(axis=1, keepdims=True)
        expected = rate * np.maximum(counts * halves, exposure * ~is_met)
        return np.asarray(jump * np.minimum(rate * halves, 0.5) * np.exp(-expected))

    others = unmet(variances[:, None] + misses, jumps[:, None] + misses, halves[:, None])
    seeds = unmet(values[:, None], stacked("value_jump")[:, None], _APART * size)
    # One more jump than was seen stands for the uncertainty of the variance itself.
    own = variances + jumps / counts
    return np.asarray((np.max([own, others.max(0), seeds.max(0)], axis=0) / counts + rounding).T)
