"""Finds jumps that all seeds share, as at the ticks of a clock or in a model with no draws.

No number of seeds smooths those, and the derivative between them leaves them out. So a difference
must reach from tread to tread, or over many treads if they are uneven.
"""

import math
from typing import NamedTuple

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._gradients.response import Response

_GROWTH, _MAX_STRIDES, _BISECTIONS = 4.0, 6, 9
_ALONG_A_TREAD, _PAST_AN_EDGE = np.array([0.05, 0.9, 1.1]), np.array([0.01, 0.011, 0.02, 0.021])
_SHRINKING, _MAX_SHRINKS = 16.0, 3
# A sloping tread keeps to its line within this share of its rise.
_STRAIGHT = 0.02
_PARTS, _MAX_LEVELS, _CLEARLY_LESS = 8, 3, 0.5
# Between a few wide, uneven jumps, a slope is the answer that a user wants.
_MIN_SLOPING_TREADS = 16

MAX_RUNS_FOR_A_TREAD = 1 + 2 * (_MAX_STRIDES + _BISECTIONS + 2 + len(_ALONG_A_TREAD))
RUNS_FOR_A_LINE = 2 * _MAX_SHRINKS


class Line(NamedTuple):
    """Within `reach` of the point, the response has this slope."""

    reach: float
    slope: Floats | float = 0.0


class Stride(NamedTuple):
    """A difference reaches `half` to each side of `middle`. The quotient then has these errors."""

    middle: float
    half: float
    relative_error: float = 0.0
    error: Floats | float = 0.0


def _at(response: Response, entry: int, places: Floats | float, number: int) -> Floats:
    points = np.tile(response.x, (np.size(places), 1))
    points[:, entry] = np.clip(places, response.low[entry], response.high[entry])
    return response.at(points, np.full(len(points), number))


def line_at_the_point(response: Response, entry: int, shortest: float) -> Line:
    """It looks at steps below `shortest`, on one seed."""
    x, (number,) = float(response.x[entry]), response.draw(1)
    steps = shortest / _SHRINKING ** np.arange(1.0, _MAX_SHRINKS + 1)
    ends = np.clip([x - steps, x + steps], response.low[entry], response.high[entry])
    below, above = (_at(response, entry, own, number) for own in ends)
    slopes = (above - below) / (ends[1] - ends[0])[:, None, None]
    agree = np.all(np.abs(slopes - slopes[-1]) <= _STRAIGHT / 2 * np.abs(slopes[-1]), axis=(1, 2))
    return Line(float(steps[np.argmax(agree)]), slopes[np.argmax(agree)])


def stride_over_treads(response: Response, entry: int, line: Line, end: int) -> Stride | None:
    """Return where to take the difference, if all seeds share the tread on which the point lies.

    It needs `MAX_RUNS_FOR_A_TREAD`, and takes more for uneven treads, up to a count of `end`.
    """
    x, (first, second) = float(response.x[entry]), response.draw(2)
    low, high, slope = response.low[entry], response.high[entry], np.abs(line.slope)

    def level(places: Floats | float, number: int = first) -> Floats:
        """Return the response less its line."""
        moves = np.reshape(np.clip(places, low, high) - x, (-1, 1, 1))
        return np.asarray(_at(response, entry, places, number) - line.slope * moves)

    def is_off(move: float, rise: Floats) -> bool:
        return not np.all(np.abs(rise) <= _STRAIGHT * slope * abs(move))

    here, edges, insides, error = level(x), [], [], 0.0
    for side in (line.reach, -line.reach):
        reaches = (side * _GROWTH**count for count in range(1, _MAX_STRIDES + 1))
        if (far := next((own for own in reaches if is_off(own, level(x + own) - here)), 0)) == 0:
            return None
        near = far / _GROWTH
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            near, far = (
                (near, middle) if is_off(middle, level(x + middle) - here) else (middle, far)
            )
        # Another seed does not meet a jump at a random place, or meets others on the way there.
        insides.append(inside := level(x + near, second))
        jump = level(x + far, second) - inside
        edges.append(x + (near + far) / 2)
        if not is_off(far / 2, jump) or is_off(2 * (edges[0] - edges[-1]), inside - insides[0]):
            return None
        error = math.hypot(error, (far - near) / 3)
    width = edges[0] - edges[1]
    beyond = list(zip(edges, (width, -width), strict=True))
    # The next tread may have another slope, which is no jump.
    least = np.where(slope > 0, np.abs(jump) / 4, 0.0)

    def changes(edge: float, way: float, shares: Floats) -> list[bool]:
        rises = np.abs(np.diff(level(edge + way * shares), axis=0))
        return [not np.all(own <= least) for own in rises]

    def is_alike(edge: float, way: float) -> bool:
        within, after = changes(edge, way, _ALONG_A_TREAD)
        return not within and (after or not low <= edge + way * _ALONG_A_TREAD[-1] <= high)

    if all(is_alike(*own) for own in beyond):
        by_slope = np.mean(slope, axis=0) if np.ndim(slope) else 0.0
        return Stride(sum(edges) / 2, width, error / width, by_slope * error / width)
    if np.any(slope) and _MIN_SLOPING_TREADS * width > response.sizes[entry]:
        return None
    if response.runs + 2 * len(_PAST_AN_EDGE) + _PARTS >= end:
        return None
    # Beyond a kink the response goes on changing.
    if any(all(changes(*own, _PAST_AN_EDGE)[::2]) for own in beyond):
        return None
    return _over_many_treads(response, entry, width, first, end)


def _over_many_treads(
    response: Response, entry: int, width: float, number: int, end: int
) -> Stride:
    """Jumps at odd places are noise that no seed averages away, but a longer step does.

    The scatter among the parts of a step gives its error. It also grows as the trend bends.
    """
    x, found = float(response.x[entry]), list[Stride]()
    for level in range(min(_MAX_LEVELS, (end - response.runs) // (_PARTS + 1))):
        half = max(float(response.sizes[entry]) / 2, 2 * width) / _GROWTH**level
        if found and 2 * half < _PARTS * width:
            break
        ends = np.clip([x - half, x + half], response.low[entry], response.high[entry])
        places = np.linspace(ends[0], ends[1], _PARTS + 1)
        rises = np.diff(_at(response, entry, places, number).mean(axis=1), axis=0)
        error = np.sqrt(_PARTS) * rises.std(axis=0, ddof=1) / np.ptp(ends)
        is_too_short = 2 * rises.any(axis=1).sum() <= _PARTS
        if found and (is_too_short or error.sum() > _CLEARLY_LESS * np.sum(found[-1].error)):
            break
        found.append(Stride(float(ends.mean()), float(np.ptp(ends)) / 2, error=error))
    return found[-1]
