"""Means over replications, and how sure they are."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats


def standard_error(samples: Floats) -> Floats:
    """Of the mean over the first axis. One sample has none, which is NaN."""
    if len(samples) < 2:
        return np.full(samples.shape[1:], math.nan)
    return np.asarray(samples.std(axis=0, ddof=1) / math.sqrt(len(samples)))


def finite_mean(samples: Floats) -> float:
    """Of the runs that did not fail."""
    sound = samples[np.isfinite(samples)]
    return float(sound.mean()) if len(sound) else math.nan


def finite_stderr(samples: Floats) -> float:
    return float(standard_error(samples[np.isfinite(samples)]))


def plus_minus(value: float, error: float) -> str:
    """The error with two digits, and the value with as many places."""
    if not 1e-6 * abs(value) < error < 1e12 or error < 1e-9:
        return f"{value:.6g} ± {error:.2g}"
    places = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:,.{places}f} ± {error:,.{places}f}"


@dataclass(frozen=True)
class Interval:
    """A mean and its 95% confidence interval."""

    mean: float
    low: float
    high: float

    def __str__(self) -> str:
        if abs(self.high + self.low - 2 * self.mean) > 0.02 * (self.high - self.low) > 0:
            return f"{self.mean:.4g} ({self.low:.4g} to {self.high:.4g})"
        return plus_minus(self.mean, self.high - self.mean)


def interval(samples: ArrayLike) -> Interval:
    from scipy.special import stdtrit  # Slow to import, and most commands never need it.

    values = np.asarray(samples, dtype=float)
    mean = float(values.mean())
    half = float(stdtrit(len(values) - 1, 0.975) * standard_error(values))
    return Interval(mean, mean - half, mean + half)


def finite_interval(samples: Floats) -> Interval:
    sound = samples[np.isfinite(samples)]
    if len(sound) < 2:
        return Interval(math.nan, math.nan, math.nan)
    with np.errstate(over="ignore", invalid="ignore"):  # An exploding gradient has no variance.
        return interval(sound)
