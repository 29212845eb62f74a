"""`sg.where` and its kin for single numbers, in the mode of the replication that is running.

An `if` always takes one side. Only these functions weigh both.
"""

import contextvars
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from simgrad import _core
from simgrad._backends.common.core import core_mode
from simgrad._backends.event.derivatives import FUNCTIONS, chained, plain
from simgrad._backends.event.scalar import Scalar, array
from simgrad._protocol.modes import Mode, exact

RUNNING: contextvars.ContextVar[Mode | None] = contextvars.ContextVar("event_mode", default=None)


class Condition(int):
    """What a comparison gives outside the exact mode: 0 or 1, which `where` can also weigh."""

    weight: Callable[[], Any]

    @classmethod
    def of(cls, holds: object, weight: Callable[[], Any]) -> Self:
        made = cls(bool(holds))
        made.weight = weight
        return made

    @classmethod
    def comparing(cls, holds: bool, larger: Any, smaller: Any) -> Self:
        return cls.of(holds, lambda: _weighed(holds, larger - smaller, 1.0))

    def __and__(self, other: Any) -> Any:
        if not isinstance(other, int | np.bool_):
            return NotImplemented
        return self.of(self and other, lambda: self.weight() * _weight_of(other))

    def __or__(self, other: Any) -> Any:
        if not isinstance(other, int | np.bool_):
            return NotImplemented
        return self.of(self or other, lambda: 1 - (1 - self.weight()) * (1 - _weight_of(other)))

    __rand__, __ror__ = __and__, __or__

    def __repr__(self) -> str:
        return repr(bool(self))


def _weight_of(condition: Any) -> Any:
    if isinstance(condition, Condition):
        return condition.weight()
    return condition if isinstance(condition, Scalar | float) else float(bool(condition))


def _weighed(holds: bool, lead: Any, scale: float) -> Any:
    mode = RUNNING.get() or exact
    # A decision that no parameter can change is taken in every mode.
    if mode.name == "exact" or not isinstance(lead, Scalar) or math.isinf(lead.value):
        return float(holds)
    return lead._chain(*_core.weigh(core_mode(mode), holds, lead.value, scale))


def _each(function: Callable[..., Any]) -> Callable[..., Any]:
    """For arrays as well."""

    def apply(*arguments: Any, scale: Any = None) -> Any:
        arguments += () if scale is None else (scale,)
        if not any(isinstance(x, np.ndarray | list | tuple) for x in arguments):
            return function(*arguments)
        objects = [np.asarray(x, dtype=object) for x in arguments]
        found = array(np.frompyfunc(function, len(objects), 1)(*objects))
        has_scalars = any(isinstance(x, Scalar) for x in found.flat)
        return found if has_scalars else np.asarray(found, float)

    return apply


def _where(condition: Any, a: Any, b: Any) -> Any:
    weight = _weight_of(condition)
    if plain(weight) in (0, 1):
        taken, other = (a, b) if plain(weight) else (b, a)
        # Even a side that has no weight has a part in the derivative, unless it is not finite.
        if not isinstance(weight, Scalar) or not math.isfinite(plain(other)):
            return taken
    return weight * a + (1 - weight) * b


def _greater(a: Any, b: Any, scale: Any = 1.0) -> Any:
    return _weighed(bool(a > b), a - b, plain(scale))


def _maximum(a: Any, b: Any, scale: Any = 1.0) -> Any:
    mode, lead, top = RUNNING.get() or exact, a - b, max(plain(a), plain(b))
    if mode.name == "exact" or not isinstance(lead, Scalar) or math.isinf(lead.value):
        return a if plain(a) > plain(b) else b
    steepness = mode.slope / plain(scale)
    share = FUNCTIONS["expit"](steepness * lead.value)
    if mode.name == "smooth":
        top -= math.log(max(share, 1 - share)) / steepness
    return chained(a, top, share) + chained(b, 0.0, 1 - share)


EAGER = {name: _each(FUNCTIONS[name]) for name in ("exp", "log", "sqrt", "tanh")}
EAGER |= {
    "logistic": _each(FUNCTIONS["expit"]),
    "where": _each(_where),
    "greater": _each(_greater),
    "maximum": _each(_maximum),
    "minimum": _each(lambda a, b, scale=1.0: -_maximum(-a, -b, scale)),
}
