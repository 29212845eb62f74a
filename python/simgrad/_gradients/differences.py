"""Central differences on common random numbers, along each parameter in turn."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._gradients.axes import NAME, Axes
from simgrad._gradients.response import (
    BATCHES,
    Reader,
    Response,
    by_output,
    each_entry,
    seeds_after,
    weighted_sum,
)
from simgrad._gradients.stencil import quotients
from simgrad._gradients.time_limit import work_clock
from simgrad._protocol.abilities import Baseline, FindsJumps, HasStep, mode_of, of_the_differences
from simgrad._protocol.estimator import Derivatives, Estimator, Measurement, Names, Report, Selector
from simgrad._protocol.parameters import movable_count, typical_sizes, width_of
from simgrad._protocol.simulation import Cotangent, Outputs, as_rows, check_output_names

# Each parameter gets at least this many samples to find its step, before those on the given seeds.
_MIN_SAMPLES = 40
_MIN_PAIRS = 3
# The steps of `vjp` suit a mean over this many seeds, or over more if it is given more.
_SEEDS_TO_SUIT = 100
# They are measured again once a parameter has moved by this many of them.
_REACH = 2.0


@dataclass(frozen=True)
class Differences(Estimator, names=["differences"]):
    """Central differences on common random numbers. They take two runs for each parameter.

    Attributes:
        step: How far a parameter moves, as a share of its typical size. By default each one's step
            is measured, and the bias that is left counts in the standard error.
    """

    step: float | None = None
    _known: dict[object, tuple[Floats, ...]] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    def __post_init__(self) -> None:
        if self.step is not None and not 0 < self.step <= 1:
            raise InputError(f"step must be above 0 and at most 1, not {self.step}.")

    def vjp(
        self,
        simulation: Any,
        x: ArrayLike,
        seeds: Sequence[int],
        cotangent: Cotangent,
        baseline: Baseline | None = None,
    ) -> tuple[Outputs, Floats]:
        """See `Estimator.vjp`.

        Args:
            baseline: The outputs and the time of `seeds`, if they have been run.
        """
        rows = as_rows(x, width_of(simulation.parameters), len(seeds))
        baseline = baseline or timed_run(simulation, x, seeds)
        response = Response(
            simulation, rows[0], seeds, weighted_sum(cotangent, len(seeds)), baseline
        )
        if (steps := self._fixed_steps(simulation, rows, cotangent, seeds, baseline)) is None:
            steps = self._measured_steps(response, rows, cotangent, baseline)
        return baseline.outputs, quotients(response, rows, steps)[:, 0, 0]

    def estimate(
        self, simulation: Any, x: Floats, seeds: Sequence[int], cotangent: Cotangent
    ) -> Report:
        if self._is_fixed(simulation, x, cotangent, seeds) or len(seeds) == 1:
            return super().estimate(simulation, x, seeds, cotangent)
        return measured_report(simulation, x, seeds, cotangent, timed_run(simulation, x, seeds))

    def begin(self, simulation: Any, x: Floats, seeds: range, cotangent: Cotangent) -> Measurement:
        if self._is_fixed(simulation, x, cotangent, seeds[:2]):
            return super().begin(simulation, x, seeds, cotangent)
        return Axes(Response(simulation, x, seeds, weighted_sum(cotangent)))

    def derivatives(
        self, simulation: Any, x: Floats, seeds: Sequence[int], names: Names, used: Selector = list
    ) -> Derivatives:
        baseline = timed_run(simulation, x, seeds)
        asked = asked_of(baseline.outputs, names, used)
        if (steps := self._fixed_steps(simulation, x[None], asked, seeds, baseline)) is None:
            return measured_derivatives(simulation, x, seeds, asked, baseline)
        response = Response(simulation, x, seeds, each_entry(asked), baseline)
        found = quotients(response, np.tile(x, (len(seeds), 1)), steps)[:, 0]
        return Derivatives(baseline.outputs, by_output(found, asked, baseline.outputs), [])

    def _is_fixed(self, simulation: Any, x: Floats, names: Any, seeds: Sequence[int]) -> bool:
        return self._fixed_steps(simulation, x[None], names, seeds, None) is not None

    def _fixed_steps(
        self,
        simulation: Any,
        rows: Floats,
        names: Collection[str],
        seeds: Sequence[int],
        baseline: Baseline | None,
    ) -> Floats | None:
        """A model's own steps are short, so they would miss its jumps."""
        if self.step is not None:
            return self.step * typical_sizes(simulation.parameters, rows)
        steps = simulation.difference_steps(rows) if isinstance(simulation, HasStep) else None
        if steps is not None and isinstance(simulation, FindsJumps):
            return None if simulation.find_jumps(rows[0], list(names), seeds, baseline) else steps
        return steps

    def _measured_steps(
        self, response: Response, rows: Floats, cotangent: Cotangent, baseline: Baseline
    ) -> Floats:
        """They are remembered, as a training loop asks for many gradients at nearby points."""
        simulation, x = response.simulation, response.x
        key = frozenset(cotangent), mode_of(simulation), getattr(simulation, "steps", None)
        if key not in self._known or np.any(abs(x - self._known[key][0]) > self._known[key][1]):
            read = weighted_sum(cotangent, len(response.seeds))
            axes = Axes(Response(simulation, x, seeds_after(response.seeds), read, baseline))
            axes.extend(2 * _MIN_SAMPLES * len(axes.ladders))
            steps, low, high = axes.best_steps(max(len(rows), _SEEDS_TO_SUIT))
            self._known[key] = x.copy(), _REACH * steps, steps, low, high
        steps, response.low, response.high = self._known[key][2:]
        # Rows at other points have steps in proportion to their sizes.
        sizes = typical_sizes(simulation.parameters, rows)
        return np.asarray(steps * np.where(sizes[0] > 0, sizes / np.maximum(sizes[0], 1e-300), 1))

    def describe(self, simulation: Any, names: Names) -> str:
        step = "" if self.step is None else f", with a step of {self.step:g}"
        return NAME + step + of_the_differences(simulation)

    def cost(self, simulation: Any, names: Names) -> int:
        return 1 + 2 * movable_count(simulation.parameters)

    def measured(self, simulation: Any, x: Floats, names: Collection[str], *_: Any) -> set[str]:
        return set(names)

    def for_simulation(self, simulation: Any) -> Self:
        return replace(self)


class MeasuredDifferences(Differences):
    """It takes no step from the model, as a test has found that one wanting."""

    def _fixed_steps(self, *_: Any) -> None:
        return None


def measured_report(
    simulation: Any, x: Floats, seeds: Sequence[int], cotangent: Cotangent, baseline: Baseline
) -> Report:
    axes, _ = _measured(simulation, x, seeds, weighted_sum(cotangent, len(seeds)), baseline)
    return axes.report(baseline.outputs)


def measured_derivatives(
    simulation: Any, x: Floats, seeds: Sequence[int], names: Sequence[str], baseline: Baseline
) -> Derivatives:
    """With one seed, each of an output's batch means is a sample of one entry."""
    outputs = baseline.outputs
    batched = [name for name in names if len(seeds) == 1 and name.endswith(BATCHES)]
    whole = [name for name in names if name not in batched]
    axes, rows = _measured(simulation, x, seeds, each_entry(whole, batched), baseline)
    first = rows.shape[1] - len(batched)
    jacobians = by_output(rows[: len(seeds), :first], whole, outputs)
    found = axes.entries()
    summaries = by_output(found[:, :first], whole, outputs)
    for place, name in enumerate(batched, first):
        jacobians[name] = rows[None, : outputs[name].shape[1], place]
        summaries[name] = found[:, place]
    measured = {name: (own[0], own[1]) for name, own in summaries.items()}
    return Derivatives(outputs, jacobians, axes.warnings, measured)


def _measured(
    simulation: Any, x: Floats, seeds: Sequence[int], read: Reader, baseline: Baseline
) -> tuple[Axes, Floats]:
    """Find the steps on other seeds, and end on the given ones. Also return those quotients."""
    axes = Axes(Response(simulation, x, seeds_after(seeds), read, baseline))
    pairs = max(len(seeds), -(-_MIN_SAMPLES // axes.response.samples), _MIN_PAIRS)
    axes.extend(2 * pairs * len(axes.ladders), 2 * len(seeds) * len(axes.ladders))
    return axes, axes.sample(Response(simulation, x, seeds, read, baseline))


def asked_of(outputs: Outputs, names: Names, used: Selector) -> list[str]:
    check_output_names(names or (), outputs)
    return used({name: outputs[name] for name in (outputs if names is None else names)})


def timed_run(simulation: Any, x: ArrayLike, seeds: Sequence[int]) -> Baseline:
    started = work_clock()
    return Baseline(simulation.run(x, seeds), work_clock() - started)
