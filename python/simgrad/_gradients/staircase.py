"""Tells whether a model rounds some of its real parameters to whole numbers.

The derivative of such a model leaves out all that the rounded value does. What a user wants is the
difference between neighbours, as for a parameter that is declared whole.
"""

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._gradients.response import Numbers, Response

# Rounding, in any direction, changes a value only between the second and third or the last two.
_FRACTIONS = np.array([0.02, 0.48, 0.52, 0.98, 1.02])
_GAP_PER_HALF = 0.04 / 0.46
_SEEDS_FOR_EACH_PROOF, _SEEDS_THAT_PROVE = 6, 2
# These are shares of the rise along half of a sloping tread: what counts as straight, and as even.
_STRAIGHT, _EVEN = 0.03, 1e-3

MIN_RUNS_TO_TELL = _SEEDS_THAT_PROVE * len(_FRACTIONS)


def is_staircase(response: Response, entries: Numbers, runs: int, varies: bool = False) -> bool:
    """It is one if the response jumps at whole or half numbers, and nowhere between them.

    Its treads slope if a value also acts as it is, as a number of places does that has a price.
    A seed with a slope and no jump settles the matter, unless the response `varies` between seeds.
    """
    low, high = response.low[entries], response.high[entries]
    cell = np.minimum(np.floor(response.x[entries]), np.floor(high - _FRACTIONS[-1]))
    if np.any(cell < low):
        return False
    points = np.tile(response.x, (len(_FRACTIONS), 1))
    # The second proof comes from the next cell, or a wider tread could give both.
    cells, proofs = (cell, np.where(cell - 1 >= low, cell - 1, np.minimum(cell + 1, high - 2))), 0
    end, seeds = response.runs + runs, _SEEDS_FOR_EACH_PROOF
    while seeds and response.runs + len(points) <= end:
        points[:, entries] = np.maximum(cells[proofs], low) + _FRACTIONS[:, None]
        values = response.at(points, (number := response.draw(1)).repeat(len(points)))
        rises, seeds = np.diff(values, axis=0), seeds - 1
        uneven, larger = np.abs(rises[0] - rises[2]), np.abs(rises[::2]).max(axis=0)
        jumps = np.abs(rises[1::2] - _GAP_PER_HALF * rises[2])
        has_jump = np.any(jumps > 2 * _GAP_PER_HALF * uneven + _STRAIGHT * larger)
        is_even = np.all(uneven <= (0.5 if has_jump else _EVEN) * larger)
        if not is_even or (larger.any() and not (has_jump or varies)):
            return False
        if has_jump:
            if larger.any() and not _are_straight(response, points, values, number, end):
                return False
            if (proofs := proofs + 1) == _SEEDS_THAT_PROVE:
                return True
            seeds = _SEEDS_FOR_EACH_PROOF
    return False


def _are_straight(
    response: Response, points: Floats, values: Floats, number: Numbers, end: int
) -> bool:
    """A rough response may look like sloping stairs, but not in the middles of their halves."""
    if response.runs + 2 > end:
        return False
    middles = response.at((points[:-1:2] + points[1::2]) / 2, number.repeat(2))
    starts, ends = values[:-1:2], values[1::2]
    return bool(np.all(np.abs(middles - (starts + ends) / 2) <= _STRAIGHT * np.abs(ends - starts)))
