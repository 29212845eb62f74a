"""A graph whose links are part of the state."""

from functools import cached_property

import numpy as np

from simgrad._backends.common.smoothing import jumping
from simgrad._backends.traced.array import Array, Like, broadcast, common_shape, elementwise, lift
from simgrad._backends.traced.decisions import ARITHMETIC, truth
from simgrad._backends.traced.indexing import checked_index, sum_by, take
from simgrad._backends.traced.nodes import Node
from simgrad._backends.traced.ranges import checked
from simgrad._backends.traced.trace import MAX_VALUES, do
from simgrad._base.errors import check_whole
from simgrad._base.mistakes import Mistake


class Rewired:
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
        n: The number of agents.
    """

    def __init__(self, sources: Like, targets: Like, n: int, weights: Like, directed: bool) -> None:
        check_whole("n", n, 1, MAX_VALUES)
        ends = [lift(sources), lift(targets)]
        shape = common_shape(*(own.shape for own in (*ends, lift(weights))))
        self.sources, self.targets = (checked_index(broadcast(own, shape)) for own in ends)
        self.n, self._directed = n, directed
        self._weights = broadcast(lift(weights), shape)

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

    def _fixed(self, ends: Array) -> Array:
        fault = "a link's end is negative\nTo leave a link out, give it the weight 0."
        agents = checked(elementwise(ARITHMETIC.stop_gradient, ends), -0.5, np.inf, fault)
        return agents.ravel()

    def __repr__(self) -> str:
        return f"<graph of {self.n:,} nodes and {self.sources.size:,} traced links>"


def _jumping(weight: Node, source: Node, target: Node) -> Node:
    full = do("copy", weight, size=max(weight.size, source.size, target.size))
    is_active = ARITHMETIC.depends_on_parameters(source, target)
    return jumping(ARITHMETIC, full, source, target) if is_active else weight
