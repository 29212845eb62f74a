"""The gradient of a model with many parameters that act through decisions.

Adjoints with different dampings are guesses. They span a few axes in each parameter, and
differences measure the true slope along those. docs/gradients.md has the reasons and the errors.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from simgrad._backends.traced.adjoint import Rule
from simgrad._backends.traced.engines import Cotangent, Engines
from simgrad._base.arrays import Floats
from simgrad._gradients.differences import Differences
from simgrad._protocol.modes import exact
from simgrad._protocol.simulation import Outputs

Places = NDArray[np.intp]

MAX_RUNS = 30
RUNS_PER_PASS = 3

# The first is the best single guess.
_DAMPINGS = (0.5, 0.2, 0.8)
_MAX_BLOCKS = 6
_MIN_NEW_SHARE = 1e-3


def guesses(
    engines: Engines,
    dampings: Sequence[float],
    x: Floats,
    seeds: Sequence[int],
    cotangent: Cotangent,
) -> tuple[Outputs, Floats]:
    """By seed, pass and parameter. After a pass for each damping comes the pathwise one."""
    passes: list[tuple[Rule, float]] = [("expected", damping) for damping in dampings]
    return engines.pull(exact, [*passes, ("pathwise", 1.0)], x, seeds, cotangent)


def gradient(
    engines: Engines, x: Floats, seeds: Sequence[int], cotangent: Cotangent
) -> tuple[Outputs, Floats]:
    """`x` has a row per seed."""
    survey, parameters = engines.survey(cotangent), engines.calls.parameters
    dampings = _DAMPINGS if survey.meets_coupling else (1.0,)
    passes = len(dampings) + survey.meets_fluid_state
    count = min((MAX_RUNS - 1 - RUNS_PER_PASS * passes) // 2, x.shape[1])
    outputs, pulled = guesses(engines, dampings, x, seeds, cotangent)
    differences = Differences(partial(engines.run, exact), parameters, x, seeds, cotangent)
    # A guess that has exploded says nothing. The pathwise part needs no correction.
    pulled = np.where(np.isfinite(pulled).all(axis=2, keepdims=True), pulled, 0.0)
    pulled = pulled * differences.steps[:, None]
    known = pulled[:, -1]

    blocks = _blocks([parameter.start.size for parameter in parameters])
    axes = np.array([_axes(own[:-1] - own[-1], blocks, count) for own in pulled])
    longest = np.abs(axes).max(axis=2)
    slopes = longest * differences.along(axes / longest[..., None])
    missing = slopes - np.einsum("sap,sp->sa", axes, known)
    return outputs, differences.per_unit(known + np.einsum("sa,sap->sp", missing, axes))


def _blocks(sizes: list[int]) -> list[Places]:
    """The places of each parameter. Of too many, the smallest are joined."""
    blocks = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    while len(blocks) > _MAX_BLOCKS:
        first, second, *rest = sorted(blocks, key=len)
        blocks = [*rest, np.concatenate([first, second])]
    return sorted(blocks, key=len, reverse=True)


def _axes(guesses: Floats, blocks: list[Places], count: int) -> Floats:
    """`count` of the candidates, made orthonormal."""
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
    """Each guess in each block. Then ever shorter cosines, for what no guess has seen."""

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
