"""Tells whether a model rounds some of its real parameters, to whole numbers or to other treads.

The derivative of such a model is zero wherever it exists. What a user wants is the difference
between neighbours, as for a parameter that is declared whole.
"""

import math
from typing import NamedTuple

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._gradients.response import Numbers, Response

# Rounding, in any direction, changes a value only between the second and third or the last two.
_FRACTIONS = np.array([0.02, 0.48, 0.52, 0.98, 1.02])
_MAX_SEEDS = 6
_SEEDS_THAT_PROVE = 2
# The middle of a sloping tread lies on its chord, up to this share of its rise.
_STRAIGHT = 0.03

_GROWTH, _MAX_STRIDES, _BISECTIONS = 4.0, 6, 9
_ALONG_A_TREAD, _PAST_AN_EDGE = np.array([0.05, 0.9, 1.1]), np.array([0.01, 0.011, 0.02, 0.021])
_SHRINKING, _MAX_SHRINKS = 16.0, 3
_PARTS, _MAX_LEVELS, _CLEARLY_LESS = 8, 3, 0.5

MIN_RUNS_TO_TELL = _SEEDS_THAT_PROVE * len(_FRACTIONS)
MAX_RUNS_FOR_A_TREAD = 1 + 2 * (_MAX_STRIDES + _BISECTIONS + 2 + len(_ALONG_A_TREAD))
MAX_RUNS_FOR_A_FLAT_STEP = 2 * _MAX_SHRINKS


def is_staircase(response: Response, entries: Numbers, runs: int) -> bool:
    """It is one if the response jumps at whole or half numbers, and nowhere between them."""
    low, high = response.low[entries], response.high[entries]
    cell = np.minimum(np.floor(response.x[entries]), np.floor(high - _FRACTIONS[-1]))
    if np.any(cell < low):
        return False
    points = np.tile(response.x, (len(_FRACTIONS), 1))
    # The second proof comes from the next cell, or a wider tread could give both.
    cells, proofs = (cell, np.where(cell - 1 >= low, cell - 1, np.minimum(cell + 1, high - 2))), 0
    end = response.runs + runs
    for _ in range(_MAX_SEEDS):
        if response.runs + len(points) > end:
            break
        points[:, entries] = np.maximum(cells[proofs], low) + _FRACTIONS[:, None]
        values = response.at(points, (number := response.draw(1)).repeat(len(points)))
        rises = np.diff(values, axis=0)
        if rises[::2].any():
            if not _may_be_sloping_stairs(rises) or response.runs + 2 > end:
                return False
            middles = response.at((points[:-1:2] + points[1::2]) / 2, number.repeat(2))
            bends = np.abs(middles - values[:-1:2] - rises[::2] / 2)
            if np.any(bends > _STRAIGHT * np.abs(rises[::2])):
                return False
        if (proofs := proofs + bool(rises.any())) == _SEEDS_THAT_PROVE:
            return True
    return False


def _may_be_sloping_stairs(rises: Floats) -> bool:
    """A value may act both rounded and as it is, as a number of places does that has a price.

    The two halves of a cell then rise alike, and the narrow gaps at their ends far more steeply.
    """
    first, second = rises[::2]
    larger = np.maximum(np.abs(first), np.abs(second))
    are_alike = np.all(np.abs(first - second) <= larger / 2)
    return bool(are_alike and np.any(np.abs(rises[1::2]) > larger / 2))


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


def flat_step(response: Response, entry: int, shortest: float) -> float | None:
    """Return a step below `shortest` over which the response does not change, if there is one."""
    x, (number,) = float(response.x[entry]), response.draw(1)

    def is_flat(step: float) -> bool:
        return bool(np.equal(*_at(response, entry, x + np.array([-step, step]), number)).all())

    steps = shortest / _SHRINKING ** np.arange(1.0, _MAX_SHRINKS + 1)
    return next(filter(is_flat, steps[:-1]), steps[-1]) if is_flat(steps[-1]) else None


def stride_over_treads(response: Response, entry: int, flat: float, end: int) -> Stride | None:
    """Return where to take the difference, if all seeds share the tread on which the point lies.

    The response is known to be flat within that step. It needs `MAX_RUNS_FOR_A_TREAD`, and
    takes more for uneven treads, up to a count of `end`.
    """
    x, (first, second) = float(response.x[entry]), response.draw(2)

    def at(place: float, number: int = first) -> Floats:
        return _at(response, entry, place, number)

    here, edges, insides, error = at(x), [], [], 0.0
    for side in (flat, -flat):
        reaches = (side * _GROWTH**count for count in range(1, _MAX_STRIDES + 1))
        if (far := next((own for own in reaches if np.any(at(x + own) != here)), None)) is None:
            return None
        near = far / _GROWTH
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            near, far = (near, middle) if np.any(at(x + middle) != here) else (middle, far)
        # Another seed does not meet a jump at a random place, or meets others on the way there.
        insides.append(inside := at(x + near, second))
        if np.all(inside == at(x + far, second)) or np.any(inside != insides[0]):
            return None
        edges.append(x + (near + far) / 2)
        error = math.hypot(error, (far - near) / 3)
    width = edges[0] - edges[1]

    beyond = list(zip(edges, (width, -width), strict=True))

    def changes(edge: float, way: float, shares: Floats) -> list[bool]:
        values = _at(response, entry, edge + way * shares, first)
        return [bool(own.any()) for own in np.diff(values, axis=0)]

    def is_alike(edge: float, way: float) -> bool:
        within, after = changes(edge, way, _ALONG_A_TREAD)
        ends = response.low[entry] <= edge + way * _ALONG_A_TREAD[-1] <= response.high[entry]
        return not within and (after or not ends)

    if all(is_alike(*own) for own in beyond):
        return Stride(sum(edges) / 2, width, error / width)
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
        ends = np.clip([x - half, x + half], response.low[entry], response.high[entry])
        values = _at(response, entry, np.linspace(ends[0], ends[1], _PARTS + 1), number).mean(
            axis=1
        )
        rises = np.diff(values, axis=0)
        error = np.sqrt(_PARTS) * rises.std(axis=0, ddof=1) / np.ptp(ends)
        is_too_short = 2 * rises.any(axis=1).sum() <= _PARTS
        if found and (is_too_short or error.sum() > _CLEARLY_LESS * np.sum(found[-1].error)):
            break
        found.append(Stride(float(ends.mean()), float(np.ptp(ends)) / 2, error=error))
    return found[-1]
