"""The choice between estimators, from what a simulation can do."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._gradients.adjoint import Adjoint
from simgrad._gradients.corrected import MAX_RUNS, Corrected, can_guess
from simgrad._gradients.damped import Damped
from simgrad._gradients.differences import Differences, DifferencesAtJumps
from simgrad._protocol.abilities import (
    Baseline,
    FindsJumps,
    HasAdjoint,
    HasGuesses,
    HasJacobian,
    mode_of,
)
from simgrad._protocol.estimator import Derivatives, Estimator, Names, Selector
from simgrad._protocol.simulation import Cotangent, Outputs

_MAX_RUNS_TO_SEARCH_WITH = 13
_MAX_ERROR_TO_SEARCH_WITH = 0.8


@dataclass(frozen=True)
class Auto(Estimator, names=["auto"]):
    """The adjoint where no decision or jump is known to bias it, and else a measured gradient.

    Attributes:
        refines: Whether an event model's step is halved until its bias is below the noise.
    """

    refines: bool = False
    _damped: Damped = field(default_factory=Damped, init=False, repr=False, compare=False)

    def chosen(self, simulation: Any, names: Names) -> Estimator:
        """Return the estimator that it takes for the outputs `names` of `simulation`."""
        differences = self.differences()
        if isinstance(simulation, HasGuesses):
            if not can_guess(simulation) or not simulation.dependence(names).decision:
                return Adjoint()
            return differences if differences.cost(simulation, names) <= MAX_RUNS else Corrected()
        if not isinstance(simulation, HasAdjoint):
            return differences
        # A straight-through run is meant to jump, and has its own derivative for that.
        may_jump = isinstance(simulation, FindsJumps) and isinstance(simulation, HasJacobian)
        if may_jump and mode_of(simulation).name != "straight_through":
            return DifferencesAtJumps(refines=self.refines)
        return Adjoint()

    def vjp(
        self, simulation: Any, x: ArrayLike, seeds: Sequence[int], cotangent: Cotangent
    ) -> tuple[Outputs, Floats]:
        return self.chosen(simulation, cotangent).vjp(simulation, x, seeds, cotangent)

    def derivatives(
        self, simulation: Any, x: Floats, seeds: Sequence[int], names: Names, used: Selector = list
    ) -> Derivatives:
        if isinstance(simulation, HasGuesses):  # Each output may need another estimator.
            return super().derivatives(simulation, x, seeds, names)
        return self.chosen(simulation, names).derivatives(simulation, x, seeds, names, used)

    def describe(self, simulation: Any, names: Names) -> str:
        return self.chosen(simulation, names).describe(simulation, names)

    def cost(self, simulation: Any, names: Names) -> int:
        return self.chosen(simulation, names).cost(simulation, names)

    def measured(
        self,
        simulation: Any,
        x: Floats,
        names: Collection[str],
        seeds: Sequence[int],
        baseline: Baseline | None = None,
    ) -> set[str]:
        return self.chosen(simulation, names).measured(simulation, x, names, seeds, baseline)

    def for_simulation(self, simulation: Any) -> Self:
        return replace(self)

    def for_search(self, simulation: Any, names: Names) -> Estimator:
        if not can_guess(simulation) or self.cost(simulation, names) <= _MAX_RUNS_TO_SEARCH_WITH:
            return self
        fitted, error = self._damped.fitted(simulation, names)
        return fitted if error <= _MAX_ERROR_TO_SEARCH_WITH else self

    def refined(self) -> Self:
        return replace(self, refines=True)

    def differences(self) -> Differences:
        return Differences(refines=self.refines)
