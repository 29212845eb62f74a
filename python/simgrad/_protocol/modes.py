"""How a run takes its decisions."""

import math
from dataclasses import dataclass
from typing import Literal

from simgrad._base.errors import InputError


@dataclass(frozen=True)
class Mode:
    """How a run takes its decisions: `exact`, `smooth(...)` or `straight_through(...)`.

    Attributes:
        name: Which of the three it is.
        slope: The steepness of the logistic that weighs a decision.
        threshold: The weight below which a smooth run skips a side.
    """

    name: Literal["exact", "smooth", "straight_through"]
    slope: float = math.inf
    threshold: float = 0.0

    def __str__(self) -> str:
        if self.name == "exact":
            return self.name
        threshold = f", threshold={self.threshold:g}" if self.threshold else ""
        return f"{self.name}(slope={self.slope:g}{threshold})"


exact = Mode("exact")
"""Decisions are taken. A gradient is pathwise: it does not see a decision change."""


def smooth(slope: float = 32.0, threshold: float = 0.0) -> Mode:
    """Return the mode that weighs both sides of each decision by a logistic.

    Args:
        slope: Its steepness. A higher one is closer to the exact model, with a noisier gradient.
        threshold: A side that weighs less than this is skipped.
    """
    if not 0 <= threshold <= 0.5:
        raise InputError(f"threshold must be from 0 to 0.5, not {threshold}.")
    return Mode("smooth", _checked_slope(slope), float(threshold))


def straight_through(slope: float = 32.0) -> Mode:
    """Return the mode that takes decisions going forward, and weighs them going back.

    Args:
        slope: The steepness of the logistic that weighs them.
    """
    return Mode("straight_through", _checked_slope(slope))


def _checked_slope(slope: float) -> float:
    if not 0 < slope < math.inf:
        raise InputError(f"slope must be a positive, finite number, not {slope}.")
    return float(slope)
