"""Finds neighbours within a radius, or the nearest ones. docs/space.md has the smoothing rule."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from simgrad._backends.common.distributions import LARGEST
from simgrad._backends.common.smoothing import jumping
from simgrad._backends.traced.array import Array, Like, broadcast, elementwise, is_literal, lift
from simgrad._backends.traced.decisions import ARITHMETIC, truth
from simgrad._backends.traced.nodes import Node
from simgrad._backends.traced.ranges import checked, nan_error, positive
from simgrad._backends.traced.reductions import stack
from simgrad._backends.traced.space.neighbours import Neighbours
from simgrad._backends.traced.space.pair_array import PairArray, Pairs
from simgrad._backends.traced.trace import current, do
from simgrad._base.arrays import Floats
from simgrad._base.mistakes import Line, Mistake, error_at, users_line

# A pair's weight falls over this share of the radius, divided by the mode's slope.
_SMOOTH_WIDTH, _GUESSED_WIDTH, _MAX_WIDTH = 4.0, 0.25, 0.5
# The squares of larger distances overflow.
_MAX_COORDINATE = 1e150
_RADIUS = "the radius is negative or not finite\nBound it, or keep it in range with np.clip."


class _Cloud:
    """The checked arguments of a search."""

    def __init__(self, points: Like, wrap: Any, among: Like | None) -> None:
        given = lift(points)
        if given.ndim != 2 or given.shape[1] > 3:
            raise Mistake(
                f"points must have the shape (n, 2) or (n, 3), not {given.shape}.\n"
                "Join the coordinates with np.stack([x, y], axis=1)."
            )
        self.points, (self.n, self.dimensions) = given, given.shape
        self.sides = _sides(wrap, self.dimensions)
        self.among = elementwise(truth, self.by_agent(1 if among is None else among, "among"))
        current().hold_exactly(self.n)
        if (blame := given.node.blame) and given.node.data is not None:
            self._check_known(blame)

    def _check_known(self, blame: Node) -> None:
        """A run that knows its values also knows where a NaN was made."""
        is_lost = np.isnan(np.asarray(self.points)).any(axis=1)
        if self.among.node.data is not None and np.any(is_lost & (np.asarray(self.among) != 0)):
            raise nan_error(blame, f"a point is not finite in line {users_line().number}")

    def by_agent(self, values: Like, name: str) -> Array:
        array = lift(values)
        if array.shape not in ((), (self.n,)):
            raise Mistake(
                f"{name} has the shape {array.shape}, and there are {self.n:,} points.\n"
                "Give one value for all, or one for each."
            )
        return broadcast(array, (self.n,))

    def operands(self) -> list[Node]:
        """Return the points, who takes part, and the sides, as the kernels take them."""
        sides = stack([math.inf if side is None else side for side in self.sides])
        return list(map(ARITHMETIC.stop_gradient, (self.points.full, self.among.node, sides.full)))

    def moves(self) -> list[Node]:
        return [self.points.node, *(side.node for side in self.sides if side is not None)]

    def graph(self, node: Node) -> tuple[Pairs, Neighbours]:
        pairs = Pairs(node, self.n, current().literal(1))
        graph = Neighbours(pairs, self.points, self.sides)
        if self.among.node.traits.is_active:
            pairs.weight = _only(self.among[graph.sources] * self.among[graph.targets])
        return pairs, graph


def _sides(wrap: Any, dimensions: int) -> list[Array | None]:
    is_listed = isinstance(wrap, list | tuple) or (wrap is not None and lift(wrap).ndim)
    sides = list(wrap) if is_listed else [wrap] * dimensions
    if len(sides) != dimensions or any(side is True or np.shape(side) for side in sides):
        raise Mistake(
            f"wrap must be the side of the torus, or a side for each of the {dimensions} axes.\n"
            "Write wrap=100 or wrap=(100, 50), with None for an axis that does not wrap."
        )
    fault = "wrap is not a positive, finite side\nLeave it out for a space that does not wrap."
    return [None if side is None or side is False else positive(side, fault) for side in sides]


def _only(values: Array) -> Node:
    assert isinstance(values, PairArray)
    node: Node = values.columns.item()
    return node


def within(points: Like, radius: Like, wrap: Any, among: Like | None) -> Neighbours:
    cloud, trace = _Cloud(points, wrap, among), current()
    if is_literal(given := lift(radius)) and not given.shape:
        checked(given, 0.0, LARGEST, _RADIUS)
    radii = cloud.by_agent(given, "the radius")
    inputs = (radii.node, *cloud.moves())
    is_active = ARITHMETIC.depends_on_parameters(*inputs)
    width = (_GUESSED_WIDTH if trace.style == "exact" else _SMOOTH_WIDTH) / trace.slope
    width = do("minimum", width, _MAX_WIDTH)
    reach = radii.node * (1.0 + width) if is_active and trace.style == "smooth" else radii.node
    coordinates, members, sides = cloud.operands()
    # The square of a rounded root may fall short, which would lose the diagonals of a lattice.
    limits = np.finfo(trace.dtype)
    slack = do("minimum", reach * float(limits.eps), float(limits.max) - reach)
    reach = ARITHMETIC.stop_gradient(reach + do("select", do("greater", slack, 0.0), slack, 0.0))
    node = trace.pairs("within", coordinates, reach, members, sides, detail=cloud.dimensions)
    pairs, graph = cloud.graph(node)

    def depth() -> Node:
        """How far inside the radius each pair is, in widths."""
        own = radii.node if radii.node.size == 1 else _only(radii[graph.targets])
        return (own - _only(graph.distances)) / do("maximum", own * width, 1e-30)

    def smooth() -> Node:
        share = do("clip_to_unit", 0.5 + 0.5 * depth())
        return share * share * (3.0 - 2.0 * share)

    def backward() -> Node:
        """An exact run lists no pair beyond the radius, so this extrapolates from inside."""
        share = do("clip_to_unit", depth())
        return share * (4.0 - 3.0 * share)

    if is_active:
        ones = do("copy", 1.0, size=node.size)
        pairs.weight = pairs.weight * ARITHMETIC.decided(ones, inputs, smooth, backward)
    return graph


def nearest(points: Like, k: int, wrap: Any, among: Like | None) -> Neighbours:
    cloud = _Cloud(points, wrap, among)
    if cloud.n == 1:
        raise Mistake("one agent alone has no nearest neighbour.\nGive at least two points.")
    if isinstance(k, Array) or not (isinstance(k, int | np.integer) and 1 <= k < cloud.n):
        raise Mistake(
            f"k must be a constant whole number from 1 to {cloud.n - 1:,}, not {k}.\n"
            "An agent is not its own neighbour, so k must be below the number of points."
        )
    search = _Nearest(int(k), users_line())
    table = do("callback", *cloud.operands(), size=cloud.n * search.k, detail=search)
    pairs, graph = cloud.graph(current().pairs("listed_pairs", table, detail=search.k))
    if ARITHMETIC.depends_on_parameters(*cloud.moves()):
        ones = do("copy", 1.0, size=pairs.node.size)
        pairs.weight = pairs.weight * jumping(ARITHMETIC, ones, *cloud.moves())
    return graph


def _thinned(points: Floats, most: int) -> Any:
    """List at most so many points at each spot. A tree cannot split more, and searches them all."""
    along = np.sort((points * np.sqrt([1.0, 2.0, 3.0][: points.shape[1]])).sum(axis=1))
    if not np.any(along[most:] == along[:-most]):
        return np.arange(len(points))
    order = np.lexsort(points.T)
    is_spare = (points[order[most:]] == points[order[:-most]]).all(axis=1)
    return np.concatenate([order[:most], order[most:][~is_spare]])


@dataclass(frozen=True)
class _Nearest:
    """Gives a row of neighbours for each agent, with -1 where there are too few."""

    k: int
    line: Line

    def __call__(self, coordinates: Floats, among: Floats, sides: Floats) -> Floats:
        from scipy.spatial import KDTree

        points = coordinates.reshape(-1, len(sides))
        members = np.flatnonzero(np.broadcast_to(among, len(points)))
        table, own = np.full((len(points), self.k), -1.0), points[members]
        if not (
            (np.abs(own) < _MAX_COORDINATE).all() and np.isfinite(among).all() and (sides > 0).all()
        ):
            raise error_at(
                self.line,
                "a point is not finite or far too large, or among or wrap is NaN.\n"
                "Leave such agents out with among=. To see where it comes from, use eager=True.",
            )
        if len(members) < 2:
            return table.ravel()
        wraps = np.isfinite(sides)
        # A tiny negative number wraps to the side itself, which the second remainder makes 0.
        own[:, wraps] = own[:, wraps] % sides[wraps] % sides[wraps]
        kept = _thinned(own, self.k + 1)
        tree = KDTree(own[kept], balanced_tree=False, boxsize=np.where(wraps, sides, 0))
        found = np.append(kept, len(own))[tree.query(own, self.k + 1)[1]]
        # Among many agents at one point, the agent itself may be missing.
        is_dropped = found == np.arange(len(members))[:, None]
        is_dropped[:, -1] |= ~is_dropped.any(axis=1)
        table[members] = np.append(members, -1)[found[~is_dropped]].reshape(-1, self.k)
        return table.ravel()
