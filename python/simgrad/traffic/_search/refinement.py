"""SPSA refinement: Adam on the exact engine's gradient, which is estimated from pairs of runs.

Both runs of a pair move every signal at once, in opposite directions. A signal is credited only
with the change in delay on the edges near it, so the noise does not grow with the network.
"""

import json
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from simgrad._base.arrays import Floats
from simgrad._optim.adam import Adam
from simgrad._optim.spsa import Spsa
from simgrad.traffic._search.engine import SearchEngine
from simgrad.traffic._search.penalty import Penalty
from simgrad.traffic._search.space import learning_rate


class Refinable(Protocol):
    """The settings of some signals, as a vector that SPSA can move."""

    owners: NDArray[np.intp]
    """The signal of each entry."""
    step_sizes: list[Floats]
    """Adam's first steps, for each run of entries whose gradient is clipped together."""
    betas: tuple[float, float]

    def pairs(self, x: Floats, count: int, rng: np.random.Generator) -> list[Floats]: ...
    def difference(self, x: Floats, first: Floats, second: Floats) -> Floats: ...
    def moved(self, x: Floats, step: Floats) -> Floats: ...
    def vector(self, x: Floats) -> Floats:
        """Return the engine's parameters."""


class Refinement(Spsa):
    """`influence` has a row per signal and a column per edge. Each step runs `count` pairs."""

    def __init__(
        self,
        engine: SearchEngine,
        space: Refinable,
        start: Floats,
        penalty: Penalty,
        influence: Floats,
        rng: np.random.Generator,
        count: int,
    ) -> None:
        self._engine, self._space, self._penalty = engine, space, penalty
        self._influence, self._rng, self._count = influence, rng, count
        remember = engine.loop.journal.memory
        self._adams = [
            Adam(own, betas=space.betas, clip=3.0, memory=remember()) for own in space.step_sizes
        ]
        self._memory = remember()
        self.x = self._memory.get("x", start)
        if (state := self._memory.get("generator")) is not None:
            rng.bit_generator.state = json.loads(state.astype(np.uint8).tobytes())

    def run(self, stage: str, until: float, averaged_from: float = 1.0) -> Floats:
        """Move `x`. Return the mean of its values from that share of the stage on, or its last."""
        loop, memory = self._engine.loop, self._memory
        for share in loop.stage(stage, until):
            self.x, delay = self.step(self.x, share)
            state = json.dumps(self._rng.bit_generator.state).encode()
            memory.update(x=self.x, generator=np.frombuffer(state, np.uint8))
            if share >= averaged_from:
                memory["sums"] = memory.get("sums", 0.0) + np.append(self.x, 1.0)
            loop.budget.spend(1)
            loop.advance(self._space.vector(self.x), delay)
        return memory["sums"][:-1] / memory["sums"][-1] if "sums" in memory else self.x

    def pairs(self, x: Floats) -> Floats:
        return np.array(self._space.pairs(x, self._count, self._rng))

    def losses(self, points: Floats) -> Floats:
        rota, turn = self._engine.city.rota, int(self._memory.get("turn", 0))
        seeds = np.repeat(rota.drawn(self._rng, self._count, turn), 2).tolist()
        self._memory["turn"] = np.asarray(turn + self._count)
        rows = [self._space.vector(point) for point in points]
        return self._penalty.losses(self._engine.simulation.run(rows, seeds), self._memory)

    def credit(self, changes: Floats, share: float) -> Floats:
        # Not a matrix product: BLAS would leave threads spinning on the engine's cores.
        return np.asarray(np.einsum("pe,se->ps", changes, self._influence)[:, self._space.owners])

    def difference(self, x: Floats, first: Floats, second: Floats) -> Floats:
        return self._space.difference(x, first, second)

    def moved(self, x: Floats, gradient: Floats, share: float) -> Floats:
        parts = np.split(gradient, np.cumsum([len(own) for own in self._space.step_sizes])[:-1])
        steps = [adam.step(part) for adam, part in zip(self._adams, parts, strict=True)]
        return self._space.moved(x, learning_rate(share) * np.concatenate(steps))
