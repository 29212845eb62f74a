"""Gauss-Newton through the simulator: its residuals, and its Jacobian."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from simgrad._base.arrays import Floats
from simgrad.traffic._counts.observations import Observations
from simgrad.traffic._demand.demand import Demand, Driving, Measured
from simgrad.traffic._fit.first_fit import FirstFit
from simgrad.traffic._fit.flow_model import DRIVING_DEVIATIONS, Point
from simgrad.traffic._fit.gauges import Window
from simgrad.traffic._fit.gauss_newton import LeastSquares, Linear
from simgrad.traffic._fit.influences import influences_on
from simgrad.traffic._fit.misfit import Measurements, count_variances, loss_of
from simgrad.traffic._fit.road_graph import RoadGraph
from simgrad.traffic._fit.schedule import assignment
from simgrad.traffic._fit.slopes import Slopes
from simgrad.traffic._fit.vehicles import Vehicles

_CRAWL, _SPEED_ERROR, _NOISE = 1.5, 0.05, 2.0
_FLOW_NOISE, _START_NOISE, _SURGE_NOISE, _DRIVING_NOISE = 0.2, 0.08, 0.6, 0.5
_TRUST = 1.0

Run = Callable[[Sequence[Demand]], list[Measured]]


@dataclass(frozen=True, eq=False)
class Guess:
    point: Point
    centre: Floats
    vehicles: Vehicles


class Descent:
    def __init__(self, graph: RoadGraph, observations: Observations, first: FirstFit, periods: Floats, rng) -> None:
        self.first, self.model, self.rng = first, first.problem.model, rng
        counts, speeds = observations.counts, observations.speeds
        roads = [*(tuple(p[0] for p in own.site.paths) for own in counts), *(own.edges for own in speeds)]
        influences = influences_on(graph, self.model, self.model.flows(first.point), roads)
        spans = [(own.begin, own.end) for own in (*counts, *speeds)]
        self._slopes = Slopes(influences, spans, periods)
        windows = [Window((turn,), *span) for turn in influences.turns for span in zip(periods, periods[1:])]
        self._turns = assignment(graph, self.model.prior.routes, periods, windows)
        self._seen = first.problem.linear.assignment
        self._assignment = sparse.csr_array(sparse.vstack([self._seen, self._turns]))
        self._counts = len(counts)
        self._counted = self._seen[: len(counts)]
        self.values = self.scaled(Measured(np.array([o.vehicles for o in counts]), np.array([o.speed for o in speeds]), 0, 0, 0, 0))
        self._errors = np.append(count_variances(self.values[: len(counts)]), np.full(len(speeds), _SPEED_ERROR**2))
        self.noise = np.zeros(len(spans)); self._noise_weight = 0.0
        self.bias = np.zeros(len(spans))
        self.jacobian = sparse.csr_array((len(spans), len(windows) + self.model.on_manner.shape[0]))

    def scaled(self, run: Measured) -> Floats:
        return np.append(run.counts, np.log(run.speeds + _CRAWL))

    def demand(self, guess: Guess) -> Demand:
        numbers = guess.vehicles.numbers(self.model.flows(guess.point))
        return guess.vehicles.demand(numbers, self.model.manner(guess.point))

    def probe(self, guess: Guess, run: Run, count: int) -> None:
        model, rng = self.model, self.rng
        flows, manner = model.flows(guess.point), model.manner(guess.point)
        noise = np.append(np.full(len(manner) - len(Driving()), _SURGE_NOISE), _DRIVING_NOISE * DRIVING_DEVIATIONS)
        numbers, manners = [], []
        for _ in range(count):
            logs = _FLOW_NOISE * rng.standard_normal(len(flows))
            logs += _START_NOISE * rng.standard_normal(model.origins * model.periods)[model.start]
            numbers.append(guess.vehicles.numbers(flows * (1 + logs).clip(0)))
            manners.append(manner + noise * rng.standard_normal(len(manner)))
        runs = run([guess.vehicles.demand(*own) for own in zip(numbers, manners)])
        outputs, table = np.array([self.scaled(own) for own in runs]), np.array(numbers, float).T
        outputs[:, : self._counts] -= (self._counted @ table).T
        self._slopes.add(np.hstack([(self._turns @ table).T, manners]), outputs)
        self.jacobian = self._slopes.jacobian()

    def mean(self, runs: Sequence[Measured]) -> Floats:
        outputs = np.ma.masked_invalid([self.scaled(own) for own in runs])
        if len(runs) > 1:
            self._noise_weight = 0.8 * self._noise_weight + len(runs) - 1
            self.noise += (len(runs) - 1) / self._noise_weight * (outputs.var(axis=0, ddof=1).filled(0) - self.noise)
        return outputs.mean(axis=0).filled(np.nan)

    def terms(self, simulated):
        variances = np.where(np.isfinite(simulated), self._errors + _NOISE * self.noise, np.inf)
        return [Measurements(self.values, variances), *self.first.problem.terms[1:]]

    def loss(self, simulated):
        return self.terms(simulated)[0].loss(np.nan_to_num(simulated)).value

    def stepped(self, guess: Guess, simulated: Floats, size: float) -> Guess:
        model, seen, counts = self.model, self._seen.shape[0], self._counts
        flows, manner = model.flows(guess.point), model.manner(guess.point)
        direct = sparse.eye_array(seen, format="csr")
        own = sparse.vstack([direct[:counts], sparse.csr_array((len(simulated) - counts, seen))])
        slopes = sparse.block_array([[own, self.jacobian], [direct[counts:], None]], format="csr")
        inputs = np.append(self._assignment @ flows, manner)
        offset = np.append(np.nan_to_num(simulated), inputs[counts:seen]) - slopes @ inputs
        volumes = inputs[seen : self._assignment.shape[0]]
        trust = np.concatenate([np.full(seen, np.inf), volumes + 1 + (0.1 * volumes) ** 2,
            np.full(len(manner) - len(Driving()), _SURGE_NOISE**2), (_DRIVING_NOISE * DRIVING_DEVIATIONS / 4) ** 2])
        linear = Linear(self._assignment, slopes, offset, _TRUST / trust)
        point = LeastSquares(model, linear, self.terms(simulated), guess.centre).step(guess.point, size)[0]
        return replace(guess, point=point)
