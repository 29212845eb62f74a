"""Which mode a search takes its gradients in, as its budget is spent."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._base.mistakes import ModelError
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._gradients.adjoint import Adjoint
from simgrad._gradients.auto import Auto
from simgrad._gradients.differences import DifferencesAtJumps
from simgrad._protocol.abilities import FindsJumps, HasGuesses
from simgrad._protocol.estimator import HasEstimator, estimator_of
from simgrad._protocol.modes import Mode, exact, smooth
from simgrad._protocol.problem import Problem
from simgrad._protocol.simulation import ModalSimulation

_FIRST_SHARE_OF_SLOPE = 1 / 8


@dataclass(frozen=True)
class SlopeSchedule:
    """The slope grows by equal factors from that of `first` to that of `last`.

    A checkpoint knows it by its text. That is of the schedule that it `replaces`, if the model was
    found to need none, as such a finding may differ from one run to the next.
    """

    first: Mode
    last: Mode
    replaces: "SlopeSchedule | None" = None

    def at(self, share: float) -> Mode:
        if self.first == self.last:
            return self.last
        growth = (self.last.slope / self.first.slope) ** min(share, 1.0)
        return replace(self.last, slope=self.first.slope * growth)

    def __str__(self) -> str:
        if self.replaces:
            return str(self.replaces)
        return str(self.last) if self.first == self.last else f"{self.first} to {self.last}"


def schedule_for(
    problem: Problem, x: Floats, asked: Mode | tuple[Mode, Mode] | None, fixes_seeds: bool
) -> SlopeSchedule | None:
    """Return None for a simulation that has no modes."""
    if not isinstance(problem.simulation, ModalSimulation):
        if asked is not None:
            raise InputError("this simulation has no modes, so mode= cannot be used.")
        return None
    if asked is None:
        own = problem.simulation.mode
        if own == exact and _needs_no_smoothing(problem, fixes_seeds):
            return SlopeSchedule(exact, exact)
        last = smooth() if own.name == "exact" else own
        usual = SlopeSchedule(replace(last, slope=last.slope * _FIRST_SHARE_OF_SLOPE), last)
        if own == exact and not _smoothing_helps(problem, x, fixes_seeds):
            return SlopeSchedule(exact, exact, usual)
        return usual
    modes = asked if isinstance(asked, tuple) else (asked, asked)
    if len(modes) != 2 or not all(isinstance(mode, Mode) for mode in modes):
        raise InputError("mode must be a mode, such as smooth(32), or the first and the last one.")
    if (modes[0].name, modes[0].threshold) != (modes[1].name, modes[1].threshold):
        raise InputError("the first and the last mode may differ in their slope only.")
    return SlopeSchedule(*modes)


def _needs_no_smoothing(problem: Problem, fixes_seeds: bool) -> bool:
    """A solver on fixed seeds needs the gradient to be that of one continuous run."""
    simulation, estimator = problem.simulation, estimator_of(problem.simulation)
    if not isinstance(simulation, HasGuesses):
        if isinstance(estimator, Auto):
            estimator = estimator.chosen(simulation, [problem.objective])
        is_pathwise = isinstance(estimator, Adjoint | DifferencesAtJumps)
        return isinstance(simulation, HasEstimator) and not (fixes_seeds or is_pathwise)
    is_continuous = isinstance(estimator, Adjoint) or not simulation.dependence(None).decision
    return is_continuous or not fixes_seeds


def _smoothing_helps(problem: Problem, x: Floats, fixes_seeds: bool) -> bool:
    """Smoothing moves the optimum, so an event model gets it only where it removes jumps."""
    if not (isinstance(problem.simulation, FindsJumps) and problem.simulation.finds_all_jumps):
        return True

    def jumps(mode: Mode) -> bool:
        simulation: Any = problem.with_mode(mode).simulation
        point, seeds = np.clip(x, problem.low, problem.high), seeds_for(Purpose.SETUP, 0, 2)
        names = [problem.objective, *(limit.output for limit in problem.output_constraints)]
        return bool(estimator_of(simulation).measured(simulation, point, names, seeds))

    if isinstance(estimator_of(problem.simulation), Adjoint):  # It may not look for jumps.
        return True
    if not jumps(exact):
        return False
    try:
        return not jumps(smooth()) or fixes_seeds
    except ModelError:  # Its code may insist that a comparison is a plain bool.
        return False
