"""The smoothing rules on the nodes of the trace that is being built."""

import functools
from collections.abc import Callable
from typing import Any

from simgrad._backends.common import smoothing
from simgrad._backends.common.arithmetic import Kind, ModeName, Role
from simgrad._backends.traced import ranges
from simgrad._backends.traced.array import is_binary, is_whole
from simgrad._backends.traced.nodes import Level, Node, Traits
from simgrad._backends.traced.trace import current, do, length_of

# The slope of a comparison under the default gradient, in units of its mean distance.
_GUESSED_SLOPE = 4.0
# An agent may read a few of many comparisons, and a mean of all would cost it too much.
_MAX_IN_TURN = 64


class NodeArithmetic:
    """The `Arithmetic` of traced models. Its primitives are the table of operations."""

    is_binary, is_whole = staticmethod(is_binary), staticmethod(is_whole)

    def __getattr__(self, name: str) -> Callable[..., Node]:
        return functools.partial(do, name)

    @property
    def mode_name(self) -> ModeName:
        return current().style

    @property
    def slope(self) -> Node:
        return current().slope

    @property
    def threshold(self) -> Node | None:
        return None if (threshold := current().threshold).is_number(0) else threshold

    def is_uniform(self, x: Node) -> bool:
        return x.operation.is_random

    def depends_on_parameters(self, *numbers: Node) -> bool:
        return any(node.traits.is_active for node in numbers)

    def steepness(self, scale: Node | None, difference: Node, *sides: Node) -> Node:
        """A guess takes its slope from the values' size. The exact mode's own is a factor."""
        if self.mode_name != "exact":
            return self.slope if scale is None else self.slope / scale
        if scale is None:
            is_long_in_turn = difference.level == Level.TURN and difference.size > _MAX_IN_TURN
            if difference.size == 1 or is_long_in_turn:
                size = (self.absolute(sides[0]) + self.absolute(sides[1])) * 0.25
            else:
                total = do("sum", self.finite(self.absolute(difference)), size=1)
                size = total / self.maximum(length_of(difference), 1.0)
            scale = self.stop_gradient(self.maximum(size, 2.0 if is_whole(*sides) else 1e-30))
        return _GUESSED_SLOPE * self.slope / scale

    def decided(
        self,
        hard: Node,
        inputs: tuple[Node, ...],
        smooth: Callable[[], Node],
        backward: Callable[[], Node] | None = None,
        role: Role = "choice",
        kind: Kind = Kind.REAL,
    ) -> Node:
        """A lookup has a pathwise derivative too, by its table."""
        trace, is_active = current(), self.depends_on_parameters(*inputs)
        is_pathwise = role == "lookup" and hard.traits.is_pathwise
        traits = Traits(min(kind, hard.traits.kind), is_active, is_pathwise)
        if is_active and trace.style == "smooth":
            hard = stand_in = smooth()
        elif trace.is_eager or not (is_active or role == "mean"):
            stand_in = hard
        else:
            stand_in = (backward or smooth)()
        return trace.do("decided", hard, stand_in, size=hard.size, detail=role, traits=traits)

    def surrogate(self, value: Node, derivative: Node, like: Node) -> Node:
        return current().do("surrogate", value, derivative, traits=like.traits)

    def stop_gradient(self, x: Node, kind: Kind = Kind.REAL) -> Node:
        return current().do("stop_gradient", x, traits=Traits(min(kind, x.traits.kind)))

    def second_uniform(self, u: Node) -> Node:
        return do(u.operation.name, *u.operands, size=u.size, detail=f"{u.detail[:-1]}1")

    def floor_divide(self, a: Node, b: Node) -> Node:
        return do("floor_divide", ranges.unrounded(a) if is_whole(a, b) else a, b)

    def remainder(self, a: Node, b: Node) -> Node:
        return do("remainder", ranges.unrounded(a) if is_whole(a, b) else a, b)


ARITHMETIC = NodeArithmetic()
RULES: dict[str, Callable[..., Node]] = {
    name: functools.partial(rule, ARITHMETIC) for name, rule in smoothing.RULES.items()
}
truth: Callable[[Any], Node] = functools.partial(smoothing.truth, ARITHMETIC)
