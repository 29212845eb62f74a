"""The number that carries derivatives, and arrays of it. Its arithmetic is in the C++ core."""

import bisect
import functools
import linecache
import math
import operator
import re
from collections.abc import Callable
from typing import Any, NoReturn, Self

import numpy as np

from simgrad import _core
from simgrad._backends.common import smoothing
from simgrad._backends.event import decisions
from simgrad._backends.event.decisions import ARITHMETIC, RULES, RUNNING, Decision, is_active
from simgrad._backends.event.derivatives import FUNCTIONS, plain, power
from simgrad._base.mistakes import Mistake, users_line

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
_SMOOTH: dict[str, Callable[..., Any]] = FUNCTIONS | RULES | _COMPARISONS
# Python's ~ would make -2 of a plain True.
_SMOOTH["invert"] = lambda x: not x if isinstance(x, bool) else ~x
_LOGIC = {*smoothing.CONDITIONS, "invert", "bitwise_and", "bitwise_or", "bitwise_xor"}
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
        return nearest if _is_exact() else RULES["rint"](self)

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
        return _clip(self, min, max)


class Mask(np.ndarray[Any, np.dtype[np.bool_]]):
    """A comparison of arrays, outside the exact mode.

    As an index it is its exact outcomes, and in arithmetic it is its `decisions`.
    """

    decisions: Any = None

    def __getitem__(self, key: Any) -> Any:
        found = as_objects(self)[key]
        return _mask(found) if isinstance(found, np.ndarray) else found

    def __setitem__(self, key: Any, new: Any) -> None:
        super().__setitem__(key, new)
        if self.decisions is not None:
            self.decisions[key] = new

    def astype(self, dtype: Any, *more: Any, **options: Any) -> Any:
        if np.dtype(dtype).kind == "f":
            return packed(as_objects(self).copy())
        return np.asarray(self).astype(dtype, *more, **options)


def _rearranging(name: str) -> Callable[..., Any]:
    return lambda self, *given, **named: _mask(getattr(as_objects(self), name)(*given, **named))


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


def _mask(objects: Any) -> Any:
    outcomes = objects.astype(bool)
    if not any(map(is_active, objects.flat)):
        return outcomes
    mask = outcomes.view(Mask)
    mask.decisions = objects
    return mask


def _is_exact() -> bool:
    return RUNNING.get().name == "exact"


def _floor_divide(a: Any, b: Any) -> Any:
    if isinstance(b, np.ndarray):
        return np.floor_divide(a, b)
    quotient = value(a) // value(b)
    return quotient if _is_exact() else RULES["floor_divide"](a, b)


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
    """Return what numpy takes for plain objects, so that it does not call back here."""
    if isinstance(x, list | tuple):
        return type(x)(map(_bare, x))
    return as_objects(x) if isinstance(x, _OURS) else x


def _bare_options(options: dict[str, Any]) -> dict[str, Any]:
    bare = {key: _bare(option) for key, option in options.items()}
    is_masked = isinstance(options.get("where"), Mask)
    return bare | {"where": np.asarray(options["where"])} if is_masked else bare


def _wrapped(found: Any) -> Any:
    if not isinstance(found, np.ndarray) or found.dtype != object:
        return found
    return found.view(Scalars) if found.ndim else found.item()


def _ufunc(_: object, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    name, is_exact = ufunc.__name__, _is_exact()
    if name in _STEPPED:
        values = list(map(value, inputs))  # This also tells a `Watch` of the decision.
        if is_exact or name not in RULES:
            return getattr(ufunc, method)(*values)
    function = (_EXACT if is_exact else _SMOOTH).get(name)
    if method == "__call__" and not options and all(isinstance(x, _SINGLE) for x in inputs):
        direct = function or _OPERATORS.get(name) or _COMPARISONS.get(name)
        if direct:
            return direct(*(x.item() if isinstance(x, np.generic) else x for x in inputs))
    if is_exact and not options and (name in _OPERATORS or name in _COMPARISONS):
        return _wrapped(getattr(ufunc, method)(*map(_bare, inputs)))
    has_plain_out = any(
        out.dtype != object and not isinstance(out, Mask) for out in options.get("out", ())
    )
    if has_plain_out or not (function or any("O" in types for types in ufunc.types)):
        if not any(isinstance(v, Scalar) for x in inputs for v in as_objects(x).flat):
            return getattr(ufunc, method)(*map(_outcomes, inputs), **options)
        if not has_plain_out:
            raise Mistake(
                f"{name} has no derivative here.\nWrite it with other functions or as an "
                "sg.operation, or give it an events.value(...)."
            )
        if name not in _LOGIC:
            raise Mistake(
                "an array of floats would lose a derivative.\nMake it with events.array(...)."
            )
        function = None
    if any(isinstance(x, Mask) for x in inputs):
        options.pop("dtype", None)  # A cast would drop the weights.
    if function:
        ufunc = np.frompyfunc(function, ufunc.nin, 1, identity=None)
        options.pop("dtype", None)
    is_whole_reduction = method == "reduce" and options.get("where", True) is True
    if name in _EXTREMES and is_whole_reduction and not {"initial", "out"} & options.keys():
        found = _reduced(ufunc, _bare(inputs[0]), options.get("axis", 0), options.get("keepdims"))
    else:
        found = getattr(ufunc, method)(*_bare(inputs), **_bare_options(options))
    is_truth = (
        name in _LOGIC and isinstance(found, np.ndarray) and found.dtype == object and found.ndim
    )
    return (
        _mask(found) if is_truth and all(map(ARITHMETIC.is_binary, found.flat)) else _wrapped(found)
    )


def _outcomes(x: Any) -> Any:
    if not isinstance(x, _OURS):
        return x
    objects = as_objects(x)
    return np.array(list(map(decisions.outcome, objects.flat))).reshape(objects.shape)


def _reduced(combine: np.ufunc, objects: Any, axis: Any, keepdims: bool | None) -> Any:
    if objects.ndim == 1 and objects.size and not keepdims and _is_exact():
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
    extremes = _EXTREMES.values() if _is_exact() else (ARITHMETIC.maximum, ARITHMETIC.minimum)
    for extreme, end in zip(
        extremes, (min if a_min is None else a_min, max if a_max is None else a_max), strict=True
    ):
        x = x if end is None else _each(extreme, x, end)
    return x


def _round(x: Any, decimals: int = 0) -> Any:
    values = value(x)  # This also tells a `Watch` of the decision.
    if _is_exact():
        return np.round(values, decimals)
    return _each(functools.partial(smoothing.round_to, ARITHMETIC, decimals=decimals), x)


def _function(_: object, function: Any, types: Any, args: Any, options: dict[str, Any]) -> Any:
    if function is np.interp and len(args) == 3 and not options:
        return _each(lambda x: _interpolated(x, list(args[1]), list(args[2])), args[0])
    if function is np.where and len(args) == 3 and not _is_exact():
        return _each(RULES["where"], *args)
    if function is np.clip:
        return _clip(*args, **options)
    if function in (np.round, np.around):
        return _round(*args, **options)
    if function in (np.isclose, np.allclose):
        return function(*map(value, args), **options)
    if function in _AS_METHODS and isinstance(args[0], np.ndarray):
        return getattr(args[0], _AS_METHODS[function])(*args[1:], **options)
    return _wrapped(function(*_bare(args), **_bare_options(options)))


def _interpolated(x: Any, xs: list[Any], ys: list[Any]) -> Any:
    i = bisect.bisect(xs, x)
    if not 0 < i < len(xs):
        return ys[-1 if i else 0]
    return ys[i - 1] + (ys[i] - ys[i - 1]) * (x - xs[i - 1]) / (xs[i] - xs[i - 1])


def _as_method(name: str) -> Callable[..., Any]:
    def method(self: object, *_others: object) -> Any:
        """Apply the function of this name. numpy calls it for an array of objects."""
        return FUNCTIONS[name](self, *_others)

    return method


_SINGLE = (float, Scalar, int, Decision, np.generic)
_OURS: tuple[Any, ...] = (Scalar, Scalars, Decision, Mask)
_AS_METHODS = {getattr(np, name): name for name in ("max", "min", "any", "all")}
_AS_METHODS |= {np.amax: "max", np.amin: "min"}
for _class in _OURS:
    _class.__array_ufunc__, _class.__array_function__ = _ufunc, _function
for _name in FUNCTIONS:
    setattr(Scalar, _name, _as_method(_name))
    setattr(Decision, _name, _as_method(_name))
