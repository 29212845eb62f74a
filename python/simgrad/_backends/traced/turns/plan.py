"""What a loop over agents computes, as the code generator needs it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from simgrad._backends.traced.nodes import Kind, Level, Node, in_order
from simgrad._backends.traced.turns.ir import MAX_UNROLLED


def origin(node: Node) -> Node:
    """Return the node that computes this one's values. It may have one value for all."""
    while node.operation.runs == "marker" or node.operation.name == "copy":
        node = node.operands[0]
    return node


def is_by_place(node: Node) -> bool:
    """Return whether each of its values comes from the operands' values at the same place."""
    is_other = node.operation.name in ("chosen", "head", "pair_at")
    return node.operation.runs in ("elementwise", "marker") and not is_other


def inputs_of(node: Node) -> list[Node]:
    return list(map(origin, node.operands)) if node.level == Level.TURN else []


def needed_in_turn(results: Iterable[Node]) -> list[Node]:
    """Return the nodes of a turn, and those from outside that it reads, operands first."""
    return in_order(map(origin, results), inputs_of)


def is_inlined(node: Node) -> bool:
    return node.level == Level.LITERAL and node.size <= MAX_UNROLLED


class Sweep(NamedTuple):
    """The arrays that go from turn to turn: at the start, before a turn, and after it."""

    first: tuple[Node, ...]
    before: tuple[Node, ...]
    after: tuple[Node, ...]


@dataclass(frozen=True)
class Plan:
    """A loop. Its result is the arrays of its last sweep, one after another.

    Attributes:
        order: The agents' numbers in the order of their turns. None stands for 0, 1, 2 and so on.
        among: An agent whose value here is 0 has no turn.
        is_smooth: Smoothing may have given whole numbers a fraction.
        backward: A second sweep goes through the turns in reverse. In each of them, the first
            sweep's arrays are again what they were before that turn.
    """

    count: int
    dtype: np.dtype
    agent: Node
    order: Node | None
    among: Node | None
    forward: Sweep
    is_smooth: bool
    backward: Sweep | None = None

    @property
    def results(self) -> tuple[Node, ...]:
        return (self.backward or self.forward).before

    def is_whole(self, node: Node) -> bool:
        return not self.is_smooth and node.traits.kind <= Kind.WHOLE

    @cached_property
    def _roots(self) -> list[Node | None]:
        sweeps = [self.forward, *([self.backward] if self.backward else [])]
        arrays = [node for sweep in sweeps for nodes in sweep for node in nodes]
        return [self.agent, self.order, self.among, *arrays]

    @cached_property
    def nodes(self) -> list[Node]:
        return needed_in_turn(filter(None, self._roots))

    @cached_property
    def numbers(self) -> dict[Node, int]:
        return {node: number for number, node in enumerate(self.nodes)}

    @cached_property
    def operands(self) -> list[Node]:
        return [node for node in self.nodes if node.level < Level.TURN]

    @cached_property
    def structure(self) -> tuple[object, ...]:
        """It is equal for plans that have the same code, also in different traces."""

        def name(node: Node) -> tuple[int, int]:
            return self.numbers[origin(node)], node.size

        def described(node: Node) -> object:
            if is_inlined(node):
                return node.detail
            if node.level < Level.TURN or not node.operands:
                return node.level == Level.TURN, node.size
            own = node.operation.name, node.size, node.detail, self.is_whole(node)
            return own, *map(name, node.operands)

        roots = tuple(node and name(node) for node in self._roots)
        layout = self.count, self.dtype, len(self.forward.first), roots
        return layout, *map(described, self.nodes)
