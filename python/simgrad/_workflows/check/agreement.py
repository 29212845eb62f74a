"""A gradient against central differences of the exact model's mean, along a few directions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.statistics import Interval, finite_interval
from simgrad._protocol.modes import Mode
from simgrad._workflows.check.probe import Probe

Verdict = Literal["agrees", "disagrees", "unclear"]

_TOLERANCE = 0.25
# A direction that is flatter than this share of the steepest is judged as if it were that steep.
_FLAT_SHARE = 0.2
_RUNS_PER_STEP = 10


@dataclass(frozen=True, eq=False)
class Direction:
    """`slopes` has each seed's finite difference. `bend` is the bias that curvature gives it."""

    name: str
    vector: Floats
    slopes: Floats
    bend: float


@dataclass(frozen=True)
class Slope:
    """A directional derivative of the objective, per unit of scale, with 95% intervals."""

    direction: str
    gradient: Interval
    differences: Interval
    verdict: Verdict


@dataclass(frozen=True)
class Agreement:
    """One mode's gradient. A simulation without modes has one such, with no `mode`.

    `error_percent` is the expected error of a mean over 10 runs, from bias and noise together.
    """

    mode: Mode | None
    verdict: Verdict
    error_percent: float
    slopes: tuple[Slope, ...]


def measure(probe: Probe, name: str, vector: Floats) -> Direction:
    whole = probe.differences(vector)[0]
    half, vector = probe.differences(vector, 0.5)
    change = finite_interval(whole - half)
    return Direction(name, vector, half, float(np.nan_to_num(_distance_from_zero(change))))


def agreement(mode: Mode | None, gradients: Floats, directions: Sequence[Direction]) -> Agreement:
    truths = [finite_interval(direction.slopes) for direction in directions]
    steepest = max(abs(truth.mean) for truth in truths)
    slopes, squared_error = [], 0.0
    for direction, truth in zip(directions, truths, strict=True):
        along = gradients @ direction.vector
        miss = finite_interval(along - direction.slopes)
        allowed = _TOLERANCE * max(abs(truth.mean), _FLAT_SHARE * steepest)
        verdict: Verdict = "unclear"
        if _distance_from_zero(miss) > allowed + direction.bend:
            verdict = "disagrees"
        # Halving the step leaves a third of the bend, if the objective is smooth.
        elif (
            abs(miss.mean) <= allowed + direction.bend / 3 and miss.high - miss.mean <= 2 * allowed
        ):
            verdict = "agrees"
        slopes.append(Slope(direction.name, finite_interval(along), truth, verdict))
        finite = along[~np.isnan(along)]
        with np.errstate(over="ignore"):
            squared_error += (
                np.square(miss.mean) + (finite.var() if len(finite) else 0) / _RUNS_PER_STEP
            )
    leading = max(slopes, key=lambda slope: abs(slope.differences.mean))
    wrong = any(slope.verdict == "disagrees" for slope in slopes)
    size = np.linalg.norm([truth.mean for truth in truths])
    error = np.sqrt(squared_error) / size if size else np.inf if squared_error else 0.0
    return Agreement(
        mode, "disagrees" if wrong else leading.verdict, 100 * float(error), tuple(slopes)
    )


def _distance_from_zero(interval: Interval) -> float:
    return max(interval.low, -interval.high, 0.0)
