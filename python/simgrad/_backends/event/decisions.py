"""The smoothing rules on an event model's numbers, in the mode of the replication that is running.

Python's `if` always takes one side. A `Decision` also has the weight that arithmetic goes on with.
"""

import contextvars
import functools
import math
import operator
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from simgrad import _core
from simgrad._backends.common import smoothing
from simgrad._backends.common.arithmetic import Kind, ModeName, Number, Role
from simgrad._backends.event.derivatives import ACTIVE, FUNCTIONS, Deferred, chained, plain, power
from simgrad._base.mistakes import Mistake
from simgrad._protocol.modes import Mode, exact

RUNNING: contextvars.ContextVar[Mode] = contextvars.ContextVar("event_mode", default=exact)

_Scalar = _core.Scalar
_PLAIN: tuple[Any, ...] = (int, float, np.number, np.bool_)
_BINARY, _WHOLE, _REAL = Kind


class Decision(Deferred):
    """A truth value or a whole number that depends on the parameters, outside the exact mode.

    For `if`, as an index, and as an `int`, it is its exact `outcome`. In arithmetic and as an
    output it is its `smoothed` number, which is computed when it is first needed. One that
    `is_explicit` comes from `sg.where` or `sg.greater`. The user then wants its derivative, so it
    refuses to become a float.
    """

    __slots__ = ("_smoothed", "is_explicit", "kind", "outcome")

    def __init__(self, outcome: Any, kind: Kind, smoothed: Any, is_explicit: bool = False) -> None:
        self.outcome, self.kind, self._smoothed = outcome, kind, smoothed
        self.is_explicit = is_explicit

    def standing_for(self, outcome: Any) -> "Decision":
        return Decision(outcome, self.kind, lambda: self.smoothed, self.is_explicit)

    def astype(self, dtype: Any) -> Any:
        return self if np.dtype(dtype).kind == "f" else np.float64(self.outcome).astype(dtype)

    @classmethod
    def comparing(cls, holds: bool, larger: Any, smaller: Any, scale: Any = None) -> Self:
        """Return the result of a comparison of real numbers, one of which is a `Scalar`."""

        def weight() -> Any:
            smooth = smoothing.weight_of_greater(ARITHMETIC, larger, smaller, scale)
            return smooth if RUNNING.get().name == "smooth" else smooth.chain(holds, 1.0)

        return cls(holds, _BINARY, weight)

    @property
    def smoothed(self) -> Any:
        if callable(self._smoothed):
            self._smoothed = smoothed(self._smoothed())
        return self._smoothed

    def __bool__(self) -> bool:
        return bool(self.outcome)

    def __index__(self) -> int:
        return int(self.outcome)

    __floor__ = __ceil__ = __trunc__ = __index__

    def __float__(self) -> float:
        if self.is_explicit:
            raise Mistake(
                "this would lose a derivative.\nUse numpy's functions in place of math's, and "
                "events.array(...) in place of an array of floats."
            )
        return float(self.outcome)

    def __hash__(self) -> int:
        return hash(self.outcome)

    def __format__(self, form: str) -> str:
        return format(self.outcome, form)

    def __repr__(self) -> str:
        return repr(self.outcome)

    def __pos__(self) -> Self:
        return self

    def __round__(self, digits: int | None = None) -> Self:
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __neg__(self) -> Any:
        return _keeping_kind(operator.neg, _WHOLE, self)

    def __abs__(self) -> Any:
        return _keeping_kind(abs, _BINARY, self)

    def __invert__(self) -> Any:
        return _subtract(1 if self.kind == _BINARY else -1, self)


def is_exact() -> bool:
    return RUNNING.get().name == "exact"


def smoothed(x: Any) -> Any:
    return x.smoothed if type(x) is Decision else x


def outcome(x: Any) -> Any:
    """Return a number as Python's own control flow sees it."""
    return x.outcome if type(x) is Decision else x.value if isinstance(x, _Scalar) else x


def _kind(x: Any) -> Kind:
    if type(x) is Decision:
        return x.kind
    if isinstance(x, _Scalar):
        return _REAL
    is_whole = (
        x.is_integer() if type(x) is float else isinstance(x, _PLAIN) and float(x).is_integer()
    )
    return _REAL if not is_whole else _BINARY if 0 <= x <= 1 else _WHOLE


def _keeping_kind(function: Callable[..., Any], least: Kind, *operands: Any) -> Any:
    """Apply a function that gives whole numbers from whole numbers, of the kind `least` or more."""
    kind, is_explicit, weights, outcomes = least, False, [], []
    for x in operands:
        is_decision = type(x) is Decision
        own = x.kind if is_decision else _kind(x)
        is_explicit = is_explicit or (is_decision and x.is_explicit)
        kind = own if own > kind else kind
        weights.append(x.smoothed if is_decision else x)
        outcomes.append(x.outcome if is_decision else x)
    result = function(*weights)
    if kind is _REAL or not isinstance(result, _Scalar):
        return result
    return Decision(function(*outcomes), kind, result, is_explicit)


def _select(weight: Any, a: Any, b: Any) -> Any:
    at = weight.value if isinstance(weight, _Scalar) else weight
    if at != 0 and at != 1:
        return weight * a + (1 - weight) * b
    taken, other = (a, b) if at else (b, a)
    if weight is not at:
        # A side that has no weight has a part in the derivative, unless it is not finite.
        gap = plain(a) - plain(b)
        return taken + weight.chain(0.0, gap if math.isfinite(gap) else 0.0)
    # As in a traced model, the result depends on the parameters if either side does.
    if isinstance(other, _Scalar) and isinstance(taken, _PLAIN):
        return other.chain(taken, 0.0)
    return taken


def _extreme(beats: Callable[[Any, Any], bool]) -> Callable[[Any, Any], Any]:
    def extreme(a: Any, b: Any) -> Any:
        x = a.value if isinstance(a, _Scalar) else a
        y = b.value if isinstance(b, _Scalar) else b
        if beats(x, y):
            return a
        # At a tie, each side has half of the derivative.
        return b if beats(y, x) or (x is a and y is b and x == y) else (a + b) / 2

    return extreme


exact_maximum, exact_minimum = _extreme(operator.gt), _extreme(operator.lt)


def _primitive_extreme(extreme: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def dependent(a: Any, b: Any) -> Any:
        found = extreme(a, b)
        carrier = found if isinstance(found, _Scalar) else b if found is a else a
        return found if carrier is found else chained(carrier, found, 0.0)

    return lambda a, b: extreme(a, b) if is_exact() else _keeping_kind(dependent, _BINARY, a, b)


def _greater(a: Any, b: Any) -> float:
    x, y = a if type(a) is float else outcome(a), b if type(b) is float else outcome(b)
    return 1.0 if x > y else 0.0 if x <= y else math.nan


def _gamma(shape: Any, u: float) -> Any:
    if type(shape) is float or not isinstance(shape, ACTIVE):
        return _core.gamma_quantile(shape, u)
    at = shape.value
    return shape.chain(_core.gamma_quantile(at, u), _core.gamma_quantile_derivative(at, u))


def _of_outcomes(function: Callable[..., Any]) -> Callable[..., float]:
    return lambda *operands: float(function(*map(outcome, operands)))


class ScalarArithmetic:
    """The `Arithmetic` of event models. A primitive with no derivative reads exact outcomes."""

    def __init__(self) -> None:
        vars(self).update(
            {name: FUNCTIONS[name] for name in ("exp", "expm1", "log", "log1p", "sqrt", "tanh")},
            logistic=FUNCTIONS["expit"],
            absolute=abs,
            copy=float,
            stop_gradient=plain,
            select=functools.partial(_keeping_kind, _select, _BINARY),
            maximum=_primitive_extreme(exact_maximum),
            minimum=_primitive_extreme(exact_minimum),
            remainder=functools.partial(_keeping_kind, operator.mod, _WHOLE),
            greater=_greater,
            floor=_of_outcomes(np.floor),
            rint=_of_outcomes(np.rint),
            floor_divide=_of_outcomes(operator.floordiv),
            gamma=_gamma,
            poisson=_of_outcomes(_core.poisson_quantile),
            binomial=_of_outcomes(_core.binomial_quantile),
        )

    @property
    def mode_name(self) -> ModeName:
        return RUNNING.get().name

    @property
    def slope(self) -> float:
        return RUNNING.get().slope

    @property
    def threshold(self) -> float | None:
        return RUNNING.get().threshold or None

    def is_binary(self, a: Number, b: Number = 0) -> bool:
        return _kind(a) is _BINARY is _kind(b)

    def is_whole(self, a: Number, b: Number = 0) -> bool:
        return _kind(a) is not _REAL is not _kind(b)

    def is_uniform(self, x: Number) -> bool:
        return type(x) is _core.Uniform

    def depends_on_parameters(self, a: Number, b: Number = 0) -> bool:
        return isinstance(a, ACTIVE) or isinstance(b, ACTIVE)

    def steepness(self, scale: Number | None, difference: Number, *sides: Number) -> Number:
        return RUNNING.get().slope if scale is None else RUNNING.get().slope / scale

    def decided(
        self,
        hard: Number,
        inputs: tuple[Number, ...],
        smooth: Callable[[], Number],
        backward: Callable[[], Number] | None = None,
        role: Role = "choice",
        kind: Kind = Kind.BINARY,
    ) -> Number:
        name = RUNNING.get().name
        if name == "exact" or not any(map(is_active, inputs)):
            return hard
        if name == "smooth":
            return Decision(hard, kind, smooth)
        return Decision(hard, kind, lambda: chained((backward or smooth)(), hard, 1.0))

    def surrogate(self, value: Number, derivative: Number, like: Number) -> Number:
        found = chained(derivative, plain(value), 1.0)
        if type(like) is not Decision:
            return found
        return Decision(like.outcome, like.kind, found, like.is_explicit)

    def clip_to_unit(self, x: Number) -> Number:
        return x if 0 <= (at := plain(x)) <= 1 else chained(x, min(max(at, 0.0), 1.0), 0.0)

    def second_uniform(self, u: float) -> float:
        # To take the stream's next number would shift all later draws, in this mode alone.
        return _SecondUniform(int(u * 2**32), "second").next()


class _SecondUniform(_core.UniformSequence):
    def next(self) -> float:
        return self._uniform()


def is_active(x: object) -> bool:
    """Return whether a number depends on the parameters."""
    return isinstance(x, ACTIVE)


ARITHMETIC: Any = ScalarArithmetic()
RULES = {name: functools.partial(rule, ARITHMETIC) for name, rule in smoothing.RULES.items()}


def _add(a: Any, b: Any) -> Any:
    if type(a) is not Decision and _kind(a) is _BINARY and not a:
        return b
    return (
        a
        if type(b) is not Decision and _kind(b) is _BINARY and not b
        else _keeping_kind(operator.add, _WHOLE, a, b)
    )


def _subtract(a: Any, b: Any) -> Any:
    if not (is_active(b) or b):
        return a
    is_complement = not is_active(a) and a == 1
    return _keeping_kind(operator.sub, _BINARY if is_complement else _WHOLE, a, b)


def _power(base: Any, exponent: Any) -> Any:
    is_product = not is_active(exponent) and exponent in (1, 2, 3, 4)
    return _keeping_kind(
        operator.pow if is_product else power, _BINARY if is_product else _REAL, base, exponent
    )


def _logic(rule: str, bits: Callable[[int, int], int]) -> Callable[[Any, Any], Any]:
    return lambda a, b: RULES[rule](a, b) if ARITHMETIC.is_binary(a, b) else bits(int(a), int(b))


def _method(function: Callable[[Any, Any], Any], is_reflected: bool = False) -> Any:
    def method(self: Decision, other: Any) -> Any:
        if not isinstance(other, _NUMBERS):
            return NotImplemented
        other = other.item() if isinstance(other, np.generic) else other
        return function(other, self) if is_reflected else function(self, other)

    return method


_NUMBERS = (*_PLAIN, _Scalar, Decision)
_ARITHMETIC_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "add": _add,
    "sub": _subtract,
    "mul": functools.partial(_keeping_kind, operator.mul, _BINARY),
    "truediv": lambda a, b: smoothed(a) / smoothed(b),
    "floordiv": RULES["floor_divide"],
    "mod": RULES["remainder"],
    "divmod": lambda a, b: (a // b, a % b),
    "pow": _power,
    "and": _logic("logical_and", operator.and_),
    "or": _logic("logical_or", operator.or_),
    "xor": _logic("logical_xor", operator.xor),
}
COMPARISONS = {"gt": "greater", "ge": "greater_equal", "lt": "less", "le": "less_equal"}
COMPARISONS |= {"eq": "equal", "ne": "not_equal"}
for _name, _function in _ARITHMETIC_OPERATORS.items():
    setattr(Decision, f"__{_name}__", _method(_function))
    setattr(Decision, f"__r{_name}__", _method(_function, is_reflected=True))
for _name, _rule in COMPARISONS.items():
    setattr(Decision, f"__{_name}__", _method(RULES[_rule]))
