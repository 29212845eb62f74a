"""Puts parameters of unlike kinds on one scale, so that they can all be moved at once."""

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._gradients.response import Response
from simgrad._gradients.stencil import stencil

# A short step makes a response that levels off stand out from those that do not.
_STEP = 1 / 16
# A size is changed by this factor while its effect is so many times the usual one, or is none.
_FACTOR, _OUTLIER = 4.0, 5.0
# Few parameters show no usual effect through one seed's noise, and the pool scales each of them.
_FEW, _OUTLIER_OF_FEW = 4, 50.0
_ROUNDS = 12
# Beside a bound, a response often bends within the distance to it.
_MIN_SHARE_NEAR_BOUND = 1 / 64


def screened(response: Response, runs: int) -> Floats:
    """Return each entry's size. It takes at most that many runs, all on one seed."""
    x, end = response.x, response.runs + runs
    room = np.minimum(x - response.low, response.high - x)
    near = np.clip(2 * room, _MIN_SHARE_NEAR_BOUND * response.sizes, response.sizes)
    sizes = np.where((room > 0) & ~response.whole, near, response.sizes)
    counts = [parameter.start.size for parameter in response.simulation.parameters]
    blocks = np.repeat(np.arange(len(counts)), counts)
    suspects = np.unique(blocks[(sizes > 0) & ~response.whole])
    if len(suspects) < 2 or 2 * len(suspects) >= runs:
        return sizes

    seed = response.draw(1)
    signs = np.random.default_rng(response.seeds_of(seed)).choice([-1.0, 1.0], len(x))
    here, effects = response.at(x, seed), np.zeros(len(counts))
    factors, outlier = np.ones(len(counts)), _OUTLIER if len(suspects) > _FEW else _OUTLIER_OF_FEW
    for _ in range(_ROUNDS):
        if not len(suspects) or response.runs + 2 * len(suspects) > end:
            break
        for block in suspects:
            moves = _STEP * sizes * signs * (blocks == block)
            points = np.array(stencil(x, moves, response.low, response.high))
            change = np.abs(response.at(points, seed.repeat(2)) - here).max()
            effects[block] = np.nan_to_num(change, nan=np.inf) / np.sqrt(counts[block])
        seen = effects[(effects > 0) & np.isfinite(effects)]
        usual = np.quantile(seen, 0.5, method="lower") if len(seen) else np.inf
        # One that was too sensitive is shrunk until it is like the others.
        is_loud = (effects > np.where(factors < 1, 1, outlier) * usual) | np.isinf(effects)
        is_loud &= (len(seen) > 2) | np.isinf(effects)
        # Only a parameter at 0 has no size to go by.
        may_grow = (x == 0) & (_FACTOR * sizes <= response.high - response.low) & (sizes > 0)
        is_silent = (effects == 0) & (np.bincount(blocks, may_grow) > 0)
        factors = np.ones(len(counts))
        factors[suspects] = np.where(is_loud, 1 / _FACTOR, np.where(is_silent, _FACTOR, 1))[
            suspects
        ]
        sizes, suspects = sizes * factors[blocks], np.flatnonzero(factors != 1)
    return np.asarray(sizes)
