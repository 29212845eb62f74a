"""Exact answers for Markov chains."""

import numpy as np
from scipy import linalg

from simgrad._base.arrays import Floats


def occupancy(first: Floats, moves: Floats, steps: int) -> Floats:
    """Return the share of its first `steps` steps that a chain starts in each state."""
    total = np.zeros_like(first)
    for _ in range(steps):
        total, first = total + first, first @ moves
    return total / steps


def birth_death(
    first: Floats, births: Floats, deaths: Floats, rewards: Floats, time: float
) -> tuple[Floats, float]:
    """Return a birth-death process's distribution after `time`, and its expected reward till then.

    All three arrays hold a rate for each state. The reward is an extra column of the generator
    (Van Loan), so one matrix exponential gives both.
    """
    rates = np.diag(births[:-1], 1) + np.diag(deaths[1:], -1)
    generator = np.zeros((len(first) + 1, len(first) + 1))
    generator[:-1] = np.column_stack([rates - np.diag(rates.sum(1)), rewards])
    last = first @ linalg.expm(time * generator)[:-1]
    return last[:-1], float(last[-1])
