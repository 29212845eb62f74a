"""The search of a `Problem`: what the methods of `sg.optimize` share.

A method is a step, which is a function of a `Search`. It keeps all that it must remember in
`search.memory`, and ends its iteration with `search.advance`. A step that hands control to a
library makes many iterations, and raises `SearchOver` when that has converged.
"""

import hashlib
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._base.seeds import Purpose, generator_for, seeds_for
from simgrad._base.statistics import finite_mean
from simgrad._optim.feasible import FeasibleSet
from simgrad._optim.incumbent import Incumbent, Milestone
from simgrad._optim.loop import Loop
from simgrad._optim.state import SearchState
from simgrad._optim.steering import Steering
from simgrad._optim.trials import Trials
from simgrad._protocol.abilities import mode_of
from simgrad._protocol.estimator import RUNS_PER_PASS
from simgrad._protocol.modes import exact
from simgrad._protocol.problem import Problem, explain_nan
from simgrad._protocol.simulation import scalar_output

_VALIDATION_SEEDS = 10
_VALIDATION_SHARE_OF_RUNS = 0.1
_MAX_MILESTONES = 100
# A search with a checkpoint takes a fingerprint of its model after iterations 1, 4, 16 and so on.
_FINGERPRINT_SPACING = 4
_FINGERPRINT_SEEDS = 4
_REPLICATIONS = 10
_FIXED_REPLICATIONS = 50
_MAX_RUNS_PER_GRADIENT = 20
_ROUNDING = 1e-12
# A batch whose size varies takes its seeds from a span of its own.
_SEEDS_PER_SPAN = 2**28

Note = Literal[
    "lbfgs",
    "slsqp",
    "adam",
    "cma",
    "estimator",
    "differences",
    "pairs",
    "guesses",
    "explosion",
    "jump",
    "noise",
]
"""What has steered a search, or happened to it."""


@dataclass(frozen=True)
class Settings:
    """`replications` is None if the method is to choose. `has_mode` says that one was given."""

    method: str
    seed: int
    replications: int | None
    step_size: float
    population: int | None
    steering: Steering
    has_mode: bool
    fixes_seeds: bool

    @property
    def open_keys(self) -> list[str]:
        """What the search chooses itself. That may differ from what a checkpoint's has chosen."""
        is_open = {"number of replications": not self.replications, "mode": not self.has_mode}
        return [key for key, own in is_open.items() if own]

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
            "mode": str(self.steering.schedule),
            "mode of its problem": str(mode_of(problem.simulation)),
            "choice of settings": self.open_keys,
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
        self.feasible = FeasibleSet(problem)
        # A search that is free to choose tests the adjoint itself, and measures where that fails.
        is_pathwise = settings.steering.is_free and not settings.steering.is_measured
        self.trials = Trials(problem, self.feasible, loop, is_pathwise)
        self.is_stored = bool(loop.checkpoint)
        self.start = self.feasible.whole(self.feasible.nearest(start))
        usual = _FIXED_REPLICATIONS if settings.fixes_seeds else _REPLICATIONS
        self.replications = settings.replications or usual
        self.validation_seeds = seeds_for(Purpose.VALIDATION, settings.seed, _VALIDATION_SEEDS)
        self._search_seed = seeds_for(Purpose.SEARCH, settings.seed, 1)[0]

        state = self.state = self._first_state()
        self.memory, self.trials.failed = dict(state.memory), state.failed_runs
        self.look_for_noise(state.incumbent.first)
        self.budget.clock.set(state.iteration, state.runs, state.seconds)

    def seeds(self, batch: int | None = None) -> range:
        """Return the seeds of one batch of replications; by default, of this iteration."""
        count = self.replications
        first = self._search_seed + count * (self.state.iteration if batch is None else batch)
        return range(first, first + count)

    def new_seeds(self, count: int, more: int = 0) -> tuple[range, range]:
        """Return two batches of any size, which no other iteration has."""
        first = self._search_seed + 2**56 + 2 * _SEEDS_PER_SPAN * self.state.iteration
        second = first + _SEEDS_PER_SPAN
        return range(first, first + count), range(second, second + more)

    def random(self) -> np.random.Generator:
        """Return the method's own generator for this iteration, which a resumed search repeats."""
        return generator_for(Purpose.SEARCH, self.settings.seed, self.state.iteration)

    @property
    def is_measured(self) -> bool:
        return self.settings.steering.is_measured or not {"explosion", "jump"}.isdisjoint(
            self.notes
        )

    @property
    def runs_per_gradient(self) -> int:
        """What one replication's gradient costs, which is the unit of a budget of `runs`."""
        if not self._takes_pairs:
            return 2 + RUNS_PER_PASS
        return min(1 + 2 * len(self.start), _MAX_RUNS_PER_GRADIENT)

    @property
    def _takes_pairs(self) -> bool:
        """Whether a gradient is made of exact runs, and not of one adjoint."""
        return self.is_measured and (self.settings.steering.mode(0) or exact) == exact

    def runs_in(self, share: float) -> int:
        """Return how many exact runs that share of the budget buys."""
        units = self.budget.affords(share, self.trials.seconds_per_run)
        return units if self.budget.is_timed else units * self.runs_per_gradient

    def note(self, note: Note) -> None:
        if not self.has_noted(note):
            self.memory["notes"] = np.append(
                self.memory.get("notes", ()), get_args(Note).index(note)
            )

    def look_for_noise(self, losses: Floats) -> None:
        """Note if the losses of one point differ by seed. A model may be noisy only in places."""
        if not self.has_noted("noise") and not np.allclose(losses, losses[0], _ROUNDING, 0, True):
            self.note("noise")

    def has_noted(self, note: Note) -> bool:
        return note in self.notes

    @property
    def notes(self) -> list[Note]:
        """All that was noted, in the order in which it first was."""
        return [get_args(Note)[int(number)] for number in self.memory.get("notes", ())]

    def advance(self, x: Floats, loss: float) -> None:
        """End an iteration, at which the method would recommend `x`."""
        budget, clock, checkpoint = self.budget, self.budget.clock, self._loop.checkpoint
        incumbent, marks = self.state.incumbent, self.state.fingerprints
        x = self.feasible.whole(x)
        cost = -(-_VALIDATION_SEEDS // (self.runs_per_gradient if self._takes_pairs else 1))
        validations, number = len(incumbent.history), self.state.iteration + 1
        if (
            validations <= budget.used * _MAX_MILESTONES
            and validations * cost <= clock.spent * _VALIDATION_SHARE_OF_RUNS
            and budget.allows(cost)
        ):
            budget.spend(cost)
            incumbent = self.validated(x)
        if checkpoint and number >= _FINGERPRINT_SPACING ** len(marks):
            marks = (*marks, (x, self._outputs_at(x, len(marks))))
        counts = number, clock.spent, self.trials.failed, clock.seconds
        self.state = SearchState(x, dict(self.memory), incumbent, marks, *counts)
        if checkpoint:
            checkpoint.keep(self.state.packed)
        self._loop.advance(x, self.trials.sign * loss)

    def losses_at(self, x: Floats, seeds: range) -> Floats:
        """Return the exact losses of a point that the search has reached, outside the budget."""
        if self.is_measured or self.has_noted("cma"):  # The point itself may never have run.
            return self.trials.guarded_losses(np.broadcast_to(x, (len(seeds), len(x))), seeds)
        return self.trials.exact_losses(x, seeds)

    def validated(self, x: Floats) -> Incumbent:
        """Run `x` on the validation seeds, and return the incumbent after that."""
        losses, clock = self.losses_at(x, self.validation_seeds), self.budget.clock
        self.look_for_noise(losses)
        milestone = Milestone(clock.seconds, clock.spent, self.trials.sign * finite_mean(losses))
        return self.state.incumbent.after(x, losses, self.budget.used, milestone)

    def validate(self, x: Floats) -> None:
        """Show the incumbent a point that must not be lost, outside the budget."""
        self.state = replace(self.state, incumbent=self.validated(x))

    def _first_state(self) -> SearchState:
        # The first run may also compile the model, so the others tell how long a run takes.
        parts = self.validation_seeds[:1], self.validation_seeds[1:]
        first = np.concatenate([self.trials.exact_losses(self.start, own) for own in parts])
        if np.isnan(first).all():
            explain_nan(self.trials.problem, self.start, self.validation_seeds[0])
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
        problem = self.trials.problem
        names = [problem.objective, *(limit.output for limit in problem.output_constraints)]
        outputs = self.trials.guarded(lambda: self.trials.exact_outputs(x, seeds), len(seeds))
        if outputs is None:
            return np.full((len(names), len(seeds)), np.nan)
        return np.array([scalar_output(outputs, name) for name in names])

    def _is_own(self, state: SearchState, first: Floats) -> bool:
        """Return whether this model gives what the stored search saw, at its start and later."""
        if not _agree(state.incumbent.first, first).all():
            return False
        kept = finite_mean(self.trials.exact_losses(state.incumbent.x, self.validation_seeds))
        seen = np.array([milestone.value for milestone in state.incumbent.history])
        return bool(_agree(seen, self.trials.sign * kept).any()) and all(
            _agree(outputs, self._outputs_at(x, number)).all()
            for number, (x, outputs) in enumerate(state.fingerprints)
        )


def _agree(stored: Floats, found: Floats | float) -> NDArray[np.bool_]:
    """Compare with a tolerance, as another processor may round differently."""
    return np.isclose(stored, found, 1e-6, 0, equal_nan=True)
