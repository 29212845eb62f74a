"""Builds nodes. Equal ones are shared, and one whose operands are known is computed at once.

So an eager run is a trace in which the parameters, the time and the random numbers are known.
"""

import contextlib
import itertools
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from simgrad import _core
from simgrad._backends.traced.nodes import Data, Kind, Level, Node, Traits, kind_of
from simgrad._backends.traced.operations import OPERATIONS, adjoints_of
from simgrad._base.mistakes import Mistake, users_line

Style = Literal["exact", "smooth", "straight_through"]

MAX_VALUES = 2**28
_SERIALS = itertools.count()
_ACTIVE: ContextVar["Trace | None"] = ContextVar("trace", default=None)


class NeedsFloat64(BaseException):
    """The trace must begin again. It is no `Exception`, so that it passes the model's code."""


class Trace:
    """With a `seed` it is eager. `slope` and `threshold` are nodes, so that they can change."""

    def __init__(self, style: Style = "exact", dtype: str = "float64", seed: int | None = None):
        self.style = style
        self.dtype = np.dtype(dtype)
        self.max_whole = 2 ** (np.finfo(dtype).nmant + 1)
        self.seed = seed
        self.parameters: dict[int, Node] = {}
        self._shared: dict[object, Node] = {}
        self.slope = self.threshold = self.literal(0.0)

    @contextlib.contextmanager
    def active(self) -> Iterator["Trace"]:
        token = _ACTIVE.set(self)
        try:
            with np.errstate(all="ignore"):
                yield self
        finally:
            _ACTIVE.reset(token)

    def hold_exactly(self, number: float) -> None:
        """Makes sure that the whole numbers up to this one, such as indices, are not rounded."""
        if self.dtype == np.float32 and number > self.max_whole:
            raise NeedsFloat64

    def literal(self, values: ArrayLike) -> Node:
        data = np.array(values, dtype=float).ravel()
        if (data.view(np.int64) == data.view(np.int64)[0]).all():
            data = data[:1].copy()
        key = Data(data)
        node = self._shared.get(key)
        if node is None:
            node = self._new("literal", (), data.size, key, Level.LITERAL, Traits(kind_of(data)))
            node.data = data
            node.blame = node if np.isnan(data).any() else None
            self._share(key, node)
        return node

    def input(
        self, name: object, size: int, level: Level, traits: Traits, like: Node | None = None
    ) -> Node:
        """In an eager run it has the values of `like`."""
        key = ("input", name, size, traits)
        node = self._shared.get(key) or self._new("input", (), size, name, level, traits)
        if self.seed is not None and like is not None and like.data is not None:
            node.data = np.broadcast_to(self._rounded(like.data, level), size)
            node.blame = like.blame
        return self._share(key, node)

    def do(
        self,
        operation: str,
        /,
        *operands: Node | float,
        size: int = 0,
        detail: Any = None,
        traits: Traits | None = None,
    ) -> Node:
        """`size` is by default that of the largest operand, which is wrong for a gather."""
        nodes = tuple(o if isinstance(o, Node) else self.literal(o) for o in operands)
        size = size or max(node.size for node in nodes)
        check_size(size)
        if (simpler := self._simpler(operation, nodes, size, detail)) is not None:
            return simpler
        key = (operation, nodes, size, detail, traits)
        if key in self._shared:
            return self._shared[key]
        level = max(node.level for node in nodes)
        if operation in ("uniform", "copy"):  # As a literal, a copy would shrink to one value.
            level = max(level, Level.FIXED)
        traits = traits or _traits(operation, nodes, detail)
        node = self._new(operation, nodes, size, detail, level, traits)
        if all(o.data is not None for o in nodes) and (operation != "uniform" or self.is_eager):
            self._compute(node)
            if level == Level.LITERAL and node.data is not None:
                blame, node = node.blame, self.literal(node.data)
                node.blame = blame
        return self._share(key, node)

    @property
    def is_eager(self) -> bool:
        return self.seed is not None

    def _share(self, key: object, node: Node) -> Node:
        if not self.is_eager:  # An eager run must be free to forget.
            self._shared[key] = node
        return node

    def _new(
        self,
        operation: str,
        operands: tuple[Node, ...],
        size: int,
        detail: Any,
        level: Level,
        traits: Traits,
    ) -> Node:
        return Node(operation, operands, size, detail, level, traits, users_line(), next(_SERIALS))

    def _rounded(self, values: Any, level: Level) -> Any:
        """As the engine would hold them. It never sees the work on literals."""
        kept = np.asarray(values, self.dtype if self.is_eager and level > Level.LITERAL else float)
        return kept.astype(float, copy=False).ravel()

    def _compute(self, node: Node) -> None:
        operation = OPERATIONS[node.operation]
        with np.errstate(all="ignore"):
            inputs: list[Any] = [
                self._rounded(o.data, node.level) if o.level == Level.LITERAL else o.data
                for o in node.operands
            ]
            if node.operation == "uniform":
                numbers = _core.uniforms(self.seed or 0, node.detail, int(inputs[0][0]), node.size)
                values = np.minimum(numbers, 1 - np.finfo(self.dtype).epsneg)
            elif operation.runs == "map":
                values = operation.value(*inputs)
            else:
                values = operation.value(node, *inputs)
            node.data = data = np.broadcast_to(self._rounded(values, node.level), node.size)
        if np.isnan(data).any():
            node.blame = next((o.blame for o in node.operands if o.blame), node)

    def _simpler(
        self, operation: str, nodes: tuple[Node, ...], size: int, detail: Any
    ) -> Node | None:
        """None of these changes a bit of the result."""
        first, last = nodes[0], nodes[-1]
        if operation == "copy":
            return first if first.size == size else None
        if operation in ("sum", "gather_fixed") and first.size == 1:
            return first
        if operation == "gather_fixed":
            if size == first.size and np.array_equal(detail.values, np.arange(size)):
                return first
            if first.operation == operation:
                places = Data(first.detail.values[detail.values])
                return self.do(operation, *first.operands, size=size, detail=places)
        if operation == "negative" and first.operation == "negative":
            return first.operands[0]
        if operation == "negative" and first.operation == "multiply" and size > 1:
            single, other = sorted(first.operands, key=lambda node: node.size)
            if single.size == 1:
                return self.do("multiply", self.do("negative", single), other)
        if operation in ("add", "subtract"):
            if last.is_number(0):
                return first
            if last.operation == "negative":
                return self.do("subtract" if operation == "add" else "add", first, *last.operands)
            if operation == "add" and (first.is_number(0) or first.operation == "negative"):
                return self.do("add", last, first)
        if operation in ("multiply", "weigh"):
            if first.is_number(1) or last.is_number(1):
                return last if first.is_number(1) else first
            if operation == "weigh" and (first.is_number(0) or last.is_number(0)):
                return self.literal(0.0)
            if operation == "weigh" and first.operation == "negative":
                return self.do("negative", self.do(operation, *first.operands, last))
        if operation == "blend" and (first.is_number(0) or first.is_number(1)):
            return last if first.is_number(0) else nodes[1]
        return None


def _traits(operation: str, operands: tuple[Node, ...], detail: Any) -> Traits:
    traits = Traits(OPERATIONS[operation].least)
    for operand, adjoint in zip(operands, adjoints_of(operation, len(operands)), strict=True):
        if adjoint is not None:
            traits = traits.joined(operand.traits)
    if operation == "subtract" and operands[0].is_number(1):
        return traits._replace(kind=operands[1].traits.kind)
    if operation == "blend" and operands[0].traits.kind != Kind.BINARY:
        return traits._replace(kind=Kind.REAL)
    if operation == "sparse_product":
        return traits.joined(Traits(max(links.kind for links in detail.links)))
    return traits


def check_size(size: int) -> None:
    if size > MAX_VALUES:
        raise Mistake(
            f"this array would have {size:,} values, and the limit is {MAX_VALUES:,}.\n"
            "Check the shapes: a column and a row make a whole table."
        )


def current() -> Trace:
    """Outside a model, arrays are plain numbers."""
    return _ACTIVE.get() or Trace(seed=0)


def is_tracing() -> bool:
    return _ACTIVE.get() is not None


def do(operation: str, /, *operands: Node | float, size: int = 0, detail: Any = None) -> Node:
    return current().do(operation, *operands, size=size, detail=detail)
