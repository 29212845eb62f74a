"""Tells whether a model rounds some of its real parameters to whole numbers.

The derivative of such a model is zero wherever it exists. What a user wants is the difference
between neighbours, as for a parameter that is declared whole.
"""

import numpy as np

from simgrad._gradients.response import Numbers, Response

# Rounding, in any direction, changes a value only between the second and third or the last two.
_FRACTIONS = np.array([0.02, 0.48, 0.52, 0.98, 1.02])
_MAX_SEEDS = 6
_SEEDS_THAT_PROVE = 2

MIN_RUNS_TO_TELL = _SEEDS_THAT_PROVE * len(_FRACTIONS)


def is_staircase(response: Response, entries: Numbers, runs: int) -> bool:
    """It is one if the response changes at whole or half numbers, and nowhere between them."""
    low, high = response.low[entries], response.high[entries]
    cell = np.minimum(np.floor(response.x[entries]), np.floor(high - _FRACTIONS[-1]))
    if np.any(cell < low):
        return False
    points = np.tile(response.x, (len(_FRACTIONS), 1))
    points[:, entries] = cell + _FRACTIONS[:, None]
    proofs = 0
    for _ in range(min(_MAX_SEEDS, runs // len(points))):
        values = response.at(points, response.draw(1).repeat(len(points)))
        changes = np.diff(values, axis=0).any(axis=(1, 2))
        if changes[::2].any():
            return False
        if (proofs := proofs + changes.any()) == _SEEDS_THAT_PROVE:
            return True
    return False
