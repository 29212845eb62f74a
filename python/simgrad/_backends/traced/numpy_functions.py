"""numpy's functions for traced arrays, by their names."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from simgrad._backends.common import smoothing
from simgrad._backends.common.distributions import ADVICE, SMALLEST
from simgrad._backends.traced import (
    bitwise,
    choices,
    functions,
    indexing,
    not_finite,
    order,
    ranges,
    reductions,
    searching,
)
from simgrad._backends.traced.array import (
    FUNCTIONS,
    Array,
    Like,
    as_shape,
    broadcast,
    elementwise,
    is_literal,
    is_whole,
    lift,
    mapped,
    picked,
    places_of,
)
from simgrad._backends.traced.decisions import ARITHMETIC, RULES, truth
from simgrad._backends.traced.functions import exp, sqrt
from simgrad._backends.traced.nodes import Level, Node
from simgrad._backends.traced.reductions import Axis
from simgrad._backends.traced.trace import current, do
from simgrad._base.mistakes import Mistake

_MAPS = (
    "add subtract multiply negative absolute exp exp2 expm1 log log2 log10 log1p sqrt hypot sin "
    "cos tanh arctan"
)
_REARRANGEMENTS = (
    "reshape ravel transpose roll flip fliplr flipud rot90 squeeze expand_dims repeat tile "
    "swapaxes moveaxis diagonal"
)
_CONCATENATIONS = "hstack vstack column_stack"
_MAX_MULTIPLICATIONS = 4
# A constant this small only keeps a divisor from being zero.
_MAX_GUARD = 1e-6
_LOWER_BOUNDS = dict.fromkeys(("absolute", "hypot", "sqrt"), 0.0)
_LOWER_BOUNDS |= dict.fromkeys(("exp", "logistic"), SMALLEST)
_LOWER_BOUNDS |= dict.fromkeys(("sin", "cos", "tanh"), -1.0)


def _power(a: Node, b: Node) -> Node:
    for count in range(1, _MAX_MULTIPLICATIONS + 1):
        if b.is_number(count):
            return a if count == 1 else a * _power(a, b - 1.0)
    if b.is_number(0.5):
        return do("sqrt", a)
    return do("whole_power" if is_whole(a, b) else "power", a, b)


def _arctan2(y: Node, x: Node) -> Node:
    """The angle jumps by a full turn where x is negative."""
    angle = do("arctan2", y, x)
    return angle if _least(x) > 0 else smoothing.jumping(ARITHMETIC, angle, y, x)


def _least(x: Node, depth: int = 4) -> float:
    """Return a lower bound, as far as the last few operations show one."""
    name = x.operation.name
    if x.level == Level.LITERAL and x.data is not None:
        return float(x.data.min())
    if name in ("add", "maximum") and depth:
        bounds = [_least(operand, depth - 1) for operand in x.operands]
        return sum(bounds) if name == "add" else max(bounds)
    is_square = name == "multiply" and x.operands[0] is x.operands[1]
    return 0.0 if is_square else _LOWER_BOUNDS.get(name, -np.inf)


def _divide(a: Node, b: Node) -> Node:
    """A number over its own size is its sign."""
    is_sign = _is_size_of(b, a) or _is_size_of(a, b)
    return smoothing.jumping(ARITHMETIC, a / b, a) if is_sign else a / b


def _is_size_of(size: Node, x: Node) -> bool:
    name, operands = size.operation.name, size.operands
    if name in ("add", "maximum"):
        return any(
            guard.data is not None and abs(guard.data).max() <= _MAX_GUARD and _is_size_of(rest, x)
            for rest, guard in (operands, operands[::-1])
        )
    if name == "sqrt":
        return _is_size_of(operands[0], x)
    return (name, operands) in (("absolute", (x,)), ("multiply", (x, x)))


def _cosine_of_arcsin(x: Array) -> Array:
    return sqrt((1 - x) * (1 + x))


def _clip(
    x: Like,
    a_min: Like | None = None,
    a_max: Like | None = None,
    *,
    min: Like | None = None,
    max: Like | None = None,
) -> Array:
    """It keeps arguments in their range, so it is exact in every mode."""
    array = lift(x)
    for operation, end, same in (("maximum", a_min, min), ("minimum", a_max, max)):
        if end is not None and same is not None:
            raise Mistake("clip has one end twice.\nGive each end once.")
        if end is not None or same is not None:
            array = mapped(operation)(array, same if end is None else end)
    return array


def _round(x: Like, decimals: int | None = 0) -> Array:
    digits = operator.index(decimals or 0)
    return elementwise(partial(smoothing.round_to, ARITHMETIC, decimals=digits), x)


def _astype(x: Like, dtype: Any) -> Array:
    """A float has the model's precision, whichever is named."""
    wanted = np.dtype(dtype)
    if wanted.kind == "b":
        return elementwise(truth, x, is_mask=True)
    if wanted.kind == "f" and wanted.itemsize >= 4:
        return elementwise(lambda node: node, x)
    if wanted.kind not in "iu":
        raise Mistake(f"a model has no numbers of type {wanted}.\nUse bool, int or float.")
    whole, limits = elementwise(RULES["trunc"], x), np.iinfo(wanted)
    if wanted == np.int64:
        return whole
    fault = f"a number does not fit in {wanted}\nUse astype(int), and % to wrap it."
    return ranges.checked(whole, float(limits.min), float(limits.max), fault)


def _logaddexp(a: Like, b: Like) -> Array:
    most = float(np.finfo(current().dtype).max)  # Two infinities would have no difference.
    return mapped("maximum")(a, b) + mapped("log1p")(exp(-abs(_clip(a, -most, most) - b)))


def _rearranged(arrange: Callable[..., Any], x: Like, /, *more: Any, **options: Any) -> Array:
    array = lift(x)
    if any(isinstance(given, Array) for given in (*more, *options.values())):
        more, options = tuple(map(_plain, more)), {k: _plain(v) for k, v in options.items()}
    if any(isinstance(o, str) and o.upper() in ("A", "K") for o in (*more, *options.values())):
        raise Mistake('the arrays of a model have no order in memory.\nGive order "C" or "F".')
    return picked(array, np.asarray(arrange(places_of(array), *more, **options)))


def _plain(argument: Any) -> Any:
    if not isinstance(argument, Array):
        return argument
    try:
        return np.asarray(argument, int)
    except Mistake:
        raise Mistake(
            "a shift, a count or an axis cannot be traced.\n"
            "Index instead, as in x[(np.arange(n) - shift) % n]."
        ) from None


def _broadcast_to(x: Like, shape: Any) -> Array:
    return broadcast(lift(x), as_shape(shape))


def _full_like(x: Array, fill_value: Like, dtype: Any = None) -> Array:
    filled = broadcast(lift(fill_value), lift(x).shape)
    return filled if dtype is None else _astype(filled, dtype)


def _take(x: Like, indices: Like, axis: int | None = None) -> Array:
    return indexing.take(lift(x).ravel() if axis is None else x, indices, axis or 0)


def _diff(x: Like, n: int = 1, axis: int = -1) -> Array:
    if n < 0:
        raise Mistake(f"there is no difference of order {n}.\nFor an axis, write axis={n}.")
    array = lift(x)
    for _ in range(n):
        count = np.arange(array.shape[axis])
        array = _take(array, count[1:], axis) - _take(array, count[:-1], axis)
    return array


def _bincount(x: Like, weights: Like | None = None, minlength: int = 0) -> Array:
    bins = ranges.checked(x, 0, np.inf, f"bincount meets a negative number\n{ADVICE}")
    if bins.ndim != 1 or (weights is not None and lift(weights).shape != bins.shape):
        raise Mistake(
            "bincount takes one row of numbers, and a weight for each.\n"
            "Flatten them with ravel(), or use sg.sum_by."
        )
    if is_literal(bins):
        minlength = max(minlength, int(ranges.largest(bins.node)) + 1)
    elif not minlength:
        raise Mistake("the number of bins must be known.\nGive it as minlength=.")
    return indexing.sum_by(1 if weights is None else weights, bins, minlength)


def _count_nonzero(x: Like, axis: Axis = None, *, keepdims: bool = False) -> Array:
    return reductions.total(_astype(x, bool), axis, keepdims=keepdims)


def _over_truths(
    combine: Callable[[Node, Node], Node], x: Like, axis: Axis = None, *, keepdims: bool = False
) -> Array:
    return reductions.extreme(combine, _astype(x, bool), axis, keepdims=keepdims)


def _std(x: Like, axis: Axis = None, *, ddof: float = 0, keepdims: bool = False) -> Array:
    return sqrt(reductions.variance(x, axis, ddof=ddof, keepdims=keepdims))


def _norm(x: Array, *, axis: Axis = None, keepdims: bool = False) -> Array:
    return sqrt(reductions.total(x * x, axis, keepdims=keepdims))


FUNCTIONS.update(
    {name: mapped(name) for name in _MAPS.split()}
    | {
        name: partial(elementwise, rule, is_mask=name in smoothing.CONDITIONS)
        for name, rule in RULES.items()
    }
    | {name: partial(_rearranged, getattr(np, name)) for name in _REARRANGEMENTS.split()}
    | {
        name: partial(reductions.concatenated, getattr(np, name))
        for name in _CONCATENATIONS.split()
    }
)
FUNCTIONS.update(
    positive=lift,
    copy=lift,
    power=partial(elementwise, _power),
    divide=partial(elementwise, _divide),
    arctan2=partial(elementwise, _arctan2),
    square=lambda x: lift(x) ** 2,
    reciprocal=lambda x: 1 / lift(x),
    logaddexp=_logaddexp,
    expit=functions.logistic,
    tan=lambda x: mapped("sin")(x) / mapped("cos")(x),
    sinh=lambda x: (mapped("expm1")(x) - mapped("expm1")(-x)) / 2,
    cosh=lambda x: (exp(x) + exp(-x)) / 2,
    arcsin=lambda x: mapped("arctan2")(x, _cosine_of_arcsin(x)),
    arccos=lambda x: mapped("arctan2")(_cosine_of_arcsin(x), x),
    equal=choices.equal,
    not_equal=choices.not_equal,
    round=_round,
    astype=_astype,
    clip=_clip,
    where=functions.where,
    maximum=functions.maximum,
    minimum=functions.minimum,
    bitwise_and=bitwise.bitwise_and,
    bitwise_or=bitwise.bitwise_or,
    bitwise_xor=bitwise.bitwise_xor,
    invert=bitwise.invert,
    sum=reductions.total,
    mean=reductions.mean,
    average=reductions.average,
    var=reductions.variance,
    std=_std,
    prod=partial(reductions.pairwise, partial(do, "multiply")),
    max=partial(reductions.extreme, RULES["maximum"]),
    min=partial(reductions.extreme, RULES["minimum"]),
    any=partial(_over_truths, RULES["logical_or"]),
    all=partial(_over_truths, RULES["logical_and"]),
    argmax=reductions.argmax,
    argmin=lambda x, axis=None, *, keepdims=False: reductions.argmax(-x, axis, keepdims=keepdims),
    cumsum=reductions.cumsum,
    diff=_diff,
    matmul=reductions.matmul,
    outer=lambda a, b: lift(a).reshape(-1, 1) * lift(b).ravel(),
    stack=reductions.stack,
    concatenate=reductions.concatenate,
    append=lambda arr, values, axis=None: reductions.concatenate([arr, values], axis),
    getitem=indexing.indexed,
    take=_take,
    take_along_axis=order.take_along_axis,
    bincount=_bincount,
    count_nonzero=_count_nonzero,
    sort=order.sort,
    argsort=order.argsort,
    partition=order.partition,
    argpartition=order.argpartition,
    median=order.median,
    quantile=order.quantile,
    percentile=order.percentile,
    searchsorted=searching.searchsorted,
    digitize=searching.digitize,
    interp=searching.interp,
    histogram=searching.histogram,
    isnan=not_finite.isnan,
    isinf=not_finite.isinf,
    isfinite=not_finite.isfinite,
    nan_to_num=not_finite.nan_to_num,
    broadcast_to=_broadcast_to,
    zeros_like=lambda x, dtype=None: _full_like(x, 0, dtype),
    ones_like=lambda x, dtype=None: _full_like(x, 1, dtype),
    full_like=_full_like,
    shape=lambda x: x.shape,
    ndim=lambda x: x.ndim,
    size=lambda x: x.size,
)
FUNCTIONS["linalg.norm"] = _norm
_OTHER_NAMES = {
    "fabs": "absolute",
    "dot": "matmul",
    "linalg.matmul": "matmul",
    "linalg.outer": "outer",
    "amax": "max",
    "amin": "min",
    "around": "round",
}
FUNCTIONS.update({name: FUNCTIONS[known] for name, known in _OTHER_NAMES.items()})
