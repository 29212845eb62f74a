"""Tells whether a model rounds some of its real parameters, to whole numbers or to other treads.

The derivative of such a model is zero wherever it exists. What a user wants is the difference
between neighbours, as for a parameter that is declared whole.
"""

import math

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._gradients.response import Numbers, Response

# Rounding, in any direction, changes a value only between the second and third or the last two.
_FRACTIONS = np.array([0.02, 0.48, 0.52, 0.98, 1.02])
_MAX_SEEDS = 6
_SEEDS_THAT_PROVE = 2

_GROWTH, _MAX_STRIDES, _BISECTIONS = 4.0, 6, 9

MIN_RUNS_TO_TELL = _SEEDS_THAT_PROVE * len(_FRACTIONS)
MAX_RUNS_FOR_A_TREAD = 3 + 2 * (_MAX_STRIDES + _BISECTIONS + 2)


def is_staircase(response: Response, entries: Numbers, runs: int) -> bool:
    """It is one if the response changes at whole or half numbers, and nowhere between them."""
    low, high = response.low[entries], response.high[entries]
    cell = np.minimum(np.floor(response.x[entries]), np.floor(high - _FRACTIONS[-1]))
    if np.any(cell < low):
        return False
    points = np.tile(response.x, (len(_FRACTIONS), 1))
    # The second proof comes from the next cell, or a wider tread could give both.
    cells, proofs = (cell, np.where(cell - 1 >= low, cell - 1, np.minimum(cell + 1, high - 2))), 0
    for _ in range(min(_MAX_SEEDS, runs // len(points))):
        points[:, entries] = np.maximum(cells[proofs], low) + _FRACTIONS[:, None]
        values = response.at(points, response.draw(1).repeat(len(points)))
        changes = np.asarray(np.diff(values, axis=0).any(axis=(1, 2)))
        if changes[::2].any():
            return False
        if (proofs := proofs + bool(changes.any())) == _SEEDS_THAT_PROVE:
            return True
    return False


def tread_around(response: Response, entry: int, flat: float) -> Floats | None:
    """Return the middle of the tread on which the point lies, its width, and the error of that,
    if all seeds share one.

    The response is known to be flat within that step. It takes at most `MAX_RUNS_FOR_A_TREAD`.
    """
    x, (first, second) = float(response.x[entry]), response.draw(2)

    def at(place: float, number: int = first) -> Floats:
        point = response.x.copy()
        point[entry] = np.clip(place, response.low[entry], response.high[entry])
        return response.at(point, np.array([number]))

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
    # Beyond a kink the response goes on changing.
    width = edges[0] - edges[1]
    is_flat = np.all(at(edges[0] + 0.1 * width) == at(edges[0] + 0.4 * width))
    return np.array([sum(edges) / 2, width, error]) if is_flat else None
