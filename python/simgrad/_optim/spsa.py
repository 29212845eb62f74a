"""SPSA (Spall, "Multivariate Stochastic Approximation Using a Simultaneous Perturbation Gradient
Approximation"): a gradient from pairs of runs, in each of which every parameter is moved."""

import math
from abc import ABC, abstractmethod

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._optim.checkpoint import running_mean
from simgrad._optim.search import Search
from simgrad._optim.updates import cosine_decay

_PERTURBATION_DECAY = 0.101
_UNIT_SAMPLES = 20
_UNIT_MEMORY = 0.99


class Spsa(ABC):
    """A step follows the sum over pairs of `credit(L(a) - L(b)) * difference(a, b)`."""

    def step(self, x: Floats, share: float) -> tuple[Floats, float]:
        """Return the next point, and the mean loss around this one, at that share of the search."""
        points = self.pairs(x)
        losses = self.losses(points)
        totals = losses.sum(axis=1)
        if (finite := np.isfinite(totals)).all():
            credit = self.credit(losses[::2] - losses[1::2], share)
            gradient = (credit * self.difference(x, points[::2], points[1::2])).sum(axis=0)
            x = self.moved(x, gradient, share)
        elif finite.any():
            x = 0.5 * (x + points[finite.argmax()])
        return x, float(totals.mean())

    @abstractmethod
    def pairs(self, x: Floats) -> Floats:
        """Return feasible points as rows. Each two in turn are moved from `x` in opposite ways."""

    @abstractmethod
    def losses(self, points: Floats) -> Floats:
        """Return a row for each point, with the parts of its loss. A pair has common seeds."""

    @abstractmethod
    def credit(self, changes: Floats, share: float) -> Floats:
        """Return how much of each pair's change in the loss is put down to each parameter."""

    @abstractmethod
    def moved(self, x: Floats, gradient: Floats, share: float) -> Floats:
        """Return the feasible point after a step against the gradient."""

    def difference(self, x: Floats, first: Floats, second: Floats) -> Floats:
        """Return how far apart the points of each pair around `x` are."""
        return first - second


class _OnProblem(Spsa):
    """`step_size` is the size of the first perturbations, and about that of the first steps."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._size = search.settings.step_size / (search.state.iteration + 1) ** _PERTURBATION_DECAY

    def pairs(self, x: Floats) -> Floats:
        feasible, random = self._search.feasible, self._search.random()
        moves = feasible.spread(x, self._size) * random.choice([-1.0, 1.0], len(x))
        points = feasible.nearest(x + np.array([moves, -moves]))
        return feasible.nearest(feasible.dithered(points, random.random(len(x))))

    def losses(self, points: Floats) -> Floats:
        return self._search.trials.losses(points, self._search.seeds())[:, None]

    def credit(self, changes: Floats, share: float) -> Floats:
        """Return the step's length. The first derivatives give the objective's unit."""
        search, memory = self._search, self._search.memory
        derivative: Floats = changes / (2 * self._size)
        seen = memory.get("first_slopes", np.empty(0))
        if len(seen) < _UNIT_SAMPLES and derivative != 0:
            seen = memory["first_slopes"] = np.append(seen, derivative)
        # Each of many parameters gets mostly the others' noise, so it takes shorter steps.
        unit = math.sqrt(np.mean(seen**2)) if len(seen) else 1.0
        # It grows with the recent ones, so that a pole cannot throw the search across its bounds.
        decay = min(_UNIT_MEMORY, 1 - 1 / (search.state.iteration + 1))
        recent = math.sqrt(running_mean(memory, "square", np.mean(derivative**2), decay))
        unit = max(unit, recent) * len(search.start) ** 0.25
        step = search.settings.step_size * cosine_decay(search.budget.used)
        return np.asarray(step * derivative / unit)

    def moved(self, x: Floats, gradient: Floats, share: float) -> Floats:
        return self._search.feasible.nearest(x - gradient / (2 * self._size))


def spsa(search: Search) -> None:
    x, loss = _OnProblem(search).step(search.memory.get("x", search.start), search.budget.used)
    search.memory["x"] = x
    search.advance(x, loss)
