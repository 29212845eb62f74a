"""An objective that is a function of one replication's outputs, for any simulation."""

import math
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._base.mistakes import Mistake, explained
from simgrad._protocol.abilities import Baseline, HasStep, in_mode, mode_of
from simgrad._protocol.estimator import estimator_of
from simgrad._protocol.modes import Mode
from simgrad._protocol.parameters import by_name, start_of, typical_sizes
from simgrad._protocol.simulation import (
    Cotangent,
    Outputs,
    Shapes,
    Simulation,
    check_output_names,
    listed_seeds,
)
from simgrad._protocol.wrappers import Derived

Objective = Callable[[Mapping[str, Any]], Any]

OBJECTIVE = "objective"

_STEP = 0.05


class NamedOutputs(dict[str, Any]):
    """What an objective is given. It notes which outputs were `read`."""

    def __init__(self, outputs: Mapping[str, Any]) -> None:
        super().__init__(outputs)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise Mistake(f'there is no output "{name}", only {", ".join(self)}.\nUse one of them.')
        self.read.add(name)
        return super().__getitem__(name)


@dataclass(frozen=True)
class OutputFunction:
    """An objective as a model of its own, whose parameters are the outputs that it reads."""

    function: Objective
    shapes: Shapes


class WithObjective(Derived):
    """A function that can be traced is differentiated, and smoothed in the simulation's mode.

    Any other is called on numpy's arrays, and its gradient is by differences.
    """

    name = OBJECTIVE
    KEPT = tuple(name for name in Derived.KEPT if name != "difference_steps")

    def __init__(
        self, inner: Simulation, function: Objective, trace: Callable[[OutputFunction], Simulation]
    ) -> None:
        super().__init__(inner)
        self.objective_definition, self._trace = function, trace
        self._traces: dict[object, Simulation | None] = {}
        outputs = inner.run(start_of(inner.parameters), [0])
        traced = self._traced(outputs)
        self.sources = [p.name for p in traced.parameters] if traced else list(outputs)
        self._values(outputs)  # A mistake in the function is told now.

    @property
    def estimator(self) -> str:
        estimator = estimator_of(self.inner)
        if self._jumps(self._first_trace):
            return estimator.differences().describe(self, None)
        return estimator.describe(self.inner, self.sources)

    def run(self, x: ArrayLike, seeds: Iterable[int]) -> Outputs:
        outputs: Outputs = self.inner.run(x, seeds)
        return outputs | {OBJECTIVE: self._values(outputs)}

    def vjp(
        self, x: ArrayLike, seeds: Iterable[int], cotangent: Cotangent
    ) -> tuple[Outputs, Floats]:
        listed, started = listed_seeds(seeds), time.process_time()
        outputs = self.run(x, listed)
        check_output_names(cotangent, outputs)
        baseline = Baseline(outputs, time.process_time() - started)
        weights = {name: own for name, own in cotangent.items() if name != OBJECTIVE}
        if OBJECTIVE in cotangent:
            traced, point = self._traced(outputs), np.atleast_2d(np.asarray(x, float))[0]
            measures = estimator_of(self.inner).measured
            if (
                traced is None
                or self._jumps(traced)
                or measures(self.inner, point, self.sources, listed, baseline)
            ):
                return self.differences(x, listed, cotangent)
            function: Any = in_mode(traced, mode_of(self.inner))
            given = {OBJECTIVE: cotangent[OBJECTIVE]}
            flat = function.adjoint_vjp(_as_parameters(traced, outputs), listed, given)[1]
            for name, own in by_name(traced.parameters, flat).items():
                weights[name] = own + np.asarray(weights.get(name, 0.0))
        return outputs, self.inner.vjp(x, listed, weights)[1]

    def difference_steps(self, x: Floats) -> Floats:
        """The short step of a continuous model would meet none of the objective's jumps."""
        is_continuous = (own := self._first_trace) and not _has_decisions(own, mode_of(self.inner))
        if is_continuous and isinstance(self.inner, HasStep):
            return self.inner.difference_steps(x)
        return _STEP * typical_sizes(self.parameters, x)

    @property
    def _first_trace(self) -> Simulation | None:
        return next(iter(self._traces.values()))

    def _jumps(self, traced: Simulation | None) -> bool:
        if traced is None:
            return True
        function = in_mode(traced, mode_of(self.inner))
        return bool(estimator_of(self.inner).measured(function, np.empty(0), [OBJECTIVE], ()))

    def _traced(self, outputs: Outputs) -> Simulation | None:
        """A copy of another length may have other shapes, and so gets a trace of its own."""
        shapes = {name: rows.shape[1:] for name, rows in outputs.items() if name != OBJECTIVE}
        if (key := tuple(shapes.items())) not in self._traces:
            try:
                self._traces[key] = self._trace(OutputFunction(self.objective_definition, shapes))
            except InputError:
                self._traces[key] = None
        return self._traces[key]

    def _values(self, outputs: Outputs) -> Floats:
        count = len(next(iter(outputs.values())))
        if traced := self._traced(outputs):
            rows = _as_parameters(traced, outputs)
            return in_mode(traced, mode_of(self.inner)).run(rows, [0] * count)[OBJECTIVE]
        return values_of(self.objective_definition, outputs, count)


def _has_decisions(traced: Any, mode: Mode) -> bool:
    return mode.name != "smooth" and bool(traced.dependence([OBJECTIVE]).decision)


def values_of(function: Objective, outputs: Outputs, count: int) -> Floats:
    """Call the function on numpy's arrays, for each of the first `count` replications."""
    values = np.empty(count)
    with explained(function):
        for i in range(count):
            value = function(NamedOutputs({name: rows[i] for name, rows in outputs.items()}))
            if value is None or np.shape(value):
                raise Mistake(
                    f"the objective must be one number, not {repr(value)[:40]}.\n"
                    "Return a sum, a mean or one entry."
                )
            values[i] = value
    return values


def _as_parameters(traced: Simulation, outputs: Outputs) -> Floats:
    count = len(next(iter(outputs.values())))
    columns = (outputs[p.name].reshape(count, math.prod(p.shape)) for p in traced.parameters)
    return np.hstack([np.empty((count, 0)), *columns])
