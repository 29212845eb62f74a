"""One agent's sum by group or over its pairs, in a turn, at the cost of its own terms.

Before the loop, the terms are listed agent by agent. The turn then computes only those of its row.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from simgrad._backends.traced.indexing import from_zero
from simgrad._backends.traced.nodes import Level, Node, Operation, Traits, in_order
from simgrad._backends.traced.operations import register
from simgrad._backends.traced.ranges import largest
from simgrad._backends.traced.space.pair_operations import SOURCES, TARGETS
from simgrad._backends.traced.trace import current, do
from simgrad._backends.traced.turns.ir import MAX_UNROLLED
from simgrad._backends.traced.turns.plan import is_by_place
from simgrad._backends.traced.turns.rows import at_each_place
from simgrad._base.arrays import Floats


def _pair_at(values: Floats, places: Floats, count: Floats) -> Any:
    return np.append(values, 0.0)[np.where(places < count, places, -1).astype(int)]


# The values at some places of an array whose length varies, and 0 beyond that length.
register(Operation("pair_at", _pair_at, level=Level.TURN))


def has_rows(sums: Node) -> bool:
    """Return whether it is a long sum whose terms go to the same places in every turn."""
    name, operands = sums.operation.name, sums.operands
    if name not in ("scatter", "scatter_fixed", "scatter_pairs"):
        return False
    if operands[1].level != Level.TURN or operands[1].size <= MAX_UNROLLED:
        return False
    if name == "scatter_pairs":
        return sums.detail == TARGETS and operands[2].level < Level.TURN
    return name == "scatter_fixed" or (operands[2].level < Level.TURN and sums.detail is None)


def sums_of_links(sums: Node, index: Node) -> Node:
    """Return the values at a few places of a sum that `has_rows`."""
    terms_of = _of_pairs(sums) if sums.operands[1].is_varying else _of_groups(sums)

    def total(row: Node) -> Node:
        terms, count = terms_of(row)
        base = _read(do("copy", sums.operands[0], size=sums.size), row)
        # A count that is NaN would end the row at once, and so hide itself.
        return base + do("sum", do("head", terms, count), size=1) + do("greater", count, count)

    return at_each_place(total, index, sums.size)


_TermsOf = Callable[[Node], tuple[Node, Node]]
"""It gives a row's terms, followed by spare ones, and their number."""


def _read(table: Node, places: Node) -> Node:
    found = table if table.size == 1 else do("gather", table, places, size=places.size)
    return do("copy", found, size=places.size)


def _along(longest: int) -> Node:
    """The generated code goes only as far as a row's own length, if it has to loop."""
    return current().literal(np.arange(max(longest, MAX_UNROLLED + 1)))


def _of_groups(sums: Node) -> _TermsOf:
    trace, (_, terms, *index) = current(), sums.operands
    trace.hold_exactly(2 * terms.size)
    groups = index[0] if index else trace.literal(sums.detail.values)
    groups = do("copy", from_zero(groups, sums.size), size=terms.size)
    counts = do("scatter", 0.0, do("copy", 1.0, size=terms.size), groups, size=sums.size)
    counts = do("copy", counts, size=sums.size)
    firsts = do("cumsum", counts, detail=(sums.size, False)) - counts
    order = do("argsort", groups, detail=terms.size)
    along = _along(int(largest(counts)) or terms.size)

    def terms_of(row: Node) -> tuple[Node, Node]:
        places = do("minimum", _read(firsts, row) + along, terms.size - 1)
        return _read(terms, _read(order, places)), _read(counts, row)

    return terms_of


def _of_pairs(sums: Node) -> _TermsOf:
    trace, (_, terms, pairs) = current(), sums.operands
    ones = do("copy", 1.0, size=pairs.size)
    counts = do("scatter_pairs", 0.0, ones, pairs, size=sums.size, detail=TARGETS)
    firsts, length = do("first_pairs", pairs, size=sums.size), do("sum", counts, size=1)
    agents, along = trace.literal(np.arange(sums.size)), _along(sums.size)

    def is_computed(node: Node) -> bool:
        """What has a derivative is computed again from the agents' values, which can take it."""
        is_live = node.level == Level.TURN or node.traits.is_active
        return node.is_varying and is_live and node is not pairs

    def terms_of(row: Node) -> tuple[Node, Node]:
        places = _read(firsts, row) + along

        def stored(node: Node) -> Node:
            traits = Traits(node.traits.kind)
            return trace.do("pair_at", node, places, length, size=along.size, traits=traits)

        def computed(node: Node) -> Node:
            name, (first, *_) = node.operation.name, node.operands
            if name == "gather_pairs" and node.detail == TARGETS:
                return _read(first, row)
            if name == "gather_pairs":
                return _read(first, stored(do("gather_pairs", agents, pairs, detail=SOURCES)))
            if name == "fill_pairs":
                return first
            parts = [found.get(own, own) for own in node.operands]
            if not is_by_place(node):
                return do(name, *parts, size=along.size, detail=node.detail)
            return trace.do(name, *parts, size=along.size, detail=node.detail, traits=node.traits)

        def waiting(node: Node) -> list[Node]:
            parts = node.operands if is_computed(node) else ()
            return [own for own in parts if own.is_varying and own is not pairs]

        found: dict[Node, Node] = {}
        for node in in_order([terms], waiting):
            own = computed(node) if is_computed(node) else stored(node)
            found[node] = do("copy", own, size=along.size)
        return found[terms], _read(counts, row)

    return terms_of
