"""Holds an event model's runs with derivatives to its plain runs.

A library that expects floats may refuse a `Scalar`, or leave it out in silence, as pandas does with
a column that it takes for no numbers. Only the plain run tells what the model means.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from simgrad._backends.common.snapshot.replay import agree
from simgrad._backends.event.scalar import Refusal
from simgrad._base.arrays import Floats
from simgrad._base.mistakes import (
    ModelError,
    NoDerivativesError,
    error_at,
    failure_ignored,
    first_line_of,
)
from simgrad._protocol.simulation import Outputs

PlainRun = Callable[[Floats], Outputs]
"""Repeats the replication in question on plain numbers, at these parameters."""

# The runs whose numbers are the powers of this are repeated, which adds next to nothing.
_BASE = 4
_TOLERANCE, _NOTHING = 1e-7, 1e-12
# A model amplifies rounding if so small a move changes an output by this share of a difference.
_NUDGE, _SHARE = 1e-14, 1e-3
_ADVICE = 'It runs on plain numbers, so gradient="auto" or "differences" can measure its gradient.'


class Audit:
    """What is known of one function. The copies of a model share it.

    Attributes:
        fault: Why the runs with derivatives are no use, as a clause, or None.
        runs: How many of those it has been told of.
        has_keys: Whether one of those has used a `Scalar` as a key.
    """

    def __init__(self) -> None:
        self.fault: str | None = None
        self.runs, self._due = 0, 1
        self.has_keys = False
        self._mismatch: str | None = None

    def refuse_if_wrong(self) -> None:
        """A run that fails tells so itself, but one that gives other values does not."""
        if self._mismatch is not None:
            raise NoDerivativesError(self._mismatch)

    def is_due(self) -> bool:
        """Count a run with derivatives, and say whether it is to be compared."""
        self.runs += 1
        if is_due := self.runs == self._due:
            self._due *= _BASE
        return is_due

    def compare(
        self,
        taped: Outputs,
        run: PlainRun,
        x: Floats,
        whole: NDArray[np.bool_],
        function: Callable[..., object],
    ) -> list[str]:
        """Refuse a run whose outputs are not the plain run's.

        Return the outputs that cannot be compared, as two plain runs differ in them too.
        """
        differing: list[str] = []
        unsteady: list[str] = []
        with failure_ignored():  # A function may count on its numbers being `Scalar`s.
            plain = run(x)
            names = [k for k in taped | plain if _gap(taped, plain, k)]
            again = run(x) if names else plain
            unsteady = [k for k in names if k in plain and not agree(plain[k], again[k])]
            if differing := [k for k in names if k not in unsteady]:
                near = run(np.where(whole, x, x * (1 + _NUDGE)))
                differing = [
                    k for k in differing if _gap(near, plain, k) < _SHARE * _gap(taped, plain, k)
                ]
        for name in differing[:1]:
            self.fault = f'"{name}" changes when the numbers carry derivatives'
            message = (
                f'"{name}" is {_shown(plain, name)} on plain numbers, and {_shown(taped, name)} on '
                "numbers that carry derivatives. Some code treats those as objects, as pandas "
                "does, and numpy in a list that holds NaN.\n"
                f"Give numpy an events.array(...). {_ADVICE}"
            )
            self._mismatch = str(error_at(first_line_of(function), message))
        self.refuse_if_wrong()
        return unsteady

    def failed(self, error: ModelError) -> NoDerivativesError:
        """Note the error of a run that works on plain numbers, and return the one to raise."""
        where = str(error).partition(": ")[0]
        self.fault = self.fault or f"{where}, takes only plain numbers"
        return NoDerivativesError(f"{error}\n{_ADVICE}")


def is_final(error: BaseException) -> bool:
    """Say whether it is a mistake of the model, whatever a run on plain numbers does."""
    return any(isinstance(own, Refusal | ModelError) for own in _causes(error))


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    seen: set[int] = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


def _gap(a: Outputs, b: Outputs, name: str) -> float:
    """Return the largest difference that is beyond rounding, or 0."""
    if name not in a or name not in b or a[name].shape != b[name].shape:
        return np.inf
    differs = ~np.isclose(a[name], b[name], _TOLERANCE, _NOTHING, equal_nan=True)
    with np.errstate(all="ignore"):
        gaps = np.abs(a[name][differs] - b[name][differs])
    return float(np.where(np.isnan(gaps), np.inf, gaps).max(initial=0.0))


def _shown(outputs: Outputs, name: str) -> str:
    if name not in outputs:
        return "missing"
    return np.array2string(outputs[name].squeeze(), precision=6, threshold=6, edgeitems=2)
