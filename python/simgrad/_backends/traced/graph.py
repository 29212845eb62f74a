"""Graphs, for sums over neighbours."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from simgrad._backends.traced.array import Array, Like, broadcast, is_literal, lift
from simgrad._backends.traced.decisions import truth
from simgrad._backends.traced.indexing import checked_index, sum_by, take
from simgrad._backends.traced.links import Integers, Links
from simgrad._backends.traced.nodes import Node
from simgrad._backends.traced.operations import SparseProduct
from simgrad._backends.traced.space import search
from simgrad._backends.traced.space.choosing import Choosing, LinkList, one_for_each
from simgrad._backends.traced.space.neighbours import Neighbours
from simgrad._backends.traced.space.rewired import Rewired
from simgrad._backends.traced.trace import MAX_VALUES, current, do
from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError, check_whole
from simgrad._base.mistakes import Mistake

_MAX_LINKS = 1_000_000_000
_STENCILS = {4: [[0, 1, 0], [1, 0, 1], [0, 1, 0]], 8: [[1, 1, 1], [1, 0, 1], [1, 1, 1]]}


class Graph(Choosing):
    """Links along which values flow, from sources to targets. It never changes.

    Args:
        edges: Pairs of node numbers from 0. A pair that is repeated counts once.
        n: The number of nodes; by default one more than the largest in `edges`. With `(sources,
            targets)`, the links lead from one kind of node to another, as from people to shops.
        weights: A weight for each edge. By default, all are 1.
        directed: Whether an edge leads only from its first node to its second.
    """

    def __init__(
        self,
        edges: ArrayLike,
        n: int | tuple[int, int] | None = None,
        *,
        weights: ArrayLike | None = None,
        directed: bool = False,
    ) -> None:
        self._links: tuple[Links, ...] = (_links_from(edges, n, weights, directed),)
        self._which: Like = 0

    @classmethod
    def _of(cls, links: tuple[Links, ...], which: Like = 0) -> Self:
        graph = cls.__new__(cls)
        vars(graph).update(_links=links, _which=which)
        return graph

    @classmethod
    def from_scipy(cls, matrix: Any) -> Self:
        """Return the graph whose `sum(x)` is `matrix @ x`.

        Args:
            matrix: A sparse or dense matrix, with a row for each target.
        """
        from scipy.sparse import coo_array

        entries = coo_array(matrix, copy=True)
        entries.sum_duplicates()
        entries.eliminate_zeros()
        edges = np.column_stack([entries.col, entries.row])
        return cls(edges, entries.shape[::-1], weights=entries.data)

    @classmethod
    def from_networkx(cls, graph: Any, weight: str | None = "weight") -> Self:
        """Convert a graph of NetworkX.

        Args:
            graph: Nodes named 0 to n-1 keep their numbers. Others go in the order of `graph.nodes`.
            weight: The attribute that holds the weights, or None for weights of 1.
        """
        import networkx

        nodes = list(graph.nodes)
        order = sorted(nodes) if set(nodes) == set(range(len(nodes))) else nodes
        return cls.from_scipy(networkx.to_scipy_sparse_array(graph, order, weight=weight).T)

    @classmethod
    def random(cls, n: int, degree: float, seed: int = 0) -> Self:
        """Return a graph with links between random pairs of nodes.

        Args:
            n: The number of nodes.
            degree: A node's mean number of neighbours.
            seed: The seed of the links.
        """
        check_whole("n", n, 1, MAX_VALUES)
        if not 0 <= degree <= _MAX_LINKS / n:
            raise InputError(f"degree must be from 0 to {_MAX_LINKS / n:,.0f}, not {degree}.")
        pairs = np.random.default_rng(seed).integers(n, size=(int(n * degree) // 2, 2))
        return cls(pairs[pairs[:, 0] != pairs[:, 1]], n)

    @classmethod
    def grid(cls, rows: int, columns: int, stencil: ArrayLike = 4, *, wrap: bool = True) -> Self:
        """Return the graph of a grid, whose cells are numbered in reading order.

        Args:
            rows: The number of rows.
            columns: The number of columns.
            stencil: 4 or 8 neighbours, or a table of weights around the cell.
            wrap: Whether opposite edges meet, as on a torus.
        """
        check_whole("rows", rows, 1, MAX_VALUES)
        check_whole("columns", columns, 1, MAX_VALUES // rows)
        weights = np.array(
            _STENCILS.get(stencil, ()) if isinstance(stencil, int) else stencil, float
        )
        if weights.ndim != 2 or not all(length % 2 for length in weights.shape):
            raise InputError("a stencil is 4, 8, or a table with odd numbers of rows and columns.")
        cells = np.indices((rows, columns)).reshape(2, -1, 1)
        offsets = np.argwhere(weights).T[:, None] - np.reshape(weights.shape, (2, 1, 1)) // 2
        row, column = cells + offsets
        inside = wrap | ((row >= 0) & (row < rows) & (column >= 0) & (column < columns))
        n = rows * columns
        keys = (np.arange(n)[:, None] * n + row % rows * columns + column % columns)[inside]
        # On a small torus, two offsets may be the same cell.
        keys, same = np.unique(keys, return_inverse=True)
        sums = np.bincount(same, np.broadcast_to(weights[weights != 0], row.shape)[inside])
        return cls(np.column_stack([keys % n, keys // n]), (n, n), weights=sums)

    @classmethod
    def pick(cls, graphs: Sequence["Graph"], index: Like) -> Self:
        """Return `graphs[index]`, for a graph that changes during a run.

        Args:
            graphs: Graphs of the same nodes.
            index: A whole number, which may be traced, such as `t % 7`.
        """
        links = tuple(graph.links for graph in graphs)
        if len({one.shape for one in links}) != 1 or lift(index).shape:
            raise Mistake(
                "pick takes graphs of the same nodes, and one index.\nGive each the same n."
            )
        return cls._of(links, index)

    @staticmethod
    def within(
        points: Like, radius: Like, wrap: Any = None, *, among: Like | None = None
    ) -> Neighbours:
        """Return each agent's other agents within a distance, or at just that distance.

        Args:
            points: The agents' positions, of shape (n, 2) or (n, 3). They may be traced.
            radius: The distance, or one for each agent. It may be a parameter.
            wrap: The side of a torus, or one for each axis, with None where it does not wrap.
            among: A mask of the agents that take part, such as the living. The default is all.
        """
        return search.within(points, radius, wrap, among)

    @staticmethod
    def nearest(points: Like, k: int, wrap: Any = None, *, among: Like | None = None) -> Neighbours:
        """Return each agent's k nearest other agents.

        Args:
            points: The agents' positions, of shape (n, 2) or (n, 3). They may be traced.
            k: Their number, from 1 to n - 1. If fewer others take part, it has all of those.
            wrap: The side of a torus, as for `within`.
            among: A mask of the agents that take part.
        """
        return search.nearest(points, k, wrap, among)

    @staticmethod
    def from_links(
        sources: Like, targets: Like, n: int, *, weights: Like = 1, directed: bool = False
    ) -> Rewired:
        """Return a graph whose links may be traced, so that agents can rewire them.

        Args:
            sources: The agent that each link leads from. A link that is repeated counts each time.
            targets: The agent that it leads to. The two broadcast, as do the weights.
            n: The number of agents.
            weights: A weight for each link. One of 0 is a link that is cut, or not yet made.
            directed: Whether a link leads only from its source to its target.
        """
        return Rewired(sources, targets, n, weights, directed)

    @property
    def n(self) -> int:
        return self._links[0].shape[0]

    @property
    def degree(self) -> Floats:
        """The weight of the links into each target."""
        return self.links.row_sums.copy()

    @property
    def sources(self) -> Integers:
        """The source of each link. An undirected edge is two links."""
        return self.links.columns.copy()

    @property
    def targets(self) -> Integers:
        return self.links.rows

    def reversed(self) -> Self:
        """Return the graph whose links lead the other way."""
        return self._of(tuple(links.transposed for links in self._links), self._which)

    def sum(self, values: Like, weights: Like | None = None) -> Array:
        """Return, for each target, the weighted sum of its sources' values.

        Args:
            values: A value for each source, along the first axis.
            weights: Further weights, one for each link. They may be parameters, or be drawn.
        """
        array, count = lift(values), self._links[0].shape[1]
        array = array if array.shape else broadcast(array, (count,))
        is_grid = array.shape[0] != count == self.n == math.prod(array.shape[:2])
        if array.shape[0] != count and not is_grid:
            raise Mistake(
                f"the graph has {count:,} sources, but the values have shape {array.shape}.\n"
                "Give a value for each source. For the other way, use graph.reversed()."
            )
        shape = array.shape if is_grid else (self.n, *array.shape[1:])
        width = array.size // count
        if weights is not None:
            own = self.links.weights
            factors = broadcast(lift(weights), lift(weights).shape or self.links.columns.shape)
            factors = factors if own is None else factors * own
            terms = array.reshape(count, width)[self.links.columns] * factors[:, None]
            return sum_by(terms, self.targets, self.n).reshape(shape)
        which = checked_index(Array(lift(self._which).node, ())).node
        # The kernel has no derivative by it, and a parameter must not seem to do nothing.
        if which.traits.is_active:
            parts = [self._of((links,)).sum(array) for links in self._links]
            return take(parts, self._which)
        detail = SparseProduct(self._links, width)
        node = do("sparse_product", array.full, which, size=self.n * width, detail=detail)
        return Array(do("coupled", node), shape)

    def mean(self, values: Like) -> Array:
        """Return the weighted mean over each target's sources, and 0 if it has none.

        Args:
            values: A value for each source, along the first axis.
        """
        sums, degree = self.sum(values), self.sum(1)
        inverse = do("select", truth(degree.node), do("divide", 1.0, degree.node), 0.0)
        return (sums.reshape(self.n, -1) * Array(inverse, (self.n, 1))).reshape(sums.shape)

    @property
    def links(self) -> Links:
        """The links as a sparse matrix, in the engine's own form."""
        if len(self._links) > 1:
            raise Mistake("a picked graph has no fixed links.\nUse its sum or its mean.")
        return self._links[0]

    def _link_list(self) -> LinkList:
        links = self.links
        current().hold_exactly(max(links.shape))
        if not len(links.columns):
            return LinkList(zero := lift(0).node, zero, zero)
        weights = lift(1 if links.weights is None else links.weights)
        return LinkList(lift(links.columns).full, lift(links.rows).full, weights.node)

    def _of_sources(self, values: Array) -> Node:
        each, columns = one_for_each(values, self.links.shape[1], "sources"), self.links.columns
        return each[columns if len(columns) else 0].node

    def _of_links(self, values: Array) -> Node:
        count = len(self.links.columns)
        return one_for_each(values * np.ones(count), count, "links").node

    def _lonely(self) -> Any:
        """Where links lead to another kind of node, an agent's own number would mean nothing."""
        return super()._lonely() if self.links.shape[0] == self.links.shape[1] else 0

    def __repr__(self) -> str:
        return f"<graph of {self.n:,} nodes and {len(self._links[0].columns):,} links>"


def _links_from(
    edges: ArrayLike, n: int | tuple[int, int] | None, given: ArrayLike | None, directed: bool
) -> Links:
    pairs = _checked_pairs(edges)
    counts = n if isinstance(n, tuple) else (int(pairs.max(initial=0)) + 1 if n is None else n,) * 2
    for count, ends in zip(counts, pairs.T, strict=True):
        check_whole("the number of nodes", count, 1, MAX_VALUES)
        if len(outside := np.flatnonzero((ends < 0) | (ends >= count))):
            raise InputError(
                f"edge {outside[0]} names node {ends[outside[0]]}, but nodes are numbered from 0 "
                f"to {count - 1}.\nRenumber them, or give a larger n."
            )
    sources, targets = map(int, counts)
    both_ways = not directed and not isinstance(n, tuple)
    keys = pairs[:, 1] * sources + pairs[:, 0]
    if both_ways:
        keys = np.concatenate([keys, pairs[:, 0] * sources + pairs[:, 1]])
    weights = None if given is None else np.array(given, float)
    if weights is not None and not (weights.shape == (len(pairs),) and np.isfinite(weights).all()):
        raise InputError(f"give one finite weight for each of the {len(pairs):,} edges.")
    if weights is None or (weights == 1).all():
        keys.sort()
        weights = None
    else:
        order = np.argsort(keys)
        keys, weights = keys[order], weights[order % len(pairs)]
    is_new = np.diff(keys, prepend=-1) != 0
    if weights is not None:
        if len(clashes := keys[1:][~is_new[1:] & (np.diff(weights) != 0)]):
            raise InputError(
                f"nodes {clashes[0] % sources} and {clashes[0] // sources} are linked twice, with "
                "different weights.\nAdd the weights up first, or pass directed=True."
            )
        weights = weights[is_new]
    rows, columns = (part.astype(np.int32) for part in np.divmod(keys[is_new], sources))
    return Links((targets, sources), rows, columns, weights, both_ways)


def _checked_pairs(edges: ArrayLike) -> Any:
    if isinstance(edges, Array) and not is_literal(edges):
        raise Mistake("these edges are traced.\nWrite sg.Graph.from_links(sources, targets, n).")
    try:
        pairs = np.asarray(edges)
    except ValueError:
        pairs = np.array(None)
    if not pairs.size:
        return np.empty((0, 2), np.int64)
    is_table = pairs.ndim == 2 and pairs.shape[1] == 2 and pairs.dtype.kind in "iuf"
    if not is_table or (pairs.dtype.kind == "f" and not np.all(np.abs(pairs) < 2**53)):
        raise InputError(
            "edges must be pairs of node numbers, one pair to a row.\n"
            "Give weights as weights=. For named nodes, use Graph.from_networkx."
        )
    if len(pairs) > _MAX_LINKS or (pairs.dtype.kind == "f" and np.any(pairs % 1)):
        raise InputError(f"edges must be at most {_MAX_LINKS:,} pairs of whole numbers.")
    return pairs.astype(np.int64, copy=False)
