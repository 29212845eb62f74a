"""The changes that pairs of runs showed at one step, and how sure their mean is.

A few pairs may meet none of a model's rare jumps. Their own variance then says that the mean is
certain, which it is not. So the jumps that longer steps met, or that set one seed apart from
another, count as noise until enough pairs have failed to meet them.
"""

from collections.abc import Sequence

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.statistics import Moments
from simgrad._gradients.response import Numbers

_EPSILONS = {True: 2e-7, False: 1e-15}
_TINY = 1e-140
# Two runs with one seed are taken to be independent once they are this many sizes apart.
_APART = 2.0
# A rung has met a kind of jump if the square of its own is at least this share of that one's.
_SIMILAR = 0.1
_LEEWAY = 5.0
# These are the prior odds that a step cannot meet the jumps that a longer one met.
_OUT_OF_REACH = 0.03
# A miss of these standard errors and this share of a jump is looked into, with so many pairs.
_DISPUTED, _SHARE_OF_JUMP, _PAIRS_TO_SETTLE = 2.0, 0.12, 32
_SIGNIFICANCE = 0.005
# A step is far from the usual one at this factor, and this many jumps show a response's shape.
_FAR, _MANY = 8.0, 30
# The variance of n changes may be far too small by chance, so it is raised by this over n².
_FEW = 15.0
# A change is sure at this many standard errors, and two are alike within this share.
_SURE, _ALIKE, _SAME = 2.5, 0.4, 1e-3
_MOST_BENT = 0.9


class Rung:
    """Each array has a number for each entry of the response."""

    def __init__(self, level: int, half: float, shift: float) -> None:
        self.level, self.half, self.shift = level, half, shift
        self._increments, self._values = Moments(), Moments()
        self.changes, self.largest = np.zeros(1), np.zeros(1)
        # Values were computed in single precision if they fit it, and need its last digits.
        self._fits_single, self._fills_single = True, False

    def add(self, above: Floats, below: Floats) -> None:
        self._increments.add(above - below)
        self._values.add((above + below) / 2)
        self.changes = self.changes + (np.abs(above - below) > 0).sum(axis=0)
        self.largest = np.maximum(self.largest, np.abs(np.nan_to_num([above, below])).max((0, 1)))
        with np.errstate(over="ignore"):
            single = np.nan_to_num(above).astype(np.float32)
        self._fits_single &= np.array_equal(single, np.nan_to_num(above))
        self._fills_single |= bool(np.any(single.view(np.int32) % 4))
        self.count, self.mean = self._increments.count, self._increments.mean
        self.variance, self.jump = self._increments.spread()
        self.value_mean = self._values.mean
        self.value_variance, self.value_jump = self._values.spread()

    def disputes(self, slopes: Floats, heights: Floats, entries: Numbers) -> bool:
        """Return whether its few pairs are at odds with those entries' `slopes`.

        Long steps may agree on a trend with ripples, so more pairs must settle that. `heights` are
        the sizes of the jumps, of which a miss must be a good share to be worth the pairs.
        """
        count = self.count[entries].clip(1)
        miss = np.abs(self.mean[entries] - 2 * self.half * slopes)
        least = np.maximum(
            _DISPUTED * np.sqrt(self.variance[entries] / count), _SHARE_OF_JUMP * heights[entries]
        )
        return bool(np.any((miss > least) & (heights[entries] > 0) & (count < _PAIRS_TO_SETTLE)))

    @property
    def rounding(self) -> Floats:
        """The variance from rounding, which no number of runs averages away."""
        return (_EPSILONS[self._fits_single and self._fills_single] * self.largest) ** 2 + _TINY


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
        # It was luck to miss them, unless they are out of reach, which a shorter step can refute.
        doubt = np.exp(-expected) / (np.exp(-expected) + _OUT_OF_REACH)
        doubt = np.maximum(doubt, (halves > half) / (1 + expected))
        return np.asarray(jump * np.minimum(rate * halves, 0.5) * doubt)

    # What grows with the square of the step is each seed's own slope, and no jump.
    is_smooth = variances[:, None] < _LEEWAY * variances * (halves[:, None] / halves) ** 2
    is_smooth &= is_longer & (jumps <= _SIMILAR * jumps[:, None])
    spreads = np.where(is_smooth, 0.0, variances[:, None] + misses)
    others = unmet(spreads, jumps[:, None] + misses, halves[:, None])
    seeds = unmet(values[:, None], stacked("value_jump")[:, None], _APART * size)
    # One more jump than was seen stands for the uncertainty of the variance itself.
    own = (variances + jumps / counts) * (1 + _FEW / counts.clip(1) ** 2)
    return np.asarray((np.max([own, others.max(0), seeds.max(0)], axis=0) / counts + rounding).T)


def bending_lengths(rungs: Sequence[Rung]) -> Floats:
    """Return for each entry a length over which the response surely bends, or else infinity.

    Two long steps may agree by chance, on either side of a hump. The mean of a pair's two ends
    then still differs from that of shorter pairs. For exp(x / l), that even part over the odd one
    is tanh(h / 2l), and the quotient's bias is (h / l)² / 6.
    """
    found = np.full(len(rungs[0].mean), np.inf)
    centred = [rung for rung in rungs if abs(rung.shift) < _SAME * rung.half]
    for rung in centred:
        if not (short := [own for own in centred if 2 * own.half <= rung.half]):
            continue
        count = np.maximum(sum(own.count for own in short), 1)
        centre = sum(own.count * own.value_mean for own in short) / count
        # A few values may be all alike by chance, so the longer pairs' variance counts too.
        variance = sum(own.count * own.value_variance for own in short) / count
        variance = np.maximum(variance, rung.value_variance) + rung.rounding
        noise = _SURE * np.sqrt(variance * (1 / count + 1 / rung.count.clip(1)))
        # Noise that is larger than the whole change could show a bend only by chance.
        even = (np.abs(rung.value_mean - centre) - noise) * (noise < np.abs(rung.mean))
        ratio = np.clip(2 * even / (np.abs(rung.mean) + _TINY), _TINY, _MOST_BENT)
        found = np.fmin(found, np.sqrt(6) * rung.half / (2 * np.arctanh(ratio)))
    return found


def rare_error(rungs: Sequence[Rung], size: float) -> Floats:
    """Return the least standard error of each entry whose jumps stay rare at far longer steps.

    A few jumps cannot tell a gentle slope from a steep one on a rare path. Only short steps can.
    """
    met, pairs = np.sum([(rung.changes, rung.count) for rung in rungs], axis=0)
    if rungs[-1].half < _FAR * size:
        return np.zeros(len(met))
    short = [rung for rung in rungs if rung.half <= max(size / _FAR, rungs[0].half)]
    exposure = sum(2 * rung.half * rung.count for rung in short)
    jump = np.max([np.maximum(rung.jump, rung.mean**2) for rung in rungs], axis=0)
    error = np.sqrt(jump * (1 + sum(rung.changes for rung in short))) / np.maximum(exposure, _TINY)
    return np.asarray(error * np.maximum(1 - met / np.minimum(_MANY, pairs / 4 + _TINY), 0.0))


def first_exhausted(rungs: Sequence[Rung], entries: Numbers) -> int:
    """Return the place of the shortest rung that met too few jumps for its step, or else the
    number of rungs.

    Rare jumps are too few for a normal test. On a straight response they would be shared out in
    proportion to the rungs' pairs times their steps, so this is a binomial test.
    """
    if all(np.all(2 * rung.changes >= rung.count) for rung in rungs):
        return len(rungs)
    from scipy.special import betainc  # Slow to import.

    halves = np.array([[rung.half] for rung in rungs])
    changes, counts, means, variances, jumps = (
        np.array([getattr(rung, name) for rung in rungs])[:, entries]
        for name in ("changes", "count", "mean", "variance", "jump")
    )
    sums = changes, counts * (variances + means**2), counts * halves, counts
    met, squares, exposure, pairs = np.cumsum(sums, axis=1)
    # Changes count in units of the short rungs' jumps, as a long step may meet several at once.
    unit = np.maximum.accumulate(np.maximum(jumps, means**2))
    unit = np.maximum(unit, squares / met.clip(1)).clip(_TINY)
    for long in range(1, len(rungs)):
        own, others = np.array([squares[:long], squares[long] - squares[:long]]) / unit[:long]
        share = exposure[:long] / np.maximum(exposure[long], _TINY)
        is_rare = 2 * (met[long] - met[:long]) < pairs[long] - pairs[:long]
        luck = betainc(own.clip(1), others + 1, share)
        if np.any(is_rare & (met[:long] > 0) & (luck < _SIGNIFICANCE)):
            return long
    return len(rungs)


def first_saturated(rungs: Sequence[Rung], entries: Numbers, on_a_line: bool) -> int:
    """Return the place of the shortest rung that spans a whole rise, or else the number of rungs.

    Such a rung sees the same change as a longer one, or does so `on_a_line`, which is the
    longest rung's. Longer ones say nothing of the derivative, however precise they are.
    """
    halves = np.array([[rung.half] for rung in rungs])
    changes, counts, spreads, rounding = (
        np.array([getattr(rung, name) for rung in rungs])[:, entries]
        for name in ("mean", "count", "variance", "rounding")
    )
    trend, share = (halves / halves[-1], _ALIKE / 3) if on_a_line else (0.0, _ALIKE)
    columns, left = np.arange(len(entries)), np.where(trend < 1, 1 - trend, np.inf)
    own, is_still = (changes - trend * changes[-1]) / left, spreads <= rounding
    # Rungs whose changes are all one and the same bear each other out.
    is_same = is_still & is_still[:, None] & np.isclose(own[:, None], own, _SAME, 0)
    counts = np.maximum(counts, (is_same * counts).sum(axis=1)).clip(1)
    # A few changes may be all alike by chance. Noise does not fall as the step grows.
    variances = np.maximum.accumulate(spreads) * (1 + 2 * _FEW / counts**2) / counts + rounding
    noises = (variances + trend**2 * variances[-1]) / left**2
    noises += is_still * (own / (counts + 0.5)) ** 2
    is_sure = own**2 > _SURE**2 * noises
    for short in range(len(rungs)):
        is_longer = is_sure & (halves >= 2 * halves[short])
        long = is_longer.argmax(axis=0)
        ratio, other = halves[long, 0] / halves[short], own[long, columns]
        noise = ratio**2 * noises[short] + noises[long, columns]
        is_bent = (ratio * own[short] - other) ** 2 > _SURE**2 * noise
        # By chance one rung may see too much, but then still longer ones go on growing.
        most = (1 + halves / halves[short] / 4) * np.abs(own[short])
        is_bent &= ~np.any(is_longer & (np.abs(own) > most), axis=0)
        is_alike = np.abs(own[short] - other) < share * np.abs(own[short])
        if np.any(is_sure[short] & is_longer.any(axis=0) & is_bent & is_alike):
            return short
    return len(rungs)
