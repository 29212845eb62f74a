"""Comparisons, logic, extremes and rounding, in each mode. These work on nodes.

A decision that no parameter can change is taken exactly in every mode.
"""

from collections.abc import Callable
from typing import Literal

from simgrad._backends.traced import ranges
from simgrad._backends.traced.array import is_binary, is_whole
from simgrad._backends.traced.nodes import Node, Traits
from simgrad._backends.traced.trace import current, do

Role = Literal["choice", "draw", "mean", "lookup"]

# The slope of a comparison under the default gradient, in units of its mean distance.
_GUESSED_SLOPE = 4.0


def decided(
    hard: Node,
    inputs: tuple[Node, ...],
    smooth: Callable[[], Node],
    backward: Callable[[], Node] | None = None,
    role: Role = "choice",
) -> Node:
    """`hard` or `smooth`, as the mode has it. Going back from `hard`, `backward` stands in for it.

    `role` tells a draw from a choice, and whether `backward` is the draw's mean. A lookup
    has a pathwise derivative too, by its table.
    """
    trace = current()
    is_soft = any(node.traits.soft for node in inputs)
    traits = Traits(hard.traits.kind, is_soft, role == "lookup" and hard.traits.fluid)
    if is_soft and trace.style == "smooth":
        hard = stand_in = smooth()
    elif trace.is_eager or not (is_soft or role == "mean"):
        stand_in = hard
    else:
        stand_in = (backward or smooth)()
    return trace.do("decided", hard, stand_in, size=hard.size, detail=role, traits=traits)


def frozen(node: Node) -> Node:
    """The same values, with no derivative."""
    return current().do("frozen", node, traits=Traits(node.traits.kind))


def complement(weight: Node) -> Node:
    return do("subtract", 1.0, weight)


def absolute(node: Node) -> Node:
    return do("absolute", node)


def rounded_off(weight: Node) -> Node:
    """A weight within the threshold of 0 or 1 becomes just that."""
    threshold = current().threshold
    if threshold.is_number(0):
        return weight
    weight = do("blend", do("greater", threshold, weight), 0.0, weight)
    return do("blend", do("greater", threshold, complement(weight)), 1.0, weight)


def greater(a: Node, b: Node, scale: Node | None = None) -> Node:
    trace = current()

    def weight() -> Node:
        # Whole numbers are compared half way between, or a tie would weigh a half.
        lead = do("subtract", do("subtract", a, b), 0.5 * is_whole(a, b))
        slope, size = trace.slope, scale or trace.literal(1.0)
        if trace.style == "exact":
            slope, size = trace.literal(_GUESSED_SLOPE), scale or _usual_size(lead, a, b)
        return rounded_off(do("logistic", do("multiply", lead, do("divide", slope, size))))

    return decided(do("greater", a, b), (a, b), weight)


def _usual_size(lead: Node, a: Node, b: Node) -> Node:
    if lead.size == 1:
        size = do("multiply", do("add", absolute(a), absolute(b)), 0.25)
    else:
        size = do("divide", do("sum", do("finite", absolute(lead)), size=1), lead.size)
    return frozen(do("maximum", size, 2.0 if is_whole(a, b) else 1e-30))


def equal(a: Node, b: Node) -> Node:
    """Between two whole numbers the weight is linear, so a mix of two stages keeps its shares."""

    def weight() -> Node:
        apart = do("subtract", a, b)
        below = do("floor", apart)
        rising, falling = (_is(below, side) for side in (-1.0, 0.0))
        slope = do("subtract", rising, falling)
        return do("add", do("add", rising, falling), do("multiply", slope, apart))

    if is_binary(a, b):
        return do("blend", a, b, complement(b))
    if not is_whole(a, b):  # Nothing is near to being equal.
        return _is(a, b)
    return decided(_is(a, b), (a, b), weight)


def _is(a: Node, b: Node | float) -> Node:
    return do("multiply", complement(do("greater", a, b)), complement(do("greater", b, a)))


def truth(node: Node) -> Node:
    """As in numpy, all but 0 is true. Whole numbers from 0 to 1 are weights already."""
    if is_binary(node):
        return node
    hard = complement(_is(node, 0.0))
    if not is_whole(node):
        return hard
    return decided(
        hard, (node,), lambda: do("chance", do("blend", _sign(node), _minus(node), node))
    )


def _sign(node: Node) -> Node:
    return do("greater", -0.5, node)


def _minus(node: Node) -> Node:
    return do("negative", node)


def both(a: Node, b: Node) -> Node:
    return do("multiply", truth(a), truth(b))


def either(a: Node, b: Node) -> Node:
    return do("blend", truth(a), 1.0, truth(b))


def one_of(a: Node, b: Node) -> Node:
    return complement(equal(truth(a), truth(b)))


def where(condition: Node, a: Node, b: Node) -> Node:
    return do("blend", truth(condition), a, b)


def maximum(a: Node, b: Node, scale: Node | None = None) -> Node:
    """Smoothed, it is log(exp(k a) + exp(k b)) / k. Of two weights it is their `either`."""
    if is_binary(a, b):
        return either(a, b)
    return _softened("maximum", "add", a, b, scale)


def minimum(a: Node, b: Node, scale: Node | None = None) -> Node:
    if is_binary(a, b):
        return both(a, b)
    return _softened("minimum", "subtract", a, b, scale)


def _softened(extreme: str, beyond: str, a: Node, b: Node, scale: Node | None) -> Node:
    trace, hard = current(), do(extreme, a, b)
    if trace.style != "smooth" or not hard.traits.soft:
        return hard
    slope = do("divide", trace.slope, scale or 1.0)
    tail = do("exp", do("multiply", absolute(do("subtract", a, b)), _minus(slope)))
    return trace.do(beyond, hard, do("divide", do("log1p", tail), slope), traits=hard.traits)


def floor(node: Node) -> Node:
    """Smoothed, each step is a logistic. Going back from an exact one, the slope is 1."""
    if is_whole(node):
        return node
    return decided(do("floor", node), (node,), lambda: _stairs(node), lambda: node)


def _stairs(node: Node) -> Node:
    nearest = do("rint", node)
    rise = do("logistic", do("multiply", do("subtract", node, nearest), current().slope))
    return do("add", do("subtract", nearest, 1.0), rounded_off(rise))


def rint(node: Node) -> Node:
    if is_whole(node):
        return node
    return decided(do("rint", node), (node,), lambda: floor(do("add", node, 0.5)), lambda: node)


def ceil(node: Node) -> Node:
    return _minus(floor(_minus(node)))


def trunc(node: Node) -> Node:
    return node if is_whole(node) else do("blend", do("greater", 0, node), ceil(node), floor(node))


def floor_divide(a: Node, b: Node) -> Node:
    hard = do("floor_divide", ranges.unrounded(a) if is_whole(a, b) else a, b)
    return decided(hard, (a, b), lambda: _stairs(_quotient(a, b)), lambda: _quotient(a, b))


def remainder(a: Node, b: Node) -> Node:
    """It wraps exactly in every mode, as a position on a ring does."""
    if not is_whole(a, b):
        return do("remainder", a, b)
    if current().style == "smooth" and (a.traits.soft or b.traits.soft):
        return do("subtract", a, do("multiply", do("floor", _quotient(a, b)), b))
    return do("remainder", ranges.unrounded(a), b)


def _quotient(a: Node, b: Node) -> Node:
    """Smoothed whole numbers have fractions, so their steps lie half way between."""
    half = do("subtract", do("greater", b, 0.0), 0.5) if is_whole(a, b) else 0.0
    return do("divide", do("add", a, half), b)
