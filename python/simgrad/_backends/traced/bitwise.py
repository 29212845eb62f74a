"""`&`, `|`, `^` and `~`. On 0 and 1 they are logic, and have its smooth rules."""

from collections.abc import Callable
from typing import cast

from simgrad._backends.common.smoothing import jumping
from simgrad._backends.traced import ranges
from simgrad._backends.traced.array import (
    Array,
    Like,
    elementwise,
    is_binary,
    is_literal,
    is_whole,
    lift,
)
from simgrad._backends.traced.decisions import ARITHMETIC, RULES, truth
from simgrad._backends.traced.nodes import Kind, Level, Node
from simgrad._backends.traced.trace import current, do

Binary = Callable[[Node, Node], Node]

_NOT_LOGIC = (
    "~ meets a number other than 0 and 1\n"
    "Write x == 0 for `not`, or -1 - x to invert the bits of a whole number."
)


def bitwise_and(a: Like, b: Like) -> Array:
    return _bitwise(_common, RULES["logical_and"], a, b)


def bitwise_or(a: Like, b: Like) -> Array:
    return _bitwise(lambda a, b: a + (b - _common(a, b)), RULES["logical_or"], a, b)


def bitwise_xor(a: Like, b: Like) -> Array:
    def bits(a: Node, b: Node) -> Node:
        common = _common(a, b)
        return (a - common) + (b - common)

    return _bitwise(bits, RULES["logical_xor"], a, b)


def invert(x: Like) -> Array:
    """A count and a truth have no type to tell them apart, so only a truth can be inverted."""

    def negation(node: Node) -> Node:
        if is_binary(node):
            return 1.0 - node
        kept = ranges.within(node, 0, 1, _NOT_LOGIC)
        if not is_whole(node) or (current().style == "smooth" and node.traits.is_active):
            return 1.0 - truth(kept)
        return 1.0 - _with_surrogate(kept, truth(node), Kind.BINARY)

    return elementwise(negation, x, is_mask=True)


def _with_surrogate(value: Node, weight: Node, kind: Kind) -> Node:
    """Return `value`, with the gradient of `weight`."""
    return current().do("surrogate", value, weight, traits=weight.traits._replace(kind=kind))


def _common(a: Node, b: Node) -> Node:
    return do("bitwise_and", ranges.unrounded(a), ranges.unrounded(b))


def _bitwise(bits: Binary, logic: Binary, a: Like, b: Like) -> Array:
    def combined(*nodes: Node) -> Node:
        if is_binary(*nodes):
            return logic(*nodes)
        kind = Kind.BINARY if bits is _common and any(map(is_binary, nodes)) else Kind.WHOLE
        trace, weight = current(), logic(*nodes)
        if trace.style != "smooth" or not weight.traits.is_active:
            found = _with_surrogate(bits(*nodes), weight, kind)
            # The logic of x | 6 is always true, which would hide the decisions in x.
            has_constant = any(node.level == Level.LITERAL for node in nodes)
            return cast(Node, jumping(ARITHMETIC, found, *nodes)) if has_constant else found
        # The logic is smoothed. What the higher bits add to it is taken exactly.
        whole = [do("rint", node) for node in nodes]
        rest = ARITHMETIC.stop_gradient(bits(*whole) - logic(*whole))
        return trace.do("add", weight, rest, traits=weight.traits._replace(kind=kind))

    arrays = lift(a), lift(b)
    return elementwise(combined, *arrays, is_mask=all(map(_may_be_mask, arrays)))


def _may_be_mask(array: Array) -> bool:
    """A state's field does not remember that it was one."""
    is_traced = array.ndim > 0 and not is_literal(array)
    return array.is_mask or (is_traced and is_binary(array.node))
