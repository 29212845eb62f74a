"""An objective that is a function of one replication's outputs, for any simulation."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._base.mistakes import Mistake, explained
from simgrad._protocol.abilities import in_mode, mode_of
from simgrad._protocol.parameters import by_name, start_of
from simgrad._protocol.simulation import (
    Cotangent,
    Outputs,
    Shapes,
    Simulation,
    check_output_names,
)
from simgrad._protocol.wrappers import Derived

Objective = Callable[[Mapping[str, Any]], Any]

OBJECTIVE = "objective"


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

    Any other is called on numpy's arrays, and its gradient is measured.
    """

    name = OBJECTIVE

    def __init__(
        self, inner: Simulation, function: Objective, trace: Callable[[OutputFunction], Simulation]
    ) -> None:
        self.objective_definition, self._trace = function, trace
        self._traces: dict[object, Simulation | None] = {}
        outputs = inner.run(start_of(inner.parameters), [0])
        traced = self._traced(outputs)
        self.sources = [p.name for p in traced.parameters] if traced else list(outputs)
        super().__init__(inner)
        self._values(outputs)  # A mistake in the function is told now.

    @property
    def is_differentiable(self) -> bool:
        return self._first_trace is not None

    @property
    def has_decisions(self) -> bool:
        if (traced := self._first_trace) is None:
            return True
        return mode_of(self.inner).name != "smooth" and traced.dependence([OBJECTIVE]).decision

    def run(self, x: ArrayLike, seeds: Iterable[int]) -> Outputs:
        outputs: Outputs = self.inner.run(x, seeds)
        return outputs | {OBJECTIVE: self._values(outputs)}

    def chained(
        self, method: Callable[..., Any], x: ArrayLike, seeds: Sequence[int], cotangent: Cotangent
    ) -> tuple[Outputs, Floats]:
        outputs = self.run(x, seeds)
        check_output_names(cotangent, outputs)
        weights = {name: own for name, own in cotangent.items() if name != OBJECTIVE}
        if OBJECTIVE in cotangent:
            if (traced := self._traced(outputs)) is None:
                raise InputError(
                    'the objective has no derivative at this length.\nUse gradient="differences".'
                )
            function: Any = in_mode(traced, mode_of(self.inner))
            given = {OBJECTIVE: cotangent[OBJECTIVE]}
            flat = function.adjoint_vjp(_as_parameters(traced, outputs), seeds, given)[1]
            for name, own in by_name(traced.parameters, flat).items():
                weights[name] = own + np.asarray(weights.get(name, 0.0))
        return outputs, method(x, seeds, weights)[1]

    @property
    def _first_trace(self) -> Any:
        return next(iter(self._traces.values()))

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
