"""Arguments that must lie in a range, as numpy demands of a draw's.

Both sides of a `where` are computed, so a value outside its range cannot stop the run. It becomes
NaN, which is an error with its line if it reaches an output.
"""

import numpy as np

from simgrad._backends.traced.array import Array, Like, elementwise, is_literal, lift
from simgrad._backends.traced.nodes import Kind, Level, Node
from simgrad._backends.traced.trace import current, do
from simgrad._base.mistakes import Mistake

GUARD = "Keep it in range with np.clip, or leave those cases out with sg.where."


def within(node: Node, low: float, high: float, fault: str) -> Node:
    """`fault` says what is wrong, and on a second line what to do."""
    if current().style == "smooth" and node.traits.soft:  # Smoothing itself may overstep.
        return node
    return do("checked", node, low, high, detail=fault)


def checked(value: Like, low: float, high: float, fault: str) -> Array:
    """A single constant that is out of range is refused at once."""
    array = lift(value)
    if is_literal(array) and not array.shape and not low <= float(array) <= high:
        raise Mistake(fault.replace("\n", f": it is {float(array):.15g}.\n"))
    return elementwise(lambda node: within(node, low, high, fault), array)


def positive(value: Like, fault: str) -> Array:
    limits = np.finfo(current().dtype)
    return checked(value, float(limits.smallest_subnormal), float(limits.max), fault)


def largest(node: Node) -> float:
    """The size of a literal's largest finite value. For any other node, 0."""
    if node.level != Level.LITERAL or node.data is None:
        return 0.0
    return float(np.abs(node.data).max(where=np.isfinite(node.data), initial=0))


def unrounded(node: Node) -> Node:
    """For an operation that needs a whole number's last digits."""
    if node.traits.kind != Kind.WHOLE:
        return node
    trace = current()
    trace.hold_exactly(largest(node) + 1)
    most = trace.max_whole - 1  # The first number that is rounded becomes `max_whole`.
    fix = 'Set the model\'s dtype to "float64".' if trace.dtype == "float32" else "Keep it smaller."
    fault = f"a whole number over {most:,} has lost its last digits in {trace.dtype}\n{fix}"
    return within(node, -most, most, fault)
