"""Looks for a jump in functions of one number, by bisection.

With derivatives, a jump is what the trapezoid rule leaves unexplained. That finds any number of
jumps, as long as they add up to more than the rule's own error.

From values alone, it finds far smaller jumps that are not too close together. A divided difference
of order m is blind to polynomials of a lower degree. Scaled so that it gives 1 for a unit step
between two neighbouring points, it estimates the jump between them (polynomial annihilation). Each
run of m + 1 points around the interval gives one such estimate. Across a jump they agree. At a
kink, or where the function is smooth, they differ in sign, and shrink with the interval. So the
search halves the interval that is roughest for its width, first of all one whose estimates agree,
until it is too short for any rise to be followed by a difference.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simgrad._base.arrays import Floats

MIN_POINTS = 9

# A low order keeps a kink's effect near it, and a high one sees a small jump on a curved trend.
_ORDERS = (3, 6)
# Roughness over this power of the width falls at a kink, and grows with jumps of any density.
_POWER = 0.75
_AGREEMENT_WEIGHT = 30
_GROWTH = 2
_STEEPEST_KINK = 8
# It gives up after this many halvings that lead nowhere, since roughness last grew by the margin.
_PATIENCE = 2
_THOROUGH_PATIENCE = 7
_MARGIN = 1.2
_MAX_HALVINGS = 60
# Even halves could keep in step with a staircase.
_SPLIT = 0.47
# These are shares of a function's size, and of its range on the segment.
_ROUNDING = 1e-13
_NEGLIGIBLE = 1e-7
# Past this width, in units of the parameters' sizes, a bend could hide a jump from the derivatives.
_SHORT = 0.07
_HALVINGS_OF_A_JUMP = 8
_HASTY_HALVINGS_OF_A_JUMP = 2

Slopes = Callable[[float], tuple[Floats, Floats] | None]
"""Gives the values and the derivatives at a point from 0 to 1, or None if it cannot."""

Values = Callable[[Floats], Floats | None]
"""Gives a row of all functions' values for each point from 0 to 1, or None if it cannot."""


class Jump(NamedTuple):
    """The functions in `columns` change by `sizes` between two points."""

    columns: NDArray[np.bool_]
    begin: float
    end: float
    sizes: Floats


def jump_by_slopes(
    at: Slopes,
    length: float,
    is_spent: Callable[[], bool],
    rounding: float = 1e-12,
    size: float = 0.0,
) -> tuple[float, float] | None:
    """Return the two sides of a jump on a segment of that `length`.

    A value is off by up to `rounding` times the sum of `size` and its own size.
    What the derivatives leave unexplained shrinks with a kink's interval, grows at a pole, and
    stays the same across a jump. In haste it is enough that it keeps about half, as with many
    jumps: differences are right for a kink too.
    """

    def misses(begin: float, end: float) -> tuple[float, bool]:
        """Return how far the trapezoid rule misses, and whether a kink alone may be the cause."""
        a, b = at(begin), at(end)
        if a is None or b is None or a[0].shape != b[0].shape:
            return 0.0, True
        first, last, width = a[1], b[1], end - begin
        miss = np.abs(b[0] - a[0] - width * (first + last) / 2)
        noise = rounding * (np.abs(a[0]) + size) + 1e-8 * (np.abs(first) + np.abs(last)) / length
        miss = np.where(miss > noise, miss, 0.0)
        bend = width * np.abs(last - first) / 2
        return float(miss.max(initial=0.0)), not np.any(miss > bend + noise)

    begin, end = 0.0, 1.0
    for _ in range(3):  # The model may fail at an end, which is far from the point of interest.
        third = (end - begin) / 3
        begin, end = begin + third * (at(begin) is None), end - third * (at(end) is None)
    miss, is_bend = misses(begin, end)
    unchanged = halved = 0
    for _ in range(_MAX_HALVINGS):
        if not miss or (is_bend and (end - begin) * length <= _SHORT):
            break
        middle, before = (begin + end) / 2, miss
        (miss, is_bend), begin, end = max(
            (misses(*half), *half) for half in ((begin, middle), (middle, end))
        )
        unchanged = unchanged + 1 if abs(miss - before) < 0.15 * before and not is_bend else 0
        halved = halved + 1 if miss > 0.45 * before and not is_bend else 0
        if unchanged == _HALVINGS_OF_A_JUMP or (halved >= _HASTY_HALVINGS_OF_A_JUMP and is_spent()):
            return begin, end
    return None


def grid(count: int) -> Floats:
    """Return even points, with short intervals at the ends, as those cannot be judged."""
    inner = count - 3
    return np.concatenate([[0.0], (np.arange(inner + 1) + 0.125) / (inner + 0.25), [1.0]])


def jumps_by_values(
    values_at: Values, points: Floats, values: Floats, shortest: float, is_thorough: bool
) -> Iterator[Jump]:
    """Yield jumps, each in functions that have had none yet.

    It starts from the `values` at the `points`. A rise within `shortest` counts as a jump. If it
    `is_thorough`, it also follows intervals that are merely rough, which finds chaos, and jumps too
    dense for the points to tell apart.
    """
    ranges, variation = np.ptp(values, axis=0), _variation(values)
    is_open = ranges > _ROUNDING * np.abs(values).max(axis=0)
    units, is_rough = np.where(is_open, ranges, 1.0), np.zeros_like(is_open)
    usual, record, failures, place, expected = None, 0.0, 0, 1, 0.0
    for _ in range(_MAX_HALVINGS):
        widths = np.diff(points)[:, None]
        agreed, rough, is_sharp = _estimates(points, values / units)
        agreed, rough = (own * is_open / widths**_POWER for own in (agreed, rough))
        if usual is None:
            usual = _GROWTH * np.maximum(rough.max(axis=0), _NEGLIGIBLE / widths.max() ** _POWER)
        is_rough, is_short = rough > usual, widths <= shortest
        # Two kinks may look like a jump, but not through a few more halvings.
        is_done = np.where(is_sharp, widths <= shortest / 8, is_short)
        is_noise = is_rough & (rough > _STEEPEST_KINK * widths ** (1 - _POWER))
        found = is_done & (is_sharp | (is_noise & is_thorough))
        for i in np.flatnonzero(found.any(axis=1)):
            if (columns := found[i] & is_open).any():
                is_open, record = is_open & ~columns, 0.0
                yield Jump(columns, points[i], points[i + 1], values[i + 1] - values[i])
        urgency = (_AGREEMENT_WEIGHT * agreed + rough * is_thorough) * is_open * ~is_done
        urgency, roughest = urgency.max(axis=1), (rough * is_open).max()
        failures += urgency[place - 1 : place + 1].max() < expected
        if roughest > record:
            record, failures = _MARGIN * roughest, 0
        if not urgency.any() or failures >= (_THOROUGH_PATIENCE if is_thorough else _PATIENCE):
            break
        place, expected = int(urgency.argmax()) + 1, urgency.max()
        middle = np.array([_SPLIT * points[place - 1] + (1 - _SPLIT) * points[place]])
        if (row := values_at(middle)) is None:
            return
        points = np.concatenate([points[:place], middle, points[place:]])
        values = np.concatenate([values[:place], row, values[place:]])
    # A steep rise is rough too, but more points do not make its path longer.
    is_chaotic = is_open & is_rough.any(axis=0) & (_variation(values) > 2 * variation)
    if is_thorough and is_chaotic.any():
        yield Jump(is_chaotic, 0.0, 1.0, values[-1] - values[0])


def _variation(values: Floats) -> Floats:
    return np.asarray(np.abs(np.diff(values, axis=0)).sum(axis=0))


def _estimates(points: Floats, values: Floats) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Return, by interval and function, the jump that all estimates agree on, the least of their
    sizes, and whether they are nearly equal."""
    shape = (len(points) - 1, values.shape[1])
    agreed, rough, is_sharp = np.zeros(shape), np.full(shape, np.inf), np.zeros(shape, bool)
    rounding = _ROUNDING * np.abs(values).max(axis=0)
    for order in _ORDERS:
        members, weights, runs, scales = _stencils(points.tobytes(), order)
        differences = np.einsum("rp,rpf->rf", weights, values[members])
        noise = np.abs(weights).sum(axis=1)[:, None] * rounding
        differences = np.copysign(np.maximum(np.abs(differences) - noise, 0.0), differences)
        jumps = differences[runs] * scales[..., None]
        low, high = jumps.min(axis=0), jumps.max(axis=0)
        common = np.maximum(np.maximum(low, -high), 0.0)
        agreed, rough = np.maximum(agreed, common), np.minimum(rough, np.abs(jumps).min(axis=0))
        is_sharp |= (common > _NEGLIGIBLE) & (high - low < common / 4)
    for own in (agreed, rough):
        own[own < _NEGLIGIBLE] = 0.0
    # An interval at an end has one estimate, which agrees with itself.
    agreed[[0, -1]] = rough[[0, -1]] = is_sharp[[0, -1]] = 0
    return agreed, rough, is_sharp


@functools.lru_cache(64)
def _stencils(
    packed: bytes, order: int
) -> tuple[NDArray[np.intp], Floats, NDArray[np.intp], Floats]:
    """Return each run's points and their weights in its divided difference. Then, for each of an
    interval's estimates, return the run and the factor that make it."""
    points = np.frombuffer(packed)
    members = np.arange(len(points) - order)[:, None] + np.arange(order + 1)
    gaps = points[members][:, :, None] - points[members][:, None, :] + np.eye(order + 1)
    weights = 1 / gaps.prod(axis=2)
    intervals = np.arange(len(points) - 1)
    runs = np.clip(intervals - np.arange(order)[:, None], 0, len(members) - 1)
    steps = (weights[runs] * (members[runs] > intervals[:, None])).sum(axis=2)
    return members, weights, runs, 1 / steps
