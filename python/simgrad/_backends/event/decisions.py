"""The smoothing rules on an event model's numbers, in the mode of the replication that is running.

Python's `if` always takes one side. A `Decision` also has the weight that arithmetic goes on with.
"""

import contextvars
import functools
import math
import numbers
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
KEYS: contextvars.ContextVar[dict[int, Any] | None] = contextvars.ContextVar("keys", default=None)
"""The numbers that the running replication has hashed, by their identity."""

_Scalar, _Uniform, _logistic = _core.Scalar, _core.Uniform, FUNCTIONS["expit"]
_PLAIN: tuple[Any, ...] = (int, float, np.number, np.bool_)
_PYTHONS = {bool, int, float}
_BINARY, _WHOLE, _REAL = Kind


class Decision(Deferred):
    """A number that depends on the parameters only through decisions, outside the exact mode.

    Attributes:
        outcome: What the exact mode has in its place, with that type. It serves wherever a weight
            cannot be carried: for `if`, as an index, as a float, and in `np.array`.
        smoothed: What it is in arithmetic and as an output, computed when it is first needed.
        is_explicit: Whether the user asked for its derivative, with `sg.greater` or `sg.where`.
            It then refuses to become a float.
        is_comparison: Whether it compares single `Scalar`s, or joins such comparisons.
        bit: For the -1 or -2 that Python's `~` makes of a bool, the truth value that is meant.
    """

    __slots__ = ("_smoothed", "bit", "is_comparison", "is_explicit", "kind", "outcome")

    def __init__(
        self, outcome: Any, kind: Kind = _REAL, smoothed: Any = None, is_explicit: bool = False
    ) -> None:
        if smoothed is None:  # `statistics.mean` converts its result to the type of its data.
            outcome = smoothed = float(outcome)
        self.outcome, self.kind, self._smoothed = outcome, kind, smoothed
        self.is_explicit, self.is_comparison = is_explicit, False
        self.bit: Any = None

    def standing_for(self, outcome: Any) -> "Decision":
        return Decision(outcome, self.kind, self._smoothed, self.is_explicit)

    def astype(self, dtype: Any) -> Any:
        cast = np.array(self.outcome).astype(dtype)[()]
        return self.standing_for(cast) if cast == self.outcome else cast

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        """With this, numpy takes a list of comparisons for a mask, as it does in the exact mode."""
        if dtype != np.dtype(object) and not self.is_explicit:
            return np.array(self.outcome, dtype)
        held = np.empty((), object)
        held[()] = self
        return held

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "dtype":  # np.mean would cast its result to that.
            raise AttributeError(name)
        return getattr(self.outcome, name)

    @classmethod
    def comparing(cls, holds: bool, larger: Any, smaller: Any) -> Self:
        """Return the result of a comparison of real numbers, one of which is a `Scalar`."""

        def weight() -> Any:
            mode = RUNNING.get()
            if mode.threshold or type(larger) is _Uniform or type(smaller) is _Uniform:
                found = smoothing.weight_of_greater(ARITHMETIC, larger, smaller)
            else:  # The usual case of that rule is a hot path.
                found = _logistic((larger - smaller) * mode.slope)
            return found if mode.name == "smooth" else found.chain(holds, 1.0)

        made = cls(holds, _BINARY, weight)
        made.is_comparison = True
        return made

    @property
    def smoothed(self) -> Any:
        if callable(self._smoothed):
            self._smoothed = smoothed(self._smoothed())
        return self._smoothed

    def __bool__(self) -> bool:
        return bool(self.outcome)

    def __int__(self) -> int:
        return int(self.outcome)

    __trunc__ = __int__

    def __index__(self) -> int:
        return operator.index(self.outcome) if self.kind is _REAL else int(self.outcome)

    def __floor__(self) -> int:
        return math.floor(float(self.outcome))

    def __ceil__(self) -> int:
        return math.ceil(float(self.outcome))

    def __float__(self) -> float:
        if self.is_explicit:
            raise Mistake(
                "this would lose a derivative.\nUse numpy's functions in place of math's, and "
                "events.array(...) in place of an array of floats."
            )
        return float(self.outcome)

    def __hash__(self) -> int:
        if (keys := KEYS.get()) is not None:
            keys[id(self)] = self
        return hash(self.outcome)

    def __format__(self, form: str) -> str:
        return format(self.outcome, form)

    def __repr__(self) -> str:
        return repr(self.outcome)

    def __str__(self) -> str:
        return str(self.outcome)

    def __round__(self, digits: int | None = None) -> Any:
        rounded = round(self.outcome, digits)
        return paired(rounded, smoothing.round_to(ARITHMETIC, self, digits or 0))

    def __pos__(self) -> Self:
        return self

    conjugate = __pos__
    real = property(__pos__)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __invert__(self) -> Any:
        return _bitwise(lambda x, _: ~x, lambda x, _: RULES["logical_not"](x), self, False)


numbers.Real.register(Decision)


def is_exact() -> bool:
    return RUNNING.get().name == "exact"


def smoothed(x: Any) -> Any:
    return x.smoothed if type(x) is Decision else x


def outcome(x: Any) -> Any:
    """Return a number as Python's own control flow sees it."""
    return x.outcome if type(x) is Decision else x.value if isinstance(x, _Scalar) else x


def paired(exact: Any, found: Any) -> Any:
    """Return the exact mode's result, with the weight that a smoothing rule `found` for it."""
    if type(found) is Decision and found.kind is not _REAL:
        return found.standing_for(exact)
    if not (isinstance(found, ACTIVE) and math.isfinite(exact) and math.isfinite(found.value)):
        return exact
    is_smooth = RUNNING.get().name == "smooth"
    return Decision(exact, _REAL, smoothed(found) if is_smooth else found.chain(float(exact), 1.0))


def carrying(
    exact: Callable[..., Any], rule: Callable[..., Any], is_stepped: bool = False
) -> Callable[..., Any]:
    """Return `rule`, but with the `exact` outcome where the exact mode gives a plain number.

    It does so if no operand has a derivative there, or if the function `is_stepped`.
    """

    def apply(*operands: Any) -> Any:
        has_decision, has_numpy, is_plain = False, False, True
        for x in operands:
            if type(x) is Decision:
                has_decision, is_plain = True, is_plain and not x.is_explicit
                has_numpy = has_numpy or type(x.outcome) not in _PYTHONS
            elif isinstance(x, _Scalar):
                is_plain = False
            else:
                has_numpy = has_numpy or type(x) not in _PYTHONS
        if not has_decision:
            return rule(*operands)
        own = tuple(map(_in_python, operands)) if has_numpy else operands
        if not (is_plain or is_stepped):
            return rule(*own)
        result = exact(*map(outcome, operands if is_plain else own))
        # numpy's sum of two truth values is their "or".
        is_or = exact is operator.add and type(result) is np.bool_
        try:
            return paired(result, (RULES["logical_or"] if is_or else rule)(*own))
        except ArithmeticError:  # numpy's numbers may be divided by zero.
            return result

    return apply


def _in_python(x: Any) -> Any:
    """The rules count on Python's arithmetic, which differs from numpy's for truth values."""
    if type(x) is Decision:
        return x.standing_for(x.outcome.item()) if isinstance(x.outcome, np.generic) else x
    return x.item() if isinstance(x, np.generic) else x


def _hard(x: Any) -> Any:
    """To a rule, a real number is its smoothed value, and a whole one its outcome."""
    return x.outcome if type(x) is Decision and x.kind is not _REAL else plain(x)


def _kind(x: Any) -> Kind:
    if type(x) is not float:
        if type(x) is Decision:
            return x.kind
        if isinstance(x, _Scalar) or not isinstance(x, _PLAIN):
            return _REAL
        x = float(x)
    return _REAL if not x.is_integer() else _BINARY if 0 <= x <= 1 else _WHOLE


def _keeping_kind(function: Callable[..., Any], least: Kind, *operands: Any) -> Any:
    """Apply a function that gives whole numbers from whole numbers, of the kind `least` or more."""
    kind, is_explicit, weights, outcomes = least, False, [], []
    for x in operands:
        if type(x) is Decision:
            own, is_explicit = x.kind, is_explicit or x.is_explicit
            weights.append(x.smoothed)
            outcomes.append(x.outcome)
        else:
            own = kind if kind is _REAL else _kind(x)
            weights.append(x)
            outcomes.append(x)
        kind = own if own > kind else kind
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
        return found if isinstance(found, _Scalar) else chained(b if found is a else a, found, 0.0)

    def primitive(a: Any, b: Any) -> Any:
        if is_exact():
            return extreme(a, b)
        if type(a) is Decision or type(b) is Decision:
            return _keeping_kind(dependent, _BINARY, a, b)
        return dependent(a, b)

    return primitive


def _greater(a: Any, b: Any) -> float:
    x, y = a if type(a) is float else _hard(a), b if type(b) is float else _hard(b)
    return 1.0 if x > y else 0.0 if x <= y else math.nan


def _gamma(shape: Any, u: float) -> Any:
    if type(shape) is float or not isinstance(shape, ACTIVE):
        return _core.gamma_quantile(shape, u)
    at = shape.value
    return shape.chain(_core.gamma_quantile(at, u), _core.gamma_quantile_derivative(at, u))


def _of_outcomes(function: Callable[..., Any]) -> Callable[..., float]:
    return lambda *operands: float(function(*map(_hard, operands)))


class ScalarArithmetic:
    """The `Arithmetic` of event models. A primitive with no derivative reads exact outcomes."""

    def __init__(self) -> None:
        vars(self).update(
            {name: FUNCTIONS[name] for name in ("exp", "expm1", "log", "log1p", "sqrt", "tanh")},
            logistic=_logistic,
            absolute=abs,
            copy=lambda x: smoothed(x) if is_active(x) else float(x),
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
            poisson_place=_core.poisson_place,
            binomial_place=_core.binomial_place,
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
        return type(x) is _Uniform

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
        # Jumps that have no smoothing rule are found by running the model.
        if name == "exact" or role == "lookup" or not any(map(is_active, inputs)):
            return hard
        if name == "smooth":
            return Decision(hard, kind, smooth)
        return Decision(hard, kind, lambda: chained((backward or smooth)(), hard, 1.0))

    def surrogate(self, value: Number, derivative: Number, like: Number) -> Number:
        found = value if value is derivative else chained(derivative, plain(value), 1.0)
        if type(like) is not Decision:
            return found
        return Decision(like.outcome, like.kind, smoothed(found), like.is_explicit)

    def clip_to_unit(self, x: Number) -> Number:
        return x if 0 <= (at := plain(x)) <= 1 else chained(x, min(max(at, 0.0), 1.0), 0.0)


def is_active(x: object) -> bool:
    """Return whether a number depends on the parameters."""
    return isinstance(x, ACTIVE)


ARITHMETIC: Any = ScalarArithmetic()
RULES = {name: functools.partial(rule, ARITHMETIC) for name, rule in smoothing.RULES.items()}


def where(condition: Any, a: Any, b: Any) -> Any:
    """Mix two finite numbers by the condition's weight. Of any other two, take one."""
    if all(isinstance(x, NUMBERS) and math.isfinite(plain(x)) for x in (a, b)):
        return _mixed(condition, a, b)
    return a if condition else b


_mixed = carrying(lambda condition, a, b: a if condition else b, RULES["where"])


def _add(a: Any, b: Any) -> Any:
    if type(a) is not Decision and not isinstance(a, _Scalar) and not a:
        return b
    if type(b) is not Decision and not isinstance(b, _Scalar) and not b:
        return a
    return _keeping_kind(operator.add, _WHOLE, a, b)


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


def truth_meant(x: Any) -> Any:
    """Read the -2 that Python makes of `~True` as false."""
    if type(x) is Decision:
        return x if x.bit is None else x.bit
    return False if type(x) is int and x == -2 else x


def _bitwise(exact: Callable[..., Any], rule: Callable[..., Any], *operands: Any) -> Any:
    result = exact(*map(outcome, operands))
    bits = [x if type(x) is not Decision or x.bit is None else x.bit for x in operands]
    if not (ARITHMETIC.is_binary(*bits) and is_active(found := rule(*map(_in_python, bits)))):
        return result
    found = paired(result if result >= 0 else bool(result & 1), found)
    found.is_comparison = any(type(x) is Decision and x.is_comparison for x in bits)
    if result >= 0:
        return found
    inverted = Decision(result, _WHOLE, lambda: found.smoothed - 2)
    inverted.bit = found
    return inverted


def _method(name: str, function: Callable[[Any, Any], Any], is_reflected: bool = False) -> Any:
    basic = getattr(operator, name) if name in ("add", "sub", "mul", "truediv") else None

    def method(self: Decision, other: Any) -> Any:
        if basic and isinstance(other, _Scalar):  # The result has no outcome to keep.
            return basic(other, self.smoothed) if is_reflected else basic(self.smoothed, other)
        if not isinstance(other, NUMBERS):
            return NotImplemented
        return function(other, self) if is_reflected else function(self, other)

    return method


NUMBERS = (*_PLAIN, _Scalar, Decision)
_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "add": carrying(operator.add, _add),
    "sub": carrying(operator.sub, _subtract),
    "mul": carrying(operator.mul, functools.partial(_keeping_kind, operator.mul, _BINARY)),
    "truediv": carrying(operator.truediv, lambda a, b: smoothed(a) / smoothed(b)),
    "floordiv": carrying(operator.floordiv, RULES["floor_divide"], is_stepped=True),
    "mod": carrying(operator.mod, RULES["remainder"]),
    "divmod": lambda a, b: (a // b, a % b),
    "pow": carrying(operator.pow, _power),
    "and": functools.partial(_bitwise, operator.and_, RULES["logical_and"]),
    "or": functools.partial(_bitwise, operator.or_, RULES["logical_or"]),
    "xor": functools.partial(_bitwise, operator.xor, RULES["logical_xor"]),
    "lshift": lambda a, b: outcome(a) << outcome(b),
    "rshift": lambda a, b: outcome(a) >> outcome(b),
}
COMPARISONS = {"gt": "greater", "ge": "greater_equal", "lt": "less", "le": "less_equal"}
COMPARISONS |= {"eq": "equal", "ne": "not_equal"}
for _name, _function in _OPERATORS.items():
    setattr(Decision, f"__{_name}__", _method(_name, _function))
    setattr(Decision, f"__r{_name}__", _method(_name, _function, is_reflected=True))
for _name, _rule in COMPARISONS.items():
    _function = carrying(getattr(operator, _name), RULES[_rule], is_stepped=True)
    setattr(Decision, f"__{_name}__", _method(_name, _function))
for _name, _least in {"abs": _BINARY, "neg": _WHOLE}.items():
    _function = getattr(operator, _name)
    _smooth = functools.partial(_keeping_kind, _function, _least)
    setattr(Decision, f"__{_name}__", carrying(_function, _smooth))
