"""Arguments that must lie in a range, as numpy demands of a draw's.

Both sides of a `where` are computed, so a value outside its range cannot stop the run. It becomes
NaN, which is an error with its line if it reaches an output.
"""

import numpy as np

from simgrad._backends.common.distributions import LARGEST, SMALLEST, fault_of
from simgrad._backends.traced.array import Array, Like, elementwise, is_literal, lift
from simgrad._backends.traced.nodes import Kind, Level, Node, reached
from simgrad._backends.traced.trace import current, do
from simgrad._base.mistakes import Mistake, ModelError, error_at


def within(node: Node, low: Node | float, high: float, fault: str) -> Node:
    """`fault` says what is wrong, and on a second line what to do."""
    is_active = node.traits.is_active or (isinstance(low, Node) and low.traits.is_active)
    if current().style == "smooth" and is_active:  # Smoothing itself may overstep.
        return node
    return do("checked", node, low, high, detail=fault)


def checked(value: Like, low: Like, high: float, fault: str) -> Array:
    """A single constant that is out of range is refused at once."""
    limits = np.finfo(current().dtype)
    own = {LARGEST: limits.max, -LARGEST: limits.min, SMALLEST: limits.smallest_subnormal}
    array, least = lift(value), lift(float(own.get(low, low)) if isinstance(low, float) else low)
    most = float(own.get(high, high))
    is_constant = all(is_literal(x) and not x.shape for x in (array, least))
    if is_constant and not float(least) <= float(array) <= most:
        if (blame := array.node.blame) and blame.operation.name == "checked":
            raise Mistake(str(blame.detail).replace("\n", ".\n"))  # An earlier check made the NaN.
        number = float(array)
        raise Mistake(fault_of(number, fault).replace("\n", f": it is {number:.15g}.\n"))
    if is_constant:
        return Array(array.node, ())
    return elementwise(lambda node, bound: within(node, bound, most, fault), array, least)


def positive(value: Like, fault: str) -> Array:
    return checked(value, SMALLEST, LARGEST, fault)


def nan_error(blame: Node, consequence: str, when: str = "") -> ModelError:
    """Return the error for the node that made a NaN."""
    meaning = blame.operation.nan
    cause, fix = (meaning(blame.detail) if callable(meaning) else meaning).split("\n")
    if current().style == "smooth" and "sg.where" in fix:
        fix += " But a smooth run mixes both sides of a where, so keep each finite."
    return error_at(blame.line, f"{cause}{when and ' '}{when}, and {consequence}.\n{fix}")


def faults_in(values: Array) -> Array | None:
    """Return NaN where a value is NaN for an argument that was out of range, and 0 elsewhere.

    A sort or a search would hide that, as it puts NaN last for those who mean to leave an agent
    out. None says that these values come from no check.
    """
    found: dict[Node, Node] = {}
    for node in reached([values.node], _elementwise_operands):
        own = [found.get(operand) for operand in _elementwise_operands(node)]
        source = node.blame if node.level == Level.LITERAL else node
        if source and source.operation.name == "checked":
            found[node] = do("greater", node, node)
        elif node.operation.name == "select" and (own[1] or own[2]):
            weight = do("greater", node.operands[0], 0.0)
            found[node] = do("select", weight, own[1] or 0.0, own[2] or 0.0)
        elif faults := list(dict.fromkeys(filter(None, own))):
            found[node] = sum(faults[1:], faults[0])
    if (fault := found.get(values.node)) is None:
        return None
    # Only NaN is half of the way to both ends, so a value that a test has cleared does not count.
    ends = do("heaviside", values.node, np.inf) * do("heaviside", -np.inf, values.node)
    return Array(do("select", do("greater", ends, 0.0), fault, 0.0), values.shape)


def _elementwise_operands(node: Node) -> tuple[Node, ...]:
    is_followed = node.operation.runs in ("elementwise", "marker")
    return (
        node.operands
        if is_followed and all(o.size in (1, node.size) for o in node.operands)
        else ()
    )


def largest(node: Node) -> float:
    """Return the size of a literal's largest finite value, and 0 for any other node."""
    if node.level != Level.LITERAL or node.data is None:
        return 0.0
    return float(np.abs(node.data).max(where=np.isfinite(node.data), initial=0))


def unrounded(node: Node) -> Node:
    """Return a whole number, checked to have its last digits in the model's precision."""
    if node.traits.kind != Kind.WHOLE:
        return node
    trace = current()
    trace.hold_exactly(largest(node) + 1)
    most = trace.max_whole - 1  # The first number that is rounded becomes `max_whole`.
    fix = 'Set the model\'s dtype to "float64".' if trace.dtype == "float32" else "Keep it smaller."
    fault = f"a whole number over {most:,} has lost its last digits in {trace.dtype}\n{fix}"
    return within(node, -most, most, fault)
