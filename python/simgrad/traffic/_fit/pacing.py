"""How a fit shares out its budget. A counted one must not depend on the clock or the threads."""

import math
from typing import NamedTuple

import numpy as np

from simgrad._optim.budget import Budget
from simgrad.traffic._fit.simulators import Simulator

_FEWEST_ROUNDS, _ROUNDS, _MOST_ROUNDS = 18, 26, 60
_FEWEST_RUNS, _COUNTED_RUNS, _MOST_RUNS, _RUNS_PER_CHECK = 12, 40, 100, 8
# Shares of the budget, or for the last two, of the descent.
_FOR_TRIALS, _FOR_OTHERS, _LEAST_FOR_CHECK, _MOST_FOR_CHECK = 0.07, 0.14, 0.04, 0.3
_FOR_FIRST_FIT, _FOR_SUMO, _FOR_PERTURBATIONS = 0.25, 0.25, 0.6
_SUMO_FROM, _ROUNDS_PER_SUMO_RUN = 0.2, 2
_OTHER_RUNS, _CHECK_SEEDS = (4, 8), 3
_USUAL_DEMANDS, _FEWEST_DEMANDS = 5, 2
# Before SUMO has run, it is taken to be this much slower than the engine.
_SUMO_SLOWNESS = 25.0


class Round(NamedTuple):
    share: float
    """How much of the descent is done."""
    checks: int
    """Runs of the guess itself."""
    perturbations: int
    """It is zero where runs are so slow that too few would fit."""
    sumo_runs: int


class Pacing:
    def __init__(
        self, budget: Budget, engine: Simulator, sumo: Simulator | None, demands: int | None
    ) -> None:
        self._budget, self._engine, self._sumo, self._demands = budget, engine, sumo, demands
        self._begin = 0.0

    def allows_first_fit(self) -> bool:
        return not self._budget.is_timed or self._budget.used < _FOR_FIRST_FIT

    def allows_trial(self) -> bool:
        return not self._budget.is_timed or self._budget.used < _FOR_TRIALS

    @property
    def demands(self) -> int:
        """Unless the user chose, they are only as many as can be checked in time."""
        if self._demands or not self._budget.is_timed:
            return self._demands or _USUAL_DEMANDS
        waves = int(_MOST_FOR_CHECK * self._budget.total / self._check_seconds(1))
        return int(np.clip(waves * self._engine.threads, _FEWEST_DEMANDS, _USUAL_DEMANDS))

    def _check_seconds(self, runs: int) -> float:
        if self._sumo and self._sumo.runs:
            return self._sumo.cost(runs)
        return self._engine.cost(runs) * (_SUMO_SLOWNESS if self._sumo else 1.0)

    def _until_check(self) -> float:
        return 1 - _LEAST_FOR_CHECK - self._check_seconds(self.demands) / self._budget.total

    def round(self, done: int) -> Round | None:
        """Return the next round of the descent, if there is time for one."""
        budget = self._budget
        if not budget.is_timed:
            is_due = budget.used >= _SUMO_FROM and done % _ROUNDS_PER_SUMO_RUN == 0
            checks = _COUNTED_RUNS // _RUNS_PER_CHECK
            return Round(budget.used, checks, _COUNTED_RUNS, is_due) if budget.allows(1) else None
        self._begin = self._begin if done else budget.used
        until = max(self._until_check(), 1 - 2 * _MOST_FOR_CHECK) - _FOR_OTHERS * (self.demands > 1)
        seconds, spent = (budget.total * (own - self._begin) for own in (until, budget.used))
        if spent + self._engine.cost(1) >= seconds or done >= _MOST_ROUNDS:
            return None
        share = max(spent / seconds, done / _MOST_ROUNDS)
        runs = min(self._engine.affords(_FOR_PERTURBATIONS * seconds / _ROUNDS), _MOST_RUNS)
        if runs < _FEWEST_RUNS:
            is_worthwhile = self._engine.affords(seconds) >= _FEWEST_ROUNDS * _FEWEST_RUNS
            runs = _FEWEST_RUNS * is_worthwhile
        in_sumo = (self._sumo.seconds if self._sumo else 0.0) + self._check_seconds(1) / 2
        is_due = share >= _SUMO_FROM and in_sumo < _FOR_SUMO * share * seconds
        is_due &= spent + self._check_seconds(1) < seconds
        checks = max(runs // _RUNS_PER_CHECK, 2)
        return Round(share, self._whole(checks), self._whole(runs), self._whole(is_due))

    def runs_for_other(self, rounds: int) -> int:
        """Return the runs of a round for another demand, if that many rounds are still to come."""
        if not self._budget.is_timed:
            return _OTHER_RUNS[0]
        spare = (self._until_check() - self._budget.used) * self._budget.total
        runs = self._engine.affords(_FOR_PERTURBATIONS * spare / rounds)
        return self._whole(int(np.clip(runs, spare > self._engine.cost(1), _OTHER_RUNS[1])))

    def check_runs(self, simulator: Simulator, demands: int) -> int:
        """Each demand runs once. With time left, the first ones run on more seeds."""
        most, budget = _CHECK_SEEDS * demands, self._budget
        if not budget.is_timed:
            return most
        runs = simulator.affords((1 - budget.used) * budget.total) if simulator.runs else 0
        return min(max(runs, self._whole(demands)), most)

    def _whole(self, runs: int) -> int:
        """Threads would else stand idle."""
        threads = min(self._engine.threads, _RUNS_PER_CHECK)
        return threads * math.ceil(runs / threads)
