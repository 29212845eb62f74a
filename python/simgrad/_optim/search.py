"""What every method shares: seeds, the budget, the watch, checkpoints and the callback.

A method is a function of a `Search`. It keeps all that it must remember in `search.memory`, and
calls `search.advance` after each iteration. It runs until it has converged, or `Spent` ends it.
"""

import hashlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._base.progress import Progress
from simgrad._base.seeds import Purpose, generator_for, seeds_for
from simgrad._base.statistics import finite_mean
from simgrad._optim.budget import Budget
from simgrad._optim.checkpoint import Probe, State, read_checkpoint, write_checkpoint
from simgrad._optim.cluster import distribute
from simgrad._optim.region import Region
from simgrad._optim.schedule import Schedule
from simgrad._optim.trials import Spent, Trials
from simgrad._optim.watch import Milestone, Watch, is_clear_loss
from simgrad._protocol.modes import Mode, exact
from simgrad._protocol.problem import OutputConstraint, Problem, explain_nan
from simgrad._protocol.simulation import scalar_output

_WATCH_SEEDS = 10
# A search with a checkpoint probes its model after iterations 1, 4, 16 and so on.
_PROBE_SPACING = 4
_PROBE_SEEDS = 4
_MAX_MILESTONES = 100
_RECHECK_SHARE_OF_RUNS = 0.1
_WATCH_SHARE_OF_RUNS = 0.1
_SECONDS_BETWEEN_CHECKPOINTS = 1.0
_CHECKPOINT_SHARE_OF_TIME = 0.02


@dataclass(frozen=True, eq=False)
class Iteration:
    """What a callback is told. `value` is the method's own, noisy, estimate of the objective."""

    number: int
    runs: int
    seconds: float
    x: Floats
    value: float


@dataclass(frozen=True)
class Settings:
    method: str
    seed: int
    replications: int
    step_size: float
    population: int | None
    schedule: Schedule | None
    callback: Callable[[Iteration], object] | None
    checkpoint: Path | None


class Search:
    def __init__(
        self, problem: Problem, start: Floats, settings: Settings, budget: Budget, tell: Progress
    ) -> None:
        self.settings = settings
        self.budget = budget
        self.checkpoint_error: str | None = None
        self.failure: str | None = None
        self.region = Region(problem)
        self.trials = Trials(problem, budget, lambda: tell("Searching", budget.used))
        self.start = self.region.nearest(start)
        self._watch_seeds = seeds_for(Purpose.WATCH, settings.seed, _WATCH_SEEDS)
        self._search_seed = seeds_for(Purpose.SEARCH, settings.seed, 1)[0]

        self.state = self._first_state()
        self.memory = dict(self.state.memory)
        self.trials.failed = self.state.failed_runs
        budget.iterations = self.state.runs
        budget.restart(self.state.seconds)
        self._next_checkpoint = time.perf_counter() + _SECONDS_BETWEEN_CHECKPOINTS

    def seeds(self, batch: int | None = None) -> range:
        """The seeds of one batch of replications; by default, of this iteration."""
        count = self.settings.replications
        first = self._search_seed + count * (self.state.iteration if batch is None else batch)
        return range(first, first + count)

    def random(self) -> np.random.Generator:
        """The method's own random numbers for this iteration, which a resumed search repeats."""
        return generator_for(Purpose.SEARCH, self.settings.seed, self.state.iteration)

    def mode(self, share: float) -> Mode | None:
        return self.settings.schedule.at(share) if self.settings.schedule else None

    def advance(self, x: Floats, loss: float) -> None:
        """End an iteration, at which the method would recommend `x`."""
        watch = self.state.watch
        watched = len(watch.history) * _WATCH_SEEDS
        if (
            len(watch.history) <= self.budget.used * _MAX_MILESTONES
            and watched <= self.budget.iterations * _WATCH_SHARE_OF_RUNS
            and self.budget.allows(_WATCH_SEEDS)
        ):
            self.budget.iterations += _WATCH_SEEDS
            watch = self.watched(x)
        runs, seconds = self.budget.iterations, self.budget.seconds
        number = self.state.iteration + 1
        probes, failed = self.state.probes, self.trials.failed
        if self.settings.checkpoint is not None and number >= _PROBE_SPACING ** len(probes):
            probes = (*probes, Probe(x, self._probed(x, len(probes))))
        self.state = State(x, dict(self.memory), watch, number, runs, failed, seconds, probes)
        if time.perf_counter() >= self._next_checkpoint:
            self.save()
        callback = self.settings.callback
        if callback and callback(
            Iteration(number, runs, seconds, x.copy(), self.trials.sign * loss)
        ):
            raise Spent

    def watched(self, x: Floats) -> Watch:
        losses = self.trials.exact_losses(x, self._watch_seeds)
        value = self.trials.sign * finite_mean(losses)
        milestone = Milestone(self.budget.seconds, self.budget.iterations, value)
        return self.state.watch.after(x, losses, self.budget.used, milestone)

    def rechecked(self, incumbent: Floats) -> Floats:
        """The last point, unless it also loses to `incumbent` on many more seeds. The watch's few
        may hold none of the rare events that the search has weighed."""
        last, count = self.state.x, int(_RECHECK_SHARE_OF_RUNS * self.budget.iterations)
        if count <= _WATCH_SEEDS or np.array_equal(last, incumbent):
            return incumbent
        seeds = seeds_for(Purpose.WATCH, self.settings.seed, count, _WATCH_SEEDS)
        excess = self.trials.exact_losses(last, seeds) - self.trials.exact_losses(incumbent, seeds)
        return incumbent if np.isnan(excess).any() or is_clear_loss(excess) else last

    def save(self) -> None:
        if self.settings.checkpoint is None:
            return
        started = time.perf_counter()
        try:
            write_checkpoint(self.settings.checkpoint, self.state, self._identity())
            self.checkpoint_error = None
        except InputError as error:  # A full disk must not end the search and lose its result.
            self.checkpoint_error = str(error).splitlines()[0]
        pause = (time.perf_counter() - started) / _CHECKPOINT_SHARE_OF_TIME
        self._next_checkpoint = started + max(pause, _SECONDS_BETWEEN_CHECKPOINTS)

    def _first_state(self) -> State:
        first = self.trials.exact_losses(self.start, self._watch_seeds)
        if np.isnan(first).all():
            explain_nan(self.trials.problem, self.start, self._watch_seeds[0])
            raise InputError(
                "every run gives NaN or infinity at the start.\nMend the model, or start elsewhere."
            )
        path = self.settings.checkpoint
        if path is not None and path.exists():
            return read_checkpoint(path, self._identity(), lambda old: self._is_own(old, first))
        history = (Milestone(0.0, 0, self.trials.sign * finite_mean(first)),)
        return State(self.start, {}, Watch(self.start, first, first, 0.0, history))

    def _probed(self, x: Floats, number: int) -> Floats:
        """The objective and each constrained output, on seeds that are this probe's own."""
        skip = _WATCH_SEEDS + number * _PROBE_SEEDS
        seeds = seeds_for(Purpose.WATCH, self.settings.seed, _PROBE_SEEDS, skip)
        problem = self.trials.problem
        outputs = distribute.over(problem.with_mode(exact).simulation).run(x, seeds)
        names = [problem.objective, *(limit.output for limit in self._output_constraints())]
        return np.array([scalar_output(outputs, name) for name in names])

    def _is_own(self, state: State, first: Floats) -> bool:
        """Whether this model gives what the stored search saw: at its start, and along its way."""
        if not _agree(state.watch.first, first).all():
            return False
        kept = finite_mean(self.trials.exact_losses(state.watch.x, self._watch_seeds))
        seen = np.array([milestone.value for milestone in state.watch.history])
        return bool(_agree(seen, self.trials.sign * kept).any()) and all(
            _agree(probe.outputs, self._probed(probe.x, number)).all()
            for number, probe in enumerate(state.probes)
        )

    def _output_constraints(self) -> list[OutputConstraint]:
        return [c for c in self.trials.problem.constraints if isinstance(c, OutputConstraint)]

    def _identity(self) -> dict[str, object]:
        """All that a resumed search must share with its checkpoint. The budget may differ."""
        region, problem, settings = self.region, self.trials.problem, self.settings
        limits = (region.low, region.high, region.weights, region.floors, region.ceilings)
        return {
            "method": settings.method,
            "seed": int(settings.seed),
            "number of replications": int(settings.replications),
            "population": settings.population and int(settings.population),
            "step size": float(settings.step_size),
            "mode": str(settings.schedule),
            "objective": f"{problem.sense} {problem.objective}",
            "number of parameters": len(self.start),
            "set of bounds and constraints": _digest(*limits),
            "constraint on an output": [
                f"{float(c.low)} <= {c.output} <= {float(c.high)}"
                for c in self._output_constraints()
            ],
        }


def _agree(stored: Floats, found: Floats | float) -> NDArray[np.bool_]:
    """Another processor may round differently."""
    return np.isclose(stored, found, 1e-6, 0, equal_nan=True)


def _digest(*arrays: Floats) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
