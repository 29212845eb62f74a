"""How far one way of taking the gradient is from a measured gradient of the exact model."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._protocol.estimator import Report
from simgrad._protocol.modes import Mode

Verdict = Literal["agrees", "disagrees", "unclear"]

TOLERANCE = 0.25


class Reference(NamedTuple):
    """`error` is relative, and `runs` is what it took."""

    grad: Floats
    stderr: Floats
    error: float
    runs: int


@dataclass(frozen=True)
class Agreement:
    """One way of taking the gradient. A simulation without modes has no `mode`.

    `gradient` is the value of that argument which asks for it, or None for the problem's own.
    `error_percent` is the expected error over the check's replications, from bias and noise.
    """

    mode: Mode | None
    gradient: str | None
    estimator: str
    verdict: Verdict
    error_percent: float


def judged(found: Report, reference: Reference, is_unbiased: bool) -> tuple[Verdict, float]:
    """Return the verdict and the relative error.

    An estimate that `is_unbiased` is taken at its word, unless the reference refutes it. Any other
    can only be shown to be as good as the reference is.
    """
    if not np.isfinite(found.grad).all():
        return "disagrees", math.inf
    length, miss = (_length(own) for own in (reference.grad, found.grad - reference.grad))
    noises = np.hypot(found.stderr, reference.stderr)
    if not length or not math.isfinite(reference.error):
        return "unclear", math.inf
    # The length of a noise varies less, the more entries share in it.
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(noises / _length(noises)) ** 2
    chance = _length(noises) * math.sqrt(1 + 5 * math.sqrt(shares @ shares))
    error = math.hypot(miss / length, reference.error)
    if miss > math.hypot(TOLERANCE * length, chance):
        return "disagrees", error
    if is_unbiased:
        error = _length(found.stderr) / length if found.error is None else found.error
    else:
        error = max(error, _length(found.stderr) / length)
    return "agrees" if error <= TOLERANCE else "unclear", error


def _length(vector: Floats) -> float:
    """An exploding gradient's square would overflow."""
    return float(np.hypot.reduce(vector, initial=0.0))
