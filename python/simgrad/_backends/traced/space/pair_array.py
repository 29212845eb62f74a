"""Values for each pair of neighbours. Only their first axis varies, so each column is a node."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from simgrad._backends.common.smoothing import jumping
from simgrad._backends.traced.array import (
    Array,
    ByPair,
    Like,
    Shape,
    Unsized,
    is_whole,
    lift,
    picked,
    places_of,
)
from simgrad._backends.traced.decisions import ARITHMETIC, RULES
from simgrad._backends.traced.nodes import Node
from simgrad._backends.traced.reductions import Axis, axes_of
from simgrad._backends.traced.space import pair_operations as pair_operations
from simgrad._backends.traced.trace import current, do
from simgrad._base.mistakes import Mistake

Columns = NDArray[Any]


@dataclass(eq=False)
class Pairs:
    """A list of pairs. `weight` is each one's membership, which is 1 in the exact model."""

    node: Node
    agents: int
    weight: Node

    def weighted(self, column: Node) -> Node:
        return do("copy", column * self.weight, size=self.node.size)


class PairArray(ByPair):
    """`pairs` is None for uniform numbers that have met no other values yet.

    `end` is set if it holds the agents at that end of the pairs.
    """

    __slots__ = ("columns", "end", "pairs")

    def __init__(
        self,
        columns: Columns,
        length: int,
        pairs: Pairs | None,
        is_mask: bool = False,
        end: int | None = None,
    ) -> None:
        if not columns.size:
            raise Mistake("this array would be empty.\nCheck the index, or the slice.")
        self.columns, self.pairs, self.is_mask, self.end = columns, pairs, is_mask, end
        self._own_shape = (length, *columns.shape)

    def like(self, columns: Any, is_mask: bool = False) -> "PairArray":
        return PairArray(np.asarray(columns, object), self.shape[0], self.pairs, is_mask)

    def _refuse(self, *_: object) -> NoReturn:
        raise Mistake(
            "these are values for each pair, whose number changes from step to step.\n"
            "Compute with them place by place, and then take graph.sum, graph.mean, graph.min or "
            "graph.argmin of them. graph.choice(rng) picks a neighbour at random."
        )

    node = size = property(_refuse)
    __len__ = _refuse

    def mapped(self, function: Callable[..., Node], arrays: list[Array], is_mask: bool) -> Array:
        ndim = max(array.ndim for array in arrays)
        sized = [_columns_of(a, self.shape[0], ndim) for a in arrays if not isinstance(a, Unsized)]
        try:
            shape = (self.shape[0], *np.broadcast_shapes(*(own.shape for own in sized)))
        except ValueError:
            raise _misfit(*arrays) from None
        arrays = [a.at(shape) if isinstance(a, Unsized) else a for a in arrays]
        columns = np.frompyfunc(function, len(arrays), 1)(
            *(_columns_of(array, shape[0], ndim) for array in arrays)
        )
        owner = next((a for a in arrays if isinstance(a, PairArray) and a.pairs), self)
        return owner.like(columns, is_mask)

    def looked_up(self, table: Array, key: Any) -> Array:
        keys = key if isinstance(key, tuple) else (key,)
        if isinstance(table, PairArray):
            if not keys or not (keys[0] is Ellipsis or _is_all(keys[0])) or _holds_arrays(keys):
                self._refuse()
            return table.like(table.columns[keys[keys[0] is not Ellipsis :]], table.is_mask)
        indices = [own for own in keys if isinstance(own, PairArray)]
        rest = keys[len(indices) :]
        if _holds_arrays(rest) or any(own.ndim > 1 or own.is_mask for own in indices):
            raise Mistake(
                "values for each pair can index only the first axes, with one whole number a pair."
                "\nWrite x[graph.sources], and index the result further."
            )
        axes = table.shape[: len(indices)]
        places = places_of(table)[(*[slice(None)] * len(axes), *rest)]
        places = places.reshape(-1, *places.shape[len(axes) :])
        gather = self._gatherer(indices, axes)
        columns = np.empty(places.shape[1:], object)
        for column in np.ndindex(columns.shape):
            columns[column] = gather(picked(table, places[(slice(None), *column)]))
        return self.like(columns, table.is_mask)

    def _gatherer(self, indices: list["PairArray"], axes: Shape) -> Callable[[Array], Node]:
        pairs, size = self.pairs, self.shape[0]
        if pairs and self.end is not None and axes == (pairs.agents,):
            return lambda table: do("gather_pairs", table.full, pairs.node, detail=self.end)
        if self.end is not None and len(axes) == 1:
            raise Mistake(
                f"the graph has {pairs.agents if pairs else 0:,} agents, but these values are for "
                f"{axes[0]:,}.\nGive a value for each agent, along the first axis."
            )
        trace, nodes = current(), [_columns_of(own, size, 1).item() for own in indices]
        if not is_whole(*nodes):
            raise Mistake("an index must be a whole number.\nRound it first: index.astype(int).")
        trace.hold_exactly(float(np.prod(axes)))
        flat = trace.literal(0)
        for node, length in zip(nodes, axes, strict=True):
            index = do("copy", ARITHMETIC.stop_gradient(node), size=size)
            flat = flat * length + do("gather", trace.literal(np.arange(length)), index)
        return lambda table: jumping(ARITHMETIC, do("gather", table.full, flat), *nodes)

    def _reduced(self, combine: Callable[[Node, Node], Node], axis: Axis, keepdims: bool) -> Array:
        if 0 in (axes := axes_of(self, axis)):
            self._refuse()
        columns = self.columns
        for own in axes:
            columns = np.frompyfunc(combine, 2, 1).reduce(columns, own - 1, keepdims=True)
        return self.like(columns if keepdims else columns.squeeze(tuple(a - 1 for a in axes)))

    def sum(self, axis: Axis = None, *, keepdims: bool = False) -> Array:
        """Return the sums along later axes, or over all pairs."""
        if 0 not in (axes := axes_of(self, axis)) or self.pairs is None or keepdims:
            return self._reduced(operator.add, axis, keepdims)
        totals = [do("sum", self.pairs.weighted(own), size=1) for own in self.columns.flat]
        by_column = lift([Array(node, ()) for node in totals]).reshape(self.columns.shape)
        return by_column.sum(tuple(a - 1 for a in axes if a))

    def mean(self, axis: Axis = None, *, keepdims: bool = False) -> Array:
        """The mean of no pairs is 0."""
        ones = self.like(np.full(self.columns.shape, current().literal(1)))
        return self.sum(axis, keepdims=keepdims) / ones.sum(axis, keepdims=keepdims).clip(1, None)

    def max(self, axis: Axis = None, *, keepdims: bool = False) -> Array:
        return self._reduced(RULES["maximum"], axis, keepdims)

    def min(self, axis: Axis = None, *, keepdims: bool = False) -> Array:
        return self._reduced(RULES["minimum"], axis, keepdims)

    def __matmul__(self, other: Like) -> Array:
        matrix = lift(other)
        if self.ndim < 2 or matrix.ndim not in (1, 2) or matrix.shape[0] != self.shape[-1]:
            raise _misfit(self, matrix)
        terms = self[..., None] if matrix.ndim == 2 else self
        return (terms * matrix).sum(-matrix.ndim)

    def __array_function__(
        self, function: Callable[..., Any], types: Any, inputs: Any, options: Mapping[str, Any]
    ) -> Any:
        if own := _FUNCTIONS.get(function.__name__):
            return own(*inputs, **options)
        return super().__array_function__(function, types, inputs, options)

    def _known(self, message: str) -> NDArray[np.float64]:
        nodes = [do("copy", own, size=self.shape[0]) for own in self.columns.flat]
        if any(node.data is None for node in nodes):
            raise Mistake(message)
        values = np.stack([np.asarray(node.data) for node in nodes], axis=1)
        return values.reshape(len(values), *self.columns.shape)

    def __repr__(self) -> str:
        try:
            return str(np.asarray(self))
        except Mistake:
            return f"<traced array of shape {_shown(self)}; eager=True shows its values>"


def _is_all(key: Any) -> bool:
    return isinstance(key, slice) and key == slice(None)


def _holds_arrays(keys: Sequence[Any]) -> bool:
    return any(isinstance(key, Array) for key in keys)


def _columns_of(array: Array, length: int, ndim: int) -> Columns:
    """Return what an operand gives to each column of a result with `ndim` axes."""
    if isinstance(array, PairArray):
        if array.shape[0] != length:
            raise Mistake(
                "these values are for the pairs of two different graphs.\n"
                "Use one graph, and a mask such as graph.distances < 1 for the nearer pairs."
            )
        if array.ndim != ndim:
            raise Mistake(
                f"values of shape {_shown(array)} meet some with {ndim} axes.\n"
                "Add an axis, as in x[:, None]."
            )
        return array.columns
    if array.ndim == ndim and len(array) != 1:
        raise Mistake(
            f"values for each pair meet an array of shape {array.shape}.\n"
            "To give each pair an agent's value, write x[graph.sources] or x[graph.targets]."
        )
    places = places_of(array)[0] if array.ndim == ndim else places_of(array)
    nodes = [picked(array, place).node for place in np.asarray(places).flat]
    return np.array(nodes, object).reshape(np.shape(places))


def _shown(array: Array) -> str:
    if not isinstance(array, PairArray):
        return str(array.shape)
    return str(("pairs", *array.columns.shape)).replace("'", "")


def _misfit(*arrays: Array) -> Mistake:
    listed = " and ".join(_shown(array) for array in arrays if array.shape)
    return Mistake(f"the shapes {listed} do not fit together.\nCheck their later axes.")


def _joined(join: Callable[..., Columns], parts: Sequence[Like], axis: int = 0) -> Array:
    first = next(part for part in parts if isinstance(part, PairArray))
    if axis % (first.ndim + (join is np.stack)) == 0:
        raise Mistake("values for each pair are joined along a later axis.\nWrite axis=-1.")
    columns = [_columns_of(lift(part), first.shape[0], first.ndim) for part in parts]
    return first.like(join(columns, axis - (axis > 0)))


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sum": PairArray.sum,
    "mean": PairArray.mean,
    "max": PairArray.max,
    "min": PairArray.min,
    "dot": operator.matmul,
    "norm": lambda x, *, axis=None, keepdims=False: (x * x).sum(axis, keepdims=keepdims) ** 0.5,
    "stack": functools.partial(_joined, np.stack),
    "concatenate": functools.partial(_joined, np.concatenate),
    "column_stack": lambda parts: _joined(
        np.concatenate, [part[:, None] if part.ndim == 1 else part for part in parts], 1
    ),
}
