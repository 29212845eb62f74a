"""SPSA over origin-destination flows, with SUMO as a black box.

The gains are those of Spall, "Implementation of the Simultaneous Perturbation Algorithm for
Stochastic Optimization". The weighted kind follows Lu, Xu, Antoniou and Ben-Akiva, "An Enhanced
SPSA Algorithm for the Calibration of Dynamic Traffic Assignment Models": a parameter answers only
for the errors at the sites that its vehicles pass.
"""

import math
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import sparse

from simgrad._base.arrays import Floats
from simgrad._base.seeds import Purpose, generator_for
from simgrad._bench.demand_flows import OdFlows
from simgrad._bench.demand_problem import finished
from simgrad._optim.spsa import Spsa
from simgrad.traffic._counts.observations import Observations
from simgrad.traffic._demand.demand import Demand, Measured
from simgrad.traffic._demand.setting import Setting
from simgrad.traffic._demand.sumo_runs import SumoRuns
from simgrad.traffic._fit.gauges import Gauges

# The first steps and perturbations are these shares of a flow. Factors compound, so they step less.
_STEP, _LOG_STEP, _PERTURBATION = 0.3, 0.2, 0.3
_STEP_DECAY, _PERTURBATION_DECAY, _STABILITY = 0.602, 0.101, 0.1
# The first gradients give the objective's unit, and no later step is longer than so many of it.
_UNIT_SAMPLES, _LONGEST_STEP = 10, 3.0
# With more pairs and periods than this, SPSA gets nowhere, so it has a factor per site instead.
_MAX_PARAMETERS = 400
_LOG_FACTORS = -8.0, 4.0
_STEPS_PER_CHECK = 10

Simulate = Callable[[Sequence[Demand], Sequence[int]], list[Measured]]
"""Runs each demand on its seed."""


def in_sumo(setting: Setting, observations: Observations, threads: int) -> Simulate:
    runs, gauges = SumoRuns(setting), Gauges(observations, setting.city.contents.network)

    def simulate(demands: Sequence[Demand], seeds: Sequence[int]) -> list[Measured]:
        stop = threading.Event()
        with ThreadPoolExecutor(threads) as pool:
            try:
                found = pool.map(lambda d, s: runs.run(d, s, gauges.bounds, stop), demands, seeds)
                return [gauges.read(finished(own)) for own in found]
            finally:
                stop.set()

    return simulate


class OdSpsa(Spsa):
    """The loss is the root of the summed squares of the counts' rmsn and the speeds' rmsn."""

    def __init__(
        self,
        flows: OdFlows,
        observations: Observations,
        simulate: Simulate,
        *,
        pairs: int,
        seed: int,
        is_weighted: bool,
    ) -> None:
        self._flows, self._simulate, self._pairs = flows, simulate, pairs
        self._rng, self._is_weighted = generator_for(Purpose.COMPARE, seed), is_weighted
        self._basis = flows.by_pair()
        self._is_linear = self._basis.shape[1] <= _MAX_PARAMETERS
        if not self._is_linear:
            self._basis = flows.by_site()
        counts = np.array([own.vehicles for own in observations.counts])
        speeds = np.array([own.speed for own in observations.speeds])
        self._observed = [own for own in (counts, speeds) if len(own)]
        self._weights = sparse.csr_array(np.ones((1, len(counts) + len(speeds))))
        if is_weighted:
            self._weights = (flows.passing @ sparse.diags_array(flows.start) @ self._basis).T
        self._squares: list[Floats] = []
        self._steps, self._started = 0, time.perf_counter()
        self._best = math.inf, np.zeros(self._basis.shape[1])
        self.parameters: int = self._basis.shape[1]
        self.history: list[tuple[float, float]] = []
        """For each run, the seconds so far and the rmsn of its counts."""

    def search(self, share_used: Callable[[], float]) -> Demand:
        """Step until the budget is used. Return the demand of the best run."""
        x, share = self._best[1], 0.0
        while share < 1:
            x, _ = self.step(x, share)
            self._steps += 1
            # The point between a pair is usually better than both.
            if (share := share_used()) >= 1 or self._steps % _STEPS_PER_CHECK == 0:
                self.losses(x[None])
        return self._demand(self._best[1])

    def pairs(self, x: Floats) -> Floats:
        size = _PERTURBATION / (self._steps + 1) ** _PERTURBATION_DECAY
        moves = size * self._rng.choice([-1.0, 1.0], (self._pairs, len(x)))
        return self._feasible(x + np.stack([moves, -moves], axis=1).reshape(-1, len(x)))

    def losses(self, points: Floats) -> Floats:
        seeds = self._rng.integers(2**31, size=len(points)).repeat(2)[: len(points)]
        runs = self._simulate([self._demand(point) for point in points], seeds.tolist())
        losses = []
        for point, run in zip(points, runs, strict=True):
            parts = [
                np.nan_to_num(simulated - own) ** 2 / (len(own) * own.mean() ** 2)
                for own, simulated in zip(self._observed, (run.counts, run.speeds), strict=False)
            ]
            errors = np.concatenate(parts)
            self.history.append((time.perf_counter() - self._started, math.sqrt(parts[0].sum())))
            self._best = min(self._best, (errors.sum(), point), key=lambda own: own[0])
            losses.append(np.sqrt(self._weights @ errors))
        return np.array(losses)

    def difference(self, x: Floats, first: Floats, second: Floats) -> Floats:
        return np.sign(first - second)

    def credit(self, changes: Floats, share: float) -> Floats:
        return changes * math.pow(self._steps + 1, _PERTURBATION_DECAY)

    def moved(self, x: Floats, gradient: Floats, share: float) -> Floats:
        if len(self._squares) < _UNIT_SAMPLES:
            self._squares.append(gradient**2)
        unit = np.sqrt(np.mean(self._squares, axis=0 if self._is_weighted else None))
        stability = _STABILITY * self._steps / share if share else 0.0
        gain = _STEP if self._is_linear else _LOG_STEP
        gain *= ((1 + stability) / (self._steps + 1 + stability)) ** _STEP_DECAY
        step = np.clip(gradient / unit.clip(1e-12), -_LONGEST_STEP, _LONGEST_STEP)
        return self._feasible(x - gain * step)

    def _feasible(self, x: Floats) -> Floats:
        return x.clip(-1.0) if self._is_linear else x

    def _demand(self, x: Floats) -> Demand:
        change = self._basis @ x
        factors = 1 + change if self._is_linear else np.exp(change.clip(*_LOG_FACTORS))
        return self._flows.demand(self._flows.start * factors)
