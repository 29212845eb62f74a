"""What picks one of an agent's neighbours: the least, the greatest, or one at random."""

import abc
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from simgrad._backends.traced.array import Array, Like, broadcast, elementwise, lift
from simgrad._backends.traced.decisions import truth
from simgrad._backends.traced.elementwise import WHOLE
from simgrad._backends.traced.nodes import Do, Node, Operation
from simgrad._backends.traced.operations import checked_places, register
from simgrad._backends.traced.order_operations import jumping_with, rounded
from simgrad._backends.traced.ranges import within
from simgrad._backends.traced.trace import current, do
from simgrad._base.arrays import Floats
from simgrad._base.mistakes import Mistake

if TYPE_CHECKING:
    from simgrad._backends.traced.draws import Random

_WEIGHT = "a neighbour's weight is negative or not a number\nKeep it from 0, as np.clip does."


def _scatter_min(node: Node, base: Floats, terms: Floats, index: Floats) -> Any:
    least = np.array(np.broadcast_to(base, node.size))
    np.minimum.at(least, checked_places(index, node.size), terms)
    return least * np.nan if np.isnan(index).any() else least


def _scatter_min_vjp(do: Do, node: Node, cotangent: Node) -> Node:
    """Equal terms share the derivative."""
    _, terms, index = node.operands
    is_least = 1.0 - do("greater", terms, do("gather", node, index, size=index.size))
    ties = do("maximum", do("scatter", 0.0, is_least, index, size=node.size), 1.0)
    shares = do("copy", cotangent / ties, size=node.size)
    return do("multiply_no_nan", is_least, do("gather", shares, index, size=index.size))


register(Operation("scatter_min", _scatter_min, (None, _scatter_min_vjp, None), WHOLE, "whole"))


class LinkList(NamedTuple):
    """A node for each link's ends and weight. The links come and go as the `causes` move."""

    sources: Node
    targets: Node
    weights: Node
    causes: tuple[Node, ...] = ()


class Choosing(abc.ABC):
    """The methods that all graphs have for picking one neighbour. They never mix two."""

    @property
    @abc.abstractmethod
    def n(self) -> int:
        """The number of agents that the links lead to."""

    @abc.abstractmethod
    def _link_list(self) -> LinkList: ...

    @abc.abstractmethod
    def _of_sources(self, values: Array) -> Node:
        """Return one value for each link, from the values that `sum` takes."""

    @abc.abstractmethod
    def _of_links(self, values: Array) -> Node:
        """Return one value for each link, from the weights that `sum` takes."""

    def _lots(self, rng: "Random", links: LinkList) -> Node:
        return lift(rng.random(links.sources.size)).node

    def _lonely(self) -> Any:
        """Return whom the agents with no neighbour pick."""
        return np.arange(self.n)

    def min(self, values: Like, *, among: Like | None = None, default: Like = math.inf) -> Array:
        """Return the least value among each agent's neighbours.

        Args:
            values: One number for each agent, or for each pair of `within` or `nearest`.
            among: A mask of the neighbours that count, which is shaped as the values may be.
            default: What an agent with no such neighbour gets.
        """
        links = self._links_among(among)
        least = self._least(links, self._keys(links, self._of_sources(lift(values))))
        counts = do("scatter", 0.0, self._existing(links), links.targets, size=self.n)
        fallback = one_for_each(lift(default), self.n, "agents").node
        least = do("select", do("greater", counts, 0.0), least, fallback)
        return Array(do("coupled", jumping_with(least, *links.causes)), (self.n,))

    def max(self, values: Like, *, among: Like | None = None, default: Like = -math.inf) -> Array:
        """Return the greatest value among each agent's neighbours.

        Args:
            values: As for `min`.
            among: As for `min`.
            default: As for `min`.
        """
        return -self.min(-lift(values), among=among, default=-lift(default))

    def argmin(self, values: Like, *, among: Like | None = None) -> Array:
        """Return the number of each agent's neighbour with the least value, or else its own.

        The lower number wins a tie. A neighbour whose value is infinity is never picked.

        Args:
            values: As for `min`.
            among: As for `min`.
        """
        return self._picked(self._links_among(among), self._of_sources(lift(values)))

    def argmax(self, values: Like, *, among: Like | None = None) -> Array:
        """Return the number of each agent's neighbour with the greatest value, or else its own.

        Args:
            values: As for `min`.
            among: As for `min`.
        """
        return self.argmin(-lift(values), among=among)

    def choice(self, rng: "Random", weights: Like | None = None) -> Array:
        """Return the number of a random neighbour for each agent, or its own if it has none.

        Args:
            rng: The model's generator.
            weights: Further weights, as for `sum`. A link's chance goes with its weight.
        """
        links = self._link_list()
        rates = links.weights
        if weights is not None:
            rates = rates * self._of_links(lift(weights))
        # Each link has an exponential clock, and the first to ring wins.
        rates = do("absolute", within(rates, 0.0, math.inf, _WEIGHT))
        return self._picked(links, -do("log", self._lots(rng, links)) / rates)

    def _links_among(self, among: Like | None) -> LinkList:
        links = self._link_list()
        if among is None:
            return links
        mask = self._of_sources(elementwise(truth, among))
        return links._replace(weights=links.weights * rounded(mask), causes=(*links.causes, mask))

    def _existing(self, links: LinkList) -> Node:
        exists = do("greater", do("absolute", links.weights), 0.0)
        return do("copy", exists, size=links.targets.size)

    def _keys(self, links: LinkList, values: Node) -> Node:
        return do("select", self._existing(links), values, math.inf)

    def _least(self, links: LinkList, keys: Node) -> Node:
        return do("scatter_min", math.inf, keys, links.targets, size=self.n)

    def _picked(self, links: LinkList, values: Node) -> Array:
        lonely = lift(self._lonely()).node
        current().hold_exactly(self.n)
        keys = self._keys(links, values)
        least = do("gather", self._least(links, keys), links.targets, size=keys.size)
        wins = do("greater", math.inf, keys) * (1.0 - do("greater", keys, least))
        first = self._least(links, self._keys(links._replace(weights=wins), links.sources))
        picked = do("select", do("greater", math.inf, first), first, lonely)
        return Array(jumping_with(picked, values, *links.causes), (self.n,))


def one_for_each(values: Array, count: int, what: str) -> Array:
    if values.shape not in ((), (count,)):
        raise Mistake(
            f"this takes one number for each of the {count:,} {what}, not the shape {values.shape}."
            "\nTake one column, or flatten a grid with ravel()."
        )
    return broadcast(values, (count,))
