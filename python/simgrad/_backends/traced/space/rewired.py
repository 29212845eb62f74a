"""A graph whose links are part of the state."""

from functools import cached_property

import numpy as np

from simgrad._backends.common.smoothing import jumping
from simgrad._backends.traced.array import (
    Array,
    Like,
    broadcast,
    common_shape,
    elementwise,
    is_literal,
    lift,
)
from simgrad._backends.traced.decisions import ARITHMETIC, truth
from simgrad._backends.traced.indexing import checked_index, sum_by, take
from simgrad._backends.traced.nodes import Node
from simgrad._backends.traced.order_operations import rounded
from simgrad._backends.traced.ranges import checked
from simgrad._backends.traced.reductions import concatenate
from simgrad._backends.traced.space.choosing import Choosing, LinkList, one_for_each
from simgrad._backends.traced.trace import MAX_VALUES, do
from simgrad._base.errors import check_whole
from simgrad._base.mistakes import Mistake


class Rewired(Choosing):
    """What `Graph.from_links` gives. Values for each link are ordinary arrays.

    Args:
        sources: The agent that each link leads from.
        targets: The agent that it leads to.
        n: The number of agents.
        weights: A weight for each link.
        directed: Whether a link leads only from its source to its target.

    Attributes:
        sources: The agent that each link leads from.
        targets: The agent that it leads to.
    """

    def __init__(self, sources: Like, targets: Like, n: int, weights: Like, directed: bool) -> None:
        check_whole("n", n, 1, MAX_VALUES)
        ends = [lift(sources), lift(targets)]
        shape = common_shape(*(own.shape for own in (*ends, lift(weights))))
        self.sources, self.targets = (checked_index(broadcast(own, shape)) for own in ends)
        self._n, self._directed = n, directed
        self._weights, self._has_mask = broadcast(lift(weights), shape), lift(weights).is_mask

    @property
    def n(self) -> int:
        """The number of agents."""
        return self._n

    @cached_property
    def degree(self) -> Array:
        """The weight of the links into each agent."""
        return self.sum(1)

    def sum(self, values: Like, weights: Like | None = None) -> Array:
        """Return, for each agent, the weighted sum of its sources' values.

        Args:
            values: A value for each agent, along the first axis.
            weights: Further weights, one for each link.
        """
        array = lift(values)
        array = array if array.shape else broadcast(array, (self.n,))
        if len(array) != self.n:
            raise Mistake(
                f"the graph has {self.n:,} agents, but the values have shape {array.shape}.\n"
                "Give a value for each agent. Values for each link go in as weights=."
            )
        factors = self._weights if weights is None else self._weights * weights
        factors = broadcast(factors, self._weights.shape)
        # No agent lies between two others, so a link that parameters move is a plain jump.
        factors = elementwise(_jumping, factors, self.sources, self.targets).ravel()
        factors = factors.reshape(-1, *[1] * (array.ndim - 1))
        sources, targets = map(self._fixed, (self.sources, self.targets))
        sums = sum_by(take(array, sources) * factors, targets, self.n)
        if self._directed:
            return sums
        is_loop = (sources == targets).reshape(factors.shape)
        return sums + sum_by(take(array, targets) * factors * (1 - is_loop), sources, self.n)

    def mean(self, values: Like) -> Array:
        """Return the weighted mean over each agent's sources, and 0 if it has none.

        Args:
            values: A value for each agent, along the first axis.
        """
        sums = self.sum(values)
        inverse = elementwise(lambda d: do("select", truth(d), 1.0 / d, 0.0), self.degree)
        return sums * inverse.reshape(self.n, *[1] * (sums.ndim - 1))

    def _link_list(self) -> LinkList:
        sources, targets = map(self._fixed, (self.sources, self.targets))
        weights = self._weights.ravel()
        weights = elementwise(rounded, weights) if self._has_mask else weights
        if not self._directed:
            weights = concatenate([weights, weights * (1 - (sources == targets))])
            sources, targets = concatenate([sources, targets]), concatenate([targets, sources])
        causes = (self.sources.node, self.targets.node, self._weights.node)
        return LinkList(sources.full, targets.full, weights.node, causes)

    def _of_sources(self, values: Array) -> Node:
        sources = self._link_list().sources
        return do("gather", one_for_each(values, self.n, "agents").full, sources, size=sources.size)

    def _of_links(self, values: Array) -> Node:
        each = broadcast(values * np.ones(self._weights.shape), self._weights.shape).ravel()
        return (each if self._directed else concatenate([each, each])).node

    def _fixed(self, ends: Array) -> Array:
        """A link of weight 0 may have a negative end, such as -1 for nobody."""

        def agent(end: Node, weight: Node) -> Node:
            end, exists = ARITHMETIC.stop_gradient(end), do("greater", do("absolute", weight), 0.0)
            return do("select", exists, end, do("maximum", end, 0.0))

        fault = "a link's end is negative\nTo leave a link out, give it the weight 0."
        if is_literal(agents := elementwise(agent, ends, self._weights)):
            checked(agents.min(), -0.5, np.inf, fault)
        return checked(agents, -0.5, np.inf, fault).ravel()

    def __repr__(self) -> str:
        return f"<graph of {self.n:,} nodes and {self.sources.size:,} traced links>"


def _jumping(weight: Node, source: Node, target: Node) -> Node:
    full = do("copy", weight, size=max(weight.size, source.size, target.size))
    is_active = ARITHMETIC.depends_on_parameters(source, target)
    return jumping(ARITHMETIC, full, source, target) if is_active else weight
