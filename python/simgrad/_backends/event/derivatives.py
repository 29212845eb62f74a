"""Elementary functions by numpy's names, for numbers that may carry derivatives."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from simgrad import _core

Function = Callable[..., Any]


class Deferred:
    """A number that stands for a `Scalar`, which is computed only when it is needed."""

    __slots__ = ()

    @property
    def smoothed(self) -> Any:
        raise NotImplementedError

    @property
    def value(self) -> float:
        return float(plain(self.smoothed))

    def chain(self, value: float, derivative: float) -> Any:
        return chained(self.smoothed, value, derivative)


ACTIVE = (_core.Scalar, Deferred)


def plain(x: Any) -> Any:
    """Return a number without its derivatives."""
    return x if type(x) is float or not isinstance(x, ACTIVE) else x.value


def chained(x: Any, value: float, derivative: float) -> Any:
    """Return `value` as a function of `x`, with that derivative."""
    return x.chain(value, derivative) if isinstance(x, ACTIVE) else value


def _logistic(x: float) -> float:
    tail = math.exp(-abs(x))
    return (1.0 if x >= 0 else tail) / (1.0 + tail)


def _unary(name: str, function: Function, derivative: Callable[[float, float], float]) -> Function:
    """`derivative` takes the argument and the result."""

    def apply(x: Any) -> Any:
        at = x if type(x) is float or not isinstance(x, ACTIVE) else x.value
        try:
            result = function(at)
        except (ValueError, OverflowError):  # numpy gives NaN or infinity, and warns.
            return chained(x, float(getattr(np, name)(at)), math.nan)
        if at is x:
            return result
        try:
            return x.chain(result, derivative(at, result))
        except (ZeroDivisionError, OverflowError):
            return x.chain(result, math.inf)

    return apply


_BELL = 2 / math.sqrt(math.pi)
_RULES: dict[str, tuple[Function, Callable[[float, float], float]]] = {
    "exp": (math.exp, lambda x, y: y),
    "exp2": (math.exp2, lambda x, y: y * math.log(2)),
    "expm1": (math.expm1, lambda x, y: y + 1),
    "log": (math.log, lambda x, y: 1 / x),
    "log2": (math.log2, lambda x, y: 1 / (x * math.log(2))),
    "log10": (math.log10, lambda x, y: 1 / (x * math.log(10))),
    "log1p": (math.log1p, lambda x, y: 1 / (1 + x)),
    # As for abs, the kink of a distance at zero gets the derivative 0.
    "sqrt": (math.sqrt, lambda x, y: 0.5 / y if y else 0.0),
    "cbrt": (math.cbrt, lambda x, y: y / (3 * x)),
    "fabs": (math.fabs, lambda x, y: math.copysign(1.0, x) if x else 0.0),
    "sin": (math.sin, lambda x, y: math.cos(x)),
    "cos": (math.cos, lambda x, y: -math.sin(x)),
    "tan": (math.tan, lambda x, y: 1 + y * y),
    "arcsin": (math.asin, lambda x, y: 1 / math.sqrt(1 - x * x)),
    "arccos": (math.acos, lambda x, y: -1 / math.sqrt(1 - x * x)),
    "arctan": (math.atan, lambda x, y: 1 / (1 + x * x)),
    "sinh": (math.sinh, lambda x, y: math.cosh(x)),
    "cosh": (math.cosh, lambda x, y: math.sinh(x)),
    "tanh": (math.tanh, lambda x, y: 1 - y * y),
    "arcsinh": (math.asinh, lambda x, y: 1 / math.sqrt(x * x + 1)),
    "arccosh": (math.acosh, lambda x, y: 1 / math.sqrt(x * x - 1)),
    "arctanh": (math.atanh, lambda x, y: 1 / (1 - x * x)),
    "radians": (math.radians, lambda x, y: math.pi / 180),
    "degrees": (math.degrees, lambda x, y: 180 / math.pi),
    # Those of scipy.special.
    "expit": (_logistic, lambda x, y: y * (1 - y)),
    "erf": (math.erf, lambda x, y: _BELL * math.exp(-x * x)),
    "erfc": (math.erfc, lambda x, y: -_BELL * math.exp(-x * x)),
}
FUNCTIONS = {name: _unary(name, *rule) for name, rule in _RULES.items()}


def power(base: Any, exponent: Any) -> Any:
    a, b = plain(base), plain(exponent)
    try:
        result = math.pow(a, b)
    except (ValueError, OverflowError):  # numpy gives NaN or infinity, and warns.
        return chained(base, float(np.float_power(a, b)), 0.0) + chained(exponent, 0.0, 0.0)
    by_base = b * math.pow(a, b - 1) if a or b >= 1 else 0.0
    if b is exponent:
        return chained(base, result, by_base)
    by_exponent = result * math.log(a) if a > 0 else 0.0
    return chained(base, result, by_base) + chained(exponent, 0.0, by_exponent)


def _arctan2(y: Any, x: Any) -> Any:
    a, b = plain(y), plain(x)
    square = a * a + b * b or math.inf
    return chained(y, math.atan2(a, b), b / square) + chained(x, 0.0, -a / square)


def _logaddexp(a: Any, b: Any) -> Any:
    larger, smaller = (a, b) if plain(a) >= plain(b) else (b, a)
    return larger + FUNCTIONS["log1p"](FUNCTIONS["exp"](smaller - larger))


FUNCTIONS |= {
    "deg2rad": FUNCTIONS["radians"],
    "rad2deg": FUNCTIONS["degrees"],
    "ndtr": lambda x: 0.5 * FUNCTIONS["erfc"](-x / math.sqrt(2)),
    "float_power": power,
    "hypot": lambda a, b: FUNCTIONS["sqrt"](a * a + b * b),
    "arctan2": _arctan2,
    "logaddexp": _logaddexp,
    "fmod": lambda a, b: a - b * math.trunc(plain(a) / plain(b)),
}
