"""The number that carries derivatives, and arrays of it. Its arithmetic is in the C++ core."""

import dis
import functools
import linecache
import math
import re
import sys
from types import BuiltinFunctionType, FrameType
from typing import Any, NoReturn, Self

import numpy as np

from simgrad import _core
from simgrad._backends.common import smoothing
from simgrad._backends.common.simpy_runs import end_at, is_simpys
from simgrad._backends.common.snapshot.code import is_library
from simgrad._backends.event.decisions import (
    ARITHMETIC,
    KEYS,
    RULES,
    Decision,
    is_active,
    is_exact,
    paired,
    smoothed,
)
from simgrad._backends.event.derivatives import FUNCTIONS, plain, power
from simgrad._base.mistakes import Mistake, users_line

_REPLACEMENTS = {"fsum": "sum", "pow": "**", "dist": "np.hypot", "erf": "scipy.special.erf"}
_REPLACEMENTS |= {name: f"np.{name}" for name in ("isnan", "isinf", "isfinite")}
_REPLACEMENTS |= {name.replace("arc", "a"): f"np.{name}" for name in FUNCTIONS if hasattr(np, name)}
_STATISTICS = "Use np.mean, np.std or np.var in place of the functions of `statistics`."
_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", "LOAD_FAST")
_PERCENT = next(own for own in dis.Bytecode("a % b") if own.opname == "BINARY_OP")


class Refusal(Mistake):
    """A mistake that a plain run may let pass, but that differences are not to work around."""


class Scalar(_core.Scalar):
    """A number that depends on the parameters, and carries its derivatives by them.

    It serves as a float in arithmetic and in numpy's functions, but never turns into one.
    """

    __slots__ = ()
    imag = 0.0

    def __float__(self) -> float:
        caller = sys._getframe(1)
        if _is_formatting(caller):
            return float(self.value)
        if is_simpys(caller, "Environment.run"):
            end_at(self, caller)
            return float(self.value)
        message = f"this would lose a derivative.\n{_remedy(caller)}"
        if _is_own_conversion(caller):
            raise Refusal(f'{message} With gradient="differences" it runs as it is.')
        raise Mistake(message)

    def __hash__(self) -> int:
        if (keys := KEYS.get()) is not None:
            keys[id(self)] = self
        return super().__hash__()

    @property
    def numerator(self) -> NoReturn:
        """The `statistics` module asks for it, to compute with exact fractions."""
        raise Mistake(f"this would lose a derivative.\n{_STATISTICS}")

    def __round__(self, digits: int | None = None) -> Any:
        if digits is not None:
            raise Mistake(
                "rounding would lose a derivative.\nRound its events.value(...) to print."
            )
        nearest = round(self.value)
        return nearest if is_exact() else RULES["rint"](self).standing_for(nearest)

    def __int__(self) -> int:
        return int(self.value)

    __trunc__ = __int__

    def __floor__(self) -> int:
        return math.floor(self.value)

    def __ceil__(self) -> int:
        return math.ceil(self.value)

    def __floordiv__(self, other: Any) -> Any:
        return _floor_divide(self, other)

    def __rfloordiv__(self, other: Any) -> Any:
        return _floor_divide(other, self)

    def __mod__(self, other: Any) -> Any:
        return self - other * (self.value // value(smoothed(other)))

    def __rmod__(self, other: Any) -> Any:
        return other - self * (value(smoothed(other)) // self.value)

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return self // other, self % other

    def __pow__(self, other: Any) -> Any:
        return NotImplemented if isinstance(other, np.ndarray) else power(self, other)

    def __rpow__(self, other: Any) -> Any:
        return power(other, self)

    def __pos__(self) -> Self:
        """Return the number itself."""
        return self

    conjugate = __copy__ = __pos__
    # numpy's reductions give a number that has these methods, so a model's plain run may use them.
    sum = mean = min = max = item = copy = squeeze = __pos__
    real = property(__pos__)

    def round(self, decimals: int = 0) -> Any:
        """Round it as `np.round` does, which is a decision.

        Args:
            decimals: The number of decimals to keep.
        """
        return np.round(self, decimals)  # type: ignore[call-overload]

    rint = round  # numpy calls it to round a list.

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __format__(self, form: str) -> str:
        return format(self.value, form)

    def __repr__(self) -> str:
        return f"Scalar({self.value!r})"


class Scalars(np.ndarray[Any, np.dtype[np.object_]]):
    """An array in which plain numbers and scalars may mix."""

    def clip(self, min: Any = None, max: Any = None) -> Any:  # type: ignore[override]
        return np.clip(self, min, max)

    def _by_function(self, name: str, *given: Any, **named: Any) -> Any:
        """numpy's own methods would not put NaN last, and would give places of this class."""
        array = self if self.dtype == object else np.asarray(self)
        found = getattr(np, name)(array, *given, **named)
        if name not in ("sort", "partition"):
            return found
        self[...] = found
        return None


for _name in ("sort", "argsort", "partition", "argpartition", "searchsorted", "argmax", "argmin"):
    setattr(Scalars, _name, functools.partialmethod(vars(Scalars)["_by_function"], _name))


class Decisions(np.ndarray[Any, Any]):
    """The array that the exact mode has, such as a mask, with a `Decision` for each of its values.

    Code that knows nothing of those `objects`, such as indexing or scipy, sees the exact array.
    """

    objects: Any = None

    def __getitem__(self, key: Any) -> Any:
        return self._rearranged("__getitem__", key)

    def _rearranged(self, method: str, *given: Any, **named: Any) -> Any:
        exact = getattr(np.asarray(self), method)(*given, **named)
        if self.objects is None or self.objects.shape != self.shape:
            return exact
        found = getattr(self.objects, method)(*given, **named)
        if not isinstance(exact, np.ndarray):
            return paired(exact, _if_current(exact, found))
        made = exact.view(Decisions)
        made.objects = found
        return made

    def __setitem__(self, key: Any, new: Any) -> None:
        super().__setitem__(key, new)
        if self.objects is not None and self.objects.shape == self.shape:
            self.objects[key] = as_objects(new)[()]

    def astype(self, dtype: Any, *more: Any, **options: Any) -> Any:
        exact = np.asarray(self).astype(dtype, *more, **options)
        return with_weights(exact, as_objects(self)) if np.array_equal(exact, self) else exact

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    T = property(lambda self: self.transpose())


for _name in ("copy", "flatten", "ravel", "repeat", "reshape", "squeeze", "take", "transpose"):
    setattr(Decisions, _name, functools.partialmethod(vars(Decisions)["_rearranged"], _name))


def _if_current(exact: Any, held: Any) -> Any:
    """Drop a weight that is for another outcome, as after `sort` has changed an array in place."""
    return held if type(held) is Decision and held.outcome == exact else exact


def with_weights(exact: Any, found: Any) -> Any:
    """Return the exact mode's array or number, with the weights that were `found` for it."""
    is_numeric = isinstance(exact, np.ndarray | np.generic) and exact.dtype.kind in "biuf"
    if not is_numeric or (objects := as_objects(found)).shape != exact.shape:
        return exact
    weights = objects.ravel().tolist()
    if not any(map(is_active, weights)):
        return exact
    if exact.dtype == bool:  # A product of masks, as in `dot`, is true if their count is not 0.
        weights = [smoothing.truth(ARITHMETIC, x) if is_active(x) else x for x in weights]
    elif exact.dtype.kind != "f":  # numpy's integers overflow, and Python's do not.
        weights = list(map(_if_current, exact.flat, weights))
    if not isinstance(exact, np.ndarray):
        return paired(exact, weights[0])
    made = exact.view(Decisions)
    made.objects = np.empty_like(exact, object)
    made.objects.flat = np.fromiter(map(paired, exact.ravel().tolist(), weights), object)
    return made


def outcomes(x: Any) -> Any:
    """Return what the exact mode has for decisions, also in lists. `Scalar`s stay as they are."""
    if type(x) in (list, tuple):
        return type(x)(map(outcomes, x))
    if isinstance(x, Decisions) or (isinstance(x, Scalars) and x.dtype != object):
        return np.asarray(x)
    return x.outcome if type(x) is Decision and not x.is_explicit else x


def array(values: Any) -> Any:
    """Return an array that can hold numbers with derivatives, for numpy's functions to work on.

    Args:
        values: Plain numbers and `Scalar`s, in nested lists or in an array.
    """
    return np.array(as_objects(values)).view(Scalars)


def value(x: Any) -> Any:
    """Return a number or an array without its derivatives.

    Args:
        x: A plain number, a `Scalar`, or a list or an array of them.
    """
    if isinstance(x, np.ndarray | list | tuple):
        objects = np.asarray(x, dtype=object)
        return np.array(list(map(value, objects.flat)), float).reshape(objects.shape)
    return x.outcome if type(x) is Decision and not x.is_explicit else plain(x)


def as_objects(x: Any) -> Any:
    if isinstance(x, Decisions) and x.objects is not None and x.objects.shape == x.shape:
        current = map(_if_current, np.asarray(x).ravel().tolist(), x.objects.flat)
        return np.fromiter(current, object, x.size).reshape(x.shape)
    if isinstance(x, list | tuple) and Decisions in map(type, x):
        x = [as_objects(own) if type(own) is Decisions else own for own in x]
    return np.asarray(x, dtype=object)


def packed(objects: Any, dtype: Any = float) -> Any:
    """Return an array of that type, unless some of the objects have a derivative to lose."""
    if not isinstance(objects, np.ndarray):
        return objects
    if any(is_active(outcomes(x)) for x in objects.flat):
        return objects.view(Scalars)
    exact = np.array(objects.tolist(), dtype).reshape(objects.shape)
    return exact if is_exact() else with_weights(exact, objects)


def _floor_divide(a: Any, b: Any) -> Any:
    if isinstance(b, np.ndarray):
        return np.floor_divide(a, b)
    quotient = value(a) // value(b)
    return quotient if is_exact() else paired(quotient, RULES["floor_divide"](a, smoothed(b)))


def _is_formatting(frame: FrameType) -> bool:
    """Return whether the frame is at a `%`, which asks for a float only as in `"%.2f" % x`."""
    instruction = frame.f_code.co_code[frame.f_lasti : frame.f_lasti + 2]
    return tuple(instruction) == (_PERCENT.opcode, _PERCENT.arg)


def _is_own_conversion(frame: FrameType) -> bool:
    """Return whether the user's own code is at a call of `float`, or of a function of `math`."""
    if is_library(frame.f_globals.get("__name__", "__main__")):
        return False
    before = [own for own in dis.get_instructions(frame.f_code) if own.offset <= frame.f_lasti]
    starts = [own.positions and (own.positions.lineno, own.positions.col_offset) for own in before]
    for own, start in zip(before, starts, strict=True):
        # A call begins where the name of its function does.
        if start == starts[-1] and own.opname in _LOADS:
            called = (frame.f_builtins | frame.f_globals | dict(frame.f_locals)).get(own.argval)
            is_maths = isinstance(called, BuiltinFunctionType) and called.__module__ == "math"
            return called is float or called is math or is_maths
    return False


def _remedy(caller: FrameType) -> str:
    if caller.f_globals.get("__name__") == "statistics":
        return _STATISTICS
    line = users_line()
    source = linecache.getline(line.file, line.number)
    for name in re.findall(r"(?<!np\.)(?<!sg\.)\b(\w+)\(", source):
        if name in _REPLACEMENTS:
            return f"Use {_REPLACEMENTS[name]} in place of math.{name}."
    if re.search(r"\bfloat\(", source):
        return "Leave float() out, or drop the derivative on purpose with events.value(...)."
    return (
        "Use numpy's functions in place of math's, the draws of `rng`, and events.array(...) in "
        "place of an array of floats. events.value(...) drops a derivative on purpose."
    )
