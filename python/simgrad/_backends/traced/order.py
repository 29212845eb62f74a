"""Sorts and quantiles. They are continuous in the values, so they are exact in every mode."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from simgrad._backends.traced import indexing, ranges
from simgrad._backends.traced.array import (
    Array,
    ByPair,
    Like,
    broadcast,
    lift,
    mapped,
    picked,
    places_of,
)
from simgrad._backends.traced.order_operations import (
    exactly_greater,
    gathered,
    marked_as_jumping,
    nan_of,
    order_of,
)
from simgrad._backends.traced.reductions import Axis, axes_of
from simgrad._base.mistakes import Mistake

_KINDS = (None, "quicksort", "mergesort", "heapsort", "stable", "introselect")
_floor, _select = mapped("floor"), mapped("select")
# numpy's methods that round a quantile's place among the sorted values.
_ROUNDINGS: dict[str, Callable[[Array], Array]] = {
    "lower": _floor,
    "higher": lambda place: -_floor(-place),
    "nearest": mapped("rint"),
    "midpoint": lambda place: (_floor(place) - _floor(-place)) / 2,
}


def sized(values: Like) -> Array:
    """Return the values as an array. A draw that has no size is refused."""
    array = lift(values)
    if isinstance(array, ByPair):
        raise Mistake(
            "the values of a graph's pairs cannot be sorted or searched, as their number varies.\n"
            "Reduce them to a value for each agent first."
        )
    return Array(array.node, array.shape, array.is_mask)


def sorted_rows(rows: Array) -> Array:
    return gathered(rows, order_of(rows))


def _along(function: Callable[[Array], Array], values: Like, axis: int | None, kind: Any) -> Array:
    """Apply a function of rows along an axis. Every `kind` of sort is the stable one."""
    if kind not in _KINDS:
        raise Mistake(f"there is no sort of the kind {kind!r}.\nLeave it out: all are stable.")
    array = sized(values).ravel() if axis is None else sized(values)
    (own,) = axes_of(array, operator.index(axis or 0))
    found = function(picked(array, np.moveaxis(places_of(array), own, -1)))
    found = picked(found, np.moveaxis(places_of(found), -1, own))
    if (faults := ranges.faults_in(array)) is None:
        return found
    return Array((found + faults.sum(own, keepdims=True)).node, found.shape, found.is_mask)


def sort(
    a: Like, axis: int | None = -1, kind: str | None = None, *, stable: bool | None = None
) -> Array:
    return _along(sorted_rows, a, axis, kind)


def argsort(
    a: Like, axis: int | None = -1, kind: str | None = None, *, stable: bool | None = None
) -> Array:
    return marked_as_jumping(_along(order_of, a, axis, kind), sized(a))


def _check_kth(a: Like, kth: Any, axis: int | None) -> None:
    """A sorted row is partitioned at every place, so a traced `kth` need not be known."""
    array = sized(a)
    length = array.size if axis is None else array.shape[axes_of(array, axis)[0]]
    if (given := lift(kth).node.data) is None:
        return
    if not np.all((given >= -length) & (given < length) & (given == np.rint(given))):
        raise Mistake(
            f"kth is {kth}, which is no place among {length} values.\n"
            f"Give whole numbers from 0 to {length - 1}."
        )


def partition(a: Like, kth: Any, axis: int | None = -1, kind: str | None = None) -> Array:
    _check_kth(a, kth, axis)
    return sort(a, axis, kind)


def argpartition(a: Like, kth: Any, axis: int | None = -1, kind: str | None = None) -> Array:
    _check_kth(a, kth, axis)
    return argsort(a, axis, kind)


def take_along_axis(arr: Like, indices: Like, axis: int | None = -1) -> Array:
    array, index = sized(arr).ravel() if axis is None else sized(arr), sized(indices)
    if index.ndim != array.ndim:
        raise Mistake(
            f"the values have shape {array.shape}, and the indices {index.shape}.\n"
            "Give both as many axes, as with keepdims=True or index[:, None]."
        )
    keys: list[Any] = list(np.indices(array.shape, sparse=True))
    keys[axes_of(array, axis or 0)[0]] = indexing.checked_index(index)
    found = indexing.getitem(array, tuple(keys))
    return Array(found.node, found.shape, array.is_mask)


def _reduced_rows(values: Like, axis: Axis, keepdims: bool) -> tuple[Array, tuple[int, ...]]:
    """Return a sorted row for each value of a reduction's result, and that result's shape."""
    array = sized(values)
    axes = axes_of(array, axis)
    kept = [1 if i in axes else n for i, n in enumerate(array.shape) if keepdims or i not in axes]
    places = np.moveaxis(places_of(array), axes, range(-len(axes), 0))
    return sorted_rows(picked(array, places.reshape(math.prod(kept), -1))), tuple(kept)


def median(a: Like, axis: Axis = None, *, keepdims: bool = False) -> Array:
    rows, shape = _reduced_rows(a, axis, keepdims)
    half, is_odd = divmod(rows.shape[1], 2)
    middle = rows[:, half] if is_odd else (rows[:, half - 1] + rows[:, half]) / 2
    return (middle + nan_of(rows[:, -1])).reshape(shape)


def between(rows: Array, place: Array) -> Array:
    """Interpolate each row at places from 0 to its last. Between equal values it is exact."""
    last = rows.shape[-1] - 1
    low = _floor(place).clip(0, max(last - 1, 0))
    below, above = gathered(rows, low), gathered(rows, low + min(last, 1))
    share, gap = place - low, above - below
    return _select(exactly_greater(0.5, share), below + gap * share, above - gap * (1 - share))


def _quantile(a: Like, share: Array, axis: Axis, method: str, keepdims: bool) -> Array:
    if method != "linear" and method not in _ROUNDINGS:
        raise Mistake(
            f"a model has no quantiles by the method {method!r}.\n"
            f"Use one of linear, {', '.join(_ROUNDINGS)}."
        )
    rows, shape = _reduced_rows(a, axis, keepdims)
    last = rows.shape[1] - 1
    place = broadcast(share.ravel() * last, (len(rows), share.size))
    if method == "linear":
        found = between(rows, place)
    else:
        place = _ROUNDINGS[method](place.clip(0, last))
        found = (between if method == "midpoint" else gathered)(rows, place)
        found = marked_as_jumping(found, share)
    return (found + nan_of(rows[:, -1:])).T.reshape(share.shape + shape)


def quantile(
    a: Like, q: Like, axis: Axis = None, *, method: str = "linear", keepdims: bool = False
) -> Array:
    fault = "a quantile's q is not from 0 to 1\nGive a share, or use np.percentile."
    return _quantile(a, ranges.checked(sized(q), 0, 1, fault), axis, method, keepdims)


def percentile(
    a: Like, q: Like, axis: Axis = None, *, method: str = "linear", keepdims: bool = False
) -> Array:
    fault = "a percentile's q is not from 0 to 100\nKeep it in that range, as np.clip does."
    return _quantile(a, ranges.checked(sized(q), 0, 100, fault) / 100, axis, method, keepdims)
