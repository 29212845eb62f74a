"""The number that carries derivatives, and arrays of it. Its arithmetic is in the C++ core."""

import linecache
import math
import re
from collections.abc import Callable
from typing import Any, NoReturn, Self

import numpy as np

from simgrad import _core
from simgrad._backends.event.decisions import RULES, is_active, is_exact
from simgrad._backends.event.derivatives import FUNCTIONS, plain, power
from simgrad._base.mistakes import Mistake, users_line

_REPLACEMENTS = {"fsum": "sum", "pow": "**", "dist": "np.hypot", "erf": "scipy.special.erf"}
_REPLACEMENTS |= {name: f"np.{name}" for name in ("isnan", "isinf", "isfinite")}
_REPLACEMENTS |= {name.replace("arc", "a"): f"np.{name}" for name in FUNCTIONS if hasattr(np, name)}


class Scalar(_core.Scalar):
    """A number that depends on the parameters, and carries its derivatives by them.

    It serves as a float in arithmetic and in numpy's functions, but never turns into one.
    """

    __slots__ = ()
    imag = 0.0

    def __float__(self) -> NoReturn:
        raise Mistake(f"this would lose a derivative.\n{_remedy()}")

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
        return self - other * (self.value // value(other))

    def __rmod__(self, other: Any) -> Any:
        return other - self * (value(other) // self.value)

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
    real = property(__pos__)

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


class Mask(np.ndarray[Any, np.dtype[np.bool_]]):
    """A comparison of arrays, outside the exact mode.

    As an index it is its exact outcomes, and in arithmetic it is its `decisions`.
    """

    decisions: Any = None

    def __getitem__(self, key: Any) -> Any:
        found = as_objects(self)[key]
        return mask_of(found) if isinstance(found, np.ndarray) else found

    def __setitem__(self, key: Any, new: Any) -> None:
        super().__setitem__(key, new)
        if self.decisions is not None:
            self.decisions[key] = new

    def astype(self, dtype: Any, *more: Any, **options: Any) -> Any:
        if np.dtype(dtype).kind == "f":
            return packed(as_objects(self).copy())
        return np.asarray(self).astype(dtype, *more, **options)


def _rearranging(name: str) -> Callable[..., Any]:
    return lambda self, *given, **named: mask_of(getattr(as_objects(self), name)(*given, **named))


for _name in ("copy", "flatten", "ravel", "reshape", "transpose"):
    setattr(Mask, _name, _rearranging(_name))


def array(values: Any) -> Any:
    """Return an array that can hold numbers with derivatives, for numpy's functions to work on.

    Args:
        values: Plain numbers and `Scalar`s, in nested lists or in an array.
    """
    return np.array(values, dtype=object).view(Scalars)


def value(x: Any) -> Any:
    """Return a number or an array without its derivatives.

    Args:
        x: A plain number, a `Scalar`, or a list or an array of them.
    """
    if isinstance(x, np.ndarray | list | tuple):
        objects = np.asarray(x, dtype=object)
        return np.array(list(map(plain, objects.flat)), float).reshape(objects.shape)
    return plain(x)


def as_objects(x: Any) -> Any:
    if isinstance(x, Mask) and x.decisions is not None:
        return x.decisions
    return np.asarray(x, dtype=object)


def packed(objects: Any) -> Any:
    """Return an array of floats, unless some of the objects depend on the parameters."""
    if not isinstance(objects, np.ndarray):
        return objects
    return objects.view(Scalars) if any(map(is_active, objects.flat)) else objects.astype(float)


def mask_of(objects: Any) -> Any:
    outcomes = objects.astype(bool)
    if not any(map(is_active, objects.flat)):
        return outcomes
    mask = outcomes.view(Mask)
    mask.decisions = objects
    return mask


def _floor_divide(a: Any, b: Any) -> Any:
    if isinstance(b, np.ndarray):
        return np.floor_divide(a, b)
    quotient = value(a) // value(b)
    return quotient if is_exact() else RULES["floor_divide"](a, b)


def _remedy() -> str:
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
