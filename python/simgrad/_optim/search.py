"""The search of a `Problem`: what the methods of `sg.optimize` share.

A method is a step, which is a function of a `Search`. It keeps all that it must remember in
`search.memory`, and ends its iteration with `search.advance`. A step that hands control to a
library makes many iterations, and raises `SearchOver` when that has converged.
"""

import hashlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._base.seeds import Purpose, generator_for, seeds_for
from simgrad._base.statistics import finite_mean
from simgrad._optim.feasible import FeasibleSet
from simgrad._optim.incumbent import Incumbent, Milestone, is_clear_loss
from simgrad._optim.loop import Loop
from simgrad._optim.schedule import SlopeSchedule
from simgrad._optim.state import SearchState
from simgrad._optim.trials import Trials
from simgrad._protocol.modes import Mode
from simgrad._protocol.problem import Problem, explain_nan
from simgrad._protocol.simulation import scalar_output

_VALIDATION_SEEDS = 10
_VALIDATION_SHARE_OF_RUNS = 0.1
_MAX_MILESTONES = 100
_RECHECK_SHARE_OF_RUNS = 0.1
# A search with a checkpoint takes a fingerprint of its model after iterations 1, 4, 16 and so on.
_FINGERPRINT_SPACING = 4
_FINGERPRINT_SEEDS = 4


@dataclass(frozen=True)
class Settings:
    method: str
    seed: int
    replications: int
    step_size: float
    population: int | None
    schedule: SlopeSchedule | None

    def identity(self, problem: Problem) -> dict[str, object]:
        """Return all that a resumed search must share with its checkpoint."""
        own = FeasibleSet(problem)
        limits = (own.low, own.high, own.weights, own.floors, own.ceilings)
        digest = hashlib.sha256(b"".join(array.tobytes() for array in limits))
        return {
            "method": self.method,
            "seed": self.seed,
            "number of replications": self.replications,
            "population": self.population,
            "step size": self.step_size,
            "mode": str(self.schedule),
            "objective": f"{problem.sense} {problem.objective}",
            "number of parameters": len(problem.start),
            "set of bounds and constraints": digest.hexdigest(),
            "constraint on an output": [
                f"{float(c.low)} <= {c.output} <= {float(c.high)}"
                for c in problem.output_constraints
            ],
        }


class Search:
    def __init__(self, problem: Problem, start: Floats, settings: Settings, loop: Loop) -> None:
        self.settings, self.budget, self._loop = settings, loop.budget, loop
        self.failure: str | None = None
        self.feasible, self.trials = FeasibleSet(problem), Trials(problem, loop)
        self.start = self.feasible.nearest(start)
        self._validation_seeds = seeds_for(Purpose.VALIDATION, settings.seed, _VALIDATION_SEEDS)
        self._search_seed = seeds_for(Purpose.SEARCH, settings.seed, 1)[0]

        state = self.state = self._first_state()
        self.memory, self.trials.failed = dict(state.memory), state.failed_runs
        self.budget.clock.set(state.iteration, state.runs, state.seconds)

    def seeds(self, batch: int | None = None) -> range:
        """Return the seeds of one batch of replications; by default, of this iteration."""
        count = self.settings.replications
        first = self._search_seed + count * (self.state.iteration if batch is None else batch)
        return range(first, first + count)

    def random(self) -> np.random.Generator:
        """Return the method's own generator for this iteration, which a resumed search repeats."""
        return generator_for(Purpose.SEARCH, self.settings.seed, self.state.iteration)

    def mode(self, share: float) -> Mode | None:
        return self.settings.schedule.at(share) if self.settings.schedule else None

    def advance(self, x: Floats, loss: float) -> None:
        """End an iteration, at which the method would recommend `x`."""
        budget, clock, checkpoint = self.budget, self.budget.clock, self._loop.checkpoint
        incumbent, marks = self.state.incumbent, self.state.fingerprints
        validations, number = len(incumbent.history), self.state.iteration + 1
        if (
            validations <= budget.used * _MAX_MILESTONES
            and validations * _VALIDATION_SEEDS <= clock.spent * _VALIDATION_SHARE_OF_RUNS
            and budget.allows(_VALIDATION_SEEDS)
        ):
            budget.spend(_VALIDATION_SEEDS)
            incumbent = self.validated(x)
        if checkpoint and number >= _FINGERPRINT_SPACING ** len(marks):
            marks = (*marks, (x, self._outputs_at(x, len(marks))))
        counts = number, clock.spent, self.trials.failed, clock.seconds
        self.state = SearchState(x, dict(self.memory), incumbent, marks, *counts)
        if checkpoint:
            checkpoint.keep(self.state.packed)
        self._loop.advance(x, self.trials.sign * loss)

    def validated(self, x: Floats) -> Incumbent:
        """Run `x` on the validation seeds, and return the incumbent after that."""
        losses, clock = self.trials.exact_losses(x, self._validation_seeds), self.budget.clock
        milestone = Milestone(clock.seconds, clock.spent, self.trials.sign * finite_mean(losses))
        return self.state.incumbent.after(x, losses, self.budget.used, milestone)

    def rechecked(self, incumbent: Floats) -> Floats:
        """Return the last point, unless it also loses to `incumbent` on many more seeds. The few
        validation seeds may hold none of the rare events that the search has weighed."""
        last, count = self.state.x, int(_RECHECK_SHARE_OF_RUNS * self.budget.clock.spent)
        if count <= _VALIDATION_SEEDS or np.array_equal(last, incumbent):
            return incumbent
        seeds = seeds_for(Purpose.VALIDATION, self.settings.seed, count, _VALIDATION_SEEDS)
        excess = self.trials.exact_losses(last, seeds) - self.trials.exact_losses(incumbent, seeds)
        return incumbent if np.isnan(excess).any() or is_clear_loss(excess) else last

    def _first_state(self) -> SearchState:
        first = self.trials.exact_losses(self.start, self._validation_seeds)
        if np.isnan(first).all():
            explain_nan(self.trials.problem, self.start, self._validation_seeds[0])
            raise InputError(
                "every run gives NaN or infinity at the start.\nFix the model, or start elsewhere."
            )
        if (checkpoint := self._loop.checkpoint) and (old := checkpoint.read(SearchState.unpacked)):
            if not self._is_own(old, first):
                raise checkpoint.refusal("model")
            return old
        history = (Milestone(0.0, 0, self.trials.sign * finite_mean(first)),)
        return SearchState(self.start, {}, Incumbent(self.start, first, first, 0.0, history))

    def _outputs_at(self, x: Floats, number: int) -> Floats:
        """Return the objective and each constrained output, on that fingerprint's own seeds."""
        skip = _VALIDATION_SEEDS + number * _FINGERPRINT_SEEDS
        seeds = seeds_for(Purpose.VALIDATION, self.settings.seed, _FINGERPRINT_SEEDS, skip)
        problem, outputs = self.trials.problem, self.trials.exact_outputs(x, seeds)
        names = [problem.objective, *(limit.output for limit in problem.output_constraints)]
        return np.array([scalar_output(outputs, name) for name in names])

    def _is_own(self, state: SearchState, first: Floats) -> bool:
        """Return whether this model gives what the stored search saw, at its start and later."""
        if not _agree(state.incumbent.first, first).all():
            return False
        kept = finite_mean(self.trials.exact_losses(state.incumbent.x, self._validation_seeds))
        seen = np.array([milestone.value for milestone in state.incumbent.history])
        return bool(_agree(seen, self.trials.sign * kept).any()) and all(
            _agree(outputs, self._outputs_at(x, number)).all()
            for number, (x, outputs) in enumerate(state.fingerprints)
        )


def _agree(stored: Floats, found: Floats | float) -> NDArray[np.bool_]:
    """Compare with a tolerance, as another processor may round differently."""
    return np.isclose(stored, found, 1e-6, 0, equal_nan=True)
