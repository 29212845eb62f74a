"""`sg.exp`, `sg.where` and their kin, on a traced model's arrays."""

from collections.abc import Callable

from simgrad._backends.traced import decisions, ranges
from simgrad._backends.traced.array import Array, Like, are_masks, elementwise, lift, mapped
from simgrad._backends.traced.nodes import Node


def exp(x: Like) -> Array:
    return mapped("exp")(x)


def log(x: Like) -> Array:
    return mapped("log")(x)


def sqrt(x: Like) -> Array:
    return mapped("sqrt")(x)


def tanh(x: Like) -> Array:
    return mapped("tanh")(x)


def logistic(x: Like) -> Array:
    """1 / (1 + exp(-x))."""
    return mapped("logistic")(x)


def where(condition: Like, a: Like, b: Like) -> Array:
    """`a` where the condition holds and else `b`, or their mix by its weight.

    A side that has no weight may hold NaN.
    """
    sides = lift(a), lift(b)
    return elementwise(decisions.where, condition, *sides, is_mask=are_masks(*sides))


def greater(a: Like, b: Like, scale: Like | None = None) -> Array:
    """`a > b`. `scale` is the size of a typical difference, which the mode's slope refers to."""
    return _scaled(decisions.greater, a, b, scale, is_mask=True)


def maximum(a: Like, b: Like, scale: Like | None = None) -> Array:
    return _scaled(decisions.maximum, a, b, scale)


def minimum(a: Like, b: Like, scale: Like | None = None) -> Array:
    return _scaled(decisions.minimum, a, b, scale)


def _scaled(
    decide: Callable[..., Node], a: Like, b: Like, scale: Like | None, is_mask: bool = False
) -> Array:
    sides = lift(a), lift(b)
    fault = "the scale is not positive\nGive the size of a typical difference."
    scales = [] if scale is None else [ranges.positive(scale, fault)]
    return elementwise(decide, *sides, *scales, is_mask=is_mask or are_masks(*sides))
