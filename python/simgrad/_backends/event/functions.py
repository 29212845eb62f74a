"""`sg.where` and its kin, and a user's operations, on an event model's numbers or plain ones."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from simgrad._backends.common.custom import CustomOperation
from simgrad._backends.event.decisions import RULES, Decision, is_active, is_exact, smoothed
from simgrad._backends.event.derivatives import FUNCTIONS as ELEMENTARY
from simgrad._backends.event.derivatives import plain
from simgrad._backends.event.scalar import array, as_objects, packed, value
from simgrad._base.mistakes import Mistake

_SEQUENCES = (np.ndarray, list, tuple)


def _elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    def apply(*arguments: Any) -> Any:
        for x in arguments:
            if isinstance(x, _SEQUENCES):
                each = np.frompyfunc(function, len(arguments), 1)
                return packed(each(*map(as_objects, arguments)))
        return function(*arguments)

    return apply


def _explicit(x: Any) -> Any:
    if type(x) is Decision:
        x.is_explicit = True
    return x


def _where(condition: Any, a: Any, b: Any) -> Any:
    if type(condition) is int and condition == -2:  # That is Python's ~True.
        condition = False
    if is_exact() or not (is_active(condition) or is_active(a) or is_active(b)):
        return a if condition else b
    return _explicit(RULES["where"](condition, a, b))


def _greater(a: Any, b: Any, scale: Any = None) -> Any:
    holds = a > b
    if type(holds) is not Decision:
        return float(holds)
    return _explicit(holds if scale is None else RULES["greater"](a, b, scale))


def _scaled(rule: Callable[..., Any]) -> Callable[..., Any]:
    def apply(a: Any, b: Any, scale: Any = None) -> Any:
        if scale is not None and not plain(scale) > 0:
            raise Mistake("the scale is not positive.\nGive the size of a typical difference.")
        return rule(a, b, scale)

    return _elementwise(apply)


FUNCTIONS = {name: _elementwise(ELEMENTARY[name]) for name in ("exp", "log", "sqrt", "tanh")} | {
    "logistic": _elementwise(ELEMENTARY["expit"]),
    "where": _elementwise(_where),
    "greater": _scaled(_greater),
    "maximum": _scaled(RULES["maximum"]),
    "minimum": _scaled(RULES["minimum"]),
}


def _is_data(x: object) -> bool:
    return type(x) is np.ndarray and x.dtype.kind in "biuf"


def apply_custom(operation: CustomOperation, arguments: Sequence[Any]) -> Any:
    """The tape needs the Jacobian at once, so the VJP is called for each value of the result."""
    # Plain data are not turned into objects, as they may be large.
    objects = [None if _is_data(x) else as_objects(x) for x in arguments]
    inputs = [
        np.asarray(x, float) if o is None else value(o)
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
        total = anchor.chain(number, 0.0)
        for own, row in zip(active, operation.cotangents(inputs, unit, needed), strict=True):
            derivatives = row.ravel().tolist()
            total = sum((x.chain(0.0, derivatives[i]) for i, x in own if derivatives[i]), total)
        found.append(total)
    return array(found).reshape(result.shape) if result.shape else found[0]
