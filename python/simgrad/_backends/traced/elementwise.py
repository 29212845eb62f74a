"""The records of the elementwise operations. Their kernels are in cpp/src/engine/kernels.isa.cpp.

A derivative that is infinite, as that of a root at 0, counts as 0.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from simgrad._backends.common.distributions import ADVICE
from simgrad._backends.traced.nodes import Do, Kind, Level, Node, Operation, Vjp
from simgrad._base.arrays import Floats

Operands = tuple[Node, ...]
BINARY, WHOLE, REAL = Kind


def unchanged(do: Do, node: Node, cotangent: Node) -> Node:
    return cotangent


def _negated(do: Do, node: Node, cotangent: Node) -> Node:
    return do("negative", cotangent)


def _times(*derivatives: Callable[..., Any]) -> tuple[Vjp, ...]:
    """Return a VJP for each `derivative(do, result, *operands)`.

    A cotangent of 0 stays 0, so the side of a `where` that is not taken may hold NaN.
    """

    def vjp(derivative: Callable[..., Any]) -> Vjp:
        return lambda do, y, g: do("multiply_no_nan", g, derivative(do, y, *y.operands))

    return tuple(map(vjp, derivatives))


def _nan(cause: str) -> str:
    return f"{cause}\n{ADVICE}"


def _is_negative(node: Node) -> bool:
    return node.operation.name == "negative"


def _simpler_sum(name: str, opposite: str) -> Callable[[Do, Operands, int, Any], Node | None]:
    def simplified(do: Do, operands: Operands, size: int, detail: Any) -> Node | None:
        a, b = operands
        if b.is_number(0):
            return a
        if _is_negative(b):
            return do(opposite, a, *b.operands)
        return do(name, b, a) if name == "add" and (a.is_number(0) or _is_negative(a)) else None

    return simplified


def _simpler_negative(do: Do, operands: Operands, size: int, detail: Any) -> Node | None:
    (a,) = operands
    if a.operation.name == "multiply" and size > 1:
        single, other = sorted(a.operands, key=lambda node: node.size)
        if single.size == 1:
            return do("multiply", do("negative", single), other)
    return a.operands[0] if _is_negative(a) else None


def _simpler_product(do: Do, operands: Operands, size: int, detail: Any) -> Node | None:
    a, b = operands
    if a.is_number(1) or b.is_number(1):
        return b if a.is_number(1) else a
    return -a * b.operands[0] if a.size == 1 < size and _is_negative(b) else None


def _simpler_safe_product(do: Do, operands: Operands, size: int, detail: Any) -> Node | None:
    a, b = operands
    if a.is_number(1) or b.is_number(1):
        return b if a.is_number(1) else a
    if a.is_number(0) or b.is_number(0):
        return do("copy", 0.0)
    return do("negative", do("multiply_no_nan", *a.operands, b)) if _is_negative(a) else None


def _simpler_select(do: Do, operands: Operands, size: int, detail: Any) -> Node | None:
    weight, a, b = operands
    return b if weight.is_number(0) else a if weight.is_number(1) else None


def _select(weight: Floats, a: Floats, b: Floats) -> Floats:
    return np.where(weight == 0, b, np.where(weight == 1, a, weight * a + (1 - weight) * b))


def _bitwise_and(a: Floats, b: Floats) -> Floats:
    are_whole = (a == np.rint(a)) & (b == np.rint(b)) & (np.maximum(abs(a), abs(b)) < 2.0**63)
    return np.where(are_whole, a.astype(np.int64) & b.astype(np.int64), np.nan)


def _over_squared_length(do: Do, side: Any, a: Node, b: Node) -> Any:
    length = do("hypot", a, b)
    return do("finite", side / length / length)


def _gamma(shape: Floats, u: Floats) -> Floats:
    from scipy.special import gammaincinv

    return np.where(shape == 0, 0.0, gammaincinv(shape, u))


def _gamma_derivative(shape: Floats, u: Floats) -> Floats:
    step = 1e-5 * shape
    return np.where(shape == 0, 0, (_gamma(shape + step, u) - _gamma(shape - step, u)) / (2 * step))


def _poisson(mean: Floats, u: Floats) -> Floats:
    from scipy.stats import poisson

    return np.asarray(poisson.ppf(u, mean))


def _binomial(trials: Floats, p: Floats, u: Floats) -> Floats:
    from scipy.stats import binom

    return np.asarray(binom.ppf(u, np.rint(trials), np.clip(p, 0, 1)))


def _place(distribution: Any, u: Floats, *arguments: Floats) -> Floats:
    count = distribution.ppf(u, *arguments)
    beyond = distribution.cdf(count, *arguments) - u
    return np.asarray(np.clip(1 - beyond / distribution.pmf(count, *arguments), 0, 1))


def _poisson_place(mean: Floats, u: Floats) -> Floats:
    from scipy.stats import poisson

    return _place(poisson, u, mean)


def _binomial_place(trials: Floats, p: Floats, u: Floats) -> Floats:
    from scipy.stats import binom

    return _place(binom, u, np.rint(trials), np.clip(p, 0, 1))


_POWER_VJPS = _times(
    lambda do, y, a, b: do("finite", b * do("power", a, b - 1.0)),
    lambda do, y, a, b: do("finite", y * do("log", a)),
)
_LARGER_VJPS = _times(
    lambda do, y, a, b: do("heaviside", a, b), lambda do, y, a, b: do("heaviside", b, a)
)

ELEMENTWISE = [
    Operation(
        "copy",
        lambda a: a,
        (unchanged,),
        BINARY,
        simplified=lambda do, operands, size, _: operands[0] if operands[0].size == size else None,
        level=Level.FIXED,  # As a literal, a copy would shrink to one value.
        is_multilinear=True,
    ),
    Operation(
        "add",
        np.add,
        (unchanged, unchanged),
        WHOLE,
        simplified=_simpler_sum("add", "subtract"),
        is_linear=True,
    ),
    Operation(
        "subtract",
        np.subtract,
        (unchanged, _negated),
        WHOLE,
        refined_kind=lambda kind, ab, _: ab[1].traits.kind if ab[0].is_number(1) else kind,
        simplified=_simpler_sum("subtract", "add"),
        is_linear=True,
    ),
    Operation(
        "negative", np.negative, (_negated,), WHOLE, simplified=_simpler_negative, is_linear=True
    ),
    Operation(
        "multiply",
        np.multiply,
        _times(lambda do, y, a, b: b, lambda do, y, a, b: a),
        BINARY,
        simplified=_simpler_product,
        is_multilinear=True,
    ),
    Operation(
        "divide",
        np.divide,
        _times(lambda do, y, a, b: 1.0 / b, lambda do, y, a, b: -(y / b)),
        nan=_nan("0 / 0 gives NaN"),
    ),
    Operation("exp", np.exp, _times(lambda do, y, a: y)),
    Operation("expm1", np.expm1, _times(lambda do, y, a: y + 1.0)),
    Operation("exp2", np.exp2, _times(lambda do, y, a: y * math.log(2))),
    Operation(
        "log",
        np.log,
        _times(lambda do, y, a: 1.0 / a),
        nan=_nan("the logarithm of a negative number is NaN"),
    ),
    Operation("log1p", np.log1p, _times(lambda do, y, a: 1.0 / (a + 1.0))),
    Operation("log2", np.log2, _times(lambda do, y, a: 1 / math.log(2) / a)),
    Operation("log10", np.log10, _times(lambda do, y, a: 1 / math.log(10) / a)),
    Operation(
        "sqrt",
        np.sqrt,
        _times(lambda do, y, a: do("finite", 0.5 / y)),
        nan=_nan("the root of a negative number is NaN"),
    ),
    Operation(
        "power", np.power, _POWER_VJPS, nan=_nan("a fractional power of a negative number is NaN")
    ),
    Operation("whole_power", np.power, _POWER_VJPS),
    Operation(
        "absolute",
        np.abs,
        _times(lambda do, y, a: do("heaviside", a, 0.0) - do("heaviside", 0.0, a)),
        BINARY,
    ),
    Operation(
        "hypot",
        np.hypot,
        _times(lambda do, y, a, b: do("finite", a / y), lambda do, y, a, b: do("finite", b / y)),
    ),
    Operation(
        "arctan2",
        np.arctan2,
        _times(
            lambda do, y, a, b: _over_squared_length(do, b, a, b),
            lambda do, y, a, b: -_over_squared_length(do, a, a, b),
        ),
    ),
    Operation(
        "remainder",
        np.remainder,
        (unchanged, *_times(lambda do, y, a, b: -do("floor_divide", a, b))),
        WHOLE,
        nan=_nan("a remainder after a division by 0 is NaN"),
    ),
    Operation(
        "checked",
        lambda a, low, high: np.where((a >= low) & (a <= high), a, np.nan),
        (unchanged, None, None),
        BINARY,
        nan=lambda fault: str(fault),
    ),
    Operation("sin", np.sin, _times(lambda do, y, a: do("cos", a))),
    Operation("cos", np.cos, _times(lambda do, y, a: -do("sin", a))),
    Operation("tanh", np.tanh, _times(lambda do, y, a: 1.0 - y * y)),
    Operation("arctan", np.arctan, _times(lambda do, y, a: 1.0 / (a * a + 1.0))),
    Operation(
        "logistic",
        lambda a: np.where(a < -60, 0.0, 1 / (1 + np.exp(-np.minimum(a, 60)))),
        _times(lambda do, y, a: y * (1.0 - y)),
    ),
    Operation("maximum", np.maximum, _LARGER_VJPS, BINARY),
    Operation("minimum", np.minimum, _LARGER_VJPS[::-1], BINARY),
    Operation(
        "clip_to_unit",
        lambda a: np.clip(a, 0, 1),
        (lambda do, y, g: do("within_unit", g, *y.operands),),
    ),
    Operation(
        "select",
        _select,
        (
            *_times(lambda do, y, weight, a, b: do("finite", a - b)),
            lambda do, y, g: do("multiply_no_nan", y.operands[0], g),
            lambda do, y, g: do("multiply_no_nan", do("subtract", 1.0, y.operands[0]), g),
        ),
        BINARY,
        refined_kind=lambda kind, operands, _: kind if operands[0].traits.kind == BINARY else REAL,
        simplified=_simpler_select,
        is_multilinear=True,
    ),
    Operation("floor", np.floor, kind=WHOLE),
    Operation("rint", np.rint, kind=WHOLE),
    Operation("floor_divide", np.floor_divide, kind=WHOLE, nan=_nan("0 // 0 gives NaN")),
    Operation(
        "bitwise_and",
        _bitwise_and,
        kind=WHOLE,
        nan=_nan("&, | or ^ meets a number that is not whole"),
    ),
    Operation(
        "greater", lambda a, b: np.where(a > b, 1.0, np.where(a <= b, 0.0, np.nan)), kind=BINARY
    ),
    # These quantile functions have their kernels in cpp/src/engine/program.cpp.
    Operation(
        "gamma",
        _gamma,
        (*_times(lambda do, y, shape, u: do("gamma_derivative", shape, u)), None),
        nan=_nan("a draw from a gamma with a negative shape is NaN"),
        is_costly=True,
    ),
    Operation(
        "poisson",
        _poisson,
        kind=WHOLE,
        nan=_nan("a draw from a Poisson with a negative mean is NaN"),
        is_costly=True,
    ),
    Operation(
        "binomial",
        _binomial,
        kind=WHOLE,
        nan=_nan("a draw from a binomial with a negative n is NaN"),
        is_costly=True,
    ),
    Operation("poisson_place", _poisson_place, is_costly=True),
    Operation("binomial_place", _binomial_place, is_costly=True),
    # Only VJPs use these.
    Operation("gamma_derivative", _gamma_derivative),
    Operation(
        "multiply_no_nan",
        lambda a, b: np.where(a == 0, 0.0, a * b),
        simplified=_simpler_safe_product,
    ),
    Operation("finite", lambda a: np.where(np.isfinite(a), a, 0.0)),
    Operation("heaviside", lambda a, b: np.where(a > b, 1.0, np.where(a < b, 0.0, 0.5))),
    Operation("within_unit", lambda g, a: np.where((a >= 0) & (a <= 1), g, 0.0)),
]
