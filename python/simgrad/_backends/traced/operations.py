"""The table of operations: each one's value in numpy, its adjoint, and the numbers that it gives.

The engine has a kernel of the same name for each, and runs adjoints as programs like any other.
An adjoint is built by `do(operation, *operands)` from the node and its bar, one for each operand.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from simgrad._backends.traced.links import Links
from simgrad._backends.traced.nodes import Data, Kind, Node
from simgrad._base.arrays import Floats
from simgrad._base.mistakes import Mistake


class Do(Protocol):
    def __call__(
        self, operation: str, /, *operands: Node | float, size: int = 0, detail: Any = None
    ) -> Node: ...


Adjoint = Callable[[Do, Node, Node], Node]


@dataclass(frozen=True)
class Operation:
    """A map's `value` takes its operands. Any other takes the node first.

    The result's kind is the widest of `least` and those of the operands that have an adjoint.
    """

    value: Callable[..., Any]
    adjoints: tuple[Adjoint | None, ...] = ()
    least: Kind = Kind.REAL
    runs: Literal["map", "blocks", "whole", "never"] = "map"


class Product(NamedTuple):
    rows: int
    inner: int
    columns: int
    left_is_transposed: bool = False


class SparseProduct(NamedTuple):
    """The second operand picks one of the `links`."""

    links: tuple[Links, ...]
    width: int


class Callback(NamedTuple):
    """`pull` takes the operands and the bar, and gives all their bars in one array."""

    apply: Callable[..., Floats]
    pull: Callable[..., Floats] | None = None


def _same(do: Do, node: Node, bar: Node) -> Node:
    return bar


def _times(partial: Callable[..., Node | float]) -> Adjoint:
    """`partial(do, result, *operands)`. A bar of 0 stays 0, so an unused branch may hold NaN."""
    return lambda do, node, bar: do("weigh", bar, partial(do, node, *node.operands))


def _full(do: Do, node: Node, bar: Node) -> Node:
    return do("copy", bar, size=node.size)


def _inverse(do: Do, node: Node) -> Node:
    return do("divide", 1.0, node)


def _logistic(a: Floats) -> Floats:
    return np.where(a < -60, 0.0, 1 / (1 + np.exp(-np.minimum(a, 60))))


def _greater(a: Floats, b: Floats) -> Floats:
    return np.where(a > b, 1.0, np.where(a <= b, 0.0, np.nan))


def _blend(weight: Floats, a: Floats, b: Floats) -> Floats:
    return np.where(weight == 0, b, np.where(weight == 1, a, weight * a + (1 - weight) * b))


def _power_by_base(do: Do, y: Node, a: Node, b: Node) -> Node:
    return do("finite", do("multiply", b, do("power", a, do("subtract", b, 1.0))))


def _sign(do: Do, y: Node, a: Node) -> Node:
    return do("subtract", do("lead", a, 0.0), do("lead", 0.0, a))


def _share_of_square(do: Do, side: Node, a: Node, b: Node) -> Node:
    length = do("hypot", a, b)
    return do("finite", do("divide", do("divide", side, length), length))


def _bitwise_and(a: Floats, b: Floats) -> Floats:
    are_whole = (a == np.rint(a)) & (b == np.rint(b)) & (np.maximum(abs(a), abs(b)) < 2.0**63)
    return np.where(are_whole, a.astype(np.int64) & b.astype(np.int64), np.nan)


_POWER = Operation(
    np.power,
    (
        _times(_power_by_base),
        _times(lambda do, y, a, b: do("finite", do("multiply", y, do("log", a)))),
    ),
)
_FIRST_LEADS = _times(lambda do, y, a, b: do("lead", a, b))
_SECOND_LEADS = _times(lambda do, y, a, b: do("lead", b, a))

# A slope that is infinite, as that of a root at 0, counts as 0.
_MAPS = {
    "copy": Operation(lambda a: a, (_same,), Kind.BINARY),
    "add": Operation(np.add, (_same, _same), Kind.WHOLE),
    "subtract": Operation(np.subtract, (_same, lambda do, y, bar: do("negative", bar)), Kind.WHOLE),
    "negative": Operation(np.negative, (lambda do, y, bar: do("negative", bar),), Kind.WHOLE),
    "multiply": Operation(
        np.multiply, (_times(lambda do, y, a, b: b), _times(lambda do, y, a, b: a)), Kind.BINARY
    ),
    "divide": Operation(
        np.divide,
        (
            _times(lambda do, y, a, b: _inverse(do, b)),
            _times(lambda do, y, a, b: do("negative", do("divide", y, b))),
        ),
    ),
    "exp": Operation(np.exp, (_times(lambda do, y, a: y),)),
    "expm1": Operation(np.expm1, (_times(lambda do, y, a: do("add", y, 1.0)),)),
    "log": Operation(np.log, (_times(lambda do, y, a: _inverse(do, a)),)),
    "log1p": Operation(np.log1p, (_times(lambda do, y, a: _inverse(do, do("add", a, 1.0))),)),
    "sqrt": Operation(np.sqrt, (_times(lambda do, y, a: do("finite", do("divide", 0.5, y))),)),
    "exp2": Operation(np.exp2, (_times(lambda do, y, a: do("multiply", y, math.log(2))),)),
    "log2": Operation(np.log2, (_times(lambda do, y, a: do("divide", 1 / math.log(2), a)),)),
    "log10": Operation(np.log10, (_times(lambda do, y, a: do("divide", 1 / math.log(10), a)),)),
    "power": _POWER,
    "whole_power": _POWER,
    "absolute": Operation(np.abs, (_times(_sign),), Kind.BINARY),
    "hypot": Operation(
        np.hypot,
        (
            _times(lambda do, y, a, b: do("finite", do("divide", a, y))),
            _times(lambda do, y, a, b: do("finite", do("divide", b, y))),
        ),
    ),
    "arctan2": Operation(
        np.arctan2,
        (
            _times(lambda do, y, a, b: _share_of_square(do, b, a, b)),
            _times(lambda do, y, a, b: do("negative", _share_of_square(do, a, a, b))),
        ),
    ),
    "remainder": Operation(
        np.remainder,
        (_same, _times(lambda do, y, a, b: do("negative", do("floor_divide", a, b)))),
        Kind.WHOLE,
    ),
    "checked": Operation(
        lambda a, low, high: np.where((a >= low) & (a <= high), a, np.nan),
        (_same, None, None),
        Kind.BINARY,
    ),
    "sin": Operation(np.sin, (_times(lambda do, y, a: do("cos", a)),)),
    "cos": Operation(np.cos, (_times(lambda do, y, a: do("negative", do("sin", a))),)),
    "tanh": Operation(np.tanh, (_times(lambda do, y, a: do("subtract", 1, do("multiply", y, y))),)),
    "arctan": Operation(
        np.arctan, (_times(lambda do, y, a: _inverse(do, do("add", do("multiply", a, a), 1.0))),)
    ),
    "logistic": Operation(
        _logistic, (_times(lambda do, y, a: do("multiply", y, do("subtract", 1.0, y))),)
    ),
    "maximum": Operation(np.maximum, (_FIRST_LEADS, _SECOND_LEADS), Kind.BINARY),
    "minimum": Operation(np.minimum, (_SECOND_LEADS, _FIRST_LEADS), Kind.BINARY),
    "chance": Operation(
        lambda a: np.clip(a, 0, 1), (lambda do, y, b: do("within", b, *y.operands),)
    ),
    "blend": Operation(
        _blend,
        (
            _times(lambda do, y, w, a, b: do("finite", do("subtract", a, b))),
            lambda do, y, bar: do("weigh", y.operands[0], bar),
            lambda do, y, bar: do("weigh", do("subtract", 1.0, y.operands[0]), bar),
        ),
        Kind.BINARY,
    ),
    "floor": Operation(np.floor, least=Kind.WHOLE),
    "floor_divide": Operation(np.floor_divide, least=Kind.WHOLE),
    "bitwise_and": Operation(_bitwise_and, least=Kind.WHOLE),
    "rint": Operation(np.rint, least=Kind.WHOLE),
    "greater": Operation(_greater, least=Kind.BINARY),
    # For adjoints only.
    "weigh": Operation(lambda weight, a: np.where(weight == 0, 0.0, weight * a)),
    "finite": Operation(lambda a: np.where(np.isfinite(a), a, 0.0)),
    "lead": Operation(lambda a, b: np.where(a > b, 1.0, np.where(a < b, 0.0, 0.5))),
    "within": Operation(lambda bar, a: np.where((a >= 0) & (a <= 1), bar, 0.0)),
}


def _gamma(node: Node, shape: Floats, u: Floats) -> Floats:
    from scipy.special import gammaincinv

    return np.where(shape == 0, 0.0, gammaincinv(shape, u))


def _poisson(node: Node, mean: Floats, u: Floats) -> Floats:
    from scipy.stats import poisson

    return np.asarray(poisson.ppf(u, mean))


def _binomial(node: Node, trials: Floats, chance: Floats, u: Floats) -> Floats:
    from scipy.stats import binom

    return np.asarray(binom.ppf(u, np.rint(trials), np.clip(chance, 0, 1)))


def checked_places(index: Floats, size: int) -> Any:
    """Whole numbers from 0, as numpy reads an index. NaN becomes 0."""
    places = np.floor(np.nan_to_num(index, posinf=size) + size * (index < -0.5) + 0.5)
    if len(outside := index[(places < 0) | (places >= size)]):
        raise Mistake(
            f"the index {outside[0]:.15g} is out of range for {size} values.\n"
            "Make the array longer, or keep the index within it, as np.clip does."
        )
    return places.astype(np.int32)


def _gather(node: Node, table: Floats, index: Floats) -> Floats:
    return np.where(np.isnan(index), np.nan, table[checked_places(index, len(table))])


def _scatter(node: Node, base: Floats, values: Floats, index: Floats) -> Floats:
    sums = np.bincount(checked_places(index, node.size), values, node.size)
    return np.asarray(base + sums + 0 * index[values != 0].sum())


def _sparse_product(node: Node, x: Floats, which: Floats) -> Floats:
    links = node.detail.links[checked_places(which, len(node.detail.links))[0]]
    return np.asarray(links.times(x.reshape(-1, node.detail.width)))


def _pull_sparse_product(do: Do, node: Node, bar: Node) -> Node:
    x, which = node.operands
    back = SparseProduct(tuple(links.transposed for links in node.detail.links), node.detail.width)
    return do("sparse_product", _full(do, node, bar), which, size=x.size, detail=back)


def _product(node: Node, left: Floats, right: Floats) -> Floats:
    rows, inner, columns, is_transposed = node.detail
    matrix = left.reshape(inner, rows).T if is_transposed else left.reshape(rows, inner)
    return np.asarray(matrix @ right.reshape(inner, columns))


def _pull_left(do: Do, node: Node, bar: Node) -> Node:
    rows, inner, columns, _ = node.detail
    order = np.arange(inner * columns, dtype=np.int32).reshape(inner, columns).T.ravel()
    right = do("gather_fixed", node.operands[1], size=order.size, detail=Data(order))
    shape = Product(rows, columns, inner)
    return do("product", _full(do, node, bar), right, size=rows * inner, detail=shape)


def _pull_right(do: Do, node: Node, bar: Node) -> Node:
    rows, inner, columns, _ = node.detail
    shape = Product(inner, rows, columns, left_is_transposed=True)
    return do("product", node.operands[0], _full(do, node, bar), size=inner * columns, detail=shape)


def _cumulate(node: Node, values: Floats) -> Floats:
    length, backwards = node.detail
    way = -1 if backwards else 1
    return values.reshape(-1, length)[:, ::way].cumsum(axis=1)[:, ::way]


def _pull_cumulate(do: Do, node: Node, bar: Node) -> Node:
    return do("cumulate", _full(do, node, bar), detail=(node.detail[0], not node.detail[1]))


def _pull_gather(do: Do, node: Node, bar: Node) -> Node:
    table, *index = node.operands
    operation = "scatter" if index else "scatter_fixed"
    return do(operation, 0.0, _full(do, node, bar), *index, size=table.size, detail=node.detail)


def _pull_scatter(do: Do, node: Node, bar: Node) -> Node:
    _, values, *index = node.operands
    if bar.size == 1:
        return bar
    if index:  # A term of 0 may have NaN as its index, and then gets the detail as its bar.
        return do("gather", bar, *index, size=values.size, detail=(0,))
    return do("gather_fixed", bar, size=values.size, detail=node.detail)


def _share_of(number: int, whole: Callable[[Do, Node, Node], Node]) -> Adjoint:
    """An operand's part of an array that has the bars of all operands, one after another."""

    def adjoint(do: Do, node: Node, bar: Node) -> Node:
        first = sum(operand.size for operand in node.operands[:number])
        places = np.arange(first, first + node.operands[number].size, dtype=np.int32)
        return do("gather_fixed", whole(do, node, bar), size=places.size, detail=Data(places))

    return adjoint


def _pull_callback(do: Do, node: Node, bar: Node) -> Node:
    size = sum(operand.size for operand in node.operands)
    pull = Callback(node.detail.pull)
    return do("callback", *node.operands, _full(do, node, bar), size=size, detail=pull)


def _first(node: Node, value: Floats, *others: Floats) -> Floats:
    return value


OPERATIONS = _MAPS | {
    "uniform": Operation(_first, runs="blocks"),
    "gamma": Operation(
        _gamma, (_times(lambda do, y, shape, u: do("gamma_slope", shape, u)), None), runs="blocks"
    ),
    "gamma_slope": Operation(_first, runs="blocks"),
    "poisson": Operation(_poisson, (), Kind.WHOLE, "blocks"),
    "binomial": Operation(_binomial, (), Kind.WHOLE, "blocks"),
    "sum": Operation(lambda node, a: a.sum(), (_same,), Kind.WHOLE, "blocks"),
    "gather": Operation(_gather, (_pull_gather, None), Kind.BINARY, "blocks"),
    "gather_fixed": Operation(
        lambda node, table: table[node.detail.values], (_pull_gather,), Kind.BINARY, "blocks"
    ),
    "scatter": Operation(_scatter, (_same, _pull_scatter, None), Kind.WHOLE, "whole"),
    "scatter_fixed": Operation(
        lambda node, base, values: base + np.bincount(node.detail.values, values, node.size),
        (_same, _pull_scatter),
        Kind.WHOLE,
        "whole",
    ),
    "sparse_product": Operation(_sparse_product, (_pull_sparse_product, None), Kind.WHOLE, "whole"),
    "product": Operation(_product, (_pull_left, _pull_right), Kind.WHOLE, "whole"),
    "cumulate": Operation(_cumulate, (_pull_cumulate,), Kind.WHOLE, "whole"),
    "join": Operation(lambda node, *parts: np.concatenate(parts), (), Kind.BINARY, "whole"),
    "callback": Operation(lambda node, *inputs: node.detail.apply(*inputs), runs="whole"),
    # These have the value of their first operand, and tell adjoint.py what to do.
    "parameter": Operation(_first, runs="never"),
    "frozen": Operation(_first, runs="never"),
    "coupled": Operation(_first, (_same,), Kind.BINARY, "never"),
    "surrogate": Operation(_first, (None, _same), Kind.BINARY, "never"),
    "decided": Operation(_first, (None, _same), runs="never"),
}


def adjoints_of(operation: str, arity: int) -> tuple[Adjoint | None, ...]:
    if operation in ("join", "callback"):
        whole = _same if operation == "join" else _pull_callback
        return tuple(_share_of(number, whole) for number in range(arity))
    return OPERATIONS[operation].adjoints or (None,) * arity
