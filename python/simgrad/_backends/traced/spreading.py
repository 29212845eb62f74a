"""Finds what the fields will hold in later steps, from the graph of one step.

Tracing the step again tells that too, but of one more step only, and a chain of fields, such as a
timer's slots, would take a trace for each. This may find too little, and never too much.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping

from simgrad._backends.traced.nodes import Kind, Level, Node, Traits, reached
from simgrad._backends.traced.operations import adjoints_of

_SOFT = Traits(Kind.BINARY, soft=True)
# The kinds come first, as they tell which nodes will be traced in another way.
_GAINS = (Traits(Kind.WHOLE), Traits(Kind.REAL), _SOFT, Traits(Kind.BINARY, fluid=True))


def spread(steps: Mapping[Node, Node]) -> dict[Node, Traits]:
    """`steps` has each field's node before the step, and after it. Gives the former's traits."""
    users: dict[Node, list[Node]] = defaultdict(list)
    for node in reached(steps.values(), lambda n: n.operands if n.level == Level.STEP else ()):
        adjoints = adjoints_of(node.operation, len(node.operands)) if node.operands else ()
        for operand, adjoint in zip(node.operands, adjoints, strict=True):
            if adjoint is not None:
                users[operand].append(node)
    for before, after in steps.items():
        users[after].append(before)
    gained: dict[Node, Traits] = {}

    def gaining(gain: Traits) -> Callable[[Node], list[Node]]:
        def followers(node: Node) -> list[Node]:
            if gained.get(node, node.traits).joined(gain).kind > node.relied_kind:
                return []
            passing = (u for u in users[node] if u.operation != "decided" or gain == _SOFT)
            return [user for user in passing if not _has(user, gain)]

        return followers

    for gain in _GAINS:
        roots = [old for old, new in steps.items() if _has(new, gain) and not _has(old, gain)]
        for node in reached(roots, gaining(gain)):
            gained[node] = gained.get(node, node.traits).joined(gain)
    return {before: gained.get(before, before.traits) for before in steps}


def _has(node: Node, gain: Traits) -> bool:
    return node.traits.joined(gain) == node.traits
