"""What optimisers, checks and benchmarks know of a model."""

import numbers
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._protocol.modes import Mode
from simgrad._protocol.parameters import Parameter

Outputs = dict[str, Floats]

MAX_REPLICATIONS = 10_000_000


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


@runtime_checkable
class ModalSimulation(Simulation, Protocol):
    """A simulation that can take its decisions in any mode."""

    @property
    def mode(self) -> Mode: ...

    def with_mode(self, mode: Mode) -> Self: ...


@runtime_checkable
class TimedSimulation(Simulation, Protocol):
    """A simulation whose length can be set. Sums over time leave out the first `warmup` steps."""

    @property
    def steps(self) -> int: ...

    @property
    def warmup(self) -> int: ...

    def with_steps(self, steps: int, warmup: int = 0) -> Self: ...


@runtime_checkable
class Guiding(Simulation, Protocol):
    """A simulation with gradients of its own for the exact mode, which it tells a search about."""

    def _gradient_runs(self) -> int: ...

    def _for_search(self, share: float) -> Simulation:
        """The one to take gradients of, once that share of the budget is spent."""

    def _is_continuous(self) -> bool:
        """Whether its gradient is that of one run, as a solver on fixed seeds needs."""

    def _explain_nan(self, x: Floats, seed: int) -> None:
        """Raises an error that names the cause, if that run gives NaN."""


@runtime_checkable
class Changeable(Simulation, Protocol):
    """A simulation that runs a user's function, whose data may be changed after it is built."""

    def _snapshot(self, needed: Collection[str]) -> Self:
        """A twin that refuses to run after such a change. A problem has `needed` those outputs."""


@runtime_checkable
class Measuring(Simulation, Protocol):
    """A simulation that takes differences where its pathwise gradient would miss a jump."""

    def _refined_vjp(
        self, x: ArrayLike, seeds: Iterable[int], cotangent: Mapping[str, ArrayLike]
    ) -> tuple[Outputs, Floats]:
        """As `vjp`, with steps that are chosen from all these seeds together."""

    def _measured(self, x: Floats, names: Collection[str], seeds: Sequence[int]) -> set[str]:
        """Those of the outputs that need differences at `x`. What it finds, it remembers."""

    def _with_pathwise_gradient(self) -> Self: ...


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
