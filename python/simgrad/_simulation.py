"""What optimisers, checks and benchmarks know of a model."""

import math
import numbers
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from simgrad._errors import InputError

Floats = NDArray[np.float64]
Outputs = dict[str, Floats]


@dataclass(frozen=True, init=False, eq=False)
class Parameter:
    """A named array of parameters. Its shape is that of `start`."""

    name: str
    start: Floats
    low: Floats
    high: Floats

    def __init__(
        self, name: str, start: ArrayLike, low: ArrayLike = -math.inf, high: ArrayLike = math.inf
    ) -> None:
        object.__setattr__(self, "name", name)
        for field, values in (("start", start), ("low", low), ("high", high)):
            array = np.broadcast_to(np.array(values, dtype=float), np.shape(start))
            object.__setattr__(self, field, array)
        if not np.all((self.low <= self.start) & (self.start <= self.high)):
            raise InputError(f'parameter "{name}" must start within its bounds.')

    @property
    def shape(self) -> tuple[int, ...]:
        return self.start.shape


@runtime_checkable
class Simulation(Protocol):
    """A model, ready to run. Each seed is one replication, and each output has a row per seed.

    `x` is all parameters, flattened and joined in order. It may also have one such row per seed.
    """

    @property
    def parameters(self) -> Sequence[Parameter]: ...

    @property
    def estimator(self) -> str:
        """How `vjp` estimates derivatives."""

    def run(self, x: ArrayLike, seeds: Iterable[int]) -> Outputs: ...

    def vjp(
        self, x: ArrayLike, seeds: Iterable[int], cotangent: Mapping[str, ArrayLike]
    ) -> tuple[Outputs, Floats]:
        """Return the outputs and, per seed, the gradient of the sum of cotangent times output."""


class Run(Protocol):
    """One replication of a time-stepped simulation, part of the way through."""

    def advance(self, steps: int) -> int:
        """Take up to `steps` steps, and return how many were taken before the end."""

    def observe(self) -> Outputs:
        """Return the outputs as they would be if the run ended here."""

    def clone(self, number: int) -> Self:
        """Return a copy whose random numbers from here on depend on `number`."""


@runtime_checkable
class SteppedSimulation(Simulation, Protocol):
    """A simulation that can be run a few steps at a time."""

    def start(self, x: ArrayLike, seed: int) -> Run: ...


def as_seeds(seeds: Iterable[int]) -> NDArray[np.uint64]:
    listed = list(seeds)
    if not listed:
        raise InputError("give at least one seed.")
    for seed in listed:
        if not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 2**64:
            raise InputError(f"a seed must be a whole number from 0 to 2**64 - 1, not {seed!r}.")
    return np.array(listed, dtype=np.uint64)


def check_output_names(names: Iterable[str], outputs: Collection[str]) -> None:
    for name in names:
        if name not in outputs:
            raise InputError(f'there is no output "{name}", only {", ".join(outputs)}.')


def as_rows(x: ArrayLike, width: int, seeds: int) -> Floats:
    """Return `x` with one row per seed."""
    array = np.asarray(x, dtype=float)
    if array.shape not in ((width,), (seeds, width)):
        raise InputError(f"x must have shape ({width},) or ({seeds}, {width}), not {array.shape}.")
    return np.broadcast_to(array, (seeds, width))
