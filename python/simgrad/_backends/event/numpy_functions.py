"""What numpy's functions do to an event model's numbers and arrays. Importing it sets that up."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from simgrad._backends.common import smoothing
from simgrad._backends.event import decisions
from simgrad._backends.event.decisions import ARITHMETIC, RULES, Decision, carrying, is_exact
from simgrad._backends.event.derivatives import FUNCTIONS
from simgrad._backends.event.order_functions import ON_OBJECTS
from simgrad._backends.event.scalar import (
    Decisions,
    Scalar,
    Scalars,
    as_objects,
    outcomes,
    value,
    with_weights,
)
from simgrad._base.mistakes import Mistake

# These are constant between their jumps. Those without a smoothing rule are taken of the values.
_STEPPED = {"floor", "ceil", "trunc", "rint", "sign", "signbit", "isnan", "isinf", "isfinite"}
_COMPARISONS = {name: getattr(operator, own) for own, name in decisions.COMPARISONS.items()}
_OPERATORS = {"add": operator.add, "subtract": operator.sub, "multiply": operator.mul}
_OPERATORS |= {"divide": operator.truediv}
_EXTREMES = {"maximum": decisions.exact_maximum, "minimum": decisions.exact_minimum}
_EXACT: dict[str, Callable[..., Any]] = FUNCTIONS | _EXTREMES
# On objects, numpy would give one of the operands, as `and` and `or` do.
_EXACT |= {"logical_and": lambda a, b: bool(a and b), "logical_or": lambda a, b: bool(a or b)}
_EXACT |= {"logical_xor": lambda a, b: bool(a) != bool(b), "logical_not": operator.not_}
_SMOOTH = {name: carrying(own, RULES.get(name, own)) for name, own in _EXACT.items()}
_SMOOTH |= _COMPARISONS
_CLIPS = [carrying(own, getattr(ARITHMETIC, name)) for name, own in _EXTREMES.items()]
_ON_MASKS = {"add": np.logical_or, "invert": np.logical_not}
_SINGLE = (float, Scalar, int, Decision, np.generic)
_OURS: tuple[Any, ...] = (Scalar, Scalars, Decision, Decisions)
# A function that takes no objects, such as `select`, fails with one of these.
_NO_OBJECTS = (TypeError, ValueError, IndexError, AttributeError, ArithmeticError)
_AS_METHODS = {getattr(np, name): name for name in ("max", "min", "any", "all")}
_AS_METHODS |= {np.amax: "max", np.amin: "min"}


def _bare(x: Any) -> Any:
    """Return what numpy takes for plain objects, so that it does not call back here."""
    if isinstance(x, list | tuple):
        return type(x)(map(_bare, x))
    return as_objects(x) if isinstance(x, _OURS) else x


def _bare_options(options: dict[str, Any]) -> dict[str, Any]:
    return {key: (outcomes if key == "where" else _bare)(own) for key, own in options.items()}


def _is_plain(x: Any) -> bool:
    """Return whether the exact mode has only numpy's and Python's own numbers here."""
    if isinstance(x, list | tuple):
        return all(map(_is_plain, x))
    return x.dtype != object if isinstance(x, np.ndarray) else not decisions.is_active(outcomes(x))


def _exactly(function: Callable[..., Any], args: Any, options: dict[str, Any]) -> Any:
    return function(*outcomes(args), **{key: outcomes(own) for key, own in options.items()})


def _of_decisions(
    exact: Callable[..., Any], smooth: Callable[..., Any], args: Any, options: dict[str, Any]
) -> Any:
    """Return the exact mode's result, with weights if numpy can compute them from objects."""
    objects, out = _bare(args), options.get("out")
    result = _exactly(exact, args, options)
    if not isinstance(result, np.ndarray | np.generic):
        return result
    kept = {key: own for key, own in options.items() if key not in ("out", "dtype", "casting")}
    try:
        with np.errstate(all="ignore"):
            found = with_weights(result, smooth(result, objects, _bare_options(kept)))
    except _NO_OBJECTS:
        found = result
    if out is None:
        return found
    out = out[0] if isinstance(out, tuple) else out
    if isinstance(out, Decisions):
        out[...] = found
    return out


def _wrapped(found: Any) -> Any:
    if not isinstance(found, np.ndarray) or found.dtype != object:
        return found
    return found.view(Scalars) if found.ndim else found.item()


def _ufunc(_: object, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    if not (_is_plain(inputs) and _is_plain(options.get("out", ()))):
        return _on_objects(ufunc, method, inputs, options)

    def smooth(result: Any, objects: Any, kept: dict[str, Any]) -> Any:
        own = _ON_MASKS.get(ufunc.__name__, ufunc) if result.dtype == bool else ufunc
        return _on_objects(own, method, objects, kept)

    return _of_decisions(getattr(ufunc, method), smooth, inputs, options)


def _on_objects(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    name, exact = ufunc.__name__, is_exact()
    if name in _STEPPED:
        stepped = getattr(ufunc, method)(*map(value, inputs))  # This also tells a `Watch`.
        if exact or name not in RULES:
            return stepped
        return with_weights(stepped, _each(RULES[name], *inputs))
    function = (_EXACT if exact else _SMOOTH).get(name)
    if method == "__call__" and not options and all(isinstance(x, _SINGLE) for x in inputs):
        direct = function or _OPERATORS.get(name) or _COMPARISONS.get(name)
        if direct:
            return direct(*(x.item() if isinstance(x, np.generic) else x for x in inputs))
    if not options and (name in _OPERATORS or (exact and name in _COMPARISONS)):
        return _wrapped(getattr(ufunc, method)(*map(_bare, inputs)))
    if any(out.dtype != object for out in options.get("out", ())):
        if name not in smoothing.CONDITIONS:
            raise Mistake(
                "an array of floats would lose a derivative.\nMake it with events.array(...)."
            )
        return _exactly(getattr(ufunc, method), [value(x) for x in inputs], options)
    if not (function or any("O" in types for types in ufunc.types)):
        raise Mistake(
            f"{name} has no derivative here.\nWrite it with other functions or as an "
            "sg.operation, or give it an events.value(...)."
        )
    if function:
        options.pop("dtype", None)  # A cast would drop the weights.
        ufunc = np.frompyfunc(function, ufunc.nin, 1, identity=None)
    is_whole_reduction = method == "reduce" and options.get("where", True) is True
    if name in _EXTREMES and is_whole_reduction and not {"initial", "out"} & options.keys():
        axis, keepdims = options.get("axis", 0), options.get("keepdims")
        with np.errstate(invalid="ignore"):  # numpy takes a comparison with NaN for a fault.
            found = _reduced(ufunc, _bare(inputs[0]), axis, keepdims)
    else:
        found = getattr(ufunc, method)(*_bare(inputs), **_bare_options(options))
    if name in _COMPARISONS and function and isinstance(found, np.ndarray):
        return with_weights(found.astype(bool), found)
    return _wrapped(found)


def _reduced(combine: np.ufunc, objects: Any, axis: Any, keepdims: bool | None) -> Any:
    if objects.ndim == 1 and objects.size and not keepdims and is_exact():
        best = combine.reduce(objects)
        if objects.tolist().count(best) < 3:  # The order matters only in a tie of three.
            return best
    axes = tuple(range(objects.ndim) if axis is None else np.atleast_1d(axis).tolist())
    rows = np.moveaxis(objects, axes, range(len(axes))) if objects.ndim > 1 else objects
    found = smoothing.pairwise(combine, rows.reshape(-1, *rows.shape[len(axes) :]))
    found = found.reshape(found.shape[1:])
    return np.expand_dims(found, axes) if keepdims else found


def _each(function: Callable[..., Any], *arguments: Any) -> Any:
    return _wrapped(np.frompyfunc(function, len(arguments), 1)(*map(as_objects, arguments)))


def _clip(x: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    """It keeps arguments in their range, so it is exact in every mode."""
    extremes = _EXTREMES.values() if is_exact() else _CLIPS
    ends = min if a_min is None else a_min, max if a_max is None else a_max
    for extreme, end in zip(extremes, ends, strict=True):
        x = x if end is None else _each(extreme, x, end)
    return x


def _round(x: Any, decimals: int = 0) -> Any:
    rounded = np.round(value(x), decimals)  # This also tells a `Watch` of the decision.
    rule = functools.partial(smoothing.round_to, ARITHMETIC, decimals=decimals)
    return rounded if is_exact() else with_weights(rounded, _each(rule, x))


def _function(_: object, function: Any, types: Any, args: Any, options: dict[str, Any]) -> Any:
    if _is_plain(args) and _is_plain([*options.values()]):
        return _of_decisions(function, lambda _, *own: _applied(function, *own), args, options)
    try:
        return _applied(function, args, options)
    except _NO_OBJECTS:
        if is_exact():
            raise
        return _applied(function, outcomes(args), {k: outcomes(v) for k, v in options.items()})


def _applied(function: Any, args: Any, options: dict[str, Any]) -> Any:
    if function is np.clip:
        return _clip(*args, **options)
    if function in (np.round, np.around):
        return _round(*args, **options)
    if function in (np.isclose, np.allclose):
        return function(*map(value, args), **options)
    if function in _AS_METHODS and isinstance(args[0], np.ndarray) and args[0].ndim:
        return getattr(_wrapped(args[0]), _AS_METHODS[function])(*args[1:], **options)
    if function is np.where and len(args) == 3 and not is_exact():
        return _each(decisions.where, *args)
    return _wrapped(ON_OBJECTS.get(function, function)(*_bare(args), **_bare_options(options)))


def _as_method(name: str) -> Callable[..., Any]:
    def method(self: object, *_others: object) -> Any:
        """Apply the function of this name. numpy calls it for an array of objects."""
        return _SMOOTH[name](self, *_others)

    return method


for _class in _OURS:
    _class.__array_ufunc__, _class.__array_function__ = _ufunc, _function
for _name in FUNCTIONS:
    setattr(Scalar, _name, _as_method(_name))
    setattr(Decision, _name, _as_method(_name))
