"""Means over replications, and how sure they are."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError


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


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, not {level}.")
