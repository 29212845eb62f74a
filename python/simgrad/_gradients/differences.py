"""Central differences on common random numbers, for all outputs or for those that jump."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._gradients.adjoint import weighted
from simgrad._gradients.refinement import BATCHES, guarded_differences
from simgrad._gradients.stencil import DirectionalDifferences
from simgrad._gradients.time_limit import work_clock
from simgrad._protocol.abilities import Baseline, FindsJumps, HasStep, mode_of
from simgrad._protocol.estimator import Derivatives, Estimator, Names, Selector
from simgrad._protocol.modes import exact
from simgrad._protocol.parameters import typical_sizes, width_of
from simgrad._protocol.simulation import Cotangent, Outputs, as_rows, check_output_names

STEP = 0.1

_NAME = "central differences on common random numbers"


@dataclass(frozen=True)
class Differences(Estimator, names=["differences"]):
    """Central differences on common random numbers. They take two runs for each parameter.

    Attributes:
        step: How far a parameter moves, as a share of its typical size. By default it is the
            model's own, or else a tenth.
        refines: Whether an event model's step is halved until its bias is below the noise.
    """

    step: float | None = None
    refines: bool = False

    def __post_init__(self) -> None:
        if self.step is not None and not 0 < self.step <= 1:
            raise InputError(f"step must be above 0 and at most 1, not {self.step}.")

    def vjp(
        self, simulation: Any, x: ArrayLike, seeds: Sequence[int], cotangent: Cotangent
    ) -> tuple[Outputs, Floats]:
        width = width_of(simulation.parameters)
        if isinstance(simulation, FindsJumps):
            found = self.derivatives(simulation, x, seeds, list(cotangent))
            for warning in found.warnings:
                warnings.warn(warning, RuntimeWarning, stacklevel=4)
            return weighted(found, cotangent, width)
        outputs, rows = simulation.run(x, seeds), as_rows(x, width, len(seeds))
        check_output_names(cotangent, outputs)
        steps = self._steps(simulation, rows)
        return outputs, DirectionalDifferences(simulation, rows, seeds, cotangent, steps).gradient()

    def derivatives(
        self, simulation: Any, x: Any, seeds: Sequence[int], names: Names, used: Selector = list
    ) -> Derivatives:
        if not isinstance(simulation, FindsJumps):
            return super().derivatives(simulation, x, seeds, names)
        started = work_clock()
        outputs, jacobians = self._first_pass(simulation, x, seeds, names)
        baseline = Baseline(outputs, work_clock() - started)
        check_output_names(names or (), outputs)
        model: Any = simulation
        rows = as_rows(x, width_of(model.parameters), len(seeds))
        asked = used({name: outputs[name] for name in (outputs if names is None else names)})
        if not (measured := self.measured(model, rows[0], asked, seeds, baseline)):
            return Derivatives(outputs, jacobians, [])
        run, steps = partial(model.run, seeds=seeds), self._steps(model, rows)
        found, diagnostics = guarded_differences(
            run, model.parameters, rows, baseline, measured, steps, self.refines
        )
        return Derivatives(outputs, jacobians | found, diagnostics)

    def _first_pass(
        self, simulation: Any, x: Floats, seeds: Sequence[int], names: Names
    ) -> tuple[Outputs, Outputs]:
        return simulation.run(x, seeds), {}

    def _steps(self, simulation: Any, rows: Floats) -> Floats:
        if self.step is None and isinstance(simulation, HasStep):
            return simulation.difference_steps(rows)
        return (self.step or STEP) * typical_sizes(simulation.parameters, rows)

    def describe(self, simulation: Any, names: Names) -> str:
        if isinstance(simulation, FindsJumps):
            return _NAME + of_the_run(simulation)
        return f"{_NAME} ({self.cost(simulation, names)} runs){of_the_run(simulation)}"

    def cost(self, simulation: Any, names: Names) -> int:
        return 1 + 2 * sum(int((p.low < p.high).sum()) for p in simulation.parameters)

    def measured(self, simulation: Any, x: Floats, names: Collection[str], *_: Any) -> set[str]:
        return set(names)

    def refined(self) -> Self:
        return replace(self, refines=True)

    def differences(self) -> "Differences":
        return Differences(self.step, self.refines)


class DifferencesAtJumps(Differences):
    """The pathwise gradient of continuous outputs, and differences for those that jump."""

    def _first_pass(
        self, simulation: Any, x: Floats, seeds: Sequence[int], names: Names
    ) -> tuple[Outputs, Outputs]:
        found: tuple[Outputs, Outputs] = simulation.jacobian(x, seeds, names)
        return found

    def measured(
        self,
        simulation: FindsJumps,
        x: Floats,
        names: Collection[str],
        seeds: Sequence[int],
        baseline: Baseline | None = None,
    ) -> set[str]:
        return simulation.find_jumps(x, names, seeds, baseline)

    def describe(self, simulation: Any, names: Names) -> str:
        if (jumping := simulation.known_jumps()) is None:
            return f"pathwise, or {_NAME} for outputs that jump{of_the_run(simulation)}"
        asked = {name.removesuffix(BATCHES) for name in names or ()}
        listed = {name.removesuffix(BATCHES) for name in jumping}
        if not (listed := listed & asked if asked else listed):
            return str(simulation.adjoint_name)
        rest = ("" if listed == asked else ", and else pathwise") + of_the_run(simulation)
        return f"{_NAME} for the jumps in {', '.join(sorted(listed))}{rest}"


def of_the_run(simulation: object) -> str:
    return "" if mode_of(simulation) == exact else f", of the {mode_of(simulation)} run"
