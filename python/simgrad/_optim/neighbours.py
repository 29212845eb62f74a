"""A local search over whole numbers on fixed seeds, with which a solver finishes."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._optim.search import Search
from simgrad._protocol.simulation import scalar_output

_MAX_FOR_SWAPS = 12


def best_neighbour(search: Search, x: Floats) -> Floats:
    """Move whole entries by one at a time, for as long as that helps. Each run is an iteration."""
    merit = _merit(search, x)
    while True:
        before = merit
        for move in _moves(search):
            while search.feasible.contains(x + move):
                found = _merit(search, x + move)
                if is_better := found < merit:
                    x, merit = x + move, found
                search.advance(x, merit[1])
                if not is_better:
                    break
        if merit == before:
            return x


def _moves(search: Search) -> Iterator[Floats]:
    """Under a constraint, one entry may be able to grow only if another shrinks."""
    places, count = np.flatnonzero(search.feasible.grain), len(search.start)
    for place, sign in itertools.product(places, (1.0, -1.0)):
        yield sign * (np.arange(count) == place)
    if search.trials.problem.constraints and len(places) <= _MAX_FOR_SWAPS:
        for up, down in itertools.permutations(places, 2):
            yield 1.0 * (np.arange(count) == up) - (np.arange(count) == down)


def _merit(search: Search, x: Floats) -> tuple[float, float]:
    """Return by how much the point misses the constraints on outputs, and then its loss."""
    trials, seeds = search.trials, search.seeds(0)
    trials.spend(len(seeds))
    outputs = trials.exact_outputs(x, seeds)
    levels = [
        (c, scalar_output(outputs, c.output).mean()) for c in trials.problem.output_constraints
    ]
    miss = float(sum(np.max([level - c.high, c.low - level, 0.0]) for c, level in levels))
    loss = trials.sign * float(scalar_output(outputs, trials.problem.objective).mean())
    return (miss, loss) if math.isfinite(miss + loss) else (math.inf, math.inf)
