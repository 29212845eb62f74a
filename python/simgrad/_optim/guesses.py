"""Cheap, biased gradients, which a search weighs by what pairs of exact runs measure.

A guess is the sum of a few passes, such as damped adjoints and the pathwise one. Each pass has a
weight in each parameter. Pairs along the passes give the weights, by least squares with forgetting.
"""

import numpy as np
from numpy.typing import NDArray

from simgrad._base.arrays import Floats
from simgrad._optim.adam import clipped
from simgrad._optim.checkpoint import running_mean
from simgrad._optim.cluster import distribute
from simgrad._optim.perturbation import Pairs, Perturbation, recent_size
from simgrad._optim.search import Search
from simgrad._protocol.abilities import HasAdjoint, HasGuesses, adjoint_fault, in_mode
from simgrad._protocol.estimator import RUNS_PER_PASS
from simgrad._protocol.modes import exact

# The first is the best single guess.
_DAMPINGS = (0.5, 0.2, 0.9)
_MAX_BLOCKS = 6
_DIRECTION_MEMORY = 0.7
_FIT_MEMORY = 0.95
# The pathwise part is right if it does not explode, so its prior counts as this many pairs.
_PATHWISE_PRIOR = 30.0
_SWEEPS = 10
# A pass has exploded if it foretells changes that are this many times those of the runs.
_EXPLOSION = 1e4


class Guesses:
    """The passes are those of `HasGuesses`, or else one adjoint: smoothed, or pathwise."""

    def __init__(self, search: Search, share: float) -> None:
        self._search, self._memory = search, search.memory
        problem, mode = search.trials.problem, search.settings.steering.mode(share) or exact
        self._simulation = in_mode(problem.simulation, mode)
        self._cotangent = {problem.objective: search.trials.sign}
        self.is_smoothed = mode != exact
        self._dampings: tuple[float, ...] = ()
        self.cost = 1 + RUNS_PER_PASS
        if not self.is_smoothed and isinstance(self._simulation, HasGuesses):
            dependence = self._simulation.dependence([problem.objective])
            if dependence.decision:
                self._dampings = _DAMPINGS if dependence.coupling else (1.0,)
                self.cost = 1 + RUNS_PER_PASS * (len(self._dampings) + dependence.pathwise_state)
        has_passes = bool(self._dampings) or isinstance(self._simulation, HasAdjoint)
        has_passes = has_passes and not adjoint_fault(self._simulation)
        self.exist = has_passes and "guess.exploded" not in self._memory

    def lines(self, random: np.random.Generator, around: Perturbation, seeds: int) -> Floats:
        """Return two directions for each seed: that of the guess's steps, and one of a pass.

        They come from earlier guesses, so that a new one is not paid for sharing their noise.
        """
        if (passes := self._memory.get("passes")) is None:
            return np.empty((seeds, 0, len(around.widths)))
        blocks = _blocks(around.sizes)
        course = self._memory.get("guess.course", self._weighed(passes, blocks) * around.widths)
        lines = np.tile(along(course), (seeds, 2 - self.is_smoothed, 1))
        for own in () if self.is_smoothed else lines:
            is_in_block = blocks == random.integers(blocks.max() + 1)
            own[1] = along(passes[random.integers(len(passes))] * around.widths * is_in_block)
        return lines

    def take(self, x: Floats, seeds: range) -> tuple[Floats, Floats]:
        """Return the losses, and each pass's mean. The last one is pathwise, or the only one."""
        trials, simulation = self._search.trials, distribute.over(self._simulation)
        points = trials.spread_over(x, len(seeds), seeds[0])

        def call() -> tuple[Floats, Floats]:
            if self._dampings:
                outputs, found = simulation.guesses(points, seeds, self._cotangent, self._dampings)
                found = np.concatenate([found[:, :-1] - found[:, -1:], found[:, -1:]], axis=1)
            else:
                outputs, rows = simulation.adjoint_vjp(points, seeds, self._cotangent)
                found = rows[:, None]
            is_finite = np.isfinite((found**2).sum(axis=2, keepdims=True))
            return trials.sign * outputs[trials.problem.objective], np.where(is_finite, found, 0.0)

        nothing = np.full(1, np.nan), np.zeros((1, len(self._dampings) + 1, len(x)))
        losses, found = trials.guarded(call, self.cost * len(seeds)) or nothing
        # This biases only the guess, which is biased anyway.
        passes = np.array(
            [
                clipped(self._memory, own, name=f"norm{i}")
                for i, own in enumerate(found.mean(axis=0))
            ]
        )
        running_mean(self._memory, "passes", passes, _DIRECTION_MEMORY)
        return losses, passes

    def have_exploded(self, passes: Floats, widths: Floats, found: dict[str, Pairs]) -> bool:
        """Give the guesses up if none through the decisions is of any use, as in a chaotic model.

        The pathwise part alone would pull steadily one way, and noisy pairs would not correct it.
        """
        seen = max(np.abs(np.nan_to_num(pairs.odd)).max() for pairs in found.values())
        foretold = np.linalg.norm(passes[: len(self._dampings) or 1] * widths, axis=1).min()
        if not self.is_smoothed and foretold > _EXPLOSION * seen > 0:
            self._memory["guess.exploded"] = np.ones(())
        return "guess.exploded" in self._memory

    def fitted(
        self, passes: Floats, around: Perturbation, pairs: Pairs | None
    ) -> tuple[Floats, Floats]:
        """Return the guess, and what it said of each pair before the weights learnt from those."""
        blocks, said = _blocks(around.sizes), np.empty(0)
        if pairs is not None:
            moves = pairs.moves
            said = moves @ self._weighed(passes, blocks)
            if not self.is_smoothed and (kept := ~np.isnan(pairs.odd)).any():
                count = blocks.max() + 1
                features = [
                    [np.bincount(blocks, own * d, count) for own in passes] for d in moves[kept]
                ]
                self._learn(np.array(features), pairs.odd[kept])
        return self._weighed(passes, blocks), said

    def _weighed(self, passes: Floats, blocks: NDArray[np.intp]) -> Floats:
        weights = self._memory.get("weights", _prior(len(passes), blocks.max() + 1))
        return np.asarray((weights[:, blocks] * passes).sum(axis=0))

    def _learn(self, features: Floats, odd: Floats) -> None:
        """Solve the normal equations for weights that are not negative, by Gauss-Seidel."""
        memory, prior = self._memory, _prior(*features.shape[1:])
        rows = np.column_stack([features.reshape(len(odd), -1), odd])
        rows /= recent_size(memory, "fit.noise", odd) or 1.0
        moments = memory["moments"] = _FIT_MEMORY * memory.get("moments", 0.0) + rows.T @ rows
        strength = np.ones(prior.shape)
        strength[-1] *= _PATHWISE_PRIOR
        gram = moments[:-1, :-1] + np.diag(strength.ravel())
        wanted = moments[:-1, -1] + (strength * prior).ravel()
        weights = memory.get("weights", prior).flatten()
        for _ in range(_SWEEPS):
            for i in np.flatnonzero(np.diag(gram)):
                weights[i] = max(0.0, weights[i] + (wanted[i] - gram[i] @ weights) / gram[i, i])
        memory["weights"] = weights.reshape(prior.shape)


def along(vector: Floats) -> Floats:
    """Return a direction whose larger entries all move by their whole width."""
    size = np.sqrt(np.sum(vector**2) / max(int(np.count_nonzero(vector)), 1))
    return np.asarray(np.clip(vector / (size or 1.0), -1, 1))


def _prior(passes: int, blocks: int) -> Floats:
    weights = np.zeros((passes, blocks))
    weights[[0, -1]] = 1.0
    return weights


def _blocks(sizes: list[int]) -> NDArray[np.intp]:
    """Number each entry by its parameter. If there are too many, the smallest share a number."""
    ranks = np.argsort(np.argsort(-np.array(sizes), kind="stable"))
    return np.repeat(np.minimum(ranks, _MAX_BLOCKS - 1), sizes)
