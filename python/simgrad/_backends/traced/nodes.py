"""The graph of a traced model. A node is a flat array; one of size 1 stands for any size."""

import enum
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from simgrad._backends.common.arithmetic import Kind as Kind
from simgrad._backends.common.distributions import ADVICE
from simgrad._base.arrays import Floats
from simgrad._base.mistakes import Line

VARYING = 2**29
"""A size from this one on stands for a list of pairs, whose length is known only in a run."""


class Level(enum.IntEnum):
    """How often a node changes: never, with each run, with each step, or with each turn."""

    LITERAL = 0
    FIXED = 1
    STEP = 2
    TURN = 3


class Traits(NamedTuple):
    """What is known of a node's values.

    An active node depends on a parameter. A pathwise one does so by a path with no decision, and
    so has a pathwise gradient.
    """

    kind: Kind
    is_active: bool = False
    is_pathwise: bool = False

    def joined(self, other: "Traits") -> "Traits":
        return Traits(
            max(self.kind, other.kind),
            self.is_active or other.is_active,
            self.is_pathwise or other.is_pathwise,
        )


class Data:
    """An array that is equal to another with the same values, so that nodes can be shared."""

    def __init__(self, values: NDArray[Any]) -> None:
        self.values = values
        self._hash = hash((values.size, values[:: 1 + values.size // 64].tobytes()))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Data) or self.values.itemsize != other.values.itemsize:
            return False
        bits = f"u{self.values.itemsize}"
        return np.array_equal(self.values.view(bits), other.values.view(bits))


def _operator(name: str, is_reflected: bool = False) -> Callable[["Node", "Node | float"], "Node"]:
    return lambda a, b: Node.do(name, b, a) if is_reflected else Node.do(name, a, b)


@dataclass(eq=False, slots=True, weakref_slot=True, repr=False)
class Node:
    """The result of one operation.

    Attributes:
        detail: What the operation needs besides its operands, such as constant indices.
        serial: A number that grows from operands to results.
        data: The values, which are known for literals and in eager runs.
        blame: The node that first made the NaN which this one holds.
        relied_kind: The widest kind for which all that was built from this node is right.
    """

    operation: "Operation"
    operands: tuple["Node", ...]
    size: int
    detail: Any
    level: Level
    traits: Traits
    line: Line
    serial: int
    data: Floats | None = None
    blame: "Node | None" = None
    relied_kind: Kind = Kind.REAL

    do: ClassVar["Do"]
    """trace.py sets it, so that the operators build nodes in the current trace."""

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)

    def __neg__(self) -> "Node":
        return Node.do("negative", self)

    @property
    def is_varying(self) -> bool:
        return self.size >= VARYING

    def is_number(self, number: float) -> bool:
        is_single = self.level == Level.LITERAL and self.size == 1
        return is_single and self.data is not None and self.data[0] == number


class Do(Protocol):
    """Builds a node from the name of its operation."""

    def __call__(
        self, name: str, /, *operands: Node | float, size: int = 0, detail: Any = None
    ) -> Node: ...


Vjp = Callable[[Do, Node, Node], Node]
"""`vjp(do, node, cotangent)` builds the cotangent of one of the node's operands."""


class KernelArguments(NamedTuple):
    """What an instruction holds besides its operands. The default `text` is the user's line."""

    numbers: Sequence[int] = ()
    text: str | None = None
    links: Sequence[Any] = ()
    callback: Callable[..., Floats] | None = None


@dataclass(frozen=True, eq=False)
class Operation:
    """All that the tracer knows of an operation. The engine has a kernel of the same name.

    Attributes:
        value: Its value in numpy, from its operands' values. Unless it `runs` elementwise, it
            takes the node first.
        vjps: A VJP or None for each operand, or a function that gives those for any number.
        kind: The narrowest kind of its result. The operands that have a VJP widen it.
        runs: How the engine runs it: elementwise or otherwise by blocks, fused with its
            neighbours; on whole arrays, in a stage of its own; or never, as a marker that has the
            value of its first operand, or as a leaf of the graph.
        kernel: Gives the kernel's further arguments from the node's detail.
        refined_kind: Gives the kind from the usual one, the operands and the detail.
        simplified: `simplified(do, operands, size, detail)` gives a simpler node with the same
            bits, or None.
        nan: What a NaN that it makes means, and on a second line what to do.
        level: The lowest level of its result.
        is_costly: The backward sweep would rather store its result than compute it again.
        is_multilinear: Its mean over independent draws is its value at their means.
        is_linear: That holds for draws that depend on each other too.
        is_random: Its `value` takes the run's seed and precision after its operands.
        is_reduction: It goes over its operand by blocks, and gives one number at the end.
        reads_table: It reads its first operand at any place, so that must be complete.
        accumulates: It adds to its first operand, in place if it can.
        joint_vjp: For a marker whose value is read only by slices. `joint_vjp(backward_pass, node,
            cotangents)` takes theirs, by their first places, and yields operands with their own.
    """

    name: str
    value: Callable[..., Any]
    vjps: tuple[Vjp | None, ...] | Callable[[int], tuple[Vjp, ...]] = ()
    kind: Kind = Kind.REAL
    runs: Literal["elementwise", "blocks", "whole", "marker", "leaf"] = "elementwise"
    kernel: Callable[[Any], KernelArguments] = lambda detail: KernelArguments()
    refined_kind: Callable[[Kind, tuple[Node, ...], Any], Kind] | None = None
    simplified: Callable[[Do, tuple[Node, ...], int, Any], Node | None] | None = None
    nan: str | Callable[[Any], str] = f"an infinite value gives NaN\n{ADVICE}"
    level: Level = Level.LITERAL
    is_costly: bool = False
    is_multilinear: bool = False
    is_linear: bool = False
    is_random: bool = False
    is_reduction: bool = False
    reads_table: bool = False
    accumulates: bool = False
    joint_vjp: Callable[[Any, Node, dict[int, Node]], Iterable[tuple[Node, Node]]] | None = None

    def vjps_for(self, arity: int) -> tuple[Vjp | None, ...]:
        return self.vjps(arity) if callable(self.vjps) else self.vjps or (None,) * arity


def kind_of(values: Floats) -> Kind:
    if not np.array_equal(values, np.rint(values)):
        return Kind.REAL
    return Kind.BINARY if values.min(initial=0) >= 0 and values.max(initial=0) <= 1 else Kind.WHOLE


def reached(roots: Iterable[Node], inputs_of: Callable[[Node], Iterable[Node]]) -> list[Node]:
    """Return the roots and all that they need, operands first."""
    seen = set(roots)
    waiting = list(seen)
    while waiting:
        fresh = set(inputs_of(waiting.pop())) - seen
        seen |= fresh
        waiting += fresh
    return sorted(seen, key=lambda node: node.serial)


def in_order(roots: Iterable[Node], inputs_of: Callable[[Node], Iterable[Node]]) -> list[Node]:
    """Return what `reached` does, in an order that the graph alone decides."""
    waiting, done = list(roots), dict[Node, None]()
    while waiting:
        if fresh := [node for node in inputs_of(waiting[-1]) if node not in done]:
            waiting += fresh
        else:
            done.setdefault(waiting.pop())
    return list(done)
