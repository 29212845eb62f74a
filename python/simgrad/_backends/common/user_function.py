"""What the back ends share that call a user's function for each replication."""

import abc
import itertools
import sys
from collections.abc import Callable, Collection, Mapping
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from simgrad._backends.common.snapshot.replay import Replay
from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._base.mistakes import Mistake
from simgrad._protocol.parameters import Parameter, check_whole_values, declared, start_of
from simgrad._protocol.simulation import Outputs, Shapes, twin_of


class _Named(SimpleNamespace):
    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)


class UserFunction(abc.ABC):
    """The function is never copied, so a change to its data can only be noticed."""

    parameters: tuple[Parameter, ...]

    def _hold(self, function: Callable[..., Any], starts: Any) -> tuple[Parameter, ...]:
        if not callable(function):
            raise InputError("this model needs a function of the parameters and `rng`.")
        if not (parameters := declared(starts)):
            raise InputError("this model needs at least one parameter.")
        self._replay, self._is_named = Replay(function), isinstance(starts, Mapping)
        # Each parameter's name, its entries in the vector of all, and its shape.
        ends = itertools.accumulate(p.start.size for p in parameters)
        self._places = [
            (p.name, slice(end - p.start.size, end), p.shape)
            for p, end in zip(parameters, ends, strict=True)
        ]
        self._whole = [p.name for p in parameters if p.integer]
        self._is_snapshot = False
        self._extra = SimpleNamespace(runs=0)  # Its copies share the count.
        self._forget()
        return parameters

    @property
    def _function(self) -> Any:
        return self._replay.function

    def extra_runs(self) -> int:
        """See `MakesExtraRuns`."""
        return int(self._extra.runs)

    def _forget(self) -> None:
        """Drop all that was found out about the function."""
        self._is_checked = False

    @abc.abstractmethod
    def _exact_values(self, x: Floats, seed: int) -> Outputs: ...

    def as_it_is_now(self, needed: Collection[str] | None) -> Self:
        """See `NoticesChanges` for `needed`."""
        return twin_of(self)._begun(None if self._is_snapshot else needed)

    def _begun(self, needed: Collection[str] | None) -> Self:
        self._forget()
        if needed is not None:
            self._replay, self._is_snapshot = Replay(self._function, needed), True
            self._replay.begin(self._exact_values, start_of(self.parameters))
        return self

    def _given(self, values: Mapping[str, Any]) -> Any:
        """Return the function's first argument. A whole number is an `int`, or an array of them."""
        if self._whole:
            values = {**values, **{k: _as_int(k, self._plain(values[k])) for k in self._whole}}
        return _Named(**values) if self._is_named else values["x"]

    def _plain(self, values: Any) -> Any:
        """Return the values without their derivatives."""
        return values


def _as_int(name: str, values: Any) -> Any:
    numbers = np.asarray(values, float)
    check_whole_values(name, numbers)
    return numbers.astype(np.int64) if numbers.shape else int(numbers)


def by_label(found: Any) -> Any:
    """Return a pandas `Series` whose labels are text as a dict, and anything else as it is."""
    series: Any = getattr(sys.modules.get("pandas"), "Series", None)
    if series is None or not issubclass(type(found), series):
        return found
    if not all(isinstance(label, str) for label in found.index):
        return found
    if not found.index.is_unique:
        twice = found.index[found.index.duplicated()][0]
        raise Mistake(f'two outputs are called "{twice}".\nGive each a label of its own.')
    return dict(found.items())


def check_same_outputs(first: Shapes, now: Shapes) -> None:
    if now != first:
        raise Mistake(
            f"the outputs were {first}, and are now {now}.\nGive the same names and "
            "shapes in each replication. For a list of any length, use events.Tally."
        )
