"""Means over replications, and how sure they are."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from simgrad._simulation import Floats


def standard_error(samples: Floats) -> Floats:
    """Of the mean over the first axis. One sample has none, which is NaN."""
    if len(samples) < 2:
        return np.full(samples.shape[1:], math.nan)
    return np.asarray(samples.std(axis=0, ddof=1) / math.sqrt(len(samples)))


@dataclass(frozen=True)
class Interval:
    """A mean and its 95% confidence interval."""

    mean: float
    low: float
    high: float


def interval(samples: ArrayLike) -> Interval:
    from scipy.special import stdtrit  # Slow to import, and most commands never need it.

    values = np.asarray(samples, dtype=float)
    mean = float(values.mean())
    half = float(stdtrit(len(values) - 1, 0.975) * standard_error(values))
    return Interval(mean, mean - half, mean + half)
