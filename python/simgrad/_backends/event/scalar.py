"""The number that carries derivatives, and arrays of it. Its arithmetic is in the C++ core."""

import bisect
import linecache
import math
import operator
import re
from collections.abc import Callable
from typing import Any, NoReturn, Self

import numpy as np

from simgrad import _core
from simgrad._backends.event.derivatives import FUNCTIONS, plain, power
from simgrad._base.mistakes import Mistake, users_line

# These are constant between their jumps, and so are taken of the values.
_STEPPED = {"floor", "ceil", "trunc", "rint", "sign", "signbit", "isnan", "isinf", "isfinite"}
_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
}
_REPLACEMENTS = {"fsum": "sum", "pow": "**", "dist": "np.hypot", "erf": "scipy.special.erf"}
_REPLACEMENTS |= {name: f"np.{name}" for name in ("isnan", "isinf", "isfinite")}
_REPLACEMENTS |= {name.replace("arc", "a"): f"np.{name}" for name in FUNCTIONS if hasattr(np, name)}


class Scalar(_core.Scalar):
    """A number that depends on the parameters. It serves as a float, but never turns into one."""

    __slots__ = ()
    imag = 0.0

    def __float__(self) -> NoReturn:
        raise Mistake(f"this would lose a derivative.\n{_remedy()}")

    def __round__(self, digits: int | None = None) -> int:
        if digits is not None:
            raise Mistake(
                "rounding would lose a derivative.\nRound its events.value(...) to print."
            )
        return round(self.value)

    def __int__(self) -> int:
        return int(self.value)

    __trunc__ = __int__

    def __floor__(self) -> int:
        return math.floor(self.value)

    def __ceil__(self) -> int:
        return math.ceil(self.value)

    def __floordiv__(self, other: Any) -> Any:
        return self.value // value(other)

    def __rfloordiv__(self, other: Any) -> Any:
        return other // self.value

    def __mod__(self, other: Any) -> Any:
        return self - other * (self // other)

    def __rmod__(self, other: Any) -> Any:
        return other - self * (other // self.value)

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return self // other, self % other

    def __pow__(self, other: Any) -> Any:
        return NotImplemented if isinstance(other, np.ndarray) else power(self, other)

    def __rpow__(self, other: Any) -> Any:
        return power(other, self)

    def __pos__(self) -> Self:
        return self

    conjugate = __copy__ = __pos__
    real = property(__pos__)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __format__(self, form: str) -> str:
        return format(self.value, form)

    def __repr__(self) -> str:
        return f"Scalar({self.value!r})"

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _function(function, args, options)


# numpy calls these on each element of an array of objects.
for _name, _function_of_it in FUNCTIONS.items():
    setattr(Scalar, _name, _function_of_it)


class Scalars(np.ndarray[Any, np.dtype[np.object_]]):
    """An array in which plain numbers and scalars may mix."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _function(function, args, options)


def array(values: Any) -> Any:
    """An array that can hold numbers with derivatives, and that numpy's functions work on."""
    return np.array(values, dtype=object).view(Scalars)


def value(x: Any) -> Any:
    """A number, or an array of them, without its derivatives."""
    if isinstance(x, np.ndarray | list | tuple):
        objects = np.asarray(x, dtype=object)
        return np.array(list(map(plain, objects.flat)), float).reshape(objects.shape)
    return plain(x)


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


def _bare(x: Any) -> Any:
    """What numpy takes for plain objects."""
    if isinstance(x, list | tuple):
        return type(x)(map(_bare, x))
    return np.asarray(x, dtype=object) if isinstance(x, Scalar | Scalars) else x


def _wrapped(found: Any) -> Any:
    if not isinstance(found, np.ndarray) or found.dtype != object:
        return found
    return found.view(Scalars) if found.ndim else found.item()


def _ufunc(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    name = ufunc.__name__
    if method == "__call__" and not options and all(map(_is_single, inputs)):
        direct = _OPERATORS.get(name) or FUNCTIONS.get(name)
        if direct:
            return direct(*(x.item() if isinstance(x, np.generic) else x for x in inputs))
    if name in _STEPPED:
        return getattr(ufunc, method)(*map(value, inputs))
    if any(out.dtype.kind == "f" for out in options.get("out", ())):
        raise Mistake(
            "an array of floats would lose a derivative.\nMake it with events.array(...)."
        )
    if name in FUNCTIONS:
        ufunc = np.frompyfunc(FUNCTIONS[name], ufunc.nin, 1)
    elif not any("O" in types for types in ufunc.types):
        raise Mistake(
            f"{name} has no derivative here.\nWrite it with other functions, or give it an "
            "events.value(...)."
        )
    bare = {key: _bare(option) for key, option in options.items()}
    return _wrapped(getattr(ufunc, method)(*_bare(inputs), **bare))


def _is_single(x: object) -> bool:
    return isinstance(x, Scalar | float | int | np.generic)


def _function(function: Any, args: Any, options: dict[str, Any]) -> Any:
    if function is np.interp and len(args) == 3 and not options:
        along = np.frompyfunc(lambda x: _interpolated(x, list(args[1]), list(args[2])), 1, 1)
        return _wrapped(along(_bare(args[0])))
    if function in (np.isclose, np.allclose):
        return function(*map(value, args), **options)
    return _wrapped(function(*_bare(args), **{key: _bare(v) for key, v in options.items()}))


def _interpolated(x: Any, xs: list[Any], ys: list[Any]) -> Any:
    i = bisect.bisect(xs, x)
    if not 0 < i < len(xs):
        return ys[-1 if i else 0]
    return ys[i - 1] + (ys[i] - ys[i - 1]) * (x - xs[i - 1]) / (xs[i] - xs[i - 1])
