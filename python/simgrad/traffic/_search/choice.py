"""Picks, for each signal, the plan that did best near it."""

import numpy as np
from numpy.typing import NDArray

from simgrad._base.arrays import Floats
from simgrad.traffic._city.rota import Rota

# Near a signal, a run counts in full up to this many times a good one.
_WORST = 1.3
_SHARE_OF_A_JAM = 0.03


def tamed(delays: Floats, ceiling: Floats | float) -> Floats:
    """With few seeds, a plan that is always worse would beat one that happened to jam once. So what
    is above the ceiling counts little. The validation has the seeds to weigh jams in full."""
    return np.asarray(delays - (1 - _SHARE_OF_A_JAM) * (delays - ceiling).clip(0))


def best_near_each(
    delays: Floats, influence: Floats, margin: float, demands: int = 1
) -> NDArray[np.intp]:
    """Return a plan for each signal: the first, unless another has less delay by that share.

    `delays` are by plan, seed and edge, and `influence` is by signal and edge. The seeds make whole
    rounds of the `demands`, each of which has its own ceiling: a heavy one is no jam.
    """
    near = Rota(demands).in_rounds(np.einsum("pre,se->prs", delays, influence), axis=1)
    losses = tamed(near, _WORST * np.quantile(near, 0.25, axis=(0, 1))).mean(axis=1).mean(axis=1)
    losses[0] *= 1 - margin
    return np.asarray(losses.argmin(axis=0))
