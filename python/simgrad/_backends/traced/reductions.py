"""Sums, extremes and products along axes, and products of matrices."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from simgrad._backends.common import smoothing
from simgrad._backends.traced.array import (
    Array,
    Like,
    Shape,
    are_masks,
    broadcast,
    elementwise,
    is_whole,
    lift,
    picked,
    places_of,
)
from simgrad._backends.traced.choices import chosen
from simgrad._backends.traced.decisions import RULES
from simgrad._backends.traced.nodes import Data, Do, KernelArguments, Kind, Level, Node, Operation
from simgrad._backends.traced.operations import Product, register
from simgrad._backends.traced.trace import current, do
from simgrad._base.mistakes import Mistake

Axis = int | tuple[int, ...] | None

# Along an axis this short, adding its slices is quicker than a scatter.
_MAX_SLICES = 4


def _row_sums_vjp(do: Do, node: Node, cotangent: Node) -> Node:
    rows = np.arange(node.size, dtype=np.int32).repeat(node.detail[0])
    return do("gather_fixed", cotangent, size=rows.size, detail=Data(rows))


register(
    Operation(
        "row_sums",
        lambda node, values: values.reshape(node.size, -1).sum(axis=1),
        (_row_sums_vjp,),
        Kind.WHOLE,
        "whole",
        KernelArguments,
    )
)


def axes_of(array: Array, axis: Axis) -> list[int]:
    """Return the axes, counted from 0. None stands for all."""
    if axis is None:
        return list(range(array.ndim))
    given = [operator.index(a) for a in (axis if isinstance(axis, tuple | list) else [axis])]
    if not all(-array.ndim <= a < array.ndim for a in given):
        raise Mistake(f"an array of shape {array.shape} has no axis {axis}.\nCheck its shape.")
    axes = [a % array.ndim for a in given]
    if len(set(axes)) < len(axes):
        raise Mistake(f"{axis} names one axis twice.\nName each once.")
    return axes


def _shapes(array: Array, axis: Axis, keepdims: bool) -> tuple[list[int], Shape, Shape]:
    """Return the axes, the result's shape with those kept, and the shape that was asked for."""
    axes = axes_of(array, axis)
    kept = tuple(1 if i in axes else length for i, length in enumerate(array.shape))
    return axes, kept, kept if keepdims else tuple(n for i, n in enumerate(kept) if i not in axes)


def total(values: Like, axis: Axis = None, *, keepdims: bool = False) -> Array:
    array = lift(values)
    axes, kept, shape = _shapes(array, axis, keepdims)
    size = math.prod(kept)
    if array.node.size == 1:
        return Array(do("multiply", array.node, array.size // size), shape)
    if size == 1:
        return Array(do("sum", array.node, size=1), shape)
    if array.size <= _MAX_SLICES * size:
        return pairwise(operator.add, array, axis, keepdims=keepdims)
    # In a turn, generated code unrolls a scatter as well as it would a sum.
    if min(axes) == array.ndim - len(axes) and array.node.level < Level.TURN:
        return Array(do("row_sums", array.node, size=size, detail=(array.size // size,)), shape)
    places = np.broadcast_to(np.arange(size, dtype=np.int32).reshape(kept), array.shape).ravel()
    return Array(do("scatter_fixed", 0.0, array.node, size=size, detail=Data(places)), shape)


def mean(values: Like, axis: Axis = None, *, keepdims: bool = False) -> Array:
    array = lift(values)
    sums = total(array, axis, keepdims=keepdims)
    return sums / (array.size / sums.size)


def average(
    values: Like, axis: Axis = None, weights: Like | None = None, *, keepdims: bool = False
) -> Array:
    """`weights` have the axes of the values, or else just those that are averaged over."""
    array = lift(values)
    if weights is None:
        return mean(array, axis, keepdims=keepdims)
    shares, axes = lift(weights), axes_of(array, axis)
    if shares.shape and shares.shape != array.shape:
        if axis is not None and shares.shape == tuple(array.shape[a] for a in axes):
            lengths = [length if a in axes else 1 for a, length in enumerate(array.shape)]
            shares = picked(shares, places_of(shares).transpose(np.argsort(axes)).reshape(lengths))
        elif shares.ndim != array.ndim:
            raise Mistake(
                f"weights of shape {shares.shape} do not fit values of shape {array.shape}.\n"
                "Give a weight for each value, or an axis and a weight for each place along it."
            )
    shares = broadcast(shares, array.shape)
    return total(shares * array, axis, keepdims=keepdims) / total(shares, axis, keepdims=keepdims)


def variance(values: Like, axis: Axis = None, *, ddof: float = 0, keepdims: bool = False) -> Array:
    array = lift(values)
    apart = array - mean(array, axis, keepdims=True)
    sums = total(apart * apart, axis, keepdims=keepdims)
    return sums / max(apart.size / sums.size - ddof, 0.0)


def pairwise(
    combine: Callable[[Node, Node], Node],
    values: Like,
    axis: Axis = None,
    *,
    keepdims: bool = False,
) -> Array:
    """Reduce along axes, by combining the two halves until one value is left."""
    array = lift(values)
    axes, kept, shape = _shapes(array, axis, keepdims)
    places = np.moveaxis(places_of(array), axes, range(len(axes))).reshape(-1, math.prod(kept))
    rows = smoothing.pairwise(partial(elementwise, combine), picked(array, places))
    return Array(rows.node, shape)


def extreme(
    combine: Callable[[Node, Node], Node],
    values: Like,
    axis: Axis = None,
    *,
    keepdims: bool = False,
) -> Array:
    """The extreme of masks is a mask."""
    array = lift(values)
    found = pairwise(combine, array, axis, keepdims=keepdims)
    return Array(found.node, found.shape, array.is_mask)


def argmax(values: Like, axis: int | None = None, *, keepdims: bool = False) -> Array:
    """Return the place of the first largest value. It follows the mode, as a comparison does."""
    array = lift(values).ravel() if axis is None else lift(values)
    best = picked(array, np.moveaxis(places_of(array), axis or 0, 0))
    count = np.arange(len(best)).reshape(-1, *[1] * (best.ndim - 1))
    place = lift(np.broadcast_to(count, best.shape))
    rounds = []
    while len(best) > 1:
        left = np.arange(0, len(best), 2)
        right = np.minimum(left + 1, len(best) - 1)
        rounds.append(wins := best[right] > best[left])
        place, best = (elementwise(RULES["where"], wins, x[right], x[left]) for x in (place, best))
    return chosen(place, len(count), rounds).reshape(_shapes(lift(values), axis, keepdims)[2])


def cumsum(values: Like, axis: int | None = None) -> Array:
    array = lift(values).ravel() if axis is None else lift(values)
    rows = picked(array, np.moveaxis(places_of(array), axis or 0, -1))
    if is_whole(rows.node):  # These count agents, and so may serve as their indices.
        current().hold_exactly(rows.shape[-1])
    sums = Array(do("cumsum", rows.full, detail=(rows.shape[-1], False)), rows.shape)
    return picked(sums, np.moveaxis(places_of(sums), -1, axis or 0))


def matmul(first: Like, second: Like) -> Array:
    left, right = lift(first), lift(second)
    if not left.ndim or right.ndim not in (1, 2) or left.shape[-1] != right.shape[0]:
        raise Mistake(
            f"arrays of shapes {left.shape} and {right.shape} have no matrix product.\n"
            "The second must be a vector or a matrix, with a row for each column of the first."
        )
    inner = right.shape[0]
    sizes = Product(left.size // inner, inner, right.size // inner)
    node = do("matmul", left.full, right.full, size=sizes.rows * sizes.columns, detail=sizes)
    return Array(node, left.shape[:-1] + right.shape[1:])


def concatenated(arrange: Callable[..., Any], parts: Sequence[Like]) -> Array:
    """`arrange` is numpy's stack, concatenate or their like."""
    arrays = [lift(part) for part in parts]
    starts = np.cumsum([0, *(array.size for array in arrays)]).tolist()
    node = do("concatenate", *(array.full for array in arrays), size=starts[-1])
    places = arrange([places_of(a) + s for a, s in zip(arrays, starts, strict=False)])
    return picked(Array(node, (starts[-1],), are_masks(*arrays)), places)


def stack(parts: Sequence[Like], axis: int = 0) -> Array:
    return concatenated(lambda places: np.stack(places, axis), parts)


def concatenate(parts: Sequence[Like], axis: int | None = 0) -> Array:
    return concatenated(lambda places: np.concatenate(places, axis), parts)
