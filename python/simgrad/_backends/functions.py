"""The functions that models call as `sg.name`, in a traced model, an event model or on numbers.

Most have a twin in numpy, which works as well.
"""

from collections.abc import Callable
from typing import Any

from simgrad._backends.common.custom import CustomOperation
from simgrad._backends.event import functions as event
from simgrad._backends.traced import functions as traced
from simgrad._backends.traced.array import Array
from simgrad._backends.traced.trace import is_tracing


def _is_traced(arguments: tuple[Any, ...]) -> bool:
    for x in arguments:
        if isinstance(x, Array):
            return True
    return is_tracing()


def _call(name: str, *arguments: Any) -> Any:
    return (getattr(traced, name) if _is_traced(arguments) else event.FUNCTIONS[name])(*arguments)


def exp(x: Any) -> Any:
    """Return the exponential.

    Args:
        x: A number or an array.
    """
    return _call("exp", x)


def log(x: Any) -> Any:
    """Return the natural logarithm.

    Args:
        x: A number or an array.
    """
    return _call("log", x)


def sqrt(x: Any) -> Any:
    """Return the square root. Its infinite derivative at 0 counts as 0.

    Args:
        x: A number or an array.
    """
    return _call("sqrt", x)


def tanh(x: Any) -> Any:
    """Return the hyperbolic tangent.

    Args:
        x: A number or an array.
    """
    return _call("tanh", x)


def logistic(x: Any) -> Any:
    """Return 1 / (1 + exp(-x)).

    Args:
        x: A number or an array.
    """
    return _call("logistic", x)


def where(condition: Any, a: Any, b: Any) -> Any:
    """Choose between two values, or in a smooth mode mix them by the condition's weight.

    Args:
        condition: A comparison, or several that `&` and `|` join.
        a: The value where it holds. A side that has no weight may hold NaN.
        b: The value elsewhere.
    """
    return _call("where", condition, a, b)


def greater(a: Any, b: Any, scale: Any = None) -> Any:
    """Return `a > b`, which in a smooth mode is a logistic of the difference.

    Args:
        a: The left side.
        b: The right side.
        scale: The size of a typical difference, to which the mode's slope refers.
    """
    return _call("greater", a, b, scale)


def maximum(a: Any, b: Any, scale: Any = None) -> Any:
    """Return the larger of two values, which in a smooth mode is their log-sum-exp.

    Args:
        a: A number or an array.
        b: The other.
        scale: The size of a typical difference, to which the mode's slope refers.
    """
    return _call("maximum", a, b, scale)


def minimum(a: Any, b: Any, scale: Any = None) -> Any:
    """Return the smaller of two values, which is smoothed as `maximum` is.

    Args:
        a: A number or an array.
        b: The other.
        scale: The size of a typical difference, to which the mode's slope refers.
    """
    return _call("minimum", a, b, scale)


def take(values: Any, index: Any, axis: int = 0) -> Any:
    """Return `values[index]`, also where `values` is plain and `index` is traced.

    Args:
        values: An array or a list.
        index: Whole numbers. A negative one counts from the end.
        axis: The axis to index.
    """
    return _call("take", values, index, axis)


def sum_by(values: Any, group: Any, count: int | None = None) -> Any:
    """Return the sum of the values in each group: a scatter-add.

    Args:
        values: A value for each agent, or one for all.
        group: The number of each agent's group, from 0.
        count: The number of groups. It is needed if `group` is traced.
    """
    return _call("sum_by", values, group, count)


def mean_by(values: Any, group: Any, count: int | None = None) -> Any:
    """Return the mean of the values in each group. That of an empty group is 0.

    Args:
        values: A value for each agent, or one for all.
        group: The number of each agent's group, from 0.
        count: The number of groups. It is needed if `group` is traced.
    """
    return _call("mean_by", values, group, count)


class _UsersOperation(CustomOperation):
    def __call__(self, *inputs: Any) -> Any:
        return (traced if _is_traced(inputs) else event).apply_custom(self, inputs)


def operation(
    value: Callable[..., Any], vjp: Callable[..., Any], *, check: bool = True
) -> Callable[..., Any]:
    """Make a differentiable function for models from numpy or scipy code.

    It works in traced models, event models and objectives, and on plain numbers. It is the same in
    every mode. For example, `cube = sg.operation(lambda x: x**3, lambda x, g: 3 * x**2 * g)`.

    Args:
        value: `value(*inputs)` takes arrays of float64, of any shapes, and returns one array or
            number. The same inputs must give the same result, and the same shapes the same shape.
        vjp: The vector-Jacobian product. `vjp(*inputs, cotangent)` takes the inputs and then an
            array in the result's shape. It returns a tuple with a cotangent for each input, in that
            input's shape, or None for zeros. With one input, the tuple may be left out.
        check: Whether to compare the first few calls of `vjp` with differences of `value`, and
            to refuse a wrong one. Turn it off for a surrogate gradient.
    """
    return _UsersOperation(value, vjp, check)
