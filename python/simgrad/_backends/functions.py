"""The functions that models call as `sg.name`, in a traced model, an event model or on numbers.

Most have a twin in numpy, which works as well.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import numpy as np

from simgrad._backends.common.custom import CustomOperation
from simgrad._backends.event import functions as event
from simgrad._backends.traced import conflicts, parts
from simgrad._backends.traced import functions as traced
from simgrad._backends.traced.array import Array
from simgrad._backends.traced.top_k import top_k as traced_top_k
from simgrad._backends.traced.trace import MAX_VALUES, is_tracing
from simgrad._base.errors import check_choice, check_whole
from simgrad._base.mistakes import Mistake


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


def _ranked(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a traced function that gives masks or places. On other numbers it runs eagerly."""
    if _is_traced(arguments):
        return function(*arguments)
    return traced.on_plain_numbers(function, *map(event.without_derivatives, arguments))


def _rounded(count: Any, *others: Any) -> Any:
    """Outside a trace, a count that was computed cannot be told from a constant one."""
    return count if _is_traced((count, *others)) else np.rint(event.without_derivatives(count))


def _groups(group: Any) -> Any:
    """A single number counts the agents of one group."""
    if isinstance(group, Array | np.ndarray | list | tuple) and np.ndim(group):
        return group
    check_whole("the number of agents", group, 1, MAX_VALUES)
    return np.zeros(group)


def _uniforms(rng: Any, count: int) -> Any:
    if not hasattr(rng, "random"):
        raise Mistake("the first argument must be the generator.\nPass the model's rng.")
    return rng.random(count)


def top_k(values: Any, k: Any, *, scale: Any = None) -> Any:
    """Return a mask of the k largest values along the last axis. The earlier one wins a tie.

    Args:
        values: A value for each agent, or rows of them.
        k: How many to choose, from 0 to all, or a number for each row. It is rounded to the
            nearest whole number, but a constant of a traced model must be whole.
        scale: The size of a typical difference, to which the mode's slope refers.
    """
    return _ranked(traced_top_k, values, _rounded(k, values), scale)


def rank_by(values: Any, group: Any = None) -> Any:
    """Return each agent's rank within its group, where the smallest value has the rank 0.

    Args:
        values: A value for each agent. Of two equal ones, the earlier has the lower rank.
        group: The number of each agent's group, from 0. By default all are one group.
    """
    return _ranked(conflicts.rank_by, values, group)


def winners(target: Any, priority: Any, among: Any = None, *, capacity: Any = 1) -> Any:
    """Return a mask of the agents that get the cell or the resource that they ask for.

    Args:
        target: The number of what each agent asks for, from 0.
        priority: A value for each agent. The highest wins, and the earlier one in a tie. Pass
            `rng` to draw lots.
        among: A mask of the agents that ask. By default all do.
        capacity: How many can win one target: one number, or one for each target.
    """
    if not isinstance(priority, Array) and hasattr(priority, "random"):
        priority = priority.random(np.size(target))
    places = _rounded(capacity, target, priority, among)
    return _ranked(conflicts.winners, target, priority, among, places)


def births(alive: Any, count: Any, *, when_full: Literal["warn", "error", "cap"] = "warn") -> Any:
    """Return a mask of the first free places, for agents that are born.

    Args:
        alive: A mask of the places that are taken.
        count: The number of births, from 0, which is rounded down. If fewer places are free, all
            of those are given.
        when_full: What happens then. "warn" says so once, with your line. "error" makes that run
            fail, and "cap" means that the arrays' length is a limit of the model.
    """
    check_choice("when_full", when_full, ("warn", "error", "cap"))
    return _ranked(partial(parts.births, when_full=when_full), alive, count)


def random_pairs(rng: Any, group: Any, among: Any = None) -> Any:
    """Pair the agents of each group at random, and return the number of each one's partner.

    An agent that is left over, or takes no part, is its own partner.

    Args:
        rng: The model's generator.
        group: The number of each agent's group or cell, from 0. For one group, the count of agents.
        among: A mask of the agents that take part. By default all do.
    """
    groups = _groups(group)
    return _ranked(conflicts.random_pairs, _uniforms(rng, len(groups)), groups, among)


def match(
    rng: Any, group: Any, other_group: Any, among: Any = None, other_among: Any = None
) -> tuple[Any, Any, Any]:
    """Pair agents of two kinds at random within each group, until one kind runs out there.

    For example, `fed, eaten, prey = sg.match(rng, wolf_cell, sheep_cell)`.

    Args:
        rng: The model's generator.
        group: The group or cell of each agent of the first kind, from 0. For one group, the count
            of those agents.
        other_group: The same for the second kind.
        among: A mask of those of the first kind that take part. By default all do.
        other_among: The same for the second kind.

    Returns:
        A mask of those of the first kind that have a partner, the same mask for the second kind,
        and for each of the first kind the number of its partner, which is 0 if it has none.
    """
    groups = _groups(group), _groups(other_group)
    draws = _uniforms(rng, sum(map(len, groups)))
    found: tuple[Any, Any, Any] = _ranked(conflicts.match, draws, *groups, among, other_among)
    return found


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
