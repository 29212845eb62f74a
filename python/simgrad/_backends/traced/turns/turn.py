"""What differs while the nodes of one agent's turn are built: its draws, and what is rewritten.

The body is written on whole arrays, but a turn must not cost as much as those are long. So an
index moves inwards until it meets an array that is stored, and a choice between two versions of an
array becomes a choice between the few values in which they differ.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from simgrad._backends.traced.elementwise import Operands
from simgrad._backends.traced.indexing import from_zero
from simgrad._backends.traced.nodes import Level, Node, Operation, in_order
from simgrad._backends.traced.operations import OPERATIONS, register
from simgrad._backends.traced.trace import Trace, current, do
from simgrad._backends.traced.turns.ir import MAX_UNROLLED
from simgrad._backends.traced.turns.links import has_rows, sums_of_links
from simgrad._backends.traced.turns.plan import is_by_place, needed_in_turn
from simgrad._backends.traced.turns.rows import sums_of_rows
from simgrad._base.mistakes import Mistake

UPDATES = ("put", "scatter", "scatter_fixed")
"""The operations that change their first operand at some places."""
_MAX_PARTS = 4

register(
    # The smoothing rules know a uniform number by its operation.
    Operation("own_uniform", lambda node, row, *_: row, runs="marker", is_random=True),
    Operation("index_if", lambda weight, i: np.where((weight == 0) & np.isnan(i), 0.0, i)),
)


class Turn:
    """`drawn` has all agents' uniform numbers. The turns of an eager loop share it."""

    def __init__(
        self, trace: Trace, agent: Node, count: int, drawn: dict[object, Node] | None = None
    ) -> None:
        self._trace, self._agent, self._count = trace, agent, count
        self._drawn = {} if drawn is None else drawn
        self._gathered: dict[object, Node] = {}
        self._is_in_row = False

    @contextlib.contextmanager
    def taken(self) -> Iterator[None]:
        self._trace.turn = self
        try:
            yield
        finally:
            self._trace.turn = None

    def rewritten(self, name: str, operands: Operands, size: int, detail: Any) -> Node | None:
        """Return a node that stands in for the operation, or None."""
        if name in ("uniform", "own_uniform"):
            return self._own_uniform(operands[-1], size, detail)
        if OPERATIONS[name].is_random:
            raise Mistake(
                "this cannot be drawn in an agent's turn.\nDraw it before the loop, for all agents."
            )
        if name == "select" and operands[0].size == 1 < size:
            return _merged(*operands)
        if self._agent.data is not None:  # An eager turn computes whole arrays in any case.
            return None
        if name == "add" and size > 1:
            return _added(*operands) or _added(*operands[::-1])
        # A fixed index that names all places only lays an array out anew.
        is_layout = name == "gather_fixed" and size >= operands[0].size
        is_lookup = name in ("gather", "gather_fixed") and not is_layout
        if is_lookup and self._is_worth_entering(operands[0], size):
            table, *index = operands
            if not index:
                index, detail = [self._table(detail.values)], None
            return self._entered(table, index[0], detail)
        return None

    def _is_worth_entering(self, table: Node, size: int) -> bool:
        """Return whether `size` values of the table are better computed alone."""
        name = table.operation.name
        if table.level != Level.TURN:
            return False
        if has_rows(table):
            return name == "scatter_pairs" or (size <= MAX_UNROLLED and table.size > size)
        # A row has room for all links, but only its own are computed.
        size_read = 1 if self._is_in_row else size
        is_short = table.size <= max(size_read, MAX_UNROLLED)
        if name == "sparse_product":
            return size <= MAX_UNROLLED < table.size
        if is_short and not _holds_pairs(table):
            return False
        if name == "concatenate":
            parts = len(table.operands)
            return (parts <= _MAX_PARTS and size_read * parts < table.size) or _holds_pairs(table)
        if name in ("gather", "gather_fixed"):
            return name == "gather_fixed" or table.detail is None
        return is_by_place(table) and any(own.size > 1 for own in table.operands)

    def _entered(self, table: Node, index: Node, detail: Any) -> Node:
        """The operands come first, as a recursion along a long chain would exhaust the stack."""

        def waiting(node: Node) -> list[Node]:
            parts = node.operands if is_by_place(node) else ()
            fresh = (own for own in parts if (own, index, detail) not in self._gathered)
            return [own for own in fresh if self._is_worth_entering(own, index.size)]

        for node in in_order([table], waiting):
            if (node, index, detail) not in self._gathered:
                self._gathered[node, index, detail] = self._gathered_within(node, index, detail)
        return self._gathered[table, index, detail]

    def _table(self, values: Any) -> Node:
        self._trace.hold_exactly(values.max())
        return do("copy", self._trace.literal(values), size=values.size)

    def _own_uniform(self, t: Node, size: int, stream: str) -> Node:
        """The vector kernels draw a row for each agent before the loop."""
        trace, key = self._trace, (t, size, stream)
        trace.hold_exactly(self._count * size)
        if key not in self._drawn:
            trace.turn = None
            self._drawn[key] = do("uniform", t, size=self._count * size, detail=stream)
            trace.turn = self
        places = self._agent * size + trace.literal(np.arange(size))
        row = do("gather", self._drawn[key], places, size=size)
        return trace.do("own_uniform", row, t, size=size, detail=stream, traits=row.traits)

    def _gathered_within(self, table: Node, index: Node, detail: Any) -> Node:
        def gathered(node: Node, places: Node = index) -> Node:
            return do("gather", node, do("copy", places, size=size), size=size, detail=detail)

        name, size = table.operation.name, index.size
        if name == "sparse_product":
            return sums_of_rows(table, index)
        if detail is not None and (has_rows(table) or name == "concatenate"):
            # An adjoint's gather gives 0 at an index that is NaN, which the parts would not.
            return self._trace.do(
                "gather", table, index, size=size, detail=detail, traits=table.traits
            )
        if has_rows(table):
            was_in_row, self._is_in_row = self._is_in_row, True
            found = sums_of_links(table, index)
            self._is_in_row = was_in_row
            return found
        if name == "concatenate":
            self._trace.hold_exactly(table.size)
            places, first = from_zero(index, table.size), 0
            for part in table.operands:
                inside = do("minimum", do("maximum", places - first, 0.0), part.size - 1)
                own = gathered(part, inside)
                found = do("select", do("greater", first, places), found, own) if first else own
                first += part.size
            return found
        if name == "gather_fixed":
            return gathered(table.operands[0], gathered(self._table(table.detail.values)))
        if name == "gather":
            return gathered(table.operands[0], gathered(table.operands[1]))
        parts = (own if own.size == 1 else gathered(own) for own in table.operands)
        node = self._trace.do(name, *parts, size=size, detail=table.detail, traits=table.traits)
        return do("copy", node, size=size)


def _holds_pairs(node: Node) -> bool:
    """Return whether values for pairs lead to it. A turn cannot compute all of those."""
    has_any = bool(current().lists_of_pairs)
    return has_any and any(own.is_varying for own in needed_in_turn([node]))


def _is_update(node: Node) -> bool:
    return node.level == Level.TURN and node.operation.name in UPDATES


def _root(node: Node) -> Node:
    while _is_update(node):
        node = node.operands[0]
    return node


def _merged(weight: Node, a: Node, b: Node) -> Node | None:
    """Return `select(weight, a, b)` as an update, if both are updates of one array."""
    if a is b and _is_update(a):
        return a
    if not (_is_update(a) or _is_update(b)) or _root(a) is not _root(b) or a.size != b.size:
        return None
    # Undoing the later update first, the two meet in the last version that they share.
    is_first = not _is_update(b) or (_is_update(a) and _depth(a) >= _depth(b))
    update, other = (a, b) if is_first else (b, a)
    if update.operation.name == "scatter_fixed":
        return None
    base, values, index = update.operands

    def select(own: Node, others: Node | float) -> Node:
        if own is others:
            return own
        return do("select", weight, *((own, others) if is_first else (others, own)))

    # The side that is not taken may hold NaN, also as an index.
    if index.level == Level.TURN:
        index = do("index_if", weight if is_first else 1.0 - weight, index)
    is_put = update.operation.name == "put"
    kept = do("gather", other, index, size=values.size) if is_put else 0.0
    chosen = do("copy", select(values, kept), size=values.size)
    return do(update.operation.name, select(base, other), chosen, index, size=update.size)


def _depth(node: Node) -> int:
    depth = 0
    while _is_update(node):
        node, depth = node.operands[0], depth + 1
    return depth


def _added(array: Node, update: Node) -> Node | None:
    """Return the sum as an update of `array`, if `update` is one of zeros."""
    if not _is_update(update) or not _root(update).is_number(0) or array.size != update.size:
        return None
    base, values, *index = update.operands
    if update.operation.name == "put":
        values = do("gather", array, *index, size=values.size, detail=(0,)) + values
    name = update.operation.name
    return do(name, array + base, values, *index, size=update.size, detail=update.detail)
