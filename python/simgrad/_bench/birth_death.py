"""A birth-death chain, whose probabilities are known exactly."""

import numpy as np

import simgrad as sg
from simgrad._base.arrays import Floats

_BIRTH, _DEATH = 0.3, 0.45


class BirthDeath(sg.Model):
    """In a step, one may be born or one may die, unless there are none."""

    steps = 100

    def start(self, rng: sg.Random) -> sg.State:
        return sg.State(count=0.0)

    def step(self, s: sg.State, t: sg.Array, rng: sg.Random) -> sg.State:
        u = rng.uniform(size=())
        change = sg.where(u < _BIRTH, 1, 0) - sg.where(u > 1 - _DEATH, 1, 0)
        return sg.State(count=sg.maximum(s.count + change, 0))


def tail_probabilities(steps: int) -> Floats:
    """Return the probability of at least each count after these steps."""
    moves = _BIRTH * np.eye(steps + 1, k=1) + _DEATH * np.eye(steps + 1, k=-1)
    moves += np.diag(1 - moves.sum(axis=1))
    return np.cumsum(np.linalg.matrix_power(moves, steps)[0, ::-1])[::-1]
