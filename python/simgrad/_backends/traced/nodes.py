"""The graph of a traced model. A node is a flat array; one of size 1 stands for any size."""

import enum
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from simgrad._base.arrays import Floats
from simgrad._base.mistakes import Line


class Level(enum.IntEnum):
    """How often a node changes: never, with each run, or with each step."""

    LITERAL = 0
    FIXED = 1
    STEP = 2


class Kind(enum.IntEnum):
    """What a node can hold in the exact model."""

    BINARY = 0
    WHOLE = 1
    REAL = 2


class Traits(NamedTuple):
    """A `soft` node depends on a parameter. A `fluid` one does so by a path with no decision."""

    kind: Kind
    soft: bool = False
    fluid: bool = False

    def joined(self, other: "Traits") -> "Traits":
        return Traits(
            max(self.kind, other.kind), self.soft or other.soft, self.fluid or other.fluid
        )


class Data:
    """An array that is equal to another with the same values, so that nodes can be shared."""

    def __init__(self, values: NDArray[Any]) -> None:
        self.values = values
        self._hash = hash((values.size, values[:: 1 + values.size // 64].tobytes()))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Data) and np.array_equal(
            self.values.view(np.uint8), other.values.view(np.uint8)
        )


@dataclass(eq=False, slots=True, repr=False)
class Node:
    """`serial` grows from operands to results. `data` is known for literals, and in eager runs.

    `blame` is the node that first made the NaN which this one holds. `relied_kind` is the widest
    kind for which all that was built from it is right.
    """

    operation: str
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

    def is_number(self, number: float) -> bool:
        is_single = self.level == Level.LITERAL and self.size == 1
        return is_single and self.data is not None and self.data[0] == number


def kind_of(values: Floats) -> Kind:
    if not np.array_equal(values, np.rint(values)):
        return Kind.REAL
    return Kind.BINARY if values.min(initial=0) >= 0 and values.max(initial=0) <= 1 else Kind.WHOLE


def reached(roots: Iterable[Node], inputs_of: Callable[[Node], Iterable[Node]]) -> list[Node]:
    """The roots and all that they need, operands first."""
    seen = set(roots)
    waiting = list(seen)
    while waiting:
        fresh = set(inputs_of(waiting.pop())) - seen
        seen |= fresh
        waiting += fresh
    return sorted(seen, key=lambda node: node.serial)
