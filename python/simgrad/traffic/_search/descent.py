"""Adam on the gradient of the queue model, over offsets, greens and cycles."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from simgrad import _core
from simgrad._backends.native.simulation import NativeSimulation
from simgrad._base.arrays import Floats
from simgrad._optim.adam import Adam
from simgrad._protocol.parameters import Parameter
from simgrad._protocol.problem import Problem
from simgrad.traffic._city.blueprint import Blueprint
from simgrad.traffic._search.space import Space, Timing, learning_rate

_GREEN_STEP = 1.5
_OFFSET_STEP = 3.0
_CYCLE_STEP = 1.5
_BETAS = (0.8, 0.99)
_WINDOW_SECONDS = 4.0
_JITTER_SECONDS = 2.0


@dataclass(frozen=True)
class Start:
    timing: Timing
    storage: float
    """How many times their real number of vehicles the queue model's lanes hold."""
    moves_cycles: bool


class Routes:
    """Those that vehicles choose under the timing `x`."""

    def __init__(self, blueprint: Blueprint, x: Floats, seed: int) -> None:
        self._made_of = blueprint, x, seed
        self.chosen = _core.ChosenRoutes(blueprint.core, x, seed)

    def __reduce__(self) -> tuple[type, tuple[Blueprint, Floats, int]]:
        return Routes, self._made_of

    def relaxation(self, start: Start) -> Problem:
        model = partial(
            _core.QueueModel,
            self.chosen,
            window=_WINDOW_SECONDS,
            jitter=_JITTER_SECONDS,
            storage=start.storage,
            drift_free=start.moves_cycles,
        )
        simulation = NativeSimulation(model, [Parameter("plan", self._made_of[1])], threads=1)
        return Problem(simulation, minimize="mean_delay_s")


def descend_within(
    seconds: float, space: Space, start: Start, steps: int, rng: np.random.Generator, routes: Routes
) -> tuple[Timing, int]:
    deadline = time.perf_counter() + seconds
    return descend(space, start, steps, rng, lambda: time.perf_counter() > deadline, routes)


def descend(
    space: Space,
    start: Start,
    steps: int,
    rng: np.random.Generator,
    must_stop: Callable[[], bool],
    routes: Routes,
) -> tuple[Timing, int]:
    """Return the timing in whole seconds, and the steps taken.

    While cycles move, each group starts every run at a random time in its cycle. The problem's
    gradient must then be the drift-free one, which is unbiased for that average.
    """
    timing, problem = start.timing, routes.relaxation(start)
    greens, offsets, cycles = (
        Adam(size, betas=_BETAS) for size in (_GREEN_STEP, _OFFSET_STEP, _CYCLE_STEP)
    )
    members = timing.group_sums(np.ones(len(timing.groups)))
    for step in range(steps):
        if must_stop():
            return space.rounded(timing), step
        shifted = timing.offsets
        if start.moves_cycles:
            shifted = shifted + rng.random(len(members))[timing.groups] * timing.cycles
        x = space.vector(replace(timing, offsets=shifted))
        gradient = problem.value_and_grad(x, [int(rng.integers(2**62))]).grad
        if not np.all(np.isfinite(gradient)):
            continue  # A long chain of full lanes can overflow it. The next seed differs.

        by_duration, by_offset = space.split(gradient)
        by_stretch = (by_duration * space.shares(timing)).sum(axis=1)
        by_green = space.free * (by_duration - by_stretch[:, None])
        by_cycle = timing.group_sums(by_stretch + by_offset * shifted / timing.cycles)
        if start.moves_cycles:
            by_offset = by_offset - timing.group_sums(by_offset) / members

        rate = learning_rate(step / steps)
        timing = replace(
            timing,
            durations=space.project(timing.durations + rate * greens.step(by_green), timing.cycles),
            offsets=timing.offsets + rate * offsets.step(by_offset),
        )
        if start.moves_cycles:
            timing = space.with_cycles(timing, timing.cycles + rate * cycles.step(by_cycle))
    return space.rounded(timing), steps
