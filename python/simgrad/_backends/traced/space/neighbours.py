"""The graph of the agents that are near each other."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from simgrad._backends.traced.array import Array, Like, broadcast, elementwise, lift
from simgrad._backends.traced.nodes import Node
from simgrad._backends.traced.order_operations import rounded
from simgrad._backends.traced.reductions import stack
from simgrad._backends.traced.space.choosing import Choosing, LinkList
from simgrad._backends.traced.space.pair_array import PairArray, Pairs
from simgrad._backends.traced.space.pair_operations import SOURCES, TARGETS
from simgrad._backends.traced.trace import do
from simgrad._base.mistakes import Mistake

if TYPE_CHECKING:
    from simgrad._backends.traced.draws import Random


class Neighbours(Choosing):
    """What `Graph.within` and `Graph.nearest` give. A pair's target sees its source.

    The number of pairs changes from step to step. So an array with a value for each pair takes
    part only in work that goes place by place, or along its later axes, and then in a sum.

    Args:
        pairs: The list of pairs. simgrad makes it.
        points: Each agent's position.
        sides: The period of each axis, or None for one that does not wrap.
    """

    def __init__(self, pairs: Pairs, points: Array, sides: Sequence[Array | None]) -> None:
        self._pairs, self._points, self._sides = pairs, points, sides

    @property
    def n(self) -> int:
        """The number of agents."""
        return self._pairs.agents

    @cached_property
    def sources(self) -> Array:
        """The neighbour in each pair. `x[graph.sources]` has that one's value for each pair."""
        return self._agents_at(SOURCES)

    @cached_property
    def targets(self) -> Array:
        """The agent that sees the neighbour, in each pair."""
        return self._agents_at(TARGETS)

    @cached_property
    def offsets(self) -> Array:
        """The shortest vector from each pair's target to its source."""

        def along(axis: int, side: Array | None) -> Array:
            offset: Array = self._points[self.sources, axis] - self._points[self.targets, axis]
            if side is None:
                return offset
            return elementwise(lambda d, s: d - s * do("rint", d * (1.0 / s)), offset, side)

        return np.stack([along(*own) for own in enumerate(self._sides)], axis=1)  # type: ignore[return-value]

    @cached_property
    def distances(self) -> Array:
        """The length of each pair's offset."""
        return (self.offsets * self.offsets).sum(axis=1) ** 0.5

    @cached_property
    def directions(self) -> Array:
        """Each pair's offset at a length of 1. It is 0 for two agents at one point."""

        def inverse(square: Node) -> Node:
            is_apart = do("greater", square, 0.0)
            return is_apart / do("sqrt", do("select", is_apart, square, 1.0))

        squares = (self.offsets * self.offsets).sum(axis=1)
        return self.offsets * elementwise(inverse, squares)[:, None]

    @cached_property
    def degree(self) -> Array:
        """The number of each agent's neighbours."""
        return self.sum(1)

    def sum(self, values: Like, weights: Like | None = None) -> Array:
        """Return, for each agent, the sum over its neighbours.

        Args:
            values: A value for each agent or for each pair, along the first axis.
            weights: A weight for each pair. A draw with no size gives one to each.
        """
        terms = self._by_pair(lift(values))
        if weights is not None:
            factors = lift(weights) * self._by_pair(lift(1))
            terms = self._by_pair(terms * factors[(slice(None), *[None] * (terms.ndim - 1))])
        if self.n == 1:
            return lift(np.zeros((1, *terms.shape[1:])))
        pairs = self._pairs
        sums = [
            do("scatter_pairs", 0.0, pairs.weighted(own), pairs.node, size=self.n, detail=TARGETS)
            for own in terms.columns.flat
        ]
        columns = [Array(do("coupled", node), (self.n,)) for node in sums]
        return stack(columns, 1).reshape(self.n, *terms.shape[1:]) if terms.ndim > 1 else columns[0]

    def mean(self, values: Like) -> Array:
        """Return the mean over each agent's neighbours, and 0 if it has none.

        Args:
            values: A value for each agent or for each pair, along the first axis.
        """
        sums = self.sum(values)
        return sums / self.degree.clip(1, None).reshape(self.n, *[1] * (sums.ndim - 1))

    def _link_list(self) -> LinkList:
        sources, targets = (self._of_sources(own) for own in (self.sources, self.targets))
        weight = self._pairs.weight
        return LinkList(sources, targets, rounded(weight), (weight,))

    def _of_sources(self, values: Array) -> Node:
        if (terms := self._by_pair(values)).ndim > 1:
            raise Mistake(
                "this takes one number for each agent or for each pair.\n"
                "Take one column, as in x[:, 0]."
            )
        return do("copy", terms.columns.item(), size=self._pairs.node.size)

    def _of_links(self, values: Array) -> Node:
        return self._of_sources(values * self._by_pair(lift(1)))

    def _lots(self, rng: "Random", links: LinkList) -> Node:
        return self._of_links(rng.random())

    def _agents_at(self, end: int) -> PairArray:
        pairs = self._pairs
        agents = do("gather_pairs", lift(np.arange(self.n)).full, pairs.node, detail=end)
        return PairArray(np.array(agents, object), pairs.node.size, pairs, end=end)

    def _by_pair(self, values: Array) -> PairArray:
        pairs = self._pairs
        if not isinstance(values, PairArray):
            values = values if values.shape else broadcast(values, (self.n,))
            if values.shape[0] == self.n and values.node.size == 1:
                columns = np.full(values.shape[1:], values.node, object)
                return PairArray(columns, pairs.node.size, pairs)
            values = values[self.sources]
        if not isinstance(values, PairArray) or values.shape[0] != pairs.node.size:
            raise Mistake("these values are for another graph's pairs.\nSum them with that one.")
        return values

    def __repr__(self) -> str:
        return f"<neighbours of {self.n:,} agents>"
