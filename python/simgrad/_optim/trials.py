"""Runs a problem for a search: as a loss to minimise, within the budget, and wary of NaN."""

import math
import time
from collections.abc import Sequence

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._optim.cluster import distribute
from simgrad._optim.loop import Loop, SearchOver
from simgrad._protocol.estimator import estimator_of, using
from simgrad._protocol.modes import Mode, exact
from simgrad._protocol.problem import Problem
from simgrad._protocol.simulation import Outputs, checked_vjp, scalar_output

# Candidates go to the simulation together, so that all cores work, but in parts of this size.
_SECONDS_PER_CALL = 0.25
_VALUES_PER_CALL = 4_000_000
# A search begins with a cheap gradient, and ends with one that can be trusted.
_SHARE_WITH_CHEAP_GRADIENT = 0.5


class Trials:
    def __init__(self, problem: Problem, loop: Loop) -> None:
        self.problem = problem
        self.sign = 1.0 if problem.sense == "minimize" else -1.0
        self.failed = 0
        self.seconds_per_run = _SECONDS_PER_CALL
        self._exact = problem.with_mode(exact).simulation
        self._budget, self._progress = loop.budget, loop.progress

    def exact_outputs(self, x: Floats, seeds: Sequence[int]) -> Outputs:
        outputs: Outputs = distribute.over(self._exact).run(x, seeds)
        return outputs

    def exact_losses(self, x: Floats, seeds: Sequence[int]) -> Floats:
        """Return a loss for each seed, outside the budget. A failed run gives NaN."""
        started = time.perf_counter()
        losses = self.sign * scalar_output(self.exact_outputs(x, seeds), self.problem.objective)
        self.seconds_per_run = (time.perf_counter() - started) / len(seeds)
        return np.where(np.isfinite(losses), losses, np.nan)

    def table(self, candidates: Floats, seeds: Sequence[int]) -> Floats:
        """Return the exact losses, with a row per candidate and a column per seed."""
        rows: list[Floats] = []
        fewest = math.ceil(workers.width / len(seeds)) if (workers := distribute.workers()) else 1
        fit_in_memory = _VALUES_PER_CALL / candidates.shape[1]
        while len(rows) < len(candidates):
            fit = min(_SECONDS_PER_CALL / self.seconds_per_run, fit_in_memory)
            part = candidates[len(rows) :][: max(fewest, int(fit / len(seeds)))]
            self._spend(len(part) * len(seeds), (len(candidates) - len(rows)) * len(seeds))
            x = part[0] if len(part) == 1 else np.repeat(part, len(seeds), axis=0)
            losses = self.exact_losses(x, list(seeds) * len(part))
            self.failed += int(np.isnan(losses).sum())
            rows.extend(losses.reshape(len(part), len(seeds)))
        return np.array(rows)

    def losses(self, candidates: Floats, seeds: Sequence[int]) -> Floats:
        return mean_losses(self.table(candidates, seeds))

    def gradients(
        self, x: Floats, mode: Mode | None, seeds: Sequence[int], output: str, sign: float = 1.0
    ) -> tuple[Floats, Floats]:
        """Return an output times `sign`, and its gradient, for each run that did not fail."""
        self._spend(len(seeds))
        problem = self.problem if mode is None else self.problem.with_mode(mode)
        simulation = distribute.over(problem.simulation)
        if self._budget.used < _SHARE_WITH_CHEAP_GRADIENT:
            cheap = estimator_of(simulation).for_search(simulation, [problem.objective])
            simulation = using(simulation, cheap)
        outputs, gradients = checked_vjp(simulation, x, seeds, {output: sign})
        values = sign * scalar_output(outputs, output)
        finite = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
        self.failed += int((~finite).sum())
        return (values, gradients) if finite.all() else (values[finite], gradients[finite])

    def _spend(self, runs: int, needed: int = 0) -> None:
        if not self._budget.allows(max(runs, needed)):
            raise SearchOver
        self._progress("Searching", self._budget.used)
        self._budget.spend(runs)


def mean_losses(table: Floats) -> Floats:
    """A failed run counts as worse than any on its seed, so that failing never pays.

    A candidate that only fails gets infinity. A seed on which all fail says nothing.
    """
    failed = np.isnan(table)
    if not failed.any():
        return np.asarray(table.mean(axis=1))
    if failed.all():
        return np.full(len(table), np.inf)
    table = table[:, ~failed.all(axis=0)]
    worse = 2 * np.nanmax(table, axis=0) - np.nanmin(table, axis=0)
    means = np.where(np.isnan(table), worse, table).mean(axis=1)
    return np.where(failed.all(axis=1), np.inf, means)
