"""The derivative that difference quotients at several steps point to, with its uncertainty.

This is Richardson extrapolation with a Gaussian model for the bias (Oates and others,
"Probabilistic Richardson Extrapolation"). A quotient of half-width h, whose middle is s from the
point, has a bias that is small while h and s are small beside the response's length scale L. Beyond
L it says nothing. L and the order of the bias are unknown, so the answer is a mixture over both.
"""

import math
from typing import NamedTuple

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.statistics import mixture_error

# A smooth mean has a bias of order h², and one with a kink of order h.
_ORDERS = {2: 0.85, 1: 0.15}
# The prior of L peaks at the parameter's size, and falls by a factor e over these many octaves.
_SPREAD_BELOW, _SPREAD_ABOVE = 1.3, 4.0
_OCTAVES_BELOW, _OCTAVES_ABOVE = 1, 7
_MAX_GROWTH, _MAX_SPAN = 2.0, 8.0
_JITTER = 1e-12


class Quotients(NamedTuple):
    """`means` and `variances`, which are those of the means, are by entry and step.

    `longest` is the most that the length scale can be, as still longer steps have shown.
    """

    halves: Floats
    shifts: Floats
    means: Floats
    variances: Floats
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
    every = np.append(seen.halves, halves), np.append(seen.shifts, shifts)
    first, last = np.log2(seen.halves[[0, -1]])
    top = min(max(last, np.log2(size)) + _OCTAVES_ABOVE, np.log2(seen.longest) + 0.5)
    octaves, size = np.arange(first - _OCTAVES_BELOW, top), min(size, seen.longest / 2)
    lengths, orders = (own.ravel() for own in np.meshgrid(2**octaves, list(_ORDERS)))
    log_prior = np.log([_ORDERS[order] for order in orders])
    above = np.log2(lengths / size)
    log_prior -= np.maximum(above / _SPREAD_ABOVE, -above / _SPREAD_BELOW)

    bias = _bias_covariance(seen, *every, lengths, orders)
    total = bias[..., :count, :count] + seen.variances[..., None] * np.eye(count)
    # The entries' sizes differ by many orders, so the matrix is scaled to a unit diagonal.
    unit = np.sqrt(np.diagonal(total, axis1=-2, axis2=-1))
    scaled = total / unit[..., None] / unit[..., None, :] + _JITTER * np.eye(count)
    inverse = np.linalg.inv(scaled) / unit[..., None] / unit[..., None, :]

    weights = inverse.sum(axis=-1)
    variance = 1 / weights.sum(axis=-1)
    mean = variance * (weights * seen.means).sum(axis=-1)
    residuals = seen.means - mean[..., None]
    solved = (inverse @ residuals[..., None])[..., 0]
    surprise = (residuals * solved).sum(axis=-1) + np.linalg.slogdet(scaled)[1]
    surprise += 2 * np.log(unit).sum(axis=-1) - np.log(variance)
    log_weight = log_prior[:, None] - surprise / 2
    weight = np.exp(log_weight - log_weight.max(axis=0))
    weight /= weight.sum(axis=0)

    across = bias[..., count:, :count]
    gain = across @ inverse
    rest = 1 - gain.sum(axis=-1)
    own = np.diagonal(bias, axis1=-2, axis2=-1)[..., count:] - (gain * across).sum(axis=-1)
    own, each = np.maximum(own, 0), variance[..., None]
    squared_bias = (across @ solved[..., None])[..., 0] ** 2 + own + (1 - rest) ** 2 * each
    return Extrapolation(weight, mean, variance, squared_bias, own + rest**2 * each, rest * each)


def _bias_covariance(
    seen: Quotients, halves: Floats, shifts: Floats, lengths: Floats, orders: Floats
) -> Floats:
    """Return it by hypothesis, entry and two steps."""
    bend = (halves / lengths[:, None]) ** orders[:, None]
    tilt = shifts / lengths[:, None]
    bend, tilt = bend / (1 + bend), tilt / (1 + np.abs(tilt))
    reach = np.minimum(bend + np.abs(tilt), 1.0)

    least = seen.variances.min(axis=1, keepdims=True)
    is_surest = seen.variances <= 4 * least
    # The bias is a share of the quotients within the length scale. If there are none, the
    # derivative may be larger than all that were seen, as at a steep rise.
    sure = np.maximum(
        np.abs(seen.means) - 2 * np.sqrt(seen.variances), np.abs(seen.means) * is_surest
    )
    sizes = np.sqrt(sure**2 + least)
    is_within = seen.halves + np.abs(seen.shifts) <= lengths[:, None]
    growth = np.clip(seen.halves[0] / lengths, 1, _MAX_GROWTH)[:, None]
    amplitude = np.maximum((is_within[:, None] * sizes).max(axis=2), growth * sizes[:, 0])
    # A longer step may span a whole rise, as far as the noise of the shorter ones allows.
    spans = np.clip(seen.halves / lengths[:, None], 1, _MAX_SPAN)[:, None]
    is_within[:, 0] = True
    allowed = np.where(is_within[:, None], np.sqrt(seen.means**2 + seen.variances), np.inf)
    amplitude = np.maximum(amplitude, np.minimum((spans * sizes).max(axis=2), allowed.min(axis=2)))

    terms = np.stack([bend, tilt, 0.5 * reach**2], axis=-1)
    shared = (terms @ terms.swapaxes(1, 2))[:, None] * amplitude[..., None, None] ** 2
    nearest = np.abs(np.log(halves[:, None] / seen.halves)).argmin(axis=1)
    local = np.maximum(sizes[:, nearest], amplitude[..., None])
    is_same = (halves[:, None] == halves) & (shifts[:, None] == shifts)
    return np.asarray(shared + ((0.35 * local * reach[:, None] ** 3) ** 2)[..., None] * is_same)
