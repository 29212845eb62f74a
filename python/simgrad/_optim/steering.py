"""Where a search gets its gradients: from the model's estimator, or from its own differences."""

from dataclasses import dataclass

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._base.mistakes import failure_ignored
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._gradients.adjoint import Adjoint
from simgrad._gradients.auto import Auto
from simgrad._optim.schedule import SlopeSchedule
from simgrad._protocol.abilities import (
    FindsJumps,
    HasAdjoint,
    HasGuesses,
    adjoint_fault,
    in_mode,
    mode_of,
    usual_smoothing,
)
from simgrad._protocol.estimator import HasEstimator, estimator_of
from simgrad._protocol.modes import Mode, exact
from simgrad._protocol.parameters import whole_entries
from simgrad._protocol.problem import Problem
from simgrad._protocol.simulation import ModalSimulation

_SEEDS = 2


@dataclass(frozen=True)
class Steering:
    """With `is_measured`, an adjoint in the modes of the `schedule` is only a guess.

    `is_free` says that the user has asked for no estimator and no mode.
    """

    schedule: SlopeSchedule | None = None
    is_free: bool = False
    is_measured: bool = False

    def mode(self, share: float) -> Mode | None:
        return self.schedule.at(share) if self.schedule else None


def steering_for(
    problem: Problem, x: Floats, mode: Mode | tuple[Mode, Mode] | None, fixes_seeds: bool
) -> Steering:
    simulation, estimator = problem.simulation, estimator_of(problem.simulation)
    has_modes = isinstance(simulation, ModalSimulation)
    if mode is not None and not has_modes:
        raise InputError("this simulation has no modes, so mode= cannot be used.")
    asked = None if mode is None else SlopeSchedule.asked(mode)
    if asked and asked.last != exact:
        return Steering(asked)
    if not asked and mode_of(simulation) != exact:
        return Steering(SlopeSchedule.up_to(mode_of(simulation)))

    simulation = in_mode(simulation, exact)
    smoothed = None if asked or not has_modes else SlopeSchedule.up_to(usual_smoothing(simulation))
    # Such a model's exact run has no adjoint, or none that anything vouches for.
    is_blind = hasattr(simulation, "usual_smoothing") or (
        has_modes and not isinstance(simulation, HasGuesses | FindsJumps)
    )
    # A simulation of a user's own that has modes is meant to be differentiated in one.
    if isinstance(estimator, Adjoint) or (is_blind and not isinstance(simulation, HasEstimator)):
        return Steering(smoothed if is_blind and smoothed else asked)
    names = [problem.objective, *(limit.output for limit in problem.output_constraints)]
    point, seeds = np.clip(x, problem.low, problem.high), seeds_for(Purpose.SETUP, 0, _SEEDS)
    jumps = is_blind or bool(estimator.measured(simulation, point, names, seeds))
    if adjoint_fault(simulation):  # A smooth run needs numbers with derivatives too.
        smoothed = None
    if fixes_seeds:  # A solver needs the gradient to be that of one continuous run.
        return Steering(smoothed if jumps and smoothed else asked)
    if isinstance(simulation, HasEstimator) and not isinstance(estimator, Auto):
        return Steering(asked)
    if jumps and smoothed and _is_guess(problem, point, smoothed.first):
        return Steering(smoothed, is_free=True, is_measured=True)
    return Steering(asked, True, jumps or bool(whole_entries(simulation.parameters).any()))


def _is_guess(problem: Problem, x: Floats, mode: Mode) -> bool:
    """Return whether the adjoint in that mode is the model's best guess at its gradient."""
    simulation, names = in_mode(problem.simulation, mode), [problem.objective]
    if isinstance(simulation, HasGuesses):
        return hasattr(simulation, "usual_smoothing") and simulation.dependence(names).coupling
    if isinstance(simulation, HasAdjoint):
        with failure_ignored():  # Its code may insist that a comparison is a plain bool.
            seeds = seeds_for(Purpose.SETUP, 0, _SEEDS)
            return not estimator_of(simulation).measured(simulation, x, names, seeds)
    return False
