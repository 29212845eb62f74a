"""Gather and scatter: indexing with plain or traced indices, and sums by group."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from simgrad._backends.traced.array import (
    Array,
    ByPair,
    Like,
    Unsized,
    broadcast,
    elementwise,
    is_binary,
    is_literal,
    is_whole,
    lift,
    picked,
    places_of,
)
from simgrad._backends.traced.choices import mixed, shares_of
from simgrad._backends.traced.decisions import ARITHMETIC
from simgrad._backends.traced.nodes import Data, Level, Node
from simgrad._backends.traced.operations import checked_places
from simgrad._backends.traced.reductions import axes_of
from simgrad._backends.traced.trace import MAX_VALUES, check_size, current, do
from simgrad._base.errors import check_whole
from simgrad._base.mistakes import Mistake

# In a smaller group an agent's own doings come back to it, as they do from its neighbours.
_MIN_UNCOUPLED_GROUP = 30
# This few 0s and 1s may well be indices of as many values.
_MAX_SHORT = 2


class _Lookup(NamedTuple):
    """A traced index of an axis. `layout` says which of its values each of the result's takes."""

    key: Array
    length: int
    stride: int
    layout: NDArray[np.int32]

    def laid_out(self, values: Array) -> Array:
        return picked(broadcast(values, self.key.shape), self.layout)


def indexed(array: Array, key: Any) -> Array:
    """Return `array[key]`. A state's 0s and 1s are numbers, but whoever indexes so means a mask."""
    if found := _by_pair(array, key):
        return found[0]
    _refuse_mask(array, keys := _keys(key))
    return getitem(array, tuple(keys))


def _refuse_mask(array: Array, keys: list[Any]) -> None:
    arrays = [i for i, k in enumerate(keys) if isinstance(k, Array | np.ndarray)]
    if len(arrays) == 1 and isinstance(only := keys[arrays[0]], Array):
        axis = _first_axes(keys, array.ndim)[arrays[0]]
        fits = only.size > _MAX_SHORT and only.shape == array.shape[axis : axis + only.ndim]
        checked_index(Array(only.node, only.shape, fits and is_binary(only.node)))


def _by_pair(table: Array, key: Any) -> list[Array]:
    keys = key if isinstance(key, tuple) else (key,)
    return [own.looked_up(table, key) for own in (table, *keys) if isinstance(own, ByPair)][:1]


def is_short_mask(array: Array) -> bool:
    """Return whether it is a mask that `indexed` could not tell by its values and its shape."""
    return array.is_mask and array.ndim > 0 and array.size <= _MAX_SHORT


def getitem(array: Array, key: Any) -> Array:
    keys = _keys(key)
    if _is_direct(array, keys) and not any(k.node.traits.is_active for k in keys):
        flat = _direct_places(array, keys)
        return Array(do("gather", array.full, flat.full, size=flat.size), flat.shape)
    places, lookups = _laid_out(array, keys)
    return _looked_up(array, lift(places), lookups) if lookups else picked(array, places)


def flat_places(array: Array, key: Any) -> tuple[Array, list[Node]]:
    """Return where in the flat array `array[key]` lies, and the traced indices in the key."""
    keys = _keys(key)
    if any(isinstance(own, ByPair) for own in (array, *keys)):
        raise Mistake("values for pairs have no `at`.\nUse sg.where, or the graph's sum.")
    _refuse_mask(array, keys)
    if _is_direct(array, keys):
        return _direct_places(array, keys), [k.node for k in keys]
    plain, lookups = _laid_out(array, keys)
    if not plain.size:
        raise Mistake("this index names no place.\nCheck the index, or the slice.")
    current().hold_exactly(array.size)
    places = lift(plain)
    for lookup in lookups:
        rows = lookup.key if array.ndim == 1 else _from_zero(lookup.key, lookup.length)
        places = places + lookup.laid_out(rows * lookup.stride)
    return places, [lookup.key.node for lookup in lookups]


def _is_direct(array: Array, keys: list[Any]) -> bool:
    """Return whether the keys are so simple that numpy need not lay the result out."""
    if not 0 < len(keys) <= array.ndim or not all(isinstance(k, Array) for k in keys):
        return False
    return array.ndim == 1 or not any(k.shape for k in keys)


def _direct_places(array: Array, keys: list[Array]) -> Array:
    trace, nodes = current(), [checked_index(k).node for k in keys]
    trace.hold_exactly(array.size)
    if array.ndim == 1:
        return Array(nodes[0], keys[0].shape)
    rest = array.shape[len(keys) :]
    places = trace.literal(np.arange(math.prod(rest)))
    for axis, node in enumerate(nodes):
        places += from_zero(node, array.shape[axis]) * math.prod(array.shape[axis + 1 :])
    return Array(places, rest)


def _laid_out(array: Array, keys: list[Any]) -> tuple[NDArray[np.int32], list[_Lookup]]:
    """numpy lays the result out, with zeros for the traced indices. Those then move its places."""
    traced = {i: checked_index(k) for i, k in enumerate(keys) if isinstance(k, Array)}
    if array.ndim == len(keys) == len(traced) == 1:
        current().hold_exactly(array.size)
        lookup = _Lookup(traced[0], array.size, 1, places_of(traced[0]))
        return np.broadcast_to(np.int32(0), traced[0].shape), [lookup]
    plain = [np.zeros(k.shape, np.int32) if isinstance(k, Array) else k for k in keys]
    places = np.asarray(places_of(array)[tuple(plain)])
    if not traced or not places.size:
        return places, []
    current().hold_exactly(array.size)
    lookups, axes = [], _first_axes(keys, array.ndim)
    for i, index in traced.items():
        before, (length, *after) = array.shape[: axes[i]], array.shape[axes[i] :]
        along = places_of(index).reshape(-1, *[1] * len(after))
        probe = np.broadcast_to(along, (*before, index.size, *after))
        layout = np.asarray(probe[(*plain[:i], places_of(index), *plain[i + 1 :])])
        lookups.append(_Lookup(index, length, math.prod(after), layout))
    return places, lookups


def _keys(key: Any) -> list[Any]:
    return [_plain_if_known(k) for k in (key if isinstance(key, tuple) else (key,))]


def _first_axes(keys: list[Any], ndim: int) -> list[int]:
    """Return the axis at which each key begins."""

    def width(key: Any) -> int:
        if key is None or key is Ellipsis:
            return 0
        return np.ndim(key) if not isinstance(key, Array) and np.asarray(key).dtype == bool else 1

    rest = ndim - sum(map(width, keys))
    return [0, *itertools.accumulate(rest if k is Ellipsis else width(k) for k in keys)]


def _looked_up(table: Array, places: Array, lookups: list[_Lookup]) -> Array:
    """Return the flat table's values at `places`, once each of the `lookups` has moved those."""
    if not lookups:
        return Array(do("gather", table.full, places.full, size=places.size), places.shape)
    lookup, *others = lookups

    def use(index: Array, weight: Array) -> Array:
        is_only_axis = lookup.length == table.size and not others and is_literal(places)
        rows = index if is_only_axis else _from_zero(index, lookup.length)
        moved = places + lookup.laid_out(rows * lookup.stride)
        return _looked_up(table, moved, others) * lookup.laid_out(weight)

    is_alone = not others and is_literal(places)
    if not is_alone or (shares := shares_of(lookup.key, lookup.length, places.size)) is None:
        return _at_index(use, lookup.key, lookup.length)

    def mix() -> Array:
        rows = np.arange(len(shares)).reshape(-1, *[1] * places.ndim)
        values = picked(table, np.asarray(places, int) + rows * lookup.stride)
        weights = picked(shares, rows * lookup.key.size + lookup.layout)
        return (values * weights).sum(axis=0)

    return mixed(use(lookup.key, lift(1)), lookup.key, mix)


def _from_zero(index: Array, length: int) -> Array:
    return Array(from_zero(index.full, length), index.shape)


def from_zero(index: Node, length: int) -> Node:
    """It counts a negative index from the end, and refuses one that is out of range."""
    if index.level == Level.TURN:
        return do("from_zero", index, length)
    return do("gather", current().literal(np.arange(length)), index, size=index.size)


def _plain_if_known(key: Any) -> Any:
    if isinstance(key, slice) and any(isinstance(k, Array) for k in (key.start, key.stop)):
        raise Mistake(
            "a slice cannot have a traced end, as its length must be known.\n"
            "Write x[start + np.arange(length)], or multiply by a mask."
        )
    if isinstance(key, list | tuple):
        key = lift(key) if any(isinstance(k, Array) for k in key) else np.asarray(key)
    if not isinstance(key, Array):
        return key
    key = lift(key)
    if is_literal(key) and (key.is_mask or is_whole(key.node)):
        return np.asarray(key, bool if key.is_mask else int)
    return key


def checked_index(index: Array) -> Array:
    if index.is_mask:
        raise Mistake(
            "a traced mask cannot be an index, as the result's length must be known.\n"
            "Multiply by the mask, as in (x * mask).sum(). For an index, use sg.take."
        )
    if not is_whole(index.node):
        raise Mistake("an index must be a whole number.\nRound it first: index.astype(int).")
    return index


def _at_index(use: Callable[[Array, Array], Array], index: Array, length: int) -> Array:
    """Return `use(index, weight)`, interpolated linearly if parameters can change the index."""
    if length == 1 or not index.node.traits.is_active:
        return use(index, lift(1))

    def interpolated() -> Node:
        place = elementwise(
            lambda i: do("select", do("greater", -0.5, i), do("add", i, length), i), index
        )
        low = elementwise(
            lambda i: do("minimum", do("maximum", do("floor", i), 0), length - 2), place
        )
        return (use(low, 1 - (place - low)) + use(low + 1, place - low)).full

    hard = use(index, lift(1))
    return Array(
        ARITHMETIC.decided(hard.full, (index.node,), interpolated, role="lookup"), hard.shape
    )


def take(values: Like, index: Like, axis: int = 0) -> Array:
    array = lift(values)
    places = lift(index)
    if found := _by_pair(array, (slice(None),) * axes_of(array, axis)[0] + (places,)):
        return found[0]
    places = Array(places.node, places.shape)
    return getitem(array, (slice(None),) * axes_of(array, axis)[0] + (places,))


def sum_by(values: Like, group: Like, count: int | None = None) -> Array:
    index, terms = lift(group), lift(values)
    if terms.shape and isinstance(index, Unsized):
        index = index.at(terms.shape[:1])
    index = checked_index(Array(index.node, index.shape))
    if count is None and not is_literal(index):
        raise Mistake("the number of groups must be known.\nGive it as count=.")
    length = int(np.asarray(index).max()) + 1 if count is None else count
    check_whole("count", length, 1, MAX_VALUES)
    if terms.shape and terms.shape[: index.ndim] != index.shape:
        raise Mistake(
            f"the values have shape {terms.shape}, and their groups {index.shape}.\n"
            "Give one group for each agent."
        )
    terms = broadcast(terms, terms.shape or index.shape)
    rest = terms.shape[index.ndim :]
    width = math.prod(rest)
    check_size(length * width)

    def use(index: Array, weight: Array) -> Array:
        weighted = (terms * weight.reshape(weight.shape + (1,) * len(rest))).full
        if is_literal(index):
            rows = checked_places(np.asarray(index).ravel(), length)
            places = Data((rows[:, None] * width + np.arange(width, dtype=np.int32)).ravel())
            node = do("scatter_fixed", 0.0, weighted, size=length * width, detail=places)
        else:
            current().hold_exactly(length * width)
            flat = index
            if width > 1:
                flat = _from_zero(index, length)[..., None] * width + np.arange(width)
            node = do("scatter", 0.0, weighted, flat.full, size=length * width)
        return Array(node, (length, *rest))

    def mix(shares: Array) -> Array:
        rows = shares @ terms.reshape(index.size, width)
        groups = np.arange(length)
        return rows[np.minimum(groups, len(rows) - 1)] * (groups < len(rows))[:, None]

    if (shares := shares_of(index, length, 1)) is None:
        sums = _at_index(use, index, length)
    else:
        sums = mixed(use(index, lift(1)), index, partial(mix, shares))
    return (
        Array(do("coupled", sums.node), sums.shape)
        if index.size < _MIN_UNCOUPLED_GROUP * length
        else sums
    )


def mean_by(values: Like, group: Like, count: int | None = None) -> Array:
    sums = sum_by(values, group, count)
    members = sum_by(1, group, count).clip(1, None)
    return sums / members.reshape(members.shape + (1,) * (sums.ndim - 1))
