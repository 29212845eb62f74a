"""Spends a budget on a fit: the best estimate, others that fit as well, and their check."""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import SumoError
from simgrad._optim.loop import Loop
from simgrad.traffic._demand.demand import Demand
from simgrad.traffic._fit.descent import Descent, Guess
from simgrad.traffic._fit.flow_model import Point
from simgrad.traffic._fit.gauss_newton import LeastSquares
from simgrad.traffic._fit.simulators import Simulator
from simgrad.traffic._fit.task import Task
from simgrad.traffic._fit.vehicles import Vehicles

# With a budget in seconds, a round has as many runs as leave about this many rounds.
_ROUNDS, _MOST_ROUNDS, _RUNS, _COUNTED_RUNS = 24, 40, (8, 100), 40
_RUNS_PER_CHECK = 6
_SMALLEST_STEP = 0.3
_SUMO_SHARE, _SUMO_FROM, _ROUNDS_PER_SUMO_RUN = 0.3, 0.25, 2
_BIAS_MEMORY = 0.7
_RETIME = 1
_LEAST_ROUNDS, _SUMO_SLOWNESS = 2, 30.0
_OTHERS, _CHECK = 0.16, (0.06, 0.35)
_OTHER_ROUNDS, _REDRAWING_STEPS = 8, 10


class Visit(NamedTuple):
    guess: Guess
    simulated: Floats
    """Its mean outputs on the engine."""


class Search:
    """`visits` has a list for each demand, so that Ctrl-C leaves the best so far."""

    def __init__(
        self,
        task: Task,
        first: tuple[LeastSquares, Point],
        engine: Simulator,
        sumo: Simulator | None,
        rng: np.random.Generator,
    ) -> None:
        self._task, self._first, self._engine, self.sumo, self._rng = (
            task,
            first[0],
            engine,
            sumo,
            rng,
        )
        self._descent, (problem, point) = Descent(task, *first), first
        vehicles = Vehicles(task, problem.model, problem.model.flows(point), rng)
        self._start = Guess(point, problem.centre, vehicles)
        self._visits: list[list[Visit]] = []
        self._errors: Floats = np.zeros((3, len(self._descent.noise)))
        self.sumo_failure: str | None = None

    def run(self, loop: Loop, demands: int) -> None:
        self._descend(loop, demands)
        self._vary(loop, demands - 1, self._until_check(loop, demands))

    def _until_check(self, loop: Loop, demands: int) -> float:
        """Return the share of the budget after which only the check is left."""
        simulator = self.sumo or self._engine
        seconds = simulator.cost(demands + 1) or _SUMO_SLOWNESS * self._engine.cost(demands + 1)
        return 1 - float(np.clip(seconds / loop.budget.total + _CHECK[0] / 2, *_CHECK))

    def _descend(self, loop: Loop, demands: int) -> None:
        """Fit the best estimate."""
        budget, guess = loop.budget, self._start
        self._visits.append(visits := [self._visit(guess, 2)])
        begin = budget.used
        for done in itertools.count():
            until = self._until_check(loop, demands) - _OTHERS * (demands > 1)
            seconds = max(until - begin, 0.01) * budget.total
            share = budget.used
            if budget.is_timed:
                share = max((share - begin) * budget.total / seconds, done / _MOST_ROUNDS)
            if share >= 1 and done >= _LEAST_ROUNDS * budget.is_timed:
                break
            loop.progress("Fitting through the simulator", begin + share * (until - begin))
            runs = _COUNTED_RUNS
            if budget.is_timed:
                runs = round(np.clip(seconds / _ROUNDS / self._engine.cost(64) * 64 * 0.6, *_RUNS))
            checks = self._whole(max(runs // _RUNS_PER_CHECK, 2), loop)
            visits.append(visit := self._visit(guess, checks))
            if budget.is_timed:
                is_due = self._sumo_seconds() < _SUMO_SHARE * share * seconds
            else:
                is_due = done % _ROUNDS_PER_SUMO_RUN == 0
            if is_due and share >= _SUMO_FROM:
                self._correct(visit, self._whole(1, loop))
            if done % 2 and _RETIME and done > 1:
                guess = self._descent.retimed(guess, self._corrected(visit), self._engine, self._whole(int(runs * _RETIME), loop), self._rng)
            else:
                self._descent.differentiate(
                    guess, self._engine, self._whole(runs * (1 if done else 2), loop), self._rng, share
                )
                guess = self._descent.stepped(
                    guess, self._corrected(visit), max(1 - share, _SMALLEST_STEP)
                )
            budget.spend(1)
        visits.append(self._visit(guess, self._whole(4, loop)))

    def _vary(self, loop: Loop, count: int, until: float) -> None:
        """Fit more demands, each to a prior that was drawn at random, as Oliver and others do."""
        best, model, budget = self._best(self._visits[0]), self._descent.model, loop.budget
        is_of_flows = np.bincount(model.on_flows.indices, minlength=len(best.guess.centre)) > 0
        for left in range(count, 0, -1):
            end = budget.used + (until - budget.used) / left
            centre = is_of_flows * self._rng.standard_normal(len(is_of_flows))
            problem = self._descent.problem(
                replace(best.guess, centre=centre), self._corrected(best)
            )
            point = problem.solved(best.guess.point, _REDRAWING_STEPS)
            guess = Guess(point, centre, best.guess.vehicles.redrawn(model.flows(point), self._rng))
            self._visits.append(visits := list[Visit]())
            for done in range(_OTHER_ROUNDS):
                loop.progress("Fitting other demands", min(budget.used, until))
                spare = (end - budget.used) * budget.total / (_OTHER_ROUNDS - done)
                runs = (
                    np.clip(spare / self._engine.cost(64) * 64 * 0.7, 1, 12)
                    if budget.is_timed
                    else 4
                )
                visits.append(self._visit(guess, self._whole(int(runs), loop)))
                if budget.is_timed and budget.used > end and done:
                    break
                size = max(1 - done / _OTHER_ROUNDS, _SMALLEST_STEP)
                guess = self._descent.stepped(guess, self._corrected(visits[-1]), size)

    def guesses(self) -> list[Guess]:
        return [self._best(visits).guess for visits in self._visits if visits] or [self._start]

    def demands(self) -> list[Demand]:
        return [self._descent.demand(guess) for guess in self.guesses()]

    def _best(self, visits: list[Visit]) -> Visit:
        return min(visits, key=lambda own: self._descent.misfit(self._corrected(own)))

    def _whole(self, runs: int, loop: Loop) -> int:
        """Threads would else stand idle. A counted budget must not depend on them."""
        threads = min(self._engine.threads, 8) if loop.budget.is_timed else 1
        return threads * math.ceil(runs / threads)

    def _visit(self, guess: Guess, runs: int) -> Visit:
        return Visit(guess, self._descent.mean(self._engine([self._descent.demand(guess)] * runs)))

    def _sumo_seconds(self) -> float:
        return self.sumo.seconds if self.sumo else 0.0

    def _correct(self, visit: Visit, runs: int) -> None:
        """Learn by how much SUMO's outputs differ from the engine's."""
        if not self.sumo:
            return
        try:
            measured = self.sumo([self._descent.demand(visit.guess)] * runs)
        except SumoError as error:
            self.sumo, self.sumo_failure = None, str(error)
            return
        errors = self._descent.mean(measured) - visit.simulated
        weights = runs * np.isfinite(errors)
        self._errors *= [[_BIAS_MEMORY], [_BIAS_MEMORY], [_BIAS_MEMORY**2]]
        self._errors += [weights * np.nan_to_num(errors), weights, weights]

    def _corrected(self, visit: Visit) -> Floats:
        """Return what SUMO would give. An error counts as far as it stands out from the noise."""
        total, weight, squares = self._errors
        bias = total / weight.clip(1e-9)
        variance = 1.5 * self._descent.noise * squares / weight.clip(1e-9) ** 2
        return np.asarray(visit.simulated + bias**3 / (bias**2 + variance).clip(1e-12))
