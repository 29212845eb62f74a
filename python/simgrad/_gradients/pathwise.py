"""What simulations with a Jacobian for each replication share."""

import abc
import copy
import functools
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Literal, Self, get_args

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._base.errors import check_choice
from simgrad._gradients.refinement import BATCHES, Baseline, differences
from simgrad._gradients.time_limit import work_clock
from simgrad._protocol.modes import Mode
from simgrad._protocol.parameters import Parameter
from simgrad._protocol.simulation import Outputs, as_rows, as_seeds

Gradient = Literal["auto", "pathwise", "differences"]


class Pathwise(abc.ABC):
    def __init__(self, parameters: Sequence[Parameter], mode: Mode, gradient: Gradient) -> None:
        check_choice("gradient", gradient, get_args(Gradient))
        self.parameters = tuple(parameters)
        self.mode = mode
        self._gradient = gradient
        self._width = sum(parameter.start.size for parameter in parameters)

    @property
    def estimator(self) -> str:
        return self._estimator_of(None)

    def _estimator_of(self, names: Collection[str] | None) -> str:
        of_run = "" if self.mode.name == "exact" else f", of the {self.mode} run"
        measured = "central differences on common random numbers"
        if self._method == "differences":
            return measured + of_run
        jumping = self._known_to_jump(names) if self._method == "auto" else set()
        if jumping is None:
            return f"pathwise, or {measured} for outputs that jump{of_run}"
        if not jumping:
            return "pathwise" + of_run
        listed, asked = ({k.removesuffix(BATCHES) for k in own} for own in (jumping, names or ()))
        rest = "" if asked and listed >= asked else ", and else pathwise"
        return f"{measured} for the jumps in {', '.join(sorted(listed))}{rest}{of_run}"

    @property
    def _method(self) -> Gradient:
        """A straight-through run is meant to jump, and has its own derivative for that."""
        is_through = self.mode.name == "straight_through" and self._gradient == "auto"
        return "pathwise" if is_through else self._gradient

    @abc.abstractmethod
    def _known_to_jump(self, names: Collection[str] | None) -> set[str] | None:
        """Those of the outputs, by default all, that were found to jump. None before any look."""

    @abc.abstractmethod
    def _jumping(
        self,
        x: Floats,
        names: Collection[str],
        seeds: Sequence[int],
        baseline: Baseline | None,
    ) -> set[str]:
        """Those of the outputs whose pathwise gradient is biased near `x`."""

    def _measured(
        self,
        x: Floats,
        names: Collection[str],
        seeds: Sequence[int],
        baseline: Baseline | None = None,
    ) -> set[str]:
        if self._method == "auto":
            return self._jumping(x, names, seeds, baseline)
        return set(names if self._method == "differences" else ())

    def _with_pathwise_gradient(self) -> Self:
        twin = copy.copy(self)
        twin._gradient = "pathwise" if self._gradient == "auto" else self._gradient
        return twin

    def with_mode(self, mode: Mode) -> Self:
        twin = copy.copy(self)
        twin.mode = mode
        return twin

    def run(self, x: ArrayLike, seeds: Iterable[int]) -> Outputs:
        return self.jacobian(x, seeds, ())[0]

    @abc.abstractmethod
    def jacobian(
        self, x: ArrayLike, seeds: Iterable[int], outputs: Collection[str] | None = None
    ) -> tuple[Outputs, Outputs]:
        """All outputs, and the pathwise derivatives of those named: by seed, their shape and
        parameter."""

    def _derivatives(
        self,
        x: ArrayLike,
        seeds: Iterable[int],
        names: Collection[str] | None,
        refines: bool,
        chosen: Callable[[Outputs], list[str]] = list,
    ) -> tuple[Outputs, Outputs, list[str]]:
        """As `jacobian`, but with differences for the `chosen` outputs that jump, and warnings."""
        listed = seeds if isinstance(seeds, range) else as_seeds(seeds).tolist()
        started = work_clock()
        outputs, jacobians = self.jacobian(x, listed, names)
        baseline = Baseline(outputs, work_clock() - started)
        rows = as_rows(x, self._width, len(listed))
        if not (measured := self._measured(rows[0], chosen(jacobians), listed, baseline)):
            return outputs, jacobians, []
        run = functools.partial(self.run, seeds=listed)
        slopes, doubts = differences(run, self.parameters, rows, baseline, measured, refines)
        return outputs, jacobians | slopes, doubts

    def vjp(
        self, x: ArrayLike, seeds: Iterable[int], cotangent: Mapping[str, ArrayLike]
    ) -> tuple[Outputs, Floats]:
        return self._weighted(*self._derivatives(x, seeds, list(cotangent), False)[:2], cotangent)

    def _refined_vjp(
        self, x: ArrayLike, seeds: Iterable[int], cotangent: Mapping[str, ArrayLike]
    ) -> tuple[Outputs, Floats]:
        outputs, jacobians, doubts = self._derivatives(x, seeds, list(cotangent), True)
        for doubt in doubts:
            warnings.warn(doubt, RuntimeWarning, stacklevel=3)
        return self._weighted(outputs, jacobians, cotangent)

    def _weighted(
        self, outputs: Outputs, jacobians: Outputs, cotangent: Mapping[str, ArrayLike]
    ) -> tuple[Outputs, Floats]:
        count = len(next(iter(outputs.values())))
        gradients = np.zeros((count, self._width))
        for name, rows in jacobians.items():
            weights = np.broadcast_to(np.asarray(cotangent[name], float), outputs[name].shape)
            gradients += (weights[..., None] * rows).reshape(count, -1, self._width).sum(axis=1)
        return outputs, gradients
