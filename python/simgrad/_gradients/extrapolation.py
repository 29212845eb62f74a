"""The derivative that difference quotients at several steps point to, with its uncertainty.

This is Richardson extrapolation with a Gaussian model for the bias (Oates and others,
"Probabilistic Richardson Extrapolation"). A quotient of half-width h, whose middle is s from the
point, has a bias that is small while h and s are small beside the response's length scale L. L and
the response's shape are unknown, so the answer is a mixture over both.
"""

import math
from typing import NamedTuple

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.statistics import mixture_error

# Each shape has the order of its bias, whether it levels off beyond L, whether it repeats, and its
# prior probability. They are any smooth mean, one with a kink, one smooth rise, whose quotients
# fall as 1/h, and ripples on a trend, as from rounding or a timetable.
_SHAPES = np.array([(2, 0, 0, 0.62), (1, 0, 0, 0.11), (2, 1, 0, 0.22), (2, 0, 1, 0.05)])
# What is left of the bias once a rise is allowed for is this much smaller.
_AFTER_RISE = 0.4
# The prior of L peaks at the parameter's size, and falls by a factor e over these many octaves.
_SPREAD_BELOW, _SPREAD_ABOVE = 1.7, 4.0
# Above a length at which the response was seen to bend it falls faster, though a parabola would
# bend and bias nothing.
_SPREAD_IF_BENT, _SHARE_OF_PARABOLAS = 0.5, 0.01
_OCTAVES_BELOW, _OCTAVES_ABOVE = 1, 7
_MAX_GROWTH, _MAX_SPAN = 2.0, 8.0
_JITTER = 1e-12


class Quotients(NamedTuple):
    """`means` and `variances`, which are those of the means, are by entry and step.

    `heights` has the size of each entry's jumps, and `bends` a length over which it was seen to
    bend. `longest` is the most that the length scale can be, as still longer steps have shown.
    """

    halves: Floats
    shifts: Floats
    means: Floats
    variances: Floats
    heights: Floats
    bends: Floats
    longest: float = math.inf


class Extrapolation(NamedTuple):
    """A mixture of normal distributions. Each array is by hypothesis and entry.

    The last three are also by a step that could be taken: the mean square of its quotient's bias,
    the quotient's variance, and its covariance with the derivative.
    """

    weights: Floats
    means: Floats
    variances: Floats
    squared_biases: Floats
    step_variances: Floats
    covariances: Floats

    def mixed(self, values: Floats) -> Floats:
        return np.asarray(np.einsum("he,he...->e...", self.weights, values))

    def summary(self) -> tuple[Floats, Floats, Floats]:
        """Return each entry's derivative, the standard error for its interval, and its typical
        error. The interval must allow for unlikely hypotheses, so it may be wider than that."""
        offsets = self.means - (mean := self.mixed(self.means))
        typical = np.exp(self.mixed(np.log(self.variances + offsets**2)) / 2)
        return mean, mixture_error(self.weights, offsets, self.variances), typical


def extrapolated(seen: Quotients, size: float, halves: Floats, shifts: Floats) -> Extrapolation:
    """`seen` has its shortest step first. `halves` and `shifts` are the steps to predict."""
    count = len(seen.halves)
    halves, shifts = np.append(seen.halves, halves), np.append(seen.shifts, shifts)
    first, last = np.log2(seen.halves[[0, -1]])
    top = min(max(last, np.log2(size)) + _OCTAVES_ABOVE, np.log2(seen.longest) + 0.5)
    octaves, size = np.arange(first - _OCTAVES_BELOW, top), min(size, seen.longest / 2)
    lengths = np.tile(2**octaves, len(_SHAPES))
    orders, rises, ripples, shares = np.repeat(_SHAPES, len(octaves), axis=0).T
    above = np.log2(lengths / size)
    log_prior = np.log(shares) - np.maximum(above / _SPREAD_ABOVE, -above / _SPREAD_BELOW)

    # A quotient is expected to be the derivative times this factor, by hypothesis and step.
    factors = (1 + rises[:, None] * (halves / lengths[:, None]) ** 2) ** -0.5
    # The prior is flat in the surest quotient, so that no shape gains from a small factor.
    surest = factors[:, seen.variances.argmin(axis=1)]
    bias = _bias_covariance(seen, halves, shifts, lengths, orders, rises, ripples, factors)
    total = bias[..., :count, :count] + seen.variances[..., None] * np.eye(count)
    # The entries' sizes differ by many orders, so the matrix is scaled to a unit diagonal.
    unit = np.sqrt(np.diagonal(total, axis1=-2, axis2=-1))
    scaled = total / unit[..., None] / unit[..., None, :] + _JITTER * np.eye(count)
    inverse = np.linalg.inv(scaled) / unit[..., None] / unit[..., None, :]

    known, wanted = factors[:, None, :count], factors[:, None, count:]
    weights = (inverse * known[..., None, :]).sum(axis=-1)
    variance = 1 / (weights * known).sum(axis=-1)
    mean = variance * (weights * seen.means).sum(axis=-1)
    residuals = seen.means - mean[..., None] * known
    solved = (inverse @ residuals[..., None])[..., 0]
    surprise = (residuals * solved).sum(axis=-1) + np.linalg.slogdet(scaled)[1]
    surprise += 2 * np.log(unit).sum(axis=-1) - np.log(variance * surest**2)
    unbent = np.minimum(seen.bends / lengths[:, None], 1) ** (1 / (_SPREAD_IF_BENT * math.log(2)))
    log_weight = log_prior[:, None] + np.log(unbent + _SHARE_OF_PARABOLAS) - surprise / 2
    weight = np.exp(log_weight - log_weight.max(axis=0))
    weight /= weight.sum(axis=0)

    across, each = bias[..., count:, :count], variance[..., None]
    gain = across @ inverse
    rest = wanted - (gain * known[..., None, :]).sum(axis=-1)
    own = np.diagonal(bias, axis1=-2, axis2=-1)[..., count:] - (gain * across).sum(axis=-1)
    expected = (wanted - 1) * mean[..., None] + (across @ solved[..., None])[..., 0]
    squared_bias = expected**2 + (own := np.maximum(own, 0)) + (1 - rest) ** 2 * each
    return Extrapolation(weight, mean, variance, squared_bias, own + rest**2 * each, rest * each)


def _bias_covariance(
    seen: Quotients,
    halves: Floats,
    shifts: Floats,
    lengths: Floats,
    orders: Floats,
    rises: Floats,
    ripples: Floats,
    factors: Floats,
) -> Floats:
    """Return it by hypothesis, entry and two steps."""
    bend = (halves / lengths[:, None]) ** orders[:, None]
    tilt = shifts / lengths[:, None]
    bend, tilt = bend / (1 + bend), tilt / (1 + np.abs(tilt))
    reach = np.minimum(bend + np.abs(tilt), 1.0)
    rest = np.where(rises, _AFTER_RISE, 1.0)[:, None]
    terms = np.stack([rest * bend, tilt, rest * reach**2 / 2], axis=-1) * factors[..., None]

    # A quotient that is mostly noise says nothing of how large the response is.
    least, means = seen.variances.min(axis=1, keepdims=True), np.abs(seen.means)
    sure = np.maximum(means - 2 * np.sqrt(seen.variances), means * (seen.variances <= 4 * least))
    sizes, count = np.sqrt(sure**2 + least), len(seen.halves)
    of_rises = (sizes / factors[:, None, :count])[
        :, np.arange(len(means)), seen.variances.argmin(1)
    ]
    amplitude = np.where(rises[:, None], of_rises, _amplitude(seen, sizes, lengths))
    # A ripple is about as high as one run's jumps, and each long step ends somewhere on it.
    heights = ripples[:, None] * seen.heights / 2
    amplitude = np.maximum(amplitude, heights / lengths[:, None])

    shared = (terms @ terms.swapaxes(1, 2))[:, None] * amplitude[..., None, None] ** 2
    nearest = np.abs(np.log(halves[:, None] / seen.halves)).argmin(axis=1)
    local = np.maximum(sizes[:, nearest], amplitude[..., None] * factors[:, None])
    is_same = (halves[:, None] == halves) & (shifts[:, None] == shifts)
    alone = 0.35 * local * (rest * reach**3)[:, None]
    on_ripples = heights[..., None] / (2 * halves) * (reach**3)[:, None]
    alone = np.where(heights[..., None] > 0, on_ripples, alone)
    return np.asarray(shared + (alone**2)[..., None] * is_same)


def _amplitude(seen: Quotients, sizes: Floats, lengths: Floats) -> Floats:
    """Return how large the derivative may be, of which the bias is a share."""
    is_within = seen.halves + np.abs(seen.shifts) <= lengths[:, None]
    growth = np.clip(seen.halves[0] / lengths, 1, _MAX_GROWTH)[:, None]
    amplitude = np.maximum((is_within[:, None] * sizes).max(axis=2), growth * sizes[:, 0])
    # A longer step may span a whole rise, as far as the noise of the shorter ones allows.
    spans = np.clip(seen.halves / lengths[:, None], 1, _MAX_SPAN)[:, None]
    is_within[:, 0] = True
    allowed = np.where(is_within[:, None], np.sqrt(seen.means**2 + seen.variances), np.inf)
    reached = np.minimum((spans * sizes).max(axis=2), allowed.min(axis=2))
    return np.asarray(np.maximum(amplitude, reached))
