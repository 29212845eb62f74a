"""Reverse accumulation on the graph: it builds the nodes that compute the bars.

There are three rules for a decision. "pathwise" passes nothing through it. "through" passes its bar
to what stands in for it. "expected" does too, and also puts each draw's mean in place of its
outcome, and damps what flows back between neighbours and through comparisons.
See docs/gradients.md.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Literal

from simgrad._backends.traced.nodes import Kind, Level, Node, Traits, reached
from simgrad._backends.traced.operations import OPERATIONS, adjoints_of
from simgrad._backends.traced.trace import current, do
from simgrad._base.mistakes import Line

Rule = Literal["pathwise", "through", "expected"]

_LINEAR_IN_EACH = ("add", "subtract", "negative", "copy", "multiply", "blend")


class Puller:
    """It notes what its bars meet: a decision, a draw, a sum over neighbours, a fluid field."""

    def __init__(self, rule: Rule, damping: Node) -> None:
        self.meets_decision = False
        self.meets_coupling = False
        self.meets_fluid_state = False
        self.draw_line: Line | None = None
        self._rule = rule
        self._damping = damping
        self._means: dict[Node, tuple[Node, frozenset[Node]]] = {}

    def pull(
        self, seeds: Iterable[tuple[Node, Node]], level: Level, sums: dict[Node, Node] | None = None
    ) -> dict[Node, Node]:
        """The bars of the inputs, and of the nodes below `level`. They are added to `sums`."""
        bars = dict(sums or {})
        for node, bar in seeds:
            if self._reaches(node):
                _add(bars, node, bar)
        is_end = partial(_is_end, level=level)
        order = reached(bars, lambda node: () if is_end(node) else node.operands)
        if self._rule == "expected":
            for node in order:
                self._note_mean(node, is_end(node))
        for node in reversed(order):
            if node in bars and not is_end(node):
                self._pass_on(node, bars.pop(node), bars)
        self.meets_fluid_state |= any(
            node.traits.fluid and node.operation == "input" and node.detail[0] == "state"
            for node in bars
        )
        return bars

    def ends(self, first: Iterable[Node], after: Mapping[Node, Node]) -> list[Node]:
        """Where bars come to lie over any number of steps, if they begin at `first`.

        `after` has each field's node after the step. One walk does for a whole chain of fields.
        """
        any_bar = current().input("any bar", 1, Level.STEP, Traits(Kind.REAL))

        def earlier(node: Node) -> Iterable[Node]:
            if node in after:
                return filter(self._reaches, [after[node]])
            bars: dict[Node, Node] = {}
            if not _is_end(node, Level.STEP):
                self._pass_on(node, any_bar, bars)
            return bars

        return [node for node in reached(first, earlier) if _is_end(node, Level.STEP)]

    def _reaches(self, node: Node) -> bool:
        return node.traits.fluid if self._rule == "pathwise" else node.traits.soft

    def _pass_on(self, node: Node, bar: Node, bars: dict[Node, Node]) -> None:
        if node.operation == "decided":
            self.meets_decision = True
            if node.detail in ("draw", "mean"):
                self.draw_line = node.line
            if self._rule == "pathwise":
                if node.detail == "lookup":
                    _add(bars, node.operands[0], bar)
                return
        is_choice = node.operation == "decided" and node.detail == "choice"
        if (node.operation == "coupled" or is_choice) and node.level == Level.STEP:
            self.meets_coupling = True
            bar = do("weigh", bar, self._damping) if self._rule == "expected" else bar
        adjoints = adjoints_of(node.operation, len(node.operands))
        for operand, adjoint in zip(node.operands, adjoints, strict=True):
            if adjoint is not None and self._reaches(operand):
                share = adjoint(do, self._as_seen_by(operand, node), bar)
                if operand.size == 1 and _is_broadcast(operand, node):
                    share = (
                        do("sum", share, size=1)
                        if share.size > 1
                        else do("multiply", share, node.size)
                    )
                _add(bars, operand, share)

    def _note_mean(self, node: Node, is_end: bool) -> None:
        """A node's mean over this step's draws, as far as that is simple, and those draws."""
        if node in self._means or is_end:
            return
        if node.operation == "decided" and node.detail == "mean":
            self._means[node] = node.operands[1], frozenset([node])
            return
        means, draws = zip(*map(self._mean, node.operands), strict=True)
        found, mean = frozenset().union(*draws), node
        is_sum = node.operation in ("add", "subtract")
        if node.operation == "surrogate" and found:
            mean = means[1]
        elif found and node.operation in _LINEAR_IN_EACH and (is_sum or _are_apart(draws)):
            mean = do(node.operation, *means)
        self._means[node] = mean, found

    def _mean(self, node: Node) -> tuple[Node, frozenset[Node]]:
        return self._means.get(node, (node, frozenset()))

    def _as_seen_by(self, operand: Node, node: Node) -> Node:
        """A derivative along a path with no decision is right as it is, and is left so."""
        if node.operation not in ("multiply", "blend") or operand.traits.fluid:
            return node
        means, draws = zip(*map(self._mean, node.operands), strict=True)
        return dataclasses.replace(node, operands=means) if _are_apart(draws) else node


def _is_end(node: Node, level: Level) -> bool:
    return node.level < level or node.operation in ("input", "parameter")


def _are_apart(draws: tuple[frozenset[Node], ...]) -> bool:
    return sum(map(len, draws)) == len(frozenset().union(*draws))


def _is_broadcast(operand: Node, node: Node) -> bool:
    is_elementwise = (
        OPERATIONS[node.operation].runs in ("map", "never") or node.operation == "gamma"
    )
    return is_elementwise and node.size > 1


def _add(bars: dict[Node, Node], node: Node, share: Node) -> None:
    if share.is_number(0) or not node.traits.soft:
        return
    if node in bars and share.operation.startswith("scatter") and share.operands[0].is_number(0):
        # Added in place, a few terms cost little however long the array is.
        terms = share.operands[1:]
        bars[node] = do(share.operation, bars[node], *terms, size=share.size, detail=share.detail)
    else:
        bars[node] = do("add", bars[node], share) if node in bars else share
