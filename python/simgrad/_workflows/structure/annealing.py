"""Simulated annealing from the tree's best designs. A tree seldom revisits its early decisions, and
makes its late ones at random; this changes any of them."""

import numpy as np
from numpy.random import Generator

from simgrad._optim.loop import Loop
from simgrad._workflows.structure.leaves import Leaves

# Shares of the spread of all values so far.
_FIRST_TEMPERATURE, _LAST_TEMPERATURE = 0.1, 0.0001
_SHARE_REPLACED = 8


def anneal(leaves: Leaves, count: int, random: Generator, loop: Loop, until: float) -> None:
    """Move `count` chains side by side, up to that share of the budget."""
    codes = leaves.best(count)[0]
    codes = codes[np.arange(count) % len(codes)]
    values, spread = leaves.values(codes), leaves.spread()
    for share in loop.stage("Annealing", until):
        temperature = spread * _FIRST_TEMPERATURE ** (1 - share) * _LAST_TEMPERATURE**share
        tried = leaves.problem.space.neighbours(codes, random)
        found = leaves.values(tried)
        moves = found <= values + temperature * random.exponential(size=count)
        codes[moves], values[moves] = tried[moves], found[moves]
        # Chains that lag give way to those ahead.
        order = np.argsort(values - temperature * random.gumbel(size=count))
        worst = order[::-1][: count // _SHARE_REPLACED]
        best = order[: len(worst)]
        codes[worst], values[worst] = codes[best], values[best]
        loop.advance(*leaves.incumbent)
