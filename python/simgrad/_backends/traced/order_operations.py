"""The operations that sort and search, and the steps on their places that others share.

Places found here have no derivative. Values gathered by them keep theirs.
"""

import numpy as np

from simgrad._backends.common.smoothing import jumping
from simgrad._backends.traced import operations
from simgrad._backends.traced.array import Array, Like, broadcast, elementwise, lift
from simgrad._backends.traced.decisions import ARITHMETIC
from simgrad._backends.traced.nodes import KernelArguments, Kind, Node, Operation
from simgrad._backends.traced.trace import current, do

operations.register(
    Operation(
        "argsort",
        lambda node, values: values.reshape(-1, node.detail).argsort(kind="stable"),
        kind=Kind.WHOLE,
        runs="whole",
        kernel=lambda length: KernelArguments([length]),
    ),
    Operation(
        "searchsorted",
        lambda node, table, x: table.searchsorted(x, "right" if node.detail else "left"),
        kind=Kind.WHOLE,
        runs="whole",
        kernel=lambda is_right: KernelArguments([int(is_right)]),
    ),
)


def order_of(rows: Array) -> Array:
    """Return the places that sort each row along the last axis: stably, with NaN last."""
    current().hold_exactly(rows.size)
    return Array(do("argsort", rows.full, detail=rows.shape[-1]), rows.shape)


def searched(table: Array, queries: Array, is_right: bool) -> Array:
    """Return how many values of the sorted table are below each query, or also equal to it."""
    current().hold_exactly(table.size)
    node = do("searchsorted", table.full, queries.full, size=queries.size, detail=is_right)
    return Array(node, queries.shape)


def _flat(places: Array, shape: tuple[int, ...]) -> Array:
    """Turn places along the last axis of an array of this shape into places in all of it."""
    size = int(np.prod(shape))
    current().hold_exactly(size)
    return places + np.arange(0, size, shape[-1]).reshape(*shape[:-1], 1) if shape[:-1] else places


def gathered(rows: Array, places: Array) -> Array:
    """Return each row's values at its own places. Nothing is interpolated."""
    flat = _flat(places, rows.shape)
    return Array(do("gather", rows.full, flat.full, size=flat.size), flat.shape, rows.is_mask)


def scattered(values: Like, places: Array, length: int) -> Array:
    """Add each row's values at its places, in rows of this length. It undoes a permutation."""
    shape = (*places.shape[:-1], length)
    terms, size = broadcast(lift(values), places.shape), int(np.prod(shape))
    return Array(do("scatter", 0.0, terms.full, _flat(places, shape).full, size=size), shape)


def exactly_greater(a: Like, b: Like) -> Array:
    """Return `a > b` as no decision, for a choice between pieces that meet."""
    return elementwise(ARITHMETIC.greater, a, b, is_mask=True)


def rounded(mask: Node) -> Node:
    """Return the mask as an exact run has it. A smooth one has weights from 0 to 1."""
    return do("greater", mask, 0.5)


def nan_of(values: Array) -> Array:
    """Return NaN where the values have it, and 0 elsewhere, so that a sort does not hide it."""
    return exactly_greater(values, values)


def jumping_with(result: Node, *inputs: Node) -> Node:
    """Tell the default gradient that the result jumps as these move.

    The other modes are not told. They would interpolate between two places of a permutation.
    """
    marked: Node = jumping(ARITHMETIC, result, *inputs) if current().style == "exact" else result
    return marked


def marked_as_jumping(result: Array, *inputs: Array) -> Array:
    node = jumping_with(result.node, *(array.node for array in inputs))
    return Array(node, result.shape, result.is_mask)
