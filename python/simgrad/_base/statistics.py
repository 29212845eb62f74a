"""Means over replications, and how sure they are."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError

# A 95% interval reaches this many standard errors to each side.
NORMAL_QUANTILE = 1.96

_BISECTIONS = 14


def standard_error(samples: Floats) -> Floats:
    """Return that of the mean over the first axis. It is NaN for a single sample."""
    if len(samples) < 2:
        return np.full(samples.shape[1:], math.nan)
    return np.asarray(samples.std(axis=0, ddof=1) / math.sqrt(len(samples)))


def finite_mean(samples: Floats) -> float:
    """Return the mean of the runs that did not fail."""
    finite = samples[np.isfinite(samples)]
    return float(finite.mean()) if len(finite) else math.nan


def finite_stderr(samples: Floats) -> float:
    return float(standard_error(samples[np.isfinite(samples)]))


class Moments:
    """Each column's mean and central moments, from sums of powers. Failed runs are left out."""

    def __init__(self) -> None:
        self._sums, self._origin = np.zeros((5, 1)), np.full(1, np.nan)

    def add(self, samples: Floats) -> None:
        is_known = np.isfinite(samples)
        if not self.count.any():
            first = samples[is_known.argmax(axis=0), range(samples.shape[1])]
            self._origin = np.where(np.isfinite(first), first, 0.0)
        offsets = np.where(is_known, samples - self._origin, 0.0)
        with np.errstate(over="ignore"):
            powers = [is_known, offsets, offsets**2, offsets**3, offsets**4]
        self._sums = self._sums + np.sum(powers, axis=1)

    @property
    def count(self) -> Floats:
        return np.asarray(self._sums[0])

    @property
    def mean(self) -> Floats:
        return np.asarray(self._origin + self._sums[1] / np.maximum(self.count, 1))

    def spread(self) -> tuple[Floats, Floats]:
        """Return the variance, and the square of a typical deviation among those that make it."""
        _, a, b, c, d = self._sums / np.maximum(self.count, 1)
        with np.errstate(all="ignore"):
            second, fourth = np.maximum(b - a**2, 0), d - 4 * a * c + 6 * a**2 * b - 3 * a**4
            jump = np.where(second > 0, np.fmax(fourth / second, second), 0.0)
        return second * self.count / np.maximum(self.count - 1, 1), np.where(jump < np.inf, jump, b)


def plus_minus(value: float, error: float) -> str:
    """Show the error with two digits, and the value with as many places."""
    if not 1e-6 * abs(value) < error < 1e12 or error < 1e-9:
        return f"{value:.6g} ± {error:.2g}"
    places = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:,.{places}f} ± {error:,.{places}f}"


@dataclass(frozen=True)
class Interval:
    """A mean and its confidence interval.

    Attributes:
        mean: The mean of the samples.
        low: The interval's lower end.
        high: Its upper end.
    """

    mean: float
    low: float
    high: float

    def __str__(self) -> str:
        if abs(self.high + self.low - 2 * self.mean) > 0.02 * (self.high - self.low) > 0:
            return f"{self.mean:.4g} ({self.low:.4g} to {self.high:.4g})"
        return plus_minus(self.mean, self.high - self.mean)


def half_width(stderr: ArrayLike, count: int, level: float = 0.95) -> Floats:
    """Return that of Student's confidence interval, for a mean of `count` samples."""
    from scipy.special import stdtrit  # It is slow to import, and most commands never need it.

    return np.asarray(stdtrit(count - 1, (1 + level) / 2) * np.asarray(stderr))


def interval(samples: ArrayLike) -> Interval:
    """Return the mean with its 95% confidence interval."""
    values = np.asarray(samples, dtype=float)
    mean, half = float(values.mean()), float(half_width(standard_error(values), len(values)))
    return Interval(mean, mean - half, mean + half)


def finite_interval(samples: Floats) -> Interval:
    finite = samples[np.isfinite(samples)]
    if len(finite) < 2:
        return Interval(math.nan, math.nan, math.nan)
    with np.errstate(over="ignore", invalid="ignore"):  # An exploding gradient has no variance.
        return interval(finite)


def mixture_error(weights: Floats, offsets: Floats, variances: Floats) -> Floats:
    """Return the standard error whose usual 95% interval holds that share of a mixture.

    Each row is one normal distribution, whose mean is `offsets` from the estimate.
    """
    from scipy.special import ndtr

    spreads = np.sqrt(variances)
    low, high = spreads.min(axis=0), 5 * np.sqrt((weights * (variances + offsets**2)).sum(axis=0))
    for _ in range(_BISECTIONS):
        reach = np.sqrt(low * high)
        outside = ndtr((offsets - reach) / spreads) + ndtr((-offsets - reach) / spreads)
        is_short = (weights * outside).sum(axis=0) > 0.05
        low, high = np.where(is_short, reach, low), np.where(is_short, high, reach)
    return np.asarray(high / NORMAL_QUANTILE)


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, not {level}.")
