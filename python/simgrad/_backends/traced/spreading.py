"""Finds what the fields will hold in later steps, from the graph of one step.

Tracing the step again tells that too, but of one more step only, and a chain of fields, such as a
timer's slots, would take a trace for each. This may find too little, and never too much.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping

from simgrad._backends.traced.nodes import Kind, Level, Node, Traits, reached
from simgrad._backends.traced.operations import DECIDED

_ACTIVE = Traits(Kind.BINARY, is_active=True)
# The kinds come first, as they tell which nodes will be traced in another way.
_GAINS = (Traits(Kind.WHOLE), Traits(Kind.REAL), _ACTIVE, Traits(Kind.BINARY, is_pathwise=True))


def spread(steps: Mapping[Node, Node]) -> dict[Node, Traits]:
    """Return the fields' later traits. `steps` maps each one's node before a step to that after."""
    users: dict[Node, list[Node]] = defaultdict(list)
    for node in reached(steps.values(), lambda n: n.operands if n.level == Level.STEP else ()):
        vjps = node.operation.vjps_for(len(node.operands))
        for operand, vjp in zip(node.operands, vjps, strict=True):
            if vjp is not None:
                users[operand].append(node)
    for before, after in steps.items():
        users[after].append(before)
    gained: dict[Node, Traits] = {}

    def gaining(gain: Traits) -> Callable[[Node], list[Node]]:
        def followers(node: Node) -> list[Node]:
            if gained.get(node, node.traits).joined(gain).kind > node.relied_kind:
                return []
            passing = (u for u in users[node] if u.operation is not DECIDED or gain == _ACTIVE)
            return [user for user in passing if not _has(user, gain)]

        return followers

    for gain in _GAINS:
        roots = [old for old, new in steps.items() if _has(new, gain) and not _has(old, gain)]
        for node in reached(roots, gaining(gain)):
            gained[node] = gained.get(node, node.traits).joined(gain)
    return {before: gained.get(before, before.traits) for before in steps}


def _has(node: Node, gain: Traits) -> bool:
    return node.traits.joined(gain) == node.traits
