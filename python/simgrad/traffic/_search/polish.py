"""Adam on the exact engine's gradient, which is estimated from pairs of runs on a common seed.

Both runs of a pair move every signal at once, in opposite directions. A signal is credited only
with the change in delay on the edges near it, so the noise does not grow with the network.
"""

from dataclasses import replace

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._optim.adam import Adam
from simgrad._protocol.simulation import Simulation
from simgrad.traffic._search.guard import Guard, Pressure
from simgrad.traffic._search.space import Space, Timing, learning_rate

# Standard deviations of a pair's moves, and Adam's first step sizes, in seconds.
_GREEN_MOVE = 1.5
_OFFSET_MOVE = 3.0
_GREEN_STEP = 0.6
_OFFSET_STEP = 1.2
_BETAS = (0.9, 0.99)


class Polish:
    def __init__(
        self,
        space: Space,
        engine: Simulation,
        influence: Floats,
        timing: Timing,
        guard: Guard,
        rng: np.random.Generator,
    ) -> None:
        self.timing = timing
        self._space = space
        self._engine = engine
        self._influence = influence
        self._pressure = Pressure(guard)
        self._rng = rng
        self._greens = Adam(_GREEN_STEP, betas=_BETAS)
        self._offsets = Adam(_OFFSET_STEP, betas=_BETAS)

    def step(self, pairs: int, progress: float) -> None:
        space, timing, cycles = self._space, self.timing, self.timing.cycles
        trials = [trial for _ in range(pairs) for trial in self._pair()]
        seeds = np.repeat(self._rng.integers(2**62, size=pairs), 2).tolist()
        delays = self._engine.run([space.vector(trial) for trial in trials], seeds)["edge_delay_s"]
        delays = delays * self._pressure.weights(delays.mean(axis=0))
        # Not a matrix product: BLAS would leave threads spinning on the engine's cores.
        changes = np.einsum("pe,se->ps", delays[::2] - delays[1::2], self._influence)

        by_green, by_offset = np.zeros(timing.durations.shape), np.zeros(len(cycles))
        for change, first, second in zip(changes, trials[::2], trials[1::2], strict=True):
            by_green += change[:, None] * (first.durations - second.durations)
            moved = (first.offsets - second.offsets + cycles / 2) % cycles - cycles / 2
            by_offset += change * moved
        rate = learning_rate(progress)
        self.timing = self._moved(
            rate * self._greens.step(by_green), rate * self._offsets.step(by_offset)
        )

    def _pair(self) -> list[Timing]:
        greens = self._space.free * self._rng.normal(0, _GREEN_MOVE, self.timing.durations.shape)
        offsets = self._rng.normal(0, _OFFSET_MOVE, len(self.timing.offsets))
        return [
            self._space.rounded(self._moved(sign * greens, sign * offsets), self._rng)
            for sign in (1, -1)
        ]

    def _moved(self, greens: Floats, offsets: Floats) -> Timing:
        durations = self._space.project(self.timing.durations + greens, self.timing.cycles)
        return replace(self.timing, durations=durations, offsets=self.timing.offsets + offsets)
