"""`graph.sum(x)[i]` in a turn, at the cost of that agent's links."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from simgrad._backends.traced.elementwise import BINARY
from simgrad._backends.traced.indexing import from_zero
from simgrad._backends.traced.links import Integers, Links
from simgrad._backends.traced.nodes import Data, Do, Node, Operation
from simgrad._backends.traced.operations import register
from simgrad._backends.traced.trace import current, do
from simgrad._backends.traced.turns.ir import MAX_UNROLLED
from simgrad._base.arrays import Floats

# Up to this degree, going through the longest row is quicker than a loop over one's own.
_MAX_PADDED = 8


def _head(values: Floats, count: Floats) -> Floats:
    return np.where(np.arange(len(values)) < count, values, 0.0)


def _head_vjp(do: Do, node: Node, cotangent: Node) -> Node:
    return do("head", do("copy", cotangent, size=node.size), node.operands[1])


# All but the first few values become 0, and the generated code does not compute those.
register(Operation("head", _head, (_head_vjp, None), BINARY))


class Rows(NamedTuple):
    """The rows of several graphs, one graph after another."""

    first: Integers
    columns: Integers
    weights: Floats | None


def rows_of(graphs: tuple[Links, ...]) -> Rows:
    lengths = np.concatenate([[0], *(np.diff(links.first) for links in graphs)])
    columns, weights = np.concatenate([links.columns for links in graphs]), None
    if any(links.weights is not None for links in graphs):
        weights = np.concatenate(
            [np.ones(len(own.columns)) if own.weights is None else own.weights for own in graphs]
        )
    return Rows(lengths.cumsum(dtype=np.int32), columns, weights)


def at_each_place(value: Callable[[Node], Node], index: Node, length: int) -> Node:
    """Return `value(place)` for each of an index's few places, counted from 0."""
    places = (
        do("gather_fixed", index, size=1, detail=Data(np.array([number], np.int32)))
        for number in range(index.size)
    )
    found = [value(from_zero(place, length)) for place in places]
    return found[0] if index.size == 1 else do("concatenate", *found, size=index.size)


def sums_of_rows(product: Node, index: Node) -> Node:
    """Return the values of a sparse product at a few places."""
    (x, which), (graphs, width) = product.operands, product.detail
    trace, rows = current(), rows_of(graphs)
    if not len(rows.columns):
        return do("copy", 0.0, size=index.size)
    trace.hold_exactly(max(len(rows.columns) + x.size, len(rows.first)))
    longest = int(np.diff(rows.first).max())
    along = trace.literal(
        np.arange(longest if longest <= _MAX_PADDED else max(longest, MAX_UNROLLED + 1))
    )

    @functools.cache
    def table(name: str) -> Node:
        values = getattr(rows, name)
        return do("copy", trace.literal(values), size=len(values))

    def read(array: Node, places: Node, size: int = along.size) -> Node:
        return do("gather", array, do("copy", places, size=size), size=size)

    def total(place: Node) -> Node:
        row = place
        if width > 1:
            row = do("floor_divide", place, width)
        column = place - row * width if width > 1 else 0.0
        row = row + from_zero(which, len(graphs)) * graphs[0].shape[0]
        first = read(table("first"), row, 1)
        links = do("minimum", first + along, len(rows.columns) - 1)
        terms = read(x, read(table("columns"), links) * width + column)
        if rows.weights is not None:
            terms = read(table("weights"), links) * terms
        count = read(table("first"), row + 1.0, 1) - first
        return do("sum", do("head", do("copy", terms, size=along.size), count), size=1)

    return at_each_place(total, index, product.size)
