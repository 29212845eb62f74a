"""The table of operations, and the records of those that are not elementwise.

To add an operation, write its `Operation` here or in elementwise.py, and its kernel in
cpp/src/engine. A decision also needs a rule in common/smoothing.py. The engine knows no
derivatives: a VJP builds nodes, which it runs as a program like any other.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from simgrad import _core
from simgrad._backends.traced.elementwise import BINARY, ELEMENTWISE, WHOLE, Operands, unchanged
from simgrad._backends.traced.links import Links
from simgrad._backends.traced.nodes import Data, Do, KernelArguments, Level, Node, Operation, Vjp
from simgrad._base.arrays import Floats
from simgrad._base.mistakes import Mistake


class Product(NamedTuple):
    rows: int
    inner: int
    columns: int
    left_is_transposed: bool = False


class SparseProduct(NamedTuple):
    """The second operand picks one of the `links`."""

    links: tuple[Links, ...]
    width: int


class EngineCallback(Protocol):
    """A function of flat arrays, which the engine calls from any thread."""

    def __call__(self, *operands: Floats) -> Floats: ...

    def vjp(self, needed: tuple[bool, ...]) -> "EngineCallback":
        """Return the function that also takes a cotangent, and concatenates the operands'."""


def _full(do: Do, node: Node, cotangent: Node) -> Node:
    return do("copy", cotangent, size=node.size)


def _numbers(detail: Any) -> KernelArguments:
    return KernelArguments([int(number) for number in detail or ()])


def _uniform(node: Node, t: Floats, seed: int, dtype: np.dtype) -> Any:
    numbers = _core.uniforms(seed, node.detail, int(t[0]), node.size)
    return np.minimum(numbers, 1 - np.finfo(dtype).epsneg)


def out_of_range(index: float, size: int) -> str:
    return (
        f"the index {index:.15g} is out of range for {size} values.\n"
        "Make the array longer, or keep the index within it, as np.clip does."
    )


def checked_places(index: Floats, size: int) -> Any:
    """Return whole numbers from 0, as numpy reads an index. NaN becomes 0."""
    places = np.floor(np.nan_to_num(index, posinf=size) + size * (index < -0.5) + 0.5)
    if len(outside := index[(places < 0) | (places >= size)]):
        raise Mistake(out_of_range(outside[0], size))
    return places.astype(np.int32)


def _gather(node: Node, table: Floats, index: Floats) -> Floats:
    return np.where(np.isnan(index), np.nan, table[checked_places(index, len(table))])


def _gather_vjp(do: Do, node: Node, cotangent: Node) -> Node:
    table, *index = node.operands
    name = "scatter" if index else "scatter_fixed"
    return do(name, 0.0, _full(do, node, cotangent), *index, size=table.size, detail=node.detail)


def _simpler_gather(do: Do, operands: Operands, size: int, detail: Data) -> Node | None:
    (table,) = operands
    if table.size == 1 or (size == table.size and np.array_equal(detail.values, np.arange(size))):
        return table
    if table.operation.name != "gather_fixed":
        return None
    places = Data(table.detail.values[detail.values])
    return do("gather_fixed", *table.operands, size=size, detail=places)


def _scatter(node: Node, base: Floats, values: Floats, index: Floats) -> Floats:
    sums = np.bincount(checked_places(index, node.size), values, node.size)
    return np.asarray(base + sums + 0 * index[values != 0].sum())


def _scatter_vjp(do: Do, node: Node, cotangent: Node) -> Node:
    _, values, *index = node.operands
    if cotangent.size == 1:
        return cotangent
    if index:  # A term of 0 may have NaN as its index, and then gets the detail as its cotangent.
        return do("gather", cotangent, *index, size=values.size, detail=(0,))
    return do("gather_fixed", cotangent, size=values.size, detail=node.detail)


def _sparse_product(node: Node, x: Floats, which: Floats) -> Floats:
    links = node.detail.links[checked_places(which, len(node.detail.links))[0]]
    return np.asarray(links.times(x.reshape(-1, node.detail.width)))


def _sparse_product_vjp(do: Do, node: Node, cotangent: Node) -> Node:
    x, which = node.operands
    back = SparseProduct(tuple(links.transposed for links in node.detail.links), node.detail.width)
    return do("sparse_product", _full(do, node, cotangent), which, size=x.size, detail=back)


def _matmul(node: Node, left: Floats, right: Floats) -> Floats:
    rows, inner, columns, is_transposed = node.detail
    matrix = left.reshape(inner, rows).T if is_transposed else left.reshape(rows, inner)
    return np.asarray(matrix @ right.reshape(inner, columns))


def _left_vjp(do: Do, node: Node, cotangent: Node) -> Node:
    rows, inner, columns, _ = node.detail
    order = np.arange(inner * columns, dtype=np.int32).reshape(inner, columns).T.ravel()
    right = do("gather_fixed", node.operands[1], size=order.size, detail=Data(order))
    shape = Product(rows, columns, inner)
    return do("matmul", _full(do, node, cotangent), right, size=rows * inner, detail=shape)


def _right_vjp(do: Do, node: Node, cotangent: Node) -> Node:
    rows, inner, columns, _ = node.detail
    shape, left = Product(inner, rows, columns, left_is_transposed=True), node.operands[0]
    return do("matmul", left, _full(do, node, cotangent), size=inner * columns, detail=shape)


def _cumsum(node: Node, values: Floats) -> Floats:
    length, is_backwards = node.detail
    way = -1 if is_backwards else 1
    return values.reshape(-1, length)[:, ::way].cumsum(axis=1)[:, ::way]


def _cumsum_vjp(do: Do, node: Node, cotangent: Node) -> Node:
    return do("cumsum", _full(do, node, cotangent), detail=(node.detail[0], not node.detail[1]))


def _split(concatenated: Vjp) -> Callable[[int], tuple[Vjp, ...]]:
    """Give each operand its part of an array that holds the cotangents of all."""

    def part(number: int) -> Vjp:
        def vjp(do: Do, node: Node, cotangent: Node) -> Node:
            first = sum(operand.size for operand in node.operands[:number])
            places = np.arange(first, first + node.operands[number].size, dtype=np.int32)
            whole = concatenated(do, node, cotangent)
            return do("gather_fixed", whole, size=places.size, detail=Data(places))

        return vjp

    return lambda arity: tuple(map(part, range(arity)))


def _callback_vjp(do: Do, node: Node, cotangent: Node) -> Node:
    size = sum(operand.size for operand in node.operands)
    vjp = node.detail.vjp(tuple(operand.traits.is_active for operand in node.operands))
    return do("callback", *node.operands, _full(do, node, cotangent), size=size, detail=vjp)


def _first(node: Node, value: Floats, *others: Floats) -> Floats:
    return value


LITERAL = Operation(
    "literal",
    _first,
    runs="leaf",
    nan="the data hold NaN\nReplace the missing values, as np.nan_to_num does.",
)
INPUT = Operation("input", _first, runs="leaf")
# Markers tell adjoint.py what to do.
PARAMETER = Operation("parameter", _first, runs="marker")
COUPLED = Operation("coupled", _first, (unchanged,), BINARY, "marker")
SURROGATE = Operation("surrogate", _first, (None, unchanged), BINARY, "marker")
DECIDED = Operation("decided", _first, (None, unchanged), runs="marker")
# The second operand of a choice has each candidate's share: see choices.py.
CHOSEN = Operation("chosen", _first, (unchanged, None), BINARY, "marker")

_OTHERS = [
    PARAMETER,
    COUPLED,
    SURROGATE,
    DECIDED,
    CHOSEN,
    Operation("stop_gradient", _first, runs="marker"),
    Operation(
        "uniform",
        _uniform,
        runs="blocks",
        kernel=lambda stream: KernelArguments(text=stream),
        level=Level.FIXED,
        is_random=True,
    ),
    Operation(
        "sum",
        lambda node, a: a.sum(),
        (unchanged,),
        WHOLE,
        "blocks",
        simplified=lambda do, operands, *_: operands[0] if operands[0].size == 1 else None,
        is_costly=True,
        is_reduction=True,
    ),
    # Only the generated code of a turn has this one.
    Operation("from_zero", lambda i, size: checked_places(i, int(size[0])) + 0 * i, kind=WHOLE),
    Operation("gather", _gather, (_gather_vjp, None), BINARY, "blocks", _numbers, reads_table=True),
    Operation(
        "gather_fixed",
        lambda node, table: table[node.detail.values],
        (_gather_vjp,),
        BINARY,
        "blocks",
        simplified=_simpler_gather,
        reads_table=True,
    ),
    Operation(
        "scatter", _scatter, (unchanged, _scatter_vjp, None), WHOLE, "whole", accumulates=True
    ),
    Operation(
        "scatter_fixed",
        lambda node, base, values: base + np.bincount(node.detail.values, values, node.size),
        (unchanged, _scatter_vjp),
        WHOLE,
        "whole",
        accumulates=True,
    ),
    Operation(
        "sparse_product",
        _sparse_product,
        (_sparse_product_vjp, None),
        WHOLE,
        "whole",
        lambda detail: KernelArguments(
            [detail.width], links=[(own.core, own.transposed.core) for own in detail.links]
        ),
        refined_kind=lambda kind, _, detail: max(kind, *(own.kind for own in detail.links)),
    ),
    Operation("matmul", _matmul, (_left_vjp, _right_vjp), WHOLE, "whole", _numbers),
    Operation("cumsum", _cumsum, (_cumsum_vjp,), WHOLE, "whole", _numbers),
    Operation(
        "concatenate",
        lambda node, *parts: np.concatenate(parts),
        _split(unchanged),
        BINARY,
        "whole",
    ),
    # The engine calls it only if its one operand is positive.
    Operation(
        "alarm",
        lambda node, flag: node.detail(flag),
        runs="whole",
        kernel=lambda callback: KernelArguments(callback=callback),
    ),
    Operation(
        "callback",
        lambda node, *inputs: node.detail(*inputs),
        _split(_callback_vjp),
        runs="whole",
        kernel=lambda callback: KernelArguments(callback=callback),
        nan="this operation or module gives NaN\nKeep its inputs in range, as np.clip does.",
    ),
]
OPERATIONS = {operation.name: operation for operation in (*ELEMENTWISE, *_OTHERS)}


def register(*operations: Operation) -> None:
    """Add the operations of one subject, which its own module defines."""
    OPERATIONS.update({operation.name: operation for operation in operations})
