"""`x.at[index].set(values)` and `.add(values)`, which return a changed copy of an array."""

from typing import Any

import numpy as np

from simgrad._backends.common.smoothing import jumping
from simgrad._backends.traced.array import UPDATES, Array, Like, are_masks, broadcast, lift
from simgrad._backends.traced.decisions import ARITHMETIC
from simgrad._backends.traced.elementwise import BINARY, unchanged
from simgrad._backends.traced.indexing import flat_places
from simgrad._backends.traced.nodes import Do, Node, Operation
from simgrad._backends.traced.operations import checked_places, register
from simgrad._backends.traced.trace import current, do
from simgrad._base.arrays import Floats
from simgrad._base.mistakes import Mistake


def _put(node: Node, base: Floats, values: Floats, index: Floats) -> Floats:
    result = np.array(np.broadcast_to(base, node.size))
    result[checked_places(index, node.size)] = values
    return result * np.nan if np.isnan(index).any() else result


def _base_vjp(do: Do, node: Node, cotangent: Node) -> Node:
    index = node.operands[2]
    return do("put", cotangent, do("copy", 0.0, size=index.size), index, size=node.size)


def _values_vjp(do: Do, node: Node, cotangent: Node) -> Node:
    """Of the values that go to one place, only the last has any effect."""
    index = node.operands[2]
    if cotangent.size > 1:
        cotangent = do("gather", cotangent, index, size=index.size, detail=(0,))
    if index.size == 1:
        return cotangent
    numbers = current().literal(np.arange(index.size))
    last = do("copy", do("put", 0.0, numbers, index, size=node.size), size=node.size)
    winners = do("gather", last, index, size=index.size, detail=(0,))
    return do("multiply_no_nan", 1.0 - do("greater", winners, numbers), cotangent)


register(
    Operation("put", _put, (_base_vjp, _values_vjp, None), BINARY, "whole"),
    # It ties values to their index, so that a constant among them can be marked as a decision.
    Operation("placed", lambda node, values, index: values, (unchanged, None), BINARY, "marker"),
)


class Places:
    """What `x.at` gives. An index makes it an `Update`."""

    def __init__(self, array: Array) -> None:
        self._array = array

    def __getitem__(self, key: Any) -> "Update":
        return Update(self._array, key)


class Update:
    """Some places of an array, as `x.at[index]` names them."""

    def __init__(self, array: Array, key: Any) -> None:
        self._array, self._key = array, key

    def set(self, values: Like) -> Array:
        """Return the array with new values at those places. Where one repeats, the last counts.

        Args:
            values: One for each place, or any that broadcast to them.
        """
        changed = self._changed("put", given := lift(values))
        return Array(changed, self._array.shape, are_masks(self._array, given))

    def add(self, values: Like) -> Array:
        """Return the array with values added at those places. Where one repeats, all count.

        Args:
            values: One for each place, or any that broadcast to them.
        """
        return Array(self._changed("scatter", lift(values)), self._array.shape)

    def _changed(self, operation: str, given: Array) -> Node:
        places, indices = flat_places(self._array, self._key)
        if len(given.shape) > len(places.shape):
            raise Mistake(
                f"values of shape {given.shape} do not fit places of shape {places.shape}.\n"
                "Give one value for each place. For one agent's own value, write values[i]."
            )
        values, index = broadcast(given, places.shape).full, places.full
        current().hold_exactly(places.size)
        if ARITHMETIC.depends_on_parameters(*indices):
            values = jumping(ARITHMETIC, do("placed", values, index), *indices)
        return do(operation, self._array.full, values, index, size=self._array.size)


UPDATES["at"] = Places
