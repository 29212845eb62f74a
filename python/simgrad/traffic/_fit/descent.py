"""Gauss-Newton through the simulator, with its residuals and its Jacobian.

The outputs are the fitted counts, and then the logs of the speeds. A count's slope is that of the
schedule, plus what the runs show that queues take from it: at a full stop line, all of it.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from simgrad._base.arrays import Floats
from simgrad.traffic._demand.demand import Demand, Driving, Measured
from simgrad.traffic._fit.flow_model import DRIVING_DEVIATIONS, Point
from simgrad.traffic._fit.gauges import Window
from simgrad.traffic._fit.gauss_newton import LeastSquares, Linear
from simgrad.traffic._fit.influences import influences_on
from simgrad.traffic._fit.misfit import Measurements, count_variances
from simgrad.traffic._fit.schedule import assignment
from simgrad.traffic._fit.simulators import Simulator
from simgrad.traffic._fit.slopes import Slopes
from simgrad.traffic._fit.task import Task
from simgrad.traffic._fit.vehicles import Vehicles

# Differences between speeds below the first hardly count. The second is that of a speed's log.
_CRAWL, _SPEED_ERROR = 1.5, 0.05
# The street's day is one draw, and the runs' mean has an error too.
_DRAWS = 2.0
_FORGETTING = 0.8
# The standard deviations of the perturbations: of a cell, an origin's period, and the manner.
_CELL_NOISE, _ORIGIN_NOISE, _SURGE_NOISE, _DRIVING_NOISE = 0.2, 0.08, 0.6, 0.5
_ANNEAL, _TURN_NOISE, _USUAL = 0.7, (0.15, 0.0), 0.0
_TRIED, _CAUTION, _GAIN = 0.35, 1.5, 0.1
_DRIVING_TRUST, _TRUST = 0.25, 1.0


@dataclass(frozen=True, eq=False)
class Guess:
    point: Point
    centre: Floats
    """Of the prior's factors."""
    vehicles: Vehicles


class Descent:
    def __init__(self, task: Task, first: LeastSquares, point: Point) -> None:
        self.model, self._hints, self._rows = first.model, first.terms[1:], task.rows
        counts, speeds, periods = task.counts, task.observations.speeds, task.periods
        roads = [tuple(path[0] for path in own.site.paths) for own in counts]
        roads += [own.edges for own in speeds]
        influences = influences_on(task.graph, self.model, self.model.flows(point), roads)
        self._slopes = Slopes(influences, [own[1:3] for own in (*counts, *speeds)], periods)
        self._timing = influences.of_origins, [own[1:3] for own in (*counts, *speeds)], periods
        self._task = task
        spans = list(itertools.pairwise(periods))
        windows = [Window((turn,), *span) for turn in influences.turns for span in spans]
        self._turns = assignment(task.graph, self.model.prior.routes, periods, windows)
        self._seen = first.linear.assignment
        self._assignment = sparse.vstack([self._seen, self._turns], format="csr")

        counted = {path[:2] for own in counts for path in own.site.paths}
        self._turn_noise = np.array([_TURN_NOISE[turn in counted] for turn in task.graph.turns()])
        k = np.arange(len(counts), len(roads))
        own = self._slopes._spans[k, 0]
        src, strength = influences.sources[k], influences.strengths[k]
        cols = src * len(spans) + own[:, None]
        volumes = np.append(self._turns @ self.model.flows(point) + 10, np.ones(self.model.on_manner.shape[0]) * 3)
        self._usual = sparse.csr_array((-(strength / volumes[cols]).ravel(), (np.repeat(k, src.shape[1]), cols.ravel())), shape=(len(roads), len(volumes)))
        vehicles = first.terms[0].values
        self._values = np.append(vehicles, np.log([own.speed + _CRAWL for own in speeds]))
        self._errors = np.append(count_variances(vehicles), np.full(len(speeds), _SPEED_ERROR**2))
        self.noise, self._noise_runs = np.zeros(len(roads)), 0.0
        """The variance of each output from seed to seed."""
        manner = self.model.on_manner.shape[0]
        self._jacobian = sparse.csr_array((len(roads), len(windows) + manner))
        surges = np.full(manner - len(Driving()), _SURGE_NOISE)
        self._manner_noise = np.append(surges, _DRIVING_NOISE * DRIVING_DEVIATIONS)

    def demand(self, guess: Guess) -> Demand:
        numbers = guess.vehicles.numbers(self.model.flows(guess.point))
        return guess.vehicles.demand(numbers, self.model.manner(guess.point))

    def _outputs(self, runs: Sequence[Measured]) -> Floats:
        rows = [np.append(run.counts[self._rows], np.log(run.speeds + _CRAWL)) for run in runs]
        return np.array(rows)

    def mean(self, runs: Sequence[Measured]) -> Floats:
        """Return the mean outputs of some runs of one demand, and learn their noise."""
        outputs = np.ma.masked_invalid(self._outputs(runs))
        if freedom := len(runs) - 1:
            self._noise_runs = _FORGETTING * self._noise_runs + freedom
            variances = outputs.var(axis=0, ddof=1).filled(0.0)
            self.noise += freedom / self._noise_runs * (variances - self.noise)
        return np.asarray(outputs.mean(axis=0).filled(np.nan))

    def differentiate(
        self, guess: Guess, simulator: Simulator, runs: int, rng: np.random.Generator, share: float
    ) -> None:
        """Bring the Jacobian up to date, with that many runs around the guess."""
        model, scale = self.model, 1 + _ANNEAL * (1 - share)
        flows, manner = model.flows(guess.point), model.manner(guess.point)
        manners = manner + scale * self._manner_noise * rng.standard_normal((runs, len(manner)))
        demands, turns, scheduled = [], [], []
        for own in manners:
            factors = 1 + _CELL_NOISE * rng.standard_normal(len(flows))
            factors += _ORIGIN_NOISE * rng.standard_normal(len(manner))[model.start]
            by_turn = self._turn_noise[:, None] * rng.standard_normal((len(self._turn_noise), model.periods))
            factors += (model.prior.turns @ by_turn).ravel()
            numbers = guess.vehicles.numbers(flows * (1 + scale * (factors - 1)).clip(0))
            demands.append(guess.vehicles.demand(numbers, own))
            turns.append(self._turns @ numbers)
            scheduled.append((self._seen @ numbers)[: len(self._rows)])
        outputs = self._outputs(simulator(demands))
        outputs[:, : len(self._rows)] -= scheduled
        self._slopes.add(np.hstack([turns, manners]), outputs)
        self._jacobian = self._slopes.jacobian() + _USUAL * (1 - share) * self._usual

    def retimed(self, guess, simulated, simulator, runs, rng):
        model = self.model
        flows, manner = model.flows(guess.point), model.manner(guess.point)
        numbers, other = guess.vehicles.numbers(flows), Vehicles(self._task, model, flows, rng)
        tried = rng.random((runs, model.origins * model.periods)) < _TRIED
        demands = [guess.vehicles.mixed(other, own).demand(numbers, manner) for own in tried]
        slopes = Slopes(*self._timing)
        slopes.add(np.pad(tried.astype(float), ((0, 0), (0, 4))), self._outputs(simulator(demands)))
        effects = slopes.jacobian().tocsc()
        values, variances = self._measurements(simulated)
        simulated, taken = np.nan_to_num(simulated), np.zeros(tried.shape[1], bool)
        for block in np.argsort(-abs(effects).sum(axis=0)[: len(taken)]):
            own = slice(*effects.indptr[block : block + 2])
            rows, change = effects.indices[own], effects.data[own]
            loss = Measurements(values[rows], variances[rows]).loss
            if loss(simulated[rows] + _CAUTION * change).value.sum() < loss(simulated[rows]).value.sum() - _GAIN:
                simulated[rows] += change
                taken[block] = True
        return replace(guess, vehicles=guess.vehicles.mixed(other, taken))

    def _measurements(self, simulated: Floats) -> Measurements:
        variances = np.where(np.isfinite(simulated), self._errors + _DRAWS * self.noise, np.inf)
        return Measurements(self._values, variances)

    def misfit(self, simulated: Floats) -> float:
        """Return the mean loss of the outputs. Up to a half, it is no more than their noise."""
        return float(self._measurements(simulated).loss(np.nan_to_num(simulated)).value.mean())

    def problem(self, guess: Guess, simulated: Floats) -> LeastSquares:
        """Return the fit with the simulator linearised at a guess, where it gave `simulated`."""
        model, seen, counts = self.model, self._seen.shape[0], len(self._rows)
        inputs = np.append(self._assignment @ model.flows(guess.point), model.manner(guess.point))
        scheduled = sparse.eye_array(seen, format="csr")
        own = sparse.vstack([scheduled[:counts], sparse.csr_array((len(simulated) - counts, seen))])
        blocks = [[own, self._jacobian], [scheduled[counts:], None]]
        slopes = sparse.block_array(blocks, format="csr")
        offset = np.append(np.nan_to_num(simulated), inputs[counts:seen]) - slopes @ inputs
        # A slope holds about as far as the runs that it came from were perturbed.
        volumes, manner = inputs[seen : self._assignment.shape[0]], self._manner_noise.copy()
        manner[-len(Driving()) :] *= _DRIVING_TRUST
        reach = [np.full(seen, np.inf), volumes + 1 + (_ORIGIN_NOISE * volumes) ** 2, manner**2]
        linear = Linear(self._assignment, slopes, offset, _TRUST / np.concatenate(reach))
        return LeastSquares(
            model, linear, [self._measurements(simulated), *self._hints], guess.centre
        )

    def stepped(self, guess: Guess, simulated: Floats, size: float) -> Guess:
        return replace(guess, point=self.problem(guess, simulated).step(guess.point, size)[0])
