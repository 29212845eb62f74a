"""An operation that a user wrote in numpy, and the checks of what its two functions return."""

import contextvars
import functools
import inspect
import types
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from simgrad._backends.common.snapshot.code import HoldsUsersData
from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._base.mistakes import ModelError, error_at, explained, failure_ignored, first_line_of
from simgrad._gradients.jump_search import jump_by_slopes

_CALLS_CHECKED = 3
_RELATIVE_STEPS = (1e-4, 1e-6)
_TOLERANCE = 1e-3
# A search for jumps goes from and to these multiples of the inputs, which may be in float32.
_SEGMENTS = ((0.1, 5.0), (-2.0, 1.5))
_SINGLE_ROUNDING = 1e-4
_FEW_VALUES = 8
_CONVENTION = (
    "vjp takes the operation's inputs and then the cotangent of its result, as in "
    "vjp(x, y, cotangent). It returns a tuple with a cotangent in the shape of each input."
)


class CustomOperation(HoldsUsersData):
    """`value(*inputs)` and `vjp(*inputs, cotangent)`, on arrays of float64."""

    def __init__(self, value: Callable[..., Any], vjp: Callable[..., Any], check: bool) -> None:
        if not (callable(value) and callable(vjp)):
            raise InputError(f"an operation needs two functions, value and vjp.\n{_CONVENTION}")
        self.value, self.vjp, self._is_trusted = value, vjp, not check
        self._checks_left = _CALLS_CHECKED * check
        self._arities: set[int] = set()

    @property
    def identity(self) -> Hashable:
        """It is the same for operations that a step makes anew from the same parts."""
        return _identity(self.value), _identity(self.vjp)

    def evaluate(self, inputs: Sequence[Floats]) -> Floats:
        if len(inputs) not in self._arities:
            self._check_signatures(len(inputs))
        return _as_floats(_call(self.value, inputs), self.value, "value")

    def cotangents(
        self, inputs: Sequence[Floats], cotangent: Floats, needed: Sequence[bool]
    ) -> list[Floats]:
        """Return each input's cotangent. Only those that are `needed` must be right."""
        found = self._cotangents(inputs, cotangent)
        if self._checks_left > 0:
            self._check_against_differences(inputs, needed)
            self._checks_left -= 1
        return found

    def jumps(self, inputs: Sequence[Floats], moves: Sequence[bool]) -> bool:
        """Return whether the value is seen to jump as the inputs that `moves` marks go a few times
        their own size. A state often starts at 0, and then counts as having a size of 1."""
        if self._is_trusted:  # Its vjp may be a surrogate, which is meant to pass a jump.
            return False
        random, result = np.random.default_rng(0), self.evaluate(inputs)
        for least, most in _SEGMENTS:
            # In a sum of very many values, the jump of one would be lost in rounding.
            for count in sorted({min(result.size, _FEW_VALUES), result.size}):
                weights = np.zeros(result.shape)
                weights.flat[random.choice(result.size, count, False)] = random.uniform(1, 2, count)
                first, last = (
                    [
                        np.where(x == 0, 1.0, x) * share * random.uniform(0.8, 1, x.shape)
                        if own
                        else x
                        for x, own in zip(inputs, moves, strict=True)
                    ]
                    for share in (least, most)
                )
                at = functools.cache(functools.partial(self._along, first, last, weights))
                # Terms may cancel, so the rounding is that of the largest sum.
                size = max((abs(own[0][0]) for own in map(at, (0, 0.5, 1)) if own), default=0.0)
                if jump_by_slopes(at, most - least, lambda: False, _SINGLE_ROUNDING, size):
                    return True
        return False

    def _along(
        self, first: list[Floats], last: list[Floats], weights: Floats, share: float
    ) -> tuple[Floats, Floats] | None:
        """Return a weighted sum of the values on a segment, and its derivative along that."""
        moves = [np.nan_to_num(b - a) for a, b in zip(first, last, strict=True)]
        inputs = [a + share * move for a, move in zip(first, moves, strict=True)]
        with failure_ignored():
            terms, parts = weights * self.evaluate(inputs), self._cotangents(inputs, weights)
            slope = sum(np.sum(a * b, where=b != 0) for a, b in zip(parts, moves, strict=True))
            if np.isfinite(found := np.array([np.sum(terms, where=weights != 0), slope])).all():
                return found[:1], found[1:]
        return None

    def _cotangents(self, inputs: Sequence[Floats], cotangent: Floats) -> list[Floats]:
        found = _call(self.vjp, [*inputs, cotangent])
        is_several = isinstance(found, tuple) or (isinstance(found, list) and len(inputs) > 1)
        parts = found if is_several else [found]
        if len(parts) != len(inputs):
            raise self._fault(f"gives {len(parts)} cotangent(s) for {len(inputs)} input(s)")
        arrays = [
            np.zeros(x.shape) if part is None else _as_floats(part, self.vjp, "vjp")
            for x, part in zip(inputs, parts, strict=True)
        ]
        for number, (x, part) in enumerate(zip(inputs, arrays, strict=True), 1):
            if part.shape != x.shape:
                raise self._fault(f"gives shape {part.shape} for input {number} of shape {x.shape}")
        return arrays

    def _fault(self, what: str, advice: str = "") -> ModelError:
        return error_at(first_line_of(self.vjp), f"this vjp {what}.\n{_CONVENTION}{advice}")

    def _check_signatures(self, arity: int) -> None:
        if not _takes(self.value, arity):
            message = f"this operation's value cannot take {arity} input(s).\nCheck its call."
            raise error_at(first_line_of(self.value), message)
        if not _takes(self.vjp, arity + 1):
            raise self._fault(f"cannot take {arity} input(s) and a cotangent")
        self._arities.add(arity)

    def _check_against_differences(self, inputs: Sequence[Floats], needed: Sequence[bool]) -> None:
        """Compare one directional derivative for each input. A kink or noise widens the margin."""
        random, result = np.random.default_rng(0), self.evaluate(inputs)
        weights = random.uniform(0.25, 1.75, result.shape)
        cotangents = self._cotangents(inputs, weights)
        for k in np.flatnonzero(needed):
            x = inputs[k]
            direction = random.uniform(0.25, 1.75, x.shape) * np.where(x == 0, 1.0, np.abs(x))
            claimed = float(np.sum(cotangents[k] * direction))
            for step in _RELATIVE_STEPS:
                try:
                    above, below = (
                        self.evaluate([*inputs[:k], x + move * direction, *inputs[k + 1 :]])
                        for move in (step, -step)
                    )
                    right = float(np.sum(weights * (above - result))) / step
                    left = float(np.sum(weights * (result - below))) / step
                except ValueError:  # The point is at the edge of the function's domain.
                    break
                rounding = 1e-14 * float(np.sum(weights * np.abs(result))) / step
                measured = (left + right) / 2
                margin = _TOLERANCE * abs(measured) + 2 * abs(right - left) + rounding
                # Where the value is NaN, the vjp may be too.
                if abs(claimed - measured) <= margin or not np.isfinite(margin):
                    break
            else:
                raise self._fault(
                    f"is wrong for input {k + 1}: in one direction it gives the derivative "
                    f"{claimed:.6g}, and differences of the value give {measured:.6g}",
                    " If it differs on purpose, pass check=False.",
                )


def _call(function: Callable[..., Any], arrays: Sequence[Floats]) -> Any:
    """Call the user's code on copies, in a context in which no model is running."""

    def call() -> Any:
        # The side of a `where` that has no weight may hold NaN.
        with explained(function), np.errstate(all="ignore"):
            return function(*(np.array(x, float)[()] for x in arrays))

    return contextvars.Context().run(call)


def _as_floats(found: Any, function: Callable[..., Any], role: str) -> Floats:
    with explained(function):
        array = np.asarray(found)
        if array.dtype.kind not in "biuf" or not array.size:
            raise InputError(
                f"an operation's {role} must give real numbers, not {repr(found)[:40]}.\n"
                "Return a number or a numpy array."
            )
        return array.astype(float, copy=False)


def _takes(function: Callable[..., Any], count: int) -> bool:
    if isinstance(function, np.ufunc):  # It would take one more array as its `out`.
        return function.nin == count
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # A compiled function may have no signature.
        pass
    return True


def _identity(function: Callable[..., Any]) -> Hashable:
    if isinstance(function, types.MethodType):
        return function
    if not isinstance(function, types.FunctionType):
        return id(function)
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    parts = [*cells, *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    return function.__code__, id(function.__globals__), *map(id, parts)
