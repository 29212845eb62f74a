"""Elementary functions by numpy's names, for numbers that may carry derivatives."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from simgrad import _core

Function = Callable[..., Any]


def plain(x: Any) -> Any:
    return x.value if isinstance(x, _core.Scalar) else x


def chained(x: Any, value: float, derivative: float) -> Any:
    """`value`, as a function of `x`."""
    return x._chain(value, derivative) if isinstance(x, _core.Scalar) else value


def _logistic(x: float) -> float:
    tail = math.exp(-abs(x))
    return (1.0 if x >= 0 else tail) / (1.0 + tail)


def _unary(name: str, function: Function, slope: Callable[[float, float], float]) -> Function:
    """`slope` takes the argument and the result."""

    def apply(x: Any) -> Any:
        at = plain(x)
        try:
            result = function(at)
        except (ValueError, OverflowError):  # numpy gives NaN or infinity, and warns.
            return chained(x, float(getattr(np, name)(at)), math.nan)
        if at is x:
            return result
        try:
            return x._chain(result, slope(at, result))
        except (ZeroDivisionError, OverflowError):
            return x._chain(result, math.inf)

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
    # As for abs, the kink of a distance at zero gets a finite slope.
    "sqrt": (math.sqrt, lambda x, y: 0.5 / y if y else 0.0),
    "cbrt": (math.cbrt, lambda x, y: y / (3 * x)),
    "fabs": (math.fabs, lambda x, y: -1.0 if x < 0 else 1.0),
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
    result = math.pow(a, b)
    by_base = b * math.pow(a, b - 1) if a or b >= 1 else 0.0
    if b is exponent:
        return chained(base, result, by_base)
    by_exponent = result * math.log(a) if a > 0 else math.nan if a else 0.0
    return chained(base, result, by_base) + chained(exponent, 0.0, by_exponent)


def _arctan2(y: Any, x: Any) -> Any:
    a, b = plain(y), plain(x)
    square = a * a + b * b or math.inf
    return chained(y, math.atan2(a, b), b / square) + chained(x, 0.0, -a / square)


def _logaddexp(a: Any, b: Any) -> Any:
    return max(a, b) + FUNCTIONS["log1p"](FUNCTIONS["exp"](min(b, a) - max(a, b)))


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
