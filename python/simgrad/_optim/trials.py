"""Runs a problem for a search: as a loss to minimise, within the budget, and wary of NaN."""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError, SimgradError
from simgrad._base.mistakes import NoDerivativesError, failure_ignored
from simgrad._gradients.adjoint import Adjoint
from simgrad._gradients.time_limit import TimeLimit, work_clock
from simgrad._optim.cluster import distribute
from simgrad._optim.feasible import FeasibleSet
from simgrad._optim.loop import Loop, SearchOver
from simgrad._protocol.abilities import FindsJumps, HasAdjoint, in_mode
from simgrad._protocol.estimator import using
from simgrad._protocol.modes import Mode, exact
from simgrad._protocol.problem import Problem
from simgrad._protocol.simulation import Outputs, checked_vjp, scalar_output

Result = TypeVar("Result")

# Candidates go to the simulation together, so that all cores work, but in parts of this size.
_SECONDS_PER_CALL = 0.25
_VALUES_PER_CALL = 4_000_000
# A run where no one asked for one may take this many times as long, and a call these seconds more.
_MAX_SLOWDOWN = 30
_SPARE_SECONDS = 0.25
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


class Trials:
    def __init__(
        self, problem: Problem, feasible: FeasibleSet, loop: Loop, is_pathwise: bool
    ) -> None:
        self.problem, self._feasible = problem, feasible
        self.sign = 1.0 if problem.sense == "minimize" else -1.0
        self.failed = 0
        self.seconds_per_run = _SECONDS_PER_CALL
        self.exact = problem.with_mode(exact).simulation
        self.steered = problem.simulation
        """The simulation whose `vjp` gives the gradients."""
        if is_pathwise and isinstance(self.steered, HasAdjoint):
            self.steered = using(self.steered, Adjoint())
        self._budget, self._progress = loop.budget, loop.progress

    def exact_outputs(self, x: Floats, seeds: Sequence[int]) -> Outputs:
        outputs: Outputs = distribute.over(self.exact).run(x, seeds)
        return outputs

    def exact_losses(self, x: Floats, seeds: Sequence[int]) -> Floats:
        """Return a loss for each seed, outside the budget. A failed run gives NaN."""
        started = time.perf_counter()
        losses = self.sign * scalar_output(self.exact_outputs(x, seeds), self.problem.objective)
        self.seconds_per_run = (time.perf_counter() - started) / len(seeds)
        return np.where(np.isfinite(losses), losses, np.nan)

    def guarded(self, call: Callable[[], Result], runs: int) -> Result | None:
        """Return what that many runs give, or None if one raises an error or does not end.

        A search that chooses its own way goes where no one asked it to, so these have only failed.
        """
        found, broken = None, []

        def attempt() -> Result:
            try:
                return call()
            except SimgradError as error:  # A lost cluster or a full disk is no fault of a point.
                broken.extend([] if isinstance(error, InputError) else [error])
                raise

        with np.errstate(all="ignore"), failure_ignored():
            if isinstance(self.exact, FindsJumps):
                with TimeLimit() as limit:
                    found = limit.attempt(attempt, self._patience(runs))
            else:
                found = attempt()
        if broken:
            raise broken[0]
        return found

    def guarded_losses(
        self, points: Floats, seeds: Sequence[int], mode: Mode | None = None
    ) -> Floats:
        """Return a loss for each point on its own seed, outside the budget. It is `guarded`."""
        simulation, started = distribute.over(in_mode(self.exact, mode or exact)), work_clock()
        if outputs := self.guarded(partial(simulation.run, points, seeds), len(seeds)):
            losses = self.sign * scalar_output(outputs, self.problem.objective)
            return np.where(np.isfinite(losses), losses, np.nan)
        if len(seeds) == 1 or work_clock() - started > self._patience(len(seeds)):
            return np.full(len(seeds), np.nan)
        halves = slice(len(seeds) // 2), slice(len(seeds) // 2, None)
        return np.concatenate([self.guarded_losses(points[i], seeds[i], mode) for i in halves])

    def probes(self, points: Floats, seeds: Sequence[int], mode: Mode | None = None) -> Floats:
        """Return the `guarded_losses` of a search's own runs, which end when its time does."""
        size, parts = self._runs_per_call(points.shape[1]), []
        for first in range(0, len(seeds), size):
            if first and self._budget.is_timed:
                self.spend(0)
            parts.append(self.guarded_losses(points[first:][:size], seeds[first:][:size], mode))
        losses = np.concatenate(parts)
        self.failed += int(np.isnan(losses).sum())
        return losses

    def table(self, candidates: Floats, seeds: Sequence[int]) -> Floats:
        """Return the exact losses, with a row per candidate and a column per seed."""
        rows: list[Floats] = []
        candidates = self._feasible.whole(candidates)
        while len(rows) < len(candidates):
            fit = math.ceil(self._runs_per_call(candidates.shape[1]) / len(seeds))
            part = candidates[len(rows) :][:fit]
            self.spend(len(part) * len(seeds), (len(candidates) - len(rows)) * len(seeds))
            x = part[0] if len(part) == 1 else np.repeat(part, len(seeds), axis=0)
            losses = self.exact_losses(x, list(seeds) * len(part))
            self.failed += int(np.isnan(losses).sum())
            rows.extend(losses.reshape(len(part), len(seeds)))
        return np.array(rows)

    def probed_table(self, candidates: Floats, seeds: Sequence[int], runs_per_unit: int) -> Floats:
        """Return the same from `probes`, of which that many cost one unit of the budget."""
        self.spend(math.ceil(len(candidates) * len(seeds) / runs_per_unit))
        points = np.repeat(self._feasible.whole(candidates), len(seeds), axis=0)
        return self.probes(points, list(seeds) * len(candidates)).reshape(-1, len(seeds))

    def losses(self, candidates: Floats, seeds: Sequence[int]) -> Floats:
        return mean_losses(self.table(candidates, seeds))

    def gradients(
        self, x: Floats, mode: Mode | None, seeds: Sequence[int], output: str, sign: float = 1.0
    ) -> tuple[Floats, Floats]:
        """Return an output times `sign`, and its gradient, for each run. A failed one's is NaN.

        Between whole numbers, the runs are at the neighbours, and the gradient bridges the rest.
        """
        self.spend(len(seeds))
        points = self.spread_over(x, len(seeds), seeds[0])

        def vjp() -> tuple[Outputs, Floats]:
            simulation = distribute.over(in_mode(self.steered, mode) if mode else self.steered)
            return checked_vjp(simulation, points, seeds, {output: sign})

        try:
            outputs, gradients = vjp()
        except NoDerivativesError:
            if self.steered is self.problem.simulation:
                raise
            self.steered = self.problem.simulation  # The adjoint was the search's own choice.
            outputs, gradients = vjp()
        values = sign * scalar_output(outputs, output)
        finite = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
        self.failed += int((~finite).sum())
        if points is not x:
            values = values + np.sum(np.where(finite[:, None], gradients, 0) * (x - points), axis=1)
        return np.where(finite, values, np.nan), gradients

    def spread_over(self, x: Floats, count: int, seed: int) -> Floats:
        """Return `x`, or that many rows of whole neighbours whose mean is near it."""
        if not self._feasible.grain.any():
            return x
        shifts = np.random.default_rng(seed).random(len(x))
        return self._feasible.dithered(x, (shifts + _GOLDEN_RATIO * np.arange(count)[:, None]) % 1)

    def spend(self, runs: int, needed: int = 0) -> None:
        if not self._budget.allows(max(runs, needed)):
            raise SearchOver
        self._progress("Searching", self._budget.used)
        self._budget.spend(runs)

    def _patience(self, runs: int) -> float:
        return _MAX_SLOWDOWN * runs * self.seconds_per_run + _SPARE_SECONDS

    def _runs_per_call(self, width: int) -> int:
        fewest = workers.width if (workers := distribute.workers()) else 1
        fit = min(_SECONDS_PER_CALL / self.seconds_per_run, _VALUES_PER_CALL / width)
        return max(fewest, int(fit))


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
