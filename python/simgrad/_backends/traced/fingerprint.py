"""What a traced program computes, in a form that two traces or two processes can compare."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simgrad._backends.traced.nodes import Data, Level, Node, in_order
from simgrad._base.arrays import Floats


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """`constants` stand apart from the `structure`, as processors round them differently."""

    structure: str
    constants: Floats

    def matches(self, other: "Fingerprint") -> bool:
        return self.structure == other.structure and bool(
            np.allclose(self.constants, other.constants, 1e-12, 0)
        )


def fingerprint_of(results: Sequence[Node]) -> Fingerprint:
    places = {node: i for i, node in enumerate(in_order(results, _inputs_of))}
    digest, constants = hashlib.sha256(), []
    for node in places:
        if node.level == Level.LITERAL and node.data is not None:
            is_finite = np.isfinite(node.data)
            digest.update(np.flatnonzero(~is_finite).tobytes() + node.data[~is_finite].tobytes())
            # The ramp tells a table from its permutations.
            values = np.where(is_finite, node.data / node.size, 0.0)
            ramp = np.linspace(0.25, 1, node.size)
            constants += [np.maximum(values, 0) @ ramp, np.minimum(values, 0) @ ramp]
            digest.update(b"literal %d" % node.size)
        else:
            operands = [places[operand] for operand in _inputs_of(node)]
            digest.update(
                repr((node.operation.name, node.size, operands, _text(node.detail))).encode()
            )
    digest.update(repr([places[node] for node in results]).encode())
    return Fingerprint(digest.hexdigest(), np.array(constants))


def _inputs_of(node: Node) -> Sequence[Node]:
    """A loop has the nodes of its body in its detail."""
    return (*node.operands, *getattr(node.detail, "inner_nodes", ()))


def _text(detail: object) -> object:
    """A graph or a callback is known only by its kind."""
    if isinstance(detail, Data):
        return hashlib.sha256(np.ascontiguousarray(detail.values).data).hexdigest()
    if isinstance(detail, tuple):
        return list(map(_text, detail))
    if isinstance(detail, int | float | np.number):
        return float(detail)
    return detail if isinstance(detail, str) else type(detail).__name__
