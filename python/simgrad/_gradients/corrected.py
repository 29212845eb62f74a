"""The gradient of a model with many parameters that act through decisions.

Adjoints with different dampings are guesses. They span a few axes in each parameter, and
differences measure the true derivative along those. docs/gradients.md has the reasons.
"""

import abc
import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._gradients.adjoint import Adjoint
from simgrad._gradients.differences import STEP
from simgrad._gradients.stencil import DirectionalDifferences
from simgrad._protocol.abilities import HasGuesses, mode_of
from simgrad._protocol.estimator import RUNS_PER_PASS, Estimator, Names
from simgrad._protocol.modes import exact
from simgrad._protocol.parameters import typical_sizes, width_of
from simgrad._protocol.simulation import Cotangent, Outputs, as_rows

Places = NDArray[np.intp]

MAX_RUNS = 30

# The first is the best single guess.
_DAMPINGS = (0.5, 0.2, 0.8)
_MAX_BLOCKS = 6
_MIN_NEW_SHARE = 1e-3


def can_guess(simulation: Any) -> bool:
    """Guesses are of the exact model. In another mode, the adjoint is what was asked for."""
    is_exact = mode_of(simulation) == exact and width_of(simulation.parameters) > 0
    return is_exact and isinstance(simulation, HasGuesses)


class FromGuesses(Estimator):
    """An estimator that needs the ability `HasGuesses`."""

    @abc.abstractmethod
    def _from_guesses(
        self, simulation: Any, x: ArrayLike, seeds: Sequence[int], cotangent: Cotangent
    ) -> tuple[Outputs, Floats]: ...

    @abc.abstractmethod
    def _name(self) -> str: ...

    def vjp(
        self, simulation: Any, x: ArrayLike, seeds: Sequence[int], cotangent: Cotangent
    ) -> tuple[Outputs, Floats]:
        estimate = self._from_guesses if can_guess(simulation) else Adjoint().vjp
        return estimate(simulation, x, seeds, cotangent)

    def describe(self, simulation: Any, names: Names) -> str:
        return self._name() if can_guess(simulation) else Adjoint().describe(simulation, names)

    def for_simulation(self, simulation: Any) -> Self:
        if not isinstance(simulation, HasGuesses):
            raise InputError(
                f"the {type(self).__name__.lower()} gradient needs damped adjoints, which an "
                'sg.Model gives and this model does not.\nUse gradient="auto" or "differences".'
            )
        return self


@dataclass(frozen=True)
class Corrected(FromGuesses, names=["corrected"]):
    """Damped adjoints, corrected by differences along them. It takes at most 30 runs."""

    def _from_guesses(
        self, simulation: Any, x: ArrayLike, seeds: Sequence[int], cotangent: Cotangent
    ) -> tuple[Outputs, Floats]:
        dependence, parameters = simulation.dependence(cotangent), simulation.parameters
        rows = as_rows(x, width_of(parameters), len(seeds))
        dampings = _DAMPINGS if dependence.coupling else (1.0,)
        passes = len(dampings) + dependence.pathwise_state
        count = min((MAX_RUNS - 1 - RUNS_PER_PASS * passes) // 2, rows.shape[1])
        outputs, found = simulation.guesses(rows, seeds, cotangent, dampings)
        steps = STEP * typical_sizes(parameters, rows)
        differences = DirectionalDifferences(simulation, rows, seeds, cotangent, steps)
        # A guess that has exploded says nothing. The pathwise part needs no correction.
        found = np.where(np.isfinite(found).all(axis=2, keepdims=True), found, 0.0)
        found = found * steps[:, None]
        known = found[:, -1]

        blocks = _blocks([parameter.start.size for parameter in parameters])
        axes = np.array([_axes(own[:-1] - own[-1], blocks, count) for own in found])
        longest = np.abs(axes).max(axis=2)
        measured = longest * differences.along(axes / longest[..., None])
        missing = measured - np.einsum("sap,sp->sa", axes, known)
        return outputs, differences.per_unit(known + np.einsum("sa,sap->sp", missing, axes))

    def _name(self) -> str:
        return (
            f"damped adjoints, corrected by differences on common random numbers ({MAX_RUNS} runs)"
        )

    def cost(self, simulation: Any, names: Names) -> int:
        return MAX_RUNS if can_guess(simulation) else super().cost(simulation, names)

    def measured(self, simulation: Any, x: Floats, names: Collection[str], *_: Any) -> set[str]:
        return set(names if can_guess(simulation) else ())


def _blocks(sizes: list[int]) -> list[Places]:
    """Return the places of each parameter. If there are too many, the smallest are merged."""
    blocks = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    while len(blocks) > _MAX_BLOCKS:
        first, second, *rest = sorted(blocks, key=len)
        blocks = [*rest, np.concatenate([first, second])]
    return sorted(blocks, key=len, reverse=True)


def _axes(guesses: Floats, blocks: list[Places], count: int) -> Floats:
    """Return `count` of the candidates, made orthonormal by Gram-Schmidt."""
    axes = np.zeros((count, guesses.shape[1]))
    found = 0
    for candidate in _candidates(guesses, blocks, count):
        rest = candidate / (np.abs(candidate).max() or 1.0)
        size = np.linalg.norm(rest)
        for _ in range(2):  # Once leaves rounding errors, if the guesses are nearly alike.
            rest = rest - (axes @ rest) @ axes
        if np.linalg.norm(rest) > _MIN_NEW_SHARE * size:
            axes[found] = rest / np.linalg.norm(rest)
            found += 1
        if found == count:
            break
    return axes


def _candidates(guesses: Floats, blocks: list[Places], count: int) -> Iterator[Floats]:
    """Yield each guess in each block, and then ever shorter cosines for what no guess has seen."""

    def within(block: Places, values: Floats) -> Floats:
        vector = np.zeros(guesses.shape[1])
        vector[block] = values
        return vector

    yield from (within(block, guesses[0][block]) for block in blocks)
    if sum(min(len(block), len(guesses)) for block in blocks) > count:
        yield from guesses[1:]
    yield from (within(block, guess[block]) for guess in guesses[1:] for block in blocks)
    for waves, block in itertools.product(range(count), blocks):
        if waves < len(block):
            yield within(
                block, np.cos(math.pi * waves * (np.arange(len(block)) + 0.5) / len(block))
            )
