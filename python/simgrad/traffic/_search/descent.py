"""Adam on the gradient of the queue model, over offsets, greens and cycles."""

import threading
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from simgrad import _core
from simgrad._backends.native.simulation import NativeSimulation
from simgrad._base.arrays import Floats
from simgrad._optim.adam import Adam
from simgrad._optim.budget import Budget
from simgrad._optim.loop import Loop
from simgrad._protocol.parameters import Parameter
from simgrad._protocol.problem import Problem
from simgrad.traffic._city.blueprint import Blueprint
from simgrad.traffic._search.space import FixedTimes, TimingSpace, learning_rate

# Adam's first steps for greens, offsets and cycles, in seconds.
_STEPS = (1.5, 3.0, 1.5)
_BETAS = (0.8, 0.99)
_WINDOW_SECONDS = 4.0
_JITTER_SECONDS = 2.0


class Routes:
    """The routes that vehicles choose under the timing `x`."""

    def __init__(self, blueprint: Blueprint, x: Floats, seed: int) -> None:
        self._blueprint, self._x, self._seed = blueprint, x, seed
        self.chosen = _core.ChosenRoutes(blueprint.core, x, seed)

    def __reduce__(self) -> tuple[type, tuple[Blueprint, Floats, int]]:
        return Routes, (self._blueprint, self._x, self._seed)

    def under(self, x: Floats) -> "Routes":
        return self if np.array_equal(x, self._x) else Routes(self._blueprint, x, self._seed)

    def queue_model(self, storage: float, drift_free: bool) -> Problem:
        settings = {"window": _WINDOW_SECONDS, "jitter": _JITTER_SECONDS, "storage": storage}
        model = partial(_core.QueueModel, self.chosen, **settings, drift_free=drift_free)
        simulation = NativeSimulation(model, [Parameter("plan", self._x)], threads=1)
        return Problem(simulation, minimize="mean_delay_s", gradient="adjoint")


@dataclass(frozen=True)
class Descent:
    timing: FixedTimes
    """Where it starts."""
    storage: float
    """How many times their real number of vehicles the queue model's lanes hold."""
    moves_cycles: bool

    def run(
        self,
        space: TimingSpace,
        rng: np.random.Generator,
        steps: int,
        seconds: float,
        routes: Routes,
        stop: threading.Event | None = None,
    ) -> tuple[FixedTimes, int]:
        """Return the timing in whole seconds, and the steps taken before `seconds` or `stop`.

        While cycles move, each group starts every run at a random time in its cycle. The problem's
        gradient must then be the drift-free one, which is unbiased for that average.
        """
        timing, problem = self.timing, routes.queue_model(self.storage, self.moves_cycles)
        greens, offsets, cycles = (Adam(size, betas=_BETAS, clip=3.0) for size in _STEPS)
        members, budget = timing.group_sums(np.ones(len(timing.groups))), Budget(count=steps)
        for share in Loop(budget).stage("Descending"):
            if budget.clock.seconds > seconds or (stop and stop.is_set()):
                break
            budget.spend(1)
            shifted = timing.offsets
            if self.moves_cycles:
                shifted = shifted + rng.random(len(members))[timing.groups] * timing.cycles
            x = space.vector(replace(timing, offsets=shifted))
            gradient = problem.value_and_grad(x, [int(rng.integers(2**62))]).grad
            if not np.all(np.isfinite(gradient)):
                continue  # A long chain of full lanes can overflow it. The next seed differs.

            by_duration, by_offset = space.split(gradient)
            by_stretch = (by_duration * space.shares(timing)).sum(axis=1)
            by_green = space.free * (by_duration - by_stretch[:, None])
            by_cycle = timing.group_sums(by_stretch + by_offset * shifted / timing.cycles)
            if self.moves_cycles:
                by_offset = by_offset - timing.group_sums(by_offset) / members

            rate = learning_rate(share)
            timing = space.moved(
                timing, rate * greens.step(by_green), rate * offsets.step(by_offset)
            )
            if self.moves_cycles:
                timing = space.with_cycles(timing, timing.cycles + rate * cycles.step(by_cycle))
        return space.rounded(timing), budget.clock.spent
