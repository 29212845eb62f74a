"""`sg.where` and its kin, and a user's operations, on an event model's numbers or plain ones."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from simgrad._backends.common.arithmetic import Kind
from simgrad._backends.common.custom import CustomOperation
from simgrad._backends.event.decisions import (
    ARITHMETIC,
    RULES,
    RUNNING,
    Decision,
    carrying,
    exact_maximum,
    exact_minimum,
    is_active,
    is_exact,
    paired,
    smoothed,
    truth_meant,
    where,
)
from simgrad._backends.event.derivatives import FUNCTIONS as ELEMENTARY
from simgrad._backends.event.derivatives import chained, plain
from simgrad._backends.event.scalar import array, as_objects, outcomes, packed, value, with_weights
from simgrad._base.errors import check_whole
from simgrad._base.mistakes import Mistake

_SEQUENCES = (np.ndarray, list, tuple)
_smoothed = np.frompyfunc(smoothed, 1, 1)


def _elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    def apply(*arguments: Any) -> Any:
        for x in arguments:
            if isinstance(x, _SEQUENCES):
                each = np.frompyfunc(function, len(arguments), 1)
                return packed(each(*map(as_objects, arguments)))
        return function(*arguments)

    return apply


def _explicit(x: Any) -> Any:
    """Mark a result that was just made as one whose derivative the user wants."""
    if type(x) is Decision:
        if x.kind is Kind.REAL:
            return x.smoothed
        x.is_explicit = True
    return x


def _where(condition: Any, a: Any, b: Any) -> Any:
    condition = truth_meant(condition)
    if type(condition) is not Decision:
        if is_exact() or not (is_active(condition) or is_active(a) or is_active(b)):
            return a if condition else b
    elif condition.is_comparison or condition.is_explicit:
        is_weight = condition.kind is Kind.BINARY and not RUNNING.get().threshold
        return _explicit((ARITHMETIC.select if is_weight else RULES["where"])(condition, a, b))
    return where(condition, a, b)


def _greater(a: Any, b: Any, scale: Any = None) -> Any:
    holds = a > b
    if type(holds) is not Decision:
        return float(holds)
    found = holds if scale is None else _scaled_greater(a, b, scale)
    found = paired(float(holds.outcome), found)
    is_asked = holds.is_comparison or is_active(outcomes(a)) or is_active(outcomes(b))
    return _explicit(found) if is_asked else found


_scaled_greater = carrying(lambda a, b, scale: a > b, RULES["greater"])


def _scaled(rule: Callable[..., Any]) -> Callable[..., Any]:
    def apply(a: Any, b: Any, scale: Any = None) -> Any:
        if scale is not None and not plain(scale) > 0:
            raise Mistake("the scale is not positive.\nGive the size of a typical difference.")
        return rule(a, b, scale)

    return _elementwise(apply)


def _take(values: Any, index: Any, axis: int = 0) -> Any:
    table = values if isinstance(values, np.ndarray) else packed(as_objects(values), None)
    return table.take(_places(index), axis)


def _places(index: Any) -> Any:
    places = np.asarray(value(index))
    if (places % 1).any():
        raise Mistake("an index must be a whole number.\nRound it first: index.astype(int).")
    return places.astype(int)


def _sum_by(values: Any, group: Any, count: int | None = None) -> Any:
    places, terms = _places(group), as_objects(values)
    length = int(places.max(initial=0)) + 1 if count is None else outcomes(count)
    check_whole("count", length, 1)
    if terms.shape and terms.shape[: places.ndim] != places.shape:
        raise Mistake(
            f"the values have shape {terms.shape}, and their groups {places.shape}.\n"
            "Give one group for each value."
        )
    sums = np.zeros((length, *terms.shape[places.ndim :]), object)
    np.add.at(sums, places, terms)
    return packed(sums)


def _mean_by(values: Any, group: Any, count: int | None = None) -> Any:
    return (_sum_by(values, group, count).T / _sum_by(1, group, count).clip(1)).T


def _elementary(name: str) -> Callable[..., Any]:
    return _elementwise(carrying(ELEMENTARY[name], ELEMENTARY[name]))


FUNCTIONS = {name: _elementary(name) for name in ("exp", "log", "sqrt", "tanh")} | {
    "logistic": _elementary("expit"),
    "where": _elementwise(_where),
    "greater": _scaled(_greater),
    "maximum": _scaled(carrying(lambda a, b, _: exact_maximum(a, b), RULES["maximum"])),
    "minimum": _scaled(carrying(lambda a, b, _: exact_minimum(a, b), RULES["minimum"])),
    "take": _take,
    "sum_by": _sum_by,
    "mean_by": _mean_by,
}


def without_derivatives(x: Any) -> Any:
    """Return the plain numbers for a decision that has no smoothing rule in an event model."""
    return x if x is None or _is_data(x) else value(x)


def _is_data(x: object) -> bool:
    return type(x) is np.ndarray and x.dtype.kind in "biuf"


def apply_custom(operation: CustomOperation, arguments: Sequence[Any]) -> Any:
    """The tape needs the Jacobian at once, so the VJP is called for each value of the result."""
    # Plain data are not turned into objects, as they may be large.
    objects = [None if _is_data(x) else as_objects(x) for x in arguments]
    inputs = [
        np.asarray(x if o is None else value(_smoothed(o)), float)
        for x, o in zip(arguments, objects, strict=True)
    ]
    result = operation.evaluate(inputs)
    active = [
        [(i, smoothed(v)) for i, v in enumerate(() if own is None else own.flat) if is_active(v)]
        for own in objects
    ]
    if not any(active):
        return result[()]
    needed, found = [bool(own) for own in active], []
    anchor = next(own for own in active if own)[0][1]
    for place, number in enumerate(result.flat):
        unit = np.eye(1, result.size, place).reshape(result.shape)
        total = chained(anchor, number, 0.0)
        for own, row in zip(active, operation.cotangents(inputs, unit, needed), strict=True):
            derivatives = row.ravel().tolist()
            total = sum((chained(x, 0.0, derivatives[i]) for i, x in own if derivatives[i]), total)
        found.append(total)
    smooth = array(found).reshape(result.shape)[()]
    if any(is_active(outcomes(v)) for own in objects if own is not None for v in own.flat):
        return smooth
    return with_weights(operation.evaluate([np.asarray(value(x)) for x in arguments])[()], smooth)
