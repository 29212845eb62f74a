"""Adam on the gradient of the queue model, over offsets, greens and cycles."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from simgrad._optim.adam import Adam
from simgrad._optim.checkpoint import Memory
from simgrad.traffic._city.rota import Rota
from simgrad.traffic._search.penalty import Penalty
from simgrad.traffic._search.space import FixedTimes, TimingSpace, learning_rate
from simgrad.traffic._search.surrogate import Routes, Surrogate

# Adam's first steps for greens, offsets and cycles, in seconds.
_ROUGH_STEPS, _FINE_STEPS = (1.5, 6.0, 2.0), (0.7, 1.5, 0.0)
_BETAS = (0.8, 0.99)
_ROUGH_SHARE = 0.75


@dataclass(eq=False)
class Work:
    """What one task has to work with, and the count of its steps."""

    space: TimingSpace
    penalty: Penalty
    surrogate: Surrogate
    rng: np.random.Generator
    max_steps: int
    routes: Routes
    is_over: Callable[[], bool]
    rota: Rota = field(default_factory=Rota)
    spent: int = 0
    multipliers: Memory = field(default_factory=dict)

    def steps(self, share: float, each: int = 1) -> Iterator[float]:
        """Spend that share of the steps that are left, and yield how much of it is done."""
        count = int(share * (self.max_steps - self.spent)) // each
        for done in range(count):
            if self.is_over():
                return
            self.spent += each
            yield done / count

    @cached_property
    def seeds(self) -> Iterator[int]:
        return self.rota.endless(self.rng)

    def descend(
        self, timing: FixedTimes, storage: float, *, is_rough: bool, moves_cycles: bool = False
    ) -> FixedTimes:
        """Return the timing in whole seconds. A fine descent takes all the steps that are left.

        While cycles move, each group starts every run at a random time in its cycle. The gradient
        must then be the drift-free one, which is unbiased for that average.
        """
        space, rng, weights = self.space, self.rng, np.ones(())
        models = self.surrogate.in_parts(
            self.routes, storage, is_rough=is_rough, drift_free=moves_cycles
        )
        turns = itertools.cycle(models[i] for i in rng.permutation(len(models)))
        sizes = _ROUGH_STEPS if is_rough else _FINE_STEPS
        greens, offsets, cycles = (Adam(size, betas=_BETAS, clip=3.0) for size in sizes)
        members = timing.group_sums(np.ones(len(timing.groups)))
        for share in self.steps(_ROUGH_SHARE if is_rough else 1.0):
            shifted = timing.offsets
            if moves_cycles:
                shifted = shifted + rng.random(len(members))[timing.groups] * timing.cycles
            x, model = space.vector(replace(timing, offsets=shifted)), next(turns)
            cotangent = {"mean_delay_s": np.ones(()), "edge_delay_s": weights - 1}
            outputs, (gradient,) = model.adjoint_vjp(x, [next(self.seeds)], cotangent)
            weights = self.penalty.weights(outputs["edge_delay_s"][0], self.multipliers)
            if not np.all(np.isfinite(gradient)):
                continue  # A long chain of full lanes can overflow it. The next seed differs.

            by_duration, by_offset = space.split(gradient)
            by_stretch = (by_duration * space.shares(timing)).sum(axis=1)
            by_green = space.free * (by_duration - by_stretch[:, None])
            if moves_cycles:
                by_cycle = timing.group_sums(by_stretch + by_offset * shifted / timing.cycles)
                by_offset = by_offset - timing.group_sums(by_offset) / members

            rate = learning_rate(share)
            timing = space.moved(
                timing, rate * greens.step(by_green), rate * offsets.step(by_offset)
            )
            if moves_cycles:
                timing = space.with_cycles(timing, timing.cycles + rate * cycles.step(by_cycle))
        return space.rounded(timing)


@dataclass(frozen=True)
class Descent:
    """Rough steps, which go far, and then fine ones with the cycles held."""

    timing: FixedTimes
    """Where it starts."""
    storage: float
    """How many times their real number of vehicles the queue model's lanes hold."""
    moves_cycles: bool = False
    is_near: bool = False
    """Whether the start is good already, and gets only fine steps."""
    cycle: float | None = None
    """The common cycle, if this is a point of the scan."""

    @property
    def stage(self) -> str:
        return "descent" if self.cycle is None else "scan"

    def run(self, work: Work) -> FixedTimes:
        timing = self.timing
        if not self.is_near:
            timing = work.descend(
                timing, self.storage, is_rough=True, moves_cycles=self.moves_cycles
            )
        return work.descend(timing, self.storage, is_rough=False)
