"""Gauss-Newton through the simulator, with its residuals and its Jacobian.

A count's slope is that of the schedule, less what the runs show that queues take from it: at a full
stop line, all of it. The slopes of the speeds come from the runs alone.
"""

import itertools
from dataclasses import replace

import numpy as np
from scipy import sparse

from simgrad._base.arrays import Floats
from simgrad.traffic._fit.flow_model import SHARED_DEVIATIONS
from simgrad.traffic._fit.gauges import Window
from simgrad.traffic._fit.gauss_newton import LeastSquares, Linear
from simgrad.traffic._fit.guess import Guess
from simgrad.traffic._fit.influences import Influences
from simgrad.traffic._fit.misfit import Capacities
from simgrad.traffic._fit.outputs import Outputs
from simgrad.traffic._fit.queues import Tolls
from simgrad.traffic._fit.schedule import assignment
from simgrad.traffic._fit.simulators import Simulator
from simgrad.traffic._fit.slopes import Slopes
from simgrad.traffic._fit.task import Task

# The standard deviations of the perturbations. Those of the flows are shares of them.
_CELL_NOISE, _ORIGIN_NOISE, _UNCOUNTED_TURN_NOISE = 0.2, 0.08, 0.15
_SURGE_NOISE, _SHARED_NOISE = 0.6, 0.5 * SHARED_DEVIATIONS
# All rows pull on the shared inputs at once, so past this many their steps must be the shorter.
_SHARED_ROWS = 40
# A site that passes less than this share of its demand is behind a jam. More demand would only
# lengthen that, so the rest of its shortfall is not made up. Speeds may show that the jam is real.
_LEAST_SERVED, _LEAST_SERVED_WITH_SPEEDS, _FEW_VEHICLES = 0.92, 0.75, 10.0


class Descent:
    def __init__(
        self, task: Task, first: LeastSquares, outputs: Outputs, influences: Influences
    ) -> None:
        self._model, self._hints, self._outputs = first.model, first.terms[1:], outputs
        spans, routes = list(itertools.pairwise(task.periods)), first.model.prior.routes
        windows = [Window((turn,), *span) for turn in influences.turns for span in spans]
        self._turns = assignment(task.graph, routes, task.periods, windows)
        self._seen = first.linear.assignment
        self._assignment = sparse.vstack([self._seen, self._turns], format="csr")
        self._slopes = Slopes(
            influences.on_flows, outputs.spans, task.periods, len(SHARED_DEVIATIONS)
        )
        inputs = len(windows) + self._model.on_manner.shape[0]
        self._jacobian = sparse.csr_array((len(outputs.spans), inputs))
        self._surge_noise = np.full(self._model.origins * self._model.periods, _SURGE_NOISE)
        self._task, self._tolls = task, Tolls(task.graph)
        has_speeds = bool(task.observations.speeds)
        self._least_served = _LEAST_SERVED_WITH_SPEEDS if has_speeds else _LEAST_SERVED
        counted = {path[:2] for own in task.counts for path in own.site.paths}
        uncounted = [i for i, turn in enumerate(task.graph.turns()) if turn not in counted]
        through = self._model.prior.turns[:, uncounted]
        self._uncounted = through[:, np.unique(through.indices)]

    def differentiate(
        self, guess: Guess, simulator: Simulator, runs: int, width: float, rng: np.random.Generator
    ) -> None:
        """Bring the Jacobian up to date. A `width` above 1 also finds queues that are not there."""
        flows, manner, counts = guess.flows, guess.manner, self._outputs.counts
        noise = width * np.append(self._surge_noise, _SHARED_NOISE)
        manners = manner + noise * rng.standard_normal((runs, len(manner)))
        demands, turns, scheduled = [], [], []
        for own in manners:
            numbers = guess.vehicles.numbers(flows * (1 + width * self._changes(rng)).clip(0))
            demands.append(guess.vehicles.demand(numbers, own))
            turns.append(self._turns @ numbers)
            scheduled.append((self._seen @ numbers)[:counts])
        outputs = self._outputs.of(simulator(demands))
        outputs[:, :counts] -= scheduled
        self._slopes.add(np.hstack([turns, manners]), outputs)
        self._jacobian = self._slopes.jacobian()

    def _changes(self, rng: np.random.Generator) -> Floats:
        """Draw the share by which each cell's flow is perturbed."""
        model = self._model
        by_turn = self._uncounted @ rng.standard_normal((self._uncounted.shape[1], model.periods))
        by_origin = rng.standard_normal(model.origins * model.periods)[model.start]
        own = _CELL_NOISE * rng.standard_normal(len(model.start))
        return np.asarray(own + _ORIGIN_NOISE * by_origin + _UNCOUNTED_TURN_NOISE * by_turn.ravel())

    def charge(self, guess: Guess, waits: Floats) -> None:
        """Put a price on the roads to which vehicles queue, unless a demand was given."""
        if self._hints and isinstance(last := self._hints[-1], Capacities):
            volumes = (self._seen @ guess.flows)[-len(last.values) :]
            prices = self._tolls.prices(waits, volumes)
            self._hints = [*self._hints[:-1], last._replace(prices=prices)]

    def problem(self, guess: Guess, simulated: Floats, *, is_local: bool = True) -> LeastSquares:
        """Return the fit with the simulator linearised at a guess, where it gave `simulated`."""
        seen, counts = self._seen.shape[0], self._outputs.counts
        inputs = np.append(self._assignment @ guess.flows, guess.manner)
        scheduled = sparse.eye_array(seen, format="csr")
        own = sparse.vstack([scheduled[:counts], sparse.csr_array((len(simulated) - counts, seen))])
        blocks = [[own, self._jacobian], [scheduled[counts:], None]]
        slopes = sparse.block_array(blocks, format="csr")
        due, served = (self._task.by_site(o[:counts]) + _FEW_VEHICLES for o in (inputs, simulated))
        held_up = (self._least_served - served / due).clip(0)[self._task.sites[1]] * inputs[:counts]
        simulated = simulated + np.pad(held_up, (0, len(simulated) - counts))
        offset = np.append(np.nan_to_num(simulated), inputs[counts:seen]) - slopes @ inputs
        # A slope holds about as far as the runs that it came from were perturbed.
        volumes = inputs[seen : self._assignment.shape[0]]
        of_turns = np.sqrt(volumes + 1 + (_ORIGIN_NOISE * volumes) ** 2)
        of_turns *= 1.0 if is_local else np.inf
        of_shared = _SHARED_NOISE * np.sqrt(_SHARED_ROWS / len(simulated))
        reach = np.concatenate([np.full(seen, np.inf), of_turns, self._surge_noise, of_shared])
        terms = [self._outputs.measurements(simulated), *self._hints]
        linear = Linear(self._assignment, slopes, offset, reach**-2)
        return LeastSquares(self._model, linear, terms, guess.centre)

    def stepped(self, guess: Guess, simulated: Floats, size: float) -> Guess:
        return replace(guess, point=self.problem(guess, simulated).step(guess.point, size)[0])
