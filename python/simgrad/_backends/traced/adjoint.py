"""Reverse-mode differentiation of the graph: it builds the nodes that compute the cotangents.

There are three rules for a decision. "pathwise" passes nothing through it. "through" passes its
cotangent to its smooth surrogate. "expected" does too, and also puts each draw's mean in place of
its outcome, and damps what flows back between neighbours and through comparisons. See
docs/gradients.md.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Literal

from simgrad._backends.traced.nodes import Kind, Level, Node, Traits, reached
from simgrad._backends.traced.operations import COUPLED, DECIDED, INPUT, PARAMETER, SURROGATE
from simgrad._backends.traced.trace import current, do, length_of
from simgrad._base.mistakes import Line

DecisionRule = Literal["pathwise", "through", "expected"]


class BackwardPass:
    """One pass under one rule. It also notes what lies between the outputs and the parameters."""

    def __init__(self, rule: DecisionRule, damping: Node) -> None:
        self.meets_decision = False
        self.meets_coupling = False
        self.meets_pathwise_state = False
        self.draw_line: Line | None = None
        self._rule = rule
        self._damping = damping
        self._means: dict[Node, tuple[Node, frozenset[Node]]] = {}

    def cotangents(
        self, seeds: Iterable[tuple[Node, Node]], level: Level, sums: dict[Node, Node] | None = None
    ) -> dict[Node, Node]:
        """Return the cotangents of the inputs and of the nodes below `level`, added to `sums`."""
        cotangents = dict(sums or {})
        for node, cotangent in seeds:
            if self.reaches(node):
                _add(cotangents, node, cotangent)
        is_end = partial(_is_end, level=level)
        order = reached(cotangents, lambda node: () if is_end(node) else node.operands)
        if self._rule == "expected":
            for node in order:
                self._note_mean(node, is_end(node))
        of_slices: dict[Node, dict[int, Node]] = defaultdict(dict)
        for node in reversed(order):
            if node in of_slices and (joint_vjp := node.operation.joint_vjp):
                for operand, share in joint_vjp(self, node, of_slices[node]):
                    if self.reaches(operand):
                        _add(cotangents, operand, share)
            elif node in cotangents and not is_end(node):
                if node.operands[0].operation.joint_vjp:
                    of_slices[node.operands[0]][node.detail[0]] = cotangents.pop(node)
                else:
                    self._pass_on(node, cotangents.pop(node), cotangents)
        self.meets_pathwise_state |= any(
            node.traits.is_pathwise and node.operation is INPUT and node.detail[0] == "state"
            for node in cotangents
        )
        return cotangents

    def ends(self, first: Iterable[Node], after: Mapping[Node, Node]) -> list[Node]:
        """Return the nodes that cotangents reach from `first`, over any number of steps.

        `after` has each field's node after the step. One walk does for a whole chain of fields.
        """
        any_cotangent = current().input("any cotangent", 1, Level.STEP, Traits(Kind.REAL))

        def earlier(node: Node) -> Iterable[Node]:
            if node in after:
                return filter(self.reaches, [after[node]])
            cotangents: dict[Node, Node] = {}
            if not _is_end(node, Level.STEP):
                self._pass_on(node, any_cotangent, cotangents)
            return cotangents

        return [node for node in reached(first, earlier) if _is_end(node, Level.STEP)]

    def reaches(self, node: Node) -> bool:
        return node.traits.is_pathwise if self._rule == "pathwise" else node.traits.is_active

    def _pass_on(self, node: Node, cotangent: Node, cotangents: dict[Node, Node]) -> None:
        if node.operation is DECIDED:
            self.meets_decision = True
            if node.detail in ("draw", "mean"):
                self.draw_line = node.line
            if self._rule == "pathwise":
                if node.detail == "lookup":
                    _add(cotangents, node.operands[0], cotangent)
                return
        is_choice = node.operation is DECIDED and node.detail == "choice"
        if (node.operation is COUPLED or is_choice) and node.level >= Level.STEP:
            self.meets_coupling = True
            if self._rule == "expected":
                cotangent = do("multiply_no_nan", cotangent, self._damping)
        vjps = node.operation.vjps_for(len(node.operands))
        for operand, vjp in zip(node.operands, vjps, strict=True):
            if vjp is not None and self.reaches(operand):
                share = vjp(do, self._as_seen_by(operand, node), cotangent)
                if operand.size == 1 and _broadcasts(node):
                    share = do("sum", share, size=1) if share.size > 1 else share * length_of(node)
                _add(cotangents, operand, share)

    def _note_mean(self, node: Node, is_end: bool) -> None:
        """Note a node's mean over this step's draws, as far as that is simple, and those draws."""
        if node in self._means or is_end:
            return
        if node.operation is DECIDED and node.detail == "mean":
            self._means[node] = node.operands[1], frozenset([node])
            return
        means, draws = zip(*map(self._mean, node.operands), strict=True)
        found, mean = frozenset().union(*draws), node
        operation = node.operation
        if node.operation is SURROGATE and found:
            mean = means[1]
        elif found and (
            operation.is_linear or (operation.is_multilinear and _are_independent(draws))
        ):
            mean = do(operation.name, *means)
        self._means[node] = mean, found

    def _mean(self, node: Node) -> tuple[Node, frozenset[Node]]:
        return self._means.get(node, (node, frozenset()))

    def _as_seen_by(self, operand: Node, node: Node) -> Node:
        """Return the node with means for its operands, for the VJP by one of them.

        A derivative along a path with no decision is right as it is, and is left so.
        """
        if not node.operation.is_multilinear or operand.traits.is_pathwise:
            return node
        means, draws = zip(*map(self._mean, node.operands), strict=True)
        return dataclasses.replace(node, operands=means) if _are_independent(draws) else node


def _is_end(node: Node, level: Level) -> bool:
    return node.level < level or node.operation in (INPUT, PARAMETER)


def _are_independent(draws: tuple[frozenset[Node], ...]) -> bool:
    return sum(map(len, draws)) == len(frozenset().union(*draws))


def _broadcasts(node: Node) -> bool:
    return node.operation.runs in ("elementwise", "marker") and node.size > 1


def _add(cotangents: dict[Node, Node], node: Node, share: Node) -> None:
    if share.is_number(0) or not node.traits.is_active:
        return
    if node in cotangents and share.operation.accumulates and share.operands[0].is_number(0):
        # Added in place, a few terms cost little however long the array is.
        name, terms = share.operation.name, share.operands[1:]
        cotangents[node] = do(name, cotangents[node], *terms, size=share.size, detail=share.detail)
    else:
        cotangents[node] = cotangents[node] + share if node in cotangents else share
