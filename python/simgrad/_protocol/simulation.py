"""What every workflow knows of a model: parameters and seeds go in, and outputs come out."""

import abc
import copy
import functools
import numbers
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Protocol, Self, TypeVar, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._protocol.modes import Mode
from simgrad._protocol.parameters import Parameter

Outputs = dict[str, Floats]
Cotangent = Mapping[str, ArrayLike]
Shapes = Mapping[str, tuple[int, ...]]
Thing = TypeVar("Thing")

MAX_REPLICATIONS = 10_000_000

if TYPE_CHECKING:
    Ability = abc.ABCMeta
else:

    class Ability(type(Protocol)):
        """The type of protocols. Python's own `isinstance` would take longer than a short run."""

        def __instancecheck__(cls, thing):
            if not cls._is_protocol:  # A user's class may derive from a protocol.
                return super().__instancecheck__(thing)
            kind = type(thing)
            return all(hasattr(kind, name) or hasattr(thing, name) for name in _members(cls))


@functools.cache
def _members(protocol: type) -> set[str]:
    return {name for base in protocol.__mro__ for name in vars(base) if not name.startswith("_")}


@runtime_checkable
class Simulation(Protocol, metaclass=Ability):
    """A model, ready to run. Each seed is one replication, and each output has a row per seed."""

    @property
    def parameters(self) -> Sequence[Parameter]:
        """The parameters, in the order in which the vector `x` holds them."""

    @property
    def estimator(self) -> str:
        """How `vjp` estimates derivatives, in words."""

    def run(self, x: ArrayLike, seeds: Iterable[int]) -> Outputs:
        """Return the outputs by name.

        Args:
            x: All parameters in one vector, or one such row per seed.
            seeds: One for each replication.
        """

    def vjp(
        self, x: ArrayLike, seeds: Iterable[int], cotangent: Cotangent
    ) -> tuple[Outputs, Floats]:
        """Return the outputs and, per seed, the gradient of their weighted sum.

        Args:
            x: All parameters in one vector, or one such row per seed.
            seeds: One for each replication.
            cotangent: The weights by output. Each is broadcast to that output's rows.
        """


class Run(Protocol):
    """One replication of a time-stepped simulation, part of the way through."""

    def advance(self, steps: int) -> int:
        """Go on, and return how many steps were taken before the end.

        Args:
            steps: The most steps to take.
        """

    def observe(self) -> Outputs:
        """Return the outputs as they would be if the run ended here."""

    def clone(self, number: int) -> Self:
        """Return an independent copy.

        Args:
            number: Decides the copy's random numbers from here on.
        """


@runtime_checkable
class SteppedSimulation(Simulation, Protocol):
    """A simulation that can be run a few steps at a time, and cloned."""

    def start(self, x: ArrayLike, seed: int) -> Run:
        """Return a replication before its first step.

        Args:
            x: All parameters in one vector.
            seed: The replication's seed.
        """


@runtime_checkable
class ModalSimulation(Simulation, Protocol):
    """A simulation that can take its decisions in any mode."""

    @property
    def mode(self) -> Mode:
        """How it takes them now."""

    def with_mode(self, mode: Mode) -> Self:
        """Return a copy in another mode.

        Args:
            mode: How the copy takes its decisions.
        """


@runtime_checkable
class TimedSimulation(Simulation, Protocol):
    """A simulation whose length can be set."""

    @property
    def steps(self) -> int:
        """The length of a run."""

    @property
    def warmup(self) -> int:
        """How many steps at the start are left out of sums over time."""

    def with_steps(self, steps: int, warmup: int = 0) -> Self:
        """Return a copy of another length.

        Args:
            steps: The length of a run.
            warmup: How many steps at the start are left out of sums over time.
        """


def twin_of(thing: Thing, **changes: object) -> Thing:
    """Return a shallow copy with other attributes, as simulations are never changed in place."""
    twin = copy.copy(thing)
    vars(twin).update(changes)
    return twin


def as_seeds(seeds: Iterable[int]) -> NDArray[np.uint64]:
    listed = list(seeds)
    if not listed:
        raise InputError("give at least one seed.")
    # Asking each seed for its type would cost more than a short replication.
    are_plain = set(map(type, listed)) == {int}
    for seed in (min(listed), max(listed)) if are_plain else listed:
        if not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 2**64:
            raise InputError(f"a seed must be a whole number from 0 to 2**64 - 1, not {seed!r}.")
    return np.array(listed, dtype=np.uint64)


def listed_seeds(seeds: Iterable[int]) -> Sequence[int]:
    """A range is kept, as a million seeds would take longer to list than to run."""
    return seeds if isinstance(seeds, range) and seeds else as_seeds(seeds).tolist()


def check_output_names(names: Iterable[str], outputs: Collection[str]) -> None:
    for name in names:
        if name not in outputs:
            raise InputError(f'there is no output "{name}", only {", ".join(outputs)}.')


def scalar_output(outputs: Outputs, name: str) -> Floats:
    scalars = [key for key, rows in outputs.items() if rows.ndim == 1]
    if name not in scalars:
        raise InputError(f'there is no scalar output "{name}", only {", ".join(scalars)}.')
    return outputs[name]


def as_rows(x: ArrayLike, width: int, seeds: int) -> Floats:
    """Return `x` with one row per seed."""
    array = np.asarray(x, dtype=float)
    if array.shape not in ((width,), (seeds, width)):
        raise InputError(f"x must have shape ({width},) or ({seeds}, {width}), not {array.shape}.")
    return np.broadcast_to(array, (seeds, width))
